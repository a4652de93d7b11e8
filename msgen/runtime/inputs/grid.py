"""The grid of a problem."""

from collections.abc import Mapping
from typing import Any

from msgen.errors import InputError
from msgen.runtime.inputs.scope import Scope
from msgen.runtime.problem import Dirichlet, Periodic, Problem, require
from msgen.schemes.grids.cell_grid import CellGrid
from msgen.schemes.grids.fourier_grid import FourierGrid
from msgen.schemes.grids.grid import Grid
from msgen.schemes.grids.point_grid import PointGrid
from msgen.schemes.scheme import SpaceScheme


def make_grid(scope: Scope, space: SpaceScheme, problem: Problem) -> Grid:
    coords = scope.structure.coords
    if not coords:
        _check_has_no_space(problem)
        return PointGrid(space, (), (), ())
    require(problem, "domain", "cells")
    cells = problem.cells
    domain = scope.intervals(problem)
    if isinstance(cells, Mapping):
        cells = scope.by_direction("cells", cells)
    counts = (cells,) * len(coords) if isinstance(cells, int) else tuple(cells)
    walls = {i for _, faces in named_faces(scope, problem) for i in faces}
    if isinstance(problem.boundary, Dirichlet) and not walls:  # a model may need no conditions
        walls = set(range(len(coords)))
    kind = FourierGrid if space.is_fourier else CellGrid
    return kind(space, domain, counts, tuple(i in walls for i in range(len(coords))))


def _check_has_no_space(problem: Problem) -> None:
    """Refuse what a model of t alone has no use for."""
    for name, is_given in {"domain": problem.domain, "boundary": problem.boundary != Periodic()}.items():
        if is_given:
            raise InputError(
                f"The problem has a {name}, but the model's fields depend on t alone. Leave it out, as in "
                "Problem(initial={q: 1, p: 0}, t_end=10, dt=0.1)."
            )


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
