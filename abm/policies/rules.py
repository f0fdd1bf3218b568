"""Policies that need no training."""

from dataclasses import dataclass

from abm.common.errors import InputError
from abm.policies.observation import Action, Observation


@dataclass(frozen=True)
class Idle:
    """Leave every device uncontrolled: the baseline of all gains."""

    def __call__(self, observation: Observation) -> Action:
        return {}


@dataclass(frozen=True)
class PriceThreshold:
    """Charge batteries and cars at full power when the LMP is low, and do the opposite when high.

    The thresholds are multiples of the reference price.
    """

    low: float = 0.8
    high: float = 1.2

    def __post_init__(self) -> None:
        if not self.low <= self.high:
            raise InputError(f"low ({self.low}) must not be above high ({self.high}). Swap them.")

    def __call__(self, observation: Observation) -> Action:
        power = float(observation.lmp < self.low) - float(observation.lmp > self.high)
        stores = (name for name, state in observation.devices.items() if "state_of_charge" in state)
        return {f"{name}.p": power for name in stores}
