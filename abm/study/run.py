"""The main job: train a policy, inject it into the Mesa model, and write a run folder."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from abm.common.estimate import with_interval as with_interval
from abm.common.plotting import tariff_colour
from abm.common.progress import Progress, renamed, silent
from abm.equilibrium.best_response import nash_gap
from abm.equilibrium.evaluation import evaluate
from abm.policies.trained import Policy
from abm.scenario.schema import Scenario
from abm.study.figures import overview, prosumers
from abm.study.figures.bills import Spread, by_group
from abm.study.figures.limits import limit_figures
from abm.study.figures.style import Drawn
from abm.study.folder import Draft, result_folder
from abm.study.recovery import solve_with_recovery
from abm.study.report import write_report
from abm.study.simulated import Simulation
from abm.study.simulation import assess, bills, on_the_grid, simulate, uncontrolled
from abm.study.who_pays import group_means
from abm.study.without import Without, removed_devices, solve_without

_GAP_ROLLOUTS = 256
_CENT = 0.005


def run(
    scenario: Scenario,
    out: Path | None = None,
    *,
    policy: Policy | None = None,
    simulating: bool = True,
    overwrite: bool = False,
    progress: Progress = silent,
) -> Path:
    """Train unless a policy is given, evaluate it, and simulate it unless told not to."""
    kind = "simulate" if policy else "run" if simulating else "train"
    removed_devices(scenario)
    with result_folder(kind, out, overwrite) as draft:
        draft.write_scenario(scenario)
        summary = describe(scenario)
        policy = policy or solve_with_recovery(scenario, progress=progress)
        summary |= measure(scenario, policy, progress)
        policy.save(draft.path)
        if simulating:
            summary |= write_simulation(draft, scenario, policy, progress)
        else:
            summary |= assess(scenario, policy, progress)
        draft.write_summary(summary)
        write_report(draft.path, name=draft.target.resolve().name)
    return draft.target


def describe(scenario: Scenario) -> dict[str, Any]:
    """The facts of a scenario that every summary starts with."""
    setup, market = scenario.setup, scenario.market
    return {
        "feeder": setup.feeder.name,
        "buses": len(setup.feeder.buses),
        "households": len(setup.households),
        "devices": {name: int(owns.sum()) for name, owns in setup.households.owns.items()},
        "tariff": market.tariff_name,
        "network": setup.network_name,
        **({"three_phase": True} if setup.places.phases else {}),
        "cost": market.cost,
        "voltage_weight": setup.cost.voltage_weight,
        "voltage_band": market.voltage_band,
        "limit_risk": market.limit_risk,
        "step_minutes": scenario.step_minutes,
        "days": setup.simulation_steps / setup.steps_per_day,
        "seed": scenario.seed,
        "load_scale": setup.load_scale,
        "base_mva": setup.units.base_mva,
        "reference_price": setup.units.reference_price,
        "currency": setup.units.currency if setup.units.has_currency else None,
        "long_run": scenario.training.discount == 1,
        "recorded_prices": setup.signals.is_recorded("lmp"),
        "notes": list(setup.notes),
    }


def measure(scenario: Scenario, policy: Policy, progress: Progress = silent) -> dict[str, Any]:
    """The welfare gain, and the short form of the certificate."""
    rollouts = scenario.evaluation.rollouts
    summary = {
        **with_interval("welfare_gain", evaluate(scenario, policy, progress=progress).welfare_gain),
        "rollouts": rollouts,
        "training": dict(policy.training),
    }
    if scenario.evaluation.nash_gap:
        gap = nash_gap(scenario.setup, policy, min(rollouts, _GAP_ROLLOUTS), False, progress)
        summary |= with_interval("nash_gap", gap.total)
        summary["nash_gap_on_true_bills"] = gap.on_true_bills
    return summary


def write_simulation(
    draft: Draft, scenario: Scenario, policy: Policy, progress: Progress = silent
) -> dict[str, Any]:
    """Simulate the policy and the uncontrolled baseline; write their tables and figures."""
    result = simulate(scenario, policy, draft.path, progress)
    baseline = simulate(
        scenario, uncontrolled(policy), None, renamed(progress, "Simulating the baseline")
    )
    baseline.steps.to_parquet(draft.path / "baseline_steps.parquet", index=False)
    table, tariff = bills(result, baseline), scenario.market.tariff_name
    summary = on_the_grid(result, baseline)
    summary |= {"simulation": result.totals(), "baseline": baseline.totals()}
    if without := solve_without(scenario, progress):
        without.simulation.steps.to_parquet(draft.path / "without_steps.parquet", index=False)
        bare = without.simulation
        table["bill_without"] = bare.bills if bare.has_true_bills else np.nan
        summary["without"] = without.summary(tariff, result)
    draft.write_table("bills", table)
    draft.write_table("limits", result.limits_table())
    _draw(draft, result, baseline, without, table)
    means = {key: table[key] for key in ("bill", "saving", "bill_without") if key in table}
    return summary | {
        "groups": group_means(scenario.setup, means),
        "prosumers": table.to_dict("records"),
    }


def _draw(
    draft: Draft,
    result: Simulation,
    baseline: Simulation,
    without: Without | None,
    table: pd.DataFrame,
) -> None:
    setup = result.setup
    tariff, days = setup.scenario.market.tariff_name, len(result.steps) / setup.steps_per_day
    own, others = (
        Drawn(tariff, result, tariff_colour(tariff)),
        [Drawn.uncontrolled(tariff, baseline)],
    )
    changes = {f"with no control under {tariff}": -table["saving"]}
    if np.allclose(result.steps["import_pu"], baseline.steps["import_pu"], rtol=1e-9, atol=0):
        others = []  # Control changes nothing under this tariff.
    if without:
        if not table["saving"].abs().max() > _CENT:
            changes = {}
        others.append(Drawn.without(tariff, without.devices, without.simulation))
        changes[f"under {others[-1].name}"] = table["bill"] - table["bill_without"]
    for name, figure in limit_figures([own], others):
        draft.write_figure(name, figure)
    draft.write_figure("overview", overview(own, others))
    draft.write_figure("prosumers", prosumers(result))
    unit = setup.units.currency if setup.units.has_currency else "model units"
    panels = {
        f"Bill less that {against}\n({unit} over {days:.4g} days)": [
            Spread(tariff, own.colour, change.to_numpy())
        ]
        for against, change in changes.items()
        if change.notna().all()
    }
    if panels and result.has_true_bills:
        draft.write_figure("savings", by_group(setup, panels))
