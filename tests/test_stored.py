"""What earlier releases stored keeps opening. Never rewrite a sample: add a folder beside it."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import abm
from abm.common.progress import silent
from abm.study.sweep import file, migration
from abm.study.sweep.plan import make_plan

VERSIONS = sorted(path for path in (Path(__file__).parent / "stored").iterdir() if path.is_dir())


@pytest.fixture(params=VERSIONS, ids=lambda path: path.name)
def stored(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "stored")


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def test_a_scenario_and_its_neural_policy_give_the_stored_bills(stored):
    scenario = abm.Scenario.load(stored / "households.toml")
    model = abm.MarketModel(scenario, abm.Policy.load(stored / "neural.safetensors")).run()
    wanted = json.loads((stored / "bills.json").read_text())
    assert {p.name: p.total_bill for p in model.prosumers} == pytest.approx(wanted, rel=1e-9)


def test_a_run_folder_simulates_to_the_same_tables_and_reports(stored, cli):
    again = cli("simulate", "--policy", stored / "run", "--out", "again", "--json").json
    assert again["welfare_gain"] == pytest.approx(summary(stored / "run")["welfare_gain"], rel=1e-4)
    for name in ("steps", "nodes", "prosumers"):
        old, new = (pd.read_parquet(f"{run}/{name}.parquet") for run in (stored / "run", "again"))
        pd.testing.assert_frame_equal(new[old.columns], old, atol=1e-6, check_dtype=False)
    assert cli("report", stored / "run").code == 0
    assert "perfect foresight" in (stored / "run/report.html").read_text(encoding="utf-8")


def test_a_checkpoint_resumes(stored, cli):
    ran = cli("learn", "--resume", stored / "stopped", "--json")
    assert ran.code == 0 and not (stored / "stopped/unfinished-learning").exists()
    curves = pd.read_csv(stored / "stopped/curves.csv").set_index("day")["welfare_gain"]
    assert list(curves.index) == [0, 2, 8] and curves[0] == 0 and curves[2] != curves[8] != 0
    assert abm.Policy.load(stored / "stopped").training["days"] == 8
    # A gain is kept only for learners whose constants are settled.
    if (wanted := stored / "resumed.json").exists():
        gain = json.loads(wanted.read_text())["welfare_gain"]
        assert ran.json["welfare_gain"] == pytest.approx(gain, rel=1e-4)


def test_a_stopped_sweep_is_found_by_its_own_command_and_keeps_its_cells(stored, cli):
    (stopped,) = stored.glob("sweep-*.unfinished")
    kept = [json.loads(path.read_text())["rows"][0] for path in stopped.glob("cells/*.json")]
    shutil.copytree(stopped, Path("runs/out") / stopped.name)
    ran = cli("sweep", stored / "sweep.toml", "--workers", 0, "--json")
    assert "Running 1 cell, 3 kept from before" in ran.err
    assert [path.name for path in Path("runs/out").iterdir()] == [stopped.stem]
    cells = pd.read_csv(Path("runs/out", stopped.stem, "cells.csv"), float_precision="round_trip")
    assert {row["welfare_gain"] for row in kept} < set(cells["welfare_gain"])
    # What only the new cell measured must not pass for a mean over all.
    has_limits = "broken_share" in kept[0]
    assert ("broken_share" in cells) == has_limits != ("--fresh" in str(ran.json["notes"]))


def test_a_cell_of_the_first_release_does_not_stand_for_one_with_a_newer_key():
    def reused(*changes):
        sweep = file.read(VERSIONS[0] / "sweep.toml", changes)
        return len(migration.earlier_keys(make_plan(sweep, silent)))

    assert reused("market.network=linear") == 4
    newer = "market.network=ac", "devices.ev.sessions_per_week=3", "connections.import_kw=9"
    assert [reused(change) for change in newer] == [0, 0, 0]
