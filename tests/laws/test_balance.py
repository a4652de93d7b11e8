"""Forces, which turn laws into balance laws, and Fourier multipliers, which leave laws in total."""

import json
from dataclasses import replace

import pytest
import sympy as sp
from lawbook import a, b, imbalance, schrodinger, wave

import msgen
from msgen import d, dt, dW, multiplier, t, x
from msgen.laws.verify import verify
from msgen.report.derivation import render

u, p, q = msgen.fields("u p q")
(psi,) = msgen.fields("psi", complex=True)
MASS, MOMENTUM = sp.Abs(psi) ** 2, sp.im(sp.conjugate(psi) * psi.diff(x))
PARAMETERS = {a: 0.5, b: 0.25}
hilbert, modulus = multiplier(lambda k: -sp.I * sp.sign(k)), multiplier(sp.Abs)


def nls(force):
    return msgen.Model(
        schrodinger(psi) + MASS**2 * dt + b * MASS * dW, [psi], PARAMETERS, forces={psi: force}
    )


def found(*equations):
    return msgen.Model.from_equations(equations, [u], PARAMETERS)


def test_each_balance_holds_on_equations_written_by_hand():
    H = (p.diff(x) ** 2 + q.diff(x) ** 2) / 2 + (p**2 + q**2) ** 2 / 4
    loss = {p: -a * q.diff(x, 2) * dt + b * q**3 * dW, q: (a * p.diff(x, 2) - sp.sin(x) * p) * dt}
    laws = msgen.Model(p * d(q) - H * dt, [p, q], PARAMETERS, forces=loss).conservation_laws()
    assert not laws and set(laws.destroyed) == {"mass", "momentum", "energy"}
    drift = {
        p: q.diff(x, 2) - (p**2 + q**2) * q + a * p.diff(x, 2) - sp.sin(x) * p,
        q: -p.diff(x, 2) + (p**2 + q**2) * p + a * q.diff(x, 2),
    }
    for law in laws.destroyed.values():
        balance = law.balance
        assert law.status == "refuted" and law.flux is None
        assert sp.expand(imbalance(law.density, balance.flux, drift) - balance.source) == 0
        noise = imbalance(law.density, balance.flux_tilde[0], {p: sp.S.Zero, q: -b * q**3})
        assert sp.expand(noise - balance.source_tilde[0]) == 0
    viscous = -2 * a * (p.diff(x) ** 2 + q.diff(x) ** 2)
    assert sp.expand(laws.destroyed["mass"].balance.source - viscous + 2 * sp.sin(x) * p**2) == 0


def test_uniform_damping_has_a_conformal_law():
    system = nls(sp.I * a * psi * dt)
    laws, report = system.conservation_laws(), system.verify()
    assert laws.destroyed["mass"].balance.source == -2 * a * MASS
    assert laws["compensated_mass"].density == sp.exp(2 * a * t) * MASS
    assert system.conserves(sp.exp(a * t) * MASS).status == "refuted"
    assert set(system._densities()) == set(system._conserved()) == {"mass", "momentum"}
    assert report.ok and report["conformal law"].equation.rhs.has(a) and "balance law" in str(report)
    wrong = verify(replace(system._structure, damping=2 * system._structure.damping))
    assert [check.name for check in wrong if not check] == ["conformal law"]


@pytest.mark.parametrize("loss", [a * MASS * psi, a * sp.cos(x) * psi, a * psi.diff(x, 2), a * modulus(psi)])
def test_other_damping_has_sources_and_no_conformal_law(loss):
    system = nls(sp.I * loss * dt)
    report = system.verify()
    assert report.ok and "conformal law" not in report and report["2-form law"].equation.rhs.has(a)
    assert system.conserves(MASS).status == "refuted" and system.conserves(MASS).balance.source.has(a)
    assert not system.noether({psi: sp.I * psi})


def test_the_balance_laws_fail_on_other_forces():
    system = msgen.Model(wave(u), [u], PARAMETERS, forces={u: -a * u.diff(t) * dt})
    for factor in (1, 0, 2):
        report = system.verify([u.diff(t, 2) - u.diff(x, 2) + factor * a * u.diff(t)])
        assert [report[name].ok for name in ("1-form law", "2-form law", "conformal law")] == [
            factor == 1
        ] * 3


def test_a_force_that_does_no_work_leaves_the_law():
    system = nls(a * MASS.diff(x) * psi * dt)  # the Raman shift
    assert system.conserves(MASS) and system.noether({psi: sp.I * psi})
    assert set(system._densities()) == {"mass"}


def test_damping_is_no_flux_of_a_potential():
    kdv = -(6 * u * u.diff(x) + u.diff(x, 3)) * dt
    law = found(sp.Eq(d(u), kdv - a * u * dt)).conserves(u)
    assert law.status == "refuted" and law.balance.source == -a * u
    assert found(sp.Eq(d(u), kdv + a * dW)).conserves(u**2).status == "refuted"
    viscous = found(sp.Eq(d(u), kdv + a * u.diff(x, 2) * dt))
    assert viscous.conserves(u).flux == (3 * u**2 - a * u.diff(x) + u.diff(x, 2),)
    slope = u.diff(x)
    action = slope * d(u) / 2 + (slope**3 - u.diff(x, 2) ** 2 / 2) * dt
    assert not msgen.Model(action, [u], PARAMETERS, forces={u: -a * slope * dt}).conserves(slope)


def test_the_slope_of_a_noise_keeps_the_integral_only_if_its_modes_are_periodic():
    for mode, holds in ((sp.sin(x), True), (x, False)):
        noise = msgen.wiener("B", modes=[mode]).diff(x)
        laws = found(sp.Eq(d(u), -(u * u.diff(x) + u.diff(x, 3)) * dt + noise)).conservation_laws()
        assert ("integral_u" in laws) == holds


def test_a_source_without_a_mean_still_feeds_each_line_in_the_plane():
    (f,) = msgen.fields("f", (x, msgen.y))
    equation = sp.Eq(d(f), -(f * f.diff(x) + f.diff(x, msgen.y, msgen.y)) * dt + sp.cos(msgen.y) * dW)
    system = msgen.Model.from_equations([equation], [f])
    assert system.conserves(f) and system.conserves(f**2).destroyed_by == ("W",)
    drifting = sp.Eq(d(f), -(f * f.diff(x) + f.diff(x, msgen.y, msgen.y) + f.diff(msgen.y)) * dt)
    assert msgen.Model.from_equations([drifting], [f]).conserves(f**2)


def test_the_laws_of_a_found_action_are_in_the_given_field():
    equation = sp.Eq(d(u) - d(u.diff(x, 2)), -(1 + u) * u.diff(x) * dt)
    system = found(equation)
    densities = {name: sp.expand(law.density) for name, law in system.conservation_laws().items()}
    assert densities == {
        "momentum": u**2 / 2 - u * u.diff(x, 2) / 2,
        "energy": -(u**2) / 2 - u**3 / 6,
        "integral_u": u - u.diff(x, 2),
    }
    assert system.verify()["equations"] and system.verify([equation]).ok
    assert system.verify([(equation.lhs - equation.rhs) * (2 + sp.cos(x))]).ok
    assert not system.verify([equation.lhs - 2 * equation.rhs]).ok


@pytest.mark.parametrize("source", [a * dW, -a * u * dt, -a * u**3 * dt])
def test_a_source_with_a_mean_does_not_hide_in_the_flux_of_a_potentials_velocity(source):
    system = found(sp.Eq(d(u) - d(u.diff(x, 2)), -(1 + u) * u.diff(x) * dt + source))
    law = system.conserves(u)
    assert not law and not system._conserved()
    if source.has(dW):
        assert law.destroyed_by == ("W",) and system.conserves(u - a * sp.Symbol("W"))
    else:
        assert law.balance.source * dt == source


def test_benjamin_ono_has_its_laws_in_total():
    system = found(sp.Eq(d(u), -(hilbert(u.diff(x, 2)) + u * u.diff(x)) * dt))
    law = system.conserves(u * modulus(u) / 2 + u**3 / 6)
    assert law and law.in_total and law.flux is None and "in total" in str(law)
    assert system.conserves(u * hilbert(u.diff(x)) / 2 + u**3 / 6)
    assert system.conserves(u * modulus(u) / 2 - u**3 / 6).status == "refuted"
    assert system.conserves(u**3).status == "refuted"
    assert "whole space" in system.conservation_laws()["boost"].caveat and not law.caveat
    assert {"momentum", "energy", "integral_u"} <= set(system._conserved())


@pytest.mark.parametrize("symbol", [lambda k: 1 / k**2, lambda k: sp.Abs(k) ** -a, lambda k: sp.log(k**2)])
def test_a_symbol_with_a_pole_has_no_boost(symbol):
    system = found(sp.Eq(d(u), (multiplier(symbol)(u.diff(x)) - u * u.diff(x)) * dt))
    assert system.conserves(u**2) and not system.conserves(x * u - t * u**2 / 2)


def test_a_nonlocal_interaction_keeps_its_laws_until_a_noise_breaks_them():
    smooth = multiplier(lambda k: 1 / (1 + a**2 * k**2))
    H = sp.re(sp.conjugate(psi) * modulus(psi)) + MASS * smooth(MASS) / 2
    action = sp.I * sp.conjugate(psi) * d(psi) - H * dt
    system = msgen.Model(action + sp.cos(x) * MASS * dW, [psi], PARAMETERS)
    laws = system.conservation_laws()
    assert set(laws) == {"mass"} and laws["mass"].in_total
    assert [laws.destroyed[name].destroyed_by for name in ("momentum", "energy")] == [("W",)] * 2
    quiet = msgen.Model(action, [psi], PARAMETERS)
    assert quiet.conserves(H) and quiet.conserves(MOMENTUM) and quiet.verify().ok
    equation = sp.I * d(psi) - (modulus(psi) + smooth(MASS) * psi) * dt
    assert quiet.verify([equation]).ok
    assert not quiet.verify([equation + sp.I * modulus(psi) * dt])["2-form law"].ok
    assert not quiet.verify([equation + hilbert(MASS) * psi * dt])["2-form law"].ok


def test_a_report_shows_the_equations_the_forces_and_the_sources():
    system = found(sp.Eq(d(u), -(hilbert(u.diff(x, 2)) + u * u.diff(x) + a * u) * dt + b * dW))
    text, latex, record = (render(system._evolution, kind, {}) for kind in ("text", "latex", "json"))
    assert all(words in text for words in ("Equations as given", "Forces", "balance: d∫", "Scheme", "Use "))
    assert r"\int" in latex
    record = json.loads(record)
    assert record["forces"] and record["given"]["ito"] is False and record["advice"]["time"]
    assert record["destroyed"]["momentum"]["balance"]["source"] == "-a*u(t, x)**2"
