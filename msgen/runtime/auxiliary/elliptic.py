"""Blocks of constraints that differentiate their unknowns, such as u − uₓₓ = m, on a tableau's grid."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sparse
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy.sparse.linalg import splu

from msgen.algebra.chain import partial
from msgen.algebra.evaluate import Values
from msgen.algebra.scaling import balance
from msgen.runtime.auxiliary.newton import BlockSolver, Condition, Solve, by_member
from msgen.schemes.analysis.constraints import Block
from msgen.schemes.grids.grid import Grid


class CellBlockSolver(BlockSolver):
    """Solves a block by collocation at the s points of each cell, with sparse matrices.

    An unknown that is differentiated k times is a piecewise polynomial of degree s + k − 1 with k − 1
    continuous derivatives. x holds Legendre coefficients by unknown, cell and degree.
    """

    def __init__(self, block: Block, grid: Grid, conditions: Sequence[Condition]) -> None:
        super().__init__(block, grid)
        self.conditions = conditions
        self.time = block.jet.t
        self.orders = block.orders
        self.offsets = np.cumsum([0, *(grid.cells[0] * (len(grid.nodes) + order) for order in self.orders)])
        self._matrices: dict[tuple[int, int, int | None], Any] = {}

    def matrix(self, place: int, order: int, side: int | None = None) -> Any:
        """Return the matrix from x to a derivative of an unknown at the points, or at each cell's end."""
        if (place, order, side) not in self._matrices:
            cells = self.grid.cells[0]
            nodes = self.grid.nodes if side is None else np.array([side])
            basis = np.eye(len(self.grid.nodes) + self.orders[place])
            derivative = legendre.legder(basis, order, 2 * cells / self.grid.lengths[0])
            local = sparse.kron(sparse.eye_array(cells), legendre.legval(2 * nodes - 1, derivative).T)
            selection = sparse.eye_array(cells * len(basis), self.offsets[-1], k=self.offsets[place])
            self._matrices[place, order, side] = sparse.csr_array(local @ selection)
        return self._matrices[place, order, side]

    def _end(self, place: int, order: int, side: int) -> Any:
        """Return the row from x to a derivative of one unknown at the left (0) or right (1) end."""
        return self.matrix(place, order, side)[[-side]]

    def floating(self) -> list[int]:
        variables = (variable for c in self.conditions for variable in self.block.variables_in(c.expression))
        fixed = {place for _, place, directions in variables if not directions}
        return [place for place in self.block.potentials if place not in fixed]

    @cached_property
    def _joins(self) -> Any:
        """The rows of continuity, and those that pin the constants which nothing else fixes."""
        cells = np.arange(self.grid.cells[0])
        rows = []
        before = cells if self.grid.periodic else cells[:-1]
        after = (before + 1) % len(cells)
        for place, count in enumerate(self.orders):
            rows += [self.matrix(place, k, 1)[before] - self.matrix(place, k, 0)[after] for k in range(count)]
        rows += [self._end(place, 0, 0) for place in self.floating()]
        return sparse.vstack(rows, format="csr")

    def start(self, guess: NDArray) -> NDArray:
        stages = len(self.grid.nodes)
        parts = []
        if self.block.linear:
            return np.zeros((len(guess), self.offsets[-1]))
        inverse = np.linalg.pinv(legendre.legvander(2 * self.grid.nodes - 1, stages - 1))
        for values, order in zip(guess.swapaxes(0, 1), self.orders, strict=True):
            low = values.reshape(len(guess), -1, stages) @ inverse.T
            parts.append(np.pad(low, [(0, 0), (0, 0), (0, order)]).reshape(len(guess), -1))
        return np.concatenate(parts, axis=1)

    def sample(self, x: NDArray, place: int, directions: tuple[int, ...]) -> NDArray:
        return (self.matrix(place, len(directions)) @ x.T).T

    def units(self, values: Any) -> Any:
        return np.repeat(super().units(values[0]), np.diff(self.offsets))

    def residual(self, x: NDArray, known: Values) -> tuple[NDArray, Any]:
        inside, values = super().residual(x, known)
        rows = [inside.reshape(len(x), -1), (self._joins @ x.T).T]
        ends = []
        for condition in self.conditions:
            side = condition.side
            variables = self.block.variables_in(condition.expression)
            at_end = {s: (self._end(place, len(J), side) @ x.T).T for s, place, J in variables}
            ends.append(Values(at_end, lambda symbol, side=side: self.grid.at_end(known(symbol), side)))  # type: ignore[misc]
            rows.append(ends[-1](condition.expression) - condition.value(known(self.time)))
        return np.concatenate(rows, axis=1), (values, ends)

    def linearise(self, values: Any, members: int) -> Solve:
        inside, ends = values
        terms = [(row, a, self.matrix(a, len(J)), value) for row, _, a, J, value in self.coefficients(inside)]
        entries = list(self.block.jacobian)
        first = len(self.block.equations)  # the rows of the conditions follow the equations
        for row, (condition, at) in enumerate(zip(self.conditions, ends, strict=True), first):
            for symbol, place, directions in self.block.variables_in(condition.expression):
                entries.append(partial(condition.expression, symbol))
                terms.append((row, place, self._end(place, len(directions), condition.side), at(entries[-1])))
        if all(np.ndim(value) < 2 for *_, value in terms):
            solve = self._factorise(terms)
            self.kept = None if any(entry.has(self.time) for entry in entries) else solve
            return solve
        solvers = [
            self._factorise([(*term, value[m] if np.ndim(value) == 2 else value) for *term, value in terms])
            for m in range(members)
        ]
        return by_member(solvers)

    def _factorise(self, terms: list[Any]) -> Solve:
        """Return a least-squares solver by [[αI, A], [Aᵀ, −εI]], as a periodic box may repeat a condition."""
        rows: dict[int, Any] = {}
        sizes = np.zeros((len(self.block.equations) + len(self.conditions), len(self.orders)))
        for row, place, basis, value in terms:
            sizes[row, place] += np.max(abs(value)) * abs(basis).max()
            rows[row] = rows.get(row, 0) + sparse.diags_array(np.broadcast_to(value, basis.shape[0])) @ basis
        blocks = [rows[row] for row in sorted(rows)]
        blocks.insert(len(self.block.equations), self._joins)
        A = sparse.vstack(blocks, format="csr")
        count, size = A.shape
        self.loose = count < size
        if not np.isfinite(A.data).all():
            return lambda residual: np.full((len(residual), size), np.nan)
        units = np.repeat(balance(sizes)[1], np.diff(self.offsets))
        A = A @ sparse.diags_array(units)
        scale = 1 / np.maximum(abs(A).max(axis=1).toarray().ravel(), 1e-300)
        A = sparse.diags_array(scale) @ A
        system = [[1e-8 * sparse.eye_array(count), A], [A.T, -1e-24 * sparse.eye_array(size)]]
        factors = splu(sparse.block_array(system, format="csc"))

        def solve(residual: NDArray) -> NDArray:
            return factors.solve(np.pad(residual * scale, [(0, 0), (0, size)]).T)[count:].T * units

        return solve
