"""The Mesa model in which prosumers learn."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from abm.common.errors import InputError
from abm.devices.households import States
from abm.learning.scarcity import REVIEW_DAYS, reviewed
from abm.market.scarcity import Scarcity
from abm.policies.trained import Policy
from abm.scenario.schema import Scenario
from abm.sim import mesa_tools
from abm.sim.agent_types import ProsumerType
from abm.sim.communication import Channel, Retail, SettlingDso
from abm.sim.daily_log import KINDS, DailyLog
from abm.sim.days import Days
from abm.sim.dso import Dso
from abm.sim.learners import Learners
from abm.sim.learning_day import LearningDay
from abm.sim.messages import Bills, MeterReadings, PriceSignal
from abm.sim.model import MarketModel

_MOST_WAIT_DAYS = 60


class LearningModel(MarketModel):
    """A market whose prosumers start uncontrolled and learn, as the scenario's `learning` says.

    `step` is the market's, with an update each midnight. `run_days` gives the same result many
    times faster, by clearing a day at once; it records and AC-checks only its last step.

    Args:
        batched: False for each prosumer to be called one by one, with a learner object of its own.
        prosumer_type: As in `MarketModel`. A prosumer learns nothing from a day on which it had a
            `policy` of its own, or on which its `decide` changed an action.

    Attributes:
        policy: The policies learned so far, without their noise.
        channel: What happens to messages.
    """

    purpose = "learning"
    dso_type = SettlingDso
    _fixed_population = (
        "Prosumers cannot leave, join or buy a device while they learn, since learners and "
        "checkpoints are laid out for the scenario's households. Do that in "
        "abm.MarketModel(scenario, model.policy), or let some start late with learning's join_day."
    )
    dso: SettlingDso
    world: Days

    def __init__(
        self,
        scenario: Scenario | str | Path | None = None,
        rng: int | np.random.Generator | None = None,
        batched: bool = True,
        log_messages: bool | int = False,
        detail: bool = True,
        *,
        prosumer_type: ProsumerType | None = None,
        seed: int | None = None,
    ) -> None:
        batched = mesa_tools.kept_on_reset(self, batched=batched)["batched"]
        self._first_step = 0
        super().__init__(
            scenario, None, rng, log_messages, detail, prosumer_type=prosumer_type, seed=seed
        )
        self._check_dso()
        setup, draws = self.setup, self.world.draws
        self.world = Days(setup.signals, draws, setup.layout.actions)
        self.channel = Channel(setup, draws)
        wait = setup.scenario.learning.wait_days
        if wait is None:
            wait = min(_MOST_WAIT_DAYS, -(-self.channel.usual_wait // setup.steps_per_day))
        self.learners = Learners(setup, draws, batched, wait)
        prosumers = list(self.prosumers)
        for learner, rows, _ in self.learners.seats:
            for row in np.atleast_1d(rows):
                prosumers[row].learner = learner
        self.roster.call_all = not batched
        self._changes = setup.scenario.learning.market_changes
        dso_learns = setup.scenario.learning.dso_learns
        if dso_learns and not setup.cost.objective.is_penalty:
            raise InputError(
                "With learning.dso_learns the DSO learns the prices of its limits, and this market "
                "has none. Set market.cost=limits, or leave the key out."
            )
        self._log = DailyLog(setup, in_ac=dso_learns or self.plant is not None)
        self.homes.policy = self.policy

    @property
    def steps_done(self) -> int:
        return super().steps_done or self._first_step

    @property
    def days_done(self) -> int:
        return self.steps_done // self.setup.steps_per_day

    @property
    def policy(self) -> Policy:
        market = self.setup.scenario.market
        learners = sorted({cohort.settings.learner for cohort in self.learners.cohorts})
        record = {"learners": learners, "days": self.days_done, "seed": self.world.draws.seed}
        record |= {"tariff": market.tariff_name, "voltage_weight": self.setup.cost.voltage_weight}
        record |= {"network": self.setup.network_name, "cost": market.cost}
        if (objective := self.setup.cost.objective).is_penalty:
            record["scarcity"] = objective.settings.scarcity.as_record()
        return replace(self.learners.policy(self.days_done), training=record)

    @property
    def daily(self) -> pd.DataFrame:
        """A row for each day so far: broken limits, bills and scarcity prices, noise included."""
        return self._log.table()

    def step(self) -> None:
        """One round of the market. After a day's last, the prosumers learn."""
        step, homes = self.steps_done, self.homes
        time = step % self.setup.steps_per_day
        with self._resumable():
            if time == 0:
                self._morning()
            now, before = self.world.inputs(step), homes.states
            signal = self.world.publish(step, now)
            self._day.course.features[time] = homes.features(signal, now)
            self._day.inputs["lmp"][time], homes.offsets = signal.lmp, self._day.noise[time]
            try:
                self._round()
            finally:  # After an error in a user's `settle`, the step still counts.
                if self.steps_done > step:
                    self._note_step(time, before)

    def run_days(self, days: int = 1) -> Self:
        """Learn until so many more midnights have passed."""
        if not isinstance(days, int | np.integer) or days < 0:
            raise InputError(f"The days must be a whole number, 0 or more, not {days!r}.")
        length, last = self.setup.steps_per_day, self.days_done + days
        while self.days_done < last:
            first = self.steps_done
            overridden = any(step >= first for step in self.world.lmp_overrides)
            one_by_one = any(self.roster.called(self.agent_types)) or mesa_tools.has_events(self)
            if first % length or one_by_one or overridden or self.messages is not None:
                self.run(length - first % length)
            else:
                self._run_day(shown=self.days_done + 1 == last)
        return self

    def run(self, steps: int | None = None) -> Self:
        """Take so many steps; by default, learn for the rest of `learning.days`."""
        if steps is None:
            return self.run_days(max(0, self.setup.scenario.learning.days - self.days_done))
        return super().run(steps)

    def run_model(self) -> None:
        while self.running and self.steps_done < self._planned_steps:
            self.run_days(1)

    def override_lmp(self, lmp: float, steps: int = 1) -> None:
        if self.setup.signals.is_recorded("lmp"):
            raise InputError(
                "Recorded prices cannot be overridden while prosumers learn. "
                "Edit the series, or simulate model.policy in a MarketModel."
            )
        super().override_lmp(lmp, steps)

    def use_scarcity(self, record: Mapping[str, Any]) -> None:
        """Under limits, post these scarcity prices: a trained policy's `training["scarcity"]`."""
        if (scarcity := Scarcity.from_record(record)) != self._scarcity:
            self._scarcity = scarcity
            self._use_market(self.homes.setup)

    def state(self) -> dict[str, Any]:
        """All that the future depends on, at midnight: numbers and arrays in dicts and lists."""
        if self.steps_done % self.setup.steps_per_day:
            raise InputError("A state is taken at midnight. Call run_days(1) to finish the day.")
        state = {
            "steps": self.steps_done,
            "market": self.setup.scenario.market.model_dump(exclude={"base_mva"}),
            "scarcity": self._scarcity and self._scarcity.as_record(),
            "devices": self.homes.states,
            "total_bills": self.homes.total_bills,
            "dso": self.dso.state(),
            "daily": self._log.state(),
            **self.learners.state(),
        }
        return copy.deepcopy(state)

    def restore(self, state: Mapping[str, Any]) -> None:
        """Continue from the `state` of a model with the same scenario and seed."""
        state, homes = copy.deepcopy(state), self.homes
        market = self.setup.scenario.market
        if type(market)(**state["market"], base_mva=market.base_mva) != market:
            self.change_market(**state["market"])
        if state.get("scarcity"):
            self.use_scarcity(state["scarcity"])
        self._first_step = state["steps"]
        mesa_tools.set_steps(self, self._first_step)
        homes.states, homes.total_bills = state["devices"], state["total_bills"]
        homes.last = homes.readings = homes.bills = None
        self.dso.restore(state["dso"])
        self._log.restore(state.get("daily"))
        self.learners.restore(state)
        self.datacollector.clear()
        self.datacollector.latest = {}
        self.running = self.steps < self._planned_steps
        homes.policy = self.policy

    @property
    def _planned_steps(self) -> float:
        return self.setup.scenario.learning.days * self.setup.steps_per_day

    def _check_dso(self) -> None:
        overrides = getattr(self.dso.clear, "__func__", None) is not Dso.clear
        if overrides or not isinstance(self.dso, SettlingDso):
            raise InputError(
                "While prosumers learn, the DSO settles late readings and never calls `clear`, so "
                "it cannot be replaced. Write your bills as an abm.Tariff, or use a MarketModel."
            )

    def _morning(self) -> None:
        """Apply the day's changes, and make room for what it will bring."""
        self._check_dso()
        day = self.days_done
        if day in self._changes:
            self.change_market(**self._changes[day])
        self.learners.use_own_bill(self.setup.households.own_bill)
        self.homes.policy = self.learners.policy(day)
        self._day = LearningDay(day, self.setup, self.world, self.learners.controls(day))

    def _note_step(self, time: int, before: States) -> None:
        assert self.homes.last is not None
        self._day.note(time, before, self.homes.last)
        self._day.deviated.update(self.homes.deviating)
        if time + 1 == self.setup.steps_per_day:
            self._night()

    def _run_day(self, shown: bool) -> None:
        self._morning()
        homes, day = self.homes, self._day
        assert homes.policy is not None
        homes.last = day.play(homes.policy, homes.states)
        load = day.load
        steps = day.number * len(load) + np.arange(len(load))
        charged = self._settle(steps, day.inputs["lmp"], day.inputs["hour"], load, day.retail)
        last, names = int(steps[-1]), homes.households.names
        homes.states, homes.total_bills = homes.last.states, homes.total_bills + charged.sum(0)
        homes.readings = MeterReadings(last, names, load[-1, :, 0], load[-1, :, 1])
        mesa_tools.set_steps(self, last + 1)
        self.datacollector.clear()
        if shown:
            homes.inputs = self.world.inputs(last)
            homes.bills = Bills(last, names, *self.dso.post(), charged[-1])
            self._run_plant(homes.readings)
            self._record()
        self._night()

    def _bill(self, signal: PriceSignal, readings: MeterReadings) -> Bills:
        step, lmp, hour = (np.array([value]) for value in (signal.step, signal.lmp, signal.hour))
        own = readings.charges, 0.0 if readings.rates is None else readings.rates
        retail = Retail(*(np.broadcast_to(part, (1, len(readings.p))) for part in own))
        load = np.stack([readings.p, readings.q], axis=-1)[None]
        charged = self._settle(step, lmp, hour, load, retail)
        return Bills(signal.step, readings.prosumers, *self.dso.post(), charged[0])

    def _settle(
        self, steps: np.ndarray, lmp: np.ndarray, hour: np.ndarray, load: np.ndarray, retail: Retail
    ) -> np.ndarray:
        """Send readings to the DSO and its bills back. Returns what each prosumer is charged."""
        readings, lag = self.channel.measure(steps, load), self.channel.reading_lag(steps)
        charged, final, posted = self.dso.settle(
            steps, lmp, hour, readings, lag, self.learners.read_prices, retail
        )
        self._day.bills.append((final, posted, steps[:, None] + lag + self.channel.bill_lag(steps)))
        return charged

    def _night(self) -> None:
        day, today = self._day, self._day.experience()
        self._log.add(day.number, self.setup, day.load, today["bill"].sum(axis=1))
        deciding = self.roster.called(self.agent_types)[0]
        absent = day.deviated | {agent.index for agent in deciding if agent._policy is not None}
        self.learners.night(today, sorted(absent))
        if self.setup.scenario.learning.dso_learns and self.days_done % REVIEW_DAYS == 0:
            self._review_prices()
        self.homes.policy = self.policy

    def _review_prices(self) -> None:
        days, market = self._log.table(last=2 * REVIEW_DAYS), self.setup.scenario.market
        last, earlier = (
            {kind: float(week[f"{kind}_share"].mean()) for kind in KINDS}
            for week in (days[-REVIEW_DAYS:], days[:REVIEW_DAYS])
        )
        posted = self.setup.cost.objective.settings.scarcity
        new = reviewed(posted, last, earlier, market.limit_risk, market.voltage_band)
        self.use_scarcity(new.as_record())

    def __repr__(self) -> str:
        learners = ", ".join(f"{len(c.rows):,} {c.settings.learner}" for c in self.learners.cohorts)
        return (
            f"<LearningModel on {self.setup.feeder.name}: {learners}; "
            f"{self.dso.tariff.name} tariff, {self.days_done:,} days done>"
        )
