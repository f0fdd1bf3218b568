"""The grid, the DSO's cost C and its derivatives under one set of meter readings.

All is in model units per hour. The last axis of an array is the connection or the prosumer; what
belongs to the whole feeder (the LMP, the cost) keeps a last axis of length one.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from abm.common import ops
from abm.common.ops import Array
from abm.grid.network import Network, Quantity, Slope, Solution
from abm.market.cost import Cost
from abm.market.expansion import Expansion, Probe
from abm.market.grid_cost import CompiledGridCost, GridCost
from abm.market.terms import Term, terms_of

if TYPE_CHECKING:
    from abm.market.array_kernels import ArrayKernels

_STEP, _LEAST_STEP = 0.003, 1e-7  # Of a load, and in per unit.


class Prices(NamedTuple):
    """Real and reactive prices by connection, in parts."""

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


@dataclass(frozen=True, eq=False)
class DsoCost:
    """What the DSO knows: the network, its objective, and where each meter is."""

    network: Network
    objective: Cost
    bus: np.ndarray
    """The connection of each prosumer, in rising order."""
    fixed_p: np.ndarray
    """Net consumption by connection that belongs to no prosumer."""
    fixed_q: np.ndarray
    exact: bool = True
    """Whether another load of one prosumer is priced by solving the grid again for it. If not,
    C is taken to be quadratic about the metered load."""

    def clear(self, p: Array, q: Array, lmp: Array, hour: Array = 0.0) -> "Clearing":
        """Solve the grid for the metered loads `p`, `q` of shape [..., prosumers]."""
        return Clearing(self, p, q, lmp, hour)

    @property
    def voltage_weight(self) -> float:
        return self.objective.settings.voltage_weight

    @property
    def fixed_load(self) -> float:
        """The net consumption of all that belongs to no prosumer."""
        return float(self.fixed_p.sum()) + self.network.fixed_load

    @property
    def price_slope(self) -> float:
        return self.objective.settings.price_slope

    @cached_property
    def terms(self) -> dict[Quantity, Term]:
        return terms_of(self.objective, self.network)

    @property
    def congestion(self) -> bool:
        """Whether C has a term for the branches."""
        return "flow_squared" in self.terms

    @cached_property
    def is_quadratic(self) -> bool:
        """In the loads, as the paper's cost is."""
        return self.network.is_linear and all(term.is_quadratic for term in self.terms.values())

    @property
    def solves_again(self) -> bool:
        return self.exact and not self.is_quadratic

    def exact_within(self, work: float) -> "DsoCost":
        """A copy that is `exact` if a flow for each prosumer takes at most so much `work`."""
        return replace(self, exact=len(self.bus) * self.network.work <= work)

    @cached_property
    def fixed_curvature(self) -> tuple[Slope, Slope]:
        """Of a quadratic C, by prosumer: that at an LMP of 0, and its rise with the LMP."""
        zero = np.zeros(len(self.bus))
        free, dear = (self.clear(zero, zero, lmp).own_curvature() for lmp in (0.0, 1.0))
        return free, Slope(*(b - a for a, b in zip(free, dear, strict=True)))

    def by_bus(self, metered: Array, fixed: np.ndarray) -> Array:
        sums = ops.take(ops.running_sum(metered), self._first_meter)
        return sums[..., 1:] - sums[..., :-1] + ops.like(fixed, metered)

    def mean_by_bus(self, metered: Array) -> Array:
        """Of a value of each meter. A connection with no meter gets the mean of all."""
        counts = np.diff(self._first_meter)
        sums = self.by_bus(metered, 0 * self.fixed_p)
        others = ops.total(metered) * ops.like((counts == 0) / len(self.bus), metered)
        return sums / ops.like(counts.clip(min=1), metered) + others

    @cached_property
    def kernels(self) -> "ArrayKernels":
        from abm.market.array_kernels import ArrayKernels

        return ArrayKernels(self.network, self.terms)

    @cached_property
    def _first_meter(self) -> np.ndarray:
        return np.searchsorted(self.bus, np.arange(len(self.fixed_p) + 1))

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


class Clearing:
    """The market after metering.

    `price_for` and `cost_change` answer, for all prosumers at once, what would happen if that
    prosumer alone had drawn another load. Tariffs are written in terms of them.
    """

    def __init__(self, dso: DsoCost, p: Array, q: Array, lmp: Array, hour: Array) -> None:
        self.dso, self.p, self.q, self.lmp, self.hour = dso, p, q, lmp, hour
        self.money_weight = 1 - dso.voltage_weight

    @cached_property
    def bus_p(self) -> Array:
        return self.dso.by_bus(self.p, self.dso.fixed_p)

    @cached_property
    def bus_q(self) -> Array:
        return self.dso.by_bus(self.q, self.dso.fixed_q)

    @cached_property
    def net_load(self) -> Array:
        return ops.total(self.bus_p) + self.dso.network.fixed_load

    @cached_property
    def grid(self) -> GridCost:
        dso, loads = self.dso, (self.bus_p, self.bus_q, self.on_losses)
        if isinstance(self.p, np.ndarray) and not dso.network.is_linear:
            return CompiledGridCost(dso.kernels, *loads)
        return GridCost(dso.network, dso.terms, *loads)

    @cached_property
    def flows(self) -> Solution:
        return self.grid.flows

    @property
    def on_losses(self) -> Array:
        """What a unit of losses costs."""
        return self.money_weight * self.lmp

    @cached_property
    def energy_cost(self) -> Array:
        """The cost with the network taken away."""
        average = self.lmp + self.dso.price_slope * self.net_load / 2
        return self.money_weight * average * self.net_load

    @cached_property
    def energy_price(self) -> Array:
        """The derivative of `energy_cost`, shape [..., 1]."""
        return self.money_weight * (self.lmp + self.dso.price_slope * self.net_load)

    @cached_property
    def terms_cost(self) -> Array:
        """The sum of the nodes' and branches' terms."""
        return self.grid.terms_cost

    @cached_property
    def grid_cost(self) -> Array:
        return self.on_losses * self.flows.losses + self.terms_cost

    @cached_property
    def cost(self) -> Array:
        """C, shape [..., 1]."""
        return self.energy_cost + self.grid_cost

    @property
    def social_cost(self) -> Array:
        """What welfare counts: C, but with no penalty."""
        if self.dso.objective.is_penalty:
            return self.energy_cost + self.on_losses * self.flows.real_losses
        return self.cost

    @cached_property
    def prices(self) -> Prices:
        """The gradient of C by connection."""
        return Prices(self.energy_price + 0 * self.bus_p, *self.grid.prices)

    @cached_property
    def curvature(self) -> Slope:
        """By prosumer, the second derivative of C in its own load; the paper's 2 L_ii."""
        if not self.dso.is_quadratic:
            return self.own_curvature()
        parts = zip(*self.dso.fixed_curvature, strict=True)
        return Slope(*(ops.like(a, self.p) + self.lmp * ops.like(b, self.p) for a, b in parts))

    def own_curvature(self) -> Slope:
        """`curvature`, from the network at this flow."""
        by_bus = self.grid.curvature
        return self._with_energy(Slope(*(ops.take(part, self.dso.bus) for part in by_bus)))

    def to_second_order(self) -> "Clearing":
        """A copy that takes C to be quadratic about the metered loads; see `DsoCost.exact`."""
        other = Clearing(replace(self.dso, exact=False), self.p, self.q, self.lmp, self.hour)
        other.__dict__.update(grid=self.grid, curvature=self.curvature)
        return other

    def price_for(self, p: Array, q: Array) -> tuple[Array, Array]:
        """The real and reactive price that each prosumer would face had it alone drawn (p, q)."""
        if p is self.p and q is self.q:
            return self.own_prices
        return self.expansion(p, q, order=1).price_for(p, q)

    def cost_change(self, p: Array, q: Array) -> Array:
        """How much C would rise had each prosumer alone drawn (p, q)."""
        if p is self.p and q is self.q:
            return 0 * p
        return self.expansion(p, q, order=0).cost_change_for(p, q)

    @cached_property
    def own_prices(self) -> tuple[Array, Array]:
        return ops.take(self.prices.p, self.dso.bus), ops.take(self.prices.q, self.dso.bus)

    def expansion(self, p: Array, q: Array, order: int) -> Expansion:
        """One that gives C's derivative of this order at (p, q), and the next for a gradient."""
        if not self.dso.solves_again or self._is_metered(p, q):
            return Expansion(self.p, self.q, 0.0, *self.own_prices, self.curvature)
        order += self._needs_gradient(p, q)
        at, slope = self._probe(p, q, order > 0), Slope(0.0, 0.0, 0.0)
        if order == 2:  # By differences, which miss nothing that the network's curvature would.
            step = _STEP * (abs(at.p) + abs(at.q)) + _LEAST_STEP
            by_p, by_q = self._probe(at.p + step, at.q, True), self._probe(at.p, at.q + step, True)
            rises = by_p.price_p - at.price_p, by_p.price_q - at.price_q, by_q.price_q - at.price_q
            slope = Slope(*(rise / step for rise in rises))
        more = at.p - self.p
        rise = self.money_weight * self.dso.price_slope * more
        change = (self.energy_price + rise / 2) * more + (at.cost - self.grid_cost)
        price_p = self.energy_price + rise + at.price_p
        return Expansion(at.p, at.q, change, price_p, at.price_q, self._with_energy(slope))

    def _is_metered(self, p: Array, q: Array) -> bool:
        return ops.same(p, self.p) and ops.same(q, self.q)

    def _needs_gradient(self, p: Array, q: Array) -> bool:
        return any(getattr(load, "requires_grad", False) for load in (p, q))

    def _probe(self, p: Array, q: Array, priced: bool) -> Probe:
        p, q, connections = ops.detached(p), ops.detached(q), self.dso.network.connections
        more_p, more_q, on_losses = np.broadcast_arrays(
            *map(ops.to_numpy, (p - self.p, q - self.q, self.on_losses))
        )
        shape, meters = more_p.shape, more_p.shape[-1]
        metered = [
            np.broadcast_to(ops.to_numpy(load), (*shape[:-1], connections))
            for load in (self.bus_p, self.bus_q)
        ]
        found = self.dso.kernels.respond(
            np.reshape(metered, (2, -1, connections)),
            on_losses.reshape(-1, meters)[:, 0],
            self.dso.bus,
            np.reshape([more_p, more_q], (2, -1, meters)),
            int(priced),
        )
        return Probe(p, q, *(ops.like(row.reshape(shape), self.p) for row in found))

    def _with_energy(self, of_grid: Slope) -> Slope:
        return of_grid._replace(pp=of_grid.pp + self.money_weight * self.dso.price_slope)

    def __getstate__(self) -> dict[str, Any]:
        """A copy works its results out again."""
        return {
            name: getattr(self, name) for name in ("dso", "p", "q", "lmp", "hour", "money_weight")
        }
