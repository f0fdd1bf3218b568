"""What learned policies are measured against. No learner ever sees any of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from abm.common import ops
from abm.common.progress import Progress, renamed, silent
from abm.equilibrium.ascent import Parameters, adam_round, ascend
from abm.equilibrium.best_response import for_scoring
from abm.equilibrium.engines import engine_for
from abm.equilibrium.play import Engine
from abm.equilibrium.solve import payoff_gradient, solve_equilibrium, step_settings
from abm.equilibrium.validation import Validation
from abm.learning.population import Cohort
from abm.learning.rollout import roll_out
from abm.market.scarcity import Scarcity
from abm.policies.trained import POLICIES, AffinePolicy, Policy
from abm.scenario.schema import Scenario
from abm.scenario.setup import Setup
from abm.signals.randomness import Draws

_BATCH = 16
_FIRST_BATCH = 2_000_000  # Past the batches that trained the equilibrium.
_RESPONSE_RATE = 0.04
_DISTANCE_DAYS = 7


@dataclass(frozen=True, eq=False)
class Phase:
    """Days with one market and one set of learners, and so with one equilibrium."""

    first_day: int
    last_day: int
    scenario: Scenario
    learning: np.ndarray
    """Whether each prosumer learns."""
    event: str
    """What began it."""


def phases(scenario: Scenario, cohorts: Sequence[Cohort]) -> list[Phase]:
    settings, cohorts = scenario.learning, [cohort for cohort in cohorts if cohort.learns]
    changes = settings.market_changes
    starts = sorted(d for d in {0, *changes, *(c.join_day for c in cohorts)} if d < settings.days)
    found = []
    for first, last in zip(starts, [*starts[1:], settings.days], strict=True):
        change = changes.get(first, {})
        scenario = scenario.changed({"market": change}) if change else scenario
        learning = np.zeros(len(scenario.setup.households), dtype=bool)
        for cohort in cohorts:
            learning[cohort.rows] = cohort.join_day <= first
        events = [f"{v} tariff" if k == "tariff" else f"w = {v:g}" for k, v in change.items()]
        if first and (joining := sum(len(c.rows) for c in cohorts if c.join_day == first)):
            events.append(f"{joining:,} join")
        found.append(Phase(first, last, scenario, learning, ", ".join(events)))
    return found


def solve_references(
    phase: Phase, same_market: dict[str, Any] | None, progress: Progress
) -> dict[str, Any]:
    """The weights of the equilibrium, the optimum, and the equilibrium among the learners alone."""
    changes: dict[str, Any] = {"policy": "affine", "objective": "equilibrium", "algorithm": "adam"}
    if phase.scenario.training.algorithm != "adam":
        changes |= dict.fromkeys(["learning_rate", "iterations", "batch"])
    scenario = phase.scenario.changed({"training": changes})
    when = f" from day {phase.first_day:,}" if phase.first_day else ""
    if same_market is None:
        central = solve_equilibrium(scenario, progress=renamed(progress, f"The equilibrium{when}"))
        optimum = central
        if scenario.market.tariff_name != "externality":
            optimum = solve_equilibrium(
                scenario.changed({"training.objective": "welfare"}),
                progress=renamed(progress, f"The social optimum{when}"),
            )
        same_market = {
            "equilibrium": central.parameters["weights"],
            "optimum": optimum.parameters["weights"],
            "scarcity": central.training.get("scarcity"),
            "converged": bool(central.training["converged"] and optimum.training["converged"]),
        }
    found = {**same_market, "learners": same_market["equilibrium"] * phase.learning[:, None, None]}
    if phase.learning.any() and not phase.learning.all():
        stage = renamed(progress, f"The learners' equilibrium{when}")
        found["learners"], converged = _among(priced(scenario, found), phase.learning, stage)
        found["converged"] &= converged
    return found


def priced(scenario: Scenario, references: dict[str, Any]) -> Setup:
    """Under limits, the DSO posts the scarcity prices of the equilibrium."""
    if record := references.get("scarcity"):
        return scenario.setup.with_scarcity(Scarcity.from_record(record))
    return scenario.setup


def _among(setup: Setup, learning: np.ndarray, progress: Progress) -> tuple[np.ndarray, bool]:
    """The equilibrium while those who do not learn stay uncontrolled."""
    idle, training = AffinePolicy.initial(setup.layout), setup.scenario.training
    engine, steps = engine_for(setup.for_training(), idle), step_settings(training)
    batch = steps.pop("batch")
    gradient = payoff_gradient(engine, idle, batch)

    def of_learners(parameters: Parameters, number: int) -> Parameters:
        return {"weights": gradient(parameters, number)["weights"] * learning[:, None, None]}

    ascent = ascend(
        idle.parameters,
        of_learners,
        Validation(engine, idle, batch),
        **steps,
        rounds=training.rounds,
        tolerance=training.tolerance,
        progress=progress,
    )
    return ascent.parameters["weights"], bool(ascent.converged)


class Measures:
    """Measures policies in one phase, with their noise off and all on the same rollouts."""

    def __init__(self, phase: Phase, references: dict[str, Any]) -> None:
        self.phase, self.setup = phase, priced(phase.scenario, references)
        scenario = phase.scenario
        kind = POLICIES[scenario.learning.policy]
        self.idle = kind.initial(self.setup.layout, scenario.training.hidden, scenario.seed)
        self.equilibrium, self.optimum, self.among_learners = (
            self.idle.with_parameters({**self.idle.parameters, "weights": references[name]})
            for name in ("equilibrium", "optimum", "learners")
        )
        self._engine = engine_for(self.setup.for_training(), self.idle)
        self._draws = Draws(scenario.seed, "evaluation", scenario.learning.rollouts)
        scored, self._most_scored = for_scoring(self.setup, scenario.evaluation.rollouts)
        self._scorer = self._curves = self._engine
        if not scored.cost.is_quadratic:  # The curves' many points take bills to second order.
            self._scorer = engine_for(scored, self.idle)
            self._curves = engine_for(
                self.setup.with_cost(replace(scored.cost, exact=False)), self.idle
            )
        self._in_ac = self._curves
        if self.setup.cost.objective.is_penalty and self.setup.cost.network.is_linear:
            self._in_ac = engine_for(self.setup.in_ac(), self.idle)
        self.baseline = self._curves.play(
            self.idle, self._draws, ["welfare", "potential", "payoffs"]
        )
        self._central_load = self._load(self.equilibrium)
        self._whole_way = np.linalg.norm(self._central_load - self._load(self.idle))
        central = self._gains(self.equilibrium)
        self.lines = {
            "equilibrium_gain": central["welfare_gain"],
            "optimum_gain": self._gains(self.optimum)["welfare_gain"],
            "learners_equilibrium_gain": self._gains(self.among_learners)["welfare_gain"],
            "equilibrium_potential": central["potential"],
            "equilibrium_broken_share": self._broken_share(self.equilibrium),
        }

    def measure(self, policy: Policy) -> dict[str, Any]:
        """A point of the curves. `payoff_gain` and `gap` are by prosumer."""
        gap = np.full(len(policy), math.nan)
        if self.phase.scenario.evaluation.nash_gap:
            gap = self.deviation_gains(policy, self._draws.count).mean(axis=0)
        off = np.linalg.norm(self._load(policy) - self._central_load)
        return {
            **self._gains(policy),
            "broken_share": self._broken_share(policy),
            "nash_gap": float(gap.sum()),
            "learners_nash_gap": float((gap * self.phase.learning).sum()),
            "distance": float(off / self._whole_way) if self._whole_way else math.nan,
            **self.lines,
            "gap": gap,
        }

    def deviation_gains(
        self,
        policy: Policy,
        rollouts: int,
        iterations: int = 25,
        progress: Progress = silent,
        on_true_bills: bool = False,
    ) -> np.ndarray:
        """What each prosumer gains by a trained response; shape [rollouts, prosumers].

        The search starts at the equilibrium, since a short one from a poor policy would find
        little, and make that policy look good.
        """
        engine, seed = self._engine, self._draws.seed
        start = self.equilibrium.parameters["weights"].copy()
        start[self.phase.learning] = self.among_learners.parameters["weights"][self.phase.learning]
        gradient = payoff_gradient(engine, policy, _BATCH, others=policy)
        batches = range(_FIRST_BATCH, _FIRST_BATCH + iterations)
        trained = adam_round(
            {**self.idle.parameters, "weights": start},
            gradient,
            _RESPONSE_RATE,
            batches,
            progress,
            "Best responses",
        )

        def gains(draws: Draws, engine: Engine = engine) -> np.ndarray:
            moved = engine.play(
                policy, draws, ["payoffs"], deviation=policy.with_parameters(trained)
            )
            return moved.payoffs - engine.play(policy, draws, ["payoffs"]).payoffs

        # Who deviates is decided on other draws, so that luck is not counted as a gain.
        deviates = gains(Draws(seed, "validation", _BATCH, _FIRST_BATCH)).mean(axis=0) > 0
        if on_true_bills:
            engine, rollouts = self._scorer, min(rollouts, self._most_scored)
        return gains(Draws(seed, "certificate", rollouts), engine) * deviates

    def _broken_share(self, policy: Policy) -> float:
        """Of the steps, in AC; NaN unless the market prices its limits."""
        if not self.setup.cost.objective.is_penalty:
            return math.nan
        excess = self._in_ac.play(policy, self._draws, ["limits"]).limits
        return float((excess[..., : len(Scarcity._fields)] > 0).any(axis=-1).mean())

    def _gains(self, policy: Policy) -> dict[str, Any]:
        play, idle = (
            self._curves.play(policy, self._draws, ["welfare", "potential", "payoffs"]),
            self.baseline,
        )
        return {
            "welfare_gain": float((play.welfare - idle.welfare).mean()),
            "potential": float((play.potential - idle.potential).mean()),
            "payoff_gain": (play.payoffs - idle.payoffs).mean(axis=0),
        }

    def _load(self, policy: Policy) -> np.ndarray:
        """Policies are compared by what they do: weights that differ can act alike."""
        setup, homes = self.setup, self.setup.households
        draws = self._draws.part(0, max(1, min(4, 1000 // len(homes))))
        steps = min(len(setup.discounts(draws)), _DISTANCE_DAYS * setup.steps_per_day)
        inputs = {
            name: np.broadcast_to(rows, (steps, *rows.shape[1:]))
            for name, rows in setup.signals.sample(draws, steps).items()
        }
        states = homes.start({name: rows[0] for name, rows in inputs.items()})
        shape = np.empty((steps, draws.count, len(homes)))
        features = ops.stack([inputs.get(name, 0.0) for name in setup.layout.features], shape)
        course = roll_out(homes, policy, states, inputs, features)[0]
        return course.load_kw()
