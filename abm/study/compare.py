"""Tariffs side by side, on the same draws."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import setp
from matplotlib.figure import Figure

from abm.common.estimate import Estimate, with_interval
from abm.common.plotting import GREY, PALETTE, literal, new_figure
from abm.common.progress import Progress, renamed, silent
from abm.scenario.schema import Scenario
from abm.study import who_pays
from abm.study.figures import legend_above, power_unit
from abm.study.findings.parts import model_name
from abm.study.folder import result_folder
from abm.study.run import describe
from abm.study.simulation import Simulation, on_the_grid, simulate
from abm.study.trials import trials
from abm.study.variants import DEFAULT_TARIFFS as DEFAULT_TARIFFS
from abm.study.variants import variants_of, with_tariffs, without_limits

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
        summary, runs = _compare(scenario, progress, scheduler)
        table = pd.json_normalize(summary["tariffs"])
        draft.write_table(
            "tariffs", table.drop(columns=[name for name in table if name.startswith(_NESTED)])
        )
        bills = {name: run.bills for name, run in runs.items()}
        draft.write_table(
            "bills", pd.DataFrame({"prosumer": scenario.setup.households.names, **bills})
        )
        draft.write_figure("tariffs", _figure(summary, runs))
        if summary["currency"]:
            for name, own in who_pays.tables(runs).items():
                draft.write_table(name, own)
            draft.write_figure("who_pays", who_pays.figure(summary))
        draft.write_summary(summary)
    return draft.target


def compare_tariffs(
    scenario: Scenario,
    tariffs: Sequence[str] | None = None,
    progress: Progress = silent,
    scheduler: str | None = None,
) -> tuple[dict[str, Any], dict[str, Simulation]]:
    """The summary of a comparison, and each tariff's simulation."""
    return _compare(with_tariffs(scenario, tariffs), progress, scheduler)


def _compare(
    scenario: Scenario, progress: Progress, scheduler: str | None
) -> tuple[dict[str, Any], dict[str, Simulation]]:
    """Of the tariffs in `market.compare`."""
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
    del summary["tariff"]
    return summary, runs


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


def _figure(summary: dict[str, Any], runs: dict[str, Simulation]) -> Figure:
    figure, (welfare, voltage, power, bills) = new_figure(2, 2, size=(11, 7))
    rows, names = summary["tariffs"], [literal(name) for name in runs]
    colours, places = [PALETTE[i % len(PALETTE)] for i in range(len(rows))], np.arange(len(rows))
    gains = [Estimate(row["welfare_gain"], *row["welfare_gain_interval"]) for row in rows]
    welfare.bar(
        names, [g.mean for g in gains], yerr=[g.high - g.mean for g in gains], color=colours
    )
    welfare.axhline(0, color="black", lw=0.8)
    welfare.set_ylabel("Welfare gain (model units)")

    has_linear = not summary.get("three_phase")
    for shift, prefix, colour, label in (
        (-0.12, "", GREY, model_name(summary)),
        (0.12, "ac_", "black", "AC, where solved"),
    ):
        low, high = ([row[prefix + end] for row in rows] for end in ("v_min", "v_max"))
        if not np.isnan(low).all() and (prefix or has_linear):
            voltage.vlines(
                places + shift * has_linear, low, high, colour, lw=9, capstyle="butt", label=label
            )
    for limit, name in zip(summary["voltage_band"], ("Limits", None), strict=True):
        voltage.axhline(limit, color=GREY, ls=":", label=name)
    voltage.set(
        xticks=places,
        xticklabels=names,
        ylabel="Voltage range (p.u.)",
        xlim=(-0.5, len(rows) - 0.5),
    )
    legend_above(voltage)
    for axis in (welfare, voltage):
        setp(axis.get_xticklabels(), rotation=20, ha="right", rotation_mode="anchor")

    for index, (row, run) in enumerate(zip(rows, runs.values(), strict=True)):
        scale, unit = power_unit(run.setup.units)
        day, dashes = run.imports.groupby(run.steps["hour"]).mean(), ("-", "--")[index % 2]
        power.plot(day.index, day * scale, dashes, color=colours[index], label=names[index])
        width, change = 0.8 / len(rows), row["bill_change"]
        middle = np.arange(len(change)) + (index - len(rows) / 2) * width
        if index:
            bills.bar(
                middle, list(change.values()), width, color=colours[index], label=names[index]
            )
    power.set(xlabel="Hour of the day", ylabel=f"Mean import ({unit}W)", xticks=range(0, 25, 6))
    figure.legend(handles=power.lines, loc="outside lower center", ncols=6, frameon=False)
    bills.axhline(0, color="black", lw=0.8)
    bills.set(
        xticks=range(len(change)), xticklabels=list(change), xlabel="Distance from the substation"
    )
    bills.set_ylabel(
        literal(f"Mean bill less that under\n{names[0]} ({summary['currency'] or 'model units'})")
    )
    return figure
