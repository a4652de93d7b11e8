"""Multipliers on a grid, and the parity about its walls that they need to know of their arguments."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.calculus import places
from msgen.algebra.evaluate import Values
from msgen.algebra.operators import WAVENUMBERS, Multiplier, generic, nodes
from msgen.algebra.symbols import symbol_values
from msgen.errors import InputError
from msgen.schemes.grids.grid import Grid, Parity


def multiply(grid: Grid, node: Multiplier, argument: Any, parameters: Values, parity: Parity) -> NDArray:
    """The node's value, given that of its argument."""
    if not grid.is_spectral or not (grid.periodic or parity):
        raise InputError(
            "A multiplier needs a periodic box, or else a field between the walls of a Fourier grid. Here, "
            "write out what it gives."
        )
    factor = on_grid(grid, node.symbol, parameters)
    argument = np.broadcast_to(argument, np.broadcast_shapes(np.shape(argument), (1, *grid.shape)))

    def apply(values: NDArray) -> NDArray:
        return grid.from_spectrum(factor * grid.spectrum(values, parity))

    return apply(argument.real) + 1j * apply(argument.imag) if np.iscomplexobj(argument) else apply(argument)


def on_grid(grid: Grid, symbol: sp.Expr, parameters: Values) -> Any:
    """Return a multiplier's symbol on the half spectrum, with a first axis of members if they differ."""
    values = {p: parameters(p) for p in symbol.free_symbols - set(WAVENUMBERS)}
    return grid.multiplier(lambda k: symbol_values(symbol, k, values))


def flipped(parity: Parity, signs: Sequence[int]) -> Parity:
    return parity and tuple(int(p * sign) for p, sign in zip(parity, signs, strict=False))


@lru_cache(maxsize=256)
def symbol_parity(symbol: sp.Expr) -> tuple[int, ...]:
    """By direction, −1 if the operator with this symbol turns even functions into odd ones."""
    plain = generic(symbol)
    return tuple(-1 if sp.expand(plain.xreplace({k: -k}) + plain) == 0 else 1 for k in WAVENUMBERS[:3])


def parity_of(expression: sp.Expr, walls: NDArray | None) -> Parity:
    """`walls` are as a stepper takes them. Functions of the coordinates count as even."""
    return None if walls is None else _parity(expression, tuple(map(tuple, walls[0].T.tolist())))


@lru_cache(maxsize=256)
def _parity(expression: sp.Expr, parities: tuple[tuple[int, ...], ...]) -> tuple[int, ...]:
    signs = {
        symbol: [p * (-1) ** J.count(i) for i, p in enumerate(parities[a])]
        for symbol, (a, J) in places(expression).items()
    }
    inner = {n: flipped(_parity(n.argument, parities), symbol_parity(n.symbol)) for n in nodes(expression)}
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
