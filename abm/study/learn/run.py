"""A learning study while it runs: a Mesa model for each seed, and the points of their curves."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from abm.common.progress import Progress, silent
from abm.learning.population import NONE
from abm.scenario.memory import require_learning_fit
from abm.scenario.schema import Scenario
from abm.sim.learning import LearningModel
from abm.study.learn.references import Measures, phases, solve_references

_DAYS_AT_ONCE = 5
_BY_PROSUMER = ("payoff_gain", "payoff_gain_share", "gap", "paid", "bill_per_day", "money_per_day")


class LearningRun:
    """The seeds advance side by side, so that progress shows all of them.

    Attributes:
        baseline: The first seed's days with no control.
    """

    def __init__(self, scenario: Scenario) -> None:
        require_learning_fit(scenario, len(scenario.setup.households))
        self.settings = settings = scenario.learning
        self.seeds = list(range(scenario.seed, scenario.seed + settings.seeds))
        self.models = [LearningModel(scenario, seed, detail=False) for seed in self.seeds]
        passive = {"learner": NONE, "groups": None, "dso_learns": False}
        self.baseline = LearningModel(scenario.changed({"learning": passive}), detail=False)
        self.cohorts = self.models[0].learners.cohorts
        self.phases = phases(scenario, self.cohorts)
        self.references: list[dict[str, Any]] = []
        self.points: list[dict[str, Any]] = []
        self._measures: Measures | None = None

    @property
    def marks(self) -> list[tuple[int, int]]:
        """The day and the phase of each point. A day between two phases is measured in both."""
        marks = []
        for number, phase in enumerate(self.phases):
            length = phase.last_day - phase.first_day
            count = max(1, round(self.settings.records * length / self.settings.days))
            days = sorted({round(length * (k / count) ** 2) for k in range(count + 1)})
            marks += [(phase.first_day + day, number) for day in days]
        return marks

    def measures(self, number: int) -> Measures:
        if self._measures is None or self._measures.phase is not self.phases[number]:
            self._measures = Measures(self.phases[number], self.references[number])
        return self._measures

    def run(self, progress: Progress = silent, pause: Callable[[], None] = lambda: None) -> None:
        """Go on to the last day. `pause` is called wherever `state` is one to resume from."""
        pause()
        for number in range(len(self.references), len(self.phases)):
            phase = self.phases[number]
            same = number and self.phases[number - 1].scenario is phase.scenario
            known = self.references[-1] if same else None
            self.references.append(solve_references(phase, known, progress))
            pause()
        for day, number in self.marks[len(self.points) // len(self.models) :]:
            stage = self._stage()
            if record := self.references[number].get("scarcity"):
                for model in [self.baseline, *self.models * (not self.settings.dso_learns)]:
                    model.use_scarcity(record)
            while (done := self.models[0].days_done) < day:
                for model in [*self.models, self.baseline]:
                    model.run_days(min(day, done + _DAYS_AT_ONCE) - model.days_done)
                pause()
                progress(stage, self.models[0].days_done, self.settings.days)
            self.points += [self._point(index, number) for index in range(len(self.models))]
            pause()

    def curves(self) -> pd.DataFrame:
        """A row for each seed and recorded day."""
        return pd.DataFrame(self.points).drop(columns=list(_BY_PROSUMER))

    def days(self) -> pd.DataFrame:
        """A row for each seed and day."""
        tables = {seed: model.daily for seed, model in zip(self.seeds, self.models, strict=True)}
        table = pd.concat(tables, names=["seed"]).reset_index("seed")
        idle = self.baseline.daily.set_index("day")["broken_share"]
        return table.assign(uncontrolled_broken_share=table["day"].map(idle))

    def bills(self) -> pd.DataFrame:
        """A row for each seed, recorded day and prosumer."""
        names = self.models[0].setup.households.names
        groups, learners = np.empty((2, len(names)), dtype=object)
        for cohort in self.cohorts:
            groups[cohort.rows], learners[cohort.rows] = cohort.name, cohort.settings.learner
        columns = {
            key: np.repeat([point[key] for point in self.points], len(names))
            for key in ("seed", "day", "phase")
        }
        for key, values in {"prosumer": names, "group": groups, "learner": learners}.items():
            columns[key] = np.tile(np.array(values, dtype=object), len(self.points))
        columns |= {key: np.concatenate([p[key] for p in self.points]) for key in _BY_PROSUMER}
        return pd.DataFrame(columns).drop(columns="paid").rename(columns={"gap": "nash_gap"})

    def state(self) -> dict[str, Any]:
        models = [model.state() for model in self.models]
        found = {"references": self.references, "points": self.points, "models": models}
        return {**found, "baseline": self.baseline.state()}

    def restore(self, state: dict[str, Any]) -> None:
        self.references, self.points = state["references"], state["points"]
        for model, saved in zip(self.models, state["models"], strict=True):
            model.restore(saved)
        if "baseline" in state:  # Without one, as in format 1, it catches up.
            self.baseline.restore(state["baseline"])

    def _point(self, index: int, number: int) -> dict[str, Any]:
        model, measures = self.models[index], self.measures(number)
        day, paid, setup = model.days_done, model.homes.total_bills.copy(), measures.setup
        per_day = np.full(len(paid), math.nan)
        if self.points and (last := self.points[index - len(self.models)])["day"] < day:
            per_day = (paid - last["paid"]) / (day - last["day"])
        measured = measures.measure(model.policy)
        at_stake = np.abs(measures.baseline.payoffs.mean(axis=0))
        return {
            "seed": self.seeds[index],
            "day": day,
            "phase": number,
            "tariff": setup.scenario.market.tariff_name,
            "voltage_weight": setup.cost.voltage_weight,
            "learners": int(measures.phase.learning.sum()),
            **measured,
            "payoff_gain_share": measured["payoff_gain"] / np.where(at_stake, at_stake, math.nan),
            "paid": paid,
            "bill_per_day": per_day,
            "money_per_day": setup.units.money(per_day),
        }

    def _stage(self) -> str:
        latest = self.points[-len(self.models) :]
        if not latest or not latest[0]["day"]:
            return "Learning"
        gain = np.mean([point["welfare_gain"] for point in latest])
        return (
            f"Learning: day {latest[0]['day']:,} of {self.settings.days:,}, gain {gain:.4g} "
            f"(equilibrium {latest[0]['equilibrium_gain']:.4g})"
        )
