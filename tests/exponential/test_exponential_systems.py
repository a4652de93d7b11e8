"""Exponential() on systems with constraints, complex fields and walls; what it transforms, and refuses."""

import dataclasses
from functools import cache

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp
from sympy import cos, pi, sin

import msgen
from msgen import Dirichlet, Exponential, d, dt, dW, t, x, y, z
from msgen.algebra.calculus import substitute, total_derivative
from msgen.schemes.exponential.semilinear import semilinear_system

pytestmark = pytest.mark.filterwarnings("error::msgen.MsgenWarning")

u, w, h = msgen.fields("u w h")
(psi,) = msgen.fields("psi", complex=True)
U, V, P, omega, stream = msgen.fields("U V P omega stream", (x, y))
SQUARE = {x: (0, 2 * pi), y: (0, 2 * pi)}
from_equations = msgen.Model.from_equations


def laplacian(f):
    return sum(f.diff(coordinate, 2) for coordinate in f.args[1:])


def incompressible_flow(velocity, pressure, noises):
    coordinates = pressure.args[1:]
    equations = []
    for component, coordinate, noise in zip(velocity, coordinates, noises, strict=True):
        advection = sum(a * component.diff(b) for a, b in zip(velocity, coordinates, strict=True))
        forces = laplacian(component) / 10 - advection - pressure.diff(coordinate)
        equations.append(sp.Eq(d(component), forces * dt + noise))
    equations.append(sum(a.diff(b) for a, b in zip(velocity, coordinates, strict=True)))
    return from_equations(equations, [*velocity, pressure])


@cache
def flow_solver():
    """The noise is the sum of a gradient, which the pressure takes, and of the curl of sin x sin y."""
    noises = [(sin(2 * x) - sin(x) * cos(y)) * dW, cos(x) * sin(y) * dW]
    return msgen.generate(incompressible_flow([U, V], P, noises), time=Exponential())


def plain_vorticity_solver(start, rate_of_noise, t_end):
    """Return the final velocity of that flow, on a path with a constant slope."""
    n = len(start)
    kx, ky = np.meshgrid(*[np.fft.fftfreq(n, 1 / n)] * 2, indexing="ij")
    X, Y = np.meshgrid(*[2 * np.pi * np.arange(n) / n] * 2, indexing="ij")
    inverse = -1 / np.where(kx**2 + ky**2 == 0, np.inf, kx**2 + ky**2)

    def applied(symbol, values):
        return np.fft.ifft2(symbol * np.fft.fft2(values)).real

    def velocity(vorticity):
        return applied(-1j * ky * inverse, vorticity), applied(1j * kx * inverse, vorticity)

    def rate(_, flat):
        q = flat.reshape(n, n)
        a, b = velocity(q)
        change = applied(-(kx**2 + ky**2) / 10, q) - a * applied(1j * kx, q) - b * applied(1j * ky, q)
        return (change - 2 * np.sin(X) * np.sin(Y) * rate_of_noise).ravel()

    solution = solve_ivp(rate, (0, t_end), start.ravel(), rtol=1e-9, atol=1e-10)
    return velocity(solution.y[:, -1].reshape(n, n))


@pytest.mark.parametrize("between_walls", [False, True])
def test_a_flow_with_a_pressure_agrees_with_its_vorticity_form(between_walls):
    """Between free-slip walls the flow is a quarter of the periodic one, at the centres of its cells."""
    potential = sin(x) * sin(2 * y) / 2 + sin(2 * x) * sin(y) / 3
    initial = {U: -potential.diff(y), V: potential.diff(x)}
    problem = msgen.Problem(SQUARE, 32, initial, t_end=0.2, dt=0.002)
    if between_walls:
        walls = Dirichlet({U: {x: 0}, V: {y: 0}})
        problem = dataclasses.replace(problem, domain={x: (0, pi), y: (0, pi)}, cells=16, boundary=walls)
    result = flow_solver().run(problem, increments=np.full((1, 100, 1), 0.004))

    X, Y = np.meshgrid(*[2 * np.pi * np.arange(64) / 64] * 2, indexing="ij")
    vorticity = sp.lambdify((x, y), potential.diff(x, 2) + potential.diff(y, 2))(X, Y)
    points = slice(1, 32, 2) if between_walls else slice(0, 64, 2)
    for name, expected in zip("UV", plain_vorticity_solver(vorticity, 2, 0.2), strict=True):
        assert result[name].values[0, -1] == pytest.approx(expected[points, points], abs=1e-7)


def test_threads_that_share_a_member_change_nothing():
    problem = msgen.Problem(SQUARE, 96, {U: sin(y) + cos(2 * y), V: cos(x)}, t_end=0.1, dt=0.02)
    alone, shared = (flow_solver().run(problem, seed=0, threads=threads) for threads in (1, 2))
    assert shared.U.values == pytest.approx(alone.U.values, abs=1e-14)


def test_stochastic_dispersion_and_a_nonlocal_potential_follow_a_plain_solver():
    """The potential is a second level of each stage, and the noise turns the highest mode by 8 in a step."""
    kinetic = psi.diff(x, 2) * (dt + dW)
    equations = [sp.I * d(psi) + kinetic - w * psi * dt, w.diff(x, 2) - w + sp.Abs(psi) ** 2]
    solver = msgen.generate(from_equations(equations, [psi, w]), time=Exponential())
    start = (1 + cos(x) / 3) * sp.exp(sp.I * sin(x) / 2)
    result = solver.run(
        msgen.Problem({x: (0, 2 * pi)}, 41, {psi: start}, 1, 0.01), increments=[[[0.02]] * 100]
    )

    k = np.fft.fftfreq(41, 1 / 41)

    def rate(_, values):
        potential = np.fft.ifft(np.fft.fft(abs(values) ** 2) / (1 + k**2))
        return 1j * (np.fft.ifft(-3 * k**2 * np.fft.fft(values)) - potential * values)

    expected = solve_ivp(rate, (0, 1), result.psi.values[0, 0], "DOP853", rtol=1e-11, atol=1e-11).y[:, -1]
    assert result.psi.values[0, -1] == pytest.approx(expected, abs=1e-7)


def cahn_hilliard(f):
    return from_equations(
        sp.Eq(d(f), sum((f**3 - f - laplacian(f) / 25).diff(c, 2) for c in f.args[1:]) * dt), [f]
    )


def test_cahn_hilliard_keeps_its_mass_and_settles_on_the_kink():
    solver = msgen.generate(cahn_hilliard(u), time=Exponential())
    walls = Dirichlet({u.diff(x): 0})
    problem = msgen.Problem({x: (-2, 2)}, 96, {u: sin(pi * x / 4)}, t_end=20, dt=0.01, boundary=walls)
    result = solver.run(problem)
    assert abs(result.u.values[0, -1].mean()) < 1e-15
    assert result.u.values[0, -1] == pytest.approx(np.tanh(result.x.values * 5 / np.sqrt(2)), abs=1e-5)


@pytest.mark.parametrize("name", ["kdv", "sine_gordon"])
def test_a_declared_potential_and_a_kink_follow_their_exact_solutions(name):
    """The first has a jump that is rebuilt from its slope, and the second a fixed one."""
    file = msgen.load(name)
    problem = dataclasses.replace(file.problem, t_end=1, dt=0.01)
    result = msgen.generate(file.model, time=Exponential()).run(problem, members=2, seed=0)
    assert result.error.values.max() < 1e-6


def test_a_flux_may_change_by_a_constant_across_a_jump():
    """The kink of the overdamped sine-Gordon equation stands still. Half of its jump does change sin u."""
    model = from_equations(d(u) - (u.diff(x, 2) - sp.sin(u)) * dt, [u])
    solver = msgen.generate(model, time=Exponential())

    def run(share):
        boundary = msgen.Periodic(jump={u: share * 2 * sp.pi})
        start = 1 - share + share * 4 * sp.atan(sp.exp(x))
        return solver.run(msgen.Problem({x: (-20, 20)}, 256, {u: start}, 1, 0.1, boundary), members=2)

    values = run(1).u.values
    assert values[:, -1] == pytest.approx(values[:, 0], abs=1e-7)
    with pytest.warns(msgen.DataWarning, match="equations change when u changes by its jump"):
        run(sp.S.Half)


def test_a_multiplier_that_vanishes_on_constants_leaves_a_gauge_as_a_laplacian_does():
    """In surface quasi-geostrophic flow, a single shell of wavenumbers is steady."""
    modulus = msgen.multiplier(lambda k, m: sp.sqrt(k**2 + m**2))
    jacobian = stream.diff(x) * omega.diff(y) - stream.diff(y) * omega.diff(x)
    model = from_equations([d(omega) + jacobian * dt, modulus(stream) - omega], [omega, stream])
    solver = msgen.generate(model, time=Exponential())
    square = {x: (0, 2 * sp.pi), y: (0, 2 * sp.pi)}
    shell = sp.sin(2 * x) + sp.cos(2 * y)
    result = solver.run(msgen.Problem(square, 12, {omega: shell}, 0.2, 0.1), members=2)
    assert result[stream.name].values == pytest.approx(result[omega.name].values / 2, abs=1e-13)
    with pytest.warns(msgen.ConstraintWarning, match="source of zero mean"):
        solver.run(msgen.Problem(square, 12, {omega: 1 + shell}, 0.2, 0.1), members=2)


def vorticity_equation():
    jacobian = stream.diff(x) * omega.diff(y) - stream.diff(y) * omega.diff(x)
    return from_equations([d(omega) + jacobian * dt, laplacian(stream) - omega], [omega, stream])


def camassa_holm():
    m = u - u.diff(x, 2)
    return from_equations(d(m) + (u * m.diff(x) + 2 * m * u.diff(x)) * dt, [u])


def flow_in_three_dimensions():
    *velocity, pressure = msgen.fields("a b c p", (x, y, z))
    return incompressible_flow(velocity, pressure, [0, 0, 0])


@pytest.mark.parametrize(
    ("make_model", "transforms"),
    [
        (lambda: cahn_hilliard(U), 2),
        (lambda: from_equations(d(h) + (h**3 * h.diff(x, 3)).diff(x) * dt, [h]), 3),
        (lambda: from_equations(d(u) - d(u.diff(x, 2)) + (1 + u) * u.diff(x) * dt, [u]), 2),
        (lambda: from_equations([d(u) + w * u.diff(x) * dt, h * w - 1, h - 2 - u**2], [u, w, h]), 3),
        (camassa_holm, 4),
        (vorticity_equation, 4),
        (flow_in_three_dimensions, 9),
    ],
)
def test_a_stage_takes_no_more_transforms_than_a_solver_written_by_hand(make_model, transforms):
    system = semilinear_system(make_model()._evolution, dealiased=False)
    assert sum(len(level.inputs) + len(level.outputs) for level in system.levels) == transforms


@pytest.mark.parametrize("seed", range(6))
def test_a_new_spelling_has_the_terms_of_the_old_one(seed):
    """The equation is random, and its terms are compared on one polynomial."""
    random = np.random.default_rng(seed)
    variables = [U, U**2, U.diff(x), U.diff(y), U.diff(y, 2), sin(x) * U, sp.exp(U)]

    def product():
        return sp.Mul(*(variables[i] for i in random.integers(len(variables), size=2)))

    rate = product().diff(x, 2) + product().diff(y) + product() * int(random.integers(2))
    structure = from_equations(d(U) - rate * dt, [U])._evolution
    jet = structure.jet
    spelling = semilinear_system(structure, dealiased=False).transforms.spelling
    whole = sp.Add(*(total_derivative(term, jet, *directions) for (_, directions), term in spelling.items()))
    value = x**4 * y / 3 + x * y**5 - y
    on_value = substitute(whole, jet, {0: value.xreplace(dict(zip((x, y), jet.x, strict=True)))})
    found = on_value.xreplace(dict(zip(jet.x, (0.3, 0.7), strict=True)))
    expected = rate.subs(U, value).doit().subs({x: 0.3, y: 0.7})
    assert float(found) == pytest.approx(float(expected), rel=1e-12)


@pytest.mark.parametrize(
    ("equations", "fields", "reason"),
    [
        ([d(u) + w.diff(x) * dt, w - ((2 + cos(x)) * w.diff(x)).diff(x) - u], [u, w], "is not linear in"),
        ([d(u) + w.diff(x) * dt, w + w**3 - u], [u, w], "is not linear in"),
        ([sp.Eq(u.diff(x, t), sin(u))], [u], "Only a hidden constraint fixes the mean of u"),
    ],
)
def test_a_constraint_that_needs_an_iteration_is_refused_and_gauss_takes_it(equations, fields, reason):
    model = from_equations(equations, fields)
    with pytest.raises(
        msgen.InputError, match=rf"Exponential\(\) cannot step.*{reason}.*Use Gauss\(2\) in time"
    ):
        msgen.generate(model, time=Exponential())
    assert msgen.generate(model, msgen.Fourier(), msgen.Gauss(2)).source


def test_a_constant_share_of_the_wrong_parity_is_refused_and_the_remedy_works():
    problem = msgen.Problem({x: (0, pi)}, 32, {u: sin(x)}, 0.1, 0.01, boundary=Dirichlet({u: 0}))

    def run(speed):
        model = from_equations(d(u) + (speed * u.diff(x) - u.diff(x, 2)) * dt, [u])
        return msgen.generate(model, time=Exponential()).run(problem)

    with pytest.raises(msgen.InputError, match="wrong parity about the walls"):
        run((1 - cos(2 * x)) / 2)
    assert not run(sin(x) ** 2).status.any()
