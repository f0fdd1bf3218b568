"""A feeder with every conductor modelled, as plain arrays in volts, amperes and siemens.

A *node* is one conductor at one bus, and the index `EARTH` stands for the earth. A *leg* draws
constant power between two nodes. A *connection* is one load: one leg or several.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from abm.grid.elements import Complexes, Floats, Integers
from abm.grid.tree import BusTree

EARTH = -1


@dataclass(frozen=True, eq=False)
class LoadShape:
    """A load over time, which repeats after its last value.

    Attributes:
        hours: When each value holds. The first of an evenly spaced shape is one step after 0.
        real: Multiples of the load's kW; or kW, if `actual`.
        reactive: Likewise for kvar. Without it, the load keeps its power factor.
    """

    name: str
    hours: Floats
    real: Floats
    reactive: Floats | None = None
    actual: bool = False


@dataclass(frozen=True, eq=False)
class Legs:
    """The legs of all connections, those of each connection together.

    Attributes:
        connection: The index of the connection.
        nodes: [legs, 2]. Current leaves the network at the first and returns at the second.
        share: Of the connection's power. A connection's shares sum to 1.
        base_volts: The voltage across the leg that is 1 p.u.
        phases: Such as "a" (to neutral or earth) or "a-b" (between two phases).
    """

    connection: Integers
    nodes: Integers
    share: Floats
    base_volts: Floats
    phases: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Connections:
    """One entry for each load.

    Attributes:
        bus: The index of its bus.
        phases: Its legs' phases: "a", "abc" in wye, "a-b" between two phases, "a-b-c" in delta.
        shape: An index into the feeder's `shapes`, or -1.
    """

    names: tuple[str, ...]
    bus: Integers
    phases: tuple[str, ...]
    kw: Floats
    kvar: Floats
    shape: Integers

    def __len__(self) -> int:
        return len(self.names)


@dataclass(frozen=True, eq=False)
class Generation:
    """Legs of fixed output: `nodes` is [legs, 2], and `kva` is the complex power put in."""

    nodes: Integers
    kva: Complexes


@dataclass(frozen=True, eq=False)
class Conductors:
    """The conductors of lines and transformers. One with no rating has an infinite ampacity.

    Attributes:
        elements: The line or transformer that each belongs to.
        phases: "a", "b", "c" or "n"; for a transformer with its winding, as in "a, winding 2".
        bus: The end of the element that is further from the source.
        terminal: The end at which the current is taken.
        current: [conductors, nodes], sparse. Times the node voltages, it gives the currents.
    """

    elements: tuple[str, ...]
    phases: tuple[str, ...]
    bus: Integers
    terminal: Integers
    ampacity: Floats
    current: Any

    def __len__(self) -> int:
        return len(self.elements)

    @property
    def labels(self) -> list[str]:
        """For messages: "Line.cable, phase a"."""
        each = zip(self.elements, self.phases, strict=True)
        return [f"{name}, {'neutral' if on == 'n' else f'phase {on}'}" for name, on in each]


@dataclass(frozen=True, eq=False)
class Nodes:
    """The network without its loads: `(admittance + source_admittance) V = source_current`.

    Attributes:
        bus: The index of each node's bus. Buses that a closed switch joins may share nodes.
        number: 1 to 3 for the phases; otherwise as in the file.
        admittance: Sparse; of lines, transformers and shunts.
        shunt_admittance: The part of that whose consumption does not count as losses.
        source_admittance, source_current: The Norton equivalent of the wider grid.
        no_load_volts: The solution of the equation above.
    """

    bus: Integers
    number: Integers
    admittance: Any
    shunt_admittance: Any
    source_admittance: Any
    source_current: Complexes
    no_load_volts: Complexes


@dataclass(frozen=True, eq=False, repr=False)
class ThreePhaseFeeder(BusTree):
    """An unbalanced feeder, radial or meshed. Build one with `load_feeder`.

    Attributes:
        buses, parent: A spanning tree in depth-first preorder, for listing and drawing.
        loops: [loops, 2], the pairs of joined buses that the tree leaves out.
        nominal_kv: By bus, between phases. A phase's 1 p.u. is this over the root of 3.
        phase_nodes: [buses, 3], the live nodes of phases a, b and c, or -1.
        neutral_node: By bus, or -1 where the model has no neutral conductor of its own.
        load_mw, load_mvar, generation_mw, generation_mvar: Sums by bus.
    """

    name: str
    buses: tuple[str, ...]
    parent: Integers
    loops: Integers
    nominal_kv: Floats
    coordinates: Floats | None
    load_mw: Floats
    load_mvar: Floats
    generation_mw: Floats
    generation_mvar: Floats
    nodes: Nodes
    phase_nodes: Integers
    neutral_node: Integers
    connections: Connections
    legs: Legs
    generation: Generation
    all_conductors: Conductors
    shapes: tuple[LoadShape, ...]
    notes: tuple[str, ...]

    @cached_property
    def conductors(self) -> Conductors:
        """Those that have a rating."""
        every = self.all_conductors
        rated = np.flatnonzero(np.isfinite(every.ampacity))
        names = (tuple(each[at] for at in rated) for each in (every.elements, every.phases))
        arrays = every.bus, every.terminal, every.ampacity, every.current
        return Conductors(*names, *(each[rated] for each in arrays))  # type: ignore[arg-type]

    @property
    def node_base_volts(self) -> Floats:
        """By node, the voltage to earth that is 1 p.u."""
        return self.nominal_kv[self.nodes.bus] * (1e3 / np.sqrt(3))

    def feeding_phases(self) -> Integers:
        """[buses, 3]: the phase, 0 to 2, that feeds each of `phase_nodes`.

        That is the node's own, except behind a single-phase transformer: there nodes 1 and 2 are
        the halves of a winding on whichever phase feeds it.
        """
        fed_by = np.tile(np.arange(3), (len(self.buses), 1))
        for bus in np.flatnonzero(self.parent >= 0):
            parent, own = self.parent[bus], self.phase_nodes[bus]
            upper = self.phase_nodes[parent]
            if self.nominal_kv[bus] == self.nominal_kv[parent]:
                fed_by[bus] = fed_by[parent]
            elif 0 < (own >= 0).sum() < 3:
                coupling = abs(self.nodes.admittance[own[own >= 0]]).sum(axis=0)
                fed_by[bus] = fed_by[parent, (coupling[upper] * (upper >= 0)).argmax()]
        return fed_by

    def loads_at(self, hour: float) -> tuple[Floats, Floats]:
        """kW and kvar by connection, each at its shape's nearest value to this hour."""
        loads = self.connections
        kw, kvar = loads.kw.copy(), loads.kvar.copy()
        for index, shape in enumerate(self.shapes):
            period, mine = shape.hours[-1] or 1.0, loads.shape == index
            apart = (shape.hours - hour) % period
            at = np.minimum(apart, period - apart).argmin()
            real = shape.real[at]
            reactive = real if shape.reactive is None else shape.reactive[at]
            if not shape.actual:
                kw[mine], kvar[mine] = kw[mine] * real, kvar[mine] * reactive
                continue
            tangent = kvar[mine] / np.where(kw[mine] == 0, np.inf, kw[mine])
            kw[mine], kvar[mine] = real, real * tangent if shape.reactive is None else reactive
        return kw, kvar

    def __repr__(self) -> str:
        return (
            f"ThreePhaseFeeder({self.name!r}, buses={len(self.buses)}, "
            f"connections={len(self.connections)}, load_mw={self.load_mw.sum():.6g})"
        )
