"""The findings of `host`."""

from abm.study.findings import confidence, limits, parts
from abm.study.findings.parts import Findings, Summary, Table, Topic, joined, money, rounded

_EXTREME_BILLS = 4


def findings(summary: Summary) -> Findings:
    device = summary["device"]
    others = {name: count for name, count in summary["devices"].items() if name != device}
    market = parts.market({**summary, "devices": {device: 0, **others}})
    rows = sorted(summary["tariffs"], key=lambda row: -row["capacity"])
    low, high = summary["voltage_band"]
    check = (
        f"A share holds if at most {limits.share(summary['limit_risk'])} of the steps of "
        f"{summary['rollouts']:,} rollouts leave {low:g}-{high:g} p.u., overload a branch or have "
        "no AC solution."
    )
    topics = [_holds(summary, rows), *_in_money(summary, rows), _confidence(summary, rows)]
    answer = [market.replace(f"{device}: 0", f"{device}: varied", 1)]
    return Findings(answer, (), (), [check], parts.notes(summary), topics)


def _converged(rows: list[Summary]) -> dict[str, bool]:
    return {row["tariff"]: all(s["converged"] for s in row["by_placement"]) for row in rows}


def _holds(summary: Summary, rows: list[Summary]) -> Topic:
    device, converged = summary["device"], _converged(rows)
    first = (
        f"The largest share of homes that can have {device}: "
        + ", ".join(
            f"{_capacity(row)} under {row['tariff']}"
            + " (training did NOT converge)" * (not converged[row["tariff"]])
            for row in rows
        )
        + "."
    )
    lines = []
    for row in rows:
        searches = row["by_placement"]
        if count := sum(search["breaks_with_none"] for search in searches):
            first += (
                f"\nUnder {row['tariff']} the feeder breaks its limits with no {device} at all, in "
                f"{count} of {parts.plural(len(searches), 'placement')}."
            )
        if failure := row["first_failure"]:
            what = limits.KINDS[failure["kind"]]
            if failure["value"] is not None:
                what = f"{limits.beyond(failure)} at {failure['element']}"
            lines.append(
                f"Under {row['tariff']} with {failure['share']:.0%}, limits break in "
                f"{limits.share(failure['broken_share'])} of the steps, "
                f"{limits.time_of_day(failure['by_hour'])}. Worst: {what}."
            )
    if not summary["rated"]:
        first += "\nNo branch is rated, so only voltages bind. market.limits_kva rates some."
    placements = parts.plural(summary["placements"], "placement")
    table = Table(
        f"Hosting capacity: the median and the range of {placements}",
        ["Tariff", "Capacity", "Range", "What binds"],
        [[row["tariff"], _capacity(row), _range(row), _binding(row)] for row in rows],
    )
    return Topic(parts.HOLDS, [first, *lines], [table], rows[-1]["capacity"] < 1)


def _capacity(row: Summary) -> str:
    """Zero may only mean that the search did not try a smaller share."""
    if not row["capacity"] and (failure := row["first_failure"]) and failure["share"]:
        return f"less than {failure['share']:.0%}"
    return f"{row['capacity']:.0%}"


def _range(row: Summary) -> str:
    if row["lowest"] == row["highest"]:
        return f"always {_capacity(row)}"
    return f"{row['lowest']:.0%} to {row['highest']:.0%}"


def _binding(row: Summary) -> str:
    each = (
        f"{b['element']}: {limits.KINDS[b['kind']]} ({b['placements']})" for b in row["binding"]
    )
    return "; ".join(each) or "nothing"


def _in_money(summary: Summary, rows: list[Summary]) -> list[Topic]:
    """Each tariff at its own capacity."""
    held = [row for row in rows if row["at_capacity"]]
    if not held or not summary["currency"]:
        why = "No share holds the limits" if summary["currency"] else "Energy is free at w = 1"
        return [
            Topic(question, [f"{why}, so there is no amount to give."])
            for question in (parts.COST, parts.WHO_PAYS)
        ]
    device, unit = summary["device"], summary["currency"]
    days = {"days": summary["simulated_days"]}

    def each(key: str) -> list[str]:
        return [
            f"{money(value, summary)} under {row['tariff']}"
            + f" with {row['capacity']:.0%}" * (key == "total_cost")
            for row in held
            if (value := row["at_capacity"][key]) is not None
        ]

    cost = [
        f"At each tariff's capacity, over {parts.period(days)}, energy, losses and the "
        f"households' own costs come to {joined(each('total_cost'))}.",
        "More owners use more energy, so these amounts do not rank the tariffs. The gain is that "
        "of welfare over the same devices with no control, under that tariff and with no limits "
        "on connections.",
    ]
    groups = {f"a home with {device}": each("owners_bill"), "one without": each("others_bill")}
    bills = [f"of {who} is {joined(own)}" for who, own in groups.items() if own]
    pays = [f"At that capacity, the mean bill over those days {'. That '.join(bills)}."]
    pays[0] += "".join(
        f"\nUnder {row['tariff']} the bills are {own['bills'] / own['total_cost']:,.0f} times the "
        "cost: so near its limits, scarcity prices are extreme."
        for row in held
        if row["at_capacity"]["scarcity_priced"]
        and (own := row["at_capacity"])["bills"] > _EXTREME_BILLS * own["total_cost"] > 0
    )
    gain = f"Gain{' a day' if summary.get('long_run') else ', discounted'}"
    keys = "total_cost", "owners_bill", "others_bill"
    table = Table(
        f"At the capacity, in {unit} over {parts.period(days)}",
        ["Tariff", "Owners", gain, "Total cost", "An owner's bill", "Another's bill"],
        [
            [
                row["tariff"],
                f"{row['capacity']:.0%}",
                rounded(row["gain"]),
                *(rounded(row["at_capacity"][key]) for key in keys),
            ]
            for row in held
        ],
    )
    return [Topic(parts.COST, cost, [table]), Topic(parts.WHO_PAYS, pays)]


def _beyond_the_risk(summary: Summary, rows: list[Summary]) -> list[str]:
    """The search counts on short rollouts, in which cars have not yet come back from long trips."""
    shares = {r["tariff"]: (r["at_capacity"] or {}).get("simulated_broken_share") for r in rows}
    over = [
        f"{limits.share(part)} under {name}"
        for name, part in shares.items()
        if part and part > summary["limit_risk"]
    ]
    days = parts.period({"days": summary["simulated_days"]})
    return (
        [
            f"The capacity may be too high: there, of the steps of {days}, limits break in "
            f"{joined(over)}. Try a smaller share with abm run."
        ]
        if over
        else []
    )


def _confidence(summary: Summary, rows: list[Summary]) -> Topic:
    spread = "One placement of the owners shows no spread. Raise --placements."
    if summary["placements"] > 1:
        ranges = joined(f"{_range(row)} under {row['tariff']}" for row in rows)
        spread = f"Over {summary['placements']} placements of the owners, the capacity is {ranges}."
    failures = [
        f"FAILED: {each['tariff']}, placement {each['placement']}: {each['error']}"
        for each in summary["failures"]
    ]
    converged, doubts = _converged(rows), _beyond_the_risk(summary, rows)
    lines = [
        parts.paragraph(confidence.convergence(converged), spread, *doubts, *failures[:1]),
        *failures[1:],
        f"Each search ends within {summary['resolution']:.0%} of the homes, or one home.",
    ]
    return Topic(
        parts.CONFIDENCE, lines, (), bool(failures or doubts) or not all(converged.values())
    )
