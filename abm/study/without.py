"""The same feeder without some of its devices, to set a market beside."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from abm.common.errors import InputError, suggest
from abm.common.progress import Progress, renamed, silent
from abm.scenario.schema import Scenario
from abm.study.recovery import solve_with_recovery
from abm.study.simulation import Simulation, simulate


class Without(NamedTuple):
    """The other devices have their own equilibrium, under the same tariff and on the same draws."""

    devices: tuple[str, ...]
    training: dict[str, Any]
    simulation: Simulation

    def summary(self, tariff: str, result: Simulation) -> dict[str, Any]:
        """Its totals, and how mean bills in `result` differ from its own."""
        owns = result.setup.households.owns
        owners = np.any([owns[name] > 0 for name in self.devices], axis=0)
        change = result.bills - self.simulation.bills
        if not (result.has_true_bills and self.simulation.has_true_bills):
            change *= math.nan
        return {
            "removed": list(self.devices),
            "tariff": tariff,
            "converged": self.training["converged"],
            "solver_limits": self.training.get("limits"),
            **self.simulation.totals(),
            "owners": int(owners.sum()),
            "owners_change": change[owners].mean() if owners.any() else None,
            "others_change": None if owners.all() else change[~owners].mean(),
        }


def removed_devices(scenario: Scenario) -> tuple[str, ...]:
    """Those of `evaluation.without`, checked. Call it before any long work."""
    names = tuple(dict.fromkeys(scenario.evaluation.without or ()))
    for name in names:
        if name not in scenario.devices:
            raise InputError(
                f"--without (evaluation.without): the scenario has no device '{name}'. "
                f"{suggest(name, scenario.devices)} To add one, set devices.NAME.share."
            )
    return names


def with_share(scenario: Scenario, devices: Sequence[str], share: float | None) -> Scenario:
    """No bus keeps a share of its own of these devices. None leaves their overall share."""
    changes: dict[str, Any] = {}
    for name in devices:
        key = f'devices."{name}"'
        changes |= {f'{key}.at."{bus}".share': None for bus in scenario.devices[name].at}
        changes |= {} if share is None else {f"{key}.share": share}
    return scenario.changed(changes)


def solve_without(scenario: Scenario, progress: Progress = silent) -> Without | None:
    """None unless the scenario asks for it."""
    if not (devices := removed_devices(scenario)):
        return None
    bare, name = with_share(scenario, devices, 0.0), f"without {', '.join(devices)}"
    policy = solve_with_recovery(bare, progress=renamed(progress, f"Training {name}"))
    run = simulate(bare, policy, progress=renamed(progress, f"Simulating {name}"))
    return Without(devices, dict(policy.training), run)
