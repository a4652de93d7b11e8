import pytest
import sympy as sp
from lawbook import a, b, bundled, differ_by_a_divergence, imbalance, model, schrodinger, symbols, wave

import msgen
from msgen import InputError, d, dt, dW, t, x, y

p, q, v, w, kappa, xi = symbols(bundled("nls_transport"), "p q v w kappa xi")
MASS = p**2 + q**2
DRIFT = {p: -q.diff(x, 2) + 2 * kappa * MASS * q, q: p.diff(x, 2) - 2 * kappa * MASS * p}
(u,) = msgen.fields("u")
(psi,) = msgen.fields("psi", complex=True)


@pytest.mark.parametrize(
    "generator",
    [{p: -q, q: p}, {p: -q, q: p, v: -w, w: v}, {p: -q, q: p, v: -q.diff(x)}, {"p": -q, "q": p}],
)
def test_the_phase_gives_mass(generator):
    law = bundled("nls_transport").noether(generator)
    assert sp.expand(law.density) == sp.expand(MASS / 2)
    assert imbalance(law.density, law.flux, DRIFT) == 0
    assert sp.expand(law.flux_tilde[0][0] - xi * MASS / 2) == 0


@pytest.mark.parametrize("generator", [{f: f.diff(x) for f in (p, q, v, w)}, {p: v, q: w}])
def test_translation_gives_momentum(generator):
    law = bundled("nls_transport").noether(generator)
    assert differ_by_a_divergence(law.density, p * q.diff(x), [p, q])
    assert imbalance(law.density, law.flux, DRIFT) == 0


@pytest.mark.parametrize("fields", [(p, q), (p, q, v, w)])
def test_translation_in_time_survives_transport_and_not_dispersion(fields):
    generator = {f: f.diff(t) for f in fields}
    energy = (p.diff(x) ** 2 + q.diff(x) ** 2 + kappa * MASS**2) / 2
    assert differ_by_a_divergence(bundled("nls_transport").noether(generator).density, -energy, [p, q])
    assert bundled("nls_transport").noether(generator)
    assert bundled("nls_dispersion").noether(generator).destroyed_by == ("W",)


@pytest.mark.parametrize("name", ["kdv", "sine_gordon", "zakharov", "maxwell_2d", "epdiff_2d"])
@pytest.mark.parametrize("axis", [t, x])
def test_translations_of_bundled_models(name, axis):
    law = bundled(name).noether({f: f.diff(axis) for f in bundled(name).fields})
    assert law and law.density != 0


def test_a_galilean_boost_is_a_divergence_symmetry():
    action = schrodinger(psi) - a * sp.Abs(psi) ** 4 * dt
    boost = {psi: 2 * t * psi.diff(x) - sp.I * x * psi}
    law = model(action, psi).noether(boost)
    real = {psi.diff(x): v + sp.I * w, psi: p + sp.I * q}
    density = law.density.xreplace(real).expand().subs({v: p.diff(x), w: q.diff(x)})
    assert law
    assert differ_by_a_divergence(density, x * MASS - 2 * t * (p * q.diff(x) - q * p.diff(x)), [p, q])
    assert not model(action + sp.Abs(psi.diff(x)) ** 2 * dW, psi).noether(boost)


def test_a_lorentz_boost_of_a_second_order_action():
    law = model(wave(u) + sp.cos(u) * dt, u).noether({u: x * u.diff(t) + t * u.diff(x)})
    velocity = sp.Function("v", real=True)(t, x)
    density, flux = (e.subs(u.diff(t), velocity) for e in (law.density, law.flux[0]))
    assert density.has(sp.cos(u))
    assert imbalance(density, [flux], {u: velocity, velocity: u.diff(x, 2) - sp.sin(u)}, explicit=True) == 0


def test_kdv_in_its_potential_has_a_galilean_symmetry():
    slope = u.diff(x)
    system = model((slope * u.diff(t) / 2 + slope**3 - u.diff(x, 2) ** 2 / 2) * dt, u)
    assert differ_by_a_divergence(system.noether({u: slope}).density, slope**2 / 2, [u])
    assert system.noether({u: 6 * t * slope - x})
    assert system.noether({u: 6 * t * slope + x}).status == "refuted"
    assert system.noether({u: u}).status == "refuted"


def test_any_relabelling_is_a_symmetry():
    l, pi = symbols(bundled("camassa_holm"), "l pi")
    assert bundled("camassa_holm").noether({l: sp.sin(l), pi: -pi * sp.cos(l)}).density == pi * sp.sin(l)
    assert bundled("camassa_holm").noether({l: sp.sin(l)}).status == "refuted"


def test_rotation_of_the_plane():
    P, Q = symbols(bundled("nls_2d"), "p q")
    assert bundled("nls_2d").noether({f: x * f.diff(y) - y * f.diff(x) for f in (P, Q)})
    assert not bundled("nls_2d").noether({f: x * f.diff(y) + y * f.diff(x) for f in (P, Q)})


def test_the_breaking_term_is_returned():
    system = model(p * d(q) - a * x**2 * MASS * dt + b * p * dW, p, q)
    moved = system.noether({p: p.diff(x), q: q.diff(x)})
    assert moved.status == "refuted" and not moved
    assert differ_by_a_divergence(moved.obstruction, 2 * a * x * MASS * dt, [p, q])
    turned = system.noether({p: -q, q: p})
    assert turned.obstruction == -b * q * dW
    assert turned.destroyed_by == ("W",)


def test_a_generator_whose_flow_is_no_symmetry_has_a_density_all_the_same():
    law = model(p * d(q) - p**2 * dt, p, q).noether({p: sp.sin(q)})
    assert law.status == "refuted" and law.density == sp.cos(q)


def test_a_change_that_is_not_canonical_has_no_density():
    law = bundled("nls_transport").noether({p: p, q: q})
    assert law.status == "refuted" and law.density is None
    assert law.obstruction == p * d(q) - q * d(p)


def test_a_wrong_change_of_the_auxiliary_fields_breaks_the_symmetry():
    assert bundled("nls_transport").noether({p: -q, q: p, v: w, w: v}).status == "refuted"
    assert bundled("kdv").noether({symbols(bundled("kdv"), "w")[0]: 1}).status == "refuted"


@pytest.mark.parametrize(
    ("generator", "message"),
    [
        ([p, q], "must map"),
        ({}, "must map"),
        ({u: 1}, "not one of the fields"),
        ({p: sp.I * p}, "is real"),
        ({p: d(q)}, "differential"),
        ({p: sp.Symbol("dt")}, "no value"),
        ({p: q, "p": -q}, "two different changes"),
        ({p: "q"}, "change of"),
    ],
)
def test_a_bad_generator_is_refused(generator, message):
    with pytest.raises(InputError, match=message):
        bundled("nls_transport").noether(generator)


def test_the_change_of_a_conjugate_may_be_given_too():
    system, bar = model(schrodinger(psi), psi), sp.conjugate(psi)
    assert system.noether({psi: sp.I * psi, bar: -sp.I * bar}) == system.noether({psi: sp.I * psi})
    with pytest.raises(InputError, match="two different changes"):
        system.noether({psi: sp.I * psi, bar: sp.I * bar})


def test_a_generator_may_hold_constants_of_its_own():
    law = bundled("nls_transport").noether({p: -a * q, q: a * p})
    assert law and sp.expand(law.density - a * MASS / 2) == 0
    assert bundled("nls_transport").noether({p: -a * q, q: b * p}).status == "refuted"
