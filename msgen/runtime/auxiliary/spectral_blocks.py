"""Blocks of constraints that differentiate their unknowns or hold multipliers of them, on a Fourier grid."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator, gmres

from msgen.algebra.calculus import places
from msgen.algebra.evaluate import Values
from msgen.algebra.operators import WAVENUMBERS, Multiplier
from msgen.algebra.scaling import balance
from msgen.runtime.auxiliary.newton import BlockSolver, Solve, by_member, slopes
from msgen.schemes.analysis.constraints import Block
from msgen.schemes.analysis.walls import symbol_parity
from msgen.schemes.grids.grid import Grid, Parity
from msgen.schemes.grids.reflection import flipped, on_grid


class _Term(NamedTuple):
    """coefficient × the operator with this symbol, on the unknown at `place`, in the linearised `row`."""

    row: int
    place: int
    coefficient: Any
    symbol: Any
    parity: Parity  # of what the operator gives


class FourierBlockSolver(BlockSolver):
    """Solves a block mode by mode with the mean coefficients, and by GMRES around that if they vary."""

    def __init__(self, block: Block, grid: Grid, parity: Callable[[int], Parity]) -> None:
        super().__init__(block, grid)
        self._parities = [parity(a) for a in block.unknowns]
        self._terms = [
            _Term(row, place, coefficient, symbol, flipped(self._parities[place], symbol_parity(symbol)))
            for row, equation in enumerate(block.equations)
            for place, coefficient, symbol in self._linearised(equation)
        ]
        coefficients = sp.Tuple(*(term.coefficient for term in self._terms))
        self.direct = not (places(coefficients) or coefficients.has(*block.jet.x))
        self._constant = self.direct and not coefficients.has(block.jet.t)
        # An equation has the parity of a term whose coefficient is even: a constant one, or else that of the
        # highest derivative, which cannot vanish on a wall.
        leading = sorted(self._terms, key=lambda term: _order(term.symbol))
        leading.sort(key=lambda term: not (places(term.coefficient) or term.coefficient.has(*block.jet.x)))
        self._rows = [parity for _, parity in sorted({term.row: term.parity for term in leading}.items())]

    def _linearised(self, expression: sp.Expr) -> Iterator[tuple[int, sp.Expr, sp.Expr]]:
        """Yield the terms of an expression's linearisation, each as an unknown, a coefficient and a symbol.

        A coefficient under a multiplier is taken out of it, which Newton's method makes up for.
        """
        for variable, slope in slopes(expression):
            if isinstance(variable, Multiplier):
                for place, coefficient, symbol in self._linearised(variable.argument):
                    yield place, slope * coefficient, variable.symbol * symbol
            else:
                for _, place, directions in self.block.variables_in(variable):
                    yield place, slope, sp.Mul(*(sp.I * WAVENUMBERS[i] for i in directions))

    def sample(self, x: NDArray, place: int, directions: tuple[int, ...]) -> NDArray:
        if not (directions and x[:, place].any()):
            return x[:, place]
        return self.grid.derivative(x[:, place], directions, parity=self._parities[place])

    def linearise(self, values: Values, members: int) -> Solve:
        terms = [
            t._replace(coefficient=values(t.coefficient), symbol=self._factor(t.symbol, values))
            for t in self._terms
        ]
        rank = len(self.grid.shape)
        if self.direct and all(np.ndim(t.coefficient) == 0 and np.ndim(t.symbol) <= rank for t in terms):
            solve = self._frozen(terms)
        else:
            invert = self._frozen if self.direct else self._krylov
            solve = by_member([invert([_of_member(term, m, rank) for term in terms]) for m in range(members)])
        self.kept = solve if self._constant else None
        return solve

    def _factor(self, symbol: sp.Expr, values: Values) -> Any:
        """Return a symbol at the grid's modes. A derivative is 0 in the highest mode, as in the kernel."""
        if not symbol.is_polynomial(*WAVENUMBERS):
            return on_grid(self.grid, symbol, values)
        return Values(zip(WAVENUMBERS, self.grid.wavenumbers, strict=False), values)(symbol)

    def _frozen(self, terms: list[_Term]) -> Solve:
        """Return the solver for the mean coefficients, which inverts a small matrix in each mode."""
        grid = self.grid
        index = np.broadcast_arrays(*grid.mode_numbers)
        rows = len(self.block.equations)
        columns = len(self.block.unknowns)
        matrix = np.zeros((*index[0].shape, rows, columns), complex)
        for term in terms:
            if term.parity == self._rows[term.row]:  # otherwise the coefficient is odd, and has no mean
                matrix[..., term.row, term.place] += np.mean(term.coefficient) * term.symbol
        left, right = balance(abs(matrix).reshape(-1, rows, columns).max(axis=0))
        matrix *= np.outer(left, right)
        regular = np.zeros(index[0].shape, bool)
        if rows == columns:
            regular = abs(np.linalg.det(matrix)) > 1e-12 * np.linalg.norm(matrix, axis=-1).prod(axis=-1)
        inverse = np.zeros((*index[0].shape, columns, rows), complex)
        if regular.any():
            inverse[regular] = np.linalg.inv(matrix[regular])
        inverse[~regular] = np.linalg.pinv(matrix[~regular], rcond=1e-12)
        nullity = columns - np.einsum("...ij,...ji->...", inverse, matrix).real.round()
        highest = np.any([2 * abs(i) == n for i, n in zip(index, grid.periods, strict=True)], axis=0)
        # The constant of a potential is free, and so is that of ψ in |k|ψ = θ, which no constraint sees.
        unseen = np.flatnonzero(~matrix.reshape(-1, rows, columns)[0].any(axis=0))
        nullity.flat[0] -= len({*self.block.potentials, *unseen.tolist()})
        self.loose = bool((nullity[~highest] > 0).any())
        inverse *= np.outer(right, left) * grid.has_mode[..., None, None]

        def solve(residual: NDArray) -> NDArray:
            modes = np.stack([grid.spectrum(residual[:, row], p) for row, p in enumerate(self._rows)], axis=1)
            return grid.from_spectrum(np.einsum("...ij,mj...->mi...", inverse, modes))

        return solve

    def floating(self) -> list[int]:
        """Return the places of the potentials with a free constant. One that is odd about a wall has none."""
        return [place for place in self.block.potentials if min(self._parities[place] or [0]) >= 0]

    def _krylov(self, terms: list[_Term]) -> Solve:
        """Return the solver of one member by GMRES, preconditioned with the mean coefficients."""
        grid = self.grid
        shape = (1, len(self.block.unknowns), *grid.shape)
        if not all(np.isfinite(term.coefficient).all() for term in terms):
            return lambda residual: np.full(shape, np.nan)
        precondition = self._frozen(terms)

        def apply(vector: NDArray) -> NDArray:
            x = vector.reshape(shape)
            image = np.zeros((1, len(self.block.equations), *grid.shape))
            modes = [grid.spectrum(x[:, place], parity) for place, parity in enumerate(self._parities)]
            for row, place, coefficient, symbol, _ in terms:
                image[:, row] += coefficient * (
                    grid.from_spectrum(symbol * modes[place]) if np.ndim(symbol) else symbol * x[:, place]
                )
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


def _order(symbol: sp.Expr) -> int:
    return sp.total_degree(symbol, *WAVENUMBERS) if symbol.is_polynomial(*WAVENUMBERS) else 0


def _of_member(term: _Term, member: int, rank: int) -> _Term:
    def pick(values: Any) -> Any:
        return values[min(member, len(values) - 1)] if np.ndim(values) > rank else values

    return term._replace(coefficient=pick(term.coefficient), symbol=pick(term.symbol))
