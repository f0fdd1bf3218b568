"""abm simulate."""

from pathlib import Path
from typing import Annotated

import typer

from abm.cli.shell import (
    Json,
    Out,
    Overwrite,
    ScenarioFile,
    Settings,
    Without,
    changes,
    finish,
    progress_bars,
)


def simulate(
    policy: Annotated[Path, typer.Option(metavar="DIR", help="A result folder, or a policy file.")],
    scenario: ScenarioFile = None,
    settings: Settings = None,
    out: Out = None,
    overwrite: Overwrite = False,
    without: Without = None,
    as_json: Json = False,
) -> None:
    """Simulate a stored policy, by default in the scenario stored with it.

    Example: abm simulate --policy runs/out/trained --set days=30
    """
    from abm.policies.trained import Policy
    from abm.scenario import toml
    from abm.scenario.schema import Scenario
    from abm.study import run as study
    from abm.study.folder import SUMMARY, read_summary

    if (policy / SUMMARY).is_file():
        read_summary(policy)  # Refuses a folder that is damaged or of a newer release.
    stored, beside = Policy.load(policy), policy if policy.is_dir() else policy.parent
    if scenario is None and (beside / toml.FILE_NAME).is_file():
        scenario = beside
    loaded = Scenario.load(scenario, changes(settings, without))
    with progress_bars() as progress:
        folder = study.run(loaded, out, policy=stored, overwrite=overwrite, progress=progress)
    finish(folder, as_json)
