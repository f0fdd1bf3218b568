"""Adam on each weight, and on the log of each row's scale, as one kernel.

Where the best action is all or nothing, the weights must grow without end along one ray, which
steps on each weight alone would take thousands of updates to follow.
"""

from functools import cache
from typing import Any

import numpy as np

from abm.common import ops
from abm.common.compiler.kernel import Kernel
from abm.common.compiler.machine import Function

LARGEST = 1e6  # Of a weight. Features and actions are of the order of one.

_MOMENTUM = 0.9
_MEMORY = 0.95  # Short: the first gradients are the largest by far, and would damp all later steps.
_FLOOR = 1e-20  # Tiny, because a household's payoff on a large feeder's base is.
_FASTEST_GROWTH = 0.05
_SHORT_ROW = 4.0

_NUMBERS = _RATE, _PER_MEAN, _PER_SQUARE, _UNBOUNDED = range(4)
_MEAN, _SQUARE = range(2)


class RowAdam:
    """Climbs from `start`, whose rows lie along its last axis. `values` change in place."""

    def __init__(self, start: np.ndarray) -> None:
        self.values = np.array(start, float, order="C")
        self._slope, self._numbers = np.zeros_like(self.values), np.zeros(len(_NUMBERS))
        rows = self.values.reshape(-1, self.values.shape[-1])
        self._shape, self._count = rows.shape, 0
        self._step = _compiled().bind(
            values=rows,
            slope=self._slope.reshape(rows.shape),
            moments=np.zeros((len(rows), rows.shape[1] + 1, 2)),
            numbers=self._numbers,
        )

    def step(self, slope: np.ndarray, rate: float) -> bool:
        """False if a weight is now NaN, or past `LARGEST`."""
        self._slope[...], self._count = slope, self._count + 1
        unbiased = 1 / (1 - _MOMENTUM**self._count), 1 / (1 - _MEMORY**self._count)
        self._numbers[:_UNBOUNDED] = rate, *unbiased
        self._step(*self._shape)
        return not self._numbers[_UNBOUNDED]


@cache
def _compiled() -> Function:
    """Its two numbers are the rows and their width. The scale's moments follow the weights'."""
    kernel = Kernel(np.float64, 1)
    values, slope = (kernel.array(name, 2, table=True) for name in ("values", "slope"))
    moments, numbers = (
        kernel.array("moments", 3, table=True),
        kernel.array("numbers", 1, table=True),
    )
    rate, per_mean, per_square = (numbers[k] for k in (_RATE, _PER_MEAN, _PER_SQUARE))
    rows, width, unbounded = kernel.first, kernel.last, kernel.variable()

    def direction(row: Any, column: Any, gradient: Any) -> Any:
        mean = _MOMENTUM * moments[row, column, _MEAN] + (1 - _MOMENTUM) * gradient
        square = _MEMORY * moments[row, column, _SQUARE] + (1 - _MEMORY) * gradient**2
        moments[row, column, _MEAN], moments[row, column, _SQUARE] = mean, square
        return mean * per_mean / (ops.sqrt(square * per_square) + _FLOOR)

    for row in kernel.loop(0, rows):
        by_scale, squared_length = kernel.variable(), kernel.variable()
        for column in kernel.loop(0, width):
            by_scale.value += values[row, column] * slope[row, column]
            squared_length.value += values[row, column] ** 2
        growth = ops.exp(ops.minimum(rate, _FASTEST_GROWTH) * direction(row, width, by_scale.value))
        # A long row needs longer steps to turn as quickly as a short one.
        stride = rate * ops.maximum(ops.sqrt(squared_length.value) / _SHORT_ROW, 1.0)
        for column in kernel.loop(0, width):
            moved = growth * values[row, column]
            moved += stride * direction(row, column, slope[row, column])
            values[row, column] = moved
            unbounded.value += ops.where((moved < LARGEST) & (moved > -LARGEST), 0.0, 1.0)
    numbers[_UNBOUNDED] = unbounded.value
    return kernel.compile()
