"""Does the feeder hold, and if not where, when and by how much."""

from collections.abc import Iterable
from enum import IntEnum
from typing import NamedTuple

from abm.study.findings.parts import Summary, Table, amount, joined, number, plural, span

KINDS = {
    "loading": "overload",
    "low_voltage": "low voltage",
    "high_voltage": "high voltage",
    "collapse": "no AC solution",
}
NODAL = "nodal", "externality"
"""The tariffs that pass on the network's own prices."""
_LARGE_CHARGES = 0.05
_START_MINUTES = 60
_MOST_EXTRA_DIGITS = 4
_ARTEFACT = (
    "\nThe worst is in the first hour, when all devices start at once. It may be an artefact."
)
_MOSTLY, _LONGEST_WINDOW = 0.8, 10  # A share of the broken steps, within so many hours of the day.


class Grade(IntEnum):
    HOLDS = 0
    UNCHECKED = 1
    WITHIN_RISK = 2
    BREAKS = 3


class Standing(NamedTuple):
    grade: Grade
    words: str
    """To follow the name of a tariff or of the feeder."""

    @property
    def is_broken(self) -> bool:
        return self.grade >= Grade.WITHIN_RISK


def standing(summary: Summary, run: Summary, validation: Summary | None = None) -> Standing:
    """Of one simulation's totals. `validation` is the solver's count on other draws."""
    limits = run.get("limits") or {}
    if limits.get("broken_share") is None:
        if seen := _signs(summary, run):
            return Standing(Grade.BREAKS, f"breaks its limits ({joined(seen)})")
        if run["ac_failures"] is None:
            return Standing(Grade.UNCHECKED, "holds (in the priced model, with no AC check)")
        return Standing(Grade.HOLDS, "holds every limit")
    part, risk = limits["broken_share"], summary.get("limit_risk", 0)
    words = f"breaks a limit in {duration(limits)} ({share(part)})" if part else "holds every limit"
    if validation and not validation["held"] and part <= risk:
        others = f"{share(validation['broken_share'])} of the steps of other days"
        return Standing(
            Grade.BREAKS, f"{words}, and in {others}" if part else f"breaks a limit in {others}"
        )
    if 0 < part <= risk and not limits["unsolved_steps"]:
        return Standing(Grade.WITHIN_RISK, words)
    return Standing(Grade.BREAKS if part else Grade.HOLDS, words)


def _signs(summary: Summary, run: Summary) -> list[str]:
    """For totals with no count of broken steps: those of release 0.1, or with no AC power flow."""
    (low, high), has_ac = summary["voltage_band"], run["ac_failures"] is not None
    prefix, model = ("ac_", "AC") if has_ac else ("", "the priced model")
    least, most, overloaded = (run.get(prefix + k) for k in ("v_min", "v_max", "overloaded_steps"))
    signs = []
    if run["ac_failures"]:
        signs.append(f"{plural(run['ac_failures'], 'step')} with no AC solution")
    if least is not None and most is not None and not low <= least <= most <= high:
        signs.append(f"voltages of {span(least, most)} p.u. in {model}")
    if overloaded:
        signs.append(f"{plural(overloaded, 'step')} with an overload in {model}")
    return signs


def holds(summary: Summary, run: Summary, whose: str) -> list[str]:
    """`verdict` for any totals, followed by the times of any breaches."""
    if (run.get("limits") or {}).get("broken_share") is None:
        band = f"The band is {span(*summary['voltage_band'])} p.u."
        return [f"The feeder{whose} {standing(summary, run).words}. {band}"]
    return verdict(run, whose) + timing(run["limits"])


def verdict(summary: Summary, whose: str = "") -> list[str]:
    """Whether the simulated steps kept within the limits. Release 0.1 did not record it."""
    if "limits" not in summary:
        return []
    limits = summary["limits"]
    if limits["broken_share"] is None:
        return [f"Limits{whose} were not checked, since ac.engine is off."]
    unrated = "" if limits["rated"] else "\nThe branches are not rated."
    whole = duration(limits, limits["steps"])
    if not limits["broken_steps"]:
        closest = "; ".join(f"{value(row)} at {row['element']}" for row in _firsts(limits))
        return [f"The feeder holds{whose} in all {whole}, in AC.\nClosest: {closest}.{unrated}"]
    causes = [
        f"{duration(limits, limits[key]).split()[0]} {words}"
        for key, words in (
            ("unsolved_steps", "with no AC solution"),
            ("out_of_band_steps", "with a customer out of band"),
            ("overloaded_steps", "with an overload"),
        )
        if limits[key]
    ]
    worst = f"\nWorst: {named}." if (named := worst_elements(limits)) else ""
    return [
        f"The feeder breaks a limit{whose} in {duration(limits).split()[0]} of {whole} "
        f"({share(limits['broken_share'])}): {', '.join(causes)}.{worst}{unrated}"
    ]


def worst_elements(limits: Summary) -> str:
    """Of each kind of limit that is broken."""
    return "; ".join(
        f"{beyond(row)} at {row['element']} ({when(row)})"
        for row in _firsts(limits)
        if row["broken_steps"]
    )


def depth(run: Summary) -> float:
    """The largest breach. A doubled rating counts like 0.1 p.u. beyond the band."""
    rows = (row for row in run.get("limits", {}).get("worst", ()) if row["broken_steps"])
    each = (abs(r["value"] - r["limit"]) * (1 if r["kind"] == "loading" else 10) for r in rows)
    return max(each, default=0.0)


def _firsts(limits: Summary) -> list[Summary]:
    firsts = {row["kind"]: row for row in reversed(limits["worst"])}
    return [row for row in limits["worst"] if firsts[row["kind"]] is row]


def timing(limits: Summary, whose: str = "") -> list[str]:
    if not (longest := limits.get("longest")) or limits["broken_steps"] < 2:
        return []
    at_start = any(
        row["broken_steps"] and row["step"] * limits["step_minutes"] < _START_MINUTES
        for row in _firsts(limits)
    )
    return [
        f"Limits break{whose} on {plural(limits['broken_days'], 'day')}, "
        f"{time_of_day(limits['by_hour'])}. The longest breach lasts "
        f"{duration(limits, longest['steps'])}, from {when(longest)}." + _ARTEFACT * at_start
    ]


def time_of_day(by_hour: list[int]) -> str:
    """The shortest window, which may span midnight, that has most of the breaches."""
    for length in range(1, _LONGEST_WINDOW + 1):
        sums = [sum((by_hour * 2)[start : start + length]) for start in range(24)]
        if (most := max(sums)) >= _MOSTLY * sum(by_hour):
            start, often = sums.index(most), "always" if most == sum(by_hour) else "mostly"
            return f"{often} between {start:02d}:00 and {(start + length - 1) % 24 + 1:02d}:00"
    if by_hour.count(max(by_hour)) > 1:
        return "at many times of day"
    return f"at many times of day, most often from {by_hour.index(max(by_hour)):02d}:00"


def gain(summary: Summary) -> list[str]:
    """For a summary that has one market and its baseline."""
    if summary.get("gain_per_day") is None:
        return []
    line = (
        f"Real gain over no control under {summary['tariff']}: "
        f"{amount(summary['gain_per_day'], summary)} {summary['currency']} a day, in energy, "
        "losses and the households' own costs."
    )
    if any(run["limits"]["unsolved_steps"] != 0 for run in (summary, summary["baseline"])):
        line += " Where there is no AC solution, the losses are the linear model's."
    return [line]


def solver(limits: Summary | None, tariff: str) -> list[str]:
    """Why the search for scarcity prices did not hold the limits."""
    if not limits or limits["held"]:
        return []
    if not limits["priced"]:
        return [
            f"The {tariff} tariff passes on no scarcity price. For one that does: "
            "--set market.tariff=externality"
        ]
    found = f"{share(limits['broken_share'])} of {limits['steps']:,} steps of other days break one"
    causes = [f"{row['element']} reaches {beyond(row)}" for row in limits["worst"]]
    if limits["unsolved_share"]:
        causes.insert(0, f"{share(limits['unsolved_share'])} have no AC solution")
    return [
        f"NO policy was found that holds the limits under {tariff}, whatever the scarcity price.\n"
        f"{found}: {'; '.join(causes)}.\nThat is a search, not a proof. A capacity tariff, "
        "envelopes, more flexible devices or reinforcement may hold them."
    ]


def advice(summary: Summary, runs: list[Summary]) -> list[str]:
    """Where the paper's settings mislead, the keys that cure it. `runs` are simulations' totals."""
    checked = [run.get("limits") or {} for run in runs]
    if summary.get("cost") != "paper" or not runs or checked[0].get("broken_share") is None:
        return []
    keys = (
        "--set market.network=ac " * (summary.get("network") != "ac") + "--set market.cost=limits"
    )
    if summary.get("tariff", "nodal") not in NODAL:
        keys += " --set market.tariff=externality"
    if any(limits["unsolved_steps"] for limits in checked):
        return [f"These prices lead to loads that the real feeder cannot carry. To cure it: {keys}"]
    if all(limits["broken_steps"] for limits in checked):
        return [f"No price in this market is set to hold the limits. For prices that are: {keys}"]
    runs = [*runs, summary["baseline"]] if "baseline" in summary else runs
    charged = [
        run["voltage_charge_share"] or 0 for run in runs if not run["limits"]["out_of_band_steps"]
    ]
    if max(charged, default=0) > _LARGE_CHARGES:
        return [
            f"Voltage charges come to {max(charged):.0%} of the cost of energy, though no customer "
            f"is out of band. To charge only for scarcity: {keys}"
        ]
    return []


def frozen_taps(summary: Summary, runs: Iterable[Summary]) -> list[str]:
    """An OpenDSS model's regulators do not follow the load, which a real feeder's do."""
    has_taps = any(note.startswith("Regulator taps") for note in summary["notes"])
    if has_taps and any(run.get("limits", {}).get("out_of_band_steps") for run in runs):
        return ["Regulators are frozen at the file's loads. Real ones may hold the band better."]
    return []


def worst_table(runs: dict[str, Summary]) -> list[Table]:
    """Of simulations' totals by name. With several, only what is broken."""
    cells, several = [], len(runs) > 1
    for name, run in runs.items():
        for row in run.get("limits", {}).get("worst", ()):
            state = KINDS[row["kind"]] if row["broken_steps"] else "within"
            figures = value(row), value(row, "limit"), when(row), number(row["broken_steps"])
            if row["broken_steps"] or not several:
                cells.append([*[name] * several, row["element"], state, *figures])
    header = [*[""] * several, "Element", "State", "Worst", "Limit", "When", "Steps beyond"]
    return [Table("The worst elements, in AC", header, cells, is_detail=True)] * bool(cells)


def hours(limits: Summary, steps: int) -> float:
    return round(steps * limits["step_minutes"] / 60, 2)


def duration(limits: Summary, steps: int | None = None) -> str:
    """By default, that of the broken steps."""
    return plural(hours(limits, limits["broken_steps"] if steps is None else steps), "hour")


def value(row: Summary, key: str = "value") -> str:
    if row["kind"] == "loading":
        return f"{apart_from(row[key], row['limit'], 0, '%')} loading"
    return f"{apart_from(row[key], row['limit'], 3, 'f')} p.u."


def apart_from(figure: float, limit: float, digits: int, form: str) -> str:
    """With more digits, if it takes them to tell the figure from its limit."""
    for more in range(digits, digits + _MOST_EXTRA_DIGITS):
        if (text := f"{figure:.{more}{form}}") != f"{limit:.{more}{form}}":
            return text
    return f"{figure:.{digits}{form}}"


def beyond(row: Summary) -> str:
    return value(row) + f" against {row['limit']:g}" * (row["kind"] != "loading")


def when(row: Summary) -> str:
    hour, minutes = divmod(round(60 * row["hour"]), 60)
    day = row["time"][:10] if row["time"] else f"day {row['day']}"
    return f"{day}, {hour:02d}:{minutes:02d}"


def share(part: float) -> str:
    return f"{100 * part:.2g}%" if part < 0.0995 else f"{part:.0%}"
