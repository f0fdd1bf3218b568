"""Lay out the inputs of rollouts for the kernels."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from abm.equilibrium.compiled.kernels import Block
from abm.equilibrium.compiled.program import Program
from abm.market.tariffs import Retail
from abm.signals.randomness import Draws

_GROUP_VALUES = 32_000  # Enough to spread numpy's cost of a call, and few enough to stay in cache.
_HORIZON_GROUPS = 6


class Sampler:
    """Samples several blocks at once. In training, it keeps those that the next batches need."""

    def __init__(self) -> None:
        self._job: Any = None
        self._ready: dict[int, Block] = {}

    def blocks(self, program: Program, draws: Draws, discounts: np.ndarray) -> Iterator[Block]:
        """The rollouts, `program.lanes` to a block. Lanes past the last have no weight."""
        lanes, job = program.lanes, (program, draws.seed, draws.purpose, discounts.tobytes())
        if job != self._job:
            self._job, self._ready = job, {}
        group = max(1, _GROUP_VALUES // (lanes * max(len(discounts), len(program.sizes))))
        for done in range(0, draws.count, lanes):
            left = draws.count - done
            if draws.first + done not in self._ready:
                reads_on = draws.purpose == "training" and draws.count % lanes == 0 and lanes > 1
                count = group if reads_on else min(group, -(-left // lanes))
                self._ready = _sample(program, draws.part(done, count * lanes), discounts)
            block = self._ready.pop(draws.first + done)
            block.public[0].reshape(-1, lanes)[:, left:] = 0
            yield block


def ragged_blocks(
    program: Program, draws: Draws, horizons: np.ndarray, order: np.ndarray
) -> tuple[Block, np.ndarray]:
    """Undiscounted single rollouts in `order`, and where each begins in the public rows.

    `horizons` rise from rollout to rollout, so that little is sampled that is not used.
    """
    pieces, firsts, length = [], [], 0
    for group in np.array_split(np.arange(draws.count), min(draws.count, _HORIZON_GROUPS)):
        steps = int(horizons[group[-1]])
        rows = _public(program, draws.part(int(group[0]), len(group)), np.ones(steps))
        pieces.append(rows.transpose(1, 0, 2, 3).reshape(len(program.public), -1))
        firsts.append(length + steps * np.arange(len(group)))
        length += steps * len(group)
    constants, keys = _own(program, draws)
    blocks = Block(np.hstack(pieces), 0, 0, constants[order], keys[order])
    return blocks, np.concatenate(firsts)[order]


def _sample(program: Program, draws: Draws, discounts: np.ndarray) -> dict[int, Block]:
    """Blocks by the number of their first rollout."""
    parts = zip(_public(program, draws, discounts), *_own(program, draws), strict=True)
    return {
        draws.first + k * program.lanes: Block(rows.reshape(len(rows), -1), 0, len(discounts), *own)
        for k, (rows, *own) in enumerate(parts)
    }


def _public(program: Program, draws: Draws, discounts: np.ndarray) -> np.ndarray:
    """Shape [block, name, step, lane]."""
    setup, steps = program.setup, len(discounts)
    weather = "sun" in program.public or "outdoor_c" in program.public
    rows = setup.signals.public(draws, steps, weather=weather)
    money = 1 - setup.cost.voltage_weight
    rows["money_lmp"] = rows["energy_price"] = money * rows["lmp"]
    if isinstance(setup.tariff, Retail):
        rows["energy_price"] = money * setup.tariff.rate(rows["hour"])
    shape = (draws.count // program.lanes, len(program.public), steps, program.lanes)
    public: np.ndarray = np.empty(shape, program.dtype)
    public[:, 0] = discounts[:, None] * setup.step_hours
    for row, name in enumerate(program.public[1:], 1):
        public[:, row] = _by_block(rows[name], program.lanes)
    return public


def _own(program: Program, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """Each prosumer's constants and keys; shape [block, prosumer, row, lane]."""
    lanes, count, drawn = program.lanes, len(program.sizes), program.setup.signals.constants(draws)
    outer = draws.count // lanes, count
    constants: np.ndarray = np.empty((*outer, len(program.constants), lanes), program.dtype)
    for row, name in enumerate(program.constants):
        constants[:, :, row] = _by_block(drawn[name].T, lanes)
    keys = np.empty((*outer, len(program.streams), lanes), np.uint64)
    for row, stream in enumerate(program.streams):
        keys[:, :, row] = _by_block(draws.private_keys(stream.name, count).T, lanes)
    return constants, keys


def _by_block(values: np.ndarray, lanes: int) -> np.ndarray:
    """From [any, rollout] to [block, any, lane]."""
    return values.reshape(len(values), -1, lanes).transpose(1, 0, 2)
