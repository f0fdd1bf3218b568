"""What both engines compute from a batch of rollouts."""

from collections.abc import Collection, Mapping, Sequence
from typing import Literal, NamedTuple, Protocol

import numpy as np

from abm.common import ops
from abm.common.ops import Array
from abm.policies.trained import Policy
from abm.scenario.setup import Setup
from abm.signals.randomness import Draws, Stream

Wanted = Literal["welfare", "potential", "payoffs", "limits", "gradient"]

_NOTHING = np.zeros(0)


class Excess(NamedTuple):
    """By how much a step passes each kind of limit where it is worst; negative inside it."""

    low_voltage: Array
    high_voltage: Array
    loading: Array
    collapse: Array
    """1 if the power flow has no solution, else -1."""
    lowest_node: Array
    highest_node: Array
    fullest_branch: Array

    @classmethod
    def of(
        cls,
        extremes: Sequence[Array],
        places: Sequence[Array],
        solved: Array,
        band: Sequence[float],
    ) -> "Excess":
        """From the lowest and the highest voltage and the largest loading, and where each is."""
        lowest, highest, loading = extremes
        measured = band[0] - lowest, highest - band[1], loading - 1
        known = [ops.where(solved, excess, -1.0) for excess in measured]
        return cls(*known, ops.where(solved, 0 * loading - 1, 1.0), *places)  # type: ignore[call-arg]


class Play(NamedTuple):
    """Discounted sums in model units. What was not asked for is empty."""

    welfare: np.ndarray = _NOTHING
    """Shape [rollouts]."""
    potential: np.ndarray = _NOTHING
    """Shape [rollouts]; NaN if the game has none."""
    payoffs: np.ndarray = _NOTHING
    """Utility less bill; shape [rollouts, prosumers]."""
    limits: np.ndarray = _NOTHING
    """The `Excess` of each step; shape [rollouts, steps, fields]."""
    gradient: Mapping[str, np.ndarray] = {}
    """Of each prosumer's mean payoff in its own parameters, and so of the potential, if any."""

    @classmethod
    def joined(cls, parts: Sequence["Play"]) -> "Play":
        """The rollouts of several plays, with no gradient."""
        arrays = zip(*(part[:-1] for part in parts), strict=True)
        return cls(*(np.concatenate(each) if each[0].size else _NOTHING for each in arrays))  # type: ignore[arg-type]


class Engine(Protocol):
    """Rolls policies out on one scenario."""

    name: str
    fallback: str | None
    """Why the scenario is not compiled, if it should have been."""
    setup: Setup

    def play(
        self,
        policy: Policy,
        draws: Draws,
        wanted: Collection[Wanted],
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


def exploration_stream(action: str) -> Stream:
    """The policy noise (eta) of one action."""
    return Stream(f"explore.{action}", "step")


def noisy_actions(noise: np.ndarray | None) -> tuple[int, ...]:
    """The positions of the actions that have any noise."""
    return () if noise is None else tuple(np.logical_or.reduce(noise).nonzero()[0].tolist())
