"""One day of a learning run while it is played, and what the learners are handed of it."""

from typing import Any

import numpy as np

from abm.devices.households import HouseholdStep, States
from abm.learning.experience import with_hidden_units
from abm.learning.rollout import Course, outcomes, roll_out_day
from abm.policies.trained import Policy
from abm.scenario.setup import Setup
from abm.sim.communication import Retail
from abm.sim.days import Days
from abm.sim.learners import Controls


class LearningDay:
    """Arrays are [steps, prosumers, ...].

    Attributes:
        inputs: Those that households know.
        bills: For each run of steps so far: the final bills, their postings and their arrival.
        deviated: The prosumers who have not followed their learner.
    """

    def __init__(self, number: int, setup: Setup, world: Days, controls: Controls) -> None:
        self.number, self.setup, self.controls = number, setup, controls
        drawn, layout = world.day(number), setup.layout
        self.inputs = {name: drawn[name] for name in world.known(setup.households)}
        self.inputs["lmp"] = drawn["lmp"].copy()
        self.noise = controls.noise * drawn["noise"]
        features = np.zeros((*self.noise.shape[:2], len(layout.features)))
        for column, name in enumerate(setup.signals.features, -len(setup.signals.features)):
            features[..., column] = drawn[name].reshape(len(features), -1)
        self.course = Course.blank(features)
        self.bills: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self.deviated: set[int] = set()

    def play(self, policy: Policy, states: States) -> HouseholdStep:
        """All steps at once, which is exact since no action depends on a bill. Returns the last."""
        homes, features = self.setup.households, self.course.features
        outside = len(self.setup.signals.features)
        self.course, last = roll_out_day(
            homes, policy, states, self.inputs, features, self.noise, outside
        )
        return last

    def note(self, time: int, before: States, step: HouseholdStep) -> None:
        """Enter a step that was played by itself."""
        now = {name: rows[time] for name, rows in self.inputs.items()}
        self.course.note(time, before, outcomes(self.setup.households, before, step, now))

    @property
    def load(self) -> np.ndarray:
        return self.course.load_kw() / self.setup.units.base_kw

    @property
    def retail(self) -> Retail:
        rows, units = self.course.rows, self.setup.units
        per_rate = units.per_currency * units.base_kw
        return Retail(rows["bill"] * units.per_currency, rows["rate"] * per_rate)

    def experience(self) -> dict[str, Any]:
        """As `Learners.night` takes it, with the prosumers first."""
        course, units = self.course, self.setup.units
        count, scale = len(self.setup.households), [1 / units.base_kw] * 2 + [units.per_currency]

        def by_prosumer(values: Any) -> Any:
            if isinstance(values, dict):
                return {name: by_prosumer(item) for name, item in values.items()}
            if values.ndim == 1:
                return np.broadcast_to(values, (count, len(values)))
            return values.swapaxes(0, 1)

        def of_device(name: str) -> np.ndarray:
            return (
                np.stack([course.rows[name, k] for k in ("p_kw", "q_kvar", "utility")], -1) * scale
            )

        bill, posted, arrival = (np.concatenate(part) for part in zip(*self.bills, strict=True))
        today = by_prosumer(
            {
                "noise": self.noise,
                "inputs": self.inputs,
                "states": course.states,
                "devices": {name: of_device(name) for name in self.setup.households.devices},
                "load": self.load,
                "utility": course.rows["utility"] * units.per_currency,
                "rate": self.retail.rate,
                "bill": bill,
                "posted": posted,
                "arrival": arrival,
            }
        )
        weights, _, hidden = self.controls
        today["features"] = with_hidden_units(by_prosumer(course.features), hidden)
        today.update(day=self.number, weights=weights, hidden=hidden)
        return {**today, "per_currency": units.per_currency}
