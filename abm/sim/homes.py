"""What lies behind the meters: each prosumer's devices, policy and account, as rows of arrays.

Prosumers that run their part of one `Policy` are evaluated in a single array operation, in which
no row reads another. Any other prosumer is asked for its action in person.
"""

from typing import TYPE_CHECKING

import numpy as np

from abm.common import ops
from abm.common.ops import Array
from abm.devices.households import HouseholdStep
from abm.policies.observation import Observation
from abm.policies.trained import Policy
from abm.scenario.setup import Setup
from abm.sim.messages import Bills, MeterReadings, PriceSignal

if TYPE_CHECKING:
    from abm.sim.prosumer import Prosumer


class Homes:
    """The private side of the market. It sends meter readings and receives bills."""

    def __init__(self, setup: Setup, policy: Policy | None, first_inputs: dict[str, Array]) -> None:
        self.setup, self.policy = setup, policy
        self.in_person: dict[int, Prosumer] = {}
        self.states = setup.households.start(first_inputs)
        self.last: HouseholdStep | None = None
        self.inputs = first_inputs
        self.readings: MeterReadings | None = None
        self.bills: Bills | None = None
        self.total_bills = np.zeros(len(setup.households))
        # Added to the actions of `policy`: exploration, or actions that were chosen outside.
        self.offsets = np.zeros(setup.layout.shape[:2])

    def features(self, signal: PriceSignal, now: dict[str, Array]) -> np.ndarray:
        """What each policy sees; shape [prosumers, features]."""
        homes = self.setup.households
        columns = self.setup.features(homes, self.states, {**now, **dict(signal.state)})
        return ops.stack(columns, homes.demand_kw)

    def observation(
        self, index: int, signal: PriceSignal, now: dict[str, Array], features: np.ndarray
    ) -> Observation:
        """One prosumer's row of the state, and nothing of any other row."""
        homes = self.setup.households
        demand = float(now["demand"] if np.ndim(now["demand"]) == 0 else now["demand"][index])
        return Observation(
            signal.lmp,
            signal.hour,
            demand * homes.demand_kw.item(index),
            demand * homes.demand_kvar.item(index),
            {
                name: {key: float(values[index]) for key, values in state.items()}
                for name, state in self.states.items()
                if homes.owns[name][index]
            },
            dict(zip(self.setup.layout.features, features[index].tolist(), strict=True)),
        )

    def respond(self, signal: PriceSignal, now: dict[str, Array]) -> MeterReadings:
        """Every prosumer decides, its devices act, and its meter is read."""
        homes, layout, base_kw = self.setup.households, self.setup.layout, self.setup.units.base_kw
        features = self.features(signal, now)
        actions = self.policy.act(features) + self.offsets if self.policy else self.offsets.copy()
        for index, prosumer in self.in_person.items():
            action = prosumer.decide(self.observation(index, signal, now, features))
            actions[index] = layout.vector(action, prosumer.name)
        self.last, self.inputs = homes.step(self.states, list(actions.T), now), now
        self.states = self.last.states
        p, q = self.last.p_kw / base_kw, self.last.q_kvar / base_kw
        self.readings = MeterReadings(signal.step, homes.names, p, q)
        return self.readings

    def settle(self, bills: Bills) -> None:
        """Every prosumer receives its bill."""
        self.bills, self.total_bills = bills, self.total_bills + bills.amount
        for index, prosumer in self.in_person.items():
            prosumer.settle(bills[index])

    @property
    def utility(self) -> np.ndarray:
        """Each prosumer's utility over the last step, in model units."""
        per_currency = self.setup.units.per_currency
        return 0 * self.total_bills if self.last is None else self.last.utility * per_currency
