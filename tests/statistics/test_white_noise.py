"""Multiplicative Itô white noise and filtered noise, against moments in closed form and plain solvers."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import sympy as sp
from periodic import Box, draw, integrate
from scipy.linalg import expm
from sympy import I, Piecewise, cos, exp, sin

import msgen
from msgen import Dirichlet, Exponential, Fourier, Gauss, InputError, Model, Problem, Split, d, dt, x

(u,) = msgen.fields("u")
(psi,) = msgen.fields("psi", complex=True)
dA, dB = msgen.wiener("A B", modes="white")
sigma, cutoff = sp.symbols("sigma cutoff", real=True)
TURN = {x: (0, 2 * sp.pi)}
HEAT = Model.from_equations(d(u) - u.diff(x, 2) * dt - sigma * u * dA, [u], {sigma: 1}, ito=True)
PROJECT = msgen.multiplier(lambda k: Piecewise((1, k**2 < cutoff**2), (0, True)))


@cache
def heat(space, time):
    return msgen.generate(HEAT, space, time)


def within_errors(samples, expected):
    return abs(samples.mean() - expected) < 4 * samples.std() / np.sqrt(samples.size)


@pytest.mark.parametrize(
    ("space", "time"),
    [(Fourier(), Split()), (Fourier(), Gauss(1)), (Fourier(), Exponential()), (Gauss(1), Gauss(1))],
    ids=repr,
)
@pytest.mark.parametrize("points", [8, 64])
def test_the_stochastic_heat_equation_keeps_its_mean(space, time, points):
    """On 64 points the step is far too long for the short waves. On 8, one wave too few would show."""
    problem = Problem(TURN, points, {u: 1}, 0.5, 0.005)
    result = heat(space, time).run(problem, members=4000, seed=1, threads=1, save_every=100)
    means = result.u.values[:, -1].mean(axis=1)
    assert within_errors(means, 1) and means.std() / np.sqrt(4000) < 0.006


def test_the_stochastic_heat_equation_has_the_second_moments_of_its_grid():
    """C = E[u uᵀ] obeys Ċ = LC + CL + δ(0) diag(C), where L is the second derivative on the grid."""
    box = Box(8)
    laplacian = box.D(np.eye(8), 2)
    generator = np.kron(laplacian, np.eye(8)) + np.kron(np.eye(8), laplacian)
    generator += np.diag(np.eye(8).ravel()) * 8 / (2 * np.pi)
    expected = (expm(generator / 2) @ np.ones(64)).reshape(8, 8)
    problem = Problem(TURN, 8, {u: 1}, 0.5, 0.005)
    for time in (Split(), Gauss(1)):
        final = heat(Fourier(), time).run(problem, members=8000, seed=2, threads=1).u.values[:, -1]
        assert within_errors((final**2).mean(axis=1), expected[0, 0])
        assert within_errors((final * np.roll(final, 1, axis=1)).mean(axis=1), expected[0, 1])


def test_split_is_the_plain_splitting_on_the_same_increments():
    box = Box(15)
    increments = draw(20, 0.01, 15)
    field = 1 + np.sin(box.x[0])
    delta = 15 / (2 * np.pi)
    for increment in increments[0]:
        field = box.apply(np.exp(-(box.k[0] ** 2) * 0.005), field)
        field *= np.exp(0.7 * np.sqrt(delta) * increment - 0.7**2 * delta * 0.01 / 2)
        field = box.apply(np.exp(-(box.k[0] ** 2) * 0.005), field)
    problem = Problem(TURN, 15, {u: 1 + sin(x)}, 0.2, 0.01, parameters={sigma: 0.7})
    result = heat(Fourier(), Split()).run(problem, increments=increments)
    assert abs(result.u.values[0, -1] - field).max() < 1e-12

    written = heat(Fourier(), Split())._kernel.module
    start = np.zeros((len(written.COMPONENTS), 15))
    start[0] = 1 + np.sin(box.x[0])
    options = {"parameters": [0.7, None], "modes": [{"white": np.full(15, np.sqrt(delta))}]}
    states = written.solve(start, increments, [(0, 2 * np.pi)], 0.01, **options)
    assert abs(states[0, -1, 0] - field).max() < 1e-12


def test_a_conserved_square_root_noise_keeps_the_mass_and_agrees_with_a_plain_solver():
    model = Model.from_equations(d(u) - u.diff(x, 2) * dt - (sp.sqrt(u) * dA).diff(x) / 20, [u], ito=True)
    box = Box(9)
    increments = draw(40, 0.001, 9)

    def rate(time, field, drive):
        return box.D(field, 2) + box.D(np.sqrt(field * 9 / (2 * np.pi)) * drive) / 20

    solver = msgen.generate(model, time=Exponential())
    problem = Problem(TURN, 9, {u: 2 + sin(x)}, 0.04, 0.001)
    final = solver.run(problem, increments=increments).u.values[0, -1]
    assert abs(final - integrate(rate, 2 + np.sin(box.x[0]), 0.001, increments[0])).max() < 1e-7
    assert abs(final.mean() - 2) < 1e-14
    with pytest.raises(InputError, match="Make x periodic"):
        solver.run(replace(problem, initial={u: 2}, boundary=Dirichlet({u.diff(x): 0})))


def test_grids_without_a_correction_at_each_point_are_refused():
    problem = Problem(TURN, 8, {u: 1}, 0.1, 0.01)
    with pytest.raises(InputError, match="without dealiasing"):
        heat(Fourier(dealias=True), Gauss(1)).run(problem)
    with pytest.raises(InputError, match="equal weight"):
        heat(Gauss(3), Gauss(1)).run(problem)


@cache
def projected_model():
    """The linear part of the stochastic projected Gross–Pitaevskii equation, at the temperature 1."""
    equation = d(psi) + (I + 1) * (psi - psi.diff(x, 2) / 2) * dt - PROJECT(dA + I * dB)
    return Model.from_equations(equation, [psi], {cutoff: 2.5})


@cache
def projected():
    return msgen.generate(projected_model(), time=Split())


def test_a_projected_noise_fills_each_mode_inside_the_cutoff_and_no_other():
    cutoffs = np.repeat([2.5, 3.5], 300)
    problem = Problem(TURN, 16, {psi: 0}, 5, 0.05, parameters={cutoff: cutoffs})
    final = projected().run(problem, members=600, seed=3, threads=1).psi.values[:, -1]
    power = 2 * np.pi * abs(np.fft.fft(final, norm="forward")) ** 2
    for j, k in enumerate(np.fft.fftfreq(16, 1 / 16)):
        assert (power[cutoffs < abs(k), j] < 1e-25).all()
        assert abs(k) > 3 or within_errors(power[cutoffs > abs(k), j], 1 / (1 + k**2 / 2))


def test_the_mean_rate_under_a_projected_noise_counts_the_waves_inside_the_cutoff():
    """From ψ = 0, each wave gains the mass 2 dt, and the energy 2k² dt."""
    model = projected_model()
    rates = {"mass": model.mean_rate(abs(psi) ** 2), "energy": model.mean_rate(abs(psi.diff(x)) ** 2)}
    observables = {f"rate_of_{name}": rate for name, rate in rates.items()}
    problem = Problem(TURN, 16, {psi: 0}, 0.05, 0.05, parameters={cutoff: [2.5, 3.5]})
    start = projected().run(problem, members=2, seed=0, observables=observables).isel(time=0)
    assert np.allclose(start["rate_of_mass"], [10, 14]) and np.allclose(start["rate_of_energy"], [20, 56])


def test_between_walls_a_filter_acts_on_the_series_of_its_equation():
    problem = Problem({x: (0, sp.pi)}, 16, {psi: 0}, 5, 0.05, boundary=Dirichlet({psi: 0}))
    result = projected().run(problem, members=1000, seed=4, threads=1)
    sines = np.sin(np.outer(result.x, np.arange(1, 16))) * np.sqrt(2 * np.pi) / 16
    power = abs(result.psi.values[:, -1] @ sines) ** 2
    assert within_errors(power[:, 0], 1 / 1.5) and within_errors(power[:, 1], 1 / 3)
    assert (power[:, 2:] < 1e-25).all()


def test_filters_of_white_noise_and_of_modes_agree_with_a_plain_solver():
    shapes = [exp(sin(x)), *(cos(k * x + k) for k in range(1, 18))]
    dM = msgen.wiener("M", modes=shapes)
    shift = msgen.multiplier(lambda k: exp(I * k - k**2 / 9))
    model = Model.from_equations(d(u) - u * shift(dA) / 5 - shift(dM) / 5 - dA / 9, [u])
    box = Box(45)
    table = np.array([sp.lambdify(x, shape)(box.x[0]) for shape in shapes])
    increments = draw(10, 0.01, 45 + len(shapes))

    def rate(time, field, drive):
        white = drive[:45] * np.sqrt(45 / (2 * np.pi))
        symbol = np.exp(1j * box.k[0] - box.k[0] ** 2 / 9)
        return field * box.apply(symbol, white) / 5 + box.apply(symbol, drive[45:] @ table) / 5 + white / 9

    result = msgen.generate(model, time=Gauss(3)).run(
        Problem(TURN, 45, {u: 1}, 0.1, 0.01), increments=increments
    )
    assert abs(result.u.values[0, -1] - integrate(rate, np.ones(45), 0.01, increments[0])).max() < 1e-9


def test_fields_that_need_different_corrections_warn_until_the_step_resolves_the_grid():
    model = Model.from_equations(d(psi) - I * psi.diff(x, 2) * dt - psi * dA, [psi], ito=True)
    solver = msgen.generate(model, Fourier(), Gauss(1))
    problem = Problem(TURN, 33, {psi: 1}, 0.2, 0.02)
    with pytest.warns(msgen.NoiseWarning, match="means may be off"):
        solver.run(problem, seed=0, threads=1)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message=".*means may be off")
        solver.run(replace(problem, dt=0.0001), seed=0, threads=1)
