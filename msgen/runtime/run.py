"""One call of Solver.run: check everything, then compute, gather, write and warn."""

import inspect
import warnings
from collections.abc import Iterator, Mapping
from contextlib import closing
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp
import xarray as xr

from msgen.errors import MsgenWarning
from msgen.runtime.ensemble.batch import SLOW, Batch, Job, Leg
from msgen.runtime.ensemble.capacity import check_memory, result_bytes
from msgen.runtime.ensemble.cluster import Cluster
from msgen.runtime.ensemble.contents import list_contents
from msgen.runtime.ensemble.machine import cores
from msgen.runtime.ensemble.members import Ensemble, Sweep
from msgen.runtime.ensemble.noise import Paths
from msgen.runtime.ensemble.replay import choose_members
from msgen.runtime.ensemble.workers import Threads, interrupts_deferred, run_batches
from msgen.runtime.inputs.grid import shape_of
from msgen.runtime.inputs.members import variety
from msgen.runtime.observing.drift import Fluxes, Promise
from msgen.runtime.recording import describe
from msgen.runtime.recording.journal import Journal
from msgen.runtime.recording.memory import InMemory
from msgen.runtime.recording.outline import outline
from msgen.runtime.recording.store import Store
from msgen.runtime.request import Request, check_output
from msgen.runtime.results import write_netcdf
from msgen.runtime.reuse import prepared
from msgen.runtime.setup import Setup

if TYPE_CHECKING:
    from msgen.codegen.kernel import Kernel


def run(
    kernel: "Kernel",
    integrals: Mapping[str, sp.Expr],
    laws: Mapping[str, Fluxes],
    observables: Mapping[str, sp.Expr],
    attrs: dict[str, Any],
    request: Request,
) -> xr.Dataset:
    """`integrals` and `observables` are densities in the jet's symbols, `laws` are the integrals that are
    proved to be conserved, and `attrs` describes the model."""
    job, ensemble, sweep, threads = _plan(kernel, integrals, laws, observables, request)
    attrs = attrs | describe.run_attrs(job, ensemble, sweep, request)
    # Where members differ, each batch judges its own data.
    doubts = [] if job.setup.variety else _doubts(job, job.setup)
    known, warn = outline(job, ensemble, sweep, request.problem.t_end, attrs, doubts), Warner()
    warn(*doubts)  # now, while the user can still save the time of a long run
    if request.store is None:
        result = _compute(job, ensemble, InMemory(job, known), threads, request, warn)
        if request.path is not None:
            write_netcdf(result, request.path, request.overwrite)
    else:
        identity = describe.identity(job, ensemble, sweep, attrs)
        store = Store(job, known, identity, request.store, request.overwrite, request.resume)
        result = store.result() if store.complete else _compute(job, ensemble, store, threads, request, warn)
    warn(*result.attrs["warnings"].splitlines(), *_failures(result))
    return result


class Warner:
    """Gives each message once, as a warning at the line of the user's that called msgen."""

    def __init__(self) -> None:
        self._given: set[str] = set()

    def __call__(self, *messages: str) -> None:
        for message in (message for message in messages if message not in self._given):
            self._given.add(message)
            frame, level = inspect.currentframe(), 1
            while frame is not None and frame.f_globals.get("__name__", "").startswith("msgen."):
                frame, level = frame.f_back, level + 1
            warnings.warn(message, MsgenWarning, stacklevel=level)


def _plan(
    kernel: "Kernel",
    integrals: Mapping[str, sp.Expr],
    laws: Mapping[str, Fluxes],
    observables: Mapping[str, sp.Expr],
    request: Request,
) -> tuple[Job, Ensemble, Sweep, int]:
    """The job, its members and the number of batches to run at once, unless it cannot fit."""
    structure, problem, seed = kernel.structure, request.problem, request.seed
    if request.resume and request.store and (journal := Journal(request.store)).exists():
        stored = journal.settings()
        seed = stored["seed"] if seed is None and request.replay is None else seed
        # A later release may find more laws than the store has room for.
        tracked = {label for role, label, _ in stored["variables"] if role == "integral"}
        integrals = {label: density for label, density in integrals.items() if label in tracked}
    shape, varied = shape_of(structure, kernel.space, problem), variety(structure, kernel.space, problem)
    contents = list_contents(structure, shape, integrals, observables, problem, request.keep, varied.swept)
    paths = Paths(contents.channels, problem.dt, area=kernel.time.area, t_start=problem.t_start)
    ensemble = choose_members(request, paths, seed, varied)
    sweep, members = Sweep.of(varied.swept, ensemble), len(ensemble)
    save_every = min(request.save_every or problem.steps, problem.steps)
    times, threads = -(-problem.steps // save_every) + 1, request.threads or cores()
    at_once = 1 if request.client is not None else min(threads, -(-members // kernel.batch))
    copies = 0 if request.store else 2 if request.path else 1  # a NetCDF file is put together in memory
    check_memory(kernel, contents, members, times, len(sweep), at_once, copies)
    size = result_bytes(contents, members, times, len(sweep))
    check_output(request.path, request.overwrite, request.resume, size)

    densities = {"integral": integrals, "observable": observables}
    integrands = {q.name: densities[q.role][q.label] for q in contents.quantities if q.role in densities}
    kept = {q.name: laws[q.label] for q in contents.quantities if q.role == "integral" and q.label in laws}
    setup = prepared(
        structure, kernel.space, problem, integrands, Promise.of(kernel, kept, request.tolerance)
    )
    saves = np.append(np.arange(0, setup.steps, save_every), setup.steps)
    job = Job(kernel, setup, contents, saves, request.tolerance)
    for row in range(members) if sweep.values else range(1):  # values that the kernel refuses are refused now
        _kernel_of(job, ensemble, row)
    job.alone = all(len(_together(job, ensemble, row)) == 1 for row in range(min(members, 3)))
    if job.alone and request.client is None:
        at_once = min(threads, members)
    # Threads that have no batch of their own share the work on a member. On a cluster, Dask fills the cores.
    job.threads = threads // at_once if request.client is None else request.threads or 1
    return job, ensemble, sweep, at_once


def _kernel_of(job: Job, ensemble: Ensemble, row: int) -> "Kernel":
    entry = 0 if ensemble.entries is None else ensemble.entries[row]
    values = job.setup.parameters.values()
    return job.kernel.for_parameters([float(value[entry] if np.ndim(value) else value) for value in values])


def _together(job: Job, ensemble: Ensemble, first: int) -> range:
    """The rows from this one on that can share a stepper."""
    rows = range(first, min(len(ensemble), first + job.kernel.batch))
    if ensemble.entries is None:
        return rows
    rows = rows[: job.setup.together(ensemble.entries[rows.start : rows.stop])]
    kernel = _kernel_of(job, ensemble, first)
    return range(
        first, next((row for row in rows if _kernel_of(job, ensemble, row) is not kernel), rows.stop)
    )


def _doubts(job: Job, setup: Setup) -> list[str]:
    return [*setup.warnings, *job.kernel.doubts(setup.stepper_arguments, setup.steps)]


def _batch(job: Job, ensemble: Ensemble, sweep: Sweep, rows: range) -> Batch:
    ours, groups = ensemble.only(rows), np.array(sweep.groups[rows.start : rows.stop])
    if not job.setup.variety:
        return Batch(rows, ours, groups)
    entries = np.zeros(len(rows), int) if ours.entries is None else ours.entries
    setup = job.setup.of(entries, [(ours.paths.seed or 0, int(number)) for number in ours.numbers])
    return Batch(rows, ours, groups, setup, _doubts(job, setup))


def _compute(
    job: Job, ensemble: Ensemble, recorder: InMemory | Store, threads: int, request: Request, warn: Warner
) -> xr.Dataset:
    members, steps, done = len(ensemble), job.setup.steps, recorder.tally.done

    def batches() -> Iterator[Batch]:
        start = done
        while start < members:
            rows = recorder.together(_together(job, ensemble, start))
            batch = _batch(job, ensemble, recorder.tally.sweep, rows)
            if start == done:
                warn(*sorted(batch.findings.warnings))
            recorder.restore(batch)
            if start == done:
                batch.start(job)  # what the kernel refuses is refused before anything is replaced
                recorder.begin()
            yield batch
            start = rows.stop
        if done == members:
            recorder.begin()

    def record(leg: Leg) -> None:
        recorder.record(leg)
        if leg.status is None and SLOW in leg.batch.findings.warnings:  # while there is still time to save
            warn(SLOW)

    def progress(count: int) -> None:
        if request.progress is not None:
            request.progress(done * steps + count, members * steps)
        check_interrupt()

    with closing(recorder), interrupts_deferred() as check_interrupt:
        workers = Threads(job, threads) if request.client is None else Cluster(job, request.client)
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
    return [" ".join([facts, *result.attrs.get("failures", "").splitlines()])]
