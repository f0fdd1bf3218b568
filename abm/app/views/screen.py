"""What a view consists of."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from abm.app.run import RecordedModel, Run
from abm.app.session import Session
from abm.app.views.charts import Chart, Series
from abm.app.views.markup import Tile, paragraph
from abm.scenario.setup import Setup


@dataclass(frozen=True)
class Screen:
    """A view at one moment. The style sheet gives each part its place."""

    clock: str
    tiles: Sequence[Tile] = ()
    charts: Sequence[Chart] = ()
    diagrams: Sequence[dict[str, Any]] = ()
    aside: str = ""
    """HTML beside the charts."""
    limits: str = ""
    """HTML above all else: whether the feeder holds."""
    downloads: Mapping[str, Callable[[], pd.DataFrame]] = field(default_factory=dict)
    """The data on screen, by name."""


def clock(run: Run) -> str:
    if not run.steps:
        return "Step 0: press Step or \N{BLACK RIGHT-POINTING TRIANGLE}"
    ended = "" if run.main.model.has_data else ", the last on record: press Reset"
    return f"Step {run.steps:,}, {time_of(run.setup, run.steps - 1)}{ended}"


def time_of(setup: Setup, step: int) -> str:
    """When a step starts, counted from 0."""
    recording = setup.signals.recording
    if recording and not recording.is_nominal:
        period = recording.evaluation
        return f"{period.times[period.longest.start + step]:%Y-%m-%d %H:%M}"
    day, minutes = divmod(step * setup.scenario.step_minutes, 1440)
    return f"day {day + 1} at {minutes // 60:02}:{minutes % 60:02}"


def not_ready(session: Session, what: str) -> str:
    if session.background.progress:
        return paragraph(f"{what} is being prepared.")
    return paragraph(f"{what} could not be prepared. Change a setting, or open this view again.")


def phase_of(session: Session) -> str:
    """The chosen phase, if the feeder on screen has phases."""
    return session.phase if session.run.setup.places.phases else "all"


def on_phase(title: str, phase: str) -> str:
    return title if phase == "all" else f"{title}, phase {phase}"


def tariff_name(recorded: RecordedModel) -> str:
    return recorded.plan.scenario.market.tariff_name


def time_chart(run: Run, title: str, unit: str, *series: Series) -> Chart:
    """A chart of the steps on screen, over the days since the start."""
    day, first = run.setup.steps_per_day, max(0, run.steps - run.main.window)
    days = run.main.column("step") / day
    return Chart(title, unit, days, (first / day, (first + run.main.window) / day), series)
