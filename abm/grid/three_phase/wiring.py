"""A three-phase feeder as a market uses it. It has no linear model."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from abm.common.errors import InputError
from abm.grid.elements import Floats
from abm.grid.limits import Limits, Stress
from abm.grid.network import Solution
from abm.grid.places import Places
from abm.grid.three_phase.feeder import ThreePhaseFeeder
from abm.grid.three_phase.flow import ThreePhaseFlow
from abm.grid.three_phase.plant import ThreePhasePlant
from abm.grid.three_phase.watched import voltage_points
from abm.grid.wiring import Wiring

_TOLERANCE = 1e-11


class ThreePhaseWiring(Wiring):
    more_step_columns = ("ac_unbalance_max", "ac_neutral_volts_max")
    feeder: ThreePhaseFeeder

    def __init__(self, feeder: ThreePhaseFeeder, base_mva: float) -> None:
        self.feeder, self.base_mva, self.places = feeder, base_mva, self.places_of(feeder)
        self.fixed = np.zeros(len(self.places)), np.zeros(len(self.places))
        self._first_leg = np.searchsorted(feeder.legs.connection, np.arange(len(self.places)))
        self._networks: dict[bool, ThreePhaseFlow] = {}

    @staticmethod
    def places_of(feeder: ThreePhaseFeeder) -> Places:
        loads = feeder.connections
        return Places(
            feeder, loads.names, loads.bus, loads.kw / 1e3, loads.kvar / 1e3, loads.phases
        )

    def ac(self, every_bus: bool = False) -> ThreePhaseFlow:
        if every_bus not in self._networks:
            network = ThreePhaseFlow(self.feeder, self.base_mva, _TOLERANCE, every_bus=every_bus)
            self._networks[every_bus] = network
        return self._networks[every_bus]

    def plant(self, engine: str) -> ThreePhasePlant:
        if engine != "auto":
            raise InputError(
                f"ac.engine = {engine} is for balanced feeders, and {self.feeder.name} is "
                "three-phase. Choose 'auto' or 'off'."
            )
        return self._plant

    def limits(self, band: tuple[float, float]) -> Limits:
        customers, conductors = self._plant.flow.node_names, self.feeder.conductors
        at = voltage_points(self.feeder, every_bus=False).bus
        return Limits(band, customers, conductors.labels, _stress, at, conductors.bus)

    @property
    def distance(self) -> Floats:
        return self._any_network.sensitivities.tables.resistance

    def place_columns(self, flows: Solution, ac: Any) -> dict[str, Floats]:
        """`v_ac` is the voltage of a load's lowest leg, and `v_ac_max` that of its highest."""
        names = ("v_ac", "v_ac_max", "unbalance", "neutral_volts")
        if ac is None:
            return dict.fromkeys(names, np.full(len(self.places), np.nan))
        ends = (end.reduceat(ac.leg_voltage, self._first_leg) for end in (np.minimum, np.maximum))
        at_bus = ac.unbalance[self.places.bus], ac.neutral_volts[self.places.bus]
        return dict(zip(names, (*ends, *at_bus), strict=True))

    def step_columns(self, flows: Solution, ac: Any) -> dict[str, float]:
        network, solved = self._any_network, flows.solved.all()
        customers = slice(np.count_nonzero(network.is_customer))
        voltage = network.source_voltage[customers] + flows.deviation[customers]
        overloaded = (flows.flow_squared > network.rating**2) @ network.impedances.branches.alike
        return {
            "losses_pu": flows.real_losses.item(),
            "v_min": float(voltage.min()) if solved else math.nan,
            "v_max": float(voltage.max()) if solved else math.nan,
            "overloads": int(overloaded) if solved else 0,
            "ac_v_min": -_most(-ac.phase_voltage) if ac else math.nan,
            "ac_v_max": _most(ac.phase_voltage) if ac else math.nan,
            "ac_overloads": float((ac.loading > 1).sum()) if ac else math.nan,
            "ac_unbalance_max": _most(ac.unbalance) if ac else math.nan,
            "ac_neutral_volts_max": _most(ac.neutral_volts) if ac else math.nan,
        }

    def bus_columns(self, columns: Mapping[str, Floats]) -> dict[str, Floats]:
        """A flow is the sum of the loads below."""
        feeder, bus = self.feeder, self.places.bus
        p, q = (np.bincount(bus, columns[name], len(feeder.buses)) for name in ("p_pu", "q_pu"))
        generation = (feeder.generation_mw + 1j * feeder.generation_mvar) / self.base_mva
        sums = np.cumsum(np.append(0, p + 1j * q - generation))
        return {"p_pu": p, "flow_pu": np.abs(sums[feeder.subtree_end] - sums[:-1])}

    @cached_property
    def _plant(self) -> ThreePhasePlant:
        return ThreePhasePlant(self.feeder)

    @property
    def _any_network(self) -> ThreePhaseFlow:
        """They differ only in nodes that come after the customers'."""
        return self.ac(next(iter(self._networks), False))


def _stress(ac: Any) -> Stress:
    return Stress(ac.customer_voltage, ac.loading)


def _most(values: Floats) -> float:
    """NaN if all are."""
    return float(np.fmax.reduce(values, axis=None))
