"""The figures of a result: its solution, one member's conservation errors, and the ensemble's statistics."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from msgen.errors import InputError
from msgen.report import pictures
from msgen.report.figures import as_result, check_figure, is_ours, plain, save
from msgen.report.series import Series, all_series, by_value
from msgen.runtime.files import as_path

KINDS = ("solution", "conservation", "ensemble")
_PANEL = (4.0, 2.9)  # inches
_COLUMNS = 3
_MOST_PANELS = 12
_MOST_CURVES = 6  # of a sweep


@dataclass(frozen=True)
class _Part:
    title: str
    size: tuple[float, float]
    draw: Callable[[FigureBase], None]


def plot(
    result: xr.Dataset | str | os.PathLike[str],
    member: int | None = None,
    fields: Sequence[str] | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> dict[str, Figure]:
    """The figures "solution", "conservation" and "ensemble" of a result, as far as it has data for them.

    They are pyplot's, so a notebook shows them by itself, and a script with `matplotlib.pyplot.show()`.

    member: the one to draw. The default is the first that finished.
    fields: their names. The default is up to three that say most about the solution.
    out: a .png, .pdf or .svg file in which to save them all. Only with `overwrite` does it replace a file
        that msgen did not draw.
    """
    from matplotlib import pyplot  # which chooses a backend, and so is kept from the command line

    parts = _some_parts(as_result(result), member, fields)
    if out is not None:
        save(_stacked(list(parts.values())), as_path(out, "out"), overwrite)
    return {kind: _stacked([part], pyplot.figure) for kind, part in parts.items()}


def figures(
    result: xr.Dataset, member: int | None = None, fields: Sequence[str] | None = None
) -> dict[str, Figure]:
    """One figure for each of the KINDS that the result has something for."""
    return {kind: _stacked([part]) for kind, part in _parts(result, member, fields).items()}


def overview(result: xr.Dataset, member: int | None = None, fields: Sequence[str] | None = None) -> Figure:
    """The same figures, one above the other."""
    return _stacked(list(_some_parts(result, member, fields).values()))


def _some_parts(result: xr.Dataset, member: int | None, fields: Sequence[str] | None) -> dict[str, _Part]:
    if parts := _parts(result, member, fields):
        return parts
    raise InputError("The result holds nothing to draw: no member finished, and no fields were kept.")


def check_beside(path: Path, overwrite: bool) -> None:
    for kind in KINDS:
        check_figure(_beside(path, kind), overwrite)


def write_beside(
    result: xr.Dataset,
    path: Path,
    overwrite: bool,
    member: int | None = None,
    fields: Sequence[str] | None = None,
) -> list[Path]:
    """Write the figures of the result at FOLDER/NAME.nc as FOLDER/NAME-KIND.png."""
    check_beside(path, overwrite)
    drawn = figures(result, member, fields)
    for kind in KINDS:
        if kind not in drawn and is_ours(stale := _beside(path, kind)) and overwrite:
            stale.unlink()  # it shows the result that this one replaced
    return [save(figure, _beside(path, kind), overwrite) for kind, figure in drawn.items()]


def _beside(path: Path, kind: str) -> Path:
    return path.with_name(f"{path.stem}-{kind}.png")


def _stacked(parts: Sequence[_Part], make: Callable[..., Figure] = Figure) -> Figure:
    widths, heights = zip(*(part.size for part in parts), strict=True)
    figure = make(figsize=(max(*widths, 5), sum(heights) + 0.35 * len(parts)), layout="constrained")
    areas: Any = figure.subfigures(len(parts), squeeze=False, height_ratios=[h + 0.35 for h in heights])
    for part, area in zip(parts, areas[:, 0], strict=True):
        area.suptitle(plain(part.title))
        part.draw(area)
    return figure


def _parts(whole: xr.Dataset, member: int | None, fields: Sequence[str] | None) -> dict[str, _Part]:
    (name, result, row), times = pictures.choose_member(whole, member), whole["time"].values
    status, count = int(result["status"][row]), int((result["status"].values == 0).sum())
    one = f"member {int(result['member'][row])}" + f", which failed at step {status}" * (status > 0)
    laws, parts = all_series(result, "integral"), {}
    if panels := pictures.panels(result, row, fields):
        title = f"{name}: {f'mean of {count:,} members' if panels[0].averaged else one}"
        parts["solution"] = _Part(title, pictures.size(panels), partial(pictures.draw, panels=panels))
    others = all_series(result, "error") + all_series(result, "observable")
    if kept := [series for series in laws + others if series.members is not None]:
        curves = [
            partial(_one_member, times=times, series=s, values=result[s.name][row].values) for s in kept
        ]
        parts["conservation"] = _grid(f"{name}: {one}", curves)
    sweep = {label: part for label, part in by_value(whole).items() if (part["status"].values == 0).any()}
    if laws + others and len(sweep) > 1:
        parts["ensemble"] = _grid(f"{whole.attrs['model']}: {len(sweep):,} sets of parameters", _swept(sweep))
    elif laws + others and (count > 1 or (count and not kept)):
        bands = [partial(_all_members, times=times, series=series) for series in laws + others]
        parts["ensemble"] = _grid(f"{name}: {count:,} members", bands)
    return parts


def _grid(title: str, panels: Sequence[Callable[[Axes], None]]) -> _Part:
    panels = panels[:_MOST_PANELS]
    rows = -(-len(panels) // _COLUMNS)
    columns = -(-len(panels) // rows)

    def draw(area: FigureBase) -> None:
        for index, panel in enumerate(panels):
            axes = area.add_subplot(rows, columns, index + 1)
            axes.set_xlabel("t")
            axes.margins(x=0)
            panel(axes)
            axes.ticklabel_format(axis="y", scilimits=(-2, 4))
            axes.grid(alpha=0.25)

    return _Part(title, (_PANEL[0] * columns, _PANEL[1] * rows), draw)


def _one_member(axes: Axes, times: np.ndarray, series: Series, values: np.ndarray) -> None:
    axes.plot(times, values - values[0] if series.role == "integral" else values, linewidth=1.2)
    axes.set_ylabel(_label(series))


def _all_members(axes: Axes, times: np.ndarray, series: Series) -> None:
    """A law's errors with their spread, as in the paper; an observable's mean with its uncertainty."""
    mean = series.mean - series.mean[0] if series.role == "integral" else series.mean
    width, spread = series.deviation, "± standard deviation"
    if series.role == "observable":
        width, spread = series.standard_error, "± standard error"
    axes.plot(times, mean, linewidth=1.2, label="mean")
    axes.fill_between(times, mean - width, mean + width, alpha=0.25, linewidth=0, label=spread)
    axes.set_ylabel(_label(series))
    axes.legend(fontsize="small", frameon=False)


def _swept(sweep: dict[str, xr.Dataset]) -> list[Callable[[Axes], None]]:
    """The final error and observables against the parameter, and then each value's means in time."""
    parts, roles = list(sweep.values()), ("observable", "error", "integral")
    quantities = list(zip(*([s for role in roles for s in all_series(p, role)] for p in parts), strict=True))
    first, *others = ([v for v in p.coords.values() if v.attrs.get("role") == "parameter"] for p in parts)
    name, values = "set of parameters", np.arange(len(parts))
    if len(first) == 1:
        name, values = first[0].attrs["long_name"], np.array([v[0].values[0] for v in (first, *others)])
    times, labels, order = parts[0]["time"].values, list(sweep), np.argsort(values)

    def final(axes: Axes, series: Sequence[Series]) -> None:
        means, errors = np.array([(s.mean[-1], s.standard_error[-1]) for s in series])[order].T
        axes.errorbar(values[order], means, np.nan_to_num(errors), fmt="o-", markersize=3, linewidth=1)
        axes.set(xlabel=plain(name), ylabel=f"{_label(series[0])} at t = {times[-1]:g}")
        axes.margins(x=0.04)

    def history(axes: Axes, series: Sequence[Series]) -> None:
        shown = order[np.linspace(0, len(order) - 1, min(len(order), _MOST_CURVES)).round().astype(int)]
        for index, colour in zip(shown, colormaps["viridis"](np.linspace(0, 0.9, len(shown))), strict=True):
            one = series[index]
            mean, error = one.mean - one.mean[0] * (one.role == "integral"), one.standard_error
            axes.plot(times, mean, color=colour, linewidth=1.2, label=plain(labels[index]))
            if one.role != "integral":
                axes.fill_between(times, mean - error, mean + error, color=colour, alpha=0.2, linewidth=0)
        axes.set_ylabel(_label(series[0]))
        if series is quantities[0]:
            axes.legend(fontsize="small", frameon=False)

    finals = [partial(final, series=series) for series in quantities if series[0].role != "integral"]
    return [*finals, *(partial(history, series=series) for series in quantities)]


def _label(series: Series) -> str:
    label = plain(f"change in {series.label}" if series.role == "integral" else series.label)
    return f"{label}\n(need not be constant)" if series.comment else label
