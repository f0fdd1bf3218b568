"""Damaged files and oversized scenarios."""

import json
import pickle
import re
import shutil

import numpy as np
import pytest
from safetensors import safe_open
from safetensors.numpy import load_file, save_file

from abm.scenario import memory

COMMANDS = {
    "simulate": ["simulate", "--policy", "out"],
    "certify": ["certify", "out"],
    "report": ["report", "out"],
}


def cut(share):
    return lambda path: path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])


def edited(**changes):
    return lambda path: path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def replaced(data):
    return lambda path: path.write_bytes(data)


def newer_policy(path):
    with safe_open(path, "np") as file:
        ((key, header),) = file.metadata().items()
    save_file(load_file(path), path, {key: json.dumps(json.loads(header) | {"format_version": 99})})


def flipped_bit(path):
    data = path.read_bytes()
    path.write_bytes(data[:-9] + bytes([data[-9] ^ 1]) + data[-8:])


ANY_FILE = [(cut(0), "damaged"), (cut(0.5), "damaged"), (cut(0.99), "damaged")]
ANY_FILE += [(replaced(pickle.dumps([1])), "damaged")]
JSON = [(replaced(text), "damaged") for text in (b"[]", b'{"accuracy": 1}', b"[" * 100_000)]
JSON += [(edited(format_version=99), "Upgrade"), (edited(format_version="1"), "format version")]
JSON += [(edited(kind=[]), "damaged")]
DAMAGE = {
    "policy.safetensors": [
        *ANY_FILE,
        (lambda path: save_file({"weight": np.ones(3)}, path), "no policy of prosumer-abm"),
        (flipped_bit, "checksum"),
        (newer_policy, "Upgrade"),
    ],
    "summary.json": [*ANY_FILE, *JSON, (edited(versions={"other": "1"}), "not written by")],
}


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize("name", DAMAGE)
def test_a_damaged_foreign_or_newer_file_is_refused(cli, result, command, name):
    whole, before = (result / name).read_bytes(), sorted(result.parent.rglob("*"))
    for damage, words in DAMAGE[name]:
        (result / name).write_bytes(whole)
        damage(result / name)
        refused = cli(*COMMANDS[command])
        assert refused.code == 2 and name in refused.err and words in refused.err
    assert sorted(result.parent.rglob("*")) == before


def test_a_bad_certificate_is_refused_until_certify_replaces_it(cli, result):
    path = result / "certificate.json"
    whole = path.read_bytes()
    others = [
        (edited(policy_sha256="0" * 64), "no certificate of the policy"),
        (edited(prosumers=[{}]), "damaged"),
        (lambda path: shutil.copy(result / "summary.json", path), "damaged"),
    ]
    for damage, words in [*ANY_FILE, *JSON, *others]:
        path.write_bytes(whole)
        damage(path)
        refused = cli("report", "out")
        assert refused.code == 2 and "certificate.json" in refused.err and words in refused.err
    assert cli("certify", "out", "--bound-rollouts=0").code == cli("report", "out").code == 0


def test_certify_leaves_a_newer_certificate_alone(cli, result):
    edited(format_version=99)(result / "certificate.json")
    refused = cli("certify", "out")
    assert refused.code == 2 and "Upgrade" in refused.err
    assert json.loads((result / "certificate.json").read_text())["format_version"] == 99


def test_no_key_of_a_summary_can_crash_a_report(cli, result):
    whole = json.loads((result / "summary.json").read_text())
    for key in whole:
        without = {name: value for name, value in whole.items() if name != key}
        for summary in (without, whole | {key: "text"}):
            (result / "summary.json").write_text(json.dumps(summary))
            done = cli("report", "out")
            assert done.code == 0 or re.search("summary.json|kind 'text' is unknown", done.err), key


def test_overwrite_spares_foreign_folders_and_inner_results(cli, result):
    shutil.copytree(result, result.with_name("inner")).rename(result / "inner")
    assert "another result inside" in cli("train", "--out=out", "--overwrite").err
    (result / "summary.json").write_text('{"format_version": 1, "kind": "run"}')
    assert "never replaced" in cli("train", "--out=out", "--overwrite").err
    assert (result / "inner" / "summary.json").is_file()


@pytest.mark.parametrize("command", ["run", "compare", "tune", "reproduce", "learn"])
@pytest.mark.parametrize(
    ("changes", "cure"),
    [
        (["households.per_bus=100000"], "households.per_bus"),
        (["training.horizon_hours=100000000"], "training.horizon_hours"),
        (["training.horizon_hours=500000", "training.engine=torch"], "training.horizon_hours"),
        (["days=10000000"], "days"),
        ([f"days=1{'0' * 400}"], "days"),
        (["training.batch=1000000000"], "training.batch"),
        (["evaluation.rollouts=10000000000"], "evaluation.rollouts"),
        (["training.algorithm=sga", "training.discount=0.999999999"], "training.discount"),
    ],
)
def test_what_cannot_fit_is_refused_at_once(cli, tmp_path, monkeypatch, command, changes, cure):
    monkeypatch.setattr(memory, "available_bytes", lambda: 16e9)
    refused = cli(command, "--out=out", *(f"--set={change}" for change in changes))
    assert refused.code == 2 and refused.err.startswith("Error:")  # No stage began.
    assert re.search(r"needs about [\d,.]+ GB of memory, and this machine has 16.0", refused.err)
    assert f"Lower {cure}" in refused.err and not list(tmp_path.iterdir())


def test_a_certificate_that_cannot_fit(cli, result, monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 16e9)
    refused = cli("certify", "out", "--set=evaluation.rollouts=100000000")
    assert refused.code == 2 and "60.0 GB" in refused.err


def test_learning_that_cannot_fit(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 16e9)
    refused = cli("learn", "--set=households.per_bus=100", "--set=learning.seeds=1000")
    assert refused.code == 2 and "GB of memory" in refused.err and "learning.seeds" in refused.err
    assert not list(tmp_path.iterdir())


def test_memory_that_runs_out_all_the_same(cli, result, monkeypatch):
    monkeypatch.setattr("abm.study.run.measure", lambda *_: np.empty(2**59))
    failed = cli("train", "small.toml", "--out=out", "--overwrite")
    assert failed.code == 1 and "The memory ran out" in failed.err
    assert (result / "certificate.json").is_file()
