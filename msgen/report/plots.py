"""The figures of a result: its solution, one member's conservation errors, its statistics and its check."""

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
from msgen.report import pictures, profiles
from msgen.report.figures import as_result, check_figure, is_ours, plain, save, time_labels
from msgen.report.selection import NO_MEMBER, as_whole
from msgen.report.series import (
    Series,
    all_series,
    averaged_count,
    by_value,
    estimated_errors,
    parameters,
    true_error,
    variables,
)
from msgen.runtime.files import as_path
from msgen.runtime.problem import GROUND_STATE

KINDS = ("solution", "conservation", "ensemble", "profiles", "accuracy")
_ROLES = ("integral", "error", "observable")
_PANEL = (4.0, 2.9)  # inches
_COLUMNS = 3
_MOST_PANELS = 12
_MOST_CURVES = 6  # of a sweep
_MOST_MARKED = 12  # saved times
_ROUND_OFF = 1e-13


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
    """The figures "solution", "conservation", "ensemble", "profiles" and "accuracy" that a result has.

    A selection or a reduction of a result, such as `result.isel(time=-1)`, is drawn too.
    The figures are pyplot's, so a notebook shows them by itself, and a script with `pyplot.show()`.

    member: the one to draw. The default is the first that finished.
    fields: their names. The default is up to three that say most about the solution.
    out: a .png, .pdf or .svg file in which to save them all. Only with `overwrite` does it replace a file
        that msgen did not draw.

    Example:
        >>> solver = msgen.generate(msgen.load("nls_transport").model)
        >>> problem = msgen.Problem({x: (-20, 20)}, 200, {"p": sp.sech(x), "q": 0}, t_end=1, dt=0.02)
        >>> result = solver.run(problem, members=4, seed=0, save_every=10)
        >>> list(msgen.plot(result))
        ['solution', 'conservation', 'ensemble']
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
    raise InputError(
        "The result holds nothing to draw: either no member finished and no fields were kept, or the "
        "selection leaves only single numbers, standard errors, or means across a sweep. Select less "
        "narrowly, or draw one variable with xarray's own result[name].plot()."
    )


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


def _parts(selection: xr.Dataset, member: int | None, fields: Sequence[str] | None) -> dict[str, _Part]:
    whole = as_whole(selection)
    name, result, row = pictures.choose_member(whole, member)
    parts = {
        "solution": _solution(name, result, row, fields),
        "conservation": _conservation(name, result, row),
        "ensemble": _ensemble(name, result, whole),
        "profiles": _profiles(name, result, whole),
        "accuracy": _accuracy(name, result, whole),
    }
    return {kind: part for kind, part in parts.items() if part is not None}


def _solution(name: str, result: xr.Dataset, row: int, fields: Sequence[str] | None) -> _Part | None:
    panels = pictures.panels(result, row, fields)
    if not panels:
        return None
    subject = f"mean of {_members(averaged_count(result))}" if panels[0].averaged else _member(result, row)
    if GROUND_STATE in result.attrs:
        subject = "ground state"
    return _Part(f"{name}: {subject}", pictures.size(panels), partial(pictures.draw, panels=panels))


def _conservation(name: str, result: xr.Dataset, row: int) -> _Part | None:
    kept = [series for series in _drawn_series(result) if series.members is not None]
    if not kept or result.sizes["time"] == 1:
        return None
    times = result["time"].values
    curves = [partial(_one_member, times=times, series=s, values=result[s.name][row].values) for s in kept]
    return _grid(f"{name}: {_member(result, row)}", curves)


def _ensemble(name: str, result: xr.Dataset, whole: xr.Dataset) -> _Part | None:
    """`result` is the part of the whole that holds the chosen member."""
    drawn = _drawn_series(result) + _functions_of_time(result)
    if not drawn:
        return None
    sweep = {label: part for label, part in by_value(whole).items() if (part["status"].values == 0).any()}
    if len(sweep) > 1:
        return _grid(f"{whole.attrs['model']}: {len(sweep):,} sets of parameters", _swept(sweep))
    times = result["time"].values
    panels: list[Callable[[Axes], None]] = []
    for series in drawn:
        several = series.members is not None and len(series.members) > 1
        only_statistics = series.members is None and series.count != 0
        if len(times) > 1 and (several or only_statistics):
            panels.append(partial(_all_members, times=times, series=series))
        elif several:
            panels.append(partial(_distribution, times=times, series=series))
    return _grid(f"{name}: {_members(drawn[0].count)}", panels) if panels else None


def _profiles(name: str, result: xr.Dataset, whole: xr.Dataset) -> _Part | None:
    """The means of the profiles and the spectra. `result` is the part that holds the chosen member."""
    finished = int((result["status"].values == 0).sum())
    if not finished:
        return None
    sweep = {label: part for label, part in by_value(whole).items() if (part["status"].values == 0).any()}
    panels = profiles.panels(sweep, result)
    if not panels:
        return None
    is_kept = any(variables(result, role) for role in profiles.ROLES)
    count = finished if is_kept else averaged_count(result)
    if count == 1 and is_kept:
        return _grid(f"{name}: {_member(result, int(np.argmax(result['status'].values == 0)))}", panels)
    return _grid(f"{name}: mean of {_members(count)}", panels)


def _functions_of_time(result: xr.Dataset) -> list[Series]:
    """Return the real fields that depend on time alone, which are drawn like observables."""
    fields = variables(result, "field")
    numbers = [name for name, field in fields.items() if set(field.dims) <= {"member", "time", "sweep"}]
    if len(numbers) == len(fields) and not result.attrs.get("scheme", "").startswith("time="):
        return []  # a selection has taken one point of fields in space
    others = [name for name, field in fields.items() if name not in numbers or field.dtype.kind != "f"]
    return all_series(result.drop_vars(others), "field") if len(others) < len(fields) else []


def _accuracy(name: str, result: xr.Dataset, whole: xr.Dataset) -> _Part | None:
    """The estimated errors of all members, and the biases in the part that holds the chosen one."""
    errors = {f"of the {cause}": values for cause, values in estimated_errors(whole).items()}
    if not errors or whole.sizes["time"] == 1:
        return None
    true = true_error(whole)
    if true is not None:
        errors["true"] = true
    times = whole["time"].values
    panels = [partial(_errors, times=times, errors=errors)]
    for series in _drawn_series(result):
        if series.bias is not None and np.isfinite(series.bias).any():
            panels.append(partial(_bias, times=times, series=series))
    return _grid(f"{name}: estimated errors", panels)


def _errors(axes: Axes, times: np.ndarray, errors: dict[str, np.ndarray]) -> None:
    """Each on a logarithmic scale, which has no place for the 0 at the start."""
    for label, values in errors.items():
        shown = np.where(np.isfinite(values) & (values > 0), values, np.nan)
        shown[0] = shown[0] if shown[0] > _ROUND_OFF else np.nan
        marker = "o" if len(times) <= _MOST_MARKED else ""
        axes.plot(times, shown, marker + ("--" if label == "true" else "-"), linewidth=1.2, label=label)
        if np.isfinite(shown).any():
            axes.set_yscale("log")
    axes.set_xlim(times[0], times[-1] + 0.03 * (times[-1] - times[0]))
    axes.set_ylabel("relative L2 error")
    axes.legend(fontsize="small", frameon=False)


def _bias(axes: Axes, times: np.ndarray, series: Series) -> None:
    """The estimated bias of a mean, beside the standard error with which it competes."""
    assert series.bias is not None
    bias = np.where(np.isfinite(series.bias), series.bias, np.nan)
    axes.plot(times, bias, linewidth=1.2, label="estimated bias")
    if series.bias_error is not None:
        axes.fill_between(times, bias - series.bias_error, bias + series.bias_error, alpha=0.25, linewidth=0)
    width = series.standard_error
    if np.isfinite(width).any():
        label = "± standard error of the mean"
        axes.fill_between(times, -width, width, color="grey", alpha=0.2, linewidth=0, label=label)
    axes.set_ylabel(plain(f"error in the mean of {series.label}"))
    axes.legend(fontsize="small", frameon=False)


def _drawn_series(result: xr.Dataset, roles: Sequence[str] = _ROLES) -> list[Series]:
    """A law is drawn as its change, which takes more than one time."""
    if result.sizes["time"] == 1:
        roles = [role for role in roles if role != "integral"]
    return [series for role in roles for series in all_series(result, role)]


def _member(result: xr.Dataset, row: int) -> str:
    label = int(result["member"][row])
    status = int(result["status"][row])
    if label == NO_MEMBER:
        return "reduced over the members"
    return f"member {label}, which failed at step {status}" if status > 0 else f"member {label}"


def _members(count: int | None) -> str:
    return "the members" if count is None else f"{count:,} members"


def _grid(title: str, panels: Sequence[Callable[[Axes], None]]) -> _Part:
    if len(panels) > _MOST_PANELS:
        title += f" (the first {_MOST_PANELS} of {len(panels)} panels)"
        panels = panels[:_MOST_PANELS]
    rows = -(-len(panels) // _COLUMNS)
    columns = -(-len(panels) // rows)

    def draw(area: FigureBase) -> None:
        for index, panel in enumerate(panels):
            axes = area.add_subplot(rows, columns, index + 1)
            axes.set_xlabel("t")
            axes.margins(x=0)
            panel(axes)
            if axes.get_yscale() == "linear":
                axes.ticklabel_format(axis="y", scilimits=(-2, 4))
            axes.grid(alpha=0.25)

    return _Part(title, (_PANEL[0] * columns, _PANEL[1] * rows), draw)


def _one_member(axes: Axes, times: np.ndarray, series: Series, values: np.ndarray) -> None:
    axes.plot(times, values - values[0] if series.role == "integral" else values, linewidth=1.2)
    axes.set_ylabel(_label(series))


def _all_members(axes: Axes, times: np.ndarray, series: Series) -> None:
    """A law's errors with their spread, as in the paper; an observable's mean with its uncertainty."""
    mean = series.mean - series.mean[0] if series.role == "integral" else series.mean
    if series.role == "observable" or series.count is None:
        width = series.standard_error
        spread = "± standard error"
    else:
        width = series.standard_error * np.sqrt(series.count)
        spread = "± standard deviation"
    axes.plot(times, mean, linewidth=1.2, label="mean")
    axes.fill_between(times, mean - width, mean + width, alpha=0.25, linewidth=0, label=spread)
    axes.set_ylabel(_label(series))
    axes.legend(fontsize="small", frameon=False)


def _distribution(axes: Axes, times: np.ndarray, series: Series) -> None:
    """The empirical distribution function of the members' values at a single time."""
    values = np.sort(np.ravel(series.members))  # type: ignore[arg-type]
    axes.step([values[0], *values], np.linspace(0, 1, len(values) + 1), where="post", linewidth=1.2)
    axes.set(xlabel=f"{_label(series)}, {time_labels(times)[0]}", ylabel="fraction of members below")
    axes.margins(x=0.04)


def _swept(sweep: dict[str, xr.Dataset]) -> list[Callable[[Axes], None]]:
    """The final error and observables against the parameter, and then each value's means in time."""
    parts = list(sweep.values())
    roles = ("observable", "error", "integral")
    quantities = list(
        zip(*(_drawn_series(part, roles) + _functions_of_time(part) for part in parts), strict=True)
    )
    first, *others = (list(parameters(part)[0].values()) for part in parts)
    name, values = "set of parameters", np.arange(len(parts))
    if len(first) == 1:
        name, values = first[0].attrs["long_name"], np.array([v[0].values[0] for v in (first, *others)])
    times, labels, order = parts[0]["time"].values, list(sweep), np.argsort(values)

    def final(axes: Axes, series: Sequence[Series]) -> None:
        means, errors = np.array([(s.mean[-1], s.standard_error[-1]) for s in series])[order].T
        axes.errorbar(values[order], means, np.nan_to_num(errors), fmt="o-", markersize=3, linewidth=1)
        when = ", reduced over time" if np.isnan(times[-1]) else f" at t = {times[-1]:g}"
        axes.set(xlabel=plain(name), ylabel=_label(series[0]) + when)
        axes.margins(x=0.04)

    def history(axes: Axes, series: Sequence[Series]) -> None:
        shown = order[np.linspace(0, len(order) - 1, min(len(order), _MOST_CURVES)).round().astype(int)]
        for index, colour in zip(shown, colormaps["viridis"](np.linspace(0, 0.9, len(shown))), strict=True):
            one = series[index]
            mean, error = one.mean - one.mean[0] * (one.role == "integral"), one.standard_error
            # A legend silently leaves out a label that starts with an underscore.
            axes.plot(times, mean, color=colour, linewidth=1.2, label=f" {plain(labels[index])}")
            if one.role != "integral":
                axes.fill_between(times, mean - error, mean + error, color=colour, alpha=0.2, linewidth=0)
        axes.set_ylabel(_label(series[0]))
        if series is quantities[0]:
            axes.legend(fontsize="small", frameon=False)

    finals = [partial(final, series=series) for series in quantities if series[0].role != "integral"]
    if len(times) == 1:
        return [*finals]
    return [*finals, *(partial(history, series=series) for series in quantities)]


def _label(series: Series) -> str:
    label = plain(f"change in {series.label}" if series.role == "integral" else series.label)
    return f"{label}\n(need not be constant)" if series.comment else label
