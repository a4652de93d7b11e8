"""A convergence study as a table, a plot and plain data."""

import os
from collections.abc import Mapping
from math import isfinite
from typing import TYPE_CHECKING, Any

import numpy as np

from msgen.report.figures import plain, save
from msgen.runtime.convergence.orders import ROUND_OFF, Errors
from msgen.runtime.convergence.study import Study
from msgen.runtime.files import as_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Convergence(Study):
    def __str__(self) -> str:
        source = "the exact solution" if self.reference == "exact" else "a finer run"
        title = f"{self.model}, {self.scheme}: errors at t_end against {source}"
        title += f"\n{self.members} member{'s' * (self.members > 1)}, seed {self.seed}"
        first = [
            ["dt" if self.refine == "dt" else "dx", *(f"{size:.4g}" for size in self.sizes), "order"],
            ["steps" if self.refine == "dt" else "cells", *("×".join(map(str, n)) for n in self.counts), ""],
        ]
        rates = ["rate", "", *(f"{rate:.2f}" if isfinite(rate) else "" for rate in self._rates()), ""]
        weak = [_column(f"weak: {name}", errors) for name, errors in self.weak.items()]
        tables = [[*first, _column("strong", self.strong), rates]]
        tables += [[first[0], *weak[i : i + 3]] for i in range(0, len(weak), 3)]
        return "\n\n".join([title, *map(_table, tables), *self._notes()])

    __repr__ = __str__

    @np.errstate(all="ignore")
    def _rates(self) -> np.ndarray:
        """The strong order from each level to the next."""
        return np.diff(np.log(self.strong.errors)) / np.diff(np.log(self.sizes))

    def _notes(self) -> list[str]:
        notes, rates = [], self._rates()
        if not all(errors.used.all() for errors in (self.strong, *self.weak.values())):
            notes.append(
                "* Not in the fit: at round-off, or within two standard errors of zero (use more members)."
            )
        errors, stderr = self.strong.errors[-2:], np.nan_to_num(self.strong.stderr[-2:])
        # The last rate at its most hopeful, so that sampling error alone does not raise the note.
        hopeful = rates[-1] + 2 * sum(stderr / errors)
        if errors[1] > 100 * ROUND_OFF and hopeful < max(0.25, 0.6 * rates.max()):
            other = "the grid" if self.refine == "dt" else "the step"
            notes.append(
                f"The error levels off, so the orders are not the scheme's. The error of {other} or of\n"
                f"the box dominates: refine {other} first, or measure against a finer run (reference finest)."
                if self.reference == "exact"
                else "The error does not fall steadily, so the orders mean little. Start from a finer\n"
                "level, shorten t_end, or use more members."
            )
        return notes

    def to_dict(self) -> dict[str, Any]:
        """Everything, in JSON's terms. What is not known is None."""
        return _plain(self)

    def plot(self, path: str | os.PathLike[str] | None = None, *, overwrite: bool = False) -> "Figure":
        """The errors against the sizes, with the fitted lines. It is saved to a .png, .pdf or .svg path."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(9, 4), layout="constrained")
        figure.suptitle(plain(f"{self.model}, {self.scheme}"))
        panels = {"Strong error": {"relative L2": self.strong}, "Weak error": self.weak}
        for axes, (title, curves) in zip(figure.subplots(1, 2), panels.items(), strict=True):
            axes.set(xscale="log", yscale="log", xlabel="Δt" if self.refine == "dt" else "Δx", title=title)
            shown = np.nan_to_num(np.concatenate([curve.errors for curve in curves.values()])).clip(1e-17)
            axes.set_ylim(shown.min() / 3, shown.max() * 3)
            for index, (name, curve) in enumerate(curves.items()):
                x, y, used, colour = self.sizes, np.maximum(curve.errors, 1e-17), curve.used, f"C{index}"
                label = plain(f"{name}: order {_order(curve)}")
                above = np.nan_to_num(curve.stderr)
                axes.errorbar(x, y, [np.minimum(above, 0.9 * y), above], fmt="o", color=colour, mfc="white")
                axes.plot(x[used], y[used], "o", color=colour, label=label, zorder=3)
                if isfinite(curve.order):
                    level = np.exp(np.mean(np.log(y[used]) - curve.order * np.log(x[used])))
                    axes.plot(x, level * x**curve.order, color=colour, linewidth=1)
            axes.set_xticks(self.sizes, [f"{size:.3g}" for size in self.sizes])
            axes.set_xticks([], minor=True)
            axes.grid(alpha=0.3)
            axes.legend()
        if path is not None:
            save(figure, as_path(path, "path"), overwrite)
        return figure


def _order(errors: Errors) -> str:
    if not isfinite(errors.order):
        return "unknown"
    return f"{errors.order:.2f}" + f" ± {errors.order_stderr:.2f}" * isfinite(errors.order_stderr)


def _column(title: str, errors: Errors) -> list[str]:
    cells = [
        f"{error:.3e}" + f" ± {stderr:.1e}" * isfinite(stderr) + " *" * (not used)
        for error, stderr, used in zip(errors.errors, errors.stderr, errors.used, strict=True)
    ]
    return [title, *cells, _order(errors)]


def _table(columns: list[list[str]]) -> str:
    padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
    return "\n".join("   ".join(row).rstrip() for row in zip(*padded, strict=True))


def _plain(value: Any) -> Any:
    value = vars(value) if isinstance(value, Study | Errors) else value
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | tuple):
        return [_plain(item) for item in (value.tolist() if isinstance(value, np.ndarray) else value)]
    return None if isinstance(value, float) and not isfinite(value) else value
