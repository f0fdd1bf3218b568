import io
import json
import os
import re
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


def _outline(figure):
    """What a figure is made of and what it says, but for its numbers."""
    legends = [*figure.legends, *filter(None, (axis.get_legend() for axis in figure.axes))]
    texts = [text for legend in legends for text in legend.texts] + figure.texts
    kinds = []
    for axis in figure.axes:
        texts += [*axis.texts, axis.xaxis.label, axis.yaxis.label]
        titles = (axis.get_title(side) for side in ("left", "center"))
        counts = map(len, (axis.lines, axis.collections, axis.patches, axis.images))
        kinds.append((axis.get_xscale(), axis.get_yscale(), *titles, *map(bool, counts)))
    return re.sub(r"[-\d.,]+", "0", str([kinds, sorted({text.get_text() for text in texts})]))


@pytest.fixture(scope="session", autouse=True)
def _thumbnails():
    """Rendering is much of a short run, so figures are tiny and those of one outline share it."""
    from abm.study.folder import Draft

    rendered = {}

    def write_figure(draft, name, figure):
        if (key := (name, _outline(figure))) not in rendered:
            figure.set_layout_engine("none")
            figure.savefig(buffer := io.BytesIO(), dpi=20, format="png")
            rendered[key] = buffer.getvalue()
        (draft.path / f"{name}.png").write_bytes(rendered[key])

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
