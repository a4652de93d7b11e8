"""What splits, how, and what is advised. Nothing here compiles."""

import re

import pytest
import sympy as sp
from split_cases import CASES, dB, dW1, dW2, gaussian, kinetic, phi, psi, rho, schrodinger, u, v
from sympy import Abs, I, conjugate, cos, exp, sin

import msgen
from msgen import Gauss, Split, d, dt, dW, t, x
from msgen.schemes.advice import advise
from msgen.schemes.split.flows import closed_flow
from msgen.schemes.split.splitting import splitting

NLS = schrodinger(psi) - (kinetic + rho**2) * dt
WAVE = v * d(u) - (v**2 + u.diff(x) ** 2) / 2 * dt
momentum = I * conjugate(psi) * psi.diff(x)
HALF, THREE_HALVES = sp.Rational(1, 2), sp.Rational(3, 2)


def model_of(action):
    if isinstance(action, str):
        return msgen.load(action).model
    return msgen.Model(action, [f for f in (psi, phi, u, v) if action.has(f)])


@pytest.mark.parametrize(
    ("action", "with_each_other", "with_drift", "time", "order"),
    [
        (NLS, True, True, Gauss(2), 4),
        (NLS + momentum * dW1 + rho * dW2, True, True, Gauss(2), 2),
        (NLS + (rho * gaussian(rho)) * dt + momentum * dW1 + rho * dW2, True, True, Gauss(2), 2),
        (NLS + momentum * dW + cos(x) * rho * dt, True, False, Split(area=True), THREE_HALVES),
        (NLS + cos(t) * rho * dW, True, False, Split(area=True), THREE_HALVES),
        (NLS + rho * dB, True, False, Split(area=True), THREE_HALVES),
        (NLS + (kinetic + x**2 * rho) * dW, True, False, Split(area=True), 1),
        (NLS + rho * dB + (psi + conjugate(psi)) * dW, False, False, Split(), HALF),
        (NLS + momentum * dW1 + cos(x) * rho * dW2, False, False, Split(), HALF),
        (WAVE + v * u.diff(x) * dB, False, False, Gauss(2), HALF),  # its modes do not commute with each other
        ("kdv", True, True, Gauss(2), 2),
        ("camassa_holm", True, False, Gauss(2, area=True), 1),
    ],
)
def test_the_advice_follows_the_lie_brackets(action, with_each_other, with_drift, time, order):
    advice = advise(model_of(action)._structure)
    assert (advice.with_each_other, advice.with_drift) == (with_each_other, with_drift)
    assert (advice.time, advice.order) == (time, order)
    assert f"time={time!r}" in advice.lines()[1]


def test_a_model_without_a_solver_gets_no_advice():
    assert advise(model_of(u**2 * v * d(u) - v**2 * dt)._structure) is None


@pytest.mark.parametrize(
    ("action", "term", "reason"),
    [
        ("kdv", "-6*u(t, x)*Derivative(u(t, x), x)", "neither linear nor pointwise"),
        ("camassa_holm", "u(t, x)*Derivative(l(t, x), x)", "neither linear nor pointwise"),
        (WAVE - u.diff(x) ** 4 * dt, "Derivative(u(t, x), x)", "derivative"),
        (WAVE - cos(x) * u.diff(x) ** 2 / 4 * dt, "(x)*Derivative(u(t, x)", "free of x"),
        (WAVE - sin(t) * u.diff(x) ** 2 / 4 * dt, "sin(t)*Derivative(u(t, x), (x, 2))", "depends on time"),
        (WAVE + v * u.diff(x) * dB, "Derivative(u(t, x), x))*dB", "varies in space"),
        (WAVE + (u**2 + v**2) * gaussian(u**2) * dt, "multiplier(", "no flow in closed form"),
    ],
)
def test_a_model_that_does_not_split_is_refused_with_its_term(action, term, reason):
    model = model_of(action)
    with pytest.raises(msgen.InputError, match=f"{re.escape(term)}.*{reason}.*Use Gauss"):
        msgen.generate(model, msgen.Fourier(), Split())
    assert any(term in line for line in advise(model._structure).lines())


def test_the_remedy_of_a_refusal_works():
    assert msgen.generate(model_of(WAVE - cos(x) * u.diff(x) ** 2 / 4 * dt), msgen.Fourier(), Gauss(2)).source


@pytest.mark.parametrize(
    ("name", "paired", "implicit"),
    [
        ("kink", False, [False]),
        ("Dirac", True, [False, False]),
        ("second harmonic", True, [True, True]),
        ("Hartree", True, [False, False]),
    ],
)
def test_flows_are_closed_where_they_can_be(name, paired, implicit):
    parts = splitting(CASES[name].model()._structure)
    assert parts.linear.paired == paired
    assert [flow.implicit for flow in parts.pointwise([0.5]).flows] == implicit


def test_both_parts_are_hamiltonian_where_a_linear_term_has_a_hidden_partner():
    structure = model_of(WAVE - (1 + u) ** 2 * v * dt)._structure
    parts = splitting(structure)
    hessian = structure.M[parts.stepped, parts.stepped] * parts.pointwise_drift.jacobian(parts.z)
    assert any(hessian) and sp.expand(hessian - hessian.T).is_zero_matrix


p, q, r, s, a, b, tau = sp.symbols("p q r s a b tau", real=True)
square = p**2 + q**2


@pytest.mark.parametrize(
    "field",
    [
        {p: 0, q: sin(p) + a},
        {p: a * p + b, q: -q / 3},
        {p: -q / (1 + square) - r * q, q: p / (1 + square) + r * p, r: 0, s: square},
        {p: -q * sp.log(square), q: p * sp.log(square)},
        {p: a * q + b * s - p, q: -a * p - b * r - q, r: b * q - a * s - r, s: -b * p + a * r - s},
    ],
)
def test_a_closed_flow_solves_its_equation(field):
    field = {z: sp.sympify(rate) for z, rate in field.items()}
    flow = {z: value.doit() for z, value in closed_flow(field, tau).items()}
    for time in (0.01, 0.7):
        point = {p: 0.3, q: -0.8, r: 0.5, s: 1.1, a: -0.6, b: 0.9, tau: time}
        for z, rate in field.items():
            assert abs((flow[z].diff(tau) - rate.xreplace(flow)).subs(point)) < 1e-12
            assert abs(flow[z].subs(point | {tau: 0}) - point[z]) < 1e-15


@pytest.mark.parametrize(
    "field",
    [
        {p: q, q: -(p**3)},
        {p: -q * p**2, q: p**3},  # it turns, but at a speed that changes on the way
        {p: -square * p, q: -square * q},
        {p: exp(p), q: Abs(p)},
    ],
)
def test_no_closed_flow_is_claimed_where_the_coefficients_change(field):
    assert closed_flow(field, tau) is None


def test_the_report_names_dealiasing_only_where_it_keeps_a_law():
    from msgen.report.derivation import render

    (u,) = msgen.fields("u")
    for flux, is_named in [(u**2, True), (u, False)]:
        model = msgen.Model.from_equations(u.diff(msgen.t) + (flux + u.diff(msgen.x, 2)).diff(msgen.x), [u])
        assert ("Fourier(dealias=True) also keeps" in render(model._evolution, "json", {})) == is_named
