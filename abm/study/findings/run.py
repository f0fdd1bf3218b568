"""The findings of `run`, `train` and `simulate`."""

from abm.study.findings import confidence, costs, limits, parts, totals, who_pays, without
from abm.study.findings.parts import (
    Findings,
    Summary,
    Table,
    Topic,
    amount,
    estimate,
    number,
    paragraph,
)


def findings(summary: Summary) -> Findings:
    run = summary.get("simulation", summary.get("totals"))
    if run is None:  # Release 0.1's `train` did not simulate.
        unknown = "This result has no simulation. For one, run abm simulate --policy on its folder."
        topics = [Topic(parts.HOLDS, [unknown]), Topic(parts.CONFIDENCE, _training(summary))]
    else:
        tariff = summary["tariff"]
        columns = {tariff: run}
        if not _is_as_uncontrolled(summary, run):
            columns[f"{tariff}, no control"] = summary["baseline"]
        columns |= without.column(summary)
        topics = [
            _holds(summary, run, columns),
            _cost(summary, run, columns),
            _who_pays(summary, run),
            _confidence(summary, run),
        ]
    gain = (
        f"Welfare gain over no control under {summary['tariff']}: "
        f"{estimate(summary, 'welfare_gain')} "
        f"({'a day' if summary.get('long_run') else 'discounted'}; mean and 95% interval of "
        f"{summary['rollouts']:,} rollouts)."
    )
    topics.append(Topic(parts.MODEL_UNITS, [gain, *costs.inflated(summary)]))
    certificate = []
    if "nash_gap" in summary:
        certificate.append(
            f"Nash gap: {estimate(summary, 'nash_gap')} model units, a lower estimate of what all "
            "prosumers could gain by changing alone. abm certify searches harder and bounds it."
        )
    if summary.get("nash_gap_on_true_bills") is False:
        certificate.append(parts.ROUGH_GAP)
    checks = [] if run is None else [parts.ac_check(run)]
    return Findings([parts.market(summary)], (), certificate, checks, parts.notes(summary), topics)


def _is_as_uncontrolled(summary: Summary, run: Summary) -> bool:
    """As on a flat rate, where a car gains nothing by waiting. No control then adds nothing."""
    idle, gain = summary["baseline"], summary.get("gain_per_day")
    return (
        gain is not None
        and round(gain * summary["days"], 2) == 0
        and all(round(run[k] - idle[k], 2) == 0 for k in ("import_kwh", "peak_import_kw"))
        and run["limits"]["broken_steps"] == idle["limits"]["broken_steps"]
    )


def _validation(summary: Summary) -> Summary | None:
    """The solver's count, unless it is of the market that a stored policy came from."""
    record = summary["training"]
    return record.get("limits") if summary["kind"] != "simulate" else None


def _holds(summary: Summary, run: Summary, columns: totals.Runs) -> Topic:
    tariff, validation = summary["tariff"], _validation(summary)
    own, idle = (
        limits.standing(summary, run, validation),
        limits.standing(summary, summary["baseline"]),
    )
    is_controlled = not _is_as_uncontrolled(summary, run)
    first, *rest = limits.holds(summary, run, f" under {tariff}")
    if own.grade == limits.Grade.WITHIN_RISK:
        rest.append(f"That is within the accepted risk of {limits.share(summary['limit_risk'])}.")
    if own.is_broken and not limits.standing(summary, run).is_broken:
        first += f"\nBut it {own.words}."
    lines = [
        paragraph(first, *without.holds(summary), *limits.frozen_taps(summary, [run])),
        *rest,
        *[f"With no control under {tariff}, it {idle.words}."] * is_controlled,
        *limits.solver(validation, tariff),
        *limits.advice(summary, [run]),
    ]
    tables = [*totals.feeder_tables(summary, columns), *limits.worst_table({tariff: run})]
    return Topic(parts.HOLDS, lines, tables, own.is_broken)


def _cost(summary: Summary, run: Summary, columns: totals.Runs) -> Topic:
    first = costs.of_run(summary, run, f"no control under {summary['tariff']}")
    lines = [
        paragraph(*first, *without.cost(summary, run)),
        *costs.caveats(summary, columns.values()),
    ]
    return Topic(parts.COST, lines, totals.cost_table(summary, columns))


def _who_pays(summary: Summary, run: Summary) -> Topic:
    lines = costs.deficit(summary, run) + costs.paid_for_voltage(summary, run)
    lines += who_pays.recovered(summary, run)
    if "prosumers" not in summary:
        each = "abm simulate --policy on this folder gives each prosumer's bill."
        return Topic(parts.WHO_PAYS, [*who_pays.owners_and_others(summary, run), *lines, each])
    if run.get("collected") is not None and not lines and run["has_true_bills"]:
        beyond = parts.more_or_less(run["collected"], summary)
        lines.append(f"The bills collect {beyond} than energy and losses cost.")
        if (idle := summary["baseline"])["has_true_bills"] and summary["gain_per_day"]:
            beyond = parts.more_or_less(idle["collected"], summary)
            lines[0] += f" With no control they collect {beyond}."
    first = paragraph(_paid(summary, run), *without.who_pays(summary))
    lines = [first, *lines, "bills.csv has each prosumer's bill."]
    return Topic(
        parts.WHO_PAYS,
        lines,
        [*_groups(summary), _bills(summary)] * run.get("has_true_bills", True),
    )


def _paid(summary: Summary, run: Summary) -> str:
    rows, baseline = summary["prosumers"], f"no control under {summary['tariff']}"
    if not run.get("has_true_bills", True):
        return who_pays.COLLAPSED
    paid = parts.money(sum(row["bill"] for row in rows), summary)
    line = f"Over {parts.period(summary)} the prosumers pay {paid}"
    if rows[0]["saving"] is None:
        return f"{line}.\nWith {baseline} the grid collapses, so there are no bills to compare."
    saved = sum(row["saving"] for row in rows)
    if round(saved, 2) == 0 and not any(round(row["saving"], 2) for row in rows):
        return f"{line}, the same as with {baseline}."
    counted = ", counting what is left in store" * ("stored_value" in rows[0])
    losers = sum(round(row["saving"], 2) < 0 for row in rows)
    worse = f"{losers:,} of the {len(rows):,} {'pays' if losers == 1 else 'pay'}"
    return (
        f"{line}, {parts.more_or_less(-saved, summary)} than with {baseline}{counted}. "
        f"{worse if losers else 'None pays'} more."
    )


def _groups(summary: Summary) -> list[Table]:
    if "groups" not in summary:
        return []
    unit, keys = parts.money_unit(summary), ["bill"]
    header, title = ["", "Homes", f"Bill, {unit}"], f"Means by group over {parts.period(summary)}"
    if any(round(row["saving"] or 0, 2) for row in summary["groups"]):
        keys.append("saving")
        header.append(f"Saving, {unit}")
        title += f", and {_saving(summary)}"
    if "without" in summary:
        keys.append("bill_without")
        header.append(f"Bill {without.name(summary)}")
    rows = [
        [who_pays.label(row), number(row["homes"]), *(amount(row[key], summary) for key in keys)]
        for row in summary["groups"]
    ]
    return [Table(title, header, rows)]


def _saving(summary: Summary) -> str:
    return f"savings over no control under {summary['tariff']}"


def _bills(summary: Summary) -> Table:
    unit = parts.money_unit(summary)
    extra = {"unmet_ev_kwh": "EV short, kWh", "discomfort_degree_hours": "Discomfort, °C h"}
    extra = {key: label for key, label in extra.items() if key in summary["prosumers"][0]}
    who = [key for key in ("prosumer", "phase") if key in summary["prosumers"][0]]
    rows = [
        [
            *(row[key] for key in who),
            number(row["energy_kwh"]),
            *(amount(row[key], summary) for key in ("bill", "saving")),
            *(f"{row[key]:.1f}" for key in extra),
        ]
        for row in summary["prosumers"]
    ]
    header = [*map(str.title, who), "Net use, kWh", f"Bill, {unit}", f"Saving, {unit}"]
    title = f"Bills, and {_saving(summary)}"
    return Table(title, [*header, *extra.values()], rows, "groups" in summary, "bills.csv")


def _confidence(summary: Summary, run: Summary) -> Topic:
    first, *rest = _training(summary)
    is_unsettled = summary["training"].get("converged") is False
    if summary.get("without", {}).get("converged") is False:
        first += f" That of the feeder {without.name(summary)} did NOT."
        is_unsettled = True
    intervals = confidence.days_broken(summary, run) + confidence.gain_interval(summary, summary)
    lines = [paragraph(first, *intervals), *rest]
    lines += confidence.validation(_validation(summary)) + confidence.over_rollouts(summary)
    return Topic(
        parts.CONFIDENCE, lines + [confidence.ONE_DRAW] * bool(intervals), (), is_unsettled
    )


def _training(summary: Summary) -> list[str]:
    record = summary["training"]
    if "converged" not in record or "iterations" not in record:
        return ["The policy has no record of a solver's training, so it may be no equilibrium."]
    updates = f"{record['iterations']:,} updates"
    lines = {
        True: [f"Training converged after {updates}."],
        None: [f"Algorithm 1 ran its {updates}; it does not test for convergence."],
        False: [f"Training did NOT converge in {updates}. {confidence.CURE}"],
    }[record["converged"]]
    released = {"network": "linear", "cost": "paper"}  # What a record that is silent means.
    keys = ("tariff", "voltage_weight", *released)
    trained, now = (
        {key: {**released, **given}[key] for key in keys} for given in (record, summary)
    )
    if other := [f"{key} = {trained[key]}" for key in keys if trained[key] != now[key]]:
        lines[0] += f" The policy was trained for another market: {', '.join(other)}."
    if record["objective"] == "welfare":
        lines.append("The policy is the social optimum, which need not be an equilibrium.")
    return lines + ([record["fallback"]] if "fallback" in record else [])
