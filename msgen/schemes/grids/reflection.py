"""Fourier multipliers on a grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.evaluate import Values
from msgen.algebra.means import is_mean
from msgen.algebra.operators import WAVENUMBERS, Multiplier
from msgen.algebra.symbols import symbol_values
from msgen.errors import InputError
from msgen.schemes.grids.grid import Grid, Parity


def multiply(grid: Grid, node: Multiplier, argument: Any, parameters: Values, parity: Parity) -> NDArray:
    """Return a multiplier's value at the points, given that of its argument."""
    if is_mean(node):
        return grid.mean(argument + np.zeros((1, *grid.shape))) + np.zeros(grid.shape)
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
    """Return the parity that an operator with these signs makes of the given one."""
    if parity is None:
        return None
    return tuple(int(p * sign) for p, sign in zip(parity, signs, strict=False))
