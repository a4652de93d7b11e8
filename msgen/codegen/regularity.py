"""Whether the equations of a whole step on a row of cells are regular, and which gauges make them so."""

from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.linear import echelon
from msgen.codegen.sampling import COUNT, matrices, nullity
from msgen.kernels.cells.ends import end_coefficients, periodic_conditions, stage_conditions
from msgen.schemes.analysis.potentials import potentials_of
from msgen.schemes.cells.cell import Cell
from msgen.schemes.symbols import PER_DT, PER_DX, rates

# Values of 1/Δt and 1/Δx. A model in physical units is regular to working precision only at some of them.
_UNITS = [(7.3 * 1e6**i, 2.9 * 1e5**j) for j in (0, 1, -1, 2, -2, 3) for i in (0, 1, -1, 2, -2, 3)]
Pins = list[tuple[int, int]]


class Regularity:
    def __init__(self, cell: Cell, values: dict[sp.Symbol, NDArray]) -> None:
        self._cell = cell
        self._values = values
        self._known = dict[Any, int]()

    def pins(self) -> Pins:
        """Return for each gauge and time stage a periodicity that the others imply, and a value to pin."""
        cell = self._cell
        found = potentials_of(self._cell.structure).gauges
        if not found or not cell.edge:
            return []
        quiet = dict.fromkeys(rates(cell.structure), 0)
        own = [gauge.component for gauge in found]
        order = np.argsort([a not in own for a in cell.nodal.components], kind="stable").tolist()
        moved = sp.Matrix.hstack(*(cell.nodal.matrix.xreplace(quiet) * gauge.vector for gauge in found)).T
        count = len(order)
        pins = Pins()
        for column in (order[pivot] for pivot in echelon(moved[:, order])[1]):
            trials = [
                [(first + row, first + column) for first in range(0, cell.edge, count)]
                for row in sorted(range(count), key=lambda row: row != column)
            ]
            pins += min(trials, key=lambda trial: self.deficiency(3, pins + trial))
        return pins

    def deficiency(self, cells: int, pins: Pins, dirichlet: Any = None) -> int:
        """Return the nullity of a whole step on a few cells, in whichever units suit the model."""
        if dirichlet is None:
            conditions = periodic_conditions(self._cell.edge, pins)
        else:
            alpha, beta = end_coefficients(self._cell.nodal.components, dirichlet)
            conditions = stage_conditions(alpha, beta, self._cell.step.stages.tableau.a / _UNITS[0][0])
        key = (cells, conditions.tobytes())
        if key not in self._known:
            least = cells * self._cell.width
            for per_dt, per_dx in _UNITS:
                block = np.tensordot([1, per_dt, per_dx], self._pencil, 1)
                least = min(least, nullity(_whole_step(block, cells, conditions)))
                if not least:
                    break
            self._known[key] = least
        return self._known[key]

    @cached_property
    def _pencil(self) -> NDArray:
        """A cell's Jacobian with moderate noise: its terms in 1, in 1/Δt and in 1/Δx."""
        cell = self._cell
        values = self._values
        strength = sum((np.abs(values[rate]) for rate in rates(cell.structure)), np.zeros(COUNT))
        parts = [
            lambda value: value.xreplace({PER_DT: 0, PER_DX: 0}),
            lambda value: value.diff(PER_DT),
            lambda value: value.diff(PER_DX),
        ]
        rows = [{j: part(value) for j, value in row.items()} for part in parts for row in cell.jacobian]
        matrix, size = (a[np.abs(strength - 1).argmin()] for a in matrices(rows, len(cell.unknowns), values))
        return np.where(np.abs(matrix) > 1e-12 * size, matrix, 0).reshape(3, cell.width, -1)


def _whole_step(block: NDArray, cells: int, conditions: NDArray) -> NDArray:
    width = len(block)
    edge = len(conditions)
    matrix = np.zeros((cells * width + edge,) * 2)
    for n in range(cells):
        matrix[n * width : (n + 1) * width, n * width : (n + 1) * width + edge] = block
    matrix[cells * width :, :edge] = conditions[:, :edge]
    matrix[cells * width :, cells * width :] += conditions[:, edge:]
    return matrix
