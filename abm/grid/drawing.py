"""Pictures of a feeder."""

import re
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from abm.common.plotting import GREY, SERIES, VOLTAGE_SCALE, literal, new_figure
from abm.grid.elements import Floats
from abm.grid.layout import has_map, positions
from abm.grid.survey import Survey
from abm.grid.tree import BusTree

_MOST_LABELS = 70
_LONGEST_LABEL = 14


def draw_feeder(axis: Any, feeder: BusTree, values: Floats, label: str) -> None:
    """Draw the feeder on matplotlib axes: buses coloured by `values` and sized by their load."""
    points, is_map = positions(feeder), has_map(feeder)
    below, roots = np.flatnonzero(feeder.parent >= 0), feeder.parent < 0
    starts, ends = points[feeder.parent[below]], points[below]
    corners = starts if is_map else np.column_stack([starts[:, 0], ends[:, 1]])
    crowd = min(1.0, (60 / len(points)) ** 0.6)
    paths = list(np.stack([starts, corners, ends], axis=1))
    axis.add_collection(LineCollection(paths, colors=GREY, linewidths=0.4 + 0.8 * crowd, zorder=1))

    load = np.abs(feeder.load_mw)
    sizes = (22 + 110 * np.sqrt(load / (load.max() or 1))) * crowd
    dots = axis.scatter(*points.T, c=values, s=sizes, cmap=VOLTAGE_SCALE, linewidths=0, zorder=2)
    axis.scatter(
        *points[roots].T, marker="s", s=130, facecolors="none", edgecolors="black", zorder=3
    )
    bar = axis.figure.colorbar(dots, ax=axis, label=label, shrink=0.85, pad=0.01)
    bar.formatter.set_useOffset(False)

    names = [re.sub(r"(?i)^bus[ _]+(?=.)", "", name) for name in feeder.buses]
    few = len(points) <= _MOST_LABELS and max(map(len, names)) <= _LONGEST_LABEL
    # Buses that switches join often share a point, which has room for one name.
    apart = np.unique(points, axis=0, return_index=True)[1]
    for bus in apart if few else {*np.flatnonzero(roots)[:20], int(np.nanargmin(values))}:
        name = names[bus]
        axis.annotate(
            literal(name if len(name) <= 30 else name[:29] + "..."),
            points[bus],
            xytext=(4, 7),
            textcoords="offset points",
            fontsize=7.5,
            rotation=30 if few and len(name) > 3 else 0,
            rotation_mode="anchor",
            bbox=None if few else {"color": "white", "alpha": 0.8, "pad": 1},
        )
    axis.margins(0.06, 0.1)
    axis.set_axis_off()
    if is_map and not few:  # Names need the width more than a small map needs its scale.
        axis.set_aspect("equal", adjustable="datalim")


def label_profile(axis: Any) -> None:
    """Finish axes that show voltage against distance from the substation."""
    axis.autoscale_view()
    axis.xaxis.get_major_locator().set_params(integer=True)
    axis.ticklabel_format(axis="y", useOffset=False)
    axis.set(xlabel="Branches from the substation", ylabel="Voltage (p.u.)")
    axis.legend(frameon=False, loc="lower right", bbox_to_anchor=(1, 1), ncols=3)


def survey_figure(survey: Survey) -> Figure:
    """The feeder coloured by voltage, above the voltage profile of both models."""
    feeder, ac = survey.feeder, survey.ac
    height = 4 if len(feeder.buses) <= _MOST_LABELS else 7
    figure, (top, bottom) = new_figure(2, size=(11, height + 3), height_ratios=(height, 2.6))
    if ac:
        draw_feeder(top, feeder, ac.voltage, "AC voltage (p.u.)")
    else:
        draw_feeder(top, feeder, survey.linear_voltage, "Linear voltage (p.u.); no AC solution")
    top.set_title(
        f"{literal(feeder.name)}: {len(feeder.buses):,} buses. "
        "A square is a substation, and a larger dot is a larger load.",
        loc="left",
        fontsize=10,
    )

    depth, below = feeder.depth, np.flatnonzero(feeder.parent >= 0)
    profiles = [("Linear model", survey.linear_voltage, SERIES[2])]
    for name, voltage, colour in profiles + ([("AC", ac.voltage, SERIES[1])] if ac else []):
        points = np.column_stack([depth, voltage])
        paths = list(np.stack([points[feeder.parent[below]], points[below]], axis=1))
        bottom.add_collection(LineCollection(paths, colors=colour, linewidths=1.1, label=name))
    label_profile(bottom)
    return figure
