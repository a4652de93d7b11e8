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
