"""One cell of a sweep, as any worker runs it."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from abm.common import strict_json
from abm.scenario.schema import Scenario
from abm.study.cluster import run_job
from abm.study.compare import compare_tariffs
from abm.study.findings.limits import worst_elements
from abm.study.folder import read_summary
from abm.study.host_search import search
from abm.study.learn import learn
from abm.study.recovery import solve_with_recovery
from abm.study.run import measure
from abm.study.simulation import assess
from abm.study.sweep.file import leaves

Outcome = dict[str, Any]
"""Either `rows`, each with its numbers by name, or `error`, a reason. One that an earlier
release computed also has that `release`."""

_LEARNED = (
    "welfare_gain", "equilibrium_gain", "optimum_gain", "share_of_equilibrium", "days_to_97",
    "nash_gap", "gain_per_day", "limits",
)  # fmt: skip
_NO_METRICS = (
    "training",
    "rollouts",
    "steps",
    "limits",
    "solver_limits",
    "has_true_bills",
    "nash_gap_on_true_bills",
)


def run_cell(job: str, files: Mapping[str, bytes], scratch: str | None = None) -> Outcome:
    """Needs nothing but its arguments. A fault of the cell is its outcome, not an exception."""
    return run_job(_cell, job, files, scratch)


def _cell(scenario: Scenario, job: dict[str, Any], folder: Path) -> Outcome:
    if job["command"] == "compare":
        rows = compare_tariffs(scenario.changed({"evaluation.without": None}))[0]["tariffs"]
        rows = [{"market.tariff": row["tariff"], **_numbers(row)} for row in rows]
    elif job["command"] == "host":
        rows = search(scenario, job["device"], job["resolution"])
    elif job["command"] == "learn":
        rows = [_learn(scenario, folder)]
    else:
        policy = solve_with_recovery(scenario)
        found = measure(scenario, policy) | {"converged": policy.training["converged"]}
        assessed = assess(scenario, policy)
        rows = [_numbers(found | {"gain_per_day": assessed["gain_per_day"]} | assessed["totals"])]
    return {"rows": json.loads(strict_json.dumps(rows))}


def _learn(scenario: Scenario, folder: Path) -> dict[str, float]:
    one_seed = scenario.changed({"learning.seeds": 1})  # The sweep has seeds of its own.
    summary = read_summary(learn(one_seed, folder / "learned"))
    return _numbers({key: summary[key] for key in _LEARNED if key in summary})


def _numbers(found: Mapping[str, Any]) -> dict[str, Any]:
    """The measured numbers of a summary, under flat names, and its `worst` elements in words."""
    measured = {key: value for key, value in found.items() if key not in _NO_METRICS}
    if "limits" in found:
        measured["broken_share"] = found["limits"]["broken_share"]
    numbers: dict[str, Any] = {
        "_".join(key).removeprefix("devices_"): math.nan if value is None else float(value)
        for key, value in leaves(measured)
        if not isinstance(value, str | list)
    }
    return numbers | ({"worst": worst_elements(found["limits"])} if "limits" in found else {})
