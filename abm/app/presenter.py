"""Between a session and its widgets: actions come in, and frames go out."""

import base64
import itertools
import time
from collections.abc import Mapping
from typing import Any

from abm.app.attachments import KINDS
from abm.app.choices import GIVEN, LEARNER
from abm.app.controls import read_number
from abm.app.download import folder_name, scenario_zip
from abm.app.saved_settings import option_of, restore, settings_of
from abm.app.session import VIEWS, Session
from abm.app.uploads import MOST_BYTES, Transfer
from abm.app.views.compare import compare
from abm.app.views.diagram import COLOURS, geometry
from abm.app.views.learning import learning
from abm.app.views.market import market
from abm.app.views.prosumer import prosumer
from abm.app.views.scenario import scenario, scenario_form, sidebar
from abm.app.views.screen import Screen, phase_of
from abm.app.violations import PHASES
from abm.app.web.widgets import Board, Controls, ScenarioForm
from abm.common.errors import InputError
from abm.formats.export import to_csv
from abm.policies.trained import Policy
from abm.scenario.setup import scarcity_of

_SCREENS = {
    "market": market,
    "prosumer": prosumer,
    "compare": compare,
    "learning": learning,
    "scenario": scenario,
}
_PATIENCE_SECONDS = 2.0  # For the answer to a frame, which a dropped connection may have lost.
_MOST_INTERVAL = {"play": 500, "render": 100}  # The ends of Mesa's sliders.


def screen(session: Session) -> Screen:
    """What the session's present view shows."""
    return _SCREENS[session.view](session)


class Presenter:
    """Keeps the widgets showing the session.

    Args:
        intervals: The reactive values behind Mesa's sliders, as "play" and "render".
        remembers: Whether the browser keeps the settings for a reload.
    """

    def __init__(
        self, session: Session, intervals: Mapping[str, Any] | None = None, remembers: bool = True
    ) -> None:
        self.session, self._intervals = session, intervals or {}
        key = f"prosumer-abm {session.workspace.key}" if remembers else ""
        self.controls = Controls(self.act, storage_key=key)
        self.form = ScenarioForm(self.act, most_bytes=MOST_BYTES)
        lists = {"views": VIEWS, "colours": COLOURS, "phases": PHASES}
        options = {name: list(texts.items()) for name, texts in lists.items()}
        self.board = Board(self.act, options=options, form=self.form)
        self._serials = itertools.count()
        self._drawn_setup: object = None
        self._transfer: Transfer | None = None
        self._busy_until, self._stale = 0.0, False
        self.draw()
        session.on_change = self.refresh

    def act(self, action: str, *arguments: Any) -> None:
        """Do what the browser asks."""
        with self.session.lock:
            if action == "drawn":
                self._busy_until = 0.0
                if self._stale:
                    self.draw()
                return
            if action == "saved":
                self.board.download = {}
                return
            if action != "part":
                self.session.error = ""  # Any action dismisses it.
            with self.session.acting():
                self._do(action, *arguments)
            if action != "part" or self._transfer is None:
                self.draw()

    def refresh(self) -> None:
        """Draw now, or as soon as the browser has finished with the last frame."""
        with self.session.lock:
            self._stale = True
            if time.monotonic() > self._busy_until:
                self.draw()

    def draw(self) -> None:
        session = self.session
        if session.closed:
            return
        self._stale, self._busy_until = False, time.monotonic() + _PATIENCE_SECONDS
        self.controls.form = sidebar(session)
        self.save()
        if session.view == "scenario":
            self.form.form = scenario_form(session)
        with self.board.hold_sync():
            if session.run.setup is not self._drawn_setup:
                self._draw_feeder()
            self.board.frame = self._frame()

    def save(self) -> None:
        """Give the browser the settings to keep."""
        with self.session.lock:
            intervals = {name: each.peek() for name, each in self._intervals.items()}
            self.controls.saved = {**settings_of(self.session), "intervals": intervals}

    def close(self) -> None:
        self.session.close()
        for widget in (self.controls, self.form, self.board):
            widget.close()

    def _draw_feeder(self) -> None:
        setup = self._drawn_setup = self.session.run.setup
        serial = hash(setup.feeder.buses) % 2**32  # The browser keeps its zoom while this stays.
        names = list(setup.households.names)
        self.board.feeder = {**geometry(setup), "households": names, "serial": serial}

    def _frame(self) -> dict[str, Any]:
        session, shown = self.session, screen(self.session)
        return {
            "serial": next(self._serials),
            "view": session.view,
            "colour": session.colour,
            "phase": phase_of(session) if session.run.setup.places.phases else None,
            "prosumer": session.prosumer,
            "idle": session.prosumer in session.run.idle,
            "second": option_of(session.second_tariff),
            "tariffs": list(session.control("tariff").options.items()),
            "error": session.error,
            "progress": self._progress(),
            "flags": self._flags(),
            "clock": shown.clock,
            "can_skip": session.view != "learning" and session.running,
            "limits": shown.limits,
            "tiles": "".join(tile.html() for tile in shown.tiles),
            "charts": [chart.html() for chart in shown.charts],
            "diagrams": list(shown.diagrams),
            "aside": shown.aside,
            "downloads": [*shown.downloads, "scenario"],
        }

    def _progress(self) -> dict[str, Any] | None:
        if self.session.background.progress is None:
            return None
        stage, share = self.session.background.progress
        is_behind = self.session.wanted != self.session.shown
        until = " Until it is done, the page shows the earlier settings." if is_behind else ""
        return {"text": f"{stage}.{until}", "share": share}

    def _flags(self) -> list[str]:
        """What makes this run differ from its plain equilibrium."""
        if self.session.view == "learning":
            return []
        run, flags = self.session.run, []
        policy, setup = run.main.plan.policy, run.setup
        if isinstance(policy, Policy) and policy.training.get("converged") is False:
            flags.append("Not converged")
        shown, first = self.session.shown, self.session.form.first
        if isinstance(policy, Policy) and shown["policy"] == GIVEN and shown != first:
            flags.append("Policy not retrained")
        is_priced = setup.scenario.market.named_tariff in ("nodal", "externality")
        if is_priced and setup.cost.objective.is_penalty and not scarcity_of(policy):
            flags.append("Untuned scarcity prices")
        if (left := max(run.spikes, default=-1) + 1 - run.steps) > 0:
            flags.append(f"Spike: {left * setup.step_hours:.3g} h left")
        if run.idle:
            flags.append(f"{len(run.idle)} idle")
        return flags

    def _do(self, action: str, *arguments: Any) -> None:
        session = self.session
        message: tuple[Any, ...] = action, *arguments
        match message:
            case "choose", name, value:
                session.choose(name, value)
            case "spike", factor, hours:
                session.spike(factor, hours)
            case "skip", days:
                session.skip(days)
            case "view", view if view in VIEWS:
                session.open(view)
            case "colour", colour if colour in COLOURS:
                session.colour = colour
            case "phase", phase if phase in PHASES:
                session.phase = phase
            case "second", tariff:
                session.compare_with(tariff)
            case "bus", bus:
                session.pick_bus(_index(bus, "The bus", len(session.run.setup.feeder.buses)))
            case "prosumer", index:
                session.prosumer = _index(index, "The prosumer", len(session.run.setup.households))
            case "idle", idle:
                session.run.switch(session.prosumer, bool(idle))
            case "upload", kind, files if kind in KINDS:
                self._transfer = None
                self._receive(Transfer(kind, files), b"")
            case "part", data if self._transfer:
                self._receive(self._transfer, data)
            case ("unreadable",):
                self._transfer = None
                raise InputError("The browser could not read that. Pick a file, not a folder.")
            case "option", kind, name, value if kind in session.attached:
                session.set_option(kind, name, value)
            case "use", kind if kind in session.attached:
                session.use(kind)
            case "remove", kind if kind in session.attached:
                session.detach(kind)
            case "download", name:
                self._download(name)
            case "restore", saved:
                for name, each in self._intervals.items():
                    each.set(max(1, min(int(saved["intervals"][name]), _MOST_INTERVAL[name])))
                restore(session, saved)
            case ("cancel",):
                session.cancel()

    def _receive(self, transfer: Transfer, data: bytes | memoryview) -> None:
        self._transfer = None  # After a refusal, the parts that follow are dropped.
        transfer.add(data)
        if transfer.is_complete:
            self.session.attach(transfer.kind, transfer.files())
        else:
            self._transfer = transfer

    def _download(self, name: str) -> None:
        session = self.session
        if name == "scenario":
            plan, own = session.run.main.plan, {k: session.shown[k] for k in ("seed", LEARNER)}
            data = scenario_zip(session.workspace, plan, own, session.run.steps)
            file = f"{folder_name(plan.scenario)}.zip"
        elif table := screen(session).downloads.get(name):
            file, data = f"{session.view}-{name.replace(' ', '-')}.csv", to_csv(table())
        else:
            return
        content = base64.b64encode(data).decode()
        self.board.download = {"name": file, "content": content, "serial": next(self._serials)}


def _index(value: object, name: str, count: int) -> int:
    return int(read_number(value, name, 0, count - 1, whole=True))
