"""The step on cells with moving jumps, odd units, areas, forces, and members that differ."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import reference
import sympy as sp
from sympy import Abs, I, conjugate

import msgen
from msgen import Gauss, Problem, d, dt, dW, t, x

pytestmark = pytest.mark.filterwarnings("ignore::msgen.MsgenWarning")
TURN = {x: (0, 2 * sp.pi)}
phi, u, v, w = msgen.fields("phi u v w")
psi, chi = msgen.fields("psi chi", complex=True)
gamma, f, k, c = sp.symbols("gamma f k c", real=True)


def increments(steps, step, members=1):
    return np.random.default_rng(0).normal(scale=np.sqrt(step), size=(members, steps, 1))


def end(solver, problem, **options):
    return solver.run(problem, **options or {"seed": 0}).isel(member=0, time=-1)


@cache
def kdv():
    """du + (6 u uₓ + uₓₓₓ + γ u) dt = f dt + (1 + cos x) dW."""
    L = w * (phi.diff(x) - u) + v**2 / 2 - v * u.diff(x) + u**3 + f * phi
    action = u * d(phi) / 2 + L * dt + phi * (1 + sp.cos(x)) * dW
    model = msgen.Model(action, [phi, u, v, w], {f: 0.7, gamma: 0}, forces={phi: -gamma * u * dt})
    return msgen.generate(model, Gauss(1), Gauss(2))


@pytest.mark.parametrize("damping", [0, 0.8])
def test_jump_of_a_potential_follows_sources_that_have_a_mean(damping):
    initial = {phi: x / 2 + sp.sin(x) / 4, u: (2 + sp.cos(x)) / 4}
    problem = Problem(TURN, 401, initial, 0.1, 0.004, msgen.Periodic({phi: sp.pi}), {gamma: damping})
    path = increments(25, 0.004)
    found = end(kdv(), problem, increments=path)
    grid = np.arange(32) * np.pi / 16

    def rate(values, derivative, drive):
        return (
            0.7
            + drive * (1 + np.cos(grid))
            - derivative(3 * values**2, 1)
            - derivative(values, 3)
            - damping * values
        )

    expected = reference.spectral(rate, (2 + np.cos(grid)) / 4, 0.004, path[0, :, 0], found["x"].values)
    assert abs(found["u"].values - expected).max() < 1e-5
    slope = np.gradient(found["phi"].values, found["x"].values, edge_order=2)
    assert abs(slope - expected).max() < 1e-2


def test_moving_jump_survives_a_checkpoint_and_needs_no_initial_value():
    Stepper, path = kdv()._kernel.module.Stepper, increments(4, 0.01, members=2)
    initial = np.zeros((4, 27))
    initial[1] = 0.5
    whole, resumed = (Stepper(initial, [(0, 2 * np.pi)], 0.01, members=2) for _ in range(2))
    whole.advance(path[:, :2])
    resumed.restore(whole.checkpoint())
    for stepper in (whole, resumed):
        stepper.advance(path[:, 2:])
    np.testing.assert_array_equal(whole.state(), resumed.state())
    mean = 0.5 + 0.7 * 0.04 + path.sum(axis=(1, 2))
    np.testing.assert_allclose(resumed.moving_jumps()[:, 0, 0], 2 * np.pi * mean, atol=1e-12)


@cache
def pair():
    """Two solitons. chi is measured in units of 1/√k, and c couples them."""
    a, b = Abs(psi) ** 2, k * Abs(chi) ** 2
    H = Abs(psi.diff(x)) ** 2 + k * Abs(chi.diff(x)) ** 2 - a**2 - f * b**2 - c * a * b
    action = I * conjugate(psi) * d(psi) + I * k * conjugate(chi) * d(chi) - H * dt
    return msgen.generate(msgen.Model(action, [psi, chi], {k: 1, c: 0, f: 1}))


@pytest.mark.parametrize(
    ("size", "parameters"),
    [(1e-9, {k: 1e18, c: 1}), (1e12, {k: 1e-24, c: 1}), (1e-12, {f: 1e24, c: 0})],
    ids=str,
)
def test_each_field_converges_on_its_own_scale(size, parameters):
    def solution(size, parameters):
        initial = {psi: sp.sech(x) / 1000, chi: 1.5 * size * sp.sech(x)}
        problem = Problem({x: (-15, 15)}, 128, initial, 2, 0.1, parameters=parameters)
        return end(pair(), problem)["chi"].values / size

    assert abs(solution(size, parameters) - solution(1, {c: parameters[c]})).max() < 1e-11


@pytest.mark.parametrize(
    "boundary", [msgen.Periodic(), msgen.Dirichlet({psi: 0, u: 0})], ids=["ring", "ends"]
)
def test_round_off_of_a_strong_field_stays_out_of_a_weak_one(boundary):
    def solution(size):
        problem = Problem(TURN, 25, {psi: size * sp.sin(x), u: sp.sin(x), v: 0}, 0.5, 0.05, boundary)
        return end(probe_in_a_wave(), problem)["psi"].values

    assert not solution(0).any()
    assert abs(solution(1e-9) * 1e9 - solution(1e-15) * 1e15).max() < 1e-12


@cache
def probe_in_a_wave():
    H = Abs(psi.diff(x)) ** 2 + u * Abs(psi) ** 2 + (v**2 - w**2) / 2 + w * u.diff(x)
    action = I * conjugate(psi) * d(psi) + v * d(u) - H * dt + c * v * u.diff(x) * dW
    return msgen.generate(msgen.Model(action, [psi, u, v, w], {c: 0.02}))


def test_field_that_is_only_round_off_settles():
    """a and 3b are equal but for round-off, and only their difference drives q."""
    a, b, q, p_a, p_b, p_q = fields = msgen.fields("a b q p_a p_b p_q")
    H = (p_a**2 + p_b**2 / 9 + p_q**2) / 2 + a**4 + (3 * b) ** 4 + q * sp.sin(a - 3 * b)
    model = msgen.Model(p_a * d(a) + p_b * d(b) + p_q * d(q) - H * dt, fields)
    start = np.zeros((6, 16))
    start[0] = np.cos(np.arange(16))
    start[1] = start[0] / 3
    stepper = msgen.generate(model)._kernel.module.Stepper(start, [(0, 1)], 0.1)
    stepper.advance(np.zeros((1, 50, 0)))
    assert 0 < abs(stepper.state()[0, 2]).max() < 1e-13 and stepper.rescued == 0


@pytest.mark.parametrize("seed", range(4))
def test_units_change_neither_a_wave_under_transport_nor_its_law(seed):
    """Such waves run either way, so they take the reflections, which are sensitive to the rows' scales."""
    solver, X, T, U = transported_wave(), *10.0 ** np.random.default_rng(seed).uniform(-12, 12, 3)

    def solution(X, T, U):
        initial = {u: U * sp.sin(x / X), v: U / T * sp.cos(2 * x / X)}
        parameters = {c: (X / T) ** 2, f: (U / T) ** 2, k: 1 / U, gamma: X / T**0.5}
        problem = Problem({x: (0, 2 * np.pi * X)}, 24, initial, T, T / 10, parameters=parameters)
        assert solver.verify_discrete(problem).ok
        return end(solver, problem, increments=increments(10, T / 10))["u"].values / U

    assert abs(solution(X, T, U) - solution(1, 1, 1)).max() < 1e-11


@cache
def transported_wave():
    L = w**2 / (2 * c) - v**2 / 2 - w * u.diff(x) + f * sp.cos(k * u)
    action = v * d(u) + L * dt + gamma * v * u.diff(x) * dW
    return msgen.generate(msgen.Model(action, [u, v, w], dict.fromkeys([c, f, k, gamma], 1)))


def test_increment_at_which_the_values_at_the_ends_nearly_degenerate():
    """At ΔW = −Δt the flux vanishes, and the value at the ends, w + v ΔW/(Δt + ΔW), has a pole."""
    flux = sp.cosh(w) - w * u.diff(x)
    action = v * d(u) + (flux - v**2 / 2 - u**4) * dt + (flux + v * u.diff(x)) * dW
    solver = msgen.generate(msgen.Model(action, [u, v, w]))
    problem = Problem(TURN, 15, {u: sp.sin(x), v: sp.cos(x)}, 0.1, 0.1)
    near, nearer = (end(solver, problem, increments=[[[gap - 0.1]]])["u"].values for gap in (1e-5, 1e-6))
    assert abs(near - nearer).max() < 1e-4


def test_logarithmic_nonlinearity_where_the_field_is_zero_or_round_off():
    density = Abs(psi) ** 2
    H = Abs(psi.diff(x)) ** 2 - density * (sp.log(density) - 1)
    solver = msgen.generate(msgen.Model(I * conjugate(psi) * d(psi) - H * dt, [psi]))
    gausson = sp.exp((1 - x**2) / 2)
    problem = Problem({x: (-12, 12)}, 480, {psi: sp.Piecewise((gausson, Abs(x) < 8), (0, True))}, 1, 0.01)
    found = end(solver, problem)
    assert abs(found["psi"] - sp.lambdify(x, gausson)(found["x"].values)).max(skipna=False) < 2e-3


def test_areas_give_each_stage_the_slope_of_the_parabola():
    """A path that is linear in each half of a step has the area (δW₁ − δW₂)/4."""
    model = msgen.load("nls_dispersion").model
    p, q = model.fields[:2]
    initial = {p: 0.6 + 0.3 * sp.cos(x), q: 0.4 * sp.sin(2 * x)}
    problem, fine = Problem(TURN, 21, initial, 0.15, 0.05, parameters={"epsilon": 0.1}), increments(6, 0.025)
    solver = msgen.generate(model, Gauss(1), Gauss(2, area=True))
    result = solver.run(problem, increments=fine)
    first, last = np.array([result[field.name].values[0, [0, -1]] for field in model.fields]).swapaxes(0, 1)
    halves, equations, tableaux = (
        fine.reshape(3, 2),
        reference.nls("dispersion"),
        map(reference.gauss, (1, 2)),
    )
    path, areas = halves.sum(axis=1, keepdims=True), halves @ [[0.25], [-0.25]]
    expected = reference.collocation(equations, first, (0, 2 * np.pi), 0.05, path, *tableaux, areas=areas)
    assert abs(expected - equations.M @ last).max() < 1e-9
    assert abs(end(solver, problem, increments=path[None])["p"].values - last[0]).max() > 1e-4
    assert solver.verify_discrete(problem).ok


@cache
def damped_nls(r):
    H = Abs(psi.diff(x)) ** 2 - Abs(psi) ** 4
    action = I * conjugate(psi) * d(psi) - H * dt + sp.cos(x) * Abs(psi) ** 2 * dW
    model = msgen.Model(action, [psi], {gamma: 0.5}, forces={psi: I * gamma * psi * dt})
    return msgen.generate(model, Gauss(1), Gauss(r))


@pytest.mark.parametrize("rate", [0.5, -0.2, 300])
@pytest.mark.parametrize("r", [1, 2])
def test_loss_takes_the_mass_at_its_exact_rate(r, rate):
    problem = Problem(TURN, 32, {psi: 1 + sp.sin(x) / 2}, 0.5, 0.05, parameters={gamma: rate})
    result = damped_nls(r).run(problem, seed=0, save_every=1)
    mass = (abs(result["psi"].values[0]) ** 2).sum(axis=-1)
    np.testing.assert_allclose(mass, mass[0] * np.exp(-2 * rate * result["time"].values), rtol=1e-11)
    report = damped_nls(r).verify_discrete(problem)
    assert report.ok and "conformal" in str(report)


@cache
def string_with_friction():
    model = msgen.Model(
        (u.diff(t) ** 2 - u.diff(x) ** 2) / 2 * dt, [u], {gamma: 1}, forces={u: -gamma * d(u)}
    )
    return msgen.generate(model, Gauss(3), Gauss(2))


@pytest.mark.parametrize(("friction", "tolerance"), [(0.5, 1e-6), (30, 2e-4), (5000, 3e-7)])
def test_friction_of_any_stiffness(friction, tolerance):
    slow = (-friction + np.sqrt(friction**2 - 4 + 0j)) / 2
    initial = {u: sp.sin(x), u.diff(t): slow.real * sp.sin(x)}
    problem = Problem({x: (0, sp.pi)}, 24, initial, 2, 0.05, msgen.Dirichlet({u: 0}), {gamma: friction})
    found = end(string_with_friction(), problem)
    assert abs(found["u"] - np.sin(found["x"]) * np.exp(2 * slow).real).max() < tolerance
    assert ("lingers" in found.attrs.get("warnings", "")) == (friction > 1000)
    report = string_with_friction().verify_discrete(problem)
    assert report.ok == (friction < 40) and ("only for dt up to" in str(report)) != report.ok


def test_members_may_differ_and_start_later():
    solver, frictions, sizes = string_with_friction(), np.array([0.0, 2.0, 90.0]), np.array([1.0, -2.0, 0.5])
    boundary = msgen.Dirichlet({u: (sp.sin(t - 1) ** 2, 0)})
    problem = Problem(
        {x: (0, sp.pi)}, 8, {u: c * sp.sin(x), u.diff(t): 0}, 1.5, 0.1, boundary, {c: 1}, t_start=1
    )
    together = solver.run(replace(problem, parameters={gamma: frictions, c: sizes}), seed=0)["u"].values[
        :, -1
    ]
    earlier = replace(problem, boundary=msgen.Dirichlet({u: (sp.sin(t) ** 2, 0)}), t_start=0, t_end=0.5)
    for row, friction, size in zip(together, frictions, sizes, strict=True):
        alone = end(solver, replace(earlier, parameters={gamma: friction, c: size}))
        np.testing.assert_allclose(row, alone["u"], atol=1e-13)


def test_forces_that_hold_slopes_and_keep_no_two_form():
    """An absorbing layer and a steepening term, in a Klein–Gordon equation."""
    action = v * d(u) + ((w**2 - v**2 - u**2) / 2 - w * u.diff(x)) * dt
    model = msgen.Model(action, [u, v, w], forces={u: (u * u.diff(x) - (1 + sp.cos(x)) * v) * dt})
    problem = Problem(TURN, 21, {u: sp.sin(x), v: 0}, 0.5, 0.02)
    solver, grid = msgen.generate(model, Gauss(3), Gauss(2)), np.arange(32) * np.pi / 16
    found = end(solver, problem)

    def rate(z, derivative, drive):
        return [z[1], derivative(z[0], 2) - z[0] + z[0] * derivative(z[0], 1) - (1 + np.cos(grid)) * z[1]]

    expected = reference.spectral(rate, np.array([np.sin(grid), 0 * grid]), 0.5, [0], found["x"].values)
    assert abs(found["u"].values - expected[0]).max() < 1e-5
    report = solver.verify_discrete(problem)
    assert not report.ok and "forces are a source" in str(report)
