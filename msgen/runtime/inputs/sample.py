"""Data as users give them (expressions, numbers, functions and arrays) as finite arrays on the grid."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from numbers import Number
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray
from sympy.core.function import AppliedUndef

from msgen.algebra.evaluate import Values, call
from msgen.algebra.jet import path_of
from msgen.errors import InputError
from msgen.runtime.inputs.fields import uniform_fields
from msgen.runtime.inputs.functions import ONE_LIBRARY, RNG, argument_names, match_arguments, takes_rng
from msgen.runtime.inputs.regrid import regridded
from msgen.runtime.inputs.scope import Scope
from msgen.schemes.grids.grid import Grid, Parity
from msgen.schemes.grids.reflection import multiply

_ARRAYS_ONLY = (
    "With rng, it must take arrays: use NumPy's functions, or leave the coordinates out of its arguments and "
    "return a SymPy expression."
)


def as_formula(scope: Scope, what: str, value: Any) -> sp.Expr | None:
    """Return the value at the start in our symbols, if it is a number or an expression."""
    structure = scope.structure
    if isinstance(value, sp.Lambda):
        value = match_arguments(what, value, scope.initial_offer()).on_symbols()
    if not isinstance(value, Number | sp.Expr) or isinstance(value, sp.MatrixBase):
        return None
    return _at_start(scope.translate(what, value, "xtW"), structure.jet.t, scope.t_start)


@lru_cache(maxsize=64)
def _at_start(expression: sp.Expr, time: sp.Symbol, start: float) -> sp.Expr:
    paths = dict.fromkeys(filter(path_of, expression.free_symbols), sp.S.Zero)
    return expression.xreplace({time: sp.sympify(start or 0), **paths})


def on_grid(
    scope: Scope, grid: Grid, known: Any = (), parity: Callable[[sp.Expr], Parity] = lambda _: None
) -> Values:
    """Return an evaluator at the points at the start. `parity` gives that of a multiplier's argument."""
    jet = scope.structure.jet
    known = {**scope.values, jet.t: scope.t_start, **dict(zip(jet.x, grid.mesh, strict=True)), **dict(known)}
    return Values(
        known, None, lambda node, values: multiply(grid, node, values, Values(known), parity(node.argument))
    )


def members_in(value: Any, dimension: int) -> int | None:
    """Return the length of an array's dimension of members, if it has one."""
    if callable(value) or isinstance(value, sp.Basic):
        return None
    try:
        shape = np.shape(value)
    except ValueError:  # ragged, and refused when it is read
        return None
    return shape[0] if len(shape) == dimension + 1 else None


def spread_in_space(scope: Scope, key: Any, value: Any, shape: Sequence[int]) -> Any:
    """Return an initial value, with the axes of space if it is an array for a function of t alone."""
    functions = key.atoms(AppliedUndef) if isinstance(key, sp.Basic) else ()
    names = {function.name for function in functions} or {getattr(key, "name", key)}
    if names.isdisjoint(uniform_fields(scope.structure)) or members_in(value, 0) is None:
        return value
    values = np.asarray(value)
    return np.broadcast_to(values.reshape(-1, *[1] * len(shape)), (len(values), *shape))


def members_first(scope: Scope, what: str, value: Any) -> Any:
    """Return a value with its coordinates last and in order, if it is an xarray.DataArray that names them."""
    names = [c.name for c in scope.structure.coords]
    dims = list(map(str, getattr(value, "dims", ())))
    if not dims or not set(names) <= set(dims):
        return value
    if "time" in set(dims) - set(names):
        raise InputError(f"{what} has a dimension of time. Pick one time, as with .isel(time=-1).")
    return value.transpose(..., *names)


def from_array(scope: Scope, grid: Grid, what: str, value: Any, entries: Sequence[int]) -> NDArray:
    """Return an array at the points. If it has a dimension of members, these entries of it."""
    value = members_first(scope, what, value)
    value = regridded(value, grid, [coordinate.name for coordinate in scope.structure.coords])
    shapes = [(), grid.shape]  # that will do
    shape = getattr(value, "shape", None)
    count = members_in(value, len(grid.shape))
    if count:
        rows = list(entries) if count > 1 else [0]
        is_array = shape is not None
        shape = np.shape(value)
        value = value[rows] if is_array else [value[row] for row in rows]
        shapes = [(len(rows), *grid.shape)]
    values = numbers(what, value)
    if values.shape not in shapes:
        raise _wrong_shape(grid, what, shape or values.shape)
    _check_coordinates(scope, grid, what, value)
    return finite(scope, grid, what, values)


def bound(scope: Scope, what: str, function: Any, member: int, rng: Any) -> Callable[..., Any]:
    """Return a member's initial data as a function of the coordinates, in the model's order."""
    return _binder(scope, what, function)(member, rng)


def _binder(scope: Scope, what: str, function: Any) -> Callable[[int, Any], Callable[..., Any]]:
    """Return what does the work of `bound` for a member and its generator. It matches the arguments once."""
    offer = scope.initial_offer()
    matched = match_arguments(what, function, offer)
    parameters = {
        name: np.broadcast_to(np.ravel(scope.values[scope.parameter(name)]), scope.members)
        for name in offer.parameters
    }

    def of_member(member: int, rng: Any) -> Callable[..., Any]:
        own = {name: values[member] for name, values in parameters.items()}
        return matched.of(offer.variables, {**offer.constants, RNG: rng, **own})

    return of_member


def takes_swept(scope: Scope, function: Any) -> bool:
    return any(scope.parameter(name) in scope.swept for name in argument_names(function))


def from_function(scope: Scope, grid: Grid, what: str, function: Any, generators: Sequence[Any]) -> NDArray:
    """Return a function's values at the points, by member if it is random or takes a swept parameter."""
    random = takes_rng(function)
    count = len(grid.shape)
    by_member = []
    of_member = _binder(scope, what, function)
    for member in range(scope.members if random or takes_swept(scope, function) else 1):
        at = of_member(member, generators[member] if random else None)
        try:
            # Called point by point, a random function would draw anew at each.
            value = at(*map(np.array, np.broadcast_arrays(*grid.mesh))) if random else call(at, *grid.mesh)
        except Exception as error:
            advice = _ARRAYS_ONLY if random else ONE_LIBRARY
            plural = "s" if count > 1 else ""
            raise InputError(
                f"{what} must be a function of {count} coordinate{plural} that returns numbers, "
                f"but calling it raised {error!r}. {advice}"
            ) from error
        if random and isinstance(value, sp.Expr):
            value = on_grid(scope, grid)(as_formula(scope, what, value))  # type: ignore[arg-type]
            value = grid.spread(value, scope.members)[member]
        _check_no_symbols(what, value)
        values = numbers(what, value)
        if values.shape not in ((), grid.shape):
            raise _wrong_shape(grid, what, values.shape)
        by_member.append(np.broadcast_to(values, grid.shape))
    return finite(scope, grid, what, np.array(by_member))


def _check_no_symbols(what: str, value: Any) -> None:
    entries = np.asarray(value).flat if getattr(value, "dtype", None) == np.dtype(object) else [value]
    for entry in entries:
        if isinstance(entry, sp.Basic) and entry.free_symbols:
            raise InputError(
                f"{what} must be a function that returns numbers, but returned {entry}. {ONE_LIBRARY}"
            )


def _wrong_shape(grid: Grid, what: str, shape: tuple[int, ...]) -> InputError:
    if not grid.shape:
        return InputError(
            f"{what} has shape {shape}, but the field depends on t alone. Give one number, or a "
            "one-dimensional array with a number for each member."
        )
    stages = len(grid.nodes)
    return InputError(
        f"{what} has shape {shape}, but the grid has {grid.shape} points"
        + (f": {stages} in each of {grid.cells[0]} cells" if stages > 1 else "")
        + ". Give a value for each point, or else an expression or a function, which fits any grid."
    )


def finite(scope: Scope, grid: Grid, what: str, values: Any) -> NDArray:
    """Return values at every point, and for each member if they differ. Refuse any that is not finite."""
    values = np.broadcast_to(values, np.broadcast_shapes(np.shape(values), grid.shape))
    if not np.isfinite(values).all():
        index = tuple(np.argwhere(~np.isfinite(values))[0])
        if not grid.shape:
            raise InputError(f"{what} is {values[index]}. Give it a finite number.")
        where = zip(scope.structure.coords, grid.points, index[-len(grid.shape) :], strict=True)
        raise InputError(
            f"{what} is {'NaN' if np.isnan(values[index]) else 'infinite'} at "
            f"{', '.join(f'{name} = {points[i]:g}' for name, points, i in where)}. It must be finite at "
            "every point: look for a division by zero, a root or logarithm of a negative number, or a "
            "Piecewise without a default."
        )
    return values


def numbers(what: str, value: Any) -> NDArray:
    """Return an array of doubles, real unless the value is complex. Masked entries are NaN."""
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
    """Return the real components of a real (1) or complex (2) field, on a new first axis."""
    if count == 1 and np.iscomplexobj(values) and abs(values.imag).max() > 1e-13 * abs(values).max():
        raise InputError(
            f"{what} is complex, but must be real. Give its real part, or make the field complex with "
            "fields(..., complex=True)."
        )
    return np.array([values.real, values.imag][:count], dtype=float)


def _check_coordinates(scope: Scope, grid: Grid, what: str, array: Any) -> None:
    """Refuse an xarray.DataArray whose coordinates are not the grid's points."""
    for x, points, length in zip(scope.structure.coords, grid.points, grid.lengths, strict=True):
        if x.name in getattr(array, "dims", ()) and x.name in array.coords:
            theirs = array[x.name].values
            apart = np.flatnonzero(abs(theirs - points) > 1e-3 * length / len(points))
            if apart.size:
                raise InputError(
                    f"{what} stands on another grid: it has {x} = {theirs[apart[0]]:g} where this run has "
                    f"{points[apart[0]]:g}. Interpolate it, or pass its .values to use them as they are."
                )
