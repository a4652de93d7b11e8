"""The compiled transforms against NumPy's, and NumPy's against the series that they stand for."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
import pytest

from msgen.kernels.arrays import Work
from msgen.kernels.internals import LANES
from msgen.kernels.layout import Layout
from msgen.kernels.spectral.padding import Padding
from msgen.kernels.spectral.space import FourierSpace
from msgen.kernels.spectral.transform import Transform
from msgen.kernels.tracing import compiled, when

ROWS = 3


@dataclass(frozen=True)
class Driver:
    transform: Transform

    @compiled
    def run(self, work, rank, inverse):
        with when(inverse.equals(0)):
            self.transform.to_spectrum(work, rank, work.physical, work.spectrum, ROWS)
        with when(inverse.equals(1)):
            self.transform.to_physical(work, rank, work.spectrum, work.physical, ROWS)


@cache
def driver(by_member, dimension, real):
    return Driver(Transform(Layout(by_member), dimension, real))


def stored(values, layout):
    """(rows, members, ...) as an array of the work. Beyond them lies NaN, which must not be used."""
    if np.iscomplexobj(values):
        values = np.stack([values.real, values.imag], axis=1).reshape(-1, *values.shape[1:])
    flat = np.moveaxis(values, 1, -1).reshape(len(values), -1)
    array = layout.rows(len(flat), -(-flat.shape[1] // LANES))
    array[:] = np.nan
    array.reshape(len(array), -1)[: len(flat), : flat.shape[1]] = flat
    return array


def check(shape, walled, real, by_member=False, team=1):
    rng, run = np.random.default_rng(sum(shape)), driver(by_member, len(shape), real)
    space, layout = FourierSpace(shape, [(0, 1)] * len(shape), real, walled), run.transform.layout
    parities = rng.choice([-1, 1], (2, ROWS, len(shape)))
    values = rng.normal(size=(ROWS, layout.batch, *shape, 2)) @ ([1, 0] if real else [1, 1j])
    values = (values.T * [1e12, 1e-12, 0]).T  # each row must keep its round-off to itself
    work = Work(counters=np.array([0, 0, team]), arrivals=np.zeros(1, np.int64))
    work = work.replace(**run.transform.allocate(space, team, ROWS, *parities))
    for inverse, parity in enumerate(parities):
        modes = np.array([space.forward(row, p) for row, p in zip(values, parity, strict=True)])
        physical, spectrum = (
            stored(values, layout),
            stored(modes * (1 if inverse else np.prod(shape)), layout),
        )
        expected = physical if inverse else spectrum
        found = np.where(np.isnan(expected), 0.0, 7.0)
        work.physical, work.spectrum = (found, spectrum) if inverse else (physical, found)
        with ThreadPoolExecutor(team) as pool:
            list(pool.map(lambda rank: run.run(work, rank, inverse), range(team)))  # noqa: B023
        error, size = (np.nanmax(abs(a).reshape(ROWS, -1), axis=1) for a in (found - expected, expected))
        assert (error <= 1e-14 * size).all(), (shape, walled, inverse)
        assert np.isfinite(found).all()


@pytest.mark.parametrize(("real", "walled"), list(product([True, False], repeat=2)))
def test_lanes_of_members_at_every_length(real, walled):
    for n in [*range(1, 66), 127, 128, 343, 400, 1024, 4096]:
        check((n,), [walled], real, by_member=True)


@pytest.mark.parametrize(("real", "walled"), list(product([True, False], repeat=2)))
def test_lanes_of_points_in_one_dimension(real, walled):
    for n in [*range(64, 130), 256, 400, 500, 1000, 1021, 4096]:
        check((n,), [walled], real)


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize(
    "shape",
    [(48, 64), (9, 13), (1, 20), (22, 1), (2, 3), (37, 40), (8, 6, 16), (5, 11, 3), (4, 1, 9), (3, 10, 1)],
)
def test_every_mix_of_walls(shape, real):
    for walled in product([False, True], repeat=len(shape)):
        check(shape, walled, real)


@pytest.mark.parametrize("shape", [(48,), (320,), (24, LANES), (9, 13)])
def test_complex_values_may_be_transformed_in_place(shape):
    run, space = driver(shape == (48,), len(shape), False), FourierSpace(shape, [(0, 1)] * len(shape), False)
    layout = run.transform.layout
    values = np.random.default_rng(0).normal(size=(ROWS, layout.batch, *shape, 2)) @ [1, 1j]
    work = Work(counters=np.array([0, 0, 1]), arrivals=np.zeros(1, np.int64))
    work = work.replace(**run.transform.allocate(space, 1, ROWS))
    work.physical = work.spectrum = stored(values, layout)
    for inverse, expected in enumerate([space.forward(values), values]):
        run.run(work, 0, inverse)
        np.testing.assert_allclose(work.physical / np.prod(shape), stored(expected, layout), atol=1e-14)


def check_padded(shape, fine, walled, by_member=False, team=1):
    """Padding gives the interpolant, and truncation is its transpose."""
    rng = np.random.default_rng(sum(shape))
    run = driver(by_member, len(shape), True)
    layout = run.transform.layout
    space = FourierSpace(shape, [(0, 1)] * len(shape), walled=walled)
    padded = space.with_shape(fine)
    padding = Padding((), keeps_highest=tuple(range(len(shape))))
    parities = rng.choice([-1, 1], (ROWS, len(shape)))
    work = Work(counters=np.array([0, 0, team]), arrivals=np.zeros(1, np.int64))
    work = work.replace(**run.transform.allocate(space, team, ROWS, parities, parities, padded=padded))

    def launch(inverse):
        with ThreadPoolExecutor(team) as pool:
            list(pool.map(lambda rank: run.run(work, rank, inverse), range(team)))

    values = rng.normal(size=(ROWS, layout.batch, *shape))
    interpolant = np.array([padding.interpolate(v, space, padded, p) for v, p in zip(values, parities)])  # noqa: B905
    work.spectrum = stored(np.array(list(map(space.forward, values, parities))), layout)
    work.physical = np.zeros_like(stored(interpolant, layout))
    launch(1)
    np.testing.assert_allclose(work.physical, np.nan_to_num(stored(interpolant, layout)), atol=1e-13)

    force = rng.normal(size=interpolant.shape)
    work.physical = stored(force, layout)
    work.spectrum[...] = 0
    launch(0)
    parts = layout.view(work.spectrum, layout.batch, space.modes).swapaxes(0, 1) / np.prod(fine)
    truncated = np.array(list(map(space.inverse, parts[0::2] + 1j * parts[1::2], parities)))
    np.testing.assert_allclose(
        list(map(space.forward, truncated, parities)), parts[0::2] + 1j * parts[1::2], atol=1e-14
    )
    points = tuple(range(2, values.ndim))
    np.testing.assert_allclose(
        (truncated * values).mean(points), (force * interpolant).mean(points), atol=1e-14
    )


@pytest.mark.parametrize("walled", [False, True])
def test_padding_in_one_dimension(walled):
    for n, fine in [(1, 2), (2, 4), (7, 8), (8, 12), (21, 32), (64, 96), (64, 134)]:
        check_padded((n,), (fine,), [walled], by_member=True)
    for n, fine in [(256, 384), (257, 258), (300, 608)]:
        check_padded((n,), (fine,), [walled])


@pytest.mark.parametrize(
    ("shape", "fine"), [((16, 24), (24, 36)), ((9, 13), (14, 20)), ((6, 1, 5), (10, 2, 8))]
)
def test_padding_with_every_mix_of_walls(shape, fine):
    for walled in product([False, True], repeat=len(shape)):
        check_padded(shape, fine, walled, team=len(shape) - 1)


def test_threads_share_a_transform():
    for walled in product([False, True], repeat=3):
        check((5, 21, 10), walled, real=True, team=2)


@pytest.mark.parametrize("parity", list(product([1, -1], repeat=2)))
def test_walls_give_cosine_and_sine_series_that_i_k_differentiates(parity):
    space = FourierSpace((12, 7, 9), [(1, 3), (0, 2 * np.pi), (0, np.pi)], walled=(True, False, True))
    x, y, z = np.meshgrid(*space.points(), indexing="ij")
    shift = [np.pi / 2 * (p < 0) for p in parity]
    phase, rest = 1.5 * np.pi * (x - 1) - shift[0], np.sin(2 * y + 1) * np.cos(4 * z - shift[1])
    modes = space.forward(np.cos(phase) * rest, (parity[0], 0, parity[1]))
    assert np.argwhere(abs(modes) > 1e-14).tolist() == [[3, 2, 4]]
    slope = space.inverse(1j * space.k[0] * modes, (-parity[0], 0, parity[1]))
    np.testing.assert_allclose(slope, -1.5 * np.pi * np.sin(phase) * rest, atol=1e-13)


@pytest.mark.parametrize("walled", list(product([False, True], repeat=3)))
def test_mirrored_modes_of_real_values_are_conjugate(walled):
    space, parity = FourierSpace((4, 5, 6), [(0, 1)] * 3, walled=walled), np.where(walled, -1, 1)
    values = np.random.default_rng(0).normal(size=space.shape)
    modes, (here, there) = space.forward(values, parity), space.mirrors().T
    np.testing.assert_allclose(modes.flat[there], parity.prod() * modes.flat[here].conj(), atol=1e-15)
    np.testing.assert_allclose(space.inverse(modes, parity), values, atol=1e-14)
    assert 2 * modes.size - len({*here, *there}) == np.prod(np.add(space.shape, walled))
