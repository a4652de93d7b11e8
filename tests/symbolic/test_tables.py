"""Tabulated data: the interpolant, its derivatives, and what it refuses."""

import pickle

import numpy as np
import pytest
import sympy as sp
import xarray as xr

import msgen
from msgen import InputError, Model, d, dt, t, tabulated, x, y
from msgen.algebra.evaluate import Values

p, q = msgen.fields("p q")
POINTS = np.linspace(0, 6, 61)
BETWEEN = np.linspace(0, 6, 47)


def test_a_table_and_its_derivatives_follow_a_smooth_function():
    shuffled = np.random.default_rng(0).permutation(POINTS)
    V = tabulated({x: shuffled}, np.exp(1j * shuffled))
    for order, tolerance in enumerate((1e-7, 1e-5, 1e-3)):
        values = Values({x: BETWEEN})(V.diff(x, order))
        assert np.abs(values - 1j**order * np.exp(1j * BETWEEN)).max() < tolerance
    assert complex(V.subs(x, 1)) == pytest.approx(np.exp(1j))


def test_a_data_array_brings_its_coordinates_in_any_order():
    coords = {"y": POINTS[:9], "time": POINTS[:4], "x": POINTS[::-4]}
    grid = np.meshgrid(*coords.values(), indexing="ij")
    array = xr.DataArray(grid[0] ** 4 * grid[1] + grid[2] ** 2, coords, name="V")
    for V in (tabulated(array), tabulated({x: array.x, y: array.y, t: array.time}, array.rename(time="t"))):
        assert Values({x: 2.5, y: 0.35, t: 0.15})(V.diff(y) + V) == pytest.approx(
            (4 * 0.35**3 + 0.35**4) * 0.15 + 2.5**2
        )
        assert str(V).startswith("V(")


def test_a_table_keeps_its_own_copy_and_survives_pickling():
    values = POINTS**2
    V = tabulated({x: POINTS}, values)
    values[:] = 0
    copy = pickle.loads(pickle.dumps(V))
    assert copy == V
    assert float(copy.subs(x, 2)) == pytest.approx(4)


def test_the_values_do_not_reach_the_solvers_text():
    def source(size, sign):
        points = np.linspace(0, 1, size)
        A, B = (tabulated({x: points}, sign * f(points)) for f in (np.sin, np.cos))
        return msgen.generate(Model(p * d(q) - (A * p**2 + B * q**2 + A * B * q) * dt, [p, q])).source

    assert source(10, 1) == source(100_000, -1)


def test_proofs_take_a_table_for_an_unknown_function():
    V, same = (tabulated({x: POINTS}, np.ones(61)) for _ in range(2))
    assert not Model(p * d(q) - V * (p**2 + q**2) * dt, [p, q]).conserves(p * q.diff(x))
    assert Model(p * d(q) - V * (p**2 + q**2) * dt, [p, q]).conserves(p**2 + q**2)
    assert not Model(p * d(q) - (V * p**2 + same * q**2) * dt, [p, q]).conserves(p**2 + q**2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((POINTS, POINTS), r"tabulated\(\{x: points\}, values\)"),
        (({"x": POINTS}, POINTS), "must be a symbol"),
        (({x: [0, 1, 1]}, [1, 2, 3]), "x = 1 more than once"),
        (({x: [0, 1, 2]}, [1, np.nan, 3]), "NaN.*index 1"),
        (({x: [0, 1, 2]}, np.ma.masked_equal([1, 2, 3], 3)), "masked.*index 2"),
        (({x: [0, np.inf]}, [1, 2]), "points in x hold 1"),
        (({x: [0]}, [1]), "two or more"),
        (({x: [0, 1]}, ["a", "b"]), "plain numbers"),
        (({x: [0, 1], y: [0, 1, 2]}, np.ones((3, 2))), r"shape \(3, 2\).*\(2, 3\)"),
        ((xr.DataArray([1.0, 2.0], {"depth": [0, 1]}),), "dimension 'depth'"),
    ],
)
def test_bad_data_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        tabulated(*arguments)


def test_a_table_is_neither_extrapolated_nor_taken_at_a_field():
    V = tabulated({x: POINTS}, POINTS)
    assert Values({x: 6 + 1e-12})(V) == pytest.approx(6)
    with pytest.raises(InputError, match="covers x from 0 to 6, but is needed from 1 to 7"):
        Values({x: BETWEEN + 1})(V)
    with pytest.raises(InputError, match="at a field"):
        Model(p * d(q) - V.subs(x, sp.sin(q)) * dt, [p, q])
