"""The matrix exponential of the linear flow, against mpmath."""

import mpmath
import numpy as np

from msgen.kernels.arrays import Work, aligned
from msgen.kernels.complex import read, write
from msgen.kernels.internals import LANES
from msgen.kernels.spectral.matrices import exponential
from msgen.kernels.tracing import compiled

PLACES = [(i, j) for i in range(3) for j in range(3)]


@compiled
def exponentiate(work):
    for place, value in exponential({place: read(work.matrix, *place) for place in PLACES}, 3).items():
        write(work.result, *place, value=value)


def in_lanes(matrices):
    lanes = np.resize(np.array(matrices, complex), (LANES, 3, 3)).transpose(1, 2, 0)
    work = Work(matrix=np.stack([lanes.real, lanes.imag], axis=2).copy(), result=aligned(3, 3, 2, LANES))
    exponentiate(work)
    return (work.result[:, :, 0] + 1j * work.result[:, :, 1]).transpose(2, 0, 1)[: len(matrices)]


def exact(matrix):
    with mpmath.workdps(60):
        return np.array(mpmath.expm(mpmath.matrix(np.array(matrix, complex).tolist())).tolist(), complex)


def test_small_and_large_matrices_share_a_vector_without_affecting_each_other():
    real, imag = np.random.default_rng(0).normal(size=(2, 3, 3))
    matrices = [scale * (real - real.T + 1j * (imag + imag.T)) for scale in (0, 1e-9, 1, 300)]
    results = in_lanes(matrices)
    for matrix, result in zip(matrices, results, strict=True):
        np.testing.assert_allclose(result, exact(matrix), rtol=0, atol=1e-15 * (1 + np.abs(matrix).max()))
        assert np.array_equal(result, in_lanes([matrix])[0])


def test_units_do_not_matter():
    matrix, units = np.random.default_rng(1).normal(size=(3, 3)), np.array([1e-30, 1, 1e25])
    scaled = in_lanes([matrix * units[:, None] / units])[0]
    np.testing.assert_allclose(scaled / units[:, None] * units, exact(matrix), rtol=1e-14)


def test_a_slow_motion_keeps_its_digits_beside_a_stiff_decay():
    friction = [[0, 1, 0], [-4, -1e9, 0], [0, 0, 0]]
    result = in_lanes([friction])[0]
    assert abs(result[0, 0] - exact(friction)[0, 0]) < 3e-16
    assert abs(result[0, 1] / exact(friction)[0, 1] - 1) < 1e-14


def test_a_common_decay_is_exact_however_large():
    matrix = np.array([[0, 1, 0], [-1, 0, 2], [0, -2, 0]]) - 500 * np.eye(3)
    np.testing.assert_allclose(in_lanes([matrix])[0], exact(matrix), rtol=1e-14)


def test_what_is_not_finite_gives_nan_in_its_own_lane():
    results = in_lanes([np.full((3, 3), np.inf), np.full((3, 3), np.nan), np.ones((3, 3))])
    assert np.isnan(results[:2]).all() and np.isfinite(results[2]).all()
