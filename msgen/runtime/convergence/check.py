"""The error of a run, estimated by repeating a few of its members on their own paths.

Each runs three times: as it was, at half the step, and at half the step on a finer grid. The first gap
measures the error of the step, and the second that of the grid. The finer grid takes the shorter step because
a step that is stable on one grid need not be so on the next.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from math import prod, sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from msgen.errors import FailureWarning, GridWarning, InputError, Notice, StepWarning
from msgen.runtime.convergence.finer import at_half_the_step, finer_cells, on_finer_grid, repeated
from msgen.runtime.convergence.lockstep import Frames, member_steps, side_by_side, working_bytes
from msgen.runtime.convergence.reference import at_points, compared_values, difference
from msgen.runtime.ensemble.batch import Arrays
from msgen.runtime.ensemble.members import ParameterGroups
from msgen.runtime.ensemble.statistics import Grouped, Moments
from msgen.runtime.inputs.fields import velocity_names
from msgen.runtime.machine import require_memory
from msgen.runtime.observing.exact import norm
from msgen.runtime.plan import RunPlan
from msgen.runtime.recording.outline import Variables
from msgen.runtime.request import Request
from msgen.schemes.advice import kind_of_noise
from msgen.schemes.grids.grid import Grid
from msgen.schemes.scheme import NoiseKind

SATURATED = 0.3  # a relative gap of this size says only that two solutions have parted
_HIGHEST_ORDER = 3  # that is trusted between two levels; stiffness and kinks lower any higher one
_NEAR_ZERO = 0.01  # of the norms before and after: the least by which a passing zero's error is divided
_FEW = 128  # members; in a smaller run, up to _MOST values of a sweep have a member checked
_MOST = 32  # members that are checked


class Factors(NamedTuple):
    """What turns the gap between two levels into the error of the coarser one."""

    of_paths: float
    of_means: float


@dataclass(eq=False)
class Integral:
    """An integral in the checked members, and its estimated errors. Each is (members, times)."""

    values: NDArray
    by_step: NDArray
    by_grid: NDArray


@dataclass(eq=False)
class Estimate:
    """What a check has found. The arrays have a row for each member that was checked."""

    times: NDArray
    groups: NDArray  # of a sweep
    weights: NDArray  # for how many members of the run each stands
    by_step: NDArray  # (members, times): the relative error, or NaN once the member has failed
    by_grid: NDArray  # likewise. Both are infinite once only a finer run has failed.
    sizes: NDArray  # (members, times): the norm of the solution
    integrals: dict[str, Integral]
    notices: list[Notice] = field(default_factory=list)
    with_velocities: "Estimate | None" = None  # the errors of the whole state, if it has velocities

    def at(self, times: NDArray, notices: list[Notice]) -> "Estimate":
        """Return the estimate at some of its times, which are given by their places."""
        integrals = {
            name: Integral(each.values[:, times], each.by_step[:, times], each.by_grid[:, times])
            for name, each in self.integrals.items()
        }
        arrays = {name: getattr(self, name)[..., times] for name in ("times", "by_step", "by_grid", "sizes")}
        whole = self.with_velocities and self.with_velocities.at(times, [])
        return replace(self, **arrays, integrals=integrals, notices=notices, with_velocities=whole)

    @property
    def is_sound(self) -> NDArray:
        """For each member, whether it reached the end in all of its repeats."""
        return np.isfinite(self.by_step[:, -1]) & ~np.isinf(self.by_grid[:, -1])

    def only(self, members: NDArray) -> "Estimate":
        """Return the estimate from the members with a true flag."""
        integrals = {
            name: Integral(each.values[members], each.by_step[members], each.by_grid[members])
            for name, each in self.integrals.items()
        }
        arrays = {
            name: getattr(self, name)[members]
            for name in ("groups", "weights", "by_step", "by_grid", "sizes")
        }
        whole = self.with_velocities and self.with_velocities.only(members)
        return replace(self, **arrays, integrals=integrals, with_velocities=whole)

    @property
    def finished(self) -> NDArray:
        """For each member, whether it reached the end with the run's own step and grid."""
        return ~np.isnan(self.by_step[:, -1])

    @property
    def step_error(self) -> NDArray:
        return self._root_mean_square(self.by_step)

    @property
    def grid_error(self) -> NDArray:
        return self._root_mean_square(self.by_grid)

    @np.errstate(all="ignore")
    def _root_mean_square(self, errors: NDArray) -> NDArray:
        """Members that fail are left out, as from the means. If all do, each counts while it lasts."""
        counted = ~np.isnan(errors)
        if self.finished.any():
            counted &= self.finished[:, None]
        weights = self.weights[:, None] * counted
        return np.sqrt((weights * np.where(counted, errors, 0) ** 2).sum(axis=0) / weights.sum(axis=0))

    def moments(self, values: NDArray, group: int) -> Moments:
        """Return the moments of some values (members, times) over one group's members that finished."""
        return Moments.of(values[self.finished & (self.groups == group)])


class Comparison(NamedTuple):
    """Some levels of some members at some times. Its arrays of fields have those two as one first axis."""

    frames: Frames
    values: list[NDArray]  # the compared components in each level
    differences: list[NDArray]  # of each level but the last from the next, on its own grid
    gaps: NDArray  # (levels, members, times): the norm of each level's difference from the one before
    norms: NDArray  # likewise, of each level

    def at(self, time: int) -> "Comparison":
        """Return a copy of the comparison at one of its times."""
        every = slice(time, None, self.norms.shape[2])
        values = [of_level[every].copy() for of_level in self.values]
        differences = [of_level[every].copy() for of_level in self.differences]
        frames = self.frames._replace(values=[])
        return Comparison(frames, values, differences, self.gaps[..., every], self.norms[..., every])


@np.errstate(all="ignore")
def compare(levels: Sequence[RunPlan], frames: Frames) -> Comparison:
    """Return how what each level has saved differs from what the next has."""
    structure = levels[0].job.kernel.structure
    grids = [level.job.setup.grid for level in levels]
    values = []
    for level, grid, saved in zip(levels, grids, frames.values, strict=True):
        fields = {q.label: saved[q.name] for q in level.job.contents.quantities if q.role == "field"}
        stacked = {label: array.reshape(-1, *array.shape[2:]) for label, array in fields.items()}
        values.append(compared_values(structure, grid, stacked))
    differences = [
        difference(structure, frames.setup, grids[i], values[i], grids[i + 1], values[i + 1])
        for i in range(len(levels) - 1)
    ]
    norms = list(map(norm, grids, values))
    gaps = [np.zeros_like(norms[0]), *map(norm, grids, differences)]
    shape = (len(levels), frames.rows.stop - frames.rows.start, -1)
    return Comparison(frames, values, differences, np.reshape(gaps, shape), np.reshape(norms, shape))


@np.errstate(all="ignore")
def _compare_velocities(levels: Sequence[RunPlan], frames: Frames) -> tuple[NDArray, NDArray]:
    """Return the gaps and the norms, as in a Comparison, of the saved velocities."""
    grids = [level.job.setup.grid for level in levels]
    names = {q.label: q.name for q in levels[0].job.contents.quantities if q.role == "field"}
    values: list[list[NDArray]] = [[] for _ in levels]
    parities = []
    for label, of_field in velocity_names(levels[0].job.kernel.structure).items():
        for component, part in zip(of_field.components, (np.real, np.imag), strict=False):
            parities.append(frames.setup.inputs.parity(component))
            for grid, saved, of_level in zip(grids, frames.values, values, strict=True):
                velocity = saved[names[label]]
                of_level.append(at_points(grid, part(velocity.reshape(-1, *velocity.shape[2:]))))
    norms = [norm(grid, np.stack(of_level, axis=1)) for grid, of_level in zip(grids, values, strict=True)]
    gaps = [np.zeros_like(norms[0])]
    for (grid, own), (finer, others) in pairwise(zip(grids, values, strict=True)):
        if finer != grid:
            others = [finer.interpolate(v, grid, parity) for v, parity in zip(others, parities, strict=True)]
        gaps.append(norm(grid, np.stack(own, axis=1) - np.stack(others, axis=1)))
    shape = (len(levels), frames.rows.stop - frames.rows.start, -1)
    return np.reshape(gaps, shape), np.reshape(norms, shape)


class Check:
    """The repeats of some rows of a run. Making it refuses a check that cannot fit in memory."""

    def __init__(
        self, plan: RunPlan, request: Request, rows: Sequence[int] | None = None, of_grid: bool = True
    ) -> None:
        self._plan = plan
        self._request = request
        self.notices: list[Notice] = []
        self.rows = checked_rows(plan, checked_count(plan)) if rows is None else rows
        as_run = repeated(plan, self.rows)
        self.levels = [as_run, at_half_the_step(as_run, request.increments)]
        grid = plan.job.setup.grid
        if grid.cells and of_grid:
            is_dear = len(grid.cells) == 3 or _has_white_noise(plan)
            self._add_finer_grid(finer_cells(grid, 4 / 3 if is_dear else 3 / 2))
        self.steps = member_steps(self.levels)

    def _add_finer_grid(self, cells: tuple[int, ...]) -> None:
        job = self._plan.job
        shape = [count * len(job.setup.grid.nodes) for count in cells]
        size = working_bytes(self.levels) + job.kernel.working_bytes(shape)
        require_memory(size, f"the check's repeats on up to {prod(shape):,} points", "Use fewer cells.")
        try:
            self.levels.append(on_finer_grid(self.levels[-1], cells))
        except InputError as error:
            text = f"grid_error is NaN, because the problem cannot be set up on a finer grid. {error}"
            self.notices.append(Notice(GridWarning, text))

    def measure(
        self,
        progress: Callable[[int], object],
        look: Callable[[Comparison], object] = lambda _: None,
        of_run: Arrays | None = None,
    ) -> Estimate:
        """Run the repeats, and return the errors. `look` is shown all that they save.

        `of_run` is what the run has kept of all its members. If that is enough, it spares the first repeat.
        """
        names = [quantity.name for quantity in self.levels[0].job.contents.quantities]
        known = None
        if of_run is not None and of_run.keys() >= set(names):
            known = {name: of_run[name][list(self.rows)] for name in names}
        job = self._plan.job
        shape = (len(self.levels), len(self.rows), len(job.saves))
        gaps = np.zeros(shape)  # of each level from the one before
        norms = np.zeros(shape)
        has_velocities = bool(velocity_names(job.kernel.structure))
        of_velocities = np.zeros((2, *shape))  # their gaps and their norms
        integrals = {name: np.zeros(shape) for name in self.levels[0].integrands}
        for frames in side_by_side(self.levels, self._request, progress, known):
            where = (slice(None), frames.rows, frames.times)
            comparison = compare(self.levels, frames)
            gaps[where] = comparison.gaps
            norms[where] = comparison.norms
            if has_velocities:
                of_velocities[:, :, frames.rows, frames.times] = _compare_velocities(self.levels, frames)
            for name, values in integrals.items():
                values[where] = [of_level[name] for of_level in frames.values]
            look(comparison)

        estimate = self._extrapolated(gaps, norms, integrals)
        if has_velocities:
            whole_gaps, whole_norms = np.hypot([gaps, norms], of_velocities)
            estimate.with_velocities = self._extrapolated(whole_gaps, whole_norms, {})
        estimate.notices = self.notices + _doubts(estimate, _has_white_noise(self._plan))
        return estimate

    @np.errstate(all="ignore")
    def _extrapolated(self, gaps: NDArray, norms: NDArray, integrals: Arrays) -> Estimate:
        """Return the errors that follow from what the levels gave, each as (levels, members, times)."""
        setup = self._plan.job.setup
        of_step = step_factors(self._plan)
        of_grid = self._grid_factors()
        errors = _relative(gaps, norms)
        has_finer_grid = len(self.levels) == 3
        unmeasured = np.full(gaps.shape[1:], np.nan if setup.grid.cells else 0.0)
        groups = self.levels[0].sweep.groups
        return Estimate(
            times=setup.t_start + self._plan.job.saves * setup.dt,
            groups=groups,
            weights=np.bincount(self._plan.sweep.groups)[groups] / np.bincount(groups)[groups],
            by_step=of_step.of_paths * errors[1],
            by_grid=of_grid.of_paths * errors[2] if has_finer_grid else unmeasured,
            sizes=norms[-1],
            integrals={
                name: Integral(
                    values=values[0],
                    by_step=of_step.of_means * (values[0] - values[1]),
                    by_grid=of_grid.of_means * (values[1] - values[-1]),
                )
                for name, values in integrals.items()
            },
        )

    def _grid_factors(self) -> Factors:
        coarse: Grid = self.levels[0].job.setup.grid
        fine: Grid = self.levels[-1].job.setup.grid
        if coarse == fine:
            return Factors(1, 1)
        ratio = min(np.divide(fine.cells, coarse.cells))
        if _has_white_noise(self._plan):
            return Factors(_if_independent(ratio, 1 / 2), _if_aligned(ratio, 1))
        factor = _if_aligned(ratio, min(coarse.space.order_in_space, _HIGHEST_ORDER))
        return Factors(factor, factor)


def _has_white_noise(plan: RunPlan) -> bool:
    return any(noise.white for noise in plan.job.kernel.structure.noises)


def _if_aligned(ratio: float, order: float) -> float:
    """Return 1/(1 − ρ⁻ᵖ), which is Richardson's factor: the errors of all levels point the same way."""
    return 1 / (1 - ratio**-order)


def _if_independent(ratio: float, order: float) -> float:
    """Return 1/√(1 − ρ⁻²ᵖ): what one refinement changes is independent of what the next does."""
    return 1 / sqrt(1 - ratio ** (-2 * order))


def step_factors(plan: RunPlan) -> Factors:
    """Return the factors for halving the step, from the scheme's order on this model.

    Where a noise does not commute, its share of the error is independent from level to level. The drift's
    share is aligned and of order 2 or more, and a mean's bias is of order 1 or 2.
    """
    if _has_white_noise(plan):  # the modes that the step does not resolve leave a bias of order 1/2 to 1
        return Factors(_if_aligned(2, 3 / 4), _if_aligned(2, 3 / 4))
    kernel = plan.job.kernel
    noise = kind_of_noise(kernel.structure)
    order = kernel.time.strong_order(kernel.structure, noise)
    of_order_1_or_2 = _if_aligned(2, 3 / 2)
    if order is None:
        return Factors(of_order_1_or_2, of_order_1_or_2)
    if noise in (NoiseKind.ABSENT, NoiseKind.COMMUTES_WITH_DRIFT):
        factor = _if_aligned(2, min(float(order), _HIGHEST_ORDER))
        return Factors(factor, factor)
    drift = _if_aligned(2, 2 if order <= 1 else _HIGHEST_ORDER)
    return Factors(max(_if_independent(2, float(order)), drift), of_order_1_or_2)


@np.errstate(all="ignore")
def _relative(gaps: NDArray, norms: NDArray) -> NDArray:
    """Return the gaps (levels, members, times) over the solution's norm in the finest level that has one.

    A standing wave passes through zero, where no relative error is small. So the norm counts as at least a
    hundredth of what it was before and will be after.
    """
    failed = np.isnan(norms)
    size = norms[0]
    for finer in norms[1:]:
        size = np.where(np.isnan(finer), size, finer)
    before = np.fmax.accumulate(size, axis=1)
    after = np.fmax.accumulate(size[:, ::-1], axis=1)[:, ::-1]
    size = np.maximum(size, _NEAR_ZERO * np.minimum(before, after))
    errors = gaps / np.where(size > 0, size, 1)
    errors[:, :, 0] = 0  # the initial data are exact at the points
    errors[np.logical_or.accumulate(failed)] = np.inf
    errors[:, failed[0]] = np.nan
    return errors


def _doubts(estimate: Estimate, has_white_noise: bool) -> list[Notice]:
    """Return the reasons why the estimate is no more than a lower bound."""
    step_error = estimate.step_error
    grid_error = estimate.grid_error
    unbounded = np.isinf(step_error) | np.isinf(grid_error)
    if unbounded.any():
        text = (
            f"A member that the check repeated more finely failed by t = {estimate.times[unbounded][0]:g}, "
            "although the run itself went on. The run may have stepped over a blow-up, and its error is "
            "given as infinite from then on. msgen.solve looks for the cause."
        )
        return [Notice(FailureWarning, text)]
    if has_white_noise and (np.fmax(step_error, grid_error) > SATURATED).any():
        text = (
            f"The error of the paths passes {SATURATED:.0%}, as is usual with white noise. Judge each mean "
            "by its NAME_step_bias and NAME_grid_bias instead. One whose grid bias does not fall with more "
            "cells has no limit, and the cells are then a part of the model."
        )
        return [Notice(GridWarning, text)]
    notices = []
    for category, errors, name, remedy in [
        (StepWarning, step_error, "step_error", "a smaller dt"),
        (GridWarning, grid_error, "grid_error", "more cells"),
    ]:
        parted = errors > SATURATED
        if parted.any():
            text = (
                f"{name} passes {SATURATED:.0%} at t = {estimate.times[parted][0]:g}. From then on the "
                f"members are far from the true solution on their paths, and the error may be larger still. "
                f"Use {remedy}. With chaos only means converge: judge those by their bias."
            )
            notices.append(Notice(category, text))
    return notices


def checked_count(plan: RunPlan) -> int:
    """Return how many members to check. Each costs 6 to 8 runs of a member, and 256 may cost a quarter more.

    In one dimension, 8 members cost no more than one. White noise is dear to put on a finer grid.
    """
    members = len(plan.ensemble)
    structure = plan.job.kernel.structure
    if not (structure.noises or plan.job.setup.varied):
        return 1  # all are alike
    count = 8
    if structure.jet.dimension > 1:
        count = 3 if _has_white_noise(plan) else 6 if structure.jet.dimension == 2 else 4
    count *= max(1, members // 500)
    if members < _FEW:
        count = max(count, len(plan.sweep))
    if structure.jet.dimension == 0:
        return min(members, max(_MOST, members // 32))
    return min(members, count, _MOST)


def checked_rows(plan: RunPlan, count: int) -> list[int]:
    """Return so many rows. They cover a sweep from its lowest values to its highest, and arrays evenly."""
    sweep: ParameterGroups = plan.sweep
    members = len(plan.ensemble)
    count = min(count, members)
    if len(sweep) == 1:
        return list(range(count)) if plan.ensemble.entries is None else _evenly(members, count).tolist()
    in_order = np.lexsort(list(sweep.values.values())[::-1])
    groups = in_order[_evenly(len(sweep), min(count, len(sweep)))]
    rows = []
    for place, group in enumerate(groups):
        own = np.flatnonzero(sweep.groups == group)
        share = min(len(own), len(range(place, count, len(groups))))
        # With shared paths, each value begins at another, so that the sample has several.
        rows += np.roll(own, -place * share)[:share].tolist()
    return sorted(rows)


def _evenly(total: int, count: int) -> NDArray:
    return np.linspace(0, total - 1, count).round().astype(int)


@np.errstate(all="ignore")
def _unseen_spread(checked: Moments, of_run: Moments | None) -> NDArray | float:
    """Return how many times as widely the run's members are spread as the checked ones, and at least 1.

    Members that miss the tail of an integral miss that of its error too, so they understate its scatter.
    """
    if of_run is None or min(checked.count, of_run.count) < 2:
        return 1.0
    ratio = np.sqrt((of_run.squares / (of_run.count - 1)) / (checked.squares / (checked.count - 1)))
    return np.where(np.isfinite(ratio) & (ratio > 1), ratio, 1.0)


def result_variables(estimate: Estimate, plan: RunPlan, of_run: Grouped) -> Variables:
    """Return the variables that a checked result gains. Their names give way to all others."""
    contents = plan.job.contents
    taken = {
        *contents.space,
        *contents.extra.values(),
        *(n for pair in contents.swept.values() for n in pair),
    }
    taken.update(name for q in contents.quantities for name in (q.name, *q.statistics))
    variables: Variables = {}

    def add(name: str, dims: tuple[str, ...], values: NDArray, attrs: dict[str, str]) -> None:
        while name in taken:
            name += "_"
        taken.add(name)
        variables[name] = (dims, values, attrs)

    for suffix, each in {"": estimate, "_with_velocities": estimate.with_velocities}.items():
        of_paths = {} if each is None else {"step": each.step_error, "grid": each.grid_error}
        for cause, errors in of_paths.items():
            attrs = {
                "long_name": f"{cause} error{suffix.replace('_', ' ')}",
                "role": "error",
                "statistic": cause + suffix,
                "comment": f"estimated relative L2 error, from {len(estimate.groups)} of the members",
            }
            add(f"{cause}_error{suffix}", ("time",), errors, attrs)

    is_sweep = bool(plan.sweep.values)
    dims = (contents.extra["sweep"], "time") if is_sweep else ("time",)
    for quantity in contents.averaged:
        integral = estimate.integrals.get(quantity.name)
        if integral is None:
            continue
        total, of_step, of_grid = (
            [estimate.moments(errors, group) for group in range(len(plan.sweep))]
            for errors in (integral.by_step + integral.by_grid, integral.by_step, integral.by_grid)
        )
        widening = [
            _unseen_spread(estimate.moments(integral.values, group), of_run.get((quantity.name, group)))
            for group in range(len(plan.sweep))
        ]
        statistics = {
            "bias": [moments.mean for moments in total],
            "bias_stderr": [each.standard_error * by for each, by in zip(total, widening, strict=True)],
            "step_bias": [moments.mean for moments in of_step],
            "grid_bias": [moments.mean for moments in of_grid],
        }
        for statistic, values in statistics.items():
            attrs = quantity.attrs | {"statistic": statistic, "of": quantity.name}
            add(f"{quantity.name}_{statistic}", dims, np.stack(values) if is_sweep else values[0], attrs)
    return variables
