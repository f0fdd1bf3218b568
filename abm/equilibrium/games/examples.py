"""Two small games: one that Theorem 1 covers, and one that only looks as if it did."""

import numpy as np
import torch
from torch import Tensor

from abm.equilibrium.games.game import Game


class Cournot(Game):
    """Firms sell from their own stocks into one market whose demand wanders.

    The state is each firm's stock, then the demand. A firm picks what to make and what to sell,
    pays quadratic costs for making and for holding or owing stock, and gets demand less all sales.
    """

    def __init__(self, firms: int = 3) -> None:
        self.agents, self.noise_size = firms, firms + 1
        self.local = [[firm] for firm in range(firms)]
        self.discount, self.horizon = 0.9, 40

    def initial_parameters(self) -> np.ndarray:
        return np.zeros((self.agents, 2, 3))

    def start(self, noise: Tensor) -> Tensor:
        return torch.cat([0.3 * noise[:, :-1], 2 + 0.3 * noise[:, -1:]], 1)

    def act(self, parameters: Tensor, state: Tensor) -> Tensor:
        stock, demand = state[:, :-1, None], state[:, -1:, None]
        on_stock, on_demand, bias = parameters.unbind(-1)
        return on_stock * stock.tanh() + on_demand * (demand - 2) + bias

    def rewards(self, state: Tensor, actions: Tensor) -> Tensor:
        sold = actions[..., 1]
        return sold * (state[:, -1:] - sold.sum(1, keepdim=True)) - self._costs(state, actions)

    def potential(self, state: Tensor, actions: Tensor) -> Tensor:
        sold = actions[..., 1]
        total = sold.sum(1)
        market = state[:, -1] * total - (total**2 + (sold**2).sum(1)) / 2
        return market - self._costs(state, actions).sum(1)

    def advance(self, state: Tensor, actions: Tensor, noise: Tensor) -> Tensor:
        stock = state[:, :-1] + actions[..., 0] - actions[..., 1] + 0.05 * noise[:, :-1]
        return torch.cat([stock, 2 + 0.7 * (state[:, -1:] - 2) + 0.2 * noise[:, -1:]], 1)

    def _costs(self, state: Tensor, actions: Tensor) -> Tensor:
        return actions[..., 0] ** 2 / 2 + 0.2 * state[:, :-1] ** 2


class SharedPond(Game):
    """Two fishers share one stock. Each stage has a potential, but the game is no potential game.

    A catch today lowers the other's reward tomorrow through the stock, which belongs to neither,
    so condition 3 fails.
    """

    def __init__(self) -> None:
        self.agents, self.noise_size, self.local = 2, 1, [[], []]
        self.discount, self.horizon = 0.9, 40

    def initial_parameters(self) -> np.ndarray:
        return np.zeros((2, 1))

    def start(self, noise: Tensor) -> Tensor:
        return 1 + 0.1 * noise

    def act(self, parameters: Tensor, state: Tensor) -> Tensor:
        return parameters.expand(len(state), 2, 1)

    def rewards(self, state: Tensor, actions: Tensor) -> Tensor:
        effort = actions[..., 0]
        return state * effort * effort.new_tensor([1.0, 3.0]) - effort**2

    def potential(self, state: Tensor, actions: Tensor) -> Tensor:
        return self.rewards(state, actions).sum(1)

    def advance(self, state: Tensor, actions: Tensor, noise: Tensor) -> Tensor:
        return state + 0.3 * (1 - state) - 0.2 * actions.sum(1) + 0.05 * noise
