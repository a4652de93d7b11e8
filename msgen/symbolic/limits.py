"""How large a model may be. Each limit lies far above real use, and is checked before any costly algebra."""

import math

import sympy as sp

from msgen.errors import InputError

MAX_COMPONENTS = 64
MAX_NOISES = 64
MAX_ORDER = 8
MAX_NODES = 50_000
MAX_DEPTH = 60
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
            'function of x are one wiener("W", modes=[...]), which takes any number of modes.'
        )


def check_size(expression: sp.Basic) -> None:
    """Shared subexpressions are measured once, so even an astronomically large tree is refused at once."""
    known: dict[int, tuple[int, int]] = {}

    def measure(e: sp.Basic, depth: int) -> tuple[int, int]:
        """The nodes of e, and a bound on its terms once it is multiplied out."""
        if depth > MAX_DEPTH:
            raise _too_large(f"is nested more than {MAX_DEPTH} levels deep")
        if id(e) not in known:
            sizes = [measure(argument, depth + 1) for argument in e.args]
            nodes, terms = 1 + sum(n for n, _ in sizes), _terms(e, [n for _, n in sizes])
            if nodes > MAX_NODES:
                raise _too_large(f"has more than {MAX_NODES:,} symbols and operations")
            if terms > MAX_TERMS:
                raise _too_large(f"multiplies out to more than {MAX_TERMS:,} terms")
            known[id(e)] = nodes, terms
        return known[id(e)]

    measure(expression, 0)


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
