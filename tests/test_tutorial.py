"""The tutorial runs in Jupyter, as the notebook that the site offers, and shows what its page shows."""

import json
import os
import sys
from pathlib import Path

import nbformat
from examples import PICTURE, blocks_of, with_outputs, words_of
from hooks import TUTORIAL, notebook_of
from nbclient import NotebookClient

IN_A_NOTEBOOK = [
    "model.verify()",
    "few = msgen.solve(model, problem, members=2, seed=0, progress=True)",
    'figures = msgen.plot(few[["psi"]])',
    "msgen.animate(few)",
]


def test_the_notebook_runs_and_draws(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    page = TUTORIAL.read_text(encoding="utf-8")
    notebook = nbformat.reads(json.dumps(notebook_of(page)), as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    for source in IN_A_NOTEBOOK:
        notebook.cells.append(nbformat.from_dict(cells[0] | {"source": source}))
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()

    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    texts = ["".join(output.get("text", "") for output in cell.outputs) for cell in cells]
    assert "Warning" not in "".join(texts)
    examples = [block for block in blocks_of(page) if block.language == "python"]
    printed = {example.first_line: text for example, text in zip(examples, texts, strict=False)}
    assert words_of(with_outputs(page, printed)) == words_of(page)

    pictures = PICTURE.findall(page)
    assert all((tmp_path / picture).exists() for picture in pictures)
    shown = [output.get("data", {}) for cell in cells for output in cell.outputs]
    assert sum("image/png" in data for data in shown) == len(pictures) + 1  # and the one of msgen.plot
    assert "text/html" in shown[-1]
