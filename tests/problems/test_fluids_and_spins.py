"""Stochastic fluids and spins, typed as they are printed, against a plain solver in NumPy.

The plain solver takes Runge and Kutta's classical method through each step, along the chord of the path. Its
right sides are written in other forms than the typed ones.
"""

import dataclasses

import numpy as np
import pytest
import sympy as sp
from sympy import Eq, cos, pi, sin

import msgen
from msgen import Fourier, Gauss, Model, Problem, d, dt, dW, x, y

STEP = 0.005
STEPS = 20
SUBSTEPS = 4


class Box:
    """Derivatives and multipliers on a periodic grid."""

    def __init__(self, result, names, length=2 * np.pi):
        self.points = np.meshgrid(*(result[name].values for name in names), indexing="ij")
        waves = [2 * np.pi * np.fft.fftfreq(n, length / n) for n in self.points[0].shape]
        self.k = np.meshgrid(*waves, indexing="ij")
        self.k2 = sum(k**2 for k in self.k)

    def times(self, symbol, f):
        return np.fft.ifftn(symbol * np.fft.fftn(f)).real

    def D(self, f, i=0):
        return self.times(1j * self.k[i], f)

    def power(self, f, exponent):
        """Return (−Δ)^exponent f, without the mean."""
        return self.times(np.where(self.k2 > 0, self.k2, np.inf) ** exponent, f)

    def carried(self, stream, f):
        """Return −J(stream, f), as a divergence."""
        return self.D(self.D(stream, 1) * f, 0) - self.D(self.D(stream, 0) * f, 1)


def solved(model, initial, cells, space=Fourier(), length=2 * pi):  # noqa: B008
    """Return a run of one member with its increments, its solver and its problem."""
    assert model.forces == {}
    problem = Problem(dict.fromkeys(model.coords, (0, length)), cells, initial, STEPS * STEP, STEP)
    channels = model._structure.noises[0].channels
    increments = np.random.default_rng(0).normal(scale=np.sqrt(STEP), size=(1, STEPS, channels))
    solver = msgen.generate(model, space, Gauss(2))
    return solver.run(problem, increments=increments, threads=1), increments[0], solver, problem


def assert_agrees(result, names, increments, rate):
    """Compare the last state with that of dz/dt = rate(z, ΔW/Δt), which must have moved."""
    first, last = (np.array([result[name].values[0, n] for name in names]) for n in (0, -1))
    z = first
    h = STEP / SUBSTEPS
    for noise in np.repeat(increments / STEP, SUBSTEPS, axis=0):
        k1 = np.array(rate(z, noise))
        k2 = np.array(rate(z + h / 2 * k1, noise))
        k3 = np.array(rate(z + h / 2 * k2, noise))
        k4 = np.array(rate(z + h * k3, noise))
        z = z + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    assert np.abs(last - first).max() > 1e-2
    assert np.abs(last - z).max() < 1e-6


def J(a, b):
    return a.diff(x) * b.diff(y) - a.diff(y) * b.diff(x)


def lie(velocity, momentum):
    return velocity * momentum.diff(x) + 2 * momentum * velocity.diff(x)


u, m, rho = msgen.fields("u m rho")
q, psi, U, V, H = msgen.fields("q psi u v h", (x, y))
XI = (2 + sin(x)) / 10
EDDIES = cos(x) * cos(2 * y) + sin(2 * x + y) / 2


def test_camassa_holm_in_u():
    momentum = u - u.diff(x, 2)
    model = Model.from_equations(d(momentum) + lie(u, momentum) * dt + lie(XI, momentum) * dW, [u])
    result, increments, solver, problem = solved(model, {u: 1 + cos(x) / 4}, 48)
    box = Box(result, "x")

    def rate(z, noise):
        speed = z[0] + noise[0] * (2 + np.sin(box.points[0])) / 10
        m = box.times(1 + box.k2, z[0])
        return [box.times(1 / (1 + box.k2), -box.D(speed * m) - m * box.D(speed))]

    assert_agrees(result, ["u"], increments, rate)
    report = solver.verify_discrete(problem)
    assert not report.ok
    assert "no discrete law to verify" in str(report)
    assert report.residuals["2-form"] > 1e-11


def test_two_component_camassa_holm():
    equations = [
        d(m) + (lie(u, m) + rho * rho.diff(x)) * dt + lie(XI, m) * dW,
        d(rho) + (rho * u).diff(x) * dt + (rho * XI).diff(x) * dW,
        Eq(m, u - u.diff(x, 2)),
    ]
    model = Model.from_equations(equations, [m, rho, u])
    result, increments, solver, problem = solved(model, {m: 1 + cos(x) / 2, rho: 1 + sin(x) / 3}, 48)
    box = Box(result, "x")

    def rate(z, noise):
        speed = box.times(1 / (1 + box.k2), z[0]) + noise[0] * (2 + np.sin(box.points[0])) / 10
        return [-box.D(speed * z[0] + z[1] ** 2 / 2) - z[0] * box.D(speed), -box.D(speed * z[1])]

    assert_agrees(result, ["m", "rho"], increments, rate)
    report = solver.verify_discrete(problem)
    assert report.ok
    assert list(report.residuals) == ["integral_rho"]


def test_rotating_shallow_water():
    xi = sin(y) / 10  # along x
    equations = [
        d(U) + (U * U.diff(x) + V * U.diff(y) + H.diff(x) - V) * dt + xi * U.diff(x) * dW,
        d(V)
        + (U * V.diff(x) + V * V.diff(y) + H.diff(y) + U) * dt
        + (xi * (V.diff(x) + 1) + U * xi.diff(y)) * dW,
        d(H) + ((H * U).diff(x) + (H * V).diff(y)) * dt + xi * H.diff(x) * dW,
    ]
    initial = {U: sin(y) / 5, V: cos(x) / 5, H: 1 + cos(x + y) / 5}
    result, increments, _, _ = solved(Model.from_equations(equations, [U, V, H]), initial, 24)
    box = Box(result, "xy")

    def rate(z, noise):
        u, v, h = z
        kick = noise[0] * np.sin(box.points[1]) / 10
        vorticity = 1 + box.D(v, 0) - box.D(u, 1)
        bernoulli = h + (u**2 + v**2) / 2 + kick * u
        return [
            vorticity * v - box.D(bernoulli, 0),
            -vorticity * (u + kick) - box.D(bernoulli, 1),
            -box.D(h * (u + kick), 0) - box.D(h * v, 1),
        ]

    assert_agrees(result, ["u", "v", "h"], increments, rate)


def test_euler_with_200_modes():
    waves = [(a, b) for a in range(1, 11) for b in range(-5, 5)]
    modes = [f(a * x + b * y) / (4 * (a**2 + b**2) ** 2) for a, b in waves for f in (cos, sin)]
    dZ = msgen.wiener("Z", modes=modes)
    equations = [d(q) + J(psi, q) * dt + J(dZ, q), Eq(psi.diff(x, 2) + psi.diff(y, 2), q)]
    model = Model.from_equations(equations, [q, psi])
    result, increments, solver, problem = solved(model, {q: EDDIES}, 64, Fourier(dealias=True))
    box = Box(result, "xy")
    X, Y = box.points
    profiles = [f(a * X + b * Y) / (4 * (a**2 + b**2) ** 2) for a, b in waves for f in (np.cos, np.sin)]
    profiles = np.array(profiles)

    def rate(z, noise):
        return [box.carried(np.tensordot(noise, profiles, 1) - box.power(z[0], -1), z[0])]

    assert_agrees(result, ["q"], increments, rate)
    assert "keeps no 2-form" in result.attrs["keeps"]
    assert "linear and quadratic ones to round-off" in result.attrs["keeps"]
    report = solver.verify_discrete(problem)
    assert report.ok
    assert set(report.residuals) == {"integral_q", "square_q"}


@pytest.mark.filterwarnings("error::msgen.ConstraintWarning")
def test_surface_quasi_geostrophic_flow():
    """The constraint leaves the constant of ψ free, as a Laplacian would. That is worth no warning."""
    root = msgen.multiplier(lambda k, l: sp.sqrt(k**2 + l**2))
    equations = [d(q) + J(psi, q) * dt + J(sin(x) * sin(y) / 10, q) * dW, Eq(root(psi), q)]
    model = Model.from_equations(equations, [q, psi])
    result, increments, solver, problem = solved(model, {q: EDDIES}, 40)
    box = Box(result, "xy")
    X, Y = box.points

    def rate(z, noise):
        return [box.carried(box.power(z[0], -1 / 2) + noise[0] * np.sin(X) * np.sin(Y) / 10, z[0])]

    assert_agrees(result, ["q"], increments, rate)
    assert abs(result["psi"].mean(["x", "y"])).max() < 1e-14
    assert "With Fourier(dealias=True)" in result.attrs["keeps"]
    assert list(solver.verify_discrete(problem).residuals) == ["integral_q"]


@pytest.fixture(scope="module")
def wire():
    file = msgen.load("landau_lifshitz")
    return file, msgen.generate(file.model, file.space, file.time)


def test_landau_lifshitz(wire):
    file, solver = wire
    assert file.model.forces == {}
    problem = dataclasses.replace(file.problem, cells=135, dt=STEP, t_end=STEPS * STEP)
    modes = file.model.noises[0].modes
    increments = np.random.default_rng(0).normal(scale=np.sqrt(STEP), size=(1, STEPS, len(modes)))
    result = solver.run(problem, increments=increments, threads=1)
    box = Box(result, "x", length=32)
    profiles = np.array([sp.lambdify(x, mode)(box.points[0]) + 0 * box.points[0] for mode in modes])

    def rate(z, noise):
        field = [box.times(-box.k2, component) for component in z]
        field[0] += 0.03 * noise @ profiles
        field[2] += z[2]
        return np.cross(field, z, axis=0)

    assert_agrees(result, ["m1", "m2", "m3"], increments[0], rate)
    assert abs(result["m1"] ** 2 + result["m2"] ** 2 + result["m3"] ** 2 - 1).max() < 1e-13


def test_the_bundled_soliton_precesses_at_its_rate(wire):
    file, solver = wire
    result = solver.run(dataclasses.replace(file.problem, t_end=1, parameters={"sigma": 0}), threads=1)
    first, last = (result["m1"] + 1j * result["m2"]).values[0, [0, -1]]
    assert np.abs(last - first * np.exp(1j / 4)).max() < 1e-4
