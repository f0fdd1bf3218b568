"""What a learner is."""

import math
from typing import Any, ClassVar, NamedTuple

import numpy as np

from abm.common.errors import InputError
from abm.learning.adam import Adam
from abm.learning.experience import Experience, Home
from abm.learning.settings import LearningSettings

LEARNERS: dict[str, type["Learner"]] = {}


class Turn(NamedTuple):
    """A prosumer's place among all who have its kind of learner."""

    place: Any = 0
    among: int = 1


class Learner:
    """Improves one prosumer's affine policy each night, from that prosumer's own day.

    `class Mine(Learner, name="mine")` makes `learning.learner = "mine"` valid. Write `gradient`,
    and Adam takes the steps; or write `learn`, and set `weights` yourself.

    Attributes:
        weights: The policy; shape [actions, features + 1], with the bias last.
        hidden: The hidden layer of a neural policy; shape [units, observed features + 1].
        noise: The standard deviation of each action tomorrow; shape [actions].
        memory: Whatever else must last from day to day, and so goes into checkpoints: numbers,
            text and arrays, in dicts and lists.
        discount: Per step.
    """

    name: ClassVar[str]
    learning_rate: float = 0.01
    exploration: float = 0.0
    """These two are defaults, which the scenario may replace."""
    reads_prices: ClassVar[bool] = True
    """False to be told the amounts of the bills and nothing else."""
    batched: ClassVar[bool] = False
    """True if the code also works with a leading axis of prosumers, and never mixes two."""

    def __init_subclass__(cls, name: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        # A subclass may add code that was not written for a batch, so it must opt in again.
        cls.batched = cls.__dict__.get("batched", False)
        if name is not None:
            cls.name, LEARNERS[name] = name, cls

    def __init__(self, home: Home, settings: LearningSettings, turn: Turn) -> None:
        self.home, self.settings, self.turn = home, settings, turn
        self.discount = (settings.discount or 1.0) ** home.step_hours
        if settings.learning_rate is not None:
            self.learning_rate = settings.learning_rate
        if settings.exploration is not None:
            self.exploration = settings.exploration
        self.weights = np.zeros((*home.controls.shape, len(home.features) + 1))
        self.hidden = np.zeros((*self.weights.shape[:-2], 0, home.observed_features + 1))
        self.noise = self.exploration * home.controls
        self.memory: dict[str, Any] = {}

    def gradient(self, day: Experience) -> np.ndarray:
        """An estimate of the gradient of the day's payoff in `weights`."""
        raise NotImplementedError(f"{type(self).__name__} needs a method `gradient` or `learn`.")

    def learn(self, day: Experience) -> None:
        """Take a step of Adam. On a night with no update, keep the gradient for the next."""
        zero, due = np.zeros(self.weights.shape), day.may_update[..., None, None]
        kept = self.memory.get("ascent") or {
            "days": 0, "saved": zero, "mean": zero, "square": zero, "count": zero
        }  # fmt: skip
        gradient = kept["saved"] + self.gradient(day) * self.home.controls[..., None]
        adam = Adam(kept["mean"], kept["square"], kept["count"].copy())
        rate = self.learning_rate / math.sqrt(1 + kept["days"] / self.settings.decay_days)
        self.weights = self.weights + due * rate * adam.direction(gradient)
        self.memory["ascent"] = {
            "days": kept["days"] + 1,
            "saved": np.where(due, 0.0, gradient),
            **{k: np.where(due, getattr(adam, k), kept[k]) for k in ("mean", "square", "count")},
        }

    def require_noise(self) -> None:
        if not self.exploration > 1e-9:
            raise InputError(
                f"The {self.name} learner learns by trying, so it needs noise. "
                "Set learning.exploration above 0, or leave it out."
            )

    def __repr__(self) -> str:
        names = self.home.households.names
        whose = f"prosumer {names[0]}" if len(names) == 1 else f"{len(names):,} prosumers"
        return f"<{getattr(self, 'name', type(self).__name__)} learner of {whose}>"
