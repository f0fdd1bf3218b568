"""A feeder as a market uses it: its places, its networks, its plant, and its columns in results."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from abm.grid.distflow import DistFlow
from abm.grid.elements import Floats
from abm.grid.feeder import Feeder
from abm.grid.limits import Limits
from abm.grid.lindistflow import LinDistFlow
from abm.grid.network import Network, Solution
from abm.grid.places import Places
from abm.grid.plant import make_plant


class Wiring(ABC):
    """Values are in per unit of `base_mva`. `ac` is a plant's result, or None if it has none.

    Attributes:
        linear: The linear model, if the feeder has one.
        fixed: By place, the net real and reactive consumption that belongs to no prosumer.
    """

    more_step_columns: ClassVar[tuple[str, ...]] = ()
    """Those that `step_columns` has on this kind of feeder alone."""

    feeder: Any
    places: Places
    base_mva: float
    linear: LinDistFlow | None = None
    fixed: tuple[Floats, Floats]

    @abstractmethod
    def ac(self, every_bus: bool = False) -> Network:
        """With `every_bus`, the network must have nodes at buses with no customer too."""

    @abstractmethod
    def plant(self, engine: str) -> Any:
        """Its `solve` takes MW and Mvar by place."""

    @abstractmethod
    def limits(self, band: tuple[float, float]) -> Limits: ...

    @property
    @abstractmethod
    def distance(self) -> Floats:
        """By place, the resistance to the substation."""

    @abstractmethod
    def place_columns(self, flows: Solution, ac: Any) -> dict[str, Floats]:
        """`flows` is that of the linear model if there is one, and else of the priced network."""

    @abstractmethod
    def step_columns(self, flows: Solution, ac: Any) -> dict[str, float]:
        """The losses, the range of voltages and the overloads, of `flows` and of `ac`."""

    @abstractmethod
    def bus_columns(self, columns: Mapping[str, Floats]) -> dict[str, Floats]:
        """For a drawing: of the columns by place, at least `p_pu` and `flow_pu` by bus."""


class BalancedWiring(Wiring):
    """`rating_mva` is that of the branch above each bus."""

    feeder: Feeder
    linear: LinDistFlow

    def __init__(self, feeder: Feeder, base_mva: float, rating_mva: Floats) -> None:
        self.feeder, self.base_mva, self.places = feeder, base_mva, self.places_of(feeder)
        self.linear = LinDistFlow(feeder, base_mva, rating_mva / base_mva)
        self.fixed = -feeder.generation_mw / base_mva, -feeder.generation_mvar / base_mva

    @staticmethod
    def places_of(feeder: Feeder) -> Places:
        bus = np.arange(len(feeder.buses))
        return Places(feeder, feeder.buses, bus, feeder.load_mw, feeder.load_mvar)

    def ac(self, every_bus: bool = False) -> Network:
        return DistFlow(self.feeder, self.base_mva, self.linear.rating)

    def plant(self, engine: str) -> Any:
        return make_plant(self.feeder, engine)

    def limits(self, band: tuple[float, float]) -> Limits:
        return Limits.of(self.feeder, self.linear.rating * self.base_mva, band)

    @property
    def distance(self) -> Floats:
        return self.linear.path_r

    def place_columns(self, flows: Solution, ac: Any) -> dict[str, Floats]:
        unsolved = np.full(len(self.places), np.nan)
        return {
            "v_linear": self.feeder.source_voltage + flows.deviation,
            "flow_pu": np.sqrt(flows.flow_squared),
            "v_ac": ac.voltage if ac else unsolved,
            "ac_flow_pu": ac.flow_mva / self.base_mva if ac else unsolved,
        }

    def step_columns(self, flows: Solution, ac: Any) -> dict[str, float]:
        voltage, flow = self.feeder.source_voltage + flows.deviation, np.sqrt(flows.flow_squared)
        rating = self.linear.rating
        return {
            "losses_pu": float(self.linear.r @ flow**2),
            "v_min": float(voltage.min()),
            "v_max": float(voltage.max()),
            "overloads": int(np.count_nonzero(flow > rating)),
            "ac_v_min": float(ac.voltage.min()) if ac else math.nan,
            "ac_v_max": float(ac.voltage.max()) if ac else math.nan,
            "ac_overloads": float((ac.flow_mva / self.base_mva > rating).sum()) if ac else math.nan,
        }

    def bus_columns(self, columns: Mapping[str, Floats]) -> dict[str, Floats]:
        return dict(columns)
