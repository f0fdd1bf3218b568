"""What a simulation records: a row for each step, each bus and each prosumer."""

import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import mesa
import numpy as np
import pandas as pd

from abm.common.errors import InputError

if TYPE_CHECKING:
    from abm.sim.model import MarketModel

STEP_COLUMNS = (
    "step", "hour", "lmp", "cost", "utility", "welfare", "revenue", "import_pu", "losses_pu",
    "price_min", "price_max", "v_min", "v_max", "overloads", "ac_solved", "ac_import_pu",
    "ac_losses_pu", "ac_v_min", "ac_v_max", "ac_overloads",
)  # fmt: skip


class _Rows(list[dict[str, np.ndarray]]):
    """Arrays that nothing changes once they are recorded, so a fork can share them."""

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Rows":
        return _Rows(self)


class Collector(mesa.DataCollector):
    """Mesa's DataCollector, with the prosumers and the buses recorded as arrays, a step each."""

    def __init__(self, detail: bool) -> None:
        super().__init__({name: partial(_latest, name) for name in STEP_COLUMNS})
        self.detail = detail
        self.latest: dict[str, float] = {}
        self._nodes, self._agents = _Rows(), _Rows()
        self._buses: Sequence[str] = ()
        self._prosumers: Sequence[str] = ()
        self._ids: list[int] = []

    def collect(self, model: "MarketModel") -> None:
        nodes = node_columns(model)
        self.latest = _step_row(model, nodes)
        super().collect(model)
        if self.detail:
            if not self._ids:
                self._buses, self._prosumers = (
                    model.setup.feeder.buses,
                    model.setup.households.names,
                )
                self._ids = [prosumer.unique_id for prosumer in model.prosumers[:]]
            self._nodes.append(nodes)
            self._agents.append(prosumer_columns(model))

    def get_node_vars_dataframe(self) -> pd.DataFrame:
        """Loads, prices, voltages and flows, with a row for each step and bus."""
        return self._frame(self._nodes, "bus", self._buses)

    def get_prosumer_vars_dataframe(self) -> pd.DataFrame:
        """Loads, bills and device states, with a row for each step and prosumer."""
        return self._frame(self._agents, "prosumer", self._prosumers)

    def get_agent_vars_dataframe(self) -> pd.DataFrame:
        """The prosumers' table under Mesa's index, whose Step counts from 1."""
        frame = self.get_prosumer_vars_dataframe()
        ids = np.tile(self._ids, len(self._agents))
        index = pd.MultiIndex.from_arrays([frame["step"] + 1, ids], names=["Step", "AgentID"])
        return frame.set_axis(index)

    def clear(self) -> None:
        """Forget what has been recorded, for instance after writing it to disk."""
        for rows in (self._nodes, self._agents, *self.model_vars.values()):
            rows.clear()

    def _frame(self, rows: _Rows, label: str, names: Sequence[str]) -> pd.DataFrame:
        if not self.detail:
            raise InputError("Only totals are recorded. Make the model with detail=True.")
        first = self.latest.get("step", -1) + 1 - len(rows)
        columns = {
            "step": np.repeat(np.arange(first, first + len(rows), dtype=np.int64), len(names)),
            label: np.tile(np.array(names, dtype=object), len(rows)),
        }
        for name in rows[0] if rows else ():
            columns[name] = np.concatenate([row[name] for row in rows])
        return pd.DataFrame(columns, copy=False)


def node_columns(model: "MarketModel") -> dict[str, np.ndarray]:
    """The last step, by bus. A flow is that of the branch above the bus."""
    market, ac = model.dso.clearing, model.ac
    unsolved = np.full(len(market.bus_p), np.nan)
    return {
        "p_pu": market.bus_p,
        "q_pu": market.bus_q,
        **model.dso.price_columns(),
        "v_linear": model.dso.voltage_column(),
        "flow_pu": np.sqrt(market.flows.flow_p**2 + market.flows.flow_q**2),
        "v_ac": ac.voltage if ac else unsolved,
        "ac_flow_pu": ac.flow_mva / model.setup.units.base_mva if ac else unsolved,
    }


def prosumer_columns(model: "MarketModel") -> dict[str, np.ndarray]:
    """The last step, by prosumer. States are those at its end, and NaN for a device not owned."""
    homes, households = model.homes, model.setup.households
    assert homes.last and homes.readings and homes.bills
    columns = {
        "p_pu": homes.readings.p,
        "q_pu": homes.readings.q,
        "demand_kw": homes.inputs["demand"] * households.demand_kw,
        "demand_kvar": homes.inputs["demand"] * households.demand_kvar,
        "price_p": homes.bills.price_p,
        "price_q": homes.bills.price_q,
        "bill": homes.bills.amount,
        "utility": homes.utility,
        **households.report(homes.last),
    }
    for name, did in homes.last.outcomes.items():
        for key, values in {"p_kw": did.p_kw, "q_kvar": did.q_kvar, **did.state}.items():
            columns[f"{name}.{key}"] = np.where(households.owns[name], values, np.nan)
    return columns


def _step_row(model: "MarketModel", nodes: dict[str, np.ndarray]) -> dict[str, Any]:
    market, setup, ac, bills = model.dso.clearing, model.setup, model.ac, model.homes.bills
    assert bills is not None
    cost, utility = market.cost.item() * setup.step_hours, float(model.homes.utility.sum())
    losses, base = float(market.flows.losses), setup.units.base_mva
    return {
        "step": bills.step,
        "hour": market.hour,
        "lmp": market.lmp,
        "cost": cost,
        "utility": utility,
        "welfare": utility - cost,
        "revenue": float(bills.amount.sum()),
        "import_pu": market.net_load.item() + losses,
        "losses_pu": losses,
        "price_min": float(bills.price_p.min()),
        "price_max": float(bills.price_p.max()),
        "v_min": float(nodes["v_linear"].min()),
        "v_max": float(nodes["v_linear"].max()),
        "overloads": int(np.count_nonzero(nodes["flow_pu"] > setup.limit)),
        "ac_solved": None if model.plant is None else ac is not None,
        "ac_import_pu": ac.import_mw / base if ac else math.nan,
        "ac_losses_pu": ac.losses_mw / base if ac else math.nan,
        "ac_v_min": float(ac.voltage.min()) if ac else math.nan,
        "ac_v_max": float(ac.voltage.max()) if ac else math.nan,
        "ac_overloads": float((nodes["ac_flow_pu"] > setup.limit).sum()) if ac else math.nan,
    }


def _latest(name: str, model: "MarketModel") -> float:
    return model.datacollector.latest[name]
