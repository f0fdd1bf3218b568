"""The DSO's cost and the built-in tariffs as numba kernels; tests hold them to `abm.market`.

A row holds one quantity for all steps and rollouts of a block, so every inner loop is a long,
plain one that the compiler vectorises. Constants come from arrays, to stay in their precision.
"""

from typing import Any, NamedTuple

import numba
import numpy as np

from abm.market.tariffs import Externality, Nodal, Retail
from abm.scenario.setup import Setup

# No fastmath: with it, a kernel from the disk cache can round otherwise than a fresh one.
# No kernel allocates, so none needs numba's runtime, which would count references to every view.
_OPTIONS: Any = {"cache": True, "nogil": True, "error_model": "numpy", "_nrt": False}
kernel: Any = numba.njit(**_OPTIONS)

TILE = 512  # Steps times lanes in one pass over the buses, so that the pass stays in cache.


class Network(NamedTuple):
    """A scenario's market as arrays."""

    parent: np.ndarray
    branch: np.ndarray
    """By bus: r, x, the limit, and the fixed p and q."""
    bus: np.ndarray
    curvature: np.ndarray
    """By prosumer, of the cost that the tariff prices: pp and qq per unit of LMP; pp; pq; qq."""
    slot: np.ndarray
    """By bus, where its branch's flow is kept if it has a priced limit; else -1."""
    limited_above: np.ndarray
    """By bus, the nearest bus at or above it that has a slot; else -1."""
    weights: np.ndarray
    """w; congestion; the LMP's slope; the slope priced; whether the network is priced; whether a
    bill is load times price; one half."""


def describe(setup: Setup, dtype: type) -> Network:
    cost, grid, tariff = setup.cost, setup.cost.grid, setup.tariff
    w, priced = cost.voltage_weight, float(isinstance(tariff, Nodal | Externality))
    slope = (1 - w) * cost.price_slope
    priced_slope = 0.0 if isinstance(tariff, Retail) else slope
    limited = np.isfinite(setup.limit) & (cost.congestion is not None)
    above = np.full(len(limited), -1)
    for bus, parent in enumerate(grid.parent.tolist() if limited.any() else ()):
        above[bus] = bus if limited[bus] else above[parent] if parent >= 0 else -1
    own = 2 * priced * np.stack([grid.path_r, w * grid.sum_rr, w * grid.sum_rx, w * grid.sum_xx], 1)
    own[:, 1] += priced_slope
    congestion = cost.congestion.weight if cost.congestion else 0.0
    by_price = not isinstance(tariff, Externality)
    return Network(
        grid.parent.copy(),
        np.stack([grid.r, grid.x, setup.limit, cost.fixed_p, cost.fixed_q], 1).astype(dtype),
        cost.bus.astype(np.int64),
        own[cost.bus].astype(dtype),
        np.where(limited, np.cumsum(limited) - 1, -1),
        above,
        np.array([w, congestion, slope, priced_slope, priced, by_price, 0.5], dtype),
    )


@kernel
def add(total: Any, more: Any) -> None:
    for i in range(len(more)):
        total[i] += more[i]


@kernel
def clear(
    net: Any, money_lmp: Any, energy: Any, buses: Any, kept: Any, tile: Any, out: Any
) -> None:
    """Turn the loads in `buses` [2, bus, row] into prices without their congestion part.

    Writes C to `out[0]`, the cost that the tariff prices to `out[1]`, and the flows of the limited
    branches to `kept`. `tile` is scratch space of shape [buses + 3, TILE].
    """
    count, parent = len(net.parent), net.parent
    w, congestion, slope, priced_slope, priced, _, half = net.weights
    for low in range(0, len(money_lmp), TILE):
        high = min(low + TILE, len(money_lmp))
        size = high - low
        lmp, base = money_lmp[low:high], energy[low:high]
        load, cost, zeros = tile[count, :size], tile[count + 1, :size], tile[count + 2, :size]
        tile[count:] = 0
        for bus in range(count - 1, -1, -1):
            if parent[bus] < 0:
                add(load, buses[0, bus, low:high])
            else:
                add(buses[0, parent[bus], low:high], buses[0, bus, low:high])
                add(buses[1, parent[bus], low:high], buses[1, bus, low:high])
        for bus in range(count):
            r, x, limit = net.branch[bus, 0], net.branch[bus, 1], net.branch[bus, 2]
            p, q, v = buses[0, bus, low:high], buses[1, bus, low:high], tile[bus, :size]
            above = tile[parent[bus], :size] if parent[bus] >= 0 else zeros
            for i in range(size):
                v[i] = above[i] - r * p[i] - x * q[i]
            for i in range(size):
                cost[i] += lmp[i] * r * (p[i] * p[i] + q[i] * q[i]) + w * v[i] * v[i]
            if net.slot[bus] >= 0:
                kept_p, kept_q = kept[0, net.slot[bus], low:high], kept[1, net.slot[bus], low:high]
                for i in range(size):
                    kept_p[i], kept_q[i] = p[i], q[i]
                for i in range(size):
                    cost[i] += _overload_cost(p[i], q[i], limit, congestion)
        for bus in range(count - 1, -1, -1):
            if parent[bus] >= 0:
                add(tile[parent[bus], :size], tile[bus, :size])
        for bus in range(count):
            p, q, v = buses[0, bus, low:high], buses[1, bus, low:high], tile[bus, :size]
            if parent[bus] < 0:
                for i in range(size):
                    p[i], q[i] = base[i] + priced_slope * load[i], 0
                continue
            r, x = priced * net.branch[bus, 0] / half, priced * net.branch[bus, 1] / half
            above_p, above_q = buses[0, parent[bus], low:high], buses[1, parent[bus], low:high]
            for i in range(size):
                p[i] = above_p[i] + r * (lmp[i] * p[i] - w * v[i])
            for i in range(size):
                q[i] = above_q[i] + r * lmp[i] * q[i] - x * w * v[i]
        social, charged = out[0, low:high], out[1, low:high]
        for i in range(size):
            social[i] = (lmp[i] + half * slope * load[i]) * load[i] + cost[i]
        for i in range(size):
            charged[i] = (base[i] + half * priced_slope * load[i]) * load[i] + priced * cost[i]


@kernel
def charge(net: Any, n: int, lmp: Any, buses: Any, own: Any, metered: Any, out: Any) -> None:
    """Prosumer n's bill for the load in `own[:2]`, where the load in `metered[:2]` was priced.

    Writes the bill's gradient to `own[3:5]` and the bill to `out[2]`, and adds the prosumer's term
    of the potential to `out[1]`.
    """
    per_lmp, pp, pq, qq = net.curvature[n]
    by_price, half = net.weights[5], net.weights[6]
    p, q, was_p, was_q = own[0], own[1], metered[0], metered[1]
    price_p, price_q = buses[0, net.bus[n]], buses[1, net.bus[n]]
    on_p, on_q, charged, bill = own[3], own[4], out[1], out[2]
    for i in range(len(lmp)):
        on_p[i] = price_p[i] + (per_lmp * lmp[i] + pp) * (p[i] - was_p[i]) + pq * (q[i] - was_q[i])
    for i in range(len(lmp)):
        on_q[i] = price_q[i] + pq * (p[i] - was_p[i]) + (per_lmp * lmp[i] + qq) * (q[i] - was_q[i])
    for i in range(len(lmp)):
        rise_p = (per_lmp * lmp[i] + pp) * p[i] + pq * q[i]
        rise_q = pq * p[i] + (per_lmp * lmp[i] + qq) * q[i]
        power = half * (p[i] * rise_p + q[i] * rise_q)
        bill[i] = p[i] * on_p[i] + q[i] * on_q[i] - power + by_price * power
        charged[i] += by_price * power
        on_p[i] += by_price * rise_p
        on_q[i] += by_price * rise_q


@kernel
def peak(p: Any, q: Any, size: int) -> float:
    """The largest apparent power in two rows."""
    most = p[0] - p[0]
    for i in range(size):
        most = max(most, p[i] * p[i] + q[i] * q[i])
    return np.sqrt(most)


@kernel
def charge_congestion(
    net: Any, n: int, size: int, kept: Any, peaks: Any, own: Any, metered: Any, bill: Any
) -> None:
    """Add to `charge` the limited branches above prosumer n that it could overload."""
    weight, by_price, half = net.weights[1], net.weights[5], net.weights[6]
    p, q, was_p, was_q, on_p, on_q = own[0], own[1], metered[0], metered[1], own[3], own[4]
    reach = peak(p, q, size) + peak(was_p, was_q, size)
    bus = net.limited_above[net.bus[n]]
    while bus >= 0:
        slot, limit = net.slot[bus], net.branch[bus, 2]
        flow_p, flow_q = kept[0, slot], kept[1, slot]
        for i in range(size if peaks[slot] + reach > limit else 0):
            rest_p, rest_q = flow_p[i] - was_p[i], flow_q[i] - was_q[i]
            full_p, full_q = rest_p + p[i], rest_q + q[i]
            square = full_p * full_p + full_q * full_q
            if not by_price:
                bill[i] -= _overload_cost(rest_p, rest_q, limit, weight)
            if square <= limit * limit:
                continue
            apparent = np.sqrt(square)
            across = weight / half * (apparent - limit) / (limit * apparent)
            if by_price:
                along = weight / half * (full_p * p[i] + full_q * q[i]) / (square * apparent)
                bill[i] += across * (full_p * p[i] + full_q * q[i])
                on_p[i] += (across + along) * full_p + across * p[i]
                on_q[i] += (across + along) * full_q + across * q[i]
            else:
                bill[i] += _overload_cost(full_p, full_q, limit, weight)
                on_p[i] += across * full_p
                on_q[i] += across * full_q
        bus = net.limited_above[net.parent[bus]] if net.parent[bus] >= 0 else -1


@kernel
def _overload_cost(p: float, q: float, limit: float, weight: float) -> float:
    overload = max(np.sqrt(p * p + q * q), limit) - limit
    return weight * overload * overload / limit
