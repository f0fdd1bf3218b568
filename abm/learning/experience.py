"""All that a learner knows: its own home, and what it lived through in a day.

Shapes are those of one prosumer. For a batched learner every array has one more axis in front.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from abm.devices.households import Households, States
from abm.policies.observation import Layout
from abm.policies.trained import AffinePolicy, NeuralPolicy, Policy


class Experience(NamedTuple):
    """One day, in model units. What the DSO sent is zero at a step whose bill has not come."""

    day: int
    may_update: np.ndarray
    """Whether the policy may change tonight."""
    weights: np.ndarray
    """The policy in force that day; shape [actions, features + 1]."""
    features: np.ndarray
    """What the policy saw, any hidden units, and a column of ones; shape [steps, features + 1]."""
    noise: np.ndarray
    """What exploration added to the actions; shape [steps, actions]."""
    inputs: Mapping[str, np.ndarray]
    """`lmp`, `hour`, `demand` over its mean, the weather, and all else that its devices and its
    tariff read; shape [steps]."""
    states: States
    """Of each device at the start of each step; shape [steps]."""
    load: np.ndarray
    """Real and reactive net consumption (z); shape [steps, 2]."""
    utility: np.ndarray
    """Shape [steps]."""
    per_currency: float
    """The model's value of one unit of currency."""
    received: np.ndarray
    """Whether the step's final bill has arrived; shape [steps]."""
    bill: np.ndarray
    """Shape [steps]."""
    posted: np.ndarray
    """See `price`, `slope` and `curvature`. Empty for a learner that does not read prices."""
    devices: Mapping[str, np.ndarray] = {}
    """The real load, the reactive load and the utility of each device; shape [steps, 3]."""
    rate: Any = 0.0
    """The part of the real price that a retail tariff sets; shape [steps]."""
    hidden: np.ndarray = np.zeros((0, 0))
    """The hidden layer in force that day; shape [hidden units, observed features + 1]."""

    @property
    def actions(self) -> np.ndarray:
        """Shape [steps, actions]."""
        return self.features @ self.weights.mT + self.noise

    @property
    def reward(self) -> np.ndarray:
        """Utility less bill; shape [steps]."""
        return self.utility - self.bill

    @property
    def price(self) -> np.ndarray:
        """The real and reactive price at the prosumer's bus; shape [steps, 2]."""
        return self.posted[..., :2]

    @property
    def network_price(self) -> np.ndarray:
        """`price` without the `rate`: what the DSO sets."""
        return self.price - np.multiply.outer(self.rate, (1, 0))

    @property
    def slope(self) -> np.ndarray:
        """M, for which the gradient of the hourly bill is price + M z; shape [steps, 2, 2]."""
        return self.posted[..., [[2, 3], [3, 4]]]

    @property
    def curvature(self) -> np.ndarray:
        """The second derivative of the hourly bill in z; shape [steps, 2, 2]."""
        return self.posted[..., [[5, 6], [6, 7]]]


@dataclass(frozen=True, eq=False)
class Home:
    """A prosumer's knowledge of its own devices."""

    households: Households
    """With this prosumer alone in it. Sizes end in an axis of length one, for the steps."""
    features: tuple[str, ...]
    device_features: int
    """How many of the features, the first ones, describe devices."""
    base_kw: float
    hidden_units: int = 0
    """How many of the features, the last ones, are the hidden units of a neural policy."""

    @staticmethod
    def rows(households: Households, rows: Any) -> Households:
        """Some of the households, shaped as `Home.households`."""
        names = tuple(households.names[row] for row in np.atleast_1d(rows))
        return replace(households.converted(lambda sizes: sizes[rows, None]), names=names)

    @property
    def actions(self) -> tuple[str, ...]:
        return self.households.actions

    @property
    def step_hours(self) -> float:
        return self.households.step_hours

    @cached_property
    def controls(self) -> np.ndarray:
        """1 for each action of a device that it owns, else 0; shape [actions]."""
        homes = self.households
        owns = [homes.owns[name] for name, device in homes.devices.items() for _ in device.actions]
        return np.concatenate(owns, axis=-1).astype(float)

    @cached_property
    def paces(self) -> np.ndarray:
        """`controls`, times each action's `Device.learning_pace`."""
        devices = self.households.devices.values()
        return self.controls * [d.learning_pace.get(a, 1.0) for d in devices for a in d.actions]

    @property
    def observed_features(self) -> int:
        return len(self.features) - self.hidden_units

    def policy(self, weights: np.ndarray, hidden: np.ndarray) -> Policy:
        """A learner's arrays as a policy that can act, of one prosumer or of the batch."""
        count, unnamed = len(self.households), Layout((), (), (), (), 0)
        return as_policy(unnamed, *(a.reshape(count, *a.shape[-2:]) for a in (weights, hidden)))


def as_policy(layout: Layout, weights: np.ndarray, hidden: np.ndarray) -> Policy:
    """To a learner, a neural policy is an affine one whose last features are its hidden units."""
    if not hidden.size:
        return AffinePolicy(layout, {"weights": weights})
    observed = hidden.shape[-1] - 1
    direct = np.concatenate([weights[..., :observed], weights[..., -1:]], axis=-1)
    output = np.concatenate([weights[..., observed:-1], 0 * weights[..., -1:]], axis=-1)
    return NeuralPolicy(layout, {"weights": direct, "hidden": hidden, "output": output})


def with_hidden_units(observed: np.ndarray, hidden: np.ndarray) -> np.ndarray:
    """`Experience.features`, from what was observed; shape [..., steps, observed features]."""
    ones = np.ones((*observed.shape[:-1], 1))
    units = np.tanh(np.concatenate([observed, ones], axis=-1) @ hidden.mT)
    return np.concatenate([observed, units, ones], axis=-1)
