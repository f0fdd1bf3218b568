"""The world of a learning run, a day at a time and without end."""

import numpy as np

from abm.signals.exogenous import Signals
from abm.signals.randomness import Draws, Stream
from abm.sim.world import World

_CHUNK_VALUES = 10_000


class Days(World):
    """Like `World`, but each prosumer's lead of demand over the LMP is drawn anew every day.

    Policies are judged over all leads. With one lead for good, a learner could not tell the phase
    of its demand from that of the price, and would learn a policy for that lead alone.
    """

    def __init__(self, signals: Signals, draws: Draws, actions: tuple[str, ...]) -> None:
        super().__init__(signals, draws)
        self.steps_per_day = 24 * signals.steps_per_hour
        self._noise = [Stream(f"explore.{action}", "step") for action in actions]

    def day(self, day: int) -> dict[str, np.ndarray]:
        """The inputs of a day, [steps] or [steps, prosumers], and `noise` for each action."""
        first = day * self.steps_per_day
        if first not in self._steps:
            self._sample(first)
        first -= self._steps.start
        return {name: v[first : first + self.steps_per_day] for name, v in self._chunk.items()}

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
