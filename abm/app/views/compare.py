"""Two tariffs side by side, on the same draws."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from abm.app.run import RecordedModel, Run
from abm.app.session import Session
from abm.app.views import limits
from abm.app.views.charts import Series, chart_table
from abm.app.views.diagram import bus_table, diagrams
from abm.app.views.market import gain_so_far, gains
from abm.app.views.markup import Scale, number, paragraph, table
from abm.app.views.screen import (
    Screen,
    clock,
    not_ready,
    on_phase,
    phase_of,
    tariff_name,
    time_chart,
)
from abm.app.violations import HIGH, LOADING, LOW
from abm.common.plotting import UNCONTROLLED, tariff_colours

_WORST = {
    LOADING: ("Highest loading (%)", 100),
    LOW: ("Lowest AC voltage (p.u.)", 1),
    HIGH: ("Highest AC voltage (p.u.)", 1),
}


def compare(session: Session) -> Screen:
    run, phase = session.run, phase_of(session)
    if run.second is None or not run.has_second:
        return Screen(clock(run), aside=not_ready(session, "The second tariff"))
    scale, both = Scale(run.setup.units), (run.main, run.second)
    tariffs = [tariff_name(each) for each in both]
    names = [f"{side}: {tariff}" for side, tariff in zip("AB", tariffs, strict=True)]
    sides = list(zip(names, map(tariff_colours(tariffs).get, tariffs), both, strict=True))

    def lines(curves: Callable[[RecordedModel], list[np.ndarray]]) -> list[Series]:
        return [
            Series("Uncontrolled", UNCONTROLLED, curves(run.baseline), "dashed"),
            *(Series(name, colour or "", curves(each)) for name, colour, each in sides),
        ]

    if run.setup.limits.branches and run.main.model.plant:
        series = lines(lambda each: [limits.loading(each, phase)])
        series += limits.against_rating(*(limits.loading(each, phase) for each in both))
        first = time_chart(run, on_phase("Highest loading", phase), "%", *series)
    else:
        series = lines(lambda each: [scale.kw(each.column("real_import_pu"))])
        first = time_chart(run, "Import", "kW", *series)
    voltages = lines(lambda each: limits.voltages(each, phase))[1:]
    voltages += limits.against_band(run.setup, *(c for each in voltages for c in each.curves))
    prices = lines(lambda each: [scale.price(each.column(f"price_{e}")) for e in ("min", "max")])
    title, of = next(iter(gains(run).items()))
    charts = [
        first,
        time_chart(run, on_phase(limits.voltage_title(run.setup), phase), "p.u.", *voltages),
        time_chart(
            run,
            "Prices across prosumers",
            scale.price_unit,
            *(each._replace(style="band") for each in prices[1:]),
        ),
        time_chart(
            run,
            f"{title} so far",
            scale.money_unit,
            *lines(lambda each: [scale.money(run.gain(each, of))])[1:],
        ),
    ]
    totals = [_totals(run, each) for each in (*both, run.baseline)]
    rows = [[row, *(_cell(column[row]) for column in totals)] for row in totals[0]]
    recovers = " Bills are before cost recovery." * (run.setup.scenario.market.recovery != "none")
    aside = table(["Since the start", "A", "B", "Uncontrolled"], rows)
    aside += paragraph(f"All meet the same draws. Uncontrolled is billed as A.{recovers}")
    by_name = dict(zip([*names, "Uncontrolled"], totals, strict=True))
    return Screen(
        clock(run),
        charts=charts,
        diagrams=diagrams(both, names, session.colour, phase),
        aside=aside,
        limits="".join(map(limits.short_verdict, both, "AB")),
        downloads={
            "charts": partial(chart_table, charts),
            "totals": lambda: pd.DataFrame(by_name).reset_index(names="Since the start"),
            "buses": lambda: pd.concat(
                bus_table(each, phase).assign(Tariff=name) for name, _, each in sides
            ),
        },
    )


def _totals(run: Run, recorded: RecordedModel) -> dict[str, float]:
    scale, totals = Scale(run.setup.units), dict[str, float]()
    if recorded.model.plant:
        worst = recorded.violations.worst["all"]
        totals["Steps with a broken limit"] = recorded.violations.broken_steps
        if any(each and each.model.ac_failures for each in (run.main, run.second, run.baseline)):
            totals["of them with no AC solution"] = recorded.model.ac_failures
        for kind, (label, factor) in _WORST.items():
            if kind != LOADING or run.setup.limits.branches:
                totals[label] = factor * worst[kind][0].value if kind in worst else np.nan
    for title, of in gains(run).items():
        totals[f"{title} ({scale.money_unit})"] = gain_so_far(run, recorded, of)
    return totals | {
        f"All bills ({scale.money_unit})": scale.money(recorded.totals["revenue"]),
        "Losses (kWh)": scale.kw(recorded.totals["real_losses_pu"]) * run.setup.step_hours,
        "Peak import (kW)": scale.kw(recorded.peak_import) if recorded.rows else np.nan,
    }


def _cell(value: float) -> str:
    return f"{value:,}" if isinstance(value, int) else number(value)
