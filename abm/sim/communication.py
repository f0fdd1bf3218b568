"""Messages that are lost, late or inexact, and a DSO that copes with them.

A meter resends a lost reading each step until it gets through. Meanwhile the DSO prices the step
on an estimate and charges for that. When the reading comes it sends the final bill, for the true
load with everyone else as they were priced, and charges the difference. Money always moves at both
ends at once; only the notice of it can be lost, and that is not sent again.
"""

import math
from typing import Any, NamedTuple

import mesa
import numpy as np

from abm.market.clearing import Clearing
from abm.scenario.setup import Setup
from abm.signals.randomness import Draws, normals, uniform
from abm.sim.dso import Dso

_STENCIL = np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1)])


class Channel:
    """The seeded fate of each message. Arrays are [steps, prosumers]."""

    def __init__(self, setup: Setup, draws: Draws) -> None:
        settings, homes = setup.scenario.learning, setup.households
        self.loss, self.noise = settings.message_loss, settings.meter_noise
        self.longest_delay = math.ceil(round(settings.delay_hours / setup.step_hours, 9))
        self._spread = self.noise * np.hypot(homes.demand_kw, homes.demand_kvar)
        self._spread /= setup.units.base_kw
        streams = "reading.loss", "reading.delay", "bill.loss", "bill.delay", "meter.p", "meter.q"
        self._keys = {name: draws.private_keys(name, len(homes))[0] for name in streams}

    @property
    def usual_wait(self) -> int:
        """The steps within which 99% of the bills that are not lost arrive."""
        resent = math.ceil(math.log(0.01) / math.log(self.loss)) if self.loss else 0
        return resent + 2 * self.longest_delay

    def measure(self, steps: np.ndarray, load: np.ndarray) -> np.ndarray:
        """What the meters read for a load of shape [steps, prosumers, 2]."""
        if not self.noise:
            return load
        errors = [normals(self._keys[f"meter.{part}"], steps) for part in "pq"]
        return load + self._spread[:, None] * np.stack(errors, axis=-1)

    def reading_lag(self, steps: np.ndarray) -> np.ndarray:
        """The steps until a reading reaches the DSO."""
        lag = self._delay("reading", steps)
        if self.loss:
            lag += np.floor(np.log(self._draw("reading.loss", steps)) / math.log(self.loss))
        return lag

    def bill_lag(self, steps: np.ndarray) -> np.ndarray:
        """The steps until a final bill, once sent, reaches the prosumer; infinite if it is lost."""
        lag = self._delay("bill", steps)
        if self.loss:
            lag[self._draw("bill.loss", steps) < self.loss] = np.inf
        return lag

    def _delay(self, message: str, steps: np.ndarray) -> np.ndarray:
        if not self.longest_delay:
            return np.zeros((len(steps), len(self._spread)))
        return np.floor(self._draw(f"{message}.delay", steps) * (self.longest_delay + 1))

    def _draw(self, stream: str, steps: np.ndarray) -> np.ndarray:
        return uniform(self._keys[stream], steps[:, None])


class Retail(NamedTuple):
    """What each household's retail tariff adds, for its true load; shape [steps, prosumers]."""

    charge: np.ndarray
    rate: np.ndarray


class Statement(NamedTuple):
    """Some steps of one day; arrays are [steps, prosumers, ...]."""

    charged: np.ndarray
    """What was taken from each account in the step, corrections of earlier steps included."""
    final: np.ndarray
    """The step's final bill, which is sent once its reading is in."""
    posted: np.ndarray
    """What that bill says beside its amount; see `Experience.posted`."""


class SettlingDso(Dso):
    """Takes a missing reading to be the latest that it had, at midnight, for that time of day.

    Attributes:
        estimated: How many readings it has had to estimate.
        total_final: The sum of all final bills, sent or not. That is `total_revenue` plus
            `unsettled`.
    """

    def __init__(self, model: mesa.Model) -> None:
        super().__init__(model)
        setup: Setup = self.model.setup
        homes, steps = setup.households, setup.steps_per_day
        mean = np.stack([homes.demand_kw, homes.demand_kvar], axis=-1) / setup.units.base_kw
        self.estimated, self.total_final = 0, 0.0
        self._scale = np.hypot(*mean.T) + 1e-9
        self._profile = np.tile(mean, (steps, 1, 1))
        self._latest, self._latest_step = self._profile.copy(), np.full((steps, len(homes)), -1.0)
        # Readings under way: step, prosumer, arrival, p, q and the correction. A correction depends
        # only on the reading and on how its step was priced, so it is worked out ahead.
        self._open = np.zeros((0, 6))
        self._priced: tuple[np.ndarray, float, float, np.ndarray] | None = None

    @property
    def unsettled(self) -> float:
        """What will be charged, or if negative repaid, when the readings under way arrive."""
        return float(self._open[:, 5].sum())

    def settle(
        self,
        steps: np.ndarray,
        lmp: np.ndarray,
        hour: np.ndarray,
        readings: np.ndarray,
        lag: np.ndarray,
        with_prices: bool,
        retail: Retail,
    ) -> Statement:
        """Price and bill consecutive steps of one day. `readings` is [steps, prosumers, 2]."""
        slots, late = steps % len(self._profile), lag > 0
        if slots[0] == 0:
            self._profile = self._latest.copy()
        load = np.where(late[..., None], self._profile[slots], readings)
        market = self.cost.clear(load[..., 0], load[..., 1], lmp[:, None], hour[:, None])
        final = charged = self.tariff.bill(market.p, market.q, market) * self.step_hours
        self._latest[slots] = np.where(late[..., None], self._latest[slots], readings)
        self._latest_step[slots] = np.where(late, self._latest_step[slots], steps[:, None])
        if late.any():
            true = self.tariff.bill(readings[..., 0], readings[..., 1], market) * self.step_hours
            final, (time, who) = np.where(late, true, charged), np.nonzero(late)
            columns = steps[time], who, steps[time] + lag[late], readings[late]
            self._open = np.vstack(
                [self._open, np.column_stack([*columns, (final - charged)[late]])]
            )
        if len(self._open):
            charged = charged + self._corrections(steps)
        charged, final = charged + retail.charge, final + retail.charge
        self.estimated += int(late.sum())
        self.total_final += float(final.sum())
        self.total_revenue += float(charged.sum())
        self.total_cost += float(market.social_cost.sum()) * self.step_hours
        self._priced = load[-1], float(lmp[-1]), float(hour[-1]), retail.rate[-1]
        posted = load[..., :0]
        if with_prices:
            posted = self._postings(market, readings - load)
            posted[..., 0] += retail.rate
        return Statement(charged, final, posted)

    def post(self) -> tuple[np.ndarray, np.ndarray]:
        """Show the last step that was settled, and return each prosumer's two prices in it."""
        assert self._priced is not None
        load, lmp, hour, rate = self._priced
        market = self.cost.clear(load[:, 0], load[:, 1], lmp, hour)
        prices = self.tariff.prices(market)
        self._last = market, prices._replace(energy=prices.energy + self.cost.mean_by_bus(rate))
        return prices.p[self.cost.bus] + rate, prices.q[self.cost.bus]

    def state(self) -> dict[str, Any]:
        names = "estimated", "total_final", "total_revenue", "total_cost"
        return {n: getattr(self, n) for n in (*names, "_latest", "_latest_step", "_open")}

    def restore(self, state: dict[str, Any]) -> None:
        for name in self.state():
            setattr(self, name, state[name])

    def _corrections(self, steps: np.ndarray) -> np.ndarray:
        """Take in the readings that arrive in these steps."""
        arrived = self._open[:, 2] <= steps[-1]
        rows, self._open = self._open[arrived], self._open[~arrived]
        step, who, arrival = rows[:, :3].astype(np.int64).T
        amounts = np.zeros((len(steps), len(self._scale)))
        np.add.at(amounts, (arrival - steps[0], who), rows[:, 5])
        slot = step % len(self._profile)
        np.maximum.at(self._latest_step, (slot, who), step)
        newest = self._latest_step[slot, who] == step
        self._latest[slot[newest], who[newest]] = rows[newest, 3:5]
        return amounts

    def _postings(self, market: Clearing, error: np.ndarray) -> np.ndarray:
        """Each prosumer's prices at its true load, their slope, and the curvature of its bill."""
        prices, slope, size = self.tariff.prices(market), self.tariff.slope(market), self._scale
        # Differences serve any tariff, and are exact where the bill is quadratic.
        more_p, more_q = (part[:, None, None] * size for part in _STENCIL.T)
        if not market.dso.network.is_linear:  # Seven AC flows for each meter would take too long.
            market = market.to_second_order()
        bills = self.tariff.bill(market.p + more_p, market.q + more_q, market)
        pp, qq, both = (bills[1::2] + bills[2::2] - 2 * bills[0]) / size**2
        pq = (both - pp - qq) / 2
        off_p, off_q = error[..., 0], error[..., 1]
        own_p, own_q = slope.times(off_p, off_q)
        price_p = prices.p[:, self.cost.bus] + pp * off_p + pq * off_q - own_p
        price_q = prices.q[:, self.cost.bus] + pq * off_p + qq * off_q - own_q
        return np.stack(np.broadcast_arrays(price_p, price_q, *slope, pp, pq, qq), axis=-1)
