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
    """On a row of cells the scheme divides by the weights in M and K, so they may vanish only at an end."""
    x = structure.jet.x[0]
    for name, weight in _divisors(structure):
        values = np.atleast_2d(Values({**known, x: grid.points[0]})(weight))
        if (
            bad := ~(np.isfinite(values) & (np.sign(values) * np.sign(values[:, -1:]) > 0)).all(axis=0)
        ).any():
            raise InputError(
                f"The weight in {name} vanishes or changes sign near {structure.coords[0]} = "
                f"{grid.points[0][bad][-1]:.3g}, where the scheme divides by it. It may vanish only at an "
                "end, as on an axis: let the domain end there, and use Gauss(s), which has no point there."
            )
    if obstacle(structure) or has_constant_K(structure):
        return
    for a in (
        a for a in np.flatnonzero(jumps) if nodal_values(structure).matrix[:, a].has(x, structure.jet.t)
    ):
        raise InputError(
            f"{shown_name(structure, a)} cannot have a jump with {grid.space!r} in space, since a weight "
            "multiplies it in K. Use space=Fourier(), or Dirichlet conditions."
        )


@np.errstate(all="ignore")
def is_axis(structure: Structure, known: Mapping[sp.Symbol, Any], grid: Grid, side: int) -> bool:
    """Whether a weight in M, in K or in a constraint vanishes at an end."""
    jet = structure.jet
    fields = {*jet.z, *jet.slopes(0)}
    weights = [c for row in structure.constraints for c in split_linear(row, fields, fields)[0].values()]
    weights += [weight for _, weight in _divisors(structure)]
    values = Values({**known, jet.x[0]: np.array([grid.domain[0][side], *grid.points[0]])})
    sizes = (abs(values(weight)) for weight in weights if weight.has(*jet.x))
    return any(not 1e-12 * size[1:].min() < size[0] < 1e12 * size[1:].max() for size in sizes)


@lru_cache(maxsize=32)
def _divisors(structure: Structure) -> list[tuple[str, sp.Expr]]:
    """The pivots of M and of K that depend on x. Their determinants are squares, and so never change sign."""
    evolving, found = list(structure.evolving), []
    if obstacle(structure):
        return []
    M = sp.Matrix(structure.M[evolving, evolving])
    while M.has(*structure.jet.x):
        a, b = min(M.todok())
        found.append(("M", M[a, b]))
        M = (M - (M[a, :].T * M[b, :] - M[b, :].T * M[a, :]) / M[a, b]).applyfunc(tidy)
    if not has_constant_K(structure):
        nodal = nodal_values(structure)
        found += [("K", nodal.quiet[b, a]) for b, a in enumerate(nodal.components)]
    return [(name, weight) for name, weight in found if weight.has(*structure.jet.x)]
