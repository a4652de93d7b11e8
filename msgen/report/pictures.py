"""Pictures of the fields: over (x, t) in one dimension, and at a few times in two or three."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from msgen.errors import InputError
from msgen.report.figures import plain, time_labels
from msgen.report.selection import NO_MEMBER
from msgen.report.series import by_value, variables

_MOST_PANELS = 3  # unless the user names the fields
_MOST_SAMPLES = 1024  # along one axis: a figure has no more pixels
_SNAPSHOTS = 4


@dataclass(frozen=True, eq=False)
class Panel:
    label: str
    values: xr.DataArray  # real, over (time, x) or (time, x, y), or over time alone at a point
    averaged: bool


def choose_member(result: xr.Dataset, member: int | None) -> tuple[str, xr.Dataset, int]:
    """A title, the part of a sweep that holds the member or else the whole result, and its row there.

    The default is the first of those that lasted longest.
    """
    parts = by_value(result)
    if not parts:
        raise InputError(
            "None of the selected members has the selected value of the sweep. Select either the members or "
            "the value, and the other follows."
        )
    drawable = np.isin(result["member"], np.concatenate([part["member"] for part in parts.values()]))
    labels = result["member"].values[drawable]
    status = result["status"].values[drawable]
    if member is None:
        member = labels[np.where(status == 0, np.inf, status).argmax()]
    elif (labels == NO_MEMBER).all():
        raise InputError(f"The selection has no single members left. Leave out member={member!r}.")
    if np.ndim(member) or member not in labels.tolist():
        raise InputError(
            f"The result has no member {member}. Choose one of its members, which are from {labels.min()} "
            f"to {labels.max()}."
        )
    values, part = next(item for item in parts.items() if member in item[1]["member"].values)
    title = result.attrs["model"] + f", {values}" * bool(values)
    return title, part, int(np.flatnonzero(part["member"].values == member)[0])


def panels(
    result: xr.Dataset, row: int, fields: Sequence[str] | None, frames: int | None = None
) -> list[Panel]:
    """What to draw of one member, or of the mean if no member's fields were kept, at up to `frames` times."""
    fields = [fields] if isinstance(fields, str) else fields
    kept = variables(result, "field")
    available = {name: v.isel(member=row) for name, v in kept.items()} or variables(result, "field", "mean")
    names = {name: name for name in available} | {v.attrs["long_name"]: name for name, v in available.items()}
    for field in fields or ():
        if field not in names:
            raise InputError(f"The result has no field {field!r}. It has {', '.join(available) or 'none'}.")
    groups = [[field] for field in fields] if fields else json.loads(result.attrs.get("highlights", "[]"))
    groups = [group for group in groups if set(group) <= set(names)] or [[name] for name in available]
    drawn = (_real([_thinned(available[names[field]], frames) for field in group]) for group in groups)
    found = []
    for label, values in drawn:
        if values.size > 1 and np.isfinite(values).any():
            values = _plane(values)
            found.append(Panel(label + _place(values), values, not kept))
    alike = [panel for panel in found if panel.values.ndim == found[0].values.ndim]
    if fields and len(alike) < len(found):
        raise InputError(f"The fields {', '.join(fields)} differ in their dimensions. Draw them one by one.")
    if fields:
        return found
    varied = [panel for panel in alike if _varies(panel.values)] or alike[:1]
    return sorted(varied, key=lambda panel: _is_ramp(panel.values))[:_MOST_PANELS]


def size(panels: Sequence[Panel]) -> tuple[float, float]:
    if _is_curve(panels[0].values):
        return 4.6 * len(panels), 3.2
    if panels[0].values.ndim == 2:
        return 4.6 * len(panels) + 0.8, 4.8
    return 2.6 * panels[0].values.sizes["time"] + 1.4, 3.15 * len(panels) + 0.3


def draw(area: FigureBase, panels: Sequence[Panel]) -> None:
    if _is_curve(panels[0].values):
        for panel, axes in zip(panels, area.subplots(1, len(panels), squeeze=False)[0], strict=True):
            _curve(axes, panel)
    elif panels[0].values.ndim == 2:
        grid = area.subplots(2, len(panels), sharex=True, squeeze=False, height_ratios=[3, 1])
        for panel, (above, below) in zip(panels, grid.T, strict=True):
            _history(area, above, below, panel)
    else:
        grid = area.subplots(len(panels), panels[0].values.sizes["time"], squeeze=False)
        for panel, row in zip(panels, grid, strict=True):
            _snapshots(area, row, panel)


def _is_curve(values: xr.DataArray) -> bool:
    """Whether the values are those at one point, or those along a line at one time."""
    return values.ndim == 1 or (values.ndim == 2 and values.sizes["time"] == 1)


def _curve(axes: Axes, panel: Panel) -> None:
    values, along = panel.values, panel.values.dims[-1]
    axes.plot(values[along].values, values.values.ravel(), linewidth=1.2)
    axes.set(xlabel="t" if along == "time" else plain(str(along)), ylabel=plain(panel.label))
    if along != "time":
        axes.set_title(time_labels(values["time"].values)[0], fontsize="medium")
    axes.margins(x=0)


def _history(area: FigureBase, above: Axes, below: Axes, panel: Panel) -> None:
    values, x = panel.values, panel.values.dims[1]
    area.colorbar(draw_mesh(above, values, colour_scale(values)), ax=above, pad=0.02)
    above.set(title=plain(panel.label), ylabel="t", ylim=(values["time"][0], values["time"][-1]))
    reached = np.flatnonzero(np.isfinite(values.values).any(axis=1))
    times = time_labels(values["time"].values)
    for index, colour in {reached[0]: "0.6", reached[-1]: "C0"}.items():
        below.plot(values[x], values[index], colour, linewidth=1.2, label=times[index])
    below.set_xlabel(plain(str(x)))
    below.margins(x=0)
    below.legend(fontsize="small", frameon=False)


def _snapshots(area: FigureBase, row: Sequence[Axes], panel: Panel) -> None:
    values, (_, x, y) = panel.values, panel.values.dims
    colours, (width, height) = colour_scale(values), (np.ptp(values[axis].values) for axis in (x, y))
    for axes, frame, time in zip(row, values, time_labels(values["time"].values), strict=True):
        mesh = draw_mesh(axes, frame.T, colours)
        axes.set_title(time, fontsize="medium")
        axes.set_xlabel(plain(str(x)))
        axes.set_box_aspect(np.clip(height / width, 1 / 3, 3) if width else 1)
        axes.tick_params(labelleft=axes is row[0])
    row[0].set_ylabel(plain(str(y)))
    area.colorbar(mesh, ax=list(row), label=plain(panel.label), pad=0.015, shrink=0.85, aspect=14)


def draw_mesh(axes: Axes, values: xr.DataArray, colours: dict[str, Any]) -> Any:
    up, across = (values[dimension].values for dimension in values.dims)
    return axes.pcolormesh(across, up, values.values, shading="nearest", rasterized=True, **colours)


def colour_scale(values: xr.DataArray) -> dict[str, Any]:
    """Red and blue about zero for what takes both signs, and otherwise dark to light away from zero."""
    finite = values.values[np.isfinite(values.values)]
    low, high = finite.min(), finite.max()
    if min(high, -low) > 0.05 * (reach := max(high, -low)):
        return {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    return {"cmap": "magma" if high >= -low else "magma_r", "vmin": low, "vmax": high}


def _thinned(values: xr.DataArray, frames: int | None) -> xr.DataArray:
    """Only as much as can be seen, since the result may be far larger than the memory."""
    most = dict.fromkeys(values.dims, _MOST_SAMPLES if values.ndim < 4 else 128)
    most["time"] = frames or (_SNAPSHOTS if values.ndim > 2 else _MOST_SAMPLES)
    for dimension, length in values.sizes.items():
        if length > most[dimension]:
            values = values.isel({dimension: np.linspace(0, length - 1, most[dimension]).round().astype(int)})
    return values.load()


def _real(group: Sequence[xr.DataArray]) -> tuple[str, xr.DataArray]:
    """A real field as it is. Of a complex one or a pair, the squared modulus, unless that shows nothing."""
    names = [field.attrs["long_name"] for field in group]
    if len(group) == 1 and group[0].dtype.kind != "c":
        return names[0], group[0]
    with np.errstate(over="ignore"):
        squared: Any = sum(abs(field) ** 2 for field in group)
    if _varies(squared):
        return f"|{' + i'.join(names)}|²", squared
    return names[0] if len(group) == 2 else f"Re {names[0]}", group[0].real


def _varies(values: xr.DataArray) -> bool:
    """Whether there is any pattern in space, as there is not in the modulus of a plane wave.

    At a single point, a pattern in time counts instead.
    """
    frames = values.values.reshape(len(values) if values.ndim > 1 else 1, -1)
    frames = frames[:, np.isfinite(frames).any(axis=0)]  # without the points that a selection has masked
    frames = frames[np.isfinite(frames).all(axis=1)]
    return bool(frames.size) and np.ptp(frames, axis=1).max() > 1e-6 * np.abs(frames).max()


def _is_ramp(values: xr.DataArray) -> bool:
    """Potentials and labels climb from one side of the box to the other, which hides their detail."""
    first = np.nan_to_num(values.values[0])
    climbs = (np.abs(first.take(-1, axis) - first.take(0, axis)).min() for axis in range(first.ndim))
    return max(climbs, default=0) > np.ptp(first) / 2


def _plane(values: xr.DataArray) -> xr.DataArray:
    """In three dimensions, the cut through the peak, across the direction in which least changes."""
    if values.ndim < 4:
        return values
    known = np.nan_to_num(values.values)
    axis = min((3, 2, 1), key=lambda axis: float(f"{np.ptp(known, axis=axis).mean():.3g}"))
    return values.isel({values.dims[axis]: np.unravel_index(np.abs(known).argmax(), known.shape)[axis]})


def _place(values: xr.DataArray) -> str:
    """Return a text such as " at y = 0.5" for the coordinates at which the field was cut."""
    cuts = []
    for name, point in values.coords.items():
        of_the_format = name in ("member", "path", "entry", "step") or "role" in point.attrs
        if point.ndim == 0 and point.dtype.kind in "iuf" and not of_the_format:
            cuts.append(f"{name} = {float(point):.3g}")
    return f" at {', '.join(cuts)}" if cuts else ""
