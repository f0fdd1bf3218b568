"""Trace a scenario's formulas, compile them for each kind of play, and spread its blocks."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager

import numpy as np

from abm.common.compiler import threads
from abm.common.compiler.machine import Function
from abm.equilibrium.compiled.block import Arena, Block, Inputs, Program, bytes_needed
from abm.equilibrium.compiled.household_formulas import (
    HouseholdFormulas,
    flat_parameters,
    shaped_parameters,
)
from abm.equilibrium.compiled.households import household_kernels
from abm.equilibrium.compiled.market import compile_market, tile_size
from abm.equilibrium.compiled.market_formulas import MarketFormulas
from abm.equilibrium.compiled.signals import SharedFormulas
from abm.equilibrium.play import Play, Wanted, noisy_actions
from abm.policies.trained import Policy
from abm.scenario.memory import require_memory
from abm.scenario.setup import Setup
from abm.signals.randomness import Draws

LANES = 16
_MOST_BYTES = 4.2e9  # A block that would take more is played in windows, or with fewer lanes.
_SMALL_BYTES = 1e8  # Threads each take whole blocks of up to this size, and share larger ones.
# Steps of one household or bus in all lanes, below which handing them to a thread takes longer.
_WORTH_A_THREAD, _WORTH_SHARING = 1_000, 6_000
_STARTS_AHEAD = 1024
_GRADIENT, _NO_GRADIENT = frozenset(["gradient"]), np.zeros(0)

_Kind = tuple[frozenset[Wanted], bool, tuple[int, ...]]
"""Of a play: what is wanted, whether there is a deviation, and the actions with noise."""


class UntraceableError(Exception):
    """Why a scenario cannot be compiled."""


class CompiledEngine:
    """See `Engine`. It plays policies of one kind and shape. No result depends on the threads."""

    name = "compiled"
    fallback: str | None = None

    def __init__(self, setup: Setup, policy: Policy, dtype: type = np.float32) -> None:
        self.setup, self.dtype = setup, dtype
        self._shared = SharedFormulas(setup.signals)
        with _tracing("a device, the policy or a bill of the household"):
            self._households = HouseholdFormulas(setup, policy, self._shared.rows)
        self._markets: dict[bool, MarketFormulas] = {}
        self._market(deviates=False)
        self._signals: dict[object, Function] = {}
        self._programs: dict[object, Program] = {}
        self._inputs: dict[object, Inputs] = {}
        self._arenas: list[Arena] = []
        self._fitted: dict[tuple[_Kind, int, int], Program] = {}
        self._small: dict[tuple[_Kind, int], tuple[Program, int]] = {}
        self._work_of_step = len(setup.households) + setup.cost.network.work // 4
        self._drawn_starts = Draws(0, "training", 0), np.zeros(0)

    def play(
        self,
        policy: Policy,
        draws: Draws,
        wanted: Collection[Wanted],
        *,
        deviation: Policy | None = None,
        noise: np.ndarray | None = None,
        discounts: np.ndarray | None = None,
    ) -> Play:
        setup, count = self.setup, draws.count
        discounts = setup.discounts(draws) if discounts is None else discounts
        steps, wanted = len(discounts), frozenset(wanted)
        setup.signals.check_reach(draws, steps)
        kind = wanted, deviation is not None, noisy_actions(noise)
        program, is_small = self._fitting(kind, LANES if count > 2 else 1, steps)
        lanes, inputs = program.lanes, self._inputs_for(policy, draws, steps)
        np.multiply(discounts, setup.step_hours, out=inputs.discount[:steps])
        inputs.fill(policy, deviation)
        if noise is not None:
            inputs.levels[...] = noise

        work, parts = steps * self._work_of_step, -(-count // lanes)
        least = _WORTH_A_THREAD if parts > 1 else _WORTH_SHARING
        cores = threads.cores() if work >= least else 1
        sharing = cores if work >= _WORTH_SHARING else 1
        apart = min(cores, parts) if is_small else 1
        blocks = [self._block(seat, program, inputs, steps) for seat in range(apart)]
        results, total = [], _NO_GRADIENT
        for done in range(0, parts, apart):
            playing = blocks[: parts - done]
            for place, block in enumerate(playing, done):
                first = place * lanes
                part = draws if parts == 1 else draws.part(first, min(lanes, count - first))
                block.prepare(part, self._starts(part, lanes), steps)
            if len(playing) == 1 and (program.in_windows or sharing > 1):
                playing[0].run(sharing)
            else:
                threads.run([block.task for block in playing])
            for block in playing:
                if total is _NO_GRADIENT:
                    total = block.gradient.astype(float)
                else:
                    total += block.gradient
                if wanted != _GRADIENT:
                    results.append(block.results())
        if count > 1:
            total /= count
        gradient = shaped_parameters(policy, total) if "gradient" in wanted else {}
        return (
            Play.joined(results)._replace(gradient=gradient) if results else Play(gradient=gradient)
        )

    def _starts(self, draws: Draws, count: int) -> np.ndarray:
        """`Signals.starts`, drawn for many rollouts ahead: a few cost as much as a thousand."""
        known, starts = self._drawn_starts
        place = draws.first - known.first
        if (known.seed, known.purpose) != (draws.seed, draws.purpose) or not (
            0 <= place <= known.count - count
        ):
            known, place = draws.part(0, _STARTS_AHEAD), 0
            self._drawn_starts = known, (starts := self.setup.signals.starts(known))
        return starts[place : place + count]

    def _fitting(self, kind: _Kind, lanes: int, steps: int) -> tuple[Program, bool]:
        """The program with up to so many lanes whose block fits, and whether that is small."""
        if (small := self._small.get((kind, lanes))) and steps <= small[1]:
            return small[0], True
        if (key := (kind, lanes, steps)) in self._fitted:
            return self._fitted[key], False
        program, prosumers = self._program(*kind, lanes), len(self.setup.households)
        if bytes_needed(program, prosumers, steps, self.dtype) <= min(_SMALL_BYTES, _MOST_BYTES):
            self._small[kind, lanes] = program, steps
            return program, True
        while (size := bytes_needed(program, prosumers, steps, self.dtype)) > _MOST_BYTES:
            windowed = program._replace(in_windows="gradient" not in program.wanted)
            if bytes_needed(windowed, prosumers, steps, self.dtype) < size:
                program = windowed
            elif program.lanes > 1:
                program = program._replace(lanes=program.lanes // 2, in_windows=False)
            else:
                job = f"A rollout of {prosumers:,} prosumers over {steps:,} steps"
                require_memory(size, job, "Lower training.horizon_hours, or raise step_minutes.")
                break
        program = self._program(*kind, program.lanes, program.in_windows)
        return self._fitted.setdefault(key, program), False

    def _program(
        self,
        wanted: frozenset[Wanted],
        deviates: bool,
        noisy: tuple[int, ...],
        lanes: int,
        in_windows: bool = False,
    ) -> Program:
        key = wanted, deviates, noisy, lanes, in_windows
        if key not in self._programs:
            streams = tuple(stream.name for stream in self._shared.streams.values())
            tile = tile_size(self.setup.cost)
            shape = self.setup.signals.steps_per_hour, self.dtype, lanes, tile
            shared, roots, groups = household_kernels(self._households, noisy, streams, *shape)
            if (noisy, lanes) not in self._signals:
                self._signals[noisy, lanes] = self._shared.compile(shared, roots, self.dtype, lanes)
            self._programs[key] = Program(
                wanted,
                deviates,
                lanes,
                tile,
                shared,
                roots,
                self._signals[noisy, lanes],
                groups,
                compile_market(self.setup.cost, self._market(deviates), wanted, self.dtype),
                in_windows,
            )
        return self._programs[key]

    def _market(self, deviates: bool) -> MarketFormulas:
        if deviates not in self._markets:
            with _tracing(f"the tariff '{self.setup.tariff.name}'"):
                self._markets[deviates] = MarketFormulas(
                    self.setup.cost, self.setup.tariff, deviates
                )
        return self._markets[deviates]

    def _inputs_for(self, policy: Policy, draws: Draws, steps: int) -> Inputs:
        recording = self.setup.signals.recording
        period = recording.period(draws) if recording else None
        if period not in self._inputs or len(self._inputs[period].discount) < steps:
            shape = len(policy), flat_parameters(policy, slice(1)).shape[1]
            metered: np.ndarray = np.zeros(shape, self.dtype)
            own = np.zeros(shape, metered.dtype)
            columns = self._shared.columns
            recorded = [period.columns[name] for name in columns] if period else [[0.0]]
            self._inputs[period] = Inputs(
                metered,
                own,
                np.zeros(self.setup.layout.shape[:2], self.dtype),
                np.zeros(max(2 * steps, 1024), self.dtype),
                np.array(recorded, self.dtype),
                {f"profile {n}": p.table for n, p in period.profiles.items()} if period else {},
                (shaped_parameters(policy, metered), shaped_parameters(policy, own)),
            )
        return self._inputs[period]

    def _block(self, seat: int, program: Program, inputs: Inputs, steps: int) -> Block:
        if seat == len(self._arenas):
            self._arenas.append(Arena())
        arena, key = self._arenas[seat], (id(program), id(inputs))
        if key not in arena.blocks or arena.blocks[key].capacity < steps:
            arena.blocks[key] = Block(program, inputs, arena, steps)
        return arena.blocks[key]


@contextmanager
def _tracing(what: str) -> Iterator[None]:
    """A formula that is wrong in itself fails again in torch, where its error is shown whole."""
    try:
        yield
    except Exception as error:
        reason = (str(error).splitlines() or [type(error).__name__])[0]
        raise UntraceableError(f"{what} cannot be compiled: {reason}") from error
