"""What a feeder goes through while its prosumers learn, day by day and with their noise."""

import math
from typing import Any

import numpy as np
import pandas as pd

from abm.market.clearing import DsoCost
from abm.market.scarcity import Scarcity
from abm.scenario.setup import Setup

KINDS = Scarcity._fields
_OF_GRID = ("broken_share", *(f"{kind}_share" for kind in KINDS), "v_min", "v_max", "max_loading")
_OF_BILLS = ("mean_bill", "largest_bill", "mean_bill_money", "largest_bill_money")
_COLUMNS = ("day", *_OF_GRID, *_OF_BILLS, *(f"{kind}_price" for kind in KINDS))


class DailyLog:
    """A row for each day. With `in_ac` False, what it says of the grid is NaN."""

    def __init__(self, setup: Setup, in_ac: bool) -> None:
        self._grid: DsoCost | None = setup.in_ac().cost if in_ac else None
        self._band = setup.scenario.market.voltage_band
        self._rows, self._count = np.zeros((0, len(_COLUMNS))), 0

    def add(self, day: int, setup: Setup, load: np.ndarray, bills: np.ndarray) -> None:
        """`load` is the true one, of shape [steps, prosumers, 2], and `bills` the day's sums."""
        objective, paid = setup.cost.objective, np.array([bills.mean(), bills.max()])
        is_priced = 1.0 if objective.is_penalty else math.nan
        prices = (is_priced * penalty.weight for penalty in objective.settings.scarcity)
        if self._count == len(self._rows):
            self._rows = np.vstack([self._rows, np.zeros((self._count + 64, len(_COLUMNS)))])
        self._rows[self._count] = (
            day + 1,
            *self._stress(load),
            *paid,
            *setup.units.money(paid),
            *prices,
        )
        self._count += 1

    def table(self, last: int | None = None) -> pd.DataFrame:
        """Of all days, or of the last few."""
        rows = self.state()[-last if last else 0 :]
        return pd.DataFrame(rows.copy(), columns=list(_COLUMNS)).astype({"day": int})

    def state(self) -> np.ndarray:
        return self._rows[: self._count]

    def restore(self, rows: np.ndarray | None) -> None:
        self._rows = self._rows[:0] if rows is None else rows
        self._count = len(self._rows)

    def __deepcopy__(self, memo: dict[int, Any]) -> "DailyLog":
        other = object.__new__(DailyLog)
        vars(other).update(vars(self), _rows=self._rows.copy())
        return other

    def _stress(self, load: np.ndarray) -> list[float]:
        if self._grid is None:
            return [math.nan] * len(_OF_GRID)
        network, (low, high) = self._grid.network, self._band
        flows = self._grid.clear(load[..., 0], load[..., 1], np.ones((len(load), 1))).flows
        is_solved, is_rated = flows.solved[:, :1], np.isfinite(network.rating)
        voltage = (network.source_voltage + flows.deviation)[:, network.is_customer]
        loading = np.sqrt(flows.flow_squared[:, is_rated]) / network.rating[is_rated]
        voltage, loading = (np.where(is_solved, values, math.nan) for values in (voltage, loading))
        beyond = voltage < low, voltage > high, loading > 1, ~is_solved
        broken = np.array([each.any(axis=1) for each in beyond])
        ends = (np.fmin, voltage), (np.fmax, voltage), (np.fmax, loading)
        extremes = (end.reduce(values, axis=None, initial=math.nan) for end, values in ends)
        return [broken.any(axis=0).mean(), *broken.mean(axis=1), *extremes]
