"""A model's last step by bus, on all phases or on one, in the units on screen."""

from typing import NamedTuple

import numpy as np

from abm.app.views.markup import Scale
from abm.app.violations import phases_of
from abm.market.own_bills import RetailTariff
from abm.sim.columns import node_columns
from abm.sim.model import MarketModel


class Column(NamedTuple):
    """NaN where a bus has no such value."""

    heading: str
    values: np.ndarray


def bus_columns(model: MarketModel, phase: str = "all") -> dict[str, Column]:
    """Where a bus has several prices or voltages, it shows the one that stands out most."""
    setup, scale = model.setup, Scale(model.setup.units)
    found = _last_step(model, phase) if model.homes.bills else {}

    def column(name: str) -> np.ndarray:
        return found.get(name, np.full(len(setup.feeder.buses), np.nan))

    price_unit = scale.price_unit
    linear = {"linear": Column("Linear voltage (p.u.)", column("v_linear"))}
    ac = {
        "voltage": Column("AC voltage (p.u.)", column("v_ac")),
        "loading": Column("Loading (%)", 100 * column("loading")),
    }
    if model.plant is None and setup.wiring.linear:
        ac["voltage"] = linear.pop("linear")
    return {
        "real": Column(f"Real price ({price_unit})", scale.price(column("price_p"))),
        "price": Column(f"Network price ({price_unit})", scale.price(column("network"))),
        "reactive": Column(
            f"Reactive price ({scale.reactive_price_unit})", scale.price(column("price_q"))
        ),
        **ac,
        **(linear if setup.wiring.linear else {}),
        "load": Column("Net load (kW)", scale.kw(column("p_pu"))),
        "flow": Column("Flow from above (kVA)", scale.kw(column("flow_pu"))),
        "charge": Column("State of charge (%)", column("charge")),
    }


def has_phase(model: MarketModel, phase: str) -> np.ndarray:
    """By bus."""
    nodes = phases_of(model.setup).of_nodes
    if nodes is None or phase == "all":
        return np.ones(len(model.setup.feeder.buses), bool)
    return (nodes == "abc".index(phase)).any(axis=1)


def _last_step(model: MarketModel, phase: str) -> dict[str, np.ndarray]:
    setup, phases, places = model.setup, phases_of(model.setup), node_columns(model)
    count, bus, is_on = len(setup.feeder.buses), setup.places.bus, _places_on(model, phase)
    found = setup.wiring.bus_columns(places)
    # A retail rate is a home's own. Any other tariff may hide its network part in the energy's.
    energy = places["energy"]
    if not isinstance(setup.tariff, RetailTariff) and len(setup.cost.bus):
        energy = np.median(energy[setup.cost.bus])
    prices = {name: places[name] for name in ("price_p", "price_q")}
    for name, values in {**prices, "network": places["price_p"] - energy}.items():
        found[name] = _furthest(values[is_on], bus[is_on], count, 0.0)
    found["charge"] = _charge(model, is_on)
    if model.ac is None:
        return found
    limits, branches = setup.limits, phases.on[phase][1]
    loading = limits.stress(model.ac).loading[branches]
    found["loading"] = _furthest(loading, limits.branch_bus[branches], count, 0.0)
    if phases.of_nodes is not None:
        nodes = phases.of_nodes >= 0 if phase == "all" else phases.of_nodes == "abc".index(phase)
        voltage, at = model.ac.phase_voltage[nodes], np.nonzero(nodes)[0]
        found["v_ac"] = _furthest(voltage, at, count, sum(limits.band) / 2)
    return found


def _furthest(values: np.ndarray, bus: np.ndarray, count: int, centre: float) -> np.ndarray:
    """At each bus, the value that is furthest from `centre`."""
    lowest, highest = np.full((2, count), np.nan)
    np.fmin.at(lowest, bus, values)
    np.fmax.at(highest, bus, values)
    return np.asarray(np.where(highest - centre > centre - lowest, highest, lowest))


def _places_on(model: MarketModel, phase: str) -> np.ndarray:
    setup = model.setup
    if phase == "all":
        return np.ones(len(setup.places), bool)
    legs = setup.feeder.legs.connection  # type: ignore[union-attr]
    return np.bincount(legs, phases_of(setup).on[phase][0][: len(legs)], len(setup.places)) > 0


def _charge(model: MarketModel, is_on: np.ndarray) -> np.ndarray:
    """The mean over the batteries and cars at each bus, in percent."""
    homes, bus = model.homes, model.setup.places.bus[model.homes.bus]
    total, count = np.zeros((2, len(model.setup.feeder.buses)))
    for name, state in homes.states.items():
        if "state_of_charge" in state:
            owns = homes.households.owns[name] * is_on[homes.bus]
            total += np.bincount(bus, owns * state["state_of_charge"], len(total))
            count += np.bincount(bus, owns, len(total))
    return 100 * total.clip(0, count) / np.where(count > 0, count, np.nan)
