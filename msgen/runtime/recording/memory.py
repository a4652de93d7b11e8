"""The result as it is gathered: the running moments of the finished members, and the values."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from msgen.errors import class_names
from msgen.runtime.ensemble.batch import Arrays, Batch, BatchOutput, Findings, Job
from msgen.runtime.ensemble.contents import Quantity
from msgen.runtime.ensemble.members import ParameterGroups
from msgen.runtime.ensemble.statistics import Grouped, Moments, grouped_moments
from msgen.runtime.recording.outline import Outline, Variables

PENDING = -1  # the status of a member that an unfinished store does not have yet
STATUS_ATTRS = {"long_name": "0 if the member finished, or else the step at which it failed"}


@dataclass
class RunningMoments:
    """What the first `done` members add up to: their moments, their status and their warnings."""

    job: Job
    sweep: ParameterGroups
    done: int = 0
    moments: Grouped = field(default_factory=dict)
    findings: Findings = Findings()
    waiting: dict[range, Arrays] = field(default_factory=dict)  # to be averaged, of the batches under way

    def __post_init__(self) -> None:
        self.status = np.full(len(self.sweep.groups), PENDING)

    def keep(self, rows: range, times: slice, values: Arrays) -> None:
        """Hold the values of a batch until it ends, when it is known which of its members count."""
        if rows not in self.waiting:
            averaged = self.job.contents.averaged
            self.waiting[rows] = {q.name: q.zeros(len(rows), len(self.job.saves)) for q in averaged}
        for name, array in self.waiting[rows].items():
            array[:, times] = values[name]

    def add(self, output: BatchOutput) -> None:
        """Take in what a batch has produced. Batches must finish in the order of their rows."""
        batch = output.batch
        if output.moments is None:
            self.keep(batch.rows, output.times, output.values)
        if output.status is None:
            return
        values = self.waiting.pop(batch.rows, {})
        of_batch = output.moments
        if of_batch is None:
            of_batch = grouped_moments(values, batch.groups, output.status)
        for key, moments in of_batch.items():
            self.moments[key] = self.moments[key] + moments if key in self.moments else moments
        self.status[batch.rows.start : batch.rows.stop] = output.status
        self.done = batch.rows.stop
        self.findings |= batch.findings

    def by_group(self, quantity: Quantity) -> list[Moments]:
        """Return the moments of a quantity in each group. They are NaN in one that has no members yet."""
        known = [self.moments.get((quantity.name, group)) for group in range(len(self.sweep))]
        return [moments or Moments.of(quantity.zeros(0, len(self.job.saves))) for moments in known]

    def stacked(self, values: list[NDArray]) -> NDArray:
        """Return the arrays of the groups as one, which has an axis of groups only in a sweep."""
        return np.stack(values) if self.sweep.values else values[0]

    def unstacked(self, values: NDArray) -> list[NDArray]:
        """Return the array of each group, from one that `stacked` made."""
        return list(values) if self.sweep.values else [values]

    def variables(self) -> Variables:
        """Return the variables that a result gains when its run ends: the status and the statistics."""
        variables: Variables = {"status": (("member",), self.status, STATUS_ATTRS)}
        names = self.job.contents.extra
        sweep_axis = (names["sweep"],) if self.sweep.values else ()
        for quantity in self.job.contents.averaged:
            groups = self.by_group(quantity)
            dims = (*sweep_axis, "time", *quantity.dims)
            statistics = {"mean": [m.mean for m in groups], "stderr": [m.standard_error for m in groups]}
            for name, statistic in zip(quantity.statistics, statistics, strict=True):
                attrs = quantity.attrs | {"statistic": statistic, "of": quantity.name}
                variables[name] = (dims, self.stacked(statistics[statistic]), attrs)
        if sweep_axis:
            attrs = {"long_name": "how many members are in the means"}
            variables[names["averaged"]] = (sweep_axis, self.sweep.count(self.status == 0), attrs)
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
        self._kept = job.contents.kept
        self._outline = outline
        self.totals = RunningMoments(job, outline.sweep, findings=Findings(outline.warnings))
        members = len(self.totals.status)
        self.values = {q.name: q.zeros(members, len(job.saves)) for q in self._kept}

    def together(self, rows: range) -> range:
        """Return the leading rows that stand at the same step: all, since no memory outlives a run."""
        return rows

    def restore(self, batch: Batch) -> None:
        """Leave the batch at its beginning, since there are no checkpoints."""

    def begin(self) -> None:
        """Get ready for the first output, for which the arrays are there already."""

    def record(self, output: BatchOutput) -> None:
        """Take in what a batch has produced."""
        rows = output.batch.rows
        for name, values in self.values.items():
            values[rows.start : rows.stop, output.times] = output.values[name]
        self.totals.add(output)

    def finish(self, estimates: Variables) -> xr.Dataset:
        """Return the result, once every batch has been recorded, with the variables of its check."""
        values = {q.name: (("member", "time", *q.dims), self.values[q.name], q.attrs) for q in self._kept}
        variables = values | self._outline.variables | self.totals.variables() | estimates
        return xr.Dataset(variables, self._outline.coordinates, self._outline.attrs | self.totals.attrs())

    def close(self) -> None:
        """Release what the recorder holds, which in memory is nothing."""
