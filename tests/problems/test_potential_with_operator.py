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
