"""A force that is a divergence keeps the mass on a plain Fourier grid, however SymPy multiplies it out."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import sympy as sp

import msgen
from msgen import d, dt, x

pytestmark = pytest.mark.filterwarnings("ignore::msgen.errors.GridWarning")

(u,) = msgen.fields("u")
uneven, loss = sp.symbols("uneven loss")
COARSE = msgen.Problem({x: (0, 2 * sp.pi)}, 10, {u: sp.cos(x) / 2 + sp.cos(2 * x) / 4 + 0.1}, 0.5, 0.002)


@cache
def solver():
    """Cahn and Hilliard's equation, with a mobility that depends on u and on x, and with a cubic loss."""
    potential = u**3 - u - u.diff(x, 2) / 10
    mobility = 1 - u**2 / 2 + uneven * sp.cos(x)
    equation = d(u) - ((mobility * potential.diff(x)).diff(x) + sp.sin(u).diff(x, 2) / 5 - loss * u**3) * dt
    model = msgen.Model.from_equations(equation, [u], {uneven: 0, loss: 0})
    return msgen.generate(model, msgen.Fourier(), msgen.Gauss(2))


def masses(problem, **options):
    return solver().run(problem, observables={"total": u, "cube": u**3}, **options).isel(member=0)


@pytest.mark.parametrize("amount", [0, 0.3])
def test_the_mass_is_kept_on_a_coarse_grid(amount):
    total = masses(replace(COARSE, parameters={uneven: amount})).total.values
    assert abs(total[-1] - total[0]) < 1e-13


def test_a_loss_beside_the_divergence_is_all_that_changes_the_mass():
    result = masses(replace(COARSE, parameters={loss: 1}), save_every=1)
    lost = np.trapezoid(result.cube, result.time)
    assert lost > 0.01
    assert result.total[0] - result.total[-1] == pytest.approx(lost, rel=1e-5)


@pytest.mark.filterwarnings("ignore:The equations change when u changes by its jump")
def test_a_flux_that_jumps_across_the_box_still_changes_the_mass():
    """With u = x/10 + 0.1 at first, the flux is (1 − u²/2)(3u² − 1)/10 + cos(u)/50 at either end."""
    problem = msgen.Problem(
        {x: (0, 4)}, 256, {u: x / 10 + 0.1}, 1e-9, 1e-9, boundary=msgen.Periodic(jump={u: 0.4})
    )
    total = masses(problem).total.values
    ends = np.array([0.1, 0.5])
    flux = (1 - ends**2 / 2) * (3 * ends**2 - 1) / 10 + np.cos(ends) / 50
    assert (total[-1] - total[0]) / 1e-9 == pytest.approx(flux[1] - flux[0], rel=1e-2)


def test_a_coefficient_that_does_not_fit_the_box_still_changes_the_mass():
    """The flux at the two ends is the mobility there times μₓ, which is periodic."""
    length = 3
    start = sp.sin(2 * sp.pi * x / length) / 10
    problem = msgen.Problem({x: (0, length)}, 256, {u: start}, 1e-9, 1e-9, parameters={uneven: 0.3})
    total = masses(problem).total.values
    slope = float((start**3 - start - start.diff(x, 2) / 10).diff(x).subs(x, 0))
    assert (total[-1] - total[0]) / 1e-9 == pytest.approx(0.3 * (np.cos(length) - 1) * slope, rel=2e-2)
