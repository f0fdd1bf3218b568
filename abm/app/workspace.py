"""What the tabs of one dashboard share: its scenario, the plans solved so far, and the uploads."""

import os
import re
import secrets
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from abm.app.choices import GIVEN, Choices, Form
from abm.app.uploads import Upload, UploadStore
from abm.common.errors import InputError
from abm.common.progress import Progress, silent
from abm.policies.observation import Rule
from abm.policies.rules import Idle, PriceThreshold
from abm.policies.storage import FILE_NAME
from abm.policies.trained import Policy
from abm.scenario import toml
from abm.scenario.schema import Scenario
from abm.study.inputs import map_paths
from abm.study.recovery import solve_with_recovery

_MOST_PLANS = 32
_SCRATCH = re.compile(r"""[^\s'"(]*abm-(uploads-[^/\\\s]*[/\\]?|opendss-)[^/\\\s]*[/\\]?""")


class Plan(NamedTuple):
    """All that a model is built from, but for the seed."""

    scenario: Scenario
    policy: Policy | Rule


class Workspace:
    """Plans are kept by their choices, so that a class solves each equilibrium once.

    Attributes:
        key: Names the settings that a browser keeps, which no other dashboard may take for its own.
        shares_inputs: Whether a download has the files that the scenario was started with.
    """

    def __init__(self, scenario: Scenario, policy: Policy | Rule | None = None) -> None:
        self.scenario, self._given, self.form = scenario, policy, Form(scenario, policy)
        self.uploads, self.key = UploadStore(self._forget), secrets.token_hex(8)
        self.shares_inputs = True
        self._plans: dict[Choices, Plan] = {}
        self._solver = threading.Lock()
        self._folders = {Path(__file__).parents[1]}
        map_paths(toml.as_tables(scenario), (), self._note_folders)

    @classmethod
    def open(
        cls,
        source: Scenario | str | Path | None = None,
        policy: Policy | Rule | None = None,
        settings: list[str] | None = None,
        progress: Progress = silent,
    ) -> "Workspace":
        """One that holds its first plan. A run folder brings its own policy."""
        scenario = source if isinstance(source, Scenario) else Scenario.load(source, settings or ())
        if policy is None and isinstance(source, str | Path):
            saved = Path(source).expanduser() / FILE_NAME
            policy = Policy.load(saved) if saved.is_file() else None
        if policy is not None and not isinstance(policy, Policy) and not callable(policy):
            raise InputError(
                f"{policy!r} is no policy. Give a trained policy or a rule such as "
                "abm.PriceThreshold(), or leave it out to watch the equilibrium."
            )
        workspace = cls(scenario, policy)
        workspace.plan(workspace.form.first, progress)
        return workspace

    def ready(self, choices: Choices) -> Plan | None:
        """The plan, if it takes no time."""
        return self._plans.get(choices)

    def plan(self, choices: Choices, progress: Progress = silent) -> Plan:
        """The plan, solved now unless it has been before."""
        if plan := self.ready(choices):
            return plan
        progress("Building the scenario", 0, 1)
        scenario = self.form.scenario(choices)
        layout = scenario.setup.layout
        rules: dict[str, Any] = {"idle": Idle(), "threshold": PriceThreshold(), GIVEN: self._given}
        if choices["policy"] in rules:
            if isinstance(policy := rules[choices["policy"]], Policy):
                policy.check_fits(layout)
            return self._keep(choices, Plan(scenario, policy))
        with self._turn(progress):
            return self.ready(choices) or self._keep(
                choices, Plan(scenario, solve_with_recovery(scenario, progress=progress))
            )

    def without_paths(self, text: str) -> str:
        """For the browser: each file of the server by its name alone."""
        folders = {str(folder) for folder in (*self._folders, *self.uploads.folders)}
        here = f"{Path.cwd()}{os.sep}".replace(os.sep * 2, os.sep)
        folders |= {folder.removeprefix(here) for folder in folders}
        for folder in sorted(folders - {os.sep}, key=len, reverse=True):
            text = re.sub(rf"(?<![\w./-]){re.escape(folder + os.sep)}", "", text)
        return _SCRATCH.sub("", text)

    def _note_folders(self, source: Any) -> Any:
        for item in source if isinstance(source, list | tuple) else [source]:
            if isinstance(item, str) and Path(item).is_absolute():
                self._folders.update(Path(item).parents)
        return source

    def _keep(self, choices: Choices, plan: Plan) -> Plan:
        if all(each.upload.folder.exists() for each in choices.attachments):
            self._plans[choices] = plan
        if len(self._plans) > _MOST_PLANS:
            self._plans.pop(next(key for key in list(self._plans) if key != self.form.first), None)
        return plan

    def _forget(self, upload: Upload) -> None:
        for choices in list(self._plans):
            if any(each.upload is upload for each in choices.attachments):
                self._plans.pop(choices, None)

    @contextmanager
    def _turn(self, progress: Progress) -> Iterator[None]:
        """One solve at a time, since one already uses every core."""
        while not self._solver.acquire(timeout=0.2):
            progress("Waiting for another tab's solver", 0, 1)
        try:
            yield
        finally:
            self._solver.release()
