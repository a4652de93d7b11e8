"""Newton's corrections: applying them, and judging each family of fields on its own scale."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from msgen.kernels.cells.equations import CellMathematics, CellWork
from msgen.kernels.convergence import STATUS, corrected, judge
from msgen.kernels.elimination import ONE, Row
from msgen.kernels.lanes import Real, Whole, compare, where
from msgen.kernels.tracing import Variable

# The share of what drives a family that counts as its size. A family that is nothing but the round-off of
# others then settles, and one that is merely weak is still solved to nearly all its digits.
DRIVEN = 1e-4


class Corrector:
    """All sizes are in the unknowns' natural units. `busy` says on which lanes corrections are applied."""

    def __init__(self, cell: CellMathematics, work: CellWork) -> None:
        self.cell = cell
        self.work = work
        self.busy = work.progress[STATUS] > 0
        self.family = [cell.families[a] for _, a in cell.unknowns]
        self.units = [work.units[j] for j in range(len(cell.unknowns))]
        self.per_unit = [1 / unit for unit in self.units]
        self.change = {f: Variable(0.0) for f in cell.families}
        self.size = {f: Variable(0.0) for f in cell.families}
        self.terms = {
            (a, f): Variable(0.0) for a in range(len(cell.families)) for f in self.size if len(self.size) > 1
        }
        self.linked: set[tuple[int, int]] = set()

    def normalised(self, row: Row) -> Row:
        """Return the equation with coefficients of order 1, so that reflections treat all alike."""
        scale = 1 / sum(
            abs(value) * self.units[_unknown(column)] for column, value in row.items() if column != ONE
        )
        return {column: scale * value for column, value in row.items()}

    def by_family(self, columns: Iterable[Any]) -> list[Any]:
        """Return the columns in the order of their families.

        A reflection mixes its first row into all the others, and with it that row's round-off. So each column
        must meet a row of its own family, which it does if both are put in this order.
        """
        return sorted(columns, key=lambda column: self.family[_unknown(column)])

    def weigh(self, rows: list[Row]) -> list[Row]:
        """Note how strongly other families enter a cell's first equations, and pass the rows on."""
        for a, row in enumerate(rows[: len(self.cell.families)]):
            sums: dict[int, Real] = defaultdict(float)
            columns = [column for column in row if column != ONE]
            if len({self.cell.families[a], *(self.family[j] for j in columns)}) > 1:
                for j in columns:
                    sums[self.family[j]] += abs(row[j]) * self.units[j]
            for f, total in sums.items():
                self.terms[a, f].value += total
                self.linked.add((a, f))
        return rows

    def apply(self, n: Whole, corrections: Row) -> None:
        change = defaultdict[int, Real](float)
        size = defaultdict[int, Real](float)
        for j, correction in corrections.items():
            value = self.work.unknown[n, j]
            self.work.unknown[n, j] = corrected(value, correction, self.busy)
            if j % self.cell.width in self.cell.watched:
                change[self.family[j]] += abs(correction) * self.per_unit[j]
                size[self.family[j]] += abs(value) * self.per_unit[j]
        for f in change:
            self.change[f].value += change[f]
            self.size[f].value += size[f]

    def judge(self, patience: float, trust: Real = 1.0) -> None:
        """`trust` is NaN on the lanes whose corrections are worthless."""
        changes = {f: trust * change.value for f, change in self.change.items()}
        if len(changes) == 1:
            change = changes[0]
            size = self.size[0].value
        else:
            sizes = {f: size.value + changes[f] for f, size in self.size.items()}
            driven = self._driven(sizes)
            change = sum(changes[f] / (sizes[f] + DRIVEN * driven[f] + 1e-300) for f in sizes)
            size = where(compare(change, "<", math.inf), 1.0, math.nan)
        judge(self.work, change, size, newton=True, patience=patience, slowest=0.6)

    def _driven(self, sizes: dict[int, Real]) -> dict[int, Real]:
        """Return the size to which the other families could bring each, directly or through one another.

        Reflections pass round-off along a link in both directions.
        """
        families = self.cell.families
        driven = dict.fromkeys(sizes, 0.0)
        links = []
        for a, f in sorted(self.linked):
            if f != families[a] and (a, families[a]) in self.linked:
                gain = self.terms[a, f].value / (self.terms[a, families[a]].value + 1e-300)
                links += [(families[a], f, gain), (f, families[a], gain)]
        for _ in range(len(sizes) - 1):
            driven = {
                to: sum(gain * (sizes[f] + driven[f]) for g, f, gain in links if g == to) for to in sizes
            }
        return driven


def _unknown(column: Any) -> int:
    """Columns at the ends are pairs, of which the second is the unknown."""
    return column[1] if isinstance(column, tuple) else column
