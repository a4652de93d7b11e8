"""One call of Solver.run: check everything, then compute, gather, write and warn."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from msgen.errors import FailureWarning, Notice, category_of, notices_in, warn
from msgen.runtime.compat import has_former_scale, steps_action_fields
from msgen.runtime.ensemble.batch import SLOW, Batch, Leg
from msgen.runtime.ensemble.cluster import Cluster
from msgen.runtime.ensemble.workers import Threads, interrupts_deferred, run_batches
from msgen.runtime.plan import Densities, Plan, make_plan
from msgen.runtime.recording import describe
from msgen.runtime.recording.journal import Journal
from msgen.runtime.recording.memory import InMemory
from msgen.runtime.recording.outline import outline
from msgen.runtime.recording.store import Store
from msgen.runtime.request import Request
from msgen.runtime.results import write_netcdf

if TYPE_CHECKING:
    from msgen.codegen.kernel import Kernel


def run(kernel: "Kernel", densities: Densities, attrs: dict[str, Any], request: Request) -> xr.Dataset:
    """`attrs` describes the model."""
    stored = None
    if request.resume and request.store and (journal := Journal(request.store)).exists():
        stored = journal.settings()
        if steps_action_fields(stored):
            kernel = kernel.in_action_fields
        densities = densities.on(kernel.structure).as_stored(stored)
        if has_former_scale(stored):
            attrs = {key: value for key, value in attrs.items() if key != "normalisation"}
        if request.seed is None and request.replay is None:
            request = replace(request, seed=stored["seed"])
    plan = make_plan(kernel, densities, request, stored)
    give = Warner()
    job, ensemble, sweep, doubts = plan.job, plan.ensemble, plan.sweep, plan.doubts()
    give(*doubts)  # now, while the user can still save the time of a long run
    attrs = attrs | describe.run_attrs(job, ensemble, sweep, request)
    known = outline(job, ensemble, sweep, request.problem.t_end, attrs, doubts)
    if request.store is None:
        result = _compute(plan, InMemory(job, known), request, give)
        if request.path is not None:
            write_netcdf(result, request.path, request.overwrite)
    else:
        identity = describe.identity(job, ensemble, sweep, attrs)
        store = Store(job, known, identity, request.store, request.overwrite, request.resume)
        result = store.result() if store.complete else _compute(plan, store, request, give)
    give(*notices_in(result.attrs), *_failures(result))
    return result


class Warner:
    """Gives each message as a warning, but only once."""

    def __init__(self) -> None:
        self._given: set[str] = set()

    def __call__(self, *messages: str) -> None:
        for message in (message for message in messages if message not in self._given):
            self._given.add(message)
            warn(category_of(message), message)


def _compute(plan: Plan, recorder: InMemory | Store, request: Request, give: Warner) -> xr.Dataset:
    job, members, steps, done = plan.job, len(plan.ensemble), plan.job.setup.steps, recorder.tally.done

    def batches() -> Iterator[Batch]:
        start = done
        while start < members:
            batch = plan.batch(recorder.together(plan.together(start)))
            if start == done:
                give(*sorted(batch.findings.warnings))
            recorder.restore(batch)
            if start == done:
                batch.start(job)  # what the kernel refuses is refused before anything is replaced
                recorder.begin()
            yield batch
            start = batch.rows.stop
        if done == members:
            recorder.begin()

    def record(leg: Leg) -> None:
        recorder.record(leg)
        if leg.status is None and SLOW in leg.batch.findings.warnings:  # while there is still time to save
            give(SLOW)

    def progress(count: int) -> None:
        if request.progress is not None:
            request.progress(done * steps + count, members * steps)
        check_interrupt()

    with closing(recorder), interrupts_deferred() as check_interrupt:
        workers = Threads(job, plan.at_once) if request.client is None else Cluster(job, request.client)
        run_batches(batches(), workers, record, request.checkpoint_seconds, progress)
        return recorder.finish()


def _failures(result: xr.Dataset) -> list[str]:
    status, labels = result.variables["status"].values, result.variables["member"].values
    failed = np.flatnonzero(status > 0)
    if not failed.size:
        return []
    listed = [f"member {labels[row]} at step {status[row]}" for row in failed[:5]]
    listed += ["..."] * (failed.size > 5)
    facts = (
        f"{failed.size} of {status.size} members failed: {', '.join(listed)}. The equations of that step "
        "could not be solved. Each is NaN from then on, is left out of the means, and has its step in "
        "`status`."
    )
    causes = result.attrs.get("failures", "").splitlines()
    return [Notice(FailureWarning, " ".join([facts, *causes]))]
