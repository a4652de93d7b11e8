"""Under Split, a damped linear field with additive noise has its stationary variance in every mode.

The equations are linear, so a mode's variance is the sum of its squared responses to one standard impulse in
each Brownian motion at each earlier step. That has no sampling error.
"""

import dataclasses
import re
from functools import cache

import numpy as np
import pytest
import scipy.fft
import scipy.special
import sympy as sp
from scipy.linalg import solve_continuous_lyapunov
from sympy import Eq, I, cos, exp, pi, sin

import msgen
from msgen import d, dt, t, x, y, z

pytestmark = pytest.mark.filterwarnings("error::msgen.MsgenWarning")
both_schemes = pytest.mark.parametrize("area", [False, True], ids=["plain", "area"])

u, w, q = msgen.fields("u w q")
v = u.diff(t)
(psi,) = msgen.fields("psi", complex=True)
dB = msgen.wiener("B", modes="white")
gamma, nu, a, b = sp.symbols("gamma nu a b", real=True)


def split(equations, fields, parameters, area):
    model = msgen.Model.from_equations(equations, fields, parameters)
    return msgen.generate(model, msgen.Fourier(), msgen.Split(area))


def line(initial, cells, step, steps, **options):
    return msgen.Problem({x: (0, 2 * pi)}, cells, initial, t_end=steps * step, dt=step, **options)


def responses(solver, problem, area, channels):
    """Return the run whose members each have one standard impulse, in the first step."""
    # Two halves of a step, which have the increment √Δt and no area, or no increment and the area √(Δt/12).
    halves = [[0.5, 0.5], [3**-0.5, -(3**-0.5)]] if area else [[0.5, 0.5]]
    increments = np.zeros((len(halves), channels, 2 * problem.steps, channels))
    increments[:, :, :2] = np.einsum("ih,mc->imhc", halves, np.eye(channels)) * np.sqrt(problem.dt)
    return solver.run(problem, increments=increments.reshape(-1, *increments.shape[2:]), save_every=1)


def in_modes(values, bases):
    """Return the orthonormal coefficients over the last axes, in a Fourier, a cosine or a sine series."""
    transforms = {"fourier": scipy.fft.fft, "cosine": scipy.fft.dct, "sine": scipy.fft.dst}
    for axis, basis in enumerate(bases, -len(bases)):
        values = transforms[basis](values, axis=axis, norm="ortho")
    return values


def wavenumbers(cells, basis):
    """Return them for an interval of length 2π."""
    if basis == "fourier":
        return np.fft.fftfreq(cells, 1 / cells)
    return (np.arange(cells) + (basis == "sine")) / 2


def variances(field, bases=("fourier",)):
    """Return the variance of each mode, in units in which white noise adds 1 in unit time."""
    volume = np.prod(2 * np.pi / np.array(field.shape[2:]))
    return (abs(in_modes(np.asarray(field), bases)) ** 2).sum(axis=(0, 1)) * volume


@cache
def heat(coords, area):
    (field,) = msgen.fields("u", coords=coords)
    laplacian = sum(field.diff(coord, 2) for coord in coords)
    return field, split([Eq(d(field), (laplacian - gamma * field) * dt + dB)], [field], {gamma: 1}, area)


@pytest.mark.parametrize(
    ("cells", "bases", "area"),
    [
        ((15,), ["fourier"], False),
        ((16,), ["fourier"], False),
        ((15,), ["fourier"], True),
        ((16,), ["fourier"], True),
        ((9,), ["sine"], False),
        ((10,), ["cosine"], False),
        ((10,), ["sine"], True),
        ((9,), ["cosine"], True),
        ((4, 5), ["fourier", "sine"], True),
        ((5, 4), ["cosine", "fourier"], True),
        ((3, 4, 4), ["fourier"] * 3, False),
    ],
    ids=str,
)
@pytest.mark.parametrize("step", [0.25, 20.0])
def test_the_heat_equation(cells, bases, area, step):
    coords = (x, y, z)[: len(cells)]
    field, solver = heat(coords, area)
    options = {}
    for coord, basis in zip(coords, bases, strict=True):
        if basis != "fourier":
            options["boundary"] = msgen.Dirichlet(
                {field if basis == "sine" else field.diff(coord): {coord: 0}}
            )
    domain = dict.fromkeys(coords, (0, 2 * pi))
    problem = msgen.Problem(domain, cells, {field: 0}, t_end=60 * step, dt=step, **options)
    result = responses(solver, problem, area, np.prod(cells))
    squares = sum(k**2 for k in np.ix_(*map(wavenumbers, cells, bases)))
    np.testing.assert_allclose(variances(result.u, bases), 1 / (2 + 2 * squares), rtol=1e-10)


@both_schemes
def test_a_complex_field_with_dispersion_and_a_pump(area):
    """The pump makes the pointwise part take the uniform loss. The two noises are real."""
    rate = (0.1 + I) * psi.diff(x, 2) + psi.diff(x, 3) / 5 - gamma * psi + a
    noise = dB + 2 * I * msgen.wiener("C", modes="white")
    solver = split([Eq(d(psi), rate * dt + noise)], [psi], {gamma: 1, a: 0}, area)
    for loss in (1, 500):
        problem = line({psi: 0}, 12, 0.3, 50, parameters={gamma: loss})
        exact = 5 / (2 * loss + 0.2 * wavenumbers(12, "fourier") ** 2)
        np.testing.assert_allclose(variances(responses(solver, problem, area, 24).psi), exact, rtol=1e-10)


@cache
def wave(area):
    force = u.diff(x, 2) - u - gamma * v + nu * v.diff(x, 2) + a * u**3
    return split([Eq(d(v), force * dt + dB)], [u], {gamma: 1, nu: 0, a: 0}, area)


@both_schemes
@pytest.mark.parametrize("basis", ["fourier", "sine"])
@pytest.mark.parametrize(
    ("friction", "viscosity", "step", "steps"),
    [(1, 0, 0.05, 500), (0.1, 0, np.pi / np.sqrt(10), 250), (0.5, 0.3, 0.4, 150), (30, 0, 5, 80)],
    ids=["resolved", "half a turn", "viscous", "overdamped"],
)
def test_a_wave_with_friction_or_viscosity(area, basis, friction, viscosity, step, steps):
    options = {"boundary": msgen.Dirichlet({u: 0})} if basis == "sine" else {}
    problem = line({u: 0, v: 0}, 8, step, steps, parameters={gamma: friction, nu: viscosity}, **options)
    result = responses(wave(area), problem, area, 8)
    squares = wavenumbers(8, basis) ** 2
    kinetic = 1 / (2 * friction + 2 * viscosity * squares)
    np.testing.assert_allclose(variances(result.u_t, [basis]), kinetic, rtol=1e-8)
    np.testing.assert_allclose(variances(result.u, [basis]), kinetic / (1 + squares), rtol=1e-8)
    if area:  # two kicks to the step give the whole covariance, in which u and its velocity are independent
        products = in_modes(result.u.values, [basis]) * in_modes(result.u_t.values, [basis]).conj()
        assert abs(products.sum(axis=(0, 1))).max() < 1e-8


@both_schemes
def test_two_fields_coupled_by_first_derivatives(area):
    equations = [
        Eq(d(u), (w.diff(x) - u) * dt + dB),
        Eq(d(w), (u.diff(x) + w.diff(x) / 2 - 3 * w) * dt + 2 * msgen.wiener("C", modes="white")),
    ]
    result = responses(split(equations, [u, w], {}, area), line({u: 0, w: 0}, 9, 0.7, 20), area, 18)
    matrices = [np.array([[-1, 1j * k], [1j * k, 0.5j * k - 3]]) for k in wavenumbers(9, "fourier")]
    exact = [solve_continuous_lyapunov(A, -np.diag([1, 4 + 0j])).diagonal().real for A in matrices]
    np.testing.assert_allclose(np.transpose([variances(result.u), variances(result.w)]), exact, rtol=1e-9)


def test_a_noise_with_modes_and_a_coefficient_in_x_and_t():
    modes = [sp.S.One, cos(x), sin(3 * x), cos(5 * x)]
    noise = (2 + sin(x)) * exp(-b * t) * msgen.wiener("B", modes=modes)
    solver = split([Eq(d(u), (u.diff(x, 2) - u) * dt + noise)], [u], {b: 0}, False)
    points = 2 * np.pi * np.arange(24) / 24
    shapes = np.array([sp.lambdify(x, (2 + sin(x)) * mode)(points) for mode in modes])
    exact = variances(shapes[:, None]) / (2 + 2 * wavenumbers(24, "fourier") ** 2)
    for fading in (0, 0.1):
        result = responses(solver, line({u: 0}, 24, 0.5, 30, parameters={b: fading}), False, 4)
        np.testing.assert_allclose(variances(result.u), exact * np.exp(-fading * 0.5), atol=1e-11)


def test_a_loss_whose_symbol_is_a_special_function():
    loss = msgen.multiplier(lambda k: 2 + sp.besselj(0, k))
    result = responses(
        split([Eq(d(u), -loss(u) * dt + dB)], [u], {}, False), line({u: 0}, 7, 1, 10), False, 7
    )
    exact = 1 / (4 + 2 * scipy.special.j0(wavenumbers(7, "fourier")))
    np.testing.assert_allclose(variances(result.u), exact, rtol=1e-10)


def test_a_field_without_derivatives_that_has_a_stiff_loss_and_a_pump():
    solver = split([Eq(d(u), (a - 1000 * u) * dt + dB)], [u], {a: 0}, False)
    np.testing.assert_allclose(variances(responses(solver, line({u: 0}, 4, 0.01, 4), False, 4).u), 1 / 2000)


@cache
def langevin(area):
    return split([Eq(d(u), (u.diff(x, 2) - u - b * u**3) * dt + sp.sqrt(2) * dB)], [u], {b: 1}, area)


def gibbs_samples(cells, length, count):
    """Draw from exp(−∫ (uₓ² + u²)/2 + u⁴/4 dx) exactly, by rejecting draws of its Gaussian part."""
    rng = np.random.default_rng(0)
    k = 2 * np.pi * np.fft.fftfreq(cells, length / cells)
    white = rng.normal(size=(count, cells)) * np.sqrt(cells / length)
    gaussian = np.fft.ifft(np.fft.fft(white) / np.sqrt(1 + k**2)).real
    return gaussian[rng.random(count) < np.exp(-length * (gaussian**4).mean(axis=1) / 4)]


@both_schemes
def test_a_nonlinear_langevin_field_samples_its_gibbs_measure(area):
    """The highest mode decays by exp(−12) in a step."""
    problem = msgen.Problem({x: (0, 2)}, 16, {u: 0}, t_end=200, dt=0.02)
    result = langevin(area).run(problem, members=16, seed=0, save_every=25)
    power = (abs(np.fft.rfft(result.u.values[:, 10:])) ** 2).mean(axis=(0, 1))
    gibbs = (abs(np.fft.rfft(gibbs_samples(16, 2, 100_000))) ** 2).mean(axis=0)
    np.testing.assert_allclose(power, gibbs, rtol=0.06)


def test_weighted_kicks_depend_neither_on_the_other_members_nor_on_what_is_saved():
    frictions = np.geomspace(0.01, 15, 10)
    increments = np.random.default_rng(0).normal(size=(10, 12, 8)) / 5
    problem = line({u: sin(x), v: 0}, 8, 0.05, 6, parameters={gamma: frictions, a: -1})
    swept = wave(True).run(problem, increments=increments, save_every=1)
    for member in (0, 9):
        one = dataclasses.replace(problem, parameters={gamma: frictions[member], a: -1})
        alone = wave(True).run(one, increments=increments[member : member + 1], save_every=6)
        assert np.array_equal(alone.u_t[0, -1], swept.u_t[member, -1])


def test_uniform_damping_takes_the_two_form_at_its_exact_rate_beside_the_noise():
    rate = I * psi.diff(x, 2) + I * sp.Abs(psi) ** 2 * psi - 2 * psi
    solver = split([Eq(d(psi), rate * dt + dB)], [psi], {}, False)
    report = solver.verify_discrete(line({psi: sin(x)}, 8, 0.1, 4))
    assert report.residuals["2-form"] < 1e-13


def test_a_checkpoint_holds_what_the_modes_are_owed():
    module = langevin(True)._kernel.module
    start = np.zeros((len(module.COMPONENTS), 8))
    increments, areas = np.random.default_rng(0).normal(size=(2, 3, 6, 8)) / 10
    options = {"modes": [{"white": np.ones(8)}], "members": 3}
    first, second = (module.Stepper(start, [(0, 1)], 0.01, **options) for _ in range(2))
    first.advance(increments[:, :2], areas[:, :2])
    second.restore(first.checkpoint())
    for stepper in (first, second):
        stepper.advance(increments[:, 2:], areas[:, 2:])
    assert np.array_equal(first.state(), second.state())


@pytest.mark.parametrize(("area", "order"), [(False, 1), (True, 2)])
def test_a_damped_wave_keeps_its_strong_order(area, order):
    """The reference is the classical Runge–Kutta method on the straight pieces of the path."""
    increments = np.random.default_rng(1).normal(size=(16, 2048, 5)) / np.sqrt(2048)
    squares = wavenumbers(5, "fourier") ** 2

    def rates(state, noise):
        position, velocity = state
        diffused = np.fft.ifft(-squares * np.fft.fft(position + velocity / 10)).real
        return np.array([velocity, diffused - position - position**3 - 2 * velocity + noise])

    state = np.zeros((2, 16, 5))
    for noise in increments.swapaxes(0, 1) * 2048 / np.sqrt(2 * np.pi / 5):
        slopes = [0]
        for node in (0, 0.5, 0.5, 1):
            slopes.append(rates(state + node * slopes[-1] / 2048, noise))
        state = state + (slopes[1] + 2 * slopes[2] + 2 * slopes[3] + slopes[4]) / 6 / 2048
    counts = [16, 32, 64, 128]
    errors = []
    for steps in counts:
        problem = line({u: 0, v: 0}, 5, 1 / steps, steps, parameters={gamma: 2, nu: 0.1, a: -1})
        result = wave(area).run(problem, increments=increments, save_every=steps)
        errors.append(np.linalg.norm([result.u[:, -1], result.u_t[:, -1]] - state))
    assert -np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(order, abs=0.2)


def test_a_variance_that_cannot_be_had_is_named_with_its_size_and_a_remedy():
    """A loss that varies in time is taken at the points, where the weights do not allow for it."""
    rate = u.diff(x, 2) - 100 * exp(a * t) * u
    solver = split([Eq(d(u), rate * dt + dB)], [u], {a: 0}, False)
    exact = 1 / (200 + 2 * wavenumbers(8, "fourier") ** 2)
    with pytest.warns(msgen.NoiseWarning) as caught:
        coarse = responses(solver, line({u: 0}, 8, 0.02, 10), False, 8)
    (warning,) = caught
    pattern = r"modes of u with \|k\| from 0 to 4 .* (\d+)%.* below (\S+)\."
    least, safe = re.search(pattern, str(warning.message)).groups()
    assert int(least) == round(100 * (variances(coarse.u) / exact).min())
    fine = responses(solver, line({u: 0}, 8, float(safe), 100), False, 8)
    np.testing.assert_allclose(variances(fine.u), exact, rtol=0.03)


def test_a_stiff_nonlinear_pull_is_reported_at_the_end():
    """About u = 1 the Allen–Cahn equation pulls back at the rate 800, though at u = 0 it does not."""
    solver = split([Eq(d(u), (u.diff(x, 2) + 400 * (u - u**3)) * dt + dB / 100)], [u], {}, False)
    with pytest.warns(msgen.NoiseWarning, match="modes of u") as caught:
        solver.run(line({u: 0.1}, 8, 0.01, 10), seed=0)
    safe = float(re.search(r"below (\S+)\.", str(caught[0].message))[1])
    result = solver.run(line({u: 1}, 8, safe, 4000), members=8, seed=0, save_every=10)
    exact = np.sum(1e-4 / (1600 + 2 * wavenumbers(8, "fourier") ** 2)) / (2 * np.pi)
    assert result.u[:, 10:].var() == pytest.approx(exact, rel=0.05)


def test_batches_that_judge_the_step_differently_give_only_the_strictest_warning():
    """The members settle at u = 1 to different degrees, so each batch finds a pull of its own."""
    solver = split([Eq(d(u), (u.diff(x, 2) + 400 * (u - u**3)) * dt + dB / 100)], [u], {}, False)

    def said(*heights):
        starts = np.repeat(heights, 16)[:, None] * np.ones(8)
        with pytest.warns(msgen.MsgenWarning) as caught:
            solver.run(line({u: starts}, 8, 0.002, 1), seed=0)
        return [str(warning.message) for warning in caught if warning.category is msgen.NoiseWarning]

    assert said(0.6) != said(1.0)
    assert said(0.6, 1.0, 0.6) == said(1.0)
