"""One prosumer: its devices, its price, its bill and its messages."""

import itertools
from collections.abc import Mapping
from functools import partial

import numpy as np

from abm.app.choices import DEVICES, device_name
from abm.app.run import Run
from abm.app.session import Session
from abm.app.views.charts import BLACK, Chart, Series, chart_table
from abm.app.views.diagram import bus_table, diagrams
from abm.app.views.limits import verdict, without_ac
from abm.app.views.markup import Scale, Tile, entry, heading, number, paragraph, table
from abm.app.views.screen import Screen, clock, phase_of, tariff_name, time_chart
from abm.common.plotting import LIMIT, SERIES, UNCONTROLLED, tariff_colour
from abm.sim.messages import MeterReading, OperatingEnvelope, PriceSignal
from abm.sim.prosumer import Prosumer

_PART_COLOURS = {
    "energy": BLACK,
    "losses": SERIES[3],
    "voltage": SERIES[2],
    "congestion": SERIES[5],
}
_SIZES = "power_kw", "capacity_kwh", "peak_kw"
_SUFFIXES = {"kw": "kW", "kvar": "kvar", "kwh": "kWh", "c": "°C"}
_WORDS = {"p": "", "q": "", "energy": "holds", "power": "rated", "indoor": "indoors"}


def prosumer(session: Session) -> Screen:
    run, index = session.run, session.prosumer
    agent, scale = run.main.model.prosumers[index], Scale(run.setup.units)
    latest = partial(run.main.latest, prosumer=index)
    saving = run.baseline.latest("total_bill", index) - latest("total_bill")
    if run.main.rows:
        stored_kwh = run.main.stores.change_kwh - run.baseline.stores.change_kwh
        saving += (stored_kwh * run.main.stores.own_price)[index]
    money, place = scale.money_unit, run.setup.cost.bus[index]
    tariff = tariff_name(run.main)
    recovers = run.setup.scenario.market.recovery != "none"
    tiles = [
        _voltage(run, place),
        Tile("Demand", number(latest("demand_kw")), "kW", "before its devices"),
        Tile("Metered load", number(scale.kw(latest("p_pu"))), "kW", "with its devices"),
        Tile(
            "Real price",
            number(scale.price(latest("price_p"))),
            scale.price_unit,
            "for one more kWh" if tariff == "externality" else tariff,
        ),
        Tile("Bill for this step", number(scale.money(latest("bill"))), money),
        Tile(
            "Bill so far",
            number(scale.money(latest("total_bill"))),
            money,
            "before cost recovery" * recovers,
        ),
        Tile("Saving so far", number(scale.money(saving)), money, "against all uncontrolled"),
    ]
    charts, phase, places = _charts(run, agent), phase_of(session), run.setup.places
    bus = agent.bus if agent.bus.lower().startswith("bus") else f"bus {agent.bus}"
    title = f"Prosumer {agent.name}" + (f" at {bus}" if agent.bus != agent.name else "")
    title += f", on phase {places.phases[place]}" if places.phases else ""
    return Screen(
        clock(run),
        tiles,
        charts,
        diagrams([run.main], [title], session.colour, phase, int(places.bus[place])),
        _price_table(run, index) + _messages(run, agent) + _devices(agent),
        verdict(run.main, run.baseline),
        {"charts": partial(chart_table, charts), "buses": partial(bus_table, run.main, phase)},
    )


def _voltage(run: Run, place: int) -> Tile:
    """That of its leg which is nearest to an end of the band."""
    model, (low, high) = run.main.model, run.setup.limits.band
    if model.ac is None:
        return without_ac("AC voltage", run.main)
    columns = run.setup.wiring.place_columns(model.dso.linear_flows(), model.ac)
    ends = [columns[name][place] for name in ("v_ac", "v_ac_max") if name in columns]
    voltage = max(ends, key=lambda end: abs(end - (low + high) / 2))
    band = f"limits {low:g} to {high:g}"
    return Tile("AC voltage", f"{voltage:.3f}", "p.u.", band, not low <= voltage <= high)


def _parts(run: Run, index: int) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Its real and reactive prices in parts that add up, over the steps on screen."""
    column = partial(run.main.column, prosumer=index)
    names = ["losses", "voltage", *["congestion"] * run.main.model.setup.cost.congestion]
    parts = {name: (column(f"{name}_p"), column(f"{name}_q")) for name in names}
    # A retail rate is a home's own, where the posted energy price is the mean at its bus.
    energy = column("price_p") - sum(real for real, _ in parts.values())
    return {"energy": (energy, energy * np.nan), **parts}


def _charts(run: Run, agent: Prosumer) -> list[Chart]:
    scale, column = Scale(run.setup.units), partial(run.main.column, prosumer=agent.index)
    devices = dict.fromkeys([*DEVICES, *run.setup.households.devices])
    colours = dict(zip(devices, itertools.cycle(SERIES)))
    owned = agent.devices
    power = [Series(device_name(d), colours[d], [column(f"{d}.p_kw")]) for d in owned]
    charge = [
        Series(device_name(device), colours[device], [100 * column(f"{device}.state_of_charge")])
        for device, state in owned.items()
        if "state_of_charge" in state
    ]
    parts = [
        Series(part.capitalize(), _PART_COLOURS[part], [scale.price(real)])
        for part, (real, _) in _parts(run, agent.index).items()
        if real.any()
    ]
    own = tariff_colour(tariff_name(run.main))
    if charge:
        ends = Series("Empty and full", LIMIT, [np.array(0.0), np.array(100.0)], "level")
        third = time_chart(run, "State of charge", "%", ends, *charge)
    else:
        demand = Series("Demand", UNCONTROLLED, [column("demand_kvar")], "dashed")
        meter = Series("Meter", BLACK, [scale.kw(column("q_pu"))])
        third = time_chart(run, "Reactive power drawn", "kvar", demand, meter)
    idle_bill = scale.money(run.baseline.column("total_bill", agent.index))
    return [
        time_chart(
            run,
            "Power drawn",
            "kW",
            Series("Demand", UNCONTROLLED, [column("demand_kw")], "dashed"),
            *power,
            Series("Meter", BLACK, [scale.kw(column("p_pu"))]),
        ),
        time_chart(
            run,
            "Real price",
            scale.price_unit,
            *parts,
            Series("Total", own, [scale.price(column("price_p"))]),
        ),
        third,
        time_chart(
            run,
            "Bill so far",
            scale.money_unit,
            Series("All uncontrolled", UNCONTROLLED, [idle_bill], "dashed"),
            Series("This run", own, [scale.money(column("total_bill"))]),
        ),
    ]


def _messages(run: Run, agent: Prosumer) -> str:
    scale, log = Scale(run.setup.units), run.main.model.messages
    assert log is not None
    entries = []
    for _, _, note in log.select(prosumer=agent.name):
        detail = ""
        if isinstance(note, PriceSignal):
            ends = "Wholesale market → prosumer"
            text = f"LMP {number(scale.lmp(note.lmp))} {scale.price_unit}"
        elif isinstance(note, MeterReading):
            ends = "Prosumer → DSO"
            text = f"{number(scale.kw(note.p))} kW and {number(scale.kw(note.q))} kvar"
            detail = "The DSO learns nothing else: no device, no policy."
        elif isinstance(note, OperatingEnvelope):
            ends = "DSO → all prosumers"
            text = f"A day's limits: at least {number(min(note.import_kw))} kW in and "
            text += f"{number(min(note.export_kw))} kW out"
        else:
            ends = "DSO → prosumer"
            text = f"The prices above, and a bill of {number(scale.money(note.amount))} "
            text += scale.money_unit
        entries.append(entry(ends, text, detail))
    return heading("This step's messages") + ("".join(entries) or paragraph("None yet."))


def _price_table(run: Run, index: int) -> str:
    scale = Scale(run.setup.units)

    def last(prices: np.ndarray) -> str:
        return number(scale.price(prices[-1])) if len(prices) else number(np.nan)

    rows = [(part.capitalize(), *map(last, prices)) for part, prices in _parts(run, index).items()]
    rows.append(("Total", *(last(run.main.column(f"price_{of}", index)) for of in "pq")))
    header = "", f"Real, {scale.price_unit}", f"Reactive, {scale.reactive_price_unit}"
    return heading("The parts of its prices") + table(header, rows)


def _devices(agent: Prosumer) -> str:
    entries, sizes = [], agent.sizes
    for name, state in agent.devices.items():
        size = _figures({key: sizes[name][key] for key in _SIZES if key in sizes[name]})
        entries.append(entry(f"{device_name(name)}{': ' if size else ''}{size}", _figures(state)))
    return heading("Its devices") + ("".join(entries) or paragraph("It has none."))


def _figures(values: Mapping[str, float]) -> str:
    """A device's figures in words. A key ends in its unit, as in `energy_kwh`."""
    texts = []
    for key, value in values.items():
        stem, _, suffix = key.rpartition("_")
        if key == "state_of_charge":
            texts.append(f"{value:.0%} full")
        elif suffix in _SUFFIXES:
            word = _WORDS.get(stem, stem.replace("_", " "))
            texts.append(f"{word} {number(value, 3)}\N{NO-BREAK SPACE}{_SUFFIXES[suffix]}".strip())
        else:
            texts.append(f"{key.replace('_', ' ')} {number(value, 3)}")
    return ", ".join(texts)
