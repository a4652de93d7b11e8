"""One problem solved at several steps or on several grids, on the same Brownian paths."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
import sympy as sp
import xarray as xr
from numpy.typing import NDArray

from msgen.errors import InputError, MsgenWarning, RunError
from msgen.runtime.exact import relative_error
from msgen.runtime.grid import Grid, make_grid
from msgen.runtime.noise import Paths, checked_seed, draw_seed
from msgen.runtime.orders import Errors, strong_errors, weak_errors
from msgen.runtime.problem import Problem, is_sequence
from msgen.runtime.reference import ExactIntegrals, interpolate
from msgen.runtime.run import check_count, check_problem
from msgen.runtime.scope import Scope
from msgen.runtime.setup import prepare
from msgen.schemes.tableau import Fourier
from msgen.symbolic.structure import Structure

MAX_LEVELS = 16
_CHUNK = 2**23  # members are taken as many at a time as need about this many numbers
_MOST_INCREMENTS = 2**28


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
    seed: int
    strong: Errors
    weak: Mapping[str, Errors]
    warnings: tuple[str, ...]


def study(
    solver: Any,
    problem: Problem,
    refine: str,
    levels: int,
    members: int | None,
    seed: int | None,
    reference: str | None,
    observables: Mapping[str, Any] | None,
    progress: Callable[[int, int], object] | None,
    **options: Any,
) -> Study:
    """The arguments are those of `converge`. The `options` go to every run."""
    structure, space = solver._structure, solver._kernel.space
    reference = _checked(problem, refine, levels, reference)
    members = (32 if structure.noises else 1) if members is None else members
    check_count("members", members)
    seed = draw_seed() if seed is None else checked_seed(seed)
    observables = observables or {
        f"{structure.names[a]}**2": structure.z[a] ** 2 for a in _compared(structure)[:3]
    }
    densities = solver._translated(observables)

    problems = [_refined(problem, refine, 2**level) for level in range(levels)]
    setup = prepare(structure, space, problems[-1] if reference == "exact" else problem, {})
    exact = ExactIntegrals(setup, densities) if reference == "exact" else None
    if exact is None or len(exact.densities) < len(densities):
        # Near enough to the truth to move a fitted order by less than 0.1.
        factor = 8 if refine == "dt" else 2 if isinstance(space, Fourier) else 4
        problems.append(_refined(problem, refine, factor * 2 ** (levels - 1)))
    grids = [make_grid(Scope(structure, level), space, level) for level in problems]
    runs = _Runs(solver, problems, grids, members, progress, options | {"observables": observables})

    errors, values, truth = [], {name: [] for name in densities}, {name: [] for name in densities}  # type: ignore[var-annotated]
    for rows in runs.chunks():
        results = runs.run(rows, seed, keep="fields" if exact is None else "integrals")
        if exact is None:
            compared, fine = _compared(structure), _components(structure, results[-1])
            jumps, gauges = setup.stepper_arguments["jumps"][:, compared], setup.gauges[compared]
            errors.append([
                relative_error(grid, _components(structure, result), interpolate(fine, grids[-1], grid, jumps), gauges)
                for grid, result in zip(grids[:levels], results, strict=False)
            ])  # fmt: skip
        else:
            errors.append([result["error"].values[:, -1] for result in results[:levels]])
        known = {} if exact is None else exact(results[-1]["W"].values[:, -1])
        for name in densities:
            series = [_variable(result, "observable", name) for result in results]
            values[name].append(series[:levels])
            truth[name].append(known.get(name, series[-1]))

    finished = runs.finished()
    counts = [
        (level.steps,) if refine == "dt" else grid.cells for level, grid in zip(problems, grids, strict=True)
    ]
    sizes = (problem.t_end if refine == "dt" else grids[0].lengths[0]) / np.array(
        [n[0] for n in counts[:levels]]
    )
    weak = {
        name: weak_errors(sizes, np.hstack(values[name])[:, finished], np.hstack(truth[name])[finished])
        for name in densities
    }
    return Study(
        structure.name,
        f"space={space!r}, time={solver._kernel.time!r}",
        refine,
        reference,
        sizes,
        tuple(counts[:levels]),
        int(finished.sum()),
        seed,
        strong_errors(sizes, np.hstack(errors)[:, finished]),
        weak,
        tuple(runs.warnings()),
    )


def _checked(problem: Problem, refine: str, levels: int, reference: str | None) -> str:
    check_problem(problem)
    check_count("levels", levels)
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
                f"The initial value of {key} is an array, which fits one grid only. To refine the cells, give "
                "an expression or a function."
            )
    return reference or ("finest" if problem.exact is None else "exact")


def _refined(problem: Problem, refine: str, factor: int) -> Problem:
    if refine == "dt":
        return replace(problem, dt=problem.dt / factor)

    def more(count: Any) -> int:
        return int(count * factor | count % 2)  # some models are singular on even grids, so odd ones stay odd

    cells: Any = problem.cells
    if isinstance(cells, Mapping):
        return replace(problem, cells={key: more(count) for key, count in cells.items()})
    return replace(problem, cells=tuple(map(more, cells)) if is_sequence(cells) else more(cells))


def _compared(structure: Structure) -> list[int]:
    """The components of the saved fields that evolve."""
    saved = [field.components for field in structure.fields if not field.lifted]
    evolving = [group for group in saved if set(group) & set(structure.evolving)]
    return [a for group in evolving or saved for a in group]


def _components(structure: Structure, result: xr.Dataset) -> NDArray:
    parts = {}
    for field in (field for field in structure.fields if not field.lifted):
        values = _variable(result, "field", field.name)
        parts |= dict(zip(field.components, (values.real, values.imag), strict=False))
    return np.stack([parts[a] for a in _compared(structure)], axis=1)


def _variable(result: xr.Dataset, role: str, label: str) -> NDArray:
    """Each member's last value. A variable's name may differ from its label."""
    found = (
        v
        for v in result.data_vars.values()
        if (v.attrs.get("role"), v.attrs.get("long_name")) == (role, label)
    )
    return next(variable for variable in found if "member" in variable.dims).values[:, -1]


class _Runs:
    """Every level on a few members at a time, so that memory does not grow with the members."""

    def __init__(
        self,
        solver: Any,
        problems: list[Problem],
        grids: list[Grid],
        members: int,
        progress: Callable[[int, int], object] | None,
        options: dict[str, Any],
    ) -> None:
        self._solver, self._problems, self._grids, self._options = solver, problems, grids, options
        self._channels = sum(noise.channels for noise in solver._structure.noises)
        self._costs = [prod(grid.shape) // prod(grids[0].shape) for grid in grids]
        self._progress, self._done = progress, 0
        self._total = members * sum(
            cost * level.steps for cost, level in zip(self._costs, problems, strict=True)
        )
        self._failed = np.zeros((len(problems), members), bool)
        self._warnings: dict[str, dict[str, None]] = {}
        if problems[-1].steps * self._channels > _MOST_INCREMENTS:
            raise InputError(
                f"The finest run would take {problems[-1].steps:,} steps, whose increments do not fit in memory. "
                "Use fewer levels, a larger dt or a shorter t_end."
            )

    def chunks(self) -> list[range]:
        members, batch = self._failed.shape[1], self._solver._kernel.batch
        each = self._problems[-1].steps * self._channels + 4 * self._solver._structure.jet.size * prod(
            self._grids[-1].shape
        )
        size = max(1, _CHUNK // each)
        size = size // batch * batch or min(batch, 8 * size)
        return [range(first, min(members, first + size)) for first in range(0, members, size)]

    def run(self, rows: range, seed: int, keep: str) -> list[xr.Dataset]:
        """The finest level draws the increments, and the others add them up. It goes first, so that a study
        which cannot fit is refused at once."""
        finest, results = self._problems[-1], []
        increments = Paths(self._channels, finest.dt, seed).increments(rows, 0, finest.steps)
        for level, problem in reversed(list(enumerate(self._problems))):
            shape = len(rows), problem.steps, finest.steps // problem.steps, self._channels

            def progress(done: int, total: int, cost: int = self._costs[level]) -> None:
                if self._progress is not None:
                    self._progress(self._done + cost * done, self._total)

            with warnings.catch_warnings():
                warnings.simplefilter("ignore", MsgenWarning)
                result = self._solver.run(
                    problem,
                    increments=increments.reshape(shape).sum(axis=2),
                    keep=keep,
                    progress=progress,
                    **self._options,
                )
            self._done += self._costs[level] * len(rows) * problem.steps
            self._failed[level, rows] = result["status"].values > 0
            for message in result.attrs["warnings"].splitlines():
                self._warnings.setdefault(message, {})[self._name(level)] = None
            results.insert(0, result)
        return results

    def _name(self, level: int) -> str:
        return f"dt = {self._problems[level].dt:g} on {' × '.join(map(str, self._grids[level].cells))} cells"

    def _failures(self) -> str:
        return "; ".join(
            f"{row.sum()} at {self._name(level)}" for level, row in enumerate(self._failed) if row.any()
        )

    def finished(self) -> NDArray:
        if self._failed.any(axis=0).all():
            raise RunError(
                f"No member finished at every level. Failed: {self._failures()}. Start from a smaller dt."
            )
        return ~self._failed.any(axis=0)

    def warnings(self) -> list[str]:
        messages = [
            message
            if len(levels) == len(self._problems)
            else f"At {', and '.join(reversed(levels))}: {message}"
            for message, levels in self._warnings.items()
        ]
        if failed := self._failed.any(axis=0).sum():
            messages.append(
                f"{failed} of {self._failed.shape[1]} members failed ({self._failures()}) and are left out at every "
                "level, which may flatter the errors. Start from a smaller dt."
            )
        return messages
