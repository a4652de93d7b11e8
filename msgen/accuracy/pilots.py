"""Pilot runs: the check of a few members at settings that are only being tried."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from math import ceil
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msgen.accuracy.candidates import Candidate, solver_of
from msgen.accuracy.spectra import Tails
from msgen.errors import NoiseWarning, StepWarning, category_of
from msgen.model import Model
from msgen.runtime.convergence.check import Check, Comparison, Estimate, checked_count, checked_rows, compare
from msgen.runtime.convergence.finer import saving
from msgen.runtime.convergence.lockstep import side_by_side
from msgen.runtime.convergence.study import squares
from msgen.runtime.ensemble.batch import SLOW
from msgen.runtime.plan import RunPlan, make_plan
from msgen.runtime.problem import Problem
from msgen.runtime.request import Request
from msgen.runtime.setup import Setup
from msgen.solver import Solver

# The fractions of the span at which a pilot looks at the errors, beside the times that the run saves.
_FRACTIONS = np.array([1 / 256, 1 / 64, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4])
_SCOUTS = 8  # members of a pilot that is not expected to be the last
_FOR_MEANS = {0: 32, 1: 16, 2: 8, 3: 4}  # the fewest members of a pilot that judges means, by dimension
_NUDGE = 1e-11
SQUARE = "the square of "  # begins the names of the integrals that pilots add in order to judge means


@dataclass(frozen=True)
class Settings:
    """All that `solve` chooses."""

    schemes: Candidate
    cells: tuple[int, ...]
    steps: int


@dataclass(frozen=True, eq=False)
class Task:
    """What `solve` was asked for."""

    model: Model
    problem: Problem
    accuracy: float
    options: Mapping[str, Any]  # those of Request
    saves: int | None = None  # about how many times to save, in place of the option save_every

    @property
    def span(self) -> float:
        return self.problem.t_end - self.problem.t_start

    @cached_property
    def has_white_noise(self) -> bool:
        return any(noise.white for noise in self.model._evolution.noises)

    def request(self, cells: tuple[int, ...], steps: int) -> Request:
        """Return the request of a run on these cells and in so many steps."""
        problem = self.problem
        if cells and problem.cells is None:
            problem = replace(problem, cells=self._as_given(cells))
        if problem.dt is None:
            problem = replace(problem, dt=self.span / steps)
        options = dict(self.options)
        if self.saves is not None:
            options["save_every"] = ceil(steps / self.saves)
        return Request(problem=problem, check=True, **options)

    def _as_given(self, cells: tuple[int, ...]) -> int | tuple[int, ...]:
        return cells[0] if len(set(cells)) == 1 else cells

    def solver(self, schemes: Candidate, request: Request) -> Solver:
        """Return the solver that steps this request."""
        return solver_of(self.model, schemes.space, schemes.time)._solver_for(request.problem)

    def plan(self, settings: Settings) -> tuple[RunPlan, Request]:
        """Return the plan of the run with these settings, and its request."""
        request = self.request(settings.cells, settings.steps)
        solver = self.solver(settings.schemes, request)
        return make_plan(solver._kernel, solver._densities(request.observables), request), request

    def plan_for_means(self, settings: Settings) -> tuple[RunPlan, Request]:
        """Return the same with the fields' squares as observables, and with enough members for a mean."""
        plan, request = self.plan(settings)
        solver = self.solver(settings.schemes, request)
        of_fields = squares(solver._structure, plan.job.setup)
        added = {SQUARE + name.removesuffix("**2"): square for name, square in of_fields.items()}
        request = replace(request, observables={**request.observables, **added})
        has_own_members = plan.ensemble.entries is not None or request.replay is not None
        if not has_own_members and request.increments is None:
            request = replace(request, members=max(request.members, _count_for_means(plan)))
        return make_plan(solver._kernel, solver._densities(request.observables), request), request


def _count_for_means(plan: RunPlan) -> int:
    """Return the members of a pilot that judges means. A large run has small standard errors to match."""
    fewest = _FOR_MEANS[len(plan.job.contents.shape)]
    return fewest * int(np.clip(len(plan.ensemble) // 500, 1, 8))


class Extent(Enum):
    """How much a pilot runs."""

    STEP = auto()  # the fewest members, and no finer grid
    SCOUTS = auto()  # the fewest members
    WHOLE = auto()  # the check of a run
    MEANS = auto()  # the same, with enough members for their means


class Pilot:
    """One check, with what else it shows of the solution."""

    def __init__(self, settings: Settings, plan: RunPlan, request: Request, extent: Extent) -> None:
        self.settings = settings
        self.plan = plan
        self._request = request
        count = checked_count(plan)
        if extent is Extent.MEANS and count > 1:
            count = max(count, _count_for_means(plan))
        has_few = count <= max(_SCOUTS, plan.job.kernel.batch)
        self.measures_grid = extent is not Extent.STEP
        # Whether it can serve as the check of the run.
        self.is_whole = extent in (Extent.WHOLE, Extent.MEANS) or (self.measures_grid and has_few)
        rows = checked_rows(plan, count if self.is_whole or has_few else _SCOUTS)

        steps = plan.job.setup.steps
        saves = np.union1d(plan.job.saves, np.round(steps * _FRACTIONS).astype(int))
        self.saved = np.searchsorted(saves, plan.job.saves)  # where the run's own times are among these
        self._for_tails = np.searchsorted(saves, [0, round(steps / 4), round(steps / 2), steps])
        self.check = Check(saving(plan, saves), request, rows, self.measures_grid)

        self.doubts_step = False  # whether the scheme warns of its step. Only pilots of means ask it.
        if extent is Extent.MEANS:
            as_run = self.check.levels[0].job
            as_run.judging = True
            as_run.diagnoses = 0
            self._note(plan.job.kernel.doubts(plan.job.setup.inputs, steps))
        self.tails: Tails | None = None  # on the finest grid, if that is a Fourier grid
        self.is_slow = False  # whether the fallback carries the steps
        self.last: list[Comparison] = []  # of each batch at the last time
        self.estimate = self.check.measure(lambda done: None, self._look)

    @property
    def estimate_of_run(self) -> Estimate:
        """The estimate at the times that the run saves."""
        return self.estimate.at(self.saved, self.check.notices)

    def _note(self, warnings: Iterable[str]) -> None:
        self.doubts_step |= any(category_of(warning) in (NoiseWarning, StepWarning) for warning in warnings)

    def _look(self, comparison: Comparison) -> None:
        frames = comparison.frames
        self.is_slow |= SLOW in frames.warnings
        self._note(frames.warnings)
        times = range(frames.times.start, frames.times.stop)
        if self.saved[-1] in times:
            self.last.append(comparison.at(len(times) - 1))
        grid = self.check.levels[-1].job.setup.grid
        if not (grid.cells and grid.space.is_fourier and self.measures_grid):
            return
        for time in set(self._for_tails.tolist()) & set(times):
            values = comparison.at(time - times.start).values[-1]
            if np.isfinite(values).all():
                tails = Tails.of(self.plan.job.kernel.structure, frames.setup, grid, values)
                self.tails = tails if self.tails is None else self.tails | tails

    @np.errstate(all="ignore")
    def amplification(self) -> NDArray:
        """Return by how much the equations have magnified a tiny change of the start, up to each time."""
        finest = self.check.levels[-1]
        levels = [finest, _Nudged.of(finest)]
        gaps = np.zeros(self.estimate.by_step.shape)
        for frames in side_by_side(levels, self._request, lambda done: None):
            comparison = compare(levels, frames)
            gaps[frames.rows, frames.times] = comparison.gaps[1] / comparison.norms[1]
        gaps[:, 0] = 0
        largest = np.sqrt((np.nan_to_num(gaps, posinf=0) ** 2).mean(axis=0)) / _NUDGE
        return np.maximum.accumulate(np.maximum(largest, 1))


class _Nudged(RunPlan):
    """The same members from a start that differs in the eleventh digit."""

    @classmethod
    def of(cls, plan: RunPlan) -> RunPlan:
        job = replace(plan.job, setup=_nudged(plan.job.setup), start=None)
        return replace(cls(**vars(plan)), job=job)

    def setup_of(self, rows: range) -> Setup:
        return _nudged(super().setup_of(rows))


def _nudged(setup: Setup) -> Setup:
    initial = setup.inputs.initial
    size = np.sqrt(np.mean(initial**2)) or 1.0
    nudge = _NUDGE * size * np.random.default_rng(0).normal(size=initial.shape)
    return replace(setup, inputs=replace(setup.inputs, initial=initial + nudge))
