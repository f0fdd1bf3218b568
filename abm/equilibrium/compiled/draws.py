"""The random numbers of `abm.signals.randomness`, drawn inside a kernel."""

from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

import numpy as np

from abm.common.compiler.kernel import Kernel, Variable
from abm.signals.randomness import NORMAL, Stream, branch

JOB = STEPS, FIRST_ROLLOUT, BEGIN, END, FIRST_TILE, TILES, TILE_MASK = range(7)
"""The entries of the array `job`. The window is the steps from `BEGIN` to `END`, which fill `TILES`
tiles from `FIRST_TILE`. Tile k of the loads lies at `k & TILE_MASK`."""

PAST_HOURS = 8
"""The furthest that a stream's shift may look back."""


class DrawKernel:
    """The keys of a block's rollouts. `roots` has one key for each of the named streams."""

    def __init__(self, kernel: Kernel, names: Sequence[str]) -> None:
        self.kernel, self.names = kernel, names
        self._roots, job = (
            kernel.array(name, 1, np.int64, table=True) for name in ("roots", "job")
        )
        self.begin, self.end, self.tile_mask = job[BEGIN], job[END], job[TILE_MASK]
        self.steps, self._normal = job[STEPS], kernel.table(_normal(kernel.dtype))
        self._rollouts = kernel.lane_numbers() + job[FIRST_ROLLOUT]

    def keys(self, name: str, prosumer: Any = None) -> Any:
        keys = branch(self._roots[self.names.index(name)], self._rollouts)
        return keys if prosumer is None else branch(keys, prosumer)

    def uniform(self, keys: Any, index: Any = 0) -> Any:
        return (self.kernel.real(_quantile(branch(keys, index >> 2), index)) + 0.5) / 65536

    def normal(self, word: Variable, index: Any) -> Any:
        """Draw number `index`, from the word that holds it."""
        return self._normal.by_quarter(word, index & 3)


class NormalDraws:
    """The streams of one name while time runs forwards: the newest draw, and those before it."""

    def __init__(
        self, draws: DrawKernel, streams: Iterable[Stream], per_hour: int, prosumer: Any = None
    ) -> None:
        first, *_ = streams = list(streams)
        self._draws, self._keys = draws, draws.keys(first.name, prosumer)
        self._is_hourly = first.clock == "hour"
        self.steps_per_draw = per_hour if self._is_hourly else 1
        self._word = draws.kernel.variable(
            branch(self._keys, draws.begin // self.steps_per_draw >> 2)
        )
        self.lagged = [draws.kernel.variable() for _ in range(1 - min(s.shift for s in streams))]

    def advance(self, time: Any) -> None:
        kernel, index = self._draws.kernel, time // self.steps_per_draw
        with kernel.when(time % self.steps_per_draw < 1):
            with kernel.when(index & 3 < 1):
                self._word.value = branch(self._keys, index >> 2)
            for older, newer in zip(self.lagged[:0:-1], self.lagged[-2::-1], strict=True):
                older.value = newer.value
            drawn = self._draws.normal(self._word, index)
            # The paper's noise register starts empty.
            self.lagged[0].value = (
                drawn * kernel.real(index.at_most(1)) if self._is_hourly else drawn
            )


class DailyDraws:
    """A household's uniform draws of the day, while the days run in this `direction`.

    Each lane passes midnight at a step of its own. The first to do so draws for all.
    """

    def __init__(
        self, draws: DrawKernel, streams: Sequence[Stream], prosumer: Any, direction: int
    ) -> None:
        variable, self._draws, self._direction = draws.kernel.variable, draws, direction
        self._keys = {stream: draws.keys(stream.name, prosumer) for stream in streams}
        self._day, self.today = variable(-1.0), {stream: variable() for stream in streams}
        self._next_day, self._next = variable(-1.0), {stream: variable() for stream in streams}

    def move_to(self, day: Any) -> None:
        kernel, moves = self._draws.kernel, day != self._day.value
        with kernel.when(moves.any()):
            with kernel.when((moves & (day != self._next_day.value)).any()):
                self._next_day.value = next_day = kernel.where(moves, day, day + self._direction)
                for stream, keys in self._keys.items():
                    index = kernel.words(next_day) + stream.shift
                    self._next[stream].value = self._draws.uniform(keys, index)
            self._day.value = day
            for stream, today in self.today.items():
                today.value = kernel.where(moves, self._next[stream].value, today.value)


def by_name(streams: Iterable[Stream]) -> dict[str, list[Stream]]:
    """The normal streams, with the shifts of each together."""
    found: dict[str, list[Stream]] = {}
    for stream in streams:
        if stream.clock in ("step", "hour"):
            found.setdefault(stream.name, []).append(stream)
    return found


def _quantile(word: Any, index: Any) -> Any:
    return (word >> (index & 3) * 16) & 0xFFFF


@cache
def _normal(dtype: np.dtype) -> np.ndarray:
    return NORMAL.astype(dtype)
