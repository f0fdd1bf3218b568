"""From the outcomes of the cells to the tables and the summary of a sweep folder."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import tomli_w

from abm.common.estimate import Estimate, with_interval
from abm.scenario import settings, toml
from abm.scenario.tariff_names import short_names
from abm.study.findings.metrics import METRICS, label_of, unit_of
from abm.study.folder import Draft
from abm.study.inputs import unpack
from abm.study.sweep import file, store
from abm.study.sweep.cell import Outcome
from abm.study.sweep.figures import draw
from abm.study.sweep.plan import Label, Plan

_WEIGHT = "market.voltage_weight"

Samples = dict[tuple[Label, ...], dict[str, dict[int, float]]]
"""By the values of the grid's keys, then by metric, then by seed."""


def write_results(draft: Draft, plan: Plan, outcomes: Mapping[str, Outcome]) -> None:
    grid = dict(plan.labels)
    if "tariffs" in plan.sweep:
        grid["market.tariff"] = [*short_names(plan.sweep["tariffs"])]
    rows, failures = [], []
    for cell in plan.cells:
        outcome, place = outcomes[cell.key], {**cell.point.labels, "seed": cell.seed}
        rows += [place | row for row in outcome.get("rows", [{}])]
        if "error" in outcome:
            rows[-1]["error"] = outcome["error"]
            failures.append(rows[-1])
    facts = _common_facts(plan)
    if earlier := [outcome for outcome in outcomes.values() if "release" in outcome]:
        # A mean or a ranking over some cells alone would pass for one over all.
        known = {
            "error",
            *grid,
            "seed",
            *(name for o in earlier for row in o["rows"] for name in row),
        }
        rows = [{name: value for name, value in row.items() if name in known} for row in rows]
        facts["notes"].append(
            f"Release {earlier[0]['release']} computed {len(earlier):,} of the cells, so only what "
            "it measured is given. For broken limits and real gains, run again with --fresh."
        )
    samples = _samples(rows, list(grid))
    results = [
        {
            **dict(zip(grid, labels, strict=True)),
            "metric": metric,
            **vars(Estimate.of(list(by_seed.values()))),
            "seeds": len(by_seed),
            "unit": unit_of(metric, facts.get("currency")),
        }
        for labels, metrics in samples.items()
        for metric, by_seed in metrics.items()
    ]
    metrics = list(dict.fromkeys(row["metric"] for row in results))
    summary = {
        **facts,
        "name": plan.name,
        "command": plan.sweep["command"],
        "grid": grid,
        "seeds": plan.sweep["seeds"],
        "cells": len(plan.cells),
        "failed": len(failures),
        "failures": failures,
        "results": results,
        **_rankings(samples, grid, "welfare_gain"),
        "real_rankings": _rankings(samples, grid, "gain_per_day")["rankings"],
        "worst_cell": _worst_cell(rows, list(grid)),
    }
    table = pd.DataFrame(results)
    draft.write_table("results", table)
    draft.write_table(
        "cells", pd.DataFrame(rows, columns=[*grid, "seed", *metrics, "worst", "error"])
    )
    for metric in (name for name in metrics if name in METRICS and METRICS[name].is_shown):
        own = table[table["metric"] == metric]
        draft.write_figure(metric, draw(own, grid, label_of(metric, summary)))
    _write_recipe(draft, plan)
    store.write_plan(draft.path, plan)
    store.copy_cells(draft.path, outcomes)
    draft.write_summary(summary)


def _samples(rows: list[dict[str, Any]], keys: list[str]) -> Samples:
    samples: Samples = {}
    for row in (row for row in rows if "error" not in row):
        metrics = samples.setdefault(tuple(row[key] for key in keys), {})
        for name, value in row.items():
            if name not in (*keys, "seed", "worst") and value is not None:
                metrics.setdefault(name, {})[row["seed"]] = value
    return samples


def _worst_cell(rows: list[dict[str, Any]], keys: list[str]) -> dict[str, Any] | None:
    broken = [row for row in rows if row.get("broken_share")]
    worst = max(broken, key=lambda row: row["broken_share"], default=None)
    return worst and {key: worst.get(key) for key in (*keys, "seed", "broken_share", "worst")}


def _common_facts(plan: Plan) -> dict[str, Any]:
    """What holds for every cell, and the notes of any."""
    built = [point.facts for point in plan.points if point.facts] or [{"notes": []}]
    facts = {key: value for key, value in built[0].items() if all(f[key] == value for f in built)}
    # A weight of 1 has no currency, and no amounts in it either.
    currencies = {point.get("currency") for point in built} - {None}
    facts["currency"] = currencies.pop() if len(currencies) == 1 else None
    facts["notes"] = list(dict.fromkeys(note for point in built for note in point["notes"]))
    for key in ("seed", "tariff") if "tariffs" in plan.sweep else ("seed",):
        facts.pop(key, None)
    return facts


def _rankings(samples: Samples, grid: dict[str, list[Label]], metric: str) -> dict[str, Any]:
    """Rank one key's values by a gain, at each setting of the other keys.

    Cells with the same seed share their draws, so a difference is estimated seed by seed.
    """
    # The weight changes what welfare means, so its values cannot be ranked.
    keys = [key for key, values in grid.items() if len(values) > 1 and key != _WEIGHT]
    if not keys:
        return {"ranked_key": None, "rankings": []}
    ranked = min(keys, key=lambda key: (key != "market.tariff", not isinstance(grid[key][0], str)))
    groups: dict[tuple[Any, ...], dict[Label, dict[int, float]]] = {}
    for labels, metrics in samples.items():
        place = dict(zip(grid, labels, strict=True))
        if metric in metrics:
            value = place.pop(ranked)
            groups.setdefault(tuple(place.items()), {})[value] = metrics[metric]
    rankings = []
    for others, gains in groups.items():
        means = {value: Estimate.of(list(own.values())) for value, own in gains.items()}
        order = sorted(means, key=lambda value: -means[value].mean)
        best, entries = gains[order[0]], []
        for value in order:
            gaps = [best[seed] - gain for seed, gain in gains[value].items() if seed in best]
            behind = with_interval("behind", Estimate.of(gaps) if gaps else None)
            entries.append({"value": value, **with_interval("gain", means[value]), **behind})
        rankings.append({"at": dict(others), "order": entries})
    return {"ranked_key": ranked, "rankings": rankings}


def _write_recipe(draft: Draft, plan: Plan) -> None:
    """The scenario apart from the grid, so that `abm run` can take it up for a single cell."""
    version = {"format_version": settings.FORMAT_VERSION}
    sweep = {"scenario": toml.FILE_NAME, **plan.sweep}
    for name, tables in ((toml.FILE_NAME, plan.base), (file.FILE_NAME, {"sweep": sweep})):
        (draft.path / name).write_text(tomli_w.dumps(tables | version), encoding="utf-8")
    unpack(plan.inputs.contents, draft.path)
