"""Itô's formula under d(), against forms derived by hand, exact solutions and Euler–Maruyama."""

import numpy as np
import pytest
from sympy import Abs, Eq, I, Matrix, cos, exp, log, sin

import msgen
from msgen import InputError, Model, Problem, d, dt, dW, t, x

h, u, v = msgen.fields("h u v")
(psi,) = msgen.fields("psi", complex=True)
dA = msgen.wiener("A")
dB = msgen.wiener("B", modes=[1, sin(x)])
dV = msgen.wiener("V", modes="white")
VARIANCE = 1 + sin(x) ** 2
u_t, u_x = u.diff(t), u.diff(x)

# The fields, the equations in Itô's calculus, and the same in Stratonovich's.
PAIRS = {
    "function": ([u], [d(log(u)) - dW], [d(u) - u * dW]),
    "coefficient": ([u], [d(u) / u - dW], [d(u) - u * dW + u / 2 * dt]),
    "power": ([u], [d(u**2) - u**2 * dW], [d(u) - u / 2 * dW + u / 4 * dt]),
    "product": ([h, u], [d(h) - h * dW, d(h * u) - h * dW], [d(h) - h * (dW - dt / 2), d(h * u) - d(h)]),
    "product rule": (
        [h, u],
        [d(h) - dW, h * d(u) + u * d(h)],
        [d(h) - dW, d(h * u) + u / h * dt],
    ),
    "both at once": ([u], [u * d(u**2) - u**3 * dW], [d(u) - u / 2 * dW + u / 4 * dt]),
    "explicit t and x": ([u], [d(exp(t * x + u)) - dW], [d(u) + x * dt - exp(-t * x - u) * dW]),
    "two noises": ([u], [d(log(u)) - dW - u * dA], [d(log(u)) - dW - u * dA + u**2 / 2 * dt]),
    "modes": ([u], [d(u**3) - u**3 * dB], [d(u**3) - u**3 * (dB - VARIANCE / 2 * dt)]),
    "white noise": ([u], [d(log(u)) - dV], [d(u) - u * dV]),
    "matrix": (
        [h, u],
        [d(Matrix([h, h * u])) - Matrix([dW, dA])],
        [d(h) - dW, d(h * u) - dA],
    ),
    "slope under d": (
        [u, v],
        [d(u) - sin(x) * dW, d(v) - d(u * u_x)],
        [d(u) - sin(x) * dW, d(v) - (u * cos(x) + u_x * sin(x)) * dW],
    ),
    "slope of d": (
        [u, v],
        [d(u) - sin(x) * dW, d(v) - d(u**2).diff(x) / 2],
        [d(u) - sin(x) * dW, d(v) - (u * cos(x) + u_x * sin(x)) * dW],
    ),
    "coefficient of a slope": (
        [u, v],
        [d(u) - sin(x) * dW, d(v) - u * d(u_x)],
        [d(u) - sin(x) * dW, d(v) - u * cos(x) * dW + sin(x) * cos(x) / 2 * dt],
    ),
    "modulus": (
        [psi, v],
        [d(psi) - I * psi * dW, d(v) - d(Abs(psi) ** 2)],
        [d(psi) - I * psi * dW - psi / 2 * dt, d(v) - Abs(psi) ** 2 * dt],
    ),
    "velocity": ([u], [d(u_t + u_t**3) - dW], [d(u_t + u_t**3) - dW]),
    "position": ([u], [d(exp(u) * u_t) - u_t * dW], [d(exp(u) * u_t) - u_t * (dW - exp(-u) / 2 * dt)]),
    "velocity as a coefficient": ([u], [d(u_t) / u_t - dW], [d(u_t) - u_t * (dW - dt / 2)]),
    "formula": ([u, v], [d(u) - v * dW, v - u**2], [d(u) - v * dW + u**3 * dt, v - u**2]),
}


@pytest.mark.parametrize(("fields", "ito", "stratonovich"), PAIRS.values(), ids=PAIRS)
def test_an_ito_equation_is_its_stratonovich_form(fields, ito, stratonovich):
    model = Model.from_equations(ito, fields, ito=True)
    assert model.verify(stratonovich).ok


def test_the_kick_of_a_field_follows_from_an_implicit_constraint():
    ito = Model.from_equations([d(u) - v * dW, exp(v) - u], [u, v], ito=True)
    stratonovich = Model.from_equations([d(u) - v * dW + v * exp(-v) / 2 * dt, exp(v) - u], [u, v])
    assert ito.equations == stratonovich.equations


def test_a_differential_keeps_its_terms_of_lower_order_without_ito():
    assert Model.from_equations(d(exp(t + u)) - dW, [u]).verify([d(u) + dt - exp(-t - u) * dW]).ok


def test_a_drift_that_cancels_the_correction_leaves_no_sines_behind():
    def transport(f):
        return sin(x) * f.diff(x)

    model = Model.from_equations(d(u) - transport(transport(u)) / 2 * dt - transport(u) * dW, [u], ito=True)
    assert not any(force.has(dt) for force in model.forces.values())


def test_the_product_rule_does_not_hold():
    fields, ito, _ = PAIRS["product rule"]
    assert not Model.from_equations(ito, fields, ito=True).verify(ito).ok


def test_paths_are_those_of_the_exact_solution_and_of_euler_maruyama():
    """Here h = exp(W − t/2), hu − h stays 1, and v is Itô's integral of u against h²."""
    equations = [Eq(d(h), h * dW), Eq(d(h * u), h * dW), Eq(d(v), u * d(h**2))]
    model = Model.from_equations(equations, [h, u, v], ito=True)
    assert model.conserves(h * u - h).status == "proved"

    fine = np.random.default_rng(1).normal(scale=np.sqrt(0.5 / 200_000), size=(3, 200_000))
    height = np.cumprod(np.hstack([np.ones((3, 1)), 1 + fine]), axis=1)
    speed = 1 + 1 / height
    integral = (speed[:, :-1] * np.diff(height**2)).sum(axis=1)

    problem = Problem({x: (0, 1)}, 4, {h: 1, u: 2, v: 0}, t_end=0.5, dt=0.001)
    increments = fine.reshape(3, 500, -1, 1).sum(axis=2)
    solver = msgen.generate(model, msgen.Fourier(), msgen.Gauss(2))
    end = solver.run(problem, members=3, increments=increments, threads=1).isel(time=-1, x=0)
    assert end["h"].values == pytest.approx(np.exp(fine.sum(axis=1) - 0.25), rel=1e-5)
    assert (end["h"] * (end["u"] - 1)).values == pytest.approx(1, abs=1e-5)
    assert end["v"].values == pytest.approx(integral, abs=0.02)


def test_a_noise_that_a_lagrange_multiplier_must_take_up_is_refused():
    circle = h**2 + u**2 - 1
    with pytest.raises(InputError, match="takes up a part of the noise"):
        Model.from_equations([d(h) - v * h * dt - u * dW, d(u) - v * u * dt, circle], [h, u, v], ito=True)

    # With v eliminated, only the noise's part along the circle is left.
    along = [d(h) - v * h * dt - u**3 * dW, d(u) - v * u * dt + h * u**2 * dW, circle]
    assert Model.from_equations(along, [h, u, v], ito=True).forces


def test_a_coefficient_whose_kick_is_not_known_is_refused():
    smoothed = u - u.diff(x, 2)
    with pytest.raises(InputError, match=r"not solved for each d\(field\)"):
        Model.from_equations([d(smoothed) - sin(x) * dW, d(v) - u * d(u)], [u, v], ito=True)

    model = Model.from_equations([d(u) - sin(x) / 2 * dW, d(v) - u * d(u)], [u, v], ito=True)
    assert model.verify([d(u) - sin(x) / 2 * dW, d(v) - u * d(u) + sin(x) ** 2 / 8 * dt]).ok
