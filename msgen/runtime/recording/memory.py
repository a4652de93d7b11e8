"""The result as it is gathered: the tally of finished members, and the values."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from msgen.errors import class_names
from msgen.runtime.ensemble.batch import Arrays, Batch, Findings, Job, Leg
from msgen.runtime.ensemble.contents import Quantity
from msgen.runtime.ensemble.members import Sweep
from msgen.runtime.ensemble.statistics import Grouped, Moments, grouped_moments
from msgen.runtime.recording.outline import Outline, Variables

PENDING = -1  # the status of a member that an unfinished store does not have yet
STATUS_ATTRS = {"long_name": "0 if the member finished, or else the step at which it failed"}


@dataclass
class Tally:
    """What the first `done` members add up to."""

    job: Job
    sweep: Sweep
    done: int = 0
    moments: Grouped = field(default_factory=dict)
    findings: Findings = Findings()
    waiting: dict[range, Arrays] = field(default_factory=dict)  # to be averaged, of the batches under way

    def __post_init__(self) -> None:
        self.status = np.full(len(self.sweep.groups), PENDING)

    def keep(self, rows: range, times: slice, values: Arrays) -> None:
        averaged = self.job.contents.averaged
        if rows not in self.waiting:
            self.waiting[rows] = {q.name: q.zeros(len(rows), len(self.job.saves)) for q in averaged}
        for name, array in self.waiting[rows].items():
            array[:, times] = values[name]

    def add(self, leg: Leg) -> None:
        rows, found = leg.batch.rows, leg.moments
        if found is None:
            self.keep(rows, leg.times, leg.values)
        if leg.status is None:
            return
        values = self.waiting.pop(rows, {})
        found = grouped_moments(values, leg.batch.groups, leg.status) if found is None else found
        for key, moments in found.items():
            self.moments[key] = self.moments[key] + moments if key in self.moments else moments
        self.status[rows.start : rows.stop], self.done = leg.status, rows.stop
        self.findings |= leg.batch.findings

    def by_group(self, quantity: Quantity) -> list[Moments]:
        found = [self.moments.get((quantity.name, group)) for group in range(len(self.sweep))]
        return [moments or Moments.of(quantity.zeros(0, len(self.job.saves))) for moments in found]

    def stacked(self, values: list[NDArray]) -> NDArray:
        """Only a sweep has an axis of groups."""
        return np.stack(values) if self.sweep.values else values[0]

    def variables(self) -> Variables:
        variables: Variables = {"status": (("member",), self.status, STATUS_ATTRS)}
        names = self.job.contents.extra
        sweep = (names["sweep"],) if self.sweep.values else ()
        for quantity in self.job.contents.averaged:
            groups, dims = self.by_group(quantity), (*sweep, "time", *quantity.dims)
            kinds = {"mean": [m.mean for m in groups], "stderr": [m.standard_error for m in groups]}
            for name, (kind, values) in zip(quantity.statistics, kinds.items(), strict=True):
                attrs = quantity.attrs | {"statistic": kind, "of": quantity.name}
                variables[name] = dims, self.stacked(values), attrs
        if sweep:
            attrs = {"long_name": "how many members are in the means"}
            variables[names["averaged"]] = sweep, self.sweep.count(self.status == 0), attrs
        return variables

    def attrs(self) -> dict[str, Any]:
        """Return the attributes that a result gains when its run ends."""
        warnings = sorted(self.findings.warnings)
        attrs = {"complete": 1, "averaged": int((self.status == 0).sum()), "warnings": "\n".join(warnings)}
        if warnings:
            attrs["warning_classes"] = "\n".join(class_names(warnings))
        if self.findings.causes:
            attrs["failures"] = "\n".join(sorted(self.findings.causes))
        return attrs


class InMemory:
    """Gathers a result in memory. A Store has the same methods."""

    def __init__(self, job: Job, outline: Outline) -> None:
        self._kept, self._outline = job.contents.kept, outline
        self.tally = Tally(job, outline.sweep, findings=Findings(outline.warnings))
        self._values = {q.name: q.zeros(len(self.tally.status), len(job.saves)) for q in self._kept}

    def together(self, rows: range) -> range:
        """Nothing in memory outlives a run, so all members stand at the beginning."""
        return rows

    def restore(self, batch: Batch) -> None:
        pass

    def begin(self) -> None:
        pass

    def record(self, leg: Leg) -> None:
        for name, values in self._values.items():
            values[leg.batch.rows.start : leg.batch.rows.stop, leg.times] = leg.values[name]
        self.tally.add(leg)

    def finish(self) -> xr.Dataset:
        values = {q.name: (("member", "time", *q.dims), self._values[q.name], q.attrs) for q in self._kept}
        variables = values | self._outline.variables | self.tally.variables()
        return xr.Dataset(variables, self._outline.coordinates, self._outline.attrs | self.tally.attrs())

    def close(self) -> None:
        pass
