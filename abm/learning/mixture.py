"""Local slopes of an unknown function, from a mixture of linear regressions fitted by EM.

A device is linear within a regime (free, full, at its rating), and jumps between regimes. Once a
step is over, its outcome shows which regime it was in, so the borders need never be learned.

Each home has its own mixture, and meets the same draws. Inside, arrays are [homes, rows, steps],
and a step's rows are a 1, its inputs and its outputs; all are 0 if nothing moved in it.
"""

from typing import Any, NamedTuple

import numpy as np

_NIGHTLY_DAYS, _REFIT_DAYS = 30, 5
_STEPS_A_DAY = 24  # That it keeps of a longer day.
_EM_STEPS = 2
_RESTART_BELOW = 250  # Until a home has so many steps, each doubling of them starts its fit anew.
_NEIGHBOURS = 12

# In units of each variable's own spread.
_GATE_VARIANCE = 0.1  # Added to a regime's inputs, so that its outcomes decide what belongs to it.
_LEAST_ERROR, _PRIOR_ERROR, _PRIOR_STEPS = 0.003, 0.03, 3.0
_RIDGE = 1e-5
_MOST_EVIDENCE = 10.0


class Mixture(NamedTuple):
    """So many regimes, fitted to so many kept steps. What it learns is in a `memory`."""

    regimes: int
    kept_steps: int

    def slopes(
        self, memory: dict[str, Any], inputs: np.ndarray, outputs: np.ndarray, least: float
    ) -> np.ndarray:
        """Learn from a day, and return its slopes; shape [homes, steps, inputs, outputs].

        An output within `least` of zero is taken to rest on a bound, and has none.
        """
        moves = np.abs(outputs) > least
        is_active = moves.any(axis=-1, keepdims=True)
        today = np.concatenate([np.ones(is_active.shape), inputs, outputs], axis=-1) * is_active
        today = today.mT.copy()
        memory["days"] = days = memory.get("days", 0) + 1
        random = np.random.default_rng(days)
        if days == 1:
            memory["steps"] = today
            self._refit(memory, inputs.shape[-1], random)
        logs = _log_likelihoods(memory, today)
        if days > 1:
            memory["steps"] = np.concatenate([memory["steps"], _notable(today, logs, random)], -1)
            if days <= _NIGHTLY_DAYS or days % _REFIT_DAYS == 0:
                self._refit(memory, inputs.shape[-1], random)
                logs = _log_likelihoods(memory, today)
        slopes = memory["slopes"]
        local = _softmax(logs).mT @ slopes.reshape(*slopes.shape[:2], -1)
        return local.reshape(*inputs.shape, -1) * moves[..., None, :]

    def _refit(self, memory: dict[str, Any], inputs: int, random: np.random.Generator) -> None:
        steps = memory["steps"]
        is_active, count, size = steps[:, :1], steps[:, 0].sum(axis=-1), steps.shape[-1]
        before = _log_likelihoods(memory, steps) if "slopes" in memory else None
        memory["centre"], memory["spread"] = _, spread = _scales(steps, inputs)
        scaled, started = _scaled(memory, steps), memory.get("started", 0 * count)
        restarts = (count >= 2 * started) & (started < _RESTART_BELOW)
        memory["started"] = np.where(restarts, count, started)
        luck, shares = random.gumbel(size=(3, size)), np.zeros((len(steps), self.regimes, size))
        if before is not None:
            shares = _with_a_new_regime(before, scaled, luck[0])
        if restarts.any():
            seeds = _first(scaled[restarts], luck[1], self.regimes)
            nearness = 2 * seeds.mT @ scaled[restarts] - (seeds * seeds).sum(axis=1)[..., None]
            shares[restarts, : seeds.shape[-1]] = _softmax(1e3 * nearness)
        products = _products(scaled)
        for _ in range(_EM_STEPS):
            slopes, memory["forms"] = _regimes((shares * is_active) @ products.mT, inputs)
            shares = _softmax(memory["forms"] @ products)
        memory["slopes"] = (
            slopes * (spread[:, 1 + inputs :].mT / spread[:, 1 : 1 + inputs])[:, None]
        )
        # Steps of common regimes are forgotten first, so that the rare ones stay known.
        crowd = (shares * (shares @ is_active.mT)).sum(axis=1)
        memory["steps"] = _first(steps, np.log1p(crowd) + luck[2], self.kept_steps)


def _first(steps: np.ndarray, ranks: np.ndarray, count: int) -> np.ndarray:
    """The active steps of the lowest ranks."""
    order = np.argsort(np.where(steps[:, 0] > 0, ranks, np.inf), kind="stable")
    return np.take_along_axis(steps, order[:, None, :count], axis=-1)


def _notable(today: np.ndarray, logs: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A sample that favours the steps which no regime explains well."""
    return _first(today, logs.max(axis=1) - 4 * random.gumbel(size=today.shape[-1]), _STEPS_A_DAY)


def _scales(steps: np.ndarray, inputs: int) -> tuple[np.ndarray, np.ndarray]:
    """Of each row. The outputs share one spread, which a few large ones do not set."""
    weights = steps[:, :1].mT / np.maximum(steps[:, :1].sum(axis=-1, keepdims=True), 1)
    centre = steps @ weights
    spread = np.sqrt((steps - centre) ** 2 @ weights)
    usual = (np.sqrt(np.abs(steps[:, 1 + inputs :])) @ weights) ** 2
    spread[:, 1 + inputs :] = usual.max(axis=1, keepdims=True)
    spread = np.where(spread > 1e-9 * np.abs(centre), spread, 1.0)
    centre[:, 0], spread[:, 0] = 0.0, 1.0
    return centre, spread


def _scaled(memory: dict[str, Any], steps: np.ndarray) -> np.ndarray:
    return (steps - memory["centre"] * steps[:, :1]) / memory["spread"]


def _products(steps: np.ndarray) -> np.ndarray:
    """Of each pair of rows. A regime's moments and its log-likelihood are linear in them."""
    rows = range(steps.shape[1])
    return np.concatenate([steps[:, row, None] * steps[:, row:] for row in rows], axis=1)


def _log_likelihoods(memory: dict[str, Any], steps: np.ndarray) -> np.ndarray:
    """Shape [homes, regimes, steps]."""
    return memory["forms"] @ _products(_scaled(memory, steps))


def _softmax(logs: np.ndarray) -> np.ndarray:
    weights = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -60))
    return weights / weights.sum(axis=1, keepdims=True)


def _with_a_new_regime(logs: np.ndarray, steps: np.ndarray, luck: np.ndarray) -> np.ndarray:
    """The shares, once the least useful regime has moved to a step that none explains well."""
    best = logs.max(axis=1, keepdims=True)
    second = np.where(logs == best, -np.inf, logs).max(axis=1, keepdims=True)
    lead = np.minimum(best - second, _MOST_EVIDENCE) * steps[:, :1]
    spare = ((logs == best) * lead).sum(axis=-1).round(6).argmin(axis=-1)
    distance = ((steps - _first(steps, best[:, 0] - luck, 1)) ** 2).sum(axis=1)
    distance[steps[:, 0] == 0] = np.inf
    count = min(_NEIGHBOURS, distance.shape[1] - 1)
    is_near = distance <= np.partition(distance, count)[:, count, None]
    logs[np.arange(len(logs)), spare] = np.where(is_near, 1e30, -1e30)
    return _softmax(logs)


def _regimes(sums: np.ndarray, inputs: int) -> tuple[np.ndarray, np.ndarray]:
    """The M step: from the sums of `_products`, each regime's slopes and its log-likelihood."""
    size = int(np.sqrt(2 * sums.shape[-1]))
    first, second = np.triu_indices(size)
    moments = np.empty((*sums.shape[:-1], size, size))
    moments[..., first, second] = moments[..., second, first] = sums
    count = moments[..., :1, :1] + 1e-9
    mean = moments[..., 1:, :1] / count
    covariance = moments[..., 1:, 1:] / count - mean * mean.mT
    among, between = covariance[..., :inputs, :inputs], covariance[..., :inputs, inputs:]
    eye = np.eye(inputs)
    slopes = np.linalg.solve(among + _RIDGE * eye, between)
    error = np.diagonal(covariance, axis1=-2, axis2=-1)[..., inputs:] - (slopes * between).sum(-2)
    error = np.maximum(error, 0)[..., None] * count + _PRIOR_STEPS * _PRIOR_ERROR**2
    error = error / (count + _PRIOR_STEPS) + _LEAST_ERROR**2
    gate = among + _GATE_VARIANCE * eye
    # A step's deviation from the regime's mean input, and from its plane, as maps of the step.
    centred = np.concatenate([-mean, np.broadcast_to(np.eye(size - 1), covariance.shape)], axis=-1)
    off_centre = centred[..., :inputs, :]
    off_plane = centred[..., inputs:, :] - slopes.mT @ off_centre
    form = off_centre.mT @ np.linalg.solve(gate, off_centre) + off_plane.mT @ (off_plane / error)
    form[..., 0, 0] += np.linalg.slogdet(gate)[1] + np.log(error).sum(axis=(-2, -1))
    form[..., 0, 0] -= 2 * np.log(count[..., 0, 0])
    # A regime that fits badly, or has few steps, is not trusted with steep slopes.
    doubt = error.sum(axis=-2, keepdims=True) / count
    slopes = np.linalg.solve(among + (_RIDGE + doubt) * eye, between)
    return slopes, form[..., first, second] * np.where(first == second, -0.5, -1.0)
