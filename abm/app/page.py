"""The page: Mesa's SolaraViz drives a session, and widgets show it."""

import threading
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import mesa

with warnings.catch_warnings(action="ignore"):  # Theirs are about each other's old interfaces.
    import solara
    from mesa.visualization import SolaraViz
    from mesa.visualization.utils import update_counter
    from solara.components.applayout import sidebar_portal

from abm.app.presenter import Presenter
from abm.app.session import Session
from abm.app.web.widgets import style
from abm.app.workspace import Workspace
from abm.policies.observation import Rule
from abm.policies.trained import Policy
from abm.scenario.schema import Scenario

TITLE = "prosumer-abm"
_PLAY_INTERVAL_MS = 101  # On the grid of Mesa's slider.


class SessionModel(mesa.Model):
    """The model that SolaraViz steps. Its Reset makes a new one, and so starts the session again.

    Args:
        loops: The threads in which Mesa has played this session, and whether each may go on.
    """

    def __init__(self, session: Session, loops: WeakKeyDictionary[threading.Thread, bool]) -> None:
        super().__init__(rng=0)
        self._session, self._loops = session, loops
        with session.acting():
            # A play loop takes one last step after Reset, which must not reach the new run.
            loops.update(dict.fromkeys(loops, False))
            session.reset()

    def step(self) -> None:
        thread = threading.current_thread()
        is_click = type(thread) is not threading.Thread  # Servers and kernels use subclasses.
        with self._session.lock:
            if is_click or self._loops.setdefault(thread, True):
                self._session.step()
            self.running = self._session.running


@solara.component
def Dashboard(workspace: Workspace, embedded: bool = False) -> None:
    """Each rendering has a session of its own, and so has each browser tab."""
    play, render = solara.use_reactive(_PLAY_INTERVAL_MS), solara.use_reactive(1)
    intervals = {"play": play, "render": render}
    # A notebook's cell says what its dashboard shows, so nothing is remembered there.
    presenter = solara.use_memo(lambda: Presenter(Session(workspace), intervals, not embedded), [])
    parameters: dict[str, Any] = solara.use_memo(
        lambda: {"session": presenter.session, "loops": WeakKeyDictionary()}, []
    )
    first = solara.use_memo(lambda: SessionModel(**parameters), [])
    model: solara.Reactive[SessionModel] = solara.use_reactive(first)
    viz = solara.use_memo(
        lambda: SolaraViz(
            model, model_params=parameters, play_interval=play, render_interval=render
        ),
        [],
    )

    def close_later() -> Callable[[], None]:
        return presenter.close

    solara.use_effect(close_later, [])
    with solara.Div(classes=["abm", "embedded"] if embedded else ["abm"]):
        solara.Style(style())
        with solara.Div(classes=["side"]):
            solara.v.Html(tag="h1", children=[TITLE])
            _SidebarOf(viz)
            solara.Div(children=[presenter.controls])
        solara.Div(classes=["stage"], children=[presenter.board])
        _Redraw(presenter, model, [play, render])


@solara.component
def _SidebarOf(viz: Any) -> None:
    """What SolaraViz puts in a sidebar, in place of Solara's layout, which hides it in Jupyter."""
    # It comes first, or the arrival of its sidebar would move it and so discard its state.
    solara.Div(classes=["mesa"], children=[viz, *sidebar_portal.use_portal()])


@solara.component
def _Redraw(
    presenter: Presenter,
    model: solara.Reactive[SessionModel],
    intervals: list[solara.Reactive[int]],
) -> None:
    """Follows Mesa's signal to redraw, its Reset and its sliders."""
    solara.use_effect(presenter.refresh, [update_counter.value, model.value])
    solara.use_effect(presenter.save, [interval.value for interval in intervals])
    solara.Div()


def dashboard(
    scenario: Scenario | str | Path | None = None, policy: Policy | Rule | None = None
) -> Any:
    """The page of `abm serve`, as a widget. Make it the last line of a Jupyter cell.

    Args:
        scenario: A `Scenario`, a file, a run folder or an example's name. Default: the paper's.
        policy: A trained policy or a rule. Default: a run folder's own, else the equilibrium.
    """
    # Rendered here, since Solara's own display hook contacts its makers' servers.
    return solara.render(Dashboard(Workspace.open(scenario, policy), embedded=True))[0]
