"""Natural actions: the lift is regular, is shown, is proved, and is refused where there is none."""

from dataclasses import replace

import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from sympy import Abs, I, conjugate, cos, sin
from sympy.calculus.euler import euler_equations

import msgen
from msgen import InputError, Model, d, dt, dW, t, x, y
from msgen.symbolic.action import read_action
from msgen.symbolic.arguments import declare
from msgen.symbolic.equivalence import prove_equivalent
from msgen.symbolic.lift import lift
from msgen.symbolic.translate import real_form, to_user

u, v = msgen.fields("u v")
(psi,) = msgen.fields("psi", complex=True)
A1, A2, V = msgen.fields("A1 A2 V", (x, y))
dB = msgen.wiener("B", modes=[sin(x), cos(x)])
ut, ux, uxx = u.diff(t), u.diff(x), u.diff(x, 2)
SCHRODINGER = I * conjugate(psi) * d(psi)

# Lagrangians of real fields without noise, and their equations δL/δu as a textbook has them.
TEXTBOOK = {
    "sine-Gordon": ((ut**2 - ux**2) / 2 + cos(u), -u.diff(t, 2) + uxx - sin(u)),
    "by parts": (u * (uxx - u.diff(t, 2)) / 2, -u.diff(t, 2) + uxx),
    "beam": ((ut**2 - uxx**2) / 2, -u.diff(t, 2) - u.diff(x, 4)),
    "KdV": (ux * ut / 2 + ux**3 - uxx**2 / 2, -ut.diff(x) - 6 * ux * uxx - u.diff(x, 4)),
    "Kawahara": (ux * ut / 2 + u.diff(x, 3) ** 2 / 2, -ut.diff(x) - u.diff(x, 6)),
    "BBM": ((ux * ut + uxx * ux.diff(t)) / 2, -ut.diff(x) + ut.diff(x, 3)),
    "Love's rod": ((ut**2 + ut.diff(x) ** 2 - ux**2) / 2, -u.diff(t, 2) + uxx.diff(t, 2) + uxx),
    "moving string": ((ut + 2 * ux) ** 2 / 2 - ux**2 / 2, -u.diff(t, 2) - 4 * ut.diff(x) - 3 * uxx),
    "uneven string": (
        ((2 + sin(x)) * ut**2 - x**2 * ux**2) / 2,
        -(2 + sin(x)) * u.diff(t, 2) + (x**2 * ux).diff(x),
    ),
    "waves in a current": (
        ((ut + sin(x) * ux) ** 2 - ux**2) / 2,
        -(ut + sin(x) * ux).diff(t) - (sin(x) * (ut + sin(x) * ux)).diff(x) + uxx,
    ),
    "nonlinear speed": ((ut**2 - u**2 * ux**2) / 2, -u.diff(t, 2) + u * (u * ux).diff(x)),
    "minimal curve": (ut**2 / 2 - sp.sqrt(1 + ux**2), -u.diff(t, 2) + uxx / sp.sqrt(1 + ux**2) ** 3),
}


def is_regular(model):
    matrices = [model.M, *model.K, *(K for row in model.K_tilde for K in row)]
    return not any(matrix.has(t, x, y) for matrix in matrices) and not model._structure.inconsistencies


@pytest.mark.parametrize("name", TEXTBOOK)
def test_the_lifted_equations_are_the_textbook_one(name):
    L, expected = TEXTBOOK[name]
    model = Model(L * dt, [u])
    assert is_regular(model)
    rows = [(e.lhs - e.rhs).replace(d, lambda f: f.diff(t)).xreplace({dt: 1}) for e in model.equations]
    first, *others = (sp.simplify(row.xreplace(model.lift).doit()) for row in rows)
    assert sp.simplify(first - expected) == 0
    assert others and not any(others)


@pytest.mark.parametrize(
    ("action", "fields", "size"),
    [
        (SCHRODINGER - Abs(psi.diff(x)) ** 2 * (dt + dW / 10 + dB), [psi], 4),
        (
            SCHRODINGER + conjugate(psi) * psi.diff(x, 2) * dt + I * conjugate(psi) * psi.diff(x) * dW,
            [psi],
            4,
        ),
        (SCHRODINGER - Abs(psi.diff(x) - I * sin(x) * psi) ** 2 * (dt + dW), [psi], 4),
        (SCHRODINGER - (Abs(psi.diff(x)) ** 2 + Abs(psi.diff(x, 2)) ** 2) * (dt + dW), [psi], 8),
        (SCHRODINGER - Abs(psi.diff(x, 2)) ** 2 * dt - Abs(psi.diff(x)) ** 2 * dW, [psi], 10),
        ((Abs(psi.diff(t) + I * cos(x) * psi) ** 2 - Abs(psi.diff(x)) ** 2) * dt, [psi], 6),
        ((ut**2 - ux**2 + sin(u) ** 2 * (v.diff(t) ** 2 - v.diff(x) ** 2)) * dt, [u, v], 7),
        (
            ((A1.diff(t) + V.diff(x)) ** 2 + (A2.diff(t) + V.diff(y)) ** 2 - (A2.diff(x) - A1.diff(y)) ** 2)
            * dt,
            [A1, A2, V],
            6,
        ),
    ],
)
def test_lifts_have_constant_matrices_and_few_fields(action, fields, size):
    model = Model(action, fields)
    assert is_regular(model) and len(model.fields) == size


MONOMIALS = [ux**2, ux * v.diff(x), ux**3, uxx**2, v * uxx, ux * v.diff(x, 2), ux * v.diff(t), v * ut.diff(x)]


@given(st.lists(st.tuples(st.sampled_from([1, -2, x, u, v**2]), st.sampled_from(MONOMIALS)), max_size=3))
def test_a_random_lift_has_sympys_euler_lagrange_equations(terms):
    L = ut**2 / 2 + u * v + sum(coefficient * monomial for coefficient, monomial in terms)
    model = Model(L * dt, [u, v])
    rows = [(e.lhs - e.rhs).replace(d, lambda f: f.diff(t)).xreplace({dt: 1}) for e in model.equations]
    expected = [equation.lhs for equation in euler_equations(L, [u, v], [t, x])] + [0] * len(model.lift)
    for row, value in zip(rows, expected, strict=True):
        assert sp.expand(row.xreplace(model.lift).doit() - value) == 0


def test_an_exponent_that_is_no_short_fraction_does_not_spoil_the_proof():
    weight = (1 + u**2) ** 0.123456789
    model = Model((weight * ut**2 + weight * u * uxx) / 2 * dt, [u])
    assert is_regular(model) and model.lift[model.fields[1]] == weight * ut


def test_the_lift_is_shown_in_the_users_symbols():
    model = Model(((ut**2 - ux**2) / 2 + cos(u)) * dt + u * dW, [u])
    _, u_t, u_x = model.fields
    assert model.lift == {u_t: ut, u_x: ux} and (u_t.name, u_x.name) == ("u_t", "u_x")
    expected = u_t * d(u) + (u_x**2 / 2 - u_x * ux - u_t**2 / 2 + cos(u)) * dt + u * dW
    assert sp.expand(model.first_order_action - expected) == 0
    ((equation, residual),) = model._structure.origin.proof
    assert residual == 0 and sp.expand(equation.lhs - (-d(ut) + (uxx - sin(u)) * dt + dW)) == 0
    assert Model(model.first_order_action, model.fields).equations == model.equations


def test_a_lifted_field_never_takes_a_users_name():
    (taken,) = msgen.fields("u_t")
    model = Model((ut**2 - taken**2 + taken * ux) * dt, [u, taken])
    assert [field.name for field in model.fields] == ["u", "u_t", "u_t_2"]


def test_a_velocity_in_a_density_is_written_with_the_momentum():
    structure = Model(((2 + sin(x)) * ut**2 / 2 - ux**2) * dt, [u])._structure
    assert to_user(structure, real_form(structure, ut)) == structure.z[1] / (2 + sin(x))
    first_order = Model(v * d(u) - v**2 * dt, [u, v])._structure
    with pytest.raises(InputError, match="no value at an instant"):
        real_form(first_order, ut)


@pytest.mark.parametrize(
    ("part", "fault"),
    [
        (0, lambda z, slope: z[0] ** 2),  # another equation for u
        (0, lambda z, slope: z[2] ** 2),  # another wave speed
        (1, lambda z, slope: z[2] * slope),  # a noise that breaks the constraint
        (0, lambda z, slope: z[1] ** 2 / 2),  # a velocity that nothing determines
    ],
)
def test_a_wrong_lift_is_rejected(part, fault):
    expression = ((ut**2 - ux**2) / 2 + cos(u)) * dt + u * dW
    vocabulary = declare(expression, [u], {})
    action, jet = read_action(expression, vocabulary), vocabulary.jet
    right = lift(action, vocabulary)
    assert prove_equivalent(action, right, vocabulary).definitions == (jet.symbol(0, 1), jet.symbol(0, 0))

    lagrangians = list(right.action.lagrangians)
    lagrangians[part] += fault([jet.symbol(a) for a in range(3)], jet.symbol(0, 0))
    wrong = replace(right, action=replace(right.action, lagrangians=tuple(lagrangians)))
    with pytest.raises(InputError, match="could not be proved"):
        prove_equivalent(action, wrong, vocabulary)


def test_a_total_imaginary_derivative_is_dropped_and_recorded():
    model = Model(SCHRODINGER - Abs(psi) ** 4 * dt, [psi])
    p, q = model.fields
    assert (p, q) == (sp.re(psi), sp.im(psi)) and (p**2 + q**2) ** 2 == model.H
    assert model._structure.origin.dropped == p * d(p) + q * d(q)
    symmetric = I * (conjugate(psi) * d(psi) - psi * conjugate(d(psi))) / 2 - (psi * conjugate(psi)) ** 2 * dt
    assert Model(symmetric, [psi]).equations == model.equations


def test_complex_functions_are_taken_apart():
    H = sp.re(sp.exp(I * x) * psi**2) + sp.im(1 / psi) + Abs(sp.exp(psi)) + sp.sqrt(1 + psi * conjugate(psi))
    model = Model(SCHRODINGER - H * dt, [psi])
    point = {psi: 0.3 - 0.7 * I, x: 0.4}
    assert complex(model.H.subs(point)) == pytest.approx(complex(H.subs(point)), abs=1e-14)


@pytest.mark.parametrize(
    ("action", "field", "message"),
    [
        (SCHRODINGER + I * Abs(psi) ** 2 * dt, psi, r"imaginary part dt\*\(re\(psi\(t, x\)\)\*\*2"),
        (SCHRODINGER + psi**2 * dW, psi, r"imaginary part 2\*dW"),
        (x * SCHRODINGER * t, psi, "imaginary part"),
        (SCHRODINGER + I * conjugate(psi) * psi.diff(x) * dB, psi, r"imaginary part dB"),
        ((ut**2 + ut**4) * dt, u, r"Derivative\(u\(t, x\), t\)\*\*4 cannot be lifted"),
        (sp.sqrt(1 - ut**2) * dt, u, "sqrt.* not quadratic"),
        (u.diff(t, 2) ** 2 * dt, u, r"\(t, 2\)\)\*\*2 cannot be lifted"),
        (ut**2 * (dt + dW), u, r"dW\*Derivative.* multiplies a time derivative by a noise"),
        (ut**2 * dt + uxx**2 * dB, u, r"dB\*Derivative.* a noise with modes"),
        (I * conjugate(u) * d(u) - ux**2 * dt, u, "complex=True"),
    ],
)
def test_what_cannot_be_lifted_is_named(action, field, message):
    with pytest.raises(InputError, match=message):
        Model(action, [field])


def test_derivatives_and_differentials_may_stand_inside_a_piecewise():
    inside = sp.Piecewise(((ut**2 - ux**2) * dt, x < 0), ((2 * ut**2 - 3 * ux**2) * dt + u * dW, True))
    rho, tension, force = (sp.Piecewise((a, x < 0), (b, True)) for a, b in [(1, 2), (1, 3), (0, 1)])
    outside = Model((rho * ut**2 - tension * ux**2) * dt + force * u * dW, [u])
    model = Model(inside, [u])
    assert is_regular(model)
    for side in (-1, 1):
        point = dict(zip(model.fields, (2, 3, 5, 7), strict=True)) | {x: side}
        for ours, theirs in [(model.H, outside.H), (model.H_tilde[0], outside.H_tilde[0])]:
            assert ours.xreplace(point) == theirs.xreplace(point)


def test_a_source_may_drive_a_potential_whose_slopes_multiply_its_velocity():
    """BBM with additive noise. The lift's proof has compared its equations with those of the action."""
    kinetic = (u.diff(x) * d(u) + u.diff(x, 2) * d(u.diff(x))) / 2
    model = Model(kinetic + u.diff(x) ** 3 * dt + u * dW, [u])
    assert model.verify().ok
    assert (u.diff(x) - u.diff(x, 3)) / 2 in model.lift.values()
