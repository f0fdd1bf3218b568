"""The derivatives of a prosumer's payoff through its own devices and its own tariff.

The states of a day are known once it is over, so all its steps are differentiated side by side.
What is left is a linear recursion, backwards through the day.
"""

from typing import Any, NamedTuple

import numpy as np

from abm.common import ops
from abm.common.compiler.scan import Scan
from abm.common.compiler.tracing import gradient, is_zero
from abm.devices.households import Households, HouseholdStep, States
from abm.learning.experience import Experience, Home
from abm.learning.formulas import Step, StepFormula, compiled_once, step_inputs
from abm.policies.trained import Policy


class Sensitivities(NamedTuple):
    """Of a day's payoff (row 0), and of each state at its end (the other rows); all discounted."""

    by_action: np.ndarray
    """Shape [..., rows, steps, actions]."""
    by_start: np.ndarray
    """In the states at its start; shape [..., rows, states]."""
    growth: np.ndarray
    """The most by which a change of a state grows on itself within the day; shape [...]."""

    @property
    def damped(self) -> np.ndarray:
        """`by_start`, with no state that grows on itself from one midnight to the next.

        A policy can make a state unstable for a day. Carried on, that would grow without bound.
        """
        factor = np.abs(np.diagonal(self.by_start[..., 1:, :], axis1=-2, axis2=-1))
        damped = self.by_start.copy()
        damped[..., 1:, :] /= np.maximum(factor, 1)[..., None]
        return damped


def in_weights(day: Sensitivities, features: np.ndarray, trace: np.ndarray | None) -> np.ndarray:
    """The rows' derivatives in the weights, end to end; shape [..., rows, weights].

    `trace` is those of the states, a day earlier. It credits past actions with today's payoff.
    """
    direct = day.by_action.mT @ features[..., None, :, :]
    direct = direct.reshape(*direct.shape[:-2], -1)
    return direct if trace is None else direct + day.damped @ trace


def sensitivities(
    home: Home, day: Experience, marginal: np.ndarray, discount: float, step: Step = Households.step
) -> Sensitivities:
    """`marginal` is the derivative of the DSO's hourly bill in the load; shape [..., steps, 2]."""
    table = _step_derivatives(home, day, marginal, step)
    steps, homes, rows, _ = table.shape
    later = np.tile(np.eye(rows)[:, 1:], (homes, 1, 1))
    by_action = np.empty((homes, rows, steps, len(home.actions)))
    on_itself = np.abs(np.diagonal(table[:, :, 1:], axis1=-2, axis2=-1))
    logs = np.log(np.maximum(on_itself, 1e-9)).cumsum(axis=0)
    rises = logs - np.minimum.accumulate(np.minimum(logs, 0), axis=0)
    growth = np.exp(rises.max(axis=(0, 2), initial=0).clip(max=700))
    for time in reversed(range(steps)):
        whole = discount * later @ table[time, :, 1:]
        whole[:, 0] += table[time, :, 0]
        later, by_action[:, :, time] = whole[..., : rows - 1], whole[..., rows - 1 :]
    batch = day.bill.shape[:-1]
    return Sensitivities(*(a.reshape(batch + a.shape[1:]) for a in (by_action, later, growth)))


class _Day(NamedTuple):
    """As `step_inputs` takes it, with the steps first."""

    policy: Policy
    states: States
    inputs: dict[str, np.ndarray]
    outside: np.ndarray
    noise: np.ndarray


def _step_derivatives(home: Home, day: Experience, marginal: np.ndarray, step: Step) -> np.ndarray:
    """Of each step's payoff and next states (the rows), in its states and then in its actions.

    The shape is [steps, prosumers, rows, columns]. A state also acts through the policy.
    """
    steps, homes, batch = day.bill.shape[-1], len(home.households), day.bill.ndim - 1

    def by_step(values: Any) -> Any:
        if isinstance(values, dict):
            return {name: by_step(item) for name, item in values.items()}
        return values.reshape(homes, *values.shape[batch:]).swapaxes(0, 1)

    outside = day.features[..., home.device_features : home.observed_features]
    policy = home.policy(day.weights, day.hidden)
    past = _Day(policy, *map(by_step, (day.states, day.inputs, outside, day.noise)))
    per_kw = by_step(marginal) * (home.step_hours / home.base_kw)
    prices = {"per_kw": per_kw[..., 0], "per_kvar": per_kw[..., 1], "money": day.per_currency}
    compiled = compiled_once(
        home.households,
        (step, policy.kind, *past.inputs),
        lambda: _Derivatives(StepFormula(home.households, *past[:3], outside.shape[-1], step)),
    )
    if compiled is None:
        return _in_torch(home, past, prices, step)
    table = np.zeros((steps, homes, *compiled.shape))
    found = compiled.scan(step_inputs(*past) | compiled.sizes | prices, steps, homes)
    table[:, :, *compiled.places] = found.transpose(1, 2, 0)
    return table


def _results(step: HouseholdStep, states: States, prices: Any) -> list[Any]:
    bill = prices["per_kw"] * step.p_kw + prices["per_kvar"] * step.q_kvar
    payoff = prices["money"] * (step.utility - step.bill) - bill
    return [payoff, *(step.states[name][key] for name, state in states.items() for key in state)]


class _Derivatives:
    def __init__(self, formula: StepFormula) -> None:
        prices = {name: formula.graph.input(name) for name in ("per_kw", "per_kvar", "money")}
        results = _results(formula.step, formula.states, prices)
        variables = [*(x for state in formula.states.values() for x in state.values())]
        variables += formula.noise
        entries = {
            (row, column): slope
            for row, result in enumerate(results)
            for column, slope in enumerate(gradient([(result, 1.0)], variables))
            if not is_zero(slope)
        }
        self.scan = Scan(list(entries.values()), formula.constants, {})
        self.shape, self.sizes = (len(results), len(variables)), formula.sizes
        self.places = np.array(list(entries), dtype=int).reshape(-1, 2).T


def _in_torch(home: Home, past: _Day, prices: dict[str, Any], step: Step) -> np.ndarray:
    import torch

    def tensor(values: Any) -> torch.Tensor:
        return torch.tensor(values, dtype=torch.float64)

    homes = home.households.converted(lambda sizes: tensor(np.ravel(sizes)))
    policy = past.policy.with_parameters({k: tensor(v) for k, v in past.policy.parameters.items()})
    inputs = {name: tensor(values) for name, values in past.inputs.items()}
    keys = [(name, key) for name, state in past.states.items() for key in state]
    columns = [past.states[name][key][..., None] for name, key in keys]
    with torch.enable_grad():
        leaf = tensor(np.concatenate([*columns, past.noise], axis=-1)).requires_grad_()
        states: dict[str, dict[str, torch.Tensor]] = {name: {} for name in past.states}
        for (name, key), column in zip(keys, leaf.unbind(-1), strict=False):
            states[name][key] = column
        seen = [*homes.observe(states, inputs).values(), *tensor(past.outside).unbind(-1)]
        actions = policy.act(ops.stack(seen, leaf[..., 0])) + leaf[..., len(keys) :]
        done = step(homes, states, actions.unbind(-1), inputs)
        rows = [
            torch.autograd.grad(result.sum(), leaf, retain_graph=True)[0].numpy()
            if getattr(result, "requires_grad", False)
            else np.zeros(leaf.shape)
            for result in _results(done, states, {k: tensor(v) for k, v in prices.items()})
        ]
    return np.stack(rows, axis=-2)
