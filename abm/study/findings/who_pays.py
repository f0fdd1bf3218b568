"""Who pays: cost recovery, and the bills of groups of homes."""

from abm.study.findings.parts import (
    Summary,
    Table,
    joined,
    money,
    more_or_less,
    number,
    paragraph,
    period,
)

COLLAPSED = "The grid collapses in some steps, so the bills are those of no real power flow."
_WHOLE_YEAR_DAYS = 360
_ACRONYMS = {"ev": "EV", "pv": "PV"}


def label(group: Summary) -> str:
    name = _ACRONYMS.get(group["group"], group["group"].replace("_", " "))
    words = {"owns": "Owns {}", "use": "Use: {}", "place": "Place: {}", "phase": "Phase {}"}
    return words[group["by"]].format(name)


def _in_brackets(group: Summary) -> str:
    words = label(group)
    return f"({words[0].lower()}{words[1:]})"


def recovered(summary: Summary, run: Summary) -> list[str]:
    """For one simulation's totals."""
    if not (own := run.get("recovery")):
        return []
    rates = f"the rates are multiplied by {own['rate_scale']:.4f}, and " * (own["rate_scale"] != 1)
    return [
        f"To recover energy, losses and the network, {rates}each home pays a fixed "
        f"{_whole(own['fixed_charge'])} {summary['currency']} a year, which the bills include."
    ]


def owners_and_others(summary: Summary, run: Summary) -> list[str]:
    if not run.get("has_true_bills", True):
        return [COLLAPSED]
    homes = {"a home with a device": "owners_bill", "that of one with none": "others_bill"}
    if run.get("owners_bill") is None:
        homes = {"a home": "others_bill"}
    each = [
        f"{who} is {money(run[k], summary)}" for who, k in homes.items() if run.get(k) is not None
    ]
    if not each:
        return []
    return [f"Over {period(summary)}, the mean bill of {joined(each)}."]


def answer(summary: Summary) -> str:
    """For a comparison."""
    first, *others = summary["tariffs"]
    mean = f"Under {first['tariff']} the mean bill is {money(first['yearly_bill'], summary)} a year"
    if summary["days"] < _WHOLE_YEAR_DAYS:
        mean += f", scaled from {period(summary)}"
    lines = [f"{mean}."]
    if others:
        counts = joined(f"{row['losers']:,} under {row['tariff']}" for row in others)
        lines.append(f"Of the {summary['households']:,} homes, those that pay more are {counts}.")
        pairs = ((group, row["tariff"]) for row in others for group in row["who_pays"])
        group, tariff = max(pairs, key=lambda pair: pair[0]["change"])
        if group["change"] >= 0.5:
            rise = f"{_whole(group['change'])} {summary['currency']} a year more under {tariff}"
            lines.append(f"The group that loses most {_in_brackets(group)} pays {rise}.")
    return paragraph(*lines, *_not_comparable(summary))


def details(summary: Summary) -> list[str]:
    (first, *others), lines = summary["tariffs"], []
    for row in others:
        best, worst = (end(row["who_pays"], key=lambda g: g["change"]) for end in (min, max))
        lines.append(
            f"Under {row['tariff']} the mean bill changes by "
            f"{_whole(row['yearly_bill'] - first['yearly_bill'], '+')} {summary['currency']} a "
            f"year: from {_whole(best['change'], '+')} {_in_brackets(best)} to "
            f"{_whole(worst['change'], '+')} {_in_brackets(worst)} by group."
        )
    if own := first.get("recovery"):
        lines.append(
            f"Every tariff collects its own cost of energy and losses, and "
            f"{money(own['network_cost'], summary)} for the network."
        )
    return lines


def _not_comparable(summary: Summary) -> list[str]:
    """A tariff can seem cheap only because it leaves part of the cost unpaid."""
    rows = summary["tariffs"]
    low, high = (end(rows, key=lambda row: row["collected"]) for end in (min, max))
    if rows[0].get("recovery") or round(high["collected"] - low["collected"], 2) == 0:
        return []
    return [
        f"Bills are not like for like: over {period(summary)} {low['tariff']} collects "
        f"{more_or_less(low['collected'], summary)} than energy and losses cost, and "
        f"{high['tariff']} {more_or_less(high['collected'], summary)}.",
        "To make each collect its cost: --set market.recovery=fixed",
    ]


def tables(summary: Summary) -> list[Table]:
    rows, unit = summary["tariffs"], f"{summary['currency']} a year"
    first, names = rows[0], [row["tariff"] for row in rows]
    if summary["days"] < _WHOLE_YEAR_DAYS:
        unit += f", scaled from {summary['days']:.4g} days"
    lines = [["Mean bill", *(_whole(row["yearly_bill"]) for row in rows)]]
    if first.get("recovery"):
        own = [row["recovery"] for row in rows]
        lines.append(["  fixed charge for recovery", *(_whole(r["fixed_charge"]) for r in own)])
        if any(r["rate_scale"] != 1 for r in own):
            lines.append(["  factor on the rates", *(f"{r['rate_scale']:.3f}" for r in own)])
    lines += [
        [f"Homes better off than under {names[0]}", *(number(row["winners"]) for row in rows)],
        ["Homes worse off", *(number(row["losers"]) for row in rows)],
        ["Largest rise", *(_whole(row["largest_rise"]) for row in rows)],
        ["Mean gap to the cost caused", *(_whole(row["cost_gap"]) for row in rows)],
    ]
    if first["monthly_spread"] is not None:
        lines += [
            ["A month's bill: deviation", *(_whole(row["monthly_spread"]) for row in rows)],
            ["A month's peak: mean, kW", *(number(row["monthly_peak_kw"], 3) for row in rows)],
        ]
    groups = list(zip(*(row["who_pays"] for row in rows), strict=True))
    changes = [
        [label(own), number(own["homes"]), _whole(own["yearly_bill"])]
        + [f"{_whole(other['change'], '+')} ({other['losers']})" for other in others]
        for own, *others in groups
    ]
    gaps = [[label(own[0]), *(_whole(each["above_cost"], "+") for each in own)] for own in groups]
    return [
        Table(f"Who pays, {unit}", ["", *names], lines, is_detail=True),
        Table(
            f"Mean bill under {names[0]}, and its change (in brackets: how many pay more), {unit}",
            ["", "Homes", *names],
            changes,
        ),
        Table(f"Mean bill less the cost that the home causes, {unit}", ["", *names], gaps, True),
    ]


def _whole(amount: float | None, sign: str = "") -> str:
    return "-" if amount is None else f"{amount:{sign}z,.0f}"
