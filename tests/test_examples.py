"""The examples in the README and in docs/ run as a reader would run them, in an empty folder.

A page's commands run first, one process each. Its Python examples continue one another, so they form one
script, which must end with status 0 and print no warning.
"""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = ["README.md", *sorted(page.relative_to(ROOT).as_posix() for page in (ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^( *)```(\w*)\n(.*?)^ *```$", re.DOTALL | re.MULTILINE)
LANGUAGES = {"python", "sh", "text", "toml", "json"}

# What a page says of its examples without asserting it. Each is added to the end of the page's script.
CLAIMS = {
    "README.md": "import os\nassert 'mass' in model.conservation_laws() and os.path.isfile('nls.png')",
    "docs/reference/equations.md": "assert model.verify().ok",
    "docs/reference/gauss.md": "assert report.ok",
    "docs/reference/models.md": "assert model.verify().ok",
    "docs/reference/problems.md": (
        "whole = solver.run(dataclasses.replace(noisy, t_end=2), members=4, seed=1)\n"
        "np.testing.assert_allclose(second['u'][:, -1], whole['u'][:, -1], atol=1e-11)"
    ),
}


def lines_of(text, language):
    """Return the lines of a page's examples in one language, by their numbers in the page."""
    lines = {}
    for block in BLOCK.finditer(text):
        if block[2] == language:
            first = text.count("\n", 0, block.start(3)) + 1
            for number, line in enumerate(block[3].splitlines(), first):
                lines[number] = line.removeprefix(block[1])
    return lines


def script_of(text):
    """Blank lines stand for the prose, so that a traceback gives the line of the page."""
    lines = lines_of(text, "python")
    return "".join(lines.get(number, "") + "\n" for number in range(1, max(lines, default=0) + 1))


def commands_of(text):
    """Return the commands of msgen that need no cluster, and those that run a script in the folder."""
    joined = "\n".join(lines_of(text, "sh").values()).replace("\\\n", " ")
    commands = [command.strip() for command in re.split(r"\n|&&", joined)]
    ours = [command for command in commands if re.match(r"msgen |python \w+\.py", command)]
    return [command for command in ours if "--scheduler" not in command]


def run_page(text, folder, claims=""):
    # The processes must import the msgen that is being tested, and not one that is installed elsewhere.
    options = {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(ROOT)}, "capture_output": True}
    for command in commands_of(text):
        program, arguments = command.split(maxsplit=1)
        start = shlex.join([sys.executable, "-m", "msgen"] if program == "msgen" else [sys.executable])
        done = subprocess.run(f"{start} {arguments}", shell=True, text=True, **options)
        assert done.returncode == 0, f"{command}\n{done.stderr}"
    if script_of(text):
        (folder / "example.py").write_text(script_of(text) + claims, encoding="utf-8")
        done = subprocess.run([sys.executable, "example.py"], text=True, **options)
        assert done.returncode == 0 and not done.stderr, f"status {done.returncode}\n{done.stderr}"


@pytest.mark.parametrize("page", PAGES)
def test_the_examples_of_a_page_run(page, tmp_path):
    text = (ROOT / page).read_text(encoding="utf-8")
    languages = {block[2] for block in BLOCK.finditer(text)}
    assert languages <= LANGUAGES, "an example with another label would not be run"
    run_page(text, tmp_path, CLAIMS.get(page, ""))


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("```python\na = 0\n```\nProse.\n\n  ```python\n  1 / a\n  ```\n", "line 7"),
        ("```python\nimport warnings\nwarnings.warn('doubtful')\n```\n", "doubtful"),
        ("```python\nimport atexit, os\natexit.register(os._exit, 3)\n```\n", "status 3"),
        ("```sh\nmsgen list  # all of them\nmsgen lost\n```\n", "msgen lost"),
    ],
    ids=["error", "warning", "exit", "command"],
)
def test_a_broken_example_is_found(text, complaint, tmp_path):
    with pytest.raises(AssertionError, match=complaint):
        run_page(text, tmp_path)
