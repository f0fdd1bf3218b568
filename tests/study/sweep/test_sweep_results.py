import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from abm.market.tariffs import TARIFFS, Nodal
from abm.scenario import toml
from abm.study import sweep as package
from abm.study.folder import read_summary
from abm.study.sweep import file, plan, results, sweep

ONE = ["sweep.grid.feeder.source=", "sweep.grid.market.tariff="]


@pytest.fixture(autouse=True)
def without_figures(monkeypatch, serial):
    """They take longer than the cells, and `serial` has them."""
    monkeypatch.setattr(results, "METRICS", {})


def table(folder, name):
    return pd.read_csv(folder / f"{name}.csv", float_precision="round_trip")


def test_the_intervals_are_students_over_the_seeds(serial):
    cells, tidy = table(serial, "cells"), table(serial, "results")
    keys = ["feeder.source", "market.tariff"]
    assert list(tidy) == [*keys, "metric", "mean", "low", "high", "seeds", "unit"]
    assert len(cells) == 8 and cells["error"].isna().all()
    tidy = tidy.set_index([*keys, "metric"])
    for place, own in cells.groupby(keys):
        gains, row = own["welfare_gain"], tidy.loc[(*place, "welfare_gain")]
        assert gains.nunique() == row["seeds"] == 2
        expected = stats.t.interval(0.95, 1, gains.mean(), stats.sem(gains))
        assert (row["low"], row["high"]) == pytest.approx(expected)
    assert (serial / "welfare_gain.png").is_file() and (serial / "report.html").is_file()


def test_a_lead_is_estimated_seed_by_seed(serial):
    cells = (
        table(serial, "cells").set_index(["feeder.source", "market.tariff", "seed"]).sort_index()
    )
    for ranking in read_summary(serial)["rankings"]:
        gains = cells.loc[ranking["at"]["feeder.source"], "welfare_gain"]
        best, other = ranking["order"]
        gaps = gains[best["value"]] - gains[other["value"]]
        assert gaps.mean() > 0
        expected = stats.t.interval(0.95, 1, gaps.mean(), stats.sem(gaps))
        assert other["behind_interval"] == pytest.approx(expected)


def test_a_cell_is_what_abm_run_gives(cli, serial):
    run = cli("run", serial, "--set", "market.tariff=uniform", "--set", "seed=1", "--json").json
    cell = table(serial, "cells").iloc[1]
    assert list(cell[:3]) == ["light.csv", "uniform", 1]
    assert cell["welfare_gain"] == run["welfare_gain"]
    assert cell["losses_kwh"] == run["simulation"]["losses_kwh"]


def test_a_comparison_has_a_row_for_each_tariff(study, serial, tmp_path):
    changes = [ONE[1], "sweep.command=compare", 'sweep.tariffs=["uniform", "nodal"]']
    cells = table(sweep(study, tmp_path / "out", changes=changes, workers=0), "cells")
    keys = ["feeder.source", "market.tariff", "seed"]
    compared, run = (t.set_index(keys).sort_index() for t in (cells, table(serial, "cells")))
    assert compared["welfare_gain"].equals(run["welfare_gain"])
    assert (compared.xs("uniform", level=1)["bill_change_near"] == 0).all()


def test_a_learning_cell_is_what_abm_learn_gives(cli, study, tmp_path):
    changes = [*ONE, "sweep.command=learn", "sweep.seeds=[4]", "learning.records=2"]
    out = sweep(study, tmp_path / "out", changes=[*changes, "learning.days=20"], workers=0)
    alone, cell = cli("learn", out, "--set=seed=4", "--json").json, table(out, "cells").iloc[0]
    for key in ("welfare_gain", "equilibrium_gain", "share_of_equilibrium"):
        assert cell[key] == alone[key]


def test_torch_cells_do_not_depend_on_its_threads(study, tmp_path):
    import torch

    changes = [*ONE, "sweep.seeds=1", "training.engine=torch", "training.iterations=2"]
    changes += ["households.per_bus=100", "training.batch=32"]
    earlier, found = torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            out = sweep(study, tmp_path / str(threads), changes=changes, workers=0)
            found.append((out / "cells.csv").read_text())
            assert torch.get_num_threads() == threads
    finally:
        torch.set_num_threads(earlier)
    assert found[0] == found[1]


def test_failed_cells_are_recorded_and_the_rest_go_on(cli, study):
    grid = ["training.learning_rate=[0.03, 1e9]", "training.algorithm=['adam', 'sga']"]
    grid += ["training.policy=['affine', 'neural']"]
    changes = [*ONE, "sweep.seeds=1", "training.iterations=2", *(f"sweep.grid.{g}" for g in grid)]
    done = cli("sweep", study, "--workers=0", "--out=out", *(f"--set={c}" for c in changes))
    assert done.code == 0 and "FAILED" in done.out
    cells = table(study.parent.parent / "out", "cells")
    errors = cells.set_index(list(cells)[:3])["error"].sort_index()
    assert pd.isna(errors[0.03, "adam", "affine"])
    assert "Training diverged" in errors[1e9, "adam", "affine"]
    assert "affine policies only" in errors[0.03, "sga", "neural"]


def test_a_sweep_with_no_result_leaves_nothing(cli, study, tmp_path):
    done = cli("sweep", study, "--workers=0", "--out=out", "--set=training.learning_rate=1e9")
    assert done.code == 2 and "Every cell" in done.err and "diverged" in done.err
    assert [path.name for path in tmp_path.iterdir()] == ["given"]


def test_a_class_from_the_users_script_is_run_in_this_process(study, tmp_path, monkeypatch):
    monkeypatch.setitem(TARIFFS, "mine", type("Mine", (Nodal,), {"__module__": "__main__"}))
    changes = [*ONE, "sweep.seeds=1", "market.tariff=mine", "training.iterations=2"]
    summary = read_summary(sweep(study, tmp_path / "out", changes=changes, workers=2))
    assert (summary["cells"], summary["failed"]) == (1, 0)


@pytest.fixture
def computed(monkeypatch):
    """The cells that are really run."""
    cells, run = [], package.run_locally

    def watched(plan, todo, *rest):
        cells.extend((*cell.point.labels.values(), cell.seed) for cell in todo)
        return run(plan, todo, *rest)

    monkeypatch.setattr(package, "run_locally", watched)
    return cells


def test_a_finished_sweep_is_read_extended_or_redone(cli, study, computed):
    first = cli("sweep", study, "--workers=0", "--json").json
    assert cli("sweep", study, "--json").json == first and len(computed) == 8
    more = ["sweep", study, "--workers=0", "--set=sweep.seeds=3", "--out", first["folder"]]
    refused = cli(*more)
    assert refused.code == 2 and "differs in sweep.seeds" in refused.err
    assert cli(*more, "--overwrite", "--json").json["cells"] == 12
    assert [cell[-1] for cell in computed[8:]] == [2] * 4
    assert cli(*more, "--fresh").code == 0 and len(computed) == 24


def stop_after(count):
    def progress(stage, done, total):
        if stage.startswith("Running") and done == count:
            raise KeyboardInterrupt

    return progress


def test_resuming_notices_a_changed_input_and_a_damaged_cell(cli, study, tmp_path, computed):
    with pytest.raises(KeyboardInterrupt):
        sweep(study, tmp_path / "out", workers=0, progress=stop_after(6))
    assert "not finished" in cli("report", "out").err
    heavy = study.with_name("heavy.csv")
    heavy.write_text(heavy.read_text().replace("600", "700"))
    refused = cli("sweep", study, "--out=out")
    assert refused.code == 2 and "the files of sweep.grid.feeder.source" in refused.err
    first = plan.make_plan(file.read(study), lambda *_: None).cells[0]
    stored = tmp_path / "out.unfinished" / "cells" / f"{first.key}.json"
    stored.write_text(stored.read_text()[:50])
    computed.clear()
    assert cli("sweep", study, "--out=out", "--workers=0", "--overwrite").code == 0
    assert computed[0] == ("light.csv", "uniform", 0)
    assert [cell[0] for cell in computed[1:]] == ["heavy.csv"] * 4
    assert not (tmp_path / "out.unfinished").exists()


def test_a_newer_unfinished_sweep_is_left_alone(cli, study, tmp_path):
    stored = tmp_path / "out.unfinished" / "plan.json"
    stored.parent.mkdir()
    stored.write_text(json.dumps({"format_version": 99}))
    for flags in ([], ["--overwrite"], ["--fresh"]):
        refused = cli("sweep", study, "--out=out", *flags)
        assert refused.code == 2 and "Upgrade" in refused.err
    assert json.loads(stored.read_text()) == {"format_version": 99}


def test_folders_that_are_not_ours_are_left_alone(cli, study, tmp_path):
    for name in ("mine", "other.unfinished"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "thesis.tex").write_text("years of work")
        assert cli("sweep", study, "--out", name.split(".")[0], "--fresh").code == 2
        assert [path.name for path in (tmp_path / name).iterdir()] == ["thesis.tex"]


def test_tables_patterns_and_a_base_scenario(study, tmp_path):
    times = pd.date_range("2024-01-01", periods=24 * 20, freq="h", tz="UTC")
    for name, swing in (("calm", 5), ("wild", 40)):
        prices = 50 + swing * np.sin(np.arange(len(times)) * np.pi / 12)
        frame = pd.DataFrame({"time": times, "EUR/MWh": prices})
        (study.parent / name).mkdir()
        frame[:240].to_csv(study.parent / name / f"{name}1.csv", index=False)
        frame[240:].to_csv(study.parent / name / f"{name}2.csv", index=False)
    study.with_name("base.toml").write_text(study.read_text().split("[sweep]")[0])
    study.write_text(
        '[sweep]\nscenario = "base.toml"\nseeds = [7]\n[sweep.grid]\n'
        'prices = [{file = "calm/*.csv"}, {file = "wild/*.csv"}]\n"devices.battery.hours" = [2]'
    )
    out = sweep(study, tmp_path / "out", workers=0)
    cells = table(out, "cells")
    assert list(cells["prices"]) == [f"file={name}1.csv and 1 more" for name in ("calm", "wild")]
    assert cells["welfare_gain"][1] > cells["welfare_gain"][0]
    study.parent.rename(tmp_path / "gone")
    assert table(sweep(out, tmp_path / "again", workers=0), "cells").equals(cells)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("sweep.grid.market.tariff=['nodal', 'nodl']", "Did you mean 'nodal'"),
        ("sweep.grid.market.voltage_wieght=[0.5]", "Did you mean market.voltage_weight"),
        (
            "sweep.grid.market.voltage_weight=[0.5, 2]",
            "value 2 of sweep.grid.market.voltage_weight",
        ),
        ("sweep.grid.market.voltage_weight=[0.5, nan]", "finite"),
        ("sweep.grid.market.voltage_weight=[1, 1.0]", "twice"),
        ("sweep.grid.market.voltage_weight=0.5", "must be a list"),
        ("sweep.grid.days=[]", "must be a list"),
        ("sweep.grid.days=[1, 2024-01-01]", "sweep.grid.days"),
        ("sweep.grid.days=[1, 100000000000000]", "GB of memory"),
        ("sweep.grid.prices.file=['absent.csv']", "absent.csv: no such file"),
        ("sweep.grid.prices.file=['given/light.csv']", "light.csv"),
        ("sweep.grid.seed=[1, 2]", "sweep.seeds"),
        ("sweep.grid=3", "must be a table"),
        ("sweep.seeds=0", "how many"),
        ("sweep.seeds=[1, 1]", "different whole numbers"),
        ("sweep.seeds=1000000000000", "more than 100,000 cells"),
        ("sweep.command=tune", "'run', 'compare' or 'learn'"),
        ("sweep.command=compare", "sweep.tariffs"),
        ("sweep.tariffs=['flat']", 'command = "compare"'),
        ("sweep.days=[1, 2]", "go in the grid"),
        ("sweep.scenario=tariff-study", "which is a sweep"),
        ("market.tariff=flat", "is in the grid"),
        ("format_version=99", "Upgrade"),
    ],
)
def test_a_bad_sweep_is_refused_before_any_work(cli, study, tmp_path, computed, change, words):
    refused = cli("sweep", study, "--set", change, "--out=out")
    assert refused.code == 2 and words in refused.err and "study.toml" in refused.err
    assert not computed and [path.name for path in tmp_path.iterdir()] == ["given"]


def test_each_command_points_to_the_other(cli):
    assert "Run: abm sweep tariff-study" in cli("run", "tariff-study").err
    assert "Run it with abm run" in cli("sweep", "case33bw").err


def test_the_shipped_study_is_sound():
    shipped = plan.make_plan(file.read(toml.examples()["tariff-study"]), lambda *_: None)
    assert list(shipped.labels) == ["market.tariff", "market.voltage_weight"]
    assert len({cell.key for cell in shipped.cells}) == 5 * len(shipped.points)
    assert {point.facts["feeder"] for point in shipped.points} == {"case33bw"}
