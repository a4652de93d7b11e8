"""The Riccati sweep: block elimination with pivots fixed in advance, as straight-line code.

At each end of a cell, the bound corrections are linear in the others there and in the "far" ones, those at
the first end that are not free. The influence of the first end dies away, and once it has the sweep stops
carrying it. Undecided corrections are eliminated by reflections, which mix the two ends to the last.
"""

import math
from typing import Any

from msgen.kernels.cells.corrector import Corrector
from msgen.kernels.cells.ends import CellSweep
from msgen.kernels.cells.equations import CellEquations, CellWork
from msgen.kernels.cells.orthogonal import flushed, reflection, solve_dense
from msgen.kernels.elimination import ONE, Row, eliminate, substitute
from msgen.kernels.lanes import Index, Real, compare, where
from msgen.kernels.tracing import Variable, loop, routine, while_

FORGOTTEN = 1e-20  # the squared coupling of the two ends below which the sweep drops it
UNSTABLE = 1e14  # and that above which its corrections are worthless


class Front:
    """What the cells so far say of the corrections, with one row for each unknown at an end.

    A bound one's row gives it at the current end, and a free one's at the first. An undecided one's row
    is an equation.
    """

    def __init__(self, method: CellEquations, corrector: Corrector, sweep: CellSweep) -> None:
        self.method = method
        self.corrector = corrector
        self.sweep = sweep
        self.work = corrector.work
        self.step = method.this_step(self.work)
        self.width = corrector.cell.width
        ends = range(corrector.cell.edge)
        self.free = [j for j in ends if j not in sweep.bound + sweep.undecided]
        self.near = [j for j in ends if j not in sweep.bound]
        self.far = [("far", j) for j in ends if j not in self.free]
        busy = where(corrector.busy, 1.0, 0.0)  # an idle lane forgets the first end at once
        start: dict[int, Row] = {j: {("far", j): busy} for j in sweep.bound} | {
            j: {j: busy} for j in self.free
        }
        start |= {j: {j: corrector.per_unit[j], ("far", j): -corrector.per_unit[j]} for j in sweep.undecided}
        self.rows = [{c: Variable(start[j].get(c, 0.0)) for c in [*self.near, *self.far, ONE]} for j in ends]
        self.top = Variable(self.work.state.shape[0] * 0)  # of the stack in work.factors

    def read(self, coupled: bool = True) -> list[Row]:
        return [
            {c: entry.value for c, entry in row.items() if coupled or c not in self.far} for row in self.rows
        ]

    def links(self) -> dict[tuple[int, int], Variable]:
        """Return the entries that tie the current end to the first, by row and unknown."""
        bound = self.sweep.bound
        rows = self.rows
        return {(i, j): rows[i]["far", j] for i in bound for j in bound} | {
            (i, j): rows[i][j] for i in self.free for j in self.free
        }

    def coupling(self) -> Real:
        """Return Σ |Lᵢⱼ Lⱼᵢ|, which is about the square of their size and is the same in all units."""
        links = self.links()
        return sum(abs(link.value * links[j, i].value) for (i, j), link in links.items() if i <= j)

    def advance(self, n: Index, coupled: bool) -> list[tuple[int, list[Any]]]:
        """Move across cell n and push its solution. Returns the unknowns, and what each depends on."""
        front = self.read(coupled)
        rows = self.corrector.weigh(self.method.linearise(self.work, self.step, n))
        for row in rows:
            for j in self.sweep.bound:
                substitute(row, j, front[j])
        solved, moved = self._solve(rows, front)
        moved |= {j: _through(solved[self.width + j], solved) for j in self.sweep.bound}
        moved |= {j: _through(front[j], solved) for j in self.free if coupled}
        for j, row in moved.items():
            for column in front[j]:
                value = row.get(self.width + column if column in self.near else column, 0.0)
                fades = self.sweep.undecided and column != ONE
                self.rows[j][column].value = flushed(value) if fades else value
        for value in (value for row in solved.values() for value in row.values()):
            self.work.factors[self.top.value] = value
            self.top.value += 1
        return [(column, list(row)) for column, row in solved.items()]

    def _solve(self, rows: list[Row], front: list[Row]) -> tuple[dict[int, Row], dict[int, Row]]:
        """Return the cell's unknowns in terms of later ones, and the equations left for the undecided."""
        corrector = self.corrector
        undecided = self.sweep.undecided
        pivots = dict(self.sweep.pivots)
        solved = eliminate([rows[i] for i in pivots], list(enumerate(pivots.values())))
        families = corrector.cell.families
        spare = [
            (families[i % len(families)], corrector.normalised(_through(row, solved)))
            for i, row in enumerate(rows)
            if i not in pivots
        ]
        spare += [(corrector.family[j], _through(front[j], solved)) for j in undecided]
        for column in [*range(len(front), self.width), *undecided]:
            if column not in solved:
                spare.sort(key=lambda pair: pair[0] != corrector.family[column])
                solved[column] = _reflect([row for _, row in spare], column)
                del spare[0]
        spare.sort(key=lambda pair: pair[0])
        return solved, {j: row for j, (_, row) in zip(corrector.by_family(undecided), spare, strict=True)}

    def retreat(self, pushed: list[tuple[int, list[Any]]], known: Row) -> Row:
        """Pop a cell's solution, and evaluate it."""
        found: Row = {}
        for unknown, columns in reversed(pushed):
            self.top.value -= len(columns)
            terms = {c: self.work.factors[self.top.value + i] for i, c in enumerate(columns)}
            found[unknown] = sum(terms[c] * (known | found)[c] for c in reversed(columns))
        return found


def _through(row: Row, solved: dict[Any, Row]) -> Row:
    row = dict(row)
    for column, replacement in solved.items():
        substitute(row, column, replacement)
    return row


def _reflect(rows: list[Row], column: int) -> Row:
    """Gather a column into the first row, and solve that for the column."""
    v = [row.pop(column, 0.0) for row in rows]
    diagonal, v[0], scale = reflection(v[0], sum(entry * entry for entry in v))
    for j in dict.fromkeys(j for row in rows for j in row):
        image = scale * sum(entry * row.get(j, 0.0) for entry, row in zip(v, rows, strict=True))
        for entry, row in zip(v, rows, strict=True):
            row[j] = row.get(j, 0.0) + entry * image
    scale *= -v[0]
    return {j: scale * value for j, value in rows[0].items()}


@routine
def riccati_sweep(method: CellEquations, work: CellWork, k: Index) -> None:
    """Take one step of Newton's method."""
    cell = method.mathematics
    cells = work.state.shape[0]
    sweep = method.mathematics.sweep
    assert sweep is not None
    corrector = Corrector(cell, work)
    front = Front(method, corrector, sweep)
    coupling = Variable(where(corrector.busy, 1.0, 0.0))
    count = Variable(cells * 0)
    if sweep.undecided:
        for n in loop(0, cells):
            stretches = [(front.advance(n, coupled=True), 0, cells)]
    else:
        for _ in while_(lambda: (count.value < cells) & (coupling.value > FORGOTTEN).any()):
            first = front.advance(count.value, coupled=True)
            count.value += 1
            coupling.value = front.coupling()
            # Each lane lets go on its own, so that a member's result does not depend on its neighbours.
            for link in front.links().values():
                link.value = where(coupling.value > FORGOTTEN, link.value, 0.0)
        for n in loop(count.value, cells):
            later = front.advance(n, coupled=False)
        stretches = [(later, count.value, cells), (first, 0, count.value)]

    rows = front.read()
    ends = {(0, j): rows[j] if j in front.free else {("far", j): 1.0} for j in range(cell.edge)}
    ends |= {(1, j): rows[j] if j in sweep.bound else {j: 1.0} for j in range(cell.edge)}
    conditions = [corrector.normalised(_through(row, ends)) for row in method.conditions(work, k)]
    equations = dict(enumerate(conditions)) | {("far", j): rows[j] for j in sweep.undecided}
    ordered = [equations[i] for i in corrector.by_family(equations)]
    solution = solve_dense(work.block, ordered, corrector.by_family(front.near + front.far))

    # A coupling that has grown means that the waves do not run as the pivots assume.
    stable = compare(front.coupling(), "<", UNSTABLE)
    corrector.busy &= stable
    corrector.apply(cells, {j: solution[j] for j in front.near})
    corrector.apply(0, {j: solution["far", j] for j in sweep.bound})
    right = {j: Variable(solution[j]) for j in front.near}
    for pushed, start, stop in stretches:
        for back in loop(start, stop):
            found = front.retreat(pushed, solution | {cell.width + j: right[j].value for j in right})
            corrector.apply(stop - back + start - 1, found)
            for j in right:
                right[j].value = found[j]
    corrector.judge(patience=30, trust=where(stable, 1.0, math.nan))
