"""The error against an exact solution."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray
from sympy.utilities.lambdify import implemented_function

from msgen.algebra.evaluate import Values
from msgen.runtime.inputs.functions import is_function, match_arguments
from msgen.runtime.inputs.noises import PathSymbols
from msgen.runtime.inputs.sample import real_parts
from msgen.runtime.inputs.scope import Scope
from msgen.runtime.problem import Problem
from msgen.schemes.grids.grid import Grid
from msgen.symbolic.structure import Field


@dataclass(frozen=True, eq=False)
class Exact:
    """The exact solution of a problem, as formulas in t, x and the Brownian paths."""

    formulas: Sequence[tuple[str, tuple[int, ...], sp.Expr]]  # each field's name, components and formula
    paths: PathSymbols
    gauges: NDArray  # (components, gauges): the directions in which a function of t may be added
    time: sp.Symbol
    dt: float
    end: float  # beyond which a formula need have no value

    @property
    def components(self) -> list[int]:
        return [a for _, components, _ in self.formulas for a in components]

    def at(self, grid: Grid, values: Values, W: NDArray) -> NDArray:
        """Return the solution as (members, components, *points).

        `values` knows t, x and the parameters, and is told the paths.
        """
        values |= self.paths.at(grid, W)
        parts = [
            real_parts(f"The exact solution for {name}", grid.spread(values(formula), len(W)), len(rows))
            for name, rows, formula in self.formulas
        ]
        return np.concatenate(parts).swapaxes(0, 1)

    def error(self, grid: Grid, computed: NDArray, known: Callable[[], Values], W: NDArray) -> NDArray:
        """Return the relative error of each member. `known` makes the values that `at` takes."""
        reference = self.at(grid, known(), W)
        error = relative_error(grid, computed, reference, self.gauges)
        if not (error > 0.1).any():
            return error
        # A standing wave passes through zero, where round-off is all there is to divide by.
        later = known()
        now = later[self.time]
        later[self.time] = now + np.where(now + self.dt > self.end, -self.dt, self.dt)
        zero = 1e-9 * np.nan_to_num(norm(grid, self.at(grid, later, W)), posinf=0)
        return relative_error(grid, computed, reference, self.gauges, zero)


def relative_error(
    grid: Grid, values: NDArray, reference: NDArray, gauges: NDArray, zero: float | NDArray = 0.0
) -> NDArray:
    """Return ‖z − e‖/‖e‖ for each member in the best gauge, or ‖z − e‖ where ‖e‖ ≤ `zero`.

    The values z and the reference e are (members, components, *points).
    """
    error = norm(grid, in_best_gauge(grid, values - reference, gauges))
    size = norm(grid, reference)
    return error / np.where(size > np.maximum(zero, 1e-14 * error), size, 1)


def in_best_gauge(grid: Grid, difference: NDArray, gauges: NDArray) -> NDArray:
    """Return a difference (members, components, *points) less the part of its mean that is a gauge."""
    if not gauges.any():
        return difference
    return difference - np.einsum("ab,mb...->ma...", gauges @ np.linalg.pinv(gauges), grid.mean(difference))


def norm(grid: Grid, values: NDArray) -> NDArray:
    """Return the L2 norm of each member, at any amplitude."""
    squares = grid.integral(values * values).sum(axis=1)
    if not ((squares < 1e-200) | (squares > 1e200)).any():
        return np.sqrt(squares)
    scale = abs(values).max(axis=(1, *grid.axes), keepdims=True) + 5e-324
    return scale.ravel() * np.sqrt(grid.integral((values / scale) ** 2).sum(axis=1))


def make_exact(scope: Scope, grid: Grid, problem: Problem, modes: Sequence[Any], gauges: NDArray) -> Exact:
    """Return the problem's exact solution, translated into the symbols of the jet."""
    structure = scope.structure
    exact = problem.exact or {}

    def formula(field: Field, value: Any) -> sp.Expr:
        what = f"The exact solution for {field.name}"
        if is_function(value):
            call = match_arguments(what, value, scope.exact_offer())
            if isinstance(value, sp.Lambda) or not call.names:
                value = call.on_symbols()
            else:
                value = implemented_function("exact", call.of(call.names, {}))(*map(sp.Symbol, call.names))
        return scope.translate(what, value, "xtW")

    formulas = [
        (f.name, f.components, formula(f, value)) for f, value in scope.by_field("exact", exact).items()
    ]
    paths = PathSymbols.of((formula for _, _, formula in formulas), structure, grid, modes)
    rows = [a for _, components, _ in formulas for a in components]
    return Exact(formulas, paths, gauges[rows], structure.jet.t, problem.dt, problem.t_end)
