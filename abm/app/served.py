"""The module that Solara's server loads. It looks for the names `Page` and `Layout`."""

from typing import Any

import solara

from abm.app.choices import Library
from abm.app.page import TITLE, Dashboard

library: Library
"""Set by `abm.app.server` before it listens."""


@solara.component
def Page() -> None:
    solara.Title(TITLE)
    Dashboard(library)  # noqa: F821


@solara.component
def Layout(children: list[Any]) -> None:
    solara.Div(children=children)
