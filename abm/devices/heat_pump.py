"""An air-source heat pump in a home with one thermal mass and one heat loss."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import Field

from abm.common import ops
from abm.common.errors import InputError
from abm.common.ops import Array
from abm.devices.base import Conditions, Device, Outcome, Relaxation, Size, State, size

_MARGIN_C = 1.0  # How far inside the comfort band the thermostat aims.
_RESPONSE_HOURS = 1.0  # The thermostat asks for the heat that closes its error in this time.


def air_source_cop(lift_c: Array) -> Array:
    """The fit of Staffell et al. (2012), held to its range of 15 to 60 degrees of lift."""
    lift = ops.clip(lift_c, 15.0, 60.0)
    return 6.81 - 0.121 * lift + 0.00063 * lift * lift


class HeatPump(Device, kind="heat_pump"):
    """Left alone, a thermostat runs it. The action moves the thermostat, in degrees."""

    actions = ("shift",)
    learning_pace: ClassVar[Mapping[str, float]] = {"shift": 0.4}
    gives_way = 3
    typical_sizes: ClassVar[Mapping[str, Any]] = {
        "heat_loss_kw_per_c": (0.12, 0.22),
        "time_constant_hours": (22.0, 51.0),
        "supply_c": 49.0,
        "power_kw": 3.5,
        "free_heat_c": 4.0,
    }

    power_kw: Size = size(3.0, "Largest electric power, kW.", zero=False)
    heat_loss_kw_per_c: Size = size(0.2, "Heat loss of the home, kW per °C.", zero=False)
    time_constant_hours: Size = size(40.0, "Thermal mass over heat loss, hours.", low=2)
    free_heat_c: Size = size(0.0, "By how much people, appliances and sun warm it, °C.", high=20)
    supply_c: Size = size(45.0, "Temperature of the heating water, °C.", 20, 80)
    comfort_low_c: Size = size(19.5, "Lower edge of the comfort band, °C.", -30, 50)
    comfort_high_c: Size = size(23.5, "Upper edge of the comfort band, °C.", -30, 50)
    discomfort_cost: Size = size(1.0, "Currency per hour and squared °C outside the band.")
    power_factor: Size = size(0.97, "Lagging.", 0.5, 1)
    cooling: bool = Field(default=False, description="Whether it also cools.")

    def fitted(self, demand_kva: Array) -> Self:
        if np.any(self.comfort_high_c - self.comfort_low_c < 2 * _MARGIN_C):
            raise InputError(
                "comfort_high_c must be at least 2 above comfort_low_c. Widen the band."
            )
        return self

    def start(self, draw: Array) -> State:
        return {"indoor_c": self.comfort_low_c + 2 * _MARGIN_C * draw}

    def observe(self, state: State, now: Conditions) -> Mapping[str, Array]:
        return {
            "indoor": (state["indoor_c"] - self.comfort_low_c - _MARGIN_C) * 0.5,
            "outdoor": (now.outdoor_c - 10) * 0.1,
        }

    def step(self, state: State, action: Sequence[Array], now: Conditions) -> Outcome:
        indoor = state["indoor_c"]
        mass = self.heat_loss_kw_per_c * self.time_constant_hours
        leak_kw = self.heat_loss_kw_per_c * (indoor - now.outdoor_c - self.free_heat_c)

        def heat_to_reach(target_c: Array) -> Array:
            return leak_kw + (target_c + action[0] - indoor) * (mass / _RESPONSE_HOURS)

        heating_cop, cooling_cop = self._cops(now)
        p_kw = heat_to_reach(self.comfort_low_c + _MARGIN_C) / heating_cop
        p_kw = ops.clip(p_kw, 0.0, self.power_kw)
        heat_kw = now.allowed(p_kw) * heating_cop
        if self.cooling:
            cooling_kw = -heat_to_reach(self.comfort_high_c - _MARGIN_C) / cooling_cop
            cooling_kw = ops.clip(cooling_kw, 0.0, self.power_kw)
            heat_kw = ops.where(cooling_kw > 0, -now.allowed(cooling_kw) * cooling_cop, heat_kw)
            p_kw = p_kw + cooling_kw
        p_kw = now.allowed(p_kw)

        indoor = indoor + (heat_kw - leak_kw) * (now.step_hours / mass)
        outside = ops.absolute(indoor - ops.clip(indoor, self.comfort_low_c, self.comfort_high_c))
        return Outcome(
            {"indoor_c": indoor},
            p_kw,
            p_kw * self._kvar_per_kw(),
            -self.discomfort_cost * now.step_hours * outside * outside,
            {"discomfort_degree_hours": outside * now.step_hours},
        )

    def relax(self, state: State, now: Conditions, steps: int) -> Relaxation:
        import cvxpy as cp

        from abm.devices.convex import path, times, two_way

        before, after = path(state["indoor_c"], steps)
        heating, cooling, rules = two_way(after.shape, 1, float(self.cooling))
        heating_cop, cooling_cop = self._cops(now)
        rate = now.step_hours / self.time_constant_hours
        per_heat = rate * self.power_kw / self.heat_loss_kw_per_c
        gained = times(per_heat * heating_cop, heating) - times(per_heat * cooling_cop, cooling)
        unheated = np.broadcast_to(now.outdoor_c + self.free_heat_c, after.shape)
        rules.append(after == times(1 - rate, before) + rate * unheated + gained)
        low, high = (np.tile(c, (steps, 1)) for c in (self.comfort_low_c, self.comfort_high_c))
        outside = cp.pos(cp.maximum(low - after, after - high))
        cost = times(self.discomfort_cost * now.step_hours, cp.square(outside))
        p_kw = times(self.power_kw, heating + cooling)
        q_kvar = times(self._kvar_per_kw(), p_kw)
        most_kva = self.power_kw / self.power_factor
        return Relaxation(rules, p_kw, q_kvar, -cost, most_kva, {"indoor_c": after[-1]})

    def kwh_per_state(self, outdoor_c: float) -> State:
        """Warmth is worth something while the home needs heating, and cold while it is cooled."""
        mass, unheated = self.heat_loss_kw_per_c * self.time_constant_hours, self.free_heat_c
        unheated = unheated + outdoor_c
        heating = mass / air_source_cop(self.supply_c - outdoor_c)
        cooling = mass * (-float(self.cooling) / (float(air_source_cop(outdoor_c - 7)) - 1))
        in_summer = ops.where(unheated > self.comfort_high_c - _MARGIN_C, cooling, 0.0)
        return {
            "indoor_c": ops.where(unheated < self.comfort_low_c + _MARGIN_C, heating, in_summer)
        }

    def _cops(self, now: Conditions) -> tuple[Array, Array]:
        # Cooling lifts heat from a coil at 7 degrees, and the compressor's own heat is no use.
        return air_source_cop(self.supply_c - now.outdoor_c), air_source_cop(now.outdoor_c - 7) - 1

    def _kvar_per_kw(self) -> Array:
        return ops.sqrt(1 - self.power_factor * self.power_factor) / self.power_factor
