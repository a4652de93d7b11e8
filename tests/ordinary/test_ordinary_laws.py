"""Actions, proofs and laws of models whose fields depend on t alone."""

import runpy

import pytest
import sympy as sp
from sympy import Abs, Eq, I, cos, exp, sin

import msgen
from msgen import Model, d, dt, dW

q, p, r, s = msgen.fields("q p r s", coords=())
sigma = sp.Symbol("sigma", real=True)
PENDULUM = Model.from_equations([Eq(d(q), p * dt), Eq(d(p), -sin(q) * dt + sigma * dW)], [q, p], {sigma: 0.5})


def densities(model):
    return {name: sp.expand(law.density) for name, law in model.conservation_laws().items()}


def test_the_pendulum_gets_its_action_and_heats_at_the_known_rate():
    energy = p**2 / 2 - cos(q)
    assert not PENDULUM.forces
    assert sp.expand(PENDULUM.action - (p * d(q) - energy * dt + sigma * q * dW)) == 0
    assert PENDULUM.mean_rate(energy) == sigma**2 / 2
    law = PENDULUM.conservation_laws().destroyed["energy"]
    assert law.destroyed_by == ("W",) and "divergence" not in str(law)


def test_a_constant_rate_is_no_divergence():
    falling = Model.from_equations([Eq(d(q), p * dt), Eq(d(p), -dt)], [q, p])
    assert falling.conserves(p).status == "refuted"
    assert falling.conserves(p + msgen.t)


def test_a_central_noise_keeps_the_angular_momentum():
    radius = sp.sqrt(q**2 + r**2)
    H = (p**2 + s**2) / 2 - 1 / radius
    model = Model(p * d(q) + s * d(r) - H * dt - radius**2 * dW, [q, r, p, s])
    assert densities(model) == {"angular_momentum": q * s - r * p}
    assert model.noether({q: -r, r: q, p: -s, s: p})


def test_two_peakons_keep_their_energy_and_momentum():
    H = (p**2 + s**2) / 2 + p * s * exp(-Abs(q - r))
    model = Model(p * d(q) + s * d(r) - H * dt - (p + s) * dW, [q, r, p, s])
    assert densities(model) == {"energy": sp.expand(H), "momentum": p + s}


def test_fields_that_no_energy_pairs_have_no_momentum():
    decay = Model.from_equations([Eq(d(q), -q * dt + dW), Eq(d(p), -p * dt)], [q, p])
    laws = decay.conservation_laws()
    assert {"total_q", "total_p"} <= set(laws.destroyed) and "momentum" not in laws.destroyed


def test_complex_amplitudes_have_a_mass():
    a, b = msgen.fields("a b", coords=(), complex=True)
    equations = [Eq(I * d(a), (Abs(a) ** 2 * a - b) * dt + a * dW), Eq(I * d(b), -a * dt)]
    assert densities(Model.from_equations(equations, [a, b])) == {"mass": Abs(a) ** 2 + Abs(b) ** 2}


def test_the_certificate_holds(tmp_path, capsys):
    assert msgen.load("kubo").model.verify(certificate=tmp_path / "check.py").ok
    with pytest.raises(SystemExit) as stop:
        runpy.run_path(str(tmp_path / "check.py"), run_name="__main__")
    assert not stop.value.code and "holds: energy" in capsys.readouterr().out
