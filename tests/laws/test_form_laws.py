from dataclasses import replace

import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from lawbook import a, b, bundled, model, schrodinger, symbols, wave

import msgen
from msgen import InputError, d, dt, dW, t, x, y
from msgen.laws.display.printing import delta, wedge
from msgen.laws.verify import verify
from msgen.modelfile import bundled as bundled_names

p, q, v, w, kappa, xi = symbols(bundled("nls_transport"), "p q v w kappa xi")
MASS = p**2 + q**2


def nls(damping=0, sign=1, transport=1):
    return [
        sp.Eq(
            d(p) + transport * xi * p.diff(x) * dW, (-q.diff(x, 2) + 2 * kappa * MASS * q - damping * p) * dt
        ),
        sp.Eq(d(q) + xi * q.diff(x) * dW, (p.diff(x, 2) - sign * 2 * kappa * MASS * p) * dt),
    ]


@pytest.mark.parametrize("name", bundled_names())
def test_a_bundled_model_is_verified_on_its_own_equations_and_not_with_damping(name):
    system = bundled(name)
    assert system.verify().ok
    assert system.verify(system.equations).ok

    row, field = next((r, system.fields[c]) for (r, c) in sorted(system.M.todok()))
    damped = [e.lhs - e.rhs + (field * dt if r == row else 0) for r, e in enumerate(system.equations)]
    report = system.verify(damped)
    assert not report.ok
    assert report["1-form law"].residual != 0
    assert report["2-form law"].residual != 0


def test_the_laws_are_stated_as_in_the_paper():
    report = bundled("nls_transport").verify()
    flux = (v * delta(p) + w * delta(q)) * dt + xi * p * delta(q) * dW
    assert report["1-form law"].equation.lhs == d(p * delta(q)) + sp.Derivative(flux, x)
    assert report["2-form law"].statement == "d(δp∧δq) + ∂x((-δp∧δv - δq∧δw) dt + xi δp∧δq ∘ dW) = 0"


def test_the_equations_may_be_scaled_mixed_reordered_and_rid_of_auxiliaries():
    first, second = (e.lhs - e.rhs for e in nls())
    assert bundled("nls_transport").verify(nls()).ok
    assert bundled("nls_transport").verify([3 * second, (1 + p**2) * first + q * second]).ok
    slopes = {p.diff(x, 2): v.diff(x), q.diff(x, 2): w.diff(x)}
    assert (
        bundled("nls_transport")
        .verify([sp.Eq(v, p.diff(x)), w - q.diff(x), *(e.subs(slopes) for e in nls())])
        .ok
    )


def test_damping_leaves_exactly_its_own_term():
    report = bundled("nls_transport").verify(nls(damping=sp.Rational(1, 10)))
    assert sp.expand(report["2-form law"].residual) == -wedge(delta(p), delta(q)) * dt / 10
    assert sp.expand(report["1-form law"].residual) == -p * delta(q) * dt / 10
    assert "FAILED" in str(report)


def test_a_wrong_sign_shows_in_its_own_part():
    drift = bundled("nls_transport").verify(nls(sign=-1))["2-form law"].residual
    noise = bundled("nls_transport").verify(nls(transport=-1))["2-form law"].residual
    assert drift.has(dt) and not drift.has(dW)
    assert noise.has(dW) and not noise.has(dt)


def test_another_hamiltonian_keeps_the_2_form_law_only():
    report = bundled("nls_transport").verify([e.subs(kappa, -kappa) for e in nls()])
    assert report["2-form law"].ok
    assert not report["1-form law"].ok and not report.ok


@pytest.mark.parametrize("name", ["nls_dispersion", "kdv", "camassa_holm"])
def test_no_equation_can_be_left_out(name):
    equations = bundled(name).equations
    for k in range(len(equations)):
        assert not bundled(name).verify(equations[:k] + equations[k + 1 :]).ok
    assert not bundled(name).verify([]).ok


def test_equations_that_leave_no_solutions_to_speak_of_are_not_verified():
    report = bundled("nls_transport").verify([*nls(), p, q])
    assert not report["constraints"].ok


def test_dispersion_noise_without_its_hamiltonian_names_the_row():
    slopes = v * p.diff(x) + w * q.diff(x)
    report = model(p * d(q) + slopes * (dt + a * dW) - (v**2 + w**2) / 2 * dt, p, q, v, w).verify()
    assert not report.ok
    assert report["constraints"].residual.has(dW)
    assert "row of v" in str(report) and "row of w" in str(report)


def test_a_fault_in_the_matrices_is_caught():
    structure = bundled("nls_transport")._structure
    lopsided, varying = sp.Matrix(structure.M), sp.Matrix(structure.M)
    lopsided[1, 0] = 1
    varying[0, 1], varying[1, 0] = structure.jet.z[2], -structure.jet.z[2]
    assert not verify(replace(structure, M=lopsided.as_immutable()))["skewness"].ok
    assert not verify(replace(structure, M=varying.as_immutable()))["closedness"].ok
    assert not verify(replace(structure, M=2 * structure.M))["1-form law"].ok
    curled = structure.drift.force + sp.ImmutableMatrix([structure.jet.z[1], 0, 0, 0])
    assert not verify(replace(structure, drift=replace(structure.drift, force=curled)))["2-form law"].ok


def test_a_complex_equation_is_judged():
    (psi,) = msgen.fields("psi", complex=True)
    system = model(schrodinger(psi) - a * sp.Abs(psi) ** 4 * dt + sp.Abs(psi) ** 2 * dW, psi)
    equation = sp.I * d(psi) + (psi.diff(x, 2) - 2 * a * sp.Abs(psi) ** 2 * psi) * dt + psi * dW
    assert system.verify()["lift"].ok
    assert system.verify([equation]).ok
    assert not system.verify([equation + sp.I * psi * dt]).ok


def test_a_second_order_equation_is_judged():
    (u,) = msgen.fields("u")
    system = model(wave(u) + sp.cos(u) * dt + a * u * dW, u)
    equation = d(u.diff(t)) - (u.diff(x, 2) - sp.sin(u)) * dt - a * dW
    assert system.verify([equation]).ok
    assert not system.verify([equation + u.diff(t) * dt]).ok
    assert model(wave(u), u).verify(sp.Eq(u.diff(t, 2), u.diff(x, 2))).ok


def test_kdv_is_judged_without_its_multiplier():
    u, speed = symbols(bundled("kdv"), "u xi")
    equation = d(u) + (6 * u * u.diff(x) + u.diff(x, 3)) * dt + speed * u.diff(x) * dW
    assert bundled("kdv").verify([equation]).ok
    assert not bundled("kdv").verify([equation - u.diff(x, 2) * dt]).ok


def test_transport_by_modes_needs_the_slopes_of_the_modes():
    dB = msgen.wiener("B", modes=[sp.cos(x), sp.sin(2 * x)])
    system = model(p * d(q) + p * q.diff(x) * dB - MASS * dt, p, q)
    assert system.verify().ok and system.verify(system.equations).ok
    assert not system.verify([e.xreplace({sp.Derivative(dB, x): 0}) for e in system.equations]).ok


@pytest.mark.parametrize(
    "potential", [sp.Abs(p) ** 3, sp.sech(p * q), sp.Max(p, q) ** 2, sp.sqrt(1 + MASS) * t * x]
)
def test_any_hamiltonian_is_verified(potential):
    assert model(sp.sin(p) * d(q) + t * x * p * q.diff(x) * dW - potential * dt, p, q).verify().ok


monomials = st.builds(sp.Mul, *[st.sampled_from([1, 2, p, q, v, w, x, t, sp.sin(q)])] * 3)


@settings(max_examples=10)
@given(st.lists(monomials, min_size=5, max_size=5))
def test_a_random_action_is_verified(terms):
    L = terms[0] * p.diff(x) + terms[1] * w.diff(x) - terms[2]
    action = p * d(q) + v * d(w) + L * dt + (terms[3] * v.diff(x) + terms[4]) * dW
    system = model(action, p, q, v, w)
    equations = system.equations
    assert system.verify().ok
    assert not system.verify([equations[0].lhs - equations[0].rhs + q * dW, *equations[1:]]).ok


def test_the_pullback_is_stochastic_camassa_holm():
    u, length, xi0, xi1 = symbols(bundled("camassa_holm"), "u lambda xi0 xi1")
    check = bundled("camassa_holm").verify()["pullback to x"]
    m, field = sp.Function("m", real=True)(t, x), xi0 + xi1 * sp.sin(x)
    drift, noise = (U * m.diff(x) + 2 * m * U.diff(x) for U in (u, field))
    assert check.ok
    assert sp.expand(check.equation.lhs - d(m) - drift * dt - noise * dW) == 0
    assert "m = -pi l_x = -lambda^2 u_xx + u" in str(check)


def plane_epdiff():
    u, l, pi = (sp.Matrix(msgen.fields(f"{name}1 {name}2", (x, y))) for name in ("u", "l", "pi"))
    field = sp.Matrix([sp.sin(y), b * sp.cos(x + y)])
    kinetic = (u.dot(u) + a**2 * sum(e**2 for e in u.jacobian([x, y]))) / 2
    advection = l.applyfunc(d) + l.jacobian([x, y]) * (u * dt + field * dW)
    return model(kinetic * dt + pi.dot(advection), *u, *l, *pi), field


@pytest.mark.parametrize("uniform", [True, False])
def test_the_pullback_is_stochastic_epdiff_in_the_plane(uniform):
    system, field = (
        (bundled("epdiff_2d"), symbols(bundled("epdiff_2d"), "xi1 xi2")) if uniform else plane_epdiff()
    )
    u, m = symbols(system, "u1 u2"), [sp.Function(f"m_{c}", real=True)(t, x, y) for c in "xy"]
    report = system.verify()

    def coadjoint(U, i):
        terms = enumerate((x, y))
        return sum(U[j] * m[i].diff(c) + m[j] * U[j].diff((x, y)[i]) + m[i] * U[j].diff(c) for j, c in terms)

    for i, c in enumerate("xy"):
        check = report[f"pullback to {c}"]
        assert check.ok
        assert sp.expand(check.equation.lhs - d(m[i]) - coadjoint(u, i) * dt - coadjoint(field, i) * dW) == 0
        assert f"(u{i + 1}_xx + u{i + 1}_yy) + u{i + 1}" in str(check)


def test_the_pullback_fails_with_a_wrong_1_form_law(monkeypatch):
    from msgen.laws import verify as module

    original = module.pullbacks
    monkeypatch.setattr(module, "pullbacks", lambda user, forms: original(user, [f + f for f in forms]))
    assert not bundled("camassa_holm").verify()["pullback to x"].ok


@pytest.mark.parametrize(
    ("equations", "message"),
    [
        ("dp = 0", "list of Eq"),
        ([False], "=="),
        ([d(p) * d(q)], "not linear"),
        ([d(p) + q], "no differential"),
        ([d(p) + sp.Symbol("kappa") * q * dt], "other assumptions"),
        ([d(p) + msgen.wiener("B")], "dB is not a noise"),
        ([p.diff(t, 2)], "lower order in time"),
    ],
)
def test_bad_equations_are_refused(equations, message):
    with pytest.raises(InputError, match=message):
        bundled("nls_transport").verify(equations)
