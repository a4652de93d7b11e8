"""Forces, multipliers and areas in Fourier collocation, beside exact rates and a plain spectral solver."""

import dataclasses
import warnings
from functools import cache

import numpy as np
import pytest
import sympy as sp
from periodic import Box, draw, integrate

import msgen
from msgen import d, dt, dW, t, x

BOX, TURN = Box(31), {x: (0, 2 * sp.pi)}
(psi,), (u,) = msgen.fields("psi", complex=True), msgen.fields("u")
gamma, load, alpha = sp.symbols("gamma load alpha", real=True)


@cache
def damped_nls():
    """i dψ = ((−Δ)^α ψ − |ψ|²ψ − iγψ) dt + (cos x) ψ ∘ dW."""
    n, fractional = sp.Abs(psi) ** 2, msgen.multiplier(lambda k: sp.Abs(k) ** (2 * alpha))
    H = sp.conjugate(psi) * fractional(psi) - n**2 / 2
    action = sp.I * sp.conjugate(psi) * d(psi) - H * dt - sp.cos(x) * n * dW
    model = msgen.Model(action, [psi], {gamma: 0.5, alpha: 1}, forces={psi: sp.I * gamma * psi * dt})
    return msgen.generate(model, msgen.Fourier(), msgen.Gauss(2))


@cache
def pendulums(stages=2):
    """uₜₜ = uₓₓ − sin u − γuₜ + load + Ẇ cos x."""
    action = (u.diff(t) ** 2 / 2 - u.diff(x) ** 2 / 2 + sp.cos(u) + load * u) * dt + sp.cos(x) * u * dW
    model = msgen.Model(action, [u], {gamma: 1, load: 0.5}, forces={u: -gamma * u.diff(t) * dt})
    return msgen.generate(model, msgen.Fourier(), msgen.Gauss(stages))


@pytest.mark.filterwarnings(
    "ignore::msgen.MsgenWarning"
)  # the data are rough, and the steps long, on purpose
@pytest.mark.parametrize(("rate", "size", "steps"), [(0.5, 0.02, 200), (40, 0.1, 60), (-0.2, 0.02, 50)])
def test_mass_decays_at_its_exact_rate(rate, size, steps):
    start = 1 + np.random.default_rng(0).normal(size=32) / 10  # with a highest mode
    problem = msgen.Problem(TURN, 32, {psi: start}, steps * size, size, parameters={gamma: rate})
    result = damped_nls().run(problem, increments=draw(steps, size), save_every=10)
    mass = (np.abs(result["psi"].values[0]) ** 2).sum(axis=1)
    np.testing.assert_allclose(mass, mass[0] * np.exp(-2 * rate * result["time"].values), rtol=1e-11)


@pytest.mark.filterwarnings("ignore::msgen.MsgenWarning")
def test_damping_that_would_overflow_a_factor_gives_zero():
    problem = msgen.Problem(TURN, 9, {psi: 1 + sp.cos(x)}, 0.2, 0.1, parameters={gamma: 1e5})
    assert not damped_nls().run(problem, seed=0)["psi"].values[0, -1].any()


def test_sweep_of_a_symbol_and_of_the_damping_agrees_with_a_plain_solver():
    powers, rates, increments = [0.4, 0.75, 1.0], [2.0, 0.0, 0.3], draw(40, 0.005, members=3)
    start = np.exp(1j * np.sin(BOX.x[0])) * (1 + np.cos(BOX.x[0]) / 3)
    problem = msgen.Problem(TURN, 31, {psi: start}, 0.2, 0.005, parameters={alpha: powers, gamma: rates})
    ends = damped_nls().run(problem, increments=increments)["psi"].values[:, -1]
    for end, power, rate, path in zip(ends, powers, rates, increments, strict=True):

        def derivative(_, f, drive, power=power, rate=rate):
            potential = np.cos(BOX.x[0]) * drive[0] - abs(f) ** 2
            return -1j * (BOX.apply(abs(BOX.k[0]) ** (2 * power), f) + potential * f) - rate * f

        assert np.abs(end - integrate(derivative, start, 0.005, path)).max() < 1e-6


def test_friction_has_the_schemes_order_and_keeps_the_conformal_law():
    def derivative(_, y, drive):
        return [y[1], BOX.D(y[0], 2) - np.sin(y[0]) - 3 * y[1] + 0.5 + drive[0] * np.cos(BOX.x[0])]

    expected = integrate(derivative, [np.sin(BOX.x[0]), np.zeros(31)], 1.0, np.array([[0.7]]))[0]
    errors = []
    for steps in (10, 20):
        problem = msgen.Problem(TURN, 31, {u: sp.sin(x), u.diff(t): 0}, 1, 1 / steps, parameters={gamma: 3})
        result = pendulums().run(problem, increments=np.full((1, steps, 1), 0.7 / steps))
        errors.append(np.abs(result["u"].values[0, -1] - expected).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.2) and errors[1] < 1e-6
    assert pendulums().verify_discrete(problem).residuals["2-form"] < 1e-11


@pytest.mark.filterwarnings("ignore:The linear forces damp")
@pytest.mark.parametrize("friction", [0.1, 15, 1e4])
def test_friction_leaves_an_equilibrium_where_it_is(friction):
    problem = msgen.Problem(TURN, 9, {u: sp.pi / 6, u.diff(t): 0}, 2, 0.1, parameters={gamma: friction})
    result = pendulums().run(problem, increments=np.zeros((1, 20, 1)))
    assert np.abs(result["u"].values - np.pi / 6).max() < 1e-13


@pytest.mark.filterwarnings("ignore:The linear forces damp")
def test_strong_friction_does_not_limit_the_step():
    """γ Δt is 1,000, and γuₜ = load − sin u holds."""
    initial, parameters = {u: 0, u.diff(t): 0.5 / 1e3}, {gamma: 1e3}
    result = pendulums().run(
        msgen.Problem(TURN, 9, initial, 300, 1, parameters=parameters), increments=np.zeros((1, 300, 1))
    )
    expected = integrate(lambda _, y, drive: (0.5 - np.sin(y)) / 1e3, [0.0], 300, np.zeros((1, 1)))
    assert np.abs(result["u"].values[0, -1] - expected).max() < 1e-5 < 0.1 < expected[0]


def test_transient_that_lingers_is_reported_and_the_advice_cures_it():
    def velocity(solver, size, friction=1e3):
        problem = msgen.Problem(TURN, 9, {u: 0, u.diff(t): 1}, 0.2, size, parameters={gamma: friction})
        members = np.size(friction)
        return solver.run(problem, increments=np.zeros((members, problem.steps, 1)))["u_t"].values[-1, -1, 0]

    for friction in (1e3, [1.0, 1e3]):
        with pytest.warns(msgen.StepWarning, match="lingers"):
            assert velocity(pendulums(), 0.1, friction) > 0.5
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert velocity(pendulums(), 0.002) == pytest.approx(5e-4, rel=0.01)


def test_friction_leaves_the_jump_of_a_kink():
    initial = {u: x + sp.sin(x) / 2, u.diff(t): 0}
    problem = msgen.Problem(TURN, 31, initial, 0.5, 0.025, boundary=msgen.Periodic(jump={u: 2 * sp.pi}))

    def derivative(_, y, drive):
        return [y[1], BOX.D(y[0], 2) - np.sin(y[0] + BOX.x[0]) - y[1] + 0.5]

    expected = (
        integrate(derivative, [np.sin(BOX.x[0]) / 2, np.zeros(31)], 0.5, np.zeros((1, 1)))[0] + BOX.x[0]
    )
    result = pendulums().run(problem, increments=np.zeros((1, 20, 1)))
    assert np.abs(result["u"].values[0, -1] - expected).max() < 1e-7


def test_areas_cut_the_error_of_camassa_holm():
    file, steps, finer = msgen.load("camassa_holm"), 25, 16
    problem = dataclasses.replace(file.problem, cells=48, t_end=0.5, dt=0.5 / steps)
    path = draw(steps * finer, problem.dt / finer, members=8)
    plain, with_areas = (
        msgen.generate(file.model, msgen.Fourier(), msgen.Gauss(2, area=a)) for a in (False, True)
    )
    reference = plain.run(dataclasses.replace(problem, dt=problem.dt / finer), increments=path)["u"].values[
        :, -1
    ]
    errors = [
        np.linalg.norm(solver.run(problem, increments=path)["u"].values[:, -1] - reference)
        for solver in (plain, with_areas)
    ]
    assert errors[0] > 4 * errors[1]
    assert with_areas.verify_discrete(problem).residuals["2-form"] < 1e-11
