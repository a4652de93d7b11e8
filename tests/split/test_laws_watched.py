"""A run holds Split to round-off only on the laws that each of its flows keeps."""

import numpy as np
import pytest
import sympy as sp
from prepared import stored

import msgen
from msgen import d, dt, dW, x
from msgen.runtime.observing.drift import ExpectedInvariants
from msgen.runtime.setup import prepare

p, q = msgen.fields("p q")
(psi,) = msgen.fields("psi", complex=True)
BOX = {x: (0, 2 * sp.pi)}


def forced_oscillators():
    """The linear flow turns (p, q), and the pointwise one adds the force. Only together do they keep H."""
    H = (p**2 + q**2) / 2 - q
    model = msgen.Model(p * d(q) - H * dt, [p, q], densities={"H": H})
    return model, msgen.Problem(BOX, 16, {p: 0, q: sp.cos(x)}, 2, 0.01)


def reported_after_a_small_error(model, problem, time):
    """Return the integrals that are reported if the state is wrong by one part in 10⁵."""
    kernel = msgen.generate(model, msgen.Fourier(), time)._kernel
    promise = ExpectedInvariants.of(kernel, model._conserved(), None)
    setup = prepare(kernel.structure, kernel.space, problem, model._densities(), promise)
    path = np.zeros((1, len(model.noises)))
    warnings = setup.observe(stored(model, setup) * (1 + 1e-5), 0.0, path).warnings
    return {message.split()[2] for message in warnings if message.startswith("The integral")}


def test_a_sound_run_is_not_held_to_a_law_that_only_the_sum_of_the_flows_keeps():
    model, problem = forced_oscillators()
    result = msgen.generate(model, time=msgen.Split()).run(problem)
    assert 1e-6 < np.ptp(result["H"].values) < 1e-3
    assert not result.attrs["warnings"]


def test_collocation_is_held_to_that_law():
    assert "H" in reported_after_a_small_error(*forced_oscillators(), msgen.Gauss(1))
    assert "H" not in reported_after_a_small_error(*forced_oscillators(), msgen.Split())


@pytest.mark.parametrize("area", [False, True])
@pytest.mark.parametrize("damping", [0, sp.Rational(1, 4)])
def test_split_is_held_to_the_mass(area, damping):
    density = sp.Abs(psi) ** 2
    energy = sp.Abs(psi.diff(x)) ** 2 + density**2
    action = sp.I * sp.conjugate(psi) * d(psi) - energy * dt - density * dW
    model = msgen.Model(action, [psi], forces={psi: sp.I * damping * psi * dt} if damping else None)
    problem = msgen.Problem(BOX, 16, {psi: 1 + sp.cos(x) / 2}, 1, 0.01)
    assert "mass" in reported_after_a_small_error(model, problem, msgen.Split(area))
