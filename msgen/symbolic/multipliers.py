"""Fourier multipliers as users write them, and their symbols as real operators that are finite everywhere."""

import contextlib
import inspect
import itertools
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from msgen.algebra.operators import WAVENUMBERS, Multiplier, factored, on_constants, symbol_text
from msgen.algebra.polynomial import exact
from msgen.algebra.precise import agree, continued_value, is_finite, precise_limit, precise_value
from msgen.algebra.tables import Tabulated
from msgen.algebra.zero import is_zero
from msgen.errors import InputError
from msgen.symbolic.complex_symbols import symbol_parts
from msgen.symbolic.notation import Increment, dt
from msgen.symbolic.parity import Declared, even_and_odd

_INFINITE = (sp.nan, sp.zoo, sp.oo, -sp.oo, sp.AccumBounds, sp.Limit)
_WITH_POLES = (sp.tan, sp.cot, sp.sec, sp.csc, sp.gamma, sp.polygamma)
Numbers = dict[sp.Symbol, float]


def multiplier(symbol: Callable[..., Any]) -> Callable[[sp.Expr], sp.Expr]:
    """Return the operator that multiplies each wave exp(ik·x) by symbol(k): `multiplier(lambda
    k: Abs(k))(u)`.

    The function gets one SymPy symbol for each direction, and may hold parameters, tables and special
    functions. Where its formula is singular, the symbol takes its limit. If it has none at k = 0, or on a
    plane such as kₓ = 0, those waves are multiplied by zero. On a noise it gives a filtered noise.

    Example:
        >>> (u,) = msgen.fields("u")
        >>> hilbert = msgen.multiplier(lambda k: -sp.I * sp.sign(k))
        >>> benjamin_ono = d(u) + (hilbert(u.diff(x, 2)) + u * u.diff(x)) * dt
        >>> msgen.Model.from_equations([benjamin_ono], [u]).forces
        {}
    """
    if not callable(symbol) or isinstance(symbol, sp.Symbol):
        raise InputError(f"multiplier takes a function such as `lambda k: Abs(k)`, but got {symbol!r}.")

    def applied(expression: sp.Expr) -> sp.Expr:
        if isinstance(expression, sp.MatrixBase):
            return expression.applyfunc(lambda entry: entry if entry == 0 else applied(entry))
        unknowns = expression.atoms(AppliedUndef) if isinstance(expression, sp.Expr) else ()
        if not unknowns and isinstance(expression, sp.Expr) and expression.atoms(Increment) - {dt}:
            return _on_noise(symbol, expression)
        if not unknowns:
            raise InputError(
                "A multiplier applies to an expression in the fields, or to a noise, but got "
                f"{expression!r}. Write out what it does to a given function."
            )
        return Multiplier(_value(symbol, max(len(u.args) for u in unknowns) - 1), expression)

    return applied


def _on_noise(symbol: Callable[..., Any], expression: sp.Expr) -> sp.Expr:
    """Return the multiplier on a noise, which does not say how many directions there are.

    The noise notes how many wavenumbers the function took, for the model to check. A function that takes any
    number gets three, and the model sets the spare ones to zero.
    """
    try:
        parameters = list(inspect.signature(symbol).parameters.values())
    except ValueError:  # a built-in function without a signature
        parameters = []
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    count = sum(p.default is p.empty for p in positional) or 1
    if any(p.kind is p.VAR_POSITIONAL for p in parameters):
        return Multiplier(_value(symbol, 3), expression)
    noted = {noise: noise.changed(wavenumbers=count) for noise in expression.atoms(Increment) - {dt}}
    return Multiplier(_value(symbol, count), expression.xreplace(noted))


def check_wavenumbers(count: int, dimension: int) -> None:
    """Refuse a multiplier's function that took another number of wavenumbers than there are directions."""
    if count != dimension:
        raise _wrong_wavenumbers(dimension)


def _wrong_wavenumbers(dimension: int) -> InputError:
    names = ", ".join(f"k{axis}" for axis in "xyz"[:dimension]) if dimension > 1 else "k"
    return InputError(
        f"The fields have {dimension} space direction{'' if dimension == 1 else 's'}, so the multiplier's "
        f"function must take as many wavenumbers: `lambda {names}: ...`."
    )


def _value(symbol: Callable[..., Any], dimension: int) -> sp.Expr:
    k = WAVENUMBERS[:dimension]
    try:
        inspect.signature(symbol).bind(*k)
    except TypeError:
        raise _wrong_wavenumbers(dimension) from None
    except ValueError:  # a built-in function without a signature
        pass
    advice = "Write it with SymPy's functions, such as sympy.Abs, sympy.sign and sympy.Piecewise."
    try:
        value = sp.sympify(symbol(*k), strict=True)
    except (TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise InputError(f"The multiplier's function failed on SymPy symbols: {error}. {advice}") from error
    if not isinstance(value, sp.Expr) or value.is_Matrix:
        raise InputError(f"The multiplier's function must give one expression, but gave {value}. {advice}")
    return _with_branches(symbol, k, value)


def _with_branches(function: Callable[..., Any], k: tuple[sp.Symbol, ...], value: sp.Expr) -> sp.Expr:
    """Return the value with the cases that `if k == 0` hides, since that is false for a symbol."""
    cases = []
    for zeros in reversed(list(sp.subsets(k))[1:]):
        try:
            there = sp.sympify(function(*(_at_zero(ki, zeros) for ki in k)), strict=True)
        except (ArithmeticError, TypeError, ValueError, AttributeError):
            continue
        if isinstance(there, sp.Expr) and not there.has(*_INFINITE):
            expected = _at_zero(value, zeros)
            if there != expected and not is_zero(there - expected):
                cases.append((there, _Case(zeros, there).condition))
    return sp.Piecewise(*cases, (value, True))


def real_operators(
    symbol: sp.Expr, dimension: int, defaults: Mapping[sp.Symbol, sp.Expr], declared: Declared | None = None
) -> list[tuple[sp.Expr, sp.Expr]]:
    """Return the symbol as Σ unit · operator: each unit is a power of I, and each operator is a real one.

    A parameter that is `declared` positive or negative needs no case for 0 or the other sign.
    """
    declared = declared or {}
    signed = [p for p, user in declared.items() if user.is_positive or user.is_negative]
    # SymPy gives a spherical Bessel function the wrong sign at a negative argument, but expands it rightly.
    symbol = symbol.replace(lambda e: isinstance(e, sp.jn | sp.yn), sp.expand_func)
    pieces = []
    for unit, part in zip((sp.S.One, sp.I), symbol_parts(symbol), strict=True):
        if part.has(sp.I):
            raise InputError(
                f"The real and imaginary parts of {symbol_text(symbol)} could not be told apart. Write its "
                "symbol as a + I*b, with real formulas a and b."
            )
        even, odd = even_and_odd(part, declared)
        if even != 0:
            pieces.append((unit, finite(even, dimension, defaults, signed)))
        if odd != 0:
            pieces.append((unit / sp.I, sp.I * finite(odd, dimension, defaults, signed)))
    return pieces


def finite(
    symbol: sp.Expr, dimension: int, defaults: Mapping[sp.Symbol, sp.Expr], signed: Collection[sp.Symbol] = ()
) -> sp.Expr:
    """Return a real symbol with a case for each set on which it is singular: k = 0, a line or a plane.

    The value there is the limit, or 0 if there is none. Proofs and runs both read it from that case.
    """
    if symbol.is_polynomial(*WAVENUMBERS):
        return symbol
    k = WAVENUMBERS[:dimension]
    parameters = {p: float(value) for p, value in defaults.items() if symbol.has(p)}
    cases: list[_Case] = []
    for zeros in itertools.islice(sp.subsets(k), 1, None):  # planes first, and k = 0 last
        case = _case(symbol, zeros, parameters, signed, is_origin=len(zeros) == dimension)
        wider = next((other for other in cases if set(other.zeros) < set(zeros)), None)
        if case and not (wider and _at_zero(wider.value, zeros) == case.value):
            place = sum(len(other.zeros) >= len(zeros) for other in cases)
            cases.insert(place, case)
    if not cases and _must_stay_whole(symbol, parameters):
        cases = [_Case(k, _at_zero(symbol, k))]
    return sp.Piecewise(*((case.value, case.condition) for case in cases), (symbol, True))


@dataclass(frozen=True)
class _Case:
    """A symbol's value where some wavenumbers are zero, for the parameters that meet a condition."""

    zeros: tuple[sp.Symbol, ...]
    value: sp.Expr
    when: sp.Basic = sp.true

    @property
    def condition(self) -> sp.Basic:
        level = sum(k**2 for k in self.zeros) if len(self.zeros) > 1 else self.zeros[0]
        return sp.Eq(level, 0) & self.when


def _at_zero(symbol: sp.Expr, zeros: Iterable[sp.Symbol]) -> sp.Expr:
    return symbol.xreplace(dict.fromkeys(zeros, sp.S.Zero))


def _case(
    symbol: sp.Expr,
    zeros: tuple[sp.Symbol, ...],
    parameters: Numbers,
    signed: Collection[sp.Symbol],
    is_origin: bool,
) -> _Case | None:
    """Return the case that the symbol needs where these wavenumbers are zero, if it needs one."""
    there = _at_zero(symbol, zeros)
    exponents = [power.exp for power in there.atoms(sp.Pow) if power.base == 0]
    usual = _usual(parameters)
    if there.replace(sp.Piecewise, lambda first, *rest: first[0]).has(*_INFINITE):
        return _Case(zeros, _limit_by_cases(symbol, zeros, parameters, signed))
    if exponents:
        # As |k|ᵅ, it is singular only for some parameters. Off k = 0 no proof needs it, and a run finds it.
        negative = sp.Or(*(exponent < 0 for exponent in exponents))
        trials = [usual, *(usual | {p: far} for p in usual for far in (-9.7, 9.7))]
        trial = next((trial for trial in trials if negative.xreplace(_exact(trial)) is sp.true), None)
        value = sp.S.Zero if trial is None else _limit(symbol, zeros, trial)
        return _Case(zeros, value, negative) if is_origin else None
    if is_finite(precise_value(symbol, _points(symbol, zeros, usual)[0])):
        return None
    value = _limit_by_cases(symbol, zeros, parameters, signed)
    return _Case(zeros, value) if value != there else None


def _usual(parameters: Numbers) -> Numbers:
    """Return values beside the defaults and of their signs, at which nothing cancels by chance."""
    return {
        p: value * (1.0371 + 0.013 * i) or 0.371 + 0.13 * i for i, (p, value) in enumerate(parameters.items())
    }


def _exact(numbers: Numbers) -> dict[sp.Symbol, sp.Expr]:
    return {s: exact(sp.Float(value)) for s, value in numbers.items()}


def _points(symbol: sp.Expr, zeros: tuple[sp.Symbol, ...], parameters: Numbers) -> list[Numbers]:
    """Return points at which just these wavenumbers are zero. The others take each sign."""
    others = [k for k in WAVENUMBERS if symbol.has(k) and k not in zeros]
    return [
        parameters
        | dict.fromkeys(zeros, 0.0)
        | {k: signs[i] * (0.41 + 0.17 * i) for i, k in enumerate(others)}
        for signs in itertools.product((1, -1), repeat=len(others))
    ]


def _limit_by_cases(
    symbol: sp.Expr, zeros: tuple[sp.Symbol, ...], defaults: Numbers, signed: Collection[sp.Symbol]
) -> sp.Expr:
    """Return the limit, with cases for a parameter of the other sign and for special exponents."""
    usual = _usual(defaults)
    value = _limit(symbol, zeros, usual)
    exponents = sp.Tuple(*(power.exp for power in symbol.atoms(sp.Pow) if power.base.has(*zeros)))
    cases = []
    for p in usual:
        for special in dict.fromkeys([0.0, 1.0, 2.0, defaults[p]]) if exponents.has(p) else ():
            is_possible = p not in signed or special * usual[p] > 0
            if is_possible and not _is_limit(value, symbol, zeros, usual | {p: special}):
                fixed = _exact({p: special})
                cases.append((_limit(symbol.xreplace(fixed), zeros, usual), sp.Eq(p, fixed[p])))
    for p in usual:
        opposite = usual | {p: -usual[p]}
        if p not in signed and not _is_limit(value, symbol, zeros, opposite):
            cases.append((_limit(symbol, zeros, opposite), p < 0 if usual[p] > 0 else p > 0))
    return sp.Piecewise(*cases, (value, True))


def _is_limit(value: sp.Expr, symbol: sp.Expr, zeros: tuple[sp.Symbol, ...], parameters: Numbers) -> bool:
    """Tell whether high precision bears the value out. Where the symbol is not real, any value will do."""
    for point in _points(symbol, zeros, parameters):
        limit = precise_limit(symbol, point, [k for k in zeros if symbol.has(k)])
        if not limit.imag and not agree(precise_value(value, point), limit if is_finite(limit) else 0j):
            return False
    return True


def _limit(symbol: sp.Expr, zeros: tuple[sp.Symbol, ...], parameters: Numbers) -> sp.Expr:
    """Return the limit as these wavenumbers tend to 0, or 0 if there is none, for parameters near these."""
    others = {p: value * 1.0093 for p, value in parameters.items()}
    for value in _candidates(symbol, zeros, parameters):
        if not value.has(*_INFINITE, sp.I) and all(
            _is_limit(value, symbol, zeros, v) for v in (parameters, others)
        ):
            return value
    raise InputError(
        "The symbol of a multiplier has no value where a wavenumber is 0, and no formula was found for its "
        "limit. Give it one, as in Piecewise((value, Eq(k, 0)), (symbol, True))."
    )


def _candidates(symbol: sp.Expr, zeros: tuple[sp.Symbol, ...], parameters: Numbers) -> Iterator[sp.Expr]:
    """Yield guesses at the limit, none of which is to be trusted: SymPy gives 0 for that of r coth r."""
    yield sp.S.Zero
    r = sp.Dummy(positive=True)
    point = _points(symbol, zeros, parameters)[0]
    near = _exact(point | dict.fromkeys(zeros, 1e-12))
    branch = symbol.replace(sp.Piecewise, lambda *cases: next(v for v, c in cases if c.xreplace(near)))
    # A parameter is taken to keep its sign, as a depth or an exponent does, and a table to be constant.
    signed = {p: sp.Dummy(positive=True) * (-1 if value < 0 else 1) for p, value in parameters.items()}
    back = {next(iter(value.free_symbols)): p * value.as_coeff_Mul()[0] for p, value in signed.items()}
    along = branch.xreplace(signed | dict.fromkeys(zeros, r))
    tables = {node: sp.Dummy(real=True) for node in along.atoms(Tabulated)}
    back |= {dummy: node.xreplace({r: sp.S.Zero}).xreplace(back) for node, dummy in tables.items()}
    along = along.xreplace(tables)
    for form in (along, along.rewrite([sp.coth, sp.csch], sp.exp), along.rewrite(sp.exp)):
        with contextlib.suppress(NotImplementedError, sp.PoleError, TypeError, ValueError, AttributeError):
            yield sp.limit(form, r, 0).xreplace(back)
    with contextlib.suppress(NotImplementedError, sp.PoleError, TypeError, ValueError, AttributeError):
        yield along.series(r, 0, 1).removeO().xreplace({r: sp.S.Zero}).xreplace(back)
    limit = precise_limit(symbol, point, [k for k in zeros if symbol.has(k)])
    if is_finite(limit):
        yield exact(sp.Float(limit.real))


def _must_stay_whole(symbol: sp.Expr, parameters: Numbers) -> bool:
    """Tell whether the symbol's terms or factors may be infinite or huge where the symbol itself is not.

    The algebra takes a symbol apart unless it has cases. Apart, tanh(hk)/h has no value at h = 0, nor has
    (sin k − sin 1)/(k − 1) at k = 1, and cosh k − sinh|k| loses all its digits.
    """
    if symbol.has(Tabulated):
        return True
    terms = factored(symbol)
    usual = _usual(parameters)
    wave = {k: 0.41 + 0.17 * i for i, k in enumerate(WAVENUMBERS) if symbol.has(k)}
    for special in _special_values(symbol, usual):
        is_infinite = not all(is_finite(precise_value(constant, special)) for constant, _, _ in terms)
        if is_infinite and is_finite(continued_value(symbol, wave, special)):
            return True
        if any(_hides_a_limit(symbol, core, wave, special) for _, _, core in terms if core.has(*usual)):
            return True
    if len(terms) == 1:
        return False
    positive = symbol.xreplace({p: sp.Dummy(positive=True) for p in parameters})
    divisors = [power.base for power in positive.atoms(sp.Pow) if power.exp.is_negative]
    if any(d.has(*wave) and not d.is_positive for d in divisors) or symbol.has(*_WITH_POLES):
        return True
    for scale in (-2000, 60, 2000):
        point = usual | {k: scale * value for k, value in wave.items()}
        whole = precise_value(symbol, point)
        sizes = (
            precise_value(c * core * sp.Mul(*(WAVENUMBERS[i] for i in J)), point) for c, J, core in terms
        )
        if is_finite(whole) and any(not is_finite(s) or abs(s) > 1e8 * (1 + abs(whole)) for s in sizes):
            return True
    return False


def _hides_a_limit(symbol: sp.Expr, factor: sp.Expr, wave: Numbers, parameters: Numbers) -> bool:
    """Tell whether a factor has no value for these parameters, at this wave or at k = 0, but the symbol has.

    At a = 0 that is so for E₁(ak²) in ak² E₁(ak²), and at k = 0 for the divisor of a²/(k² + a²).
    """
    if not is_finite(precise_value(factor, wave | parameters)):
        is_lost = not is_finite(continued_value(factor, wave, parameters))
        return is_lost and is_finite(continued_value(symbol, wave, parameters))
    if is_finite(precise_value(on_constants(factor), parameters)):
        return False
    return is_finite(precise_value(on_constants(symbol), parameters))


def _special_values(symbol: sp.Expr, usual: Numbers) -> Iterator[Numbers]:
    """Yield the parameters with each in turn at 0, and at the root of each divisor that is linear in it."""
    divisors = [power.base for power in symbol.atoms(sp.Pow) if power.exp.is_negative]
    for p in usual:
        yield usual | {p: 0.0}
        for divisor in divisors:
            slope = divisor.diff(p)
            if slope.is_Rational and slope != 0 and not divisor.has(*WAVENUMBERS):
                yield usual | {p: precise_value(p - divisor / slope, usual).real}
