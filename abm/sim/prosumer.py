"""The prosumer agent."""

import math
from collections.abc import Iterable
from functools import cached_property
from random import Random
from typing import TYPE_CHECKING, Any

import mesa
import numpy as np

from abm.common.errors import InputError, suggest
from abm.policies.observation import Action, Observation, Rule
from abm.policies.rules import Idle
from abm.policies.trained import Policy
from abm.sim.messages import Bill, MeterReading

if TYPE_CHECKING:
    from abm.sim.model import MarketModel


class Prosumer(mesa.Agent):
    """A household with private devices and a private policy. Set `policy` at any time."""

    model: "MarketModel"

    def __init__(self, model: "MarketModel", index: int) -> None:
        super().__init__(model)
        setup = model.setup
        self.index = index
        self.name = setup.households.names[index]
        self.bus = setup.feeder.buses[setup.cost.bus[index]]
        self._homes = model.homes
        self._policy: Rule | None = None

    def decide(self, observation: Observation) -> Action:
        """Choose an action from the prosumer's own state and the LMP."""
        return self.policy(observation)

    def settle(self, bill: Bill) -> None:
        """Receive the DSO's bill, and pass it on to a policy that has a `settle` method."""
        if listener := getattr(self._policy, "settle", None):
            listener(bill)

    @property
    def policy(self) -> Rule:
        """Any callable from an `Observation` to an action. Given a `Policy`, it takes its part."""
        if self._policy is not None:
            return self._policy
        return self._homes.policy[self.index] if self._homes.policy else Idle()

    @policy.setter
    def policy(self, policy: Rule | Policy) -> None:
        if isinstance(policy, Policy):
            policy.check_fits(self.model.setup.layout)
            policy = policy[self.index]
        if isinstance(policy, type) or not callable(policy):
            raise InputError(
                f"{policy!r} is no policy. Give abm.Idle(), abm.PriceThreshold(), a trained "
                "policy, or a function from an Observation to an action."
            )
        self._policy = policy
        self._homes.in_person[self.index] = self

    @property
    def devices(self) -> dict[str, dict[str, float]]:
        """The devices that it owns: the state of each now, and its power in the last step."""
        homes, last, shown = self._homes.setup.households, self._homes.last, {}
        for name, device in homes.devices.items():
            if homes.owns[name][self.index]:
                values = dict(device.readout(self._homes.states[name]))
                if last is not None:
                    values.update(p_kw=last.outcomes[name].p_kw, q_kvar=last.outcomes[name].q_kvar)
                shown[name] = {key: self._own(value) for key, value in values.items()}
        return shown

    @property
    def sizes(self) -> dict[str, dict[str, float]]:
        """The settings of the devices that it owns."""
        homes = self._homes.setup.households
        return {
            name: {key: self._own(getattr(device, key)) for key in device.sizes()}
            for name, device in homes.devices.items()
            if homes.owns[name][self.index]
        }

    @property
    def state_of_charge(self) -> float:
        """Of its first device that has one, from 0 to 1; NaN if none has."""
        stores = (s["state_of_charge"] for s in self.devices.values() if "state_of_charge" in s)
        return next(stores, math.nan)

    @property
    def demand_kw(self) -> float:
        """Its inelastic demand in the last step."""
        return self._own(self._homes.inputs["demand"] * self._homes.setup.households.demand_kw)

    @property
    def load_kw(self) -> float:
        """Its net consumption in the last step; NaN before the first."""
        return math.nan if self._homes.last is None else self._own(self._homes.last.p_kw)

    @property
    def reading(self) -> MeterReading | None:
        """The last message that it sent."""
        return self._homes.readings[self.index] if self._homes.readings else None

    @property
    def bill(self) -> Bill | None:
        """The last message that it received from the DSO."""
        return self._homes.bills[self.index] if self._homes.bills else None

    @property
    def total_bill(self) -> float:
        """All its bills so far, in model units."""
        return self._own(self._homes.total_bills)

    def _own(self, values: Any) -> float:
        return float(values[self.index] if np.ndim(values) else values)

    def __repr__(self) -> str:
        parts = [
            f"Prosumer {self.name} at bus {self.bus}: {', '.join(self.devices) or 'no device'}"
        ]
        if not math.isnan(self.state_of_charge):
            parts.append(f"{self.state_of_charge:.0%} charged")
        if self.bill:
            parts.append(f"load {self.load_kw:,.1f} kW, bill {self.bill.amount:.4g}")
        return f"<{', '.join(parts)}>"


class Prosumers(mesa.agent.AgentSet):
    """An agent set that also finds a prosumer by position (`[3]`) or by name (`["8"]`)."""

    def __init__(self, agents: Iterable[Prosumer], random: Random | None = None) -> None:
        self._in_order = list(agents)
        super().__init__(self._in_order, random=random)

    @cached_property
    def _by_name(self) -> dict[str, Prosumer]:
        return {prosumer.name: prosumer for prosumer in self._in_order}

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return self._in_order[key]
        if key not in self._by_name:
            raise InputError(f"There is no prosumer '{key}'. {suggest(key, self._by_name)}")
        return self._by_name[key]

    def __getstate__(self) -> dict[str, Any]:
        return {"agents": self._in_order, "random": self.random}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Prosumers.__init__(self, state["agents"], state["random"])

    def __repr__(self) -> str:
        return f"<{len(self):,} prosumers>"
