"""One metric of a sweep over its grid."""

import itertools
import math
import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from abm.common.plotting import SERIES, literal, new_figure, tariff_colours
from abm.study.findings.metrics import setting, short_names
from abm.study.sweep.plan import Label

_MOST_PANELS = 12
_MARKERS = "osD^vP"
_DASHES = ("-", "--", "-.", ":")


def draw(table: pd.DataFrame, grid: dict[str, list[Label]], label: str) -> Figure:
    """A numeric key runs along x, the next key has a line for each value, and the rest panels."""
    keys = [key for key, values in grid.items() if len(values) > 1] or list(grid)[:1]
    across = max(keys, key=lambda k: (not isinstance(grid[k][0], str), len(grid[k])), default=None)
    others = sorted((k for k in keys if k != across), key=lambda k: not isinstance(grid[k][0], str))
    by_line, by_panel, names = others[:1], others[1:], short_names(grid)
    panels = list(itertools.product(*(grid[key] for key in by_panel)))
    shown = panels[:_MOST_PANELS]
    columns = len(shown) if len(shown) <= 3 else 2 if len(shown) == 4 else 3
    rows = math.ceil(len(shown) / columns)
    figure, axes = new_figure(rows, columns, size=(9, 1.2 + 2.6 * rows), sharey=True)
    colours = list(SERIES)
    if by_line == ["market.tariff"]:
        colours = list(tariff_colours(map(str, grid["market.tariff"])).values())
    for axis, panel in zip(axes, shown, strict=False):
        place = dict(zip(by_panel, panel, strict=True))
        lines = [{key: value} for key in by_line for value in grid[key]] or [{}]
        for index, line in enumerate(lines):
            own = table[(table[list(place | line)] == pd.Series(place | line)).all(axis=1)]
            _draw_line(axis, own, across, grid, index, len(lines), colours[index % len(colours)])
        axis.set_title(literal(textwrap.fill(setting(place, names), 100 // columns)), size="small")
        axis.set_xlabel(literal(names[across]) if across else "")
    for axis in axes[len(shown) :]:
        axis.set_visible(False)
    unit = table["unit"].iloc[0]
    if unit == "share of steps":
        axes[0].set_ylim(0, min(1, axes[0].get_ylim()[1]))
    label += f" ({unit})" if unit else ""
    figure.supylabel(literal(label), size="medium")
    if by_line:
        labels = [literal(textwrap.fill(str(value), 24)) for value in grid[by_line[0]]]
        title = literal(names[by_line[0]])
        figure.legend(
            axes[0].containers, labels, title=title, loc="outside right upper", frameon=False
        )
    if len(shown) < len(panels):
        figure.suptitle(f"The first {len(shown)} of {len(panels):,} panels", size="medium")
    return figure


def _draw_line(
    axis: Any,
    rows: pd.DataFrame,
    across: str | None,
    grid: dict[str, list[Label]],
    index: int,
    count: int,
    colour: str,
) -> None:
    style = {"color": colour, "marker": _MARKERS[index % len(_MARKERS)]}
    values: list[Any] = grid[across] if across else [""]
    is_numeric = not isinstance(values[0], str)
    values = sorted(values) if is_numeric else values
    # A point with no result leaves a gap in its line.
    rows = rows.set_index(across).reindex(values) if across else rows
    if is_numeric:
        places, style["ls"] = np.array(values), _DASHES[index % len(_DASHES)]
        if places[0] > 0 and places[-1] >= 100 * places[0]:
            axis.set_xscale("log")
        if len(values) <= 8:
            axis.set_xticks(places, [f"{value:g}" for value in values])
    else:
        places, style["ls"] = np.arange(len(values)) + 0.5 * ((index + 0.5) / count - 0.5), ""
        labels = [literal(textwrap.fill(value, 18)) for value in values]
        axis.set_xticks(range(len(values)), labels, rotation=90 * (len(values) > 7))
        axis.set_xlim(-0.5, len(values) - 0.5)
    half = (rows["high"] - rows["mean"]).fillna(0)
    axis.errorbar(places, rows["mean"], half, capsize=3, lw=1.4, ms=6, mfc="none", **style)
