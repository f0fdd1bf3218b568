"""Trials on the worker processes of this machine."""

import time
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

import abm
from abm.common.compiler import threads
from abm.study import trials as module
from abm.study.trials import run_trial, trials
from abm.study.variants import variants_of, with_tariffs
from abm.study.workers import Worker

QUICK = {"days": 1, "training": {"iterations": 10, "rounds": 1, "horizon_hours": 24}}


@pytest.fixture
def variants(monkeypatch):
    monkeypatch.setenv("ABM_THREADS", "2")
    monkeypatch.setattr(module, "_SIMULATED_STEPS", 0)
    return variants_of(with_tariffs(abm.Scenario(**QUICK), ["flat", "nodal", "externality"]))


def trained_here(variants):
    """Checks each result against a plain run, and names the trials that this process took."""
    stages = set()
    with trials(None, True, lambda stage, *_: stages.add(stage), all_of=variants) as place:
        found = {name: place.result(name, variant) for name, variant in variants.items()}
    for name, variant in variants.items():
        wanted = run_trial(variant, name, True)
        assert found[name].welfare_gain == wanted.welfare_gain
        assert found[name].simulation.setup is variant.setup
        pd.testing.assert_frame_equal(
            found[name].simulation.steps, wanted.simulation.steps, check_exact=True
        )
    return [name for name in variants if f"Training: {name}" in stages]


def test_a_worker_takes_a_share_and_changes_no_number(variants):
    assert 0 < len(trained_here(variants)) < len(variants)


def test_what_a_worker_fails_at_is_run_here(variants, monkeypatch):
    monkeypatch.setattr(Worker, "ask", lambda *_: {"error": "It died."})
    assert trained_here(variants) == list(variants)


def cores_once_they_are(wanted):
    deadline = time.monotonic() + 60
    while threads.cores() < wanted and time.monotonic() < deadline:
        time.sleep(0.01)
    return {"cores": threads.cores()}


def test_lent_threads_serve_the_job_in_hand_and_no_later_one():
    worker = Worker(1)
    try:
        with ThreadPoolExecutor(1) as pool:
            answer = pool.submit(worker.ask, cores_once_they_are, 3)
            while not answer.done():
                worker.lend(3)
                time.sleep(0.01)
        assert answer.result() == {"cores": 3}
        assert worker.ask(cores_once_they_are, 1) == {"cores": 1}
    finally:
        worker.dismiss()
        worker.reap()


def test_small_studies_one_thread_and_torch_start_no_worker(variants, monkeypatch):
    scenarios = list(variants.values())
    assert len(module._workers_for(scenarios)) == 1
    assert not module._workers_for([s.changed({"training.engine": "torch"}) for s in scenarios])
    monkeypatch.setenv("ABM_THREADS", "1")
    assert not module._workers_for(scenarios)
    monkeypatch.undo()
    assert not module._workers_for(scenarios)
