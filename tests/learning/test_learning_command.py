"""abm learn: its records, its folder, and resuming."""

import json
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from safetensors.numpy import save_file

import abm
from abm.study.folder import read_summary
from abm.study.learn import job as study
from abm.study.learn.checkpoint import load_checkpoint, save_checkpoint
from abm.study.learn.folder import CHECKPOINT, UNFINISHED_LEARNING, workplace

SMALL = [
    "training.horizon_hours=48", "training.iterations=60", "training.rounds=1",
    "training.batch=16", "evaluation.rollouts=16", "learning.rollouts=16", "learning.days=20",
    "learning.seeds=2", "learning.records=4",
]  # fmt: skip
EVENTFUL = [
    *SMALL, "learning.message_loss=0.2", "learning.delay_hours=2", "learning.passive_share=0.4",
    "learning.changes.10.voltage_weight=0.25",
]  # fmt: skip
QUICK = [*SMALL, "learning.days=2", "learning.seeds=1", "evaluation.nash_gap=false"]


def options(settings):
    return [word for setting in settings for word in ("--set", setting)]


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def stop_at(day):
    def progress(stage, done, total):
        if stage.startswith("Learning") and done >= day:
            raise KeyboardInterrupt

    return progress


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return abm.learn(abm.Scenario.load(None, EVENTFUL), tmp_path_factory.mktemp("whole") / "run")


def test_each_phase_is_measured_against_its_own_market(whole):
    curves, summary = pd.read_csv(whole / "curves.csv"), read_summary(whole)
    assert curves[curves["seed"] == 0]["day"].tolist() == [0, 2, 10, 10, 12, 20]
    for weight, rows in curves.groupby("voltage_weight"):
        scenario = abm.Scenario.load(None, [*SMALL, f"market.voltage_weight={weight}"])
        gain = abm.evaluate(scenario, abm.solve_equilibrium(scenario)).welfare_gain.mean
        np.testing.assert_allclose(rows["equilibrium_gain"], gain)
        assert (rows["learners_equilibrium_gain"] < gain).all()
        assert (rows["welfare_gain"] < rows["learners_equilibrium_gain"]).all()
    assert [phase["voltage_weight"] for phase in summary["phases"]] == [0.75, 0.25]
    assert any("market changed in mid-run" in note for note in summary["notes"])


def test_the_curves_start_at_no_control_and_improve(whole):
    curves = pd.read_csv(whole / "curves.csv").query("phase == 0").groupby("day")
    first, last = (curves.get_group(day).mean(numeric_only=True) for day in (0, 10))
    assert first[["welfare_gain", "potential", "distance"]].tolist() == [0, 0, 1]
    assert last["welfare_gain"] > 1
    assert last["potential"] > 1
    assert first["nash_gap"] > last["nash_gap"] > last["learners_nash_gap"] > 0


def test_the_bills_add_up_to_the_dsos_books(whole):
    bills, books = pd.read_parquet(whole / "bills.parquet"), read_summary(whole)["books"]
    daily = bills[bills["seed"] == 0].groupby("day")["bill_per_day"].sum()
    assert np.diff(daily.index) @ daily.to_numpy()[1:] == pytest.approx(books["revenue"])
    assert books["charged"] + books["unsettled"] == pytest.approx(books["final_bills"])


def test_simulate_and_certify_take_the_folder(whole, cli):
    last = options(["market.voltage_weight=0.25", "ac.engine=off", "days=1"])
    simulated = cli("simulate", "--policy", whole, *last, "--json").json
    assert simulated["welfare_gain"] == pytest.approx(read_summary(whole)["welfare_gain"])
    certified = cli("certify", whole, *last, "--bound-rollouts", 0, "--json").json
    assert read_summary(whole)["nash_gap"] == pytest.approx(certified["nash_gap"], rel=0.1)


def test_a_run_stopped_twice_ends_as_an_unbroken_one(whole, cli, tmp_path, monkeypatch):
    monkeypatch.setattr(study, "_SECONDS_BETWEEN_CHECKPOINTS", 0)
    monkeypatch.setattr(study.time, "monotonic", lambda: 0.0)
    scenario, out = abm.Scenario.load(None, EVENTFUL), tmp_path / "run"
    for day in (7, 17):
        with pytest.raises(KeyboardInterrupt):
            abm.learn(scenario, out, progress=stop_at(day))
        assert [path.name for path in out.iterdir()] == [UNFINISHED_LEARNING]
        saved = load_checkpoint(out / UNFINISHED_LEARNING / CHECKPOINT)
        assert saved["run"]["models"][0]["steps"] == 24 * day
    other = cli("learn", *options(SMALL), "--out", out)
    assert other.code == 2
    assert f"another scenario. Continue it with abm learn --resume {out}" in other.err
    printed = cli("learn", "--resume", out)
    assert "6 who never learn" in printed.out
    assert "on an estimate" in printed.out
    assert contents(out) == contents(whole)
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


@pytest.mark.skipif(sys.platform == "win32", reason="It has no SIGKILL.")
def test_so_does_a_killed_one(whole, tmp_path):
    script = (
        "import os, signal, sys, abm\n"
        "def progress(stage, done, total):\n"
        "    if stage.startswith('Learning') and done >= 12: os.kill(os.getpid(), signal.SIGKILL)\n"
        "abm.learn(abm.Scenario.load(None, sys.argv[2:]), sys.argv[1], progress=progress)"
    )
    out = tmp_path / "run"
    killed = subprocess.run([sys.executable, "-c", script, out, *EVENTFUL], check=False)
    assert killed.returncode == -signal.SIGKILL
    with pytest.raises(abm.InputError, match="abm learn --resume"):
        read_summary(out)
    assert contents(study.resume(out)) == contents(whole)


def test_an_earlier_result_stays_until_the_one_that_was_asked_to_replace_it_is_whole(cli, tmp_path):
    summary = cli("learn", *options(QUICK), "--out", "run", "--json").json
    assert (summary["kind"], summary["days"]) == ("learn", 2)
    assert summary["equilibrium_gain"] > summary["welfare_gain"]
    out, longer = tmp_path / "run", abm.Scenario.load(None, [*QUICK, "learning.days=3"])
    (out / "certificate.json").write_text("{}")
    before = contents(out)
    assert "--overwrite" in cli("learn", *options(QUICK), "--out", out).err
    assert "is finished" in cli("learn", "--resume", out).err
    with pytest.raises(KeyboardInterrupt):
        abm.learn(longer, out, overwrite=True, progress=stop_at(1))
    assert before.items() <= contents(out).items()
    assert read_summary(study.resume(out))["days"] == 3
    assert {path.name for path in contents(out)} == {p.name for p in before} - {"certificate.json"}


def test_a_stopped_run_keeps_its_inputs(price_file, tmp_path):
    prices, out = tmp_path / "prices.csv", tmp_path / "run"
    prices.write_bytes(price_file.read_bytes())
    settings = [*QUICK, f"prices.file={prices}"]
    with pytest.raises(KeyboardInterrupt):
        abm.learn(abm.Scenario.load(None, settings), out, progress=stop_at(1))
    prices.write_text("".join(prices.read_text().splitlines(keepends=True)[:-24]))
    with pytest.raises(abm.InputError, match="another scenario"):
        abm.learn(abm.Scenario.load(None, settings), out)
    assert read_summary(study.resume(out))["recorded_prices"]
    assert (out / "inputs/prices/prices.csv").read_bytes() == price_file.read_bytes()


def test_what_cannot_be_run_leaves_nothing_and_touches_nothing(cli, tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/notes.txt").write_text("keep")
    for arguments, message in [
        (["--set", "learning.learner=genius"], "no learner 'genius'"),
        (["--out", "mine", "--overwrite"], "never replaced"),
        (["--resume", "mine"], "no run to resume"),
        (["--resume", "mine", "--set", "seed=1"], "as it was started"),
    ]:
        outcome = cli("learn", *arguments)
        assert outcome.code == 2
        assert message in outcome.err
    assert [path.name for path in tmp_path.rglob("*")] == ["mine", "notes.txt"]


def test_two_runs_cannot_share_a_folder(tmp_path):
    scenario = abm.Scenario.load(None, QUICK)
    with workplace(scenario, tmp_path / "run", False):
        with pytest.raises(abm.InputError, match="Another run"):
            abm.learn(scenario, tmp_path / "run", overwrite=True)
        assert (tmp_path / "run" / UNFINISHED_LEARNING / "scenario").is_dir()


def test_a_checkpoint_keeps_types_and_refuses_what_it_cannot_trust(tmp_path):
    path = tmp_path / CHECKPOINT
    plain = {"a": [1, 0.1, None, "x", (True, float("inf"))], 3: {"array": ["array", "0"]}}
    save_checkpoint(path, {**plain, "b": np.eye(2)[:, :1], "c": np.float32(2), "d": np.zeros(0)})
    found = load_checkpoint(path)
    assert (found.pop("b").tolist(), type(found.pop("c"))) == ([[1], [0]], np.float32)
    assert found.pop("d").shape == (0,)
    assert found == plain
    data = path.read_bytes()
    for damaged in (data[:-5], data[:-1] + b"?", b""):
        path.write_bytes(damaged)
        with pytest.raises(abm.InputError, match="damaged"):
            load_checkpoint(path)
    save_file({}, path, {"prosumer-abm checkpoint": json.dumps({"format_version": 99})})
    with pytest.raises(abm.InputError, match="Upgrade"):
        load_checkpoint(path)
    with pytest.raises(abm.InputError, match="holds a set"):
        save_checkpoint(path, {"memory": {1}})


def test_the_example_is_a_mixed_population():
    model = abm.LearningModel(abm.Scenario.load("learning", {"ac.engine": "off"}))
    sizes = {cohort.name: len(cohort.rows) for cohort in model.learners.cohorts}
    assert sizes == {"large": 2, "latecomers": 3, "passive": 3, "rest": 7}
