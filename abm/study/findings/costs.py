"""What does it cost: in money, over the simulated days."""

from collections.abc import Iterable

from abm.study.findings import parts
from abm.study.findings.limits import NODAL
from abm.study.findings.parts import Summary, money
from abm.study.findings.totals import total_cost

_LARGE_DEFICIT = 0.05


def of_run(summary: Summary, run: Summary, baseline: str) -> list[str]:
    """`baseline` names the market that `gain_per_day` is measured against."""
    if run.get("real_cost") is None:
        return unpriced(summary)
    gain, days = summary["gain_per_day"], summary["days"]
    change = f"{money(abs(gain) * days, summary)} ({money(abs(gain), summary)} a day)"
    against = f"That is {change} {'less' if gain > 0 else 'more'} than with {baseline}"
    if round(gain * days, 2) == 0:
        against = f"That is the same as with {baseline}"
    unreal = "The feeder cannot carry all of these loads." * bool(run["limits"]["unsolved_steps"])
    return [parts.paragraph(f"{whole(summary, run)}.", f"{against}.", unreal)]


def whole(summary: Summary, run: Summary) -> str:
    return (
        f"Over {parts.period(summary)}, energy, losses and the households' own costs come to "
        f"{money(total_cost(run), summary)}"
    )


def unpriced(summary: Summary) -> list[str]:
    if summary["currency"] is None:
        return ["Nothing here has a value in money, since energy is free at a voltage weight of 1."]
    return [
        "The release that wrote this result kept no real cost apart from its voltage term. Repeat "
        "the command to get it."
    ]


def caveats(summary: Summary, runs: Iterable[Summary]) -> list[str]:
    """What the amounts leave out."""
    checked = [run["limits"] for run in runs if run.get("real_cost") is not None]
    lines = []
    if any(limits["broken_steps"] for limits in checked):
        lines.append("No amount counts what broken limits cost in outages, ageing or new plant.")
    if any(limits["unsolved_steps"] for limits in checked):
        lines.append(
            "Steps with no AC solution are counted as if their loads could flow, with the "
            f"{parts.model_name(summary).lower()} model's losses."
        )
    return lines


def discounted(summary: Summary) -> list[str]:
    """Load that can wait is put off under any tariff, which the gains in money then count."""
    if summary.get("long_run") is not False or not {"ev", "heat_pump"} & set(summary["devices"]):
        return []
    return [
        "These homes discount the future, so they put off load even on a flat rate. To compare "
        "tariffs alone: --set training.discount=1"
    ]


def deficit(summary: Summary, run: Summary, whose: str = "") -> list[str]:
    """Under steep prices, each prosumer can be paid for the same breach that it averts."""
    if summary.get("cost") != "limits" or not run["has_true_bills"] or run["dso_surplus"] is None:
        return []
    cost = run["bills"] - run["dso_surplus"]
    if run["dso_surplus"] > -_LARGE_DEFICIT * abs(cost):
        return []
    return [
        f"The bills{whose} fall {money(-run['dso_surplus'], summary)} short of the "
        f"{parts.rounded(cost)} that energy and losses cost."
    ]


def paid_for_voltage(summary: Summary, run: Summary) -> list[str]:
    """Energy and marginal losses cover the cost, so a deficit comes from the voltage term."""
    is_nodal = summary.get("cost") == "paper" and summary["tariff"] in NODAL
    if not is_nodal or run.get("collected") is None or not run["has_true_bills"]:
        return []
    if run["collected"] > -_LARGE_DEFICIT * abs(run["real_cost"]):
        return []
    return [
        f"The bills fall {money(-run['collected'], summary)} short of the cost of energy and "
        "losses: the voltage weight pays prosumers for evening out the voltages."
    ]


def inflated(summary: Summary) -> list[str]:
    """Past collapse the AC cost is a continuation, and only a penalty is kept out of welfare."""
    if summary.get("cost") == "limits" or summary.get("baseline", {}).get("has_true_bills", True):
        return []
    return ["With no control the grid collapses, which inflates that gain. Read the real one."]
