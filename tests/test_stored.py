"""What earlier releases stored keeps opening. Never rewrite a sample: add a folder beside it."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import abm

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
    result = cli("learn", "--resume", stored / "stopped", "--json").json
    wanted = json.loads((stored / "resumed.json").read_text())
    assert result["welfare_gain"] == pytest.approx(wanted["welfare_gain"], rel=1e-4)
