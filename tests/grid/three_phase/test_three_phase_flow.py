import pickle

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import spsolve_triangular

from abm import Feeder, InputError, load_feeder
from abm.grid.three_phase.flow import ThreePhaseFlow
from abm.grid.three_phase.plant import ThreePhasePlant, unbalance
from tests.opendss_fixtures import replay


def loads(feeder, seed, *cases):
    """In MW, from export to half as much again as the file's."""
    given, random = feeder.connections, np.random.default_rng(seed)
    factors = random.uniform(-0.5, 1.5, (2, *cases, len(given)))
    return given.kw * factors[0] / 1e3, given.kvar * factors[1] / 1e3


def flow_of(feeder, is_dense, base_mva=1.0):
    flow = ThreePhaseFlow(feeder, base_mva, tolerance=1e-13)
    flow.impedances.is_dense = is_dense
    return flow


def test_any_loads_give_what_opendss_gives(village, village_file):
    p, q = loads(village, 0, 5)
    theirs, plant = replay(village_file, village, p * 1e3, q * 1e3), ThreePhasePlant(village)
    for case in range(5):
        mine = plant.solve(p[case], q[case])
        assert mine.leg_voltage == pytest.approx(theirs.leg_voltage[case], abs=1e-6)
        assert mine.import_mw * 1e3 == pytest.approx(theirs.import_kw[case], abs=1e-3)
        assert mine.losses_mw * 1e3 == pytest.approx(theirs.losses_kw[case], rel=1e-5)
        assert mine.amperes == pytest.approx(theirs.amperes[case], abs=1e-3)


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([1, 1, 60, -60]))
def test_the_adjoint_is_the_gradient_of_any_cost(village, seed, is_dense, scale):
    flow, random = flow_of(village, is_dense), np.random.default_rng(seed)
    p, q = (scale * (load if scale == 1 else abs(load)) for load in loads(village, seed))
    of_losses, nodes = random.normal(), len(flow.node_names)
    first = {name: random.normal(size=nodes) for name in ("deviation", "stability")}
    first["flow_squared"] = random.normal(size=len(flow.rating)) / flow.rating**2

    def cost(p, q):
        flows = flow.solve(p, q)
        return of_losses * flows.losses[:, 0] + sum(getattr(flows, n) @ first[n] for n in first)

    size = 1e-7 * abs(scale) ** 2
    step, still = size * np.eye(len(p)), np.zeros((len(p), len(p)))
    real, reactive = flow.adjoint(flow.solve(p, q), of_losses, first)
    for gradient, dp, dq in ((real, step, still), (reactive, still, step)):
        differences = (cost(p + dp, q + dq) - cost(p - dp, q - dq)) / (2 * size)
        assert gradient == pytest.approx(differences, rel=1e-4, abs=1e-3)


@pytest.mark.parametrize("is_dense", [True, False])
def test_a_case_depends_on_neither_its_batch_nor_the_base(village, is_dense):
    p, q = loads(village, 1, 2, 3)
    p[0, 1], p[1, 0, 0] = 50.0, np.nan
    flow, other = flow_of(village, is_dense), flow_of(village, True, base_mva=0.1)
    flows, alone = flow.solve(p, q), other.solve(p[1, 2] * 10, q[1, 2] * 10)
    assert flows.solved[..., 0].tolist() == [[True, False, True], [False, True, True]]
    assert np.isnan(flow.leg_voltage(flows)[0, 1]).all()
    assert flows.deviation[1, 2] == pytest.approx(alone.deviation, abs=1e-9)
    assert flows.losses[1, 2] == pytest.approx(alone.losses / 10, rel=1e-6)
    prices = flow.adjoint(flows, np.arange(6.0).reshape(2, 3, 1), {})[0]
    assert prices[1, 2] == pytest.approx(5 * other.adjoint(alone, 1.0, {})[0], abs=1e-7)


def test_the_plant_says_when_there_is_no_solution(village):
    plant = pickle.loads(pickle.dumps(ThreePhasePlant(village)))
    p, q = loads(village, 2)
    assert plant.solve(p * 0 + 5, q) is None
    assert plant.solve(p * np.nan, q) is None
    assert plant.solve(p, q).losses_mw > 0
    with pytest.raises(InputError, match="each of its 7 connections"):
        plant.solve(p[1:], q[1:])


def test_unbalance_and_neutral_voltage(village):
    end, turn = village.index("end"), np.exp(2j * np.pi / 3 * np.arange(3))
    volts = np.zeros(len(village.nodes.bus), complex)
    volts[village.phase_nodes[end]] = 230 * turn.conj() + 6.9j * turn + 11
    assert unbalance(village, volts)[end] == pytest.approx(0.03)

    plant, given = ThreePhasePlant(village), village.connections
    result = plant.solve(given.kw / 1e3, given.kvar / 1e3)
    # The two earthing rods, of 15 and 2 ohms, carry one current.
    assert result.neutral_volts[end] > 1
    assert result.neutral_volts[end] / result.neutral_volts[
        village.index("green")
    ] == pytest.approx(7.5, rel=1e-3)
    assert np.isnan([result.neutral_volts[0], result.unbalance[village.index("barn")]]).all()


def test_balanced_loads_hide_half_of_european_lvs_losses(shared, read_here):
    feeder = read_here(shared / "opendss/ieee/LVTestCase/Master.dss")
    loading = np.divide(feeder.loads_at(566 / 60), 1e3)
    real, hidden = (
        ThreePhasePlant(load_feeder(feeder, phases=phases)).solve(*loading)
        for phases in ("auto", "balanced")
    )
    assert [1e3 * real.losses_mw, 1e3 * hidden.losses_mw] == pytest.approx([2.05, 0.99], abs=0.005)
    assert hidden.leg_voltage.min() == pytest.approx(1.0275, abs=1e-4)


def test_balancing_keeps_each_loads_kind(village):
    even = load_feeder(village, phases="balanced")
    assert even.connections.phases == ("a-b-c", "a-b-c", "abc", "abc", "abc", "a-b", "a")
    p, q = np.divide(village.loads_at(0), 1e3)
    before, after = (ThreePhasePlant(each).solve(p, q) for each in (village, even))
    assert after.unbalance[village.index("farm")] < before.unbalance[village.index("farm")] / 4
    assert after.import_mw == pytest.approx(before.import_mw, rel=0.01)


def test_distance_and_distinct_conductors_on_a_chain():
    graph = nx.path_graph(5)
    for start, rating in enumerate((3, 2, 4, 1)):
        graph.edges[start, start + 1].update(r=0.01, x=0.02, rating_mva=rating)
    graph.nodes[2]["load_mw"] = graph.nodes[3]["load_mw"] = 0.1
    balanced, ratios = Feeder.from_graph(graph, 0), {"r0_ratio": 4, "x0_ratio": 3}
    three, single = (
        ThreePhaseFlow(load_feeder(balanced, phases=phases, **ratios))
        for phases in ("three", "single")
    )
    assert three.sensitivities.tables.resistance == pytest.approx([0.02, 0.03])
    assert single.sensitivities.tables.resistance == pytest.approx([0.02 * (2 + 4), 0.03 * (2 + 4)])
    # Phase c and the last line carry nothing, and only phase b goes on to bus 3.
    carrying = [("0 to 1", "ab"), ("1 to 2", "ab"), ("2 to 3", "b")]
    assert single.branch_names == [f"{n}, phase {on}" for n, phases in carrying for on in phases]


@pytest.mark.parametrize("model", ["village", "ieee/123Bus", "split_phase_smartds"])
def test_the_sparse_form_holds_in_single_precision(model, request, read_here):
    if model == "village":
        feeder = request.getfixturevalue("village")
    else:
        feeder = read_here(request.getfixturevalue("shared") / "opendss" / model)
    flow = ThreePhaseFlow(feeder)
    network, flows = flow.impedances, flow.solve(*loads(feeder, 4))
    form, factors = network.sparse_form, network.sparse_form.factors

    def single(values):
        return values.astype(np.complex64)

    drawn = single(network.legs.T @ flows.leg_current)
    drop = spsolve_triangular(single(factors.lower), drawn, unit_diagonal=True)
    drop *= single(factors.impedance)[:, None]
    fall = spsolve_triangular(single(factors.upper), drop, lower=False, unit_diagonal=True)
    readings = single(form.of_drop) @ drop + single(form.of_voltage) @ fall
    assert readings.dtype == np.complex64
    assert network.no_load_legs[:, None] - network.legs @ fall == pytest.approx(
        flows.leg_voltage, abs=1e-6
    )
    assert network.no_load_readings[:, None] - readings == pytest.approx(flows.readings, abs=1e-5)
    assert factors.lower.nnz + factors.upper.nnz < 1.1 * network.admittance.nnz
