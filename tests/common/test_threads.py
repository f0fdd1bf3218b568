"""Kernels side by side."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from abm.common.compiler import threads
from abm.common.compiler.kernel import Kernel


def doubling_and_adding(counts):
    """Two calls whose order matters. Each passes its rows through scratch memory."""
    calls = []
    for formula in (lambda x: 2 * x, lambda x: x + 1):
        kernel = Kernel(np.float64, 1)
        rows, scratch = kernel.array("counts", 1), kernel.scratch(len(counts))
        for row in kernel.loop(kernel.first, kernel.last):
            scratch[row - kernel.first] = formula(rows[row])
        for row in kernel.loop(kernel.first, kernel.last):
            rows[row] = scratch[row - kernel.first]
        calls.append(kernel.compile().bind(counts=counts))
    return calls


def run_often(tasks, size=5000):
    counts = np.zeros((tasks * size, 1))
    calls = doubling_and_adding(counts)
    shares = [[(call, k * size, (k + 1) * size) for call in calls] for k in range(tasks)]
    posted = list(map(threads.Task, shares))
    for _ in range(40):
        threads.run(posted)
    return set(counts.ravel().tolist())


@pytest.mark.parametrize("tasks", [1, 2, 7])
def test_each_task_runs_once_and_in_its_order(tasks):
    assert run_often(tasks) == {2**40 - 1}


def test_several_threads_may_run_tasks_at_once():
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(run_often, [2, 3, 4])) == [{2**40 - 1}] * 3


def test_reserved_cores_are_left_alone_but_one_always_remains(monkeypatch):
    monkeypatch.setenv("ABM_THREADS", "4")
    with threads.reserving(3):
        assert threads.cores() == 1
        with threads.reserving(3):
            assert threads.cores() == 1
    assert threads.cores() == 4
