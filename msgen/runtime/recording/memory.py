"""The result as it is gathered: what is known beforehand, the tally of finished members, and the values."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from msgen.runtime.ensemble.batch import Batch, Job, Leg
from msgen.runtime.ensemble.layout import Layout
from msgen.runtime.ensemble.replay import Ensemble
from msgen.runtime.ensemble.statistics import Moments

PENDING = -1  # the status of a member that an unfinished store does not have yet
STATUS_ATTRS = {"long_name": "0 if the member finished, or else the step at which it failed"}
Variables = dict[str, tuple[tuple[str, ...], NDArray, dict[str, str]]]


@dataclass(frozen=True, eq=False)
class Outline:
    """The part of a result that is known before the run."""

    members: int
    variables: Variables
    attrs: dict[str, Any]


def outline(job: Job, ensemble: Ensemble, t_end: float, attrs: dict[str, Any]) -> Outline:
    """The coordinates and the weights, and the increments if no seed can make them again."""
    layout, grid, paths, labels = job.layout, job.setup.grid, ensemble.paths, ensemble.labels
    # Rounded so that .sel(time=0.3) finds 3 × 0.1.
    times = np.round(job.saves * job.setup.dt, 14 - int(np.ceil(np.log10(t_end))))
    times[-1] = t_end
    coords = {
        "member": np.asarray(labels, dtype=np.int64),
        "time": times,
        **{name: np.array(points) for name, points in zip(layout.space, grid.points, strict=True)},
        "noise": np.array(layout.channels, dtype=str),
    }
    variables: Variables = {name: ((name,), values, {}) for name, values in coords.items()}
    variables["weights"] = layout.space, np.array(grid.weights), {"long_name": "quadrature weights"}
    if paths.given is not None and layout.kept:
        used = paths.increments(range(len(labels)), 0, job.setup.steps)
        variables["increments"] = ("member", "step", "noise"), used, {"long_name": "the increments of W"}
    return Outline(len(labels), variables, attrs)


@dataclass
class Tally:
    """What the first `done` members add up to."""

    status: NDArray[np.int64]
    done: int = 0
    moments: dict[str, Moments] = field(default_factory=dict)
    warnings: set[str] = field(default_factory=set)

    def add(self, leg: Leg) -> None:
        assert leg.status is not None
        rows = leg.batch.rows
        self.status[rows.start : rows.stop] = leg.status
        for name, moments in leg.moments.items():
            self.moments[name] = self.moments[name] + moments if self.done else moments
        self.warnings |= leg.batch.warnings
        self.done = rows.stop

    def variables(self, layout: Layout) -> Variables:
        variables: Variables = {"status": (("member",), self.status, STATUS_ATTRS)}
        for quantity in layout.averaged:
            moments, dims = self.moments[quantity.name], ("time", *quantity.dims)
            kinds = {"mean": moments.mean, "stderr": moments.standard_error}
            for name, (kind, values) in zip(quantity.statistics, kinds.items(), strict=True):
                variables[name] = dims, values, quantity.attrs | {"statistic": kind, "of": quantity.name}
        return variables

    def attrs(self) -> dict[str, Any]:
        return {
            "complete": 1,
            "averaged": int((self.status == 0).sum()),
            "warnings": "\n".join(sorted(self.warnings)),
        }


class InMemory:
    """Gathers a result in memory. A Store has the same methods."""

    def __init__(self, job: Job, outline: Outline) -> None:
        self._layout, self._outline = job.layout, outline
        members = outline.members
        self.tally = Tally(np.full(members, PENDING))
        self._values: dict[str, NDArray] = {
            q.name: np.empty((members, len(job.saves), *job.layout.shape_of(q)), q.dtype)
            for q in job.layout.kept
        }

    def next_batch(self, rows: range, make: Callable[[range], Batch]) -> Batch:
        """Nothing in memory outlives a run, so every batch starts at the beginning."""
        return make(rows)

    def begin(self) -> None:
        pass

    def record(self, leg: Leg) -> None:
        for name, values in leg.values.items():
            self._values[name][leg.batch.rows.start : leg.batch.rows.stop, leg.times] = values
        if leg.status is not None:
            self.tally.add(leg)

    def finish(self) -> xr.Dataset:
        values = {
            q.name: (("member", "time", *q.dims), self._values[q.name], q.attrs) for q in self._layout.kept
        }
        variables = {**values, **self._outline.variables, **self.tally.variables(self._layout)}
        return xr.Dataset(variables, attrs=self._outline.attrs | self.tally.attrs())

    def close(self) -> None:
        pass
