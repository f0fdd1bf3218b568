"""Run cells on this machine, in worker processes."""

import queue
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path

from abm.common.compiler.threads import all_cores, threads_asked_for
from abm.study.sweep.cell import Outcome, run_cell
from abm.study.sweep.plan import Cell, Plan
from abm.study.workers import Worker, how_many_fit


def run_locally(
    plan: Plan, cells: Sequence[Cell], workers: int | None, scratch: Path
) -> Generator[tuple[Cell, Outcome], None, None]:
    """Yield the cells as they finish. With no worker, this process runs them."""
    if workers == 0 or not all(cell.point.is_built_in for cell in cells):
        for cell in cells:
            job, files = plan.job(cell.point, cell.seed), plan.inputs.used_by(cell.point.tables)
            yield cell, run_cell(job, files, str(scratch))
        return
    count = min(len(cells), workers or default_workers(plan))
    threads = threads_asked_for() or max(1, all_cores() // count)
    crew = [Worker(threads, scratch) for _ in range(count)]
    idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()
    for worker in crew:
        idle.put(worker)

    def work(cell: Cell) -> tuple[Cell, Outcome]:
        job, files = plan.job(cell.point, cell.seed), plan.inputs.used_by(cell.point.tables)
        worker = idle.get()
        try:
            return cell, worker.ask(run_cell, job, files, str(scratch))
        finally:
            idle.put(worker)

    pool = ThreadPoolExecutor(count)
    try:
        for future in as_completed([pool.submit(work, cell) for cell in cells]):
            yield future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        for worker in crew:
            worker.dismiss()
        pool.shutdown()
        for worker in crew:
            worker.reap()


def default_workers(plan: Plan) -> int:
    return how_many_fit(all_cores(), max(point.bytes for point in plan.points))
