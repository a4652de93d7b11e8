"""The grid of a problem, and whether the model's weights suit it."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.evaluate import Values
from msgen.algebra.expressions import tidy
from msgen.errors import InputError
from msgen.runtime.inputs.scope import Scope
from msgen.runtime.problem import Dirichlet, Problem, interval
from msgen.schemes.cell_grid import CellGrid
from msgen.schemes.equations import has_constant_K
from msgen.schemes.fourier_grid import FourierGrid
from msgen.schemes.grid import Grid
from msgen.schemes.nodal import nodal_values, obstacle
from msgen.schemes.tableau import Fourier, Tableau
from msgen.symbolic.structure import Structure


def make_grid(scope: Scope, space: Tableau | Fourier, problem: Problem) -> Grid:
    coords, cells = scope.structure.coords, problem.cells
    domain = tuple(
        interval(coordinate, *(scope.number(f"The domain of {coordinate}", end) for end in ends))
        for coordinate, ends in zip(coords, scope.by_direction("domain", problem.domain), strict=True)
    )
    if isinstance(cells, Mapping):
        cells = scope.by_direction("cells", cells)
    counts = (cells,) * len(coords) if isinstance(cells, int) else tuple(cells)
    walls = {i for _, faces in named_faces(scope, problem) for i in faces}
    if isinstance(problem.boundary, Dirichlet) and not walls:  # a model may need no conditions
        walls = set(range(len(coords)))
    kind = FourierGrid if isinstance(space, Fourier) else CellGrid
    return kind(space, domain, counts, tuple(i in walls for i in range(len(coords))))


def named_faces(scope: Scope, problem: Problem) -> list[tuple[Any, dict[int, Any]]]:
    """Each key of a Dirichlet boundary, with its value in each direction that it names."""
    if not isinstance(problem.boundary, Dirichlet):
        return []
    found = []
    for key, value in problem.boundary.values.items():
        if isinstance(value, Mapping):
            values = scope.by_direction(f"The boundary value of {key}", value, default=...)
            found.append((key, {i: entry for i, entry in enumerate(values) if entry is not ...}))
        else:
            found.append((key, dict.fromkeys(range(len(scope.structure.coords)), value)))
    return found


def check_weights(scope: Scope, grid: Grid, jumps: NDArray) -> None:
    """On a row of cells the scheme divides by the weights in M and K, so they may vanish only at an end."""
    structure, x = scope.structure, scope.structure.jet.x[0]
    if obstacle(structure) or not (structure.M.has(x) or not has_constant_K(structure)):
        return
    nodal = nodal_values(structure)
    known = Values({**scope.values, x: grid.points[0], structure.jet.t: scope.t_start})
    weights = [("M", weight) for weight in _mass(structure)]
    weights += [("K", nodal.quiet[b, a]) for b, a in enumerate(nodal.components)]
    for name, weight in weights:
        values = np.atleast_2d(known(weight) + np.zeros(grid.shape))
        if (
            weight.has(x)
            and (bad := ~(np.isfinite(values) & (values * values[:, -1:] > 0)).all(axis=0)).any()
        ):
            raise InputError(
                f"The weight in {name} vanishes or changes sign near {structure.coords[0]} = "
                f"{grid.points[0][bad][-1]:.3g}, where the scheme divides by it. It may vanish only at an "
                "end, as on an axis: let the domain end there, and use Gauss(s), which has no point there."
            )
    for a in (a for a in np.flatnonzero(jumps) if nodal.matrix[:, int(a)].has(x, structure.jet.t)):
        raise InputError(
            f"{structure.names[a]} cannot have a jump with {grid.space!r} in space, since a weight "
            "multiplies it in K. Use space=Fourier(), or Dirichlet conditions."
        )


def is_axis(structure: Structure, parameters: Mapping[sp.Symbol, Any], grid: Grid, end: float) -> bool:
    """Whether the weight in M vanishes at an end."""
    known = Values({**parameters, structure.jet.x[0]: np.array([end, *grid.points[0]])})
    return any(abs(known(weight)[0]) <= 1e-14 * abs(known(weight)).max() for weight in _mass(structure))


@lru_cache(maxsize=32)
def _mass(structure: Structure) -> list[sp.Expr]:
    """The pivots of M that depend on x. Its determinant is a square, and so never changes sign."""
    evolving = list(structure.evolving)
    M, pivots = sp.Matrix(structure.M[evolving, evolving]), []
    while (pair := next(iter(M.todok()), None)) is not None:
        a, b = pair
        pivots.append(M[a, b])
        M = (M - (M[a, :].T * M[b, :] - M[b, :].T * M[a, :]) / M[a, b]).applyfunc(tidy)
    return [pivot for pivot in pivots if pivot.has(*structure.jet.x)]


def shape_of(structure: Structure, space: Tableau | Fourier, problem: Problem) -> tuple[int, ...]:
    """The number of points in each direction, found without making any array of that size."""
    return make_grid(Scope(structure, problem), space, problem).shape
