"""A result in a few lines: what was run, how well each law held, and the final errors and observables."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from msgen.report.series import Series, all_series, by_value, estimated_errors, true_error

Rows = list[tuple[str, ...]]


def heading(result: xr.Dataset) -> str:
    attrs, failed = result.attrs, int((result["status"].values > 0).sum())
    members = f"{result.sizes['member']:,} member{'s' * (result.sizes['member'] > 1)}"
    parts = by_value(result)
    facts = [
        members + f" ({failed:,} failed)" * (failed > 0),
        *[f"{len(parts):,} sets of parameters"] * (len(parts) > 1),
        *([" × ".join(map(str, result["weights"].shape)) + " points"] if "weights" in result else []),
        f"{attrs['steps']:,} steps of {attrs['dt']:g}",
        attrs["scheme"],
        *[f"seed {attrs.get('seed')}"] * ("seed" in attrs),
    ]
    return f"{attrs['model']}: {', '.join(facts)}"


def tables(result: xr.Dataset) -> list[Rows]:
    """Each table starts with its heading. Members that failed are in none of them."""
    parts = {label: part for label, part in by_value(result).items() if (part["status"].values == 0).any()}
    if not parts:
        return []
    laws = [all_series(part, "integral") for part in parts.values()]
    drift = "largest drift" if all(law.members is not None for law in laws[0]) else "drift of the mean"
    start, end = (f"at t = {float(time):g}" for time in result["time"].values[[0, -1]])
    estimates = estimated_errors(result)

    finals: Rows = []
    for label, part in parts.items():
        roles = ("error", "observable", "integral") if estimates else ("error", "observable")
        for role in roles:
            for series in all_series(part, role):
                name = f"{series.label}, {label}" if label else series.label
                finals.append((name, *_final(series), *([_bias(series)] if estimates else [])))
    found: list[Rows] = [
        [("integral", start, drift, "relative"), *map(_drift, zip(*laws, strict=True))],
        [(end, "mean", "standard error", *(["estimated bias"] if estimates else [])), *finals],
        [("relative L2 error", end, "largest"), *_errors(result, estimates)],
    ]
    return [rows for rows in found if len(rows) > 1]


def _errors(result: xr.Dataset, estimates: dict[str, NDArray]) -> Rows:
    """Return the estimated errors, and beside them the true one if the problem has an exact solution."""
    errors = {f"estimated, of the {cause}": values for cause, values in estimates.items()}
    true = true_error(result)
    if estimates and true is not None:
        errors["true"] = true
    return [(name, f"{values[-1]:.2e}", f"{values.max():.2e}") for name, values in errors.items()]


def _bias(series: Series) -> str:
    """Return the final bias, with the standard error of that estimate if it has one."""
    if series.bias is None or np.isnan(series.bias[-1]):
        return "-"
    text = f"{series.bias[-1]:.1e}"
    if series.bias_error is not None and np.isfinite(series.bias_error[-1]):
        text += f" ± {series.bias_error[-1]:.0e}"
    return text


def notes(result: xr.Dataset) -> list[str]:
    """Which drifts need not be errors."""
    part = next(iter(by_value(result).values()))
    comments = [f"{law.label} {law.comment}." for law in all_series(part, "integral") if law.comment]
    return [*comments, result.attrs["keeps"]] if "keeps" in result.attrs else comments


def _drift(law: Sequence[Series]) -> tuple[str, ...]:
    """max |I(t) − I(0)| over the members and the saved times, and over the parts of a sweep."""
    values: list[NDArray] = [part.mean[None] if part.members is None else part.members for part in law]
    starts, drifts = (
        np.array([part.mean[0] for part in law]),
        np.array([abs(v - v[:, :1]).max() for v in values]),
    )
    low, high = f"{starts.min():.10g}", f"{starts.max():.10g}"
    # An integral that starts at zero has no size of its own to compare with.
    relative = f"{(drifts / abs(starts)).max():.2e}" if (drifts < abs(starts) / 100).all() else "-"
    return law[0].label, low if low == high else f"{low} to {high}", f"{drifts.max():.2e}", relative


def _final(series: Series) -> tuple[str, ...]:
    mean, error = series.mean[-1], series.standard_error[-1]
    text = f"{mean:.2e}" if series.role == "error" else f"{mean:.8g}"
    return text, f"{error:.1e}" if np.isfinite(error) else "-"
