"""The paper's experiment, and each of its claims beside what was measured."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from abm.common.errors import InputError
from abm.common.estimate import Estimate
from abm.common.plotting import new_figure, tariff_colours
from abm.common.progress import Progress, renamed, silent
from abm.equilibrium.evaluation import evaluate
from abm.equilibrium.solve import solve_equilibrium
from abm.policies.trained import Policy
from abm.scenario.schema import Scenario
from abm.study import figures
from abm.study.folder import result_folder
from abm.study.run import describe
from abm.study.simulation import Simulation, on_the_grid, simulate

WEIGHTS = (0.0, 0.25, 0.5, 0.75, 1.0)
POLICIES = {
    "EQ": {"market.tariff": "nodal", "training.objective": "equilibrium"},
    "SO": {"market.tariff": "nodal", "training.objective": "welfare"},
    "UN": {"market.tariff": "uniform", "training.objective": "equilibrium"},
}
_SHOWN_WEIGHT = 0.75


def reproduce(
    scenario: Scenario,
    out: Path | None = None,
    *,
    overwrite: bool = False,
    progress: Progress = silent,
) -> Path:
    """Train EQ, SO and UN at five weights, and evaluate all on the same draws."""
    if not scenario.setup.cost.objective.has_voltage_weight:
        raise InputError("The paper's experiment varies the voltage weight. Set market.cost=paper.")
    gains: dict[tuple[float, str], np.ndarray] = {}
    converged = []
    with result_folder("reproduce", out, overwrite) as draft:
        draft.write_scenario(scenario)
        for weight in WEIGHTS:
            for name, changes in POLICIES.items():
                variant = scenario.changed({**changes, "market.voltage_weight": weight})
                stage = renamed(progress, f"{name} at w = {weight:g}")
                policy = solve_equilibrium(variant, progress=stage)
                gains[weight, name] = evaluate(variant, policy, progress=stage).gains
                converged.append(_has_converged(variant, policy))
                if (weight, name) == (_SHOWN_WEIGHT, "EQ"):
                    shown, idle = simulate(variant, policy), simulate(variant, None)
                    described = describe(variant) | on_the_grid(shown, idle)
        results = [{"w": w, **{name: gains[w, name].mean() for name in POLICIES}} for w in WEIGHTS]
        intervals = [
            {"w": w, **{n: (e.low, e.high) for n in POLICIES for e in [Estimate.of(gains[w, n])]}}
            for w in WEIGHTS
        ]
        draft.write_table("results", pd.DataFrame(results))
        draft.write_figure("welfare", _distributions(gains))
        draft.write_figure("prosumers", figures.prosumers(shown))
        draft.write_summary(
            described
            | {
                "algorithm": scenario.training.algorithm,
                "rollouts": scenario.evaluation.rollouts,
                "results": results,
                "intervals": intervals,
                "claims": check_claims(pd.DataFrame(results), converged, shown),
                "simulation": shown.totals(),
                "baseline": idle.totals(),
            }
        )
    return draft.target


def check_claims(
    results: pd.DataFrame, converged: list[bool], shown: Simulation
) -> list[dict[str, Any]]:
    """The paper's claims. Where one has no number, the claim states the reading used here."""
    weight, (eq, so, un) = results["w"], (results[name] for name in POLICIES)
    lead = (eq - un) / un.abs().clip(lower=1e-12)
    shortfall, anarchy = (so - eq) / so.abs(), (so - eq).abs() / (eq - un).abs()
    steps, source = shown.steps, shown.setup.grid.source_voltage
    low, high = steps["v_min"].min() - source.min(), steps["v_max"].max() - source.max()
    losses = steps["losses_pu"] / steps["import_pu"].abs()
    least, most = losses.min(), losses.max()
    claims = [
        (
            "EQ beats UN by at least 8% at every weight",
            f"least lead {lead.min():.1%}, at w = {weight[lead.idxmin()]:g}",
            lead.min() >= 0.08,
        ),
        (
            "EQ almost equals SO (read as within 1%)",
            f"largest difference {shortfall.abs().max():.2%}",
            shortfall.abs().max() <= 0.01,
        ),
        (
            "SO less EQ is negligible beside EQ less UN (read as under 5%)",
            f"at most {anarchy.max():.1%} of it",
            anarchy.max() <= 0.05,
        ),
        (
            "SO is slightly above EQ at every weight",
            f"above at {(so > eq).sum()} of {len(so)} weights",
            (so > eq).all(),
        ),
        ("All policies converge", f"{sum(converged)} of {len(converged)} did", all(converged)),
        (
            "Linear voltages stay within 0.10 p.u. of the source",
            f"{low:+.3f} to {high:+.3f} p.u.",
            round(max(-low, high), 2) <= 0.10,
        ),
        (
            "Losses are about 2% to 12% of the import (read as within 2 points at each end)",
            f"{least:.1%} to {most:.1%}",
            abs(least - 0.02) <= 0.02 and abs(most - 0.12) <= 0.02,
        ),
    ]
    return [
        {"claim": claim, "measured": found, "holds": bool(holds)} for claim, found, holds in claims
    ]


def _has_converged(scenario: Scenario, policy: Policy) -> bool:
    """Algorithm 1 has no test of its own, so it gets Adam's: does one more round add anything?"""
    if policy.training["converged"] is None:
        open_keys = dict.fromkeys(("iterations", "batch", "learning_rate"))
        probe = scenario.changed({"training": {"algorithm": "adam", "rounds": 1, **open_keys}})
        policy = solve_equilibrium(probe, start=policy)
    return bool(policy.training["converged"])


def _distributions(gains: dict[tuple[float, str], np.ndarray]) -> Figure:
    figure, (axis,) = new_figure(size=(9, 4.5))
    # The social optimum is the equilibrium of the externality tariff.
    colours = tariff_colours(["nodal", "externality", "uniform"]).values()
    for shift, name, colour in zip((-0.27, 0, 0.27), POLICIES, colours, strict=True):
        places, samples = np.arange(len(WEIGHTS)) + shift, [gains[w, name] for w in WEIGHTS]
        for body in axis.violinplot(samples, places, widths=0.25, showextrema=False)["bodies"]:
            body.set(facecolor=colour, alpha=0.5)
        label = {"EQ": "EQ: nodal prices", "SO": "SO: social optimum", "UN": "UN: uniform price"}[
            name
        ]
        means = [sample.mean() for sample in samples]
        axis.hlines(means, places - 0.125, places + 0.125, colour, lw=2, label=label)
    axis.set(xticks=range(len(WEIGHTS)), xticklabels=[f"{w:g}" for w in WEIGHTS])
    axis.set(xlabel="Voltage weight w", ylabel="Welfare gain of a rollout, $W - W^0$ (line: mean)")
    figures.legend_above(axis)
    return figure
