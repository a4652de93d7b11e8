"""Some members of a run, made ready to run again: as they were, at half the step, or on a finer grid."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from math import ceil
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from msgen.errors import InputError
from msgen.kernels.layout import SHORTEST_LINE
from msgen.kernels.spectral.plans import radices_of
from msgen.runtime.convergence.reference import interpolate
from msgen.runtime.convergence.white import coupling
from msgen.runtime.ensemble.batch import Job
from msgen.runtime.ensemble.bridge import halved, on_other_grid
from msgen.runtime.ensemble.contents import Contents
from msgen.runtime.ensemble.members import Ensemble, ParameterGroups
from msgen.runtime.ensemble.noise import coarsen
from msgen.runtime.inputs.functions import takes_rng
from msgen.runtime.inputs.initial import InitialData, Key
from msgen.runtime.inputs.regrid import series_grid
from msgen.runtime.inputs.scope import Scope
from msgen.runtime.plan import RunPlan
from msgen.runtime.reuse import prepared
from msgen.runtime.setup import Setup
from msgen.schemes.grids.grid import Grid

_UNRELATED = 0.5  # the relative gap beyond which a random function has given two grids different data


def refined_count(cells: int, factor: float) -> int:
    """Return cells × factor, or one more to stay odd or even: some models are singular on one of the two."""
    refined = ceil(cells * factor)
    return refined + (refined - cells) % 2


def fast_count(least: float) -> int:
    """Return the first number of points from `least` on whose Fourier transforms are fast."""
    multiple = 8 if least > 48 else 4 if least > 8 else 1
    return next(n for n in count(multiple * ceil(least / multiple), multiple) if radices_of(n // multiple))


def finer_cells(grid: Grid, factor: float) -> tuple[int, ...]:
    """Return the cells of a grid that is at least so many times as fine in each direction."""
    if grid.space.is_fourier:
        return tuple(fast_count(cells * factor) for cells in grid.cells)
    return tuple(refined_count(cells, factor) for cells in grid.cells)


def repeated(plan: RunPlan, rows: Sequence[int]) -> RunPlan:
    """Return the plan of the members in these rows, which keeps their fields and integrals and no means."""
    job = plan.job
    quantities = [
        replace(quantity, kept=True, statistics=())
        for quantity in job.contents.quantities
        if quantity.role == "field" or (quantity.name in plan.integrands and not quantity.measure)
    ]
    setup = replace(job.setup, observe=replace(job.setup.observe, exact=None))
    again = _job(job, setup, replace(job.contents, quantities=tuple(quantities)), job.saves)
    # Every grid keeps the layout of the run's lanes, since the other would have to be compiled.
    again.alone = job.alone and min(setup.grid.shape, default=0) >= SHORTEST_LINE
    return replace(
        plan,
        job=again,
        problem=replace(plan.problem, exact=None),
        integrands={q.name: plan.integrands[q.name] for q in quantities if q.role != "field"},
        ensemble=plan.ensemble.only(rows),
        sweep=ParameterGroups({}, plan.sweep.groups[list(rows)]),
    )


def saving(plan: RunPlan, saves: NDArray) -> RunPlan:
    """Return a repeated plan that saves these steps, and ends with the last of them."""
    job = plan.job
    setup = replace(job.setup, steps=int(saves[-1]))
    return replace(plan, job=_job(job, setup, job.contents, saves))


def at_half_the_step(plan: RunPlan, increments: ArrayLike | None = None) -> RunPlan:
    """Return a repeated plan with half its step. `increments` are the user's, which may be finer still.

    What a step leaves unsolved must shrink with it, or no comparison would show it. So its equations are
    solved to round-off, and substeps, whose errors go as the cubes of their lengths, are halved too.
    """
    job = replace(plan.job, tolerance=None, strictness=2**3)
    setup = replace(job.setup, dt=job.setup.dt / 2, steps=2 * job.setup.steps)
    return replace(
        plan,
        job=_job(job, setup, job.contents, 2 * job.saves),
        problem=replace(plan.problem, dt=setup.dt),
        ensemble=_given_halves(plan, increments) or halved(plan.ensemble),
    )


def _given_halves(plan: RunPlan, increments: ArrayLike | None) -> Ensemble | None:
    """Return the members at half the step, if the user's own increments are fine enough for that."""
    members = plan.ensemble
    if increments is None or members.paths.truncate is not None:
        return None
    parts, left_over = divmod(np.shape(increments)[1], 2 * plan.problem.steps)
    if left_over:
        return None
    finest = np.asarray(increments)[list(members.numbers)].astype(float)
    paths = replace(members.paths, dt=members.paths.dt / 2, given=coarsen(finest, None, parts))
    return replace(members, paths=paths)


def on_finer_grid(plan: RunPlan, cells: tuple[int, ...]) -> RunPlan:
    """Return a repeated plan on other cells. Data that exist only at the points are interpolated."""
    job = plan.job
    structure = job.kernel.structure
    grid = job.setup.grid
    finer = replace(grid, cells=cells)
    members = plan.ensemble

    problem = replace(plan.problem, cells=cells)
    interpolated = _interpolated_data(plan, finer)
    if members.entries is not None:
        parameters = problem.parameters
        swept = {key: values[members.entries] for key, values in parameters.items() if np.ndim(values)}
        problem = replace(problem, parameters={**parameters, **swept})
    problem = replace(problem, initial={**problem.initial, **interpolated})
    members = replace(members, entries=np.arange(len(members)))  # the arrays now have just these members
    if any(noise.white for noise in structure.noises):
        members = on_other_grid(members, coupling(structure.independent, grid, finer))

    setup = prepared(structure, job.kernel.space, problem, plan.integrands)
    setup = replace(setup, steps=job.setup.steps)
    quantities = [replace(q, shape=finer.shape) if q.dims else q for q in job.contents.quantities]
    contents = replace(job.contents, quantities=tuple(quantities), shape=finer.shape)
    return replace(plan, job=_job(job, setup, contents, job.saves), problem=problem, ensemble=members)


def _job(job: Job, setup: Setup, contents: Contents, saves: NDArray) -> Job:
    """Return a new job of the same kernel, which does not look for the causes of errors or failures."""
    options = {name: getattr(job, name) for name in ("tolerance", "threads", "alone", "strictness")}
    return Job(job.kernel, setup, contents, saves, judging=False, **options)


def _interpolated_data(plan: RunPlan, finer: Grid) -> dict[Any, NDArray]:
    """Return the initial values that cannot be evaluated on the finer grid, for each member if they differ.

    Those are arrays, and functions that draw a number for each point or that fit one grid only.
    """
    problem = plan.problem
    if all(map(_is_formula, problem.initial.values())):
        return {}
    scope = Scope(plan.job.kernel.structure, problem)
    grid = plan.job.setup.grid
    evaluable = functions_fit(plan, finer)

    parts: dict[Any, list[NDArray]] = {}
    for rows in plan.all_batches():
        setup = plan.setup_of(rows)
        data = _sampled(plan, scope, grid, rows)
        for name, key in zip(problem.initial, data.given, strict=True):
            is_formula = key in data.formulas or series_grid(problem.initial[name]) is not None
            if not is_formula and not (evaluable and key in data.functions):
                values = grid.spread(data.arrays[key], len(rows))
                parts.setdefault(name, []).append(_moved(values, key, setup, finer))
    stacked = {name: np.concatenate(values) for name, values in parts.items()}
    return stacked if plan.job.setup.varied else {name: values[0] for name, values in stacked.items()}


def _is_formula(value: Any) -> bool:
    """Tell whether an initial value fits every grid, as an expression and a ground state's field do."""
    return (not callable(value) and np.ndim(value) == 0) or series_grid(value) is not None


def _sampled(plan: RunPlan, scope: Scope, grid: Grid, rows: range, **changes: Any) -> InitialData:
    """Return the initial data of the members in these rows, on any grid."""
    entries, seeds = plan.ensemble.only(rows).starts()
    return InitialData(scope.of(entries, ()), grid, replace(plan.problem, **changes), entries, seeds)


@np.errstate(all="ignore")
def functions_fit(plan: RunPlan, finer: Grid) -> bool:
    """Tell whether the Python functions among the initial data mean the same on the finer grid.

    Each must repeat its values when it is called again. A random one must also draw as many numbers on both
    grids. They share a generator, so they are judged together.
    """
    scope = Scope(plan.job.kernel.structure, plan.problem)
    functions = {name: value for name, value in plan.problem.initial.items() if callable(value)}
    setup = plan.job.setup
    first, again = (_sampled(plan, scope, setup.grid, range(1), initial=functions) for _ in range(2))
    try:
        fine = _sampled(plan, scope, finer, range(1), initial=functions)
    except InputError:
        return False
    states = [[each.bit_generator.state for each in data.generators] for data in (first, fine)]
    if states[0] != states[1]:
        return False
    for key, function in first.functions.items():
        values = first.arrays[key]
        if not np.array_equal(values, again.arrays[key]):
            return False
        if takes_rng(function):
            gap = fine.arrays[key] - _moved(values, key, setup, finer)
            if np.linalg.norm(gap) > _UNRELATED * np.std(fine.arrays[key]) * gap.size**0.5 + _round_off(
                values
            ):
                return False
    return True


def _round_off(values: NDArray) -> float:
    return 1e-12 * float(np.linalg.norm(values))


def _moved(values: NDArray, key: Key, setup: Setup, finer: Grid) -> NDArray:
    """Return the initial values (members, *points) of a field or of its velocity on the finer grid."""
    field, order = key
    parts = []
    for component, part in zip(field.components, (values.real, values.imag), strict=False):
        if order:  # a velocity has no jump
            parts.append(setup.grid.interpolate(part, finer, setup.inputs.parity(component)))
        else:
            parts.append(interpolate(part, setup.grid, finer, setup, component))
    return parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1]
