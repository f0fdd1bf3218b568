"""The congestion term of the DSO's cost: weight * overload^2 / limit, summed over branches.

The overload is the apparent power above the limit. The term is convex, and its price rises from
zero at the limit to 2 * weight at twice the limit.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from abm.common import ops
from abm.common.ops import Array
from abm.grid.lindistflow import Flows


@dataclass(frozen=True, eq=False)
class Congestion:
    """Soft limits on branches, in per unit. A branch is indexed by the bus below it."""

    weight: float
    limit: np.ndarray
    """By branch; infinite where there is none."""
    subtree_end: np.ndarray
    bus: np.ndarray
    """The bus of each prosumer."""

    @cached_property
    def _finite_limit(self) -> np.ndarray:
        return np.minimum(self.limit, 1e9)

    def cost(self, flows: Flows) -> Array:
        limit = ops.like(self._finite_limit, flows.flow_p)
        return ops.total(self._cost(flows.flow_p, flows.flow_q, limit))

    def branch_prices(self, flows: Flows) -> tuple[Array, Array]:
        """The derivatives of the term in each branch's P and Q."""
        return self._price(flows.flow_p, flows.flow_q, ops.like(self._finite_limit, flows.flow_p))

    def price_for(self, flows: Flows, more_p: Array, more_q: Array) -> tuple[Array, Array]:
        """Each prosumer's congestion prices had it alone drawn so much more."""
        price_p = price_q = 0 * more_p
        for below, p, q, limit in self._at_risk(flows, more_p, more_q):
            on_p, on_q = self._price(p + more_p, q + more_q, limit)
            price_p, price_q = price_p + below * on_p, price_q + below * on_q
        return price_p, price_q

    def cost_change(self, flows: Flows, more_p: Array, more_q: Array) -> Array:
        """How much the term would rise had each prosumer alone drawn so much more."""
        change = 0 * more_p
        for below, p, q, limit in self._at_risk(flows, more_p, more_q):
            rise = self._cost(p + more_p, q + more_q, limit) - self._cost(p, q, limit)
            change = change + below * rise
        return change

    def branch_curvature(self, flows: Flows) -> tuple[Array, Array, Array]:
        """The second derivatives (PP, PQ, QQ) of the term by branch."""
        p, q, limit = flows.flow_p, flows.flow_q, ops.like(self._finite_limit, flows.flow_p)
        apparent = _apparent(p, q, limit)
        across = 2 * self.weight * (1 / limit - 1 / apparent)
        along = ops.where(p * p + q * q > limit * limit, 2 * self.weight / apparent**3, 0.0)
        return across + along * p * p, along * p * q, across + along * q * q

    def _cost(self, p: Array, q: Array, limit: Array) -> Array:
        return self.weight * (_apparent(p, q, limit) - limit) ** 2 / limit

    def _price(self, p: Array, q: Array, limit: Array) -> tuple[Array, Array]:
        per_flow = 2 * self.weight * (1 / limit - 1 / _apparent(p, q, limit))
        return per_flow * p, per_flow * q

    def _at_risk(
        self, flows: Flows, more_p: Array, more_q: Array
    ) -> Iterator[tuple[Array, Array, Array, float]]:
        """Branches that one prosumer's change could overload: who is below, P, Q and the limit."""
        reach = (more_p**2 + more_q**2).max().item() ** 0.5
        apparent = ops.sqrt(flows.flow_p**2 + flows.flow_q**2)
        risky = apparent + reach > ops.like(self._finite_limit, apparent)
        for branch in np.flatnonzero(risky.reshape(-1, len(self.limit)).any(0).tolist()):
            below = (self.bus >= branch) & (self.bus < self.subtree_end[branch])
            p, q = flows.flow_p[..., branch, None], flows.flow_q[..., branch, None]
            yield ops.like(below, p), p, q, float(self.limit[branch])


def _apparent(p: Array, q: Array, limit: Array) -> Array:
    """The apparent power, or the limit if that is more, which keeps the root away from zero."""
    return ops.sqrt(ops.maximum(p * p + q * q, limit * limit))
