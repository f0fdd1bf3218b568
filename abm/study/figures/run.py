"""The figures of a run, step by step."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from abm.common.plotting import BROKEN, GREY, SERIES, literal, new_figure
from abm.study.figures.style import (
    HEIGHT,
    LIMIT_LINE,
    WIDTH,
    Drawn,
    legend_above,
    legend_on_top,
    lmp_in_money,
    power_unit,
    price_in_money,
    price_unit,
)
from abm.study.simulated import Simulation

_MOST_DAYS = 7


def overview(own: Drawn, others: Sequence[Drawn]) -> Figure:
    """Loading, voltages, import and prices, over the week around the worst step."""
    result, setup, units = own.run, own.run.setup, own.run.setup.units
    shown = _around_the_worst(result)
    steps, has_ac = result.steps[shown], result.steps["ac_solved"].notna().all()
    days, rated = steps["step"] / setup.steps_per_day, int(steps["loading_max"].notna().any())
    figure, axes = new_figure(3 + rated, size=(WIDTH, HEIGHT + 0.4), sharex=True)
    voltage, power, price = axes[rated:]
    scale, unit = power_unit(units)
    for each in (own, *others):
        line, its = each.line | {"lw": 1.0 + 0.3 * (each is own)}, each.run.steps[shown]
        power.plot(days, each.run.imports[shown] * scale, **line)
        for end in ("min", "max") if each is own else ("min",):
            voltage.plot(days, its[f"customer_v_{end}" if has_ac else f"v_{end}"], **line)
        for axis in axes[:rated]:
            axis.plot(days, 100 * its["loading_max"], **line)
    handles = list(power.lines)
    for axis in axes[:rated]:
        axis.axhline(100, **LIMIT_LINE)
        axis.set_ylabel("Highest AC\nloading (%)")
    limits = [voltage.axhline(v, **LIMIT_LINE, label="Limit") for v in setup.limits.band]
    handles.append(limits[0])
    if has_ac and len(failed := days[steps["ac_v_min"].isna()]):
        along_foot = {"transform": voltage.get_xaxis_transform(), "ls": "", "marker": "x", "ms": 4}
        handles += voltage.plot(
            failed, 0 * failed + 0.04, color=BROKEN, label="No AC solution", **along_foot
        )
    is_linear = setup.cost.network.is_linear
    voltage.set_ylabel(f"{'AC' if has_ac else 'Priced'} voltage\nrange (p.u.)")
    voltage.margins(y=0.12)
    power.set_ylabel(f"{'Linear' if is_linear else 'AC'}\nimport ({unit}W)")

    low, high = (price_in_money(units, steps[name]) for name in ("price_min", "price_max"))
    price.fill_between(days, low, high, color=own.colour, alpha=0.4, lw=0)
    price.plot(days, low, days, high, color=own.colour, lw=0.9)
    handles += price.plot(
        days, lmp_in_money(units, steps["lmp"]), color="black", lw=0.8, label="Wholesale price"
    )
    price.set_ylabel(f"Homes' prices\n({price_unit(units)})")
    start = f" from {result.steps['time'].iloc[0]:%Y-%m-%d}" if "time" in steps else ""
    price.set(xlabel=f"Days{start}", xlim=(days.iloc[0], days.iloc[-1]))
    figure.align_ylabels()
    legend_on_top(figure, handles)
    return figure


def _around_the_worst(result: Simulation) -> slice:
    per_day = result.setup.steps_per_day
    worst = next((row["step"] for row in result.limits["worst"]), 0) // per_day
    first = max(0, min(worst - _MOST_DAYS // 2, len(result.steps) // per_day - _MOST_DAYS))
    return slice(first * per_day, (first + _MOST_DAYS) * per_day)


def prosumers(result: Simulation) -> Figure:
    """Loads and prices of three prosumers over four days, as in the paper's second figure."""
    setup, units = result.setup, result.setup.units
    has_reactive = bool(result.sample[["q_pu", "demand_kvar", "price_q"]].any(axis=None))
    figure, axes = new_figure(2 + has_reactive, size=(WIDTH, HEIGHT + 0.4), sharex=True)
    *loads, price = axes
    scale, unit = power_unit(units, result.sample["p_pu"].abs().max() * units.base_kw)
    kinds = ("Real", "p_pu", "demand_kw", "W"), ("Reactive", "q_pu", "demand_kvar", "var")
    for colour, (name, own) in zip(
        SERIES, result.sample.groupby("prosumer", sort=False), strict=False
    ):
        days, label = own["step"] / setup.steps_per_day, literal(f"Prosumer {name}")
        for axis, (kind, load, demand, symbol) in zip(loads, kinds, strict=False):
            fixed = own[demand] / units.base_kw
            axis.plot(days, (own[load] - fixed) * scale, color=colour, lw=1.3, label=label)
            axis.plot(days, fixed * scale, color=colour, lw=1, ls="--")
            axis.set_ylabel(f"{kind} load ({unit}{symbol})")
        price.plot(days, price_in_money(units, own["price_p"]), color=colour, lw=1.3)
        if has_reactive:
            price.plot(days, price_in_money(units, own["price_q"]), color=colour, lw=1, ls="--")
    lmp = lmp_in_money(units, result.steps["lmp"][: len(days)])
    price.plot(days, lmp, color="black", lw=0.8, label="Wholesale price")
    keys = {loads[0]: ("Devices", "Inelastic demand"), price: ("Real", "Reactive") * has_reactive}
    for axis, labels in keys.items():
        for text, line in zip(labels, ("-", "--"), strict=False):
            axis.plot([], [], color=GREY, ls=line, label=text)
        legend_above(axis)
    price.set(ylabel=f"Price ({price_unit(units)})", xlabel="Day")
    return figure
