"""The numbers that a result follows in time, read alike whether it kept every member or only statistics."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from msgen.errors import InputError
from msgen.runtime.ensemble.statistics import Moments

GROUP_SIZES = "sweep_members"
Coordinates = dict[str, xr.DataArray]


@dataclass(frozen=True, eq=False)
class Series:
    name: str  # of its variable
    label: str
    role: str  # integral, observable or error
    count: int | None  # of the members in the mean, unless a selection has lost that number
    members: NDArray | None  # their values as (count, times), if they were kept
    mean: NDArray
    standard_error: NDArray
    comment: str  # why a conserved integral may change all the same
    bias: NDArray | None = None  # of the mean, as a check has estimated it
    bias_error: NDArray | None = None  # the standard error of that estimate


def variables(result: xr.Dataset, role: str, statistic: str | None = None) -> dict[str, xr.DataArray]:
    """The variables in a role, or one statistic of them, under the names of the quantities themselves."""
    return {
        variable.attrs.get("of", name): variable
        for name, variable in result.data_vars.items()
        if (variable.attrs.get("role"), variable.attrs.get("statistic")) == (role, statistic)
    }


def parameters(result: xr.Dataset) -> tuple[Coordinates, Coordinates]:
    """Return each swept parameter's values along the members, and along the groups, under one name."""
    by_member, by_group = {}, {}
    for name, values in result.coords.items():
        if values.attrs.get("role") != "parameter":
            continue
        if "of" in values.attrs:
            by_group[values.attrs["of"]] = values
        else:
            by_member[str(name)] = values
    return by_member, by_group


def by_value(result: xr.Dataset) -> dict[str, xr.Dataset]:
    """A sweep as one result for each set of values, under labels such as "g = 2". Any other is under "".

    A set of values is left out if a selection has dropped its members or its statistics.
    """
    by_member, by_group = parameters(result)
    if not by_member:
        return {"": result}
    if result["member"].ndim == 0:
        result = result.expand_dims("member")
    members = result.sizes["member"]
    of_members = np.column_stack([np.broadcast_to(values, members) for values in by_member.values()])
    if by_group:
        of_groups = np.column_stack([np.atleast_1d(by_group[name]) for name in by_member]).tolist()
    else:
        of_groups = list(dict.fromkeys(map(tuple, of_members.tolist())))
    axes = {axis for values in by_group.values() for axis in values.dims}
    names = [values.attrs["long_name"] for values in by_member.values()]
    parts = {}
    for index, group in enumerate(of_groups):
        rows = np.flatnonzero((of_members == group).all(axis=1))
        if rows.size:
            label = ", ".join(f"{name} = {value:.12g}" for name, value in zip(names, group, strict=True))
            parts[label] = result.isel({"member": rows, **dict.fromkeys(axes, index)})
    return parts


def averaged_count(part: xr.Dataset) -> int | None:
    """Return how many members the stored statistics are of, which a selection of members does not change."""
    if not any(parameters(part)):
        return part.attrs.get("averaged")
    size = part.get(GROUP_SIZES)
    if size is None or "role" in size.attrs or size.ndim or np.isnan(size):
        return None
    return int(size)


def all_series(result: xr.Dataset, role: str) -> list[Series]:
    """Of a result that is no sweep, or of one of its parts."""
    result, *others = by_value(result).values()
    if others:
        raise InputError("Means are not taken across a sweep. Select the members of one value first.")
    finished = result["status"].values == 0
    kept, means, errors = (variables(result, role, statistic) for statistic in (None, "mean", "stderr"))
    biases = variables(result, role, "bias")
    bias_errors = variables(result, role, "bias_stderr")
    found = []
    for name, variable in (kept or means).items():
        if kept:  # a selection of members still carries the statistics of them all
            members = variable.values[finished]
            moments = Moments.of(members)
            mean, error = moments.mean, moments.standard_error
            count: int | None = len(members)
        else:
            members = None
            mean = variable.values
            error = errors[name].values if name in errors else np.full_like(mean, np.nan)
            count = averaged_count(result)
        label = "relative L2 error" if role == "error" else variable.attrs["long_name"]
        comment = variable.attrs.get("comment", "")
        bias = biases[name].values if name in biases else None
        bias_error = bias_errors[name].values if name in bias_errors else None
        found.append(Series(name, label, role, count, members, mean, error, comment, bias, bias_error))
    return found


def estimated_errors(result: xr.Dataset) -> dict[str, NDArray]:
    """Return the errors along time that a check has estimated, by their cause, such as "step"."""
    found = {}
    for cause in ("step", "grid", "step_with_velocities", "grid_with_velocities"):
        for variable in variables(result, "error", cause).values():
            found[cause.replace("_with_", ", with ")] = variable.values
    return found


def true_error(result: xr.Dataset) -> NDArray | None:
    """Return the root mean square over the members of the error against an exact solution, if any."""
    squares = []
    counts = []
    for part in by_value(result).values():
        for series in all_series(part, "error"):
            if series.count:
                variance = np.nan_to_num(series.standard_error) ** 2 * (series.count - 1)
                squares.append(series.mean**2 + variance)
                counts.append(series.count)
    return np.sqrt(np.average(squares, axis=0, weights=counts)) if squares else None
