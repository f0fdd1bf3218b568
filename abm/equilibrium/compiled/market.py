"""The market's kernel: the grid and the tariff, for tiles of steps and rollouts.

No step depends on another, so a tile is just the next `tile_size` numbers of a row. The
kernel's two numbers say which share of the window's tiles to clear, and of how many shares.

    loads    [tile, prosumer, part]  the metered p and q
    own      [tile, prosumer, part]  the loads to bill, which the bill's derivatives replace
    public   [row, tile]             the signals of `PUBLIC_ROWS`
    bills    [tile, prosumer]
    feeder   [row, tile]             the rows of `FEEDER_ROWS`
"""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from abm.common import ops
from abm.common.compiler.kernel import Kernel
from abm.common.compiler.machine import Function
from abm.common.compiler.tracing import Evaluation
from abm.equilibrium.compiled.draws import FIRST_TILE, TILE_MASK, TILES
from abm.equilibrium.compiled.market_formulas import BY_ORDER, MarketFormulas
from abm.equilibrium.play import Excess
from abm.grid.network import Quantity
from abm.market.clearing import DsoCost
from abm.market.kernel import Cleared, GridKernel

PUBLIC_ROWS = ("lmp", "hour")
FEEDER_ROWS = ("welfare", "potential", *Excess._fields)

_CACHED_CONNECTIONS = 20_000
_AHEAD = 16  # Prosumers.


def tile_size(dso: DsoCost) -> int:
    """Two vectors hide the wait for a bus's parent, unless their rows overflow the cache."""
    return 16 if dso.network.connections > _CACHED_CONNECTIONS else 32


def compile_market(
    dso: DsoCost,
    formulas: MarketFormulas,
    wanted: Collection[str],
    dtype: type,
) -> Function:
    kernel = Kernel(dtype, tile_size(dso))
    bills, feeder = kernel.array("bills", 2), kernel.array("feeder", 2)
    job = kernel.array("job", 1, np.int64, table=True)
    begin, end = (job[FIRST_TILE] + job[TILES] * (kernel.first + k) // kernel.last for k in (0, 1))
    for tile in kernel.loop(begin, end):
        market = _Tile(kernel, tile, dso, formulas, wanted)
        for name, (value,) in formulas.of_feeder.items():
            if name in wanted:
                feeder[FEEDER_ROWS.index(name), tile] = Evaluation(market.known.__getitem__)(value)
        if "limits" in wanted:
            for name, excess in market.excess()._asdict().items():
                feeder[FEEDER_ROWS.index(name), tile] = excess
        asked = {name: values for name, values in formulas.of_prosumer.items() if name in wanted}
        # Last prosumer first: the grid's last rows are still in the cache.
        for prosumer, value_of in market.prosumers(reverse=True) if asked else ():
            results = {name: list(map(value_of, values)) for name, values in asked.items()}
            for bill in results.get("payoffs", ()):
                bills[tile, prosumer] = bill
            for part, marginal in enumerate(results.get("gradient", ())):
                market.own[market.place, prosumer, part] = marginal
    return kernel.compile()


class _Largest:
    """The largest of the values offered in each lane, and where it was."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel, self.value, self.place = kernel, kernel.variable(-np.inf), kernel.variable()

    def offer(self, value: Any, place: Any) -> None:
        larger = value > self.value.value
        self.place.value = ops.where(larger, self.kernel.real(place), self.place.value)
        self.value.value = ops.where(larger, value, self.value.value)


class _Tile:
    """Writes the code that clears a tile, as far as the wanted results need it.

    Attributes:
        place: Of the tile in `loads` and `own`.
        known: By input name, the values that belong to the whole feeder.
    """

    def __init__(
        self,
        kernel: Kernel,
        tile: Any,
        dso: DsoCost,
        formulas: MarketFormulas,
        wanted: Collection[str],
    ) -> None:
        self.kernel, self.dso, self.formulas = kernel, dso, formulas
        self.place = tile & kernel.array("job", 1, np.int64, table=True)[TILE_MASK]
        self.loads, self.own = kernel.array("loads", 3), kernel.array("own", 3)
        self.needed, self.bus = formulas.inputs(wanted), kernel.table(dso.bus)
        rows = kernel.array("public", 2)
        self.known = {f"shared {name}": rows[row, tile] for row, name in enumerate(PUBLIC_ROWS)}
        self.on_losses = (1 - dso.voltage_weight) * self.known["shared lmp"]
        watched: tuple[Quantity, ...] = ("deviation", "flow_squared") if "limits" in wanted else ()
        if watched or any(name.startswith(("grid ", "probe")) for name in self.needed):
            self.grid = GridKernel(kernel, dso.network, dso.terms, self._order("grid"), watched)
            self.known["net load"] = self._meter()
            if any(name.startswith("probe") for name in self.needed):
                self.metered = [kernel.scratch(dso.network.connections) for _ in range(2)]
                self._copy(self.grid.network.load, self.metered)
            self.cleared = self.grid.clear(self.on_losses)
            self.known["grid cost"] = self._cost(self.cleared)
            self.known["grid real_losses"] = self.cleared.flow.real_losses
        elif "net load" in self.needed:
            self.known["net load"] = self._total(formulas.metered_p) + dso.fixed_load
        for name, value in formulas.totals.items():
            if name in self.needed:
                self.known[name] = self._total(value)

    def prosumers(self, reverse: bool = False) -> Iterator[tuple[Any, Evaluation]]:
        """A loop over the prosumers, with the formulas' values for each."""
        for prosumer in self.kernel.loop(0, self.kernel.size(len(self.dso.bus)), reverse):
            yield prosumer, self._values_of(prosumer)

    def excess(self) -> Excess:
        kernel, network, value = self.kernel, self.dso.network, self.grid.network.value
        lowest, highest, fullest = (_Largest(kernel) for _ in range(3))
        customers = np.flatnonzero(network.is_customer)
        nodes, source = kernel.table(customers), kernel.table(network.source_voltage[customers])
        for place in kernel.loop(0, kernel.size(len(customers))):
            voltage = source[place] + value["deviation"][nodes[place]]
            lowest.offer(-voltage, nodes[place])
            highest.offer(voltage, nodes[place])
        per_rating = kernel.table(network.rating**-2.0)
        for branch in kernel.loop(0, kernel.size(len(network.rating))):
            fullest.offer(value["flow_squared"][branch] * per_rating[branch], branch)
        return Excess.of(
            (-lowest.value.value, highest.value.value, ops.sqrt(fullest.value.value)),
            [largest.place.value for largest in (lowest, highest, fullest)],
            self.cleared.flow.solved,
            self.dso.objective.settings.voltage_band,
        )

    def _meter(self) -> Any:
        """Add up the loads by connection, and return the net load."""
        kernel, dso, load = self.kernel, self.dso, self.grid.network.load
        net_load = kernel.variable(dso.fixed_load)
        fixed = kernel.table(dso.fixed_p), kernel.table(dso.fixed_q)
        first = kernel.table(np.searchsorted(dso.bus, np.arange(dso.network.connections + 1)))
        for connection in kernel.loop(0, kernel.size(dso.network.connections)):
            sums = [kernel.variable(part[connection]) for part in fixed]
            for prosumer in kernel.loop(first[connection], first[connection + 1]):
                for part, total in enumerate(sums):
                    self.loads.prefetch((self.place, prosumer + _AHEAD, part))
                    total.value += self.loads[self.place, prosumer, part]
                net_load.value += self.loads[self.place, prosumer, 0]
            for part, total in enumerate(sums):
                load[part][connection] = total.value
        return net_load.value

    def _copy(self, loads: Sequence[Any], copies: Sequence[Any]) -> None:
        for connection in self.kernel.loop(0, self.kernel.size(self.dso.network.connections)):
            for rows, copy in zip(loads, copies, strict=True):
                copy[connection] = rows[connection]

    def _total(self, value: Any) -> Any:
        total = self.kernel.variable()
        for _, value_of in self.prosumers():
            total.value += value_of(value)
        return total.value

    def _values_of(self, prosumer: Any) -> Evaluation:
        known = dict(self.known)

        def read(name: str) -> Any:
            source, _, part = name.partition(" ")
            if name in self.formulas.arrays:
                return self.kernel.table(self.formulas.arrays[name])[prosumer]
            if source in ("metered", "own"):
                rows = self.own if source == "own" else self.loads
                return rows[self.place, prosumer, "pq".index(part)]
            if name not in known and source == "grid":
                known.update(self._at_connection(source, self.grid, prosumer))
            elif name not in known:
                load = list(map(value_of, self.formulas.probes[source]))
                known.update(self._solve_again(source, prosumer, load))
            return known[name]

        value_of = Evaluation(read)
        return value_of

    def _solve_again(self, probe: str, prosumer: Any, load: list[Any]) -> dict[str, Any]:
        """The grid's results had this prosumer alone drawn that load."""
        kernel, dso = self.kernel, self.dso
        grid = GridKernel(kernel, dso.network, dso.terms, self._order(probe))
        self._copy(self.metered, grid.network.load)
        for part, rows in enumerate(grid.network.load):
            rows[self.bus[prosumer]] += load[part] - self.loads[self.place, prosumer, part]
        cost = self._cost(grid.clear(self.on_losses))
        return {f"{probe} cost": cost, **self._at_connection(probe, grid, prosumer)}

    def _at_connection(self, source: str, grid: GridKernel, prosumer: Any) -> dict[str, Any]:
        rows = zip(
            (*BY_ORDER[1], *BY_ORDER[2]), (*grid.network.price, *grid.network.slope), strict=True
        )
        named = ((f"{source} {name}", values) for name, values in rows)
        return {name: values[self.bus[prosumer]] for name, values in named if name in self.needed}

    def _cost(self, cleared: Cleared) -> Any:
        return self.on_losses * cleared.flow.losses + cleared.terms

    def _order(self, source: str) -> int:
        """Of the highest derivative that is read of a solution of the grid."""
        orders = (
            k for k, names in enumerate(BY_ORDER) for n in names if f"{source} {n}" in self.needed
        )
        return max(orders, default=0)
