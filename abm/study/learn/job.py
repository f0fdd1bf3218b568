"""Let prosumers learn on their own, and write how near they come to the equilibrium."""

import math
import time
from pathlib import Path
from typing import Any

import pandas as pd

from abm.common.estimate import Estimate
from abm.common.progress import Progress, renamed, silent
from abm.equilibrium.evaluation import evaluate
from abm.policies.trained import Policy
from abm.scenario.schema import Scenario
from abm.study.folder import Draft
from abm.study.learn import figures, risks
from abm.study.learn.folder import unfinished_scenario, workplace
from abm.study.learn.references import Measures
from abm.study.learn.run import LearningRun
from abm.study.run import describe, with_interval
from abm.study.simulation import assess

GOAL = 0.97

_SECONDS_BETWEEN_CHECKPOINTS = 2.0
_GAP_ROLLOUTS = 256
_GAP_ITERATIONS = 100


def learn(
    scenario: Scenario | None = None,
    out: str | Path | None = None,
    *,
    overwrite: bool = False,
    progress: Progress = silent,
) -> Path:
    """Run the scenario's `learning` table, and return the folder of the result.

    If `out` holds an unfinished run of the same scenario, that run goes on from its checkpoint and
    ends as it would have. With `overwrite` it starts again.
    """
    scenario = scenario or Scenario()
    run = LearningRun(scenario)
    with workplace(scenario, None if out is None else Path(out), overwrite) as place:
        if place.saved is not None:
            run.restore(place.saved)
        due = 0.0

        def checkpoint() -> None:
            nonlocal due
            if (began := time.monotonic()) >= due:
                place.save(run.state())
                now = time.monotonic()  # A large state is saved less often.
                due = now + max(_SECONDS_BETWEEN_CHECKPOINTS, 20 * (now - began))

        run.run(progress, checkpoint)
        place.save(run.state())
        with place.results() as draft:
            _write(draft, run, progress)
    return place.target


def resume(folder: str | Path, *, progress: Progress = silent) -> Path:
    """Finish the run that was stopped in a folder."""
    return learn(unfinished_scenario(Path(folder)), folder, progress=progress)


def days_to_goal(curve: pd.DataFrame, goal: float = GOAL) -> int | None:
    """The first recorded day, in the last phase, with this share of the learners' equilibrium."""
    last = curve[curve["phase"] == curve["phase"].max()]
    target = last["learners_equilibrium_gain"]
    days = last.loc[(target > 0) & (last["welfare_gain"] >= goal * target), "day"]
    return int(days.min()) if len(days) else None


def _write(draft: Draft, run: LearningRun, progress: Progress) -> None:
    curves, bills, days = run.curves(), run.bills(), run.days()
    run.models[0].policy.save(draft.path)
    for seed, model in zip(run.seeds[1:], run.models[1:], strict=True):
        model.policy.save(draft.path / f"policy-seed-{seed}.safetensors")
    draft.write_table("curves", curves)
    draft.write_table("days", days)
    bills.to_parquet(draft.path / "bills.parquet", index=False)
    draft.write_figure("learning", figures.curves(curves, run.phases))
    draft.write_figure("bills", figures.bills(bills, run.phases))
    if len(days):
        draft.write_figure("risks", figures.risks(days, curves, run.phases))
    draft.write_summary(_summary(run, curves, renamed(progress, "Evaluating")))


def _summary(run: LearningRun, curves: pd.DataFrame, progress: Progress) -> dict[str, Any]:
    """Of the last phase, on all evaluation rollouts. Plain keys are those of the first seed."""
    measures, settings = run.measures(len(run.phases) - 1), run.settings
    scenario, first = measures.phase.scenario, run.models[0]

    def gain(policy: Policy) -> Estimate:
        return evaluate(scenario, policy, progress=progress).welfare_gain

    gains, central = [gain(model.policy) for model in run.models], gain(measures.equilibrium)
    among = central if measures.phase.learning.all() else gain(measures.among_learners)
    runs = [
        {
            "seed": seed,
            "welfare_gain": own.mean,
            "share_of_equilibrium": _share(own.mean, central.mean),
            "share_of_potential": _share(*curve[["potential", "equilibrium_potential"]].iloc[-1]),
            "days_to_97": days_to_goal(curve),
            "distance": curve["distance"].iloc[-1],
            "policy_broken_share": curve["broken_share"].iloc[-1],
            "days_to_limits": risks.days_to_limits(curve, scenario.market.limit_risk),
            "first_year_within_risk": risks.first_year_within(
                model.daily, scenario.market.limit_risk
            ),
            "while_learning": risks.while_learning(model.daily, run.baseline.daily),
            "scarcity": model.policy.training.get("scarcity"),
        }
        for own, model, (seed, curve) in zip(gains, run.models, curves.groupby("seed"), strict=True)
    ]
    summary = {
        **describe(scenario),
        **assess(scenario, first.policy, progress),
        **runs[0],
        "days": settings.days,
        "simulated_days": scenario.setup.simulation_steps / scenario.setup.steps_per_day,
        "dso_learns": settings.dso_learns,
        "own_bills": scenario.setup.households.own_bill is not None,
        "seeds": settings.seeds,
        "rollouts": scenario.evaluation.rollouts,
        **with_interval("welfare_gain", gains[0]),
        **with_interval("mean_welfare_gain", Estimate.of([own.mean for own in gains])),
        **with_interval("equilibrium_gain", central),
        **with_interval("optimum_gain", gain(measures.optimum)),
        **with_interval("learners_equilibrium_gain", among),
    }
    if scenario.evaluation.nash_gap:
        rollouts = min(scenario.evaluation.rollouts, _GAP_ROLLOUTS)
        if settings.dso_learns:
            posted = {"scarcity": first.policy.training["scarcity"]}
            measures = Measures(measures.phase, run.references[-1] | posted)
        gaps = measures.deviation_gains(
            first.policy, rollouts, _GAP_ITERATIONS, progress, on_true_bills=True
        )
        summary |= with_interval("nash_gap", Estimate.of(gaps.sum(axis=1)))
    summary["notes"] += _notes(run)
    return summary | {
        "runs": runs,
        "groups": _groups(run),
        "phases": _phases(run, curves),
        "books": {
            "charged": float(first.homes.total_bills.sum()),
            "revenue": first.dso.total_revenue,
            "unsettled": first.dso.unsettled,
            "final_bills": first.dso.total_final,
            "readings": first.steps_done * len(first.prosumers),
            "estimated_readings": first.dso.estimated,
        },
    }


def _share(part: float, whole: float) -> float:
    return part / whole if whole > 0 else math.nan


def _groups(run: LearningRun) -> list[dict[str, Any]]:
    names = run.models[0].setup.households.names
    return [
        {
            "group": cohort.name,
            "learner": cohort.settings.learner,
            "join_day": cohort.join_day,
            "prosumers": [names[row] for row in cohort.rows],
        }
        for cohort in run.cohorts
    ]


def _phases(run: LearningRun, curves: pd.DataFrame) -> list[dict[str, Any]]:
    """How each phase ended, as a mean over the seeds on the curves' rollouts."""
    keys = ["welfare_gain", "equilibrium_gain", "optimum_gain", "learners_equilibrium_gain"]
    ends = curves.groupby(["phase", "day"])[keys].mean()
    return [
        {
            "first_day": phase.first_day,
            "last_day": phase.last_day,
            "tariff": phase.scenario.market.tariff_name,
            "voltage_weight": phase.scenario.setup.cost.voltage_weight,
            "learners": int(phase.learning.sum()),
            **ends.loc[number, phase.last_day].to_dict(),
        }
        for number, phase in enumerate(run.phases)
    ]


def _notes(run: LearningRun) -> list[str]:
    settings, notes = run.settings, []
    start, end = (run.phases[number].scenario for number in (0, -1))
    if start.market != end.market:
        notes.append(
            "The market changed in mid-run. The results are those of the last market, and "
            "scenario.toml starts from the first. To simulate or certify in the last, add "
            f"--set market.tariff={end.market.tariff} "
            f"--set market.voltage_weight={end.market.voltage_weight:g}"
        )
    events = {*settings.market_changes, *(cohort.join_day for cohort in run.cohorts)}
    notes += [
        f"The run ended before what is set for day {day:,}."
        for day in sorted(events)
        if day >= settings.days
    ]
    if not all(reference["converged"] for reference in run.references):
        notes.append(
            "The equilibrium or the optimum did NOT converge, so its line may be too low. "
            "Raise training.rounds or training.iterations."
        )
    if "neural" in (end.training.policy, settings.policy):
        notes.append(
            f"The learners' policies are {settings.policy} (learning.policy), and are measured "
            "against the equilibrium of affine ones."
        )
    if settings.dso_learns:
        notes += risks.notes(run.models[0].daily, end.market.limit_risk)
    return notes
