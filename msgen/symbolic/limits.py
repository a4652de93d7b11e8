"""How large a model may be. Each limit lies far above real use, and is checked before any costly algebra."""

import math
from functools import cache

import sympy as sp
from sympy.core.function import AppliedUndef

from msgen.errors import InputError

MAX_COMPONENTS = 64
MAX_NOISES = 64
MAX_ORDER = 8
MAX_NODES = 50_000
MAX_DEPTH = 60
MAX_FUNCTIONS = 12
MAX_TERMS = 20_000
MAX_EXPONENT = 200


def check_components(count: int) -> None:
    if count > MAX_COMPONENTS:
        raise InputError(
            f"The model has {count} real fields, and the limit is {MAX_COMPONENTS}. A complex field counts "
            "as two, and those that the lift adds count too. Use fewer."
        )


def check_noises(count: int) -> None:
    if count > MAX_NOISES:
        raise InputError(
            f"The action has {count} noises, and the limit is {MAX_NOISES}. Noises that differ only by a "
            'function of x are one wiener("W", modes=[...]), which takes any number of modes, also '
            "vectors. Its slopes may stand anywhere."
        )


def check_tree(expression: sp.Basic) -> None:
    """Check the limits on what is only evaluated, as a problem's data are."""
    _measure(expression, 0, {})


def check_size(expression: sp.Basic) -> None:
    """Check the limits on what is differentiated and multiplied out."""
    check_tree(expression)

    @cache
    def growth(e: sp.Basic) -> tuple[int, int]:
        """Return a bound on the terms of e once multiplied out, and how deep its functions nest."""
        inner = [growth(argument) for argument in e.args]
        terms = _terms(e, [n for n, _ in inner])
        if terms > MAX_TERMS:
            raise _too_large(f"multiplies out to more than {MAX_TERMS:,} terms")
        is_function = (e.is_Function and not isinstance(e, AppliedUndef)) or (
            e.is_Pow and not (e.exp.is_Integer and e.exp > 0)
        )
        nesting = max((n for _, n in inner), default=0) + bool(is_function)
        if nesting > MAX_FUNCTIONS:
            raise _too_large(f"has functions, roots or quotients nested more than {MAX_FUNCTIONS} deep")
        return terms, nesting

    growth(expression)


def _measure(e: sp.Basic, depth: int, known: dict[int, int]) -> int:
    """Shared subexpressions are measured once, so even an astronomically large tree is refused at once."""
    if depth > MAX_DEPTH:
        raise _too_large(f"is nested more than {MAX_DEPTH} levels deep")
    if id(e) not in known:
        known[id(e)] = 1 + sum(_measure(argument, depth + 1, known) for argument in e.args)
        if known[id(e)] > MAX_NODES:
            raise _too_large(f"has more than {MAX_NODES:,} symbols and operations")
    return known[id(e)]


def _terms(e: sp.Basic, counts: list[int]) -> int:
    if e.is_Add:
        return sum(counts)
    if e.is_Mul:
        return math.prod(counts)
    if e.is_Pow and e.exp.is_Number and e.exp.is_finite and not e.base.is_number:
        power = int(abs(e.exp))
        if power > MAX_EXPONENT:
            raise _too_large(f"has the exponent {e.exp}, beyond {MAX_EXPONENT}")
        return math.comb(power + counts[0] - 1, power)
    return 1


def _too_large(reason: str) -> InputError:
    return InputError(f"The expression {reason}, which is the limit. Write it more compactly, or drop terms.")
