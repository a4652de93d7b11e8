"""The tutorial and the README's example run as they stand, and show what their text says."""

import os
import re
import subprocess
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


def test_the_readme_example_finds_laws_and_draws(tmp_path):
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[1]
    done = subprocess.run([sys.executable, "-c", example], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert "mass" in done.stdout and len(list(tmp_path.glob("*.png"))) == 1
