"""Hosting capacity: the largest share of homes that can own a device, tariff by tariff."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from statistics import median_low
from typing import Any

import pandas as pd

from abm.common.errors import InputError, suggest
from abm.common.progress import Progress, silent
from abm.devices.base import DEVICES
from abm.scenario import toml
from abm.scenario.memory import needs
from abm.scenario.schema import Scenario
from abm.study.figures.hosting import hosting_figure
from abm.study.folder import Draft
from abm.study.host_defaults import PLACEMENTS, RESOLUTION
from abm.study.inputs import Inputs
from abm.study.run import describe
from abm.study.sweep import run_plan, store
from abm.study.sweep.cell import Outcome
from abm.study.sweep.plan import Plan, Point
from abm.study.variants import variants_of, with_tariffs
from abm.study.without import with_share
from abm.study.workers import is_built_in

_MOST_PLACEMENTS = 1000
_NESTED = {
    "at_capacity": (
        "total_cost",
        "bills",
        "scarcity_priced",
        "owners_bill",
        "others_bill",
        "simulated_broken_share",
    ),
    "first_failure": ("share", "broken_share", "element", "kind", "value", "limit", "by_hour"),
}


def host(
    scenario: Scenario,
    device: str,
    out: Path | None = None,
    *,
    tariffs: Sequence[str] | None = None,
    placements: int = PLACEMENTS,
    resolution: float = RESOLUTION,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    fresh: bool = False,
    progress: Progress = silent,
) -> Path:
    """Write a hosting folder. Each tariff and placement is one cell, as of a sweep."""
    if not (1 <= placements <= _MOST_PLACEMENTS and 0 < resolution <= 1):
        raise InputError(
            f"Give 1 to {_MOST_PLACEMENTS:,} --placements, and a --resolution above 0 and up to 1."
        )
    scenario = with_tariffs(_with_device(scenario, device), tariffs)
    inputs, points, notes = Inputs(), list[Point](), list[str]()
    for name, variant in variants_of(scenario).items():
        progress("Checking the tariffs", len(points), placements * len(scenario.market.compare))
        setup, first = variant.setup, scenario.households.placement
        size = sum(part.bytes for part in needs(variant, len(setup.households), len(setup.places)))
        notes += setup.notes
        for placement in range(first, first + placements):
            tables = toml.as_tables(variant.changed({"households.placement": placement}))
            labels: dict[str, Any] = {"tariff": name, "placement": placement}
            own = inputs.portable(tables)
            points.append(Point(labels, own, bytes=size, is_built_in=is_built_in(variant, ())))
    settings = {"command": "host", "seeds": [scenario.seed], "placements": placements}
    settings["host"] = {"device": device, "resolution": resolution}
    plan = Plan("host", inputs.portable(toml.as_tables(scenario)), settings, {}, points, inputs)
    write = partial(_write, scenario, list(dict.fromkeys(notes)))
    return run_plan(plan, "host", write, out, workers, scheduler, overwrite, fresh, progress)


def _with_device(scenario: Scenario, device: str) -> Scenario:
    """A device that the scenario lacks gets typical sizes. No bus keeps a share of its own."""
    if device in scenario.devices:
        return with_share(scenario, [device], None)
    if device not in DEVICES:
        raise InputError(
            f"--device: there is no '{device}'. {suggest(device, {*scenario.devices, *DEVICES})}"
        )
    return scenario.changed({f'devices."{device}".typical': True})


def _write(
    scenario: Scenario, notes: list[str], draft: Draft, plan: Plan, outcomes: Mapping[str, Outcome]
) -> None:
    trials, searches, failures = [], dict[Any, list[dict[str, Any]]](), []
    for cell in plan.cells:
        outcome, labels = outcomes[cell.key], cell.point.labels
        if "error" in outcome:
            failures.append({**labels, "error": outcome["error"]})
            continue
        trials += [labels | row for row in outcome["rows"]]
        found = {"placement": labels["placement"], **_capacity(outcome["rows"])}
        searches.setdefault(labels["tariff"], []).append(found)
    rows = [_over_placements(name, own) for name, own in searches.items()]
    summary = describe(scenario) | plan.sweep["host"]
    summary |= {
        "capacity": {row["tariff"]: row["capacity"] for row in rows},
        "tariffs": rows,
        "placements": plan.sweep["placements"],
        "rollouts": scenario.evaluation.rollouts,
        "rated": bool(scenario.setup.limits.branches),
        "failures": failures,
        "notes": notes,
    }
    summary["simulated_days"] = summary.pop("days")
    del summary["tariff"]
    draft.write_scenario(scenario)
    store.write_plan(draft.path, plan)
    store.copy_cells(draft.path, {key: own for key, own in outcomes.items() if "rows" in own})
    draft.write_table("trials", pd.DataFrame(trials).drop(columns="by_hour"))
    by_placement = [{"tariff": name, **each} for name, own in searches.items() for each in own]
    draft.write_table("capacity", pd.DataFrame(by_placement).drop(columns=list(_NESTED)))
    draft.write_figure("hosting", hosting_figure(summary, pd.DataFrame(trials)))
    draft.write_summary(summary)


def _capacity(trials: list[dict[str, Any]]) -> dict[str, Any]:
    """The largest share that held, and what broke at the smallest that did not."""
    by_share = sorted(trials, key=lambda trial: trial["share"])
    held: dict[str, Any] = next((trial for trial in reversed(by_share) if trial["held"]), {})
    broken = next((trial for trial in by_share if not trial["held"]), {})
    return {
        "capacity": held.get("share", 0.0),
        "breaks_with_none": not held,
        "element": broken.get("element"),
        "kind": broken.get("kind"),
        "gain": held.get("gain"),
        **{
            name: {key: trial.get(key) for key in keys} if trial else None
            for (name, keys), trial in zip(_NESTED.items(), (held, broken), strict=True)
        },
        "converged": all(trial["converged"] is not False for trial in trials),
    }


def _over_placements(name: str, searches: list[dict[str, Any]]) -> dict[str, Any]:
    shares = [search["capacity"] for search in searches]
    binding = Counter((s["element"], s["kind"]) for s in searches if s["element"])
    return {
        "tariff": name,
        "capacity": median_low(shares),
        "lowest": min(shares),
        "highest": max(shares),
        **{key: searches[shares.index(median_low(shares))][key] for key in ("gain", *_NESTED)},
        "binding": [
            {"element": element, "kind": kind, "placements": count}
            for (element, kind), count in binding.most_common()
        ],
        "by_placement": searches,
    }
