"""The dashboard's state and drawing, without a browser."""

import socket
import threading
from types import SimpleNamespace
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import pytest

import abm
from abm.app import learning_progress, server
from abm.app.page import SessionModel
from abm.app.presenter import screen
from abm.app.session import VIEWS, Session
from abm.app.views.charts import Chart, Series
from abm.app.views.markup import number
from abm.app.workspace import Workspace
from tests.app.pages import act, present, step, values

PATIENCE = 120


def imports(model):
    return model.datacollector.get_model_vars_dataframe().import_pu


@pytest.fixture
def held_solver(monkeypatch):
    """A solver that reports progress and then waits to be let go."""
    gate = SimpleNamespace(entered=threading.Event(), go=threading.Event(), finished=[])

    def solve(scenario, progress):
        progress("Training", 1, 2)
        gate.entered.set()
        assert gate.go.wait(PATIENCE)
        policy = abm.solve_equilibrium(scenario, progress=progress)
        gate.finished.append(scenario.market.tariff)
        return policy

    monkeypatch.setattr("abm.app.workspace.solve_with_recovery", solve)
    yield gate
    gate.go.set()


def test_the_page_works_while_it_solves_and_drops_a_solve_that_is_overtaken(
    quick_scenario, held_solver
):
    page = present(Workspace.open(quick_scenario, abm.PriceThreshold()))
    page.act("choose", "policy", "equilibrium")
    assert held_solver.entered.wait(PATIENCE)
    frame = step(page, 2)
    assert frame["clock"].startswith("Step 2,") and frame["progress"]["share"] == 0.5

    page.act("choose", "tariff", "uniform")
    page.act("choose", "seed", "5")
    held_solver.go.set()
    frame = act(page, "colour", "voltage")
    assert held_solver.finished == ["uniform"] and frame["progress"] is None
    run = page.session.run
    assert (run.steps, run.seed, run.main.model.dso.tariff.name) == (0, 5, "uniform")


def test_cancel_puts_the_controls_back(quick_scenario, held_solver):
    page = present(Workspace.open(quick_scenario, abm.Idle()))
    step(page, 2)
    page.act("choose", "policy", "welfare")
    assert held_solver.entered.wait(PATIENCE)
    page.act("cancel")
    held_solver.go.set()
    page.session.background.wait()
    assert values(page)["policy"] == "given"
    assert page.session.run.steps == 2 and held_solver.finished == []


def test_a_feeder_brings_its_own_load_scale_limits_and_policy(workspace):
    scenario, policy = workspace.plan(workspace.form.first)
    limited = scenario.changed({"market.limits_kva": {"2": 100}, "feeder.load_scale": 2})
    page = present(Workspace.open(limited, policy))
    assert step(page)["diagrams"][0]["overloaded"] == [scenario.setup.feeder.index("2")]

    act(page, "choose", "feeder", "case33bw")
    assert (values(page)["feeder.load_scale"], values(page)["policy"]) == (
        "1",
        "equilibrium",
    )
    assert len(page.board.feeder["names"]) == 33 and step(page)["diagrams"][0]["overloaded"] == []
    assert "does not fit" in act(page, "choose", "policy", "given")["error"]
    act(page, "choose", "feeder", "case18")
    assert page.session.run.setup.load_scale == 2


def test_a_solver_that_fails_leaves_the_run_as_it_was(quick_scenario, monkeypatch):
    def fail(scenario, progress):
        raise abm.InputError("Training diverged. Lower the rate.")

    monkeypatch.setattr("abm.app.workspace.solve_with_recovery", fail)
    page = present(Workspace.open(quick_scenario, abm.Idle()))
    step(page)
    assert act(page, "choose", "policy", "equilibrium")["error"].startswith("Training diverged")
    assert values(page)["policy"] == "given" and page.session.run.steps == 1
    assert act(page, "view", "learning")["error"].startswith("Training diverged")
    assert act(page, "dismiss")["error"] == ""


@pytest.mark.parametrize(
    ("message", "words"),
    [
        (("choose", "market.voltage_weight", "nan"), "cannot be 'nan'. Give a number from 0 to 1."),
        (("choose", "feeder.load_scale", ""), "The load scale cannot be empty"),
        (("choose", "seed", "1.5"), "Give a whole number"),
        (("choose", "tariff", "nodel"), "Did you mean 'nodal'?"),
        (("choose", "feeder", "mine.csv"), "There is no feeder 'mine.csv'"),
        (
            ("choose", "devices.ev.share", "160"),
            "The EV share cannot be '160'. Give a number from 0 to 100",
        ),
        (("choose", "market.peak_hours", "17"), "Give two numbers"),
        (("choose", "market.voltage_band", "1.1 to 0.9"), "give the lower limit first"),
        (("choose", "prices.file", "prices.csv"), "There is no setting 'prices.file'"),
        (("choose", "tariff", "(uploaded)"), "There is no tariff"),
        (("spike", "inf", "3"), "The spike's price cannot be 'inf'"),
        (("spike", "5", "0"), "The spike's hours cannot be '0'"),
        (("bus", 0), "Bus 51 has no prosumer"),
        (("prosumer", 15), "from 0 to 14"),
    ],
)
def test_bad_input_is_explained_and_changes_nothing(page, workspace, message, words):
    step(page)
    assert words in act(page, *message)["error"]
    assert page.session.wanted == workspace.form.first and not page.session.run.spikes
    assert step(page)["clock"].startswith("Step 2,")


def test_a_rule_that_raises_stops_the_run_until_reset(quick_scenario):
    page = present(Workspace.open(quick_scenario, lambda observation: {"batery.p": 1}))
    assert "Did you mean 'battery.p'?" in step(page)["error"] and not page.session.running
    page.session.reset()
    assert page.session.running and page.session.error == ""


def test_a_late_second_tariff_goes_through_the_same_interventions(page, workspace):
    step(page, 30)
    act(page, "spike", "-2", "2")
    act(page, "prosumer", 4)
    act(page, "idle", True)
    step(page, 3)
    act(page, "idle", False)
    step(page, 3)
    act(page, "view", "compare")
    step(page, 2)

    run = page.session.run
    for recorded in (run.main, run.second, run.baseline):
        scenario, policy = recorded.plan
        model = abm.MarketModel(scenario, policy, rng=0).run(30)
        model.override_lmp(-2, steps=2)
        model.prosumers[4].policy = abm.Idle()
        model.run(3).prosumers[4].policy = policy
        np.testing.assert_allclose(recorded.column("import_pu"), imports(model.run(5)))
    assert run.second.model.dso.tariff.name == "uniform"


def test_the_step_that_play_owes_does_not_reach_the_run_after_a_reset(workspace):
    session, loops = Session(workspace), WeakKeyDictionary()
    models = [SessionModel(session, loops)]
    stepped, was_reset = threading.Event(), threading.Event()

    def play():
        models[-1].step()
        stepped.set()
        was_reset.wait(PATIENCE)
        for model in models:  # It may hold either, depending on when it woke.
            model.step()

    player = threading.Thread(target=play)
    player.start()
    assert stepped.wait(PATIENCE) and session.run.steps == 1
    models.append(SessionModel(session, loops))
    was_reset.set()
    player.join()
    assert session.run.steps == 0
    models[-1].step()
    assert session.run.steps == 1


def test_a_frame_does_not_grow_with_the_run(page):
    early = len(str(step(page, 120)))
    assert len(str(step(page, 600))) < 1.1 * early
    table = screen(page.session).downloads["charts"]()
    np.testing.assert_allclose(table["day"], np.arange(720 - 96, 720) / 24)
    assert page.session.run.main.model.datacollector.get_model_vars_dataframe().empty


def test_frames_wait_for_the_browser_and_the_last_is_never_lost(page, monkeypatch):
    monkeypatch.setattr("abm.app.presenter._PATIENCE_SECONDS", 1e9)
    page.act("drawn")
    for _ in range(3):
        page.session.step()
        page.refresh()
    assert page.board.frame["clock"].startswith("Step 1,")
    page.act("drawn")
    assert page.board.frame["clock"].startswith("Step 3,")


def test_long_learning_keeps_its_curve_short_and_reset_forgets(page, monkeypatch):
    monkeypatch.setattr(learning_progress, "_MOST_POINTS", 4)
    act(page, "view", "learning")
    step(page, 9)
    assert [day for day, _ in page.session.learning.curve] == [0, 40, 80, 90]
    assert page.session.run.steps == 0
    page.session.reset()
    assert page.session.learning.curve == [(0, 0)]


def test_no_view_shows_currency_at_full_voltage_weight(page):
    act(page, "choose", "market.voltage_weight", "1")
    step(page, 2)
    for view in VIEWS.keys() - {"scenario"}:
        frame = str(act(page, "view", view))
        assert "model units" in frame and "USD" not in frame and "nan" not in frame
        assert all(len(table()) for table in screen(page.session).downloads.values())


def test_clicks_on_a_shared_bus_go_through_its_households(quick_scenario):
    shared = {"households.per_bus": 2, "devices.battery.share": 0.5, "devices.pv.share": 0.5}
    page = present(
        Workspace.open(quick_scenario.changed({**shared, "ac.engine": "off"}), abm.Idle())
    )
    assert ">off<" in step(page)["tiles"]
    bus = page.session.run.setup.feeder.index("8")
    picked = [act(page, "bus", bus)["prosumer"] for _ in range(3)]
    agents = page.session.run.main.model.prosumers
    assert picked[0] == picked[2] != picked[1] and {agents[i].bus for i in picked} == {"8"}
    for agent in agents:
        frame = act(page, "prosumer", agent.index)
        assert ("State of charge" in frame["charts"][2]) == ("battery" in agent.devices)
    charge = screen(page.session).downloads["buses"]().set_index("Bus")["State of charge (%)"]
    means = pd.Series([100 * a.state_of_charge for a in agents]).groupby([a.bus for a in agents])
    np.testing.assert_allclose(charge[means.mean().index], means.mean())


def test_the_run_ends_with_the_recorded_prices(tmp_path):
    hours = pd.date_range("2025-03-01", periods=240, freq="h", tz="UTC")
    prices = pd.DataFrame({"time": hours, "price (EUR/MWh)": 80 + 30 * np.sin(np.arange(240) / 4)})
    prices.to_csv(tmp_path / "prices.csv", index=False)
    page = present(
        Workspace.open(abm.Scenario(prices={"file": str(tmp_path / "prices.csv")}), abm.Idle())
    )
    frame = step(page, 240)
    assert "the last on record" in frame["clock"] and "EUR/MWh" in frame["tiles"]
    assert not page.session.running and frame["error"] == ""


def test_a_line_breaks_where_a_value_is_missing():
    curve = np.array([0, 1, np.nan, 1, 0.0])
    html = Chart("A<b>", "kW", np.arange(5.0), (0, 4), [Series("x", "red", [curve])]).html()
    assert 'd="M0 946h0L250 54M750 54h0L1000 946"' in html and "<b>" not in html


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (26000.4, "26,000"),
        (131.14, "131.1"),
        (-0.0463, "-0.04630"),
        (-1e-12, "0"),
        (np.nan, "\u2013"),
    ],
)
def test_numbers(value, text):
    assert number(value) == text


def test_the_jupyter_widget_holds_the_page_and_nothing_that_calls_out(quick_scenario):
    def family(widget):
        yield widget
        for child in getattr(widget, "children", ()):
            yield from family(child)

    widgets = list(family(abm.dashboard(quick_scenario, abm.PriceThreshold())))
    (board,) = (widget for widget in widgets if hasattr(widget, "frame"))
    for label, clock in (("Step", "Step 1,"), ("Reset", "Step 0")):
        (button,) = (widget for widget in widgets if getattr(widget, "children", None) == [label])
        button.fire_event("click", None)
        board.vue_act(["drawn"])
        assert board.frame["clock"].startswith(clock)
    assert not any(getattr(widget, "tag", "") == "iframe" for widget in widgets)
    with pytest.raises(abm.InputError, match="is no policy"):
        abm.dashboard(quick_scenario, "idle")


def test_a_browser_can_send_events_and_nothing_else(workspace, monkeypatch):
    from ipyvue.VueTemplateWidget import Events

    monkeypatch.setattr(Events, "_handle_event", Events._handle_event)  # To undo what follows.
    server._allow_events_only()
    board = present(workspace).board
    request = {"create_widget": ["ipywidgets", "Label"], "props": {}, "id": "label"}
    board._handle_custom_msg(request, [])
    board._handle_custom_msg({"event": "act", "data": ["view", "prosumer"]}, [])
    assert board._component_instances == [] and board.frame["view"] == "prosumer"


def test_serve_refuses_bad_input_before_it_listens(cli, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        refused = cli("serve", "--port", port)
        assert refused.code == 2 and f"Port {port} is in use" in refused.err
        monkeypatch.setattr(server, "DEFAULT_PORT", port)
        with server.listen("127.0.0.1", None) as spare:
            assert spare.getsockname()[1] > port and server.is_private(spare)
    for arguments, words in (
        (["nothing.toml"], "no such file"),
        (["--set", "market.voltage_weight=2"], "voltage_weight"),
    ):
        refused = cli("serve", "--port", 0, *arguments)
        assert (refused.code, refused.out) == (2, "") and words in refused.err
