"""Tariffs side by side, on the same draws."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from abm.common.estimate import with_interval
from abm.common.plotting import tariff_colours
from abm.common.progress import Progress, renamed, silent
from abm.scenario.schema import Scenario
from abm.study import who_pays
from abm.study.figures.bills import Spread, by_group
from abm.study.figures.limits import limit_figures
from abm.study.figures.style import Drawn
from abm.study.figures.tariffs import tariffs_figure
from abm.study.folder import Draft, result_folder
from abm.study.report import write_report
from abm.study.run import describe
from abm.study.simulation import Simulation, on_the_grid, real_gain, simulate
from abm.study.trials import trials
from abm.study.variants import DEFAULT_TARIFFS as DEFAULT_TARIFFS
from abm.study.variants import variants_of, with_tariffs, without_limits
from abm.study.without import removed_devices, solve_without

_DISTANCES = ("near", "middle", "far")
_NESTED = (
    "welfare_gain_interval", "gain_per_day_interval", "limits.worst", "limits.by_hour",
    "limits.longest", "solver_limits", "who_pays",
)  # fmt: skip


def compare(
    scenario: Scenario,
    out: Path | None = None,
    *,
    tariffs: Sequence[str] | None = None,
    overwrite: bool = False,
    scheduler: str | None = None,
    progress: Progress = silent,
) -> Path:
    """Write a comparison folder. Bills are compared with those under the first tariff."""
    with result_folder("compare", out, overwrite) as draft:
        scenario = with_tariffs(scenario, tariffs)
        draft.write_scenario(scenario)
        summary, runs, others = _compare(scenario, progress, scheduler)
        table = pd.json_normalize(summary["tariffs"])
        draft.write_table(
            "tariffs", table.drop(columns=[name for name in table if name.startswith(_NESTED)])
        )
        bills = {name: run.bills for name, run in runs.items()}
        draft.write_table(
            "bills", pd.DataFrame({"prosumer": scenario.setup.households.names, **bills})
        )
        own_limits = {name: run.limits_table() for name, run in runs.items()}
        draft.write_table("limits", pd.concat(own_limits, names=["tariff"]).reset_index(0))
        if summary["currency"]:
            for name, own in who_pays.tables(runs).items():
                draft.write_table(name, own)
        _draw(draft, summary, runs, others)
        draft.write_summary(summary)
        write_report(draft.path, name=draft.target.resolve().name)
    return draft.target


def compare_tariffs(
    scenario: Scenario,
    tariffs: Sequence[str] | None = None,
    progress: Progress = silent,
    scheduler: str | None = None,
) -> tuple[dict[str, Any], dict[str, Simulation]]:
    """The summary of a comparison, and each tariff's simulation."""
    return _compare(with_tariffs(scenario, tariffs), progress, scheduler)[:2]


def _compare(
    scenario: Scenario, progress: Progress, scheduler: str | None
) -> tuple[dict[str, Any], dict[str, Simulation], list[Drawn]]:
    """Of the tariffs in `market.compare`; and the baselines."""
    removed_devices(scenario)
    variants = variants_of(scenario)
    first = next(iter(variants))
    summary, rows = describe(scenario), []
    notes = [note for variant in variants.values() for note in variant.setup.notes]
    with trials(scheduler, evaluating=True, progress=progress, all_of=variants) as place:
        stage = renamed(progress, "Simulating the baseline")
        idle = simulate(without_limits(variants[first]), None, progress=stage)
        found = {name: place.result(name, variant) for name, variant in variants.items()}
    runs = {name: trial.simulation for name, trial in found.items()}
    for name, (training, gain, run) in found.items():
        rows.append(
            {
                "tariff": name,
                **on_the_grid(run, idle),
                **with_interval("welfare_gain", gain),
                "converged": training["converged"],
                "method": training["method"],
                **run.totals(),
                **_by_distance(run, runs[first]),
                **(who_pays.who_pays(run, runs[first]) if summary["currency"] else {}),
                "solver_limits": training.get("limits"),
            }
        )
    summary |= {"tariffs": rows, "baseline": idle.totals(), "notes": list(dict.fromkeys(notes))}
    summary["rollouts"] = scenario.evaluation.rollouts
    summary["compared"] = list(variants)
    summary["differences"] = _differences(runs)
    summary["baseline_tariff"] = idle.setup.scenario.market.tariff_name
    others = [Drawn.uncontrolled(summary["baseline_tariff"], idle)]
    if without := solve_without(variants[first], progress):
        summary["without"] = without.summary(first, runs[first])
        others.append(Drawn.without(first, without.devices, without.simulation))
    del summary["tariff"]
    return summary, runs, others


def _by_distance(run: Simulation, reference: Simulation) -> dict[str, Any]:
    """Mean bills in thirds of the prosumers, by resistance to the substation."""
    cost, bills = run.setup.cost, run.bills
    change = bills - reference.bills
    thirds = np.array_split(
        run.setup.wiring.distance[cost.bus].argsort(kind="stable"), len(_DISTANCES)
    )
    groups = {name: third for name, third in zip(_DISTANCES, thirds, strict=True) if len(third)}
    return {
        "mean_bill": {name: bills[third].mean() for name, third in groups.items()},
        "bill_change": {name: change[third].mean() for name, third in groups.items()},
        "paying_more": {name: int((change[third] > 0).sum()) for name, third in groups.items()},
    }


def _differences(runs: dict[str, Simulation]) -> list[dict[str, Any]]:
    """For each pair of tariffs, the real gain of the first over the second."""
    return [
        {
            "tariffs": [one, other],
            **with_interval("gain_per_day", real_gain(runs[one], runs[other])),
        }
        for one, other in itertools.combinations(runs, 2)
    ]


def _draw(
    draft: Draft, summary: dict[str, Any], runs: dict[str, Simulation], others: list[Drawn]
) -> None:
    colours, first = tariff_colours(runs), next(iter(runs))
    markets = [Drawn(name, run, colours[name]) for name, run in runs.items()]
    draft.write_figure("tariffs", tariffs_figure(summary, markets, others))
    for name, figure in limit_figures(markets, others):
        draft.write_figure(name, figure)
    runs = {name: run for name, run in runs.items() if run.has_true_bills}
    if not summary["currency"] or first not in runs:
        return
    homes, unit = {name: who_pays.yearly(run) for name, run in runs.items()}, summary["currency"]
    changes = [
        Spread(n, colours[n], (own["bill"] - homes[first]["bill"]).to_numpy())
        for n, own in homes.items()
    ]
    gaps = [
        Spread(n, colours[n], (own["bill"] - own["caused"]).to_numpy()) for n, own in homes.items()
    ]
    setup = runs[first].setup
    if len(runs) > 1:
        panel = {f"Bill less that under {first} ({unit} a year)": changes[1:]}
        draft.write_figure("who_pays", by_group(setup, panel))
    panel = {f"Bill less the cost that the home causes ({unit} a year)": gaps}
    draft.write_figure("cost_gap", by_group(setup, panel))
