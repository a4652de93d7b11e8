"""Trace formulas: against those of the literature, and against the means of ensembles."""

import json

import numpy as np
import pytest
import sympy as sp
from lawbook import a

import msgen
from msgen import d, dt, dW, t, x, y
from msgen.report.derivation import render

(u,) = msgen.fields("u")
(psi,) = msgen.fields("psi", complex=True)
ux = u.diff(x)
m = u - u.diff(x, 2)
KDV = d(u) + (6 * u * ux + u.diff(x, 3)) * dt
MASS = sp.Abs(psi) ** 2
NLS = sp.I * d(psi) + (psi.diff(x, 2) + MASS * psi) * dt
WAVES = msgen.wiener("B", modes=[sp.sin(2 * x), sp.cos(2 * x)])


def typed(equations, *fields, **options):
    return msgen.Model.from_equations(equations, fields or [u], **options)


def test_the_energy_of_a_wave_grows_by_half_the_trace():
    model = msgen.load("wave_additive").model
    rate = model.mean_rate(model.conservation_laws().destroyed["energy"].density)
    sigma = next(parameter for parameter in model.parameters if parameter.name == "sigma")
    assert sp.integrate(rate, (x, 0, sp.pi)) == sp.pi * sigma**2 / 4


def test_additive_noise_feeds_the_laws_of_kdv():
    model = typed(KDV - WAVES)
    assert model.mean_rate(u) == 0
    assert model.mean_rate(u**2) == 1
    assert model.mean_rate(ux**2 / 2 - u**3) == 2 - 3 * u


def test_a_random_potential_heats_a_wave_function():
    model = typed(NLS + sp.I * a * psi * dt - psi * WAVES, psi, parameters={a: 0.1})
    assert model.mean_rate(MASS) == -2 * a * MASS
    assert sp.expand(model.mean_rate(sp.Abs(psi.diff(x)) ** 2 - MASS**2 / 2).subs(a, 0)) == 4 * MASS
    mean_field = model.mean_rate(psi) - (sp.I * MASS - a - sp.Rational(1, 2)) * psi
    assert sp.expand(mean_field.subs(psi, 2 + 3 * sp.I)) == 0


def test_itos_noise_has_no_correction_and_a_density_may_hold_the_path():
    model = typed(d(u) - u.diff(x, 2) * dt - u * dW, ito=True)
    assert model.mean_rate(u) == 0
    assert model.mean_rate(u**2) == u**2 - 2 * ux**2
    assert model.mean_rate(u * sp.exp(t / 2 - sp.Symbol("W"))) == 0
    assert typed(KDV - WAVES).mean_rate(u * sp.Symbol("B[0]")) == sp.sin(2 * x)


def test_an_operator_under_d_weakens_each_mode():
    assert typed(d(m) + u * ux * dt - WAVES).mean_rate(u**2 + ux**2) == sp.Rational(1, 5)
    q, stream = msgen.fields("q stream", (x, y))
    noise = msgen.wiener("B", modes=[sp.sin(x + 2 * y), sp.cos(x + 2 * y)])
    transport = stream.diff(x) * q.diff(y) - stream.diff(y) * q.diff(x)
    euler = typed([d(q) + transport * dt - noise, q - stream.diff(x, 2) - stream.diff(y, 2)], q, stream)
    assert euler.mean_rate(q**2) == 1
    assert euler.mean_rate(-q * stream) == sp.Rational(1, 5)


def test_a_divergence_stays_if_it_damps_the_jump_of_a_potential():
    action = ux * d(u) / 2 + (ux**3 - u.diff(x, 2) ** 2 / 2) * dt
    assert msgen.Model(action, [u], {a: 1}, forces={u: -a * ux * dt}).mean_rate(ux) == -a * ux
    assert msgen.Model(action + u * WAVES, [u]).mean_rate(ux**2) == 1


def test_hundreds_of_modes_add_up_to_one_number():
    noise = msgen.wiener("B", modes=[wave(k * x) / k for k in range(1, 151) for wave in (sp.sin, sp.cos)])
    assert float(typed(KDV - noise).mean_rate(u**2)) == pytest.approx(sum(1 / k**2 for k in range(1, 151)))


def test_white_noise_is_refused_unless_its_share_is_zero():
    white = msgen.wiener("B", modes="white")
    model = typed(d(u) + (u - u.diff(x, 2)) * dt - white)
    assert model.mean_rate(u) == -u
    assert typed(NLS - psi * white, psi).mean_rate(MASS) == 0
    with pytest.raises(msgen.InputError, match="depends on the grid"):
        model.mean_rate(u**2)
    remedy = msgen.wiener("B", modes=[sp.sin(x), sp.cos(x)])
    assert typed(d(u) + u * dt - remedy).mean_rate(u**2) == 1 - 2 * u**2


def test_an_operator_with_a_varying_coefficient_is_refused_with_a_remedy():
    (momentum,) = msgen.fields("momentum")
    model = typed([d(momentum) + u * dt - dW, momentum - u + ((2 + sp.cos(x)) * ux).diff(x)], momentum, u)
    with pytest.raises(msgen.InputError, match="stands under d"):
        model.mean_rate(u**4)
    assert model.mean_rate(momentum) == -u


@pytest.mark.parametrize("left", [u, m])
def test_an_ensemble_follows_the_rate(left):
    noise = msgen.wiener("B", modes=[sp.cos(x), 1 + sp.sin(2 * x) / 2])
    model = typed(d(left) + (u * ux + u / 4) * dt - u * noise / 2)
    problem = msgen.Problem({x: (0, 2 * sp.pi)}, initial={u: 1 + sp.sin(x) / 4}, cells=64, dt=0.01, t_end=0.4)
    observables = {"square": u**2, "rate": model.mean_rate(u**2)}
    result = msgen.generate(model, space=msgen.Fourier()).run(
        problem, members=1000, seed=1, observables=observables, save_every=4
    )
    change = (result.square.isel(time=-1) - result.square.isel(time=0)).values
    predicted = result.rate.integrate("time").values
    error = np.std(change - predicted) / np.sqrt(len(change))
    assert abs(np.mean(change - predicted)) < 3.5 * error
    without_noise = -result.square.integrate("time").values / 2
    assert abs(np.mean(change - without_noise)) > 8 * error


def test_a_report_gives_the_rate_of_each_law_that_a_noise_breaks():
    model = msgen.load("wave_additive").model
    text, latex, record = (render(model._evolution, kind, {}) for kind in ("text", "latex", "json"))
    assert "energy: r = -sigma^2 cos(2 x)/4 + sigma^2/4" in text and r"\mathbb{E}" in latex
    assert json.loads(record)["mean_rates"]["energy"] == "-sigma**2*cos(2*x)/4 + sigma**2/4"
    white = msgen.load("langevin_phi4").model._evolution
    assert json.loads(render(white, "json", {}))["mean_rates"]["energy"] is None


@pytest.mark.parametrize("count", [1, 2, 8])
def test_a_rate_has_a_value_wherever_it_is_regular(count):
    waves = range(1, count + 1)
    noise = msgen.wiener("B", modes=[wave(k * x) for k in waves for wave in (sp.sin, sp.cos)])
    bbm = typed(d(u - a * u.diff(x, 2)) + u * ux * dt - noise, parameters={a: 1})
    rate = bbm.mean_rate(u**2 + a * ux**2)
    for value in (0, 2):
        assert rate.subs(a, value) == sum(sp.Rational(1, 1 + value * k**2) for k in waves)
    assert not bbm.mean_rate(u**2).subs(a, 0).has(sp.nan, sp.zoo)
