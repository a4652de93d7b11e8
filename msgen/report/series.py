"""The numbers that a result follows in time, read alike whether it kept every member or only statistics."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from msgen.errors import InputError
from msgen.runtime.ensemble.statistics import Moments


@dataclass(frozen=True, eq=False)
class Series:
    name: str  # of its variable
    label: str
    role: str  # integral, observable or error
    count: int  # of the members that finished
    members: NDArray | None  # their values as (count, times), if they were kept
    mean: NDArray
    standard_error: NDArray
    comment: str  # why a conserved integral may change all the same

    @property
    def deviation(self) -> NDArray:
        return self.standard_error * np.sqrt(self.count)


def variables(result: xr.Dataset, role: str, statistic: str | None = None) -> dict[str, xr.DataArray]:
    """The variables in a role, or one statistic of them, under the names of the quantities themselves."""
    return {
        variable.attrs.get("of", name): variable
        for name, variable in result.data_vars.items()
        if (variable.attrs.get("role"), variable.attrs.get("statistic")) == (role, statistic)
    }


def by_value(result: xr.Dataset) -> dict[str, xr.Dataset]:
    """A sweep as one result for each set of values, under labels such as "g = 2". Any other is under ""."""
    swept = {
        name: variable
        for name, variable in result.coords.items()
        if variable.attrs.get("role") == "parameter" and "of" in variable.attrs
    }
    if not swept:
        return {"": result}
    if result["member"].ndim == 0:
        result = result.expand_dims("member")
    parts, axes = {}, next(iter(swept.values())).dims
    for index in range(result.sizes[axes[0]] if axes else 1):
        part = result.isel(dict.fromkeys(axes, index))
        values = {variable.attrs["of"]: float(part[name]) for name, variable in swept.items()}
        ours = np.ones(result.sizes["member"], bool)
        for name, value in values.items():
            ours &= result[name].values == value
        if ours.any():
            label = ", ".join(f"{result[name].attrs['long_name']} = {v:.12g}" for name, v in values.items())
            parts[label] = part.isel(member=np.flatnonzero(ours)).drop_vars(swept)
    return parts


def all_series(result: xr.Dataset, role: str) -> list[Series]:
    """Of a result that is no sweep, or of one of its parts."""
    result, *others = by_value(result).values()
    if others:
        raise InputError("Means are not taken across a sweep. Select the members of one value first.")
    finished = result["status"].values == 0
    kept, means, errors = (variables(result, role, statistic) for statistic in (None, "mean", "stderr"))
    found = []
    for name, variable in (kept or means).items():
        if kept:  # a selection of members still carries the statistics of them all
            members = variable.values[finished]
            moments = Moments.of(members)
            mean, error = moments.mean, moments.standard_error
        else:
            members, mean, error = None, variable.values, errors[name].values
        label = "relative L2 error" if role == "error" else variable.attrs["long_name"]
        comment = variable.attrs.get("comment", "")
        found.append(Series(name, label, role, int(finished.sum()), members, mean, error, comment))
    return found
