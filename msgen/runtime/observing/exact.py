"""The error against an exact solution."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray
from sympy.utilities.lambdify import implemented_function

from msgen.algebra.evaluate import Values
from msgen.runtime.inputs.sample import real_parts
from msgen.runtime.inputs.scope import Scope, argument_names
from msgen.runtime.problem import Problem
from msgen.schemes.grid import Grid
from msgen.symbolic.structure import Field


@dataclass(frozen=True, eq=False)
class Exact:
    formulas: Sequence[tuple[str, tuple[int, ...], sp.Expr]]  # each field's name, components and formula
    # For each path, its first channel, and the modes if it is their sum.
    paths: Mapping[sp.Symbol, tuple[int, NDArray | None]]
    gauges: NDArray  # (components, gauges): the directions in which a function of t may be added
    time: sp.Symbol
    dt: float

    @property
    def components(self) -> list[int]:
        return [a for _, components, _ in self.formulas for a in components]

    def at(self, grid: Grid, values: Values, W: NDArray) -> NDArray:
        """(members, components, *points). `values` knows t, x and the parameters, and is told the paths."""
        for symbol, (first, modes) in self.paths.items():
            if modes is None:
                values[symbol] = W[:, first].reshape(-1, *[1] * len(grid.shape))
            else:
                values[symbol] = np.einsum("mk,k...->m...", W[:, first : first + len(modes)], modes)
        parts = [
            real_parts(f"The exact solution for {name}", grid.spread(values(formula), len(W)), len(rows))
            for name, rows, formula in self.formulas
        ]
        return np.concatenate(parts).swapaxes(0, 1)

    def error(self, grid: Grid, computed: NDArray, known: Callable[[], Values], W: NDArray) -> NDArray:
        """The relative error of each member. `known` makes the values that `at` takes."""
        reference = self.at(grid, known(), W)
        error = relative_error(grid, computed, reference, self.gauges)
        if not (error > 0.1).any():
            return error
        # A standing wave passes through zero, where round-off is all there is to divide by.
        later = known()
        later[self.time] = later[self.time] + self.dt
        zero = 1e-9 * np.nan_to_num(norm(grid, self.at(grid, later, W)), posinf=0)
        return relative_error(grid, computed, reference, self.gauges, zero)


def relative_error(
    grid: Grid, values: NDArray, reference: NDArray, gauges: NDArray, zero: float | NDArray = 0.0
) -> NDArray:
    """‖z − e‖/‖e‖ over (members, components, *points) at the best gauge, or ‖z − e‖ where ‖e‖ ≤ `zero`."""
    difference = values - reference
    if gauges.any():
        difference -= np.einsum("ab,mb...->ma...", gauges @ np.linalg.pinv(gauges), grid.mean(difference))
    error, size = norm(grid, difference), norm(grid, reference)
    return error / np.where(size > np.maximum(zero, 1e-14 * error), size, 1)


def norm(grid: Grid, values: NDArray) -> NDArray:
    """The L2 norm of each member, at any amplitude."""
    squares = grid.integral(values * values).sum(axis=1)
    if not ((squares < 1e-200) | (squares > 1e200)).any():
        return np.sqrt(squares)
    scale = abs(values).max(axis=(1, *grid.axes), keepdims=True) + 5e-324
    return scale.ravel() * np.sqrt(grid.integral((values / scale) ** 2).sum(axis=1))


def make_exact(scope: Scope, problem: Problem, modes: Sequence[NDArray | None], gauges: NDArray) -> Exact:
    structure, exact = scope.structure, problem.exact or {}

    def formula(field: Field, value: Any) -> sp.Expr:
        if names := argument_names(value):
            value = implemented_function("exact", value)(*map(sp.Symbol, names))
        return scope.translate(f"The exact solution for {field.name}", value, "xtW")

    formulas = [
        (f.name, f.components, formula(f, value)) for f, value in scope.by_field("exact", exact).items()
    ]
    used = set().union(*(expression.free_symbols for _, _, expression in formulas))
    first = np.cumsum([0, *(noise.channels for noise in structure.noises)])
    paths = {
        symbol: (first[k], modes[k]) if mode is None else (first[k] + mode, None)
        for symbol, (k, mode) in scope.paths.items()
        if symbol in used
    }
    rows = [a for _, components, _ in formulas for a in components]
    return Exact(formulas, paths, gauges[rows], structure.jet.t, problem.dt)
