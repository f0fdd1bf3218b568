"""Read an attachment as a scenario would, and say how it was understood."""

import calendar
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from abm.app.attachments import Attachment
from abm.common.errors import listing
from abm.formats.many_meters import read_meters
from abm.formats.series import Series
from abm.grid.feeder import Feeder
from abm.grid.survey import survey
from abm.grid.three_phase.survey import survey_phases
from abm.market.retail import charges
from abm.scenario.feeders import read_feeder
from abm.scenario.inputs import read_input, read_options
from abm.scenario.schema import Scenario
from abm.scenario.tariffs import read_sheet

_MOST_PERIODS = 12


@dataclass(frozen=True)
class Reading:
    """What was found in a file, or else why it could not be read."""

    facts: Sequence[tuple[str, str]] = ()
    notes: Sequence[str] = ()
    mean_day: tuple[str, np.ndarray] | None = None
    """A unit, and the mean at each local hour."""
    settings: dict[str, Any] = field(default_factory=dict)
    """The values that the file gives other controls."""
    error: str = ""


def read(attachment: Attachment, step_minutes: int) -> Reading:
    scenario = Scenario.load(None, {**attachment.changes(), "step_minutes": step_minutes})
    readers = {"feeder": _feeder, "tariff": _tariff, "prices": _prices, "meters": _meters}
    return readers[attachment.kind](scenario)


def _feeder(scenario: Scenario) -> Reading:
    feeder = read_feeder(scenario)
    found = (survey(feeder) if isinstance(feeder, Feeder) else survey_phases(feeder)).summary()
    levels = listing(f"{level:.4g}" for level in found["voltage_levels_kv"])
    facts = [
        (
            "Network",
            f"{found['name']}: {found['buses']:,} buses{f' at {levels} kV' if levels else ''}, "
            f"{'three-phase' if found.get('three_phase') else 'balanced'}, "
            f"supplied at {listing(found['substation_buses'], 4)}",
        ),
        (
            "Load",
            f"{1e3 * found['load_mw']:,.1f} kW and {1e3 * found['load_mvar']:,.1f} kvar at "
            f"{found['load_buses']:,} buses",
        ),
    ]
    if found["generation_mw"]:
        facts.append(("Generation", f"{1e3 * found['generation_mw']:,.1f} kW, fixed"))
    if by_phases := found.get("loads_by_phases"):
        facts.append(("Phases", listing(f"{n:,} on {phases}" for phases, n in by_phases.items())))
    flow = "no AC solution. Check the units of its loads and impedances"
    if found["ac_solved"]:
        flow = f"{found['ac_min_voltage_pu']:.3f} to {found['ac_max_voltage_pu']:.3f} p.u., "
        flow += f"losses of {1e3 * found['ac_losses_mw']:,.4g} kW, and "
        loading = found["ac_max_loading"]
        flow += "no ratings" if loading is None else f"loadings up to {loading:.0%}"
    return Reading([*facts, ("At that load", flow)], found["notes"])


def _prices(scenario: Scenario) -> Reading:
    series, notes = read_input("prices", scenario.prices)
    currency = {"prices.currency": series.currency} if series.currency else {}
    return _series(series, [note.removeprefix("prices: ") for note in notes], currency)


def _meters(scenario: Scenario) -> Reading:
    demand, minutes = scenario.demand, scenario.step_minutes
    if demand.assign == "shared":
        series, notes = read_input("demand", demand)
        return _series(series, [note.removeprefix("demand: ") for note in notes], {})
    meters = read_meters(demand.file, minutes, **read_options("demand", demand))
    times, unit = meters.steps.values.index, "kW" if meters.is_in_kw else "no stated unit"
    means = meters.kw.mean(axis=1)
    facts = [
        ("Meters", f"{len(meters.names):,}: {listing(meters.names, 4)}"),
        ("Period", _period(times, meters.steps.timezone)),
        ("Means", f"from {means.min():.3g} to {means.max():.3g} ({unit})"),
    ]
    mean = pd.Series(meters.kw.mean(axis=0), times)
    return Reading(facts, meters.notes, (unit, _mean_day(mean, meters.steps.timezone)))


def _series(series: Series, notes: Sequence[str], settings: dict[str, Any]) -> Reading:
    known, unit = series.observed, series.unit or "no stated unit"
    missing = len(series.values) - len(known)
    facts = [
        ("Series", f"{series.name} ({series.layout})"),
        ("Period", _period(series.values.index, series.timezone)),
        (
            "Intervals",
            f"{len(known):,} of {series.interval_minutes:g} minutes; {missing:,} missing",
        ),
        (
            "Values",
            f"mean {known.mean():.4g}, from {known.min():.4g} to {known.max():.4g} ({unit})",
        ),
    ]
    return Reading(facts, notes, (unit, _mean_day(known, series.timezone)), settings)


def _period(times: Any, zone: str) -> str:
    first, last = times[[0, -1]].tz_convert(zone)
    return f"{first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}, {zone}"


def _mean_day(values: pd.Series, zone: str) -> np.ndarray:
    return values.groupby(values.index.tz_convert(zone).hour).mean().reindex(range(24)).to_numpy()


def _tariff(scenario: Scenario) -> Reading:
    sheet = read_sheet(scenario)
    assert sheet is not None
    netting = "net metering" if sheet.is_net_metered else "net billing"
    facts = [("Tariff", f"{sheet.name}, in {sheet.currency}, with {netting}")]
    for charge in sheet.charges:
        if not isinstance(charge, charges.EnergyCharge) or charge in sheet.energy_charges:
            facts.append((charge.name[:1].upper() + charge.name[1:], _charge(charge)))
    return Reading(facts, [*sheet.notes, *(f"Not billed: {text}" for text in sheet.not_billed)])


def _charge(charge: charges.Charge) -> str:
    """Its prices, a line for each period."""
    if isinstance(charge, charges.FixedCharge | charges.MinimumCharge):
        least = "at least " * isinstance(charge, charges.MinimumCharge)
        return f"{least}{charge.amount:.6g} a {charge.per}"
    if isinstance(charge, charges.DemandCharge):
        unit, per = "kW", f"per kW of peak a {charge.per}"
    else:
        unit, per = "kWh", "per kWh exported" if charge.exports else "per kWh"
        per += f", plus {charge.index.factor:g} × the LMP" if charge.index else ""
    lines = []
    for period in charge.periods:
        tiers = ", then ".join(_tier(tier, unit, period.daily_limits) for tier in period.tiers)
        when = listing(filter(None, map(_window, _joined(period.windows))), 4)
        is_usual = not when and len(charge.periods) > 1
        lines.append(f"{tiers} {per}" + (f": {when}" if when else ", at other times" * is_usual))
    more = len(lines) - _MOST_PERIODS
    return "\n".join([*lines[:_MOST_PERIODS], *[f"and {more} more periods"] * (more > 0)])


def _tier(tier: charges.Tier, unit: str, is_daily: bool) -> str:
    text = f"{tier.rate:.6g}" + (f" with a fee of {tier.fee:.6g}" if tier.fee else "")
    if tier.up_to:
        text += f" up to {tier.up_to:,.6g} {unit}{' a day' * is_daily}"
    return text + (f" up to {tier.up_to_per_kw:g} kWh per kW" if tier.up_to_per_kw else "")


def _joined(windows: Sequence[charges.Window]) -> list[charges.Window]:
    """A URDB rate lists weekdays and weekends apart, even where they are the same."""
    days: dict[charges.Window, tuple[int, ...]] = {}
    for window in windows:
        times = replace(window, days=())
        days[times] = tuple({*days.get(times, ()), *window.days})
    return [replace(times, days=own) for times, own in days.items()]


def _window(window: charges.Window) -> str:
    """Empty for all times."""
    parts = []
    if set(window.months) != set(charges.MONTHS):
        parts.append(_runs(window.months, calendar.month_abbr))
    if set(window.days) != set(charges.WEEK):
        parts.append(_runs(window.days, calendar.day_abbr))
    if (window.start, window.end) != (0, charges.DAY_MINUTES):
        ends = (f"{end // 60:02}:{end % 60:02}" for end in (window.start, window.end))
        parts.append("\N{EN DASH}".join(ends))
    return " ".join(parts)


def _runs(numbers: Sequence[int], names: Any) -> str:
    """Such as Jan-Mar/Dec."""
    runs = groupby(enumerate(sorted(numbers)), lambda item: item[1] - item[0])
    ends = ([number for _, number in run] for _, run in runs)
    return "/".join(
        "\N{EN DASH}".join(dict.fromkeys([names[run[0]], names[run[-1]]])) for run in ends
    )
