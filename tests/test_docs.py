"""The docs' commands and code run, their links resolve, and their key tables are current."""

import json
import os
import re
import runpy
import shlex
import subprocess
import sys
import warnings
from pathlib import Path

import pytest

import abm

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def blocks(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


def run_commands(code, cli, in_a_shell):
    """A new process spends seconds on its imports, so plain commands run in this one."""
    printed = ""
    for line in code.replace("\\\n", " ").splitlines():
        words = shlex.split(line, comments=True)
        if in_a_shell or words[:1] != ["abm"] or set("|>$*;&") & set(line):
            done = subprocess.run(["bash", "-ec", line], capture_output=True, text=True)
            assert done.returncode == 0, done.stderr
            assert "Warning" not in done.stderr
            printed += done.stdout
            continue
        with warnings.catch_warnings(record=True) as raised:
            done = cli(*words[1:])
        assert done.code == 0, done.err
        hidden = DeprecationWarning, PendingDeprecationWarning, ResourceWarning  # From users.
        assert not [each.message for each in raised if not issubclass(each.category, hidden)]
        assert "Warning" not in done.err
        printed += done.out
    return printed


@pytest.mark.parametrize(
    "page",
    [
        page
        for page in PAGES
        if {"sh", "python"} & {kind for kind, _ in blocks(page)}
        and page.name != "tutorial.md"  # It runs as a notebook.
    ],
    ids=lambda page: page.name,
)
def test_the_blocks_of_a_page_run(page, cli, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    namespace, printed = {"__name__": "docs"}, ""
    for kind, code in blocks(page):
        first, _, rest = code.partition("\n")
        if first.startswith("# file: "):
            Path(first.removeprefix("# file: ").strip()).write_text(rest, encoding="utf-8")
        elif kind == "python":
            exec(compile(code, str(page), "exec"), namespace)
        elif kind == "sh":
            printed = run_commands(code, cli, in_a_shell=page.name == "README.md")
        elif kind == "text" and page.name == "README.md":
            for quoted in code.split("[...]"):
                assert " ".join(quoted.split()) in " ".join(printed.split())


def test_the_tutorial_and_its_notebook_are_the_same():
    script = runpy.run_path(str(ROOT / "docs/tutorial_notebook.py"))
    stored = script["NOTEBOOK"].read_text(encoding="utf-8")
    assert json.loads(script["notebook"]()) == json.loads(stored), "run tutorial_notebook.py"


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
