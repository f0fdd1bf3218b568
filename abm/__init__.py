"""Nodal pricing on distribution feeders.

    scenario = abm.Scenario.load("case33bw")
    policy = abm.solve_equilibrium(scenario)
    model = abm.MarketModel(scenario, policy, rng=1)
    model.step()

The names in `__all__` are the public API. Each is imported when it is first used.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

_HOMES = {
    "Bill": "sim.messages",
    "Cost": "market.cost",
    "CurrencyTariff": "market.in_currency",
    "Device": "devices.base",
    "Dso": "sim.dso",
    "Feeder": "grid.feeder",
    "Idle": "policies.rules",
    "InputError": "common.errors",
    "Learner": "learning.learner",
    "LearningModel": "sim.learning",
    "MarketModel": "sim.model",
    "MeterReading": "sim.messages",
    "Observation": "policies.observation",
    "Outcome": "devices.base",
    "Policy": "policies.trained",
    "Potential": "equilibrium.autograd",
    "PriceSignal": "sim.messages",
    "PriceThreshold": "policies.rules",
    "Prosumer": "sim.prosumer",
    "RetailTariff": "market.own_bills",
    "RollingHorizon": "policies.home_rules",
    "SelfConsumption": "policies.home_rules",
    "Scenario": "scenario.schema",
    "Size": "devices.base",
    "Tariff": "market.tariffs",
    "certify": "equilibrium.certificate",
    "dashboard": "app.page",
    "evaluate": "equilibrium.evaluation",
    "learn": "study.learn",
    "load_feeder": "formats.feeders.sources",
    "make_feeder_component": "app.component",
    "make_plant": "grid.plant",
    "ops": "common",
    "read_series": "formats.series",
    "size": "devices.base",
    "solve_equilibrium": "equilibrium.solve",
    "solve_with_recovery": "study.recovery",
    "sweep": "study.sweep",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:  # For editors and type checkers.
    from abm.app.component import make_feeder_component as make_feeder_component
    from abm.app.page import dashboard as dashboard
    from abm.common import ops as ops
    from abm.common.errors import InputError as InputError
    from abm.devices.base import Device as Device
    from abm.devices.base import Outcome as Outcome
    from abm.devices.base import Size as Size
    from abm.devices.base import size as size
    from abm.equilibrium.autograd import Potential as Potential
    from abm.equilibrium.certificate import certify as certify
    from abm.equilibrium.evaluation import evaluate as evaluate
    from abm.equilibrium.solve import solve_equilibrium as solve_equilibrium
    from abm.formats.feeders.sources import load_feeder as load_feeder
    from abm.formats.series import read_series as read_series
    from abm.grid.feeder import Feeder as Feeder
    from abm.grid.plant import make_plant as make_plant
    from abm.learning.learner import Learner as Learner
    from abm.market.cost import Cost as Cost
    from abm.market.in_currency import CurrencyTariff as CurrencyTariff
    from abm.market.own_bills import RetailTariff as RetailTariff
    from abm.market.tariffs import Tariff as Tariff
    from abm.policies.home_rules import RollingHorizon as RollingHorizon
    from abm.policies.home_rules import SelfConsumption as SelfConsumption
    from abm.policies.observation import Observation as Observation
    from abm.policies.rules import Idle as Idle
    from abm.policies.rules import PriceThreshold as PriceThreshold
    from abm.policies.trained import Policy as Policy
    from abm.scenario.schema import Scenario as Scenario
    from abm.sim.dso import Dso as Dso
    from abm.sim.learning import LearningModel as LearningModel
    from abm.sim.messages import Bill as Bill
    from abm.sim.messages import MeterReading as MeterReading
    from abm.sim.messages import PriceSignal as PriceSignal
    from abm.sim.model import MarketModel as MarketModel
    from abm.sim.prosumer import Prosumer as Prosumer
    from abm.study.learn import learn as learn
    from abm.study.recovery import solve_with_recovery as solve_with_recovery
    from abm.study.sweep import sweep as sweep


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'abm' has no attribute '{name}'")
    if name == "ops":
        return importlib.import_module("abm.common.ops")
    return getattr(importlib.import_module(f"abm.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
