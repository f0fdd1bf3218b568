"""Feed the kernels: one block of rollouts at a time, on as many threads as there are cores."""

import math
import os
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from queue import LifoQueue
from typing import Any

import numba
import numpy as np

from abm.equilibrium.compiled import kernels, network
from abm.equilibrium.compiled.kernels import Block, Code, Scratch
from abm.equilibrium.compiled.program import FIRST_STATE_ROW, Program
from abm.equilibrium.compiled.sampling import Sampler, ragged_blocks
from abm.equilibrium.play import Play, Wanted, exploration_streams
from abm.policies.trained import Policy
from abm.scenario.memory import require_memory
from abm.scenario.setup import Setup
from abm.signals.randomness import NORMAL, Draws

LANES = 16
_KEPT_BYTES = 32e6  # Beyond this, rolling a household out again beats reading it from memory.
_ALL_THREADS_BYTES = 2e9
_WORTH_A_THREAD = 100_000  # Prosumer-steps in a block.
_CLOCKS = {"step": kernels.STEP, "hour": kernels.HOUR, "day": kernels.DAY}
_pools: dict[int, ThreadPoolExecutor] = {}


class CompiledEngine:
    """See `Engine`. The results do not depend on the number of threads."""

    name = "compiled"

    def __init__(self, setup: Setup, dtype: type = np.float32) -> None:
        self.setup, self.dtype = setup, dtype
        self._network = network.describe(setup, dtype)
        self._normal = NORMAL.astype(dtype)
        self._programs: dict[tuple[int, ...], Program] = {}
        self._sampler = Sampler()
        self._scratch: tuple[Any, LifoQueue[Scratch]] | None = None

    def play(
        self,
        policy: Policy,
        draws: Draws,
        wanted: Collection[Wanted] = (),
        *,
        deviation: Policy | None = None,
        noise: np.ndarray | None = None,
        discounts: np.ndarray | None = None,
    ) -> Play:
        discounts = self.setup.discounts(draws) if discounts is None else discounts
        lanes, count = (LANES if draws.count > 2 else 1), len(policy)
        program, code = self._code(lanes, noise, "gradient" in wanted)
        weights = self._flat(policy)
        deviations = weights[:0] if deviation is None else self._flat(deviation)
        free = self._memory(program, len(discounts), math.ceil(draws.count / lanes))

        def play_block(block: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            totals = np.zeros((1 + ("potential" in wanted), lanes))
            payoffs = np.zeros((count * ("payoffs" in wanted), lanes))
            gradient = np.zeros((count * ("gradient" in wanted), weights.shape[1]))
            scratch = free.get()
            try:
                kernels.play(
                    code,
                    self._network,
                    block,
                    scratch,
                    weights,
                    deviations,
                    totals,
                    payoffs,
                    gradient,
                )
            finally:
                free.put(scratch)
            return totals, payoffs, gradient

        blocks = self._sampler.blocks(program, draws, discounts)
        threaded = free.qsize() > 1 and count * len(discounts) * lanes >= _WORTH_A_THREAD
        # This thread takes the last block itself, so that one thread fewer has to wake.
        elsewhere = (draws.count - 1) // lanes if threaded else 0
        others = _pool().map(play_block, islice(blocks, elsewhere))
        here = [play_block(block) for block in blocks]
        totals, payoffs, gradients = zip(*others, *here, strict=True)
        welfare, *potential = np.hstack(totals)[:, : draws.count]
        gradient = {}
        if "gradient" in wanted:
            gradient["weights"] = (
                np.sum(gradients, 0).reshape(self.setup.layout.shape) / draws.count
            )
        factor = 1 if self.setup.has_potential else np.nan
        return Play(
            welfare, np.ravel(potential) * factor, np.hstack(payoffs).T[: draws.count], gradient
        )

    def ascend(
        self,
        weights: np.ndarray,
        draws: Draws,
        horizons: np.ndarray,
        order: np.ndarray,
        move: np.ndarray,
        noise: np.ndarray,
    ) -> np.ndarray:
        """The weights after one undiscounted gradient step for each rollout, taken in `order`."""
        program, code = self._code(1, noise, True)
        blocks, first = ragged_blocks(program, draws, horizons, order)
        scratch = self._memory(program, int(horizons[-1]), 1).queue[0]
        flat = weights.reshape(len(weights), -1).copy()
        policy: Any = flat, flat.astype(self.dtype), np.zeros_like(flat)
        kernels.ascend(code, self._network, blocks, horizons[order], first, scratch, policy, move)
        return flat.reshape(weights.shape)

    def _flat(self, policy: Policy) -> np.ndarray:
        with np.errstate(over="ignore"):
            return policy.parameters["weights"].reshape(len(policy), -1).astype(self.dtype)

    def _code(self, lanes: int, noise: np.ndarray | None, adjoint: bool) -> tuple[Program, Code]:
        noisy = exploration_streams(self.setup, noise)
        key = (lanes, *noisy)
        if key not in self._programs:
            self._programs[key] = Program(self.setup, self.dtype, lanes, noisy)
        program = self._programs[key]
        if noise is not None:
            program.sizes[:, : len(noisy)] = noise[:, list(noisy)]
        streams = np.array([(_CLOCKS[s.clock], s.shift) for s in program.streams], np.int64)
        per_hour = self.setup.signals.steps_per_hour
        numbers = program.forward, program.backward if adjoint else 0, lanes, program.lead, per_hour
        return program, Code(*numbers, streams.reshape(-1, 2), program.sizes, self._normal)

    def _memory(self, program: Program, steps: int, blocks: int) -> LifoQueue[Scratch]:
        """Scratch space for each thread that may run. It is kept from call to call."""
        shapes = self._shapes(program, steps)
        each = np.dtype(self.dtype).itemsize * sum(math.prod(shape) for shape in shapes)
        threads = int(max(1, min(blocks, _cores(), _ALL_THREADS_BYTES // each)))
        if self._scratch is None or self._scratch[0] != shapes:
            require_memory(
                each + 100 * steps * program.lanes * len(program.public),
                f"Training on {len(self.setup.feeder.buses):,} buses over {steps:,} steps",
                "Lower training.horizon_hours, or raise step_minutes.",
            )
            self._scratch = shapes, LifoQueue()
        free = self._scratch[1]
        while free.qsize() < threads:
            free.put(Scratch(*(np.zeros(shape, self.dtype) for shape in shapes)))
        return free

    def _shapes(self, program: Program, steps: int) -> list[tuple[int, ...]]:
        prosumers, actions, features = self.setup.layout.shape
        buses, limited = len(self._network.parent), int(self._network.slot.max()) + 1
        spare = program.lead + 4 * self.setup.signals.steps_per_hour
        # An odd number of cache lines keeps the rows from evicting each other.
        row, private_row = (
            16 * (math.ceil(n * program.lanes / 16) | 1) for n in (steps, steps + spare)
        )
        quantities, streams = FIRST_STATE_ROW + program.state_count, len(program.streams)
        kept = 4 * prosumers * row * (quantities + streams) <= _KEPT_BYTES
        slots = prosumers if kept else 1
        return [
            (slots, streams, private_row),
            (slots + 1, quantities, row),
            (2, buses, row),
            (2, limited, row),
            (limited,),
            (buses + 3, network.TILE),
            (4, row),
            (actions * features, program.lanes),
        ]


def _cores() -> int:
    """The cores that this process may use, or NUMBA_NUM_THREADS."""
    return int(getattr(numba.config, "NUMBA_NUM_THREADS", 1))


def _pool() -> ThreadPoolExecutor:
    # A forked process inherits the pool but not its threads.
    return _pools.get(os.getpid()) or _pools.setdefault(os.getpid(), ThreadPoolExecutor(_cores()))
