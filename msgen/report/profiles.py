"""Pictures of profiles and spectra: their means, with the standard errors wherever a curve can show them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from msgen.report.figures import plain, time_labels
from msgen.report.pictures import colour_scale, draw_mesh
from msgen.report.series import variables
from msgen.runtime.ensemble.statistics import Moments

ROLES = ("profile", "spectrum")
_MOST_TIMES = 4
_MOST_VALUES = 6  # of a sweep
_DECADES = 16  # of a spectrum, below its peak


@dataclass(frozen=True, eq=False)
class _Mean:
    """The mean of a profile or a spectrum at one time."""

    legend: str
    values: xr.DataArray
    standard_error: np.ndarray


def panels(parts: Mapping[str, xr.Dataset], chosen: xr.Dataset) -> list[Callable[[Axes], None]]:
    """Return a panel for each profile and spectrum.

    A curve is drawn at a few times, or at the last time for each of the `parts` of a sweep. A plane is drawn
    at the last time, for the `chosen` part.
    """
    found: list[Callable[[Axes], None]] = []
    for role in ROLES:
        for name, variable in (variables(chosen, role) or variables(chosen, role, "mean")).items():
            label = plain(variable.attrs["long_name"])
            space = [dimension for dimension in variable.dims if dimension not in ("member", "time")]
            if len(space) > 1:
                mean = _mean(chosen, role, name, -1)
                found.append(partial(_plane, mean=mean, label=label, role=role))
                continue
            if not space:
                shown = _spread(list(parts), _MOST_VALUES)
                means = [_mean(parts[values], role, name, slice(None), values) for values in shown]
            elif len(parts) > 1:
                shown = _spread(list(parts), _MOST_VALUES)
                means = [_mean(parts[values], role, name, -1, values) for values in shown]
                label += f", {time_labels(chosen['time'].values)[-1]}"
            else:
                times = _spread(list(range(chosen.sizes["time"])), _MOST_TIMES)
                means = [_mean(chosen, role, name, time) for time in times]
            found.append(partial(_curves, means=means, label=label, role=role))
    return found


def _spread(items: list, most: int) -> list:
    """Return so many of the items at most, evenly spread from the first to the last."""
    places = np.linspace(0, len(items) - 1, min(len(items), most)).round().astype(int)
    return [items[place] for place in places]


def _mean(part: xr.Dataset, role: str, name: str, time: int | slice, legend: str | None = None) -> _Mean:
    """Return the mean over the members that a selection has left, or else the stored one."""
    if legend is None:
        legend = str(time_labels(part["time"].values)[time])
    kept = variables(part, role)
    if name in kept:
        members = kept[name].isel(time=time)
        moments = Moments.of(members.values[part["status"].values == 0])
        return _Mean(legend, members.isel(member=0).copy(data=moments.mean), moments.standard_error)
    mean = variables(part, role, "mean")[name].isel(time=time).load()
    errors = variables(part, role, "stderr")
    error = errors[name].isel(time=time).values if name in errors else np.full(mean.shape, np.nan)
    return _Mean(legend, mean, error)


def _curves(axes: Axes, means: list[_Mean], label: str, role: str) -> None:
    """Draw means along one dimension, each in a band of one standard error. Of complex ones, the modulus."""
    along = str(means[0].values.dims[0])
    is_complex = means[0].values.dtype.kind == "c"
    colours = colormaps["viridis"](np.linspace(0.15, 0.85, len(means)))[::-1]
    for mean, colour in zip(means, colours, strict=True):
        points = mean.values[along].values
        values = np.abs(mean.values.values) if is_complex else mean.values.values
        # A legend silently leaves out a label that starts with an underscore.
        axes.plot(points, values, color=colour, linewidth=1.2, label=f" {plain(mean.legend)}")
        error = mean.standard_error
        axes.fill_between(points, values - error, values + error, color=colour, alpha=0.25, linewidth=0)
    axes.set_xlabel("t" if along == "time" else plain(along))
    axes.set_ylabel(f"modulus of {label}" if is_complex else label)
    limits = _decades(np.array([mean.values.values for mean in means]))
    if role == "spectrum" and limits is not None:
        axes.set_yscale("log")
        axes.set_ylim(limits[0] / 2, limits[1] * 2)
        if along.rstrip("_") == "k":
            axes.set_xscale("log", nonpositive="mask")
    if means[0].legend:
        axes.legend(fontsize="small", frameon=False)


def _plane(axes: Axes, mean: _Mean, label: str, role: str) -> None:
    """Draw a mean in colours. In three dimensions, a spectrum is summed and a profile cut at its peak."""
    values = mean.values
    if values.dtype.kind == "c":
        values = abs(values)
        label = f"modulus of {label}"
    last = values.dims[-1]
    if values.ndim == 3 and role == "spectrum":
        values = values.sum([last])
        label += f", summed over {last}"
    elif values.ndim == 3:
        peak = np.unravel_index(np.abs(np.nan_to_num(values.values)).argmax(), values.shape)
        values = values.isel({last: peak[-1]})
        label += f" at {last} = {float(values[last]):.3g}"
    axes.set_title(f"{label}, {mean.legend}", fontsize="medium")
    axes.set_xlabel(plain(str(values.dims[0])))
    axes.set_ylabel(plain(str(values.dims[1])))
    if not np.isfinite(values.values).any():
        return
    colours = colour_scale(values)
    limits = _decades(values.values)
    if role == "spectrum" and limits is not None:
        values = values.clip(min=limits[0])
        colours = {"cmap": "magma", "norm": LogNorm(*limits)}
    axes.figure.colorbar(draw_mesh(axes, values.T, colours), ax=axes, pad=0.02)


def _decades(power: np.ndarray) -> tuple[float, float] | None:
    """Return the range of a logarithmic scale that leaves out round-off, or None if nothing is positive."""
    positive = power.real[np.isfinite(power) & (power.real > 0)]
    if not positive.size:
        return None
    peak = float(positive.max())
    return max(float(positive.min()), peak / 10**_DECADES), peak
