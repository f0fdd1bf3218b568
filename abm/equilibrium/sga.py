"""The paper's Algorithm 1: plain stochastic gradient ascent from zero, with geometric horizons.

Its step is taken in the paper's own parameters, where a battery's action is in per unit and its
charge in per-unit hours. Policies here hold the same function with both scaled, so each gradient
passes through that linear change of variables.
"""

import math

import numpy as np

from abm.common.progress import Progress
from abm.devices import Battery
from abm.equilibrium.ascent import check_bounded
from abm.equilibrium.play import Engine
from abm.policies.trained import Policy
from abm.scenario.setup import Setup
from abm.signals.randomness import Draws, uniform

_OTHER_NOISE = 0.1  # The paper gives a noise level for batteries only.
_CHUNK = 50  # Updates whose horizons are drawn at once.


def stochastic_gradient_ascent(
    engine: Engine,
    start: Policy,
    learning_rate: float,
    iterations: int,
    batch: int,
    progress: Progress,
) -> Policy:
    setup, weights = engine.setup, np.array(start.parameters["weights"], float)
    policy = start.with_parameters({"weights": weights})  # They change in place.
    move, noise = paper_variables(setup)
    move = move * (learning_rate / batch)
    for done in range(iterations):
        if done % _CHUNK == 0:
            draws = Draws(setup.scenario.seed, "training", _CHUNK * batch, done * batch)
            horizons = _horizons(setup, draws).reshape(_CHUNK, batch).tolist()
            ones = np.ones(max(map(max, horizons)))
        slopes = []
        for rollout, steps in enumerate(horizons[done % _CHUNK], done * batch):
            one = Draws(draws.seed, draws.purpose, 1, rollout)
            play = engine.play(policy, one, ["gradient"], noise=noise, discounts=ones[:steps])
            slopes.append(play.gradient["weights"])
        weights += (move @ sum(slopes[1:], slopes[0])[..., None])[..., 0]
        if (done + 1) % _CHUNK == 0 or done + 1 == iterations:
            check_bounded({"weights": weights}, learning_rate)
        progress("Training", done + 1, iterations)
    return policy


def paper_variables(setup: Setup) -> tuple[np.ndarray, np.ndarray]:
    """The step in our weights for a unit step along the paper's gradient, and the paper's noise.

    The first has the shape [prosumers, actions, features + 1, features + 1].
    """
    homes, layout, base_kw = setup.households, setup.layout, setup.units.base_kw
    prosumers, actions, width = layout.shape
    to_ours = np.tile(np.eye(width), (prosumers, 1, 1))
    scale, noise = np.ones((prosumers, actions)), np.full((prosumers, actions), _OTHER_NOISE)
    for name, device in homes.devices.items():
        if isinstance(device, Battery):
            charge = layout.features.index(f"{name}.charge")
            half = device.capacity_kwh / base_kw / 2  # d = half * (feature + 1)
            to_ours[:, charge, charge] = to_ours[:, -1, charge] = half * homes.owns[name]
            for part, demand in (("p", homes.demand_kw), ("q", homes.demand_kvar)):
                action = layout.actions.index(f"{name}.{part}")
                scale[:, action] = device.power_kw / base_kw
                noise[:, action] = np.abs(demand) / device.power_kw
    square = to_ours @ to_ours.transpose(0, 2, 1)
    return square[:, None] / scale[..., None, None] ** 2, noise


def _horizons(setup: Setup, draws: Draws) -> np.ndarray:
    """The steps of each rollout, such that step t is reached with probability gamma^t."""
    per_step = setup.step_hours * math.log(setup.scenario.training.discount)
    steps = 1 + np.floor(np.log(uniform(draws.keys("horizon"))) / per_step).astype(np.int64)
    recording = setup.signals.recording
    return steps if recording is None else np.minimum(steps, recording.window(recording.training))
