"""Data as users give them (expressions, numbers, functions and arrays) as finite arrays on the grid."""

from collections.abc import Callable
from numbers import Number
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.evaluate import Values, call
from msgen.errors import InputError
from msgen.runtime.inputs.scope import Scope, argument_names
from msgen.schemes.grid import Grid


def as_formula(scope: Scope, what: str, value: Any) -> sp.Expr | None:
    """The value at t = 0 in our symbols, if it is a number or an expression."""
    structure = scope.structure
    if isinstance(value, sp.Lambda) and len(value.variables) == len(structure.coords):
        value = value(*structure.coords)
    if not isinstance(value, Number | sp.Expr) or isinstance(value, sp.MatrixBase):
        return None
    expression = scope.translate(what, value, "xtW")
    return expression.xreplace(dict.fromkeys([structure.jet.t, *scope.paths], sp.S.Zero))


def on_grid(scope: Scope, grid: Grid, known: Any = ()) -> Values:
    return Values({**scope.values, **dict(zip(scope.structure.jet.x, grid.mesh, strict=True)), **dict(known)})


def sample(scope: Scope, grid: Grid, what: str, value: Any) -> NDArray:
    """A function or an array, at the points."""
    names = [coordinate.name for coordinate in scope.structure.coords]
    if callable(value):
        value = _call(what, value, grid, names)
    elif sorted(map(str, getattr(value, "dims", ()))) == sorted(names):
        value = _aligned(what, value, grid, names)
    values = numbers(what, value)
    if values.shape not in ((), grid.shape):
        stages = len(grid.nodes)
        raise InputError(
            f"{what} has shape {values.shape}, but the grid has {grid.shape} points"
            + (f": {stages} in each of {grid.cells[0]} cells" if stages > 1 else "")
            + ". Give a value for each point, or else an expression or a function, which fits any grid."
        )
    return finite(scope, grid, what, values)


def finite(scope: Scope, grid: Grid, what: str, values: Any) -> NDArray:
    values = np.broadcast_to(values, grid.shape)
    if not np.isfinite(values).all():
        index = tuple(np.argwhere(~np.isfinite(values))[0])
        where = zip(scope.structure.coords, grid.points, index, strict=True)
        raise InputError(
            f"{what} is {'NaN' if np.isnan(values[index]) else 'infinite'} at "
            f"{', '.join(f'{name} = {points[i]:g}' for name, points, i in where)}. It must be finite at "
            "every point: look for a division by zero, a root or logarithm of a negative number, or a "
            "Piecewise without a default."
        )
    return values


def numbers(what: str, value: Any) -> NDArray:
    """An array of doubles, real unless the value is complex. Masked entries are NaN."""
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biufcO" or value is None:
            raise TypeError
        array = array.astype(complex if array.dtype.kind in "cO" else float)
    except (TypeError, ValueError, OverflowError):
        advice = " Text is not parsed." if isinstance(value, str) else ""
        raise InputError(
            f"{what} must be a SymPy expression, a number, a function or an array of numbers, but got "
            f"{repr(value)[:80]}.{advice}"
        ) from None
    return np.where(value.mask, np.nan, array) if np.ma.is_masked(value) else array


def real_parts(what: str, values: NDArray, count: int) -> NDArray:
    """The real components of a real (1) or complex (2) field, on a new first axis."""
    if count == 1 and np.iscomplexobj(values) and abs(values.imag).max() > 1e-13 * abs(values).max():
        raise InputError(
            f"{what} is complex, but must be real. Give its real part, or make the field complex with "
            "fields(..., complex=True)."
        )
    return np.array([values.real, values.imag][:count], dtype=float)


def _aligned(what: str, array: Any, grid: Grid, names: list[str]) -> Any:
    """An xarray.DataArray knows the order of its axes, and where its values stand."""
    array = array.transpose(*names)
    for name, points, length in zip(names, grid.points, grid.lengths, strict=True):
        if name in array.coords and array.shape == grid.shape:
            theirs = array[name].values
            if (apart := np.flatnonzero(abs(theirs - points) > 1e-3 * length / len(points))).size:
                raise InputError(
                    f"{what} stands on another grid: it has {name} = {theirs[apart[0]]:g} where this run has "
                    f"{points[apart[0]]:g}. Interpolate it, or pass its .values to use them as they are."
                )
    return array


def _call(what: str, function: Callable[..., Any], grid: Grid, names: list[str]) -> Any:
    mesh = list(grid.mesh)
    if sorted(wanted := argument_names(function)) == sorted(names):  # as in lambda y, x
        mesh = [mesh[names.index(name)] for name in wanted]
    try:
        return call(function, *mesh)
    except Exception as error:
        raise InputError(
            f"{what} must be a function of {len(mesh)} coordinate{'s' * (len(mesh) > 1)} that returns "
            f"numbers, but calling it raised {error!r}."
        ) from error
