"""The result as it is gathered: what is known beforehand, the tally of finished members, and the values."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from msgen.runtime.ensemble.batch import Batch, Job, Leg
from msgen.runtime.ensemble.contents import Contents
from msgen.runtime.ensemble.noise import Ensemble
from msgen.runtime.ensemble.statistics import Moments

PENDING = -1  # the status of a member that an unfinished store does not have yet
STATUS_ATTRS = {"long_name": "0 if the member finished, or else the step at which it failed"}
Variables = dict[str, tuple[tuple[str, ...], NDArray, dict[str, str]]]


def outline(job: Job, ensemble: Ensemble, t_end: float) -> Variables:
    """What is known before the run: coordinates, weights, and the increments if no seed makes them."""
    contents, grid, paths, labels = job.contents, job.setup.grid, ensemble.paths, ensemble.labels
    # Rounded so that .sel(time=0.3) finds 3 × 0.1.
    times = np.round(job.saves * job.setup.dt, 14 - int(np.ceil(np.log10(t_end))))
    times[-1] = t_end
    coords = {
        "member": np.asarray(labels, dtype=np.int64),
        "time": times,
        **{name: np.array(points) for name, points in zip(contents.space, grid.points, strict=True)},
        "noise": np.array(contents.channels, dtype=str),
    }
    variables: Variables = {name: ((name,), values, {}) for name, values in coords.items()}
    variables["weights"] = contents.space, np.array(grid.weights), {"long_name": "quadrature weights"}
    if paths.given is not None and contents.kept:
        used = ensemble.increments(0, job.setup.steps)
        variables["increments"] = ("member", "step", "noise"), used, {"long_name": "the increments of W"}
    return variables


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

    def variables(self, contents: Contents) -> Variables:
        variables: Variables = {"status": (("member",), self.status, STATUS_ATTRS)}
        for quantity in contents.averaged:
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

    def __init__(self, job: Job, outline: Variables, attrs: dict[str, Any]) -> None:
        self._contents, self._outline, self._attrs = job.contents, outline, attrs
        members = len(outline["member"][1])
        self.tally = Tally(np.full(members, PENDING))
        self._values = {q.name: q.zeros(members, len(job.saves)) for q in job.contents.kept}

    def next_batch(self, rows: range, ensemble: Ensemble) -> Batch:
        """Nothing in memory outlives a run, so every batch starts at the beginning."""
        return Batch(rows, ensemble)

    def begin(self) -> None:
        pass

    def record(self, leg: Leg) -> None:
        for name, values in leg.values.items():
            self._values[name][leg.batch.rows.start : leg.batch.rows.stop, leg.times] = values
        if leg.status is not None:
            self.tally.add(leg)

    def finish(self) -> xr.Dataset:
        kept = self._contents.kept
        values = {q.name: (("member", "time", *q.dims), self._values[q.name], q.attrs) for q in kept}
        variables = values | self._outline | self.tally.variables(self._contents)
        return xr.Dataset(variables, attrs=self._attrs | self.tally.attrs())

    def close(self) -> None:
        pass
