"""One call of Solver.run: check everything, then compute, gather, write and warn."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from math import ceil
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from msgen.errors import FailureWarning, Notice, category_of, notices_in, warn
from msgen.runtime import compat
from msgen.runtime.convergence.breakdown import Cause, breakdown, work_of
from msgen.runtime.convergence.check import Check, Estimate, result_variables
from msgen.runtime.ensemble.batch import SLOW, Arrays, Batch, BatchOutput
from msgen.runtime.ensemble.cluster import Cluster
from msgen.runtime.ensemble.diagnosis import ABSURD_INCREMENT, HARDLY_THE_STEP, OUTGROWN, SMALLER_STEP
from msgen.runtime.ensemble.statistics import Grouped
from msgen.runtime.ensemble.workers import Threads, interrupts_deferred, run_batches
from msgen.runtime.observing.resolution import FEWEST
from msgen.runtime.plan import Densities, RunPlan, make_plan
from msgen.runtime.recording import describe
from msgen.runtime.recording.memory import InMemory, RunningMoments
from msgen.runtime.recording.outline import Variables, outline
from msgen.runtime.recording.store import Store
from msgen.runtime.request import Request
from msgen.runtime.results import write_netcdf

if TYPE_CHECKING:
    from msgen.codegen.kernel import Kernel

_MOST_LISTED = 5  # failed members that a warning names
_DIAGNOSIS = 6e8  # the work that a failure is always worth, in steps of Split() at one point


def run(
    kernel: "Kernel",
    densities: Densities,
    attrs: dict[str, Any],
    request: Request,
    estimate: Estimate | None = None,
    warn_once: "Warner | None" = None,
) -> xr.Dataset:
    """Run an ensemble, give its warnings, and return its result. `attrs` describes the model.

    1. `make_plan` checks the request, prepares the problem and chooses the members.
    2. `outline` lays out all of the result that is known before the first step.
    3. `_compute` steps the members in batches. A recorder gathers them, in memory or in a store.
    4. A `Check` repeats a few of them, if the request asks for one and its `estimate` is not at hand.
    """
    stored = request.stored_settings()
    if stored is not None:
        # A resumed run must step and track what its store began with, even if an earlier release began it.
        if compat.steps_action_fields(stored):
            kernel = kernel.in_action_fields
        densities = densities.on(kernel.structure)
        tracked = compat.tracked_in_store(stored, densities.tracked, densities.former)
        densities = replace(densities, tracked=tracked)
        attrs = compat.attrs_in_store(stored, attrs)
        if request.seed is None and request.replay is None:
            request = replace(request, seed=stored["seed"])

    plan = make_plan(kernel, densities, request, stored)
    job = plan.job
    doubts = plan.doubts()
    warn_once = warn_once or Warner()
    warn_once(*doubts)  # now, while the user can still save the time of a long run

    attrs = attrs | describe.run_attrs(
        job, plan.ensemble, plan.sweep, request.problem, request.keep, request.observables
    )
    layout = outline(job, plan.ensemble, plan.sweep, request.problem.t_end, attrs, doubts)
    checking = _Checking(plan, request, estimate)
    if request.store is None:
        result = _compute(plan, InMemory(job, layout), request, warn_once, checking)
        if request.path is not None:
            write_netcdf(result, request.path, request.overwrite)
    else:
        identity = describe.identity(job, plan.ensemble, plan.sweep, attrs)
        store = Store(job, layout, identity, request.store, request.overwrite, request.resume)
        if store.complete:
            result = _of_complete_store(store, request, checking)
        else:
            result = _compute(plan, store, request, warn_once, checking)
    warn_once(*notices_in(result.attrs), *_failures(result), *checking.notices())
    return result


class _Checking:
    """The check of a run, if it has one. It is prepared before the run, so that a refusal comes early."""

    def __init__(self, plan: RunPlan, request: Request, estimate: Estimate | None) -> None:
        self._plan = plan
        self._estimate = estimate
        self._check = Check(plan, request) if request.check and estimate is None else None
        self.steps = 0 if self._check is None else self._check.steps

    def variables(
        self, progress: Callable[[int], object], moments: Grouped, of_run: Arrays | None = None
    ) -> Variables:
        """Run the check, and return what it adds to the result."""
        if self._check is not None:
            self._estimate = self._check.measure(progress, of_run=of_run)
        return {} if self._estimate is None else result_variables(self._estimate, self._plan, moments)

    def notices(self) -> list[Notice]:
        return [] if self._estimate is None else self._estimate.notices


def _of_complete_store(store: Store, request: Request, checking: _Checking) -> xr.Dataset:
    """Return the result of a store that has all its members. It may still lack the check."""
    result = store.result()
    is_checked = any(values.attrs.get("statistic") == "step" for values in result.data_vars.values())
    if is_checked or not request.check:
        return result

    def progress(done: int) -> None:
        if request.progress is not None:
            request.progress(done, checking.steps)

    with closing(store):
        return store.amend(checking.variables(progress, store.totals.moments))


class Warner:
    """A function that gives each message as a warning, but only the first time that it sees it."""

    def __init__(self) -> None:
        self._given: set[str] = set()

    def __call__(self, *messages: str) -> None:
        for message in messages:
            if message not in self._given:
                self._given.add(message)
                warn(category_of(message), message)


def _compute(
    plan: RunPlan, recorder: InMemory | Store, request: Request, warn_once: Warner, checking: _Checking
) -> xr.Dataset:
    """Step the members that the recorder still lacks, and return the finished result."""
    job = plan.job
    # Progress is counted in steps of one member.
    done_before = recorder.totals.done * job.setup.steps
    total = len(plan.ensemble) * job.setup.steps

    def record(output: BatchOutput) -> None:
        recorder.record(output)
        if output.status is None and SLOW in output.batch.findings.warnings:
            warn_once(SLOW)  # while there is still time to save

    def progress(done: int) -> None:
        if request.progress is not None:
            request.progress(done_before + done, total + checking.steps)
        check_interrupt()

    with closing(recorder), interrupts_deferred() as check_interrupt:
        workers = Threads(job, plan.at_once) if request.client is None else Cluster(job, request.client)
        batches = _batches(plan, recorder, warn_once)
        run_batches(batches, workers, record, request.checkpoint_seconds, progress)
        _explain_failures(plan, recorder.totals)
        of_run = recorder.values if isinstance(recorder, InMemory) else None
        moments = recorder.totals.moments
        estimates = checking.variables(lambda done: progress(total - done_before + done), moments, of_run)
        return recorder.finish(estimates)


def _explain_failures(plan: RunPlan, totals: RunningMoments) -> None:
    """Follow the member that failed first on finer grids, and replace what the batches made of the failures.

    That takes a few seconds at most, or as long as the run itself if that is longer.
    """
    failed = np.flatnonzero(totals.status > 0)
    causes = _without_contradiction(totals.findings.causes)
    totals.findings = replace(totals.findings, causes=causes)
    if not failed.size or ABSURD_INCREMENT in causes or max(plan.job.contents.shape, default=0) < FEWEST:
        return
    setup = plan.job.setup
    row = int(failed[totals.status[failed].argmin()])
    of_run = work_of(plan) * setup.steps * ceil(len(plan.ensemble) / plan.job.kernel.batch)
    found = breakdown(plan, row, max(_DIAGNOSIS, of_run), setup.t_start + totals.status[row] * setup.dt)
    fails_at_any_step = any(HARDLY_THE_STEP in cause for cause in causes)
    if found is not None and not (found.cause is Cause.STEP and fails_at_any_step):
        causes = frozenset([found.text])
    if (OUTGROWN in causes or (found is not None and found.cause is Cause.GRID)) and plan.aliased_laws():
        laws = " and ".join(plan.aliased_laws())
        advice = (
            f"Aliasing then breaks the conservation of {laws}, which Gauss(r) on Fourier(dealias=True) "
            "keeps on any grid."
        )
        causes = frozenset(f"{cause} {advice}" for cause in causes)
    totals.findings = replace(totals.findings, causes=causes)


def _without_contradiction(causes: frozenset[str]) -> frozenset[str]:
    """Leave out the advice of a smaller step, if other members fail at any step.

    A member that a bridged path happens to carry past the edge of a root does not make the step the cause.
    """
    return frozenset(cause for cause in causes if SMALLER_STEP not in cause) or causes


def _batches(plan: RunPlan, recorder: InMemory | Store, warn_once: Warner) -> Iterator[Batch]:
    """Yield the unfinished batches in order, each at its checkpoint, and begin the recorder on the way."""
    members = len(plan.ensemble)
    first_row = recorder.totals.done
    if first_row == members:
        recorder.begin()
    row = first_row
    while row < members:
        batch = plan.batch(recorder.together(plan.together(row)))
        if row == first_row:
            warn_once(*sorted(batch.findings.warnings))
        recorder.restore(batch)
        if row == first_row:
            batch.start(plan.job)  # what the kernel refuses is refused before anything is replaced
            recorder.begin()
        yield batch
        row = batch.rows.stop


def _failures(result: xr.Dataset) -> list[Notice]:
    """Return the warning that lists the members that failed, if any did."""
    status = result.variables["status"].values
    labels = result.variables["member"].values
    failed = np.flatnonzero(status > 0)
    if not failed.size:
        return []
    listed = [f"member {labels[row]} at step {status[row]}" for row in failed[:_MOST_LISTED]]
    if failed.size > _MOST_LISTED:
        listed.append("...")
    facts = (
        f"{failed.size} of {status.size} members failed: {', '.join(listed)}. Each is NaN from that step "
        "on, is left out of the means, and has the step in `status`."
    )
    causes = result.attrs.get("failures", "").splitlines()
    return [Notice(FailureWarning, " ".join([facts, *causes]))]
