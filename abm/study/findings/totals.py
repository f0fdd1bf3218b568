"""Simulations side by side: on the grid, and in money."""

from collections.abc import Mapping

from abm.study.findings.limits import hours
from abm.study.findings.parts import Summary, Table, model_name, number, period, rounded, span

Runs = Mapping[str, Summary]
"""Simulations' totals, by the heading of their column."""

_COUNTS = {
    "broken_steps": "Hours that break a limit",
    "unsolved_steps": "  no AC solution",
    "out_of_band_steps": "  a customer out of band",
    "overloaded_steps": "  an overload",
}
_THREE_PHASE = {
    "ac_unbalance_max": ("Highest unbalance, %", 100),
    "ac_neutral_volts_max": ("Highest neutral, V", 1),
}
_DEVICE_LABELS = {
    "unmet_ev_kwh": "EV charge missing, kWh",
    "discomfort_degree_hours": "Discomfort, °C h",
    "curtailed_kwh": "PV curtailed, kWh",
}


def feeder_tables(summary: Summary, columns: Runs) -> list[Table]:
    """With a count of broken limits in AC, the priced model's figures are a detail."""
    runs, model, header = list(columns.values()), model_name(summary), ["", *columns]
    title, priced = f"The feeder over {period(summary)}", []
    if summary.get("network") != "ac" or runs[0]["ac_failures"] is None:
        priced = [
            [f"{model} voltage, p.u.", *(span(run["v_min"], run["v_max"]) for run in runs)],
            [f"{model} steps out of band", *(number(run["steps_out_of_band"]) for run in runs)],
            [f"{model} peak import, kW", *(number(run["peak_import_kw"]) for run in runs)],
            [f"{model} losses, kWh", *(number(run["losses_kwh"]) for run in runs)],
        ]
    if (runs[0].get("limits") or {}).get("broken_share") is not None:
        detail = Table("In the model that sets the prices", header, priced, is_detail=True)
        return [Table(title, header, _in_ac(runs)), *[detail] * bool(priced)]
    if runs[0]["ac_failures"] is not None:  # Release 0.1 recorded no `limits`.
        rows = [
            ["Steps with no AC solution", *(number(run["ac_failures"]) for run in runs)],
            ["AC voltage, p.u.", *(span(run["ac_v_min"], run["ac_v_max"]) for run in runs)],
        ]
    else:
        rows = [[f"{model} steps with an overload", *(_count(r["overloaded_steps"]) for r in runs)]]
    return [Table(title, header, rows + priced)]


def _in_ac(runs: list[Summary]) -> list[list[str]]:
    limits, rows = [run["limits"] for run in runs], []
    for key, label in _COUNTS.items():
        if key == "broken_steps" or any(each[key] for each in limits):
            rows.append([label, *(_count(hours(each, each[key])) for each in limits)])
    if limits[0]["rated"]:
        peaks = ([r["value"] for r in each["worst"] if r["kind"] == "loading"] for each in limits)
        rows.append(["Highest loading, %", *(f"{100 * p[0]:.0f}" if p else "-" for p in peaks)])
    solved = ", where solved" * any(run["ac_failures"] for run in runs)
    rows += [
        ["Customers' voltage, p.u.", *map(_at_customers, limits)],
        [f"AC peak import{solved}, kW", *(number(run["ac_peak_import_kw"], 3) for run in runs)],
        [f"AC losses{solved}, kWh", *(number(run["ac_losses_kwh"], 3) for run in runs)],
    ]
    return rows + [
        [label, *(number(run[key] and scale * run[key], 3) for run in runs)]
        for key, (label, scale) in _THREE_PHASE.items()
        if runs[0].get(key) is not None
    ]


def _at_customers(limits: Summary) -> str:
    """The range that the band is for. Other buses, such as a regulator's, may lie beyond it."""
    volts = [row["value"] for row in limits["worst"] if row["kind"].endswith("voltage")]
    return span(min(volts, default=None), max(volts, default=None))


def _count(count: float | None) -> str:
    return "not rated" if count is None else f"{count:,.10g}"


def total_cost(run: Summary) -> float:
    """In currency. The real gain is the fall in this."""
    return run["real_cost"] + run["household_costs"] - run["stored_value"]


def cost_table(summary: Summary, columns: Runs) -> list[Table]:
    runs, unit = list(columns.values()), summary["currency"]
    amounts = {}
    if runs[0].get("real_cost") is not None:
        amounts = {
            "Energy and losses": [run["real_cost"] for run in runs],
            "  of which losses": [run["losses_cost"] for run in runs],
            "Households' own costs": [run["household_costs"] for run in runs],
            "Drawn from storage": [-run["stored_value"] for run in runs],
            "Total cost": [total_cost(run) for run in runs],
        }
    rows = [[label, *map(rounded, values)] for label, values in amounts.items()]
    if unit:
        rows.append(["Bills", *(_billed(run, "bills") for run in runs)])
        key, cost = "collected", "energy and losses"
        if key not in runs[0]:  # Release 0.1 counted its voltage term as a cost.
            key, cost = "dso_surplus", "the DSO's cost"
        rows.append([f"  beyond {cost}", *(_billed(run, key) for run in runs)])
    for key in (key for key in runs[0]["devices"] if any(run["devices"][key] for run in runs)):
        own = (f"{run['devices'][key]:z,.1f}" for run in runs)
        rows.append([_DEVICE_LABELS.get(key, key), *own])
    title = f"Costs{f' in {unit}' if unit else ''} over {period(summary)}"
    return [Table(title, ["", *columns], rows)] * bool(rows)


def _billed(run: Summary, key: str) -> str:
    return rounded(run[key]) if run.get("has_true_bills", True) else "collapsed"
