"""Points at which an expression is certainly not zero. A value of zero is never taken as proof."""

import random
from functools import lru_cache
from typing import Any

import mpmath
import sympy as sp
from sympy.core.function import AppliedUndef

from msgen.algebra.budget import spend
from msgen.algebra.operators import Multiplier
from msgen.algebra.polynomial import Poly, tree_size
from msgen.algebra.tables import Tabulated

_CERTAIN_DIGITS = 25
_COST_OF_A_NODE = 10
_COARSE, _FINE = mpmath.mp.clone(), mpmath.mp.clone()
_COARSE.dps, _FINE.dps = 50, 80


def sample(unknown: sp.Expr, point: int) -> sp.Rational:
    """A symbol's value at a numbered point. The first two are positive, for the sake of roots and logs."""
    draw = random.Random(f"{unknown} {point}")
    sign = 1 if point < 2 else draw.choice((-1, 1))
    return sp.Rational(sign * draw.randint(11, 97), 101 if point % 2 == 0 else 23)


def nonzero_at(p: Poly, point: int) -> bool:
    """Whether p has a value at the point, that value is not zero, and two precisions agree on it."""
    spend(_COST_OF_A_NODE * sum(map(tree_size, p.generators())))
    try:
        coarse, fine = (_sum(_terms(p, point, context), context) for context in (_COARSE, _FINE))
    except (ArithmeticError, TypeError, ValueError):  # lost digits, or a point outside the range
        return False
    return fine != 0 and abs(fine - coarse) < abs(fine) / 10**_CERTAIN_DIGITS


def _terms(p: Poly, point: int, context: Any) -> list[Any]:
    return [
        context.fprod(_power(_value(g, point, context), context.convert(e)) for g, e in monomial) * c
        for monomial, c in p
        if not any(isinstance(g, sp.Piecewise) and _value(g, point, context) == 0 for g, _ in monomial)
    ]


@lru_cache(1 << 15)
def _value(e: sp.Expr, point: int, context: Any) -> Any:
    """Each subexpression is evaluated once, however deep it lies. Only I may make a value complex."""
    if isinstance(e, Multiplier):  # its values at one point are not free
        raise ValueError
    if isinstance(e, sp.Symbol | AppliedUndef | sp.Derivative | Tabulated):
        return context.convert(sample(e, point))
    if isinstance(e, sp.Piecewise):
        chosen = (value for value, condition in e.args if _holds(condition, point, context))
        return _value(next(chosen, sp.nan), point, context)
    values = [_value(argument, point, context) for argument in e.args]
    if e.is_Add:
        return _sum(values, context)
    if e.is_Mul or e.is_Pow:
        return context.fprod(values) if e.is_Mul else _power(*values)
    if any(abs(value) > 1e9 for value in values):
        raise OverflowError
    whole = (a if a.is_Rational else _float(v, context) for a, v in zip(e.args, values, strict=True))
    real, imaginary = (e.func(*whole) if values else e).evalf(context.dps).as_real_imag()
    if not (real.is_Number and real.is_finite) or (imaginary != 0 and not e.has(sp.I)):
        raise ValueError
    return context.mpc(real, imaginary) if imaginary != 0 else context.convert(real)


def _holds(condition: sp.Basic, point: int, context: Any) -> bool:
    gaps = {r: _value(r.lhs - r.rhs, point, context) for r in condition.atoms(sp.Rel)}
    return bool(condition.xreplace({r: r.func(_float(gap, context), 0) for r, gap in gaps.items()}))


def _float(value: Any, context: Any) -> sp.Expr:
    return sp.Float(value.real, context.dps) + sp.I * sp.Float(value.imag, context.dps)


def _sum(values: list[Any], context: Any) -> Any:
    result = context.fsum(values)
    if abs(result) < context.fsum(values, absolute=True) / 10**_CERTAIN_DIGITS:
        raise FloatingPointError
    return result


def _power(base: Any, exponent: Any) -> Any:
    if abs(exponent) > 1e9 or ((result := base**exponent).imag and not (base.imag or exponent.imag)):
        raise ValueError
    return result
