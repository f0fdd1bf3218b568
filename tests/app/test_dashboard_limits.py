"""What the page says of limits, against pandapower, OpenDSS and the commands' own summaries."""

import base64
from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest

import abm
from abm.app import choices
from abm.app.learning_progress import LearningProgress
from abm.app.presenter import screen
from abm.app.workspace import Plan, Workspace
from abm.common.plotting import BROKEN
from abm.market.scarcity import Scarcity
from abm.study.simulation import assess
from tests.app.pages import act, present, step, text, values

STEADY = {"demand.amplitude": 0, "noise.scale": 0}


def tiles(page):
    return {tile.label: tile for tile in screen(page.session).tiles}


def test_an_overload_and_a_low_voltage_are_named_and_marked_as_pandapower_finds_them():
    net = pp.create_empty_network()
    grid, lane, barn = (pp.create_bus(net, 0.4, name=name) for name in ("grid", "lane", "barn"))
    pp.create_ext_grid(net, grid)
    for ends, ka in (((grid, lane), 0.2), ((lane, barn), 0.06)):
        pp.create_line_from_parameters(net, *ends, 0.4, 0.4, 0.08, 0, ka)
    pp.create_loads(net, [lane, barn], [0.01, 0.05])
    pp.runpp(net, numba=False)
    kva = 1e3 * np.hypot(net.res_line.p_from_mw[1], net.res_line.q_from_mvar[1])
    loading, voltage = kva / (np.sqrt(3) * 0.4 * 60), net.res_bus.vm_pu

    page = present(Workspace.open(abm.Scenario(feeder={"source": net}).changed(STEADY), abm.Idle()))
    assert "not checked yet" in page.board.frame["limits"]
    frame, shown = step(page, 2), tiles(page)
    assert shown["Highest loading"][1:] == (f"{loading:.0%}", "", "branch lane to barn", True)
    assert shown["Lowest AC voltage"][1:] == (f"{voltage[barn]:.3f}", "p.u.", "bus barn", True)
    assert shown["Highest AC voltage"][1:] == (f"{voltage[lane]:.3f}", "p.u.", "bus lane", False)
    assert "Limits broken in 2 of 2 steps" in text(frame["limits"])
    assert f"Now: {loading:.0%} loading at branch lane to barn;" in text(frame["limits"])
    (drawing,) = frame["diagrams"]
    assert drawing["overloaded"] == drawing["out_of_band"] == [2]
    assert drawing["named"][0]["text"] == f"branch lane to barn: {loading:.0%}"

    act(page, "choose", "feeder.load_scale", "0.2")
    frame = step(page, 3)
    assert "Within limits for 3 steps" in frame["limits"] and BROKEN not in str(frame)
    assert not any(tile.is_broken for tile in tiles(page).values())
    assert not frame["diagrams"][0]["named"] and not frame["diagrams"][0]["was_overloaded"]


def test_the_verdict_and_the_gain_are_those_of_a_summary(page):
    scenario, policy = page.session.run.main.plan
    summary = assess(scenario, policy)
    for _ in range(4):
        frame = act(page, "skip", 1)
    limits, said = summary["limits"], text(frame["limits"])
    assert f"Limits broken in {limits['broken_steps']} of 96 steps" in said
    assert f"no AC solution in {limits['unsolved_steps']} steps" in said
    assert f"broken in {summary['baseline']['limits']['broken_steps']} " in said
    worst = next(row for row in limits["worst"] if row["kind"] == "low_voltage")
    when = f"day {worst['day']} at {worst['hour']:02.0f}:00"
    assert f"{worst['value']:.3f} p.u. at {worst['element']} ({when})" in said
    gain = float(tiles(page)["Real gain"].value.replace(",", ""))
    assert gain == pytest.approx(4 * summary["gain_per_day"], abs=1)


@pytest.fixture(scope="module")
def village(village_file):
    scenario = abm.Scenario(feeder={"source": str(village_file)}, market={"cost": "limits"})
    return Workspace.open(scenario.changed(STEADY), abm.Idle())


def test_a_phase_shows_its_own_customers_and_all_that_it_feeds(village):
    page = present(village)
    step(page)
    model = page.session.run.main.model
    by_leg, bus = model.dso.voltages, model.setup.feeder.index
    # The barn hangs on a single-phase transformer from phase c, so its two halves count as c.
    loads = {
        "a": ["cottage", "shop, phase a", "pump", "saw, phase a-b", "saw, phase c-a"],
        "b": ["forge", "shop, phase b", "pump", "saw, phase a-b", "saw, phase b-c"],
        "c": ["dryer", "lamp", "shop, phase c", "saw, phase b-c", "saw, phase c-a"],
    }
    for phase, names in loads.items():
        (drawing,) = act(page, "phase", phase)["diagrams"]
        own = by_leg[[any(f"load {name}" in leg for name in names) for leg in by_leg.index]]
        tile = tiles(page)[f"Lowest AC voltage, phase {phase}"]
        assert tile.value == f"{own.min():.3f}"
        assert (drawing["widths"][bus("barn")] >= 0) == (phase == "c")
        voltages = np.frombuffer(
            base64.b64decode(dict(drawing["details"])["AC voltage (p.u.)"]), "<f4"
        )
        assert voltages[bus("end")] == pytest.approx(
            model.ac.phase_voltage[bus("end"), "abc".index(phase)]
        )
    assert "market.network" not in str(act(page, "view", "scenario") and page.form.form)


@pytest.mark.parametrize("band", [(0.5, 0.6), (1.4, 1.5)])
def test_both_voltage_tiles_warn_if_every_customer_is_on_one_side_of_the_band(village, band):
    changes = {"market.voltage_band": band, "market.cost": "paper", "market.tariff": "flat"}
    page = present(Workspace.open(village.scenario.changed(changes), abm.Idle()))
    assert step(page)["colour"] == "voltage"  # A flat rate is the same at every bus.
    assert all(tiles(page)[f"{end} AC voltage"].is_broken for end in ("Lowest", "Highest"))


def test_the_parts_of_a_homes_price_add_up_to_what_it_is_billed(village):
    page = present(village)
    act(page, "choose", "market.limit_scale", "0.4")
    step(page)
    frame = act(page, "bus", page.session.run.setup.feeder.index("end"))
    words = text(frame["aside"]).replace(",", "").split()
    parts = {
        p: float(words[words.index(p) + 1]) for p in ("Energy", "Losses", "Voltage", "Congestion")
    }
    model = page.session.run.main.model
    billed = model.setup.units.per_mwh(model.prosumers[page.session.prosumer].bill.price_p)
    assert sum(parts.values()) == pytest.approx(billed, rel=1e-3) and parts["Congestion"] > 0
    assert parts["Energy"] == pytest.approx(100 * model.dso.clearing.lmp, rel=1e-3)
    assert "Untuned scarcity prices" in frame["flags"]


@pytest.mark.parametrize("dso_learns", [False, True])
def test_learners_meet_the_equilibriums_scarcity_prices_unless_the_dso_learns(village, dso_learns):
    scenario = village.scenario.changed({"learning": {"dso_learns": dso_learns, "rollouts": 2}})
    first = abm.LearningModel(scenario).policy
    steep = Scarcity.from_record(first.training["scarcity"])
    steep = steep._replace(loading=steep.loading._replace(weight=9.0)).as_record()
    plan = Plan(scenario, replace(first, training={"scarcity": steep}))
    learning = LearningProgress(plan, 0, scenario.learning.learner)
    posted = learning.model.policy.training["scarcity"]
    assert posted == (first.training["scarcity"] if dso_learns else steep)


def test_a_feeder_that_would_train_for_hours_starts_uncontrolled(village, monkeypatch):
    monkeypatch.setattr(choices, "_MOST_BUS_STEPS", 1000)
    page = present(Workspace.open(village.scenario))
    assert (
        values(page)["policy"] == "idle" and "lower Horizon and Batch" in page.board.frame["error"]
    )
