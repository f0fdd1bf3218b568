"""Cost recovery, and who pays."""

import numpy as np
import pandas as pd
import pytest

import abm
from abm.app.workspace import Workspace
from abm.study import who_pays
from abm.study.simulation import simulate

LINES = "from,to,r_ohm,x_ohm,p_kw,q_kvar,kv\n0,1,0.3,0.1,2,0,0.4\n1,2,0.3,0.1,1,0,0.4\n"


@pytest.fixture
def lane(tmp_path):
    (tmp_path / "lines.csv").write_text(LINES)
    return abm.Scenario(
        days=2,
        feeder={"source": str(tmp_path / "lines.csv")},
        households={"per_bus": 2},
        market={"tariff": "flat", "voltage_weight": 0, "recovery": "fixed", "network_cost": 365},
        devices={"battery": {"typical": True, "share": 0.5}},
        training={"horizon_hours": 48, "iterations": 10, "rounds": 1, "batch": 16, "discount": 1},
        evaluation={"rollouts": 16, "nash_gap": False},
    )


@pytest.mark.parametrize(
    ("recovery", "tariff"), [("fixed", "nodal"), ("rates", "time-of-use"), ("rates", "capacity")]
)
def test_bills_cover_the_import_and_the_network(lane, cli, recovery, tariff):
    lane.changed({"market": {"recovery": recovery, "tariff": tariff}}).save("lane.toml")
    summary = cli("run", "lane.toml", "--out", "run", "--json").json
    steps, own = pd.read_parquet("run/steps.parquet"), pd.read_parquet("run/prosumers.parquet")
    bought = (steps["ac_import_pu"] * steps["lmp"]).sum() * summary["base_mva"] * 100
    # Four homes pay 1 a day each for the network.
    assert pd.read_csv("run/bills.csv")["bill"].sum() == pytest.approx(bought + 8)
    by_rates = own["bill"].sum() * summary["base_mva"] * 100
    assert (by_rates == pytest.approx(bought + 8)) == (recovery == "rates")
    if recovery == "rates":
        assert abs(summary["training"]["last_rate_change"]) < 0.01
        again = cli("simulate", "--policy", "run", "--json").json["simulation"]["recovery"]
        assert again == summary["simulation"]["recovery"]


def test_scaled_rates_have_their_closed_form(lane):
    flat = {"market.recovery": "rates", "prices.amplitude": 0, "demand.amplitude": 0}
    scenario = lane.changed(flat | {"devices.battery.share": 0})
    kwh_in = simulate(scenario, None).steps["ac_import_pu"].sum() * scenario.setup.units.base_kw
    scale = abm.solve_with_recovery(scenario).training["rate_scale"]
    assert scale == pytest.approx((0.1 * kwh_in + 8) / (0.1 * 3 * 48))
    dashboard = Workspace(scenario)
    assert dashboard.plan(dashboard.form.first).policy.training["rate_scale"] == pytest.approx(
        scale
    )


def test_the_cost_caused_follows_load_and_distance(lane):
    steady = {"prices.amplitude": 0, "demand.amplitude": 0, "devices.battery.share": 0}
    run = simulate(lane.changed(steady), None)
    own, losses = who_pays.yearly(run), 876 * (run.steps["ac_import_pu"][0] - 3)
    assert run.setup.units.base_kw == 1
    # A kW adds losses of 2 R P in each line that it passes, and the lines carry 3 and 1 kW.
    kw, marginal = np.array([1, 1, 0.5, 0.5]), np.array([3, 3, 2, 2])
    expected = 876 * kw + losses * marginal / 10 + 4 * 365 * kw / 3
    assert own["caused"].tolist() == pytest.approx(expected)
    assert own["bill"].tolist() == pytest.approx(876 * kw + losses / 4 + 365)


def test_a_comparison_says_who_pays(lane, cli):
    dates = {"start": "2025-01-16", "days": 31}
    changes = {"calendar": dates, "days": None, "training.held_out_days": 4}
    lane.changed(changes | {"market.compare": ["flat", "flat-feed-in"]}).save("lane.toml")
    flat, other = cli("compare", "lane.toml", "--out", "c", "--json").json["tariffs"]
    assert flat["collected"] == pytest.approx(4 * 31) == other["collected"]
    homes = pd.read_csv("c/who_pays.csv").set_index(["tariff", "prosumer"])
    change = homes["bill"]["flat-feed-in"] - homes["bill"]["flat"]
    groups = {(group["by"], group["group"]): group for group in other["who_pays"]}
    # With the same money from all, a higher rate per kWh falls on those who use more.
    assert (groups["use", "high"]["losers"], groups["use", "low"]["winners"]) == (2, 2)
    owners = homes["owns_battery"]["flat"]
    assert groups["owns", "battery"]["change"] == pytest.approx(change[owners].mean())
    assert groups["owns", "nothing"]["change"] == pytest.approx(change[~owners].mean())
    months = pd.read_csv("c/monthly_bills.csv").query("tariff == 'flat'")
    months["bill"] /= months["month"].map({"2025-01": 16 / 31, "2025-02": 15 / 28})
    assert flat["monthly_spread"] == pytest.approx(
        months.groupby("prosumer")["bill"].std(ddof=0).mean()
    )
    assert cli("report", "c").code == 0


@pytest.mark.parametrize(("kw", "has_groups"), [(1.9, False), (1, True)])
def test_homes_that_use_about_the_same_are_not_grouped_by_use(lane, tmp_path, kw, has_groups):
    (tmp_path / "lines.csv").write_text(LINES.replace("0.1,1,0", f"0.1,{kw},0"))
    assert any(kind == "use" for kind, _ in who_pays.groups_of(lane.setup)) == has_groups


def test_recovery_needs_a_currency(lane):
    with pytest.raises(abm.InputError, match=r"market\.recovery needs money"):
        _ = lane.changed({"market.voltage_weight": 1}).setup
