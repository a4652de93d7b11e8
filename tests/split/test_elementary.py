"""The vector sine, cosine and exponential, against the C library's in extended precision."""

import numpy as np

from msgen.kernels.arrays import Work, aligned
from msgen.kernels.elementary import LARGEST_ANGLE, cos, exp, sin
from msgen.kernels.internals import LANES
from msgen.kernels.tracing import compiled, loop


@compiled
def evaluate_all(work):
    for i in loop(0, work.x.shape[0]):
        for row, function in enumerate((sin, cos, exp)):
            work.out[row, i] = function(work.x[i])


def evaluated(x):
    work = Work(x=np.resize(x, (len(x), LANES)), out=aligned(3, len(x), LANES))
    evaluate_all(work)
    return work.out.reshape(3, -1)[:, : len(x)]


def units_off(values, exact):
    return np.abs((values - exact) / np.spacing(exact.astype(float))).max()


def test_values_are_within_two_units_in_the_last_place():
    random = np.random.default_rng(0)
    x = np.concatenate([random.uniform(-s, s, 4000) for s in (1e-200, 1e-3, 1, 10, 700, 1e8)])
    sine, cosine, exponential = evaluated(x)
    assert units_off(sine, np.sin(x.astype(np.longdouble))) < 2
    assert units_off(cosine, np.cos(x.astype(np.longdouble))) < 2
    finite = np.abs(x) <= 700
    assert units_off(exponential[finite], np.exp(x[finite].astype(np.longdouble))) < 2


def test_values_near_the_zeros():
    x = np.pi / 2 * np.arange(-50, 50)
    np.testing.assert_allclose(evaluated(x)[:2], [np.sin(x), np.cos(x)], rtol=3e-16, atol=1e-30)


def test_the_largest_angles_are_reduced_exactly():
    x = np.random.default_rng(2).uniform(-LARGEST_ANGLE, LARGEST_ANGLE, 4000)
    np.testing.assert_allclose(evaluated(x)[:2], [np.sin(x), np.cos(x)], rtol=0, atol=3e-16)


def test_a_rotation_has_no_bias_that_would_make_a_modulus_drift():
    sine, cosine, _ = evaluated(np.random.default_rng(1).uniform(-4, 4, 40_000)).astype(np.longdouble)
    assert abs(np.mean(sine**2 + cosine**2 - 1)) < 5e-18


def test_the_ends_of_the_range():
    x = np.array([0, 709.7, 709.8, 1e300, np.inf, -708.5, -745, -746, -1e300, -np.inf, np.nan])
    sine, cosine, exponential = evaluated(x)
    with np.errstate(over="ignore"):
        np.testing.assert_allclose(exponential, np.exp(x), rtol=1e-15)
    assert (sine[0], cosine[0]) == (0, 1)
    assert np.array_equal(np.isnan(sine), ~(np.abs(x) < LARGEST_ANGLE))
