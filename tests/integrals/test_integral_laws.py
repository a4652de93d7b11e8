"""Actions, laws and certificates of equations with integrals, or with functions of t beside fields."""

import runpy
from functools import cache

import pytest
import sympy as sp
from sympy import Abs, Eq, I, cos, exp, sin

import msgen
from msgen import InputError, Model, d, dt, dW, integral, t, x

(u,) = msgen.fields("u")
(psi,) = msgen.fields("psi", complex=True)
q, p, eta = msgen.fields("q p eta", coords=())
sigma = sp.Symbol("sigma", real=True)
DENSITY = Abs(psi) ** 2

EQUATIONS = {
    "kirchhoff": ([Eq(u.diff(t, 2), (1 + integral(u.diff(x) ** 2)) * u.diff(x, 2))], [u]),
    "norm": ([Eq(d(u), (u.diff(x, 2) + u * integral(u.diff(x) ** 2) / integral(u**2)) * dt)], [u]),
    "allen_cahn": ([Eq(d(u), (u.diff(x, 2) - u**3 + integral(u**3) / integral(1)) * dt)], [u]),
    "saturated": ([Eq(I * d(psi), (psi * exp(-integral(DENSITY)) - psi.diff(x, 2)) * dt)], [psi]),
    "particle": (
        [
            Eq(I * d(psi), (cos(x - q) * psi - psi.diff(x, 2)) * dt),
            Eq(d(q), p * dt),
            Eq(d(p), -integral(sin(x - q) * DENSITY) * dt + sigma * dW),
        ],
        [psi, q, p],
    ),
    "coloured": ([Eq(d(u), (u.diff(x, 2) + eta) * dt), Eq(d(eta), -eta * dt + sigma * dW)], [u, eta]),
}
ENERGY = integral(Abs(psi.diff(x)) ** 2 + cos(x - q) * DENSITY) + p**2 / 2


@cache
def model(name):
    equations, fields = EQUATIONS[name]
    return Model.from_equations(equations, fields, {sigma: 1} if sp.Tuple(*equations).has(sigma) else {})


def test_kirchhoffs_string_has_its_energy_and_no_other():
    stretch = integral(u.diff(x) ** 2)
    string = model("kirchhoff")
    assert not string.forces and string.verify().ok
    assert string.conserves(integral(u.diff(t) ** 2) + stretch + stretch**2 / 2)
    assert string.conserves(u.diff(t) ** 2 + u.diff(x) ** 2 * (1 + stretch / 2))
    assert not string.conserves(integral(u.diff(t) ** 2) + stretch + stretch**2)
    assert not string.conserves(u.diff(t) ** 2 + u.diff(x) ** 2)


@pytest.mark.parametrize(
    ("name", "kept", "not_kept"),
    [
        ("norm", [u**2, integral(u**2) ** 2], [u, u**4, u * integral(u**2)]),
        ("allen_cahn", [u, u * integral(u)], [u**2, u * integral(u**2), x * u]),
        ("saturated", [DENSITY, exp(integral(DENSITY))], [DENSITY**2, exp(DENSITY), sp.re(psi)]),
        ("particle", [DENSITY], [ENERGY, p, q * DENSITY]),
        ("coloured", [], [u, eta, u + eta]),
    ],
)
def test_only_true_laws_are_proved(name, kept, not_kept):
    assert all(model(name).conserves(density) for density in kept)
    assert not any(model(name).conserves(density) for density in not_kept)


def test_noise_on_a_particle_heats_the_whole_system_at_the_known_rate():
    particle = model("particle")
    assert not particle.forces
    assert set(particle.conservation_laws().destroyed) == {"momentum", "energy"}
    assert particle.mean_rate(ENERGY) == sigma**2 / 2
    assert model("coloured").mean_rate(eta**2) == sigma**2 - 2 * eta**2


@pytest.mark.parametrize("name", ["kirchhoff", "allen_cahn", "particle", "coloured"])
def test_the_certificate_holds(name, tmp_path):
    model(name).verify(certificate=tmp_path / "check.py")
    with pytest.raises(SystemExit, match="0"):
        runpy.run_path(str(tmp_path / "check.py"))


def test_the_certificate_fails_for_another_model(tmp_path):
    script = tmp_path / "check.py"
    model("allen_cahn").verify(certificate=script)
    head, typed = script.read_text().split("# The model as it was typed")
    assert "Mean(u**3)" in typed
    script.write_text(head + typed.replace("Mean(u**3)", "Mean(u)**3", 1))
    with pytest.raises(SystemExit, match="1"):
        runpy.run_path(str(script))


def test_an_integral_over_a_part_of_the_domain():
    left = sp.Piecewise((1, x < 1), (0, True))
    assert Model.from_equations([Eq(d(u), (u.diff(x, 2) - u * integral(left * u)) * dt)], [u]).verify().ok


@pytest.mark.parametrize(
    ("equations", "words"),
    [
        ([Eq(d(u), eta * dt), Eq(d(eta), u * dt)], "varies in space"),
        ([Eq(d(u), integral(u.diff(x)) * dt), Eq(d(eta), dW)], "plain derivative"),
    ],
)
def test_what_has_no_meaning_is_refused(equations, words):
    with pytest.raises(InputError, match=words):
        Model.from_equations(equations, [u, eta])
