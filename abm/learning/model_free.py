"""Learners that know neither their devices nor the prices: they try, and read their bills.

Both fit a quadratic value to their own past, and credit each step's surprise (its temporal
difference) to the noise that came before it. The trace of that noise runs on past midnight, so
energy kept for tomorrow is not seen as lost.
"""

from functools import lru_cache

import numpy as np

from abm.learning import regression
from abm.learning.experience import Experience, Home
from abm.learning.learner import Learner, Turn
from abm.learning.settings import LearningSettings

_FIRST, _SECOND = (index[1:] for index in np.triu_indices(5))  # The features have the constant.


class ActorCritic(Learner, name="actor-critic"):
    """A policy gradient with advantage estimates from a least-squares critic (LSTD)."""

    batched, reads_prices = True, False
    learning_rate, exploration = 0.01, 0.25
    trace_decay = 0.1
    """Per hour (lambda): 0 trusts the critic wholly, and 1 not at all."""

    def __init__(self, home: Home, settings: LearningSettings, turn: Turn) -> None:
        super().__init__(home, settings, turn)
        self.require_noise()

    def gradient(self, day: Experience) -> np.ndarray:
        today = {
            "terms": _value_terms(day, self.home.device_features),
            "reward": day.reward[..., None],
            "received": day.received[..., None] * 1.0,
            "score": day.noise / self.exploration**2,
            "features": day.features,
        }
        # A step is judged by the state that follows it, so a day's last step waits for the next.
        last = self.memory.get("last") or {k: 0 * v[..., :1, :] for k, v in today.items()}
        self.memory["last"] = {name: rows[..., -1:, :].copy() for name, rows in today.items()}
        terms, reward, received, score, features = (
            np.concatenate([last[name], rows[..., :-1, :]], axis=-2) for name, rows in today.items()
        )
        change, sums = terms - self.discount * today["terms"], self.memory.setdefault("critic", {})
        # A bill that never came is taken to be what the critic expected.
        surprise = received * bool(sums) * (reward - regression.predict(sums, change))
        regression.remember(sums, terms * received, change, reward)
        return self._credit(surprise[..., 0], score, features)

    def _credit(self, surprise: np.ndarray, score: np.ndarray, features: np.ndarray) -> np.ndarray:
        """The sum over steps of the surprise times the trace of the policy's score."""
        fading = self.discount * self.trace_decay**self.home.step_hours
        ahead, powers = _fading(fading, surprise.shape[-1])
        to_come, trace = surprise @ ahead, self.memory.get("trace", 0.0)
        today = (score * powers[::-1, None]).mT @ features
        self.memory["trace"] = fading * (powers[-1] * trace + today)
        return to_come[..., :1, None] * trace + (score * to_come[..., None]).mT @ features


class Reinforce(ActorCritic, name="reinforce"):
    """REINFORCE (Williams, 1992), with the value as its baseline.

    With no decay the surprises after an action add up to its whole return less the value of the
    state in which it was taken, so an error of the value adds noise and no bias.
    """

    batched = True
    learning_rate, exploration = 0.005, 0.25
    trace_decay = 1.0


def _value_terms(day: Experience, device_features: int) -> np.ndarray:
    """The features, and the products that a bill is made of. Their number is linear in devices."""
    angle, lmp = np.pi / 12 * day.inputs["hour"], day.inputs["lmp"]
    # The inverse sine keeps one price spike from deciding the whole fit.
    columns = [0 * lmp + 1, np.arcsinh(lmp - 1), day.inputs["demand"] - 1]
    drivers = np.stack([*columns, np.cos(angle), np.sin(angle)], axis=-1)
    own, outside = day.features[..., :device_features], day.features[..., device_features:]
    mixed = (own[..., None] * drivers[..., None, :]).reshape(*own.shape[:-1], -1)
    pairs = drivers[..., _FIRST] * drivers[..., _SECOND]
    return np.concatenate([outside, pairs, own * own, mixed], axis=-1)


@lru_cache(maxsize=16)
def _fading(factor: float, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The matrix that sums what is still to come, with this discount; and the factor's powers."""
    time = np.arange(steps)
    return np.tril(factor ** np.abs(time[:, None] - time)), factor**time
