"""A grid of scenario values and seeds, on local cores or a Dask cluster, that can be resumed."""

import shutil
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from abm.common.errors import InputError
from abm.common.files import discard
from abm.common.progress import Progress, silent
from abm.study.cluster import connected
from abm.study.folder import (
    DEFAULT_PARENT,
    SUMMARY,
    UNFINISHED,
    Draft,
    choose_folder,
    result_folder,
)
from abm.study.report import write_report
from abm.study.sweep import file, migration, store
from abm.study.sweep.cell import Outcome
from abm.study.sweep.cluster import run_on_cluster
from abm.study.sweep.local import run_locally
from abm.study.sweep.plan import Plan, make_plan
from abm.study.sweep.results import write_results

__all__ = ["run_plan", "sweep"]


def sweep(
    source: str | Path,
    out: str | Path | None = None,
    *,
    changes: Mapping[str, Any] | Iterable[str] = (),
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    fresh: bool = False,
    progress: Progress = silent,
) -> Path:
    """Run the cells of a sweep file that are not done yet, and write the result folder.

    Args:
        source: A sweep file, the folder of an earlier sweep, or an example's name.
        out: Default: a folder in runs/out that is named after the sweep's contents.
        workers: Local processes; 0 works in this one. Default: one for each core.
        scheduler: The address of a Dask scheduler, to use instead.
        overwrite: Replace what is in `out`, keeping the cells that this sweep shares with it.
        fresh: Replace it, and keep no cell.
    """
    plan = make_plan(file.read(source, changes), progress, runs_here=scheduler is None)
    return run_plan(
        plan, "sweep", write_results, out, workers, scheduler, overwrite, fresh, progress
    )


def run_plan(
    plan: Plan,
    kind: str,
    write: Callable[[Draft, Plan, Mapping[str, Outcome]], None],
    out: str | Path | None,
    workers: int | None,
    scheduler: str | None,
    overwrite: bool,
    fresh: bool,
    progress: Progress,
) -> Path:
    """Run the cells that are not done yet, and let `write` fill a result folder of this kind."""
    if workers is not None and scheduler is not None:
        raise InputError("--workers counts local processes. Leave it out with --scheduler.")
    if workers is not None and workers < 0:
        raise InputError(f"The number of workers must be 0 or more, not {workers}.")
    out = Path(out or migration.default_folder(plan, DEFAULT_PARENT))
    choose_folder(kind, out, overwrite=True)
    work = Path(f"{out.resolve()}{UNFINISHED}")
    earlier, begun = store.changes_since(out, plan), store.changes_since(work, plan)
    if not (overwrite or fresh):
        _refuse_another(out, earlier)
        _refuse_another(work, begun)
        if earlier is None:
            choose_folder(kind, out)
        elif not work.exists():
            progress(f"Reading {out}, which holds this sweep already", 1, 1)
            return out
    replace = (out / SUMMARY).is_file()
    with ExitStack() as stack:
        client = None if scheduler is None else stack.enter_context(connected(scheduler))
        scratch = stack.enter_context(store.workplace(work))
        if fresh:
            shutil.rmtree(work / store.CELLS, ignore_errors=True)
        elif begun != "":
            store.copy_cells(work, store.read_cells(out, plan))
        store.write_plan(work, plan)
        outcomes = _run_cells(plan, work, workers, scratch, client, progress)
        reasons = [outcome["error"] for outcome in outcomes.values() if "error" in outcome]
        if has_result := len(reasons) < len(outcomes):
            with result_folder(kind, out, replace) as draft:
                write(draft, plan, outcomes)
                write_report(draft.path, name=out.resolve().name)
    if has_result or not any((work / store.CELLS).glob("*.json")):
        discard(work)
    if not has_result:
        raise InputError(f"Every cell of {plan.name} failed. The first: {reasons[0]}")
    return out


def _refuse_another(folder: Path, changes: str | None) -> None:
    if changes:
        raise InputError(
            f"{folder} holds another sweep, which differs in {changes}. Give another --out, or "
            "--overwrite, which keeps the cells that the two have in common."
        )


def _run_cells(
    plan: Plan, work: Path, workers: int | None, scratch: Path, client: Any, progress: Progress
) -> dict[str, Outcome]:
    outcomes = store.read_cells(work, plan)
    kept = f", {len(outcomes):,} kept from before" if outcomes else ""
    todo = {c.key: c for c in plan.cells if c.key not in outcomes and not c.point.problem}
    if cells := list(todo.values()):
        stage = f"Running {len(cells):,} cell{'s' * (len(cells) > 1)}{kept}"
        progress(stage, 0, len(cells))
        running = (
            run_locally(plan, cells, workers, scratch)
            if client is None
            else run_on_cluster(plan, cells, client, progress)
        )
        with closing(running):
            for done, (cell, outcome) in enumerate(running, 1):
                outcomes[cell.key] = outcome
                if "rows" in outcome:
                    store.write_cell(work, cell.key, outcome)
                progress(stage, done, len(cells))
    return outcomes | {c.key: {"error": c.point.problem} for c in plan.cells if c.point.problem}
