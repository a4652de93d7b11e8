import pytest
import sympy as sp
from lawbook import a, b, bundled, differ_by_a_divergence, imbalance, model, schrodinger, symbols, wave

import msgen
from msgen import InputError, d, dt, dW, t, x
from msgen.algebra.polynomial import poly
from msgen.algebra.zero import vanishes
from msgen.laws import density as density_module

# For each model: conserved densities, and false ones. D is ∂/∂x, Y is ∂/∂y and H is Hilbert's.
NLS_ENERGY = "v**2 + w**2 + kappa*(p**2 + q**2)**2"
KNOWN = {
    "nls_transport": (["p**2 + q**2", "p*w - q*v", "p*D(q)", NLS_ENERGY], ["p**2", "x*(p**2 + q**2)"]),
    "nls_dispersion": (["p**2 + q**2", "p*w - q*v"], [NLS_ENERGY, "p"]),
    "sine_gordon": (["v*w", "(v**2 + w**2)/2 - cos(u)", "w"], ["v", "(v**2 + w**2)/2 + cos(u)"]),
    "kdv": (["u", "u**2", "u*D(phi)", "v**2/2 - u**3", "5*u**4 - 10*u*v**2 + D(v)**2"], ["u**3", "v**2"]),
    "zakharov": (
        ["n", "p**2 + q**2", "p*w - q*v - n*g", "v**2 + w**2 + n*(p**2 + q**2) + (n**2 + g**2)/2"],
        ["n**2", "p*w - q*v", "phi"],
    ),
    "manakov": (
        ["p1**2 + q1**2 + p2**2 + q2**2", "p1*w1 - q1*v1 + p2*w2 - q2*v2"],
        ["p1**2 + q1**2 - p2**2 - q2**2", "p1*p2 + q1*q2", "p1*q2 - q1*p2"],
    ),
    "wave_additive": (["w", "v"], ["v**2 + w**2", "v*w", "u"]),
    "gross_pitaevskii": (["Abs(psi)**2", "psi*conjugate(psi)"], ["im(conjugate(psi)*D(psi))", "Abs(psi)**4"]),
    "nls_2d": (["p**2 + q**2", "p*w2 - q*v2", "x*(p*w2 - q*v2) - y*(p*w1 - q*v1)"], ["x*(p*w2 - q*v2)"]),
    "maxwell_2d": (
        ["E1**2 + E2**2 + E3**2 + H1**2 + H2**2 + H3**2", "H1*D(E1) + H2*D(E2) + H3*D(E3)"],
        ["E1**2 + E2**2 + E3**2", "E3"],
    ),
    "camassa_holm": (["pi", "pi*l", "pi*sin(l)", "w"], ["u", "u**2 + lam**2*w**2", "pi**2"]),
    "benjamin_ono": (["u", "u**2", "u*H(D(u))/2 - u**3/3"], ["u**3", "u*H(D(u))/2 + u**3/3"]),
    "damped_nls": (["exp(2*gamma*t)*Abs(psi)**2"], ["Abs(psi)**2", "exp(gamma*t)*Abs(psi)**2"]),
    "kdv_additive": (["u - sigma*B"], ["u", "u**2"]),
    "langevin_phi4": (["D(u)"], ["u**2", "u"]),
    "stirred_condensate": (["Abs(psi)**2"], ["Abs(psi)**4"]),
    "wigner_condensate": (["Abs(psi)**2"], ["Abs(psi)**4"]),
    "epdiff_2d": (
        ["pi1", "u1", "pi1*Y(l1) + pi2*Y(l2)", "u1**2 + u2**2 + lam**2*(w11**2 + w12**2 + w21**2 + w22**2)"],
        ["u1**2 + u2**2", "pi1**2"],
    ),
}
p, q, v, w, kappa, xi = symbols(bundled("nls_transport"), "p q v w kappa xi")
(u,) = msgen.fields("u")
(psi,) = msgen.fields("psi", complex=True)


def parse(system, text):
    functions = {f for z in system.fields for f in z.atoms(sp.core.function.AppliedUndef)}
    names = {s.name.replace("lambda", "lam"): s for s in (*functions, *system.parameters, *system.coords)}
    names |= {"D": lambda f: f.diff(x), "Y": lambda f: f.diff(msgen.y), "t": t}
    return sp.parse_expr(text, names | {"H": msgen.multiplier(lambda k: -sp.I * sp.sign(k))})


@pytest.mark.parametrize("name", KNOWN)
def test_known_densities_are_proved_and_false_ones_refuted(name):
    system, (true, false) = bundled(name), KNOWN[name]
    for text in true:
        law = system.conserves(parse(system, text))
        assert law and law.status == "proved" and law.obstruction == 0, text
    for text in false:
        law = system.conserves(parse(system, text))
        assert not law and law.status == "refuted" and law.obstruction != 0 and law.flux is None, text


def test_the_fluxes_balance_on_equations_written_by_hand():
    mass = p**2 + q**2
    drift = {p: -q.diff(x, 2) + 2 * kappa * mass * q, q: p.diff(x, 2) - 2 * kappa * mass * p}
    noise = {p: -xi * p.diff(x), q: -xi * q.diff(x)}
    third = p * q.diff(x, 3) - 3 * kappa * mass * (p * q.diff(x) - q * p.diff(x)) / 2  # of the NLS hierarchy
    for density in (mass, p * q.diff(x), p.diff(x) ** 2 + q.diff(x) ** 2 + kappa * mass**2, third):
        law = bundled("nls_transport").conserves(density)
        assert imbalance(density, law.flux, drift) == 0
        assert imbalance(density, law.flux_tilde[0], noise) == 0
        assert imbalance(density, law.flux, noise) != 0


def test_the_obstruction_is_the_rate_of_change_and_names_the_noise():
    law = bundled("nls_transport").conserves(x * (p**2 + q**2) - 2 * t * (p * w - q * v))
    assert law.destroyed_by == ("W",)
    assert differ_by_a_divergence(law.obstruction, xi * (p**2 + q**2) * dW, [p, q])


def test_camassa_holm_with_uniform_noise_keeps_what_only_its_constraints_show():
    l, pi = msgen.fields("l pi")
    kinetic = (u**2 + u.diff(x) ** 2) / 2
    system = model(kinetic * dt + pi * (d(l) + (u * dt + a * dW) * l.diff(x)), u, l, pi)
    assert system.conserves(u) and system.conserves(kinetic)
    assert system.conserves(u**3 + u * u.diff(x) ** 2)
    assert system.conserves(u**3 - u * u.diff(x) ** 2).status == "refuted"
    casimir = sp.sqrt(-pi * l.diff(x))
    assert system.conserves(casimir).flux == (u * casimir,)


def test_a_flux_may_be_a_logarithm_or_be_left_as_an_integral():
    system = model(p * d(q) + p * q.diff(x) * dt, p, q)
    assert system.conserves(sp.log(p)).flux == (sp.log(p),)
    burgers = model(p * d(q) + p * q * q.diff(x) * dt, p, q)  # dq + q qₓ dt = 0
    assert burgers.conserves(1 / q).flux == (-sp.log(q),)
    (flux,) = burgers.conserves(sp.exp(q**2) / q).flux
    value = sp.lambdify(a, flux.subs(q, a), "mpmath")
    expected = sp.Integral(a * (sp.exp(a**2) / a).diff(a), (a, 2, 3)).evalf()
    assert float(value(3) - value(2)) == pytest.approx(float(expected))


def test_a_complex_density_needs_both_its_parts():
    system = model(schrodinger(psi) - sp.Abs(psi) ** 4 * dt, psi)
    assert system.conserves(sp.conjugate(psi) * psi.diff(x))
    assert system.conserves(sp.Abs(psi) ** 2 + sp.I * sp.re(psi)).status == "refuted"


def test_a_second_order_action_takes_densities_with_velocities():
    system = model(wave(u) + sp.cos(u) * dt, u)
    law = system.conserves((u.diff(t) ** 2 + u.diff(x) ** 2) / 2 - sp.cos(u))
    assert law.flux == (-u.diff(t) * u.diff(x),)
    assert law.flux_tilde == ()
    assert system.conserves(u.diff(t)).status == "refuted"


@pytest.mark.parametrize(
    "potential",
    [
        sp.Abs(u) ** 3,
        sp.sech(u) + sp.tanh(u) ** 2,
        sp.Max(u, 0) ** 2,
        sp.Piecewise((u**4, u > 1), (1, True)),
        sp.sign(u) * u**2,
        sp.sqrt(1 + u**2) + sp.exp(a * u),
        0.1 * u**2 + u**21 / sp.factorial(21),
    ],
)
def test_energy_is_decided_for_any_potential(potential):
    system, free = model(wave(u) - potential * dt, u), (u.diff(t) ** 2 + u.diff(x) ** 2) / 2
    assert system.conserves(free + potential)
    assert system.conserves(free - potential).status == "refuted"


def test_an_identity_is_seen_through_and_a_tiny_error_is_not_forgiven():
    system = bundled("nls_transport")
    assert system.conserves(p**2 * (sp.sin(q) ** 2 + sp.cos(q) ** 2) + q**2)
    assert system.conserves(p**2 * (1 + sp.Rational(1, 10**60)) + q**2).status == "refuted"


def test_a_value_that_is_zero_at_every_sample_is_not_called_zero():
    s = sp.Symbol("s", real=True)
    assert vanishes(poly(sp.Max(s - 1000, 0))) is not True
    law = bundled("nls_transport").conserves(p**2 + q**2 + sp.Max(p - 1000, 0) ** 4)
    assert not law and law.status in ("refuted", "undecided")


def test_additive_noise_is_judged_by_its_mean():
    def status(noise):
        return model(wave(u) + u * noise, u).conserves(u.diff(t)).status

    assert status(a * dW) == "refuted"
    assert status(a * sp.exp(-(x**2)) * dW) == "refuted"
    assert status(x * dW) == "undecided"
    assert status(msgen.wiener("B", modes=[sp.cos(x), sp.sin(2 * x)])) == "proved"
    assert status(msgen.wiener("B", modes=[sp.cos(x), x, 1])) == "refuted"


def test_each_mode_has_its_flux():
    dB = msgen.wiener("B", modes=[sp.cos(x), sp.sin(2 * x)])
    (flux,) = model(wave(u) + u * dB, u).conserves(u.diff(t)).flux_tilde[0]
    assert [flux.subs(sp.Symbol("mode", integer=True), k) for k in (0, 1)] == [-sp.sin(x), sp.cos(2 * x) / 2]

    system = model(p * d(q) + (p * q.diff(x) - q * p.diff(x)) / 2 * dB, p, q)
    sigma = sp.Function("sigma_B", real=True)(x)
    rates = {f: -sigma * f.diff(x) - sigma.diff(x) * f / 2 for f in (p, q)}
    assert imbalance(p**2 + q**2, system.conserves(p**2 + q**2).flux_tilde[0], rates) == 0
    assert system.conserves(p * q.diff(x)).destroyed_by == ("B",)


def test_nothing_is_decided_on_inconsistent_equations():
    action = p * d(q) + (v * p.diff(x) + w * q.diff(x)) * (dt + b * dW) - (v**2 + w**2) / 2 * dt
    assert model(action, p, q, v, w).conserves(p**2).status == "undecided"


def test_work_beyond_the_budget_is_undecided(monkeypatch):
    monkeypatch.setattr(density_module, "_WORK_FOR_ONE_LAW", 50)
    law = bundled("nls_transport").conserves(p**2 + q**2)
    assert not law and law.status == "undecided" and "too large" in law.reason


@pytest.mark.parametrize(
    ("density", "message"),
    [("p**2", "density"), (p * d(q), "differential"), (p.diff(t), "no value"), (u, "not one of the fields")],
)
def test_a_bad_density_is_refused(density, message):
    with pytest.raises(InputError, match=message):
        bundled("nls_transport").conserves(density)


def test_the_multiplier_of_a_potential_does_not_stand_in_the_way_of_a_refutation():
    slope = u.diff(x)
    system = model((slope * u.diff(t) / 2 - sp.cos(slope) - u.diff(x, 2) ** 2 / 2) * dt, u)
    assert system.conserves(slope**2)
    assert system.conserves(slope**3).status == "refuted"


def test_a_source_that_is_a_product_of_waves_has_a_bounded_flux():
    law = model(wave(u) + sp.sin(x) ** 3 * sp.cos(x) * u * dW, u).conserves(u.diff(t))
    assert sp.simplify(law.flux_tilde[0][0].diff(x) + sp.sin(x) ** 3 * sp.cos(x)) == 0
    assert model(wave(u) + sp.sin(x) ** 2 * u * dW, u).conserves(u.diff(t)).status == "refuted"


def test_a_constant_that_belongs_to_a_divergence_is_no_source():
    # d(v) = −∂ₓ(q/qₓ) dt, which holds a bare 1 once it is multiplied out.
    action = v * d(w) + p * d(q) + (q / q.diff(x)) * w.diff(x) * dt
    assert model(action, p, q, v, w).conserves(v).status != "refuted"
    assert model(action, p, q, v, w).noether({w: 1}).flux == (q / q.diff(x),)
