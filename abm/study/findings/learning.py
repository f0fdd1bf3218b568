"""The findings of `learn`."""

from dataclasses import replace

from abm.study.findings import limits, parts, run
from abm.study.findings.parts import Findings, Summary, Table, Topic, estimate, money, number


def findings(summary: Summary) -> Findings:
    groups = ", ".join(_group(group) for group in summary["groups"])
    dso = " The DSO learns its scarcity prices." * summary.get("dso_learns", False)
    answer = [parts.market(summary), f"Learners, for {summary['days']:,} days: {groups}.{dso}"]
    simulated = {**summary, "training": {}, "days": summary.get("simulated_days", 0)}
    of_policy = run.findings(simulated)
    topics = {topic.question: topic for topic in of_policy.topics if "simulated_days" in summary}
    if holds := topics.get(parts.HOLDS):
        first, *rest = holds.lines
        lines = [f"After learning: {first[0].lower()}{first[1:]}", *rest, *_while_learning(summary)]
        topics[parts.HOLDS] = holds._replace(lines=lines, tables=[*_risks(summary), *holds.tables])
        pays = topics[parts.WHO_PAYS]
        topics[parts.WHO_PAYS] = pays._replace(lines=[*_bills(summary), *pays.lines])
    topics[parts.CONFIDENCE] = _confidence(summary)
    topics[parts.MODEL_UNITS] = _welfare(summary)
    notes = [*_books(summary), *of_policy.notes]
    return replace(of_policy, answer=answer, topics=list(topics.values()), notes=notes)


def _while_learning(summary: Summary) -> list[str]:
    spans = summary["while_learning"]
    if not spans or spans["all"]["broken_share"] is None:
        return []
    first, last = (
        f"{limits.share(span['broken_share'])} of the steps of days {_days(span)} "
        f"({limits.share(span['uncontrolled_broken_share'])} with no control)"
        for span in (spans["first"], spans["last"])
    )
    lines = [f"While they learned, with their noise, a limit broke in {first}, and {last}."]
    if (start := summary["first_year_within_risk"]) and summary["policy_broken_share"] is not None:
        lines.append(f"The first whole year within the accepted risk began on day {start:,}.")
    if summary["policy_broken_share"] is not None:
        day, risk = summary["days_to_limits"], limits.share(summary["limit_risk"])
        when = "never came" if day is None else "first came"
        lines.append(
            f"Over other days, with no noise, the policies {when} within the risk of {risk}"
            f"{'' if day is None else f' by day {day:,}'}. At the end they break a limit in "
            f"{limits.share(summary['policy_broken_share'])} of those steps."
        )
    return lines


def _days(span: Summary) -> str:
    return f"{span['first_day']:,}-{span['last_day']:,}"


def _risks(summary: Summary) -> list[Table]:
    rows = [
        [
            str(seed["seed"]),
            _days(span),
            limits.share(span["broken_share"]),
            parts.span(span["v_min"], span["v_max"]),
            "-" if span["max_loading"] is None else f"{span['max_loading']:.0%}",
        ]
        for seed in summary["runs"]
        for name, span in seed["while_learning"].items()
        if name != "all" and span["broken_share"] is not None
    ]
    header = ["Seed", "Days", "Steps beyond a limit", "Voltages, p.u.", "Highest loading"]
    return [Table("While they learned, in AC", header, rows)] * bool(rows)


def _bills(summary: Summary) -> list[str]:
    spans = summary["while_learning"]
    if not spans or spans["all"]["mean_bill_per_day"] is None:
        return []
    first, last = (
        f"{money(span['mean_bill_per_day'], summary)} a day in days {_days(span)}"
        for span in (spans["first"], spans["last"])
    )
    unreal = " Some of these bills are for loads with no AC solution."
    return [
        f"While they learned, the mean home paid {first}, and {last}. The largest bill of one home "
        f"for one day was {money(spans['all']['largest_daily_bill'], summary)}."
        + unreal
        * bool(spans["all"]["unsolved_share"])
    ]


def _confidence(summary: Summary) -> Topic:
    key, gain = "share_of_equilibrium", "welfare gain"
    if summary.get("own_bills"):  # Such an equilibrium may gain homes much and welfare little.
        key, gain = "share_of_potential", "gain to the homes"
    shares = [seed[key] for seed in summary["runs"]]
    if None in shares:
        line = f"The equilibrium has no {gain} here, so the learners have no share of it."
    elif len(shares) == 1:
        line = f"One seed reached {shares[0]:.1%} of the equilibrium's {gain}. Others differ."
    else:
        line = (
            f"{len(shares)} seeds reached {min(shares):.1%} to {max(shares):.1%} of the "
            f"equilibrium's {gain}. All else is of seed {summary['seed']}."
        )
    return Topic(parts.CONFIDENCE, [line])


def _welfare(summary: Summary) -> Topic:
    share = summary["share_of_equilibrium"]
    answer = [
        f"Welfare gain after {summary['days']:,} days: {estimate(summary, 'welfare_gain')} model "
        f"units{'' if share is None else f', {share:.1%} of the equilibrium'} (seed "
        f"{summary['seed']}; mean and 95% interval of {summary['rollouts']:,} rollouts).",
        f"The equilibrium gains {estimate(summary, 'equilibrium_gain')}, and the social optimum "
        f"{estimate(summary, 'optimum_gain')}.",
    ]
    goal = "Days to 97%"
    if summary["phases"][-1]["learners"] < summary["households"]:
        goal += " of the learners' equilibrium"
        answer.append(
            "While the others stay uncontrolled, the equilibrium among those who learn gains "
            f"{estimate(summary, 'learners_equilibrium_gain')}."
        )
    rows = [
        [
            str(seed["seed"]),
            number(seed["welfare_gain"]),
            "-" if seed["share_of_equilibrium"] is None else f"{seed['share_of_equilibrium']:.1%}",
            "not reached" if seed["days_to_97"] is None else f"{seed['days_to_97']:,}",
            number(seed["distance"], 2),
        ]
        for seed in summary["runs"]
    ]
    header = ["Seed", "Welfare gain", "Of the equilibrium", goal, "Distance from it"]
    tables = [Table("Each seed", header, rows)]
    if len(summary["phases"]) > 1:
        tables.append(_phases(summary))
    return Topic(parts.MODEL_UNITS, answer, tables)


def _group(group: Summary) -> str:
    count = f"{len(group['prosumers']):,}"
    if group["learner"] == "none":
        return f"{count} who never learn"
    since = f" from day {group['join_day']:,}" if group["join_day"] else ""
    return f"{count} {group['learner']}{since}"


def _phases(summary: Summary) -> Table:
    gains = "welfare_gain", "learners_equilibrium_gain", "equilibrium_gain", "optimum_gain"
    rows = [
        [
            f"{phase['first_day']:,}-{phase['last_day']:,}",
            phase["tariff"],
            f"{phase['voltage_weight']:g}",
            f"{phase['learners']:,}",
            *(number(phase[key]) for key in gains),
        ]
        for phase in summary["phases"]
    ]
    header = ["Days", "Tariff", "w", "Learners", "Learned", "Their eq.", "Eq.", "Optimum"]
    return Table("Welfare gain at the end of each phase, and its equilibria", header, rows)


def _books(summary: Summary) -> list[str]:
    books = summary["books"]
    if not books["estimated_readings"]:
        return []
    return [
        f"The DSO priced {books['estimated_readings'] / books['readings']:.1%} of the readings on "
        f"an estimate. Final bills come to {books['final_bills']:,.2f} model units: "
        f"{books['charged']:,.2f} charged, and {books['unsettled']:,.2f} still to be settled."
    ]
