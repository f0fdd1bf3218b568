"""Run cells on a Dask cluster that is already up."""

import logging
import queue
import warnings
from collections.abc import Generator, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from abm.common.errors import InputError, import_extra
from abm.common.progress import Progress
from abm.study.sweep.cell import Outcome, run_cell
from abm.study.sweep.plan import Cell, Plan

_MOST_REPEATED_BYTES = 100e6


@contextmanager
def connected(address: str) -> Iterator[Any]:
    """A client. Dask's setting distributed.comm.timeouts.connect bounds the wait for it."""
    distributed = import_extra("distributed", "cluster")
    with _quiet():
        try:
            client = distributed.Client(address, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError, AssertionError) as error:
            raise InputError(
                f"No Dask scheduler answers at {address} ({error}). Give the address that "
                "`dask scheduler` prints, such as tcp://HOST:8786, or leave --scheduler out to "
                "use this machine's cores."
            ) from None
        try:
            yield client
        finally:
            client.close()


def run_on_cluster(
    plan: Plan, cells: Sequence[Cell], client: Any, progress: Progress
) -> Generator[tuple[Cell, Outcome], None, None]:
    """Yield the cells as they finish. Dask gives those of a lost worker to another."""
    if not client.nthreads():
        progress("Waiting for the cluster's workers", 0, len(cells))
    # As a task, a large file reaches the scheduler once and outlives the worker that holds it.
    # Small ones go in each job, since Dask first piles the cells on the worker with their file.
    files = {
        name: data if len(data) * len(cells) < _MOST_REPEATED_BYTES else client.submit(bytes, data)
        for name, data in plan.inputs.contents.items()
    }
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    waiting = {}
    for cell in cells:
        own = {name: files[name] for name in plan.inputs.used_by(cell.point.tables)}
        future = client.submit(sweep_cell, plan.job(cell.point, cell.seed), own, pure=False)
        waiting[future] = cell
        future.add_done_callback(finished.put)
    while waiting:
        try:
            future = finished.get(timeout=1)
        except queue.Empty:
            if client.status == "closed":
                raise _lost() from None
            continue
        outcome = _outcome(future, client)
        future.release()  # Or Dask would compute it again when its worker leaves.
        yield waiting.pop(future), outcome


def sweep_cell(job: str, files: Mapping[str, bytes]) -> Outcome:
    """The task. Dask clears a worker's own folder, even after a kill."""
    from distributed import get_worker

    return run_cell(job, files, get_worker().local_directory)


def _outcome(future: Any, client: Any) -> Outcome:
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker:
        return {"error": "Every worker that ran it died. Give the workers more memory or time."}
    except Exception as error:
        if isinstance(error, CancelledError) or client.status != "running":
            raise _lost() from None
        return {
            "error": f"The cluster could not run it ({type(error).__name__}: {error}). The "
            "scheduler and the workers need the same Python, Dask and prosumer-abm as this machine."
        }


def _lost() -> ConnectionError:
    return ConnectionError(
        "The connection to the Dask scheduler was lost. The finished cells are kept: run the same "
        "command again to resume, with or without a scheduler."
    )


@contextmanager
def _quiet() -> Iterator[None]:
    """Dask logs a traceback for each thing that is reported here in words."""
    loggers = [logging.getLogger(name) for name in ("distributed", "distributed.client", "tornado")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.CRITICAL + 1)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"(dask|distributed)\b")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
