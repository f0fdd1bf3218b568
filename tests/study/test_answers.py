"""What the terminal says, in which order, and whether its figures are those of the tables."""

import re
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy import stats

import abm
from abm.common import plotting
from abm.common.estimate import Estimate
from abm.study.figures import limits as figures
from abm.study.figures.feeder_map import by_bus
from abm.study.findings import confidence, costs, findings_of, ranking
from abm.study.findings.limits import Grade, Standing, time_of_day, value
from abm.study.findings.parts import QUESTIONS
from abm.study.simulation import real_gain, simulate

# 24 homes with a constant 1 kW. A car comes at 18:00, and draws 7 kW for two hours.
CAR = {"power_kw": 7, "spread_hours": 0, "trip_kwh": 12.6, "trip_spread": 0, "needed_charge": 1}


@pytest.fixture
def lane(tmp_path):
    """Under the paper's cost, which knows no rating: 24 + 6 * 7 kW on a line for 50."""
    lines = "from,to,r_ohm,x_ohm,p_kw,q_kvar,kv\n0,1,0.0001,0.0001,24,0,0.4\n"
    (tmp_path / "lines.csv").write_text(lines)
    scenario = abm.Scenario(
        days=5,
        feeder={"source": str(tmp_path / "lines.csv")},
        households={"per_bus": 24},
        market={"limits_kva": {"1": 50}, "tariff": "flat", "flat_rate": 300, "voltage_weight": 0},
        demand={"amplitude": 0},
        prices={"amplitude": 0},
        devices={"ev": CAR | {"share": 0.25}},
        training={"horizon_hours": 48, "iterations": 5, "rounds": 1, "batch": 16, "discount": 1},
        evaluation={"rollouts": 16, "nash_gap": False},
    )
    scenario.save(tmp_path / "lane.toml")
    return scenario


def test_an_overloaded_feeder_is_the_headline_and_money_comes_before_model_units(
    lane, cli, whole_figures, recwarn
):
    said = cli("run", "lane.toml", "--without", "ev", "--out", "run").out
    places = [said.index(question) for question in QUESTIONS]
    assert places == sorted(places) and "elfare" not in said[: places[-1]]
    holds, cost, who = (said[a:b] for a, b in pairwise(places[:4]))
    assert "breaks a limit under flat" in holds and "132% loading at branch 0 to 1" in holds
    assert "between 18:00 and 20:00" in holds and "Under flat without ev, it holds" in holds
    assert "Over 5 simulated days" in cost and "no control under flat" in cost
    # What the cars add: energy at 0.10 to the feeder, and at 0.30 to their six owners.
    homes = pd.read_parquet("run/prosumers.parquet")
    kwh = homes["ev.p_kw"].sum()
    assert kwh == pytest.approx(6 * 5 * 14, rel=0.15)
    assert f"cost {0.1 * kwh:.2f} USD more than under flat without ev" in cost
    assert f"each of the 6 owners pays {0.3 * kwh / 6:.2f} USD more" in who
    assert "the other homes the same" in who
    assert pd.read_csv("run/bills.csv")["bill_without"].tolist() == pytest.approx([36] * 24)
    assert "1/24" not in said and "bills.csv" in said
    assert "1/24" not in re.sub("base64,[^>]*", "", Path("run/report.html").read_text("utf-8"))
    for name in ("map", "duration", "scarcity", "overview", "savings", "prosumers"):
        with Image.open(f"run/{name}.png") as image:
            assert image.width <= 1280 and image.height <= 720
    assert not [each for each in recwarn if "layout" in str(each.message)]


def test_with_no_car_nothing_changes_and_nothing_is_said_twice(lane, cli):
    said = cli("run", "lane.toml", "--without", "ev", "--set=devices.ev.share=0").out
    assert "holds under flat in all 120 hours" in said
    assert "cost neither more nor less than under flat without ev.\n" in said
    assert "flat, no control" not in said and "Saving" not in said and "0.00 USD" not in said
    assert "No breach in 5 days shows only that fewer than 53 days in 100 have one" in said


def test_bills_below_the_cost_are_put_down_to_the_voltage_weight(lane, cli):
    said = cli("run", "lane.toml", "--set=market.tariff=nodal", "--json").json
    run = said["simulation"]
    assert run["collected"] >= 0 and not costs.paid_for_voltage(said, run)
    (line,) = costs.paid_for_voltage(said, run | {"collected": -50})
    assert line.startswith("The bills fall 50.00 USD short")


def test_a_comparison_is_read_in_a_minute_and_its_report_has_the_rest(lane, cli):
    changes = "--set=training.discount=0.99", "--set=market.limits_kva.1=20"
    said = cli("compare", "lane.toml", *changes, "--out=c").out
    assert len(said.split()) < 700 and max(map(len, said.splitlines())) < 200
    assert said.count("The longest breach") == 1 and "Linear" not in said
    assert Path("c/report.html").read_text("utf-8").count("The longest breach") == 5
    assert "put off load even on a flat rate" in said
    # The flat rate is three times the wholesale price.
    assert re.search(r"flat [\d.]+ USD more\.\nTo make each collect its cost", said)


@pytest.mark.parametrize(
    ("estimate", "words"),
    [((36882.2, 26399, 47365), "36,882 ± 10,483"), ((36882.2, np.nan, np.nan), "36,882")],
)
def test_a_large_estimate_has_separators_and_no_exponent(estimate, words):
    assert str(Estimate(*estimate)) == words


def test_a_device_that_is_not_there_is_refused_before_training(lane, cli):
    refused = cli("run", "lane.toml", "--without", "evs")
    assert refused.code == 2 and "Did you mean 'ev'" in refused.err and "Train" not in refused.err


def test_with_no_power_flow_the_priced_model_still_warns(lane, cli):
    said = cli("train", "lane.toml", "--set", "ac.engine=off").out
    assert "steps with an overload in the priced model" in said


def test_a_comparison_puts_a_tariff_that_holds_first_and_names_its_baseline(lane, cli):
    options = "--tariffs", "flat+envelopes,flat", "--without", "ev", "--json"
    summary = cli("compare", "lane.toml", *options).json
    holds, cost, *_ = findings_of(summary).topics
    assert holds.is_warning and "holds every limit under flat+envelopes." in holds.lines[0]
    assert [row[:2] for row in cost.tables[0].rows] == [
        ["flat+envelopes", "held"],
        ["flat", "BROKEN"],
    ]
    assert "no control under flat." in cost.lines[0]
    assert holds.tables[0].header[1::3] == ["flat, no control", "flat+envelopes, without ev"]
    for row in summary["tariffs"]:
        own, idle = (
            run["real_cost"] + run["household_costs"] - run["stored_value"]
            for run in (row, summary["baseline"])
        )
        assert 5 * row["gain_per_day"] == pytest.approx(idle - own, abs=1e-9)


def test_the_bills_of_a_grid_that_collapses_are_not_compared(lane, cli):
    changes = "--set=market.network=ac", "--set=feeder.load_scale=1e5", "--set=days=1"
    said = cli("compare", "lane.toml", *changes, "--tariffs=flat,uniform", "--out=c").out
    assert "24 hours (100%)" in said and "there are no true bills" in said
    assert "a year" not in said and not Path("c/who_pays.png").exists()


def test_a_sweep_says_which_settings_break_and_where(lane, cli):
    grid = "--set=sweep.grid.devices.ev.share=[0.1, 0.25]", "--set=sweep.seeds=1", "--workers=0"
    said = cli("sweep", "lane.toml", *grid).out
    assert "breaks a limit in 1 of 2 settings" in said and "132% loading at branch 0 to 1" in said
    assert "It holds at (devices.ev.share 0.1)" in said


CANDIDATES = st.lists(
    st.tuples(st.integers(-5, 5), st.sampled_from(list(Grade)), st.booleans()),
    min_size=1,
    max_size=4,
)


@given(CANDIDATES)
def test_no_ranking_hides_a_broken_limit_or_an_unfinished_training(drawn):
    everyone = [
        ranking.Candidate(f"<{index}>", gain, Standing(grade, f"{grade.name}{index}"), converged)
        for index, (gain, grade, converged) in enumerate(drawn)
    ]
    broken = [one.standing.is_broken for one in ranking.in_order(everyone)]
    assert broken == sorted(broken)
    best, listed = ranking.best(everyone, str, "none"), ranking.listed(everyone, str)
    highest = max(one.gain for one in everyone)
    assert any(one.name in best for one in everyone if one.gain == highest)
    ranks, _, unsettled = best.partition("NOT converge")
    for one in everyone:
        if one.standing.is_broken:
            assert re.search(f"Limits break under .*{one.name}", listed)
            for line in ranks.removesuffix("Training did ").splitlines():
                assert one.name not in line or one.standing.words in line or "each breaks" in line
        assert (one.name in unsettled) == (not one.converged)


@pytest.mark.parametrize(
    ("hours", "words"),
    [
        ({22: 5, 23: 2, 0: 3}, "always between 22:00 and 01:00"),
        ({23: 9, 12: 1}, "mostly between 23:00 and 24:00"),
        ({0: 3, 8: 4, 16: 3}, "at many times of day, most often from 08:00"),
        ({0: 4, 8: 4, 16: 3}, "at many times of day"),
    ],
)
def test_the_time_of_the_breaches(hours, words):
    assert time_of_day([hours.get(hour, 0) for hour in range(24)]) == words


@pytest.mark.parametrize(
    ("kind", "figure", "limit", "words"),
    [
        ("loading", 1.0002, 1, "100.02% loading"),
        ("loading", 1.32, 1, "132% loading"),
        ("loading", 1, 1, "100% loading"),
        ("low_voltage", 0.89997, 0.9, "0.89997 p.u."),
    ],
)
def test_a_slight_breach_does_not_read_as_its_limit(kind, figure, limit, words):
    assert value({"kind": kind, "value": figure, "limit": limit}) == words


def test_the_share_of_days_has_the_exact_binomial_interval():
    low, high = stats.binomtest(30, 100).proportion_ci()
    (line,) = confidence.days_broken({"days": 100}, {"limits": {"broken_days": 30}})
    assert f"{low:.0%} to {high:.0%} of such days" in line


def test_the_figures_and_the_interval_have_the_numbers_of_the_tables(lane, tmp_path):
    dates = {"calendar": {"start": "2025-03-28", "days": 9, "timezone": "Europe/Berlin"}}
    changes = {"market": {"tariff": "nodal", "cost": "limits"}, "training.held_out_days": 2}
    scenario = lane.changed(changes | dates)
    run = simulate(scenario, None, tmp_path)
    nodes = pd.read_parquet(tmp_path / "nodes.parquet").query("bus == '1'").set_index("step")
    scarcity = nodes["congestion_p"] + nodes["voltage_p"]
    assert run.steps["scarcity_price"].tolist() == scarcity.tolist() and scarcity.max() > 1
    # The clocks go forward on the third day, and the cars still come at 18:00.
    grid = figures.day_by_hour(run, run.steps["scarcity_price"])
    assert np.isnan(grid[2, 2]) and (grid[18:20, :5] > 1).all() and not grid[3:18, :5].any()
    loading = nodes["ac_flow_pu"] * scenario.setup.units.base_kw / 50
    hours, values = figures.worst_first(run, "loading_max")
    assert hours[values > 1].max() == (loading > 1).sum() == run.limits["broken_steps"]
    assert run.limits["longest"]["steps"] == 2
    assert by_bus(run).loc[1, ["loading", "low_voltage"]].tolist() == pytest.approx(
        [loading.max(), nodes["v_ac"].min()]
    )
    other = simulate(scenario.changed({"devices.ev.trip_spread": 0.5}), None)
    kw = (other.steps["ac_import_pu"] - run.steps["ac_import_pu"]) * scenario.setup.units.base_kw
    by_day = 0.1 * kw.to_numpy().reshape(5, 24).sum(axis=1)
    found = real_gain(run, other)
    assert found.high - found.mean == pytest.approx(stats.t.ppf(0.975, 4) * stats.sem(by_day))


@given(st.permutations(["flat", "nodal", "mine", "yours", "capacity", "externality", "a", "b"]))
def test_a_tariff_keeps_a_colour_of_its_own_in_any_order(names):
    colours = plotting.tariff_colours(names)
    assert colours == plotting.tariff_colours(sorted(names))
    assert colours["flat"] == plotting.tariff_colour("flat")
    meanings = plotting.BROKEN, plotting.UNCONTROLLED, plotting.WITHOUT_DEVICES, *plotting.SERIES
    assert len({*colours.values(), *meanings}) == len(names) + len(meanings)
