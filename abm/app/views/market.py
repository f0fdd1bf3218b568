"""The whole feeder: its limits, prices, import, losses and gain."""

from functools import partial

import numpy as np

from abm.app.run import RecordedModel, Run
from abm.app.session import Session
from abm.app.views import limits
from abm.app.views.charts import BLACK, Chart, Series, chart_table
from abm.app.views.diagram import bus_table, diagrams
from abm.app.views.markup import Scale, Tile, number, span
from abm.app.views.screen import Screen, clock, on_phase, phase_of, tariff_name, time_chart
from abm.common.plotting import UNCONTROLLED, tariff_colour


def market(session: Session) -> Screen:
    run, phase = session.run, phase_of(session)
    main, scale = run.main, Scale(run.setup.units)
    colour = tariff_colour(tariff_name(main))
    spread = [scale.price(main.column(name)) for name in ("price_min", "price_max")]
    is_rated = run.setup.limits.branches and main.model.plant is not None
    charts = [
        *([_loading(run, phase, colour)] if is_rated else []),
        _voltages(run, phase, colour),
        time_chart(
            run,
            "Prices",
            scale.price_unit,
            Series("Across prosumers", colour, spread, "band"),
            Series("LMP", BLACK, [scale.lmp(main.column("lmp"))]),
        ),
        _power(run, "Import", "import_pu", colour),
        _power(run, "Losses", "losses_pu", colour),
        _gain(run, colour),
    ]
    feeder = run.setup.feeder
    title = f"{feeder.name}: {len(feeder.buses):,} buses, {len(run.setup.households):,} prosumers"
    return Screen(
        clock(run),
        [*limits.tiles(main, phase), *_tiles(run)],
        charts,
        diagrams([main], [title], session.colour, phase),
        limits=limits.verdict(main, run.baseline),
        downloads={
            "charts": partial(chart_table, charts),
            "buses": partial(bus_table, main, phase),
        },
    )


def gains(run: Run) -> dict[str, str]:
    """The column behind each gain that the scenario has. The real one is money alone."""
    setup = run.setup
    real = {"Real gain": "real_welfare"} if setup.units.has_currency else {}
    return real | ({} if setup.cost.objective.is_penalty else {"Welfare gain": "welfare"})


def gain_so_far(run: Run, recorded: RecordedModel, of: str) -> float:
    gain = recorded.latest(f"total_{of}") - run.baseline.latest(f"total_{of}")
    return Scale(run.setup.units).money(gain)


def _tiles(run: Run) -> list[Tile]:
    latest, scale = run.main.latest, Scale(run.setup.units)
    prices = span(scale.price(latest("price_min")), scale.price(latest("price_max")))
    (title, of), days = next(iter(gains(run).items())), run.steps / run.setup.steps_per_day
    return [
        Tile(
            "Import",
            number(scale.kw(latest("real_import_pu"))),
            "kW",
            f"with losses of {number(scale.kw(latest('real_losses_pu')), 3)} kW",
        ),
        Tile(
            "Prosumers' prices", prices, scale.price_unit, f"LMP {number(scale.lmp(latest('lmp')))}"
        ),
        Tile(
            title,
            number(gain_so_far(run, run.main, of)),
            scale.money_unit,
            f"over no control, {days:,.1f} days",
        ),
    ]


def _loading(run: Run, phase: str, colour: str) -> Chart:
    own = limits.loading(run.main, phase)
    return time_chart(
        run,
        on_phase("Highest loading", phase),
        "%",
        Series("Uncontrolled", UNCONTROLLED, [limits.loading(run.baseline, phase)], "dashed"),
        Series("This run", colour, [own]),
        *limits.against_rating(own),
    )


def _voltages(run: Run, phase: str, colour: str) -> Chart:
    main, own = run.main, limits.voltages(run.main, phase)
    other = Series("Uncontrolled", UNCONTROLLED, limits.voltages(run.baseline, phase), "dashed")
    if _prices_linear(run):
        other = Series("Linear", colour, [main.column("v_min"), main.column("v_max")], "linear")
    return time_chart(
        run,
        on_phase(limits.voltage_title(run.setup), phase),
        "p.u.",
        other,
        Series("This run", colour, own, "band"),
        *limits.against_band(run.setup, *own),
        *limits.unsolved(main),
    )


def _power(run: Run, title: str, name: str, colour: str) -> Chart:
    kw, column = Scale(run.setup.units).kw, f"ac_{name}" if run.main.model.plant else name
    series = [
        Series("Uncontrolled", UNCONTROLLED, [kw(run.baseline.column(f"real_{name}"))], "dashed"),
        Series("AC" if _prices_linear(run) else "This run", colour, [kw(run.main.column(column))]),
    ]
    if _prices_linear(run):
        series.append(Series("Linear", colour, [kw(run.main.column(name))], "linear"))
    return time_chart(run, title, "kW", *series)


def _gain(run: Run, colour: str) -> Chart:
    scale = Scale(run.setup.units)
    series = [
        Series(
            title.removesuffix(" gain") if len(gains(run)) > 1 else "This run",
            colour,
            [scale.money(run.gain(run.main, of))],
            "linear" if place else "line",
        )
        for place, (title, of) in enumerate(gains(run).items())
    ]
    zero = Series("Uncontrolled", UNCONTROLLED, [np.zeros(len(run.main.rows))], "dashed")
    return time_chart(run, "Gain so far", scale.money_unit, zero, *series)


def _prices_linear(run: Run) -> bool:
    """Whether the DSO prices another network than the one that is checked."""
    return run.setup.cost.network.is_linear and run.main.model.plant is not None
