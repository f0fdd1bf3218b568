"""The paper's Theorem 1 for any stochastic game: describe it, check it, solve it."""

from abm.equilibrium.games.check import check_game
from abm.equilibrium.games.examples import Cournot, SharedPond
from abm.equilibrium.games.game import Game, values
from abm.equilibrium.games.market import MarketGame
from abm.equilibrium.games.solve import solve_game

__all__ = ["Cournot", "Game", "MarketGame", "SharedPond", "check_game", "solve_game", "values"]
