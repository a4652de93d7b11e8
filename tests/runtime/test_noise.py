from math import log, sqrt
from statistics import NormalDist

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from msgen import InputError
from msgen.runtime.ensemble import philox as module
from msgen.runtime.ensemble.noise import Paths, checked_increments, checked_seed, checked_truncation, coarsen
from msgen.runtime.ensemble.philox import normals


def philox(counter, key):
    """Philox4x64-10 in plain integers."""
    mask = 2**64 - 1
    for _ in range(10):
        first, second = 0xD2E7470EE14C6C93 * counter[0], 0xCA5A826395121157 * counter[2]
        counter = [
            second >> 64 ^ counter[1] ^ key[0],
            second & mask,
            first >> 64 ^ counter[3] ^ key[1],
            first & mask,
        ]
        key = [(key[0] + 0x9E3779B97F4A7C15) & mask, (key[1] + 0xBB67AE8584CAA73B) & mask]
    return counter


@given(
    st.integers(0, 2**80),
    st.integers(0, 2**40),
    st.integers(-(2**40), 2**40),
    st.integers(0, 699),
    st.booleans(),
)
def test_each_number_follows_the_documented_recipe(seed, member, step, channel, stream):
    key = np.random.SeedSequence(seed).generate_state(2, np.uint64).tolist()
    word = philox([(step // 4 + 1) % 2**64, channel, member, int(stream)], key)[step % 4]
    expected = NormalDist().inv_cdf(((word >> 12) + 0.5) / 2**52)
    drawn = normals(seed, [member], step, step + 1, 700, int(stream))
    assert drawn[0, 0, channel] == pytest.approx(expected, abs=1e-13)


def test_a_seed_keeps_the_numbers_that_numpy_and_scipy_give():
    key = np.random.SeedSequence(9).generate_state(2, np.uint64)
    words = [np.random.Philox(key=key, counter=[0, c, 5, 0]).random_raw(2000) for c in range(300)]
    expected = special.ndtri(((np.transpose(words) >> np.uint64(12)) + 0.5) * 2.0**-52)
    assert np.array_equal(Paths(300, 0.3, 9).increments([5], 0, 2000)[0], sqrt(0.3) * expected)
    np.testing.assert_allclose(normals(9, [5], 0, 2000, 300, by_table=True)[0], expected, rtol=3e-15, atol=0)


def test_the_table_of_quantiles_holds_in_the_farthest_tails():
    tails = (2.0 ** np.linspace(0, 51, 300)).round() - 0.5
    for u in np.concatenate([tails, 2.0**52 - tails]) * 2.0**-52:
        assert module._quantile.py_func(u, module._quantiles()) == pytest.approx(special.ndtri(u), rel=3e-15)


@given(st.integers(0, 30), st.integers(0, 9), st.lists(st.integers(0, 6), min_size=1, max_size=4))
def test_a_path_does_not_depend_on_what_is_drawn_with_it(start, length, members):
    whole = normals(3, range(7), 0, 40, 3)
    part = normals(3, members, start, start + length, 2)
    assert np.array_equal(part, whole[members, start : start + length, :2])


def test_increments_are_independent_normals_of_variance_dt():
    values = Paths(channels=2, dt=0.04, seed=1).increments(range(200), 0, 500) / 0.2
    assert stats.kstest(values.ravel(), "norm").pvalue > 0.01
    other_seed = normals(2, range(200), 0, 500, 2)
    for neighbour in (*(np.roll(values, 1, axis) for axis in range(3)), other_seed):
        assert abs((values * neighbour).mean()) < 4 * sqrt(2 / values.size)


def test_areas_are_independent_of_the_increments_and_leave_them_as_they_are():
    increments, areas = Paths(2, 0.03, 1, area=True).draw(range(200), 0, 500)
    assert np.array_equal(increments, Paths(2, 0.03, 1).increments(range(200), 0, 500))
    assert stats.kstest(areas.ravel() / sqrt(0.03 / 12), "norm").pvalue > 0.01
    assert abs(np.corrcoef(increments.ravel(), areas.ravel())[0, 1]) < 4 / sqrt(areas.size)


def test_the_area_of_a_finer_path_is_the_integral_of_its_distance_from_the_chord():
    fine = np.random.default_rng(0).normal(size=(2, 12, 3))
    increments, areas = coarsen(fine, None, 6)
    for step in range(2):
        W = np.concatenate([np.zeros((2, 1, 3)), fine[:, 6 * step : 6 * step + 6].cumsum(axis=1)], axis=1)
        np.testing.assert_allclose(increments[:, step], W[:, -1])
        np.testing.assert_allclose(areas[:, step], np.trapezoid(W, dx=1 / 6, axis=1) - W[:, -1] / 2)
    np.testing.assert_allclose(coarsen(*coarsen(fine, None, 2), 3), (increments, areas))


def test_joined_steps_have_areas_of_the_right_variance():
    increments, areas = Paths(1, 0.5, 2, area=True, finer=2).draw(range(100), 0, 400)
    assert areas.var() == pytest.approx(0.5 / 12, rel=0.03)
    np.testing.assert_array_equal(increments, coarsen(*Paths(1, 0.25, 2).draw(range(100), 0, 800), 2)[0])


@pytest.mark.parametrize("steps", [-7, 6])
def test_a_later_start_goes_on_along_the_same_path(steps):
    whole = Paths(2, 0.1, 4, area=True, t_start=-1.0).draw([3], 10 + steps, 30)
    np.testing.assert_array_equal(
        Paths(2, 0.1, 4, area=True, t_start=steps / 10).draw([3], 0, 20 - steps), whole
    )


def test_truncation_clips_the_scaled_increment():
    dt, k = 0.3, 1.5
    whole, clipped = (Paths(1, dt, 0, truncate=k).increments(range(20), 0, 100) for k in (None, k))
    bound = sqrt(2 * k * abs(log(dt)))
    beyond = np.abs(whole) / sqrt(dt) > bound
    assert 20 < beyond.sum() < 400
    assert np.array_equal(clipped[~beyond], whole[~beyond])
    np.testing.assert_allclose(clipped[beyond] / sqrt(dt), bound * np.sign(whole[beyond]))


@pytest.mark.parametrize(("k", "dt"), [(0.5, 0.1), (-1, 0.1), ("4", 0.1), (np.nan, 0.1), (2, 1.0)])
def test_a_bound_that_makes_no_sense_is_refused(k, dt):
    with pytest.raises(InputError, match="truncate"):
        checked_truncation(k, dt)


@pytest.mark.parametrize("seed", [-1, 1.5, True, "abc", np.random.default_rng(0)])
def test_a_seed_must_be_a_whole_number(seed):
    with pytest.raises(InputError, match="seed"):
        checked_seed(seed)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.zeros((2, 3)), r"\(members, 3, 1\).*shape is \(2, 3\)"),
        (np.zeros((2, 4, 1)), r"shape is \(2, 4, 1\)"),
        (np.zeros((0, 3, 1)), "shape"),
        (np.zeros((2, 0, 1)), "whole multiple"),
        (np.zeros((2, 3, 1), complex), "complex"),
        ([[[0], [1, 2], [3]]], "real numbers"),
        ([[[0], [np.nan], [0]]], r"increments\[0, 1, 0\] is nan"),
    ],
)
def test_bad_increments_are_named(values, message):
    with pytest.raises(InputError, match=message):
        checked_increments(values, steps=3, channels=1)


def test_increments_may_be_integers_and_are_copied():
    values = np.array([[[1], [0], [-2]]])
    checked, _ = checked_increments(values, steps=3, channels=1)
    values[:] = 7
    assert checked.dtype == float
    assert checked.ravel().tolist() == [1, 0, -2]
