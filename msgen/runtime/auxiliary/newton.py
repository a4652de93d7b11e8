"""Newton's method for a block of constraints, and the case in which no unknown is differentiated."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.calculus import places
from msgen.algebra.chain import derivative
from msgen.algebra.evaluate import Values
from msgen.algebra.operators import nodes
from msgen.algebra.scaling import balance
from msgen.schemes.analysis.constraints import Block
from msgen.schemes.grids.grid import Grid

Solve = Callable[[NDArray], NDArray]
_ITERATIONS = 100
_HALVINGS = 30  # of one step
_TOLERANCE = 1e-13  # of a step, relative to the solution
_STAGNATION = 1e-8  # a relative step below this that no longer shrinks is round-off


@lru_cache(maxsize=1024)
def slopes(expression: sp.Expr) -> list[tuple[sp.Expr, sp.Expr]]:
    """Return (s, ∂f/∂s) for each jet symbol s, and for each multiplier, which counts as a variable."""
    hidden = {node: sp.Dummy(real=True) for node in nodes(expression)}
    shown = {dummy: node for node, dummy in hidden.items()}
    plain = expression.xreplace(hidden)
    return [(shown.get(s, s), derivative(plain, s).xreplace(shown)) for s in (*shown, *places(plain))]


def is_pointwise(block: Block) -> bool:
    """Tell whether no unknown of a block stands under a derivative or a multiplier."""
    return not (any(block.orders) or any(map(block.variables_in, nodes(sp.Tuple(*block.equations)))))


def by_member(solvers: list[Solve]) -> Solve:
    """Return the solver that hands each member to a solver of its own."""
    return lambda residual: np.concatenate([f(row[None]) for f, row in zip(solvers, residual, strict=True)])


class Condition(NamedTuple):
    """At one end, `expression` equals `value`, a function of the time."""

    expression: sp.Expr
    side: int
    value: Callable[[Any], Any]


class BlockSolver:
    """A block made discrete. Its vector x has the members on its first axis; here it holds the values.

    The unknowns are without the ramps of their jumps. What is `known` holds those, under their symbols.
    """

    def __init__(self, block: Block, grid: Grid) -> None:
        self.block = block
        self.grid = grid
        self.direct = block.linear  # whether one step of Newton's method is exact
        self.kept: Solve | None = None  # the inverse of a Jacobian that never changes
        self.loose = False  # whether the equations leave free more than the constants of the potentials

    def start(self, guess: NDArray) -> NDArray:
        """Return an x near the values (members, unknowns, *points)."""
        return np.zeros_like(guess) if self.block.linear and not is_pointwise(self.block) else guess

    def sample(self, x: NDArray, place: int, directions: tuple[int, ...]) -> NDArray:
        """Return one unknown, or a derivative of it, at the points."""
        return x[:, place]

    def residual(self, x: NDArray, known: Values) -> tuple[NDArray, Any]:
        """Return the residual, and what `linearise` needs to know of x."""
        values = Values({s: self.sample(x, a, J) + known(s) for s, a, J in self.block.variables}, known)
        return np.stack([self.grid.spread(values(row), len(x)) for row in self.block.equations], 1), values

    def linearise(self, values: Any, members: int) -> Solve:
        """Return the inverse of the Jacobian, in the sense of least squares."""
        raise NotImplementedError

    def floating(self) -> list[int]:
        """Return the places of the potentials whose constant no boundary condition fixes."""
        return self.block.potentials

    def size(self, x: NDArray) -> NDArray:
        """Return the norm of each part of x that converges by itself."""
        return _largest(x)

    def units(self, values: Any) -> Any:
        """Return what to divide x by, so that unknowns of very different sizes can be compared."""
        sizes = np.zeros((len(self.block.equations), len(self.block.unknowns)))
        if sizes.shape[1] == 1:
            return 1.0
        for row, _, place, directions, value in self.coefficients(values):
            sizes[row, place] += np.nanmax(abs(value)) / self.grid.lengths[list(directions)].prod()
        return balance(sizes)[1].reshape(-1, *[1] * len(self.grid.shape))

    def coefficients(self, values: Values) -> list[tuple[int, sp.Symbol, int, tuple[int, ...], Any]]:
        """Return the Jacobian's entries, each after its equation and its variable."""
        return [
            (row, *variable, values(entry))
            for row, entries in enumerate(self.block.jacobian.tolist())
            for variable, entry in zip(self.block.variables, entries, strict=True)
            if entry != 0
        ]

    def solve(self, guess: NDArray, known: Values) -> NDArray:
        """Return the values (members, unknowns, *points), with NaN where there is no convergence."""
        x = newton(self, self.start(guess), known)
        return np.stack([self.sample(x, place, ()) for place in range(len(self.block.unknowns))], axis=1)


def newton(solver: BlockSolver, x: NDArray, known: Values) -> NDArray:
    """Solve F(x) = 0 by the steps x − λ J⁻¹F(x). The result is NaN where they do not converge.

    λ is halved until the next correction, with the same J, is at most 1 − λ/4 times this one. That test does
    not depend on how the equations are scaled.
    """
    residual, values = solver.residual(x, known)
    if solver.direct:
        return x - (solver.kept or solver.linearise(values, len(x)))(residual)
    units = solver.units(values)
    last = np.full_like(solver.size(x), np.inf)
    busy = np.ones_like(last, bool)
    for _ in range(_ITERATIONS):
        solve = solver.kept or solver.linearise(values, len(x))
        step = np.where(busy, solve(residual), 0)
        size = solver.size(step / units)
        scale = _largest(np.nan_to_num(x / units))
        scale = np.where(scale > 0, scale, _largest(np.nan_to_num(size)))
        small = size <= _STAGNATION * scale
        damping = np.ones_like(size)
        for _ in range(_HALVINGS):
            residual, values = solver.residual(x - damping * step, known)
            shrinks = solver.size(solve(residual) / units) <= (1 - damping / 4) * size
            worse = np.isfinite(size) & ~small & ~shrinks
            if not worse.any():
                break
            damping[worse] /= 2
        failed = worse | ~np.isfinite(size)
        stagnates = small & (size >= last)
        x = np.where(failed, np.nan, x - damping * step)
        busy &= (size > _TOLERANCE * scale) & ~failed & ~stagnates
        if not busy.any():
            break
        last = size
    return np.where(busy, np.nan, x)


def _largest(x: NDArray) -> NDArray:
    return np.abs(x).max(axis=tuple(range(1, x.ndim)), keepdims=True)


class PointwiseSolver(BlockSolver):
    """Solves a block without derivatives of its unknowns, at each point by itself."""

    def size(self, x: NDArray) -> NDArray:
        return np.abs(x).max(axis=1, keepdims=True)

    def linearise(self, values: Values, members: int) -> Solve:
        rows = len(self.block.equations)
        columns = len(self.block.unknowns)
        self.loose = rows < columns
        matrix = np.zeros((members, *self.grid.shape, rows, columns))
        for row, _, place, _, value in self.coefficients(values):
            matrix[..., row, place] = value
        if rows == columns == 1:
            inverse = 1 / matrix
        else:
            usable = np.isfinite(matrix).all(axis=(-2, -1), keepdims=True)
            matrix = np.where(usable, matrix, 0)
            units = np.outer(*balance(abs(matrix).reshape(-1, rows, columns).max(axis=0)))
            inverse = np.linalg.pinv(matrix * units) * units.T
            # A pseudo-inverse would take a point where the Jacobian is singular for a solution.
            rank = np.einsum("...ij,...ji->...", inverse, matrix)[..., None, None]
            inverse = np.where(rank > min(rows, columns) - 0.5, inverse, np.nan)

        def solve(residual: NDArray) -> NDArray:
            step = np.einsum("m...ij,mj...->mi...", inverse, residual)
            return np.where((residual == 0).all(axis=1, keepdims=True), 0, step)

        return solve

    def solve(self, guess: NDArray, known: Values) -> NDArray:
        """Solve on the guess's branch. Other starts serve where it is singular, as 0 is for w³ = uₓ."""
        x = newton(self, guess, known)
        if self.block.linear:
            return x
        for start in (0.0, 0.7, -0.7, 7e14, -7e14):
            if np.isfinite(x).all():
                break
            x = np.where(np.isfinite(x), x, newton(self, np.full_like(guess, start), known))
        return x
