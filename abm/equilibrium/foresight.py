"""Upper bounds from planners who know a whole rollout in advance, as convex programs.

Each device gives a convex set that holds all its paths. Where a negative LMP makes the losses
concave, they are replaced by a linear function that lies below them, so a bound stays a bound.
"""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from abm.common import ops
from abm.devices.base import Conditions
from abm.devices.convex import times
from abm.market.cost import Clearing, Slope
from abm.market.tariffs import Externality, Flat, Nodal, TimeOfUse, Uniform
from abm.policies.trained import Policy
from abm.scenario.setup import Setup
from abm.signals.randomness import Draws


class NoBoundError(Exception):
    """Why a bound cannot be given."""


class Foresight:
    """One rollout with the devices left free. Arrays have the shape [steps, prosumers]."""

    def __init__(self, setup: Setup, draws: Draws) -> None:
        self.setup, homes, base_kw = setup, setup.households, setup.units.base_kw
        self.discount = setup.discounts(draws)[:, None]
        self.weight, shape = self.discount * setup.step_hours, (len(self.discount), len(homes))
        self.inputs = {k: v[:, 0] for k, v in setup.signals.sample(draws, shape[0]).items()}
        self.demand = [
            self.inputs["demand"] * mean / base_kw for mean in (homes.demand_kw, homes.demand_kvar)
        ]
        self.flexible: list[Any] = [cp.Constant(np.zeros(shape))] * 2
        self.reach = np.zeros(len(homes))
        self.utility: Any = cp.Constant(np.zeros(len(homes)))
        self.constraints: list[Any] = []
        for name, owns in homes.owns.items():
            if owns.any():
                self._add_device(name, np.flatnonzero(owns))

    def best_welfare(self) -> float:
        """At least the discounted welfare that any mechanism could reach on this rollout."""
        dso, grid = self.setup.cost, self.setup.cost.grid
        count, lmp = len(grid.parent), self.inputs["lmp"]
        to_buses = _selection(dso.bus, count)
        children = np.flatnonzero(grid.parent >= 0)
        to_parent = sparse.csr_array(
            (np.ones(len(children)), (children, grid.parent[children])), (count, count)
        )
        sweep = sparse.eye_array(count) - to_parent
        # The variables are what the devices add to the flows and voltages of demand alone.
        still = dso.clear(self.demand[0], self.demand[1], lmp).flows
        more_p, more_q, more_v = (cp.Variable((len(lmp), count)) for _ in range(3))
        rules = [
            more_p @ sweep == self.flexible[0] @ to_buses,
            more_q @ sweep == self.flexible[1] @ to_buses,
            more_v @ sweep.T == -times(grid.r, more_p) - times(grid.x, more_q),
        ]
        flow_p, flow_q = still.flow_p + more_p, still.flow_q + more_q
        money, roots = (1 - dso.voltage_weight) * self.weight, np.flatnonzero(grid.parent < 0)
        load = cp.sum(flow_p[:, roots], axis=1, keepdims=True)
        per_loss = money * lmp * grid.r
        reach = grid.below(self.reach @ to_buses)
        cost = cp.sum(times(money * lmp, load)) + _squares(money * dso.price_slope / 2, load)
        cost += _squares(per_loss.clip(min=0), flow_p) + _squares(per_loss.clip(min=0), flow_q)
        ceiling = _above_square((still.flow_p, still.flow_q), (more_p, more_q), reach)
        cost += cp.sum(times(per_loss.clip(max=0), ceiling))
        cost += _squares(self.weight * dso.voltage_weight, still.deviation + more_v)
        if dso.congestion:
            limited = np.flatnonzero(np.isfinite(dso.congestion.limit))
            limit = np.tile(dso.congestion.limit[limited], (len(lmp), 1))
            overload = cp.Variable(limit.shape, nonneg=True)
            flows = cp.vstack([cp.vec(flow[:, limited], order="C") for flow in (flow_p, flow_q)])
            rules.append(cp.SOC(cp.vec(limit + overload, order="C"), flows))
            cost += _squares(self.weight * dso.congestion.weight / limit, overload)
        return self._maximise(cp.sum(self.utility) - cost, rules)

    def best_deviations(self, policy: Policy) -> np.ndarray:
        """For each prosumer, at least what it could gain alone on this rollout."""
        market, utility = self._play(policy)
        level, (slope_p, slope_q), curve = _below_bill(self.setup, market)
        more_p, more_q = (
            self.demand[0] - market.p + self.flexible[0],
            self.demand[1] - market.q + self.flexible[1],
        )
        # Move the part of the curvature that is not convex into a term with a linear bound.
        least = (curve.pp + curve.qq) / 2 - np.hypot((curve.pp - curve.qq) / 2, curve.pq)
        concave = least.clip(max=0)
        pp, qq = (curve.pp - concave).clip(min=0), (curve.qq - concave).clip(min=0)
        lean = np.divide(curve.pq, pp, out=np.zeros_like(pp), where=pp > 1e-14)
        offsets = self.demand[0] - market.p, self.demand[1] - market.q
        linear = level + times(slope_p, more_p) + times(slope_q, more_q)
        linear += times(concave / 2, _above_square(offsets, self.flexible, self.reach))
        squares = [
            (self.weight * pp / 2, more_p + times(lean, more_q)),
            (self.weight * (qq - lean * curve.pq).clip(min=0) / 2, more_q),
        ]
        payoff = self.utility - cp.sum(times(self.weight, linear), axis=0)
        self._maximise(cp.sum(payoff) - sum(_squares(*square) for square in squares), [])
        best = payoff.value - sum((weight * term.value**2).sum(axis=0) for weight, term in squares)
        bills = self.setup.tariff.bill(market.p, market.q, market)
        return best - (self.discount * utility - self.weight * bills).sum(axis=0)

    def _add_device(self, name: str, owners: np.ndarray) -> None:
        homes, units = self.setup.households, self.setup.units
        device = homes.devices[name].with_sizes(lambda _, sizes: sizes[owners])
        inputs = {k: v if v.shape[1] == 1 else v[:, owners] for k, v in self.inputs.items()}
        state = device.start(inputs[f"{name}.start"][0])
        free = device.relax(state, Conditions(inputs, name, homes.step_hours), len(self.weight))
        if free is None:
            raise NoBoundError(f"the device '{name}' has no convex model (a `relax` method)")
        spread = _selection(owners, len(homes))
        for part, kw in enumerate((free.p_kw, free.q_kvar)):
            self.flexible[part] = self.flexible[part] + (kw / units.base_kw) @ spread
        self.reach[owners] += free.most_kva / units.base_kw
        utility = cp.sum(times(self.discount * units.per_currency, free.utility), axis=0)
        self.utility = self.utility + utility @ spread
        self.constraints += free.constraints

    def _play(self, policy: Policy) -> tuple[Clearing, np.ndarray]:
        """The market under the policy, and the utilities of each step."""
        setup, homes, rows = self.setup, self.setup.households, []
        states = homes.start({name: values[0] for name, values in self.inputs.items()})
        for time in range(len(self.weight)):
            now: Mapping[str, Any] = {k: v[time % len(v)] for k, v in self.inputs.items()}
            features = ops.stack(setup.features(homes, states, now), homes.demand_kw)
            step = homes.step(states, list(policy.act(features).T), now)
            rows.append((step.p_kw, step.q_kvar, step.utility))
            states = step.states
        p, q, utility = np.stack(rows, axis=1)
        base_kw, lmp, hour = setup.units.base_kw, self.inputs["lmp"], self.inputs["hour"]
        return setup.cost.clear(
            p / base_kw, q / base_kw, lmp, hour
        ), utility * setup.units.per_currency

    def _maximise(self, objective: Any, rules: list[Any]) -> float:
        problem = cp.Problem(cp.Maximize(objective), self.constraints + rules)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # The status is checked below.
                problem.solve(cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND, **_TOLERANCES)
        except cp.SolverError as error:
            raise NoBoundError(f"the convex solver failed ({error})") from None
        if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise NoBoundError(f"the convex solver ended as {problem.status}")
        return float(problem.value)


# An "inaccurate" solution meets the reduced tolerances.
_TOLERANCES = {"tol_gap_rel": 1e-7, "reduced_tol_gap_rel": 1e-5, "reduced_tol_feas": 1e-6}


def _below_bill(setup: Setup, market: Clearing) -> tuple[Any, tuple[Any, Any], Slope]:
    """A quadratic in a prosumer's change of load that is nowhere above its bill.

    Without congestion it is the bill. The congestion term is convex, so its tangent lies below.
    """
    tariff, p, q = setup.tariff, market.p, market.q
    if type(tariff) not in (Nodal, Externality, Uniform, Flat, TimeOfUse):
        raise NoBoundError(f"the tariff '{tariff.name}' has no convex model")
    prices = tariff.prices(market)
    if isinstance(tariff, Nodal | Externality):
        own = Slope(*(float(isinstance(tariff, Nodal)) * part for part in market.curvature))
        level = Externality().bill(p, q, market) + own.form(p, q) / 2
        curve = [a + b for a, b in zip(own, market.curvature, strict=True)]
    else:
        own, level = tariff.slope(market), tariff.bill(p, q, market)
        curve = [2 * part for part in own]
    rise_p, rise_q = own.times(p, q)
    gradient = prices.p[:, setup.cost.bus] + rise_p, prices.q[:, setup.cost.bus] + rise_q
    return level, gradient, Slope(*(np.broadcast_to(part, p.shape) for part in curve))


def _above_square(center: Sequence[Any], more: Sequence[Any], reach: np.ndarray) -> Any:
    """Linear, and at least |center + more|^2 wherever |more| is within the reach."""
    (p, q), (more_p, more_q) = center, more
    return p**2 + q**2 + reach**2 + times(2 * p, more_p) + times(2 * q, more_q)


def _squares(weight: Any, expression: Any) -> Any:
    return cp.sum_squares(times(np.sqrt(weight), expression)) if np.any(weight) else 0


def _selection(columns: np.ndarray, width: int) -> sparse.csr_array:
    """The matrix that adds entry i of a row vector to entry `columns[i]` of the result."""
    rows = np.arange(len(columns))
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), (len(rows), width))
