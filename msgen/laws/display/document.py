"""A report as a list of blocks, which is laid out as terminal text, Markdown or LaTeX."""

import re
import textwrap
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import sympy as sp

from msgen.laws.display.printing import TexPrinter, TextPrinter
from msgen.laws.display.tex import prose
from msgen.symbolic.structure import Structure

_WIDTH = 100
_WIDEST_GRID = 72  # in characters; a wider matrix is given entry by entry
_LARGEST_GRID = 10


@dataclass(frozen=True)
class Label:
    """A piece of mathematics that is no SymPy expression."""

    text: str
    latex: str


@dataclass(frozen=True)
class Heading:
    title: str


@dataclass(frozen=True)
class Grid:
    """A skew or symmetric matrix, indexed by the fields."""

    label: Label
    matrix: sp.ImmutableMatrix


class Line:
    """Words and formulas, one after the other. In Itô form a noise has no ∘."""

    def __init__(
        self, *pieces: str | Label | sp.Basic, depth: int = 0, ito: bool = False, bold: bool = False
    ) -> None:
        self.pieces = pieces
        self.depth = depth
        self.ito = ito
        self.bold = bold


Block = Heading | Grid | Line
EQUALS = Label(" = ", "=")


def as_text(structure: Structure, blocks: Iterable[Block]) -> str:
    printers = _printers(TextPrinter, structure)
    lines = []
    wrapper = textwrap.TextWrapper(_WIDTH, break_long_words=False, break_on_hyphens=False)
    for block in _fitted(structure, blocks):
        if isinstance(block, Heading):
            lines += ["", block.title, "-" * len(block.title)]
        elif isinstance(block, Grid):
            rows = _aligned(printers[False], block.matrix)
            lines += [f"{block.label.text} =", *(f"    [ {row} ]" for row in rows)]
        else:
            text = "".join(_text(piece, printers[block.ito]) for piece in block.pieces)
            indent = "    " * block.depth
            wrapper.initial_indent = indent
            wrapper.subsequent_indent = indent + "  " * ("\0" in text)
            lines += [line.replace("\0", " ") for line in wrapper.wrap(text)]
    return "\n".join(lines).strip("\n")


def _text(piece: str | Label | sp.Basic, printer: TextPrinter) -> str:
    if isinstance(piece, str | Label):
        return piece if isinstance(piece, str) else piece.text
    # A formula may be broken only before a sign or after a comma.
    return re.sub(r"(?<!,) (?![-+=] )", "\0", printer.doprint(piece))


def as_markdown(structure: Structure, blocks: Iterable[Block]) -> str:
    def escaped(text: str) -> str:
        return re.sub(r"[\\`*_$<>\[\]#&|~]", lambda match: f"&#{ord(match[0])};", " ".join(text.split("\n")))

    paragraphs = []
    for block, runs in _typeset(structure, blocks):
        text = "".join(rf"$\displaystyle {run.strip()}{{}}$" if math else escaped(run) for math, run in runs)
        if isinstance(block, Line):
            text = "&emsp;&emsp; " * block.depth + (f"**{text.strip()}**" if block.bold else text)
        paragraphs.append(f"#### {text}" if isinstance(block, Heading) else text)
    return "\n\n".join(paragraphs)


def as_latex(structure: Structure, blocks: Iterable[Block]) -> str:
    """Return the body of a document.

    Formulas are set in running text, where TeX breaks long ones by itself.
    """
    paragraphs = []
    for block, runs in _typeset(structure, blocks):
        text = "".join(rf"$\displaystyle {run}$" if math else prose(run) for math, run in runs)
        if isinstance(block, Heading):
            paragraphs.append(rf"\section*{{{text}}}")
        elif isinstance(block, Line) and block.bold:
            paragraphs.append(rf"\medskip\entry{{0}}{{\textbf{{{text}}}}}\nopagebreak")
        else:
            paragraphs.append(rf"\entry{{{block.depth if isinstance(block, Line) else 0}}}{{{text}}}")
    return "\n".join(paragraphs)


def _typeset(structure: Structure, blocks: Iterable[Block]) -> Iterator[tuple[Block, list[tuple[bool, str]]]]:
    """Yield each block as runs of raw prose and of LaTeX mathematics; the flag is true for the latter."""
    printers = _printers(TexPrinter, structure)
    for block in _fitted(structure, blocks):
        runs: list[tuple[bool, str]] = []
        if isinstance(block, Heading):
            runs.append((False, block.title))
        elif isinstance(block, Grid):
            cells = (map(printers[False].doprint, row) for row in block.matrix.tolist())
            rows = r" \\ ".join(map(" & ".join, cells))
            runs.append((True, rf"{block.label.latex} = \begin{{pmatrix}} {rows} \end{{pmatrix}}"))
        else:
            for piece in block.pieces:
                if isinstance(piece, str):
                    runs.append((False, piece))
                    continue
                latex = piece.latex if isinstance(piece, Label) else printers[block.ito].doprint(piece)
                runs.append((True, f"{runs.pop()[1]} {latex}" if runs and runs[-1][0] else latex))
        yield block, runs


def _printers(kind: type, structure: Structure) -> dict:
    return {ito: kind(structure, ito) for ito in (False, True)}


def _aligned(printer: TextPrinter, matrix: sp.ImmutableMatrix) -> list[str]:
    cells = [[printer.doprint(entry) for entry in row] for row in matrix.tolist()]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.rjust, row, widths)) for row in cells]


def _fitted(structure: Structure, blocks: Iterable[Block]) -> Iterator[Block]:
    """Yield the blocks, with each matrix that is zero or too large for the page written as lines."""
    printer = TextPrinter(structure)
    z = structure.z
    for block in blocks:
        if not isinstance(block, Grid):
            yield block
            continue
        entries = sorted(block.matrix.todok().items(), key=lambda item: item[0])
        if not entries:
            yield Line(block.label, EQUALS, sp.S.Zero)
        elif len(z) <= _LARGEST_GRID and len(_aligned(printer, block.matrix)[0]) <= _WIDEST_GRID:
            yield block
        else:
            yield Line(block.label, ", by its nonzero entries on and above the diagonal:")
            for (a, b), entry in entries:
                if a <= b:
                    yield Line(sp.ImmutableMatrix([z[a], z[b]]), ": ", entry, depth=1)


class Printable:
    """A result that shows itself in a terminal and in Jupyter."""

    _structure: Structure

    def _blocks(self) -> list[Block]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(self._structure, self._blocks())

    def _repr_markdown_(self) -> str:
        return as_markdown(self._structure, self._blocks())

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))
