"""The certificate: it holds for true models, needs no msgen, and fails when the derivation is wrong."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import sympy as sp
from sympy import Abs, Eq, I, conjugate
from typer.testing import CliRunner

import msgen
from msgen import InputError, Model, d, dt, dW, t, x
from msgen.algebra import chain, polynomial
from msgen.cli import app
from msgen.laws.certificate.script import certificate
from msgen.modelfile import bundled

(u,) = msgen.fields("u")
(psi,) = msgen.fields("psi", complex=True)
gamma = sp.Symbol("gamma", real=True)
NLS = I * conjugate(psi) * d(psi) - Abs(psi.diff(x)) ** 2 * dt
WAVE = (u.diff(t) ** 2 - u.diff(x) ** 2) / 2 * dt


def text_of(model, **changes):
    laws = model.conservation_laws()
    text, omitted = certificate(model._structure, laws | laws.destroyed | changes)
    assert not omitted
    return text


def failures(text):
    """The claims that fail when the script is run."""
    names = {}
    with pytest.raises(SystemExit) as stop:
        exec(text, names)
    assert stop.value.code == (1 if names["FAILED"] else 0)
    return names["FAILED"]


@pytest.mark.parametrize("name", bundled())
def test_the_certificate_of_a_bundled_model_holds(name, capsys):
    model = msgen.load(name).model
    assert not failures(text_of(model))
    printed = capsys.readouterr().out.splitlines()
    claims = ["the equations", "the typed action", "1-form law", "2-form law", *model.conservation_laws()]
    assert {f"holds: {claim}" for claim in claims} <= set(printed)


MODELS = {
    "a force with d()": lambda: Model(NLS, [psi], {gamma: 1}, forces={psi: -gamma * d(psi)}),
    "a table": lambda: Model(WAVE + msgen.tabulated({x: [0, 1, 2]}, np.ones(3)) * u.diff(x) * dW, [u]),
    "a convolution": lambda: Model(
        NLS - Abs(psi) ** 2 * msgen.multiplier(lambda k: 1 / (1 + k**2))(Abs(psi) ** 2) * dt, [psi]
    ),
    "a law of some modes only": lambda: Model(WAVE + u * msgen.wiener("B", modes=[sp.sin(x)]), [u]),
    "an inverse derivative": lambda: Model.from_equations((u.diff(t) + u * u.diff(x)).diff(x) - u, [u]),
    "a modulus in a logarithm": lambda: Model.from_equations(
        Eq(I * d(psi), (psi * sp.log(Abs(psi) ** 2) - I * psi) * dt), [psi]
    ),
}


@pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
def test_the_certificate_covers(make):
    assert not failures(text_of(make()))


def test_a_wrong_derivative_in_the_derivation_fails_the_certificate(monkeypatch):
    def flipped(f, k, guarded=False, outer=chain.outer):
        return -outer(f, k, guarded) if isinstance(f, sp.cos) else outer(f, k, guarded)

    def forget():
        chain._differentiate.cache_clear()
        polynomial.partial.cache_clear()

    for module in (chain, polynomial):
        monkeypatch.setattr(module, "outer", flipped)
    forget()
    try:
        model = msgen.load("sine_gordon").model
        assert model.grad_H[0] == -sp.sin(model.fields[0])
        text = text_of(model)
    finally:
        forget()
    assert {"the equations", "the typed action", "energy"} <= set(failures(text))


@pytest.fixture(scope="module")
def text():
    model = msgen.load("nls_dispersion").model
    return certificate(model._structure, {"mass": model.conserves(sum(z**2 for z in model.fields[:2]))})[0]


@pytest.mark.parametrize(
    ("old", "new", "claim"),
    [
        ("density = p**2 + q**2", "density = p**2 + 2*q**2", "mass"),
        ("one_form = ", "one_form = 2*", "1-form law"),
        ("two_form = ", "two_form = p*", "2-form law"),
        ("C = [", "C = [2*", "constraint 0"),
        ("\naction = ", "\naction = p**3 + ", "the typed action"),
        ("check_law('mass', d(density) + div(flux) - source, combination", None, "mass"),
    ],
)
def test_a_false_formula_fails_the_certificate(text, old, new, claim):
    # The last case is an identity, but its right side does not vanish with the equations.
    assert old in text
    assert claim in failures(text.replace(old, new or "check_law('mass', p, lambda E, C: p"))


def test_a_false_law_in_total_fails_the_certificate():
    text = text_of(msgen.load("benjamin_ono").model)
    assert "in_total=True" in text
    assert failures(text.replace("\ndensity = ", "\ndensity = u**3 + "))


def test_a_law_without_an_identity_is_named_and_keeps_the_script_from_passing(capsys):
    model = Model(WAVE, [u])
    false = replace(model.conservation_laws()["energy"], density=u**2)
    text, omitted = certificate(model._structure, {"false": false})
    assert omitted == ["false"]
    with pytest.raises(SystemExit, match="2"):
        exec(text, {})
    assert "NOT CHECKED: false" in capsys.readouterr().out


def test_no_name_becomes_code():
    a, b, c = msgen.fields(["E", "x); raise SystemExit(3) #", "lambda"])
    pi, same = sp.Symbol("pi"), sp.Symbol("D", positive=True)
    action = a * d(b) - (sp.pi * pi * a**2 + sp.sqrt(same) * b**2 + 0.1 * (c - b) ** 2) * dt
    assert not failures(text_of(Model(action, [a, b, c], {pi: 1, same: 1}, name='"""\nraise')))


def test_the_command_writes_a_script_that_runs_without_msgen(tmp_path):
    path = tmp_path / "check.py"
    assert CliRunner().invoke(app, ["verify", "wave_additive", "--certificate", str(path)]).exit_code == 0
    blocked = f"import runpy, sys; sys.modules['msgen'] = None; runpy.run_path({str(path)!r})"
    done = subprocess.run([sys.executable, "-c", blocked], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stdout.splitlines()[-1]) == (0, "All checks hold.")

    with pytest.raises(InputError, match="already exists"):
        Model(WAVE, [u]).verify(certificate=path)
    assert Model(WAVE, [u]).verify(certificate=path, overwrite=True).ok
