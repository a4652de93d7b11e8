"""Flows of pointwise vector fields in closed form, found from the fields' shape."""

from collections.abc import Iterable, Mapping

import sympy as sp

from msgen.algebra.chain import derivative, partial
from msgen.algebra.zero import is_zero
from msgen.schemes.analysis.linear import multiplied_out

VectorField = Mapping[sp.Symbol, sp.Expr]  # the rate of each variable


def along(field: VectorField, function: sp.Expr) -> sp.Expr:
    """Return the derivative of a function along a vector field."""
    return sp.Add(*(rate * partial(function, z) for z, rate in field.items() if function.has(z)))


def keeps(field: VectorField, functions: Iterable[sp.Expr]) -> bool:
    """Tell whether all the functions are constant along the field's flow."""
    return all(is_zero(along(field, function)) for function in functions)


def commute(first: VectorField, second: VectorField) -> bool:
    """Tell whether the Lie bracket of the two fields vanishes."""
    return all(is_zero(along(first, second[z]) - along(second, first[z])) for z in first)


def closed_flow(field: VectorField, duration: sp.Symbol) -> dict[sp.Symbol, sp.Expr] | None:
    """Return each variable after the duration, if the field is affine with coefficients that it keeps.

    Each variable must be kicked or scaled by itself, or rotate with a partner, or belong to a linear system
    whose matrix squares to a negative number, as a sum of Pauli matrices times i does.
    """
    moving = {z: rate for z, rate in field.items() if rate != 0}
    flow: dict[sp.Symbol, sp.Expr] = {z: z for z in field if z not in moving}
    for z in moving:
        for kind in (_scaling, _rotation, _skew_system):
            if z not in flow:
                flow |= kind(moving, z, duration) or {}
        if z not in flow:
            return None
    return {z: flow[z] for z in field}


def _scaling(field: VectorField, z: sp.Symbol, duration: sp.Symbol) -> VectorField | None:
    """Return the flow of z if dz = (g z + b) dt. With g = 0 it is a kick."""
    g, b = _divided(field[z], z)
    if not keeps(field, [g, b]):
        return {z: z + duration * field[z]} if keeps(field, [field[z]]) else None
    return {z: sp.exp(g * duration) * z + duration * _relative_growth(g * duration) * b}


def _rotation(field: VectorField, p: sp.Symbol, duration: sp.Symbol) -> VectorField | None:
    """Return the flow of p and of a partner q, if d(p + iq) = iΩ (p + iq) dt."""
    for q in field:
        speed, rest = _divided(field[q], p)
        if q != p and rest == 0 and is_zero(field[p] + speed * q) and keeps(field, [speed]):
            if speed.xreplace({p: sp.S.Zero, q: sp.S.Zero}).has(sp.zoo, sp.nan, sp.oo, -sp.oo):
                speed = sp.Piecewise((0, sp.Eq(p**2 + q**2, 0, evaluate=False)), (speed, True))
            angle = sp.Mul(duration, speed, evaluate=False)
            cos = sp.cos(angle, evaluate=False)
            sin = sp.sin(angle, evaluate=False)
            return {p: cos * p - sin * q, q: sin * p + cos * q}
    return None


def _skew_system(field: VectorField, z: sp.Symbol, duration: sp.Symbol) -> VectorField | None:
    """Return the flow of the variables that z is tied to, if dz = (g + N) z dt with N skew and N² = −ω²."""
    block = [z]
    for member in block:
        block += [other for other in field if field[member].has(other) and other not in block]
    matrix = sp.Matrix([[derivative(field[a], b) for b in block] for a in block])
    if matrix.has(*field):
        return None
    state = sp.Matrix(block)
    g = matrix[0, 0]
    N = matrix - g * sp.eye(len(block))
    square = N[0, :].dot(N[0, :])
    not_linear = matrix * state - sp.Matrix([field[a] for a in block])
    not_skew = N + N.T
    not_scalar = N * N + square * sp.eye(len(block))
    if not all(is_zero(entry) for entry in (*not_linear, *not_skew, *not_scalar)):
        return None
    angle = duration * sp.Pow(square, sp.S.Half, evaluate=False)
    moved = sp.exp(g * duration) * (sp.cos(angle) * state + duration * sp.sinc(angle) * (N * state))
    return dict(zip(block, moved, strict=True))


def _divided(expression: sp.Expr, z: sp.Symbol) -> tuple[sp.Expr, sp.Expr]:
    """Return g and b in g z + b, where b has the terms in which z is no factor."""
    terms = multiplied_out(expression)
    multiples = [term for term in terms if any(_is_power_of(f, z) for f in sp.Mul.make_args(term))]
    return sp.Add(*(term / z for term in multiples)), sp.Add(*(t for t in terms if t not in multiples))


def _is_power_of(factor: sp.Expr, z: sp.Symbol) -> bool:
    base, exponent = factor.as_base_exp()
    return bool(base == z and exponent.is_Integer and exponent > 0)


def _relative_growth(x: sp.Expr) -> sp.Expr:
    """Return (eˣ − 1)/x. Near 0 the quotient loses its digits, and the series is exact in doubles."""
    if x == 0:
        return sp.S.One
    series = sp.Add(*(x**n / sp.factorial(n + 1) for n in range(10)))
    return sp.Piecewise((series, 100 * x**2 < 1), ((sp.exp(x) - 1) / x, True))
