"""An M or a K that depends on x, an axis as an end, and conditions on combinations of fields."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import sympy as sp
from scipy.optimize import brentq
from scipy.special import j0, jn_zeros
from sympy import Abs, I, conjugate

import msgen
from msgen import Dirichlet, Gauss, InputError, Problem, d, dt, dW, t, x

(psi,) = msgen.fields("psi", complex=True)
u, v, w = msgen.fields("u v w")
g, h, sigma = sp.symbols("g h sigma", real=True)
AXIS = Dirichlet({psi.diff(x): (0, None), psi: (None, 0)})


@cache
def radial_model(dimension):
    H = Abs(psi.diff(x)) ** 2 / 2 + x**2 * Abs(psi) ** 2 / 2 + g * Abs(psi) ** 4 / 2
    action = I * conjugate(psi) * d(psi) - H * dt - sigma * sp.cos(x) * Abs(psi) ** 2 * dW
    return msgen.Model(x ** (dimension - 1) * action, [psi], {g: 0, sigma: 0})


@cache
def radial(dimension, s):
    return msgen.generate(radial_model(dimension), Gauss(s))


def last(solver, problem, name):
    end = solver.run(problem, seed=0).isel(member=0, time=-1)
    return end["x"].values, end[name].values


@pytest.mark.parametrize("n", [0, 1])
@pytest.mark.parametrize(("dimension", "s"), [(2, 1), (3, 2), (2, 3)])
def test_eigenstates_of_the_radial_oscillator_converge_at_the_order_of_the_scheme(dimension, s, n):
    state = sp.assoc_laguerre(n, sp.Rational(dimension - 2, 2), x**2) * sp.exp(-(x**2) / 2)
    turn = 0.05j * (2 * n + dimension / 2) / 2
    errors = []
    for cells in (60, 120, 240):
        problem = Problem({x: (0, 8)}, cells, {psi: state}, 1, 0.05, AXIS)
        r, found = last(radial(dimension, s), problem, "psi")
        expected = sp.lambdify(x, state)(r) * ((1 - turn) / (1 + turn)) ** 20  # the midpoint rule's phase
        errors.append(np.sqrt(np.mean(r ** (dimension - 1) * abs(found - expected) ** 2)))
    assert np.log2(errors[0] / errors[-1]) / 2 > s + 1 - 0.15


def condensate(boundary=AXIS, domain=(0, 8)):
    initial = {psi: (1 + x**2) * sp.exp(-(x**2))}
    return Problem({x: domain}, 128, initial, 1, 0.02, boundary, {g: 3, sigma: 0.5})


def test_radial_condensate_keeps_its_weighted_mass_and_the_two_form_of_each_cell():
    solver = radial(2, 1)
    result = solver.run(condensate(), members=3, seed=0, save_every=10)
    mass = (result["x"].values * abs(result["psi"].values) ** 2).sum(axis=-1)
    assert abs(mass / mass[0, 0] - 1).max() < 1e-13 < abs(result["psi"][0, -1] - result["psi"][1, -1]).max()
    assert 0 < solver.verify_discrete(condensate()).residuals["2-form"] < 1e-11


def test_axis_needs_no_condition():
    free = condensate(Dirichlet({psi: (None, 0)}))
    np.testing.assert_array_equal(last(radial(2, 1), free, "psi"), last(radial(2, 1), condensate(), "psi"))


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (condensate(domain=(-4, 4)), "weight in M vanishes or changes sign near x = -0.03"),
        (condensate(Dirichlet({psi.diff(x): (1, None), psi: (None, 0)})), "must be 0 at x = 0.*axis"),
        (condensate(Dirichlet({psi: (None, 0)}), (1, 8)), "takes 4 boundary conditions"),
        (condensate(Dirichlet({psi.diff(x) + Abs(psi) * psi: 0})), "must be linear"),
        (condensate(Dirichlet({psi.diff(x) + 1: 0})), "Move any other term into the value"),
        (condensate(Dirichlet({psi.diff(x, 2): 0})), "do not make that a combination"),
    ],
)
def test_refusals(problem, message):
    with pytest.raises(InputError, match=message):
        radial(2, 1).run(problem)


def test_weight_in_M_is_refused_on_a_fourier_grid():
    with pytest.raises(InputError, match=r"M depends on x.*Gauss\(s\)"):
        msgen.generate(radial_model(2), msgen.Fourier())


@cache
def spherical_wave():
    """In first-order form, where the weight is in K too."""
    action = x**2 * (v * d(u) + ((w**2 - v**2) / 2 - w * u.diff(x)) * dt + sigma * u**2 * dW)
    return msgen.generate(msgen.Model(action, [u, v, w], {sigma: 0}), Gauss(3), Gauss(2))


@pytest.mark.parametrize(
    ("inner", "key"), [(0, u.diff(x)), (1, u.diff(x)), (1, w), (1, x * u.diff(x) + 2 * u)], ids=str
)
def test_moving_conditions_on_a_slope_whose_flux_has_a_weight(inner, key):
    exact = sp.sinc(x) * sp.cos(t) if inner == 0 else sp.sin(x - t) / x
    value = (
        key.subs(w, u.diff(x)).subs(u, exact.rewrite(sp.sin) if inner else sp.sin(x) / x * sp.cos(t)).doit()
    )
    boundary = Dirichlet({key: (value if inner else 0, value)})
    initial = {u: exact.subs(t, 0), v: exact.diff(t).subs(t, 0)}
    r, found = last(spherical_wave(), Problem({x: (inner, 4)}, 24, initial, 1, 0.02, boundary), "u")
    assert abs(found - (np.sin(r - 1) if inner else np.sin(r) * np.cos(1)) / r).max() < 2e-5


def test_condition_on_a_slope_whose_flux_changes_with_time():
    """u = 3x + t solves uₜₜ = (a(t) uₓ)ₓ for any a."""
    model = msgen.Model(
        v * d(u) + ((2 + sp.sin(4 * t)) * (w**2 / 2 - w * u.diff(x)) - v**2 / 2) * dt, [u, v, w]
    )
    problem = Problem(
        {x: (0, 1)}, 8, {u: 3 * x, v: 1}, 1, 0.002, Dirichlet({w: (3, None), u.diff(x): (None, 3)})
    )
    points, found = last(msgen.generate(model, Gauss(1)), problem, "u")
    assert abs(found - 3 * points - 1).max() < 1e-3


def test_sweep_over_the_coefficient_of_a_robin_end():
    boundary = Dirichlet({psi.diff(x) + h * psi: (None, 0)})
    problem = Problem({x: (0, 2)}, 40, {psi: sp.exp(-2 * x**2)}, 1, 0.05, boundary, {h: np.array([0.0, 5.0])})
    swept = radial(2, 1).run(problem, seed=0)["psi"].values[:, -1]
    np.testing.assert_array_equal(swept[1], last(radial(2, 1), replace(problem, parameters={h: 5}), "psi")[1])
    assert abs(swept[1] - swept[0]).max() > 0.01


def test_weight_in_K_keeps_the_two_form_of_each_cell():
    boundary = Dirichlet({u: (None, 0)})
    problem = Problem({x: (0, sp.pi)}, 12, {u: sp.sinc(x), v: 0}, 1, 0.1, boundary, {sigma: 1})
    assert 0 < spherical_wave().verify_discrete(problem).residuals["2-form"] < 1e-11


def test_transport_that_varies_in_space_agrees_with_fourier_collocation():
    transport = I * (1 + sp.sin(x) / 2) * (conjugate(psi) * psi.diff(x) - psi * conjugate(psi).diff(x)) / 10
    H = Abs(psi.diff(x)) ** 2 - Abs(psi) ** 4 / 2
    model = msgen.Model(I * conjugate(psi) * d(psi) - H * dt + transport * dW, [psi])
    problem = Problem({x: (0, 2 * sp.pi)}, 45, {psi: 1 + sp.exp(I * x) / 3}, 0.5, 0.05)
    cells = msgen.generate(model, Gauss(3))
    points, found = last(cells, problem, "psi")
    modes = np.fft.fft(last(msgen.generate(model, msgen.Fourier()), problem, "psi")[1]) / 45
    assert abs(found - np.exp(1j * np.outer(points, np.fft.fftfreq(45, 1 / 45))) @ modes).max() < 1e-5
    assert cells.verify_discrete(problem).ok


@cache
def natural(order):
    """A string, or a beam under the tension g."""
    strain = u.diff(x) ** 2 if order == 1 else u.diff(x, 2) ** 2 + g * u.diff(x) ** 2
    model = msgen.Model((u.diff(t) ** 2 - strain) / 2 * dt, [u], {g: 1} if order == 2 else {})
    return msgen.generate(model, Gauss(3))


def test_mode_of_a_drum_whose_axis_is_left_free():
    solver, k = (
        msgen.generate(msgen.Model(x * (u.diff(t) ** 2 - u.diff(x) ** 2) * dt, [u])),
        jn_zeros(0, 1)[0],
    )
    problem = Problem(
        {x: (0, 1)}, 200, {u: sp.besselj(0, k * x), u.diff(t): 0}, 1, 0.01, Dirichlet({u: (None, 0)})
    )
    r, found = last(solver, problem, "u")
    assert abs(found - j0(k * r) * np.cos(k)).max() < 2e-4


def test_damped_mode_of_a_sphere_with_an_axis_at_each_end():
    action = sp.sin(x) * (I * conjugate(psi) * d(psi) - Abs(psi.diff(x)) ** 2 * dt)
    solver = msgen.generate(msgen.Model(action, [psi], forces={psi: I * sp.sin(x) * psi * dt / 2}))
    problem = Problem({x: (0, sp.pi)}, 100, {psi: sp.cos(x)}, 1, 0.01, Dirichlet({}))
    angle, found = last(solver, problem, "psi")
    assert abs(found - np.cos(angle) * np.exp(-2j - 0.5)).max() < 1e-3
    assert solver.verify_discrete(problem).ok


def test_viscous_string_needs_conditions_only_on_its_displacement():
    action = (u.diff(t) ** 2 - u.diff(x) ** 2) / 2 * dt
    solver = msgen.generate(msgen.Model(action, [u], forces={u: u.diff(x, 2, t) * dt / 5}))
    exact = sp.cos(x) * sp.exp(-t / 10) * sp.cos(0.99**0.5 * t)
    initial = {u: exact.subs(t, 0), u.diff(t): exact.diff(t).subs(t, 0)}
    points, found = last(solver, Problem({x: (0, 2)}, 100, initial, 1, 0.01, Dirichlet({u: exact})), "u")
    assert abs(found - sp.lambdify(x, exact.subs(t, 1))(points)).max() < 1e-4


def test_mode_of_a_string_with_a_robin_end():
    k = brentq(lambda k: k * np.cos(k) + 2 * np.sin(k), 2, 3)
    boundary = Dirichlet({u: (0, None), u.diff(x) + 2 * u: (None, 0)})
    problem = Problem({x: (0, 1)}, 20, {u: sp.sin(k * x), u.diff(t): 0}, 1, 0.0005, boundary)
    points, found = last(natural(1), problem, "u")
    assert abs(found - np.sin(k * points) * np.cos(k)).max() < 1e-6


def test_mode_of_a_cantilever_under_tension_whose_free_end_has_no_shear():
    def mode(b):
        a = np.sqrt(b**2 + 1)
        even, odd = sp.cosh(a * x) - sp.cos(b * x), sp.sinh(a * x) - a / b * sp.sin(b * x)
        return even - odd * (even.diff(x, 2) / odd.diff(x, 2)).subs(x, 1), a * b

    b = brentq(lambda b: float((mode(b)[0].diff(x, 3) - mode(b)[0].diff(x)).subs(x, 1)), 1.5, 2.2)
    shape, frequency = mode(b)
    clamped = {u: (0, None), u.diff(x): (0, None)}
    boundary = Dirichlet(clamped | {u.diff(x, 2): (None, 0), u.diff(x, 3) - g * u.diff(x): (None, 0)})
    points, found = last(
        natural(2), Problem({x: (0, 1)}, 20, {u: shape, u.diff(t): 0}, 1, 0.0005, boundary), "u"
    )
    assert abs(found - sp.lambdify(x, shape)(points) * np.cos(frequency)).max() < 5e-6


def test_complex_robin_end_lets_a_wave_out():
    solver, wave = radial(1, 1), sp.exp(-((x - 1) ** 2))
    kept = []
    for key in (psi.diff(x), psi.diff(x) - 8 * I * psi):
        boundary = Dirichlet({psi: (0, None), key: (None, 0)})
        problem = Problem({x: (-4, 5)}, 600, {psi: wave * sp.exp(9 * I * x)}, 1, 0.005, boundary)
        kept.append(np.mean(abs(last(solver, problem, "psi")[1]) ** 2))
    assert kept[1] < 0.02 * kept[0]
