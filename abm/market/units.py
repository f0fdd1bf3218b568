"""Between model units and kW, kWh and currency."""

import math
from dataclasses import dataclass

from abm.common.ops import Array


@dataclass(frozen=True)
class Units:
    """The market's own power base and price scale."""

    base_mva: float
    reference_price: float
    """The price, per MWh, that is 1 in the model."""
    currency: str
    voltage_weight: float

    @property
    def base_kw(self) -> float:
        return 1000 * self.base_mva

    @property
    def has_currency(self) -> bool:
        """False at w = 1, where energy is free in the model and nothing converts to money."""
        return self.voltage_weight < 1

    @property
    def per_currency(self) -> float:
        """The model's value of one unit of currency."""
        return (1 - self.voltage_weight) / (self.reference_price * self.base_mva)

    def money(self, amount: Array) -> Array:
        """A bill, cost or welfare in currency; NaN at w = 1."""
        return amount / self.per_currency if self.has_currency else amount * math.nan

    def per_mwh(self, price: Array) -> Array:
        """A posted price in currency per MWh (or Mvarh); NaN at w = 1."""
        return self.money(price) / self.base_mva


def default_base_mva(total_load_mw: float) -> float:
    """The power of ten nearest, on a log scale, to the feeder's load."""
    return 10.0 ** round(math.log10(total_load_mw))
