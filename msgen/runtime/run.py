"""One call of Solver.run: check everything, then compute, gather, write and warn."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import closing
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp
import xarray as xr

from msgen.errors import MsgenWarning
from msgen.runtime.ensemble.batch import Batch, Job
from msgen.runtime.ensemble.capacity import check_memory, cores, result_bytes
from msgen.runtime.ensemble.cluster import Cluster
from msgen.runtime.ensemble.contents import list_contents
from msgen.runtime.ensemble.noise import Ensemble
from msgen.runtime.ensemble.replay import choose_paths
from msgen.runtime.ensemble.workers import Threads, interrupts_deferred, run_batches
from msgen.runtime.inputs.grid import shape_of
from msgen.runtime.recording import describe
from msgen.runtime.recording.journal import Journal
from msgen.runtime.recording.memory import InMemory, outline
from msgen.runtime.recording.store import Store
from msgen.runtime.request import Request, check_output
from msgen.runtime.results import open_result, write_netcdf
from msgen.runtime.reuse import prepared

if TYPE_CHECKING:
    from msgen.codegen.kernel import Kernel


def run(
    kernel: "Kernel",
    integrals: Mapping[str, sp.Expr],
    observables: Mapping[str, sp.Expr],
    attrs: dict[str, Any],
    request: Request,
) -> xr.Dataset:
    """`integrals` and `observables` are densities in the jet's symbols, and `attrs` describes the model."""
    job, ensemble, threads = _plan(kernel, integrals, observables, request)
    attrs = attrs | describe.run_attrs(job, ensemble, request)
    known = outline(job, ensemble, request.problem.t_end)
    for message in job.setup.warnings:  # now, while the user can still save the time of a long run
        warnings.warn(message, MsgenWarning, stacklevel=3)
    if request.store is None:
        result = _compute(job, ensemble, InMemory(job, known, attrs), threads, request)
        if request.path is not None:
            write_netcdf(result, request.path, request.overwrite)
    else:
        identity = describe.identity(job, ensemble, attrs)
        store = Store(job, known, attrs, identity, request.store, request.overwrite, request.resume)
        finished = store.complete
        result = open_result(request.store) if finished else _compute(job, ensemble, store, threads, request)
    for message in [*result.attrs["warnings"].splitlines(), *_failures(result)]:
        if message not in job.setup.warnings:
            warnings.warn(message, MsgenWarning, stacklevel=3)
    return result


def _plan(
    kernel: "Kernel",
    integrals: Mapping[str, sp.Expr],
    observables: Mapping[str, sp.Expr],
    request: Request,
) -> tuple[Job, Ensemble, int]:
    """The job, its paths and the number of batches to run at once, unless it cannot fit."""
    structure, problem, seed = kernel.structure, request.problem, request.seed
    if request.resume and request.store and (journal := Journal(request.store)).exists():
        stored = journal.settings()
        seed = stored["seed"] if seed is None and request.replay is None else seed
        # A later release may find more laws than the store has room for.
        tracked = {label for role, label, _ in stored["variables"] if role == "integral"}
        integrals = {label: density for label, density in integrals.items() if label in tracked}
    shape = shape_of(structure, kernel.space, problem)
    contents = list_contents(structure, shape, integrals, observables, problem, request.keep)
    ensemble = choose_paths(request, len(contents.channels), seed)
    members, save_every = len(ensemble.labels), min(int(request.save_every or problem.steps), problem.steps)
    times, threads = -(-problem.steps // save_every) + 1, int(request.threads or cores())
    at_once = 1 if request.client is not None else min(threads, -(-members // kernel.batch))
    copies = 0 if request.store else 2 if request.path else 1  # a NetCDF file is put together in memory
    check_memory(kernel, contents, members, times, at_once, copies)
    check_output(request.path, request.overwrite, request.resume, result_bytes(contents, members, times))

    densities = {"integral": integrals, "observable": observables}
    integrands = {q.name: densities[q.role][q.label] for q in contents.quantities if q.role in densities}
    setup = prepared(structure, kernel.space, problem, integrands)
    saves = np.append(np.arange(0, setup.steps, save_every), setup.steps)
    # Threads that have no batch of their own share the work on a member. On a cluster, Dask fills the cores.
    spare = threads // at_once if request.client is None else int(request.threads or 1)
    tolerance = None if request.tolerance is None else float(request.tolerance)
    kernel = kernel.for_parameters(list(setup.parameters.values()))
    return Job(kernel, setup, contents, saves, tolerance, spare if len(shape) > 1 else 1), ensemble, at_once


def _compute(
    job: Job, ensemble: Ensemble, recorder: InMemory | Store, threads: int, request: Request
) -> xr.Dataset:
    members, steps, done = len(ensemble.labels), job.setup.steps, recorder.tally.done

    def batches() -> Iterator[Batch]:
        start = done
        while start < members:
            batch = recorder.next_batch(range(start, min(members, start + job.kernel.batch)), ensemble)
            if start == done:
                batch.start(job)  # what the kernel refuses is refused before anything is replaced
                recorder.begin()
            yield batch
            start = batch.rows.stop
        if done == members:
            recorder.begin()

    def progress(count: int) -> None:
        if request.progress is not None:
            request.progress(done * steps + count, members * steps)
        check_interrupt()

    with closing(recorder), interrupts_deferred() as check_interrupt:
        workers = Threads(job, threads) if request.client is None else Cluster(job, request.client)
        run_batches(batches(), workers, recorder.record, request.checkpoint_seconds, progress)
        return recorder.finish()


def _failures(result: xr.Dataset) -> list[str]:
    status, labels = result["status"].values, result["member"].values
    failed = np.flatnonzero(status > 0)
    if not failed.size:
        return []
    listed = [f"member {labels[row]} at step {status[row]}" for row in failed[:5]]
    listed += ["..."] * (failed.size > 5)
    return [
        f"{failed.size} of {status.size} members failed: {', '.join(listed)}. The equations of that step "
        "could not be solved. Each is NaN from then on, is left out of the means, and has its step in "
        "`status`. Try a smaller dt; the solution may also have blown up, or left the domain of a function."
    ]
