import dataclasses
import math
import pickle
from fractions import Fraction

import numpy as np
import pytest
import scipy.special
import sympy as sp
from prepared import c, problem, setup_of, sigma, start, stored, u, v, w, wave

import msgen
from msgen import Dirichlet, Gauss, InputError, Periodic, d, dt, t, x, y

REST = {u: sp.sin(x), v: 0}


@pytest.mark.parametrize(
    ("t_end", "step", "steps"),
    [
        (0.3, 0.1, 3),
        (80, 0.02, 4000),
        (1, Fraction(1, 3), 3),
        (sp.pi, sp.pi / 7, 7),
        (1e-9, 1e-12, 1000),
        (1, np.float32(0.1), 10),
    ],
)
def test_steps_are_counted_despite_round_off(t_end, step, steps):
    assert problem(REST, t_end=t_end, dt=step).steps == steps


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dt": 0.3}, "not a multiple of dt.*dt = 0.333333333333333"),
        ({"dt": 5}, "not a multiple"),
        ({"dt": 0}, "dt must be greater than 0"),
        ({"dt": 1e-300}, "too many steps"),
        ({"dt": 1e-12}, "too many steps: 1e\\+12, where the limit is 1e\\+10"),
        ({"t_start": 1}, "t_end must be greater than t_start = 1"),
        ({"t_start": 0.25}, "t_end - t_start = 0.75 is not a multiple.*t_end = 1.05"),
        ({"t_start": 1e16, "t_end": 1e16 + 4}, "cannot tell steps"),
        ({"t_start": math.inf}, "t_start must be a finite"),
        ({"t_end": math.nan}, "t_end must be a finite"),
        ({"t_end": "1"}, "t_end must be a finite"),
        ({"cells": 10.5}, "cells must be a whole number"),
        ({"cells": True}, "cells must be a whole number"),
        ({"cells": (8, 8)}, "cells has 2 entries"),
        ({"domain": (0, 1)}, "domain must be a dict"),
        ({"domain": {x: (1, 0)}}, "left < right"),
        ({"domain": {x: (0, sp.oo)}}, "finite"),
        ({"domain": {x: 3}}, "must be a pair"),
        ({"initial": [0, 0]}, "initial must be a dict"),
        ({"boundary": "periodic"}, "boundary must be"),
        ({"parameters": {c: 1j}}, "parameter c must be a finite real"),
    ],
)
def test_a_problem_refuses_bad_arguments(change, message):
    with pytest.raises(InputError, match=message):
        dataclasses.replace(problem(REST), **change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"initial": {u: 0}}, "no value for v"),
        ({"initial": {v: 0, w: 0}}, "no value for u"),
        ({"initial": REST | {"p": 0}}, "p, which is not a field"),
        ({"initial": REST | {"u": 0}}, "gives u twice"),
        ({"initial": REST | {u.diff(t): 0}}, "equations fix that derivative"),
        ({"initial": REST | {u: sp.Symbol("a") * x}}, "symbol a, which has no value"),
        ({"initial": REST | {u: sp.Function("f")(x)}}, r"f\(x\), which has no value"),
        ({"initial": REST | {u: sp.sqrt(x - 1)}}, "u is NaN at x = 0"),
        ({"initial": REST | {u: 1 / x}}, "u is infinite at x = 0"),
        ({"initial": REST | {u: sp.nan}}, "u is NaN"),
        ({"initial": REST | {u: sp.Piecewise((1, x < 3))}}, "u is NaN at x = 3.14"),
        ({"initial": REST | {u: sp.DiracDelta(x)}}, "DiracDelta"),
        ({"initial": REST | {u: np.full(32, np.nan)}}, "u is NaN"),
        ({"initial": REST | {u: np.ma.masked_less(np.arange(32), 1)}}, "u is NaN"),
        ({"initial": REST | {u: np.zeros(33)}}, r"shape \(33,\), but the grid has \(32,\)"),
        ({"initial": REST | {u: np.zeros((32, 1))}}, "shape"),
        ({"initial": REST | {u: sp.exp(sp.I * x)}}, "u is complex"),
        ({"initial": REST | {u: np.full(32, 1e-200j)}}, "u is complex"),
        ({"initial": REST | {u: "sin(x)"}}, "Text is not parsed"),
        ({"initial": REST | {u: None}}, "must be a SymPy expression"),
        ({"initial": REST | {u: lambda x, y: x}}, "function of 1 coordinate"),
        ({"domain": {y: (0, 1)}}, "domain names y"),
        ({"parameters": {"kapa": 1}}, "kapa is not a parameter.*c, sigma"),
        ({"parameters": {c: 1, "c": 2}}, "twice"),
        ({"parameters": {c: sigma, sigma: c}}, "in a circle"),
        ({"exact": {u: sp.Symbol("B")}}, "symbol B.*paths of the noises are the symbols W"),
        ({"exact": {u: lambda x, s: x}}, "symbol s, which has no value"),
        ({"exact": {u: lambda x: x.nothing}}, "function given as exact.*AttributeError"),
        ({"exact": {u: sp.Symbol("W")}, "parameters": {"W": 1}}, "W is not a parameter"),
        ({"exact": {u: sp.I * x}}, "exact solution for u is complex"),
        ({"exact": {u: np.zeros(32)}}, "must be a number or a SymPy expression"),
        ({"boundary": Periodic({u: t})}, "jump of u cannot depend on t"),
    ],
)
def test_a_run_refuses_data_that_do_not_suit_the_model(change, message):
    with pytest.raises(InputError, match=message):
        setup_of(wave(), dataclasses.replace(problem(REST), **change))


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (0, lambda x: 0 * x),
        (np.arange(32), lambda x: np.arange(32.0)),
        (list(range(32)), lambda x: np.arange(32.0)),
        (np.ones(32, complex), np.ones_like),
        (np.sin, np.sin),
        (math.cos, np.cos),
        (lambda x: sp.exp(-(x**2)), lambda x: np.exp(-(x**2))),
        (lambda x: 1 if x < 3 else 0, lambda x: 1.0 * (x < 3)),
        (lambda x: 2, lambda x: 2 + 0 * x),
        (sp.Lambda(y, sp.cos(y)), np.cos),
        (sp.sin(sp.Symbol("x")), np.sin),
        (sp.sin(x - t + sp.Symbol("W")), np.sin),
        (sp.Derivative(sp.sin(x), x), np.cos),
        (sp.Sum(sp.sin(x) ** y, (y, 1, 2)), lambda x: np.sin(x) + np.sin(x) ** 2),
        (sp.sech(300 * x), lambda x: 2 * np.exp(-300 * x) / (1 + np.exp(-600 * x))),
        (sp.Piecewise((1, sp.Eq(x, 0)), (sp.sin(x) / x, True)), lambda x: np.sinc(x / np.pi)),
        (sp.Max(0, 1 - x) * sp.sign(x - 0.5), lambda x: np.maximum(0, 1 - x) * np.sign(x - 0.5)),
        (x**21 / sp.factorial(21), lambda x: x**21 / math.factorial(21)),
        (sp.besselj(0, x), scipy.special.j0),
        (sp.elliptic_f(x, sp.S.Half), lambda x: scipy.special.ellipkinc(x, 0.5)),
        (1e-300 * sp.sin(x), lambda x: 1e-300 * np.sin(x)),
        (1e150 * sp.sin(x), lambda x: 1e150 * np.sin(x)),
    ],
)
def test_initial_data_are_taken_as_people_write_them(value, expected):
    points, snapshot = start(wave(), problem({u: value, v: 0}))
    assert snapshot.fields["u"].dtype == float
    np.testing.assert_allclose(snapshot.fields["u"][0], expected(points), rtol=1e-12, atol=1e-320)


def test_fields_and_parameters_may_be_named_in_any_way():
    a, plain = sp.Symbol("a"), sp.Symbol("x")
    initial = {"u": a * sp.Symbol("c") * sp.sin(plain), sp.Function("v")(t, plain): u.diff(x)}
    given = problem(initial, domain={plain: (0, a * sp.pi)}, parameters={"c": 3, a: 2, sigma: a / 8})
    points, snapshot = start(wave(), given)
    assert setup_of(wave(), given).parameters == {"c": 3, "sigma": 0.25}
    np.testing.assert_allclose(snapshot.fields["v"][0], 6 * np.cos(points))


def test_two_parameters_of_one_name_keep_their_own_values():
    first, second = sp.Symbol("k", positive=True), sp.Symbol("k")
    model = msgen.Model(v * d(u) - (first * u**2 + second * v**2) * dt, [u, v], {first: 1, second: 2})
    given = problem({u: first, v: second}, parameters={second: -5})
    fields = start(model, given)[1].fields
    assert (fields["u"][0, 0], fields["v"][0, 0]) == (1, -5)
    with pytest.raises(InputError, match="declared positive"):
        setup_of(model, problem({u: 0, v: 0}, parameters={first: -1}))


def test_gauss_points_and_weights_integrate_polynomials_of_degree_2s_minus_1():
    grid = setup_of(wave(), problem(REST, 5, {x: (1, 3)}), Gauss(2)).grid
    np.testing.assert_allclose(grid.points[0][:2], 1.2 + 0.2 * np.array([-1, 1]) / np.sqrt(3))
    assert grid.weights @ grid.points[0] ** 3 == pytest.approx(20, rel=1e-14)


def test_directions_follow_the_models_order():
    p, q = msgen.fields("p q", coords=(x, y, msgen.z))
    model = msgen.Model(p * d(q) - (p**2 + q**2) * dt, [p, q])
    domain, jump = {msgen.z: (0, 3), "y": (0, 2), x: (-1, 0)}, Periodic({p: {y: 2}, q: (1, 0, 0)})
    given = problem({p: y, q: lambda x, y, z: x}, {y: 5, x: 4, msgen.z: 6}, domain, boundary=jump)
    setup = setup_of(model, given)
    assert setup.grid.shape == (4, 5, 6) and setup.grid.weights.sum() == pytest.approx(6)
    np.testing.assert_allclose(setup.inputs.initial[1, :, 0, 0], [-1, -0.75, -0.5, -0.25])
    np.testing.assert_array_equal(setup.inputs.jumps, [[0, 1], [2, 0], [0, 0]])
    with pytest.raises(InputError, match="one value for each of the 3 directions"):
        setup_of(model, dataclasses.replace(given, boundary=Periodic({p: (0, 2)})))


def test_a_complex_field_comes_back_complex():
    (psi,) = msgen.fields("psi", complex=True)
    model = msgen.Model(sp.I * sp.conjugate(psi) * d(psi) - sp.Abs(psi.diff(x)) ** 2 * dt, [psi])
    given = problem({psi: sp.exp(2 * sp.I * x)}, exact={psi: 2 * sp.exp(2 * sp.I * x)})
    points, snapshot = start(model, given, densities={"energy": sp.Abs(psi.diff(x)) ** 2})
    assert list(snapshot.fields) == ["psi"]
    np.testing.assert_allclose(snapshot.fields["psi"][0], np.exp(2j * points))
    np.testing.assert_allclose([snapshot.integrals["energy"][0], snapshot.error[0]], [8 * np.pi, 0.5])


def test_a_second_order_field_takes_a_velocity():
    rho = 2 + sp.cos(x)
    model = msgen.Model((rho * u.diff(t) ** 2 / 2 + u.diff(t) * u.diff(x) - u.diff(x) ** 2 / 2) * dt, [u])
    for shape in (sp.sin(x), np.sin):
        given = problem({u: shape, u.diff(t): sp.cos(x)})
        snapshot = start(model, given, densities={"speed": u.diff(t) * sp.cos(x)})[1]
        assert snapshot.integrals["speed"][0] == pytest.approx(np.pi)
    with pytest.raises(InputError, match=r"initial velocity. Add u.diff\(t\)"):
        setup_of(model, problem({u: 0}))


def test_dirichlet_values_are_numbers_expressions_functions_or_pairs():
    def conditions(values):
        setup = setup_of(wave(), problem(REST, domain={x: (1, 2)}, boundary=Dirichlet(values)), Gauss(1))
        found = pickle.loads(pickle.dumps(setup)).inputs.dirichlet
        return [(a, side, *f(np.array([0, 0.5]))) for a, side, f in found]

    assert conditions({u: 3}) == [(0, 0, 3, 3), (0, 1, 3, 3)]
    assert conditions({u: x * t + sigma}) == [(0, 0, 0.5, 1), (0, 1, 0.5, 1.5)]
    assert conditions({u: (abs, None), u.diff(x): (None, 2)}) == [(0, 0, 0, 0.5), (2, 1, 2, 2)]
    for values, message in [
        ({u: (0, 0, 0)}, "one value or a pair"),
        ({u: sp.Symbol("W")}, "cannot depend on W"),
        ({u: sp.sqrt(0.5 - t)}, "not finite at t = 0.5"),
        ({u: sp.I}, "complex"),
        ({w: 0, u.diff(x): 0}, "gives w twice"),
        ({v.diff(x): 0}, "can take a value at an end"),
    ]:
        with pytest.raises(InputError, match=message):
            conditions(values)


@pytest.mark.parametrize("amplitude", [1e-250, 1, 1e200])
def test_the_error_is_relative_and_follows_the_path(amplitude):
    path = sp.Symbol("W", positive=True)
    setup = setup_of(
        wave(), problem({u: amplitude * sp.sin(x), v: 0}, exact={u: amplitude * sp.sin(x - t * path)})
    )
    snapshot = setup.observe(stored(wave(), setup, 2), 0.5, np.array([[0.0], [2.0]]))
    np.testing.assert_allclose(snapshot.error, [0, 2 * np.sin(0.5)], atol=1e-14)


def test_a_failed_member_is_nan_and_spoils_nothing_else():
    setup = setup_of(wave(), problem(REST, exact={u: sp.sin(x)}), densities={"length": sp.S.One})
    state = stored(wave(), setup, 2)
    state[0] = np.nan
    snapshot = setup.observe(state, 0.5, np.zeros((2, 1)))
    assert np.isnan(snapshot.fields["w"][0]).all() and not snapshot.warnings
    np.testing.assert_allclose(snapshot.integrals["length"], [np.nan, 2 * np.pi])
    np.testing.assert_allclose(snapshot.error, [np.nan, 0])


@pytest.mark.parametrize(
    ("label", "jumps"), [(x + sp.sin(x + y), [1, 0]), (y, [0, 1]), (x + y, [1, 1]), (sp.cos(x), None)]
)
def test_one_number_is_the_jump_in_the_directions_that_show_it(label, jumps):
    p, q = msgen.fields("p q", coords=(x, y))
    model, box = msgen.Model(p * d(q) - p**2 * dt, [p, q]), dict.fromkeys([x, y], (0, 2 * sp.pi))
    given = problem({p: 0, q: label}, 16, box, boundary=Periodic({q: 2 * sp.pi}))
    if jumps is None:
        with pytest.raises(InputError, match="show it in no direction"):
            setup_of(model, given)
    else:
        found = setup_of(model, given).inputs.jumps[:, 1]
        np.testing.assert_array_equal(found, 2 * np.pi * np.array(jumps))


@pytest.mark.parametrize(
    "exact",
    [
        sp.sin(x) + sigma * t * sp.Function("W")(t),
        lambda t, x, W, sigma: np.sin(x) + sigma * t * W,
        lambda W, x, t, half=0.5: math.sin(x) + half * t * W,
    ],
)
def test_an_exact_solution_may_be_a_function_or_hold_one_as_its_path(exact):
    setup = setup_of(wave(), problem(REST, exact={u: exact}))
    error = setup.observe(stored(wave(), setup, 2), 2.0, np.array([[0.0], [1.0]])).error
    np.testing.assert_allclose(error, [0, np.sqrt(2 / 3)], atol=1e-15)


def test_the_error_is_absolute_where_a_standing_wave_passes_through_zero():
    setup = setup_of(wave(), problem({u: 1e-6 * sp.sin(x), v: 0}, exact={u: sp.sin(x) * sp.cos(t)}))
    error = setup.observe(stored(wave(), setup), np.pi / 2, np.zeros((1, 1))).error
    np.testing.assert_allclose(error, 1e-6 * np.sqrt(np.pi))


@pytest.mark.parametrize(("t_start", "t_end", "steps"), [(0.7, 1, 3), (-1, 0, 10), (1e6, 1e6 + 0.3, 3)])
def test_a_problem_starts_at_its_own_time(t_start, t_end, steps):
    shape = sp.sin(x - t)
    given = problem({u: shape, v: 0}, t_start=t_start, t_end=t_end, exact={u: shape})
    points, snapshot = start(wave(), given)
    assert given.steps == steps and snapshot.error[0] < 1e-9
    np.testing.assert_allclose(snapshot.fields["u"][0], np.sin(points - t_start), atol=1e-9)
    held = dataclasses.replace(given, boundary=Dirichlet({u: shape}))
    assert not setup_of(wave(), held, Gauss(1)).warnings


def test_multipliers_serve_in_the_data_and_in_a_lifted_momentum():
    hilbert, rate = msgen.multiplier(lambda k: -sp.I * sp.sign(k)), msgen.multiplier(lambda k: abs(k) ** c)
    given = problem({u: sp.sin(2 * x), v: rate(u) + hilbert(u)}, parameters={c: 3})
    points, snapshot = start(wave(), given)
    np.testing.assert_allclose(
        snapshot.fields["v"][0], 8 * np.sin(2 * points) - np.cos(2 * points), atol=1e-11
    )
    assert not snapshot.warnings
    equation = sp.Eq(d(u) + hilbert(d(u.diff(x))), -(1 + u) * u.diff(x) * dt)
    points, snapshot = start(msgen.Model.from_equations([equation], [u]), problem({u: 1 + sp.sin(2 * x)}))
    np.testing.assert_allclose(snapshot.fields["u"][0], 1 + np.sin(2 * points), atol=1e-13)
    assert not snapshot.warnings
