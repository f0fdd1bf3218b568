"""Where a feeder comes close to its limits."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize, to_hex
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from abm.common.plotting import (
    BROKEN,
    LOADING_SCALE,
    VOLTAGE_SCALE,
    literal,
)
from abm.grid.layout import has_map, positions
from abm.study.figures.style import (
    HEIGHT,
    Drawn,
    legend_on_top,
    panels,
)
from abm.study.findings.limits import KINDS, duration, value
from abm.study.simulated import Simulation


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
    figure, axes = panels(len(markets), columns, height)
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
