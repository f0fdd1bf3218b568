"""How sure is this: convergence, the length of the simulation, and counts on other days."""

import math
from collections.abc import Mapping

from abm.study.findings import parts
from abm.study.findings.limits import share
from abm.study.findings.parts import Summary, joined, money, plural

CURE = "Raise training.rounds or training.iterations."
ONE_DRAW = (
    "Intervals (±) are 95%. They cover chance from day to day, not other seasons, other owners "
    "(households.placement) or wrong inputs."
)


def convergence(states: Mapping[str, bool | None]) -> str:
    """By the name of what was trained. None is Algorithm 1's, which has no test."""
    if unsettled := [name for name, state in states.items() if state is False]:
        return f"Training did NOT converge under {joined(unsettled)}. {CURE}"
    if None in states.values():
        return "Algorithm 1 does not test for convergence."
    return "Training converged in every case."


def too_short(summary: Summary) -> str:
    return f"With {parts.period(summary)}, the gain in money has no interval. Raise days."


def gain_interval(summary: Summary, run: Summary) -> list[str]:
    if run.get("gain_per_day") is None:
        return []
    low, high = run.get("gain_per_day_interval", (None, None))
    if low is None:
        return [too_short(summary)]
    if round(low, 2) == round(high, 2):
        return []
    chance = ", so it may be chance" * (low < 0 < high)
    return [
        f"The gain over no control lies between {parts.rounded(low)} and {money(high, summary)} "
        f"a day (95% interval){chance}."
    ]


def days_broken(summary: Summary, run: Summary, whose: str = "") -> list[str]:
    """Clopper and Pearson's interval, taking the days as independent."""
    from scipy.special import betaincinv

    if (broken := run.get("limits", {}).get("broken_days")) is None:
        return []
    days = math.ceil(summary["days"])
    high = betaincinv(broken + 1, days - broken, 0.975) if broken < days else 1.0
    if not broken:
        return [
            f"No breach{whose} in {plural(days, 'day')} shows only that fewer than "
            f"{math.floor(100 * high) + 1} days in 100 have one (95% interval)."
        ]
    low = betaincinv(broken, days - broken + 1, 0.025)
    return [f"Expect a breach{whose} on {share(low)} to {share(high)} of such days (95% interval)."]


def validation(limits: Summary | None) -> list[str]:
    """The solver's count, on draws that it did not train on."""
    if not limits:
        return []
    return [
        f"On {limits['steps']:,} steps of other days, {share(limits['broken_share'])} break a "
        f"limit, {'within' if limits['held'] else 'beyond'} the accepted risk of "
        f"{share(limits['risk'])}."
    ]


def daily_money(summary: Summary, model_units: float) -> float | None:
    """A mean of the rollouts in currency a day, where it is that: with no discount or weight."""
    if not summary.get("long_run") or not summary["currency"] or summary["voltage_weight"]:
        return None
    return model_units * summary["base_mva"] * summary["reference_price"]


def over_rollouts(summary: Summary) -> list[str]:
    low, high = (daily_money(summary, end) for end in summary["welfare_gain_interval"])
    if low is None or high is None or round(low, 2) == round(high, 2):
        return []
    return [
        f"Over {summary['rollouts']:,} rollouts of the evaluation days, the gain is "
        f"{parts.rounded(low)} to {money(high, summary)} a day."
    ]
