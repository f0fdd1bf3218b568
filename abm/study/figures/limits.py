"""Where, when and by how much a feeder comes close to its limits."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize, SymLogNorm, to_hex
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from abm.common.plotting import (
    BROKEN,
    LOADING_SCALE,
    PRICE_SCALE,
    VOLTAGE_SCALE,
    literal,
    new_figure,
)
from abm.grid.layout import has_map, positions
from abm.study.figures.style import (
    HEIGHT,
    LIMIT_LINE,
    WIDTH,
    Drawn,
    legend_on_top,
    power_unit,
    price_in_money,
    price_unit,
)
from abm.study.findings.limits import KINDS, duration, value
from abm.study.limits import breaches
from abm.study.simulated import Simulation

_MOST_PANELS = 9
_SHORT_HOURS = 200
_SMALLEST_PRICE = 1e-6  # In model units: anything less is rounding.


def limit_figures(
    markets: Sequence[Drawn], others: Sequence[Drawn]
) -> Iterator[tuple[str, Figure]]:
    """By name, those that have something to show. `others` are the baselines."""
    everything = [*markets, *others]
    if any(len(each.run.elements) for each in everything):
        yield "map", feeder_map(everything[:_MOST_PANELS])
    yield "duration", duration_curves(everything)
    if tight := [m for m in markets if _scarcity(m.run).any() or m.run.limits["broken_steps"]]:
        yield "scarcity", scarcity_calendar(tight[:_MOST_PANELS])


def _panels(count: int, columns: int, height: float, **shared: Any) -> tuple[Figure, list[Any]]:
    figure, axes = new_figure(math.ceil(count / columns), columns, (WIDTH, height), **shared)
    for axis in axes[count:]:
        axis.remove()
    return figure, axes[:count]


def by_bus(run: Simulation) -> pd.DataFrame:
    """The extreme of each kind of limit at each bus, or in the branch above it; else NaN."""
    table, buses = run.elements, range(len(run.setup.feeder.buses))
    ends = {"loading": "max", "low_voltage": "min", "high_voltage": "max"}
    columns = {
        kind: table[table["kind"] == kind].groupby("bus")["value"].agg(end).reindex(buses)
        for kind, end in ends.items()
    }
    return pd.DataFrame(columns)


def feeder_map(markets: Sequence[Drawn]) -> Figure:
    """Each branch by its highest loading, and each customer's bus by its lowest voltage."""
    feeder, (low, high) = markets[0].run.setup.feeder, markets[0].run.setup.limits.band
    points, is_map = positions(feeder), has_map(feeder)
    below = np.flatnonzero(feeder.parent >= 0)
    starts, ends = points[feeder.parent[below]], points[below]
    corners = starts if is_map else np.column_stack([starts[:, 0], ends[:, 1]])
    paths = np.stack([starts, corners, ends], axis=1)
    columns, height = _layout(len(markets), points, is_map)
    figure, axes = _panels(len(markets), columns, height)
    crowd = min(1.0, (40 / len(points)) ** 0.6)
    loading = ScalarMappable(Normalize(0, 100), LOADING_SCALE)
    voltage = ScalarMappable(Normalize(low, high), VOLTAGE_SCALE)
    for axis, market in zip(axes, markets, strict=True):
        own = by_bus(market.run)
        percent = 100 * own["loading"].to_numpy()[below]
        order = np.argsort(np.nan_to_num(percent))  # The fullest are drawn last, and so on top.
        widths = (0.8 + 3.2 * np.nan_to_num(percent).clip(max=120) / 100) * max(crowd, 0.45)
        colours = loading.to_rgba(percent[order])
        axis.add_collection(
            LineCollection(list(paths[order]), colors=colours, linewidths=widths[order])
        )
        axis.scatter(
            *points[feeder.parent < 0].T, 60, "white", marker="s", edgecolors="black", zorder=2
        )
        # A transformer may have no length on a map.
        hidden = (percent > 100) & (np.hypot(*(ends - starts).T) < 0.01 * np.ptp(points))
        axis.scatter(*ends[hidden].T, 45, BROKEN, marker="s", linewidths=0, zorder=3)
        is_low, is_high = own["low_voltage"] < low, own["high_voltage"] > high
        within = own["low_voltage"].notna() & ~is_low & ~is_high
        dots = voltage.to_rgba(own["low_voltage"][within].to_numpy())
        axis.scatter(*points[within].T, 4 + 40 * crowd, dots, linewidths=0, zorder=4)
        for chosen, marker in ((is_low, "v"), (is_high, "^")):
            edge = {"edgecolors": "white", "linewidths": 0.4 * crowd, "zorder": 5}
            axis.scatter(*points[chosen].T, 12 + 70 * crowd, BROKEN, marker=marker, **edge)
        _title(axis, market, 120 // columns - 4)
        _name_the_worst(axis, market.run, points, crowd)
        axis.margins(0.05, 0.12)
        axis.set_axis_off()
        if is_map and np.ptp(points, axis=0).min() > 0.2 * np.ptp(points, axis=0).max():
            axis.set_aspect("equal", adjustable="datalim")
    bar: dict[str, Any] = {"ax": axes, "aspect": 35, "pad": 0.01, "fraction": 0.03}
    figure.colorbar(voltage, label="Dots: lowest voltage (p.u.)", extend="both", **bar)
    if markets[0].run.limits["rated"]:
        figure.colorbar(loading, label="Lines: highest loading (%)", extend="max", **bar)
    keys = [
        Line2D([], [], color=BROKEN, ls="", marker="v", label=f"Below {low:g} p.u."),
        Line2D([], [], color=BROKEN, ls="", marker="^", label=f"Above {high:g} p.u."),
        Line2D([], [], color=BROKEN, lw=3, label="Overloaded"),
        Line2D([], [], color=to_hex(LOADING_SCALE(np.nan)), label="Not rated"),
        Line2D([], [], color="black", mfc="white", ls="", marker="s", label="Substation"),
    ]
    legend_on_top(figure, keys)
    return figure


def _layout(count: int, points: np.ndarray, is_map: bool) -> tuple[int, float]:
    """Columns, and a height. A street with no laterals needs width, and little else."""
    if not is_map and np.ptp(points[:, 1]) <= 1:
        return 1 if count <= 6 else 2, min(HEIGHT, 2.4 + 0.55 * count)
    return (count, 4.6) if count <= 3 else (2 if count == 4 else 3, HEIGHT + 0.4)


def _title(axis: Any, market: Drawn, width: int) -> None:
    limits = market.run.limits
    firsts = {row["kind"]: row for row in reversed(limits["worst"])}
    shown = (r for r in firsts.values() if r["kind"] != "high_voltage" or r["broken_steps"])
    facts = [value(row) for row in sorted(shown, key=lambda row: list(KINDS).index(row["kind"]))]
    if limits["unsolved_steps"]:
        facts.append(f"{duration(limits, limits['unsolved_steps'])} with no solution")
    title = textwrap.fill(f"{market.name}: {', '.join(facts)}", width, max_lines=3)
    colour = BROKEN if limits["broken_steps"] else "black"
    axis.set_title(literal(title), size=9, pad=2, loc="left", color=colour)


def _name_the_worst(axis: Any, run: Simulation, points: np.ndarray, crowd: float) -> None:
    """The bus of the worst element of each kind that is broken."""
    own = run.elements[run.elements["broken_steps"] > 0]
    worst = own.loc[(own["value"] - own["limit"]).abs().groupby(own["kind"]).idxmax()]
    for bus in set(worst["bus"]):
        look = {"size": 8, "ha": "center", "va": "top", "zorder": 6}
        axis.annotate(
            literal(run.setup.feeder.buses[bus][:30]),
            points[bus],
            (0, -3 - 3 * crowd),
            textcoords="offset points",
            bbox={"color": "white", "alpha": 0.8, "pad": 0.5},
            **look,
        )


def worst_first(
    run: Simulation, column: str, is_low: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Hours, and the value that is reached or passed for so long. No solution counts as worst."""
    values = np.sort(run.steps[column].dropna().to_numpy())[:: 1 if is_low else -1]
    unsolved = len(run.steps) - len(values)
    return (unsolved + 1 + np.arange(len(values))) * run.setup.step_hours, values


def duration_curves(markets: Sequence[Drawn]) -> Figure:
    """A long time is on a logarithmic axis, since limits break for a few hours in thousands."""
    first = markets[0].run
    has_ac, (low, high) = first.limits["broken_share"] is not None, first.setup.limits.band
    scale, unit = power_unit(first.setup.units)
    voltage, model = ("customer_v", "AC") if has_ac else ("v", "priced")
    panels = [
        ("loading_max", 100, 100, "Highest loading (%)")
        if has_ac and first.limits["rated"]
        else ("ac_import_pu" if has_ac else "import_pu", scale, None, f"Import ({unit}W)"),
        (f"{voltage}_min", 1, low, f"Lowest {model} voltage (p.u.)"),
        (f"{voltage}_max", 1, high, f"Highest {model} voltage (p.u.)"),
    ]
    whole = len(first.steps) * first.setup.step_hours
    unsolved = max(market.run.limits["unsolved_steps"] or 0 for market in markets)
    is_long = whole > _SHORT_HOURS and unsolved < 0.05 * len(first.steps)
    figure, axes = new_figure(1, 3, (WIDTH, 4.4), sharex=True)
    for axis, (column, factor, limit, label) in zip(axes, panels, strict=True):
        is_low = column.endswith("_min")
        for market in markets:
            hours, values = worst_first(market.run, column, is_low)
            axis.plot(hours, values * factor, **market.line)
        if limit is not None:
            line = axis.axhline(limit, **LIMIT_LINE, label="Limit")
            axis.margins(y=0.08)
            ends = axis.get_ylim()
            axis.axhspan(limit, ends[not is_low], color=BROKEN, alpha=0.07, lw=0)
            axis.set_ylim(ends)
        axis.set_title(label, size=10)
        axis.set_xscale("log" if is_long else "linear")
        axis.xaxis.set(
            major_formatter=StrMethodFormatter("{x:,g}"), minor_formatter=NullFormatter()
        )
    axes[0].set_xlim(first.setup.step_hours * is_long, whole)
    late = ". A curve starts after its hours with no AC solution" * bool(unsolved)
    figure.supxlabel(f"Hours at or beyond that value, of {whole:,g}{late}", size=10)
    legend_on_top(figure, [*axes[0].lines[: len(markets)], line])
    return figure


def _scarcity(run: Simulation) -> pd.Series:
    prices = run.steps["scarcity_price"]
    return price_in_money(run.setup.units, prices.where(prices.abs() > _SMALLEST_PRICE, 0.0))


def day_by_hour(run: Simulation, values: pd.Series) -> np.ndarray:
    """[steps of a day, days] by the local clock. An hour that it repeats keeps its larger value."""
    steps, per_day = run.steps, run.setup.steps_per_day
    row = np.round(steps["hour"].to_numpy() / run.setup.step_hours).astype(int) % per_day
    day = np.cumsum(np.diff(row, prepend=row[0]) < -per_day / 2)
    grid, order = np.full((per_day, day[-1] + 1), np.nan), values.abs().to_numpy().argsort()
    grid[row[order], day[order]] = values.to_numpy()[order]
    return grid


def scarcity_calendar(markets: Sequence[Drawn]) -> Figure:
    """The posted scarcity price by day and hour, and the steps that break a limit all the same."""
    setup, first = markets[0].run.setup, markets[0].run.steps
    grids = [day_by_hour(each.run, _scarcity(each.run)) for each in markets]
    largest = max(np.nanmax(np.abs(grid)) for grid in grids) or 1.0
    threshold = 10.0 ** math.floor(math.log10(largest) - 0.7)
    scale = ScalarMappable(SymLogNorm(threshold, 0.5, -largest, largest), PRICE_SCALE)
    columns = 1 if len(markets) <= 3 else 2 if len(markets) <= 6 else 3
    height = HEIGHT + 0.4 if len(markets) > 1 else 4.2
    figure, axes = _panels(len(markets), columns, height, sharey=True)
    for axis, market, grid in zip(axes, markets, grids, strict=True):
        days, has_price = grid.shape[1], np.nan_to_num(grid).any()
        look = {"aspect": "auto", "origin": "lower", "interpolation": "nearest"}
        axis.imshow(grid, scale.cmap, scale.norm, extent=(0.5, days + 0.5, 0, 24), **look)
        broken = breaches(market.run.steps, setup.limits.band).any(axis=1)
        row, day = np.nonzero(day_by_hour(market.run, broken.astype(float)) == 1)
        size = 7 if len(row) > 300 or len(markets) > 1 else 16
        edge = {"edgecolors": "white", "linewidths": 0.3}
        axis.scatter(day + 1, (row + 0.5) * setup.step_hours, size + 4, BROKEN, **edge)
        axis.set_title(literal(market.name + ", with no scarcity price" * (not has_price)), size=10)
        axis.set(yticks=range(0, 25, 6), xlim=(0.5, days + 0.5), ylim=(0, 24))
        axis.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
        axis.grid(False)
    start = f", from {first['time'].iloc[0]:%Y-%m-%d}" if "time" in first else ""
    figure.supxlabel(f"Day{start}", size=10)
    figure.supylabel("Hour of the day", size=10)
    if any(np.nan_to_num(grid).any() for grid in grids):
        what = "Scarcity" if setup.cost.objective.is_penalty else "Voltage and congestion"
        label = f"{what} price ({price_unit(setup.units)})"
        figure.colorbar(scale, ax=axes, label=label, aspect=35, pad=0.01, format="{x:,g}")
    key = Line2D([], [], color=BROKEN, ls="", marker="o", ms=4, label="A limit is broken")
    legend_on_top(figure, [key])
    return figure
