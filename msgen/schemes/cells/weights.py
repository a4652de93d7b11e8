"""Weights: factors of an action that depend on x, such as the r of a radial one."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.evaluate import Values
from msgen.algebra.expressions import tidy
from msgen.errors import InputError
from msgen.schemes.analysis.equations import has_constant_K
from msgen.schemes.analysis.linear import split_linear
from msgen.schemes.cells.nodal import nodal_values, obstacle
from msgen.schemes.grids.grid import Grid
from msgen.symbolic.naming import shown_name
from msgen.symbolic.structure import Structure


def check_weights(structure: Structure, known: Mapping[sp.Symbol, Any], grid: Grid, jumps: NDArray) -> None:
    """Refuse a weight in M or K that vanishes inside the domain, and a jump of a weighted nodal value."""
    jet = structure.jet
    x = grid.points[0]
    for name, weight in _divisors(structure):
        values = np.atleast_2d(Values({**known, jet.x[0]: x})(weight))
        keeps_sign = np.isfinite(values) & (np.sign(values) * np.sign(values[:, -1:]) > 0)
        faulty = ~keeps_sign.all(axis=0)
        if faulty.any():
            raise InputError(
                f"The weight in {name} vanishes or changes sign near {structure.coords[0]} = "
                f"{x[faulty][-1]:.3g}, where the scheme divides by it. It may vanish only at an "
                "end, as on an axis: let the domain end there, and use Gauss(s), which has no point there."
            )
    if obstacle(structure) or has_constant_K(structure):
        return
    for a in np.flatnonzero(jumps).tolist():
        if nodal_values(structure).matrix[:, a].has(jet.x[0], jet.t):
            raise InputError(
                f"{shown_name(structure, a)} cannot have a jump with {grid.space!r} in space, since a weight "
                "multiplies it in K. Use space=Fourier(), or Dirichlet conditions."
            )


@np.errstate(all="ignore")
def is_axis(structure: Structure, known: Mapping[sp.Symbol, Any], grid: Grid, side: int) -> bool:
    """Tell whether a weight in M, in K or in a constraint vanishes or is infinite at an end."""
    jet = structure.jet
    fields = {*jet.z, *jet.slopes(0)}
    weights = [c for row in structure.constraints for c in split_linear(row, fields, fields)[0].values()]
    weights += [weight for _, weight in _divisors(structure)]
    values = Values({**known, jet.x[0]: np.array([grid.domain[0][side], *grid.points[0]])})
    for weight in weights:
        if weight.has(*jet.x):
            sizes = abs(values(weight))
            inside = sizes[1:]
            if not 1e-12 * inside.min() < sizes[0] < 1e12 * inside.max():
                return True
    return False


@lru_cache(maxsize=32)
def _divisors(structure: Structure) -> list[tuple[str, sp.Expr]]:
    """Return the pivots of M and of K that depend on x, each after the name of its matrix.

    Their determinants would not do: those are squares, and so never change sign.
    """
    if obstacle(structure):
        return []
    evolving = list(structure.evolving)
    M = sp.Matrix(structure.M[evolving, evolving])
    pivots = []
    while M.has(*structure.jet.x):
        a, b = min(M.todok())
        pivots.append(("M", M[a, b]))
        M = (M - (M[a, :].T * M[b, :] - M[b, :].T * M[a, :]) / M[a, b]).applyfunc(tidy)
    if not has_constant_K(structure):
        nodal = nodal_values(structure)
        pivots += [("K", nodal.quiet[b, a]) for b, a in enumerate(nodal.components)]
    return [(name, weight) for name, weight in pivots if weight.has(*structure.jet.x)]
