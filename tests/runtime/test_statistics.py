from functools import reduce
from operator import add

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from msgen.runtime.ensemble.statistics import Moments


@given(st.lists(st.integers(0, 30), max_size=6), st.booleans())
def test_batches_add_up_to_the_whole_sample(cuts, is_complex):
    real, imaginary = np.random.default_rng(0).normal(3, 2, (2, 30, 4))
    values = real + 1j * imaginary if is_complex else real
    total = reduce(add, map(Moments.of, np.split(values, sorted(cuts))))
    assert total.count == 30
    np.testing.assert_allclose(total.mean, values.mean(axis=0), rtol=1e-13)
    np.testing.assert_allclose(total.standard_error, np.hypot(stats.sem(values.real), stats.sem(values.imag)))


def test_a_tiny_spread_about_a_large_mean_survives():
    offsets = np.random.default_rng(0).integers(-50, 50, (64, 1)) * 2.0**-20
    total = reduce(add, map(Moments.of, np.split(2.0**20 + offsets, 8)))
    assert total.standard_error == pytest.approx(stats.sem(offsets), rel=1e-4)


@pytest.mark.filterwarnings("error")
def test_too_few_members_give_nan_and_not_zero():
    assert np.isnan(Moments.of(np.ones((1, 2))).standard_error).all()
    assert np.isnan(Moments.of(np.ones((0, 2))).mean).all()
