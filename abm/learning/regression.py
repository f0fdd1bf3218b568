"""Least squares that forgets, for what a learner predicts from its own past."""

from typing import Any

import numpy as np

from abm.learning.experience import Experience, Home

_LONGEST_MEMORY_DAYS = 100
_RIDGE = 0.1  # Beside sums of squares of terms of the order of one, over days of steps.


def remember(
    sums: dict[str, Any], weighted: np.ndarray, terms: np.ndarray, targets: np.ndarray
) -> None:
    """Add a day to the equations weighted' (terms c - targets) = 0; shapes [..., steps, k]."""
    sums["days"] = sums.get("days", 0) + 1
    # The memory starts short: early bills are far from later ones, and would long distort the fit.
    kept = 1 - 1 / min(3 + sums["days"] / 12, _LONGEST_MEMORY_DAYS)
    sums["left"] = kept * sums.get("left", 0.0) + weighted.mT @ terms
    sums["right"] = kept * sums.get("right", 0.0) + weighted.mT @ targets


def predict(sums: dict[str, Any], terms: np.ndarray) -> np.ndarray:
    """The fitted targets, [..., steps, targets]; zero before the first day."""
    if not sums:
        return np.zeros((*terms.shape[:-1], 1))
    return terms @ np.linalg.solve(sums["left"] + _RIDGE * np.eye(terms.shape[-1]), sums["right"])


def with_forecasts(home: Home, day: Experience, memory: dict[str, Any]) -> Experience:
    """The day with a forecast, from the prosumer's own past, in place of each missing bill."""
    outside = day.features[..., home.device_features : home.observed_features]
    terms = [outside, day.features[..., -1:], day.inputs["lmp"][..., None]]
    known, sums = np.concatenate(terms, axis=-1), memory.setdefault("prices", {})
    received, posted = day.received[..., None], day.posted.copy()
    posted[..., 0] -= day.rate
    remember(sums, known * received, known, posted)
    if received.all():
        return day
    return day._replace(posted=np.where(received, day.posted, predict(sums, known)))
