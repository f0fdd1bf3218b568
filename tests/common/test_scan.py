import numpy as np
import pytest

from abm.common import ops
from abm.common.compiler.scan import Scan
from abm.common.compiler.tracing import Graph


@pytest.mark.parametrize("cases", [1, 8, 11])
def test_a_scan_is_the_plain_loop(cases):
    def step(level, inflow, size):
        return ops.clip(level + ops.tanh(inflow), 0.0, size)

    graph, random = Graph(), np.random.default_rng(0)
    level, inflow, size = (graph.input(name) for name in ("level", "inflow", "size"))
    scan = Scan([level, inflow * size], {"size"}, {"level": step(level, inflow, size)})
    given = {"level": 0.5, "inflow": random.normal(size=(9, cases)), "size": random.random(cases)}
    levels = [np.full(cases, 0.5)]
    for row in given["inflow"][:-1]:
        levels.append(step(levels[-1], row, given["size"]))
    expected = [levels, given["inflow"] * given["size"]]
    np.testing.assert_allclose(scan(given, 9, cases), expected, atol=1e-12)
