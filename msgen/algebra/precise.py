"""Values and limits of an expression at one point, at whatever precision it takes to be sure of them.

A value is computed twice, with other artificial rounding errors in each operation, and the precision rises
until the two agree. No number overflows or underflows on the way. NaN stands for "there is none".
"""

import cmath
import itertools
import math
import random
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any

import mpmath
import sympy as sp

from msgen.algebra.tables import Table, Tabulated
from msgen.errors import InputError

Point = Mapping[sp.Symbol, Any]  # a float or one of mpmath's numbers for each symbol
Path = Mapping[sp.Symbol, tuple[float, int]]  # each symbol that moves does so by c εⁿ, for the pair (c, n)

NONE = complex(math.nan)
STEPS = (sp.sign, sp.Heaviside, sp.floor, sp.ceiling)

_BITS = (96, 384, 1536, 6144, 24576)
_MOST_BITS_OF_A_SPECIAL_FUNCTION = 1536
_LARGEST_ARGUMENT = 4096  # as a power of 2. The sine of a larger number would take too long.
_NEAR = (200, 400)  # a limit compares the values at ε = 2⁻ⁿ for these n
_NEARER = (10**15, 10**16)  # and, if they differ, for these, at which even 1/log ε is small
_CIRCULAR = (
    sp.functions.elementary.trigonometric.TrigonometricFunction,
    sp.functions.elementary.trigonometric.InverseTrigonometricFunction,
    sp.functions.elementary.hyperbolic.HyperbolicFunction,
    sp.functions.elementary.hyperbolic.InverseHyperbolicFunction,
)
_ELEMENTARY = (sp.exp, sp.log, sp.Abs, sp.Max, sp.Min, sp.Piecewise, *STEPS, *_CIRCULAR)
_LOCK = threading.RLock()  # mpmath's precision is global
_ARGUMENTS = sp.symbols("_argument:16", real=True)


def is_finite(value: complex) -> bool:
    return cmath.isfinite(value)


def agree(first: complex, second: complex, tolerance: float = 1e-9) -> bool:
    """Tell whether two values are finite, and equal to a relative tolerance."""
    return is_finite(first) and is_finite(second) and cmath.isclose(first, second, rel_tol=tolerance)


def is_elementary(expression: sp.Basic) -> bool:
    return all(isinstance(f, _ELEMENTARY) for f in expression.atoms(sp.Function))


def precise_value(expression: sp.Expr, point: Point, spare_bits: int = 0) -> complex:
    """Return the value to the precision of a double, which is NaN where the expression is singular."""
    for bits in _ladder(expression):
        with _LOCK, mpmath.workprec(bits + spare_bits + 20):
            try:
                first = _Rounded(point, bits + spare_bits, 1)(expression)
                with mpmath.extraprec(64):  # which shows what a function loses within itself
                    second = _Rounded(point, bits + spare_bits, -1)(expression)
            except InputError:  # a table that is too short
                raise
            except (ArithmeticError, ValueError, TypeError, mpmath.libmp.NoConvergence):
                return NONE
            if not (mpmath.isfinite(first) and mpmath.isfinite(second)):
                return NONE
            if max(abs(first), abs(second)) < mpmath.ldexp(1, -1100):
                return 0j
            if abs(first - second) <= mpmath.ldexp(abs(first), -60):
                is_real = abs(first.imag) <= mpmath.ldexp(abs(first), -56)
                return complex(first.real if is_real else first)
    return NONE


@lru_cache(256)
def _ladder(expression: sp.Expr) -> tuple[int, ...]:
    if is_elementary(expression):
        return _BITS
    return tuple(bits for bits in _BITS if bits <= _MOST_BITS_OF_A_SPECIAL_FUNCTION)


def precise_limit(expression: sp.Expr, point: Point, moving: Sequence[sp.Symbol]) -> complex:
    """Return the limit as the moving symbols tend to their values at the point, from every side."""
    return _common_limit(expression, point, _paths(moving))


def continued_value(symbol: sp.Expr, wave: Point, parameters: Point) -> complex:
    """Return the value of a multiplier's symbol at one wavevector, also where its formula is singular.

    There it is the limit in the parameters, or else the limit in the wavevector. If there is neither, and
    only a component of the wavevector that is 0 is to blame, the value is 0.
    """
    point = {**wave, **parameters}
    value = precise_value(symbol, point)
    if is_finite(value):
        return _beside_a_pole(symbol, point, list(wave), value)
    # Proofs put k = 0 into the formula first, which makes 0 of tanh(hk)/h for every h.
    as_in_proofs = symbol.xreplace({k: sp.S.Zero for k, component in wave.items() if not component})
    if as_in_proofs != symbol and parameters:
        value = precise_value(as_in_proofs, point)
    if parameters and not is_finite(value):
        # A parameter that is 0 is approached from above, since it is often a length or a mass.
        paths = [
            {p: (abs(c) if parameters[p] == 0 else c, n) for p, (c, n) in path.items()}
            for path in itertools.islice(_paths(list(parameters)), 2)
        ]
        value = _common_limit(symbol, point, paths if any(parameters.values()) else paths[:1])
    if not is_finite(value):
        value = precise_limit(symbol, point, list(wave))
    if not is_finite(value):
        value = _beside_a_pole(symbol, point, list(wave), value)
    if is_finite(value) or all(wave.values()):
        return value
    moved = {k: component or 1e-3 / (1.37 + i) for i, (k, component) in enumerate(wave.items())}
    return 0j if is_finite(continued_value(symbol, moved, parameters)) else NONE


def _beside_a_pole(symbol: sp.Expr, point: Point, wavenumbers: list[sp.Symbol], value: complex) -> complex:
    """Return the value, unless only round-off in the data keeps the point from being singular.

    The grid's k = 1 may be 1 + 2e-16, at which 1/(k − 1) is finite and sin(3.141592653589793 k)/(k − 1) is
    far from its limit.
    """

    def beside(distance: float) -> complex:
        moved = {k: point[k] * (1 + distance / (1.37 + i)) for i, k in enumerate(wavenumbers)}
        return precise_value(symbol, {**point, **moved})

    if not any(point[k] for k in wavenumbers) or not _has_divisor(symbol):
        return value
    if agree(value, beside(1e-14), 1e-7):
        return value
    around = [beside(distance) for distance in (1e-7, -1e-7, 1e-8, -1e-8)]
    if all(agree(around[0], other, 1e-3) for other in around):
        return (around[0] + around[1]) / 2
    is_peak = all(map(is_finite, [value, *around])) and abs(value) > 1e3 * max(map(abs, around))
    return NONE if is_peak else value


@lru_cache(256)
def _has_divisor(expression: sp.Expr) -> bool:
    divides = any(not power.exp.is_positive for power in expression.atoms(sp.Pow))
    return divides or expression.has(sp.tan, sp.cot, sp.sec, sp.csc, sp.coth, sp.csch, sp.gamma)


def _paths(moving: Sequence[sp.Symbol]) -> Iterator[Path]:
    """Yield opposite rays, then rays into other quadrants, then curves that cling to each plane."""
    ray = {s: (1 / (1 + 0.37 * i), 1) for i, s in enumerate(moving)}
    yield ray
    yield {s: (-c, n) for s, (c, n) in ray.items()}
    if len(moving) > 1:
        yield from (ray | {s: (-0.61 * ray[s][0], 1)} for s in moving)
        yield from (ray | {s: (ray[s][0], n)} for s in moving for n in (2, 5))


def _common_limit(expression: sp.Expr, point: Point, paths: Any) -> complex:
    limits: list[complex] = []
    for path in paths:
        limits.append(_limit_along(expression, point, path))
        if not agree(limits[0], limits[-1]):
            return NONE
    return limits[0]


def _limit_along(expression: sp.Expr, point: Point, path: Path) -> complex:
    def value(depth: int) -> complex:
        steps = {s: mpmath.ldexp(c, -depth * n) for s, (c, n) in path.items()}
        moved = {
            s: mpmath.fadd(point[s], step, exact=True) if point[s] else step for s, step in steps.items()
        }
        return precise_value(expression, {**point, **moved}, min(depth, _NEAR[1]))

    can_go_nearer = is_elementary(expression) and not any(point[s] for s in path)
    for depths in [_NEAR, _NEARER] if can_go_nearer else [_NEAR]:
        near, nearer = map(value, depths)
        if not (is_finite(near) and is_finite(nearer)):
            break
        if agree(near, nearer):
            return nearer
        if abs(nearer) < 1e-9 * abs(near):
            return 0j
    return NONE


class _Rounded:
    """One evaluation, in which the result of each operation is off by about 2⁻ᵇⁱᵗˢ of itself."""

    def __init__(self, point: Point, bits: int, sign: int) -> None:
        self._point = point
        self._bits = bits
        self._sign = sign
        self._known: dict[sp.Basic, Any] = {}

    def __call__(self, e: sp.Basic) -> Any:
        if e.is_Symbol:
            return mpmath.mpmathify(self._point[e])
        if e.is_Integer:
            return mpmath.mpf(e.p)
        if e not in self._known:
            value = self._operation(e)
            if self._sign and not isinstance(e, STEPS):
                weight = self._sign * _weight(len(self._known), self._sign)
                value += value * mpmath.ldexp(weight, -self._bits)
            self._known[e] = value
        return self._known[e]

    def _operation(self, e: sp.Basic) -> Any:
        if e.is_Atom:
            return _constant(e, mpmath.mp.prec)
        if e.is_Add:
            return mpmath.fsum(map(self, e.args))
        if e.is_Mul:
            return mpmath.fprod(map(self, e.args))
        if e.is_Pow:
            return self._power(e)
        if isinstance(e, sp.Piecewise):
            return self(next((value for value, condition in e.args if self._holds(condition)), sp.nan))
        if isinstance(e, Tabulated):
            return _taylor(e.table, [self(argument) for argument in e.arguments])
        function, arguments = skeleton(e)
        values = list(map(self._exact if isinstance(e, STEPS) else self, arguments))
        if not isinstance(e, sp.log | sp.Abs | sp.sign):
            _check_size(*values)
        return _function(function, len(values))(*values)

    def _power(self, e: sp.Pow) -> Any:
        if e.exp == sp.S.Half:
            return mpmath.sqrt(self(e.base))
        exponent = self._exact(e.exp) if e.exp.is_number else self(e.exp)
        _check_size(exponent)
        return self(e.base) ** exponent

    def _exact(self, e: sp.Basic) -> Any:
        """Return a value without artificial errors, which would move it across a step."""
        return _Rounded(self._point, self._bits, 0)(e)

    def _holds(self, condition: sp.Basic) -> bool:
        signs = {r: int(mpmath.sign(self._exact(r.lhs - r.rhs))) for r in condition.atoms(sp.Rel)}
        return bool(condition.xreplace({r: r.func(sign, 0) for r, sign in signs.items()}))


def _check_size(*values: Any) -> None:
    if any(mpmath.mag(value) > _LARGEST_ARGUMENT for value in values):
        raise OverflowError


@lru_cache(4096)
def _weight(operation: int, sign: int) -> float:
    return random.Random(4 * operation + sign + 1).uniform(0.1, 1)


@lru_cache(4096)
def _constant(atom: sp.Basic, bits: int) -> Any:
    return atom._to_mpmath(bits) if atom.is_finite else mpmath.nan


@lru_cache(1024)
def skeleton(node: sp.Basic) -> tuple[sp.Basic, tuple[sp.Expr, ...]]:
    """Return a function with the symbols of `placeholders` for its varying arguments, and those arguments."""
    arguments: list[sp.Expr] = []

    def replaced(argument: sp.Basic) -> sp.Basic:
        if isinstance(argument, sp.Tuple):  # the orders of a hypergeometric function
            return sp.Tuple(*map(replaced, argument))
        if not argument.free_symbols:
            return argument
        arguments.append(argument)
        return _ARGUMENTS[len(arguments) - 1]

    return node.func(*map(replaced, node.args)), tuple(arguments)


def placeholders(count: int) -> tuple[sp.Symbol, ...]:
    return _ARGUMENTS[:count]


@lru_cache(256)
def _function(function: sp.Basic, count: int) -> Callable[..., Any]:
    """Return mpmath's version of a function of the placeholders, or SymPy's own if mpmath has none."""
    symbols = placeholders(count)
    if isinstance(function, _CIRCULAR) and function.args == symbols:
        return getattr(mpmath, function.func.__name__)  # lambdify would write coth with exponentials

    def by_sympy(*values: Any) -> Any:
        numbers = {s: sp.Expr._from_mpmath(v, mpmath.mp.prec) for s, v in zip(symbols, values, strict=True)}
        return function.xreplace(numbers)._to_mpmath(mpmath.mp.prec)

    def evaluate(*values: Any) -> Any:
        try:
            return mpmath.mpmathify(quick(*values))
        except NameError:
            return by_sympy(*values)

    try:
        quick = sp.lambdify(symbols, function, "mpmath")
    except NotImplementedError:
        return by_sympy
    return evaluate


def _taylor(table: Table, arguments: list[Any]) -> Any:
    """Return a table's value beside a point that doubles can hold, from its first two derivatives there.

    A coefficient that is only the round-off of the interpolation is taken as 0, so that T(k)/k has a limit.
    """
    data = table.data
    spans = [points[-1] - points[0] for points in data.points]
    centres = [float(a) * (abs(a) > 1e-20 * span) for a, span in zip(arguments, spans, strict=True)]
    result = mpmath.mpf(0)
    for order in range(3):
        for axes in itertools.product(range(len(arguments)), repeat=order):
            orders = tuple(n + axes.count(axis) for axis, n in enumerate(table.orders))
            try:
                coefficient = float(Table(data, orders)(*centres))
            except InputError:
                if not order:
                    raise
                continue  # this kind of table has no such derivative
            if (
                abs(coefficient) * math.prod(spans[i] for i in axes)
                > 1e-14 * 100**order * abs(data.values).max()
            ):
                distances = mpmath.fprod(arguments[i] - centres[i] for i in axes)
                result += coefficient * distances / math.factorial(order)
    return result
