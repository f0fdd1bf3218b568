"""abm serve."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from abm.cli.shell import Json, Settings, console, print_json, progress_bars, say, split_tariffs


def serve(
    scenario: Annotated[
        Path | None,
        typer.Argument(
            metavar="[SCENARIO]",
            help="A scenario file, an example's name or a run folder. Default: the paper's market.",
            show_default=False,
        ),
    ] = None,
    settings: Settings = None,
    tariffs: Annotated[
        str | None, typer.Option(metavar="A,B,...", help="Tariff files to offer beside the names.")
    ] = None,
    port: Annotated[
        int | None,
        typer.Option(min=0, max=65535, help="0 takes any. Default: the first free from 8765."),
    ] = None,
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    browser: Annotated[
        bool, typer.Option(help="Open the page in a browser, when run from a terminal.")
    ] = True,
    as_json: Json = False,
) -> None:
    """Watch the market in a browser, and change it while it runs.

    Example: abm serve residential --port 8000
    """
    import threading
    import webbrowser

    from abm.app import server
    from abm.app.workspace import Workspace

    if tariffs:
        settings = [*(settings or ()), f"market.compare={json.dumps(split_tariffs(tariffs))}"]
    with server.listen(host, port) as listener:
        with progress_bars() as progress:
            workspace = Workspace.open(scenario, settings=settings, progress=progress)
        url = server.url_of(listener)

        def announce() -> None:
            if not server.is_private(listener):
                console(stderr=True).print(
                    "The page has no login: anyone who can reach this port can use it.",
                    soft_wrap=True,
                )
            if as_json:
                print_json({"url": url})
            else:
                say(f"The dashboard is at {url} (Ctrl-C stops it).")
            sys.stdout.flush()
            if browser and not as_json and sys.stdout.isatty():
                threading.Thread(target=webbrowser.open, args=[url], daemon=True).start()

        server.run(workspace, listener, announce)
