"""Points at which an expression is certainly not zero. A value of zero is never taken as proof."""

import itertools
import random
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache, reduce
from operator import mul
from typing import Any, NamedTuple

import mpmath
import sympy as sp
from sympy.core.function import AppliedUndef

from msgen.algebra.budget import spend
from msgen.algebra.jet import coordinate, locate, symbol
from msgen.algebra.operators import WAVENUMBERS, Multiplier
from msgen.algebra.polynomial import Poly, symbols_of, tree_size
from msgen.algebra.smoothness import KINKS, STEPS
from msgen.algebra.tables import Tabulated

_CERTAIN_DIGITS = 25
_COST_OF_A_NODE = 10
_COARSE = mpmath.mp.clone()
_FINE = mpmath.mp.clone()
_COARSE.dps = 50
_FINE.dps = 80
_FACTS = ("positive", "negative", "nonnegative", "nonpositive", "integer", "even", "odd", "prime")
_WAVES = 2  # in each field, where a multiplier needs more of it than its values at one point
_X = tuple(map(coordinate, range(len(WAVENUMBERS))))

Facts = frozenset[tuple[sp.Symbol, str]]
Spectrum = dict[sp.Expr, Any]  # for each phase k·x, the value of its term at the point
_ASSUMED: ContextVar[tuple[Facts, tuple[sp.Expr, ...]]] = ContextVar("assumed", default=(frozenset(), ()))


class _Point(NamedTuple):
    number: int
    facts: Facts
    context: Any  # mpmath's, which holds the precision
    waves: bool  # whether the fields are sums of waves


@contextmanager
def assuming(declared: Mapping[sp.Symbol, sp.Expr], real: Iterable[sp.Expr]) -> Iterator[None]:
    """Inside, a point obeys what the user declared of each symbol, and keeps the expressions `real` real."""
    facts = frozenset((s, f) for s, user in declared.items() for f in _FACTS if getattr(user, f"is_{f}"))
    token = _ASSUMED.set((facts, tuple(real)))
    try:
        yield
    finally:
        _ASSUMED.reset(token)


def sample(unknown: sp.Expr, number: int, whole: bool = False) -> sp.Rational:
    """Return a symbol's value at a numbered point.

    The first two are positive, for the sake of roots and logs.
    """
    draw = random.Random(f"{unknown} {number}")
    sign = 1 if number < 2 else draw.choice((-1, 1))
    size = draw.randint(11, 97)
    integers = (sp.Integer(n) for n in range(size // 8, size // 8 + 6))
    sizes = itertools.chain([] if whole else [sp.Rational(size, 23 if number % 2 else 101)], integers)
    facts = [fact for s, fact in _ASSUMED.get()[0] if s == unknown]
    values = (side * size for size in sizes for side in (sign, -sign))
    return next(value for value in values if all(getattr(value, f"is_{fact}") for fact in facts))


def nonzero_at(p: Poly, number: int) -> bool:
    """Tell whether p has a value at the point, that value is not zero, and two precisions agree on it."""
    generators = p.generators()
    (facts, real) = _ASSUMED.get()
    spend(_COST_OF_A_NODE * sum(map(tree_size, generators)))
    points = [_Point(number, facts, c, not p.is_local()) for c in (_COARSE, _FINE)]
    try:
        # What is analytic and nonzero somewhere is so in the model's range too. Anything else must lie in it.
        if any(g.has(*STEPS, *KINKS) or e % 1 for monomial in p.terms for g, e in monomial if real):
            for f in real:
                if symbols_of(f) & p.symbols():
                    _value(f, points[0])
        coarse, fine = (_sum(_terms(p, point), point) for point in points)
    except (ArithmeticError, TypeError, ValueError):  # lost digits, or a point outside the range
        return False
    return fine != 0 and abs(fine - coarse) < abs(fine) / 10**_CERTAIN_DIGITS


def _terms(p: Poly, point: _Point) -> list[Any]:
    return [
        point.context.fprod(_power(_value(g, point), point.context.convert(e)) for g, e in monomial) * c
        for monomial, c in p
        if not any(isinstance(g, sp.Piecewise) and _value(g, point) == 0 for g, _ in monomial)
    ]


@lru_cache(1 << 15)
def _value(e: sp.Expr, point: _Point) -> Any:
    """Each subexpression is evaluated once, however deep it lies. Only I may make a value complex."""
    context = point.context
    if isinstance(e, Multiplier) or (point.waves and e.is_Symbol and locate(e)):
        return _sum([term.real for term in _spectrum(e, point).values()], point)
    if isinstance(e, sp.Symbol | AppliedUndef | sp.Derivative | Tabulated):
        return context.convert(sample(e, point.number))
    if isinstance(e, sp.Piecewise):
        return _value(next((value for value, condition in e.args if _holds(condition, point)), sp.nan), point)
    if isinstance(e, sp.Tuple):  # the orders of a hypergeometric function, which have no single value
        raise ValueError
    values = [_value(argument, point) for argument in e.args]
    if e.is_Add:
        return _sum(values, point)
    if e.is_Mul or e.is_Pow:
        return context.fprod(values) if e.is_Mul else _power(*values)
    if any(abs(value) > 1e9 for value in values):
        raise OverflowError
    whole = (a if a.is_Rational else _float(v, point) for a, v in zip(e.args, values, strict=True))
    real, imaginary = (e.func(*whole) if values else e).evalf(context.dps).as_real_imag()
    if not (real.is_Number and real.is_finite) or (imaginary != 0 and not e.has(sp.I)):
        raise ValueError
    return context.mpc(real, imaginary) if imaginary != 0 else context.convert(real)


@lru_cache(4096)
def _spectrum(e: sp.Expr, point: _Point) -> Spectrum:
    """Return a polynomial in the fields, their multipliers and waves in x, as a finite Fourier series."""
    if isinstance(e, Multiplier):
        return _filtered(e.symbol, _spectrum(e.argument, point), point)
    place = locate(e) if e.is_Symbol else None
    if place:
        slope = sp.Mul(*(sp.I * WAVENUMBERS[i] for i in place[1]))
        return _filtered(slope, _field(symbol(place[0]), point), point)
    if not any(locate(s) or s in _X for s in symbols_of(e)):
        return {sp.S.Zero: _value(e, point)}
    if e.is_Mul or (e.is_Pow and e.exp.is_Integer and e.exp > 0):
        factors = e.args if e.is_Mul else [e.base] * int(e.exp)
        return reduce(_convolved, (_spectrum(factor, point) for factor in factors))
    if isinstance(e, sp.sin | sp.cos) and not any(map(locate, symbols_of(e))):
        k = [e.args[0].diff(x) for x in _X]
        if not sp.Tuple(*k).has(*_X):
            wave = sp.expand(sum(map(mul, k, _X)))
            half = point.context.expj(_value(e.args[0], point)) / (2 if e.func is sp.cos else 2j)
            return {wave: half, -wave: half.conjugate()}
    raise ValueError


def _field(field: sp.Symbol, point: _Point) -> Spectrum:
    """Return a field's sample, and waves that are too small to change its sign.

    All fields have the same wavenumbers.
    """
    mean = point.context.convert(sample(field, point.number))
    spectrum = {sp.S.Zero: mean}
    for n in range(_WAVES):
        wave = sum(sample(sp.Symbol(f"{x} {n}"), 2 * point.number + 3) * x for x in _X[:3])
        parts = (sample(sp.Symbol(f"{field} {n} {part}"), 2 * point.number + 2) for part in "ri")
        half = point.context.mpc(*parts) * mean / (4 * _WAVES)
        spectrum |= {wave: half, -wave: half.conjugate()}
    return spectrum


def _filtered(multiplier: sp.Expr, spectrum: Spectrum, point: _Point) -> Spectrum:
    axes = [(k, x) for k, x in zip(WAVENUMBERS, _X, strict=True) if multiplier.has(k)]
    gains = (multiplier.xreplace({k: wave.diff(x) for k, x in axes}) for wave in spectrum)
    return {wave: c * _value(gain, point) for (wave, c), gain in zip(spectrum.items(), gains, strict=True)}


def _convolved(first: Spectrum, second: Spectrum) -> Spectrum:
    spend(_COST_OF_A_NODE * len(first) * len(second))
    product: Spectrum = defaultdict(int)
    for (m, a), (n, b) in itertools.product(first.items(), second.items()):
        product[m + n] += a * b
    return product


def _holds(condition: sp.Basic, point: _Point) -> bool:
    gaps = {r: _value(r.lhs - r.rhs, point) for r in condition.atoms(sp.Rel)}
    return bool(condition.xreplace({r: r.func(_float(gap, point), 0) for r, gap in gaps.items()}))


def _float(value: Any, point: _Point) -> sp.Expr:
    return sp.Float(value.real, point.context.dps) + sp.I * sp.Float(value.imag, point.context.dps)


def _sum(values: list[Any], point: _Point) -> Any:
    result = point.context.fsum(values)
    if abs(result) < point.context.fsum(values, absolute=True) / 10**_CERTAIN_DIGITS:
        raise FloatingPointError
    return result


def _power(base: Any, exponent: Any) -> Any:
    if abs(exponent) > 1e9:
        raise ValueError
    result = base**exponent
    if result.imag and not (base.imag or exponent.imag):
        raise ValueError
    return result
