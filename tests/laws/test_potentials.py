"""Actions in a potential φ, whose lift ties u = φₓ with a multiplier that a noise may make white in time."""

import pytest
import sympy as sp
from lawbook import a, differ_by_a_divergence, imbalance, model

import msgen
from msgen import d, dt, dW, t, x

phi, v, w, pressure = msgen.fields("phi v w pressure")
u = phi.diff(x)
KDV = u * d(phi) / 2 + (u**3 - u.diff(x) ** 2 / 2) * dt
BBM = u * d(phi) / 2 + u.diff(x) * d(u) / 2 + (u**2 / 2 + u**3 / 6) * dt
# Each noise term, and what it adds to dφ.
NOISES = [(u**3, -3 * u**2), (u.diff(x) ** 2 / 2, u.diff(x, 2)), (sp.cos(x) * u, -sp.cos(x))]


@pytest.mark.parametrize(("noise", "rate"), NOISES[:2])
def test_the_noise_flux_of_momentum_balances(noise, rate):
    system = model(KDV + noise * dW, phi)
    for law in (system.conservation_laws()["momentum"], system.noether({phi: u}), system.conserves(u**2)):
        assert imbalance(law.density, law.flux_tilde[0], {phi: rate}) == 0


@pytest.mark.parametrize(("noise", "rate"), NOISES)
def test_the_equation_for_the_slope_is_judged(noise, rate):
    system = model(KDV + noise * dW, phi)
    drift = d(u) + (6 * u * u.diff(x) + u.diff(x, 3)) * dt
    assert system.verify([drift - rate.diff(x) * dW]).ok
    assert not system.verify([drift + rate.diff(x) * dW]).ok
    assert system.verify([drift - rate.diff(x) * dW + a * u * dt])["2-form law"].residual.has(a)


@pytest.mark.parametrize("noise", [0, u**2 + u.diff(x) ** 2])
def test_mixed_derivatives_keep_both_translations(noise):
    system = model(BBM + noise * dW, phi)
    assert system.verify().ok
    momentum, energy = system.noether({phi: u}), system.noether({phi: phi.diff(t)})
    assert momentum and differ_by_a_divergence(momentum.density, (u**2 + u.diff(x) ** 2) / 2, [phi])
    assert energy.status == "proved" or (noise != 0 and energy.status == "undecided")
    assert differ_by_a_divergence(energy.density, -(u**2) / 2 - u**3 / 6, [phi])
    assert not system.noether({phi: phi})


def test_a_noise_that_varies_destroys_momentum_under_mixed_derivatives():
    system = model(BBM + sp.cos(x) * u**2 * dW, phi)
    assert system.conservation_laws().destroyed["momentum"].destroyed_by == ("W",)
    assert model(BBM + u**3 * dW, phi).conserves(u**2 + u.diff(x) ** 2)


def test_a_wave_map_has_laws_without_its_multiplier():
    waves = sum(f.diff(t) ** 2 - f.diff(x) ** 2 for f in (v, w)) / 2
    action = (waves + pressure * (v**2 + w**2 - 1)) * dt
    energy = model(action, v, w, pressure).conservation_laws()["energy"]
    assert sp.expand(energy.density - waves) == v.diff(x) ** 2 + w.diff(x) ** 2
    assert energy.flux[0] == -v.diff(t) * v.diff(x) - w.diff(t) * w.diff(x)
    assert set(model(action + w * dW, v, w, pressure).conservation_laws()) == {"momentum"}


def test_equations_without_their_multipliers_are_judged():
    equation = d(u - u.diff(x, 2)) + (1 + u) * u.diff(x) * dt + 6 * u * u.diff(x) * dW
    system = model(BBM + u**3 * dW, phi)
    assert system.verify([equation]).ok
    assert not system.verify([equation + u * dW]).ok

    waves = sum(f.diff(t) ** 2 - f.diff(x) ** 2 for f in (v, w))
    system = model((waves / 2 + pressure * (v**2 + w**2 - 1)) * dt, v, w, pressure)
    for sign in (1, -1):
        assert system.verify([f.diff(t, 2) - f.diff(x, 2) + sign * waves * f for f in (v, w)]).ok == (
            sign == 1
        )
    assert not system.verify([]).ok
