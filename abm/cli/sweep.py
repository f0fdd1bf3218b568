"""abm sweep."""

from pathlib import Path
from typing import Annotated

import typer

from abm.cli.shell import Json, Scheduler, Settings, finish, progress_bars

SweepFile = Annotated[
    Path,
    typer.Argument(
        metavar="[FILE]", help="A scenario file with a [sweep] table, or the name of an example."
    ),
]
SweepOut = Annotated[
    Path | None,
    typer.Option(
        metavar="DIR", help="The folder to write. Default: one in runs/out, named after the study."
    ),
]
Workers = Annotated[
    int | None,
    typer.Option(
        min=0, metavar="N", help="Local processes; 0 works in this one. Default: one for each core."
    ),
]
Replace = Annotated[
    bool,
    typer.Option("--overwrite", help="Replace an earlier result, keeping the cells it shares."),
]
Fresh = Annotated[bool, typer.Option("--fresh", help="Replace it, and compute every cell again.")]


def sweep(
    file: SweepFile = Path("tariff-study"),
    settings: Settings = None,
    out: SweepOut = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Replace = False,
    fresh: Fresh = False,
    as_json: Json = False,
) -> None:
    """Run a grid of scenario values and seeds, and write its tables, figures and report.

    If it is stopped, the same command resumes it.

    Example: abm sweep tariff-study --set sweep.seeds=3 --out runs/out/tariffs
    """
    from abm.study import sweep as study

    with progress_bars() as progress:
        folder = study.sweep(
            file,
            out,
            changes=settings or (),
            workers=workers,
            scheduler=scheduler,
            overwrite=overwrite,
            fresh=fresh,
            progress=progress,
        )
    finish(folder, as_json)
