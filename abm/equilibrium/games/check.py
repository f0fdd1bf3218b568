"""A numerical check of Theorem 1's three conditions. It can refute them, and never prove them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from abm.common.errors import InputError
from abm.equilibrium.games.game import Game, normal, play, values

CONDITIONS = {
    1: "a change of an agent's own state and action moves its reward as it moves the potential",
    2: "no agent's policy reads another's own state or parameters",
    3: "an agent's own state and action leave the rest of the next state alone",
}


@dataclass(frozen=True)
class Verdict:
    """By condition: the largest relative violation found, and the agent whose change it was."""

    worst: dict[int, tuple[float, int]]
    tolerance: float

    @property
    def failed(self) -> list[int]:
        return [number for number, (size, _) in self.worst.items() if not size <= self.tolerance]

    def __bool__(self) -> bool:
        return not self.failed

    def __repr__(self) -> str:
        if self:
            return "All three conditions of Theorem 1 held on every sample."
        return "\n".join(
            f"Condition {number} fails ({CONDITIONS[number]}): off by {self.worst[number][0]:.3g} "
            f"of its scale for agent {self.worst[number][1]}."
            for number in self.failed
        )


@torch.no_grad()
def check_game(game: Game, rollouts: int = 16, seed: int = 0, tolerance: float = 1e-9) -> Verdict:
    """Test the conditions on states that random policies reach.

    Each agent in turn takes its own state from another sample, and another action. Condition 3 is
    tested draw by draw, which is stricter than the theorem's equality of distributions.
    """
    generator = torch.Generator().manual_seed(seed + 1)
    first = torch.as_tensor(game.initial_parameters())
    parameters = first + 0.3 * normal(tuple(first.shape), generator)
    values(game, parameters, 2)  # Checks the shapes.
    state, chosen = map(torch.cat, zip(*play(game, parameters, rollouts, seed), strict=True))
    _check_local(game, state.shape[1])
    actions = chosen + 0.3 * normal(tuple(chosen.shape), generator)
    noise = normal((len(state), game.noise_size), generator)
    rewards, potential = game.rewards(state, actions), game.potential(state, actions)
    following, shuffled = (
        game.advance(state, actions, noise),
        torch.randperm(len(state), generator=generator),
    )
    found: dict[int, list[float]] = {number: [] for number in CONDITIONS}
    for agent, own in enumerate(game.local):
        new_state, new_actions, new_parameters = state.clone(), actions.clone(), parameters.clone()
        new_state[:, own], new_actions[:, agent] = state[shuffled][:, own], actions[shuffled, agent]
        new_parameters[agent] = first[agent]
        others = [other for other in range(game.agents) if other != agent]
        rest = sorted(set(range(state.shape[1])) - set(own))
        change = game.rewards(new_state, new_actions)[:, agent] - rewards[:, agent]
        found[1].append(_gap(potential + change, game.potential(new_state, new_actions)))
        found[2].append(_gap(chosen[:, others], game.act(new_parameters, new_state)[:, others]))
        found[3].append(
            _gap(following[:, rest], game.advance(new_state, new_actions, noise)[:, rest])
        )
    worst = {number: (max(sizes), sizes.index(max(sizes))) for number, sizes in found.items()}
    return Verdict(worst, tolerance)


def _gap(expected: Tensor, found: Tensor) -> float:
    if not expected.numel():
        return 0.0
    scale = torch.maximum(expected.abs(), found.abs()).max().clamp(min=1e-300)
    return ((expected - found).abs().max() / scale).nan_to_num(torch.inf).item()


def _check_local(game: Game, size: int) -> None:
    if len(game.local) != game.agents or not all(0 <= i < size for own in game.local for i in own):
        raise InputError(
            f"The game's `local` must have one list for each of its {game.agents} agents, with "
            f"places in the state from 0 to {size - 1}. A list may be empty."
        )
