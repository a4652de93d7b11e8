"""Runs of equations with integrals, or with functions of t beside fields, against SciPy and exact answers."""

import dataclasses
import runpy
from functools import cache, partial

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp
from sympy import Abs, Eq, I, conjugate, cos, sin

import msgen
from msgen import Dirichlet, Exponential, Fourier, Gauss, Model, Problem, Split, d, dt, dW, integral, t, x, y
from msgen.report.plots import figures

pytestmark = pytest.mark.filterwarnings("error::msgen.MsgenWarning")

(u,) = msgen.fields("u")
(psi,) = msgen.fields("psi", complex=True)
q, p, eta = msgen.fields("q p eta", coords=())
(a,) = msgen.fields("a", coords=(), complex=True)
gamma = sp.Symbol("gamma", real=True)

BOX = {x: (0, 2 * np.pi)}
POINTS = np.arange(32) * np.pi / 16
K = np.fft.fftfreq(32, 1 / 32)
WAVE = 1 + cos(x) / 2 + I * sin(2 * x) / 4
SCHEMES = [(Gauss(2), 1e-7), (Exponential(), 1e-7), (Split(), 2e-4)]


def laser(field, laplacian):
    gain = gamma / (1 + integral(Abs(field) ** 2))
    rate = I * laplacian + I * Abs(field) ** 2 * field + (gain - 1) * field
    return Model.from_equations([Eq(d(field), rate * dt)], [field], {gamma: 3})


@cache
def models(name):
    if name == "laser":
        return laser(psi, psi.diff(x, 2))
    if name == "particle":
        field = I * conjugate(psi) * d(psi) - (Abs(psi.diff(x)) ** 2 + cos(x - q) * Abs(psi) ** 2) * dt
        return Model(integral(field) + p * d(q) - p**2 / 2 * dt, [psi, q, p])
    if name == "kirchhoff":
        return Model.from_equations([Eq(u.diff(t, 2), (1 + integral(u.diff(x) ** 2)) * u.diff(x, 2))], [u])
    if name == "logistic":
        return Model.from_equations([Eq(d(u), (u.diff(x, 2) + (3 - integral(u)) * u) * dt)], [u])
    reaction = u - u**3
    rate = u.diff(x, 2) / 10 + reaction - integral(reaction) / integral(1)
    return Model.from_equations([Eq(d(u), rate * dt)], [u])


@cache
def solver(name, time):
    return msgen.generate(models(name), Fourier(), time)


def at_time(end, rate, start):
    return solve_ivp(lambda _, z: rate(z), (0, end), start, "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]


def second_derivative(values):
    return np.fft.ifft(-(K**2) * np.fft.fft(values))


def saturated_mass(start, gain, end):
    return at_time(end, lambda mass: 2 * (gain / (1 + mass) - 1) * mass, [start])[0]


PARTICLE = Problem(BOX, cells=32, initial={psi: WAVE, q: 0.3, p: 0.5}, t_end=1, dt=0.005)


@pytest.mark.parametrize(("time", "tolerance"), SCHEMES)
def test_a_particle_in_a_field_agrees_with_scipy(time, tolerance):
    def rate(z):
        field, place, momentum = z[:-2], z[-2].real, z[-1].real
        force = -2 * np.pi * np.mean(np.sin(POINTS - place) * abs(field) ** 2)
        return [*(1j * second_derivative(field) - 1j * np.cos(POINTS - place) * field), momentum, force]

    expected = at_time(1, rate, [*sp.lambdify(x, WAVE)(POINTS), 0.3, 0.5])
    result = solver("particle", time).run(PARTICLE)
    assert result["q"].dims == ("member", "time")
    found = [*result["psi"].values[0, -1], result["q"].values[0, -1], result["p"].values[0, -1]]
    assert abs(found - expected).max() < tolerance
    assert np.ptp(result["energy"].values) < 10 * tolerance
    assert np.ptp(result["mass"].values) < (1e-7 if time == Exponential() else 1e-11)


@pytest.mark.parametrize("time", [Gauss(2), Split()])
def test_steps_with_a_particle_are_symplectic(time):
    assert solver("particle", time).verify_discrete(PARTICLE).residuals["2-form"] < 1e-11


@pytest.mark.parametrize(("time", "tolerance"), SCHEMES)
def test_a_saturated_gain_follows_the_equation_of_its_mass(time, tolerance):
    gains = [2.0, 3.0, 10.0]
    problem = Problem(BOX, cells=32, initial={psi: WAVE / 2}, t_end=0.5, dt=0.0025, parameters={gamma: gains})
    mass = solver("laser", time).run(problem, observables={"N": Abs(psi) ** 2})["N"].values
    expected = [saturated_mass(mass[0, 0], gain, 0.5) for gain in gains]
    np.testing.assert_allclose(mass[:, -1], expected, rtol=tolerance)


def test_a_member_does_not_depend_on_how_long_the_others_take_to_settle():
    problem = Problem(BOX, cells=32, initial={psi: WAVE / 2}, t_end=0.1, dt=0.01)
    runs = [dataclasses.replace(problem, parameters={gamma: [0.5, other]}) for other in (0.6, 30)]
    first, second = (solver("laser", Split()).run(each)["psi"].values[0] for each in runs)
    assert np.array_equal(first, second)


def test_a_mean_in_two_dimensions_does_not_depend_on_the_threads():
    (field,) = msgen.fields("psi", complex=True, coords=(x, y))
    split = msgen.generate(laser(field, field.diff(x, 2) + field.diff(y, 2)), Fourier(), Split())
    start = {field: (1 + cos(x) * sin(2 * y) / 2) / 4}
    problem = Problem(BOX | {y: (0, np.pi)}, cells=(105, 81), initial=start, t_end=0.1, dt=0.005)
    one, two = (split.run(problem, observables={"N": Abs(field) ** 2}, threads=n) for n in (1, 2))
    assert np.array_equal(one["psi"].values, two["psi"].values)
    mass = one["N"].values[0]
    assert mass[-1] == pytest.approx(saturated_mass(mass[0], 3, 0.1), rel=1e-5)


@pytest.mark.parametrize(("time", "tolerance"), SCHEMES)
def test_conserved_allen_cahn_keeps_its_integral(time, tolerance):
    def rate(values):
        reaction = values - values**3
        return second_derivative(values).real / 10 + reaction - reaction.mean()

    problem = Problem(BOX, cells=32, initial={u: 0.3 + sin(x) / 2}, t_end=1, dt=0.01)
    result = solver("allen_cahn", time).run(problem)
    assert abs(result["u"].values[0, -1] - at_time(1, rate, 0.3 + np.sin(POINTS) / 2)).max() < tolerance
    assert np.ptp(result["integral_u"].values) < 1e-12


@pytest.mark.parametrize("time", [Gauss(2), Exponential()])
def test_one_mode_of_kirchhoffs_string_is_duffings_oscillator(time):
    start = {u: sin(x), u.diff(t): 0}
    problem = Problem({x: (0, np.pi)}, cells=16, initial=start, t_end=2, dt=0.01, boundary=Dirichlet({u: 0}))
    result = solver("kirchhoff", time).run(problem)
    amplitude, _ = at_time(2, lambda z: [z[1], -(1 + np.pi / 2 * z[0] ** 2) * z[0]], [1, 0])
    assert abs(result["u"].values[0, -1] - amplitude * np.sin(result["x"].values)).max() < 1e-7
    assert np.ptp(result["energy"].values) < 1e-7


@pytest.mark.parametrize(("time", "tolerance"), SCHEMES)
def test_the_integral_of_a_sine_series(time, tolerance):
    walls = Dirichlet({u: 0})
    problem = Problem({x: (0, np.pi)}, cells=64, initial={u: sin(x) / 4}, t_end=1, dt=0.01, boundary=walls)
    result = solver("logistic", time).run(problem)
    shape = np.sin(result["x"].values)
    (amplitude,) = at_time(1, lambda z: (2 - np.pi * shape.mean() * z) * z, [0.25])
    assert abs(result["u"].values[0, -1] - amplitude * shape).max() < tolerance


@pytest.mark.parametrize("time", [Gauss(2), Exponential(), Split(area=True)])
def test_a_coloured_noise_turns_the_phase_by_its_own_integral(time):
    """With dη = −η dt + dW, the integral of η is W − η + η(0)."""
    equations = [Eq(I * d(psi), (eta * psi - psi.diff(x, 2)) * dt), Eq(d(eta), -eta * dt + dW)]
    model = Model.from_equations(equations, [psi, eta])
    problem = Problem(BOX, cells=15, initial={psi: sp.exp(I * x), eta: 0.2}, t_end=1, dt=0.01)
    result = msgen.generate(model, Fourier(), time).run(problem, members=400, seed=0).isel(time=-1)
    phase = 1 + result["W"].values[:, 0] - result["eta"].values + 0.2
    assert abs(result["psi"].values[:, 0] - np.exp(-1j * phase)).max() < 1e-4
    assert result["eta"].values.var() == pytest.approx((1 - np.exp(-2)) / 2, rel=0.25)


@pytest.mark.parametrize("time", [Gauss(2), Split(area=True)])
def test_an_integral_in_itos_noise_makes_a_geometric_brownian_motion(time):
    equation = Eq(d(u), u.diff(x, 2) * dt + integral(u) / integral(1) * dW / 2)
    model = Model.from_equations([equation], [u], ito=True)
    problem = Problem(BOX, cells=16, initial={u: 1 + cos(x)}, t_end=1, dt=0.01)
    result = msgen.generate(model, Fourier(), time).run(problem, members=5, seed=0).isel(time=-1)
    expected = np.exp(result["W"].values / 2 - 1 / 8) + np.exp(-1) * np.cos(result["x"].values)
    assert abs(result["u"].values - expected).max() < 1e-5


def test_a_written_solver_takes_the_volume_from_its_domain(tmp_path):
    written = runpy.run_path(str(solver("logistic", Split()).write(tmp_path)))
    states = written["solve"](
        np.full((len(written["COMPONENTS"]), 8), 0.1), np.zeros((1, 100, 0)), [(0, 5)], 0.01
    )
    assert states[0, -1, 0, 0] == pytest.approx(at_time(1, lambda z: (3 - 5 * z) * z, [0.1])[0], rel=1e-4)


def test_a_particle_is_continued_from_a_store_and_drawn(tmp_path):
    start = PARTICLE.initial | {q: lambda rng: rng.normal()}
    whole = dataclasses.replace(PARTICLE, initial=start, t_end=0.2)
    run = partial(solver("particle", Gauss(2)).run, members=3, seed=1)
    run(dataclasses.replace(whole, t_end=0.1), out=tmp_path / "half.zarr")
    last = msgen.open_result(tmp_path / "half.zarr").isel(time=-1)
    result = run(dataclasses.replace(whole, initial={f: last[f] for f in ("psi", "q", "p")}, t_start=0.1))
    np.testing.assert_allclose(result["q"].values[:, -1], run(whole)["q"].values[:, -1], rtol=1e-12)
    labels = {axes.get_ylabel() for axes in figures(result)["ensemble"].axes}
    assert {"q", "p"} <= labels


def test_cells_are_refused_with_a_remedy():
    with pytest.raises(msgen.InputError, match=r"an integral over the domain.*Fourier\(\)"):
        msgen.generate(models("kirchhoff"), Gauss(2), Gauss(2))
