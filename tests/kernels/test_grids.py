"""Each space scheme's grid by itself: its derivatives, integrals and interpolation, on known functions."""

import numpy as np
import pytest

from msgen import Fourier, Gauss
from msgen.kernels.spectral.space import FourierSpace
from msgen.kernels.units import Tie, natural_units
from msgen.schemes.grids.cell_grid import CellGrid
from msgen.schemes.grids.fourier_grid import FourierGrid
from msgen.schemes.grids.sampled import Sampled
from msgen.schemes.time_step import runge_kutta

BOX = ((1.0, 1 + np.pi), (0.0, 2 * np.pi))


def channel(cells):
    """Walls in x, and periodic in y."""
    return FourierGrid(Fourier(), BOX, cells, (True, False))


def mode(grid, parity, shift=0.0):
    x, y = grid.mesh
    return (np.cos if parity > 0 else np.sin)(3 * (x - 1) + shift)[None] * np.cos(2 * y + 1)


@pytest.mark.parametrize("parity", [1, -1])
def test_between_walls_a_mode_is_differentiated_and_interpolated_exactly(parity):
    fine, coarse, parities = channel((12, 10)), channel((5, 7)), (parity, 0)
    values = mode(fine, parity)
    np.testing.assert_allclose(
        fine.derivative(values, (0,), parity=parities), 3 * mode(fine, parity, np.pi / 2), atol=1e-13
    )
    np.testing.assert_allclose(fine.interpolate(values, coarse, parities), mode(coarse, parity), atol=1e-14)
    np.testing.assert_allclose(fine.points[0], FourierSpace((12, 10), BOX, walled=fine.walls).points()[0])


@pytest.mark.parametrize(("walls", "parity"), [(False, 0), (True, 1), (True, -1)])
def test_antiderivative_starts_from_zero_at_the_lower_face(walls, parity):
    grid = FourierGrid(Fourier(), ((0, 2 * np.pi),), (16,), (walls,))
    x = grid.points[0]
    values, expected = (
        (np.sin(x), 1 - np.cos(x)) if parity < 0 else (2 + np.cos(3 * x), 2 * x + np.sin(3 * x) / 3)
    )
    np.testing.assert_allclose(grid.antiderivative(values[None], 0, (parity,))[0], expected, atol=1e-13)


@pytest.mark.parametrize("parity", [(1, 0, -1), (0, -1, 0), (-1, 1, 1), (0, 0, 1)], ids=str)
def test_spectrum_between_walls_is_that_of_the_reflection(parity):
    grid = FourierGrid(Fourier(), ((0, 1),) * 3, (4, 5, 6), tuple(map(bool, parity)))
    values = np.random.default_rng(0).normal(size=(2, *grid.shape))
    modes = grid.spectrum(values, parity)
    np.testing.assert_allclose(
        modes, np.fft.rfftn(grid.reflected(values, parity), axes=grid.axes), atol=1e-12
    )
    np.testing.assert_allclose(grid.from_spectrum(modes), values, atol=1e-13)


def test_multiplier_takes_its_mean_over_both_signs_of_the_highest_wavenumber():
    grid = FourierGrid(Fourier(), ((0, 2 * np.pi),), (8,), (False,))
    np.testing.assert_allclose(
        grid.multiplier(lambda k: abs(k[0]) + 1j * np.sign(k[0])), [0, 1 + 1j, 2 + 1j, 3 + 1j, 4]
    )


def test_jump_that_varies_across_its_direction():
    grid = FourierGrid(Fourier(), ((0, 2 * np.pi),) * 2, (8, 9), (False, False))
    x, y = grid.mesh
    jump = grid.spread(2 * np.pi * np.cos(y), 1)
    potential = Sampled(grid, grid.spread(x * np.cos(y) + np.sin(x), 1), [jump, 0.0])
    np.testing.assert_allclose(potential.derivative((0,))[0], np.cos(y) + np.cos(x), atol=1e-13)
    np.testing.assert_allclose(potential.derivative((1,))[0], -x * np.sin(y), atol=1e-13)
    np.testing.assert_allclose(potential.derivative((0, 1))[0], 0 * x - np.sin(y), atol=1e-13)


@pytest.mark.parametrize(("s", "walls"), [(1, False), (3, False), (1, True), (2, True)])
def test_own_derivative_on_cells_solves_the_papers_stage_equations(s, walls):
    grid = CellGrid(Gauss(s), ((0, 2),), (9,), (walls,))
    slopes = np.random.default_rng(s).normal(size=(9, s))
    slopes -= 0 if walls else grid.mean(slopes.ravel())
    rows, ends = [], [0.7]
    for slope in slopes:
        stages, end = runge_kutta(ends[-1], (Gauss(s), slope * 2 / 9))
        rows.append(stages)
        ends.append(end)
    values = np.array(rows, float).reshape(1, -1)
    np.testing.assert_allclose(grid.antiderivative(slopes.reshape(1, -1), 0), values - 0.7, atol=1e-14)
    np.testing.assert_allclose(
        grid.own_derivative(values, {0: 0.7} if walls else {})[0], slopes.ravel(), atol=1e-11
    )
    if not walls:
        np.testing.assert_allclose(np.hstack(grid.collocate(values))[0], [*slopes.ravel(), *ends], atol=1e-11)


def test_natural_units_turn_with_the_fields_and_ignore_a_negligible_term():
    ties = [Tie(0, 1, True), Tie(0, 2, True), Tie(2, 2, True), Tie(0, 0, False), Tie(1, 1, False)]
    sizes, change = np.array([10.0, 4.0, 1.0, 1e-40, 0.0]), np.array([1e-12, 1e7, 1e11])
    units = natural_units(3, ties, sizes)
    np.testing.assert_allclose(units, [0.25, 0.4, 1], rtol=1e-4)
    changed = sizes / [change[tie.row] * change[tie.column] for tie in ties]
    np.testing.assert_allclose(natural_units(3, ties, changed), units * change, rtol=1e-9)
