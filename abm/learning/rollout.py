"""Run households through many steps with no market, which their actions do not depend on."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from abm.devices.households import Households, HouseholdStep, States
from abm.policies.trained import Policy


class Course(NamedTuple):
    """What households did; shape [steps, ..., prosumers]."""

    features: np.ndarray
    states: dict[str, dict[str, np.ndarray]]
    """At the start of each step."""
    p_kw: np.ndarray
    q_kvar: np.ndarray
    utility: np.ndarray

    @classmethod
    def blank(cls, features: np.ndarray, states: States) -> "Course":
        """Room for as many steps as `features` has."""
        shape = features.shape[:-1]
        room = {name: {key: np.zeros(shape) for key in state} for name, state in states.items()}
        return cls(features, room, np.zeros(shape), np.zeros(shape), np.zeros(shape))

    def note(self, time: int, before: States, step: HouseholdStep) -> None:
        self.p_kw[time], self.q_kvar[time] = step.p_kw, step.q_kvar
        self.utility[time] = step.utility
        for name, state in before.items():
            for key, values in state.items():
                self.states[name][key][time] = values


def roll_out(
    households: Households,
    policy: Policy,
    states: States,
    inputs: Mapping[str, np.ndarray],
    features: np.ndarray,
    noise: np.ndarray | None = None,
) -> tuple[Course, HouseholdStep]:
    """The course from `states`, and its last step.

    Args:
        inputs: By name; the first axis is the step.
        features: Shape [steps, ..., prosumers, features]. The devices' columns are overwritten.
        noise: Added to the actions.
    """
    course = Course.blank(features, states)
    for time, seen in enumerate(features):
        now = _Row(inputs, time)
        for column, values in enumerate(households.observe(states, now).values()):
            seen[..., column] = values
        actions = policy.act(seen) if noise is None else policy.act(seen) + noise[time]
        step = households.step(states, [actions[..., k] for k in range(actions.shape[-1])], now)
        course.note(time, states, step)
        states = step.states
    return course, step


class _Row(dict[str, np.ndarray]):
    """One step of the inputs, of which the devices read only a few."""

    def __init__(self, inputs: Mapping[str, np.ndarray], time: int) -> None:
        self._inputs, self._time = inputs, time

    def __missing__(self, name: str) -> np.ndarray:
        return self._inputs[name][self._time]
