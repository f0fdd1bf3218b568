"""One look for every figure. Figures are built without pyplot, so no display is needed."""

import zlib
from collections.abc import Iterable
from typing import Any

from matplotlib import colormaps
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

# Okabe and Ito's palette, which people with colour blindness can tell apart.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY, YELLOW = PALETTE = (
    "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#F0E442",
)  # fmt: skip
GREY = "#666666"

# One colour means one thing. A market is drawn in the colour of its tariff, and its linear and AC
# models differ in line style.
BROKEN = "#D7191C"
"""A limit that is broken, or a step with no AC solution; nothing else is red."""
LIMIT = "#000000"
"""A rating or an end of the voltage band, always dotted."""
UNCONTROLLED = GREY
"""The same devices with no control, always dashed."""
WITHOUT_DEVICES = "#B4B4B4"
"""The same feeder without the new devices."""
SERIES = ("#44AA99", "#882255", "#C9B458", "#7788CC", "#117733", "#AA4499")
"""For what a figure's own legend names: prosumers, devices, phases, the parts of a price."""

# Scales. What lies beyond a limit is given a value beyond the scale's end.
VOLTAGE_SCALE = colormaps["viridis"].with_extremes(under=BROKEN, over=BROKEN, bad="#DDDDDD")
LOADING_SCALE = LinearSegmentedColormap.from_list(
    "loading", ["#A9C4D8", "#4E7596", "#0B1B2B"]
).with_extremes(over=BROKEN, bad="#C8C8C8")
PRICE_SCALE = colormaps["PuOr"].with_extremes(bad="#DDDDDD")
"""Centred on zero: purple is a charge for drawing power, and brown a reward."""

_TARIFFS = {
    "nodal": BLUE,
    "externality": GREEN,
    "uniform": ORANGE,
    "flat": "#8C564B",
    "time-of-use": PURPLE,
    "capacity": SKY,
    "flat+envelopes": "#332288",
}
_OTHER_TARIFFS = ("#999933", "#7B3FBF", "#00545A", "#F2A58E", "#8FCB5A", "#5A3A00")


def tariff_colours(names: Iterable[str]) -> dict[str, str]:
    """By name, whatever the order. Two of the user's own move apart if they would share one."""
    names, count = list(names), len(_OTHER_TARIFFS)
    found = {name: _TARIFFS[name] for name in names if name in _TARIFFS}
    for name in sorted(set(names) - set(found)):
        first = zlib.crc32(name.encode(errors="replace"))
        choices = [_OTHER_TARIFFS[(first + shift) % count] for shift in range(count)]
        found[name] = next((c for c in choices if c not in found.values()), choices[0])
    return {name: found[name] for name in names}


def tariff_colour(name: str) -> str:
    return tariff_colours([name])[name]


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (8, 4.5), **shared: Any
) -> tuple[Figure, list[Any]]:
    """A figure of `size` inches and its axes, row by row."""
    figure = Figure(figsize=size, dpi=120, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for axis in axes:
        axis.set_prop_cycle(color=SERIES)
        axis.spines[["top", "right"]].set_visible(False)
        axis.grid(alpha=0.25)
        axis.set_axisbelow(True)
    return figure, axes


def literal(text: object) -> str:
    """Keep matplotlib from reading a user's text as mathematics."""
    return str(text).replace("$", r"\$")
