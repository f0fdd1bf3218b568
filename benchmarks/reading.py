"""Whether reading a file takes time in proportion to its size."""

import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import abm
from benchmarks.timing import Row, duration, seconds


def measure() -> list[Row]:
    return [
        _growth("prices of 100 nodes, CSV", ".csv", _prices, _read_node, 500_000, "rows"),
        _growth("prices of 100 nodes, xlsx", ".xlsx", _prices, _read_node, 10_000, "rows"),
        _growth("a feeder table", ".csv", _chain, abm.load_feeder, 10_000, "buses"),
    ]


def _growth(name: str, ending: str, make: Callable, read: Callable, size: int, unit: str) -> Row:
    times = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / f"input{ending}"
        for table in (make(size), make(10 * size)):
            (table.to_csv if ending == ".csv" else table.to_excel)(path, index=False)
            times.append(seconds(lambda: read(path), 2))
    found = f"{times[1] / times[0]:.1f}x ({duration(times[0])} to {duration(times[1])})"
    return f"Reading {name}, {size:,} to {10 * size:,} {unit}", found, "about 10x"


def _prices(rows: int) -> pd.DataFrame:
    stamps = pd.date_range("2020-01-01", periods=rows // 100, freq="h").strftime("%Y-%m-%dT%H:%MZ")
    nodes = np.tile([f"N{node}" for node in range(100)], len(stamps))
    prices = np.random.default_rng(0).normal(40, 20, rows).round(2)
    return pd.DataFrame({"time": stamps.repeat(100), "node": nodes, "price": prices})


def _read_node(path: Path) -> object:
    return abm.read_series(path, select="N7")


def _chain(buses: int) -> pd.DataFrame:
    ends = {"from": np.arange(buses), "to": np.arange(1, buses + 1)}
    return pd.DataFrame({**ends, "r_ohm": 1e-4, "x_ohm": 1e-4, "load_kw": 1, "kv": 11})
