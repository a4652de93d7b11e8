"""One problem solved at several steps or on several grids, on the same Brownian paths."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp
import xarray as xr
from numpy.typing import NDArray

from msgen.errors import DataWarning, InputError, Notice
from msgen.runtime.convergence.finer import refined_count
from msgen.runtime.convergence.levels import Levels
from msgen.runtime.convergence.orders import Errors, strong_errors, weak_errors
from msgen.runtime.convergence.reference import (
    ExactReference,
    compared_components,
    compared_values,
    difference,
)
from msgen.runtime.ensemble.noise import checked_seed
from msgen.runtime.inputs.grid import make_grid
from msgen.runtime.inputs.members import MemberInputs, member_inputs
from msgen.runtime.inputs.regrid import series_grid
from msgen.runtime.inputs.scope import Scope
from msgen.runtime.machine import require_memory
from msgen.runtime.observing.exact import norm
from msgen.runtime.problem import Problem, whole_number
from msgen.runtime.request import check_problem, check_progress
from msgen.runtime.setup import Setup, prepare
from msgen.schemes.grids.grid import Grid
from msgen.symbolic.structure import Structure

if TYPE_CHECKING:
    from msgen.codegen.kernel import Kernel

MAX_LEVELS = 16
MAX_STEPS = 2**28  # of the finest run


@dataclass(frozen=True, eq=False)
class Study:
    """The errors at t_end. `strong` is that of the solution, and `weak` has one entry for each observable."""

    model: str
    scheme: str
    refine: str  # "dt" or "cells"
    reference: str  # "exact" or "finest"
    sizes: NDArray  # Δt, or Δx in the first direction
    counts: tuple[tuple[int, ...], ...]  # of steps, or of cells in each direction
    members: int  # those that finished at every level
    failed: int  # the others
    seed: int
    strong: Errors
    weak: Mapping[str, Errors]
    warnings: tuple[str, ...]


def study(
    kernel: "Kernel",
    run: Callable[..., xr.Dataset],
    translate: Callable[[Mapping[str, Any]], dict[str, sp.Expr]],
    problem: Problem,
    refine: str,
    levels: int,
    members: int | None,
    seed: int | None,
    reference: str | None,
    observables: Mapping[str, Any] | None,
    progress: Callable[[int, int], object] | None,
) -> Study:
    """Run every level and return the errors, as Solver.converge describes.

    `run` is Solver.run, and `translate` puts observables into the jet's symbols.
    """
    structure = kernel.structure
    space = kernel.space
    levels = whole_number("levels", levels)
    reference = _checked(problem, refine, levels, reference)
    varied = member_inputs(structure, space, problem)
    members = _members(members, varied, bool(structure.noises))
    check_progress(progress)
    seed = checked_seed(seed)

    problems = [_refined(kernel, problem, refine, 2**level) for level in range(levels)]
    setup = prepare(structure, space, problems[-1] if reference == "exact" else problem, {})
    observables = observables or squares(structure, setup)
    densities = translate(observables)
    exact = ExactReference(setup, densities) if reference == "exact" else None
    if exact is None or len(exact.densities) < len(densities):
        factor = _reference_factor(kernel, refine)
        problems.append(_refined(kernel, problem, refine, factor * 2 ** (levels - 1)))
    grids = [make_grid(Scope(structure, level), space, level) for level in problems]
    runs = Levels(kernel, partial(run, observables=observables), problems, grids, members, progress)

    chunks = []
    keep = "fields" if exact is None or any(noise.white for noise in structure.noises) else "integrals"
    for rows in runs.chunks():
        results = runs.run(rows, seed, keep, varied.count is not None)
        if exact is None:
            strong = _against_finest(structure, setup, grids, results)
            known: dict[str, NDArray] = {}
        else:
            norms, known = exact(results[-1]["W"].values[:, -1])
            strong = [*(result["error"].values[:, -1] for result in results[:levels]), norms]
        chunk = [strong]
        for name in densities:
            values = [_variable(result, "observable", name) for result in results]
            chunk.append([*values[:levels], known.get(name, values[-1])])
        chunks.append(chunk)

    finished = runs.finished()
    counts = [(level.steps,) for level in problems] if refine == "dt" else [grid.cells for grid in grids]
    extent = problem.t_end - problem.t_start if refine == "dt" else grids[0].lengths[0]
    sizes = extent / np.array([count[0] for count in counts[:levels]])
    # For the solution and then for each observable: a row for each level, and last one of the reference.
    solution, *integrals = np.concatenate(chunks, axis=2)[..., finished]
    weak = [weak_errors(sizes, values[:-1], values[-1]) for values in integrals]
    strong_error = strong_errors(sizes, solution[:-1], solution[-1])
    doubts = runs.warnings()
    if varied.random and refine == "cells" and strong_error.errors[-1] > strong_error.errors[0] / 2:
        doubts.append(
            Notice(
                DataWarning,
                "The errors do not fall. If the random initial data draw a number for each point, every grid "
                "starts from other data. Draw a fixed number of coefficients instead, or refine dt.",
            )
        )
    return Study(
        model=structure.name,
        scheme=kernel.schemes,
        refine=refine,
        reference=reference,
        sizes=sizes,
        counts=tuple(counts[:levels]),
        members=int(finished.sum()),
        failed=int((~finished).sum()),
        seed=seed,
        strong=strong_error,
        weak=dict(zip(densities, weak, strict=True)),
        warnings=tuple(doubts),
    )


def _checked(problem: Problem, refine: str, levels: int, reference: str | None) -> str:
    """Refuse arguments that make no study, and return the kind of reference to use."""
    check_problem(problem)
    if refine not in ("dt", "cells"):
        raise InputError(f"refine must be 'dt' or 'cells', but got {refine!r}.")
    if not 2 <= levels <= MAX_LEVELS:
        raise InputError(f"levels must lie between 2 and {MAX_LEVELS}, but got {levels}.")
    if reference not in (None, "exact", "finest"):
        raise InputError(f"reference must be 'exact' or 'finest', but got {reference!r}.")
    if reference == "exact" and problem.exact is None:
        raise InputError("The problem has no exact solution. Give it one, or use reference='finest'.")
    for key, value in problem.initial.items():
        is_array = not isinstance(value, sp.Basic) and np.ndim(value) > 0
        if refine == "cells" and is_array and series_grid(value) is None:
            raise InputError(
                f"The initial value of {key} is an array, which fits one grid only. To refine the cells, "
                "give an expression or a function."
            )
    return reference or ("finest" if problem.exact is None else "exact")


def _members(members: int | None, varied: MemberInputs, noisy: bool) -> int:
    """Return how many members the study runs."""
    if varied.swept:
        raise InputError(
            f"converge averages over its members, so it cannot sweep {', '.join(varied.swept)}. Give each "
            "parameter one value, and make a study for each value."
        )
    if members is None:
        return varied.count or (32 if noisy or varied.random else 1)
    count = whole_number("members", members)
    if varied.count not in (None, count):
        raise InputError(f"members is {count}, but the initial data have {varied.count}. Leave members out.")
    return count


def _reference_factor(kernel: "Kernel", refine: str) -> int:
    """Return how much finer than the last level a reference run is, to move a fitted order by under 0.1."""
    if refine == "dt":
        return 8
    return 2 if kernel.space.is_fourier else 4


def _refined(kernel: "Kernel", problem: Problem, refine: str, factor: int) -> Problem:
    """Return the problem of a level. One that cannot run is refused before anything of its size is made."""
    if refine == "cells" and not kernel.structure.coords:
        raise InputError("The model's fields depend on t alone, so it has no cells. Use refine='dt'.")
    if refine == "dt":
        if problem.steps * factor > MAX_STEPS:
            raise InputError(
                f"A level of this study would take {problem.steps * factor:,} steps, and the limit is "
                f"{MAX_STEPS:,}. Use fewer levels, a larger dt or a shorter t_end."
            )
        problem = replace(problem, dt=problem.dt / factor)
        factor = 1  # for the cells
    grid = make_grid(Scope(kernel.structure, problem), kernel.space, problem)
    grid = replace(grid, cells=tuple(refined_count(count, factor) for count in grid.cells))
    remedy = "Use fewer levels, or start from fewer cells." if factor > 1 else "Use fewer cells."
    require_memory(kernel.working_bytes(grid.shape), f"a level with {prod(grid.shape):,} points", remedy)
    return replace(problem, cells=grid.cells or None)


@np.errstate(all="ignore")
def _against_finest(
    structure: Structure, setup: Setup, grids: list[Grid], results: list[xr.Dataset]
) -> list[NDArray]:
    """Return each member's relative error at each level, and then its norm in the last run."""
    values = [_components(structure, grid, result) for grid, result in zip(grids, results, strict=True)]
    sizes = norm(grids[-1], values[-1])
    errors = []
    for grid, of_level in zip(grids[:-1], values, strict=False):
        gap = difference(structure, setup, grid, of_level, grids[-1], values[-1])
        errors.append(norm(grid, gap) / np.where(sizes > 0, sizes, 1))
    return [*errors, sizes]


def squares(structure: Structure, setup: Setup) -> dict[str, sp.Expr]:
    """Return the default observables, which are the squares of up to three components.

    A field with a jump is passed over: the quadrature's error in its square would hide the scheme's.
    """
    compared = compared_components(structure)
    jumps = setup.inputs.jumps
    moving = {a for a, _ in setup.observe.auxiliaries.moving}
    chosen = [a for a in compared if not jumps[:, a].any() and a not in moving] or compared
    return {f"{structure.names[a]}**2": structure.z[a] ** 2 for a in chosen[:3]}


def _components(structure: Structure, grid: Grid, result: xr.Dataset) -> NDArray:
    """Return the compared components at the last time, as (members, components, *points)."""
    fields = {f.name: _variable(result, "field", f.name) for f in structure.fields if not f.lifted}
    return compared_values(structure, grid, fields)


def _variable(result: xr.Dataset, role: str, label: str) -> NDArray:
    """Return each member's last value. A variable's name may differ from its label."""
    matching = result.filter_by_attrs(role=role, long_name=label, statistic=None)
    return next(iter(matching.data_vars.values())).values[:, -1]
