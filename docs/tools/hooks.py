"""What MkDocs adds to the pages, so that they read alike in the repository and on the site."""

import json
import re
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[2]
TUTORIAL = ROOT / "docs" / "start" / "tutorial.md"
WEIGHT_IN_A_SEARCH = {"reference/api": 3, "tasks": 3, "start": 3, "ideas": 2, "models": 0.5}
LINK_TO_A_MODEL = re.compile(r"\]\(\.\./((?:\.\./)*models/\w+)\.py\)")
FOR_THE_SITE = re.compile(r"<!-- On the site: (.*?) -->", re.DOTALL)
CODE_IN_A_TABLE = re.compile(r"`[^`\n]*\\\|[^`\n]*`")


def on_files(files: Any, config: Any) -> Any:
    """Add a page for each bundled model's file, and the tutorial as a notebook."""
    from mkdocs.structure.files import File, InclusionLevel  # the tests use this module without MkDocs

    for path in sorted((ROOT / "models").glob("*.py")):
        source = path.read_text(encoding="utf-8")
        text = f"# {path.stem}\n\nRun this model with `msgen run {path.stem}`.\n\n```python\n{source}```\n"
        page = File.generated(config, f"models/{path.stem}.md", content=text)
        page.inclusion = InclusionLevel.NOT_IN_NAV
        files.append(page)

    notebook = notebook_of(TUTORIAL.read_text(encoding="utf-8"))
    files.append(File.generated(config, "start/tutorial.ipynb", content=json.dumps(notebook, indent=1)))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Link to the pages of models in place of their files, and show what is meant for the site alone."""
    folder = page.file.src_uri.rpartition("/")[0]
    page.meta["search"] = {"boost": WEIGHT_IN_A_SEARCH.get(folder, 1)}
    markdown = LINK_TO_A_MODEL.sub(r"](\1.md)", markdown)
    markdown = FOR_THE_SITE.sub(r"\1", markdown)
    # In a table, GitHub needs a bar in code to be escaped, and MkDocs would show the backslash.
    return CODE_IN_A_TABLE.sub(lambda code: code[0].replace("\\|", "|"), markdown)


def notebook_of(page: str) -> dict[str, Any]:
    """Return a Jupyter notebook with a page's prose and Python, and without its outputs and links."""
    page = FOR_THE_SITE.sub("", page)
    page = re.sub(r"```text\n.*?```\n", "", page, flags=re.DOTALL)
    page = re.sub(r"!\[[^\]]*\]\([^)]*\)", "", page)
    page = re.sub(r"\[([^\]]*)\]\([^)]*\.md[^)]*\)", r"\1", page)

    cells = []
    for number, piece in enumerate(re.split(r"```python\n(.*?)```\n", page, flags=re.DOTALL)):
        cell: dict[str, Any] = {"cell_type": "markdown", "metadata": {}, "source": piece.strip()}
        if number % 2 == 1:
            cell |= {"cell_type": "code", "execution_count": None, "outputs": []}
        if cell["source"]:
            cells.append(cell)
    kernel = {"display_name": "Python 3", "language": "python", "name": "python3"}
    return {"cells": cells, "metadata": {"kernelspec": kernel}, "nbformat": 4, "nbformat_minor": 4}
