"""abm learn."""

from pathlib import Path
from typing import Annotated

import typer

from abm.cli.shell import (
    Json,
    Out,
    Overwrite,
    ScenarioFile,
    Settings,
    console,
    finish,
    progress_bars,
)
from abm.common.errors import InputError

Resume = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Finish the run that was stopped in this folder.")
]


def learn(
    scenario: ScenarioFile = None,
    settings: Settings = None,
    out: Out = None,
    resume: Resume = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Let prosumers learn from their own bills, and see how near they come to the equilibrium.

    A run that is stopped or killed goes on from its checkpoint with --resume, or when it is
    started again with the same --out.

    Example: abm learn --set learning.learner=gradient-play --set learning.days=300
    """
    if resume is not None and (scenario or settings or out or overwrite):
        raise InputError(
            "--resume finishes a run as it was started. Give it no scenario, --set, --out or "
            "--overwrite."
        )
    from abm.scenario.schema import Scenario
    from abm.study import learn as study
    from abm.study.folder import choose_folder
    from abm.study.learn.folder import CHECKPOINT, UNFINISHED_LEARNING

    folder = resume or out or choose_folder("learn", None)
    try:
        with progress_bars() as progress:
            if resume is None:
                loaded = Scenario.load(scenario, settings or ())
                study.learn(loaded, folder, overwrite=overwrite, progress=progress)
            else:
                study.resume(folder, progress=progress)
    except (KeyboardInterrupt, OSError):
        if (folder / UNFINISHED_LEARNING / CHECKPOINT).is_file():
            console(stderr=True).print(f"To go on: abm learn --resume {folder}", soft_wrap=True)
        raise
    finish(folder, as_json)
