"""From a request to a job and its batches. What cannot be run, or cannot fit, is refused here."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from math import ceil
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp

from msgen.algebra.evaluate import Values
from msgen.runtime.ensemble.batch import Batch, Job
from msgen.runtime.ensemble.capacity import check_memory, result_bytes
from msgen.runtime.ensemble.contents import OBSERVED, Contents, list_contents
from msgen.runtime.ensemble.history import History
from msgen.runtime.ensemble.members import Ensemble, ParameterGroups
from msgen.runtime.ensemble.noise import Paths
from msgen.runtime.inputs.grid import make_grid
from msgen.runtime.inputs.members import member_inputs
from msgen.runtime.inputs.scope import Scope
from msgen.runtime.machine import cores
from msgen.runtime.observing.drift import ExpectedInvariants, Fluxes
from msgen.runtime.observing.measures import Measure
from msgen.runtime.problem import Problem
from msgen.runtime.replay import choose_members
from msgen.runtime.request import Request, check_output
from msgen.runtime.reuse import prepared
from msgen.runtime.setup import Setup
from msgen.schemes.fourier.invariants import needs_dealiasing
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
    former: Mapping[str, sp.Expr]  # the same for old stores: see compat.tracked_in_store
    conserved: Mapping[str, Fluxes]  # those that are proved to be
    caveats: Mapping[str, str]  # why the integral of one that is proved may change all the same
    named: Collection[str] = ()  # the tracked ones that the user named
    measures: Mapping[str, Measure] = field(default_factory=dict)  # of the observables that are no integrals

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
        """Return why a tracked integral may change, or nothing if it is constant.

        A law is local. Its integral is constant only if the fluxes at opposite ends cancel.
        """
        if label in self.conserved and structure.damping:
            decay = f"decays as exp(-2 γ t), with γ = {to_user(structure, structure.damping)}"
            return decay if grid.periodic else f"{decay}, apart from what flows through the ends"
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
class RunPlan:
    """A run that has passed its checks, and can be cut into batches. A *row* is a member's place in it."""

    job: Job
    ensemble: Ensemble
    sweep: ParameterGroups
    at_once: int  # how many batches run side by side in this process
    history: History
    problem: Problem
    integrands: Mapping[str, sp.Expr]  # the densities, under their names in the result
    conserved: Collection[str]  # the names of those that are proved to be

    def aliased_laws(self) -> list[str]:
        """Return the names of the conserved integrals that this grid's aliasing breaks, and need not."""
        kernel = self.job.kernel
        if not kernel.space.is_fourier or kernel.space.dealias:
            return []
        return needs_dealiasing(kernel.structure, {name: self.integrands[name] for name in self.conserved})

    def together(self, first: int) -> range:
        """Return the rows from this one on that can share a stepper."""
        stop = min(len(self.ensemble), first + self.job.kernel.batch)
        if self.ensemble.entries is None:
            return range(first, stop)
        stop = first + self.job.setup.together(self.ensemble.entries[first:stop].tolist())
        kernel = self.kernel_of(first)
        for row in range(first, stop):
            if self.kernel_of(row) is not kernel:
                return range(first, row)
        return range(first, stop)

    def kernel_of(self, row: int) -> "Kernel":
        """Return the kernel for a member's parameters. A value such as 0 may need one of its own."""
        entry = 0 if self.ensemble.entries is None else self.ensemble.entries[row]
        values = self.job.setup.parameters.values()
        return self.job.kernel.for_parameters([float(v[entry] if np.ndim(v) else v) for v in values])

    def all_batches(self) -> Iterator[range]:
        """Yield the rows of every batch."""
        row = 0
        while row < len(self.ensemble):
            rows = self.together(row)
            yield rows
            row = rows.stop

    def setup_of(self, rows: range) -> Setup:
        """Return the setup of the members in these rows."""
        return self.job.setup.of(*self.ensemble.only(rows).starts())

    def batch(self, rows: range) -> Batch:
        """Return the batch of these rows, before its first step."""
        members = self.ensemble.only(rows)
        groups = np.array(self.sweep.groups[rows.start : rows.stop])
        if not self.job.setup.varied:
            return Batch(rows, members, groups)
        setup = self.setup_of(rows)
        return Batch(rows, members, groups, setup, setup.warnings)

    def doubts(self) -> list[str]:
        """Return the warnings that are known before the first step.

        If the members differ, their data are judged batch by batch instead. The step is then judged for the
        first entry now, and for all of them at the end.
        """
        setup = self.job.setup
        about_data = [] if setup.varied else setup.warnings
        about_step = self.job.kernel.doubts(setup.inputs, setup.steps)
        return [*about_data, *about_step, *self.history.doubts()]


def make_plan(
    kernel: "Kernel", densities: Densities, request: Request, stored: Mapping[str, Any] | None = None
) -> RunPlan:
    """Return the plan of a run. `stored` holds the settings of the store that it resumes, if any.

    Sizes are checked first, before any array of the grid's size is made.
    """
    structure = kernel.structure
    problem = request.problem
    scope = Scope(structure, problem)
    densities = densities.finite_at(scope.values | scope.swept)
    grid = make_grid(scope, kernel.space, problem)  # which holds no arrays yet
    varied = member_inputs(structure, kernel.space, problem)

    comments = {label: densities.comment(label, structure, grid) for label in densities.tracked}
    has_exact = problem.exact is not None
    contents = list_contents(
        structure,
        grid,
        comments,
        densities.observables,
        has_exact,
        request.keep,
        varied.swept,
        densities.measures,
    )
    ensemble = choose_members(request, Paths.of(kernel, grid, problem), varied)
    if stored is not None:
        ensemble = replace(ensemble, paths=ensemble.paths.following(stored))
    sweep = ParameterGroups.of(varied.swept, ensemble)

    members = len(ensemble)
    threads = request.threads or cores()
    at_once = min(threads, ceil(members / kernel.batch)) if request.client is None else 1
    saved_steps = range(0, problem.steps, min(request.save_every or problem.steps, problem.steps))
    times = len(saved_steps) + 1  # the last step is always saved
    check_memory(kernel, contents, members, times, len(sweep), at_once, _copies_in_memory(request))
    size = result_bytes(contents, members, times, len(sweep))
    check_output(request.path, request.overwrite, request.resume, size)

    saves = np.append(np.arange(0, problem.steps, saved_steps.step), problem.steps)
    integrands, laws = _integrands(densities, contents)
    invariants = ExpectedInvariants.of(kernel, laws, request.tolerance)
    setup = prepared(structure, kernel.space, problem, integrands, invariants)
    history = History.of(problem, ensemble)
    contents = contents.with_origins(history.text(), setup.observe.rough_fields())
    job = Job(kernel, setup, contents, saves, request.tolerance)
    plan = RunPlan(job, ensemble, sweep, at_once, history, problem, integrands, list(laws))
    _check_parameters(plan)
    return _with_threads(plan, request, threads)


def _copies_in_memory(request: Request) -> int:
    """Return how many copies of its result a run holds. A NetCDF file is put together in memory."""
    if request.store is not None:
        return 0
    return 1 if request.path is None else 2


def _integrands(densities: Densities, contents: Contents) -> tuple[dict[str, sp.Expr], dict[str, Fluxes]]:
    """Return the densities, and the fluxes of those that are conserved, under their names in the result."""
    integrands = {}
    laws = {}
    for quantity in contents.quantities:
        if quantity.role in OBSERVED:
            integrands[quantity.name] = densities.observables[quantity.label]
        elif quantity.role == "integral":
            integrands[quantity.name] = densities.tracked[quantity.label]
            if quantity.label in densities.conserved:
                laws[quantity.name] = densities.conserved[quantity.label]
    return integrands, laws


def _check_parameters(plan: RunPlan) -> None:
    """Refuse now the values that the kernel would refuse when their batch came."""
    for row in range(len(plan.ensemble) if plan.sweep.values else 1):
        plan.kernel_of(row)
    setup = plan.job.setup
    plan.job.kernel.check_symbols(setup.inputs, list(setup.parameters.values()))


def _with_threads(plan: RunPlan, request: Request, threads: int) -> RunPlan:
    """Share the threads out between the batches and within them, and note that in the plan's job."""
    job = plan.job
    members = len(plan.ensemble)
    # A sweep may have one odd value at its start, such as 0.
    job.alone = all(len(plan.together(row)) == 1 for row in range(min(members, 3)))
    if request.client is not None:  # Dask fills the cores
        job.threads = request.threads or 1
        return plan
    at_once = min(threads, members) if job.alone else plan.at_once
    job.threads = threads // at_once  # those that have no batch of their own share the work on a member
    job.reusing = not job.setup.varied and members > at_once * job.kernel.batch
    return replace(plan, at_once=at_once)
