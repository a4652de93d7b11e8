"""An action of BBM's type, in which an operator on u multiplies the differential of its potential."""

import numpy as np
import pytest
import sympy as sp

import msgen
from msgen import Fourier, Gauss, Model, Problem, d, dt, x

u, phi, w = msgen.fields("u phi w")


@pytest.fixture(scope="module")
def solver():
    """(1 − ∂ₓ²) uₜ + uₓ = 0, whose wave cos x has the speed 1/2."""
    action = (u - u.diff(x, 2)) * d(phi) / 2 + (w * (phi.diff(x) - u) + u**2 / 2) * dt
    return msgen.generate(Model(action, [u, phi, w]), Fourier(), Gauss(2))


def problem(initial):
    return Problem({x: (0, 2 * sp.pi)}, 9, initial, t_end=1, dt=0.02)


@pytest.mark.filterwarnings("error::msgen.MsgenWarning")
@pytest.mark.parametrize("potential", [{}, {phi: x / 5 + sp.sin(x)}], ids=["left out", "given"])
def test_the_potential_and_its_jump_come_from_the_data(solver, potential):
    result = solver.run(problem({u: sp.Rational(1, 5) + sp.cos(x)} | potential))
    np.testing.assert_allclose(result["u"].values[0, -1], 0.2 + np.cos(result["x"].values - 0.5), atol=1e-8)


@pytest.mark.filterwarnings("ignore::msgen.MsgenWarning")
def test_right_data_meet_the_constraint_that_a_warning_names(solver):
    result = solver.run(problem({u: sp.cos(x), phi: 2 * sp.sin(x)}))
    named = result.attrs["warnings"].split("Make them satisfy ")[1].split(" = 0")[0]

    def misfit(size):
        data = {"u": lambda t, x: sp.cos(x), "phi": lambda t, x: size * sp.sin(x)}
        data["u_xx"] = lambda t, x: -sp.cos(x)
        return sp.sympify(named, locals=data).doit()

    assert misfit(1) == 0
    assert misfit(2) != 0


@pytest.mark.filterwarnings("ignore::msgen.errors.ConstraintWarning")  # which says that w is not recovered
def test_the_potential_comes_from_the_data_in_a_channel():
    """(1 − Δ) uₜ + uₓ = 0, whose wave cos x cos y has the speed 1/3."""
    y = msgen.y
    u, phi, w = msgen.fields("u phi w", (x, y))
    action = (u - u.diff(x, 2) - u.diff(y, 2)) * d(phi) / 2 + (w * (phi.diff(x) - u) + u**2 / 2) * dt
    solver = msgen.generate(Model(action, [u, phi, w]), Fourier(), Gauss(2))
    walls = msgen.Dirichlet({u.diff(y): {y: 0}})
    box = {x: (0, 2 * sp.pi), y: (0, sp.pi)}
    result = solver.run(Problem(box, 9, {u: sp.cos(x) * sp.cos(y)}, t_end=1, dt=0.02, boundary=walls))
    exact = np.outer(np.cos(result["x"].values - 1 / 3), np.cos(result["y"].values))
    np.testing.assert_allclose(result["u"].values[0, -1], exact, atol=1e-8)
