"""Which limits the AC power flow breaks, in one step and in a run, phase by phase."""

from dataclasses import dataclass
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from abm.grid.three_phase.feeder import ThreePhaseFeeder
from abm.grid.three_phase.watched import voltage_points
from abm.grid.wiring import Wiring
from abm.scenario.setup import Setup
from abm.study.findings.limits import apart_from

PHASES = {"all": "All", "a": "a", "b": "b", "c": "c"}
LOADING, LOW, HIGH = "loading", "low", "high"


class Extreme(NamedTuple):
    """The element that is nearest to one kind of limit, or furthest past it."""

    kind: str
    element: str
    bus: int
    value: float
    limit: float
    is_broken: bool

    @property
    def stress(self) -> float:
        """More is worse."""
        return -self.value if self.kind == LOW else self.value

    @property
    def figure(self) -> str:
        if self.kind == LOADING:
            return apart_from(self.value, self.limit, 0, "%")
        return f"{apart_from(self.value, self.limit, 3, 'f')} p.u."


@dataclass(frozen=True, eq=False)
class Phases:
    """What is on each phase. Behind a single-phase transformer, all is on the phase that feeds it.

    Attributes:
        on: By phase, which customers and which branches of the `Limits` are on it.
        of_nodes: [buses, 3], the phase of each node as 0 to 2, or -1; None if balanced.
    """

    on: dict[str, tuple[np.ndarray, np.ndarray]]
    of_nodes: np.ndarray | None = None


_phases: WeakKeyDictionary[Wiring, Phases] = WeakKeyDictionary()


def phases_of(setup: Setup) -> Phases:
    if setup.wiring not in _phases:
        feeder, limits = setup.feeder, setup.limits
        on = {"all": (np.ones(len(limits.customers), bool), np.ones(len(limits.branches), bool))}
        is_balanced = not isinstance(feeder, ThreePhaseFeeder)
        _phases[setup.wiring] = Phases(on) if is_balanced else _three_phase(feeder, on)
    return _phases[setup.wiring]


def _three_phase(feeder: Any, on: dict[str, tuple[np.ndarray, np.ndarray]]) -> Phases:
    points, conductors = voltage_points(feeder, False), feeder.conductors
    fed_by, is_live = feeder.feeding_phases(), feeder.phase_nodes >= 0
    by_node = np.full(len(feeder.nodes.bus) + 1, -1)  # The last is the earth's.
    by_node[feeder.phase_nodes[is_live]] = fed_by[is_live]
    own = np.array(["abc".find(phase[0]) for phase in conductors.phases], dtype=int)
    by_conductor = np.where(own >= 0, fed_by[conductors.terminal, own], -1)
    for index, phase in enumerate("abc"):
        on[phase] = (by_node[points.nodes] == index).any(axis=1), by_conductor == index
    return Phases(on, np.where(is_live, fed_by, -1))


def extremes(setup: Setup, ac: Any, phase: str = "all") -> dict[str, Extreme]:
    """By kind, of the elements on a phase. Empty if there is no AC solution."""
    if ac is None:
        return {}
    limits = setup.limits
    (voltage, loading), (customers, branches) = limits.stress(ac), phases_of(setup).on[phase]
    found = {}
    for kind, sign, limit, values, is_on, names, buses in (
        (LOADING, 1, 1.0, loading, branches, limits.branches, limits.branch_bus),
        (LOW, -1, limits.band[0], voltage, customers, limits.customers, limits.customer_bus),
        (HIGH, 1, limits.band[1], voltage, customers, limits.customers, limits.customer_bus),
    ):
        if is_on.any():
            at = int(np.where(is_on, sign * values, -np.inf).argmax())
            is_broken = bool(sign * values[at] > sign * limit)
            found[kind] = Extreme(
                kind, names[at], int(buses[at]), float(values[at]), limit, is_broken
            )
    return found


def broken(setup: Setup, ac: Any) -> tuple[np.ndarray, np.ndarray]:
    """Which customers are out of band, and which branches overloaded."""
    limits = setup.limits
    if ac is None:
        return np.zeros(len(limits.customers), bool), np.zeros(len(limits.branches), bool)
    voltage, loading = limits.stress(ac)
    return (voltage < limits.band[0]) | (voltage > limits.band[1]), loading > 1


class Violations:
    """Those of a run so far, in memory that does not grow with it.

    Attributes:
        worst: By phase and kind, the worst element and its step.
        ever: As `broken`, in any step.
    """

    def __init__(self, setup: Setup) -> None:
        self._setup, self.ever = setup, broken(setup, None)
        self.worst: dict[str, dict[str, tuple[Extreme, int]]] = {p: {} for p in phases_of(setup).on}
        self.broken_steps = 0

    def add(self, step: int, ac: Any) -> dict[str, float]:
        """Returns the step's extremes as columns, such as `loading.all` and `low.b`."""
        now = broken(self._setup, ac)
        self.ever = self.ever[0] | now[0], self.ever[1] | now[1]
        self.broken_steps += bool(ac is None or now[0].any() or now[1].any())
        columns = {}
        for phase, worst in self.worst.items():
            for kind, extreme in extremes(self._setup, ac, phase).items():
                columns[f"{kind}.{phase}"] = extreme.value
                if kind not in worst or extreme.stress > worst[kind][0].stress:
                    worst[kind] = extreme, step
        return columns
