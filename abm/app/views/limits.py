"""Whether the feeder holds, by its AC power flow: the verdict, the tiles and the charts."""

from collections.abc import Iterable
from html import escape

import numpy as np

from abm.app.run import RecordedModel
from abm.app.views.charts import Series
from abm.app.views.markup import Tile, number
from abm.app.views.screen import on_phase, tariff_name, time_of
from abm.app.violations import HIGH, LOADING, LOW, Extreme, broken, extremes
from abm.common.plotting import BROKEN, LIMIT
from abm.policies.rules import Idle
from abm.scenario.setup import Setup

_TILES = {LOADING: "Highest loading", LOW: "Lowest AC voltage", HIGH: "Highest AC voltage"}


def verdict(recorded: RecordedModel, baseline: RecordedModel) -> str:
    """For the whole feeder, whichever phase is on screen."""
    if not _is_checked(recorded):
        return _unchecked(recorded)
    idle = (
        f"Uncontrolled, on {tariff_name(baseline)}: broken in {baseline.violations.broken_steps:,}"
    )
    is_idle = isinstance(recorded.plan.policy, Idle)
    lines = [_so_far(recorded), _now(recorded)]
    return _strip(recorded, _count(recorded), "" if is_idle else idle, lines)


def short_verdict(recorded: RecordedModel, whose: str) -> str:
    if not _is_checked(recorded):
        return _unchecked(recorded)
    count = _count(recorded)
    return _strip(recorded, f"{whose}: {count[0].lower()}{count[1:]}", "", [_so_far(recorded)])


def tiles(recorded: RecordedModel, phase: str) -> list[Tile]:
    setup, found = recorded.model.setup, []
    now, (low, high) = extremes(setup, recorded.model.ac, phase), setup.limits.band
    for kind, title in _TILES.items():
        label = on_phase(title, phase)
        if kind == LOADING and not setup.limits.branches:
            found.append(Tile(label, "not rated", "", "no branch has a rating"))
        elif kind in now:
            value, _, unit = now[kind].figure.partition(" ")
            # Even the lowest voltage may be above the band.
            is_outside = kind != LOADING and not low <= now[kind].value <= high
            is_broken = now[kind].is_broken or is_outside
            found.append(Tile(label, value, unit, now[kind].element, is_broken))
        else:
            found.append(without_ac(label, recorded))
    return found


def without_ac(label: str, recorded: RecordedModel) -> Tile:
    model = recorded.model
    if model.plant is None:
        return Tile(label, "off", "", "ac.engine is off")
    if model.steps_done and model.ac is None:
        return Tile(label, "no solution", "", "the load cannot be carried", is_broken=True)
    return Tile(label, number(np.nan))


def loading(recorded: RecordedModel, phase: str = "all") -> np.ndarray:
    """The highest in each step on screen, in percent."""
    return 100 * recorded.column(f"{LOADING}.{phase}")


def voltages(recorded: RecordedModel, phase: str = "all") -> list[np.ndarray]:
    """The customers' lowest and highest; the priced network's if there is no AC plant."""
    if recorded.model.plant is None:
        return [recorded.column("v_min"), recorded.column("v_max")]
    return [recorded.column(f"{kind}.{phase}") for kind in (LOW, HIGH)]


def voltage_title(setup: Setup) -> str:
    is_linear = setup.scenario.ac.engine == "off" and setup.wiring.linear
    return "Linear voltage range" if is_linear else "AC voltage range"


def against_rating(*curves: np.ndarray) -> list[Series]:
    return [Series("Rating", LIMIT, [np.array(100.0)], "level"), *_beyond(curves, -np.inf, 100)]


def against_band(setup: Setup, *curves: np.ndarray) -> list[Series]:
    band = setup.limits.band
    return [Series("Limits", LIMIT, list(map(np.array, band)), "level"), *_beyond(curves, *band)]


def unsolved(recorded: RecordedModel) -> list[Series]:
    marks = 1 - recorded.column("ac_solved")
    return [Series("No AC solution", BROKEN, [marks], "marks")] if (marks == 1).any() else []


def _beyond(curves: Iterable[np.ndarray], low: float, high: float) -> list[Series]:
    outside = [np.where((curve < low) | (curve > high), curve, np.nan) for curve in curves]
    return [Series("Broken", BROKEN, outside, "dots")] if np.isfinite(outside).any() else []


def _is_checked(recorded: RecordedModel) -> bool:
    return recorded.model.plant is not None and recorded.model.steps_done > 0


def _unchecked(recorded: RecordedModel) -> str:
    limits = recorded.model.setup.limits
    if recorded.model.plant is None:
        return _strip(recorded, "Limits are not checked", "", ["The scenario's ac.engine is off."])
    ratings = ", and branches within their ratings" if limits.branches else ""
    text = "Each step is checked in AC: customers between {:g} and {:g} p.u.".format(*limits.band)
    return _strip(recorded, "Limits not checked yet", "", [text + (ratings and f"{ratings}.")])


def _count(recorded: RecordedModel) -> str:
    steps, count = recorded.model.steps_done, recorded.violations.broken_steps
    of = f"{steps:,} step{'s' * (steps != 1)}"
    return f"Limits broken in {count:,} of {of}" if count else f"Within limits for {of}"


def _so_far(recorded: RecordedModel) -> str:
    setup, worst = recorded.model.setup, recorded.violations.worst["all"].values()
    if not recorded.violations.broken_steps:
        unrated = "" if setup.limits.branches else " The branches have no ratings."
        return f"Closest: {'; '.join(_named(extreme) for extreme, _ in worst)}.{unrated}"
    texts = [f"{_named(one)} ({time_of(setup, step)})" for one, step in worst if one.is_broken]
    if failures := recorded.model.ac_failures:
        texts.insert(0, f"no AC solution in {failures:,} step{'s' * (failures != 1)}")
    return f"Worst: {'; '.join(texts)}."


def _now(recorded: RecordedModel) -> str:
    setup, ac = recorded.model.setup, recorded.model.ac
    if ac is None:
        return "Now: no AC solution, so the feeder cannot carry this load."
    texts = [_named(extreme) for extreme in extremes(setup, ac).values() if extreme.is_broken]
    more = sum(int(each.sum()) for each in broken(setup, ac)) - len(texts)
    return f"Now: {'; '.join([*texts, *[f'and {more:,} more'] * (more > 0)]) or 'within limits'}."


def _named(extreme: Extreme) -> str:
    what = f"{extreme.figure} loading" if extreme.kind == LOADING else extreme.figure
    return f"{what} at {extreme.element}"


def _strip(recorded: RecordedModel, title: str, below: str, lines: Iterable[str]) -> str:
    state = "broken" if recorded.violations.broken_steps else "holds"
    texts = "".join(f'<p title="{escape(line)}">{escape(line)}</p>' for line in lines)
    return (
        f'<div class="verdict {state if _is_checked(recorded) else "unchecked"}">'
        f"<div><b>{escape(title)}</b><small>{escape(below)}</small></div><div>{texts}</div></div>"
    )
