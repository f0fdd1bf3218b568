"""The default solver: rounds of Adam on a cosine schedule, until a round no longer helps.

A schedule that ends at zero always looks settled. So convergence is tested by starting again at a
full learning rate, and measuring on held-out draws what that round adds.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from abm.common.errors import InputError
from abm.common.progress import Progress
from abm.learning.adam import Adam

Parameters = Mapping[str, np.ndarray]
Gradient = Callable[[Parameters, int], Parameters]
"""The gradient at some parameters, estimated from the batch with this number."""

_WARM_UP = 10
_FASTEST_GROWTH = 0.05
_SHORT_ROW = 4.0
_CACHED_WEIGHTS = 12_000
_LARGEST = 1e6  # Features and actions are of the order of one.


class Ascent(NamedTuple):
    """Where training ended, and how."""

    parameters: Parameters
    converged: bool
    iterations: int
    last_round: float
    """What the last round added, as a share of the gain."""


def ascend(
    start: Parameters,
    gradient: Gradient,
    validate: Callable[[Parameters, Parameters], tuple[float, float]],
    *,
    learning_rate: float,
    iterations: int,
    rounds: int,
    tolerance: float,
    progress: Progress,
) -> Ascent:
    """`validate(old, new)` returns what a round added, and the whole gain of `new`."""
    parameters, share = start, math.inf
    for done in range(rounds):
        stage = "Training" if done == 0 else f"Training, round {done + 1}"
        batches = range(done * iterations, (done + 1) * iterations)
        trained = adam_round(parameters, gradient, learning_rate, batches, progress, stage)
        added, gain = validate(parameters, trained)
        share = abs(added) / abs(gain) if gain else math.inf if added else 0.0
        if added > 0 or done == 0:
            parameters = trained
        if share <= tolerance:
            break
        if added < 0:  # The steps were too long for what is left to gain.
            learning_rate /= 3
    return Ascent(parameters, share <= tolerance, (done + 1) * iterations, share)


def adam_round(
    start: Parameters,
    gradient: Gradient,
    learning_rate: float,
    batches: range,
    progress: Progress,
    stage: str,
) -> Parameters:
    """Adam on each weight, and on the log of each row's scale.

    Where the best action is all or nothing, the weights must grow without end along one ray, which
    steps on each weight alone would take thousands of updates to follow.
    """
    parameters = dict(start)
    optimisers = {name: _in_parts(values) for name, values in start.items()}
    for done, batch in enumerate(batches):
        cosine = (1 + math.cos(math.pi * done / len(batches))) / 2
        rate = learning_rate * cosine * min(1, (done + 1) / _WARM_UP)
        for name, slope in gradient(parameters, batch).items():
            values, moved = parameters[name], np.empty(slope.shape)
            for rows, optimiser in optimisers[name]:
                moved[rows] = optimiser.step(values[rows], slope[rows], rate)
                check_bounded({name: moved[rows]}, learning_rate)
            parameters[name] = moved
        progress(stage, done + 1, len(batches))
    return parameters


class _RowAdam:
    """The moments of some rows of weights, and of their scales."""

    def __init__(self) -> None:
        self._adam = Adam()

    def step(self, values: np.ndarray, slope: np.ndarray, rate: float) -> np.ndarray:
        by_scale = np.add.reduce(values * slope, -1, keepdims=True)
        direction = self._adam.direction(np.concatenate([slope, by_scale], -1))
        grown = values * np.exp(min(rate, _FASTEST_GROWTH) * direction[..., -1:])
        # A long row needs longer steps to turn as quickly as a short one.
        length = np.sqrt(np.add.reduce(values * values, -1, keepdims=True))
        return grown + rate * np.maximum(1, length / _SHORT_ROW) * direction[..., :-1]


def _in_parts(values: np.ndarray) -> list[tuple[slice, _RowAdam]]:
    """A few prosumers at a time, whose moments then stay in the processor's cache."""
    count = len(values) if values.ndim == 1 else max(1, _CACHED_WEIGHTS // max(1, values[0].size))
    return [(slice(first, first + count), _RowAdam()) for first in range(0, len(values), count)]


def check_bounded(parameters: Parameters, learning_rate: float, largest: float = _LARGEST) -> None:
    if not all(np.abs(values).max() < largest for values in parameters.values()):
        raise diverged("the parameters grew without bound or became NaN", learning_rate)


def diverged(sign: str, learning_rate: float) -> InputError:
    return InputError(
        f"Training diverged: {sign}. Lower training.learning_rate (it is {learning_rate:g}), and "
        "check that the loads, prices and any device of your own give finite, sensible values."
    )
