"""The shape of the findings, and the phrases that several commands share."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from abm.common.estimate import Estimate

Summary: TypeAlias = Mapping[str, Any]
"""The contents of a summary.json."""

ROUGH_GAP = (
    "The feeder is too large to solve again for each prosumer, so the gap is scored with the DSO's "
    "cost to second order in each one's load."
)


HOLDS, COST, WHO_PAYS, CONFIDENCE, MODEL_UNITS = QUESTIONS = (
    "Does the feeder hold?", "What does it cost?", "Who pays?", "How sure is this?",
    "In model units",
)  # fmt: skip

_MOST_LISTED = 20


class Table(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    is_detail: bool = False
    """Whether the terminal leaves it to the report."""
    file: str | None = None
    """For a list of prosumers: the file of the folder that has it."""

    @property
    def is_left_to_file(self) -> bool:
        return self.file is not None and len(self.rows) > _MOST_LISTED


class Topic(NamedTuple):
    """The answer to one of the `QUESTIONS`. Its first entry must be true when read alone."""

    question: str
    lines: Sequence[str]
    tables: Sequence[Table] = ()
    is_warning: bool = False
    details: Sequence[str] = ()
    """Lines that the terminal leaves to the report."""


@dataclass(frozen=True)
class Findings:
    """Plain text, never markup. It is read in this order: `answer`, `topics`, `tables`."""

    answer: Sequence[str]
    tables: Sequence[Table] = ()
    certificate: Sequence[str] = ()
    ac_check: Sequence[str] = ()
    notes: Sequence[str] = ()
    topics: Sequence[Topic] = ()

    @property
    def all_tables(self) -> list[Table]:
        return [*(table for topic in self.topics for table in topic.tables), *self.tables]


def number(value: float | None, digits: int = 4) -> str:
    """So many significant digits, but all of a whole part, and never an exponent."""
    if value is None:
        return "-"
    if abs(value) < 1e-9:
        return "0"
    decimals = 0 if isinstance(value, int) else digits - 1 - math.floor(math.log10(abs(value)))
    return f"{value:,.{max(0, decimals)}f}"


def amount(value: float | None, summary: Summary) -> str:
    """Money to the cent, or model units where there is no currency."""
    return f"{value:z,.2f}" if summary["currency"] and value is not None else number(value)


def rounded(value: float | None, sign: str = "") -> str:
    """Money, with cents only where they matter."""
    return "-" if value is None else f"{value:{sign}z,.{2 if abs(value) < 99.995 else 0}f}"


def money(value: float | None, summary: Summary) -> str:
    return f"{rounded(value) if summary['currency'] else number(value)} {money_unit(summary)}"


def more_or_less(change: float, summary: Summary) -> str:
    """To stand before "than"."""
    if is_nothing(change, summary):
        return "neither more nor less"
    return f"{money(abs(change), summary)} {'more' if change > 0 else 'less'}"


def is_nothing(change: float, summary: Summary) -> bool:
    """Whether it would be printed as zero."""
    return money(abs(change), summary) == money(0, summary)


def plural(count: float, noun: str) -> str:
    return f"{count:,.10g} {noun}{'s' * (count != 1)}"


def joined(words: Iterable[str]) -> str:
    *others, last = words
    return f"{', '.join(others)} and {last}" if others else last


def paragraph(*sentences: str) -> str:
    """One entry of `Topic.lines`, with a line for each sentence."""
    return "\n".join(filter(None, sentences))


def period(summary: Summary) -> str:
    return plural(round(summary["days"], 1), "simulated day")


def money_unit(summary: Summary) -> str:
    return summary["currency"] or "model units"


def estimate(summary: Summary, name: str) -> str:
    low, high = (math.nan if end is None else end for end in summary[f"{name}_interval"])
    return str(Estimate(summary[name], low, high))


def span(low: float | None, high: float | None) -> str:
    return "-" if low is None or high is None else f"{low:.3f}-{high:.3f}"


def feeder_name(summary: Summary) -> str:
    """pandapower names its networks by the functions that make them."""
    return str(summary["feeder"]).removeprefix("create_")


def market(summary: Summary) -> str:
    """One line on what was studied."""
    devices = ", ".join(f"{name}: {count:,}" for name, count in summary["devices"].items())
    parts = [f"{summary['households']:,} prosumers ({devices})"]
    if "tariff" in summary:
        parts.append(f"{summary['tariff']} tariff")
    if summary.get("network") == "ac":
        parts.append("three-phase AC prices" if summary.get("three_phase") else "AC prices")
    if summary.get("cost", "paper") != "paper":
        low, high = summary["voltage_band"]
        is_limits = summary["cost"] == "limits"
        parts.append(f"limits of {low:g}-{high:g} p.u." if is_limits else f"{summary['cost']} cost")
    elif summary["kind"] not in ("tune", "reproduce"):
        parts.append(f"voltage weight {summary['voltage_weight']:g}")
    return f"{feeder_name(summary)}: {', '.join(parts).removesuffix('.')}."


def model_name(summary: Summary) -> str:
    """Of the flow behind `v_min` and its like. A three-phase feeder has only the priced one."""
    return "Priced" if summary.get("three_phase") else "Linear"


def notes(summary: Summary) -> list[str]:
    lines = list(summary["notes"])
    if summary["currency"] and not summary["recorded_prices"]:
        price = f"{summary['reference_price']:g} {summary['currency']}/MWh"
        lines.append(f"The wholesale price is synthetic, with a mean of {price}.")
    return lines


def ac_check(totals: Summary, whose: str = "") -> str:
    """What the AC power flow made of a simulation."""
    failures, steps = totals["ac_failures"], totals["steps"]
    voltages = f"bus voltages {span(totals['ac_v_min'], totals['ac_v_max'])} p.u."
    if failures is None:
        return f"AC check{whose}: off."
    if not failures:
        return f"AC check{whose}: all {steps:,} steps have a solution, with {voltages}"
    rest = f" The other steps have {voltages}" if failures < steps else ""
    return (
        f"AC check{whose}: {failures:,} of {steps:,} steps have no solution. The real feeder could "
        f"not carry those loads, though the model prices them.{rest}"
    )
