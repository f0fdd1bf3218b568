"""The findings of `sweep`."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

from abm.common.errors import listing
from abm.common.estimate import Estimate
from abm.study.findings import confidence, parts, ranking
from abm.study.findings.limits import Grade, Standing, share
from abm.study.findings.metrics import label_of, setting, short_names, unit_of
from abm.study.findings.parts import Findings, Summary, Table, Topic, plural
from abm.study.findings.ranking import Candidate

_MOST_SENTENCES = 6
_MOST_COLUMNS = 6

Names = Mapping[str, str]
"""The short name of each key of the grid."""
Means = dict[tuple[Any, ...], dict[str, float]]
"""By the values of the grid's keys, then by metric."""


def findings(summary: Summary) -> Findings:
    names, seeds = short_names(summary["grid"]), len(summary["seeds"])
    factors = [
        f"{len(values)} values of {names[key]}" if len(values) > 1 else f"{names[key]} {values[0]}"
        for key, values in summary["grid"].items()
    ]
    where = f" on {parts.feeder_name(summary)}" if "feeder" in summary else ""
    answer = [
        f"A sweep of abm {summary['command']}{where}: "
        f"{' by '.join([*factors, plural(seeds, 'seed')])}."
    ]
    if summary["failed"]:
        answer.append(
            f"{summary['failed']:,} of {summary['cells']:,} cells FAILED, and are left out of the "
            "means. With --overwrite, the same command tries them again and keeps the others."
        )
    means: Means = {}
    for row in summary["results"]:
        means.setdefault(tuple(row[key] for key in names), {})[row["metric"]] = row["mean"]
    topics = [
        _holds(summary, names, means),
        _cost(summary, names, means),
        _who_pays(summary, names),
        _confidence(summary, names),
        _in_model_units(summary, names, means),
    ]
    tables = []
    if summary["failures"]:
        keys = [key for key in summary["failures"][0] if key != "error"]
        rows = [[str(row[key]) for key in (*keys, "error")] for row in summary["failures"]]
        tables.append(Table("Failed cells", [*(names.get(k, k) for k in keys), "Reason"], rows))
    has_one_price = {"recorded_prices", "reference_price"} <= set(summary)
    notes = parts.notes(summary) if has_one_price else list(summary["notes"])
    checks = _ac_check(summary, names)
    return Findings(answer, tables, _certificate(summary, names), checks, notes, topics)


def _standing(summary: Summary, means: Mapping[str, float]) -> Standing:
    """Of one setting. Release 0.1 counted no broken steps, and nothing does with no AC."""
    if part := means.get("broken_share"):
        is_within = part <= summary.get("limit_risk", 0) and not means.get("ac_failures")
        words = f"breaks a limit {share(part)} of the time"
        return Standing(Grade.WITHIN_RISK if is_within else Grade.BREAKS, words)
    if part == 0:
        return Standing(Grade.HOLDS, "holds every limit")
    low, high = summary.get("voltage_band", (0, math.inf))
    counts = "ac_failures", "ac_overloaded_steps", "overloaded_steps", "steps_out_of_band"
    if any(map(means.get, counts)) or not (
        low <= means.get("ac_v_min", low) and means.get("ac_v_max", high) <= high
    ):
        return Standing(Grade.BREAKS, "breaks a limit")
    return Standing(Grade.UNCHECKED, "is not seen to break a limit")


def _holds(summary: Summary, names: Names, means: Means) -> Topic:
    standings = {place: _standing(summary, own) for place, own in means.items()}
    held = [place for place, own in standings.items() if not own.is_broken]
    count, over = plural(len(means), "setting"), _over(summary)
    if len(held) == len(means):
        first = f"The feeder {max(standings.values()).words} in each of {count}{over}."
    else:
        first = f"The feeder breaks a limit in {len(means) - len(held):,} of {count}{over}."
    if worst := summary.get("worst_cell"):
        first += (
            f"\nIt does so most at {_place(worst, names)} (seed {worst['seed']}), "
            f"{share(worst['broken_share'])} of the time."
        ) + f"\nWorst there: {worst['worst']}." * bool(worst["worst"])
    lines = [first]
    if 0 < len(held) < len(means):
        places = (f"({setting(dict(zip(names, place, strict=True)), names)})" for place in held)
        lines.append(f"It holds at {listing(places, _MOST_SENTENCES)}.")
    if not _rows(summary, "broken_share"):
        lines += _band(summary, names)
    voltage = "ac_v_min" if _rows(summary, "broken_share") else "v_min"
    tables = _tables(summary, names, "broken_share", voltage, "peak_import_kw")
    return Topic(parts.HOLDS, lines, tables, len(held) < len(means))


def _over(summary: Summary) -> str:
    return f" over {parts.period(summary)}" if "days" in summary else ""


def _cost(summary: Summary, names: Names, means: Means) -> Topic:
    tables = _tables(summary, names, "gain_per_day", "real_cost", "losses_kwh")
    if not summary.get("currency") or not _rows(summary, "gain_per_day"):
        return Topic(parts.COST, ["These cells have no real gain in one currency."], tables)
    tariff = "the same tariff"
    if summary["command"] == "compare":
        tariff = summary["grid"]["market.tariff"][0]
    against = f"no control under {summary.get('tariff', tariff)}"

    def amount(gain: float) -> str:
        return f"{parts.money(gain, summary)} a day"

    lines = _ranked(summary, names, means, summary.get("real_rankings", ()), amount, against)
    first, *details = lines or _range(summary, "gain_per_day", names, f", over {against}")
    first = parts.paragraph(*_range(summary, "real_cost", names, _over(summary)), first)
    return Topic(parts.COST, [first], tables, False, details)


def _who_pays(summary: Summary, names: Names) -> Topic:
    metrics = [m for m in ("owners_bill", "others_bill") if _rows(summary, m)] or ["bills"]
    lines = [line for m in metrics for line in _range(summary, m, names, _over(summary))]
    each = "For each home's bill, run one setting with abm run or abm compare."
    return Topic(
        parts.WHO_PAYS,
        [parts.paragraph(*lines), each] if lines else [each],
        _tables(summary, names, *metrics),
    )


def _confidence(summary: Summary, names: Names) -> Topic:
    rows, seeds = _rows(summary, "converged"), len(summary["seeds"])
    unsettled = [f"({_place(row, names)})" for row in rows if row["mean"] < 1]
    line = (
        f"Each ± is a 95% interval over {seeds} seeds."
        if seeds > 1
        else "One seed has no interval."
    )
    if unsettled:
        line = (
            f"Training did NOT converge for every seed at {listing(unsettled, 4)}. "
            f"{confidence.CURE} {line}"
        )
    elif rows:
        line = f"Training converged in every cell that has a result. {line}"
    return Topic(parts.CONFIDENCE, [line], (), bool(unsettled))


def _in_model_units(summary: Summary, names: Names, means: Means) -> Topic:
    def amount(gain: float) -> str:
        return f"{parts.number(gain)} in welfare"

    ranked = _ranked(summary, names, means, summary["rankings"], amount, "no control")
    lines = ranked[:1] or _range(summary, "welfare_gain", names)
    lines += _range(summary, "share_of_equilibrium", names)
    if len(summary["grid"].get("market.voltage_weight", ())) > 1:
        lines.append("The voltage weight defines welfare: compare these at the same weight only.")
    tables = _tables(summary, names, "welfare_gain", "share_of_equilibrium")
    return Topic(parts.MODEL_UNITS, lines, tables, False, ranked[1:])


def _ranked(
    summary: Summary,
    names: Names,
    means: Means,
    rankings: list[Summary],
    amount: Callable[[float], str],
    against: str,
) -> list[str]:
    """One line for all rankings, and then one for each if they are few."""
    key, lines, leaders = summary["ranked_key"], [], []
    for each in rankings:
        candidates = []
        for entry in each["order"]:
            own = means[tuple({**each["at"], key: entry["value"]}[name] for name in names)]
            name = (
                str(entry["value"]) if key == "market.tariff" else f"{names[key]} {entry['value']}"
            )
            converged = own.get("converged", 1) == 1
            candidates.append(Candidate(name, entry["gain"], _standing(summary, own), converged))
        leader = ranking.in_order(candidates)[0]
        leaders.append(leader)
        varied = {k: value for k, value in each["at"].items() if len(summary["grid"][k]) > 1}
        leads = _leads(leader.name, each["order"][1:]) if leader is candidates[0] else ""
        start = f"At {setting(varied, names)}: " if varied else ""
        lines.append(parts.paragraph(start + ranking.best(candidates, amount, against), leads))
    if len(lines) < 2:
        return lines
    wins = Counter(leader.name for leader in leaders).most_common()
    broken = sum(leader.standing.is_broken for leader in leaders)
    unsettled = sum(not leader.converged for leader in leaders)
    first = parts.paragraph(
        f"Of {len(rankings):,} rankings, by limits and then by the gain over {against}, the first "
        f"is {listing((f'{name} in {count:,}' for name, count in wins), _MOST_SENTENCES)}.",
        f"In {broken:,} of them even the first breaks a limit." * bool(broken),
        f"In {unsettled:,} its training did NOT converge." * bool(unsettled),
    )
    return [first, *lines * (len(lines) <= _MOST_SENTENCES)]


def _leads(leader: str, others: list[Summary]) -> str:
    """A lead counts if the interval of the differences, seed by seed, is above zero."""
    clear, close = [], []
    for entry in (entry for entry in others if entry["behind"] is not None):
        if (low := entry["behind_interval"][0]) is None or low > 0:
            clear.append(f"{entry['value']} by {parts.number(entry['behind'], 2)}")
        else:
            close.append(entry["value"])
    return parts.paragraph(
        f"{leader} is ahead of {listing(clear, 4)}." * bool(clear),
        f"The lead of {leader} over {listing(close, 4)} may be chance." * bool(close),
    )


def _range(summary: Summary, metric: str, names: Names, more: str = "") -> list[str]:
    rows = sorted(_rows(summary, metric), key=lambda row: row["mean"])
    what, unit = label_of(metric, summary), unit_of(metric, summary.get("currency"))
    unit = f" {unit}" * bool(unit)
    if len(rows) < 2:
        return [f"{what}{more}: {_cell(row)}{unit}." for row in rows]
    low, high = (f"{_cell(row)}{unit} ({_place(row, names)})" for row in (rows[0], rows[-1]))
    return [f"{what}{more}: from {low} to {high}."]


def _band(summary: Summary, names: Names) -> list[str]:
    if not (rows := _rows(summary, "steps_out_of_band")):
        return []
    band = f"{parts.span(*summary['voltage_band'])} p.u." if "voltage_band" in summary else "band"
    model = parts.model_name(summary).lower()
    if not (outside := [row for row in rows if row["mean"]]):
        return [f"The {model} voltages stay within {band} in every cell."]
    worst = min(_rows(summary, "v_min"), key=lambda row: row["mean"])
    return [
        f"The {model} voltages leave {band} in {len(outside):,} of {len(rows):,} settings. They "
        f"fall furthest, to {_cell(worst)} p.u., at {_place(worst, names)}."
    ]


def _certificate(summary: Summary, names: Names) -> list[str]:
    lines = []
    if rows := _rows(summary, "nash_gap"):
        worst = max(rows, key=lambda row: row["mean"])
        lines.append(
            f"The largest Nash gap is {_cell(worst)} model units, at {_place(worst, names)}. It "
            "is a lower estimate of what all prosumers could gain by changing alone."
        )
    return lines


def _ac_check(summary: Summary, names: Names) -> list[str]:
    if not (rows := _rows(summary, "ac_failures")):
        return ["AC check: off."] if _rows(summary, "v_min") else []
    lines = ["AC check: every step of every cell has a solution."]
    if failing := [row for row in rows if row["mean"]]:
        worst = max(failing, key=lambda row: row["mean"])
        lines = [
            f"AC check: {len(failing):,} of {len(rows):,} settings have steps with no solution, "
            f"most of all {_place(worst, names)}, with {_cell(worst)} steps a run. The real "
            "feeder could not carry those loads, though the model prices them."
        ]
    if solved := _rows(summary, "ac_v_min"):
        worst = min(solved, key=lambda row: row["mean"])
        lines.append(f"The lowest AC voltage is {_cell(worst)} p.u., at {_place(worst, names)}.")
    return lines


def _tables(summary: Summary, names: Names, *metrics: str) -> list[Table]:
    """The terminal shows the first that has any rows."""
    tables = [_table(summary, metric, names) for metric in metrics if _rows(summary, metric)]
    return [table._replace(is_detail=index > 0) for index, table in enumerate(tables)]


def _table(summary: Summary, metric: str, names: Names) -> Table:
    """One key's values side by side if they are few, and a row for each setting of the rest."""
    grid, rows = summary["grid"], _rows(summary, metric)
    label, unit = label_of(metric, summary), unit_of(metric, summary.get("currency"))
    title, wide = f"{label} ({unit})" if unit else label, summary["ranked_key"]
    if wide is None or len(grid) == 1 or len(grid[wide]) > _MOST_COLUMNS:
        cells = [[*(str(row[key]) for key in grid), _cell(row), str(row["seeds"])] for row in rows]
        return Table(title, [*names.values(), label, "Seeds"], cells)
    keys, lines = [key for key in grid if key != wide], dict[tuple[str, ...], dict[Any, str]]()
    for row in rows:
        lines.setdefault(tuple(str(row[key]) for key in keys), {})[row[wide]] = _cell(row)
    return Table(
        f"{title}, by {names[wide]}",
        [*(names[key] for key in keys), *map(str, grid[wide])],
        [[*place, *(own.get(value, "-") for value in grid[wide])] for place, own in lines.items()],
    )


def _rows(summary: Summary, metric: str) -> list[Summary]:
    return [row for row in summary["results"] if row["metric"] == metric]


def _cell(row: Summary) -> str:
    if row["low"] is None or math.isclose(row["low"], row["high"], abs_tol=1e-9):
        return parts.number(row["mean"])
    return str(Estimate(row["mean"], row["low"], row["high"]))


def _place(row: Summary, names: Names) -> str:
    return setting({key: row[key] for key in names}, names) or "the only setting"
