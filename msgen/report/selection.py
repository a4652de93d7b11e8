"""Gives an xarray selection or reduction of a result the layout of a whole result, so that it can be drawn.

In that layout each quantity has its `role` and `long_name`. A member's values have the dimensions
(member, time, *space), and a statistic has ([sweep,] time, *space). `status` and the swept parameters lie
along `member`. A dimension of space has at least two points, in increasing order. A whole result is left as
it is, and none of its fields is read.
"""

import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

from msgen.errors import InputError
from msgen.report.series import GROUP_SIZES, parameters

NO_MEMBER = -1  # the label of the one row that stands for members which were reduced away
_UNFINISHED = -1  # the status of a member that has no last value, for a reason that the selection has lost
_ARRAYS = ("field", "profile", "spectrum")  # the roles that may have dimensions of space, or of modes
_ROLES = (*_ARRAYS, "integral", "observable", "error")
_NO_QUANTITIES = ("W", "weights", "status", "increments", GROUP_SIZES)
_STATISTICS = ("mean", "stderr", "bias", "bias_stderr", "step_bias", "grid_bias")


def as_whole(selection: xr.Dataset) -> xr.Dataset:
    """Return what can be drawn of the selection, or say why nothing can."""
    result = _with_roles(selection)
    _check_not_empty(result)
    result = _without_repeats(result)
    result = _with_time(result)
    result = _with_members(result)
    result = _with_status(result)
    return _in_order(result)


def _quantities(result: xr.Dataset) -> dict[Hashable, xr.DataArray]:
    return {name: values for name, values in result.data_vars.items() if values.attrs.get("role") in _ROLES}


def _of_members(result: xr.Dataset) -> list[Hashable]:
    """Return the names of the quantities that are no statistics."""
    return [name for name, values in _quantities(result).items() if "statistic" not in values.attrs]


def _sweep_axes(result: xr.Dataset) -> set[Hashable]:
    return {name for name, values in result.coords.items() if values.attrs.get("role") == "sweep"}


def _space(result: xr.Dataset, values: xr.DataArray) -> list[Hashable]:
    """Return the dimensions of a variable that the format gives no other meaning."""
    return [name for name in values.dims if name not in {"member", "time", *_sweep_axes(result)}]


def _with_roles(selection: xr.Dataset) -> xr.Dataset:
    """Keep the variables that figures need, and infer the attributes that xarray has dropped."""
    swept = [name for name, values in selection.items() if values.attrs.get("role") == "parameter"]
    result = selection.copy().set_coords(swept)
    result.attrs.setdefault("model", "result")
    _mark_parameters(result)
    unused = []
    for name, values in result.data_vars.items():
        if name in ("status", GROUP_SIZES) and "role" not in values.attrs:
            continue
        is_quantity = name not in _NO_QUANTITIES and not {"noise", "step"} & set(values.dims)
        if is_quantity and "role" not in values.attrs:
            values.attrs.update(_inferred_attrs(result, str(name), values))
        numbers = "biufc" if values.attrs.get("role") in _ARRAYS else "biuf"
        if values.attrs.get("role") in _ROLES and values.dtype.kind in numbers:
            values.attrs["long_name"] = _label(str(values.attrs.get("of", name)), values)
        else:
            unused.append(name)
    return result.drop_vars(unused)


def _mark_parameters(result: xr.Dataset) -> None:
    """Give the coordinates of a sweep their roles again, if they have lost them."""
    if any("role" in values.attrs for values in result.coords.values()):
        return
    for name, values in result.coords.items():
        # Only a problem with arrays gives its members an `entry`.
        beside_entry = "entry" in result.coords and values.dims == ("member",)
        if name == "sweep":
            values.attrs["role"] = "sweep"
        elif str(name).startswith("sweep_"):
            swept = str(name).removeprefix("sweep_")
            values.attrs.update(role="parameter", long_name=swept, of=swept)
        elif f"sweep_{name}" in result.coords or (beside_entry and name not in ("member", "path", "entry")):
            values.attrs.update(role="parameter", long_name=name)


def _inferred_attrs(result: xr.Dataset, name: str, values: xr.DataArray) -> dict[str, str]:
    """What varies in space, or is complex, is a field. The rest is drawn as it is, like an observable."""
    attrs = {}
    quantity, _, suffix = name.rpartition("_")
    estimate = re.fullmatch(r"(step|grid)_error(_with_velocities)?", name)
    if estimate:
        return {"role": "error", "statistic": estimate[1] + (estimate[2] or "")}
    bias = re.fullmatch(r"(.+)_(bias_stderr|step_bias|grid_bias)", name)
    if bias and f"{bias[1]}_bias" in result:
        quantity, suffix = bias.groups()
    if quantity and suffix in _STATISTICS and "member" not in values.dims:
        attrs = {"statistic": suffix, "of": quantity}
    if _space(result, values) or values.dtype.kind == "c":
        attrs["role"] = "field"
    else:
        attrs["role"] = "error" if attrs.get("of", name) == "error" else "observable"
    return attrs


def _label(name: str, values: xr.DataArray) -> str:
    """A variable that the user derived or renamed may still carry the `long_name` of its source."""
    label = str(values.attrs.get("long_name", name))
    letters_of_label = re.sub(r"[\W_]", "", label)
    letters_of_name = re.sub(r"[\W_]", "", name)
    return label if letters_of_label.startswith(letters_of_name) else name


def _check_not_empty(result: xr.Dataset) -> None:
    quantities = _quantities(result)
    if not quantities:
        raise InputError(
            "The selection holds no field, integral or observable to draw. Keep one of them, as in "
            "result[[name]]. Any other variable is drawn by xarray's own result[name].plot()."
        )
    for name in {name for values in quantities.values() for name in values.dims} | {"member"}:
        if result.sizes.get(name) == 0:
            raise InputError(
                f"The selection is empty along `{name}`. Select some of the values in result[{name!r}]."
            )


def _without_repeats(result: xr.Dataset) -> xr.Dataset:
    """Undo the broadcasting of `where` and `concat`, and refuse any other dimension that is not space."""
    for name, values in list(result.data_vars.items()):
        role = values.attrs.get("role")
        foreign = [] if role in _ARRAYS else _space(result, values)
        if "member" in values.dims and ("statistic" in values.attrs or name == GROUP_SIZES):
            foreign.append("member")
        if "statistic" not in values.attrs and name != GROUP_SIZES:
            foreign += _sweep_axes(result) & set(values.dims)
        if role is None and "time" in values.dims:
            foreign.append("time")
        if foreign and name == "status":
            result[name] = values.max(foreign)
        elif foreign:
            for dimension in foreign:
                values = _common_value(values, dimension)
            result[name] = values
    for values in _quantities(result).values():
        for position, dimension in enumerate(reversed(_space(result, values))):
            points = result[dimension]
            if position >= 3 or dimension == "quantile" or points.attrs.get("role") == "parameter":
                raise _foreign_dimension(dimension)
            if points.dtype.kind not in "iuf":
                raise _foreign_dimension(dimension)
    return result


def _common_value(values: xr.DataArray, dimension: Hashable) -> xr.DataArray:
    """Return the value that is repeated along a dimension, wherever it is not masked."""
    values = values.compute()
    first_known = values.notnull().argmax([dimension])[dimension]
    common = values.variable.isel({dimension: first_known.variable})
    if not ((values.variable == common) | values.variable.isnull()).all():
        raise _foreign_dimension(dimension)
    return xr.DataArray(common)


def _foreign_dimension(name: Hashable) -> InputError:
    return InputError(
        f"No figure has an axis for the dimension `{name}` of this selection. Choose one of its values, as "
        f"in result.isel({{{name!r}: 0}})."
    )


def _with_time(result: xr.Dataset) -> xr.Dataset:
    """One time becomes an axis of length 1. Its value is NaN if the times were reduced away."""
    quantities = _quantities(result)
    if any("time" in values.dims for values in quantities.values()):
        if "time" not in result.coords or result["time"].dtype.kind not in "iuf":
            raise InputError(
                "The selection's `time` does not hold numbers. Put them back with "
                "selection.assign_coords(time=...)."
            )
        return result.drop_vars([name for name, values in quantities.items() if "time" not in values.dims])
    known = "time" in result.coords and result["time"].ndim == 0
    time = float(result["time"]) if known else np.nan
    result = result.drop_vars("time", errors="ignore").drop_dims("time", errors="ignore")
    expanded = {name: result[name].expand_dims(time=[time]) for name in quantities}
    return result.assign(expanded)


def _with_members(result: xr.Dataset) -> xr.Dataset:
    """Give the selection an axis of members, which agrees with what it has left of a sweep."""
    if "member" in result.coords and result["member"].dtype.kind not in "iu":
        raise InputError(
            "The selection's `member` does not hold whole numbers. Number the members from 0 again with "
            'selection.drop_vars("member").'
        )
    of_members = _of_members(result)
    lacking = [name for name in of_members if "member" not in result[name].dims]
    if "member" in result.dims and lacking and lacking == of_members:
        result = result.drop_dims("member")
    if "member" in result.dims:
        result = result.drop_vars([name for name in lacking if name in result])
        result = result.assign_coords(member=result["member"].values)
    elif of_members or "member" in result.coords:
        result = _with_one_member(result)
    else:
        result = _with_a_row_for_each_group(result)

    by_member, by_group = parameters(result)
    if _sweep_axes(result) and not by_member and result.sizes["member"] > 1:
        raise InputError(
            "The selection has lost the swept parameters of its members, so they cannot be told apart. Keep "
            "those coordinates, or choose one member, as in result.isel(member=0)."
        )
    if by_member.keys() != by_group.keys() or (_sweep_axes(result) and not by_group):
        # A reduction has mixed the values of a parameter, so the statistics no longer belong to the members.
        statistics = _quantities(result).keys() - _of_members(result)
        of_groups = [values.name for values in by_group.values()]
        result = result.drop_vars([*statistics, *of_groups, GROUP_SIZES], errors="ignore")
    return result


def _with_one_member(result: xr.Dataset) -> xr.Dataset:
    if "member" in result.coords:
        label = int(result["member"])
    else:
        label = NO_MEMBER
        result = result.drop_vars("status", errors="ignore")  # a mean of steps says nothing
    result = result.drop_vars("member", errors="ignore")
    names = [*_of_members(result), *({"status"} & result.keys())]
    expanded = {name: result.variables[name].set_dims(("member", *result[name].dims)) for name in names}
    swept = {name: values.variable.set_dims("member") for name, values in parameters(result)[0].items()}
    return result.assign(expanded).assign_coords({"member": [label], **swept})


def _with_a_row_for_each_group(result: xr.Dataset) -> xr.Dataset:
    """Only statistics are left. A row stands for the members of each set of parameters."""
    swept = {
        name: ("member", np.atleast_1d(values), {"role": "parameter", "long_name": values.attrs["long_name"]})
        for name, values in parameters(result)[1].items()
    }
    rows = max((len(values) for _, values, _ in swept.values()), default=1)
    result = result.drop_vars("status", errors="ignore")
    return result.assign_coords({"member": np.full(rows, NO_MEMBER), **swept})


def _with_status(result: xr.Dataset) -> xr.Dataset:
    """Without `status`, a member counts as finished if it has a value at the last time."""
    if "status" in result and result["status"].dims == ("member",):
        masked = np.isnan(result["status"].values)
        if masked.all():
            raise InputError("The selection masks every member. Choose a condition that some of them meet.")
        return result.isel(member=~masked) if masked.any() else result
    status = np.zeros(result.sizes["member"], int)
    kept = [result[name] for name in _of_members(result)]
    if kept:
        last = min(kept, key=lambda values: values.size).isel(time=-1)
        status[last.isnull().all(_space(result, last)).values] = _UNFINISHED
    return result.assign(status=("member", status))


def _in_order(result: xr.Dataset) -> xr.Dataset:
    """Sort the dimensions of each variable and the points along them. A single point is no dimension."""
    space = {name for values in _quantities(result).values() for name in _space(result, values)}
    for name in {"time", *space}:
        points = result[name].values
        if name in space and len(points) == 1:
            result = result.isel({name: 0})
        elif (points[1:] < points[:-1]).any():
            result = result.isel({name: np.argsort(points, kind="stable")})
    for name, values in _quantities(result).items():
        leading = [axis for axis in ("member", *_sweep_axes(result), "time") if axis in values.dims]
        if values.dims[: len(leading)] != tuple(leading):
            values = values.transpose(*leading, ...)
        result[name] = values.astype(float) if values.dtype.kind in "biu" else values
    return result
