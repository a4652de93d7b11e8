"""Stiff and strongly nonlinear pointwise flows, against exact solutions and SciPy's implicit solver.

Uniform data make the linear flow trivial, so all of the error is that of the pointwise flow.
"""

import re
from functools import cache

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp
from split_cases import kinetic, phi, psi, rho, schrodinger, u, v
from sympy import Abs, Eq, I, conjugate, cos

import msgen
from msgen import d, dt, dW, x

a, b, c = sp.symbols("a b c", real=True)
pytestmark = pytest.mark.filterwarnings("error::msgen.MsgenWarning")


def problem(initial, step, t_end, parameters):
    return msgen.Problem({x: (0, 2 * sp.pi)}, 16, initial, t_end=t_end, dt=step, parameters=parameters)


def split(equations, fields, parameters, area=False):
    model = msgen.Model.from_equations(equations, fields, parameters)
    return msgen.generate(model, msgen.Fourier(), msgen.Split(area))


def stiff_reference(rates, initial, times):
    span = (0, times[-1])
    return solve_ivp(lambda _, z: rates(*z), span, initial, "LSODA", times, rtol=1e-9, atol=1e-12).y


@cache
def cubic(area=False):
    rate = u.diff(x, 2) + a * u + b * u**2 + c * u**3
    return split([Eq(u.diff(msgen.t), rate)], [u], {a: 0, b: 0, c: 0}, area)


@pytest.mark.parametrize("area", [False, True])
@pytest.mark.parametrize("first", [1e-6, 0.1, -0.5, 30])
def test_allen_cahn_follows_its_exact_solution_at_any_stiffness(first, area):
    gains = np.array([1, 10, 30, 100, 400, 3e3, 1e5, 1e8])
    result = cubic(area).run(problem({u: first}, 0.01, 0.1, {a: gains, c: -gains}), save_every=1)
    decay = np.exp(-2 * np.outer(gains, result.time))
    exact = np.sign(first) / np.sqrt(1 + (first**-2 - 1) * decay)
    np.testing.assert_allclose(result.u[..., 0], exact, rtol=4e-3)
    np.testing.assert_allclose(result.u[-2:, -1], np.sign(first), rtol=1e-6)


def test_allen_cahn_reaches_its_equilibrium_from_data_that_vary():
    result = cubic().run(problem({u: 0.5 + cos(x) / 10}, 0.0025, 0.2, {a: 400, c: -400}))
    np.testing.assert_allclose(result.u[0, -1], 1, rtol=1e-6)


def test_fisher_kpp_follows_the_logistic_curve():
    gains = np.array([20, 200, 2e3, 1e6])
    result = cubic().run(problem({u: 1e-4}, 0.01, 0.1, {a: gains, b: -gains}), save_every=1)
    exact = 1 / (1 + (1e4 - 1) * np.exp(-np.outer(gains, result.time)))
    np.testing.assert_allclose(result.u[..., 0], exact, rtol=2e-3)


def test_a_strong_loss_of_pairs_does_not_overshoot_zero():
    losses = np.array([10, 300, 1e4, 1e9])
    result = cubic().run(problem({u: 1}, 0.01, 0.05, {b: -losses}), save_every=1)
    np.testing.assert_allclose(result.u[..., 0], 1 / (1 + np.outer(losses, result.time)), rtol=2e-3)


def test_a_stiff_linear_loss_beside_a_nonlinear_term_empties_the_field():
    result = cubic().run(problem({u: 1}, 0.01, 0.5, {a: -1e6, b: 1}), save_every=1)
    assert abs(result.u[0, 1:]).max() < 1e-10


@pytest.mark.parametrize(("power", "coefficient"), [(2, b), (3, c)])
def test_a_blow_up_fails_its_member_in_the_step_in_which_it_happens(power, coefficient):
    """The solution of u' = g uᵖ from u = 1 ends at t = 1/((p − 1) g)."""
    ends = np.array([1e-5, 0.003, 0.015, 0.075, 1])
    with pytest.warns(msgen.FailureWarning):
        result = cubic().run(problem({u: 1}, 0.01, 0.1, {coefficient: 1 / (power - 1) / ends}))
    assert result.status.values.tolist() == [1, 1, 2, 8, 0]


def test_substeps_depend_neither_on_the_other_members_nor_on_what_is_saved():
    gains = np.geomspace(1, 1e5, 11)
    initial = {u: 0.5 + cos(x) / 10}
    swept = cubic().run(problem(initial, 0.01, 0.04, {a: gains, c: -gains}), save_every=1)
    for member in (0, 4, 5, 10):
        alone = cubic().run(problem(initial, 0.01, 0.04, {a: gains[member], c: -gains[member]}), save_every=4)
        assert np.array_equal(alone.u[0, -1], swept.u[member, -1])


def test_ginzburg_landau_with_a_large_gain_has_its_amplitude_and_its_phase():
    rate = (1 + I) * psi.diff(x, 2) + (a + 50 * I) * psi - a * (1 + I / 2) * rho * psi
    gains = np.array([100, 1e3, 5e3])
    solver = split([Eq(d(psi), rate * dt)], [psi], {a: 1})
    result = solver.run(problem({psi: 0.1}, 0.01, 0.05, {a: gains}), save_every=1)
    growth = np.outer(gains, result.time)
    saturation = 0.01 + 0.99 * np.exp(-2 * growth)
    phase = 50 * result.time.values - growth / 2 - np.log(saturation) / 4
    np.testing.assert_allclose(result.psi[..., 0], 0.1 * np.exp(1j * phase) / np.sqrt(saturation), rtol=1e-2)


def test_a_front_that_the_step_smears_is_reported_and_the_remedy_works():
    """Nagumo's front in uₜ = uₓₓ + 400 u(1 − u)(u − 1/4) has the speed 10/√2."""
    reaction = {a: -100, b: 500, c: -400}
    front = 1 / (1 + sp.exp(sp.sqrt(200) * (x - 2 - 10 * msgen.t / sp.sqrt(2))))
    data = {"t_end": 0.2, "parameters": reaction, "boundary": msgen.Dirichlet({u.diff(x): 0})}

    def error(step):
        result = cubic().run(msgen.Problem({x: (0, 6)}, 256, {u: front.subs(msgen.t, 0)}, dt=step, **data))
        return abs(result.u[0, -1] - sp.lambdify(x, front.subs(msgen.t, 0.2))(result.x.values)).max()

    with pytest.warns(msgen.StepWarning) as caught:
        assert error(0.05) > 0.1
    (step,) = {step for w in caught for step in re.findall(r"front. Use dt below (\S+)\.", str(w.message))}
    assert error(0.2 / np.ceil(0.2 / float(step))) < 0.02


def test_a_pumped_cavity_balances_its_stiff_loss_and_its_kerr_term():
    rate = I * psi.diff(x, 2) + 1000 * (I * rho * psi - psi + 1 - I)
    result = split([Eq(d(psi), rate * dt)], [psi], {}).run(problem({psi: 0}, 0.01, 0.1, {}))
    np.testing.assert_allclose(result.psi[0, -1], 1, rtol=1e-5)


def fitzhugh_nagumo(u, v):
    return [1000 * (u - u**3 / 3 - v), u + 0.7 - 0.8 * v]


def brusselator(u, v):
    return [100 * (1 - 4 * u + u**2 * v), 100 * (3 * u - u**2 * v)]


def chain(u, v):
    """From rest v grows as t³, whose relative error no short step reduces."""
    return [1000 * (1 - u), 1000 * (u**2 - v**2)]


@pytest.mark.parametrize(
    ("rates", "initial", "step"),
    [(fitzhugh_nagumo, [0.5, 0], 0.02), (brusselator, [1, 1], 0.02), (chain, [0, 0], 0.002)],
)
def test_a_reaction_of_two_fields_balances_its_linear_and_nonlinear_terms(rates, initial, step):
    first, second = rates(u, v)
    equations = [Eq(d(u), (u.diff(x, 2) + first) * dt), Eq(d(v), second * dt)]
    data = problem({u: initial[0], v: initial[1]}, step, 10 * step, {})
    result = split(equations, [v, u], {}).run(data, save_every=1)
    reference = stiff_reference(rates, initial, result.time.values)
    np.testing.assert_allclose([result.u[0, :, 0], result.v[0, :, 0]], reference, rtol=1e-2, atol=1e-6)


def test_strong_wave_mixing_is_accurate_and_keeps_its_power_and_the_two_form():
    mixing = (psi**2 * conjugate(phi) + conjugate(psi) ** 2 * phi) / 2
    action = schrodinger(psi) + schrodinger(phi) - (kinetic + Abs(phi.diff(x)) ** 2 + mixing) * dt
    solver = msgen.generate(msgen.Model(action, [psi, phi]), msgen.Fourier(), msgen.Split())
    data = problem({psi: 300, phi: 100 + 50 * I}, 0.01, 0.05, {})
    result = solver.run(data, save_every=1)

    def rates(_, z):
        return [-1j * z[0].conjugate() * z[1], -0.5j * z[0] ** 2]

    reference = solve_ivp(rates, (0, 0.05), [300, 100 + 50j], t_eval=result.time.values, rtol=1e-10).y
    np.testing.assert_allclose([result.psi[0, :, 0], result.phi[0, :, 0]], reference, atol=1)
    power = abs(result.psi) ** 2 + 2 * abs(result.phi) ** 2
    np.testing.assert_allclose(power, 115_000, rtol=1e-12)
    assert solver.verify_discrete(data).residuals["2-form"] < 1e-11


@pytest.mark.parametrize("area", [False, True])
def test_a_strong_multiplicative_noise_keeps_a_fraction_between_zero_and_one(area):
    """In du = σ u(1 − u) ∘ dW, the logarithm of u/(1 − u) is σW."""
    solver = split([Eq(d(u), u.diff(x, 2) * dt + 30 * u * (1 - u) * dW)], [u], {}, area)
    increments = np.random.default_rng(0).normal(size=(8, 4, 1)) / 14
    result = solver.run(problem({u: 0.5}, 0.01, 0.02, {}), increments=increments)
    exact = 1 / (1 + np.exp(-30 * increments.sum(axis=(1, 2))))
    np.testing.assert_allclose(result.u[:, -1, 0], exact, rtol=3e-3)


@pytest.mark.parametrize("step", [0.01, 0.002, 0.001])
def test_the_errors_of_many_short_strides_do_not_add_up(step):
    """The Oregonator creeps along a slow manifold, where its stiff terms nearly cancel."""
    a, b = msgen.fields("a b")

    def rates(a, b):
        return [100 * (a - a**2 - 1.4 * b * (a - 0.002) / (a + 0.002)), a - b]

    equations = [sp.Eq(d(field), rate * dt) for field, rate in zip((a, b), rates(a, b), strict=True)]
    solver = msgen.generate(msgen.Model.from_equations(equations, [a, b]), msgen.Fourier(), msgen.Split())
    problem = msgen.Problem({x: (0, 1)}, 4, {a: 0.3, b: 0.02}, t_end=8, dt=step)
    result = solver.run(problem, save_every=round(0.1 / step))
    times = result["time"].values
    options = {"method": "LSODA", "rtol": 1e-11, "atol": 1e-13, "t_eval": times}
    expected = solve_ivp(lambda _, z: rates(*z), (0, 8), [0.3, 0.02], **options).y
    np.testing.assert_allclose(result["a"].values[0, :, 0], expected[0], rtol=5e-3)


@pytest.mark.parametrize("power", [1, 2])
def test_a_saturated_uptake_stops_at_zero(power):
    """The rate is −100 on both sides of a stretch of width 1e-3, so a long stride could leap over that."""
    (a,) = msgen.fields("a")
    model = msgen.Model.from_equations(sp.Eq(d(a), -100 * a**power / (1e-3**power + a**power) * dt), [a])
    solver = msgen.generate(model, msgen.Fourier(), msgen.Split())
    for step in (0.25, 0.05, 0.004):
        result = solver.run(msgen.Problem({x: (0, 1)}, 4, {a: 1}, t_end=1, dt=step))
        np.testing.assert_allclose(result["a"].values[0, -1], 0, atol=1e-6)
