"""abm report."""

from pathlib import Path
from typing import Annotated

import typer

from abm.cli.shell import Json, print_json, say

Page = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Write the page here, and nothing into the result folder."),
]


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A result folder of any command.")],
    out: Page = None,
    as_json: Json = False,
) -> None:
    """Write one HTML page about a result, which needs no other file, and its tables as CSV.

    Example: abm report runs/out/trained
    """
    from abm.study.report import write_report

    page, *tables = write_report(folder, out)
    if as_json:
        print_json({"report": page, "tables": tables})
        return
    say(f"Written to {page}", f"Open it in a browser: {page.resolve().as_uri()}")
    if tables:
        say(f"Its tables are in {tables[0].parent}")
