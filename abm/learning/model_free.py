"""Learners that know neither their devices nor the prices: they try, and read their bills.

Both credit each step's surprise to the noise that came before it, through a trace that fades with
the discount. The trace runs on past midnight, so energy kept for tomorrow is not seen as lost.
"""

from functools import lru_cache

import numpy as np

from abm.common.errors import InputError
from abm.learning import regression
from abm.learning.experience import Experience, Home
from abm.learning.learner import Learner, Turn
from abm.learning.settings import LearningSettings


class _ModelFree(Learner):
    reads_prices = False

    def __init__(self, home: Home, settings: LearningSettings, turn: Turn) -> None:
        super().__init__(home, settings, turn)
        if not self.exploration:
            raise InputError(
                f"The {self.name} learner learns by trying, so it needs noise. "
                "Set learning.exploration above 0, or leave it out."
            )

    def credit(
        self, surprise: np.ndarray, noise: np.ndarray, features: np.ndarray, fading: float
    ) -> np.ndarray:
        """The sum over steps of the surprise times the trace of the policy's score."""
        steps, score = surprise.shape[-1], noise / self.exploration**2
        ahead, powers = _fading(fading, steps)
        to_come = surprise @ ahead
        trace = self.memory.get("trace", 0.0)
        self.memory["trace"] = fading * (
            powers[-1] * trace + (score * powers[::-1, None]).mT @ features
        )
        return to_come[..., :1, None] * trace + (score * to_come[..., None]).mT @ features


class Reinforce(_ModelFree, name="reinforce"):
    """REINFORCE (Williams, 1992). Unbiased: its baseline reads nothing that an action moves."""

    batched = True
    learning_rate = 0.01
    exploration = 0.2

    def gradient(self, day: Experience) -> np.ndarray:
        terms, sums = regression.outside_terms(day, self.home), self.memory.setdefault("mean", {})
        known = day.received & bool(sums)
        surprise = known * (day.reward - regression.predict(sums, terms)[..., 0])
        regression.remember(sums, terms * day.received[..., None], terms, day.reward[..., None])
        return self.credit(surprise, day.noise, day.features, self.discount)


class ActorCritic(_ModelFree, name="actor-critic"):
    """The surprise is the temporal difference of a quadratic critic, fitted by least squares."""

    batched = True
    learning_rate = 0.01
    exploration = 0.25
    trace_decay = 0.1
    """Per hour (lambda): 0 trusts the critic wholly, and 1 not at all."""

    def gradient(self, day: Experience) -> np.ndarray:
        parts = regression.outside_terms(day, self.home), regression.device_terms(day, self.home)
        today = {
            "terms": np.concatenate(parts, axis=-1),
            "reward": day.reward[..., None],
            "received": day.received[..., None] * 1.0,
            "noise": day.noise,
            "features": day.features,
        }
        # A step is judged by the state that follows it, so a day's last step waits for the next.
        last = self.memory.get("last") or {k: 0 * v[..., :1, :] for k, v in today.items()}
        self.memory["last"] = {name: rows[..., -1:, :].copy() for name, rows in today.items()}
        terms, reward, received, noise, features = (
            np.concatenate([last[name], rows[..., :-1, :]], axis=-2) for name, rows in today.items()
        )
        change, sums = terms - self.discount * today["terms"], self.memory.setdefault("critic", {})
        surprise = received * bool(sums) * (reward - regression.predict(sums, change))
        regression.remember(sums, terms * received, change, reward)
        fading = self.discount * self.trace_decay**self.home.step_hours
        return self.credit(surprise[..., 0], noise, features, fading)


@lru_cache(maxsize=16)
def _fading(factor: float, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The matrix that sums what is still to come, with this discount; and the factor's powers."""
    time = np.arange(steps)
    return np.tril(factor ** np.abs(time[:, None] - time)), factor**time
