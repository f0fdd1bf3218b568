"""Run households through many steps with no market, which their actions do not depend on."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from abm.common.compiler.scan import Scan
from abm.devices.base import Conditions
from abm.devices.households import BILL, Households, HouseholdStep, States
from abm.learning.formulas import StepFormula, compiled_once, step_inputs
from abm.market.own_bills import RetailTariff
from abm.policies.trained import Policy


class Course(NamedTuple):
    """What households did, in kW and currency; shape [steps, ..., prosumers]."""

    features: np.ndarray
    states: dict[str, dict[str, np.ndarray]]
    """At the start of each step."""
    rows: dict[Any, np.ndarray]
    """See `outcomes`."""

    @classmethod
    def blank(cls, features: np.ndarray) -> "Course":
        """For as many steps as `features` has."""
        return cls(features, {}, {})

    def note(self, time: int, before: States, done: Mapping[Any, np.ndarray]) -> None:
        """Enter one step, with its `outcomes`."""
        parts = [(self.states.setdefault(name, {}), state) for name, state in before.items()]
        for rows, values in [*parts, (self.rows, done)]:
            for key, value in values.items():
                if key not in rows:
                    rows[key] = np.zeros(self.features.shape[:-1])
                rows[key][time] = value

    def load_kw(self) -> np.ndarray:
        """Real and reactive, on a last axis."""
        return np.stack([self.rows["p_kw"], self.rows["q_kvar"]], axis=-1)


def outcomes(
    homes: Households, before: States, step: HouseholdStep, inputs: Mapping[str, Any]
) -> dict[Any, Any]:
    """The power and utility of the home, and by (device, name); its own `bill`, and that `rate`."""
    rows: dict[Any, Any] = {"bill": step.bill, "rate": 0.0}
    if isinstance(homes.own_bill, RetailTariff):
        now = Conditions(inputs, BILL, homes.step_hours)
        rows["rate"] = homes.own_bill.price(before[BILL], step.p_kw, step.q_kvar, now)
    for key in ("p_kw", "q_kvar", "utility"):
        rows[key] = getattr(step, key)
        for name, did in step.outcomes.items():
            rows[name, key] = homes.owns[name] * getattr(did, key)
    return rows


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
    course = Course.blank(features)
    for time, seen in enumerate(features):
        now = _Row(inputs, time)
        for column, values in enumerate(households.observe(states, now).values()):
            seen[..., column] = values
        step = _step(households, policy, states, now, seen, 0 if noise is None else noise[time])
        course.note(time, states, outcomes(households, states, step, now))
        states = step.states
    return course, step


def roll_out_day(
    households: Households,
    policy: Policy,
    states: States,
    inputs: Mapping[str, np.ndarray],
    features: np.ndarray,
    noise: np.ndarray,
    outside: int,
) -> tuple[Course, HouseholdStep]:
    """`roll_out`, compiled if it can be, of one rollout. Its last `outside` features are given."""
    compiled = compiled_once(
        households,
        ("rollout", policy.kind, *inputs),
        lambda: _Rollout(StepFormula(households, policy, states, inputs, outside)),
    )
    if compiled is None:
        return roll_out(households, policy, states, inputs, features, noise)
    own = features.shape[-1] - outside
    values = step_inputs(policy, states, inputs, features[..., own:], noise)
    rows = iter(compiled.scan(values | compiled.sizes, *features.shape[:2]))
    for column in range(own):
        features[..., column] = next(rows)
    path = {name: {key: next(rows) for key in state} for name, state in states.items()}
    course = Course(features, path, dict(zip(compiled.outcomes, rows, strict=True)))
    last = {name: {key: state[key][-1] for key in state} for name, state in path.items()}
    return course, _step(households, policy, last, _Row(inputs, -1), features[-1], noise[-1])


class _Rollout:
    def __init__(self, formula: StepFormula) -> None:
        done = outcomes(formula.homes, formula.states, formula.step, formula.now)
        pairs = [
            (state[key], formula.step.states[name][key])
            for name, state in formula.states.items()
            for key in state
        ]
        outputs = [*formula.own_features, *(before for before, _ in pairs), *done.values()]
        self.scan = Scan(outputs, formula.constants, {now.name: after for now, after in pairs})
        self.sizes, self.outcomes = formula.sizes, list(done)


def _step(
    homes: Households, policy: Policy, states: States, now: "_Row", seen: np.ndarray, noise: Any
) -> HouseholdStep:
    actions = policy.act(seen) + noise
    return homes.step(states, [actions[..., k] for k in range(actions.shape[-1])], now)


class _Row(Mapping[str, np.ndarray]):
    """One step of the inputs, of which the devices read only a few."""

    def __init__(self, inputs: Mapping[str, np.ndarray], time: int) -> None:
        self._inputs, self._time = inputs, time

    def __getitem__(self, name: str) -> np.ndarray:
        return self._inputs[name][self._time]

    def __iter__(self) -> Any:
        return iter(self._inputs)

    def __len__(self) -> int:
        return len(self._inputs)
