"""One step of a household and its policy, traced so that a whole day of it can be compiled."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from abm.common.compiler.arrays import TracedArray
from abm.common.compiler.tracing import Graph, Traced
from abm.common.ops import Array
from abm.devices.households import Households, HouseholdStep, States
from abm.policies.trained import Policy

Compiled = TypeVar("Compiled")
Step = Callable[[Households, States, Sequence[Array], Mapping[str, Array]], HouseholdStep]

_compiled: WeakKeyDictionary[Households, dict[Any, Any]] = WeakKeyDictionary()


class StepFormula:
    """Raises whatever a device's or a tariff's formula raises when it meets traced values.

    Args:
        inputs: The names of all that the step may read.
        outside: How many features follow those of the household itself.

    Attributes:
        sizes: By input name, the households' own numbers.
    """

    def __init__(
        self,
        households: Households,
        policy: Policy,
        states: States,
        inputs: Iterable[str],
        outside: int,
        step: Step = Households.step,
    ) -> None:
        self.graph = graph = Graph()
        self.sizes: dict[str, np.ndarray] = {}
        self.homes = homes = households.converted(self._size)
        self.now = {name: graph.input(f"input {name}") for name in inputs}
        self.states = {
            part: {key: graph.input(f"state {part}.{key}") for key in state}
            for part, state in states.items()
        }
        self.noise = [graph.input(f"noise {place}") for place in range(len(homes.actions))]
        self.own_features = list(homes.observe(self.states, self.now).values())
        features = [*self.own_features, *(graph.input(f"feature {k}") for k in range(outside))]
        parameters = {
            name: TracedArray.of(
                [graph.input(f"{name} {place}") for place in range(values[0].size)]
            ).reshape(1, *values.shape[1:])
            for name, values in policy.parameters.items()
        }
        self._weights = {weight.name for each in parameters.values() for weight in each.flat}
        means = policy.with_parameters(parameters).act(TracedArray.of([features]))[0]
        actions = [mean + noise for mean, noise in zip(means, self.noise, strict=True)]
        self.step = step(homes, self.states, actions, self.now)

    @property
    def constants(self) -> set[str]:
        if self.graph.totals:
            raise TypeError("it adds up over households")
        self.sizes |= self.graph.arrays
        return {*self.sizes, *self._weights}

    def _size(self, values: np.ndarray) -> Traced:
        name = f"size {len(self.sizes)}"
        self.sizes[name] = np.ravel(values)
        return self.graph.input(name)


def step_inputs(
    policy: Policy,
    states: States,
    inputs: Mapping[str, np.ndarray],
    outside: np.ndarray,
    noise: np.ndarray,
) -> dict[str, np.ndarray]:
    """The values of a `StepFormula`'s inputs, but its sizes. Series are [steps, prosumers, ...]."""
    values = {f"input {name}": rows.reshape(len(rows), -1) for name, rows in inputs.items()}
    values |= {f"state {part}.{key}": state[key] for part, state in states.items() for key in state}
    for kind, columns in (("feature", outside), ("noise", noise)):
        values |= {f"{kind} {place}": columns[..., place] for place in range(columns.shape[-1])}
    for name, weights in policy.parameters.items():
        rows = weights.reshape(len(weights), -1).T
        values |= {f"{name} {place}": row for place, row in enumerate(rows)}
    return values


def compiled_once(
    households: Households, key: Any, compile_it: Callable[[], Compiled]
) -> Compiled | None:
    """Kept for as long as the households are. None if a formula of theirs cannot be traced."""
    known = _compiled.setdefault(households, {})
    if key not in known:
        try:
            known[key] = compile_it()
        except Exception:  # A user's formula may raise anything. The slow path shows real faults.
            known[key] = None
    return known[key]
