"""The physical plant: an AC power flow of metered loads on the whole feeder."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from abm.common.errors import InputError, listing, suggest
from abm.grid.circuit import AcResult, Circuit
from abm.grid.engines import PandapowerEngine, PowerGridModelEngine
from abm.grid.feeder import Feeder

__all__ = ["ENGINES", "AcResult", "Plant", "make_plant"]

ENGINES = ("auto", "pandapower", "power-grid-model")


class Plant:
    """Solves one feeder again and again. `engine` names the library that does it."""

    def __init__(self, feeder: Feeder, engine: str) -> None:
        self.feeder, self.engine = feeder, engine
        self._circuit = Circuit(feeder)
        solver = PandapowerEngine if engine == "pandapower" else PowerGridModelEngine
        self._solver = solver(self._circuit)

    def solve(self, load_mw: ArrayLike, load_mvar: ArrayLike) -> AcResult | None:
        """The power flow with these loads [buses] in place of the feeder's, or None if it has none.

        Fixed generation, shunts, line charging, taps and the source voltage stay as they are.
        """
        real, reactive = np.asarray(load_mw, dtype=float), np.asarray(load_mvar, dtype=float)
        if not real.shape == reactive.shape == self.feeder.parent.shape:
            raise InputError(
                f"{self.feeder.name} needs one load for each of its {len(self.feeder.buses):,} "
                f"buses, not arrays of shape {real.shape} and {reactive.shape}."
            )
        # power-grid-model reads NaN as "keep the last value", which would give a stale answer.
        if not (np.isfinite(real).all() and np.isfinite(reactive).all()):
            return None
        by_bus, by_node = self._circuit.net_load(real, reactive)
        solution = self._solver.solve(by_node)
        if solution is None or not np.abs(solution[0]).min() > 0:
            return None
        return self._circuit.result(by_bus, *solution)

    def __reduce__(self) -> tuple[Callable[..., "Plant"], tuple[Feeder, str]]:
        # A plant has no memory, so a copy is a new one, and no C++ handle has to travel.
        return Plant, (self.feeder, self.engine)

    def __repr__(self) -> str:
        return f"Plant({self.feeder.name!r}, engine={self.engine!r})"


def make_plant(feeder: Feeder, engine: str = "auto") -> Plant:
    """A plant for the feeder. "auto" is power-grid-model, unless the feeder has voltage control."""
    if engine not in ENGINES:
        raise InputError(f"There is no AC engine '{engine}'. {suggest(engine, ENGINES)}")
    held = [feeder.buses[bus] for bus in np.flatnonzero(np.isfinite(feeder.ac.held_voltage))]
    if engine == "auto":
        engine = "pandapower" if held else "power-grid-model"
    if held and engine == "power-grid-model":
        raise InputError(
            f"{feeder.name} has voltage-controlled buses ({listing(held)}), which power-grid-model "
            "cannot model. Choose the engine 'auto' or 'pandapower'."
        )
    return Plant(feeder, engine)
