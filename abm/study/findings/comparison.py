"""The findings of `compare`."""

from abm.study.findings import confidence, costs, limits, parts, ranking, totals, who_pays, without
from abm.study.findings.limits import Grade
from abm.study.findings.parts import (
    Findings,
    Summary,
    Table,
    Topic,
    amount,
    estimate,
    joined,
    paragraph,
)
from abm.study.findings.ranking import Candidate

_TRAINING = {True: "converged", False: "NOT converged", None: "not tested"}
_GRADES = {
    Grade.HOLDS: "held",
    Grade.UNCHECKED: "unchecked",
    Grade.WITHIN_RISK: "broken, within the risk",
    Grade.BREAKS: "BROKEN",
}


def findings(summary: Summary) -> Findings:
    rows = {row["tariff"]: row for row in summary["tariffs"]}
    columns = {f"{baseline_tariff(summary)}, no control": summary["baseline"], **rows}
    columns |= without.column(summary)
    topics = [
        _holds(summary, rows, columns),
        _cost(summary, rows, columns),
        _who_pays(summary, rows),
        _confidence(summary, rows),
        _in_model_units(summary, rows),
    ]
    checks = [_ac_check(rows)]
    return Findings([parts.market(summary)], (), (), checks, parts.notes(summary), topics)


def _ac_check(rows: totals.Runs) -> str:
    first = next(iter(rows.values()))
    if first["ac_failures"] is None:
        return parts.ac_check(first)
    failing = [f"{n:,} under {name}" for name, row in rows.items() if (n := row["ac_failures"])]
    if not failing:
        return "AC check: every step has a solution under every tariff."
    return (
        f"AC check: of {first['steps']:,} steps, those with no solution are {joined(failing)}.\n"
        "The real feeder could not carry those loads, though the model prices them."
    )


def baseline_tariff(summary: Summary) -> str:
    return summary.get("baseline_tariff", summary["tariffs"][0]["tariff"])


def candidates(summary: Summary, key: str) -> list[Candidate]:
    return [
        Candidate(
            row["tariff"],
            row[key],
            limits.standing(summary, row, row.get("solver_limits")),
            row["converged"],
        )
        for row in summary["tariffs"]
    ]


def _holds(summary: Summary, rows: totals.Runs, columns: totals.Runs) -> Topic:
    def by_breaches(one: Candidate) -> tuple[int, int]:
        return one.standing.grade, rows[one.name].get("limits", {}).get("broken_steps") or 0

    ranked = sorted(candidates(summary, "welfare_gain"), key=by_breaches)
    held = [one for one in ranked if not one.standing.is_broken]
    broken, over = ranked[len(held) :], f"Over {parts.period(summary)} it"
    first = [f"{over} breaks a limit under every tariff."]
    if held:
        first = [f"{over} {held[0].standing.words} under {joined(one.name for one in held)}."]
    first += _breaches(summary, rows, broken)
    deepest = max(rows, key=lambda name: limits.depth(rows[name]))
    if limits.depth(rows[deepest]):
        first.append(f"Worst, under {deepest}: {limits.worst_elements(rows[deepest]['limits'])}.")
    if not next(iter(rows.values())).get("limits", {}).get("rated", True):
        first.append("The branches are not rated.")
    first += without.holds(summary) + limits.frozen_taps(summary, rows.values())
    idle = limits.standing(summary, summary["baseline"]).words
    lines: list[str] = []
    details = [f"With no control under {baseline_tariff(summary)}, it {idle}."]
    for one in broken:
        row = rows[one.name]
        if row.get("limits", {}).get("broken_steps"):
            own = lines if one.name == deepest else details
            own += limits.timing(row["limits"], f" under {one.name}")
        if (solver := row.get("solver_limits")) and solver["priced"]:
            lines += limits.solver(solver, one.name)
    priced = [row for name, row in rows.items() if name in limits.NODAL]
    lines += limits.advice(summary, list(rows.values())) or limits.advice(summary, priced)
    tables = [*totals.feeder_tables(summary, columns), *limits.worst_table(dict(rows))]
    return Topic(parts.HOLDS, [paragraph(*first), *lines], tables, bool(broken), details)


def _breaches(summary: Summary, rows: totals.Runs, broken: list[Candidate]) -> list[str]:
    """Tariffs of one grade share a sentence, if the simulated hours say all of it."""
    lines, counted = [], dict[Grade, list[str]]()
    for one in broken:
        own = rows[one.name].get("limits", {})
        if own.get("broken_steps") and one.standing == limits.standing(summary, rows[one.name]):
            hours = f"{limits.duration(own)} under {one.name} ({limits.share(own['broken_share'])})"
            counted.setdefault(one.standing.grade, []).append(hours)
        else:
            lines.append(f"Under {one.name} it {one.standing.words}.")
    risk = {Grade.WITHIN_RISK: ", within the accepted risk", Grade.BREAKS: ""}
    return [f"It breaks a limit in {joined(own)}{risk[g]}." for g, own in counted.items()] + lines


def _cost(summary: Summary, rows: totals.Runs, columns: totals.Runs) -> Topic:
    first, tables = summary["tariffs"][0], totals.cost_table(summary, columns)
    if first.get("real_cost") is None:
        return Topic(parts.COST, costs.unpriced(summary), tables)
    ranked = ranking.in_order(candidates(summary, "gain_per_day"))
    against = f"no control under {baseline_tariff(summary)}"
    lines = [
        paragraph(
            f"{costs.whole(summary, summary['baseline'])} with {against}.",
            ranking.best(ranked, lambda gain: f"{parts.money(gain, summary)} a day", "that"),
        ),
        *without.cost(summary, first),
        *costs.caveats(summary, columns.values()),
        *costs.discounted(summary),
    ]
    cells = [
        [
            one.name,
            _GRADES[one.standing.grade],
            parts.rounded(totals.total_cost(rows[one.name])),
            estimate(rows[one.name], "gain_per_day"),
            _TRAINING[one.converged],
        ]
        for one in ranked
    ]
    title = f"Ranking, by limits and then by the gain over {against}, in {summary['currency']}"
    cost = f"Cost of {parts.plural(round(summary['days'], 1), 'day')}"
    table = Table(title, ["Tariff", "Limits", cost, "Gain a day", "Training"], cells)
    return Topic(parts.COST, lines, [table, *(each._replace(is_detail=True) for each in tables)])


def _who_pays(summary: Summary, rows: totals.Runs) -> Topic:
    billed = [row for row in rows.values() if row.get("has_true_bills", True)]
    if len(billed) < len(rows):
        names = joined(name for name, row in rows.items() if row not in billed)
        left_out = f"Under {names} the grid collapses in some steps, so there are no true bills."
        if summary["tariffs"][0] not in billed:
            return Topic(parts.WHO_PAYS, [f"{left_out} Put a tariff that holds first."])
        rest = _who_pays({**summary, "tariffs": billed}, {row["tariff"]: row for row in billed})
        return rest._replace(lines=[paragraph(rest.lines[0], left_out), *rest.lines[1:]])
    first, *others = rows.values()
    more = [
        line for name, row in rows.items() for line in costs.deficit(summary, row, f" under {name}")
    ]
    more += without.who_pays(summary)
    if "who_pays" in first:
        lines, details = [who_pays.answer(summary), *more], who_pays.details(summary)
        return Topic(parts.WHO_PAYS, lines, who_pays.tables(summary), False, details)
    if not others:
        return Topic(parts.WHO_PAYS, ["bills.csv has each prosumer's bill.", *more])
    counts = joined(f"{sum(r['paying_more'].values()):,} under {r['tariff']}" for r in others)
    line = (
        f"Of {summary['households']:,} prosumers, those that pay more than under {first['tariff']}"
    )
    table = Table(
        f"Mean bill less that under {first['tariff']}, {parts.money_unit(summary)}, "
        "by third of the distance from the substation (in brackets: how many pay more)",
        ["Tariff", *first["bill_change"]],
        [[row["tariff"], *_changes(row, summary)] for row in others],
    )
    return Topic(parts.WHO_PAYS, [f"{line} are {counts}.", *more], [table])


def _changes(row: Summary, summary: Summary) -> list[str]:
    return [
        f"{amount(x, summary)} ({row['paying_more'][key]})" for key, x in row["bill_change"].items()
    ]


def _confidence(summary: Summary, rows: totals.Runs) -> Topic:
    states = {name: row["converged"] for name, row in {**rows, **without.column(summary)}.items()}
    first, lines = [confidence.convergence(states)], []
    if summary["tariffs"][0].get("real_cost") is not None:
        leader = ranking.in_order(candidates(summary, "gain_per_day"))[0].name
        first += _leads(summary, leader)
        lines += confidence.days_broken(summary, rows[leader], f" under {leader}")
    if counted := {n: row["solver_limits"] for n, row in rows.items() if row.get("solver_limits")}:
        shares = joined(f"{limits.share(c['broken_share'])} under {n}" for n, c in counted.items())
        lines.append(
            f"On {next(iter(counted.values()))['steps']:,} steps of other days, limits break in "
            f"{shares}. The accepted risk is {limits.share(summary['limit_risk'])}."
        )
    lines += [confidence.ONE_DRAW] * bool(lines)
    return Topic(parts.CONFIDENCE, [paragraph(*first), *lines], (), False in states.values())


def _leads(summary: Summary, leader: str) -> list[str]:
    """Tariffs meet the same days, so a difference has an interval of its own."""
    pairs = [pair for pair in summary["differences"] if leader in pair["tariffs"]]
    if any(None in pair["gain_per_day_interval"] for pair in pairs):
        return [confidence.too_short(summary)]
    close = [
        next(name for name in pair["tariffs"] if name != leader)
        for pair in pairs
        if pair["gain_per_day_interval"][0] <= 0 <= pair["gain_per_day_interval"][1]
    ]
    if close:
        return [f"The gain of {leader} may differ only by chance from that of {joined(close)}."]
    return [f"The gain of {leader} differs from all the others by more than chance."] * bool(pairs)


def _in_model_units(summary: Summary, rows: totals.Runs) -> Topic:
    ranked = ranking.in_order(candidates(summary, "welfare_gain"))
    gains = ranking.listed(ranked, parts.number)
    line = f"Welfare gain over no control under {baseline_tariff(summary)}: {gains}"
    table = Table(
        f"Welfare gain, with the 95% interval of {summary['rollouts']:,} rollouts",
        ["Tariff", "Limits", "Gain", "Solved by", "Training"],
        [
            [
                one.name,
                _GRADES[one.standing.grade],
                estimate(rows[one.name], "welfare_gain"),
                rows[one.name]["method"],
                _TRAINING[one.converged],
            ]
            for one in ranked
        ],
        is_detail=True,
    )
    return Topic(parts.MODEL_UNITS, [line, *costs.inflated(summary)], [table])
