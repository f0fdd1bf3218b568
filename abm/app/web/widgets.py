"""The widgets. Those of the dashboard send what the user does as an action with arguments."""

from collections.abc import Callable, Sequence
from importlib import resources
from typing import Any

import ipyvuetify
import ipywidgets
import traitlets

from abm.common.plotting import BROKEN


def read(name: str) -> str:
    return resources.files("abm.app.web").joinpath(name).read_text(encoding="utf-8")


def style() -> str:
    """With the colour that every figure gives a broken limit."""
    return f"{read('style.css')}.abm {{ --broken: {BROKEN}; }}"


def _synced() -> Any:
    return traitlets.Dict().tag(sync=True)


def _component(name: str, file: str) -> Any:
    serialization = ipyvuetify.VuetifyTemplate.class_component_serialization
    return traitlets.Dict({name: read(file)}).tag(sync=True, **serialization)


class _Panel(ipyvuetify.VuetifyTemplate):
    def __init__(self, on_action: Callable[..., None], **traits: Any) -> None:
        super().__init__(**traits)
        self._on_action = on_action

    def vue_act(self, message: list[Any], buffers: Sequence[Any] = ()) -> None:
        self._on_action(*message, *buffers)


class Controls(_Panel):
    """The settings. They have a widget of their own so that a step does not disturb typing."""

    template = traitlets.Unicode(read("controls.html")).tag(sync=True)
    components = _component("abm-setting", "setting.html")
    form = _synced()
    storage_key = traitlets.Unicode().tag(sync=True)
    saved = _synced()


class ScenarioForm(_Panel):
    """The Scenario view: uploads, and the settings that the sidebar has no room for."""

    template = traitlets.Unicode(read("scenario.html")).tag(sync=True)
    components = _component("abm-setting", "setting.html")
    form = _synced()
    most_bytes = traitlets.Int().tag(sync=True)


class Board(_Panel):
    """The views."""

    template = traitlets.Unicode(read("board.html")).tag(sync=True)
    components = _component("one-line", "diagram.html")
    options = _synced()
    feeder = _synced()
    frame = _synced()
    download = _synced()
    form = traitlets.Instance(ScenarioForm).tag(sync=True, **ipywidgets.widget_serialization)


class Diagram(ipyvuetify.VuetifyTemplate):
    """The one-line diagram alone, for a user's own page."""

    template = traitlets.Unicode(
        '<template><div class="abm alone"><one-line :key="feeder.names.join()" class="card" '
        ':feeder="feeder" :frame="frame" :picked="null"></one-line></div></template>'
    ).tag(sync=True)
    components = _component("one-line", "diagram.html")
    feeder = _synced()
    frame = _synced()
