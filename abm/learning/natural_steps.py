"""How a learner that has good gradients turns them into steps.

It is Adam in whitened features, which makes it a natural gradient: features that are alike, such as
the phases of the price and of demand, no longer hide what differs between them.
"""

from typing import Any

import numpy as np

_RIDGE = 0.3  # Beside a feature's mean square. A smaller one lets rare features amplify noise.
_FIRST_DAYS, _WHITENING_DAYS = 10, 10
_WARM_UP = 3
_MOMENTUM_DAYS, _SQUARE_DAYS, _USUAL_DAYS, _MOMENTS_DAYS = 3.3, 4.0, 200.0, 1000.0
# A weight's step is measured against its own recent gradients, and in part against those of its
# row and of its past. Else a heat pump that idles all summer would take full steps on noise.
_OF_ROW, _OF_PAST = 0.35, 0.15


def natural_step(
    memory: dict[str, Any],
    gradient: np.ndarray,
    features: np.ndarray,
    due: np.ndarray,
    is_lumpy: bool = False,
) -> np.ndarray:
    """The step for a learning rate of one. Where none is `due`, the gradient is kept for later.

    Args:
        gradient: Shape [..., rows, features].
        features: The day's; shape [..., steps, features].
        due: Shape [..., 1, 1].
        is_lumpy: Whether rare days carry much of the gradient, as that of a month's peak does.
            A short memory of its size would shrink just those days, and so lead the wrong way.
    """
    memory["days"] = days = memory.get("days", 0) + 1
    moments = features.mT @ features / features.shape[-2]
    memory["moments"] = _towards(memory.get("moments", 0.0), moments, min(days, _MOMENTS_DAYS))
    if days <= _FIRST_DAYS or days % _WHITENING_DAYS == 0:
        memory["whiten"] = _whitening(memory["moments"])
    old = {name: memory.get(name, 0.0) for name in ("count", "square", "usual", "momentum")}
    gradient = memory.get("saved", 0.0) + gradient
    white, count = gradient @ memory["whiten"], old["count"] + 1
    # Memories start short: the first gradients are the largest by far, and would damp later steps.
    longest = _USUAL_DAYS if is_lumpy else _SQUARE_DAYS
    square = _towards(old["square"], white**2, np.minimum((count + 2) / 3, longest))
    usual = _towards(old["usual"], np.sqrt(square), np.minimum((count + 1) / 2, _USUAL_DAYS))
    scale = square + _OF_PAST * usual**2
    scale = np.sqrt(scale + _OF_ROW * scale.mean(axis=-1, keepdims=True))
    # The floor is tiny because a household's payoff on a large feeder's base is.
    step = (white / (scale + 1e-14)) @ memory["whiten"].mT
    momentum = _towards(old["momentum"], step, np.minimum(count, _MOMENTUM_DAYS))
    new = {"count": count, "square": square, "usual": usual, "momentum": momentum}
    memory.update({name: np.where(due, new[name], old[name]) for name in new})
    memory["saved"] = np.where(due, 0.0, gradient)
    return due * momentum * np.minimum(count / _WARM_UP, 1)


def _whitening(moments: np.ndarray) -> np.ndarray:
    """The matrix that centres features, whose last is 1, and whitens them.

    A feature that hardly moves then leaves the bias its work. Else it would take a share, and the
    policy would do harm on the day that it does move: a battery that was always empty is full.
    """
    centring = np.zeros(moments.shape) + np.eye(moments.shape[-1])
    centring[..., -1, :-1] = -moments[..., -1, :-1]
    sizes, axes = np.linalg.eigh(centring.mT @ moments @ centring)
    return centring @ (axes / np.sqrt(sizes + _RIDGE)[..., None, :]) @ axes.mT


def _towards(mean: Any, value: np.ndarray, days: Any) -> np.ndarray:
    return mean + (value - mean) / days
