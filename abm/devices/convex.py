"""Pieces of cvxpy models that the devices' relaxations share. Shapes are [steps, owners]."""

from typing import Any

import cvxpy as cp
import numpy as np

from abm.common.ops import Array


def times(factor: Array, expression: Any) -> Any:
    """The product by element, with the factor broadcast."""
    return cp.multiply(np.broadcast_to(factor, expression.shape), expression)


def path(first: np.ndarray, steps: int) -> tuple[Any, Any]:
    """A state before and after each step."""
    after = cp.Variable((steps, len(first)))
    return cp.vstack([first[None], after[:-1]]) if steps > 1 else cp.Constant(first[None]), after


def between(low: Array, expression: Any, high: Array) -> list[Any]:
    shape = expression.shape
    return [expression >= np.broadcast_to(low, shape), expression <= np.broadcast_to(high, shape)]


def in_unit_disc(p: Any, q: Any) -> Any:
    return cp.SOC(np.ones(p.size), cp.vstack([cp.vec(p, order="C"), cp.vec(q, order="C")]))


def two_way(shape: tuple[int, int], forward: Array, backward: Array) -> tuple[Any, Any, list[Any]]:
    """Two flows, each as a share of the rating and within its own bound, that share one step.

    A device runs one way at a time. Sharing the step is the convex hull of that rule.
    """
    one, other = cp.Variable(shape), cp.Variable(shape)
    return one, other, [*between(0, one, forward), *between(0, other, backward), one + other <= 1]
