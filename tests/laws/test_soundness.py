"""Claims whose truth is known. None may get the opposite verdict, however it is spelled."""

import random

import pytest
import sympy as sp
from lawbook import a, model, schrodinger, wave

import msgen
from msgen import d, dt, dW, t, x, y

u, p, q = msgen.fields("u p q")
(psi,) = msgen.fields("psi", complex=True)
MASS, MOMENTUM = sp.Abs(psi) ** 2, sp.im(sp.conjugate(psi) * psi.diff(x))
FREE = (u.diff(t) ** 2 + u.diff(x) ** 2) / 2
s = sp.Symbol("s", real=True)
# Each is constant between its jumps, or is so once a smooth function is taken away.
STEPS = [
    sp.sign(s),
    s / sp.Abs(s),
    sp.Abs(s) / s,
    sp.Abs(s - 1) / (s - 1),
    sp.Max(s, 0) / s,
    sp.Abs(sp.sin(s)) / sp.sin(s),
    sp.sin(s / sp.Abs(s)),
    sp.sqrt(s**2 + 2 * s + 1) / (s + 1),
    s * sp.sqrt(1 + 1 / s**2) - sp.sign(s) * (sp.sqrt(1 + s**2) - 1),
    sp.sqrt(1 - sp.cos(2 * s)) / sp.sin(s),
    sp.atan(s) + sp.atan(1 / s),
    sp.atan(s) + sp.acot(s),
    sp.atan(sp.tan(s)) - s,
    sp.atan2(sp.sin(s), sp.cos(s)) - s,
    sp.acos(sp.cos(s)) / s,
    sp.log(2 * sp.Abs(s) + s) - sp.log(sp.Abs(s)),
    sp.tanh(sp.sign(s)) ** 3,
    sp.exp(sp.Piecewise((1, s > 0), (0, True))),
    sp.Piecewise((1, sp.Eq(sp.floor(s), 0)), (0, True)),
    sp.Mod(s, 2) - s,
    sp.DiracDelta(s),
]


@pytest.mark.parametrize("step", STEPS, ids=str)
def test_a_step_in_the_potential_leaves_mass_but_no_momentum(step):
    system = model(schrodinger(psi) - step.subs(s, x) * MASS * dt, psi)
    assert not system.conserves(MOMENTUM)
    assert system.conserves(MASS)


@pytest.mark.parametrize("step", STEPS[:-1], ids=str)
def test_a_density_that_jumps_is_not_conserved_for_being_flat(step):
    system = model(wave(u), u)
    assert not system.conserves(step.subs(s, u))
    assert not system.conserves(step.subs(s, t) * FREE)


@pytest.mark.filterwarnings("ignore:The term .* may jump")
@pytest.mark.parametrize("step", [sp.Heaviside(u), u / sp.Abs(u), sp.atan(u) + sp.atan(1 / u)], ids=str)
def test_a_barrier_in_the_field_reflects_it(step):
    system = model(wave(u) - step * dt, u)
    assert not system.conserves(u.diff(t)) and not system.noether({u: 1})
    assert "away from the jumps" in str(system.verify()["2-form law"])


def test_a_point_source_changes_the_integral():
    assert not model(wave(u) + sp.DiracDelta(x) * u * dW, u).conserves(u.diff(t))


@pytest.mark.parametrize(
    "potential",
    [
        sp.Abs(u) ** sp.Rational(5, 2),
        sp.Abs(u) ** (a + 3),
        u**2 * sp.log(u**2),
        sp.sqrt(1 - u**2),
        1 / (2 + sp.cos(u)),
        sp.Abs(sp.sin(u)) ** 3,
        sp.Piecewise((u**2, sp.Abs(u) < 1), (2 * sp.Abs(u) - 1, True)),
        sp.sinc(u),
        sp.besselj(0, u),
        u**2 / sp.Abs(x),
    ],
    ids=str,
)
def test_kinks_and_poles_are_no_jumps(potential):
    assert model(wave(u) - potential * dt, u).conserves(FREE + potential)


def test_a_cone_keeps_angular_momentum():
    (f,) = msgen.fields("f", (x, y), complex=True)
    system = model(schrodinger(f) + sp.Abs(f) ** 2 / sp.sqrt(x**2 + y**2) * dt, f)
    assert system.conserves(sp.im(sp.conjugate(f) * (x * f.diff(y) - y * f.diff(x))))


def test_a_harmonic_weight_with_a_pole_hides_a_point_source():
    (f,) = msgen.fields("f", (x, y))
    system = model((f.diff(t) ** 2 - f.diff(x) ** 2 - f.diff(y) ** 2) * dt, f)
    assert system.conserves(f.diff(t) * (x**2 - y**2))
    assert system.conserves(f.diff(t) * sp.log(x**2 + y**2)).status == "undecided"


def test_a_winding_phase_has_no_flux_though_it_has_no_euler_derivative():
    v, w = msgen.fields("v w")
    winding = (p * q.diff(x) - q * p.diff(x)) / (p**2 + q**2)
    assert not model(v * d(w) + p * d(q) + w * winding * dt, p, q, v, w).conserves(v)


def test_no_vacuum_is_assumed():
    system = model(wave(u) - sp.exp(u) * dt, u)
    dilation = t * (FREE + sp.exp(u)) + x * u.diff(t) * u.diff(x) + 2 * u.diff(t)
    (flux,) = system.conserves(dilation).flux
    on_solutions = {u.diff(t, 2): u.diff(x, 2) - sp.exp(u)}
    assert sp.expand((dilation.diff(t) + flux.diff(x)).subs(on_solutions)) == 0
    assert system.noether({u: x * u.diff(x) + t * u.diff(t) + 2})
    assert system.conserves(dilation + 3 * t).status == "undecided"
    assert system.conserves(FREE + sp.exp(u) + t).status == "refuted"


def test_a_change_of_the_action_without_fields_breaks_no_symmetry():
    W, velocity = sp.Symbol("W"), u.diff(t)
    assert model(wave(u) - a * u * dt, u).noether({u: 1}).density == velocity + a * t
    assert (
        model(wave(u) + sp.cos(t) * u * dt + a * u * dW, u).noether({u: 1}).density
        == velocity - sp.sin(t) - a * W
    )
    assert model(wave(u) + t * u * dW, u).noether({u: 1}).status == "undecided"


@pytest.mark.parametrize(
    ("facts", "same"),
    [
        ({"positive": True}, lambda c: sp.sqrt(c**2 + 2 * c + 1) - 1),
        ({"negative": True}, lambda c: 1 - sp.sqrt(c**2 - 2 * c + 1)),
        (
            {"integer": True},
            lambda c: c + sp.sin(sp.pi * c * (c + 1) / 2 + sp.pi * sp.sqrt(c**2 + 2 * c + 1)),
        ),
    ],
)
def test_a_witness_obeys_the_assumptions_on_a_parameter(facts, same):
    for declared, refutable in ((facts, False), ({"real": True}, True)):
        c = sp.Symbol("c", **declared)
        system = msgen.Model(wave(u) - c * u**2 * dt, [u], {c: -1 if "negative" in facts else 1})
        assert (system.conserves(FREE + same(c) * u**2).status == "refuted") == refutable
        assert system.conserves(FREE + 2 * same(c) * u**2).status == "refuted"


def test_a_witness_lies_where_the_action_is_real():
    system = model(wave(u) - sp.sqrt(u) ** 5 * dt - u**3 * dt, u)
    assert system.conserves(FREE + sp.sqrt(u) ** 5 + sp.Abs(u) ** 3).status != "refuted"
    assert model(wave(u) - u**3 * dt, u).conserves(FREE + sp.Abs(u) ** 3).status == "refuted"


def test_the_series_of_sinc_refutes_nothing():
    system = model(wave(u) - sp.sinc(u / 50) * dt, u)
    assert system.conserves(FREE + 50 * sp.sin(u / 50) / u).status != "refuted"


def test_a_table_is_an_unknown_function():
    table = msgen.tabulated({x: range(8)}, [3.0] * 8)
    system = model(schrodinger(psi) - table * MASS * dt, psi)
    assert system.conserves(sp.Abs(psi.diff(x)) ** 2 + table * MASS)
    assert not system.conserves(MOMENTUM)
    assert system.verify().ok


def test_a_term_in_d_that_holds_the_time_drives_the_fields():
    # exp(t) p dq has the equations dp = −p dt and dq = 0.
    system = model(sp.exp(t) * p * d(q), p, q)
    assert system.conserves(sp.exp(t) * p * q).flux == (0,)
    assert system.conserves(sp.exp(-t) * p * q).status == "refuted"


P, Q = (sp.symbols(f"{name}:9", real=True) for name in "PQ")  # each field and its derivatives


def slope(f, order=1):
    """The total derivative in x, from SymPy's partial derivatives alone."""
    for _ in range(order):
        f = sp.expand(
            f.diff(x) + sum(f.diff(z[n]) * z[n + 1] for z in (P, Q) for n in range(8) if f.has(z[n]))
        )
    return f


def varied(f, z):
    return sp.expand(sum((-1) ** n * slope(f.diff(z[n]), n) for n in range(9) if f.has(z[n])))


def random_claim(draw):
    """Hamiltonians for dt and dW, and a density that is made of them often enough to be conserved."""
    mass, momentum = P[0] ** 2 + Q[0] ** 2, P[0] * Q[1] - Q[0] * P[1]
    terms = [mass, mass**2, momentum, P[1] ** 2 + Q[1] ** 2, mass * momentum, P[0], P[0] ** 3, P[0] * Q[0]]
    terms += [Q[1] ** 2, sp.cos(P[0]), sp.exp(mass), sp.sin(x) * mass, t * momentum, x * mass]

    def combination(pool):
        return sum(draw.choice((1, -1, 2, a)) * term for term in draw.sample(pool, draw.randint(1, 2)))

    H = combination(terms[:5]) + draw.choice((0, 0, 1)) * combination(terms)
    noise = draw.choice([mass, momentum, H, combination(terms)])
    density = combination([H, mass, momentum]) + draw.choice((0, 0, 1)) * combination(terms)
    return H, noise, density + draw.randint(0, 1) * slope(P[0] * Q[0] ** 2)


@pytest.mark.parametrize("seed", range(24))
def test_no_verdict_contradicts_an_independent_euler_operator(seed):
    H, noise, density = random_claim(random.Random(seed))
    fields = {z[n]: f.diff(x, n) for z, f in ((P, p), (Q, q)) for n in range(9)}
    law = model(p * d(q) - (H * dt + noise * dW).xreplace(fields), p, q).conserves(density.xreplace(fields))
    holds = True
    for part, h in enumerate((H, noise)):
        flow = {P: -varied(h, Q), Q: varied(h, P)}
        rate = sum(density.diff(z[n]) * slope(flow[z], n) for z in flow for n in range(2))
        rate = sp.expand(rate + density.diff(t) * (1 - part))
        holds &= varied(rate, P) == varied(rate, Q) == rate.xreplace(dict.fromkeys(fields, 0)) == 0
        if law:
            (flux,) = (law.flux, *law.flux_tilde)[part]
            assert sp.expand(rate + slope(flux.xreplace({f: z for z, f in fields.items()}))) == 0
    assert law.status == ("proved" if holds else "refuted")
