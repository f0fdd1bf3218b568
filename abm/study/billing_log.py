"""Each household's bills by month, and the costs that it causes, gathered as a simulation runs."""

import heapq
import math
from dataclasses import dataclass

import numpy as np

from abm.market.own_bills import RetailTariff
from abm.sim.model import MarketModel

_PEAK_SHARE = 0.01  # Of the steps: those by which the network's cost is shared out.


@dataclass(frozen=True, eq=False)
class Billing:
    """Money is in model units, and the last axis is the prosumer."""

    months: tuple[str, ...]
    """As "YYYY-MM"; one empty name if the scenario has no dates."""
    month_shares: np.ndarray
    """How much of each was simulated."""
    bills: np.ndarray
    """By month, as the tariff bills them."""
    peak_kw: np.ndarray
    """By month, the highest import of a step."""
    from_rates: float
    """The part of all bills that `market.rate_scale` multiplies."""
    energy_cost: np.ndarray
    """Of the net load at the wholesale price."""
    marginal_losses: np.ndarray
    """The load at the price of the losses that one more unit of it adds."""
    peak_load: np.ndarray
    """The load in the feeder's busiest steps, counted in the direction of the feeder's flow."""

    def caused(self, real_cost: float, network_cost: float) -> np.ndarray:
        """Each household's part of both: its energy, its share of the losses, and of the peaks."""
        losses = real_cost - self.energy_cost.sum()
        return (
            self.energy_cost
            + losses * _shares(self.marginal_losses)
            + network_cost * _shares(self.peak_load)
        )


def _shares(weights: np.ndarray) -> np.ndarray:
    total = weights.sum()
    return weights / total if total > 0 else np.full(len(weights), 1 / len(weights))


class BillingLog:
    """Call `add` after each step of a market whose households stay the same."""

    def __init__(self, model: MarketModel) -> None:
        setup, self._model = model.setup, model
        steps, count, recording = (
            setup.simulation_steps,
            len(setup.households),
            setup.signals.recording,
        )
        self._months: tuple[str, ...] = ("",)
        self._shares: np.ndarray = np.zeros(1)
        self._month = np.zeros(steps, int)
        if recording is not None:
            period = recording.evaluation
            times = period.times[period.longest.start :][:steps].tz_localize(None)
            months, self._month = np.unique(times.to_numpy().astype("M8[M]"), return_inverse=True)
            per_step = 1 / (setup.steps_per_day * times.days_in_month.to_numpy())
            self._months, self._shares = tuple(map(str, months)), np.bincount(self._month, per_step)
        self._bills, self._peaks = np.zeros((2, len(self._months), count))
        self._energy, self._losses = np.zeros((2, count))
        self._busiest: list[tuple[float, int, np.ndarray]] = []
        self._kept, self._from_rates = math.ceil(_PEAK_SHARE * steps), 0.0

    def add(self) -> None:
        setup, homes, market = self._model.setup, self._model.homes, self._model.dso.clearing
        readings, bills, hours, bus = homes.readings, homes.bills, setup.step_hours, setup.cost.bus
        assert readings is not None and bills is not None
        month = self._month[readings.step]
        self._bills[month] += bills.amount
        self._peaks[month] = np.maximum(self._peaks[month], readings.p * setup.units.base_kw)
        is_retail = isinstance(setup.tariff, RetailTariff)
        self._from_rates += float(np.sum(readings.charges if is_retail else bills.amount))
        self._energy += hours * market.energy_price * readings.p
        if np.all(market.flows.solved):
            prices = market.prices
            self._losses += hours * prices.losses_p[bus] * readings.p
            self._losses += hours * prices.losses_q[bus] * readings.q
        flow = market.net_load.item()
        keep = heapq.heappush if len(self._busiest) < self._kept else heapq.heappushpop
        keep(self._busiest, (abs(flow), readings.step, np.sign(flow) * readings.p))

    def totals(self) -> Billing:
        return Billing(
            self._months,
            self._shares,
            self._bills,
            self._peaks,
            self._from_rates,
            self._energy,
            self._losses,
            np.mean([load for *_, load in self._busiest], axis=0),
        )
