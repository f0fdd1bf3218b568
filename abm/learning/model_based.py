"""Learners that know their own devices, and read the prices that the DSO posts to them."""

import math
from typing import Any

import numpy as np

from abm.learning import regression
from abm.learning.adam import Adam
from abm.learning.derivatives import payoff_gradient
from abm.learning.experience import Experience
from abm.learning.learner import Learner
from abm.learning.rollout import roll_out
from abm.policies.observation import Layout
from abm.policies.trained import AffinePolicy


class _ModelBased(Learner):
    # A clipped action has no gradient, and a policy learns nothing of states that it never meets.
    exploration = 0.2

    def completed(self, day: Experience) -> Experience:
        """The day with a forecast, from the prosumer's own past, in place of each missing bill."""
        terms = day.features[..., self.home.device_features :]
        terms = np.concatenate([terms, day.inputs["lmp"][..., None]], axis=-1)
        sums, received = self.memory.setdefault("prices", {}), day.received[..., None]
        regression.remember(sums, terms * received, terms, day.posted)
        if received.all():
            return day
        return day._replace(posted=np.where(received, day.posted, regression.predict(sums, terms)))


class GradientPlay(_ModelBased, name="gradient-play"):
    """Climbs its own payoff, and knows that its load moves its price. That climbs the potential."""

    batched = True
    learning_rate = 0.02

    def marginal(self, day: Experience) -> np.ndarray:
        """What it takes one more unit of real and of reactive load to cost."""
        return day.price + np.einsum("...ij,...j->...i", day.slope, day.load)

    def gradient(self, day: Experience) -> np.ndarray:
        marginal, trace = self.marginal(self.completed(day)), self.memory.get("trace")
        gradient, trace = payoff_gradient(self.home, day, marginal, self.discount, trace)
        self.memory["trace"] = trace
        return gradient


class PriceTaking(GradientPlay, name="price-taking"):
    """Takes the posted price as given. Under nodal prices that climbs social welfare."""

    batched = True

    def marginal(self, day: Experience) -> np.ndarray:
        return day.price


class BestResponse(_ModelBased, name="best-response"):
    """One prosumer at a time watches for `turn_days`, then takes the best policy for those days.

    The bills' posted slope and curvature tell it what any other load would have cost.
    """

    learning_rate = 0.1
    iterations = 40

    def learn(self, day: Experience) -> None:
        day, length = self.completed(day), self.settings.turn_days
        if day.day // length % self.turn.among == self.turn.place:
            watched = [*self.memory.get("watched", []), day._asdict()]
            self.memory["watched"] = watched[-length:]
            if (day.day + 1) % length:
                return
        if day.may_update and "watched" in self.memory:
            self.weights = self.respond([Experience(**d) for d in self.memory.pop("watched")])

    def respond(self, days: list[Experience]) -> np.ndarray:
        """The weights that would have paid best, had these days repeated without end.

        In a loop no day is the last, on which a battery would be emptied. The days are replayed
        side by side, each from where the one before it ended in the previous pass.
        """
        home, steps = self.home, len(days[0].bill)
        joined = ("features", "noise", "inputs", "states", "load", "posted")
        past = days[-1]._replace(**{k: _join([getattr(d, k) for d in days]) for k in joined})
        paid = past.price + np.einsum("tij,tj->ti", past.slope, past.load)

        def by_day(values: np.ndarray) -> np.ndarray:
            return values.reshape(len(days), steps, 1, *values.shape[1:]).swapaxes(0, 1)

        def in_a_row(values: np.ndarray) -> np.ndarray:
            return values.swapaxes(0, 1).reshape(len(days) * steps, *values.shape[3:])

        inputs, noise = _map(by_day, past.inputs), by_day(past.noise)
        starts = _map(lambda values: by_day(values)[0], past.states)
        features, layout = by_day(past.features).copy(), Layout((), (), (), (), 0)
        weights, adam, trace = self.weights, Adam(), None
        for done in range(self.iterations):
            policy = AffinePolicy(layout, {"weights": weights[None]})
            course, end = roll_out(
                home.households, policy, starts, inputs, features[..., :-1], noise
            )
            starts = _map(lambda v: np.roll(v + np.zeros((len(days), 1)), 1, axis=0), end.states)
            load = in_a_row(np.stack([course.p_kw, course.q_kvar], axis=-1)) / home.base_kw
            marginal = paid + np.einsum("tij,tj->ti", past.curvature, load - past.load)
            replay = past._replace(
                weights=weights, features=in_a_row(features), states=_map(in_a_row, course.states)
            )
            gradient, trace = payoff_gradient(home, replay, marginal, self.discount, trace)
            rate = self.learning_rate * (1 + math.cos(math.pi * done / self.iterations)) / 2
            weights = weights + rate * adam.direction(gradient)
        return weights


def _map(change: Any, tree: Any) -> Any:
    return {k: _map(change, v) for k, v in tree.items()} if isinstance(tree, dict) else change(tree)


def _join(trees: list[Any]) -> Any:
    if isinstance(trees[0], dict):
        return {key: _join([tree[key] for tree in trees]) for key in trees[0]}
    return np.concatenate(trees)
