"""From a model and a scheme to a solver that runs ensembles."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import sympy as sp
from numpy.typing import ArrayLike

from msgen.codegen.kernel import Kernel
from msgen.errors import InputError, category_of, warn
from msgen.model import Model
from msgen.report.progress import Progress, progress_of
from msgen.runtime.files import as_path, write_bytes
from msgen.runtime.problem import Problem, whole_number
from msgen.schemes.choice import check_kinds, check_together, default_space, without_space
from msgen.schemes.scheme import SpaceScheme, TimeScheme
from msgen.schemes.tableau import Gauss, Tableau
from msgen.symbolic.conversion import two_form
from msgen.symbolic.observables import Profile, Spectrum
from msgen.symbolic.translate import density_form
from msgen.variants import Variant, Variants, for_schemes

if TYPE_CHECKING:
    import xarray as xr

    from msgen.report.convergence import Convergence
    from msgen.runtime.discrete import DiscreteReport
    from msgen.runtime.observing.measures import Measure
    from msgen.runtime.plan import Densities

_MIDPOINT = Gauss(1)


def generate(
    model: Model,
    space: SpaceScheme | None = None,
    time: TimeScheme = _MIDPOINT,
    noise: Tableau | None = None,
    allow_nonsymplectic: bool = False,
) -> "Solver":
    """Return a model's solver: collocation in `space`, and a Runge–Kutta method or a splitting in `time`.

    `space` is Gauss(1) unless Fourier() is needed: by Split, by more than one dimension, by a K that depends
    on the state, or by a multiplier. `noise` is the tableau of the dW terms, if it differs from `time`.
    Tableaux that are not symplectic are refused unless `allow_nonsymplectic` is true.

    Example:
        >>> model = msgen.load("nls_transport").model
        >>> msgen.generate(model, msgen.Fourier(), msgen.Gauss(2))
        <Solver of nls_transport: space=Fourier(), time=Gauss(2)>
    """
    if not isinstance(model, Model):
        raise InputError(
            f"generate needs a msgen.Model, but got {model!r}. For a model file, use load(...).model."
        )
    check_kinds(space, time, noise)
    if not model.coords:
        space = without_space(space, time_is_given=time is not _MIDPOINT)
    elif space is None:
        space = default_space(model._structure, time)
    if noise == time:
        noise = None
    check_together(space, time, noise, allow_nonsymplectic)
    return Solver(*for_schemes(model, space, time, noise))


class Solver:
    """A generated solver. Make one with `generate`.

    Example:
        >>> solver = msgen.generate(msgen.load("nls_transport").model)
        >>> "def solve(" in solver.source
        True
    """

    def __init__(self, model: Model, kernel: Kernel) -> None:
        self._model = model
        self._kernel = kernel
        self._structure = kernel.structure  # the form that is stepped, which may be either of the model's
        self._observables: dict[sp.Expr, sp.Expr] = {}  # what `_translated` has made of each so far
        self._variants = Variants(Variant(model, kernel))
        self._solvers = {Variant(model, kernel): self}  # of the variants that problems have called for

    def __repr__(self) -> str:
        return f"<Solver of {self._structure.name}: {self._kernel.schemes}>"

    @property
    def source(self) -> str:
        """The generated Python, which needs only NumPy and Numba."""
        return self._variants.written.kernel.source

    def write(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the source to FOLDER/NAME.py, and return that path. Another file is replaced on request.

        Example:
            >>> solver = msgen.generate(msgen.load("nls_transport").model)
            >>> solver.write(".").name
            'nls_transport.py'
        """
        path = as_path(folder, "folder") / f"{self._kernel.name}.py"
        write_bytes(path, self.source.encode(), overwrite)
        return path

    def run(
        self,
        problem: Problem,
        members: int = 1,
        seed: int | None = None,
        increments: ArrayLike | None = None,
        save_every: int | None = None,
        tolerance: float | None = None,
        threads: int | None = None,
        truncate: float | None = None,
        *,
        observables: Mapping[str, Any] | None = None,
        keep: str = "fields",
        replay: "xr.Dataset | str | os.PathLike[str] | None" = None,
        out: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        resume: bool = False,
        checkpoint_seconds: float = 5.0,
        client: Any = None,
        progress: Progress | bool | None = None,
        repeats: int | None = None,
        shared_paths: bool = False,
        check: bool = False,
    ) -> "xr.Dataset":
        """Solve the problem on each of `members` Brownian paths.

        seed: fixes the path of every member. Without one, a seed is drawn and recorded.
        increments: the paths' ΔW as (members, steps, noises), in place of a seed. Sets `members`. Any
            whole multiple of the steps is a finer path, from which each step takes its ΔW and its area.
        save_every: the steps between saved states. The first and the last state are always saved.
        tolerance: of the implicit solve, relative to the solution's size. The default reaches round-off.
        threads: how many to use. The default is one for each core.
        truncate: k, to clip ΔW/√Δt at ±√(2k |ln Δt|).
        observables: names and densities, whose integrals are saved with their means and standard errors.
            With `msgen.profile` or `msgen.spectrum`, an observable is an array.
        keep: what is saved for each member: "fields" (everything), "integrals", or "statistics" (nothing).
        replay: a result, or the path of one, whose Brownian paths are used again.
        out: a .nc file to write at the end, or a .zarr store to stream to.
        overwrite, resume: replace what is at `out`; finish the store at `out`.
        checkpoint_seconds: the time between the checkpoints of a store.
        client: a dask.distributed.Client, to run on its cluster.
        progress: True for a bar, or a function to call often with the member-steps done and their total.
        repeats: the paths for each entry, if parameters or initial data have an axis of members.
        shared_paths: whether every entry gets the same paths and random starts.
        check: whether to repeat a few members on their own paths, at half the step and on a finer grid. The
            result then has `step_error` and `grid_error` along `time`, which estimate the relative L2 error
            that each causes, and `NAME_bias` beside the mean of each integral.

        Example:
            >>> solver = msgen.generate(msgen.load("nls_transport").model)
            >>> problem = msgen.Problem({x: (-20, 20)}, 200, {"p": sp.sech(x), "q": 0}, t_end=1, dt=0.02)
            >>> result = solver.run(problem, members=4, seed=0, save_every=10)
            >>> dict(result["p"].sizes)
            {'member': 4, 'time': 6, 'x': 200}
        """
        from msgen.runtime.request import Request  # xarray is slow to import, and only runs need it
        from msgen.runtime.run import run

        with progress_of(progress, self._structure.name) as show_progress:
            request = Request(
                problem=problem,
                members=members,
                seed=seed,
                increments=increments,
                save_every=save_every,
                tolerance=tolerance,
                threads=threads,
                truncate=truncate,
                observables={} if observables is None else observables,
                keep=keep,
                replay=replay,
                out=out,
                overwrite=overwrite,
                resume=resume,
                checkpoint_seconds=checkpoint_seconds,
                client=client,
                progress=show_progress,
                repeats=repeats,
                shared_paths=shared_paths,
                check=check,
            )
            solver = self._solver_for(problem, request.stored_settings())
            return run(solver._kernel, solver._densities(request.observables), solver._attrs, request)

    def converge(
        self,
        problem: Problem,
        refine: str = "dt",
        levels: int = 4,
        members: int | None = None,
        seed: int | None = None,
        *,
        reference: str | None = None,
        observables: Mapping[str, Any] | None = None,
        tolerance: float | None = None,
        threads: int | None = None,
        client: Any = None,
        progress: Progress | bool | None = None,
    ) -> "Convergence":
        """Refine the step or the grid on shared Brownian paths, and measure the final errors and orders.

        refine: "dt" halves the step from level to level, and "cells" doubles the cells.
        levels: how many. The first is the problem as it is given.
        members: the number of paths. The default is 32, or 1 for a model without noise.
        reference: "exact", the default if the problem has an exact solution, or "finest" for one more run
            that is finer than every level.
        observables: names and densities, whose integrals' means give the weak errors. The default is the
            squares of the first three fields.
        The other arguments are those of `run`.

        Example:
            >>> solver = msgen.generate(msgen.load("nls_transport").model)
            >>> problem = msgen.Problem({x: (-20, 20)}, 200, {"p": sp.sech(x), "q": 0}, t_end=1, dt=0.02)
            >>> study = solver.converge(problem, levels=3, members=8, seed=0)
            >>> len(study.strong.errors), bool(study.strong.order > 1)
            (3, True)
        """
        from msgen.report.convergence import Convergence
        from msgen.runtime.convergence.study import study

        solver = self._solver_for(problem)
        run = partial(solver.run, tolerance=tolerance, threads=threads, client=client)
        with progress_of(progress, self._structure.name) as show_progress:
            found = study(
                solver._kernel, run, solver._translated,
                problem, refine, levels, members, seed, reference, observables, show_progress,
            )  # fmt: skip
        for message in found.warnings:
            warn(category_of(message), message)
        return Convergence(**vars(found))

    def verify_discrete(self, problem: Problem, seed: int = 0, steps: int = 3) -> "DiscreteReport":
        """Measure the discrete conservation laws on this solver's own kernel. The report has `.ok`.

        For equations with a Lie–Poisson bracket these are the Casimirs that the scheme keeps.

        Example:
            >>> solver = msgen.generate(msgen.load("nls_transport").model)
            >>> problem = msgen.Problem({x: (-20, 20)}, 200, {"p": sp.sech(x), "q": 0}, t_end=1, dt=0.02)
            >>> solver.verify_discrete(problem).ok
            True
        """
        from msgen.runtime.discrete import verify_discrete
        from msgen.runtime.ensemble.noise import checked_seed
        from msgen.runtime.request import check_problem
        from msgen.runtime.setup import prepare

        check_problem(problem)
        if not self._kernel.time.aims_at_symplecticity:
            raise InputError(
                f"{self._kernel.time!r} is not symplectic, so it has no discrete law to measure. Use "
                "time=Gauss(r) for a scheme that has, or `converge` to measure this one's error."
            )
        if self._model._lie_poisson is not None:
            return self._verify_casimirs(problem, checked_seed(seed), whole_number("steps", steps))
        model, kernel = self._variants.taking(problem)
        if not kernel.space.is_fourier and kernel.structure is not model._structure:
            raise InputError(
                "The action that was found cannot take this problem's ends or parameters, so its runs step "
                "the equations as they were typed. That scheme keeps no 2-form law cell by cell, and there "
                "is none to measure. Measure it on a periodic problem in which no coupling is 0."
            )
        pairing = two_form(kernel.structure)
        if not all(any(pairing[e, :]) for e in range(pairing.rows)):
            kernel = kernel.in_action_fields  # the 2-form pairs a field with a partner that msgen invented
        setup = prepare(kernel.structure, kernel.space, problem, {})
        kernel = kernel.for_parameters(setup.inputs.parameters.tolist())
        return verify_discrete(kernel, setup, checked_seed(seed), whole_number("steps", steps))

    def _verify_casimirs(self, problem: Problem, seed: int, steps: int) -> "DiscreteReport":
        """Measure the Casimirs of Lie–Poisson equations, whose schemes have no 2-form to measure."""
        from msgen.report.discrete import verify_casimirs

        model = self._model
        assert model._lie_poisson is not None
        kernel = self._solver_for(problem)._kernel
        return verify_casimirs(model._lie_poisson, model._evolution, kernel, self.run, problem, seed, steps)

    def _solver_for(self, problem: Problem, stored: Mapping[str, Any] | None = None) -> "Solver":
        """Return this solver, or that of the variant which the problem calls for: see variants.py."""
        from msgen.runtime.request import check_problem

        check_problem(problem)
        variant = self._variants.for_problem(problem, stored)
        if variant not in self._solvers:
            self._solvers[variant] = Solver(*variant)
        return self._solvers[variant]

    @cached_property
    def _attrs(self) -> dict[str, Any]:
        """The attributes that describe the model in each of its results."""
        from msgen.report.bracket import what_is_kept
        from msgen.report.highlights import highlights
        from msgen.runtime.recording.describe import model_attrs
        from msgen.symbolic.conversion import transferred

        structure = self._model._structure
        form = self._model._evolution
        tracked = [transferred(density, form, structure) for density in self._model._densities().values()]
        is_canonical = self._model._lie_poisson is None  # otherwise M pairs no two fields in earnest
        preferred = highlights(structure, tracked if is_canonical else [])
        attrs = model_attrs(form, structure.origin.action, self._model._named, preferred)
        if self._model._lie_poisson is not None:
            attrs["keeps"] = what_is_kept(self._model._lie_poisson, self._kernel)
        return attrs

    def _densities(self, observables: Mapping[str, Any]) -> "Densities":
        """Return what a run with these observables integrates, on the jet of the form that is stepped."""
        tracked = self._model._run_densities().on(self._structure)
        expressions, measures = self._read(observables)
        return replace(tracked, observables=expressions, measures=measures)

    def _translated(self, observables: Mapping[str, Any]) -> dict[str, sp.Expr]:
        """Return the densities of a study of convergence, which compares single numbers."""
        expressions, measures = self._read(observables)
        if measures:
            raise InputError(
                f"converge measures the weak errors of integrals, and not of a profile or a spectrum. Leave "
                f"out {', '.join(measures)}, or give a density, such as the expression times a weight."
            )
        return expressions

    def _read(self, observables: Mapping[str, Any]) -> tuple[dict[str, sp.Expr], dict[str, "Measure"]]:
        """Return the observables on the jet of the form that is stepped, and the measures of any arrays."""
        from msgen.runtime.observing.measures import measured

        if not isinstance(observables, Mapping) or not all(isinstance(name, str) for name in observables):
            raise InputError(
                f"observables must map names to expressions, as in {{'width': x**2 * u**2}}, but got "
                f"{observables!r}."
            )
        translated = {}
        measures = {}
        for name, density in observables.items():
            try:
                if isinstance(density, Profile | Spectrum):
                    translated[name], measures[name] = measured(self._structure, density)
                    continue
                if not isinstance(density, sp.Expr | int | float):
                    raise InputError(f"It must be a SymPy expression, but got {density!r}.")
                if density not in self._observables:
                    self._observables[density] = density_form(self._structure, sp.sympify(density))
            except InputError as error:
                raise InputError(f"The observable {name!r} cannot be used. {error}") from error
            translated[name] = self._observables[density]
        return translated, measures
