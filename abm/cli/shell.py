"""What all commands share: options, progress bars and output."""

import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn, TimeElapsedColumn
from rich.table import Table

from abm.common import strict_json
from abm.common.progress import Progress as Callback

if TYPE_CHECKING:
    from abm.study.findings import parts

ScenarioFile = Annotated[
    Path | None,
    typer.Argument(
        metavar="[SCENARIO]",
        help="A scenario file (TOML) or the name of an example. Default: the paper's market.",
        show_default=False,
    ),
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change one scenario key. Repeatable."),
]
Out = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="The folder to write. Default: a new one in runs/out."),
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Use the Dask cluster with this scheduler.")
]
Without = Annotated[
    str | None,
    typer.Option(
        metavar="DEVICES", help="Also solve the feeder without these, as in ev or ev,heat_pump."
    ),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier result in --out.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]

_MOST_ROWS = 60
_NEVER_WRAPPED = 32
_READABLE_WIDTH = 120


def console(stderr: bool = False) -> Console:
    """A console that prints users' text as it is."""
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


def say(*lines: str) -> None:
    """Print lines, leaving long ones to the terminal so that paths can be copied."""
    for line in lines:
        console().print(line, soft_wrap=True)


def show_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table whose first column names the rows."""
    table, screen = Table(box=box.SIMPLE_HEAD, show_edge=False), console()
    cells = [[str(cell) for cell in row] for row in rows]
    widths = []
    for index, column in enumerate(zip(header, *cells, strict=True)):
        words = (*column[0].split(), *column[1:])  # A heading may wrap between its words.
        widths.append(max((min(cell_len(text), _NEVER_WRAPPED) for text in words), default=0))
        side: Any = "right" if index else "left"
        table.add_column(column[0], justify=side, overflow="fold", min_width=widths[-1])
    for row in cells:
        table.add_row(*row)
    # A table wider than the screen reads better than numbers broken over lines.
    screen.width = max(screen.width, sum(widths) + 3 * len(widths) + 1)
    screen.print(table, crop=False)


def changes(settings: list[str] | None, without: str | None) -> list[str]:
    """--without is short for a --set."""
    return [*(settings or ()), *([] if without is None else [f"evaluation.without={without}"])]


def split_tariffs(text: str) -> list[str]:
    """By commas, or by spaces too unless they are in a file's name."""
    parts = [part.strip() for part in text.split(",")]
    is_file = [any(mark in part for mark in "./\\") for part in parts]
    return [n for p, file in zip(parts, is_file, strict=True) for n in ([p] if file else p.split())]


def print_json(result: Mapping[str, Any]) -> None:
    print(strict_json.dumps(result))


@contextmanager
def progress_bars() -> Iterator[Callback]:
    """Yield a `progress(stage, done, total)` callback that draws on standard error."""
    screen = console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    stages: dict[str, TaskID] = {}
    with Progress(*columns, console=screen, transient=True, disable=not screen.is_terminal) as bars:

        def progress(stage: str, done: int, total: int) -> None:
            if stage not in stages:
                for task in stages.values():
                    bars.update(task, visible=False)
                stages[stage] = bars.add_task(stage)
                if not screen.is_terminal:
                    screen.print(f"{stage}...", soft_wrap=True)
            bars.update(stages[stage], completed=done, total=total, visible=True)

        yield progress


def finish(folder: Path, as_json: bool) -> None:
    """Print the result that a command wrote to a folder."""
    from abm.study.folder import PAGE, read_summary

    show({**read_summary(folder), "folder": folder}, as_json)
    if not as_json:
        say(f"Written to {folder}")
        if (folder / PAGE).is_file():
            say(f"The report is {folder / PAGE}")


def show(summary: Mapping[str, Any], as_json: bool) -> None:
    """Print a summary as JSON, or in words and tables."""
    from abm.study.findings import findings_of
    from abm.study.findings.parts import HOLDS, MODEL_UNITS

    if as_json:
        print_json(summary)
        return
    findings = findings_of(summary)
    _prose(*findings.answer)
    certificate = findings.certificate
    for topic in findings.topics:
        say("")
        is_broken = topic.is_warning and topic.question == HOLDS
        console().print(topic.question, style="bold red" if is_broken else "bold")
        _prose(*topic.lines)
        if topic.question == MODEL_UNITS:
            _prose(*certificate)
            certificate = ()
        _show_tables(topic.tables)
    _show_tables(findings.tables)
    _prose("", *certificate, *findings.ac_check, *(f"Note: {note}" for note in findings.notes))


def _prose(*entries: str) -> None:
    """A terminal gets lines that break between words, and a pipe gets them whole."""
    screen = console()
    if not screen.is_terminal:
        return say(*entries)
    rules: dict[str, Any] = {"break_on_hyphens": False, "break_long_words": False}
    width = min(screen.width, _READABLE_WIDTH)
    for line in "\n".join(entries).split("\n") if entries else ():
        say(textwrap.fill(line, width, subsequent_indent="  ", **rules))


def _show_tables(tables: Iterable["parts.Table"]) -> None:
    for table in (table for table in tables if not table.is_detail):
        if table.is_left_to_file:
            say("", f"{table.title}: {table.file} has all {len(table.rows):,} rows.")
            continue
        say("", table.title)
        show_table(table.header, table.rows[:_MOST_ROWS])
        if len(table.rows) > _MOST_ROWS:
            say(f"  ... and {len(table.rows) - _MOST_ROWS:,} more rows, which the folder has.")
