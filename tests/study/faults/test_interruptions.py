"""Kills, Ctrl-C and full disks, at the moments when a command changes the disk."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

from abm.common import files
from abm.common.errors import InputError
from abm.common.files import whole_folder, write_whole
from abm.policies.trained import Policy
from abm.study.certificate_file import read_certificate
from abm.study.folder import read_summary

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="forks, and uses POSIX signals")

REPLACE = ["small.toml", "--set=seed=1", "--out=out", "--overwrite"]
CODES = {"SIGKILL": -9, "SIGINT": 130, "SIGTERM": 143, "full": 1, "limit": 1}


class Struck(NamedTuple):
    code: int
    err: str
    moments: int


@pytest.fixture(scope="module")
def strike(original, tmp_path_factory):
    threads = dict.fromkeys(("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    with subprocess.Popen(
        [sys.executable, Path(__file__).with_name("saboteur.py")],
        env=os.environ | threads,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as saboteur:

        def ask(folder, arguments, fault="none", moment=0):
            request = json.dumps([str(folder), arguments, fault, moment])
            print(request, file=saboteur.stdin, flush=True)
            return Struck(*json.loads(saboteur.stdout.readline()))

        warm = shutil.copytree(original, tmp_path_factory.mktemp("warm") / "copy")
        assert ask(warm, ["run", *REPLACE], "warm").code == 0
        assert ask(warm, ["report", "out"], "warm").code == 0
        yield ask


def contents(folder):
    paths = (path for path in folder.rglob("*") if path.is_file() and ".partial" not in str(path))
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}


def strikes(strike, original, tmp_path, arguments, fault, every=1):
    """The folder that a clean command leaves, and then that after a fault at each moment."""
    clean = shutil.copytree(original, tmp_path / "clean")
    whole = strike(clean, arguments)
    assert whole.code == 0 and whole.moments > 5
    yield clean
    failures = 0
    for moment in range(whole.moments - 1, -1, -every):
        folder = shutil.copytree(original, tmp_path / str(moment))
        struck = strike(folder, arguments, fault, moment)
        assert "Traceback" not in struck.err
        # A disk that fills after the last write does no harm.
        assert struck.code == CODES[fault] or (fault, struck.code) == ("full", 0), struck.err
        assert struck.code != 1 or "no space left on device" in struck.err
        failures += struck.code != 0
        yield folder
    assert failures


def assert_old_or_new(folder, original, clean):
    if contents(folder / "out") != contents(original / "out"):
        assert contents(folder / "out").keys() == contents(clean / "out").keys()
        summaries = [read_summary(path / "out") for path in (folder, clean)]
        for summary in summaries:
            summary.pop("training", None)  # It has the seconds taken.
        assert summaries[0] == summaries[1]
    visible = {path.name for path in folder.glob("[!.]*")}
    assert visible <= {"out", "small.toml", "out.unfinished"}
    assert [path.parent.name for path in folder.glob("*/summary.json")] == ["out"]


@pytest.mark.parametrize(("fault", "every"), [("SIGKILL", 1), ("SIGINT", 4), ("full", 4)])
def test_an_overwrite_leaves_the_old_result_or_the_new(strike, original, tmp_path, fault, every):
    clean, *folders = strikes(strike, original, tmp_path, ["train", *REPLACE], fault, every)
    for folder in folders:
        assert_old_or_new(folder, original, clean)
        Policy.load(folder / "out")
    assert {read_summary(folder / "out")["seed"] for folder in folders} == {0, 1}


@pytest.mark.parametrize(
    ("arguments", "fault", "every"),
    [
        (["run"], "SIGTERM", 30),
        (["compare", "--tariffs=nodal"], "SIGKILL", 30),
        (["sweep", "--set=sweep.seeds=2", "--set=ac.engine=off", "--workers=0"], "SIGKILL", 45),
    ],
)
def test_so_do_other_commands(strike, original, tmp_path, arguments, fault, every):
    clean, *folders = strikes(strike, original, tmp_path, [*arguments, *REPLACE], fault, every)
    for folder in folders:
        assert_old_or_new(folder, original, clean)


def test_so_does_learning_which_keeps_its_checkpoint_inside(strike, original, tmp_path):
    short = ["days=2", "records=1", "seeds=1", "rollouts=2"]
    arguments = ["learn", *REPLACE, *(f"--set=learning.{setting}" for setting in short)]
    for number, moment in enumerate(["summary.json", "renameat2", "certificate.json"]):
        folder = shutil.copytree(original, tmp_path / str(number))
        assert strike(folder, arguments, "SIGKILL", moment).code == -9
        is_old = contents(original / "out").items() <= contents(folder / "out").items()
        assert is_old == (moment != "certificate.json")  # That is where the old one is deleted.
    assert read_summary(folder / "out")["kind"] == "learn"
    assert strike(tmp_path / "1", arguments).code == 0
    assert contents(tmp_path / "1" / "out").keys() == contents(folder / "out").keys()


def test_a_sweep_on_a_full_disk_keeps_its_cells(strike, result):
    arguments = ["sweep", "small.toml", "--set=sweep.seeds=2", "--workers=0", "--out=new"]
    struck = strike(result.parent, arguments, "limit", 5_000)
    assert struck.code == 1 and "Traceback" not in struck.err
    assert not (result.parent / "new").exists()
    resumed = strike(result.parent, arguments)
    assert resumed.code == 0 and "Running" not in resumed.err
    assert read_summary(result.parent / "new")["cells"] == 2


@pytest.mark.parametrize("fault", ["SIGKILL", "full"])
def test_a_report_never_harms_its_folder(strike, original, tmp_path, fault):
    clean, *folders = strikes(strike, original, tmp_path, ["report", "out"], fault, 8)
    old, new = contents(original), contents(clean)
    assert [name for name in old if old[name] != new[name]] == ["out/report.html"]
    for found in map(contents, folders):
        assert old.keys() <= found.keys()
        assert found.items() <= old.items() | new.items()


def test_a_killed_certify_keeps_a_whole_certificate(strike, original, tmp_path):
    arguments = ["certify", "out", "--bound-rollouts=0"]
    for folder in strikes(strike, original, tmp_path, arguments, "SIGKILL", 4):
        assert read_certificate(folder / "out") == read_certificate(original / "out")


@pytest.mark.parametrize("most_bytes", [100, 3_000, 20_000, 100_000])
def test_a_real_limit_on_the_file_size(strike, original, result, most_bytes):
    struck = strike(result.parent, ["run", *REPLACE], "limit", most_bytes)
    assert struck.code == 1 and "Traceback" not in struck.err
    assert "file too large. Earlier results are as they were" in struck.err
    assert contents(result.parent) == contents(original)
    assert not list(result.parent.glob(".*"))


def test_the_drafts_of_dead_commands_do_not_pile_up(strike, result):
    for _ in range(3):
        assert strike(result.parent, ["train", "small.toml"], "SIGKILL", "summary.json").code == -9
        assert len(list(result.parent.glob("runs/out/*"))) == 1
    assert strike(result.parent, ["train", "small.toml"]).code == 0
    (only,) = result.parent.glob("runs/out/*")
    assert read_summary(only)["kind"] == "train"


def test_live_foreign_and_unrelated_drafts_are_kept(tmp_path):
    names = {
        ".a.00000000-12345678.partial": (3600, True),  # Of another machine, and recent.
        ".b.00000000-12345678.partial": (30 * 86_400, False),
        ".thesis.partial": (30 * 86_400, True),
    }
    for name, (age, _) in names.items():
        (tmp_path / name / "new").mkdir(parents=True)
        then = (tmp_path / name).stat().st_mtime - age
        os.utime(tmp_path / name, (then, then))
    with whole_folder(tmp_path / "slow") as draft:
        (draft / "half").write_text("done")
        write_whole(tmp_path / "quick", b"")
    assert (tmp_path / "slow" / "half").read_text() == "done"
    assert {p.name for p in tmp_path.glob(".*")} == {n for n, (_, kept) in names.items() if kept}


@pytest.mark.parametrize("failing", [0, 1, 2])
def test_without_an_atomic_swap_an_interrupt_puts_the_old_back(tmp_path, monkeypatch, failing):
    write_whole(tmp_path / "out" / "file", b"old")
    renames, rename = [], Path.rename

    def interrupted(path, target):
        renames.append(rename(path, target))
        if len(renames) == failing + 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(files, "_exchange", lambda *_: False)
    monkeypatch.setattr(Path, "rename", interrupted)
    with pytest.raises(KeyboardInterrupt), whole_folder(tmp_path / "out", replace=True) as draft:
        (draft / "file").write_bytes(b"new")
    assert contents(tmp_path) == {"out/file": b"new" if failing else b"old"}


def test_two_commands_with_one_out_both_keep_their_result(tmp_path):
    with pytest.raises(InputError, match="meanwhile"), whole_folder(tmp_path / "out") as draft:
        (draft / "file").write_bytes(b"slow")
        write_whole(tmp_path / "out" / "file", b"quick")
    assert sorted(contents(tmp_path).values()) == [b"quick", b"slow"]


@pytest.mark.parametrize(
    "body",
    [
        "ctypes.CFUNCTYPE(None)(press)(); time.sleep(3600)",
        "type('Doomed', (), {'__del__': press})(); time.sleep(3600)",
        "try: press()\n    except KeyboardInterrupt: raise ImportError('half imported')",
    ],
)
def test_ctrl_c_in_a_callback_a_finaliser_or_an_import(body):
    script = (
        "import ctypes, signal, time\nfrom abm.cli.stopping import stoppable\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        f"press = lambda *_: signal.raise_signal(signal.SIGINT)\nwith stoppable():\n    {body}"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=120)
    assert (done.returncode, done.stderr) == (128 + signal.SIGINT, b"Stopped.\n")
