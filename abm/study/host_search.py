"""The most owners of a device that a feeder holds, under one tariff and in one placement."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from abm.equilibrium.engines import engine_for
from abm.equilibrium.limits import Breaches
from abm.equilibrium.play import Excess
from abm.market.scarcity import Scarcity
from abm.policies.trained import Policy
from abm.scenario.schema import Scenario
from abm.signals.randomness import Draws
from abm.study.recovery import solve_with_recovery
from abm.study.simulation import simulate
from abm.study.trials import gain_over_no_limits

# The solver stops as soon as it meets its risk, so on other days it would miss half the time.
_TRAINING_RISK = 0.5


def search(scenario: Scenario, device: str, resolution: float) -> list[dict[str, Any]]:
    """Every trial of a bisection on the number of owners. It takes more owners to be no easier."""
    homes = len(scenario.setup.households)
    trials: list[dict[str, Any]] = []
    start, low, high, owners = None, -1, homes + 1, homes
    largest: tuple[Scenario, Policy, dict[str, Any]] | None = None
    while True:
        variant = scenario.changed({f'devices."{device}".share': owners / homes})
        policy, trial = _trial(variant, device, start)
        trials.append(trial)
        if trial["held"]:
            low, largest = owners, (variant, policy, trial)
        else:  # Every later owner is one in this policy, so it is the one to continue from.
            high, start = owners, policy
        if high - max(low, 0) > max(1, resolution * homes):
            owners = (max(low, 0) + high) // 2
        elif low < 0 < high:
            owners = 0
        else:
            break
    if largest is not None:
        variant, policy, trial = largest
        trial |= _in_money(variant, device, policy)
    return trials


def _in_money(scenario: Scenario, device: str, policy: Policy) -> dict[str, Any]:
    """Over the scenario's days."""
    run = simulate(scenario, policy)
    bills, owners = pd.Series(run.bills), scenario.setup.households.owns[device] > 0
    return {
        "total_cost": -run.real_welfare,
        "bills": bills.sum(),
        "simulated_broken_share": run.limits["broken_share"],
        "scarcity_priced": bool(run.steps["scarcity_price"].any()),
        "owners_bill": bills[owners].mean(),
        "others_bill": bills[~owners].mean(),
    }


def _trial(scenario: Scenario, device: str, start: Policy | None) -> tuple[Policy, dict[str, Any]]:
    trained = scenario.changed({"market.limit_risk": _TRAINING_RISK * scenario.market.limit_risk})
    setup = scenario.setup
    trained.__dict__["setup"] = replace(setup, scenario=trained)  # Envelopes take time to find.
    policy = solve_with_recovery(trained, start=start and replace(start, layout=setup.layout))
    in_ac, draws = setup.in_ac(), Draws(scenario.seed, "evaluation", scenario.evaluation.rollouts)
    rows = engine_for(in_ac, policy).play(policy, draws, ["limits"]).limits
    excess = Excess(*rows.reshape(-1, rows.shape[-1]).T)
    found = Breaches(excess, in_ac).record()
    is_broken = np.any([getattr(excess, kind) > 0 for kind in Scarcity._fields], axis=0)
    hours = setup.signals.public(draws, rows.shape[1])["hour"].T.ravel()
    owners = int(setup.households.owns[device].sum())
    collapse = {"element": "the whole feeder", "kind": "collapse"}
    worst = max(
        [*found["worst"], collapse | {"share": found["unsolved_share"]}],
        key=lambda row: row["share"],
    )
    held = found["held"] and found["broken_share"] <= found["risk"]
    return policy, {
        "owners": owners,
        "share": owners / len(setup.households),
        "held": held,
        "broken_share": found["broken_share"],
        "element": worst["element"] if worst["share"] else None,
        "kind": worst["kind"] if worst["share"] else None,
        "value": worst.get("value") if worst["share"] else None,
        "limit": worst.get("limit") if worst["share"] else None,
        "by_hour": np.bincount(hours[is_broken].astype(int), minlength=24).tolist(),
        "gain": setup.units.money(gain_over_no_limits(scenario, policy).mean) if held else None,
        "converged": policy.training["converged"],
    }
