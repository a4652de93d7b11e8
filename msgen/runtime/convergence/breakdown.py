"""Why a member broke down: a step that is too long, a grid that is too coarse, or a true blow-up.

The member is followed again on its own path, with a step that shortens as far as it has to, until the grid
no longer resolves it. That is repeated on finer and finer grids. If the solution blows up, the times at which
they lose it converge, and each loses it at a greater height. Otherwise the heights stay bounded.
"""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msgen.errors import InputError
from msgen.runtime.auxiliary.frame import Frame
from msgen.runtime.convergence.finer import finer_cells, on_finer_grid, repeated
from msgen.runtime.ensemble.batch import state_of
from msgen.runtime.ensemble.bridge import halved
from msgen.runtime.ensemble.diagnosis import (
    BLOW_UP,
    advance,
    blows_up,
    grows_without_bound,
    is_bounded,
    passes_with,
)
from msgen.runtime.machine import available_memory
from msgen.runtime.observing.resolution import FEWEST, Resolution
from msgen.runtime.plan import RunPlan

_DEEPEST = 15  # halvings of the step
_STRIDES = 48  # at least so many times in a run, the solution is looked at
_GAP = 2e-3  # between two steps at the end of a stride, relative to the solution, beyond which they shorten
_GROWTH = 1.03  # of a height in the last stride before the grid loses the solution
_STRIDE_WORK = 10**5  # what a stride costs beside its steps, for each halving of its path
_FINEST = {1: 4096, 2: 384, 3: 96}  # points in a direction; a study goes to these, or to four times the run's
_CONVINCING = 6  # grids, after which a blow-up is taken as shown
_RESCUE_WORK = 100  # steps that one step of the slow fallback costs
_FOR_SPEED = 5  # halvings of the step that may be spent on escaping that fallback
_OF_CELLS = 3  # times the cost of a Fourier grid of as many points
_SETTLED = 0.02  # of the time so far: a finer grid that gains less has met a shock
_POWER = 0.2  # the least power of the number of cells as which the height of a blow-up grows


class Cause(Enum):
    STEP = auto()  # a shorter step passes
    GRID = auto()  # a finer grid passes, or follows the solution further
    BLOW_UP = auto()
    DOMAIN = auto()  # no step passes, and the solution stays bounded


class _End(Enum):
    PASSED = auto()
    UNRESOLVED = auto()
    STUCK = auto()  # the shortest step fails
    SPENT = auto()  # the work that was allowed


@dataclass(frozen=True, eq=False)
class Fate:
    """How far one grid could follow the member."""

    end: _End
    cells: tuple[int, ...]
    time: float
    shortest: float  # step
    times: NDArray  # at which it was looked at
    heights: NDArray  # (times, fields): each field's largest modulus so far

    def last_heights(self) -> NDArray:
        """Return the heights 511, 63, 7 and 0 of the shortest steps before the end."""
        nearness = -np.log(1 + (self.time - self.times) / self.shortest)
        wanted = np.log(8) * np.arange(-3, 1)
        return np.array([np.interp(wanted, nearness, of_field) for of_field in self.heights.T]).T


@dataclass(frozen=True)
class Breakdown:
    """A cause, the same in words with its remedy, and what each grid made of the member."""

    cause: Cause
    text: str
    fates: list[Fate] = field(default_factory=list)

    @property
    def is_resolved(self) -> bool:
        """Whether the last grid that was tried follows the member to the end."""
        return self.fates[-1].end is _End.PASSED


def work_of(plan: RunPlan) -> float:
    """Return the cost of one step of one batch, in steps of Split() at one point of one member."""
    kernel = plan.job.kernel
    lanes = min(kernel.batch, 8)
    of_space = 1 if kernel.space.is_fourier else _OF_CELLS
    return lanes * prod(plan.job.contents.shape) * kernel.time.cost * of_space


def breakdown(plan: RunPlan, row: int, work: float, failed_at: float | None = None) -> Breakdown | None:
    """Return why the member in this row broke down, or None if that cannot be told with so much work.

    `failed_at` is the time at which it failed in the run. A step that passes it is then an answer too.
    """
    level = repeated(plan, [row])
    if level.setup_of(range(1)).observe.resolution.on_purpose:
        return None  # no grid resolves it
    dimension = len(plan.job.contents.shape)
    finest = max(_FINEST.get(dimension, 0), 4 * max(plan.job.contents.shape, default=0))
    fates: list[Fate] = []
    finer: RunPlan | None = level
    while finer is not None:
        follower = _Follower(finer, work, halvings=len(fates))
        fate = follower.follow()
        work = follower.work
        if fate.end is _End.SPENT:
            if failed_at is not None and fate.time > failed_at:
                fates.append(replace(fate, end=_End.PASSED))
            break
        fates.append(fate)
        if fate.end is not _End.UNRESOLVED or (len(fates) >= _CONVINCING and _is_collapse(fates[-3:])):
            break
        finer = _next_grid(level, finer, finest)
    return _verdict(fates, plan.job.setup.t_start) if fates else None


def _next_grid(first: RunPlan, last: RunPlan, finest: int) -> RunPlan | None:
    """Return the member on the grid after the last, unless that is too fine or does not take the problem."""
    grid = last.job.setup.grid
    cells = finer_cells(grid, 2 if len(grid.cells) == 1 else 3 / 2)
    shape = replace(grid, cells=cells).shape
    if max(shape) <= finest and 8 * first.job.kernel.working_bytes(shape) < available_memory():
        with suppress(InputError):
            return on_finer_grid(first, cells)
    return None


class _Follower:
    """Steps one member in strides, each of which is taken with two steps. The shorter one's end is kept.

    Positions and lengths are counted in ticks, of which a step that was halved d times has 2^(_DEEPEST+1−d).
    """

    def __init__(self, plan: RunPlan, work: float, halvings: int) -> None:
        self.work = work  # that is left
        self._least_depth = halvings
        self._fast_depth = halvings + _FOR_SPEED
        self._plan = plan
        self._batch = plan.batch(range(1))
        self._setup = self._batch.setup(plan.job)
        self._watched = Resolution.of(plan.job.kernel.structure)
        evolving = set(plan.job.kernel.structure.evolving)
        shown = [field for field in plan.job.kernel.structure.fields if not field.hidden]
        self._fields = [[a for a in field.components if a in evolving] for field in shown]
        self._members = [plan.ensemble]  # by the number of halvings
        self._steppers: dict[int, Any] = {}
        self._checkpoint = self._stepper(0).checkpoint()
        self._position = 0

    @np.errstate(all="ignore")
    def follow(self) -> Fate:
        """Go on until the run's end, or until the grid or the shortest step loses the solution."""
        setup = self._plan.job.setup
        end = setup.steps * _ticks(0)
        steps_in_stride = 2 ** int(np.log2(max(1, setup.steps * 2**self._least_depth / _STRIDES)))
        depth = self._least_depth
        deepest = depth
        state = state_of(self._stepper(0))
        largest_norm = 0.0
        times = [self._time]
        heights = [self._heights(state)]

        def fate(how: _End) -> Fate:
            return Fate(
                how, setup.grid.cells, self._time, setup.dt / 2**deepest, np.array(times), np.array(heights)
            )

        if not self._is_resolved(state):
            return fate(_End.UNRESOLVED)
        while self._position < end:
            if self.work < 0:
                return fate(_End.SPENT)
            length = min(steps_in_stride * _ticks(depth), end - self._position)
            coarse = self._stride(depth, length)
            fine = self._stride(depth + 1, length) if np.isfinite(coarse).all() else coarse
            # A solution that passes near zero need not be followed there to all its digits.
            gap = np.linalg.norm(coarse - fine) / (np.linalg.norm(fine) + largest_norm / 10 + 1e-300)
            is_sound = bool(np.isfinite(gap)) and (gap < _GAP or depth == _DEEPEST)
            is_resolved = is_sound and self._is_resolved(fine)
            if is_sound and not is_resolved and depth < _DEEPEST:
                is_sound = not self._step_made_ripples(coarse, fine)

            if is_resolved:
                self._checkpoint = self._stepper(depth + 1).checkpoint()
                self._position += length
                largest_norm = max(largest_norm, float(np.linalg.norm(fine)))
                times.append(self._time)
                heights.append(np.maximum(heights[-1], self._heights(fine)))
                if depth > self._least_depth and gap < _GAP / 30 and self._position % _ticks(depth - 1) == 0:
                    depth -= 1
            elif is_sound and steps_in_stride > 1:
                steps_in_stride //= 2
            elif is_sound and (depth == _DEEPEST or (self._heights(fine) <= _GROWTH * heights[-1]).all()):
                return fate(_End.UNRESOLVED)
            elif depth < _DEEPEST:
                depth = max(depth + 1, self._least_depth)
                deepest = max(deepest, depth)
            elif steps_in_stride > 1:
                steps_in_stride //= 2
            else:
                return fate(_End.STUCK)
        return fate(_End.PASSED)

    @property
    def _time(self) -> float:
        setup = self._plan.job.setup
        return setup.t_start + setup.dt * self._position / _ticks(0)

    def _stepper(self, depth: int) -> Any:
        """Return the stepper whose step was halved so many times. Only a few are kept."""
        if depth not in self._steppers:
            self._steppers = {d: stepper for d, stepper in self._steppers.items() if abs(d - depth) == 1}
            self._steppers[depth] = self._batch.stepper_at(self._plan.job, self._plan.job.setup.dt / 2**depth)
        return self._steppers[depth]

    def _stride(self, depth: int, length: int) -> NDArray:
        """Return the state so many ticks after the last one that was kept, or NaN if the step is too long."""
        while len(self._members) <= depth:
            self._members.append(halved(self._members[-1]))
        first = self._position // _ticks(depth)
        last = first + length // _ticks(depth)
        stepper = self._stepper(depth)
        checkpoint = {name: values for name, values in self._checkpoint.items() if name != "guess"}
        stepper.restore(checkpoint | {"step": first})
        members = self._members[depth]
        self.work -= _STRIDE_WORK * (2 + depth)
        start = first
        while start < last:
            stop = min(last, members.paths.block_end(1, start), 2 * start - first + 1)
            stepper.rescued = 0
            advance(stepper, members.draw(start, stop))
            self.work -= (stop - start + _RESCUE_WORK * stepper.rescued) * work_of(self._plan)
            if stepper.rescued and depth < self._fast_depth:
                self._least_depth = max(self._least_depth, depth + 1)
                return np.full(1, np.nan)
            start = stop
        return state_of(stepper)

    def _is_resolved(self, state: NDArray) -> bool:
        if max(self._setup.grid.shape, default=0) < FEWEST:
            return True
        return not self._watched.unresolved(Frame(self._setup.observe.auxiliaries, state, self._time))

    def _step_made_ripples(self, coarse: NDArray, fine: NDArray) -> bool:
        """Tell whether the finest scales differ between two explicit steps, as where one is unstable.

        Such ripples look like a solution that outgrows the grid, long before they are large beside it.
        """
        if self._plan.job.kernel.time.is_implicit:
            return False
        axes = range(2, fine.ndim)
        gap = sum(np.linalg.norm(np.diff(coarse - fine, axis=axis)) for axis in axes)
        variation = sum(np.linalg.norm(np.diff(fine, axis=axis)) for axis in axes)
        return bool(gap > _GAP * variation)

    def _heights(self, state: NDArray) -> NDArray:
        """Return the largest modulus of each field."""
        moduli = [np.hypot.reduce(state[0, components], initial=0) for components in self._fields]
        return np.array([values.max() for values in moduli])


def _ticks(depth: int) -> int:
    return 2 ** (_DEEPEST + 1 - depth)


def _verdict(fates: list[Fate], t_start: float) -> Breakdown | None:
    """Return what follows from the fates on all grids, of which all but the last have lost the solution."""
    first = fates[0]
    last = fates[-1]
    if last.end is _End.STUCK:
        when = f"That is at t = {last.time:.4g}."
        if grows_without_bound(last.last_heights()).any():
            return Breakdown(Cause.BLOW_UP, f"{blows_up(last.shortest)} {when}", fates)
        return Breakdown(Cause.DOMAIN, f"{is_bounded(last.shortest)} {when}", fates)
    if first.end is _End.PASSED:
        return Breakdown(Cause.STEP, passes_with(first.shortest), fates)
    if last.time == t_start:
        return None  # the data have a kink, which has been said

    lost = f"The grid is too coarse: however short the step, it loses the solution at t = {first.time:.4g}."
    if last.end is _End.PASSED:
        text = f"{lost} There is no blow-up there. Use {shown(last.cells)} cells and dt = {last.shortest:g}."
        return Breakdown(Cause.GRID, text, fates)
    if len(fates) < 3:
        return None
    history = ", ".join(f"{shown(fate.cells)} cells until t = {fate.time:.5g}" for fate in fates[-3:])
    if _is_collapse(fates[-3:]) or (len(fates) >= 5 and _is_collapse(fates[-5::2])):
        growth = (last.heights[-1] / np.maximum(first.heights[-1], 1e-300)).max()
        text = (
            f"The solution blows up near t = {last.time:.4g}. Finer grids and steps follow it only a little "
            f"further ({history}), and its height grows {growth:,.0f} times from the first grid to the "
            f"last. {BLOW_UP}"
        )
        return Breakdown(Cause.BLOW_UP, text, fates)
    if last.time - fates[-2].time < _SETTLED * (last.time - t_start):
        text = (
            f"The solution steepens into a shock near t = {last.time:.3g}. It stays bounded, but finer grids "
            f"hardly follow it further ({history}). Add enough dissipation to give the front a width, or end "
            "the run earlier."
        )
        return Breakdown(Cause.GRID, text, fates)
    text = (
        f"{lost} The solution stays bounded, but forms ever finer scales. It is resolved by {history}. Use "
        "more cells, add some dissipation, or end the run earlier."
    )
    return Breakdown(Cause.GRID, text, fates)


@np.errstate(all="ignore")
def _is_collapse(fates: list[Fate]) -> bool:
    """Tell whether three grids lose the solution at times that converge, and at heights that do not."""
    gains = np.diff([fate.time for fate in fates])
    converge = abs(gains[1]) < 0.8 * gains[0]
    cells = np.array([fate.cells[0] for fate in fates])
    heights = np.array([fate.heights[-1] for fate in fates])
    powers = np.diff(np.log(heights), axis=0) / np.diff(np.log(cells))[:, None]
    keeps_growing = (powers > _POWER).all(axis=0) & (powers[1] > 0.6 * powers[0])
    return bool(converge and keeps_growing.any())


def shown(cells: tuple[int, ...]) -> str:
    """Return the cells of a grid as a message gives them."""
    return " × ".join(map(str, cells))
