"""The docs' commands and code run, their links resolve, and their key tables are current."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import abm

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def blocks(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if {"sh", "python"} & {kind for kind, _ in blocks(page)}],
    ids=lambda page: page.name,
)
def test_the_blocks_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    namespace = {"__name__": "docs"}
    for kind, code in blocks(page):
        first, _, rest = code.partition("\n")
        if first.startswith("# file: "):
            Path(first.removeprefix("# file: ").strip()).write_text(rest, encoding="utf-8")
        elif kind == "python":
            exec(compile(code, str(page), "exec"), namespace)
        elif kind == "sh":
            done = subprocess.run(["bash", "-ec", code], capture_output=True, text=True)
            assert done.returncode == 0, done.stderr
            assert "Warning" not in done.stderr


def test_a_new_device_takes_under_50_lines():
    assert blocks(ROOT / "docs/extending.md")[0][1].count("\n") < 50


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    text = BLOCK.sub("", page.read_text(encoding="utf-8"))
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_key_tables_match_the_schema():
    script = runpy.run_path(str(ROOT / "docs/scenario_keys.py"))
    assert script["page"]() == script["PAGE"].read_text(encoding="utf-8"), "run scenario_keys.py"


def test_every_public_name_exists_and_is_documented():
    text = " ".join(page.read_text(encoding="utf-8") for page in PAGES)
    for name in abm.__all__:
        assert getattr(abm, name) is not None
        assert re.search(rf"[`.]{name}\b", text), name
