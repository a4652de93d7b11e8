"""The picture of the comparison: error against time on each box, and the drift of mass."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter
from soliton import MEMBERS, PAPER_BOX, TIMES, WIDE_BOX, Mesh, Real

_LOOKS = {  # name, colour
    "msgen": ("msgen", "#d55e00"),
    "split-step": ("split-step", "#0072b2"),
    "xmds2": ("XMDS2", "#009e73"),
    "diffrax": ("Diffrax", "#cc79a7"),
    "py-pde": ("py-pde", "#666666"),
}
_MARKERS = "os^Dv"


@dataclass(frozen=True)
class Outcome:
    solver: str
    method: str
    mesh: Mesh
    seconds: float
    error: float
    drift: Real  # at each of TIMES


def draw(outcomes: list[Outcome], target: float) -> Figure:
    figure = Figure(figsize=(13, 5), layout="constrained")
    paper, wide, drift = figure.subplots(1, 3)
    _error_against_time(paper, [o for o in outcomes if o.mesh.box == PAPER_BOX])
    paper.set_title("The paper's grid and step, on [0, 40]")
    _error_against_time(wide, [o for o in outcomes if o.mesh.box == WIDE_BOX])
    wide.axhline(target, color="black", linewidth=0.8, linestyle=":")
    wide.set_title("Each solver's own settings, on [−25, 55]")
    _drift(drift, outcomes, target)
    for axes in (paper, wide, drift):
        axes.grid(alpha=0.25)
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2, fontsize=9, frameon=False)
    return figure


def _error_against_time(axes: Axes, outcomes: list[Outcome]) -> None:
    for solver in _LOOKS:
        methods = dict.fromkeys(o.method for o in outcomes if o.solver == solver)
        for index, method in enumerate(methods):
            series = sorted(
                (o for o in outcomes if (o.solver, o.method) == (solver, method)), key=lambda o: -o.error
            )
            marker = _MARKERS[index % len(_MARKERS)]
            line = "-" if len(series) > 1 else "none"
            times, errors = [o.seconds for o in series], [o.error for o in series]
            axes.loglog(times, errors, marker=marker, linestyle=line, **_style(series[0]))
    axes.margins(0.1)
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.set(xlabel=f"seconds for {MEMBERS} members on one core", ylabel="relative L² error at t = 80")


def _drift(axes: Axes, outcomes: list[Outcome], target: float) -> None:
    """Solid for the paper's job, and dashed for each solver's fastest run that reaches the target."""
    for solver in _LOOKS:
        own = sorted((o for o in outcomes if o.solver == solver), key=lambda o: o.seconds)
        paper = [o for o in own if o.mesh.box == PAPER_BOX]
        accurate = [o for o in own if o.mesh.box == WIDE_BOX and o.error <= target]
        for line, runs in [("-", paper), ("--", accurate)]:
            if runs:
                axes.semilogy(TIMES[1:], np.maximum(runs[0].drift[1:], 1e-16), line, **_style(runs[0]))
    axes.set(xlabel="t", ylabel="largest relative change of ∫|ψ|²", xlim=(0, TIMES[-1]))
    axes.set_title(f"Drift of mass (dashed: at error {target:.0e})".replace("e-0", "e-"))


def _style(outcome: Outcome) -> dict[str, Any]:
    name, colour = _LOOKS[outcome.solver]
    return {"color": colour, "label": f"{name}: {outcome.method}"}
