"""Potentials whose jump moves: which they are, and what a stepper makes of them."""

from functools import cache

import numpy as np
import pytest
import sympy as sp
from periodic import Box, draw

import msgen
from msgen import d, dt, dW, t, x, y
from msgen.schemes.analysis.potentials import potentials_of

phi, u, v, w = msgen.fields("phi u v w")
gamma, sigma = sp.symbols("gamma sigma", real=True)
BOX = Box(25)


@cache
def kdv():
    """du + (6u uₓ + uₓₓₓ + γu) dt = σ dW."""
    action = (
        u * d(phi) / 2 + (w * (phi.diff(x) - u) + v**2 / 2 - v * u.diff(x) + u**3) * dt + sigma * phi * dW
    )
    model = msgen.Model(action, [phi, u, v, w], {gamma: 0, sigma: 1}, forces={phi: -gamma * u * dt})
    return msgen.generate(model, msgen.Fourier(), msgen.Gauss(2))


def problem(**parameters):
    initial = {phi: x / 4 + sp.sin(x) / 5, u: 1 / 4 + sp.cos(x) / 5}
    jump = msgen.Periodic(jump={phi: sp.pi / 2})
    return msgen.Problem({x: (0, 2 * sp.pi)}, 25, initial, 0.2, 0.01, boundary=jump, parameters=parameters)


def stepper(**parameters):
    start = np.zeros((4, 25))
    start[:2] = BOX.x[0] / 4 + np.sin(BOX.x[0]) / 5, 1 / 4 + np.cos(BOX.x[0]) / 5
    values = [parameters.get(name, 0.0) for name in ("gamma", "sigma")]
    return kdv()._kernel.module.Stepper(start, [(0, 2 * np.pi)], 0.01, values, 2, [[np.pi / 2, 0, 0, 0]])


def test_only_jumps_that_an_equation_needs_are_unknowns():
    assert potentials_of(kdv()._kernel.structure).moving_components == [(0, 0)]
    assert not potentials_of(msgen.load("zakharov").model._structure).moving_jumps
    (f,) = msgen.fields("f", (x, y))
    slope = f.diff(x)
    L = slope * f.diff(t) / 2 + slope**3 - slope.diff(x) ** 2 / 2
    for across, uniform in [(slope.diff(y), (0,)), (f.diff(y), (0, 1))]:
        (found,) = potentials_of(msgen.Model((L - across**2 / 2) * dt, [f])._structure).moving_jumps
        assert (found.direction, found.uniform) == (0, uniform)


def test_mean_follows_the_noise():
    increments = draw(20, 0.01, members=2)
    result = kdv().run(problem(), increments=increments, observables={"total": u, "jump": phi.diff(x)})
    expected = 2 * np.pi * (1 / 4 + increments.sum(axis=(1, 2)))
    for name in ("total", "jump"):
        np.testing.assert_allclose(result[name].values[:, -1], expected, rtol=1e-13)


@pytest.mark.parametrize("rate", [0.7, 300.0])
def test_damping_shrinks_the_mean_and_the_momentum_at_their_exact_rates(rate):
    moved = stepper(gamma=rate)
    before = moved.state()[0, 1]
    moved.advance(np.zeros((2, 20, 1)))
    after, decay = moved.state()[0, 1], np.exp(-0.2 * rate)
    np.testing.assert_allclose(moved.moving_jumps(), np.pi / 2 * decay, rtol=1e-12)
    np.testing.assert_allclose(
        [after.sum(), after @ after], [before.sum() * decay, before @ before * decay**2], rtol=1e-11
    )


def test_checkpoint_carries_the_jump():
    increments, whole, first, second = draw(20, 0.01, members=2), *(stepper(sigma=1) for _ in range(3))
    whole.advance(increments)
    first.advance(increments[:, :10])
    second.restore(first.checkpoint())
    second.advance(increments[:, 10:])
    np.testing.assert_array_equal(second.state(), whole.state())


def test_checkpoint_that_holds_the_mean_of_the_potential_resumes_with_the_initial_jump():
    """Those of format 1 do."""
    quiet, whole, first, second = np.zeros((2, 10, 1)), stepper(), stepper(), stepper()
    for moved in (whole, whole, first):
        moved.advance(quiet)
    old = first.checkpoint()
    del old["has_slopes"]
    old["state"][:, 0, 0] = 17.0
    second.restore(old)
    second.advance(quiet)
    assert np.abs(second.state() - whole.state()).max() < 1e-13
