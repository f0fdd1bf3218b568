"""Each notebook runs from top to bottom in an empty folder, and shows what its text says."""

import sys
from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

FOLDER = Path(__file__).parent.parent / "notebooks"

# Run after a notebook's last cell, among its variables.
CLAIMS = {
    "1-step-a-market": """
assert min(bills, key=bills.get) == "Equilibrium"
as_drawn, with_spike = imports.values()
assert as_drawn[:36].equals(with_spike[:36]) and with_spike[36:39].sum() < as_drawn[36:39].sum()
assert parts.loc["51"].tolist()[1:] == [0, 0]
""",
    "2-reproduce-the-paper": """
assert (results["EQ"] > 0.98 * results["SO"]).all() and results["UN"].is_monotonic_decreasing
assert (results["EQ"] > results["UN"]).all() and results["UN"][1.0] == 0
assert gaps["UN"].mean > 100 * abs(gaps["EQ"].mean)
""",
    "3-decentralized-learning": """
assert nodal[0] == 0 and nodal.iloc[-1] > 0.85 * equilibrium > 2 * uniform.iloc[-1]
""",
    "4-tutorial": """
import json
run, compared = (json.load(open(f"{name}/summary.json")) for name in ("night", "compared"))
night, idle, bare = (run[key]["limits"] for key in ("simulation", "baseline", "without"))
assert 2 * night["by_hour"][22] > night["broken_steps"] > idle["broken_steps"]
assert max(row["value"] for row in bare["worst"] if row["kind"] == "loading") < 0.5
first, *others = (row["ac_peak_import_kw"] for row in compared["tariffs"])
assert max(others) < 0.8 * first and os.path.isfile("compared/report.html")
""",
}


def test_every_notebook_is_run_here():
    assert sorted(path.stem for path in FOLDER.glob("*.ipynb")) == list(CLAIMS)


@pytest.mark.parametrize("name", CLAIMS)
def test_a_notebook_runs(name, tmp_path):
    notebook = nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)
    nbformat.validate(notebook)
    assert not any(cell.get("outputs") for cell in notebook.cells), "Clear the outputs."
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS[name]))

    # With no folder of kernels to look in, "python3" is this interpreter.
    manager = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    assert manager.kernel_spec.argv[0] == sys.executable
    client = NotebookClient(notebook, km=manager, timeout=1800, startup_timeout=300)
    client.execute(cwd=str(tmp_path), cleanup_kc=True)

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    printed = "".join(output.get("text", "") for output in outputs)
    assert "Warning" not in printed and "Error" not in printed
    assert not any(tmp_path.iterdir()), "A notebook must leave no file beside itself."
