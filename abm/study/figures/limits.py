"""When and by how much a feeder comes close to its limits."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from matplotlib.cm import ScalarMappable
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from abm.common.plotting import (
    BROKEN,
    PRICE_SCALE,
    literal,
    new_figure,
)
from abm.study.figures import style
from abm.study.figures.feeder_map import feeder_map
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
    figure, axes = style.panels(len(markets), columns, height, sharey=True)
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
