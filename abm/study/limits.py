"""Whether the feeder held in a simulation, by its AC power flow; and if not where and when."""

from typing import Any

import numpy as np
import pandas as pd

from abm.grid.limits import Limits

_SHOWN = 3  # Of each kind of limit, if so many elements break it.


class _Worst:
    """Each element's largest value so far, when that was, and how often it passed a limit."""

    def __init__(self, count: int, limit: float) -> None:
        self.limit, self.value = limit, np.full(count, -np.inf)
        self.step, self.broken_steps = np.zeros((2, count), dtype=int)

    def add(self, step: int, values: np.ndarray) -> None:
        worse = values > self.value
        self.value[worse], self.step[worse] = values[worse], step
        self.broken_steps += values > self.limit


class LimitsLog:
    """Follows a simulation step by step, in memory that does not grow with the steps."""

    def __init__(self, limits: Limits) -> None:
        (low, high), customers = limits.band, len(limits.customers)
        self._limits = limits
        # Low voltages are kept with their sign turned, so that more is worse throughout.
        self._worst = {
            "loading": _Worst(len(limits.branches), 1.0),
            "low_voltage": _Worst(customers, -low),
            "high_voltage": _Worst(customers, high),
        }

    def add(self, step: int, ac: Any) -> None:
        if ac is not None:
            voltage, loading = self._limits.stress(ac)
            for worst, values in zip(
                self._worst.values(), (loading, -voltage, voltage), strict=True
            ):
                worst.add(step, values)

    def elements(self) -> pd.DataFrame:
        """Each limit's worst `value` and `broken_steps`, with the index of its `bus`."""
        limits, parts = self._limits, []
        for kind, worst in self._worst.items():
            is_branch, sign = kind == "loading", -1 if kind == "low_voltage" else 1
            columns = {
                "element": limits.branches if is_branch else limits.customers,
                "kind": kind,
                "bus": limits.branch_bus if is_branch else limits.customer_bus,
                "value": sign * worst.value,
                "limit": sign * worst.limit,
                "broken_steps": worst.broken_steps,
                "step": worst.step,
            }
            parts += [pd.DataFrame(columns)] * bool(len(worst.value))
        table = pd.concat(parts, ignore_index=True)
        return table[np.isfinite(table["value"])]

    def summary(self, steps: pd.DataFrame, steps_per_day: int) -> dict[str, Any]:
        """The `limits` of a summary. A count is None where nothing was checked or rated."""
        limits, is_checked = self._limits, steps["ac_solved"].notna().all()
        kinds = breaches(steps, limits.band)
        unsolved, out_of_band, overloaded = (kinds[name] for name in kinds)
        broken = kinds.any(axis=1)
        counts = {
            "broken_share": float(broken.mean()),
            "broken_steps": int(broken.sum()),
            "unsolved_steps": int(unsolved.sum()),
            "out_of_band_steps": int(out_of_band.sum()),
            "overloaded_steps": int(overloaded.sum()) if limits.branches else None,
            "broken_days": int(broken.groupby(steps["step"] // steps_per_day).any().sum()),
            "by_hour": np.bincount(steps["hour"][broken].astype(int), minlength=24).tolist(),
            "longest": _longest(broken.to_numpy(), steps, steps_per_day),
        }
        return {
            **(counts if is_checked else dict.fromkeys(counts)),
            "steps": len(steps),
            "step_minutes": 1440 // steps_per_day,
            "rated": bool(limits.branches),
            "worst": self._named(steps, steps_per_day),
        }

    def _named(self, steps: pd.DataFrame, steps_per_day: int) -> list[dict[str, Any]]:
        """The worst of each kind, broken or not, and the next ones that are broken."""
        rows, most = [], {}
        for kind, own in self.elements().groupby("kind", sort=False):
            first = own.sort_values("value", ascending=kind == "low_voltage", kind="stable")
            most[kind] = own["broken_steps"].max()
            for rank, row in enumerate(first[:_SHOWN].drop(columns="bus").to_dict("records")):
                if not rank or row["broken_steps"]:
                    rows.append(row | _moment(row["step"], steps, steps_per_day))
        return sorted(rows, key=lambda row: -most[row["kind"]])


def breaches(steps: pd.DataFrame, band: tuple[float, float]) -> pd.DataFrame:
    """By step, whether it is `unsolved`, `out_of_band` and `overloaded`."""
    low, high = band
    kinds = {
        "unsolved": steps["ac_solved"].eq(False).fillna(False).astype(bool),
        "out_of_band": (steps["customer_v_min"] < low) | (steps["customer_v_max"] > high),
        "overloaded": steps["loading_max"] > 1,
    }
    return pd.DataFrame(kinds)


def _longest(broken: np.ndarray, steps: pd.DataFrame, steps_per_day: int) -> dict[str, Any] | None:
    """The most broken `steps` in a row, and when they begin."""
    spans = np.flatnonzero(np.diff(broken, prepend=False, append=False)).reshape(-1, 2)
    if not len(spans):
        return None
    start, end = spans[np.diff(spans).argmax()].tolist()
    return {"steps": end - start, **_moment(start, steps, steps_per_day)}


def _moment(step: int, steps: pd.DataFrame, steps_per_day: int) -> dict[str, Any]:
    return {
        "step": step,
        "day": step // steps_per_day + 1,
        "hour": float(steps["hour"].iloc[step]),
        "time": steps["time"].iloc[step].isoformat() if "time" in steps else None,
    }
