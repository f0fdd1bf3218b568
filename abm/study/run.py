"""The main job: train a policy, inject it into the Mesa model, and write a run folder."""

from pathlib import Path
from typing import Any

from abm.common.estimate import with_interval as with_interval
from abm.common.progress import Progress, renamed, silent
from abm.equilibrium.best_response import nash_gap
from abm.equilibrium.evaluation import evaluate
from abm.policies.trained import Policy
from abm.scenario.schema import Scenario
from abm.study import figures
from abm.study.folder import Draft, result_folder
from abm.study.recovery import solve_with_recovery
from abm.study.simulation import assess, bills, on_the_grid, simulate, uncontrolled

_GAP_ROLLOUTS = 256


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
    table = bills(result, baseline)
    draft.write_table("bills", table)
    draft.write_figure("overview", figures.overview(result, baseline))
    draft.write_figure("prosumers", figures.prosumers(result))
    draft.write_figure("savings", figures.savings(scenario.setup, table))
    return {
        **on_the_grid(result, baseline),
        "simulation": result.totals(),
        "baseline": baseline.totals(),
        "prosumers": table.to_dict("records"),
    }
