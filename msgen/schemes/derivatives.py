"""The grids' methods under their former names."""

from msgen.schemes.cell_grid import CellGrid
from msgen.schemes.fourier_grid import FourierGrid
from msgen.schemes.grid import fit  # noqa: F401
from msgen.schemes.tableau import Tableau

# ruff: noqa: E731, E501
is_spectral = lambda grid: grid.is_spectral
spectrum = lambda grid, values: grid.spectrum(values)
from_spectrum = lambda grid, modes: grid.from_spectrum(modes)
mode_numbers = lambda cells: FourierGrid(None, (), cells, ()).mode_numbers
multiplier = lambda grid, directions: grid.symbol(directions)
smooth_derivative = lambda grid, *arguments: grid.derivative(*arguments)
has_own_derivative = lambda grid: grid.has_own_derivative
own_derivative_is_determined = lambda grid: grid.own_derivative_is_determined
own_derivative = lambda grid, *arguments: grid.own_derivative(*arguments)
box_multiplier = lambda grid: grid._transfer[:, 0, 0]


def at_end(grid, values, side):
    kind = CellGrid if isinstance(grid.space, Tableau) else FourierGrid
    return (grid if isinstance(grid, kind) else kind(grid.space, grid.domain, grid.cells, (False,))).at_end(values, side)
