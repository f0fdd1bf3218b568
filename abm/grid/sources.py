"""Find a feeder: by name, in a file, or in memory."""

import csv
from pathlib import Path
from typing import Any

from abm.grid.feeder import Feeder
from abm.grid.network import Branch, Bus, Network
from abm.grid.radial import build_feeder


def is_builtin_name(text: str) -> bool:
    """Whether the text names a built-in feeder rather than a file."""
    return text == "case18"


def load_feeder(source: Any) -> Feeder:
    """Read a feeder."""
    if isinstance(source, Feeder):
        return source
    lines = (Path(__file__).parent / "data" / f"{source}.csv").read_text().splitlines()
    network = Network(source, source, 10.0)
    for row in csv.DictReader(line for line in lines if not line.startswith("#")):
        n = {key: float(value or 0) for key, value in row.items()}
        network.buses[row["to"]] = Bus(
            load=complex(n["load_kw"], n["load_kvar"]) / 1e3,
            shunt=-1e-3j * n["capacitor_kvar"],
            source_voltage=n["source_voltage"] or None,
            nominal_kv=n["kv"],
        )
        if row["from"]:
            z, y = complex(n["r_pu"], n["x_pu"]), 0.5j * n["b_pu"]
            network.branches.append(Branch("", row["from"], row["to"], z, y, y))
    return build_feeder(network)
