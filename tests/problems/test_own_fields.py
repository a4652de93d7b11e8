"""Fourier schemes solve typed equations in the user's own fields, whatever their action needs."""

import importlib.util
import warnings

import numpy as np
import pytest
import sympy as sp
from sympy import Abs, Eq, I, cos, exp, pi, sin

import msgen
from msgen import Fourier, Gauss, Model, Problem, Split, d, dt, dW, t, x, y

pytestmark = pytest.mark.filterwarnings("error::msgen.MsgenWarning")

TURN = {x: (0, 2 * pi)}
u, m = msgen.fields("u m")
START = sp.Rational(1, 5) + cos(x) / 4


def kdv():
    return Model.from_equations(d(u) + (6 * u * u.diff(x) + u.diff(x, 3)) * dt - dW / 5, [u], name="kdv")


def bbm():
    return Model.from_equations(d(u - u.diff(x, 2)) + (1 + u) * u.diff(x) * dt - dW / 5, [u], name="bbm")


def slope(values):
    k = np.fft.fftfreq(values.shape[-1], 1 / values.shape[-1])
    return np.fft.ifft(1j * k * np.fft.fft(values)).real


def test_transport_along_x_leaves_shallow_water_that_is_free_of_x_as_it_is():
    a, b, h = msgen.fields("a b h", (x, y))
    rates = {
        a: a * a.diff(x) + b * a.diff(y) + h.diff(x),
        b: a * b.diff(x) + b * b.diff(y) + h.diff(y),
        h: (h * a).diff(x) + (h * b).diff(y),
    }
    xi = sp.Symbol("xi", real=True)
    equations = [d(f) + rate * dt + xi * f.diff(x) * dW for f, rate in rates.items()]
    solver = msgen.generate(Model.from_equations(equations, [a, b, h], {xi: 1}), Fourier(), Gauss(2))
    initial = {h: 1, a: 0, b: 1e-6 * sin(y)}
    box = {x: (0, 2 * pi), y: (0, 2 * pi)}
    result = solver.run(Problem(box, 9, initial, t_end=0.5, dt=0.01, parameters={xi: [0, 0.2]}), seed=0)
    linear_wave = -1e-6 * np.sin(0.5) * np.cos(result["y"].values)
    np.testing.assert_allclose(
        result["h"].values[:, -1] - 1, np.broadcast_to(linear_wave, (2, 9, 9)), atol=2e-12
    )


@pytest.mark.parametrize("time", [Split(), Gauss(2)], ids=str)
def test_a_coupling_can_be_swept_through_zero(time):
    p, q = msgen.fields("p q", complex=True)
    a, b = sp.symbols("a b", real=True)
    equations = [
        I * p.diff(t) + p.diff(x, 2) + a * Abs(q) ** 2 * p,
        I * q.diff(t) + q.diff(x, 2) + b * Abs(p) ** 2 * q,
    ]
    exact = {p: exp(I * (x + (4 * a - 1) * t)), q: 2 * exp(I * b * t)}
    values = {a: [0, -0.25, 0.25, 0], b: [1, 1, 0, 0]}
    problem = Problem(TURN, 9, exact, t_end=0.5, dt=0.01, parameters=values, exact=exact)
    model = Model.from_equations(equations, [p, q], {a: 1, b: 1})
    assert (msgen.generate(model, Fourier(), time).run(problem)["error"].values < 1e-8).all()


@pytest.mark.parametrize(
    "initial", [{m: cos(x) / 2}, {u: cos(x) / 4}, {m: cos(x) / 2, u: cos(x) / 4}], ids=str
)
def test_data_may_be_in_any_fields_that_determine_the_rest(initial):
    equations = [m.diff(t) + u * m.diff(x) + 2 * m * u.diff(x), Eq(m, u - u.diff(x, 2))]
    solver = msgen.generate(Model.from_equations(equations, [m, u]), Fourier(), Gauss(2))
    start = solver.run(Problem(TURN, 31, initial, t_end=0.02, dt=0.01)).isel(member=0, time=0)
    np.testing.assert_allclose(start["u"], np.cos(start["x"]) / 4, atol=1e-13)
    np.testing.assert_allclose(start["m"], np.cos(start["x"]) / 2, atol=1e-13)


def test_a_delayed_response_splits():
    (psi,) = msgen.fields("psi", complex=True)
    response = msgen.multiplier(lambda k: 1 / (1 + I * k))
    model = Model.from_equations(Eq(I * d(psi), -response(Abs(psi) ** 2) * psi * dt), [psi])
    exact = {psi: sp.sqrt(2 + cos(x)) * exp(I * t * (2 + (cos(x) + sin(x)) / 2))}
    result = msgen.generate(model, Fourier(), Split()).run(Problem(TURN, 64, exact, 1, 0.1, exact=exact))
    assert (result["error"].values < 1e-12).all()


def test_a_wave_with_a_varying_mass_can_be_coupled_to_heat():
    """The sources make u = sin x cos t and θ = cos x exp(−t) the solution."""
    (theta,) = msgen.fields("theta")
    exact = {u: sin(x) * cos(t), theta: cos(x) * exp(-t)}
    sides = [
        (2 + cos(x)) * u.diff(t, 2) - u.diff(x, 2) + theta.diff(x),
        theta.diff(t) - theta.diff(x, 2) + u.diff(t, x),
    ]
    model = Model.from_equations([side - side.subs(exact).doit() for side in sides], [u, theta])
    problem = Problem(TURN, 15, exact | {u.diff(t): 0}, t_end=0.5, dt=0.01, exact=exact)
    result = msgen.generate(model, Fourier(), Gauss(2)).run(problem)
    assert (result["error"].values < 1e-8).all()
    np.testing.assert_allclose(result["u_t"][0, -1], -np.sin(result["x"]) * np.sin(0.5), atol=1e-8)


def test_the_curvature_of_a_noise_with_modes_can_drive_a_field():
    dB = msgen.wiener("B", modes=[cos(2 * x)])
    model = Model.from_equations(d(u) - dB.diff(x, 2), [u])
    exact = {u: sin(x) - 4 * cos(2 * x) * sp.Symbol("B[0]")}
    result = msgen.generate(model, Fourier()).run(Problem(TURN, 15, exact, 0.1, 0.01, exact=exact), seed=1)
    assert (result["error"].values < 1e-12).all()


@pytest.mark.parametrize("model", [kdv, bbm])
def test_a_warning_names_only_the_users_field(model):
    problem = Problem(TURN, 17, {u: 1 / (1.1 + cos(x))}, t_end=0.002, dt=0.001)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        msgen.generate(model(), Fourier(), Gauss(2)).run(problem, seed=0)
    assert {w.category for w in said} == {msgen.GridWarning}
    assert all(" u " in str(w.message) and "phi" not in str(w.message) for w in said)


@pytest.mark.parametrize("model", [kdv, bbm])
def test_the_two_form_is_kept_and_a_scheme_that_is_not_symplectic_loses_it(model):
    problem = Problem(TURN, 17, {u: START}, t_end=0.1, dt=0.05)
    report = msgen.generate(model(), Fourier(), Gauss(2)).verify_discrete(problem)
    assert report.ok and report.residuals["2-form"] > 0
    euler = msgen.generate(model(), Fourier(), msgen.Tableau([[1]], [1]), allow_nonsymplectic=True)
    assert euler.verify_discrete(problem).residuals["2-form"] > 1e-5


@pytest.mark.parametrize("make", [kdv, bbm])
def test_a_written_solver_takes_and_gives_the_fields_of_the_action(make, tmp_path):
    model = make()
    solver = msgen.generate(model, Fourier(), Gauss(2))
    spec = importlib.util.spec_from_file_location(model.name, solver.write(tmp_path))
    spec.loader.exec_module(written := importlib.util.module_from_spec(spec))
    assert [field.name for field in model.fields] == written.COMPONENTS

    increments = np.random.default_rng(0).normal(scale=0.1, size=(2, 5, 1))
    result = solver.run(Problem(TURN, 17, {u: START}, t_end=0.05, dt=0.01), increments=increments)
    points, expected = result["x"].values, result["u"].values[:, -1]
    phi = written.COMPONENTS.index("phi_u")
    initial = np.zeros((len(model.fields), 17))
    initial[0] = 0.2 + np.cos(points) / 4
    initial[phi] = 3 + 0.2 * points + np.sin(points) / 4
    momenta = [a for a in written.EVOLVING if a not in (0, phi)]
    initial[momenta] = 0.1 + np.cos(points) / 4
    end = written.solve(initial, increments, [(0, 2 * np.pi)], 0.01)[:, -1]

    mean = expected.mean(axis=1, keepdims=True)
    np.testing.assert_allclose(slope(end[:, phi] - mean * points) + mean, expected, atol=1e-12)
    np.testing.assert_allclose(end[:, phi, 0], 3, atol=1e-12)
    if momenta:
        np.testing.assert_allclose(end[:, momenta[0]], (expected - slope(slope(expected))) / 2, atol=1e-12)
    else:
        np.testing.assert_allclose(end[:, 0], expected, atol=1e-13)


@pytest.mark.parametrize("name", ["residual", "matrix"])
@pytest.mark.parametrize("space", [Gauss(1), Fourier()], ids=str)
def test_a_parameter_may_be_named_like_a_variable_of_the_generated_code(name, space):
    c = sp.Symbol(name, real=True)
    model = Model((u.diff(t) ** 2 - u.diff(x) ** 2 - c * u**2) / 2 * dt, [u], {c: 3})
    exact = {u: sin(x) * cos(2 * t)}
    problem = Problem(TURN, 65, exact | {u.diff(t): 0}, t_end=0.5, dt=0.01, exact=exact)
    assert (msgen.generate(model, space).run(problem)["error"].values < 2e-3).all()


@pytest.mark.parametrize("mixing", [[[1, 1], [1, -2]], [[1, 0], [3, 1]], [[0, 2], [1, 1]]], ids=str)
@pytest.mark.parametrize("depth", [0, sp.Rational(1, 2)])
def test_mixed_equations_with_operators_take_walls(mixing, depth):
    """A standing wave of (1 − ∂ₓ²) pₜ = qₓ and (1 − depth ∂ₓ²) qₜ = pₓ, in which p is odd and q is even."""
    p, q = msgen.fields("p q")
    first = d(p - p.diff(x, 2)) - q.diff(x) * dt
    second = d(q - depth * q.diff(x, 2)) - p.diff(x) * dt
    model = Model.from_equations([one * first + other * second for one, other in mixing], [p, q])
    walls = msgen.Dirichlet({p: 0})
    problem = Problem({x: (0, pi)}, 8, {p: sin(x), q: 0}, t_end=1, dt=0.02, boundary=walls)
    result = msgen.generate(model, Fourier(), Gauss(2)).run(problem)
    frequency = (2 * (1 + float(depth))) ** -0.5
    exact = np.cos(frequency) * np.sin(result["x"].values)
    np.testing.assert_allclose(result["p"].values[0, -1], exact, atol=1e-8)


def advection(field, noise):
    """The rate (ξf)ₓ/2 + ξfₓ/2, which keeps ∫|f|² and holds the slope of the noise."""
    return ((field * noise).diff(x) + field.diff(x) * noise) / 2


def viscous_kdv(noise):
    drift = u * u.diff(x) + u.diff(x, 3) - u.diff(x, 2) / 2
    return Model.from_equations(d(u) + drift * dt + advection(u, noise), [u]), {u: START}


def mixed_dirac_with_a_layer(noise):
    p, q = msgen.fields("p q", complex=True)
    loss = 1 + cos(x) + sin(x) / 2
    first = d(p) + (q.diff(x) + loss * p) * dt + advection(p, noise)
    second = d(q) + (p.diff(x) + loss * q) * dt + advection(q, noise)
    return Model.from_equations([first + second, first - 2 * second], [p, q]), {p: START, q: I * sin(x)}


@pytest.mark.parametrize("make", [viscous_kdv, mixed_dirac_with_a_layer])
def test_a_force_in_the_drift_does_not_bar_the_slope_of_a_noise(make):
    """The noise equals its modes typed one by one, even on a grid so coarse that products are aliased."""
    modes = [sin(x) / 8, cos(x) / 8]
    (whole,) = msgen.wiener("B", modes=modes)
    by_mode = sum(mode * noise for mode, noise in zip(modes, msgen.wiener("A B"), strict=True))
    increments = np.random.default_rng(0).normal(0, 0.1, size=(1, 10, 2))
    states = []
    for noise in (whole, by_mode):
        model, initial = make(noise)
        problem = Problem(TURN, 7, initial, t_end=0.1, dt=0.01)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", msgen.MsgenWarning)
            result = msgen.generate(model, Fourier(), Gauss(1)).run(problem, increments=increments)
        states.append([result[field.name].values for field in initial])
    np.testing.assert_allclose(*states, atol=1e-9)


def test_the_slope_of_a_table_can_vanish_on_the_walls_as_that_of_its_formula_does():
    points = np.linspace(0, np.pi, 61)
    states = []
    for profile in (cos(x) / 4, msgen.tabulated({x: points}, np.cos(points) / 4)):
        equation = d(u) - (u.diff(x, 2) + profile.diff(x) * u.diff(x)) * dt
        solver = msgen.generate(Model.from_equations(equation, [u]), Fourier(), Gauss(1))
        walls = msgen.Dirichlet({u.diff(x): 0})
        problem = Problem({x: (0, pi)}, 16, {u: START}, t_end=0.2, dt=0.01, boundary=walls)
        states.append(solver.run(problem)["u"].values)
    np.testing.assert_allclose(*states, atol=1e-6)
