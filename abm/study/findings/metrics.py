"""The names and units of a sweep's metrics and keys."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from abm.study.findings import parts
from abm.study.findings.parts import Summary

_MONEY = "currency"


class Metric(NamedTuple):
    label: str
    unit: str
    is_shown: bool = False
    """Whether it has a figure of its own."""


METRICS = {
    "broken_share": Metric("Time that a limit is broken, in AC", "share of steps", True),
    "gain_per_day": Metric("Real gain per day", _MONEY, True),
    "real_cost": Metric("Cost of energy and losses", _MONEY),
    "owners_bill": Metric("Mean bill of a home with a device", _MONEY),
    "others_bill": Metric("Mean bill of a home with none", _MONEY),
    "bills": Metric("All bills", _MONEY),
    "welfare_gain": Metric("Welfare gain", "model units", True),
    "share_of_equilibrium": Metric("Share of the equilibrium's gain", "", True),
    "ac_v_min": Metric("Lowest voltage, in AC", "p.u.", True),
    "v_min": Metric("Lowest voltage, linear model", "p.u.", True),
    "peak_import_kw": Metric("Peak import", "kW", True),
    "losses_kwh": Metric("Losses", "kWh", True),
    "equilibrium_gain": Metric("Gain of the equilibrium", "model units"),
    "optimum_gain": Metric("Gain of the social optimum", "model units"),
    "nash_gap": Metric("Nash gap", "model units"),
    "converged": Metric("Converged", "share of seeds"),
}


def label_of(metric: str, summary: Summary) -> str:
    return METRICS[metric].label.replace("linear", parts.model_name(summary).lower())


def unit_of(metric: str, currency: str | None) -> str:
    if metric in METRICS:
        return METRICS[metric].unit.replace(_MONEY, currency or _MONEY)
    if metric in ("welfare", "dso_surplus", "collected", "monthly_spread", "stored_value"):
        return currency or _MONEY
    if metric in ("yearly_bill", "largest_rise", "cost_gap", "recovery_fixed_charge"):
        return f"{currency or _MONEY} a year"
    if metric in ("recovery_real_cost", "recovery_network_cost", "losses_cost", "household_costs"):
        return currency or _MONEY
    if metric.startswith(("mean_bill", "bill_change")):
        return f"{currency or _MONEY} (model units at w = 1)"
    marks = {
        "kwh": "kWh", "kw": "kW", "v": "p.u.", "steps": "steps", "failures": "steps",
        "degree": "°C h", "paying": "prosumers", "winners": "prosumers",
        "losers": "prosumers", "days": "days",
    }  # fmt: skip
    return next((marks[word] for word in metric.split("_") if word in marks), "")


def short_names(keys: Iterable[str]) -> dict[str, str]:
    """Keys as people say them: those of the market need no table before them."""
    return {k: k[7:].replace("_", " ") if k.startswith("market.") else k for k in keys}


def setting(place: Mapping[str, Any], names: Mapping[str, str]) -> str:
    return ", ".join(f"{names[key]} {value}" for key, value in place.items())
