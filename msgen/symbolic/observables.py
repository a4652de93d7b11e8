"""Observables that keep a dependence on space or on the wavenumber, as a user writes them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from msgen.errors import InputError
from msgen.symbolic.arguments import as_expression


@dataclass(frozen=True)
class Profile:
    """An expression at each point, integrated along the coordinates that are named in `over`."""

    expression: sp.Expr
    over: tuple[str, ...]


@dataclass(frozen=True)
class Spectrum:
    """The power of an expression in each mode, or in each shell of |k|."""

    expression: sp.Expr
    shells: bool


def profile(expression: sp.Expr, over: Any = ()) -> Profile:
    """Return an observable that is the expression at each point, in place of its integral.

    Under the name n, a result holds `n_mean` and `n_stderr`, and `n` for each member unless `keep` is
    "statistics". The expression may be complex.

    over: a coordinate, or several, along which to integrate.

    Example:
        >>> (psi,) = msgen.fields("psi", coords=(x, y), complex=True)
        >>> observables = {"column": msgen.profile(sp.Abs(psi) ** 2, over=y)}
    """
    if over is None:
        over = ()
    coordinates = list(over) if isinstance(over, tuple | list | set) else [over]
    if not all(isinstance(coordinate, sp.Symbol | str) for coordinate in coordinates):
        raise InputError(f"`over` must be a coordinate or several, such as y or (y, z), but got {over!r}.")
    names = sorted({str(coordinate) for coordinate in coordinates})
    return Profile(as_expression(expression, "The argument of profile"), tuple(names))


def spectrum(expression: sp.Expr, shells: bool = False) -> Spectrum:
    """Return an observable that is the power of the expression in each Fourier mode.

    It lies along the ascending wavenumbers `kx`, `ky` and `kz`, and its sum is ∫|expression|². Between
    walls the modes are sines or cosines, and their wavenumbers start at 0.

    shells: whether to add up the modes by |k|, along the one dimension `k`.

    Example:
        >>> (psi,) = msgen.fields("psi", coords=(x, y), complex=True)
        >>> observables = {"occupation": msgen.spectrum(psi, shells=True)}
    """
    if not isinstance(shells, bool | np.bool_):
        raise InputError(f"shells must be True or False, but got {shells!r}.")
    return Spectrum(as_expression(expression, "The argument of spectrum"), bool(shells))
