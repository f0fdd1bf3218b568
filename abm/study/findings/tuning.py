"""The findings of `tune`."""

from abm.study.findings import confidence, costs, limits, parts, totals, who_pays
from abm.study.findings.parts import Findings, Summary, Table, Topic, number, span


def findings(summary: Summary) -> Findings:
    trials, topics = summary["trials"], [_holds(summary)]
    states = {f"w = {trial['voltage_weight']:g}": trial["converged"] for trial in trials}
    sure = [confidence.convergence(states)]
    if run := summary.get("totals"):
        topics += [_cost(summary, run), _who_pays(summary, run)]
        sure += confidence.days_broken(summary, run) + confidence.gain_interval(summary, summary)
    else:
        topics.append(Topic(parts.COST, costs.unpriced(summary)))
    fitted = "The weight is fitted to the simulated days. Other days may need a higher one."
    topics.append(
        Topic(parts.CONFIDENCE, [parts.paragraph(*sure), fitted], (), False in states.values())
    )
    return Findings([parts.market(summary)], notes=parts.notes(summary), topics=topics)


def _market(summary: Summary) -> str:
    return f"{summary['tariff']} at w = {summary['shown_weight']:g}"


def _holds(summary: Summary) -> Topic:
    weight, trials = summary["voltage_weight"], summary["trials"]
    goal = (
        f"the {summary['judged_by']} voltages within {span(*summary['voltage_band'])} p.u. over "
        f"{parts.period(summary)}"
    )
    verdict = f"The lowest voltage weight that keeps {goal} is {weight}."
    if weight is None:
        verdict = (
            f"No voltage weight keeps {goal}, of the {len(trials)} tried from 0 to 1. "
            "Widen the band, lower the load, or add devices."
        )
    is_broken, (low, high) = weight is None, summary["voltage_band"]
    for trial in (trial for trial in trials if trial["voltage_weight"] == weight):
        solved = trial["ac_v_min"] is not None
        if trial["ac_failures"] or (
            solved and not low <= trial["ac_v_min"] <= trial["ac_v_max"] <= high
        ):
            verdict += "\nAt that weight the AC voltages do not hold the band. Tune with --ac."
            is_broken = True
    lines, tables = [verdict], [_trials(summary)]
    if run := summary.get("totals"):
        first, *rest = limits.holds(summary, run, f" under {_market(summary)}")
        idle = limits.standing(summary, summary["baseline"]).words
        lines = [
            parts.paragraph(verdict, first),
            *rest,
            f"With no control under {summary['tariff']}, it {idle}.",
        ]
        tables += limits.worst_table({"": run})
        is_broken |= limits.standing(summary, run).is_broken
    return Topic(parts.HOLDS, lines, tables, is_broken)


def _trials(summary: Summary) -> Table:
    rows = [
        [
            f"{trial['voltage_weight']:g}",
            span(trial["v_min"], trial["v_max"]),
            span(trial["ac_v_min"], trial["ac_v_max"]),
            number(trial["ac_failures"]),
            "-" if trial.get("broken_share") is None else limits.share(trial["broken_share"]),
            "yes" if trial["in_band"] else "no",
            parts.rounded(trial.get("total_cost")),
        ]
        for trial in summary["trials"]
    ]
    voltages = f"{parts.model_name(summary)} voltage", "AC voltage", "No AC solution"
    header = ["Weight", *voltages, "Limits broken", "In band", f"Cost, {parts.money_unit(summary)}"]
    return Table("Weights tried", header, rows)


def _columns(summary: Summary) -> totals.Runs:
    return {
        _market(summary): summary["totals"],
        f"{summary['tariff']} at w = 0": summary["unweighted"],
        f"{_market(summary)}, no control": summary["baseline"],
    }


def _cost(summary: Summary, run: Summary) -> Topic:
    lines = costs.of_run(summary, run, f"no control under {summary['tariff']}")
    if run["real_cost"] is None:
        return Topic(parts.COST, lines)
    if summary["shown_weight"]:
        change = totals.total_cost(run) - totals.total_cost(summary["unweighted"])
        lines[0] += (
            f"\nIt is {parts.more_or_less(change, summary)} than under {summary['tariff']} at "
            f"w = 0, where the feeder {limits.standing(summary, summary['unweighted']).words}."
        )
    lines += costs.caveats(summary, _columns(summary).values())
    return Topic(parts.COST, lines, totals.cost_table(summary, _columns(summary)))


def _who_pays(summary: Summary, run: Summary) -> Topic:
    if run["bills"] is None:
        return Topic(parts.WHO_PAYS, costs.unpriced(summary))
    lines, rows = who_pays.owners_and_others(summary, run), summary["groups"]
    rewards = costs.paid_for_voltage(summary, run)
    if not summary["shown_weight"] or not run["has_true_bills"]:
        return Topic(parts.WHO_PAYS, lines)
    against = f"under {summary['tariff']} at w = 0"
    change = parts.more_or_less(run["bills"] - summary["unweighted"]["bills"], summary)
    lines[0] = parts.paragraph(lines[0], f"Together they pay {change} than {against}.", *rewards)
    table = Table(
        f"Mean bills in {summary['currency']} over {parts.period(summary)}",
        ["", "Homes", _market(summary), f"Change from that {against}"],
        [
            [
                who_pays.label(row),
                number(row["homes"]),
                parts.rounded(row["bill"]),
                parts.rounded(row["change"], "+"),
            ]
            for row in rows
        ],
    )
    return Topic(parts.WHO_PAYS, lines, [table])
