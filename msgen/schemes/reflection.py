"""The parity of an expression about the walls of a Fourier grid, given those of the components."""

from collections.abc import Sequence
from functools import lru_cache

import sympy as sp

from msgen.algebra.calculus import places
from msgen.algebra.operators import WAVENUMBERS, generic, nodes
from msgen.errors import InputError
from msgen.schemes.grid import Parity


def flipped(parity: Parity, signs: Sequence[int]) -> Parity:
    return parity and tuple(int(p * sign) for p, sign in zip(parity, signs, strict=False))


@lru_cache(maxsize=256)
def symbol_parity(symbol: sp.Expr) -> tuple[int, ...]:
    """By direction, −1 if the operator with this symbol turns even functions into odd ones."""
    plain = generic(symbol)
    return tuple(-1 if sp.expand(plain.xreplace({k: -k}) + plain) == 0 else 1 for k in WAVENUMBERS[:3])


@lru_cache(maxsize=256)
def parity_of(expression: sp.Expr, parities: tuple[tuple[int, ...], ...]) -> tuple[int, ...]:
    """Functions of the coordinates count as even."""
    signs = {
        symbol: [p * (-1) ** J.count(i) for i, p in enumerate(parities[a])]
        for symbol, (a, J) in places(expression).items()
    }
    inner = {n: flipped(parity_of(n.argument, parities), symbol_parity(n.symbol)) for n in nodes(expression)}
    found = []
    for i, walled in enumerate(parities[0]):
        mirrored = expression.xreplace({e: (sign[i] or 1) * e for e, sign in (signs | inner).items() if sign})
        options = [sign for sign in (1, -1) if sp.expand(mirrored - sign * expression) == 0]
        if not options:
            raise InputError(
                "Between walls, a multiplier acts on a series of sines or of cosines, but here its argument "
                "is neither even nor odd about them. Apply it to the even and the odd terms separately."
            )
        found.append(options[0] * abs(walled))
    return tuple(found)
