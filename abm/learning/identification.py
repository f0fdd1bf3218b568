"""What a prosumer can find out about its devices by watching them: their slopes, step by step.

It reads no size and no formula of a device, only each one's state, features, power and utility.
Three things are fitted for each device:

- how its power follows its state and its actions, regime by regime;
- how its state follows its power, which is one law in all regimes;
- how its utility follows its power and its next state.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from abm.common.ops import Array
from abm.devices.base import Conditions, Device, State
from abm.devices.households import BILL, Households, HouseholdStep, States
from abm.learning.experience import Experience, Home
from abm.learning.mixture import Mixture

_POWER, _UTILITY = Mixture(regimes=10, kept_steps=400), Mixture(regimes=6, kept_steps=150)
_LEAST_KW, _LEAST_UTILITY = 1e-7, 1e-10  # Less is rounding error.
_OUTLIER = 0.01  # Of a state's largest change. A step further off its law had a jump, as at a trip.
_FIRST_DAYS, _FIRST_REWEIGHTINGS = 10, 8
_LONGEST_MEMORY_DAYS = 100


def linearise(home: Home, day: Experience, memory: dict[str, Any]) -> dict[str, np.ndarray]:
    """Learn from the day, and return the further inputs that `linearised_step` reads."""
    homes, shape = home.households, day.bill.shape
    actions, found = iter(np.moveaxis(day.actions, -1, 0)), {}
    found["p_kw"], found["q_kvar"] = np.moveaxis(day.load * home.base_kw, -1, 0)
    for name, device in homes.devices.items():
        own = [next(actions) for _ in device.actions]
        variables = _variables(homes, name, device, day.states[name], own, day.inputs)
        owners = np.flatnonzero(homes.owns[name])
        seen = np.stack([np.broadcast_to(each, shape) for each in variables], axis=-1)
        did = day.devices[name] * [home.base_kw, home.base_kw, 1 / (day.per_currency or 1)]
        states = len(day.states[name])
        slopes = np.zeros((len(homes), shape[-1], 3 + states, len(variables)))
        if len(owners):
            causes, effects = (a.reshape(len(homes), shape[-1], -1)[owners] for a in (seen, did))
            fitted = memory.setdefault(name, {})
            slopes[owners] = _slopes(fitted, causes, effects, states, len(own))
        for column in range(len(variables)):
            found[f"{name} {column}"] = seen[..., column]
            for row in range(3 + states):
                found[f"{name} {row} by {column}"] = slopes[..., row, column].reshape(shape)
    return {f"linearised {name}": values for name, values in found.items()}


def linearised_step(
    homes: Households, states: States, actions: Sequence[Array], inputs: Mapping[str, Array]
) -> HouseholdStep:
    """In place of `Households.step`, for derivatives. A retail tariff's terms are known."""
    p_kw, q_kvar = inputs["linearised p_kw"], inputs["linearised q_kvar"]
    after: dict[str, State] = {}
    utility, remaining = 0 * p_kw, iter(actions)
    for name, device in homes.devices.items():
        own, key = [next(remaining) for _ in device.actions], f"linearised {name}"
        variables = _variables(homes, name, device, states[name], own, inputs)
        moved = [value - inputs[f"{key} {column}"] for column, value in enumerate(variables)]
        more_p, more_q, more_utility, *changes = (
            sum(inputs[f"{key} {row} by {column}"] * move for column, move in enumerate(moved))
            for row in range(3 + len(states[name]))
        )
        p_kw, q_kvar, utility = p_kw + more_p, q_kvar + more_q, utility + more_utility
        after[name] = dict(zip(states[name], changes, strict=True))
    bill = 0.0
    if homes.own_bill:
        now = Conditions(inputs, BILL, homes.step_hours)
        after[BILL], bill = homes.own_bill.charge(states[BILL], p_kw, q_kvar, now)
    return HouseholdStep(after, p_kw, q_kvar, utility, {}, bill)


def _variables(
    homes: Households,
    name: str,
    device: Device,
    state: State,
    actions: Sequence[Array],
    inputs: Mapping[str, Array],
) -> list[Array]:
    """What a device's step is taken to depend on."""
    features = device.observe(state, Conditions(inputs, name, homes.step_hours))
    return [*state.values(), *features.values(), *actions]


def _slopes(
    memory: dict[str, Any], seen: np.ndarray, did: np.ndarray, states: int, actions: int
) -> np.ndarray:
    """Of the power, the utility and the next states; shape [homes, steps, rows, variables]."""
    power, context = did[..., :2], seen[..., :-actions]
    by_seen = _POWER.slopes(memory.setdefault("power", {}), seen, power, _LEAST_KW).mT
    # The law of the states is in the real power and the context, and so in all that was seen.
    after, by_power, by_context = _law(
        memory.setdefault("law", {}), context, power[..., :1], states
    )
    of_states = by_power[..., None] * by_seen[..., :1, :]
    of_states[..., :-actions] += by_context + np.eye(states, context.shape[-1])
    causes = np.concatenate([power[..., :1], after], axis=-1)
    by_cause = _UTILITY.slopes(
        memory.setdefault("utility", {}), causes, did[..., 2:], _LEAST_UTILITY
    )
    of_utility = by_cause.mT @ np.concatenate([by_seen[..., :1, :], of_states], axis=-2)
    return np.concatenate([by_seen, of_utility, of_states], axis=-2)


def _law(
    memory: dict[str, Any], context: np.ndarray, p_kw: np.ndarray, states: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The next states, and the slopes of their change in the power and in the context.

    The change is fitted as linear in the power, with a gain that depends on its sign and on the
    context, by least squares that give outliers less and less weight.
    """
    memory["days"] = days = memory.get("days", 0) + 1
    centre = memory.setdefault("centre", context.mean(axis=1, keepdims=True))
    drawing, width = p_kw > 0, context.shape[-1]
    around = context - centre
    # A state that is measured twice, once as a feature, enters the gain as the feature.
    seen = around[..., states:]
    terms = np.concatenate([p_kw * drawing, p_kw * ~drawing, p_kw * seen, around, 1 + 0 * p_kw], -1)
    past, changes = terms[:, None, :-1], np.diff(context[..., :states], axis=1).mT[..., None]
    largest = np.abs(changes).max(axis=2, keepdims=True, initial=1e-12)
    memory["largest"] = largest = np.maximum(memory.get("largest", 0.0), largest)
    kept, weights = 1 - 1 / min(1 + days / 3, _LONGEST_MEMORY_DAYS), np.ones(changes.shape)
    old_left, old_right = (kept * memory.get(side, 0.0) for side in ("left", "right"))
    for _ in range(_FIRST_REWEIGHTINGS if days < _FIRST_DAYS else 1):
        if "fit" in memory:
            weights = 1 / (1 + ((changes - past @ memory["fit"]) / (_OUTLIER * largest)) ** 2)
        weighted = (past * weights).mT
        memory["left"] = left = old_left + weighted @ past
        memory["right"] = right = old_right + weighted @ changes
        ridge = (1e-8 * left + 1e-9) * np.eye(terms.shape[-1])
        memory["fit"] = np.linalg.solve(left + ridge, right)
    fit = memory["fit"][..., 0]
    up, down, gains, leaks = np.split(fit[..., :-1], [1, 2, 2 + width - states], axis=-1)
    by_power = np.where(drawing, up.mT, down.mT) + seen @ gains.mT
    by_context = leaks[:, None].repeat(context.shape[1], axis=1)
    by_context[..., states:] += p_kw[..., None] * gains[:, None]
    return context[..., :states] + terms @ fit.mT, by_power, by_context
