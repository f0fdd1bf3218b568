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
from abm.equilibrium.row_adam import LARGEST, RowAdam

Parameters = Mapping[str, np.ndarray]
Gradient = Callable[[Parameters, int], Parameters]
"""The gradient at some parameters, estimated from the batch with this number."""

_WARM_UP = 10
_UNBOUNDED = "the parameters grew without bound or became NaN"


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
    """One schedule of `RowAdam`. The arrays that `gradient` is handed change after its call."""
    optimisers = {name: RowAdam(values) for name, values in start.items()}
    parameters = {name: optimiser.values for name, optimiser in optimisers.items()}
    for done, batch in enumerate(batches):
        cosine = (1 + math.cos(math.pi * done / len(batches))) / 2
        rate = learning_rate * cosine * min(1, (done + 1) / _WARM_UP)
        for name, slope in gradient(parameters, batch).items():
            if not optimisers[name].step(slope, rate):
                raise diverged(_UNBOUNDED, learning_rate)
        progress(stage, done + 1, len(batches))
    return parameters


def check_bounded(parameters: Parameters, learning_rate: float) -> None:
    if not all(np.abs(values).max() < LARGEST for values in parameters.values()):
        raise diverged(_UNBOUNDED, learning_rate)


def diverged(sign: str, learning_rate: float) -> InputError:
    return InputError(
        f"Training diverged: {sign}. Lower training.learning_rate (it is {learning_rate:g}), and "
        "check that the loads, prices and any device of your own give finite, sensible values."
    )
