"""Rewrite the tutorial's notebook from tutorial.md."""

import re
from collections.abc import Iterator
from pathlib import Path

import nbformat
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

PAGE = Path(__file__).with_name("tutorial.md")
NOTEBOOK = Path(__file__).parent.parent / "notebooks" / "4-tutorial.ipynb"

_PART = re.compile(r"^```(\w*)\n(.*?)\n```$|^<!-- show: (\S+) -->$", re.MULTILINE | re.DOTALL)
_PREPARE = """\
import os
import sys
import tempfile

from IPython.display import Image

ABM = f'"{sys.executable}" -m abm'  # The command, in this notebook's environment.
os.environ["TTY_COMPATIBLE"] = "0"  # It prints plain lines in place of progress bars.
folder = tempfile.mkdtemp()
os.chdir(folder)
print("The files go to", folder)"""


def notebook() -> str:
    """The notebook as it should be."""
    title, *rest = _cells(PAGE.read_text(encoding="utf-8"))
    opening, heading, more = title.source.partition("\n\n## ")
    first = [new_markdown_cell(opening), new_code_cell(_PREPARE)]
    cells = [*first, new_markdown_cell((heading + more).strip()), *rest]
    for index, cell in enumerate(cells):
        cell.id = f"cell-{index}"
    kernel = {"display_name": "Python 3", "language": "python", "name": "python3"}
    metadata = {"kernelspec": kernel, "language_info": {"name": "python"}}
    return nbformat.writes(new_notebook(cells=cells, metadata=metadata)) + "\n"


def _cells(page: str) -> Iterator[nbformat.NotebookNode]:
    end = 0
    for part in [*_PART.finditer(page), None]:
        if text := page[end : part.start() if part else None].strip():
            yield new_markdown_cell(re.sub(r"\]\((?=[\w-]+\.md)", "](../docs/", text))
        if part:
            end = part.end()
            yield new_code_cell(_code(*part.groups()))


def _code(kind: str | None, code: str, figure: str | None) -> str:
    if figure:
        return f'Image("{figure}")'
    if code.startswith("# file: "):
        return code.replace("# file: ", "%%writefile ", 1)
    return re.sub(r"(?m)^abm ", "!{ABM} ", code) if kind == "sh" else code


if __name__ == "__main__":
    NOTEBOOK.write_text(notebook(), encoding="utf-8")
