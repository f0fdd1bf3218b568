"""The learners behind the meters. Each is handed its own rows of a day, and nothing else."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from abm.common.errors import InputError, listing
from abm.devices.households import OwnBill
from abm.learning.experience import Experience, Home, as_policy
from abm.learning.learner import LEARNERS, Learner, Turn
from abm.learning.population import Cohort, cohorts
from abm.policies.trained import NeuralPolicy, Policy
from abm.scenario.setup import Setup
from abm.signals.randomness import Draws, uniform

_LARGEST = 1e6


class Seat(NamedTuple):
    """A learner, and the one prosumer or the batch of prosumers that it serves."""

    learner: Learner
    rows: Any
    cohort: Cohort


class Controls(NamedTuple):
    """What is in force in all homes on one day."""

    weights: np.ndarray
    noise: np.ndarray
    hidden: np.ndarray


class Learners:
    """All learners of a model, and the days that they have not yet learned from."""

    def __init__(self, setup: Setup, draws: Draws, batched: bool, wait_days: int) -> None:
        scenario, homes, self.layout = setup.scenario, setup.households, setup.layout
        settings = scenario.learning.model_copy(
            update={"discount": scenario.learning.discount or scenario.training.discount}
        )
        self.cohorts = cohorts(settings, homes.names, scenario.households.seed)
        self.wait_days, self.steps_per_day = wait_days, setup.steps_per_day
        self.waiting: list[dict[str, Any]] = []
        self.seats: list[Seat] = []
        self._keys = draws.private_keys("update", len(homes))[0]
        own_features = len(self.layout.features) - len(setup.signals.features)
        units = scenario.training.hidden if settings.policy == "neural" else 0
        self._hidden = NeuralPolicy.initial(self.layout, units, scenario.seed).parameters["hidden"]
        features = (*self.layout.features, *(f"hidden.{unit}" for unit in range(units)))
        for cohort in (cohort for cohort in self.cohorts if cohort.learns):
            kind = LEARNERS[cohort.settings.learner]
            if kind.gradient is Learner.gradient and kind.learn is Learner.learn:
                raise InputError(f"The learner '{kind.name}' needs a method `gradient` or `learn`.")
            alike = [c.rows for c in self.cohorts if c.settings.learner == kind.name]
            rota = np.sort(np.concatenate(alike))
            for rows in [cohort.rows] if batched and kind.batched else cohort.rows.tolist():
                own = Home.rows(homes, rows)
                home = Home(own, features, own_features, setup.units.base_kw, units)
                learner = kind(home, cohort.settings, Turn(np.searchsorted(rota, rows), len(rota)))
                learner.hidden = self._hidden[rows].copy()
                self.seats.append(Seat(learner, rows, cohort))
        self.read_prices = any(seat.learner.reads_prices for seat in self.seats)

    def controls(self, day: int) -> Controls:
        """Those who do not learn by that day have no weights and no noise."""
        prosumers, actions, features = self.layout.shape
        weights = np.zeros((prosumers, actions, features + self._hidden.shape[1]))
        noise, hidden = np.zeros((prosumers, actions)), self._hidden.copy()
        for learner, rows, cohort in self.seats:
            if day >= cohort.join_day:
                weights[rows], noise[rows] = learner.weights, learner.noise
                hidden[rows] = learner.hidden
        return Controls(weights, noise, hidden)

    def policy(self, day: int) -> Policy:
        controls = self.controls(day)
        return as_policy(self.layout, controls.weights, controls.hidden)

    def use_own_bill(self, own_bill: OwnBill | None) -> None:
        """A prosumer knows the retail tariff that it is on."""
        for learner, _, _ in self.seats:
            if (home := learner.home).households.own_bill is not own_bill:
                learner.home = replace(home, households=replace(home.households, own_bill=own_bill))

    def night(self, today: dict[str, Any], absent: list[int]) -> None:
        """Let everyone learn from the day whose bills have had their time to arrive.

        `today` has the fields of an `Experience` for all prosumers, and `arrival`, the step at
        which each bill comes. Those in `absent` were run by some other policy that day.
        """
        today["arrival"][absent] = np.inf
        self.waiting.append(today)
        if len(self.waiting) <= self.wait_days:
            return
        day = self.waiting.pop(0)
        received = day.pop("arrival") < (today["day"] + 1) * self.steps_per_day
        day.update({name: day.get(name, 0.0) * received for name in ("bill", "rate")})
        day["posted"] = day["posted"] * received[..., None]
        luck = uniform(self._keys, today["day"])
        luck[absent] = np.inf
        for seat in self.seats:
            if day["day"] >= seat.cohort.join_day:
                may_update = luck < seat.cohort.settings.update_chance
                own = _own({**day, "received": received, "may_update": may_update}, seat.rows)
                if not seat.learner.reads_prices:
                    own.update({name: own[name][..., :0] for name in ("posted", "rate")})
                self._update(seat.learner, Experience(**own))

    def state(self) -> dict[str, Any]:
        kept = [
            {name: getattr(learner, name) for name in ("weights", "hidden", "noise", "memory")}
            for learner, _, _ in self.seats
        ]
        return {"waiting": self.waiting, "learners": kept}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.waiting = state["waiting"]
        for (learner, _, _), kept in zip(self.seats, state["learners"], strict=True):
            learner.weights, learner.noise = kept["weights"], kept["noise"]
            learner.hidden, learner.memory = kept.get("hidden", learner.hidden), kept["memory"]

    def _update(self, learner: Learner, day: Experience) -> None:
        before, hidden = learner.weights.copy(), learner.hidden.copy()
        learner.learn(day)
        after = np.asarray(learner.weights, dtype=float)
        if after.shape != before.shape:
            learner.weights = before
            raise InputError(
                f"The learner '{learner.name}' set weights of the shape {after.shape}. "
                f"They must keep the shape {before.shape}."
            )
        if not np.abs(after).max() < _LARGEST:
            learner.weights = before
            raise InputError(
                f"Learning diverged on day {day.day:,}: the '{learner.name}' weights of prosumer "
                f"{listing(learner.home.households.names, 5)} grew without bound or became NaN. "
                "Lower learning.learning_rate, and check any learner or device of your own."
            )
        due = day.may_update[..., None, None]
        learner.weights = np.where(due, after, before)
        learner.hidden = np.where(due, learner.hidden, hidden)


def _own(tree: Any, rows: Any) -> Any:
    """A copy of some prosumers' rows of every array."""
    if isinstance(tree, dict):
        return {key: _own(value, rows) for key, value in tree.items()}
    return np.array(tree[rows], order="C") if isinstance(tree, np.ndarray) else tree
