"""Under Exponential(), additive noise has its exact variance, and coefficients may change with time.

The equations are linear, so the covariance that one step adds is the sum of the squared responses to one
standard impulse in each Brownian motion, and in each area. That has no sampling error.
"""

import re
from contextlib import nullcontext
from functools import cache

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm, solve_continuous_lyapunov, solve_discrete_lyapunov

import msgen
from msgen import Exponential, d, dt, dW, t, x

pytestmark = pytest.mark.filterwarnings("error::msgen.MsgenWarning", "ignore::msgen.GridWarning")

(u,) = msgen.fields("u")
v = u.diff(t)
gamma, nu, delta, plain, conserved = sp.symbols("gamma nu delta plain conserved", real=True)
dB = msgen.wiener("B", modes="white")


def generated(equation, fields, parameters, area):
    model = msgen.Model.from_equations(equation, fields, parameters)
    return msgen.generate(model, time=Exponential(area))


def responses(solver, initial, cells, step, channels, area, **options):
    """Return one step from rest, with a member for each standard impulse."""
    # Two halves of a step, which have the increment √Δt and no area, or no increment and the area √(Δt/12).
    halves = [[0.5, 0.5], [3**-0.5, -(3**-0.5)]] if area else [[0.5, 0.5]]
    increments = np.einsum("ih,mc->imhc", halves, np.eye(channels)).reshape(-1, 2, channels) * np.sqrt(step)
    problem = msgen.Problem({x: (0, 2 * sp.pi)}, cells, initial, step, step, **options)
    return solver.run(problem, increments=increments)


def modes_of(result, name):
    """Return the final modes, scaled so that white noise gives each the variance 1 in unit time."""
    values = result[name].values[:, -1]
    return np.fft.fft(values) / values.shape[1] * np.sqrt(2 * np.pi)


@cache
def scalar_solver(area):
    drift = nu * u.diff(x, 2) - delta * u.diff(x, 3) - gamma * u
    equation = sp.Eq(d(u), drift * dt + plain * dB + conserved * dB.diff(x))
    return generated(equation, [u], dict.fromkeys([gamma, nu, delta, plain, conserved], 0), area)


@pytest.mark.parametrize("area", [False, True])
@pytest.mark.parametrize("step", [1e-3, 0.3, 50])
@pytest.mark.parametrize(
    "values",
    [
        {gamma: 1, nu: 1, plain: 1},
        {gamma: 0.1, delta: 2 * np.pi / 0.3, plain: 1},  # a step of 0.3 turns each mode by whole turns
        {delta: 1, plain: 1},
        {gamma: 0.5, nu: 0.2, conserved: 1},
    ],
    ids=["heat", "damped waves", "waves", "conserved"],
)
def test_each_mode_gains_its_exact_variance_in_a_step(area, step, values):
    with pytest.warns(msgen.NoiseWarning, match="highest mode") if conserved in values else nullcontext():
        result = responses(scalar_solver(area), {u: 0}, 12, step, 12, area, parameters=values)
    k = np.fft.fftfreq(12, 1 / 12)
    loss = values.get(gamma, 0) + values.get(nu, 0) * k**2
    gained = step if not loss.any() else -np.expm1(-2 * loss * step) / (2 * loss)
    power = values.get(plain, 0) + values.get(conserved, 0) * np.where(k == -6, 0, k**2)
    assert (np.abs(modes_of(result, "u")) ** 2).sum(axis=0) == pytest.approx(power * gained, 1e-9, 1e-20)


def test_a_highest_mode_that_conserved_noise_misses_is_named():
    def run(cells, values):
        return responses(scalar_solver(False), {u: 0}, cells, 0.3, cells, False, parameters=values)

    with pytest.warns(msgen.NoiseWarning, match="wavenumber 6, takes no noise, .* odd number of points"):
        run(12, {nu: 1, conserved: 1})
    with pytest.warns(msgen.NoiseWarning, match="lacks some of its stationary variance"):
        run(12, {nu: 1, conserved: 1, plain: 1})
    run(12, {nu: 1, plain: 1})
    variances = (np.abs(modes_of(run(13, {nu: 100, conserved: 10}), "u")) ** 2).sum(axis=0)
    assert variances[1:] == pytest.approx(0.5)


@cache
def wave_solver(area):
    """Its noise has three modes, whose spectra a step adds without a transform."""
    modes = [sp.S.One, sp.cos(5 * x), sp.sin(5 * x)]
    equation = sp.Eq(d(v), (u.diff(x, 2) - u - gamma * v) * dt + msgen.wiener("Z", modes=modes))
    return generated(equation, [u], {gamma: 1}, area)


@pytest.mark.parametrize("area", [False, True])
@pytest.mark.parametrize("step", [0.01, 1, 20])
def test_both_fields_of_a_damped_wave_have_their_stationary_variance(area, step):
    result = responses(wave_solver(area), {u: 0, v: 0}, 16, step, 3, area, parameters={gamma: 0.3})
    modes = np.stack([modes_of(result, "u"), modes_of(result, "u_t")], axis=1) / np.sqrt(2 * np.pi)
    for k, power in [(0, 1), (5, 0.5)]:
        matrix = np.array([[0, 1], [-1 - k**2, -0.3]])
        gained = modes[:, :, k].T @ modes[:, :, k].conj()
        stationary = solve_discrete_lyapunov(expm(step * matrix), gained)
        exact = solve_continuous_lyapunov(matrix, -np.diag([0, power]))
        assert np.diag(stationary).real == pytest.approx(np.diag(exact), rel=1e-7)


@pytest.mark.parametrize("area", [False, True])
def test_the_kicks_of_an_undamped_wave_follow_the_path(area):
    """The weights are changed for the variance, but a resolved mode must not notice."""
    problem = msgen.Problem({x: (0, 2 * sp.pi)}, 16, {u: 0, v: 0}, 1, 1 / 200, parameters={gamma: 0})
    increments = np.zeros((2, 200, 3))
    increments[:, :, 1] = 1 / 200
    result = wave_solver(area).run(problem, increments=increments)
    exact = (1 - np.cos(np.sqrt(26))) / 26 * np.cos(5 * result.x.values)
    assert result.u.values[0, -1] == pytest.approx(exact, abs=2e-6 if area else 1e-4)


@cache
def changing_solver():
    """A viscosity that changes is averaged over a step, and a dispersion map is in the integrating factor."""
    switch = sp.Piecewise((1, t < sp.Rational(1, 2)), (-3, True))
    drift = nu * (2 + sp.sin(t)) * u.diff(x, 2) - delta * switch * u.diff(x, 3) - u
    equation = sp.Eq(d(u), drift * dt + plain * dB)
    return generated(equation, [u], {nu: 0, delta: 0, plain: 0}, area=False)


def test_stiff_coefficients_that_change_with_time_do_not_cap_the_step():
    data = np.random.default_rng(0).normal(size=33)
    k = np.fft.fftfreq(33, 1 / 33)
    problem = msgen.Problem({x: (0, 2 * sp.pi)}, 33, {u: data}, 1, 0.05, parameters={nu: 0.5, delta: 1})
    exponent = -0.5 * (3 - np.cos(1)) * k**2 + 1j * k**3 * (0.5 - 1.5) - 1
    expected = np.fft.ifft(np.exp(exponent) * np.fft.fft(data)).real
    assert changing_solver().run(problem, members=2).u.values[0, -1] == pytest.approx(expected, abs=1e-7)


def test_a_mode_has_its_variance_under_a_stiff_viscosity_that_changes():
    result = responses(changing_solver(), {u: 0}, 33, 0.05, 33, False, parameters={nu: 2, plain: 1})

    def gained(k):
        def decay(s):
            return np.exp(-2 * (0.05 - s) - 4 * k**2 * (2 * (0.05 - s) + np.cos(s) - np.cos(0.05)))

        return quad(decay, 0, 0.05, points=[0.049])[0]

    variances = (np.abs(modes_of(result, "u")) ** 2).sum(axis=0)
    assert variances[:17] == pytest.approx([gained(k) for k in range(17)], rel=0.02)


def test_a_nonlinear_noise_is_stratonovich_and_keeps_its_fixed_points():
    """du = u(1 − u) ∘ dW has the solution 1/(1 + (1/u₀ − 1) exp(−W)), and order 2 with areas too."""
    solver = generated(sp.Eq(d(u), u * (1 - u) * dW), [u], {}, area=True)
    start = np.array([0, 0.1, 0.5, 0.9, 1])
    path = np.random.default_rng(0).normal(size=(128, 256, 1)) / 16
    growth = np.exp(path.sum(axis=1))
    exact = start * growth / (1 - start + start * growth)
    errors = []
    for steps in (16, 32, 64, 128):
        problem = msgen.Problem({x: (0, 1)}, 5, {u: start}, 1, 1 / steps)
        values = solver.run(problem, increments=path).u.values[:, -1]
        assert values[:, -1] == pytest.approx(1, abs=1e-12)
        errors.append(np.sqrt(np.mean((values - exact) ** 2)))
    assert -np.polyfit(np.arange(4), np.log2(errors), 1)[0] == pytest.approx(2, abs=0.25)


def test_a_wave_whose_speed_changes_is_followed_far_beyond_its_courant_limit():
    speed = 1 + sp.sin(t) / 5
    solver = generated(sp.Eq(d(v), speed**2 * u.diff(x, 2) * dt), [u], {}, area=False)
    problem = msgen.Problem({x: (0, 2 * sp.pi)}, 200, {u: sp.cos(x), v: 0}, 4, 0.05)

    def rate(time, state):
        return [state[1], -((1 + np.sin(time) / 5) ** 2) * state[0]]

    amplitude = solve_ivp(rate, (0, 4), [1, 0], rtol=1e-12, atol=1e-12).y[0, -1]
    result = solver.run(problem)
    assert result.u.values[0, -1] == pytest.approx(amplitude * np.cos(result.x.values), abs=1e-7)


def test_a_white_noise_that_multiplies_a_field_warns_until_the_step_resolves_the_grid():
    """The mean of du = uₓₓ dt + u ∘ dB/2 grows at the rate 1/(8Δx)."""
    solver = generated(sp.Eq(d(u), u.diff(x, 2) * dt + u * dB / 2), [u], {}, area=False)
    with pytest.warns(msgen.NoiseWarning, match="Use a dt below 0.014,"):
        solver.run(msgen.Problem({x: (0, 2 * sp.pi)}, 16, {u: 1}, 1, 0.25), members=2, seed=0)
    problem = msgen.Problem({x: (0, 2 * sp.pi)}, 16, {u: 1}, 1, 0.0125)
    means = solver.run(problem, members=2000, seed=0).u.values[:, -1].mean()
    assert means == pytest.approx(np.exp(1 / np.pi), rel=0.04)


@pytest.mark.parametrize("area", [False, True])
def test_a_quadratic_term_sees_the_variance_of_white_noise_within_the_step(area):
    """In the KPZ equation with a weak nonlinearity, the mean height grows by c⟨uₓ²⟩, to which all modes add.

    From rest a mode has k²|û|² = (1 − exp(−2k²t))/2. Its mean over the step is what Simpson's rule must find.
    """
    weak = 1e-6
    solver = generated(
        sp.Eq(d(u), (u.diff(x, 2) + gamma * u.diff(x) ** 2) * dt + dB), [u], {gamma: weak}, area
    )
    step = 0.01
    heights = responses(solver, {u: 0}, 15, step, 15, area).u.values[:, -1].mean(axis=1)
    linear = responses(solver, {u: 0}, 15, step, 15, area, parameters={gamma: 0}).u.values[:, -1].mean(axis=1)
    k = np.arange(1, 8)
    exact = (step + np.expm1(-2 * k**2 * step) / (2 * k**2)).sum() / (2 * np.pi)
    assert (heights - linear).sum() / weak == pytest.approx(exact, rel=2e-3)


def test_three_coupled_fields_have_their_variances_or_the_run_names_a_step_that_gives_them():
    """In linear fluctuating hydrodynamics every mode of every field has the variance 1."""
    fields = density, speed, heat = msgen.fields("r s q")
    dA = msgen.wiener("A", modes="white")
    equations = [
        d(density) + speed.diff(x) * dt,
        d(speed) + ((density + heat).diff(x) - speed.diff(x, 2) / 2) * dt - dA.diff(x),
        d(heat) + (speed.diff(x) - heat.diff(x, 2) / 2) * dt - dB.diff(x),
    ]
    solver = generated(equations, list(fields), {}, area=False)

    def variances(step):
        """Sum the squared responses to an impulse in the first step, over all later steps."""
        steps = round(60 / step)
        increments = np.zeros((18, steps, 18))
        increments[:, 0] = np.sqrt(step) * np.eye(18)
        problem = msgen.Problem({x: (0, 2 * sp.pi)}, 9, dict.fromkeys(fields, 0), steps * step, step)
        result = solver.run(problem, increments=increments, save_every=1)
        modes = np.fft.rfft([result[name].values for name in "rsq"])[..., 1:] / 9
        return 2 * np.pi * (np.abs(modes) ** 2).sum(axis=(1, 2))

    with pytest.warns(msgen.NoiseWarning, match="Modes of r, s, q") as caught:
        coarse = variances(1)
    least, most, safe = re.search(
        r"have (\S+) to (\S+) times .* below (\S+),", str(caught[0].message)
    ).groups()
    assert [float(least), float(most)] == pytest.approx([coarse.min(), coarse.max()], rel=0.01)
    assert variances(float(safe)) == pytest.approx(1, abs=0.03)
