"""Yearly bills under each tariff: by kind of home, against the cost caused, and month by month."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from abm.market.recovery import YEAR_HOURS
from abm.scenario.setup import Setup
from abm.study.simulation import Simulation

_THIRDS = {"use": ("low", "middle", "high"), "place": ("near", "middle", "far")}
_LEAST_MONTH = 0.5  # A month counts towards the variation if this much of it was simulated.
_CENT = 0.005
_LEAST_SPREAD = 0.25  # Less in use is only from dividing each bus's load among whole homes.


def homes_table(setup: Setup) -> pd.DataFrame:
    """What tells homes apart, under any tariff. Use is that of the inelastic demand."""
    homes, bus = setup.households, setup.cost.bus
    table = {"prosumer": homes.names, **setup.places.labels(bus)}
    table |= {f"owns_{name}": owns > 0 for name, owns in homes.owns.items()}
    table["demand_kwh"] = homes.demand_kw * YEAR_HOURS
    for kind, values in (("use", homes.demand_kw), ("place", setup.wiring.distance[bus])):
        # Equal values share a third, so no group is an accident of the order.
        below = pd.Series(values.round(12)).rank().to_numpy() - 0.5
        table[kind] = np.array(_THIRDS[kind])[(3 * below / len(values)).astype(int)]
    return pd.DataFrame(table)


def groups_of(setup: Setup) -> dict[tuple[str, str], np.ndarray]:
    """The members of each group that has any. A home is in that of each device that it owns."""
    homes, table = setup.households, homes_table(setup)
    groups = {("owns", "nothing"): homes.device_counts + np.zeros(len(homes)) == 0}
    groups |= {("owns", name): owns > 0 for name, owns in homes.owns.items()}
    names = {**_THIRDS, "phase": sorted(set(table["phase"])) if "phase" in table else ()}
    if homes.demand_kw.max() < (1 + _LEAST_SPREAD) * homes.demand_kw.min():
        del names["use"]
    for kind, own in names.items():
        groups |= {(kind, name): (table[kind] == name).to_numpy() for name in own}
    return {
        (kind, name): members
        for (kind, name), members in groups.items()
        if members.any() and (kind == "owns" or not members.all())
    }


def group_means(setup: Setup, columns: Mapping[str, Any]) -> list[dict[str, Any]]:
    """A row for each group, with the mean of each column of values by prosumer."""
    return [
        {"by": kind, "group": name, "homes": int(members.sum())}
        | {key: np.asarray(values)[members].mean() for key, values in columns.items()}
        for (kind, name), members in groups_of(setup).items()
    ]


def yearly(run: Simulation) -> pd.DataFrame:
    """By prosumer, in currency: the `bill` and the cost `caused` in a year, and months' figures."""
    setup, billing, balance = run.setup, run.billing, run.balance
    bills = run.by_prosumer["bill"].to_numpy()
    # What the tariff collects beyond the real cost stands for the network's, so the sums agree.
    caused = billing.caused(balance.real_cost, bills.sum() - balance.real_cost)
    per_year = setup.units.money(YEAR_HOURS / (len(run.steps) * setup.step_hours))
    counted = billing.month_shares >= _LEAST_MONTH
    months = setup.units.money(billing.bills[counted] / billing.month_shares[counted, None])
    several = len(months) > 1
    return pd.DataFrame(
        {
            "bill": per_year * bills,
            "caused": per_year * caused,
            "monthly_spread": months.std(axis=0) if several else math.nan,
            "monthly_peak_kw": billing.peak_kw[counted if several else ...].mean(axis=0),
        }
    )


def who_pays(run: Simulation, reference: Simulation) -> dict[str, Any]:
    """The keys of a comparison's row. A change is from the bill under the reference's tariff."""
    own = yearly(run)
    change, excess = own["bill"] - yearly(reference)["bill"], own["bill"] - own["caused"]
    groups = [
        {
            "by": kind,
            "group": name,
            "homes": int(members.sum()),
            "yearly_bill": own["bill"][members].mean(),
            "change": change[members].mean(),
            "winners": int((change[members] < -_CENT).sum()),
            "losers": int((change[members] > _CENT).sum()),
            "above_cost": excess[members].mean(),
        }
        for (kind, name), members in groups_of(run.setup).items()
    ]
    return {
        "yearly_bill": own["bill"].mean(),
        "winners": int((change < -_CENT).sum()),
        "losers": int((change > _CENT).sum()),
        "largest_rise": change.max(),
        "cost_gap": excess.abs().mean(),
        "monthly_spread": own["monthly_spread"].mean(),
        "monthly_peak_kw": own["monthly_peak_kw"].mean(),
        "who_pays": groups,
    }


def tables(runs: Mapping[str, Simulation]) -> dict[str, pd.DataFrame]:
    """A row for each tariff and home; and with dates, one for each month too."""
    setup = next(iter(runs.values())).setup
    homes, names, months = homes_table(setup), setup.households.names, []
    own = [pd.concat([homes, yearly(run)], axis=1).assign(tariff=n) for n, run in runs.items()]
    for name, run in runs.items():
        billing = run.billing
        for month, bills, peaks in zip(billing.months, billing.bills, billing.peak_kw, strict=True):
            row = {"tariff": name, "month": month, "prosumer": names}
            months += [pd.DataFrame(row | {"bill": setup.units.money(bills), "peak_kw": peaks})]
    found = {"who_pays": pd.concat(own)[["tariff", *own[0].columns[:-1]]]}
    by_month = pd.concat(months)
    by_month = by_month[by_month["month"] != ""]
    return found | ({"monthly_bills": by_month} if len(by_month) else {})
