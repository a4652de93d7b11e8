"""From a request to a job and its batches. What cannot be run, or cannot fit, is refused here."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp

from msgen.algebra.evaluate import Values
from msgen.runtime.ensemble.batch import Batch, Job
from msgen.runtime.ensemble.capacity import check_memory, result_bytes
from msgen.runtime.ensemble.contents import Contents, list_contents
from msgen.runtime.ensemble.history import History
from msgen.runtime.ensemble.machine import cores
from msgen.runtime.ensemble.members import Ensemble, Sweep
from msgen.runtime.ensemble.noise import Paths
from msgen.runtime.ensemble.replay import choose_members
from msgen.runtime.inputs.grid import make_grid
from msgen.runtime.inputs.members import variety
from msgen.runtime.inputs.scope import Scope
from msgen.runtime.observing.drift import Fluxes, Promise
from msgen.runtime.request import Request, check_output
from msgen.runtime.reuse import prepared
from msgen.runtime.setup import Setup
from msgen.schemes.grids.grid import Grid
from msgen.symbolic.conversion import transferred
from msgen.symbolic.structure import Structure
from msgen.symbolic.translate import to_user

if TYPE_CHECKING:
    from msgen.codegen.kernel import Kernel


@dataclass(frozen=True, eq=False)
class Densities:
    """What a run integrates, by name, on the jet of `form`."""

    form: Structure
    observables: Mapping[str, sp.Expr]
    tracked: Mapping[str, sp.Expr]
    former: Mapping[str, sp.Expr]  # the same, as the first release scaled them
    conserved: Mapping[str, Fluxes]  # those that are proved to be
    caveats: Mapping[str, str]  # why the integral of one that is proved may change all the same
    named: Collection[str] = ()  # the tracked ones that the user named

    def on(self, form: Structure) -> "Densities":
        """Return the same densities on the jet of the model's other form."""
        if form is self.form:
            return self

        def moved(densities: Mapping[str, sp.Expr]) -> dict[str, sp.Expr]:
            return {name: transferred(density, self.form, form) for name, density in densities.items()}

        def moved_fluxes(fluxes: Fluxes) -> Fluxes:
            if fluxes is None:
                return None
            return tuple(tuple(transferred(flux, self.form, form) for flux in part) for part in fluxes)

        conserved = {name: moved_fluxes(fluxes) for name, fluxes in self.conserved.items()}
        return replace(
            self,
            form=form,
            observables=moved(self.observables),
            tracked=moved(self.tracked),
            former=moved(self.former),
            conserved=conserved,
        )

    def finite_at(self, values: Mapping[sp.Symbol, Any]) -> "Densities":
        """Leave out the laws that were found, but divide by a parameter that is 0 for some member.

        Two fields that drive each other with the couplings a and b have an energy that holds 1/a or 1/b.
        """

        def is_finite(density: sp.Expr) -> bool:
            powers = [power for power in density.atoms(sp.Pow) if power.exp.is_negative]
            divisors = [power.base for power in powers if power.base.free_symbols <= values.keys()]
            return all(np.all(Values(values)(divisor) != 0) for divisor in divisors)

        kept = {name: d for name, d in self.tracked.items() if name in self.named or is_finite(d)}
        return replace(self, tracked=kept)

    def comment(self, label: str, structure: Structure, grid: Grid) -> str:
        """A law is local. Its integral is constant only if the fluxes at opposite ends cancel."""
        if label in self.conserved and structure.damping:
            decay = f"decays as exp(-2 γ t), with γ = {to_user(structure, structure.damping)}"
            return decay + ", apart from what flows through the ends" * (not grid.periodic)
        if not grid.periodic:
            return "changes by whatever flows through the ends"
        if label in self.caveats:
            return f"may change. {self.caveats[label].rstrip('.')}"
        if self.tracked[label].has(*structure.jet.x):
            return (
                "holds a coordinate, so it is constant only while the solution stays off the edges of the box"
            )
        return "" if label in self.conserved else "is not proved to be constant: msgen derive gives its law"


@dataclass(frozen=True, eq=False)
class Plan:
    job: Job
    ensemble: Ensemble
    sweep: Sweep
    at_once: int  # how many batches run side by side in this process
    history: History

    def together(self, first: int) -> range:
        """The rows from this one on that can share a stepper."""
        job, entries = self.job, self.ensemble.entries
        rows = range(first, min(len(self.ensemble), first + job.kernel.batch))
        if entries is None:
            return rows
        rows, kernel = rows[: job.setup.together(entries[first : rows.stop].tolist())], self.kernel_of(first)
        return range(first, next((row for row in rows if self.kernel_of(row) is not kernel), rows.stop))

    def kernel_of(self, row: int) -> "Kernel":
        entry = 0 if self.ensemble.entries is None else self.ensemble.entries[row]
        values = self.job.setup.parameters.values()
        return self.job.kernel.for_parameters([float(v[entry] if np.ndim(v) else v) for v in values])

    def batch(self, rows: range) -> Batch:
        ours, groups = self.ensemble.only(rows), np.array(self.sweep.groups[rows.start : rows.stop])
        if not self.job.setup.variety:
            return Batch(rows, ours, groups)
        entries = [0] * len(rows) if ours.entries is None else ours.entries.tolist()
        setup = self.job.setup.of(entries, [(ours.paths.seed or 0, int(number)) for number in ours.numbers])
        return Batch(rows, ours, groups, setup, setup.warnings)

    def doubts(self) -> list[str]:
        """Before the first step. Members that differ have their data judged batch by batch, and the step is
        judged for the first entry now, and for all of them at the end."""
        setup = self.job.setup
        about_step = self.job.kernel.doubts(setup.inputs, setup.steps)
        return [*(() if setup.variety else setup.warnings), *about_step, *self.history.doubts()]


def make_plan(
    kernel: "Kernel", densities: Densities, request: Request, stored: Mapping[str, Any] | None = None
) -> Plan:
    """`stored` holds the settings of the store that the run resumes."""
    structure, problem = kernel.structure, request.problem
    scope = Scope(structure, problem)
    densities = densities.finite_at(scope.values | scope.swept)
    grid = make_grid(scope, kernel.space, problem)  # which holds no arrays yet
    varied, has_exact = variety(structure, kernel.space, problem), problem.exact is not None
    comments = {label: densities.comment(label, structure, grid) for label in densities.tracked}
    contents = list_contents(
        structure, grid, comments, densities.observables, has_exact, request.keep, varied.swept
    )
    ensemble = choose_members(request, Paths.of(kernel, grid, problem), varied)
    if stored is not None:
        ensemble = replace(ensemble, paths=ensemble.paths.following(stored))
    sweep, members = Sweep.of(varied.swept, ensemble), len(ensemble)
    save_every = min(request.save_every or problem.steps, problem.steps)
    times, threads = -(-problem.steps // save_every) + 1, request.threads or cores()
    at_once = 1 if request.client is not None else min(threads, -(-members // kernel.batch))
    copies = 0 if request.store else 2 if request.path else 1  # a NetCDF file is put together in memory
    check_memory(kernel, contents, members, times, len(sweep), at_once, copies)
    size = result_bytes(contents, members, times, len(sweep))
    check_output(request.path, request.overwrite, request.resume, size)

    saves = np.append(np.arange(0, problem.steps, save_every), problem.steps)
    setup = _setup(kernel, densities, contents, request)
    history = History.of(problem, ensemble)
    contents = contents.with_origins(history.text(), setup.observe.rough_fields())
    job = Job(kernel, setup, contents, saves, request.tolerance)
    plan = Plan(job, ensemble, sweep, at_once, history)
    for row in range(members if sweep.values else 1):  # values that the kernel refuses are refused now
        plan.kernel_of(row)
    kernel.check_symbols(job.setup.inputs, list(job.setup.parameters.values()))
    # A sweep may have one odd value at its start, such as 0.
    job.alone = all(len(plan.together(row)) == 1 for row in range(min(members, 3)))
    if job.alone and request.client is None:
        at_once = min(threads, members)
    # Threads that have no batch of their own share the work on a member. On a cluster, Dask fills the cores.
    job.threads = threads // at_once if request.client is None else request.threads or 1
    job.reusing = not varied and request.client is None and members > at_once * kernel.batch
    return replace(plan, at_once=at_once)


def _setup(kernel: "Kernel", densities: Densities, contents: Contents, request: Request) -> Setup:
    by_role, conserved = (
        {"integral": densities.tracked, "observable": densities.observables},
        densities.conserved,
    )
    integrands = {q.name: by_role[q.role][q.label] for q in contents.quantities if q.role in by_role}
    laws = {
        q.name: conserved[q.label]
        for q in contents.quantities
        if q.role == "integral" and q.label in conserved
    }
    promise = Promise.of(kernel, laws, request.tolerance)
    return prepared(kernel.structure, kernel.space, request.problem, integrands, promise)
