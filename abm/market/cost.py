"""The DSO's cost C and its derivatives, in model units per hour.

    C = (1-w) (lmp (S + losses) + slope S^2 / 2 + congestion) + w sum (v - v0)^2

S is the feeder's net real load. The last axis of an array is the bus or the prosumer; what belongs
to the whole feeder (the LMP, the cost) keeps a last axis of length one.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from abm.common import ops
from abm.common.ops import Array
from abm.grid.lindistflow import LinDistFlow
from abm.market.congestion import Congestion


class Prices(NamedTuple):
    """Real and reactive prices by bus, in parts."""

    energy: Array
    losses_p: Array
    losses_q: Array
    voltage_p: Array
    voltage_q: Array
    congestion_p: Array
    congestion_q: Array

    @classmethod
    def of_energy(cls, energy: Array) -> "Prices":
        """Prices with no network part."""
        return cls(energy, *[0 * energy] * 6)

    @property
    def p(self) -> Array:
        return self.energy + self.losses_p + self.voltage_p + self.congestion_p

    @property
    def q(self) -> Array:
        return self.losses_q + self.voltage_q + self.congestion_q


class Slope(NamedTuple):
    """A symmetric 2x2 matrix for each prosumer: how its prices move with its own (p, q)."""

    pp: Array
    pq: Array
    qq: Array

    def times(self, p: Array, q: Array) -> tuple[Array, Array]:
        return self.pp * p + self.pq * q, self.pq * p + self.qq * q

    def form(self, p: Array, q: Array) -> Array:
        """z' M z."""
        return self.pp * p * p + 2 * self.pq * p * q + self.qq * q * q


@dataclass(frozen=True, eq=False)
class DsoCost:
    """What the DSO knows: the network, where each meter is, and the weights of its cost."""

    grid: LinDistFlow
    bus: np.ndarray
    """The bus of each prosumer, in rising order."""
    voltage_weight: float
    fixed_p: np.ndarray
    """Net consumption by bus that belongs to no prosumer."""
    fixed_q: np.ndarray
    price_slope: float = 0.0
    congestion: Congestion | None = None

    def clear(self, p: Array, q: Array, lmp: Array, hour: Array = 0.0) -> "Clearing":
        """Solve the grid for the metered loads `p`, `q` of shape [..., prosumers]."""
        return Clearing(self, p, q, lmp, hour)

    @cached_property
    def _first_meter(self) -> np.ndarray:
        return np.searchsorted(self.bus, np.arange(len(self.fixed_p) + 1))

    def by_bus(self, metered: Array, fixed: np.ndarray) -> Array:
        sums = ops.take(ops.running_sum(metered), self._first_meter)
        return sums[..., 1:] - sums[..., :-1] + ops.like(fixed, metered)


class Clearing:
    """The grid and its marginal costs under one set of meter readings.

    `price_for` and `cost_change` answer, for all prosumers at once, what would happen if that
    prosumer alone had drawn another load. Tariffs are written in terms of them.
    """

    def __init__(self, dso: DsoCost, p: Array, q: Array, lmp: Array, hour: Array) -> None:
        self.dso, self.p, self.q, self.lmp, self.hour = dso, p, q, lmp, hour
        self.money_weight = 1 - dso.voltage_weight
        self.bus_p, self.bus_q = dso.by_bus(p, dso.fixed_p), dso.by_bus(q, dso.fixed_q)
        self.net_load = ops.total(self.bus_p)
        self.flows = dso.grid.solve(self.bus_p, self.bus_q)

    @cached_property
    def energy_cost(self) -> Array:
        """The cost with the network taken away."""
        average = self.lmp + self.dso.price_slope * self.net_load / 2
        return self.money_weight * average * self.net_load

    @cached_property
    def cost(self) -> Array:
        """C, shape [..., 1]."""
        cost = self.energy_cost + self.money_weight * self.lmp * self.flows.losses[..., None]
        if self.dso.congestion:
            cost = cost + self.dso.congestion.cost(self.flows)
        return cost + self.dso.voltage_weight * ops.total(self.flows.deviation**2)

    @cached_property
    def energy_price(self) -> Array:
        """The derivative of `energy_cost`, shape [..., 1]."""
        return self.money_weight * (self.lmp + self.dso.price_slope * self.net_load)

    @cached_property
    def prices(self) -> Prices:
        """The gradient of C by bus."""
        grid, flows = self.dso.grid, self.flows
        r, x = ops.like(grid.r, self.p), ops.like(grid.x, self.p)
        per_loss = 2 * self.money_weight * self.lmp
        per_drop = -2 * self.dso.voltage_weight * grid.below(flows.deviation)
        zero = 0 * self.bus_p
        congestion = (zero, zero)
        if self.dso.congestion:
            on_p, on_q = self.dso.congestion.branch_prices(flows)
            congestion = (grid.along_path(on_p), grid.along_path(on_q))
        return Prices(
            self.energy_price + zero,
            per_loss * grid.along_path(r * flows.flow_p),
            per_loss * grid.along_path(r * flows.flow_q),
            grid.along_path(r * per_drop),
            grid.along_path(x * per_drop),
            *congestion,
        )

    @cached_property
    def curvature(self) -> Slope:
        """2 L_ii by prosumer: the second derivative of C in its own load, congestion aside."""
        dso, grid = self.dso, self.dso.grid
        path_r, rr, rx, xx = (
            ops.like(2 * values[dso.bus], self.p)
            for values in (grid.path_r, grid.sum_rr, grid.sum_rx, grid.sum_xx)
        )
        losses, w = self.money_weight * self.lmp * path_r, dso.voltage_weight
        return Slope(losses + w * rr + self.money_weight * dso.price_slope, w * rx, losses + w * xx)

    @cached_property
    def _smooth_prices(self) -> tuple[Array, Array]:
        """Each prosumer's prices without their congestion part."""
        parts = self.prices
        return (
            ops.take(parts.energy + parts.losses_p + parts.voltage_p, self.dso.bus),
            ops.take(parts.losses_q + parts.voltage_q, self.dso.bus),
        )

    def price_for(self, p: Array, q: Array) -> tuple[Array, Array]:
        """The real and reactive price that each prosumer would face had it alone drawn (p, q)."""
        more_p, more_q = p - self.p, q - self.q
        rise_p, rise_q = self.curvature.times(more_p, more_q)
        price_p, price_q = self._smooth_prices[0] + rise_p, self._smooth_prices[1] + rise_q
        if self.dso.congestion:
            on_p, on_q = self.dso.congestion.price_for(self.flows, more_p, more_q)
            return price_p + on_p, price_q + on_q
        return price_p, price_q

    def cost_change(self, p: Array, q: Array) -> Array:
        """How much C would rise had each prosumer alone drawn (p, q)."""
        more_p, more_q = p - self.p, q - self.q
        price_p, price_q = self._smooth_prices
        change = price_p * more_p + price_q * more_q + self.curvature.form(more_p, more_q) / 2
        if self.dso.congestion:
            return change + self.dso.congestion.cost_change(self.flows, more_p, more_q)
        return change
