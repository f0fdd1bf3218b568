"""What the benchmarks share."""

import time
from collections.abc import Callable

import networkx as nx
import numpy as np

import abm

Row = tuple[str, str, str]
"""What was measured, the result, and the target."""


def seconds(job: Callable[[], object], repeats: int = 1, calls: int = 1) -> float:
    """The time of one call: the least of `repeats` means over `calls`."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        for _ in range(calls):
            job()
        times.append((time.perf_counter() - began) / calls)
    return min(times)


def speed_up(slow: float, fast: float) -> str:
    return f"{slow / fast:.0f}x ({duration(slow)} against {duration(fast)})"


def duration(value: float) -> str:
    return f"{value:.3g} s" if value >= 1 else f"{1000 * value:.3g} ms"


def large_scenario(prosumers: int, shape: str, **tables: object) -> abm.Scenario:
    """One 2 kW home at each bus of a random tree or of one chain, with a 5% voltage drop."""
    rng, graph = np.random.default_rng(0), nx.Graph()
    parents = [
        bus - 1 if shape == "chain" else int(rng.integers(bus)) for bus in range(1, prosumers + 1)
    ]
    below = np.ones(prosumers + 1)
    for bus in range(prosumers, 0, -1):
        below[parents[bus - 1]] += below[bus]
    depth = np.zeros(prosumers + 1)
    for bus, parent in enumerate(parents, 1):
        depth[bus] = depth[parent] + 1
    for bus, parent in enumerate(parents, 1):
        impedance = 0.05 / depth.max() / (0.003 * below[bus])
        graph.add_node(bus, load_mw=0.002, load_mvar=0.001)
        graph.add_edge(parent, bus, r=impedance, x=impedance)
    return abm.Scenario(feeder={"source": abm.Feeder.from_graph(graph, 0)}, **tables)
