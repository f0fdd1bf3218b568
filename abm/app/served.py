"""The module that Solara's server loads. It looks for the names `Page` and `Layout`."""

from typing import Any

import solara

from abm.app.page import TITLE, Dashboard
from abm.app.workspace import Workspace

workspace: Workspace
"""Set by `abm.app.server` before it listens."""


@solara.component
def Page() -> None:
    solara.Title(TITLE)
    Dashboard(workspace)  # noqa: F821


@solara.component
def Layout(children: list[Any]) -> None:
    solara.Div(children=children)
