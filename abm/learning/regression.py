"""Least squares that forgets, for what a learner predicts from its own past."""

from typing import Any

import numpy as np

from abm.learning.experience import Experience, Home

_KEPT_DAILY = 0.98
_RIDGE = 0.1  # Beside sums of squares of terms of the order of one, over days of steps.


def remember(
    sums: dict[str, Any], weighted: np.ndarray, terms: np.ndarray, targets: np.ndarray
) -> None:
    """Add a day to the equations weighted' (terms c - targets) = 0; shapes [..., steps, k]."""
    sums["left"] = _KEPT_DAILY * sums.get("left", 0.0) + weighted.mT @ terms
    sums["right"] = _KEPT_DAILY * sums.get("right", 0.0) + weighted.mT @ targets


def predict(sums: dict[str, Any], terms: np.ndarray) -> np.ndarray:
    """The fitted targets, [..., steps, targets]; zero before the first day."""
    if not sums:
        return np.zeros((*terms.shape[:-1], 1))
    return terms @ np.linalg.solve(sums["left"] + _RIDGE * np.eye(terms.shape[-1]), sums["right"])


def outside_terms(day: Experience, home: Home) -> np.ndarray:
    """Terms in what no action moves: the signals, and products of price, demand and the clock."""
    drivers = _drivers(day)
    first, second = np.triu_indices(drivers.shape[-1])
    products = drivers[..., first[1:]] * drivers[..., second[1:]]
    return np.concatenate([day.features[..., home.device_features :], products], axis=-1)


def device_terms(day: Experience, home: Home) -> np.ndarray:
    """Each feature of a device times itself, one, the price, the demand and the clock."""
    own = day.features[..., : home.device_features]
    products = own[..., None] * _drivers(day)[..., None, :]
    return np.concatenate([own * own, products.reshape(*own.shape[:-1], -1)], axis=-1)


def _drivers(day: Experience) -> np.ndarray:
    angle, lmp = np.pi / 12 * day.inputs["hour"], day.inputs["lmp"]
    # The inverse sine keeps one price spike from deciding the whole fit.
    columns = [0 * lmp + 1, np.arcsinh(lmp - 1), day.inputs["demand"] - 1]
    return np.stack([*columns, np.cos(angle), np.sin(angle)], axis=-1)
