import json
import os
import sys
from pathlib import Path
from typing import NamedTuple

import pytest
from hypothesis import settings

# The tests' tensors are small, and the test processes already share the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

pytest_plugins = ["tests.feeder_fixtures", "tests.opendss_fixtures"]

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def shared():
    """The folder of real sample files, which are other people's and so not in the repository."""
    folder = ROOT.parent / "shared"
    if not (folder / "feeders").is_dir():
        pytest.skip("the real sample files in ../shared are absent")
    return folder


@pytest.fixture(scope="session", autouse=True)
def _thumbnails():
    """Folders get their figures tiny and with no layout, which halves the time of a short run."""
    from abm.study.folder import Draft

    def write_figure(draft, name, figure):
        figure.set_layout_engine("none")
        figure.savefig(draft.path / f"{name}.png", dpi=20)

    with pytest.MonkeyPatch.context() as patch:
        whole = Draft.write_figure
        patch.setattr(Draft, "write_figure", write_figure)
        yield whole


@pytest.fixture
def whole_figures(_thumbnails, monkeypatch):
    monkeypatch.setattr("abm.study.folder.Draft.write_figure", _thumbnails)


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(monkeypatch, capsys, tmp_path):
    """Run `abm ...` in this process, in an empty folder."""
    from abm.cli.main import main

    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["abm", *map(str, arguments)])
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main()
        return Outcome(stop.value.code or 0, *capsys.readouterr())

    return call
