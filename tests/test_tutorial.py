"""The tutorial runs as it stands, and shows what its text says."""

import os
import re
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]


def test_the_notebook_runs_and_draws(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    notebook = nbformat.read(ROOT / "docs" / "tutorial.ipynb", as_version=4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    shown, printed = [o.get("data", {}) for o in outputs], "".join(o.get("text", "") for o in outputs)
    assert sum("image/png" in data for data in shown) == 5 and "Warning" not in printed
    (decay,) = (cell for cell in notebook.cells if cell.source.startswith("decay"))
    assert float(decay.outputs[0].data["text/plain"]) < 1e-11
    assert 1.3 < float(re.search(r"^order\s+([\d.]+)", printed, re.MULTILINE)[1]) < 2.2
