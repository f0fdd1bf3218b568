"""Rooftop PV behind an inverter that can curtail and give reactive power."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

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
)


class RooftopPV(Device, kind="pv"):
    """Left alone, it gives full output at unity power factor.

    The actions are the share of the output to curtail, and reactive consumption as a share of the
    inverter rating. Where both do not fit in the rating, both are scaled down.
    """

    actions = ("curtail", "q")
    learning_pace: ClassVar[Mapping[str, float]] = {"q": 0.4}
    gives_way = 4
    exploration: ClassVar[Mapping[str, float]] = {"curtail": 0.1}
    simple_rules = ({"negative_price": 1},)
    typical_sizes: ClassVar[Mapping[str, Any]] = {
        "peak_kw": (3.0, 8.0),
        "tilt_deg": (20.0, 45.0),
        "direction_deg": (-70.0, 70.0),
    }

    peak_kw: Size = size(5.0, "Output of the array in full sun, kW.", zero=False)
    dc_ac_ratio: Size = size(1.1, "Peak output over the inverter rating.", zero=False)
    tilt_deg: Size = size(30.0, "With `[weather]`: the slope of the roof, degrees.", high=90)
    direction_deg: Size = size(
        0.0, "Likewise: degrees from facing the equator; east is -90 and west 90.", -180, 180
    )

    def start(self, draw: Array) -> State:
        return {}

    def observe(self, state: State, now: Conditions) -> Mapping[str, Array]:
        return {"sun": now.sun}

    def observe_more(self, state: State, net_kw: Array, now: Conditions) -> Mapping[str, Array]:
        return {"negative_price": ops.where(now.lmp < 0, 1.0 + 0 * now.lmp, 0.0)}

    def step(self, state: State, action: Sequence[Array], now: Conditions) -> Outcome:
        rating, available = self.peak_kw / self.dc_ac_ratio, self._available(now)
        output, q = onto_unit_disc(available * (1 - ops.clip(action[0], 0.0, 1.0)), action[1])
        output = now.allowed(output, -rating)
        curtailed_kwh = (available - output) * rating * now.step_hours
        return Outcome({}, -output * rating, q * rating, report={"curtailed_kwh": curtailed_kwh})

    def rated_kw(self) -> tuple[Array, Array]:
        return 0.0, self.peak_kw / self.dc_ac_ratio

    def relax(self, state: State, now: Conditions, steps: int) -> Relaxation:
        import cvxpy as cp

        from abm.devices.convex import between, in_unit_disc, times

        rating = self.peak_kw / self.dc_ac_ratio
        output, q = cp.Variable((steps, len(rating))), cp.Variable((steps, len(rating)))
        rules = [*between(0, output, self._available(now)), in_unit_disc(output, q)]
        return Relaxation(rules, times(-rating, output), times(rating, q), 0 * q, rating)

    def _available(self, now: Conditions) -> Array:
        """The possible output as a share of the inverter rating."""
        return ops.minimum(now.sun * self.dc_ac_ratio, 1.0)
