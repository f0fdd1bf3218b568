"""The one-line diagram's data. The browser draws it, since it alone knows the size and zoom."""

import base64
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import to_hex

from abm.app.run import RecordedModel
from abm.app.views.buses import Column, bus_columns, has_phase
from abm.app.views.markup import number
from abm.app.violations import LOADING, Violations, broken, extremes, phases_of
from abm.common.plotting import LOADING_SCALE, PRICE_SCALE, VOLTAGE_SCALE
from abm.grid.layout import has_map, positions
from abm.scenario.setup import Setup
from abm.sim.model import MarketModel

COLOURS = {"price": "Price", "voltage": "Voltage", "loading": "Loading", "charge": "Charge"}
_SHADES = 33
_RAMPS = {
    name: [to_hex(colour) for colour in scale(np.linspace(0, 1, _SHADES))]
    for name, scale in {
        "price": PRICE_SCALE,
        "voltage": VOLTAGE_SCALE,
        "loading": LOADING_SCALE,
        "charge": colormaps["GnBu"],
    }.items()
}
_LACKING = {"loading": "Not rated", "charge": "No storage"}
_ON_POINTING = "real", "voltage", "loading", "flow"


def geometry(setup: Setup) -> dict[str, Any]:
    """What stays the same from step to step. Places run from 0 to 1, the y axis downwards."""
    feeder = setup.feeder
    points = positions(feeder) * [1, -1]
    extent = np.ptp(points, axis=0)
    flat = extent == 0
    places = np.where(flat, 0.5, (points - points.min(axis=0)) / np.where(flat, 1, extent))
    return {
        "names": list(feeder.buses),
        "labels": [re.sub(r"(?i)^bus[ _]+(?=.)", "", name)[:24] for name in feeder.buses],
        "x": places[:, 0].round(5).tolist(),
        "y": places[:, 1].round(5).tolist(),
        "parent": feeder.parent.tolist(),
        "prosumers": np.bincount(
            setup.places.bus[setup.cost.bus], minlength=len(feeder.buses)
        ).tolist(),
        "is_map": has_map(feeder),
    }


def bus_table(recorded: RecordedModel, phase: str = "all") -> pd.DataFrame:
    columns = dict(bus_columns(recorded.model, phase).values())
    return pd.DataFrame({"Bus": recorded.model.setup.feeder.buses, **columns})


def diagrams(
    recorded: Sequence[RecordedModel],
    titles: Sequence[str],
    colour: str,
    phase: str = "all",
    picked: int | None = None,
) -> list[dict[str, Any]]:
    """One frame for each model, all on the same scales, with what it broke earlier."""
    frames = model_diagrams([each.model for each in recorded], titles, colour, phase)
    return [
        frame | _marks(each.model, phase, each.violations) | {"picked": picked}
        for frame, each in zip(frames, recorded, strict=True)
    ]


def model_diagrams(
    models: Sequence[MarketModel], titles: Sequence[str], colour: str, phase: str = "all"
) -> list[dict[str, Any]]:
    """The same for bare models, which know their last step alone."""
    tables = [bus_columns(model, phase) for model in models]
    values, flows = (np.array([t[name].values for t in tables]) for name in (colour, "flow"))
    low, high = _ends(models[0].setup, colour, values)
    shades = np.nan_to_num(((values - low) / (high - low)).clip(0, 1) * (_SHADES - 1), nan=-1)
    largest = float(np.nan_to_num(flows).max()) or 1.0
    widths = np.sqrt(np.nan_to_num(flows) / largest) * 20
    started = models[0].homes.bills is not None
    return [
        {
            "title": title,
            "label": tables[0][colour].heading,
            "on_branches": colour == "loading",
            "lacking": _LACKING.get(colour) if started and (shades[index] < 0).any() else None,
            "ramp": _RAMPS[colour],
            "ends": [number(end, 3) for end in (low, high)] if started else ["", ""],
            "flow_ends": [number(largest / 10, 2), number(largest, 2)] if started else ["", ""],
            "shades": shades[index].round().astype(int).tolist(),
            "widths": np.where(has_phase(model, phase), widths[index].round(), -1)
            .astype(int)
            .tolist(),
            "details": [_packed(tables[index][n]) for n in dict.fromkeys([colour, *_ON_POINTING])],
            **_marks(model, phase, None),
        }
        for index, (model, title) in enumerate(zip(models, titles, strict=True))
    ]


def _marks(model: MarketModel, phase: str, so_far: Violations | None) -> dict[str, Any]:
    """The buses with a broken limit, and a name for the worst of each kind."""
    setup, limits, on = model.setup, model.setup.limits, phases_of(model.setup).on[phase]

    def buses(is_broken: tuple[np.ndarray, np.ndarray]) -> list[list[int]]:
        each = zip((limits.customer_bus, limits.branch_bus), is_broken, on, strict=True)
        return [np.unique(bus[mask & is_on]).tolist() for bus, mask, is_on in each]

    now = buses(broken(setup, model.ac))
    earlier = buses(so_far.ever) if so_far else [[], []]
    worst = (
        {kind: (one, " earlier") for kind, (one, _) in so_far.worst[phase].items()}
        if so_far
        else {}
    )
    worst |= {k: (one, "") for k, one in extremes(setup, model.ac, phase).items() if one.is_broken}
    return {
        "out_of_band": now[0],
        "overloaded": now[1],
        "was_out_of_band": earlier[0],
        "was_overloaded": earlier[1],
        "named": [
            {
                "bus": one.bus,
                "is_branch": kind == LOADING,
                "text": f"{one.element}: {one.figure}{when}",
            }
            for kind, (one, when) in worst.items()
            if one.is_broken
        ],
        "unsolved": bool(model.plant and model.homes.bills and model.ac is None),
    }


def _ends(setup: Setup, colour: str, values: np.ndarray) -> tuple[float, float]:
    """Prices get the reach of this step, since scarcity can make it a thousand times the usual."""
    if colour == "price":
        reach = float(np.abs(np.nan_to_num(values)).max())
        return (-reach, reach) if reach > 1e-6 else (-1.0, 1.0)
    return setup.limits.band if colour == "voltage" else (0.0, 100.0)


def _packed(column: Column) -> tuple[str, str]:
    """In binary, since the browser needs only the value of the bus that is pointed at."""
    return column.heading, base64.b64encode(column.values.astype("<f4").tobytes()).decode()
