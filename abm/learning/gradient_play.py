"""Learners that differentiate each day's payoff, at the prices that the DSO posts to them."""

import math
from functools import partial

import numpy as np

from abm.learning.derivatives import Sensitivities, in_weights, sensitivities
from abm.learning.experience import Experience, Home
from abm.learning.identification import linearise, linearised_step
from abm.learning.learner import Learner, Turn
from abm.learning.natural_steps import natural_step
from abm.learning.regression import with_forecasts
from abm.learning.settings import LearningSettings

_FADING = 8.0  # How much sooner the noise fades than the rate does.
# On steps and noise under a retail bill. Its best load often lies on a kink, at no export or at the
# month's peak, where a small error costs in proportion and not in its square.
_AT_KINKS = 0.35
_VALUE_DAYS = 10
_MOST_GROWTH = 30.0  # No device of a home amplifies its state so much in a day.
_AT_REST = 0.01  # Of a device's largest power.
_LEAST_WORK = 0.4  # A battery that works in fewer of a day's steps is stalling.
_FREEING = 0.2  # Of its mean action, each night, if it works in none.


class GradientPlay(Learner, name="gradient-play"):
    """Climbs its own payoff, and knows that its load moves its price. That climbs the potential."""

    batched = True
    # A clipped action has no gradient, and a policy learns nothing of states that it never meets.
    learning_rate, exploration = 0.04, 0.35

    def __init__(self, home: Home, settings: LearningSettings, turn: Turn) -> None:
        super().__init__(home, settings, turn)
        self.noise = self.exploration * self._caution * home.paces

    @property
    def _has_kinks(self) -> bool:
        return self.home.households.own_bill is not None

    @property
    def _caution(self) -> float:
        return _AT_KINKS if self._has_kinks else 1.0

    def marginal(self, day: Experience) -> np.ndarray:
        """What it takes one more unit of real and of reactive load to add to the DSO's bill."""
        return day.network_price + np.einsum("...ij,...j->...i", day.slope, day.load)

    def sensitivities(self, day: Experience) -> Sensitivities:
        return sensitivities(self.home, day, self.marginal(day), self.discount)

    def gradient(self, day: Experience) -> np.ndarray:
        return self._gradients(day)[0]

    def learn(self, day: Experience) -> None:
        if "ascent" in self.memory:  # A checkpoint of format 1 goes on with Adam, as it began.
            return super().learn(day)
        _, gradient, by_action = self._gradients(day)
        self.memory["days"] = days = self.memory.get("days", 0) + 1
        age, due = days / self.settings.decay_days, day.may_update[..., None, None]
        rate, paces = self.learning_rate * self._caution / math.sqrt(1 + age), self.home.paces
        step_for = partial(natural_step, due=due, is_lumpy=self._has_kinks)
        step = step_for(self.memory.setdefault("weights", {}), gradient, day.features)
        freeing = self._freeing(day) if rate else 0.0
        self.weights = self.weights + rate * paces[..., None] * step + freeing
        self.noise = self.exploration * self._caution / math.sqrt(1 + _FADING * age) * paces
        if self.home.hidden_units:
            units = slice(self.home.observed_features, -1)
            seen = np.delete(day.features, units, axis=-1)
            by_unit = by_action @ day.weights[..., units] * (1 - day.features[..., units] ** 2)
            step = step_for(self.memory.setdefault("hidden", {}), by_unit.mT @ seen, seen)
            self.hidden = self.hidden + rate * step

    def _freeing(self, day: Experience) -> np.ndarray:
        """A step that leads a stalled battery back to where its actions count, as anti-windup does.

        Noise costs money, so the gradient would hold an empty battery ever more firmly at empty.
        There it has no gradient, and never finds that cycling pays.
        """
        step, usual = np.zeros(day.weights.shape), day.features.mean(axis=-2)
        largest = self.memory.setdefault("largest", {})
        for name, device in self.home.households.devices.items():
            for action in device.two_way:
                row, power = self.home.actions.index(f"{name}.{action}"), day.devices[name][..., 0]
                most = np.abs(power).max(axis=-1, keepdims=True)
                most = largest[name] = np.maximum(largest.get(name, 0.0), most)
                working = (np.abs(power) > _AT_REST * most).mean(axis=-1)
                stalled = np.maximum(1 - working / _LEAST_WORK, 0)
                asked = (day.weights[..., row, :] * usual).sum(axis=-1) / (usual**2).sum(axis=-1)
                step[..., row, :] = -(_FREEING * stalled * asked)[..., None] * usual
        return step

    def _gradients(self, day: Experience) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of the day's payoff, in the weights; the same with less noise; and in each action.

        What is in store at midnight pays only tomorrow. The second gradient values it at once, at
        its usual worth, and tomorrow's corrects that. Over many days the two have the same sum.
        """
        found = self.sensitivities(with_forecasts(self.home, day, self.memory))
        before = self.memory.get("trace")
        whole = in_weights(found, day.features, before)
        trace = self.memory["trace"] = whole[..., 1:, :]
        worth = self.memory.get("worth", np.zeros(trace.shape[:-1]))
        stored = (worth[..., None] * trace).sum(axis=-2)
        smooth = whole[..., 0, :] + stored - self.memory.get("stored", 0.0)
        rows = np.concatenate([np.ones((*worth.shape[:-1], 1)), worth], axis=-1)[..., None]
        at_start = (rows * found.damped).sum(axis=-2)
        recent = min(self.memory.get("days", 0) + 1, _VALUE_DAYS)
        self.memory.update(stored=stored, worth=worth + (at_start - worth) / recent)
        shape = day.weights.shape
        by_action = (rows[..., None] * found.by_action).sum(axis=-3)
        return whole[..., 0, :].reshape(shape), smooth.reshape(shape), by_action


class PriceTaking(GradientPlay, name="price-taking"):
    """Takes the posted price as given. Under nodal prices that climbs social welfare."""

    batched = True

    def marginal(self, day: Experience) -> np.ndarray:
        return day.network_price


class ModelLearning(GradientPlay, name="model-learning"):
    """Gradient play by a prosumer that does not know its devices, and fits a model of them."""

    batched = True

    def __init__(self, home: Home, settings: LearningSettings, turn: Turn) -> None:
        super().__init__(home, settings, turn)
        self.require_noise()

    def sensitivities(self, day: Experience) -> Sensitivities:
        slopes = linearise(self.home, day, self.memory.setdefault("devices", {}))
        day = day._replace(inputs={**day.inputs, **slopes})
        found = sensitivities(self.home, day, self.marginal(day), self.discount, linearised_step)
        # A young model can be unstable. One such day would swamp the memories of a year.
        is_trusted = (found.growth < _MOST_GROWTH)[..., None, None]
        return found._replace(
            by_action=np.where(is_trusted[..., None], found.by_action, 0.0),
            by_start=np.where(is_trusted, found.by_start, 0.0),
        )
