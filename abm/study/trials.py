"""Train, evaluate and simulate the variants of a scenario: on this machine, or on a cluster."""

import json
import queue
import warnings
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

from abm import __version__
from abm.common.compiler import threads
from abm.common.errors import InputError
from abm.common.estimate import Estimate
from abm.common.progress import Progress, renamed, silent
from abm.equilibrium.engines import TorchFallbackWarning
from abm.equilibrium.evaluation import evaluate, evaluate_on
from abm.policies.trained import AffinePolicy, Policy
from abm.scenario import toml
from abm.scenario.memory import needs
from abm.scenario.schema import Scenario
from abm.scenario.setup import Setup
from abm.signals.randomness import Draws
from abm.study import cluster
from abm.study.inputs import Inputs
from abm.study.recovery import solve_with_recovery
from abm.study.simulation import Simulation, simulate
from abm.study.workers import Worker, how_many_fit, is_built_in

# A trial is worth the seconds that a worker takes to start, from so many of either.
_ROLLOUT_STEPS_OF_HOUSEHOLDS, _SIMULATED_STEPS = 50_000, 2_000
_BLOCK_BYTES = 700  # For each step of a household.
_POLL_SECONDS = 0.2


class Trial(NamedTuple):
    """One variant at its equilibrium."""

    training: Mapping[str, Any]
    welfare_gain: Estimate | None
    simulation: Simulation


def run_trial(
    scenario: Scenario, name: str, evaluating: bool, progress: Progress = silent
) -> Trial:
    policy = solve_with_recovery(scenario, progress=renamed(progress, f"Training: {name}"))
    gain = None
    if evaluating:
        stage = renamed(progress, f"Evaluating: {name}")
        gain = gain_over_no_limits(scenario, policy, stage)
    stage = renamed(progress, f"Simulating: {name}")
    return Trial(policy.training, gain, simulate(scenario, policy, progress=stage))


def gain_over_no_limits(
    scenario: Scenario, policy: Policy, progress: Progress = silent
) -> Estimate:
    """Limits on connections act with no policy too, and what they cost must show in the gain."""
    setup, found = scenario.setup, evaluate(scenario, policy, progress=progress)
    if setup.households.connection is None:
        return found.welfare_gain
    free = replace(setup, households=replace(setup.households, connection=None))
    draws = Draws(scenario.seed, "evaluation", len(found.welfare))
    baseline = evaluate_on(free, AffinePolicy.initial(free.layout), draws).baseline
    return replace(found, baseline=baseline).welfare_gain


class Trials:
    """Runs each trial when it is asked for. A cluster gives the same numbers."""

    def __init__(self, evaluating: bool, progress: Progress) -> None:
        self.evaluating, self.progress = evaluating, progress

    def expect(self, name: str, scenario: Scenario) -> None:
        """Say that this trial may be asked for, so that a cluster can start on it."""

    def result(self, name: str, scenario: Scenario) -> Trial:
        return run_trial(scenario, name, self.evaluating, self.progress)


class _ClusterTrials(Trials):
    def __init__(self, evaluating: bool, progress: Progress, client: Any) -> None:
        super().__init__(evaluating, progress)
        self._client, self._inputs, self._futures = client, Inputs(), dict[str, Any]()

    def expect(self, name: str, scenario: Scenario) -> None:
        if name not in self._futures:
            tables = self._inputs.portable(toml.as_tables(scenario))
            job = {"release": __version__, "scenario": tables, "evaluating": self.evaluating}
            files = self._inputs.used_by(tables)
            self._futures[name] = self._client.submit(trial, json.dumps(job), files, pure=False)

    def result(self, name: str, scenario: Scenario) -> Trial:
        self.expect(name, scenario)
        done = sum(future.done() for future in self._futures.values())
        self.progress(f"On the cluster: {name}", done, len(self._futures))
        found = cluster.outcome(self._futures[name], self._client, "Run the command again")
        if "error" in found:
            raise InputError(f"{name}: {found['error']}")
        return _unpacked(found["trial"], scenario)


class _WorkerTrials(Trials):
    """Workers start on the trials in their order. This process takes those that none has begun.

    When none is left, whoever is still at work gets the cores of those who are done.
    """

    def __init__(self, evaluating: bool, progress: Progress, workers: list[Worker]) -> None:
        super().__init__(evaluating, progress)
        self._workers, self._pool = workers, ThreadPoolExecutor(len(workers))
        self._idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()
        for worker in workers:
            self._idle.put(worker)
        self._expected: dict[str, tuple[Scenario, Future[dict[str, Any]]]] = {}
        self._own: dict[str, Trial] = {}
        self._cores, self._busy = threads.cores(), set[Worker]()

    def expect(self, name: str, scenario: Scenario) -> None:
        if name not in self._expected:
            self._expected[name] = scenario, self._pool.submit(self._ask, scenario, scenario.setup)

    def result(self, name: str, scenario: Scenario) -> Trial:
        self.expect(name, scenario)
        future = self._expected[name][1]
        for other in (name, *self._expected):
            variant, pending = self._expected[other]
            if not future.done() and other not in self._own and pending.cancel():
                self._own[other] = super().result(other, variant)
        while not future.done():
            done = sum(each.done() for _, each in self._expected.values())
            self.progress("Waiting for the other cores", done, len(self._expected))
            for worker in (busy := list(self._busy)):
                worker.lend(self._cores // len(busy))
            wait([future], _POLL_SECONDS)
        if name in self._own:
            return self._own[name]
        if future.exception() or "error" in future.result():
            return super().result(name, scenario)  # So the user meets the fault, if it is real.
        return _unpacked(future.result()["trial"], scenario)

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)
        for worker in self._workers:
            worker.dismiss()
        self._pool.shutdown()
        for worker in self._workers:
            worker.reap()

    def _ask(self, scenario: Scenario, setup: Setup) -> dict[str, Any]:
        self._busy.add(worker := self._idle.get())
        try:
            with threads.reserving(worker.threads):
                return worker.ask(_worker_trial, scenario, setup, self.evaluating)
        finally:
            self._busy.remove(worker)
            self._idle.put(worker)


@contextmanager
def trials(
    scheduler: str | None,
    evaluating: bool,
    progress: Progress,
    all_of: Mapping[str, Scenario] | None = None,
) -> Iterator[Trials]:
    """`all_of` names trials that will all be asked for. They start at once, on all cores."""
    with _place(scheduler, evaluating, progress, list((all_of or {}).values())) as place:
        for name, scenario in (all_of or {}).items():
            place.expect(name, scenario)
        yield place


@contextmanager
def _place(
    scheduler: str | None, evaluating: bool, progress: Progress, scenarios: list[Scenario]
) -> Iterator[Trials]:
    if scheduler is not None:
        with cluster.connected(scheduler) as client:
            if not client.nthreads():
                progress("Waiting for the cluster's workers", 0, 1)
            yield _ClusterTrials(evaluating, progress, client)
    elif workers := _workers_for(scenarios):
        with closing(_WorkerTrials(evaluating, progress, workers)) as place:
            yield place
    else:
        yield Trials(evaluating, progress)


def _workers_for(scenarios: list[Scenario]) -> list[Worker]:
    """Those beside this process. Torch's sums depend on its threads, so it stays here."""
    if len(scenarios) < 2 or not all(
        is_built_in(scenario) and scenario.training.engine == "auto" for scenario in scenarios
    ):
        return []
    scenario, setup = scenarios[0], scenarios[0].setup
    homes, steps = len(setup.households), len(setup.discounts(Draws(0, "training")))
    if homes * steps < _ROLLOUT_STEPS_OF_HOUSEHOLDS and setup.simulation_steps < _SIMULATED_STEPS:
        return []
    needed = sum(part.bytes for part in needs(scenario, homes, len(setup.places)))
    needed += _BLOCK_BYTES * homes * steps
    processes = how_many_fit(min(threads.cores(), len(scenarios)), needed)
    return [Worker(threads.cores() // processes) for _ in range(processes - 1)]


def trial(job: str, files: Mapping[str, bytes]) -> dict[str, Any]:
    """The cluster's task."""

    def work(scenario: Scenario, given: dict[str, Any], _: object) -> dict[str, Any]:
        return {"trial": _packed(run_trial(scenario, "", given["evaluating"]))}

    return cluster.run_job(work, job, files, cluster.worker_folder())


def _worker_trial(scenario: Scenario, setup: Setup, evaluating: bool) -> dict[str, Any]:
    """A worker's task. It is handed the set-up, since reading a feeder can take seconds."""
    scenario.__dict__["setup"] = setup
    warnings.simplefilter("error", TorchFallbackWarning)
    try:
        return {"trial": _packed(run_trial(scenario, "", evaluating))}
    except Exception as error:
        return {"error": str(error)}


def _packed(found: Trial) -> Trial:
    """The caller has the scenario, so the result travels without it."""
    return found._replace(simulation=replace(found.simulation, setup=None))  # type: ignore[arg-type]


def _unpacked(found: Trial, scenario: Scenario) -> Trial:
    if scale := found.training.get("rate_scale"):
        scenario = scenario.changed({"market.rate_scale": scale})
    return found._replace(simulation=replace(found.simulation, setup=scenario.setup))
