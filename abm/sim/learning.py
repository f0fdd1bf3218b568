"""The Mesa model in which prosumers learn."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from abm.common.errors import InputError
from abm.learning.learner import Learner
from abm.learning.rollout import Course, roll_out
from abm.policies.observation import Action, Observation
from abm.policies.trained import AffinePolicy
from abm.scenario.schema import Scenario
from abm.sim.communication import Channel, SettlingDso
from abm.sim.days import Days
from abm.sim.learners import Learners
from abm.sim.messages import Bills, MeterReadings, PriceSignal
from abm.sim.model import MarketModel
from abm.sim.prosumer import Prosumer

_MOST_WAIT_DAYS = 60


class LearningProsumer(Prosumer):
    """A prosumer with a learner. Given a `policy`, it follows that and learns no more."""

    model: "LearningModel"
    learner: Learner | None = None
    """None if it never learns. A batched learner is shared: its rows are those of its group."""

    def decide(self, observation: Observation) -> Action:
        if self._policy is not None:
            return self._policy(observation)
        return self.policy(observation) + self._homes.offsets[self.index]


class LearningModel(MarketModel):
    """A market whose prosumers start uncontrolled and learn, as the scenario's `learning` says.

    `step` is the market's, with an update each midnight. `run_days` gives the same result many
    times faster, by clearing a day at once; it records and AC-checks only its last step.

    Args:
        batched: False for each prosumer to decide in person and have a learner object of its own.

    Attributes:
        policy: The policies learned so far, without their noise.
        channel: What happens to messages.
    """

    purpose = "learning"
    dso_type, prosumer_type = SettlingDso, LearningProsumer
    dso: SettlingDso
    world: Days

    def __init__(
        self,
        scenario: Scenario | None = None,
        rng: int | np.random.Generator | None = None,
        batched: bool = True,
        log_messages: bool | int = False,
        detail: bool = True,
    ) -> None:
        super().__init__(scenario, None, rng, log_messages, detail)
        setup, draws = self.setup, self.world.draws
        self.world = Days(setup.signals, draws, setup.layout.actions)
        self.channel = Channel(setup, draws)
        wait = setup.scenario.learning.wait_days
        if wait is None:
            wait = min(_MOST_WAIT_DAYS, -(-self.channel.usual_wait // setup.steps_per_day))
        self.learners = Learners(setup, draws, batched, wait)
        for learner, rows, _ in self.learners.seats:
            for row in np.atleast_1d(rows):
                self.prosumers[row].learner = learner
        if not batched:
            self.homes.in_person.update(enumerate(self.prosumers[:]))
        self._changes = setup.scenario.learning.market_changes
        self._first_step = 0
        self._bills: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self.homes.policy = self.policy

    @property
    def steps_done(self) -> int:
        return super().steps_done or self._first_step

    @property
    def days_done(self) -> int:
        return self.steps_done // self.setup.steps_per_day

    @property
    def policy(self) -> AffinePolicy:
        market = self.setup.scenario.market
        learners = sorted({cohort.settings.learner for cohort in self.learners.cohorts})
        record = {"learners": learners, "days": self.days_done, "seed": self.world.draws.seed}
        record |= {"tariff": market.tariff, "voltage_weight": market.voltage_weight}
        weights = self.learners.controls(self.days_done)[0]
        return AffinePolicy(self.setup.layout, {"weights": weights}, record)

    def step(self) -> None:
        """One round of the market. After a day's last, the prosumers learn."""
        step, homes = self.steps_done, self.homes
        time = step % self.setup.steps_per_day
        if time == 0:
            self._morning()
        now, before = self.world.inputs(step), homes.states
        signal = self.world.publish(step, now)
        self._course.features[time] = homes.features(signal, now)
        self._lmp[time], homes.offsets = signal.lmp, self._noise[time]
        super().step()
        assert homes.last is not None
        self._course.note(time, before, homes.last)
        if time + 1 == self.setup.steps_per_day:
            with self._resumable():
                self._night(self.days_done - 1)

    def run_days(self, days: int = 1) -> Self:
        """Learn until so many more midnights have passed."""
        if not isinstance(days, int | np.integer) or days < 0:
            raise InputError(f"The days must be a whole number, 0 or more, not {days!r}.")
        length, last = self.setup.steps_per_day, self.days_done + days
        while self.days_done < last:
            first = self.steps_done
            overridden = any(step >= first for step in self.world.lmp_overrides)
            if first % length or self.homes.in_person or overridden or self.messages is not None:
                self.run(length - first % length)
            else:
                self._run_day(self.days_done, shown=self.days_done + 1 == last)
        return self

    def run(self, steps: int | None = None) -> Self:
        """Take so many steps; by default, learn for the rest of `learning.days`."""
        if steps is None:
            return self.run_days(max(0, self.setup.scenario.learning.days - self.days_done))
        return super().run(steps)

    def override_lmp(self, lmp: float, steps: int = 1) -> None:
        if self.setup.signals.is_recorded("lmp"):
            raise InputError(
                "Recorded prices cannot be overridden while prosumers learn. "
                "Edit the series, or simulate model.policy in a MarketModel."
            )
        super().override_lmp(lmp, steps)

    def state(self) -> dict[str, Any]:
        """All that the future depends on, at midnight: numbers and arrays in dicts and lists."""
        if self.steps_done % self.setup.steps_per_day:
            raise InputError("A state is taken at midnight. Call run_days(1) to finish the day.")
        state = {
            "steps": self.steps_done,
            "market": self.setup.scenario.market.model_dump(exclude={"base_mva"}),
            "devices": self.homes.states,
            "total_bills": self.homes.total_bills,
            "dso": self.dso.state(),
            **self.learners.state(),
        }
        return copy.deepcopy(state)

    def restore(self, state: Mapping[str, Any]) -> None:
        """Continue from the `state` of a model with the same scenario and seed."""
        state, homes = copy.deepcopy(state), self.homes
        market = self.setup.scenario.market
        if type(market)(**state["market"], base_mva=market.base_mva) != market:
            self.change_market(**state["market"])
        self._first_step = self.steps = state["steps"]
        homes.states, homes.total_bills = state["devices"], state["total_bills"]
        homes.last = homes.readings = homes.bills = None
        self.dso.restore(state["dso"])
        self.learners.restore(state)
        self.datacollector.clear()
        homes.policy = self.policy

    def _morning(self) -> None:
        """Apply the day's changes, and make room for what it will bring."""
        day = self.days_done
        if day in self._changes:
            self.change_market(**self._changes[day])
        layout, self._inputs = self.setup.layout, self.world.day(day)
        weights, levels = self.learners.controls(day)
        self.homes.policy = AffinePolicy(layout, {"weights": weights})
        self._weights, self._noise = weights, levels * self._inputs["noise"]
        self._lmp, self._bills = self._inputs["lmp"].copy(), []
        features = np.zeros((len(self._lmp), len(layout.prosumers), len(layout.features)))
        self._course = Course.blank(features, self.homes.states)

    def _run_day(self, day: int, shown: bool) -> None:
        """All steps of a day at once, which is exact since no action depends on a bill."""
        self._morning()
        setup, homes, inputs = self.setup, self.homes, self._inputs
        features, outside = self._course.features, setup.signals.features
        for column, name in enumerate(outside, -len(outside)):
            features[..., column] = inputs[name].reshape(len(features), -1)
        assert homes.policy is not None
        self._course, homes.last = roll_out(
            setup.households, homes.policy, homes.states, inputs, features, self._noise
        )
        steps, load = day * len(features) + np.arange(len(features)), self._load()
        charged = self._settle(steps, self._lmp, inputs["hour"], load)
        last, names = int(steps[-1]), setup.households.names
        homes.states, homes.total_bills = homes.last.states, homes.total_bills + charged.sum(0)
        homes.readings = MeterReadings(last, names, load[-1, :, 0], load[-1, :, 1])
        self.steps = last + 1
        self.datacollector.clear()
        if shown:
            homes.inputs = self.world.inputs(last)
            homes.bills = Bills(last, names, *self.dso.post(), charged[-1])
            self._run_plant(homes.readings)
            self.datacollector.collect(self)
        self._night(day)

    def _bill(self, signal: PriceSignal, readings: MeterReadings) -> Bills:
        step, lmp, hour = (np.array([value]) for value in (signal.step, signal.lmp, signal.hour))
        charged = self._settle(step, lmp, hour, np.stack([readings.p, readings.q], axis=-1)[None])
        return Bills(signal.step, readings.prosumers, *self.dso.post(), charged[0])

    def _settle(
        self, steps: np.ndarray, lmp: np.ndarray, hour: np.ndarray, load: np.ndarray
    ) -> np.ndarray:
        """Send readings to the DSO and its bills back. Returns what each account is charged."""
        readings, lag = self.channel.measure(steps, load), self.channel.reading_lag(steps)
        charged, final, posted = self.dso.settle(
            steps, lmp, hour, readings, lag, self.learners.read_prices
        )
        self._bills.append((final, posted, steps[:, None] + lag + self.channel.bill_lag(steps)))
        return charged

    def _load(self) -> np.ndarray:
        return np.stack([self._course.p_kw, self._course.q_kvar], -1) / self.setup.units.base_kw

    def _night(self, day: int) -> None:
        course, setup = self._course, self.setup
        shape, per_currency = course.p_kw.shape, setup.units.per_currency

        def by_prosumer(values: Any) -> Any:
            if isinstance(values, dict):
                return {name: by_prosumer(item) for name, item in values.items()}
            if values.ndim == 1:
                return values[None].repeat(shape[1], axis=0)
            return values.swapaxes(0, 1).copy()

        draws = [stream.label for stream in setup.signals.streams if stream.clock == "day"]
        known = {n: self._inputs[n] for n in ("hour", "demand", "outdoor_c", "sun", *draws)}
        bill, posted, arrival = (np.concatenate(part) for part in zip(*self._bills, strict=True))
        arrays = {
            "features": np.concatenate([course.features, np.ones((*shape, 1))], axis=-1),
            "noise": self._noise,
            "inputs": {"lmp": self._lmp, **known},
            "states": course.states,
            "load": self._load(),
            "utility": course.utility * per_currency,
            "bill": bill,
            "posted": posted,
            "arrival": arrival,
        }
        today = {"day": day, "weights": self._weights, "per_currency": per_currency}
        absent = [row for row, agent in self.homes.in_person.items() if agent._policy is not None]
        self.learners.night({**today, **by_prosumer(arrays)}, absent)
        self.homes.policy = self.policy

    def __repr__(self) -> str:
        learners = ", ".join(f"{len(c.rows):,} {c.settings.learner}" for c in self.learners.cohorts)
        return (
            f"<LearningModel on {self.setup.feeder.name}: {learners}; "
            f"{self.dso.tariff.name} tariff, {self.days_done:,} days done>"
        )
