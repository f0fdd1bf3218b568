"""Solve a game that passes the check, with the solver that the market uses."""

import torch

from abm.common.errors import InputError
from abm.common.progress import Progress, silent
from abm.equilibrium.ascent import Ascent, Parameters, ascend
from abm.equilibrium.games.check import check_game
from abm.equilibrium.games.game import Game, values


def solve_game(
    game: Game,
    *,
    learning_rate: float = 0.03,
    iterations: int = 200,
    batch: int = 32,
    seed: int = 0,
    progress: Progress = silent,
) -> Ascent:
    """Maximise the potential. The equilibrium is the result's `parameters["policy"]`."""
    verdict = check_game(game, seed=seed)
    if not verdict:
        raise InputError(
            f"Theorem 1 does not cover this game, so a maximum of its potential need be no "
            f"equilibrium.\n{verdict}\nChange the game, its potential or `local`."
        )
    start = {"policy": game.initial_parameters()}

    def gradient(parameters: Parameters, number: int) -> Parameters:
        leaf = torch.tensor(parameters["policy"], requires_grad=True)
        value = values(game, leaf, batch, (seed << 32) + number + 1).potential.mean()
        return {"policy": torch.autograd.grad(value, leaf)[0].numpy()}

    def judge(old: Parameters, new: Parameters) -> tuple[float, float]:
        first, before, after = (
            values(game, parameters["policy"], 8 * batch, seed << 32).potential.mean().item()
            for parameters in (start, old, new)
        )
        return after - before, after - first

    steps = {"iterations": iterations, "rounds": 10}
    return ascend(
        start,
        gradient,
        judge,
        learning_rate=learning_rate,
        tolerance=0.002,
        progress=progress,
        **steps,
    )
