"""What the controls are set to, and the scenario that follows from it."""

from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from typing import Any

from abm.app.attachments import KINDS, Attachment
from abm.app.controls import SETTINGS, Control, one_of
from abm.grid.three_phase.feeder import ThreePhaseFeeder
from abm.learning.learner import LEARNERS
from abm.learning.population import NONE
from abm.market.cost import COSTS
from abm.market.tariffs import TARIFFS
from abm.policies.observation import Rule
from abm.policies.trained import Policy
from abm.scenario.feeders import read_feeder
from abm.scenario.schema import Scenario
from abm.scenario.tariff_names import short_names
from abm.scenario.timeline import timeline_of
from abm.signals.recording import Recording

# The page offers a closed list, so that a visitor cannot make the server read a file.
FEEDERS = (
    "case18", "case33bw", "cigre_mv", "cigre_lv", "kerber_landnetz_freileitung_1",
    "kerber_dorfnetz", "mv_oberrhein", "ieee_european_lv",
)  # fmt: skip
POLICIES = {
    "equilibrium": "Equilibrium",
    "welfare": "Social optimum",
    "threshold": "Price threshold",
    "idle": "Uncontrolled",
}
OWN, GIVEN = "own", "given"
"""The feeder and the policy that the dashboard was started with."""
LEARNER = "learning.learner"
SIDEBAR = "Market", "Homes with a device"
"""The groups of controls that are in sight in every view."""

DEVICES = "battery", "ev", "heat_pump", "pv"
_DEVICE_NAMES = {"ev": "EV", "pv": "PV"}
_OUTSIDE_THE_PLAN = "seed", LEARNER
_OF_ONE_FEEDER = "market.base_mva", "market.limits_kva", "households.count_at"
_LEAVE_THE_HOMES = (
    "policy",
    "seed",
    LEARNER,
    "tariff",
    "market.",
    "prices.",
    "training.",
    "feeder.load_scale",
)


TOO_SLOW = (
    "The equilibrium of so large a three-phase feeder would take very long, so its devices are "
    "left uncontrolled. To solve it, lower Horizon and Batch in the Scenario view, to 24 and 4 "
    "for instance, and choose the policy Equilibrium."
)
_MOST_BUS_STEPS = 2e7  # In the rollouts of one update, which then takes several seconds.


def trains_too_slowly(scenario: Scenario) -> bool:
    """Whether the page should not start on its equilibrium unasked."""
    feeder, training = read_feeder(scenario), scenario.training
    steps = (training.batch or 32) * training.horizon_hours * 60 / scenario.step_minutes
    return isinstance(feeder, ThreePhaseFeeder) and steps * len(feeder.buses) > _MOST_BUS_STEPS


def device_name(name: str) -> str:
    return _DEVICE_NAMES.get(name, name.replace("_", " ").capitalize())


class Choices:
    """The values of the controls. Those that differ only in seed or learner are equal.

    The seed picks the simulated draws, so neither needs a new plan. A feeder, a tariff, prices or
    meters that were uploaded have their `Attachment` as the value.
    """

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.values = dict(values)
        self._key = frozenset(item for item in values.items() if item[0] not in _OUTSIDE_THE_PLAN)

    def __getitem__(self, name: str) -> Any:
        return self.values[name]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Choices) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def replaced(self, changes: Mapping[str, Any]) -> "Choices":
        return Choices({**self.values, **changes})

    @property
    def attachments(self) -> list[Attachment]:
        return [value for value in self.values.values() if isinstance(value, Attachment)]


class Form:
    """The controls for one scenario, and their first values."""

    def __init__(self, scenario: Scenario, policy: Policy | Rule | None = None) -> None:
        self._scenario, self._is_trained = scenario, isinstance(policy, Policy)
        source, market, setup = scenario.feeder.source, scenario.market, scenario.setup
        own = source if isinstance(source, str) and source in FEEDERS else OWN
        feeders = {own: setup.feeder.name.removeprefix("create_"), **{f: f for f in FEEDERS}}
        files = dict.fromkeys(["+".join(market.tariff_parts), *market.compare])
        offered = [*TARIFFS, *(choice for choice in files if choice not in TARIFFS)]
        names = short_names(offered)
        # The page knows a file by its short name alone.
        self._tariffs = dict(zip(names, offered, strict=True))
        policies = POLICIES if policy is None else {GIVEN: "As loaded", **POLICIES}
        devices = dict.fromkeys([*DEVICES, *scenario.devices])
        self.groups: dict[str, tuple[Control, ...]] = {
            SIDEBAR[0]: (
                Control("feeder", "Feeder", "list", options=feeders),
                one_of("tariff", "Tariff", *names),
                Control("policy", "Policy", "list", options=policies),
                one_of(LEARNER, "Learner", *LEARNERS, NONE),
                Control("seed", "Seed", "whole", 0, 2**32 - 1),
                Control("feeder.load_scale", "Load scale", "number", 0.001, 1000),
                Control("market.voltage_weight", "Voltage weight", "slider"),
            ),
            SIDEBAR[1]: tuple(
                Control(f"devices.{name}.share", device_name(name), "share", unit="%")
                for name in devices
            ),
            **SETTINGS,
        }
        self.controls = {each.name: each for group in self.groups.values() for each in group}
        costs = {name: name for name in COSTS}  # A plugin may have added one.
        self.controls["market.cost"] = replace(self.controls["market.cost"], options=costs)
        values = {
            **dict.fromkeys(KINDS),
            "feeder": own,
            "tariff": names[offered.index(next(iter(files)))],
            "policy": scenario.training.objective if policy is None else GIVEN,
            "feeder.load_scale": setup.load_scale,
        }
        self.notice = TOO_SLOW if policy is None and trains_too_slowly(scenario) else ""
        if self.notice:
            values["policy"] = "idle"
        for name in devices:
            values[f"devices.{name}.share"] = getattr(scenario.devices.get(name), "share", 0.0)
        keys = (key for key in self.controls if key not in values)
        self.first = Choices(values | {k: reduce(getattr, k.split("."), scenario) for k in keys})

    def changed(self, choices: Choices, name: str, value: Any) -> Choices:
        """With a value that has been read, and with what it means for the other controls."""
        changes, first = {name: value}, self.first
        if name == "feeder" and value == first["feeder"]:
            changes |= {key: first[key] for key in self.controls if key.startswith("feeder.")}
        elif name == "feeder" and not _same_upload(value, choices["feeder"]):
            changes["feeder.load_scale"] = 3.0 if value == "case18" else 1.0
            if choices["feeder.r0_ratio"] is None:  # Without it, few feeders can be three-phase.
                changes["feeder.phases"] = "auto"
        if name == "prices" and value is None:
            changes["prices.currency"] = first["prices.currency"]
        is_stored = self._is_trained and choices["policy"] == GIVEN
        if is_stored and not name.startswith(_LEAVE_THE_HOMES) and value != first[name]:
            changes["policy"] = "equilibrium"
        return choices.replaced(changes)

    def scenario(self, choices: Choices) -> Scenario:
        """The seed and the learner stay the first ones."""
        start, first = self._scenario, self.first
        changes: dict[str, Any] = {
            "training.objective": "welfare" if choices["policy"] == "welfare" else "equilibrium",
            "feeder.load_scale": choices["feeder.load_scale"],
        }
        for name, value in choices.values.items():
            if value == first[name] or name in ("policy", *_OUTSIDE_THE_PLAN):
                continue
            if isinstance(value, Attachment):
                changes |= value.changes()
            elif name == "feeder":
                changes |= dict.fromkeys(KINDS["feeder"].keys) | {"feeder.source": value}
            elif name == "tariff":
                changes["market.tariff"] = self._tariffs[value]
            else:
                changes[name] = value
        for name in DEVICES:
            if name not in start.devices and f"devices.{name}.share" in changes:
                changes[f"devices.{name}.typical"] = True
        if choices["feeder"] != first["feeder"]:
            changes |= dict.fromkeys([*_OF_ONE_FEEDER, *(f"devices.{d}.at" for d in start.devices)])
        if choices["feeder.phases"] == "auto":
            changes |= dict.fromkeys(["feeder.r0_ratio", "feeder.x0_ratio"])
        scenario = start.changed(changes)
        timeline = timeline_of(scenario)
        # An uploaded series may be shorter than the days that the scenario came with.
        if timeline and scenario.days and not has_days(timeline.recording, scenario.days):
            return scenario.changed({"days": None})
        return scenario


def _same_upload(one: object, other: object) -> bool:
    return (
        isinstance(one, Attachment) and isinstance(other, Attachment) and one.upload is other.upload
    )


def has_days(recording: Recording | None, days: int) -> bool:
    """Whether a simulation can run for so long."""
    if recording is None or recording.is_nominal:
        return True
    return days * recording.steps_per_day <= len(recording.evaluation.longest)
