"""From a sweep file to its cells, checked before any work starts."""

import copy
import hashlib
import itertools
import json
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import PurePosixPath
from typing import Any, NamedTuple

from abm import __version__
from abm.common.errors import InputError
from abm.common.progress import Progress
from abm.scenario import toml
from abm.scenario.memory import TooLargeError, needs
from abm.scenario.schema import Scenario
from abm.study.compare import DEFAULT_TARIFFS
from abm.study.inputs import Inputs, map_paths
from abm.study.run import describe
from abm.study.sweep.file import Axis, SweepFile, dotted, leaves
from abm.study.workers import is_built_in

_MOST_BUILT = 200
_MOST_PROBLEMS = 5

Label = str | float


@dataclass
class Point:
    """One combination of the grid's values."""

    labels: dict[str, Label]
    tables: dict[str, Any] = field(default_factory=dict)
    """Its whole scenario, with the names that `Inputs` gives to files."""
    problem: str | None = None
    facts: dict[str, Any] = field(default_factory=dict)
    """As at the start of a summary; empty if the point was not built in advance."""
    bytes: float = 0
    is_built_in: bool = True
    """False if it needs a class from the user's script, which a new process would lack."""


class Cell(NamedTuple):
    """One point with one seed. The key is a digest of all that decides its numbers."""

    key: str
    point: Point
    seed: int


@dataclass(frozen=True)
class Plan:
    name: str
    base: dict[str, Any]
    sweep: dict[str, Any]
    """The [sweep] table, with nothing left to a default."""
    labels: dict[str, list[Label]]
    points: list[Point]
    inputs: Inputs

    @cached_property
    def cells(self) -> list[Cell]:
        return [
            Cell(digest_of(self.job(point, seed) + (point.problem or "")), point, seed)
            for point in self.points
            for seed in self.sweep["seeds"]
        ]

    @cached_property
    def outline(self) -> dict[str, Any]:
        """Every key that was given, to tell one sweep from another."""
        given = leaves({**self.base, "sweep": self.sweep, "release": __version__})
        outline = {".".join(key): value for key, value in given}
        return outline | {"devices": sorted(self.base["devices"])}

    @property
    def digest(self) -> str:
        return digest_of(json.dumps(self.outline, sort_keys=True, default=str))

    def job(self, point: Point, seed: int) -> str:
        """All that a worker needs beside the files, as JSON."""
        job = {key: self.sweep.get(key) for key in ("command", "tariffs")}
        job |= self.sweep.get("host", {})
        scenario = {**point.tables, "seed": seed}
        return json.dumps({**job, "release": __version__, "scenario": scenario})


def make_plan(file: SweepFile, progress: Progress, runs_here: bool = True) -> Plan:
    """Refuses a value that no cell can use. A combination that cannot work is a failed cell."""
    try:
        return _make_plan(file, progress, runs_here)
    except InputError as error:
        raise InputError(f"{file.path}:\n{error}") from None


def _make_plan(file: SweepFile, progress: Progress, runs_here: bool) -> Plan:
    inputs, settings = Inputs(), file.settings
    base = inputs.portable(file.base)
    axes = [Axis(key, [inputs.portable(v, key) for v in values]) for key, values in file.axes]
    labels = {axis.name: _labels(axis) for axis in axes}
    choices = list(itertools.product(*(range(len(axis.values)) for axis in axes)))
    points, first_seed = [], 0
    for done, choice in enumerate(choices):
        progress("Checking the cells", done, len(choices))
        picks = list(zip(file.axes, choice, strict=True))
        point = Point({axis.name: labels[axis.name][index] for axis, index in picks})
        points.append(point)
        changes = {axis.name: axis.values[i] for axis, i in picks if axis.values[i] != {}}
        try:
            scenario = Scenario(**toml.apply(copy.deepcopy(file.base), changes))
            point.tables, first_seed = inputs.portable(toml.as_tables(scenario)), scenario.seed
            point.is_built_in = is_built_in(scenario, settings.tariffs or ())
            # A large grid has each of its values built once, beside the first of the other keys.
            if len(choices) <= _MOST_BUILT or sum(index > 0 for index in choice) <= 1:
                _build(point, scenario, settings.command)
        except InputError as error:
            if runs_here or not isinstance(error, TooLargeError):
                point.problem = str(error)
    if problems := list(_hopeless(points, labels)):
        raise InputError("\n".join(problems[:_MOST_PROBLEMS]))
    seeds = settings.seeds
    sweep = {
        "command": settings.command,
        "seeds": list(range(first_seed, first_seed + seeds)) if isinstance(seeds, int) else seeds,
        "grid": {axis.name: axis.values for axis in axes},
    }
    if settings.command == "compare":
        own = file.base.get("market", {}).get("compare")
        tariffs = list(settings.tariffs or own or DEFAULT_TARIFFS)
        sweep["tariffs"] = inputs.portable(tariffs, ("sweep", "tariffs"))
        for point in points:  # Here the files travel with each cell.
            if point.tables:
                point.tables["market"]["compare"] = sweep["tariffs"]
    return Plan(file.path.stem, base, sweep, labels, points, inputs)


def _build(point: Point, scenario: Scenario, command: str) -> None:
    if command == "learn":
        from abm.study.learn.run import LearningRun

        scenario = scenario.changed({"days": None, "learning.seeds": 1})
        LearningRun(scenario)  # It checks the learners against the households.
        point.facts = describe(scenario) | {"days": scenario.learning.days}
    else:
        point.facts = describe(scenario)
    parts = needs(scenario, point.facts["households"], point.facts["buses"])
    point.bytes = sum(part.bytes for part in parts)


def _hopeless(points: list[Point], labels: dict[str, list[Label]]) -> Iterator[str]:
    if all(point.problem for point in points):
        yield from dict.fromkeys(str(point.problem) for point in points)
        return
    usable = {pair for point in points if not point.problem for pair in point.labels.items()}
    for name, values in labels.items():
        for label in (label for label in values if (name, label) not in usable):
            problem = next(point.problem for point in points if point.labels[name] == label)
            yield f"No cell can run with the value {label} of sweep.grid.{name}. {problem}"


def _labels(axis: Axis) -> list[Label]:
    """Numbers stay numbers. A file goes by its name, and by its digest too if two share that."""
    labels = [_label(map_paths(value, axis.key, _short_name)) for value in axis.values]
    if len(set(labels)) < len(labels):
        labels = [_label(value) for value in axis.values]
    label, count = Counter(labels).most_common(1)[0]
    if count > 1:
        raise InputError(f"sweep.grid.{axis.name} has the value {label} twice. Keep one.")
    return [*map(str, labels)] if any(isinstance(label, str) for label in labels) else labels


def _short_name(source: Any) -> Any:
    if isinstance(source, list) and source:
        return f"{_short_name(source[0])} and {len(source) - 1:,} more"
    return PurePosixPath(source).name if isinstance(source, str) else source


def _label(value: Any) -> Label:
    if isinstance(value, dict):
        parts = [f"{dotted(key)}={_label(item)}" for key, item in leaves(value)]
        return ", ".join(parts) or "unchanged"
    if isinstance(value, list | bool):
        return json.dumps(value, default=str, ensure_ascii=False)
    is_number = isinstance(value, int) or (isinstance(value, float) and math.isfinite(value))
    return value if is_number else str(value)


def digest_of(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:24]
