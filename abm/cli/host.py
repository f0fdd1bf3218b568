"""abm host."""

from typing import Annotated

import typer

from abm.cli.shell import (
    Json,
    ScenarioFile,
    Scheduler,
    Settings,
    finish,
    progress_bars,
    split_tariffs,
)
from abm.cli.sweep import Fresh, Replace, SweepOut, Workers
from abm.study.host_defaults import PLACEMENTS, RESOLUTION


def host(
    scenario: ScenarioFile = None,
    device: Annotated[
        str, typer.Option(metavar="KIND", help="ev, pv, heat_pump, or another device's name.")
    ] = "ev",
    tariffs: Annotated[
        str | None, typer.Option(metavar="A,B,...", help="Names or files. Default: as in compare.")
    ] = None,
    placements: Annotated[
        int, typer.Option(metavar="N", help="Draws of who the owners are.")
    ] = PLACEMENTS,
    resolution: Annotated[
        float, typer.Option(metavar="SHARE", help="How closely to find the largest share.")
    ] = RESOLUTION,
    settings: Settings = None,
    out: SweepOut = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Replace = False,
    fresh: Fresh = False,
    as_json: Json = False,
) -> None:
    """Find the largest share of homes that can have a device within the limits, by tariff.

    If it is stopped, the same command resumes it.

    Example: abm host street --device ev --tariffs time-of-use,externality
    """
    from abm.scenario.schema import Scenario
    from abm.study import host as study

    loaded = Scenario.load(scenario, settings or ())
    with progress_bars() as progress:
        folder = study.host(
            loaded,
            device,
            out,
            tariffs=None if tariffs is None else split_tariffs(tariffs),
            placements=placements,
            resolution=resolution,
            workers=workers,
            scheduler=scheduler,
            overwrite=overwrite,
            fresh=fresh,
            progress=progress,
        )
    finish(folder, as_json)
