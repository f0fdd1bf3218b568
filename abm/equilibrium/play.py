"""What both engines compute from a batch of rollouts."""

from collections.abc import Collection
from typing import Literal, NamedTuple, Protocol

import numpy as np

from abm.devices import BUILT_IN
from abm.market.tariffs import Externality, Flat, Nodal, TimeOfUse, Uniform
from abm.policies.trained import AffinePolicy, Policy
from abm.scenario.setup import Setup
from abm.signals.randomness import Draws, Stream

Wanted = Literal["potential", "payoffs", "gradient"]


class Play(NamedTuple):
    """Discounted sums in model units. What was not asked for is empty."""

    welfare: np.ndarray
    """Shape [rollouts]."""
    potential: np.ndarray
    """Shape [rollouts]; NaN if the game has none."""
    payoffs: np.ndarray
    """Utility less bill; shape [rollouts, prosumers]."""
    gradient: dict[str, np.ndarray]
    """Of each prosumer's mean payoff in its own parameters, and so of the potential, if any."""


class Engine(Protocol):
    """Rolls policies out on one scenario."""

    name: str
    setup: Setup

    def play(
        self,
        policy: Policy,
        draws: Draws,
        wanted: Collection[Wanted] = (),
        *,
        deviation: Policy | None = None,
        noise: np.ndarray | None = None,
        discounts: np.ndarray | None = None,
    ) -> Play:
        """Play `policy` on the draws.

        Args:
            deviation: If given, each prosumer's payoff and gradient are those of its own part of
                this, while all others keep to `policy`. Do not ask for the potential with it.
            noise: The standard deviation of each action; shape [prosumers, actions].
            discounts: The weight of each step. Default: the scenario's.
        """


def exploration_streams(setup: Setup, noise: np.ndarray | None) -> dict[int, Stream]:
    """The policy noise (eta), by the position of each action that has any."""
    noisy = [] if noise is None else np.flatnonzero(noise.any(axis=0)).tolist()
    return {index: Stream(f"explore.{setup.households.actions[index]}", "step") for index in noisy}


def can_compile(setup: Setup) -> bool:
    """Whether the scenario allows the compiled engine, for an affine policy."""
    return (
        setup.scenario.training.engine == "auto"
        and type(setup.tariff) in (Nodal, Uniform, Externality, Flat, TimeOfUse)
        and all(type(device) in BUILT_IN for device in setup.households.devices.values())
    )


def engine_for(setup: Setup, policy: Policy) -> Engine:
    """The fastest engine that can play this kind of policy."""
    if type(policy) is AffinePolicy and can_compile(setup):
        from abm.equilibrium.compiled.engine import CompiledEngine

        return CompiledEngine(setup)
    from abm.equilibrium.torch_engine import TorchEngine

    return TorchEngine(setup)
