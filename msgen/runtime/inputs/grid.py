"""The grid of a problem."""

from collections.abc import Mapping

from msgen.errors import InputError
from msgen.runtime.inputs.scope import Scope
from msgen.runtime.problem import Dirichlet, Problem, interval
from msgen.schemes.cell_grid import CellGrid
from msgen.schemes.fourier_grid import FourierGrid
from msgen.schemes.grid import Grid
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
    periodic = not isinstance(problem.boundary, Dirichlet)
    if not periodic and isinstance(space, Fourier):
        raise InputError(
            "Fourier() needs a periodic box, and this problem has a Dirichlet boundary. Use Gauss(s) in "
            "space, which solves models in one dimension with constant K, or use Periodic()."
        )
    counts = (cells,) * len(coords) if isinstance(cells, int) else tuple(cells)
    kind = FourierGrid if isinstance(space, Fourier) else CellGrid
    return kind(space, domain, counts, (not periodic,) * len(coords))


def shape_of(structure: Structure, space: Tableau | Fourier, problem: Problem) -> tuple[int, ...]:
    """The number of points in each direction, found without making any array of that size."""
    return make_grid(Scope(structure, problem), space, problem).shape
