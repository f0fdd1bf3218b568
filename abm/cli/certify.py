"""abm certify."""

from pathlib import Path
from typing import Annotated

import typer

from abm.cli.shell import Json, Settings, progress_bars, show

BoundRollouts = Annotated[
    int | None,
    typer.Option(
        min=0, help="Rollouts to solve with perfect foresight. Default: by size, up to 8."
    ),
]


def certify(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A result folder with a policy.")],
    bound_rollouts: BoundRollouts = None,
    settings: Settings = None,
    as_json: Json = False,
) -> None:
    """Measure how far a policy is from an equilibrium, and from the best possible welfare.

    The certificate is kept in the folder, unless --set changes the scenario.

    Example: abm certify runs/out/trained
    """
    from abm.study.certify import certify_folder

    with progress_bars() as progress:
        summary = certify_folder(folder, settings or (), bound_rollouts, progress)
    show(summary, as_json)
