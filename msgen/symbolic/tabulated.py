"""Measured data, checked and made into an expression."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.interpolation import KINDS, worst_swing
from msgen.algebra.tables import Data, Table, Tabulated
from msgen.errors import DataWarning, InputError, warn
from msgen.symbolic.notation import Increment, t, x, y, z

_MOST_COORDINATES = 3
_USAGE = "Write tabulated({x: points}, values), or give a DataArray whose dimensions are named t, x, y or z."


def tabulated(points: Any, values: Any = None, name: str | None = None, *, kind: str = "spline") -> sp.Expr:
    """Return an expression that interpolates data: `tabulated({x: points}, values)`.

    points: each of one to three coordinates, t among them, with its points in any order.
    values: real or complex, with one axis for each coordinate. A DataArray may be given alone.
    name: what reports call it. By default that of the DataArray, or "table".
    kind: "spline" is quintic and has five derivatives. It suits smooth, well-sampled data, and warns where it
        swings far from them. "monotone" is cubic, has two derivatives and never overshoots. "linear" has one.

    Example:
        >>> points = np.linspace(-5, 5, 51)
        >>> V = msgen.tabulated({x: points}, np.tanh(points) ** 2, name="V")
        >>> (u,) = msgen.fields("u")
        >>> model = msgen.Model.from_equations([d(u) - (u.diff(x, 2) - V * u) * dt], [u])
    """
    if not isinstance(kind, str) or kind not in KINDS:
        raise InputError(f"A table's `kind` must be one of {', '.join(map(repr, KINDS))}, but got {kind!r}.")
    if hasattr(points, "dims") and values is None:
        values = points
        points = _coordinates_of(values)
    if not isinstance(points, Mapping) or not 0 < len(points) <= _MOST_COORDINATES or values is None:
        raise InputError(f"A table needs the points of one to three coordinates, and its values. {_USAGE}")
    for coordinate in points:
        if not isinstance(coordinate, sp.Symbol) or isinstance(coordinate, Increment):
            raise InputError(f"A table's coordinate must be a symbol, but got {coordinate!r}. {_USAGE}")
    labels = [coordinate.name for coordinate in points]
    if name is None:
        name = values.name if hasattr(values, "dims") and isinstance(values.name, str) else "table"
    if not isinstance(name, str) or not name:
        raise InputError(f'A table\'s `name` must be text such as "V", but got {name!r}.')
    if set(getattr(values, "dims", ())) == set(labels):
        values = values.transpose(*labels)

    axes = {label: _axis(label, given) for label, given in zip(labels, points.values(), strict=True)}
    array = _numbers("The table's values", values)
    shape = tuple(map(len, axes.values()))
    if array.shape != shape:
        raise InputError(
            f"The table's values have the shape {array.shape}, but its points in {', '.join(labels)} make "
            f"the shape {shape}. Give one value for each point, with the axes in that order."
        )
    array = array[np.ix_(*map(np.argsort, axes.values()))]
    axes = {label: np.sort(axis) for label, axis in axes.items()}

    if kind == "spline":
        _warn_of_swings(name, axes, array)

    def node(label: str, part: NDArray) -> sp.Expr:
        return Tabulated(Table(Data(label, axes, part.astype(float), kind), (0,) * len(axes)), *points)

    if np.iscomplexobj(array):
        return node(f"re_{name}", array.real) + sp.I * node(f"im_{name}", array.imag)
    return node(name, array)


def _warn_of_swings(name: str, axes: dict[str, NDArray], array: NDArray) -> None:
    """Give one warning if the spline through the data leaves them far behind."""
    parts = {name: array}
    if np.iscomplexobj(array):
        parts = {f"the real part of {name}": array.real, f"the imaginary part of {name}": array.imag}
    extent = max(np.ptp(part) for part in parts.values())
    for what, part in parts.items():
        swing = worst_swing(list(axes.values()), part, extent)
        if swing is None:
            continue
        following = tuple(i + 1 if axis == swing.axis else i for axis, i in enumerate(swing.index))
        places = [
            f"between {label} = {line[i]:.6g} and {line[j]:.6g}" if j > i else f"at {label} = {line[i]:.6g}"
            for (label, line), i, j in zip(axes.items(), swing.index, following, strict=True)
        ]
        warn(
            DataWarning,
            f"The spline through {what} leaves its data far behind: {', '.join(places)}, it reaches "
            f"{swing.reached:.3g} where the data go from {part[swing.index]:.3g} to {part[following]:.3g}. "
            'Pass kind="monotone" or kind="linear", which never overshoot, or add points there.',
        )
        return


def _coordinates_of(array: Any) -> dict[sp.Symbol, Any]:
    known = {"time": t} | {symbol.name: symbol for symbol in (t, x, y, z)}
    for dimension in array.dims:
        if dimension not in known or dimension not in array.coords:
            raise InputError(
                f"The DataArray's dimension {dimension!r} is not one of t, x, y and z with its points. "
                "Select one entry of it, or write tabulated({x: points}, array)."
            )
    return {known[dimension]: array[dimension] for dimension in array.dims}


def _axis(label: str, given: Any) -> NDArray:
    points = _numbers(f"The table's points in {label}", given)
    if points.ndim != 1 or len(points) < 2 or np.iscomplexobj(points):
        raise InputError(f"The table's points in {label} must be a list of two or more real numbers.")
    distinct, counts = np.unique(points, return_counts=True)
    if len(distinct) < len(points):
        raise InputError(
            f"The table has the point {label} = {distinct[counts.argmax()]:g} more than once. Average the "
            "values there, and give each point once."
        )
    return points.astype(float)


def _numbers(what: str, given: Any) -> NDArray:
    try:
        masked = np.ma.asarray(given)
        if masked.dtype.kind not in "biufcO":  # text and dates
            raise TypeError
        array = np.ma.filled(masked.astype(complex), np.nan)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be an array of plain numbers. Convert them to floats.") from None
    bad = np.argwhere(~np.isfinite(array))
    if bad.size:
        raise InputError(
            f"{what} hold {len(bad)} that are NaN, infinite or masked, the first at index "
            f"{', '.join(map(str, bad[0]))}. Drop those points, or fill them in."
        )
    return array if array.imag.any() else array.real
