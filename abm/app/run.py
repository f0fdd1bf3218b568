"""The models behind one page: the market, the same uncontrolled, and under a second tariff."""

from collections import defaultdict, deque
from typing import Any

import numpy as np

from abm.app.violations import Violations
from abm.app.workspace import Plan
from abm.policies.rules import Idle
from abm.policies.trained import Policy
from abm.sim.columns import prosumer_columns
from abm.sim.model import MarketModel
from abm.sim.stores import Stores
from abm.study.simulated import import_cost
from abm.study.simulation import uncontrolled

_DAYS_SHOWN, _MOST_STEPS_SHOWN = 4, 192


class RecordedModel:
    """One model, its latest steps and its running totals. None of them grows with time."""

    def __init__(self, plan: Plan, seed: int, by_prosumer: bool = False) -> None:
        self.plan, self._by_prosumer = plan, by_prosumer
        # With no policy the model skips the prosumers' own decisions, which is far faster.
        policy = None if isinstance(plan.policy, Idle) else plan.policy
        self.model = MarketModel(plan.scenario, policy, rng=seed, log_messages=1, detail=False)
        self.stores = Stores(self.model.homes)
        day = self.model.setup.steps_per_day
        self.window = day * min(_DAYS_SHOWN, max(1, _MOST_STEPS_SHOWN // day))
        self.rows: deque[dict[str, Any]] = deque(maxlen=self.window)
        self.totals: dict[str, float] = defaultdict(float)
        self.violations, self.peak_import = Violations(self.model.setup), -np.inf

    def step(self) -> None:
        model = self.model
        model.step()
        row: dict[str, Any] = dict(model.datacollector.latest)
        model.datacollector.clear()
        # In AC where it has a solution.
        for name in ("import_pu", "losses_pu"):
            row[f"real_{name}"] = row[f"ac_{name}" if model.ac else name]
        spent = import_cost(model.setup, row["lmp"], row["real_import_pu"])
        row["real_welfare"] = row["utility"] - spent
        for name in ("welfare", "real_welfare", "revenue", "real_losses_pu"):
            self.totals[name] += row[name]
        if model.plant is not None:
            row.update(self.violations.add(row["step"], model.ac))
        self.peak_import = max(self.peak_import, row["real_import_pu"])
        self.stores.add()
        for name in ("welfare", "real_welfare"):
            row[f"total_{name}"] = self.totals[name] + self.stores.social_value
        row["total_bill"] = model.homes.total_bills
        if self._by_prosumer:
            parts = model.dso.price_columns()
            row.update({name: parts[name][model.setup.cost.bus] for name in parts})
            row.update(prosumer_columns(model))
        self.rows.append(row)

    def column(self, name: str, prosumer: int | None = None) -> np.ndarray:
        """A figure of the feeder, or of one prosumer, over the steps on screen."""
        if prosumer is None:
            return np.array([row.get(name, np.nan) for row in self.rows], dtype=float)
        return np.array([row[name][prosumer] for row in self.rows], dtype=float)

    def latest(self, name: str, prosumer: int | None = None) -> float:
        """The same figure in the last step; NaN before the first."""
        if not self.rows:
            return np.nan
        row = self.rows[-1]
        return float(row.get(name, np.nan) if prosumer is None else row[name][prosumer])


def uncontrolled_plan(plan: Plan) -> Plan:
    """With idle devices, billed at the same scarcity prices and rates."""
    idle = uncontrolled(plan.policy) if isinstance(plan.policy, Policy) else None
    return Plan(plan.scenario, Idle() if idle is None else idle)


class Run:
    """Models that meet the same draws and the same interventions."""

    def __init__(self, plan: Plan, seed: int) -> None:
        self.seed, self.setup = seed, plan.scenario.setup
        self.main = RecordedModel(plan, seed, by_prosumer=True)
        self.baseline = RecordedModel(uncontrolled_plan(plan), seed)
        self.second: RecordedModel | None = None
        self.idle: set[int] = set()
        # Kept by step, so that a second tariff that joins late can be taken through the same past.
        self.spikes: dict[int, float] = {}
        self._switches: dict[int, dict[int, bool]] = defaultdict(dict)

    @property
    def steps(self) -> int:
        return self.main.model.steps_done

    @property
    def has_second(self) -> bool:
        """Whether there is a second tariff, and it has caught up."""
        return self.second is not None and self.second.model.steps_done == self.steps

    def step(self) -> None:
        others = [self.second] if self.second and self.has_second else []
        for recorded in (self.main, self.baseline, *others):
            self._advance(recorded)

    def catch_up(self, plan: Plan, most_steps: int) -> int:
        """Take the second tariff's model some steps toward the present, and say how far it is."""
        if self.second is None or self.second.plan is not plan:
            self.second = RecordedModel(plan, self.seed)
        for _ in range(min(most_steps, self.steps - self.second.model.steps_done)):
            self._advance(self.second)
        return self.second.model.steps_done

    def spike(self, lmp: float, steps: int) -> None:
        """Set the LMP of the next steps, as a multiple of the reference price."""
        self.spikes.update(dict.fromkeys(range(self.steps, self.steps + steps), lmp))

    def switch(self, prosumer: int, idle: bool) -> None:
        """Leave one prosumer's devices uncontrolled from the next step on, or end that."""
        self._switches[self.steps][prosumer] = idle
        self.idle = self.idle | {prosumer} if idle else self.idle - {prosumer}

    def gain(self, recorded: RecordedModel, of: str = "real_welfare") -> np.ndarray:
        """That since the start less the uncontrolled market's, over the steps on screen."""
        return recorded.column(f"total_{of}") - self.baseline.column(f"total_{of}")

    def _advance(self, recorded: RecordedModel) -> None:
        model = recorded.model
        if model.steps_done in self.spikes:
            model.override_lmp(self.spikes[model.steps_done])
        if recorded is not self.baseline:
            for prosumer, idle in self._switches.get(model.steps_done, {}).items():
                model.prosumers[prosumer].policy = Idle() if idle else recorded.plan.policy
        recorded.step()
