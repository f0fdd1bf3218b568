"""A stationary battery behind a four-quadrant inverter. The defaults are the paper's."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field

from abm.common import ops
from abm.common.ops import Array
from abm.devices.base import (
    Conditions,
    Device,
    Outcome,
    Relaxation,
    Size,
    State,
    onto_unit_disc,
    size,
    stored_power,
)

_RESERVE = 0.4  # State of charge.
_DARK_SUN = 1.25  # kWh a day for each kW of PV. At twice this no reserve is kept.


class Battery(Device, kind="battery"):
    """Actions are real and reactive consumption as shares of the inverter rating (b_i)."""

    actions = ("p", "q")
    learning_pace: ClassVar[Mapping[str, float]] = {"q": 0.4}
    two_way = ("p",)
    gives_way = 1
    simple_rules = (
        {"surplus": -1, "deficit": -1},
        {"planned_charge": 1, "planned_discharge": 1},
        {"shave": 1},
        {"shave_always": 1},
        {"shave_dark": 1},
    )
    typical_sizes: ClassVar[Mapping[str, Any]] = {
        "power_kw": 5.0,
        "capacity_kwh": 8.0,
        "charge_efficiency": 0.95,
        "discharge_efficiency": 0.95,
    }

    power_kw: Size = size(None, "Inverter rating, kVA. Default: by `power_ratio`.", zero=False)
    power_ratio: Size = size(1.5, "Rating over the home's mean apparent demand.", zero=False)
    capacity_kwh: Size = size(None, "Usable energy, kWh. Default: by `hours`.", zero=False)
    hours: Size = size(6.0, "Capacity over rating, hours.", zero=False)
    charge_efficiency: Size = size(1.0, "Share of the energy drawn that is stored.", 0.1, 1)
    discharge_efficiency: Size = size(1.0, "Share of the energy released that arrives.", 0.1, 1)
    self_discharge: Size = size(0.0, "Share of the stored energy lost per hour.", high=1)
    degradation_cost: Size = size(0.0, "Currency per kWh charged or discharged.")
    projection: Literal["lazy", "exact"] = Field(
        default="lazy",
        description="`lazy` clips, then scales; `exact` takes the nearest feasible point.",
    )

    def fitted(self, demand_kva: Array) -> Self:
        power = np.where(np.isnan(self.power_kw), self.power_ratio * demand_kva, self.power_kw)
        capacity = np.where(np.isnan(self.capacity_kwh), self.hours * power, self.capacity_kwh)
        return self.model_copy(update={"power_kw": power, "capacity_kwh": capacity})

    def start(self, draw: Array) -> State:
        return {"state_of_charge": draw}

    def observe(self, state: State, now: Conditions) -> Mapping[str, Array]:
        return {"charge": 2 * state["state_of_charge"] - 1}

    def observe_more(self, state: State, net_kw: Array, now: Conditions) -> Mapping[str, Array]:
        net = ops.clip(net_kw / self.power_kw, -1.0, 1.0)
        seen = {"surplus": ops.minimum(net, 0.0), "deficit": ops.maximum(net, 0.0)}
        if (fill := now.profile("fill")) is not None:
            charge, steps = state["state_of_charge"], self.capacity_kwh / self.power_kw
            steps = steps * (1 / now.step_hours)
            to_fill = (fill - charge) * (steps / self.charge_efficiency)
            to_keep = (now.profile("keep") - charge) * (steps * self.discharge_efficiency)
            seen["planned_charge"] = ops.clip(to_fill, 0.0, 1.0)
            seen["planned_discharge"] = ops.clip(to_keep, -1.0, 0.0)
            for level in ("gentle_fill", "gentle_keep", "slow_fill", "slow_keep"):
                seen[level] = ops.clip((now.profile(level) - charge) * (0.5 * steps), -1.0, 1.0)
        return seen

    def observe_peak(
        self, state: State, net_kw: Array, free_kw: Array, now: Conditions
    ) -> Mapping[str, Array]:
        """A weight of 1 on any is self-consumption that keeps a reserve to hold the peak with.

        A reserve costs nothing in the weeks in which there is little sun to store.
        """
        reserves: dict[str, Array] = {"shave": 0.0, "shave_always": _RESERVE}
        if (sun := now.recent_sun) is not None:
            reserves["shave_dark"] = _RESERVE * ops.clip(2 - sun * (1 / _DARK_SUN), 0.0, 1.0)
        steps = self.capacity_kwh / self.power_kw * (1 / now.step_hours)
        own_use, room = -net_kw / self.power_kw, (free_kw - net_kw) / self.power_kw
        seen = {}
        for name, reserve in reserves.items():
            wanted = ops.maximum(own_use, (reserve - state["state_of_charge"]) * steps)
            seen[name] = ops.clip(ops.minimum(wanted, room), -1.0, 1.0)
        return seen

    def rated_kw(self) -> tuple[Array, Array]:
        return self.power_kw, self.power_kw

    def kwh_per_state(self, outdoor_c: float) -> State:
        return {"state_of_charge": self.capacity_kwh / self.charge_efficiency}

    def readout(self, state: State) -> State:
        return {**state, "energy_kwh": state["state_of_charge"] * self.capacity_kwh}

    def step(self, state: State, action: Sequence[Array], now: Conditions) -> Outcome:
        charge = state["state_of_charge"] * (1 - self.self_discharge * now.step_hours)
        full_step = self.power_kw * now.step_hours / self.capacity_kwh
        lowest = -charge * (self.discharge_efficiency / full_step)
        highest = (1 - charge) * (1 / (self.charge_efficiency * full_step))
        project = _project_lazily if self.projection == "lazy" else _project_exactly
        p, q = project(action[0], action[1], lowest, highest)
        p = now.allowed(p, self.power_kw)
        stored = stored_power(p, self.charge_efficiency, self.discharge_efficiency)
        wear = self.degradation_cost * self.power_kw * now.step_hours * ops.absolute(p)
        after = {"state_of_charge": charge + stored * full_step}
        return Outcome(after, p * self.power_kw, q * self.power_kw, -wear)

    def relax(self, state: State, now: Conditions, steps: int) -> Relaxation:
        import cvxpy as cp

        from abm.devices.convex import between, in_unit_disc, path, times, two_way

        before, after = path(state["state_of_charge"], steps)
        q = cp.Variable(after.shape)
        efficiency = self.charge_efficiency * self.discharge_efficiency
        if np.all(efficiency == 1) and not np.any(self.degradation_cost):
            p = stored = cp.Variable(after.shape)
            moved, rules = 0 * p, list[object]()
        else:
            drawn, given, rules = two_way(after.shape, 1, 1)
            p, moved = drawn - given, drawn + given
            stored = times(self.charge_efficiency, drawn)
            stored -= times(1 / self.discharge_efficiency, given)
        kept = times(1 - self.self_discharge * now.step_hours, before)
        added = times(self.power_kw * now.step_hours / self.capacity_kwh, stored)
        rules += [after == kept + added, *between(0, after, 1), in_unit_disc(p, q)]
        wear = times(self.degradation_cost * self.power_kw * now.step_hours, moved)
        rating, last = self.power_kw, {"state_of_charge": after[-1]}
        return Relaxation(rules, times(rating, p), times(rating, q), -wear, rating, last)


def _project_lazily(p: Array, q: Array, lowest: Array, highest: Array) -> tuple[Array, Array]:
    return onto_unit_disc(ops.clip(p, lowest, highest), q)


def _project_exactly(p: Array, q: Array, lowest: Array, highest: Array) -> tuple[Array, Array]:
    """The nearest point of the disc, unless it breaks an energy bound: then that bound's chord."""
    disc_p, disc_q = onto_unit_disc(p, q)
    p = ops.clip(disc_p, lowest, highest)
    chord = ops.sqrt(ops.maximum(1 - p * p, 1e-12))
    return p, ops.where((disc_p < lowest) | (disc_p > highest), ops.clip(q, -chord, chord), disc_q)
