"""A stochastic game in the form that Theorem 1 speaks of."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from abm.common.errors import InputError


class Game(ABC):
    """A game in reparameterised form: all chance comes in as standard normal `noise`.

    Tensors are float64 with the batch first. A state is [batch, size], and actions are
    [batch, agents, actions]. `local[i]` lists the state's entries that are agent i's own.
    """

    agents: int
    noise_size: int
    local: list[list[int]]
    discount: float = 0.95
    horizon: int = 60

    @abstractmethod
    def initial_parameters(self) -> np.ndarray:
        """The policies' parameters; the first axis is the agent."""

    @abstractmethod
    def start(self, noise: Tensor) -> Tensor:
        """The first state."""

    @abstractmethod
    def act(self, parameters: Tensor, state: Tensor) -> Tensor:
        """All agents' actions, each from its own row of the parameters."""

    @abstractmethod
    def rewards(self, state: Tensor, actions: Tensor) -> Tensor:
        """Shape [batch, agents]."""

    @abstractmethod
    def potential(self, state: Tensor, actions: Tensor) -> Tensor:
        """The candidate potential of one stage; shape [batch]."""

    @abstractmethod
    def advance(self, state: Tensor, actions: Tensor, noise: Tensor) -> Tensor:
        """The next state."""


class Values(NamedTuple):
    """Discounted sums of each rollout."""

    payoffs: Tensor
    """Shape [rollouts, agents]."""
    potential: Tensor


def values(
    game: Game, parameters: np.ndarray | Tensor, rollouts: int = 256, seed: int = 0
) -> Values:
    """Play the game. Calls with the same seed share their draws."""
    payoffs, potentials = [], []
    for time, (state, actions) in enumerate(
        play(game, torch.as_tensor(parameters), rollouts, seed)
    ):
        payoffs.append(game.discount**time * game.rewards(state, actions))
        potentials.append(game.discount**time * game.potential(state, actions))
    for name, found, wanted in (
        ("rewards", payoffs[0], (rollouts, game.agents)),
        ("potential", potentials[0], (rollouts,)),
    ):
        if tuple(found.shape) != wanted:
            raise InputError(
                f"The game's {name} has the shape {tuple(found.shape)}. Give {wanted}."
            )
    return Values(torch.stack(payoffs).sum(0), torch.stack(potentials).sum(0))


def play(
    game: Game, parameters: Tensor, rollouts: int, seed: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """The state and the actions of each step."""
    generator = torch.Generator().manual_seed(seed)
    noise = normal((game.horizon + 1, rollouts, game.noise_size), generator)
    state = game.start(noise[0])
    for shock in noise[1:]:
        actions = game.act(parameters, state)
        yield state, actions
        state = game.advance(state, actions, shock)


def normal(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=torch.float64)
