"""A learner that knows its own devices, and solves for the best reply to its recent prices."""

import math
from typing import Any

import numpy as np

from abm.learning.adam import Adam
from abm.learning.derivatives import in_weights, sensitivities
from abm.learning.experience import Experience, with_hidden_units
from abm.learning.learner import Learner
from abm.learning.regression import with_forecasts
from abm.learning.rollout import roll_out

_ROUNDING = 1e-9  # Adam would take full steps on a gradient that is zero but for rounding.


class BestResponse(Learner, name="best-response"):
    """One prosumer at a time watches for `turn_days`, then takes the best policy for those days.

    The bills' posted slope and curvature tell it what any other load would have cost.
    """

    learning_rate, exploration = 0.1, 0.2
    iterations = 40

    def learn(self, day: Experience) -> None:
        day, length = with_forecasts(self.home, day, self.memory), self.settings.turn_days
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
        joined = ("features", "noise", "inputs", "states", "load", "posted", "bill")
        past = days[-1]._replace(**{k: _join([getattr(d, k) for d in days]) for k in joined})
        paid = np.concatenate([d.network_price for d in days])
        paid = paid + np.einsum("tij,tj->ti", past.slope, past.load)

        def by_day(values: np.ndarray) -> np.ndarray:
            return values.reshape(len(days), steps, 1, *values.shape[1:]).swapaxes(0, 1)

        def in_a_row(values: np.ndarray) -> np.ndarray:
            return values.swapaxes(0, 1).reshape(len(days) * steps, *values.shape[3:])

        inputs, noise = _map(by_day, past.inputs), by_day(past.noise)
        starts = _map(lambda values: by_day(values)[0], past.states)
        features = by_day(past.features[:, : home.observed_features]).copy()
        weights, adam, trace = self.weights, Adam(), None
        for done in range(self.iterations):
            policy = home.policy(weights, self.hidden)
            course, end = roll_out(home.households, policy, starts, inputs, features, noise)
            starts = _map(lambda v: np.roll(v + np.zeros((len(days), 1)), 1, axis=0), end.states)
            load = in_a_row(course.load_kw()) / home.base_kw
            marginal = paid + np.einsum("tij,tj->ti", past.curvature, load - past.load)
            seen = with_hidden_units(in_a_row(features), self.hidden)
            replay = past._replace(
                weights=weights, features=seen, states=_map(in_a_row, course.states)
            )
            whole = in_weights(sensitivities(home, replay, marginal, self.discount), seen, trace)
            gradient, trace = whole[0].reshape(weights.shape), whole[1:]
            gradient[np.abs(gradient) < _ROUNDING * np.abs(gradient).max()] = 0
            rate = self.learning_rate * (1 + math.cos(math.pi * done / self.iterations)) / 2
            weights = weights + rate * adam.direction(gradient)
        return weights


def _map(change: Any, tree: Any) -> Any:
    return {k: _map(change, v) for k, v in tree.items()} if isinstance(tree, dict) else change(tree)


def _join(trees: list[Any]) -> Any:
    if isinstance(trees[0], dict):
        return {key: _join([tree[key] for tree in trees]) for key in trees[0]}
    return np.concatenate(trees)
