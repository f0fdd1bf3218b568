"""The distribution system operator."""

from typing import TYPE_CHECKING

import mesa
import numpy as np
import pandas as pd

from abm.common.errors import InputError
from abm.market.cost import Clearing, Prices
from abm.sim.messages import Bills, MeterReadings, PriceSignal

if TYPE_CHECKING:
    from abm.sim.model import MarketModel


class Dso(mesa.Agent):
    """Knows the network and the meter readings. It never sees a device or a policy."""

    def __init__(self, model: "MarketModel") -> None:
        super().__init__(model)
        setup = model.setup
        self.feeder, self.cost, self.tariff = setup.feeder, setup.cost, setup.tariff
        self.step_hours = setup.step_hours
        self.total_revenue = self.total_cost = 0.0
        self._last: tuple[Clearing, Prices] | None = None

    def clear(self, signal: PriceSignal, readings: MeterReadings) -> Bills:
        """Solve the linear grid for the readings, post prices, and bill every prosumer."""
        market = self.cost.clear(readings.p, readings.q, signal.lmp, signal.hour)
        prices, bus = self.tariff.prices(market), self.cost.bus
        amounts = self.tariff.bill(readings.p, readings.q, market) * self.step_hours
        self._last = market, prices
        self.total_revenue += float(amounts.sum())
        self.total_cost += market.cost.item() * self.step_hours
        return Bills(signal.step, readings.prosumers, prices.p[bus], prices.q[bus], amounts)

    @property
    def clearing(self) -> Clearing:
        """The grid in the last step."""
        return self._posted()[0]

    @property
    def prices(self) -> pd.DataFrame:
        """The last step's real and reactive prices and their parts, by bus, in model units."""
        return pd.DataFrame(self.price_columns(), index=pd.Index(self.feeder.buses, name="bus"))

    @property
    def voltages(self) -> pd.Series:
        """The last step's voltages in the linear model, by bus, in per unit."""
        index = pd.Index(self.feeder.buses, name="bus")
        return pd.Series(self.voltage_column(), index, name="v_linear")

    def price_columns(self) -> dict[str, np.ndarray]:
        prices = self._posted()[1]
        return {"price_p": prices.p, "price_q": prices.q, **prices._asdict()}

    def voltage_column(self) -> np.ndarray:
        return self.feeder.source_voltage + self.clearing.flows.deviation

    def _posted(self) -> tuple[Clearing, Prices]:
        if self._last is None:
            raise InputError("The DSO prices a step after metering it. Call model.step() first.")
        return self._last

    def __repr__(self) -> str:
        text = (
            f"DSO of {self.feeder.name}: {self.tariff.name} tariff, w={self.cost.voltage_weight:g}"
        )
        if self._last:
            text += f", real prices {self._last[1].p.min():.3g} to {self._last[1].p.max():.3g}"
        return f"<{text}>"
