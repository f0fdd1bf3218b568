"""abm compare."""

from typing import Annotated

import typer

from abm.cli.shell import (
    Json,
    Out,
    Overwrite,
    ScenarioFile,
    Scheduler,
    Settings,
    Without,
    changes,
    finish,
    progress_bars,
    split_tariffs,
)

Tariffs = Annotated[
    str | None,
    typer.Option(
        metavar="A,B,...",
        help="Names or files; bills are compared with the first. "
        "Default: market.compare, or flat,time-of-use,uniform,nodal,externality.",
    ),
]


def compare(
    scenario: ScenarioFile = None,
    tariffs: Tariffs = None,
    settings: Settings = None,
    out: Out = None,
    overwrite: Overwrite = False,
    scheduler: Scheduler = None,
    without: Without = None,
    as_json: Json = False,
) -> None:
    """Put the equilibria of several tariffs side by side, on the same draws.

    Example: abm compare residential --tariffs flat,capacity,mine.toml,nodal
    """
    from abm.scenario.schema import Scenario
    from abm.study import compare as study

    loaded = Scenario.load(scenario, changes(settings, without))
    names = None if tariffs is None else split_tariffs(tariffs)
    with progress_bars() as progress:
        folder = study.compare(
            loaded, out, tariffs=names, overwrite=overwrite, scheduler=scheduler, progress=progress
        )
    finish(folder, as_json)
