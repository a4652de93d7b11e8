"""Noises at the points, by table, by transform and white, against the sum of their modes' formulas."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
import pytest
import sympy as sp

from msgen import Fourier, Gauss, fourier_modes, x, y, z
from msgen.kernels.arrays import Work
from msgen.kernels.layout import Layout
from msgen.kernels.noise import allocate_noise, sum_modes
from msgen.kernels.spectral.synthesis import Synthesis
from msgen.kernels.system import System
from msgen.kernels.tracing import compiled
from msgen.schemes.grids.cell_grid import CellGrid
from msgen.schemes.grids.fourier_grid import FourierGrid
from msgen.schemes.grids.noise_modes import add_up, describe_modes, describe_white, plane_waves

DT, g = 0.25, sp.Symbol("g", real=True)
LOW, LENGTH = -1.3, 3


@dataclass(frozen=True)
class Summer:
    """A uniform noise, one with modes, and a white one."""

    system: System
    layout: Layout

    @compiled
    def run(self, work, rank):
        sum_modes(self.system, self.layout, work, rank, rank * 0 + 1)


@cache
def summer(dimension, by_member):
    absent = dict.fromkeys(
        ["components", "defaults", "evolving", "time_nodes", "tables", "profiles", "carried"]
    )
    system = System(
        correlated=[False, True, True],
        dimension=dimension,
        area=True,
        profile_count=0,
        synthesis=Synthesis,
        **absent,
    )
    return Summer(system, Layout(by_member))


def check(modes, grid, by_member=False, values=(0.7,), team=1):
    """Returns how the modes were described."""
    coords, members, size = (x, y, z)[: len(grid.shape)], 3 if by_member else 1, grid.weights.size
    swept = np.reshape(values, (-1, *[1] * len(coords)))
    table = np.stack(
        np.broadcast_arrays(*sp.lambdify([*coords, g], modes)(*grid.mesh, swept), grid.weights),
        axis=-1 - len(coords),
    )
    table = table.reshape(-1, len(modes) + 1, *grid.shape)[:, :-1]
    waves = plane_waves(tuple(modes), coords, {g: swept})
    described = describe_modes(
        waves, len(modes), grid, lambda j: table[:, j] if len(table) > 1 else table[0, j]
    )

    run = summer(len(coords), by_member)
    layout, points = run.layout, run.layout.on_points(grid.weights[None])
    work = Work(settings=np.array([DT]), counters=np.array([0, points.shape[1], team]), x=points)
    work.arrivals = np.zeros(1, np.int64)
    allocate_noise(
        work, layout, run.system, [None, described, describe_white(grid)], grid.points, grid.domain
    )
    paths = np.random.default_rng(0).normal(size=(2, members, 2, 1 + len(modes) + size))
    work.increments, work.areas = (layout.on_members(path) if by_member else path[0] for path in paths)
    for _ in range(2):  # nothing of one step may be left for the next
        with ThreadPoolExecutor(team) as pool:
            list(pool.map(lambda rank: run.run(work, rank), range(team)))
    found = layout.view(work.noise, members, grid.shape) * DT
    for i, (path, factor) in enumerate(zip(paths[:, :, 1, 1:], (1, 6), strict=True)):
        expected = np.einsum("mj,mj...->m...", path[:, : len(modes)], table.repeat(members // len(table), 0))
        np.testing.assert_allclose(found[:, 3 * i + 1] / factor, expected, atol=2e-13 * abs(expected).max())
        np.testing.assert_allclose(add_up(described, grid, path), expected, atol=2e-13 * abs(expected).max())
        white = path[:, len(modes) :].reshape(-1, *grid.shape) / np.sqrt(grid.weights)
        np.testing.assert_allclose(found[:, 3 * i + 2] / factor, white, rtol=1e-14)
    return described


def fourier_grid(cells, walls=None):
    return FourierGrid(Fourier(), ((LOW, LOW + LENGTH),) * len(cells), cells, walls or (False,) * len(cells))


def half_waves(coordinate, count, kinds=(sp.sin,)):
    return [f(j * sp.pi * (coordinate - LOW) / LENGTH) for j in range(1, count + 1) for f in kinds]


ODD_ONES_OUT = [
    sp.exp(-(x**2)),
    g * sp.cos(x),
    sp.sin(g * x),
    sp.cos(x**2),
    x * sp.cos(2 * sp.pi * x / LENGTH),
]


@pytest.mark.parametrize(
    ("grid", "by_member"),
    [
        (fourier_grid((24,)), True),  # the modes alias on these two
        (fourier_grid((15,), (True,)), True),
        (CellGrid(Gauss(3), ((LOW, LOW + LENGTH),), (10,), (False,)), True),
        (fourier_grid((300,)), False),
    ],
)
def test_waves_on_a_line_are_transformed_and_the_rest_tabulated(grid, by_member):
    modes = [*fourier_modes({x: (0, LENGTH)}, 0.02, count=61, variance=g**2), *ODD_ONES_OUT]
    assert check(modes, grid, by_member)["tabulated"].tolist() == [61, 62, 63, 64, 65]


@pytest.mark.parametrize("kinds", [(sp.sin,), (sp.cos,), (sp.sin, sp.cos)])
def test_half_waves_need_no_table(kinds):
    cells = CellGrid(Gauss(2), ((LOW, LOW + LENGTH),), (9,), (True,))
    for grid in (fourier_grid((12,), (True,)), fourier_grid((11,)), cells):
        assert "table" not in check(half_waves(x, 50, kinds), grid, by_member=True)


def test_each_member_may_have_its_own_amplitudes_and_table():
    modes = [*fourier_modes({x: (0, LENGTH)}, 0.1, count=21, variance=g), *ODD_ONES_OUT]
    described = check(modes, fourier_grid((32,)), by_member=True, values=(0.5, 1, 4))
    assert described["table"].shape == (3, 5, 32) and len(described["waves"]["amplitude"]) == 3


@pytest.mark.parametrize("cells", [(32, 20), (7, 9), (12, 8, 10)])
def test_stationary_noise_in_a_box(cells):
    modes = fourier_modes(dict.fromkeys((x, y, z)[: len(cells)], (0, LENGTH)), 0.3, count=130)
    assert "table" not in check(modes, fourier_grid(cells), team=2)


def test_products_of_waves_between_walls():
    along = [sp.cos(2 * sp.pi * y / LENGTH + 1) ** 2, 1 + sp.sin(4 * sp.pi * y / LENGTH)]
    for others, walls in [(half_waves(y, 3, (sp.cos,)), (True, True)), (along, (True, False))]:
        modes = [a * b for a, b in product(half_waves(x, 5), others)]
        assert "table" not in check(modes, fourier_grid((10, 13), walls))


def test_a_few_modes_stay_in_a_table():
    assert "waves" not in check([sp.S.One, sp.cos(2 * sp.pi * x / LENGTH)], fourier_grid((8, 9)))


def test_a_mode_that_is_not_real_and_finite_is_no_wave():
    modes = (sp.sqrt(g) * sp.cos(x), sp.sin(x) / (g + 1), sp.cos(sp.I * x), sp.cos(x + g))
    assert plane_waves(modes, (x,), {g: -1.0}).others == [0, 1, 2]
