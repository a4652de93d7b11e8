"""Fourier multipliers as users write them, and their symbols as real operators that are finite everywhere."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from msgen.algebra.operators import WAVENUMBERS, Multiplier, adjoint, on_constants
from msgen.algebra.zero import is_zero
from msgen.errors import InputError
from msgen.symbolic.complexes import real_parts

_INFINITE = (sp.nan, sp.zoo, sp.oo, -sp.oo, sp.AccumBounds, sp.Limit)


def multiplier(symbol: Callable[..., Any]) -> Callable[[sp.Expr], sp.Expr]:
    """The operator that multiplies each wave exp(ik·x) by symbol(k): `multiplier(lambda k: Abs(k))(u)`.

    The function gets one SymPy symbol for each direction, and may hold parameters. Where the symbol is not
    finite, its limit is taken at k = 0 if it has one, and otherwise that wave is multiplied by zero.
    """
    if not callable(symbol) or isinstance(symbol, sp.Symbol):
        raise InputError(f"multiplier takes a function such as `lambda k: Abs(k)`, but got {symbol!r}.")

    def applied(expression: sp.Expr) -> sp.Expr:
        if isinstance(expression, sp.MatrixBase):
            return expression.applyfunc(lambda entry: entry if entry == 0 else applied(entry))
        unknowns = expression.atoms(AppliedUndef) if isinstance(expression, sp.Expr) else ()
        if not unknowns:
            raise InputError(
                f"A multiplier applies to an expression in the fields, but got {expression!r}. Write out "
                "what it does to a given function."
            )
        return Multiplier(_value(symbol, max(len(u.args) for u in unknowns) - 1), expression)

    return applied


def _value(symbol: Callable[..., Any], dimension: int) -> sp.Expr:
    k = WAVENUMBERS[:dimension]
    try:
        inspect.signature(symbol).bind(*k)
    except TypeError:
        names = ", ".join(f"k{axis}" for axis in "xyz"[:dimension]) if dimension > 1 else "k"
        raise InputError(
            f"The fields have {dimension} space direction{'s' * (dimension > 1)}, so the multiplier's "
            f"function must take as many wavenumbers: `lambda {names}: ...`."
        ) from None
    except ValueError:  # a built-in function without a signature
        pass
    advice = "Write it with SymPy's functions, such as sympy.Abs, sympy.sign and sympy.Piecewise."
    try:
        value = sp.sympify(symbol(*k), strict=True)
    except (TypeError, AttributeError, sp.SympifyError) as error:
        raise InputError(f"The multiplier's function failed on SymPy symbols: {error}. {advice}") from error
    if not isinstance(value, sp.Expr) or value.is_Matrix:
        raise InputError(f"The multiplier's function must give one expression, but gave {value}. {advice}")
    return value


def real_operators(
    symbol: sp.Expr, dimension: int, defaults: Mapping[sp.Symbol, sp.Expr]
) -> list[tuple[sp.Expr, sp.Expr]]:
    """The symbol as Σ unit · operator: each unit is a power of I, and each operator is a real one."""
    pieces = []
    for unit, part in zip((sp.S.One, sp.I), real_parts(symbol), strict=True):
        mirrored = adjoint(part)
        if is_zero(part - mirrored):
            even, odd = part, sp.S.Zero
        elif is_zero(part + mirrored):
            even, odd = sp.S.Zero, part
        else:
            even, odd = (part + mirrored) / 2, (part - mirrored) / 2
        if even != 0:
            pieces.append((unit, finite(even, dimension, defaults)))
        if odd != 0:
            pieces.append((unit / sp.I, sp.I * finite(odd, dimension, defaults)))
    return pieces


def finite(symbol: sp.Expr, dimension: int, defaults: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
    """A real symbol with a value of its own where it is singular: at k = 0, and where a divisor vanishes."""
    k, branches = WAVENUMBERS[:dimension], []
    origin, at_origin = sp.Eq(sum(ki**2 for ki in k) if dimension > 1 else k[0], 0), on_constants(symbol)
    at_origin = at_origin.replace(sp.Piecewise, lambda first, *rest: first[0])  # those have a value already
    if at_origin.has(*_INFINITE):
        branches.append((_limit(symbol, k, defaults), origin))
    elif exponents := [power.exp for power in at_origin.atoms(sp.Pow) if power.base == 0]:
        negative = sp.Or(*(exponent < 0 for exponent in exponents))
        return sp.Piecewise((0, origin & negative), (symbol, True))
    for ki in k if dimension > 1 else ():
        if symbol.xreplace({ki: sp.S.Zero}).has(*_INFINITE):
            branches.append((sp.S.Zero, sp.Eq(ki, 0)))
    if len(branches) > 1 and branches[0][0] == 0:
        del branches[0]  # a plane holds the origin
    return sp.Piecewise(*branches, (symbol, True))


def _limit(symbol: sp.Expr, k: tuple[sp.Symbol, ...], defaults: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
    """The limit at k = 0, if it is finite and the same along the axes and a diagonal. Otherwise 0."""
    r = sp.Dummy(positive=True)
    # A parameter is taken to keep the sign of its default, as a depth or an exponent does.
    signed = {p: sp.Dummy(positive=True) * (-1 if value < 0 else 1) for p, value in defaults.items()}
    back = {next(iter(value.free_symbols)): p * value.as_coeff_Mul()[0] for p, value in signed.items()}
    rays = {
        tuple(sign * (i in (j, len(k))) for j in range(len(k))) for i in range(len(k) + 1) for sign in (1, -1)
    }
    limits = set()
    for ray in rays:
        along = symbol.xreplace(signed | {ki: r * c for ki, c in zip(k, ray, strict=True)})
        try:
            limits.add(sp.limit(along, r, 0).xreplace(back))
        except (NotImplementedError, sp.PoleError, TypeError, ValueError):
            limits.add(sp.Limit(along, r, 0))
    if any(limit.has(sp.Limit) for limit in limits):
        raise InputError(
            "The symbol of a multiplier has no value at k = 0, and SymPy cannot find its limit. Give it "
            "one, as in Piecewise((value, Eq(k, 0)), (symbol, True))."
        )
    return sp.S.Zero if len(limits) > 1 or sp.Tuple(*limits).has(*_INFINITE) else limits.pop()
