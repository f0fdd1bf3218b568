"""The state of one browser tab, and all that its controls can do to it."""

import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from abm.app import readings
from abm.app.attachments import KINDS, Attachment
from abm.app.background import Background, Job
from abm.app.choices import GIVEN, LEARNER, TOO_SLOW, Choices, trains_too_slowly
from abm.app.controls import Control, read_number
from abm.app.learning_progress import LearningProgress
from abm.app.run import Run
from abm.app.workspace import Plan, Workspace
from abm.common.errors import InputError
from abm.common.progress import Progress
from abm.study.findings.limits import NODAL

VIEWS = {
    "market": "Market",
    "prosumer": "Prosumer",
    "compare": "Two tariffs",
    "learning": "Learning",
    "scenario": "Scenario",
}
UPLOADED = "(uploaded)"
"""The entry of a list that stands for the tab's own file."""

_log = logging.getLogger(__name__)


class Session:
    """One tab's models. Slow work runs in a thread, which calls `on_change` as it goes.

    `wanted` is what the controls show, and `shown` what the models were built from. They differ
    only while a plan is being solved: a change that fails is taken back.

    Attributes:
        attached: The last upload of each kind, whether or not it could be read or is in use.
    """

    def __init__(self, workspace: Workspace) -> None:
        self.workspace, self.form = workspace, workspace.form
        self.wanted = self.shown = self.form.first
        self.run = Run(workspace.plan(self.shown), self.shown["seed"])
        self.learning: LearningProgress | None = None
        self.attached: dict[str, Attachment] = {}
        self.view, self.phase, self.prosumer = "market", "all", 0
        # Under any other tariff, all buses have one price.
        self.colour = "price" if self.shown["tariff"] in NODAL else "voltage"
        self.second_tariff: str | Attachment = (
            "nodal" if self.shown["tariff"] == "uniform" else "uniform"
        )
        self.error, self.refusals = self.form.notice, 0
        self.closed = False
        self.lock = threading.RLock()
        self.on_change: Callable[[], None] = lambda: None
        self._holder = object()
        self._earlier: list[Choices] = []
        self._second: tuple[Choices, Plan] | None = None
        self._skip = range(0)
        self._failed: Job | None = None
        self._broken = False
        self.background = Background(self.lock, self._job, self._fail, self._changed)

    @contextmanager
    def acting(self) -> Iterator[None]:
        """Wrap what a user does: a fault becomes a message, and work that it needs is started."""
        with self.lock:
            try:
                yield
            except Exception as error:
                self._report(error)
            self._hold_uploads()
            self.background.start()

    @property
    def running(self) -> bool:
        """Whether there is a next step."""
        has_data = self.view == "learning" or self.run.main.model.has_data
        return has_data and not self.closed and not self._broken

    def step(self) -> None:
        """Advance what is on screen."""
        with self.lock:
            stepped = self.learning if self.view == "learning" else self.run
            try:
                if stepped and self.running:
                    stepped.step()
            except Exception as error:
                self._broken = True  # The models may no longer be level with each other.
                if not self.closed:
                    self._report(error)

    def skip(self, days: object) -> None:
        """Run so many more days, with few redraws."""
        steps = int(read_number(days, "The days", 1, 366, True)) * self.run.setup.steps_per_day
        self._skip = range(self.run.steps, max(self.run.steps, self._skip.stop) + steps)

    def reset(self) -> None:
        """Start again from what the controls show."""
        own = {name: self.wanted[name] for name in ("seed", LEARNER)}
        self._start(self.run.main.plan, self.shown.replaced(own))

    def control(self, name: object) -> Control:
        """With this tab's upload among its options."""
        if not isinstance(name, str) or name not in self.form.controls:
            raise InputError(f"There is no setting '{name!s:.40}'. Reload the page.")
        control = self.form.controls[name]
        if listed := self._listed(name):
            return replace(control, options={**control.options, UPLOADED: listed.upload.name})
        return control

    def read_value(self, name: Any, typed: object) -> Any:
        value = self.control(name).read(typed)
        return self._listed(name) if name in KINDS and value == UPLOADED else value

    def choose(self, name: Any, typed: object) -> None:
        """Set one control. The run starts again as soon as its plan is there."""
        value = self.read_value(name, typed)
        self.want(self.form.changed(self.wanted, name, value))

    def want(self, choices: Choices) -> None:
        before, self.wanted = self.wanted, choices
        if choices == self.shown and choices["seed"] == self.shown["seed"]:
            self._earlier.clear()
            if choices[LEARNER] != self.shown[LEARNER]:
                self.learning = self._failed = None
            self.shown = choices
        elif plan := self.workspace.ready(choices):
            self._start(plan, choices)
            self._earlier.clear()
        else:
            self._earlier.append(before)
            self._failed = None

    def attach(self, kind: str, files: Sequence[tuple[str, bytes]]) -> None:
        """Take an upload, which is used as soon as it has been read."""
        self.attached[kind] = Attachment(
            kind, self.workspace.uploads.add(self._holder, kind, files)
        )

    def reattach(self, kind: str, token: object) -> Attachment | None:
        """Take over an upload that this tab made before its reload."""
        upload = self.workspace.uploads.find(self._holder, token)
        return Attachment(kind, upload) if upload and upload.kind == kind else None

    def set_option(self, kind: str, name: object, typed: object) -> None:
        self.attached[kind] = self.attached[kind].with_option(name, typed)
        self.use(kind)

    def reading(self, kind: str) -> readings.Reading | None:
        """How the last upload of this kind was read; None until it has been."""
        attachment = self.attached.get(kind)
        return attachment.upload.readings.get(attachment.options) if attachment else None

    def usable(self, kind: str) -> Attachment | None:
        """The last upload of this kind, if it could be read."""
        reading = self.reading(kind)
        return self.attached[kind] if reading and not reading.error else None

    def use(self, kind: str) -> None:
        if attachment := self.usable(kind):
            settings = attachment.upload.readings[attachment.options].settings
            self.want(self.form.changed(self.wanted, kind, attachment).replaced(settings))

    def detach(self, kind: str) -> None:
        """Forget the upload, and go back to what the scenario came with."""
        del self.attached[kind]
        if kind == "tariff" and isinstance(self.second_tariff, Attachment):
            self.compare_with("uniform")
        if isinstance(self.wanted[kind], Attachment):
            self.want(self.form.changed(self.wanted, kind, self.form.first[kind]))

    def cancel(self) -> None:
        """Give up the work that the page is waiting for."""
        job = self._job()
        if job and job.work == self._read:
            del self.attached[job.subject.kind]
        elif job and job.work in (self._replay, self._prepare_learning):
            self.view = "market"
        self.wanted, self._skip = self.shown, range(0)
        self._earlier.clear()

    def open(self, view: str) -> None:
        self.view, self._failed = view, None

    def compare_with(self, tariff: object) -> None:
        self.second_tariff = self.read_value("tariff", tariff)
        self.run.second = None

    def pick_bus(self, bus: int) -> None:
        """Show a prosumer at this bus: the next one, if the bus's own is shown already."""
        setup = self.run.setup
        there = np.flatnonzero(setup.places.bus[setup.cost.bus] == bus).tolist()
        if not there:
            name = self.run.setup.feeder.buses[bus]
            raise InputError(f"Bus {name} has no prosumer. Pick a round bus, not a square one.")
        again = self.view == "prosumer" and self.prosumer in there[:-1]
        self.view, self.prosumer = "prosumer", self.prosumer + 1 if again else there[0]

    def spike(self, factor: object, hours: object) -> None:
        lmp = read_number(factor, "The spike's price", -100, 100)
        length = read_number(hours, "The spike's hours", 1, 168, whole=True)
        self.run.spike(lmp, round(length / self.run.setup.step_hours))

    def close(self) -> None:
        # Without the lock: a server that shuts down calls this from the loop that frames wait on.
        self.closed = True
        self.workspace.uploads.close_tab(self._holder)

    def _listed(self, kind: str) -> Attachment | None:
        in_use = self.wanted.values.get(kind)
        return in_use if isinstance(in_use, Attachment) else self.usable(kind)

    def _start(self, plan: Plan, choices: Choices) -> None:
        run = Run(plan, choices["seed"])
        if run.setup.households.names != self.run.setup.households.names:
            self.prosumer = 0
        if self.learning and choices == self.shown:
            self.learning.restart(choices["seed"], choices[LEARNER])
        else:
            self.learning = None
        if self._broken:
            self.error = ""
        self.run, self.shown, self._failed, self._broken = run, choices, None, False
        self._skip = range(0)
        if self._second and self._second[0] == self._second_choices():
            run.catch_up(self._second[1], 0)
        else:
            self._second = None

    def _second_choices(self) -> Choices:
        policy = "equilibrium" if self.shown["policy"] == GIVEN else self.shown["policy"]
        return self.shown.replaced({"tariff": self.second_tariff, "policy": policy})

    def _hold_uploads(self) -> None:
        choices = self.wanted, self.shown, self._second_choices(), *self._earlier
        needed = [*self.attached.values(), *(a for each in choices for a in each.attachments)]
        if not self.closed:
            self.workspace.uploads.hold(self._holder, (each.upload for each in needed))

    def _job(self) -> Job | None:
        job = None
        if unread := [each for kind, each in self.attached.items() if not self.reading(kind)]:
            job = Job(self._read, unread[0])
        elif self.wanted != self.shown:
            job = Job(self._solve, self.wanted)
        elif self.view == "learning":
            choices = self.shown.replaced({"policy": "equilibrium"})
            job = None if self.learning else Job(self._prepare_learning, choices)
        elif self.view == "compare" and not self.run.has_second:
            job = Job(self._replay, self._second_choices())
        elif self.run.steps < self._skip.stop and self.running:
            job = Job(self._run_ahead)
        return None if self.closed or job == self._failed else job

    def _changed(self) -> None:
        with self.lock:
            self._hold_uploads()
        self.on_change()

    def _fail(self, job: Job, error: Exception) -> None:
        if job.work == self._read:
            job.subject.upload.readings[job.subject.options] = readings.Reading(
                error=self._message(error)
            )
            return
        self._failed = job
        if job.work == self._solve:  # Changes made before the last one may be sound.
            self.wanted = self._earlier.pop() if self._earlier else self.shown
        self._report(error)

    def _read(self, job: Job, progress: Progress) -> None:
        attachment: Attachment = job.subject
        progress(f"Reading {attachment.upload.name}", 0, 1)
        reading = readings.read(attachment, self.wanted["step_minutes"])
        with self.background.still_wanted(job):
            attachment.upload.readings[attachment.options] = reading
            self.use(attachment.kind)

    def _solve(self, job: Job, progress: Progress) -> None:
        choices: Choices = job.subject
        is_new = choices["feeder"] != self.shown["feeder"] and not self.workspace.ready(choices)
        is_trained = choices["policy"] in ("equilibrium", "welfare")
        if is_new and is_trained and trains_too_slowly(self.form.scenario(choices)):
            with self.background.still_wanted(job):
                self.wanted, self.error = self.wanted.replaced({"policy": "idle"}), TOO_SLOW
            return
        plan = self.workspace.plan(job.subject, progress)
        with self.background.still_wanted(job):
            self._start(plan, self.wanted)
            self._earlier.clear()

    def _prepare_learning(self, job: Job, progress: Progress) -> None:
        plan = self.workspace.plan(job.subject, progress)
        learning = LearningProgress(plan, self.shown["seed"], self.shown[LEARNER], progress)
        with self.background.still_wanted(job):
            if (learning.seed, learning.learner) != (self.shown["seed"], self.shown[LEARNER]):
                learning.restart(self.shown["seed"], self.shown[LEARNER])
            self.learning = learning

    def _replay(self, job: Job, progress: Progress) -> None:
        plan = self.workspace.plan(job.subject, progress)
        while True:  # The reporter ends it, once the second tariff is level.
            with self.background.still_wanted(job):
                self._second = job.subject, plan
                done = self.run.catch_up(plan, 1)
            progress("Replaying the run", done, self.run.steps)

    def _run_ahead(self, job: Job, progress: Progress) -> None:
        while True:
            with self.background.still_wanted(job):
                self.step()
            progress("Running ahead", self.run.steps - self._skip.start, len(self._skip))

    def _report(self, error: Exception) -> None:
        """Below what has gone wrong since the user's last action."""
        self.error = "\n".join(dict.fromkeys(filter(None, [self.error, self._message(error)])))
        self.refusals += 1

    def _message(self, error: Exception) -> str:
        if isinstance(error, InputError):
            return self.workspace.without_paths(str(error))
        _log.error("The dashboard could not do that", exc_info=error)
        return f"That failed ({type(error).__name__}). The terminal has the details. Try Reset."
