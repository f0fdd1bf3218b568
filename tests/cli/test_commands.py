"""The commands, their JSON and their folders."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import abm
from abm.cli.main import COMMANDS
from abm.cli.shell import show_table
from abm.study import simulation
from abm.study.findings import findings_of
from abm.study.reproduce import check_claims
from tests.helpers import QUICK, flags, random_policy

FAST = flags(QUICK)
REFERENCE = {  # From an independent dense implementation in double precision.
    0: (135.4, 135.6, 123.7),
    0.25: (134.5, 134.7, 90.1),
    0.5: (136.1, 136.2, 56.6),
    0.75: (138.7, 138.8, 23.1),
    1: (142.8, 143.0, 0),
}


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_has_help_with_an_example(cli, command):
    shown = cli(command, "--help").out
    assert "Example" in shown
    assert f"abm {command}" in shown.split("Example")[1]
    assert "--json" in shown


def test_help_imports_no_heavy_library():
    code = "import sys, abm.cli.main; print(*{name.split('.')[0] for name in sys.modules})"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {"torch", "pandapower", "numpy", "pandas", "mesa", "numba", "matplotlib"}


def test_reproduce_lands_on_the_reference_gains(cli):
    result = cli("reproduce", "--json").json
    for row, (weight, wanted) in zip(result["results"], REFERENCE.items(), strict=True):
        assert row["w"] == weight
        assert_allclose([row["EQ"], row["SO"], row["UN"]], wanted, atol=2.5, rtol=0)
        assert row["EQ"] == pytest.approx(row["SO"], rel=0.005)
        assert row["EQ"] >= 1.08 * row["UN"]
    assert all(claim["holds"] for claim in result["claims"][:5])
    assert {"welfare.png", "prosumers.png"} <= {
        path.name for path in Path(result["folder"]).iterdir()
    }


def test_claims_that_do_not_hold_are_printed_as_such(cli):
    shown = cli("reproduce", *FAST, "--set", "training.algorithm=sga").out
    assert "DOES NOT HOLD" in next(line for line in shown.splitlines() if "converge" in line)
    results = pd.DataFrame({"w": [0, 1], "EQ": [107.0, 100], "SO": [106.0, 110], "UN": [100.0, 0]})
    claims = check_claims(results, [True, False], simulation.simulate(abm.Scenario(), None))
    assert [claim["holds"] for claim in claims[:6]] == [False] * 6


def test_a_run_folder_has_what_it_promises(cli):
    result = cli("run", *FAST, "--json").json
    folder = Path(result["folder"])
    assert folder.parent == Path("runs/out")
    assert json.loads((folder / "summary.json").read_text())["versions"]["mesa"]
    scenario, policy = abm.Scenario.load(folder), abm.Policy.load(folder)
    assert scenario.feeder.load_scale == 3
    assert abm.evaluate(scenario, policy).welfare_gain.mean == result["welfare_gain"]
    steps, nodes = (pd.read_parquet(folder / f"{name}.parquet") for name in ("steps", "nodes"))
    assert (len(steps), len(nodes)) == (24, 24 * 18)
    assert set(nodes["bus"]) == set(scenario.setup.feeder.buses)
    paid = (
        (nodes["p_pu"] * nodes["price_p"] + nodes["q_pu"] * nodes["price_q"])
        .groupby(nodes["step"])
        .sum()
    )
    assert_allclose(paid, steps["revenue"])
    squares = ((nodes["v_linear"] - 1.05) ** 2).groupby(nodes["step"]).sum()
    assert_allclose(steps["cost"], 0.25 * steps["lmp"] * steps["import_pu"] + 0.75 * squares)
    bills = pd.read_csv(folder / "bills.csv")
    assert bills["bill"].sum() == pytest.approx(paid.sum() * 100 * 10 / 0.25)
    assert cli("run", *FAST, "--json").json["folder"] != result["folder"]


def test_train_then_simulate_is_run_and_certify_accepts_the_folder(cli):
    whole = cli("run", *FAST, "--json").json
    cli("train", *FAST, "--out", "trained")
    halves = cli("simulate", "--policy", "trained", "--json").json
    assert [halves[key] for key in ("welfare_gain", "prosumers")] == [
        whole[key] for key in ("welfare_gain", "prosumers")
    ]
    found = cli("certify", "trained", "--bound-rollouts", 2, "--json").json
    assert 0 < found["nash_gap"] < found["nash_gap_upper"]
    assert 0.5 < found["share_of_bound"] < 1 < found["bound"]
    assert "lower estimate" in cli("certify", "trained", "--bound-rollouts", 0).out
    refused = cli("simulate", "--policy", "trained", "--set", "feeder.source=case33bw")
    assert (refused.code, "does not fit" in refused.err) == (2, True)


def test_the_summary_reports_ac_failures_and_the_lack_of_a_currency(cli):
    shown = cli(
        "run", *FAST, "--set", "market.voltage_weight=1", "--set", "feeder.load_scale=6"
    ).out
    assert "of 24 steps have no solution" in shown
    assert "nothing has a currency value" in shown
    assert "USD" not in shown
    assert "AC check: off" in cli("run", *FAST, "--set", "ac.engine=off").out


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["missing.toml"], "no such file"),
        (["--set", "market.tarif=flat"], "market.tariff"),
        (["--set", "feeder.source=case9"], "loop"),
        (["--set", "training.learning_rate=1e6"], "diverged"),
    ],
)
def test_bad_input_exits_2_and_leaves_no_folder(cli, arguments, words):
    outcome = cli("run", *FAST, *arguments, "--json")
    assert (outcome.code, outcome.out) == (2, "")
    assert words in outcome.err
    assert not list(Path().glob("runs/out/*"))


def test_streaming_in_chunks_writes_the_same_tables(tmp_path, monkeypatch):
    scenario, results = abm.Scenario(devices={"ev": {}, "battery": {}}), []
    for rows in (10**6, 130):
        monkeypatch.setattr(simulation, "_CHUNK_ROWS", rows)
        (folder := tmp_path / str(rows)).mkdir()
        result = simulation.simulate(scenario, random_policy(scenario), folder)
        results.append(
            [result.by_prosumer, result.sample, *map(pd.read_parquet, sorted(folder.iterdir()))]
        )
    for whole, chunked in zip(*results, strict=True):
        pd.testing.assert_frame_equal(whole, chunked)


def test_compare_runs_the_residential_example_with_an_ac_solution_at_every_step(cli):
    quick = {
        "training.horizon_hours": 48,
        "training.iterations": 50,
        "training.rounds": 1,
        "days": 2,
    }
    result = cli(
        "compare", "residential", "--tariffs", "time-of-use,nodal", *flags(quick), "--json"
    ).json
    assert (result["households"], len(result["devices"]), result["step_minutes"]) == (146, 4, 15)
    retail, nodal = result["tariffs"]
    assert retail["ac_failures"] == nodal["ac_failures"] == result["baseline"]["ac_failures"] == 0
    assert nodal["welfare_gain"] > max(retail["welfare_gain"], 0)
    assert {"unmet_ev_kwh", "discomfort_degree_hours"} <= set(nodal["devices"])
    bills = pd.read_csv(Path(result["folder"]) / "bills.csv")
    assert sum(nodal["paying_more"].values()) == (bills["nodal"] > bills["time-of-use"]).sum()
    assert np.mean(list(nodal["mean_bill"].values())) == pytest.approx(
        bills["nodal"].mean(), rel=0.02
    )


def test_tune_finds_the_lowest_weight_or_says_that_none_works(cli):
    quick = [*FAST, "--set", "feeder.source=case33bw"]
    result = cli("tune", *quick, "--band", 0.95, 1.05, "--json").json
    found = result["voltage_weight"]
    for weight, holds in ((found, True), (round(found - 0.01, 2), False)):
        run = cli("run", *quick, "--set", f"market.voltage_weight={weight}", "--json").json[
            "simulation"
        ]
        assert (run["v_min"] >= 0.95 and run["v_max"] <= 1.05) == holds
    assert "Tune with --ac" in findings_of(result).topics[0].lines[0]  # LinDistFlow flatters a sag.
    assert "No voltage weight keeps" in cli("tune", *quick, "--band", 0.9999, 1.0001).out


def test_real_prices_on_a_real_feeder_give_bills_in_dollars(cli, shared):
    data = {
        "feeder.source": shared / "feeders/case69.m",
        "prices.file": shared / "series/caiso_prc_lmp_dam_2019-03.csv",
        "prices.select": "DLAP_PGAE-APND",
    }
    shown = cli("run", *FAST, *flags(data), "--out", "first").out
    assert "Bill, USD" in shown
    assert "Saving, USD" in shown
    Path("first").rename("moved")
    assert len(cli("simulate", "--policy", "moved", "--json").json["prosumers"]) == 48


def test_a_wide_table_never_breaks_a_number(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "60")
    show_table(["", *"abcdef"], [["Linear voltage, p.u.", *["0.957-1.025"] * 6]])
    assert capsys.readouterr().out.count("0.957-1.025") == 6
