"""A result in a few lines: what was run, how well each law held, and the final errors and observables."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from msgen.report.series import Series, all_series

Rows = list[tuple[str, ...]]


def heading(result: xr.Dataset) -> str:
    attrs, failed = result.attrs, int((result["status"].values > 0).sum())
    members = f"{result.sizes['member']:,} member{'s' * (result.sizes['member'] > 1)}"
    facts = [
        members + f" ({failed:,} failed)" * (failed > 0),
        " × ".join(map(str, result["weights"].shape)) + " points",
        f"{attrs['steps']:,} steps of {attrs['dt']:g}",
        attrs["scheme"],
        *[f"seed {attrs.get('seed')}"] * ("seed" in attrs),
    ]
    return f"{attrs['model']}: {', '.join(facts)}"


def tables(result: xr.Dataset) -> list[Rows]:
    """Each table starts with its heading. Members that failed are in none of them."""
    if not (result["status"].values == 0).any():
        return []
    laws = all_series(result, "integral")
    finals = all_series(result, "error") + all_series(result, "observable")
    drift = "largest drift" if all(law.members is not None for law in laws) else "drift of the mean"
    end = f"at t = {float(result['time'][-1]):g}"
    found: list[Rows] = [
        [("integral", "at t = 0", drift, "relative"), *map(_drift, laws)],
        [(end, "mean", "standard error"), *map(_final, finals)],
    ]
    return [rows for rows in found if len(rows) > 1]


def notes(result: xr.Dataset) -> list[str]:
    """Which drifts need not be errors."""
    return [f"{law.label} {law.comment}." for law in all_series(result, "integral") if law.comment]


def _drift(law: Series) -> tuple[str, ...]:
    """max |I(t) − I(0)| over the members and the saved times."""
    values: NDArray = law.mean[None] if law.members is None else law.members
    start, drift = law.mean[0], np.abs(values - values[:, :1]).max()
    # An integral that starts at zero has no size of its own to compare with.
    relative = f"{drift / abs(start):.2e}" if drift < abs(start) / 100 else "-"
    return law.label, f"{start:.10g}", f"{drift:.2e}", relative


def _final(series: Series) -> tuple[str, ...]:
    mean, error = series.mean[-1], series.standard_error[-1]
    text = f"{mean:.2e}" if series.role == "error" else f"{mean:.8g}"
    return series.label, text, f"{error:.1e}" if np.isfinite(error) else "-"
