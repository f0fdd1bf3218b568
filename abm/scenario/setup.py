"""What is built from a scenario, and shared by the simulation and the equilibrium module."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from abm.common.errors import InputError
from abm.common.ops import Array
from abm.devices.households import Households, HouseholdStep, States
from abm.formats.feeders.sources import AnyFeeder
from abm.grid.limits import Limits
from abm.grid.lindistflow import LinDistFlow
from abm.grid.places import Places
from abm.grid.wiring import Wiring
from abm.market.clearing import DsoCost
from abm.market.own_bills import RetailTariff, WithoutCharge
from abm.market.recovery import YEAR_HOURS
from abm.market.scarcity import Scarcity
from abm.market.tariffs import TARIFFS, Tariff
from abm.market.units import Units
from abm.policies.observation import Layout
from abm.policies.trained import Policy
from abm.scenario import connections, markets, tariffs
from abm.scenario.demand import size_warning
from abm.scenario.feeders import read_feeder, wiring_of
from abm.scenario.long_run import LongRun, step_weights
from abm.scenario.population import populate
from abm.scenario.profiles import with_profiles
from abm.scenario.settings import Settings
from abm.scenario.timeline import timeline_of
from abm.scenario.toml import devices_note
from abm.signals.exogenous import Signals
from abm.signals.randomness import Draws
from abm.signals.recording import USUAL_DAYS


@dataclass(frozen=True, eq=False, repr=False)
class Setup:
    """The objects of one scenario."""

    scenario: Settings
    feeder: AnyFeeder
    load_scale: float
    units: Units
    households: Households
    signals: Signals
    cost: DsoCost
    tariff: Tariff
    wiring: Wiring

    @property
    def places(self) -> Places:
        """What `cost.bus` counts: the buses, or on a three-phase feeder the loads."""
        return self.wiring.places

    @property
    def network_name(self) -> str:
        """The `market.network` in force: a three-phase feeder has no linear model."""
        return "linear" if self.cost.network.is_linear else "ac"

    @property
    def grid(self) -> LinDistFlow:
        """The linear model, which results show whatever network the DSO prices."""
        if self.wiring.linear is None:
            raise InputError(
                f"{self.feeder.name} is three-phase, so it has no linear model. The AC results of "
                "a step are in model.ac."
            )
        return self.wiring.linear

    @property
    def limit(self) -> np.ndarray:
        """Of the branch above each bus, in per unit; infinite where there is none."""
        return self.grid.rating

    @cached_property
    def limits(self) -> Limits:
        """What the AC plant's results are held against."""
        return self.wiring.limits(self.scenario.market.voltage_band)

    @property
    def step_hours(self) -> float:
        return self.households.step_hours

    @property
    def steps_per_day(self) -> int:
        return 24 * self.signals.steps_per_hour

    @cached_property
    def layout(self) -> Layout:
        """What a policy for this scenario reads and sets."""
        homes = self.households
        inputs = self.signals.sample(Draws(0, "training"), 1)
        features = (*homes.observe(homes.start(inputs), inputs), *self.signals.features)
        owners = tuple((name, tuple(np.flatnonzero(o).tolist())) for name, o in homes.owns.items())
        return Layout(homes.names, features, homes.actions, owners, self.scenario.step_minutes)

    def features(self, homes: Households, states: States, now: Mapping[str, Array]) -> list[Array]:
        """The columns of `layout.features` at one step."""
        return [*homes.observe(states, now).values(), *(now[n] for n in self.signals.features)]

    @cached_property
    def has_potential(self) -> bool:
        """Whether the tariff and the cost together make a potential game."""
        zero = np.zeros(len(self.households))
        return self.tariff.potential(self.cost.clear(zero, zero, 1.0)) is not None

    @property
    def network_cost(self) -> float:
        """What recovery collects for the network from all households in a year, in model units."""
        each, homes, units = self.scenario.market.network_cost, self.households, self.units
        usual = homes.demand_kw.clip(min=0).sum() * YEAR_HOURS * units.reference_price / 1000
        return float(usual if each is None else each * len(homes)) * units.per_currency

    @property
    def simulation_steps(self) -> int:
        """The steps that `days` stands for."""
        days, recording = self.scenario.days, self.signals.recording
        if recording is None:
            return (days or USUAL_DAYS) * self.steps_per_day
        recorded = len(recording.evaluation.longest)
        if days is not None and days * self.steps_per_day > recorded:
            raise InputError(
                f"days = {days}: the evaluation period ({recording.evaluation}) has "
                f"{recorded // self.steps_per_day} whole days in a row. Lower days or "
                "training.data_share, or give a longer series."
            )
        return recording.simulation_steps(days)

    def discounts(self, draws: Draws) -> np.ndarray:
        """The weight, gamma^t, of each step. In the long run, sums are a day's."""
        training, recording = self.scenario.training, self.signals.recording
        steps = training.horizon_hours * self.signals.steps_per_hour
        if recording is not None:
            steps = recording.window(recording.period(draws))
        if training.discount == 1:
            # A planner would fill its stores for free on a first day that does not count, and a
            # household would set its monthly peak then.
            is_planned = draws.purpose in ("certificate", "simulation")
            warm_up = not is_planned and not self.households.start_of_bill()
            return step_weights(steps, self.steps_per_day, warm_up)
        return training.discount ** (np.arange(steps) * self.step_hours)

    @cached_property
    def long_run(self) -> LongRun | None:
        """None under a discount."""
        training = self.scenario.training
        parts = self.households, self.signals, self.cost, self.tariff, self.units
        return LongRun.of(*parts, training.inertia) if training.discount == 1 else None

    def objective(
        self, homes: Households, before: States, step: HouseholdStep, now: Mapping[str, Array]
    ) -> tuple[Array, Array]:
        """A step's utility and own bill as the solver counts them, in model units per hour."""
        per_hour = self.units.per_currency / self.step_hours
        utility, bill = step.utility * per_hour, step.bill * per_hour
        if self.long_run is None:
            return utility, bill
        more_utility, more_bill = self.long_run.extras(homes, before, step, now)
        return utility + more_utility / self.step_hours, bill + more_bill / self.step_hours

    def for_welfare(self) -> "Setup":
        """With bills whose potential is social welfare. Policies see what they saw before."""
        own_bill = self.households.own_bill
        return replace(
            self,
            scenario=self.scenario.changed({"market.tariff": "externality"}),
            tariff=TARIFFS["externality"](self.tariff.rates),
            households=replace(self.households, own_bill=own_bill and WithoutCharge(own_bill)),
        )

    def with_cost(self, cost: DsoCost) -> "Setup":
        other = replace(self, cost=cost)
        other.__dict__["layout"] = self.layout
        return other

    def for_training(self) -> "Setup":
        """With the approximations that gradients may use; see `DsoCost.exact`."""
        network = self.cost.network.for_training()
        return self.with_cost(replace(self.cost, network=network, exact=False))

    def with_tariff(self, tariff: Tariff) -> "Setup":
        own_bill = tariff if isinstance(tariff, RetailTariff) else None
        return replace(self, tariff=tariff, households=replace(self.households, own_bill=own_bill))

    def for_simulation(self) -> "Setup":
        """With the true bills, where training takes a stand-in."""
        true = (
            self.tariff.for_simulation() if isinstance(self.tariff, RetailTariff) else self.tariff
        )
        return self if true is self.tariff else self.with_tariff(true)

    def with_scarcity(self, scarcity: Scarcity) -> "Setup":
        objective = self.cost.objective
        if not objective.is_penalty:
            return self
        settings = replace(objective.settings, scarcity=scarcity)
        return self.with_cost(replace(self.cost, objective=type(objective)(settings)))

    def priced_for(self, policy: object) -> "Setup":
        """With the scarcity prices and the rates that were found along with this policy."""
        scarcity, market, priced = scarcity_of(policy), self.scenario.market, self
        record = policy.training if isinstance(policy, Policy) else {}
        scale = record.get("rate_scale", market.rate_scale)
        is_own = market.recovery == "rates" and record.get("tariff") == market.tariff_name
        if is_own and scale != market.rate_scale:
            tariff = self.tariff.scaled(scale / market.rate_scale) or self.tariff
            scenario = self.scenario.changed({"market.rate_scale": scale})
            priced = replace(self.with_tariff(tariff), scenario=scenario)
        return priced.with_scarcity(scarcity) if scarcity else priced

    def in_ac(self) -> "Setup":
        """With the AC network, on which limits are judged."""
        if not self.cost.network.is_linear:
            return self
        return self.with_cost(replace(self.cost, network=self.wiring.ac()))

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader of the results should know about the inputs."""
        notes = [*self.feeder.notes, *getattr(self.signals.recording, "notes", ())]
        notes += markets.notes(self.scenario, self.cost)
        notes += tariffs.notes(self.scenario, self.tariff, self.signals.recording)
        notes += connections.notes(self.households)
        notes += size_warning(self.scenario, self.households)
        notes += devices_note(self.scenario.devices, self.scenario.feeder.source)
        if not self.units.has_currency:
            notes.append(
                "At a voltage weight of 1 energy is free, so nothing has a currency value."
            )
        if not self.has_potential:
            notes.append(
                f"The {self.tariff.name} tariff has no exact potential with this cost, so the "
                "paper's theorem does not apply. Gradient play looks for an equilibrium."
            )
        return tuple(notes)

    def __repr__(self) -> str:
        return f"<Setup: {len(self.households)} prosumers on {self.feeder!r}>"


def scarcity_of(policy: object) -> Scarcity | None:
    record = policy.training.get("scarcity") if isinstance(policy, Policy) else None
    return None if record is None else Scarcity.from_record(record)


def build(scenario: Settings) -> Setup:
    source = scenario.feeder.source
    feeder = read_feeder(scenario)
    is_paper = isinstance(source, str) and source.lower() == "case18"
    load_scale = scenario.feeder.load_scale or (3.0 if is_paper else 1.0)
    timeline = timeline_of(scenario)
    feeder, households, bus, demand = populate(scenario, feeder, load_scale, timeline)
    households = connections.limited(scenario, households)
    recording = with_profiles(scenario, timeline, households, demand) if timeline else None
    signals = Signals(
        scenario.step_minutes,
        scenario.prices,
        scenario.demand,
        scenario.temperature,
        scenario.solar,
        scenario.noise,
        recording,
        len(households),
        {name: device.daily_draws for name, device in households.devices.items()},
    )
    units = markets.units(scenario, feeder, recording)
    wiring = wiring_of(scenario, feeder, units.base_mva)
    cost = markets.dso_cost(scenario, wiring, units, bus)
    tariff = tariffs.tariff_of(scenario, rates := markets.rates(scenario, signals, units))
    if scenario.market.tariff_sheets:
        dates = recording or tariffs.nominal_dates(scenario)
        signals = replace(signals, recording=tariffs.with_calendar(scenario, dates, tariff))
    if households.connection and households.connection.envelopes:
        signals = replace(signals, recording=signals.recording or tariffs.nominal_dates(scenario))
        in_ac = replace(cost, network=wiring.ac()) if cost.network.is_linear else cost
        dates = connections.with_envelopes(scenario, signals, households, in_ac, units.base_kw)
        signals = replace(signals, recording=dates)
    if households.sees_more or scenario.training.discount == 1:
        signals = replace(signals, peak_hours=rates.peak_hours, sees_more=households.sees_more)
    if isinstance(tariff, RetailTariff):
        households = replace(households, own_bill=tariff)
    return Setup(
        scenario, wiring.feeder, load_scale, units, households, signals, cost, tariff, wiring
    )
