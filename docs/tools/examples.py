"""Run the examples of the manual as a reader would, and put what they print and draw into their pages.

    python docs/tools/examples.py [PAGE ...]

A page's commands run first, one process each. Its Python examples continue one another, so they form one
script. A `text` block that directly follows an example shows that example's output. A picture
images/NAME.png is the file NAME.png that the page's examples save.
"""

import os
import re
import shlex
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).parents[2]
IMAGES = ROOT / "docs" / "images"
BLOCK = re.compile(r"^( *)```(\w*)\n(.*?)^ *```$", re.DOTALL | re.MULTILINE)
PICTURE = re.compile(r"!\[[^\]]*\]\([\w./]*images/([\w-]+\.png)\)")
END_OF_OUTPUT = "\f"  # the script prints this after each example
WIDEST_PICTURE = 1000  # pixels


class BrokenExample(Exception):
    """An example failed, or gave a warning."""


@dataclass(frozen=True)
class Block:
    """A fenced block of a page. `start` and `end` are the offsets of its fences in the page's text."""

    language: str
    lines: list[str]
    first_line: int
    start: int
    end: int


def pages() -> list[Path]:
    return [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks_of(text: str) -> list[Block]:
    blocks = []
    for match in BLOCK.finditer(text):
        lines = [line.removeprefix(match[1]) for line in match[3].splitlines()]
        first_line = text.count("\n", 0, match.start(3)) + 1
        blocks.append(Block(match[2], lines, first_line, match.start(), match.end()))
    return blocks


def output_blocks(text: str) -> list[tuple[Block, Block]]:
    """Return each example that shows its output, together with the block that shows it."""
    blocks = blocks_of(text)
    pairs = []
    for example, following in zip(blocks, blocks[1:], strict=False):
        adjacent = not text[example.end : following.start].strip()
        if adjacent and example.language in ("python", "sh") and following.language == "text":
            pairs.append((example, following))
    return pairs


def script_of(examples: list[Block]) -> str:
    """Join Python examples. Blank lines stand for the prose, so that a traceback gives the page's line."""
    lines: list[str] = []
    for example in examples:
        lines += [""] * (example.first_line - 1 - len(lines))
        lines += [*example.lines, f"print(end={END_OF_OUTPUT!r})"]
    return "\n".join(lines) + "\n"


def commands_of(example: Block) -> list[str]:
    """Return the commands of msgen that need no cluster, and those that run a script in the folder."""
    joined = "\n".join(example.lines).replace("\\\n", " ")
    commands = [command.strip() for command in re.split(r"\n|&&", joined)]
    ours = [command for command in commands if re.match(r"msgen |python \w+\.py", command)]
    return [command for command in ours if "--scheduler" not in command]


def run_command(command: str, folder: Path) -> subprocess.CompletedProcess[str]:
    """Run a command with this Python and with the msgen of this repository, not one installed elsewhere."""
    program, arguments = command.split(maxsplit=1)
    start = [sys.executable, "-m", "msgen"] if program == "msgen" else [sys.executable]
    environment = os.environ | {
        "PYTHONPATH": str(ROOT),
        "MPLBACKEND": "Agg",
        "MATPLOTLIBRC": str(Path(__file__).parent),
        "COLUMNS": "100",
    }
    line = f"{shlex.join(start)} {arguments}"
    done = subprocess.run(line, shell=True, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode != 0:
        raise BrokenExample(f"{command}: status {done.returncode}\n{done.stderr}")
    return done


def run_page(text: str, folder: Path, claims: str = "") -> dict[int, str]:
    """Run a page's examples in a folder, then the `claims`. Return each example's output by its line."""
    blocks = blocks_of(text)
    printed = {}
    for block in blocks:
        if block.language == "sh":
            outputs = [run_command(command, folder).stdout for command in commands_of(block)]
            printed[block.first_line] = "".join(outputs)

    examples = [block for block in blocks if block.language == "python"]
    if examples:
        (folder / "example.py").write_text(script_of(examples) + claims, encoding="utf-8")
        done = run_command("python example.py", folder)
        if done.stderr:
            raise BrokenExample(done.stderr)
        for example, output in zip(examples, done.stdout.split(END_OF_OUTPUT), strict=False):
            printed[example.first_line] = output
    return printed


def with_outputs(text: str, printed: dict[int, str]) -> str:
    """Return the page with each of its blocks of output replaced by what was printed."""
    for example, shown in reversed(output_blocks(text)):
        lines = [line.rstrip() for line in printed[example.first_line].strip("\n").splitlines()]
        text = text[: shown.start] + "\n".join(["```text", *lines, "```"]) + text[shown.end :]
    return text


def words_of(text: str) -> list[str]:
    """Return the words without numbers and rules, whose last digits and lengths differ between machines."""
    return re.sub(r"[-+]?\d[\d.]*(e[-+]?\d+)?|─+", " 0 ", text).split()


def save_small(source: Path, target: Path) -> None:
    """Save a picture with a palette and a bounded width, which keeps the repository light."""
    picture = Image.open(source).convert("RGB")
    picture.thumbnail((WIDEST_PICTURE, 2 * WIDEST_PICTURE), Image.Resampling.LANCZOS)
    palette = picture.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    palette.save(target, optimize=True)


def refresh(page: Path) -> None:
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        printed = run_page(text, folder)
        for picture in PICTURE.findall(text):
            if (folder / picture).exists():
                save_small(folder / picture, IMAGES / picture)
    page.write_text(with_outputs(text, printed), encoding="utf-8")


if __name__ == "__main__":
    for page in [Path(name) for name in sys.argv[1:]] or pages():
        text = page.read_text(encoding="utf-8")
        if output_blocks(text) or PICTURE.search(text):
            print(page, flush=True)
            refresh(page)
