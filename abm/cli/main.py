"""The entry point. Commands import heavy libraries in their bodies, so that --help is instant."""

import importlib
import sys

import typer

from abm.cli.shell import console
from abm.common.errors import InputError

# Each command is the function of that name in the module of that name.
COMMANDS = (
    "run", "train", "simulate", "reproduce", "certify", "compare", "tune", "learn", "sweep",
    "report", "serve", "feeder", "series", "examples",
)  # fmt: skip

app = typer.Typer(
    help="A laboratory for nodal pricing on distribution feeders. Start with: abm run",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.callback()(lambda: None)
for _name in COMMANDS:
    try:
        app.command(_name)(getattr(importlib.import_module(f"abm.cli.{_name}"), _name))
    except ModuleNotFoundError:
        continue


def main() -> None:
    """Run a command. Bad input exits 2 and a failing disk exits 1, both without a traceback."""
    try:
        app(prog_name="abm")
    except (InputError, OSError) as error:
        console(stderr=True).print(f"Error: {error}", soft_wrap=True)
        sys.exit(2 if isinstance(error, InputError) else 1)
