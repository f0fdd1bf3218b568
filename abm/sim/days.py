"""The world of a learning run, a day at a time and without end."""

from collections import UserDict
from typing import Any

import numpy as np

from abm.devices.households import Households
from abm.learning.rollout import outcomes
from abm.signals.exogenous import Signals
from abm.signals.randomness import Draws, Stream
from abm.sim.world import World

_CHUNK_VALUES = 10_000
_USUAL = "lmp", "hour", "demand", "outdoor_c", "sun"


class Days(World):
    """Like `World`, but each prosumer's lead of demand over the LMP is drawn anew every day.

    Policies are judged over all leads. With one lead for good, a learner could not tell the phase
    of its demand from that of the price, and would learn a policy for that lead alone.
    """

    def __init__(self, signals: Signals, draws: Draws, actions: tuple[str, ...]) -> None:
        super().__init__(signals, draws)
        self.steps_per_day = 24 * signals.steps_per_hour
        self._noise = [Stream(f"explore.{action}", "step") for action in actions]
        self._known: tuple[Households | None, list[str]] = None, []

    def day(self, day: int) -> dict[str, np.ndarray]:
        """The inputs of a day, [steps] or [steps, prosumers], and `noise` for each action."""
        first = day * self.steps_per_day
        if first not in self._steps:
            self._sample(first)
        first -= self._steps.start
        return {name: v[first : first + self.steps_per_day] for name, v in self._chunk.items()}

    def known(self, households: Households) -> list[str]:
        """The inputs that a household can see: the usual ones, and all that its formulas read."""
        if self._known[0] is not households:
            now = _Watched(self.inputs(self._steps.start))
            states = households.start(dict(now))
            households.observe(states, now)
            idle = [0 * households.demand_kw] * len(households.actions)
            outcomes(households, states, households.step(states, idle, now), now)
            draws = [stream.label for stream in self.signals.streams if stream.clock == "day"]
            names = [*_USUAL, *draws, *self.signals.profiles, *sorted(now.read & {*self._chunk})]
            self._known = households, list(dict.fromkeys(names))
        return self._known[1]

    def _sample(self, first: int) -> None:
        signals, length = self.signals, self.steps_per_day
        days = max(1, _CHUNK_VALUES // (length * signals.prosumers))
        day = first // length // days * days
        self._steps = range(day * length, (day + days) * length)
        inputs = signals.sample(self.draws, len(self._steps), self._steps.start)
        self._constants = {name: v[0] for name, v in signals.constants(self.draws).items()}
        for name, values in signals.constants(self.draws.part(day, days)).items():
            if name.startswith("lead."):
                inputs[name] = values.repeat(length, axis=0)[:, None]
                del self._constants[name]
        inputs.update(signals.private(inputs))
        self._chunk = {
            name: rows[:, 0, 0] if rows.shape[2] == 1 else rows[:, 0]
            for name, rows in inputs.items()
            if name not in self._constants
        }
        noise = [signals.draw(s, self.draws, inputs["day"], day * length) for s in self._noise]
        self._chunk["noise"] = np.stack(noise, axis=-1)[:, 0]


class _Watched(UserDict[str, Any]):
    """Inputs that note which of them are read."""

    def __init__(self, inputs: dict[str, Any]) -> None:
        super().__init__(inputs)
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Any:
        self.read.add(name)
        return self.data[name]
