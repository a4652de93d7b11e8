"""The even and odd parts of a real symbol, each in a form whose parity the algebra sees at a glance.

SymPy cannot show that log|(1 + k)/(1 − k)|/k is even. But a formula is analytic between its kinks, so it is
zero if it vanishes to some seventy digits at arbitrary points between each two of them.
"""

import itertools
from collections.abc import Iterator, Mapping

import numpy as np
import sympy as sp

from msgen.algebra.operators import WAVENUMBERS, adjoint
from msgen.algebra.precise import STEPS, agree, is_finite, precise_value
from msgen.algebra.tables import Tabulated
from msgen.algebra.zero import is_zero
from msgen.symbolic.complexes import Pair

Declared = Mapping[sp.Symbol, sp.Symbol]  # for each parameter, the user's symbol with its assumptions
Point = dict[sp.Symbol, float]

_SWITCHES = (*STEPS, sp.Max, sp.Min, sp.Mod, sp.frac, sp.Piecewise, Tabulated)
_SLOW = (sp.log, sp.Abs, sp.sign, sp.atan, sp.atan2)  # functions that hide nothing at a large argument
_RADII = (0.0137, 0.371, 1.93, 23.7)
_FLOOR = 2.0**-200  # of the symbol's value. A difference must be 10⁻⁹ of this to count as zero.
_MODERATE = 8  # at a larger argument, erf and tanh are too nearly constant to tell
_MOST_REWRITES = 4


def even_and_odd(symbol: sp.Expr, declared: Declared) -> Pair:
    """Return (s(k) ± s(−k))/2. If one of them is zero, it is exactly 0."""
    symbol = _stable(symbol, declared)
    mirrored = adjoint(symbol)
    for sign in (1, -1):
        if _has_plain_parity(symbol, sign):
            return _alone(symbol, sign)
    for sign in (1, -1):
        if symbol.has(sp.Piecewise) and is_zero(symbol - sign * mirrored):
            return _alone(symbol, sign)
    signs = [sign for sign in (1, -1) if not _is_nothing(symbol + sign * mirrored, symbol, declared)]
    parts = {1: sp.S.Zero, -1: sp.S.Zero}
    for sign in signs:
        part = symbol if len(signs) == 1 else (symbol + sign * mirrored) / 2
        parts[sign] = _stable(_with_plain_parity(part, sign), declared)
    return parts[1], parts[-1]


def _alone(symbol: sp.Expr, sign: int) -> Pair:
    return (symbol, sp.S.Zero) if sign == 1 else (sp.S.Zero, symbol)


def _has_plain_parity(symbol: sp.Expr, sign: int) -> bool:
    difference = adjoint(adjoint(symbol)) - sign * adjoint(symbol)
    return bool(difference == 0 or sp.expand(difference, deep=False) == 0)


def _with_plain_parity(symbol: sp.Expr, sign: int) -> sp.Expr:
    """Return a symbol that is even or odd in disguise as s(|k|), sign(k) s(|k|) or (s(k) ± s(−k))/2."""
    if _has_plain_parity(symbol, sign) or symbol.is_polynomial(*WAVENUMBERS):
        return symbol
    wavenumbers = [k for k in WAVENUMBERS if symbol.has(k)]
    if len(wavenumbers) > 1:
        return (symbol + sign * adjoint(symbol)) / 2
    (k,) = wavenumbers
    guards = {guard: guard for guard in symbol.atoms(sp.Eq) if adjoint(guard) == guard}
    folded = symbol.xreplace({k: sp.Abs(k)} | guards)
    return folded if sign == 1 else sp.sign(k) * folded


def _stable(symbol: sp.Expr, declared: Declared) -> sp.Expr:
    """Return a form that SymPy leaves alone when it is written in the user's symbols and read again."""
    ours = {user: parameter for parameter, user in declared.items()}
    for _ in range(_MOST_REWRITES):
        rewritten = symbol.xreplace(declared).replace(sp.Abs, _modulus).xreplace(ours)
        if rewritten == symbol:
            break
        symbol = rewritten
    return symbol


def _modulus(argument: sp.Expr) -> sp.Expr:
    """Return |a/b| as |a|/|b| if b holds a wavenumber. SymPy has several forms of the first."""
    if not any(power.exp.is_negative and power.has(*WAVENUMBERS) for power in argument.atoms(sp.Pow)):
        return sp.Abs(argument)
    numerator, denominator = sp.fraction(sp.together(argument))
    return sp.Abs(numerator) / sp.Abs(denominator)


def _is_nothing(part: sp.Expr, whole: sp.Expr, declared: Declared) -> bool:
    """Tell whether a part of a symbol is zero, by algebra or at high precision. In doubt it is not."""
    if is_zero(part):
        return True
    part, whole = _without_even_switches(sp.Tuple(part, whole))
    switches = (f for f in part.atoms(*_SWITCHES) if not isinstance(f, sp.sign) or not f.args[0].is_Symbol)
    if any(True for _ in switches):  # they could hide a narrow band from any sample
        return False
    floor = sp.Dummy(real=True)
    is_telling = False
    for point in _points(part, whole.free_symbols | part.free_symbols, declared):
        size = precise_value(whole, point)
        if not is_finite(size):
            continue
        level = _FLOOR * (abs(size) or 1.0)
        if level > 1e-300:
            if not agree(precise_value(part + floor, point | {floor: level}), level):
                return False
            is_telling = is_telling or _is_moderate(part, point)
    return is_telling


def _without_even_switches(expressions: sp.Tuple) -> sp.Tuple:
    """Return the expressions with a free number for each step, case or table that is plainly even."""
    numbers: dict[sp.Basic, sp.Dummy] = {}

    def number(key: sp.Basic) -> sp.Dummy:
        return numbers.setdefault(key, sp.Dummy(real=True))

    def replaced(f: sp.Expr) -> sp.Expr:
        if not isinstance(f, sp.Piecewise):
            return number(f) if adjoint(f) == f else f
        if any(adjoint(condition) != condition for _, condition in f.args):
            return f
        conditions = sp.Tuple(*(condition for _, condition in f.args))
        return sp.Add(*(number(sp.Tuple(i, conditions)) * value for i, (value, _) in enumerate(f.args)))

    return expressions.replace(lambda f: isinstance(f, _SWITCHES), replaced)


def _points(part: sp.Expr, symbols: set[sp.Symbol], declared: Declared) -> Iterator[Point]:
    """Yield points on rays into each quadrant, for each sign that each parameter may have."""
    wavenumbers = [k for k in WAVENUMBERS if k in symbols]
    names = sorted(symbols - set(wavenumbers), key=sp.default_sort_key)
    choices = [_values(declared.get(p, p), 0.731 + 0.113 * i) for i, p in enumerate(names)]
    usual = {p: values[0] for p, values in zip(names, choices, strict=True)}
    others = [usual | {p: value} for p, values in zip(names, choices, strict=True) for value in values[1:]]
    slopes = itertools.product((0.613, -0.613, 2.87, -2.87), repeat=max(len(wavenumbers) - 1, 0))
    for parameters, slope in itertools.product([usual, *others], list(slopes)):
        components = (value * (1 + 0.17 * i) for i, value in enumerate((1, *slope)))
        ray = dict(zip(wavenumbers, components, strict=False))
        for radius in _radii(part, parameters, ray):
            yield parameters | {k: radius * component for k, component in ray.items()}


def _values(parameter: sp.Symbol, size: float) -> list[float]:
    """Return a small and a large value of a parameter, and one of the other sign if it may have that."""
    if parameter.is_nonpositive:
        return [-size, -7.3 * size]
    if parameter.is_nonnegative:
        return [size, 7.3 * size]
    return [size, 7.3 * size, -size]


def _radii(part: sp.Expr, parameters: Point, ray: Point) -> list[float]:
    """Return distances along a ray: some at each scale, and one on either side of each kink."""
    r = sp.Dummy(positive=True)
    along = {p: sp.Float(value) for p, value in parameters.items()} | {k: c * r for k, c in ray.items()}
    levels = [f.args[0] for f in part.atoms(sp.Abs, sp.log, sp.atan2)]
    levels += [power.base for power in part.atoms(sp.Pow) if not power.exp.is_Integer]
    kinks = set()
    for level in levels:
        for factor in level.xreplace(along).as_numer_denom():
            if factor.has(r) and factor.is_polynomial(r):
                roots = np.roots([complex(c) for c in sp.Poly(factor, r).all_coeffs()])
                kinks |= {float(f"{root.real:.12g}") for root in roots if root.real > abs(root.imag)}
    if not kinks:
        return list(_RADII)
    edges = [0.0, *sorted(kinks), 3 * max(kinks)]
    return [*_RADII, *(low + 0.437 * (high - low) for low, high in itertools.pairwise(edges))]


def _is_moderate(part: sp.Expr, point: Point) -> bool:
    """Tell whether no function is so far out in its tail that it could hide a difference at this point."""
    functions = (f for f in part.atoms(sp.Function) if not isinstance(f, _SLOW))
    arguments = [a for f in functions for a in f.args if isinstance(a, sp.Expr)]
    arguments += [power.exp for power in part.atoms(sp.Pow)]
    return all(abs(precise_value(argument, point)) < _MODERATE for argument in arguments)
