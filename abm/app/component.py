"""The feeder's diagram as a component of a user's own SolaraViz page."""

import warnings
from collections.abc import Callable
from typing import Any

with warnings.catch_warnings(action="ignore"):  # Theirs are about each other's old interfaces.
    import solara
    from mesa.visualization.utils import update_counter

from abm.app.views.diagram import COLOURS, geometry, model_diagrams
from abm.app.web.widgets import Diagram, style
from abm.common.errors import InputError, suggest
from abm.sim.model import MarketModel


def make_feeder_component(
    colour: str = "price", page: int = 0
) -> tuple[Callable[[MarketModel], Any], int]:
    """The dashboard's one-line diagram, for the `components` of Mesa's SolaraViz.

    Args:
        colour: What the buses show: `price`, `voltage`, `loading` or `charge`.
        page: The tab that it is on, as in Mesa's `make_plot_component`.
    """
    if not isinstance(colour, str):
        raise InputError("Call it yourself: components=[abm.make_feeder_component()].")
    if colour not in COLOURS:
        raise InputError(f"Buses cannot be coloured by '{colour}'. {suggest(colour, COLOURS)}")
    return lambda model: _Feeder(model, colour), page


@solara.component
def _Feeder(model: MarketModel, colour: str) -> None:
    update_counter.get()
    setup = model.setup
    feeder = solara.use_memo(lambda: geometry(setup), [setup])
    title = f"{setup.feeder.name}: {len(setup.households):,} prosumers, step {model.steps_done:,}"
    with solara.Div():
        solara.Style(style())
        Diagram.element(feeder=feeder, frame=model_diagrams([model], [title], colour)[0])  # type: ignore[attr-defined,unused-ignore]
