"""What learning puts the feeder and the bills through, added up for a summary."""

from typing import Any

import pandas as pd

from abm.learning.scarcity import HIGHEST_PRICE
from abm.sim.daily_log import KINDS

_FIRST_DAYS, _LAST_DAYS = 28, 365


def while_learning(days: pd.DataFrame, uncontrolled: pd.DataFrame) -> dict[str, Any]:
    """Of one seed's daily log, beside that of the same days with no control.

    The last span is a year, or the second half of a shorter run.
    """
    if days.empty:  # An earlier release did all the learning.
        return {}
    count = int(days["day"].max())
    last = min(_LAST_DAYS, (count + 1) // 2)

    def span(first: int, end: int) -> dict[str, Any]:
        own, idle = (rows[rows["day"].between(first, end)] for rows in (days, uncontrolled))
        return {
            "first_day": first,
            "last_day": end,
            "broken_share": own["broken_share"].mean(),
            "uncontrolled_broken_share": idle["broken_share"].mean(),
            "unsolved_share": own["collapse_share"].mean(),
            "v_min": own["v_min"].min(),
            "v_max": own["v_max"].max(),
            "max_loading": own["max_loading"].max(),
            "mean_bill_per_day": own["mean_bill_money"].mean(),
            "largest_daily_bill": own["largest_bill_money"].max(),
        }

    start = int(days["day"].min())  # A run that an earlier release began has no log of its start.
    return {
        "all": span(start, count),
        "first": span(start, min(start + _FIRST_DAYS - 1, count)),
        "last": span(max(start, count - last + 1), count),
    }


def days_to_limits(curve: pd.DataFrame, risk: float) -> int | None:
    """The first recorded day on which the policies, with no noise, keep within the risk."""
    days = curve.loc[curve["broken_share"] <= risk, "day"]
    return int(days.min()) if len(days) else None


def first_year_within(days: pd.DataFrame, risk: float) -> int | None:
    """The first day of the first 365 that kept within the risk as they were lived."""
    ends = days.loc[days["broken_share"].rolling(_LAST_DAYS).mean() <= risk, "day"]
    return int(ends.min()) - _LAST_DAYS + 1 if len(ends) else None


def notes(days: pd.DataFrame, risk: float) -> list[str]:
    """On a learning DSO whose prices had no effect."""
    last = days.tail(_FIRST_DAYS)
    if not any(
        last[f"{kind}_price"].min() >= HIGHEST_PRICE and last[f"{kind}_share"].mean() > risk
        for kind in KINDS
    ):
        return []
    return [
        "The DSO raised a scarcity price as far as it goes, and the limit still broke. The tariff "
        "may pass on no such price (try market.tariff=externality), or the feeder may need more "
        "flexible devices or reinforcement."
    ]
