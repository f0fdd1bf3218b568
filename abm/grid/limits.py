"""What a grid must hold: each customer's voltage within a band, each branch within its rating."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from abm.grid.feeder import Feeder


class Stress(NamedTuple):
    """One AC power flow, where it can break a limit."""

    voltage: np.ndarray
    """By customer, in per unit."""
    loading: np.ndarray
    """By rated branch, as a share of its rating."""


@dataclass(frozen=True, eq=False)
class Limits:
    """Picks the customers and the rated branches out of a plant's results."""

    band: tuple[float, float]
    customers: Sequence[str]
    branches: Sequence[str]
    stress: Callable[[Any], Stress]
    customer_bus: np.ndarray
    branch_bus: np.ndarray
    """The end of each rated branch that is further from the substation."""

    @classmethod
    def of(cls, feeder: Feeder, rating_mva: np.ndarray, band: tuple[float, float]) -> "Limits":
        nodes, rated = np.flatnonzero(feeder.is_customer), np.flatnonzero(np.isfinite(rating_mva))
        customers, branches = feeder.bus_labels, feeder.branch_labels
        names = [customers[node] for node in nodes], [branches[branch] for branch in rated]
        return cls(band, *names, partial(_balanced, nodes, rated, rating_mva[rated]), nodes, rated)


def _balanced(nodes: np.ndarray, rated: np.ndarray, rating_mva: np.ndarray, ac: Any) -> Stress:
    return Stress(ac.voltage[nodes], ac.flow_mva[rated] / rating_mva)
