"""Data that are too large to take, and data from tables."""

import dataclasses

import numpy as np
import pytest
import sympy as sp
from prepared import c, problem, setup_of, start, stored, u, v, wave

import msgen
from msgen import Dirichlet, InputError, d, dt, t, x, y

REST = {u: sp.sin(x), v: 0}


def doubled(times):
    """A tree of 2 ** times nodes, in little memory."""
    expression = x
    for _ in range(times):
        expression = sp.Add(
            sp.sin(expression, evaluate=False), sp.cos(expression, evaluate=False), evaluate=False
        )
    return expression


@pytest.mark.parametrize(
    "place",
    [
        lambda e: {"initial": {u: e, v: 0}},
        lambda e: {"exact": {u: e}},
        lambda e: {"boundary": Dirichlet({u: (0, e)})},
        lambda e: {"parameters": {c: e}},
        lambda e: {"domain": {x: (0, e)}},
    ],
)
@pytest.mark.parametrize(("times", "message"), [(25, "more than 50,000"), (200, "nested more than")])
def test_data_that_are_too_large_are_refused_at_once(place, times, message):
    with pytest.raises(InputError, match=message):
        dataclasses.replace(problem(REST), **place(doubled(times)))


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (sp.Sum(sp.sin(y * x) / y**2, (y, 1, 10**9)), "more than 10,000 terms"),
        (sp.Derivative(sp.tan(x / 9), (x, 500)), "order 500"),
    ],
)
def test_data_that_would_take_for_ever_to_write_out_are_refused(value, message):
    with pytest.raises(InputError, match=message):
        setup_of(wave(), problem({u: value, v: 0}))


def test_data_are_never_multiplied_out():
    value = sp.Mul(*(1 + sp.sin(x + k) / 50 for k in range(30))) + sp.cos(x) ** 400
    points, snapshot = start(wave(), problem({u: value, v: 0}, 256))
    np.testing.assert_allclose(snapshot.fields["u"][0], sp.lambdify(x, value)(points))


def test_tables_serve_as_data_and_must_cover_the_grid_and_the_run():
    knots = np.linspace(0, 2 * np.pi * 31 / 32, 400)  # the far face of a periodic box is no point
    shape, pulse = msgen.tabulated({x: knots}, np.sin(knots)), msgen.tabulated({t: [0, 0.5, 1]}, [1, 2, 3])
    model = msgen.Model(v * d(u) - (v**2 + pulse * u**2 + shape * u) * dt, [u, v])
    given = problem({u: shape, v: shape.diff(x)}, exact={u: shape * pulse})
    setup = setup_of(model, given, densities={"overlap": u * shape})
    snapshot = setup.observe(stored(model, setup), 1.0, np.zeros((1, 0)))
    np.testing.assert_allclose(snapshot.fields["v"][0], np.cos(setup.grid.points[0]), atol=1e-8)
    np.testing.assert_allclose([snapshot.integrals["overlap"][0], snapshot.error[0]], [np.pi, 2 / 3])
    assert not setup.warnings
    for change, message in [({"t_end": 2}, "covers t from 0 to 1"), ({"cells": 64}, "covers x from 0")]:
        with pytest.raises(InputError, match=message):
            setup_of(model, dataclasses.replace(problem(REST), **change))


def test_the_fingerprint_follows_the_values_of_a_table():
    def fingerprint(height):
        table = msgen.tabulated({x: np.arange(8.0)}, height * np.ones(8))
        return np.concatenate(list(setup_of(wave(), problem(REST, exact={u: table})).fingerprint.values()))

    assert np.array_equal(fingerprint(1), fingerprint(1)) and not np.allclose(
        fingerprint(1), fingerprint(1 + 1e-15)
    )
