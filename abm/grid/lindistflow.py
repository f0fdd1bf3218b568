"""The LinDistFlow model (Baran and Wu, 1989) as sweeps over the tree.

Buses are in depth-first order, so a subtree is a range, and both sweeps are running sums: O(buses),
with no loop or recursion, on numpy arrays and torch tensors alike. The last axis is the bus.
"""

from typing import NamedTuple

import numpy as np

from abm.common import ops
from abm.common.ops import Array
from abm.grid.feeder import Feeder


class Flows(NamedTuple):
    """A solution in per unit. A branch is indexed by the bus below it."""

    flow_p: Array
    """P, shape [..., buses]. At a substation, what it supplies."""
    flow_q: Array
    deviation: Array
    """v - v0, shape [..., buses]."""
    losses: Array
    """The sum of r (P^2 + Q^2), shape [...]."""


class LinDistFlow:
    """The linear model of a feeder, in per unit of `base_mva`."""

    def __init__(self, feeder: Feeder, base_mva: float) -> None:
        self.parent = np.asarray(feeder.parent, dtype=np.int64)
        self.r = feeder.r * base_mva / feeder.base_mva
        self.x = feeder.x * base_mva / feeder.base_mva
        first = np.arange(len(self.parent))
        self.end = feeder.subtree_end
        self.size = self.end - first
        self._by_end = np.argsort(self.end, kind="stable")
        self._closed = np.searchsorted(self.end[self._by_end], first, side="right")

        self.path_r, self.path_x = self.along_path(self.r), self.along_path(self.x)
        self.sum_rr = self._column_product(self.path_r, self.r, self.path_r, self.r)
        self.sum_rx = self._column_product(self.path_r, self.r, self.path_x, self.x)
        self.sum_xx = self._column_product(self.path_x, self.x, self.path_x, self.x)

    def below(self, values: Array) -> Array:
        """The sweep up: each bus's sum over its subtree."""
        sums = ops.running_sum(values)
        return ops.take(sums, self.end) - sums[..., :-1]

    def along_path(self, values: Array) -> Array:
        """The sweep down: each bus's sum over itself and its ancestors."""
        # Of the buses up to this one, those whose subtree has ended are not its ancestors.
        ended = ops.running_sum(ops.take(values, self._by_end))
        return values.cumsum(-1) - ops.take(ended, self._closed)

    def solve(self, p: Array, q: Array) -> Flows:
        """Flows, voltages and losses for net consumption `p`, `q` by bus."""
        r, x = ops.like(self.r, p), ops.like(self.x, p)
        flow_p, flow_q = self.below(p), self.below(q)
        deviation = -self.along_path(r * flow_p + x * flow_q)
        return Flows(flow_p, flow_q, deviation, (r * (flow_p**2 + flow_q**2)).sum(-1))

    def _column_product(self, path_a: Array, a: Array, path_b: Array, b: Array) -> np.ndarray:
        """For each bus i, the sum over k of A[k, i] B[k, i], where A and B are R or X."""
        return self.along_path(self.size * (path_a * path_b - (path_a - a) * (path_b - b)))
