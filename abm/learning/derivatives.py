"""The gradient of a prosumer's payoff through its own devices.

The states of a day are known once it is over, so torch differentiates all its steps side by side.
What is left is a linear recursion, which carries the states' derivatives from one day to the next.
"""

import numpy as np

from abm.learning.experience import Experience, Home


def payoff_gradient(
    home: Home, day: Experience, marginal: np.ndarray, discount: float, trace: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient of the day's payoff in the weights, and the trace to pass in for the next day.

    Args:
        marginal: The derivative of the hourly bill in the load; shape [..., steps, 2].
        discount: Per step, from an action to its effects.
        trace: The discounted derivative of the states in the weights; None at the start.
    """
    by_state, by_action = _step_derivatives(home, day, marginal)
    direct = by_action[..., None] * day.features[..., None, None, :]
    direct = direct.reshape(*by_action.shape[:-1], -1)
    gradient = np.zeros(direct[..., 0, 0, :].shape)
    carried = np.zeros(direct[..., 0, 1:, :].shape) if trace is None else trace
    for time in range(direct.shape[-3]):
        whole = by_state[..., time, :, :] @ carried + direct[..., time, :, :]
        gradient += whole[..., 0, :]
        carried = discount * whole[..., 1:, :]
    return gradient.reshape(day.weights.shape), carried


def _step_derivatives(
    home: Home, day: Experience, marginal: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of each step's payoff and next states (the rows), in its states and in its actions."""
    import torch

    homes, keys = home.in_torch, [(name, key) for name, s in day.states.items() for key in s]
    columns = [day.states[name][key][..., None] for name, key in keys]
    inputs = {name: torch.tensor(values) for name, values in day.inputs.items()}
    cost = torch.tensor(marginal * (home.step_hours / home.base_kw))
    weights = torch.tensor(day.weights[..., None, :, :])
    with torch.enable_grad():
        leaf = torch.tensor(np.concatenate([*columns, day.actions], axis=-1), requires_grad=True)
        states: dict[str, dict[str, torch.Tensor]] = {name: {} for name in day.states}
        for (name, key), column in zip(keys, leaf.unbind(-1), strict=False):
            states[name][key] = column
        actions = leaf[..., len(keys) :]
        for place, seen in enumerate(homes.observe(states, inputs).values()):
            # Adds nothing but the path from a state through the policy.
            actions = actions + weights[..., place] * (seen - seen.detach())[..., None]
        step = homes.step(states, actions.unbind(-1), inputs)
        bill = cost[..., 0] * step.p_kw + cost[..., 1] * step.q_kvar
        outputs = [step.utility * day.per_currency - bill, *(step.states[n][k] for n, k in keys)]
        rows = [
            torch.autograd.grad(output.sum(), leaf, retain_graph=True)[0].numpy()
            if getattr(output, "requires_grad", False)
            else np.zeros(leaf.shape)
            for output in outputs
        ]
    table = np.stack(rows, axis=-2)
    return table[..., : len(keys)], table[..., len(keys) :]
