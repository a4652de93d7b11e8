"""The orthogonal sweep, which needs no pivots and is stable whichever way the waves run.

Householder reflections eliminate one cell after another, and carry along the equations between the current
end and the first. It is all loops, so it compiles quickly at any size.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

from msgen.kernels.arrays import Array
from msgen.kernels.cells.corrector import Corrector
from msgen.kernels.cells.equations import CellEquations, CellWork
from msgen.kernels.elimination import ONE, Row
from msgen.kernels.lanes import Index, Real, compare, sqrt, where
from msgen.kernels.tracing import Variable, loop, routine, when


def reflection(first: Real, squares: Real) -> tuple[Real, Real, Real]:
    """For a column with this first entry and sum of squares: its image d e₁, v₁, and c in I + c v vᵀ."""
    norm = sqrt(squares)
    diagonal = where(compare(first, ">", 0.0), -norm, norm)
    return diagonal, first - diagonal, 1 / (diagonal * (first - diagonal))


def flushed(value: Real) -> Real:
    """The two ends decouple exponentially, and subnormal numbers are slow."""
    return value + 1e-140 - 1e-140


def triangularise(a: Array, pivots: int, rows: int, columns: int) -> None:
    """Reflect the first `pivots` columns of a block into a triangle. Row `rows` is scratch."""
    for k in loop(0, pivots):
        squares = Variable(0.0)
        for i in loop(k, rows):
            squares.value += a[i, k] * a[i, k]
        diagonal, a[k, k], scale = reflection(a[k, k], squares.value)
        for j in loop(k + 1, columns):
            a[rows, j] = 0.0
        for i, v in _nonzero(a, k, rows):
            for j in loop(k + 1, columns):
                a[rows, j] += v * a[i, j]
        for i, v in _nonzero(a, k, rows):
            v *= scale
            for j in loop(k + 1, columns):
                a[i, j] += v * a[rows, j]
        a[k, k] = diagonal


def _nonzero(a: Array, k: Index, rows: int) -> Iterator[tuple[Index, Real]]:
    """Yield the entries of column k from the diagonal down, skipping zeros."""
    for i in loop(k, rows):
        with when(compare(a[i, k], "!=", 0.0).any()):
            yield i, a[i, k]


def solve_dense(block: Array, rows: Sequence[Row], columns: Sequence[Any]) -> Row:
    """Solve as many equations as there are columns. The solution holds 1 in the column ONE."""
    columns = [*columns, ONE]
    solution = {ONE: 1.0}
    for i, row in enumerate(rows):
        for j, column in enumerate(columns):
            block[i, j] = row.get(column, 0.0)
    triangularise(block, len(rows), len(rows), len(columns))
    for i in reversed(range(len(rows))):
        total = sum(block[i, j] * solution[columns[j]] for j in range(i + 1, len(columns)))
        solution[columns[i]] = -total / block[i, i]
    return solution


@routine
def orthogonal_sweep(method: CellEquations, work: CellWork, k: Index, patience: float) -> None:
    """Take one step of Newton's method.

    A block's columns: inside, left end, right end, first end, ONE. Its rows: the cell's, then those carried.
    """
    corrector = Corrector(method.mathematics, work)
    width = method.mathematics.width
    edge = method.mathematics.edge
    place: Row = {c: (c - edge) % width if c < width else c for c in range(width + edge)}
    place[ONE] = width + 2 * edge
    _eliminate_cells(method, corrector, place)
    order = [*itertools.product((1, 0), range(edge)), ONE]
    carried = [{c: work.block[width + i, width + j] for j, c in enumerate(order)} for i in range(edge)]
    conditions = [corrector.normalised(row) for row in method.conditions(work, k)]
    rows = dict(zip(order[:-1], conditions + carried, strict=True))
    unknowns = corrector.by_family(order[:-1])
    ends = solve_dense(work.block, [rows[column] for column in unknowns], unknowns)
    corrector.apply(work.state.shape[0], {j: ends[1, j] for j in range(edge)})
    for j, column in enumerate(order):
        work.front[width + j] = ends[column]
    _substitute_back(corrector, place)
    corrector.judge(patience)


def _eliminate_cells(method: CellEquations, corrector: Corrector, place: Row) -> None:
    """Leave each cell's triangle in work.factors, and the equations between the two ends in the block."""
    cell = corrector.cell
    work = corrector.work
    block = corrector.work.block
    step = method.this_step(work)
    width = cell.width
    edge = cell.edge
    columns = place[ONE] + 1
    equations = sorted(range(width), key=lambda i: cell.families[i % len(cell.families)])
    row_of = {i: place[j] for i, j in zip(equations, corrector.by_family(range(width)), strict=True)}
    for i in loop(0, edge):
        for j in loop(width, columns):
            block[width + i, j] = 0.0
        block[width + i, width + i] = 1 / work.units[i]
        block[width + i, width + edge + i] = -1 / work.units[i]
    for n in loop(0, work.state.shape[0]):
        for i in loop(0, width):
            for j in loop(0, columns):
                block[i, j] = 0.0
        for equation, row in enumerate(corrector.weigh(method.linearise(work, step, n))):
            for column, value in corrector.normalised(row).items():
                block[row_of[equation], place[column]] = value
        for i in loop(width, width + edge):  # the last cell's right end is this one's left
            for j in loop(0, width - edge):
                block[i, j] = 0.0
            for j in loop(width, width + edge):
                block[i, j - edge] = flushed(block[i, j])
                block[i, j + edge] = flushed(block[i, j + edge])
                block[i, j] = 0.0
        triangularise(block, width, width + edge, columns)
        for i in loop(0, width):
            for j in loop(i, columns):
                work.factors[(n * width + i) * columns + j] = block[i, j]


def _substitute_back(corrector: Corrector, place: Row) -> None:
    """work.front holds the corrections of a block's columns, and at first those of the two ends."""
    work = corrector.work
    width = corrector.cell.width
    columns = place[ONE] + 1
    cells = work.state.shape[0]
    known = work.front
    for back in loop(0, cells):
        n = cells - back - 1
        for up in loop(0, width):
            i = up * -1 + (width - 1)
            total = Variable(0.0)
            start = (n * width + i) * columns
            for j in loop(i + 1, columns):
                total.value += work.factors[start + j] * known[j]
            known[i] = -total.value / work.factors[start + i]
        corrector.apply(n, {column: known[place[column]] for column in range(width)})
        for column in range(corrector.cell.edge):
            known[width + column] = known[place[column]]
