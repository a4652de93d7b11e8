"""One problem solved at several steps or on several grids, on the same Brownian paths."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp
import xarray as xr
from numpy.typing import NDArray

from msgen.errors import InputError
from msgen.runtime.convergence.levels import Levels
from msgen.runtime.convergence.orders import Errors, strong_errors, weak_errors
from msgen.runtime.convergence.reference import ExactReference, interpolate
from msgen.runtime.ensemble.noise import checked_seed
from msgen.runtime.inputs.grid import make_grid
from msgen.runtime.inputs.scope import Scope
from msgen.runtime.observing.exact import norm, relative_error
from msgen.runtime.problem import Problem, whole_number
from msgen.runtime.request import check_problem
from msgen.runtime.setup import Setup, prepare
from msgen.schemes.grid import Grid
from msgen.schemes.tableau import Fourier
from msgen.symbolic.structure import Structure

if TYPE_CHECKING:
    from msgen.codegen.kernel import Kernel

MAX_LEVELS = 16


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
    """`run` is Solver.run, and `translate` puts observables into the jet's symbols. See Solver.converge."""
    structure, space, levels = kernel.structure, kernel.space, whole_number("levels", levels)
    reference = _checked(problem, refine, levels, reference)
    members = (32 if structure.noises else 1) if members is None else whole_number("members", members)
    seed = checked_seed(seed)

    problems = [_refined(kernel, problem, refine, 2**level) for level in range(levels)]
    setup = prepare(structure, space, problems[-1] if reference == "exact" else problem, {})
    observables = observables or _squares(structure, setup)
    densities = translate(observables)
    exact = ExactReference(setup, densities) if reference == "exact" else None
    if exact is None or len(exact.densities) < len(densities):
        # Near enough to the truth to move a fitted order by less than 0.1.
        factor = 8 if refine == "dt" else 2 if isinstance(space, Fourier) else 4
        problems.append(_refined(kernel, problem, refine, factor * 2 ** (levels - 1)))
    grids = [make_grid(Scope(structure, level), space, level) for level in problems]
    runs = Levels(kernel, partial(run, observables=observables), problems, grids, members, progress)

    chunks = []
    for rows in runs.chunks():
        results = runs.run(rows, seed, keep="fields" if exact is None else "integrals")
        if exact is None:
            strong, known = _against_finest(structure, setup, grids, results), dict[str, NDArray]()
        else:
            norms, known = exact(results[-1]["W"].values[:, -1])
            strong = [*(result["error"].values[:, -1] for result in results[:levels]), norms]
        series = [[_variable(result, "observable", name) for result in results] for name in densities]
        pairs = zip(densities, series, strict=True)
        chunks.append([strong, *([*values[:levels], known.get(name, values[-1])] for name, values in pairs)])

    finished = runs.finished()
    counts = [(level.steps,) for level in problems] if refine == "dt" else [grid.cells for grid in grids]
    extent = problem.t_end if refine == "dt" else grids[0].lengths[0]
    sizes = extent / np.array([count[0] for count in counts[:levels]])
    # For the solution and then for each observable: a row for each level, and last one of the reference.
    solution, *integrals = np.concatenate(chunks, axis=2)[..., finished]
    weak = [weak_errors(sizes, values[:-1], values[-1]) for values in integrals]
    return Study(
        structure.name,
        f"space={space!r}, time={kernel.time!r}",
        refine,
        reference,
        sizes,
        tuple(counts[:levels]),
        int(finished.sum()),
        int((~finished).sum()),
        seed,
        strong_errors(sizes, solution[:-1], solution[-1]),
        dict(zip(densities, weak, strict=True)),
        tuple(runs.warnings()),
    )


def _checked(problem: Problem, refine: str, levels: int, reference: str | None) -> str:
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
        if refine == "cells" and not isinstance(value, sp.Basic) and np.ndim(value):
            raise InputError(
                f"The initial value of {key} is an array, which fits one grid only. To refine the cells, "
                "give an expression or a function."
            )
    return reference or ("finest" if problem.exact is None else "exact")


def _refined(kernel: "Kernel", problem: Problem, refine: str, factor: int) -> Problem:
    if refine == "dt":
        return replace(problem, dt=problem.dt / factor)

    # Some models are singular on even grids, so odd ones stay odd.
    cells = make_grid(Scope(kernel.structure, problem), kernel.space, problem).cells
    return replace(problem, cells=tuple(count * factor | count % 2 for count in cells))


@np.errstate(all="ignore")
def _against_finest(
    structure: Structure, setup: Setup, grids: list[Grid], results: list[xr.Dataset]
) -> list[NDArray]:
    """Each member's relative error at each level, and then its norm in the last run."""
    compared, fine = _compared(structure), _components(structure, results[-1])
    jumps, gauges = setup.stepper_arguments["jumps"][:, compared], setup.gauges[compared]
    errors = []
    for grid, result in zip(grids[:-1], results, strict=False):
        reference = interpolate(fine, grids[-1], grid, jumps)
        errors.append(relative_error(grid, _components(structure, result), reference, gauges))
    return [*errors, norm(grids[-1], fine)]


def _compared(structure: Structure) -> list[int]:
    """The components of the saved fields that evolve."""
    saved = [field.components for field in structure.fields if not field.lifted]
    evolving = [group for group in saved if set(group) & set(structure.evolving)]
    return [a for group in evolving or saved for a in group]


def _squares(structure: Structure, setup: Setup) -> dict[str, sp.Expr]:
    """A field with a jump is passed over: the quadrature's error in its square would hide the scheme's."""
    compared, jumps = _compared(structure), setup.stepper_arguments["jumps"]
    chosen = [a for a in compared if not jumps[:, a].any()] or compared
    return {f"{structure.names[a]}**2": structure.z[a] ** 2 for a in chosen[:3]}


def _components(structure: Structure, result: xr.Dataset) -> NDArray:
    values = {f.components: _variable(result, "field", f.name) for f in structure.fields if not f.lifted}
    parts = {a: part for rows, v in values.items() for a, part in zip(rows, (v.real, v.imag), strict=False)}
    return np.stack([parts[a] for a in _compared(structure)], axis=1)


def _variable(result: xr.Dataset, role: str, label: str) -> NDArray:
    """Each member's last value. A variable's name may differ from its label."""
    found = result.filter_by_attrs(role=role, long_name=label, statistic=None)
    return next(iter(found.data_vars.values())).values[:, -1]
