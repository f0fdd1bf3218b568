"""Prosumers who learn on their own, scored against the equilibrium as they go."""

import numpy as np

from abm.app.run import RecordedModel, uncontrolled_plan
from abm.app.workspace import Plan
from abm.common.progress import Progress, silent
from abm.equilibrium.evaluation import evaluate
from abm.policies.observation import Rule
from abm.policies.trained import Policy
from abm.sim.learning import LearningModel

DAYS_IN_A_STEP = 10
_MOST_POINTS = 400
_SAMPLE_STEPS = 48


class LearningProgress:
    """A learning model and its curve. Gains are in model units, all on the same rollouts.

    Args:
        plan: The scenario with its equilibrium, which the learners never see.

    Attributes:
        curve: Days learned and the welfare gain, thinned so that it stays short.
        samples: A short run of the "learned", "equilibrium" and "uncontrolled" policies.
    """

    def __init__(self, plan: Plan, seed: int, learner: str, progress: Progress = silent) -> None:
        assert isinstance(plan.policy, Policy)
        self.scenario, self.rollouts = plan.scenario, plan.scenario.learning.rollouts
        self._scarcity = plan.policy.training.get("scarcity")
        self.target = self._gain(plan.policy, progress)
        self.samples = {
            "equilibrium": self._sample(plan.policy),
            "uncontrolled": self._sample(uncontrolled_plan(plan).policy),
        }
        self.restart(seed, learner)

    def restart(self, seed: int, learner: str) -> None:
        """Make every prosumer forget what it has learned."""
        scenario = self.scenario
        if learner != scenario.learning.learner:
            scenario = scenario.changed({"learning.learner": learner})
        self.model = LearningModel(scenario, rng=seed, detail=False)
        if self._scarcity and not scenario.learning.dso_learns:
            self.model.use_scarcity(self._scarcity)
        self.seed, self.learner = seed, learner
        self.curve: list[tuple[int, float]] = []
        self._spacing = DAYS_IN_A_STEP
        self._score()

    def step(self) -> None:
        self.model.run_days(DAYS_IN_A_STEP)
        self._score()

    def _score(self) -> None:
        if len(self.curve) > _MOST_POINTS:
            self._spacing *= 2
        self.curve = [point for point in self.curve if point[0] % self._spacing == 0]
        policy = self.model.policy
        self.curve.append((self.model.days_done, self._gain(policy)))
        self.samples["learned"] = self._sample(policy)

    def _gain(self, policy: Policy, progress: Progress = silent) -> float:
        evaluation = evaluate(self.scenario, policy, rollouts=self.rollouts, progress=progress)
        return float(np.mean(evaluation.gains))

    def _sample(self, policy: Policy | Rule) -> RecordedModel:
        recorded = RecordedModel(Plan(self.scenario, policy), self.scenario.seed)
        steps = max(_SAMPLE_STEPS, recorded.model.setup.steps_per_day)
        while recorded.model.has_data and recorded.model.steps_done < steps:
            recorded.step()
        return recorded
