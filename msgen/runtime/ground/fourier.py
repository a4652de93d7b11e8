"""The unknowns of a ground state on a Fourier grid, which are the values at the points."""

from collections.abc import Collection, Mapping, Sequence
from functools import reduce
from math import prod
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray
from scipy import fft

from msgen.algebra.evaluate import Values
from msgen.algebra.jet import place_of, symbol
from msgen.algebra.operators import Multiplier
from msgen.runtime.ground.space import (
    Curvature,
    Group,
    Operator,
    Preconditioner,
    Space,
    Stiffness,
    matrix_function,
)
from msgen.runtime.inputs.boundary import Boundary
from msgen.schemes.grids.grid import Grid, Parity
from msgen.schemes.grids.reflection import on_grid
from msgen.symbolic.structure import Directions

_FINE = 0.8  # of the largest wavenumber


class FourierSpace(Space):
    """The highest mode of an even grid has no first derivative, so it would cost no energy.

    A term c (D_J z)² therefore goes by its symbol, with the true wavenumber there. The components that are
    `filtered`, whose derivatives stand only in other terms, do without that mode.
    """

    rough = 1e-3
    too_rough = 0.05

    def __init__(
        self, grid: Grid, groups: Sequence[Group], weight: Any, known: Values, boundary: Boundary
    ) -> None:
        super().__init__(grid, groups, weight, known)
        self.volume = float(grid.weights.flat[0])
        self.filtered: Collection[int] = ()
        self._boundary = boundary
        self._symbols: dict[sp.Expr, Any] = {}
        numbers = zip(grid.mode_numbers, grid.periods, strict=True)
        self._fineness = reduce(np.maximum, [2 * np.abs(m) / period for m, period in numbers])

    def rows(self, unknowns: NDArray) -> dict[int, NDArray]:
        """Return a view of each component's values."""
        return dict(zip(self.components, unknowns.reshape(-1, *self.grid.shape), strict=True))

    def parity(self, expression: sp.Expr) -> Parity:
        return self._boundary.parity_of(expression)

    def multiplied(self, factor: Any, values: Any, parity: Parity) -> NDArray:
        """Return the values with each mode multiplied by a factor."""
        values = np.broadcast_to(values, self.grid.shape)
        if not self.grid.periodic:
            return self.grid.from_spectrum(factor * self.grid.spectrum(values, parity))
        modes = fft.rfftn(values)
        modes *= factor
        return fft.irfftn(modes, self.grid.shape, overwrite_x=True)

    def symbol_of(self, node: Multiplier) -> Any:
        """Return what a multiplier does to each mode."""
        if node.symbol not in self._symbols:
            self._symbols[node.symbol] = on_grid(self.grid, node.symbol, self.known)
        return self._symbols[node.symbol]

    def squared_symbol(self, directions: Directions) -> Any:
        """Return |Π ik|², with the true wavenumber of the highest mode."""
        return self.grid.multiplier(lambda k: prod(k[i] ** 2 for i in directions))

    def unknowns(self, values: Mapping[int, NDArray]) -> NDArray:
        return self._without_highest(np.array([values[a] for a in self.components], float).ravel())

    def sample(self, unknowns: NDArray, a: int, directions: Directions = ()) -> NDArray:
        values = self.rows(unknowns)[a]
        if not directions:
            return values
        return self.multiplied(self.grid.symbol(directions), values, self.parity(symbol(a)))

    def gradient(self, slopes: Mapping[tuple[int, Directions], Any]) -> NDArray:
        gradient = np.zeros(len(self.components) * self.grid.weights.size)
        rows = self.rows(gradient)
        for (a, directions), slope in slopes.items():
            if directions:
                adjoint = np.conj(self.grid.symbol(directions))
                slope = self.multiplied(adjoint, slope, self.parity(symbol(a, *directions)))
            rows[a] += slope
        return self._without_highest(gradient)

    def as_change(self, gradient: NDArray) -> NDArray:
        return self._without_highest((gradient.reshape(-1, *self.grid.shape) / self.weight).ravel())

    def _without_highest(self, unknowns: NDArray) -> NDArray:
        """Take the highest modes out of the components that are filtered, in place."""
        for a in self.filtered:
            row = self.rows(unknowns)[a]
            row[...] = self.multiplied(self._fineness < 1, row, self.parity(symbol(a)))
        return unknowns

    def _frozen(self, stiffness: Stiffness) -> NDArray:
        """Return the symbol of a component's stiffness, with each coefficient at its mean."""
        total = np.zeros(self._fineness.shape)
        for first, second, coefficient in stiffness:
            if first == second and first.is_Symbol:
                product = self.squared_symbol(place_of(first)[1])
            else:
                product = np.real(np.conj(self._factor(first)) * self._factor(second))
            total += np.mean(coefficient) / np.mean(self.weight) * product
        return total

    def _factor(self, variable: sp.Expr) -> Any:
        """Return what a derivative, or a multiplier of one, does to each mode of its component."""
        if isinstance(variable, Multiplier):
            return self.symbol_of(variable) * self._factor(variable.argument)
        return self.grid.symbol(place_of(variable)[1])

    def leading_sign(self, curvature: Curvature) -> float:
        corner = tuple((period - 1) // 2 for period in self.grid.periods)
        pointwise = np.mean(curvature.pointwise[0][0]) / np.mean(self.weight)
        return float(np.sign(self._frozen(curvature.stiffness[0])[corner] + pointwise))

    def preconditioner(self, unknowns: NDArray, curvatures: Sequence[Curvature]) -> Preconditioner:
        parts = [self._for_field(unknowns, curvature) for curvature in curvatures]
        ends = np.cumsum([len(group) * self.grid.weights.size for group in self.groups])

        def apply(gradient: NDArray) -> NDArray:
            pieces = np.split(gradient, ends[:-1])
            changes = [part.apply(piece) for part, piece in zip(parts, pieces, strict=True)]
            return self._without_highest(changes[0] if len(changes) == 1 else np.concatenate(changes))

        return Preconditioner(apply, max(p.typical for p in parts), max(p.largest for p in parts))

    def _for_field(self, unknowns: NDArray, curvature: Curvature) -> Preconditioner:
        """Return S (α + T)⁻¹ S, with S = (1 + V/α)^(−1/2), for a Hessian T(k) + V(x).

        V is a matrix for a complex field, since a condensate's density is stiff and its phase is soft. The
        shift α is the geometric mean of the T that the state feels and the largest V, which balances the two.
        """
        rows = self.rows(unknowns)
        parities = [self.parity(symbol(a)) for a in curvature.group]
        symbols = [self._frozen(stiffness) for stiffness in curvature.stiffness]
        symbols = [T - T.min() for T in symbols]
        V = [[entry / self.weight for entry in row] for row in curvature.pointwise]
        trace = np.abs(sum(V[i][i] for i in range(len(V))))

        density = sum(rows[a] ** 2 for a in curvature.group) + np.finfo(float).tiny
        kinetic = 0.0
        for a, T, parity in zip(curvature.group, symbols, parities, strict=True):
            kinetic += float(np.sum(rows[a] * self.multiplied(T, rows[a], parity)) / np.sum(density))
        potential = float(np.sum(trace * density) / np.sum(density))
        steps = symbols[0][symbols[0] > 1e-12 * symbols[0].max()]
        if steps.size:
            kinetic = max(kinetic, float(steps.min()))
            shift = np.sqrt(kinetic * max(kinetic, np.max(trace)))
        else:
            shift = potential / 10 or 1.0

        S = matrix_function(V, lambda v: 1 / np.sqrt((1 + np.maximum(v, 0) / shift) * self.weight))
        inverses = [1 / (shift + T) for T in symbols]
        largest = max(T.max() for T in symbols) + np.max(trace) + shift
        scale = float(np.mean(self.weight))
        apply = self._sandwich(S, inverses, parities)
        return Preconditioner(apply, scale * shift, float(np.max(self.weight) * largest))

    def _sandwich(self, S: list[list[Any]], inverses: list[NDArray], parities: list[Parity]) -> Operator:
        """Return the operator that applies S at the points, the inverses to the modes, and S again."""

        def mixed(rows: Any) -> NDArray:
            result = np.empty((len(S), *self.grid.shape))
            for entries, row in zip(S, result, strict=True):
                np.multiply(entries[0], rows[0], out=row)
                if len(entries) > 1:
                    row += entries[1] * rows[1]
            return result

        def apply(gradient: NDArray) -> NDArray:
            rows = mixed(gradient.reshape(-1, *self.grid.shape))
            return mixed(list(map(self.multiplied, inverses, rows, parities))).ravel()

        return apply

    def roughness(self, unknowns: NDArray) -> float:
        """Return the relative L² norm of the modes beyond four fifths of the largest wavenumber."""
        rows = self.rows(unknowns)
        fine = [self.multiplied(self._fineness > _FINE, rows[a], self.parity(symbol(a))) for a in rows]
        return self.norm(np.ravel(fine)) / (self.norm(unknowns) or 1)

    def open_faces(self) -> list[tuple[int, int]]:
        return [(i, end) for i, wall in enumerate(self.grid.walls) if not wall for end in (0, -1)]
