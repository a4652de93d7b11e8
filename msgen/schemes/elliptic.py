"""Blocks of constraints that differentiate their unknowns, such as u − uₓₓ = m."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sparse
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator, gmres, splu

from msgen.algebra.chain import partial
from msgen.algebra.evaluate import Values
from msgen.schemes.constraints import Block
from msgen.schemes.grid import Grid
from msgen.schemes.newton import Condition, Method, Solve


def _by_member(solvers: list[Solve]) -> Solve:
    return lambda residual: np.concatenate([f(row[None]) for f, row in zip(solvers, residual, strict=True)])


class Spectral(Method):
    """On a Fourier grid: mode by mode with the mean coefficients, and by GMRES around that if they vary."""

    def __init__(self, block: Block, grid: Grid) -> None:
        super().__init__(block, grid)
        self.direct = not (block.jet.variables(block.jacobian) or block.jacobian.has(*block.jet.x))

    def sample(self, x: NDArray, place: int, directions: tuple[int, ...]) -> NDArray:
        values = x[:, place]
        return self.grid.derivative(values, directions) if directions and values.any() else values

    def linearise(self, values: Values, members: int) -> Solve:
        entries = self.coefficients(values)
        if self.direct and not any(np.ndim(entry[-1]) for entry in entries):
            solve = self._frozen(entries)
        else:
            invert = self._frozen if self.direct else self._krylov
            rows = ([(*e[:-1], self.grid.spread(e[-1], members)[m]) for e in entries] for m in range(members))
            solve = _by_member(list(map(invert, rows)))
        if self.direct and not self.block.jacobian.has(self.block.jet.t):
            self.kept = solve
        return solve

    def _frozen(self, entries: list[Any]) -> Solve:
        grid, index = self.grid, np.broadcast_arrays(*self.grid.mode_numbers)
        rows, columns = len(self.block.equations), len(self.block.unknowns)
        symbol = np.zeros((*index[0].shape, rows, columns), complex)
        for row, _, place, directions, value in entries:
            symbol[..., row, place] += np.mean(value) * grid.symbol(directions)
        regular = np.zeros(index[0].shape, bool)
        if rows == columns:
            regular = abs(np.linalg.det(symbol)) > 1e-12 * np.linalg.norm(symbol, axis=-1).prod(axis=-1)
        inverse = np.zeros((*index[0].shape, columns, rows), complex)
        if regular.any():
            inverse[regular] = np.linalg.inv(symbol[regular])
        inverse[~regular] = np.linalg.pinv(symbol[~regular], rcond=1e-12)
        nullity = columns - np.einsum("...ij,...ji->...", inverse, symbol).real.round()
        highest = np.any([2 * abs(i) == n for i, n in zip(index, grid.cells, strict=True)], axis=0)
        nullity.flat[0] -= len(self.block.potentials)
        self.loose = bool((nullity[~highest] > 0).any())

        def solve(residual: NDArray) -> NDArray:
            return grid.from_spectrum(np.einsum("...ij,mj...->mi...", inverse, grid.spectrum(residual)))

        return solve

    def _krylov(self, entries: list[Any]) -> Solve:
        shape = (1, len(self.block.unknowns), *self.grid.shape)
        if not all(np.isfinite(entry[-1]).all() for entry in entries):
            return lambda residual: np.full(shape, np.nan)
        precondition = self._frozen(entries)

        def apply(vector: NDArray) -> NDArray:
            x, image = vector.reshape(shape), np.zeros((1, len(self.block.equations), *self.grid.shape))
            for row, _, place, directions, value in entries:
                image[:, row] += value * self.sample(x, place, directions)
            return precondition(image).ravel()

        def solve(residual: NDArray) -> NDArray:
            right = precondition(residual).ravel()
            if not np.isfinite(right).all():
                return np.full(shape, np.nan)
            operator = LinearOperator((right.size, right.size), apply, dtype=float)
            x = gmres(operator, right, rtol=1e-6, restart=60, maxiter=8)[0]
            settled = np.linalg.norm(apply(x) - right) <= 1e-3 * np.linalg.norm(right)
            return x.reshape(shape) if settled else np.full(shape, np.nan)

        return solve


class Collocation(Method):
    """On a tableau's grid: an unknown that is differentiated k times is a piecewise polynomial of degree
    s + k − 1 with k − 1 continuous derivatives. x holds Legendre coefficients by unknown, cell and degree."""

    def __init__(self, block: Block, grid: Grid, conditions: Sequence[Condition]) -> None:
        super().__init__(block, grid)
        self.conditions, self.time, self.orders = conditions, block.jet.t, block.orders
        self.offsets = np.cumsum([0, *(grid.cells[0] * (len(grid.nodes) + order) for order in self.orders)])
        self._matrices: dict[tuple[int, int, int | None], Any] = {}

    def matrix(self, place: int, order: int, side: int | None = None) -> Any:
        """From x to a derivative of one unknown at the points, or at one end of each cell."""
        if (place, order, side) not in self._matrices:
            cells, nodes = self.grid.cells[0], self.grid.nodes if side is None else np.array([side])
            basis = np.eye(len(self.grid.nodes) + self.orders[place])
            derivative = legendre.legder(basis, order, 2 * cells / self.grid.lengths[0])
            local = sparse.kron(sparse.eye_array(cells), legendre.legval(2 * nodes - 1, derivative).T)
            own = sparse.eye_array(cells * len(basis), self.offsets[-1], k=self.offsets[place])
            self._matrices[place, order, side] = sparse.csr_array(local @ own)
        return self._matrices[place, order, side]

    def _end(self, place: int, order: int, side: int) -> Any:
        return self.matrix(place, order, side)[[-side]]

    def floating(self) -> list[int]:
        found = (variable for c in self.conditions for variable in self.block.variables_in(c.expression))
        fixed = {place for _, place, directions in found if not directions}
        return [place for place in self.block.potentials if place not in fixed]

    @cached_property
    def _joins(self) -> Any:
        """The rows of continuity, and those that pin the constants which nothing else fixes."""
        cells, rows = np.arange(self.grid.cells[0]), []
        before = cells if self.grid.periodic else cells[:-1]
        after = (before + 1) % len(cells)
        for place, count in enumerate(self.orders):
            rows += [self.matrix(place, k, 1)[before] - self.matrix(place, k, 0)[after] for k in range(count)]
        rows += [self._end(place, 0, 0) for place in self.floating()]
        return sparse.vstack(rows, format="csr")

    def start(self, guess: NDArray) -> NDArray:
        stages, parts = len(self.grid.nodes), []
        if self.block.linear:
            return np.zeros((len(guess), self.offsets[-1]))
        inverse = np.linalg.pinv(legendre.legvander(2 * self.grid.nodes - 1, stages - 1))
        for values, order in zip(guess.swapaxes(0, 1), self.orders, strict=True):
            low = values.reshape(len(guess), -1, stages) @ inverse.T
            parts.append(np.pad(low, [(0, 0), (0, 0), (0, order)]).reshape(len(guess), -1))
        return np.concatenate(parts, axis=1)

    def sample(self, x: NDArray, place: int, directions: tuple[int, ...]) -> NDArray:
        return (self.matrix(place, len(directions)) @ x.T).T

    def residual(self, x: NDArray, known: Values) -> tuple[NDArray, Any]:
        inside, values = super().residual(x, known)
        rows, ends = [inside.reshape(len(x), -1), (self._joins @ x.T).T], []
        for condition in self.conditions:
            side = condition.side
            variables = self.block.variables_in(condition.expression)
            own = {s: (self._end(place, len(J), side) @ x.T).T for s, place, J in variables}
            ends.append(Values(own, lambda symbol, side=side: self.grid.at_end(known(symbol), side)))  # type: ignore[misc]
            rows.append(ends[-1](condition.expression) - condition.value(known(self.time)))
        return np.concatenate(rows, axis=1), (values, ends)

    def linearise(self, values: Any, members: int) -> Solve:
        inside, ends = values
        terms = [(row, self.matrix(a, len(J)), value) for row, _, a, J, value in self.coefficients(inside)]
        entries, first = list(self.block.jacobian), len(self.block.equations)
        for row, (condition, at) in enumerate(zip(self.conditions, ends, strict=True), first):
            for symbol, place, directions in self.block.variables_in(condition.expression):
                entries.append(partial(condition.expression, symbol))
                terms.append((row, self._end(place, len(directions), condition.side), at(entries[-1])))
        if all(np.ndim(value) < 2 for _, _, value in terms):
            solve = self._factorise(terms)
            self.kept = None if any(entry.has(self.time) for entry in entries) else solve
            return solve
        solvers = [
            self._factorise([(row, B, value[m] if np.ndim(value) == 2 else value) for row, B, value in terms])
            for m in range(members)
        ]
        return _by_member(solvers)

    def _factorise(self, terms: list[Any]) -> Solve:
        """Least squares through [[αI, A], [Aᵀ, −εI]], since a periodic box may repeat a condition."""
        rows: dict[int, Any] = {}
        for row, basis, value in terms:
            rows[row] = rows.get(row, 0) + sparse.diags_array(np.broadcast_to(value, basis.shape[0])) @ basis
        blocks = [rows[row] for row in sorted(rows)]
        blocks.insert(len(self.block.equations), self._joins)
        A = sparse.vstack(blocks, format="csr")
        count, size = A.shape
        self.loose = count < size
        if not np.isfinite(A.data).all():
            return lambda residual: np.full((len(residual), size), np.nan)
        scale = 1 / np.maximum(abs(A).max(axis=1).toarray().ravel(), 1e-300)
        A = sparse.diags_array(scale) @ A
        system = [[1e-8 * sparse.eye_array(count), A], [A.T, -1e-24 * sparse.eye_array(size)]]
        factors = splu(sparse.block_array(system, format="csc"))

        def solve(residual: NDArray) -> NDArray:
            return factors.solve(np.pad(residual * scale, [(0, 0), (0, size)]).T)[count:].T

        return solve
