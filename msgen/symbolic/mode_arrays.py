"""The modes of a noise from an xarray DataArray, checked and made into expressions."""

from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.mode_data import ModeData, axis_of
from msgen.algebra.tables import Tabulated
from msgen.errors import InputError

_MOST_COORDINATES = 3
_FEWEST_POINTS = 2
_USAGE = 'xarray.DataArray(values, dims=("mode", "x"), coords={"x": points})'


def modes_of_array(array: Any, name: str) -> list[sp.Basic]:
    """Return each mode as a table, or as a Tuple of tables if the array has a dimension `component`."""
    if hasattr(array, "data_vars"):
        raise InputError(
            'modes is a Dataset. Give one of its variables, as in data["psi"], or make vectors of several '
            'with data[["u", "v"]].to_dataarray("component").'
        )
    labels = _space_dimensions(array)
    is_vector = "component" in array.dims
    if not is_vector:
        array = array.expand_dims("component")
    array = array.transpose("mode", "component", *labels)
    values = _values(array, is_vector)

    axes = []
    for place, label in enumerate(labels, 2):
        points = _points(label, array[label].values)
        along = np.moveaxis(values.take(np.argsort(points), place), place, -1)
        axis = axis_of(label, np.sort(points), along.reshape(len(values), -1, len(points)))
        values = np.moveaxis(along[..., : len(axis.points)], -1, place)
        axes.append(axis)

    data = ModeData(name, axes, values, is_vector)
    coordinates = [sp.Symbol(label, real=True) for label in labels]
    modes = []
    for k, components in enumerate(values):
        entries = [Tabulated(data.table(k, c), *coordinates, evaluate=False) for c in range(len(components))]
        modes.append(sp.Tuple(*entries) if is_vector else entries[0])
    return modes


def _space_dimensions(array: Any) -> list[str]:
    """Return the names of the dimensions that are coordinates of space, or refuse the array."""
    if "mode" not in array.dims:
        raise InputError(
            f"The DataArray of modes has the dimensions {array.dims}, and none is named 'mode'. Rename the "
            'one that counts the modes, as with rename(eof="mode"), or for one mode use expand_dims("mode").'
        )
    labels = [label for label in array.dims if label not in ("mode", "component")]
    if {"t", "time"} & set(labels):
        raise InputError(
            "The modes of a noise cannot depend on time. Select one time of the DataArray, and write any "
            "factor in t beside the noise."
        )
    if not 0 < len(labels) <= _MOST_COORDINATES or not all(isinstance(label, str) for label in labels):
        raise InputError(
            "Beside 'mode' and 'component', the DataArray of modes needs one to three dimensions that are "
            f"named like the fields' coordinates, but it has {array.dims}. Write {_USAGE}."
        )
    for label in labels:
        if label not in array.coords:
            raise InputError(
                f"The DataArray of modes has no points along {label!r}. Give them with "
                f"assign_coords({label}=points). The components of vectors go along a dimension 'component'."
            )
    if array.size == 0:
        raise InputError(f"The DataArray of modes is empty: its sizes are {dict(array.sizes)}.")
    return labels


def _values(array: Any, is_vector: bool) -> NDArray:
    """Return the values as floats, or refuse them."""
    values = np.asarray(array.values)
    if values.dtype.kind == "c" and values.imag.any():
        raise InputError(
            "The modes of a noise must be real. For complex modes a + ib, make the real and the imaginary "
            "part the two components of vectors, and write dZ[0] + I*dZ[1]."
        )
    if values.dtype.kind not in "biufc":
        raise InputError(
            f"The modes must be plain numbers, but are of type {values.dtype}. Make them floats."
        )
    values = values.real.astype(float)
    bad = np.argwhere(~np.isfinite(values))
    if len(bad):
        place = [f"{label} {i}" for label, i in zip(array.dims, bad[0], strict=True)]
        if not is_vector:
            del place[1]
        raise InputError(
            f"The modes hold {len(bad)} values that are NaN or infinite, the first at the index "
            f"{', '.join(place)}. Fill them in, as with fillna(0) or interpolate_na."
        )
    return values


def _points(label: str, given: NDArray) -> NDArray:
    """Return the points of one direction as floats, or refuse them."""
    if given.dtype.kind not in "iuf" or not np.isfinite(given).all():
        raise InputError(
            f"The points of the modes along {label!r} must be finite real numbers. Give them with "
            f"assign_coords({label}=points). The components of vectors go along a dimension 'component'."
        )
    if len(given) < _FEWEST_POINTS:
        raise InputError(f"The modes have one point along {label}. If they do not vary in it, use squeeze().")
    if len(np.unique(given)) < len(given):
        raise InputError(f"The modes have a point along {label} twice. Use drop_duplicates({label!r}).")
    return given.astype(float)
