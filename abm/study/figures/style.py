"""What the figures share: how a market is drawn, legends and units."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from abm.common.plotting import LIMIT, UNCONTROLLED, WITHOUT_DEVICES, literal, new_figure
from abm.market.units import Units
from abm.study.simulated import Simulation

WIDTH, HEIGHT = 10.0, 5.5
"""In inches: 1200 by 660 pixels, so that a figure fits on a small screen."""
LIMIT_LINE = {"color": LIMIT, "ls": ":", "lw": 1.2}
_LEGEND_LETTERS = 118


class Drawn(NamedTuple):
    """A simulation, with the name and the look that it has in every figure."""

    name: str
    run: Simulation
    colour: str
    dashes: str = "-"

    @classmethod
    def uncontrolled(cls, tariff: str, run: Simulation) -> "Drawn":
        return cls(f"{tariff}, no control", run, UNCONTROLLED, "--")

    @classmethod
    def without(cls, tariff: str, devices: Sequence[str], run: Simulation) -> "Drawn":
        return cls(f"{tariff}, without {' and '.join(devices)}", run, WITHOUT_DEVICES)

    @property
    def line(self) -> dict[str, Any]:
        is_baseline = self.colour in (UNCONTROLLED, WITHOUT_DEVICES)
        look = {"color": self.colour, "ls": self.dashes, "zorder": 2 if is_baseline else 3}
        return look | {"lw": 1.2 if self.dashes != "-" else 1.6, "label": literal(self.name)}


def legend_on_top(figure: Figure, handles: Sequence[Any]) -> None:
    """In as many columns as the names leave room for."""
    lengths = [len(handle.get_label()) + 7 for handle in handles]
    columns = len(handles) if sum(lengths) <= _LEGEND_LETTERS else _LEGEND_LETTERS // max(lengths)
    figure.legend(
        handles=handles,
        loc="outside upper center",
        ncols=columns or 1,
        frameon=False,
        columnspacing=1.2,
    )


def legend_above(axis: Any) -> None:
    axis.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=6, frameon=False, fontsize="small")
    axis.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))


def power_unit(units: Units, typical_kw: float | None = None) -> tuple[float, str]:
    """The factor from per unit to a handy unit, and that unit's prefix."""
    large = (units.base_kw if typical_kw is None else typical_kw) >= 1000
    return (units.base_mva, "M") if large else (units.base_kw, "k")


def price_in_money(units: Units, price: Any) -> Any:
    return units.per_mwh(price) if units.has_currency else price


def lmp_in_money(units: Units, lmp: Any) -> Any:
    return lmp * units.reference_price if units.has_currency else lmp


def price_unit(units: Units) -> str:
    return literal(f"{units.currency}/MWh") if units.has_currency else "model units"


def panels(count: int, columns: int, height: float, **shared: Any) -> tuple[Figure, list[Any]]:
    figure, axes = new_figure(math.ceil(count / columns), columns, (WIDTH, height), **shared)
    for axis in axes[count:]:
        axis.remove()
    return figure, axes[:count]
