"""The market for reinforcement-learning libraries. It needs the extra `rl`.

Observations are the features that a trained policy sees, rewards are in model units and not
discounted, and an episode is one rollout, which ends by truncation.
"""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from abm.common.errors import InputError, import_extra, listing
from abm.scenario.schema import Scenario
from abm.sim.episodes import Episodes

if TYPE_CHECKING:
    import gymnasium
    import pettingzoo
else:
    gymnasium, pettingzoo = import_extra("gymnasium", "rl"), import_extra("pettingzoo", "rl")

__all__ = ["MarketEnv", "PotentialEnv"]

_WIDEST = 1e9  # Features have no bound, and checkers warn of an infinite one.


class _Market:
    """What both environments share."""

    def _open(
        self,
        scenario: Scenario | None,
        period: Literal["training", "evaluation"],
        action_scale: float,
    ) -> None:
        if not 0 < action_scale < math.inf:
            raise InputError(f"action_scale must be above 0 and finite, not {action_scale!r}.")
        scenario = scenario or Scenario()
        self._episodes, self._action_scale = Episodes(scenario, period), action_scale
        self.layout = scenario.setup.layout
        self.discount = scenario.training.discount**scenario.setup.step_hours

    def _features(self) -> np.ndarray:
        return self._episodes.features().astype(np.float32)


class MarketEnv(_Market, pettingzoo.ParallelEnv):
    """The game, for PettingZoo. Each prosumer's reward is its utility less its bill.

    Args:
        period: `evaluation` for the rollouts that `abm.evaluate` uses.
        action_scale: Multiplies the actions, for a library that keeps them within [-1, 1].

    Attributes:
        layout: The names of the `prosumers`, `features` and `actions`.
        discount: The scenario's, per step.
    """

    metadata = {"name": "prosumer_abm_market_v0", "render_modes": []}  # noqa: RUF012
    render_mode = None

    def __init__(
        self,
        scenario: Scenario | None = None,
        period: Literal["training", "evaluation"] = "training",
        action_scale: float = 1.0,
    ) -> None:
        self._open(scenario, period, action_scale)
        self.possible_agents = list(self.layout.prosumers)
        self.agents: list[str] = []
        features, actions = len(self.layout.features), len(self.layout.actions)
        self.observation_spaces = {name: _box(_WIDEST, features) for name in self.possible_agents}
        self.action_spaces = {name: _box(1, actions) for name in self.possible_agents}
        self.state_space = _box(_WIDEST, features * len(self.possible_agents))

    def observation_space(self, agent: str) -> gymnasium.spaces.Space:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> gymnasium.spaces.Space:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict | None = None) -> tuple[dict, dict]:
        self._episodes.reset(seed)
        self.agents = list(self.possible_agents)
        return self._named(self._features()), {name: {} for name in self.agents}

    def step(self, actions: Mapping[str, Any]) -> tuple[dict, dict, dict, dict, dict]:
        """Each prosumer's info has its `bill` and its prices, `price_p` and `price_q`."""
        self._episodes.check_running()
        names, setup = self.possible_agents, self._episodes.setup
        if not isinstance(actions, Mapping) or set(actions) != set(names):
            raise InputError(f"Give a dict with one action for each of {listing(names)}.")
        chosen = np.array([self.layout.vector(actions[name], name) for name in names])
        played = self._episodes.step(self._action_scale * chosen)
        prices, bus = setup.tariff.prices(played.market), setup.cost.bus
        bills = np.stack([played.bills, prices.p[bus], prices.q[bus]], axis=-1).tolist()
        if played.is_last:
            self.agents = []
        return (
            self._named(self._features()),
            self._named((played.utility - played.bills).tolist()),
            dict.fromkeys(names, False),
            dict.fromkeys(names, played.is_last),
            self._named(dict(zip(("bill", "price_p", "price_q"), b, strict=True)) for b in bills),
        )

    def state(self) -> np.ndarray:
        return self._features().ravel()

    def _named(self, values: Any) -> dict:
        return dict(zip(self.possible_agents, values, strict=True))


class PotentialEnv(_Market, gymnasium.Env):
    """The potential MDP, for Gymnasium: one agent acts for all, and its reward is the potential.

    Observations and actions are those of `MarketEnv`, prosumer after prosumer, and so are the
    arguments and attributes. The info has the step's social `welfare`.
    """

    def __init__(
        self,
        scenario: Scenario | None = None,
        period: Literal["training", "evaluation"] = "training",
        action_scale: float = 1.0,
    ) -> None:
        self._open(scenario, period, action_scale)
        if not (setup := self._episodes.setup).has_potential:
            raise InputError(
                f"The {setup.tariff.name} tariff has no potential with this cost. "
                "Choose another, or use MarketEnv."
            )
        prosumers, actions, _ = self.layout.shape
        self.observation_space = _box(_WIDEST, prosumers * len(self.layout.features))
        self.action_space = _box(1, prosumers * actions)

    def reset(
        self, *, seed: int | None = None, options: dict | None = None
    ) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self._episodes.reset(seed)
        return self._features().ravel(), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict]:
        shape = self.layout.shape[:2]
        try:
            chosen = np.asarray(action, dtype=float).reshape(shape)
        except (TypeError, ValueError):
            chosen = np.array(np.nan)
        if np.isnan(chosen).any():
            raise InputError(
                f"Give {math.prod(shape):,} numbers: {listing(self.layout.actions)} for each "
                "prosumer in turn."
            )
        played = self._episodes.step(self._action_scale * chosen)
        info = {"welfare": played.welfare}
        return self._features().ravel(), played.potential, False, played.is_last, info


def _box(bound: float, size: int) -> gymnasium.spaces.Box:
    return gymnasium.spaces.Box(-bound, bound, (size,), np.float32)


gymnasium.register("abm/Potential-v0", entry_point="abm.rl:PotentialEnv")
