"""How a change of bills is spread over the homes of each group."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from abm.common.plotting import literal, new_figure
from abm.scenario.setup import Setup
from abm.study.figures.style import HEIGHT, WIDTH, legend_on_top
from abm.study.findings.who_pays import label
from abm.study.who_pays import groups_of


class Spread(NamedTuple):
    name: str
    colour: str
    values: np.ndarray
    """By prosumer."""


def by_group(setup: Setup, panels: Mapping[str, Sequence[Spread]]) -> Figure:
    """A panel for each label. A line spans the homes, a bar half of them; a dot is the mean."""
    groups = groups_of(setup)
    most = max(map(len, panels.values()))
    height = min(HEIGHT + 0.4, 1.6 + len(groups) * (0.2 + 0.07 * most))
    figure, axes = new_figure(1, len(panels), (WIDTH, height), sharey=True)
    thickness, colours = min(7.0, 0.7 * 72 * (height - 1.1) / len(groups) / most), {}
    for axis, (title, spreads) in zip(axes, panels.items(), strict=True):
        for index, (name, colour, values) in enumerate(spreads):
            colours[name] = colour
            places = np.arange(len(groups)) + 0.8 * ((index + 0.5) / len(spreads) - 0.5)
            _draw(axis, places, [values[members] for members in groups.values()], colour, thickness)
        axis.axvline(0, color="black", lw=0.8)
        axis.grid(False, axis="y")
        for place in range(0, len(groups), 2):
            axis.axhspan(place - 0.5, place + 0.5, color="black", alpha=0.04, lw=0)
        axis.set_xlabel(literal(title))
        axis.xaxis.set_major_formatter("{x:z,g}")
        axis.locator_params(axis="x", nbins=6)
    names = [
        literal(f"{label({'by': by, 'group': name})} ({members.sum():,})")
        for (by, name), members in groups.items()
    ]
    axes[0].set(yticks=range(len(groups)), yticklabels=names, ylim=(len(groups) - 0.5, -0.5))
    keys = [Line2D([], [], color=c, lw=5, label=literal(name)) for name, c in colours.items()]
    legend_on_top(figure, keys)
    return figure


def _draw(axis: Any, places: np.ndarray, groups: list[np.ndarray], colour: str, bar: float) -> None:
    least, lower, upper, most = np.array([np.quantile(g, [0, 0.25, 0.75, 1]) for g in groups]).T
    axis.hlines(places, least, most, colour, lw=0.9)
    axis.hlines(places, lower, upper, colour, lw=bar)
    means = [group.mean() for group in groups]
    axis.plot(means, places, "o", ms=max(3, 0.7 * bar), mfc="white", mec=colour)
