"""Find the scarcity prices under which the equilibrium holds the grid's limits.

Each stage trains, then counts the steps that break a limit in AC, on draws that training does not
use. The penalties of the limits that break get steeper and start earlier, until few enough do.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from abm.equilibrium.engines import engine_for
from abm.equilibrium.play import Excess
from abm.market.scarcity import UNSOLVED_RISK, Penalty, Scarcity
from abm.policies.trained import Policy
from abm.scenario.setup import Setup
from abm.signals.randomness import Draws

Train = Callable[[Setup, Policy, str, bool], Policy]
"""Continues from a policy under a stage's name: for one round, or if True until it converges."""

_KINDS = Scarcity._fields
_STEEPER = 3.0
_MOST_STAGES = 9
_PATIENCE = 4  # Stages before giving up: a price that is too low to matter shows no progress.
_PROGRESS = 0.9
_COLD_WEIGHT = 0.1


@dataclass(frozen=True, eq=False)
class Breaches:
    """The `Excess` of many steps; each field has the shape [steps]."""

    excess: Excess
    setup: Setup

    @property
    def shares(self) -> dict[str, float]:
        return {kind: float((getattr(self.excess, kind) > 0).mean()) for kind in _KINDS}

    @property
    def share(self) -> float:
        return float(np.any([getattr(self.excess, kind) > 0 for kind in _KINDS], axis=0).mean())

    @property
    def depth(self) -> float:
        """The mean of all excesses. It falls with better control even while every step breaks."""
        return float(sum(getattr(self.excess, kind).clip(min=0).mean() for kind in _KINDS))

    @property
    def too_often(self) -> list[str]:
        """The kinds of limit whose penalty must rise; none if the limits hold."""
        shares, risk = self.shares, self.setup.scenario.market.limit_risk
        kinds = [kind for kind in _KINDS if self.share > risk and shares[kind] > risk / 4]
        return sorted({*kinds, *["collapse"] * (shares["collapse"] > UNSOLVED_RISK * risk)})

    def record(self) -> dict[str, Any]:
        """For `policy.training`."""
        network, excess = self.setup.cost.network, self.excess
        low, high = self.setup.scenario.market.voltage_band
        worst = []
        for kind, names, where, limit, sign in (
            ("low_voltage", network.node_names, excess.lowest_node, low, -1),
            ("high_voltage", network.node_names, excess.highest_node, high, 1),
            ("loading", network.branch_names, excess.fullest_branch, 1.0, 1),
        ):
            values = getattr(excess, kind)
            if values.max() > 0:
                element = names[int(where[values.argmax()])]
                found = {"value": limit + sign * float(values.max()), "limit": limit}
                worst.append(
                    {"element": element, "kind": kind, **found, "share": self.shares[kind]}
                )
        return {
            "held": not self.too_often,
            "broken_share": self.share,
            "unsolved_share": self.shares["collapse"],
            "risk": self.setup.scenario.market.limit_risk,
            "steps": len(excess.collapse),
            "worst": sorted(worst, key=lambda row: -row["share"]),
        }


class _Stage(NamedTuple):
    scarcity: Scarcity
    policy: Policy
    breaches: Breaches
    is_converged: bool


def hold_limits(setup: Setup, start: Policy, train: Train, draws: Draws) -> Policy:
    """The trained policy, with `scarcity` and `limits` in its record.

    If no prices hold the limits, it is that of the lowest prices which do about as well as any.
    """
    in_ac, scarcity = setup.in_ac(), setup.cost.objective.settings.scarcity
    judge = engine_for(in_ac, start)

    def breaches(policy: Policy) -> Breaches:
        rows = judge.play(policy, draws, ["limits"]).limits
        return Breaches(Excess(*rows.reshape(-1, rows.shape[-1]).T), in_ac)

    def stage(scarcity: Scarcity, policy: Policy, name: str, converge: bool) -> _Stage:
        policy = train(setup.with_scarcity(scarcity), policy, name, converge)
        return _Stage(scarcity, policy, breaches(policy), converge)

    if not _passes_on_scarcity(setup):
        return _recorded(stage(scarcity, start, "Training", True), priced=False)
    if "collapse" in breaches(start).too_often:  # Gentle prices first lead back from the cliff.
        gentle = Scarcity(*(Penalty(_COLD_WEIGHT * weight, margin) for weight, margin in scarcity))
        start = train(setup.with_scarcity(gentle), start, "Training", False)
    stages: list[_Stage] = []
    for number in range(1, _MOST_STAGES + 1):
        name = f"Pricing the limits, stage {number}"
        latest = stage(scarcity, stages[-1].policy if stages else start, name, False)
        if not latest.breaches.too_often:
            latest = stage(scarcity, latest.policy, name, True)
        stages.append(latest)
        if not latest.breaches.too_often:
            return _recorded(latest)
        if number > _PATIENCE and not _is_better(latest, stages[-3]):
            break
        for kind in latest.breaches.too_often:
            scarcity = scarcity.scaled(kind, _STEEPER, setup.scenario.market.voltage_band)
    best = next(one for one in stages if not any(_is_better(other, one) for other in stages))
    return _recorded(best if best.is_converged else stage(best.scarcity, best.policy, name, True))


def _is_better(one: _Stage, other: _Stage) -> bool:
    mine, theirs = one.breaches, other.breaches
    return mine.share * mine.depth < _PROGRESS**2 * theirs.share * theirs.depth


def _passes_on_scarcity(setup: Setup) -> bool:
    """Whether the tariff's bills depend on the penalty at all."""
    load = (setup.households.demand_kw + 1) / setup.units.base_kw
    bills = []
    for weight in (1.0, 2.0):
        everywhere = Scarcity(*(Penalty(weight, 2.0 + place) for place in range(len(_KINDS))))
        cost = replace(setup.with_scarcity(everywhere).cost, exact=False)
        market = cost.clear(load, load, 1.0)
        bills.append(setup.tariff.bill(market.p, market.q, market))
    return not np.array_equal(*bills)


def _recorded(stage: _Stage, priced: bool = True) -> Policy:
    limits = {**stage.breaches.record(), "priced": priced}
    record = {**stage.policy.training, "scarcity": stage.scarcity.as_record(), "limits": limits}
    return replace(stage.policy, training=record)
