"""How many cells a problem needs: at first from its initial data, and then from the pilots."""

from dataclasses import replace
from math import ceil, inf, log, prod, sqrt

import numpy as np

from msgen.accuracy.candidates import is_array
from msgen.accuracy.pilots import Pilot, Task
from msgen.accuracy.spectra import Kink, Tails, find_kink
from msgen.errors import InputError
from msgen.runtime.convergence.finer import fast_count, functions_fit
from msgen.runtime.convergence.reference import compared_components
from msgen.runtime.inputs.grid import make_grid
from msgen.runtime.inputs.sample import members_first
from msgen.runtime.inputs.scope import Scope
from msgen.runtime.plan import RunPlan
from msgen.schemes.scheme import SpaceScheme

Cells = tuple[int, ...]

# Each by the number of dimensions, in points along a direction:
_PROBES = {1: (256, 4096), 2: (64, 256), 3: (24, 64)}  # on which the initial data are looked at
_ROUGH_START = {1: 128, 2: 48, 3: 24}  # for data that no probe resolves
_PATIENT = {1: 2048, 2: 192, 3: 64}  # up to here, slow convergence may be that of a layer not yet resolved
MOST_IF_SLOW = {1: 2**14, 2: 768, 3: 160}
_MOST = {1: 2**17, 2: 2048, 3: 384}
_FEWEST = 8
_MOST_DRAWN = 2**21  # values of the random starts that are looked at
_FIRST_CELLS = 15  # of a scheme that is not Fourier's
_SLOW_ORDER = 4.5  # a Fourier series that converges more slowly has a kink
_ERROR_OVER_TAIL = 2.5  # as a rule, until it has been measured
_DRAWN_AT_POINTS = (
    "The initial data draw a random number for each point, so every grid has other data, and none resolves "
    "them. Give cells, or draw a fixed number of coefficients."
)


class Grids:
    """Chooses the cells, unless the problem gives them or has initial data that fit one grid only."""

    def __init__(self, task: Task, space: SpaceScheme | None) -> None:
        self._task = task
        self._space = space
        self.dimension = len(task.model.coords)
        self.is_fourier = space is None or space.is_fourier
        self._stages: int = getattr(space, "stages", 1)
        given = self._given()
        self.is_fixed = given is not None
        self.cells: Cells = given if given is not None else self.probes()[0]
        self.least: Cells = (0,) * self.dimension  # fewer have been found too few
        self.odd = True  # on cells; some models are singular on one of the two kinds of count
        self.kink: Kink | None = None  # of the initial data
        self._order_of_kink = inf
        self._of_random_starts: Tails | None = None  # of far more members than a pilot has
        self._measured: dict[Cells, float] = {}

    def _given(self) -> Cells | None:
        problem = self._task.problem
        if self._space is None:
            return ()
        scope = Scope(self._task.model._evolution, problem)
        if problem.cells is not None:
            return make_grid(scope, self._space, problem).cells
        for value in filter(is_array, problem.initial.values()):
            shape = np.shape(members_first(scope, "An initial value", value))[-self.dimension :]
            if self._stages > 1 and not hasattr(value, "coords"):
                raise InputError(
                    "An array of initial data does not say how many cells it is for. Give cells."
                )
            if len(shape) == self.dimension:
                return tuple(max(1, points // self._stages) for points in shape)
        return None

    def probes(self) -> list[Cells]:
        """Return the grids on which to look at the initial data, until one resolves them."""
        if not self.is_fourier:
            return [(_FIRST_CELLS,)]
        return [(points,) * self.dimension for points in _PROBES[self.dimension]]

    def start_from(self, plan: RunPlan, target: float, is_last_probe: bool) -> bool:
        """Choose the first grid from the initial data on a probe. Return whether that probe was enough."""
        setup = plan.setup_of(range(1))
        is_random = setup.varied.random and bool(setup.observe.resolution.on_purpose)
        if not self.is_fourier:
            if is_random and not functions_fit(plan, replace(setup.grid, cells=(2 * _FIRST_CELLS + 1,))):
                raise InputError(_DRAWN_AT_POINTS)
            return True
        structure = plan.job.kernel.structure
        values = setup.inputs.starts[:, compared_components(structure)]
        tails = Tails.of(structure, setup, setup.grid, values)
        if setup.varied.random and not is_random:
            tails = self._of_random_starts = _tails_of_all_starts(plan)
        wanted = target / _ERROR_OVER_TAIL / sqrt(self.dimension)
        counts = [tails.cells_for(i, wanted) for i in range(self.dimension)]
        unresolved = [i for i, count in enumerate(counts) if count > setup.grid.cells[i] / 2]
        if unresolved and not is_last_probe:
            return False
        rough = [i for i in unresolved if tails.order(i) < _SLOW_ORDER]
        if rough and is_random and min(map(tails.order, rough)) < 0.3:
            raise InputError(_DRAWN_AT_POINTS)
        if rough:
            self.kink = find_kink(structure, setup, setup.grid, values)
            self._order_of_kink = min(map(tails.order, rough)) + 1 / 2
        for i in rough:
            # The equations may smooth it, or it may matter less than it seems.
            counts[i] = min(counts[i], _ROUGH_START[self.dimension] if self.kink else setup.grid.cells[i])
        self.cells = tuple(self._rounded(min(max(count, 16), _MOST[self.dimension])) for count in counts)
        return True

    def _rounded(self, count: float) -> int:
        """Return the next number of cells from here on that is worth trying."""
        if self.is_fourier:
            unit = 2 ** max(1, int(log(max(count, _FEWEST), 2)) - 3)  # up to eight to each doubling
            return fast_count(unit * ceil(max(count, _FEWEST) / unit))
        cells = max(3, ceil(count))
        return cells + (cells + self.odd) % 2

    def start_again(self, cells: Cells) -> None:
        """Go on from these cells towards another goal, of which the errors so far say nothing."""
        self.cells = self.least = cells
        self._measured.clear()

    def change_parity(self) -> bool:
        """Go over from odd numbers of cells to even ones. Return whether that was still to be tried."""
        if self.is_fixed or self.is_fourier or not self.odd:
            return False
        self.odd = False
        self.cells = tuple(map(self._rounded, self.cells))
        return True

    def points(self, cells: Cells) -> int:
        """Return the most points that these cells have along a direction."""
        return self._stages * max(cells, default=1)

    def grow(self, factor: float, at_least: Cells | None = None) -> None:
        """Refine every direction, and never come back."""
        counts = np.maximum(np.multiply(self.cells, factor), at_least or 0)
        self.cells = self.least = tuple(map(self._rounded, counts.tolist()))

    def least_error(self, cells: Cells) -> float:
        """Return the error that the initial data let one expect, whatever a pilot has measured.

        A pilot's few members may miss the roughest random starts. And the error of a kink depends on where it
        falls between the points, so two grids may agree by chance.
        """
        if self.kink is None:
            return 0.0 if self._of_random_starts is None else self._of_random_starts.beyond(cells)
        direction = self.kink.direction
        coarser = sorted((other[direction], e) for other, e in self._measured.items() if other < cells)
        expected = [
            error * (count / cells[direction]) ** self._order_of_kink for count, error in coarser[-2:]
        ]
        return max(expected, default=0.0) / 1.5

    def predicted(self, pilot: Pilot, error: float, target: float, order: float | None = None) -> Cells:
        """Return the cells at which the grid's error should be the target. They may be fewer than now."""
        cells = pilot.settings.cells
        self._measured[cells] = max(error, 1e-16)
        is_too_large = error > target
        order = order or self.slow_order(cells)
        if order is None and pilot.tails is not None:
            counts = self._by_tails(pilot.tails, cells, error, target)
        else:
            assert self._space is not None
            order = order or min(self._space.order_in_space, 6)
            factor = (self._measured[cells] / target) ** (1 / max(order, 0.5))
            counts = [count * max(factor, 1 / 3) for count in cells]

        leap = 3 if self.dimension == 1 else 2
        lowest = cells if is_too_large else self.least
        new = [
            self._rounded(min(max(c, low), leap * old))
            for c, low, old in zip(counts, lowest, cells, strict=True)
        ]
        if is_too_large and tuple(new) == cells:
            neediest = int(np.argmax(np.divide(counts, cells)))
            new[neediest] = self._rounded(cells[neediest] + 1)
        if is_too_large:
            self.least = tuple(
                old + 1 if count > old else low
                for count, old, low in zip(new, cells, self.least, strict=True)
            )
        return tuple(new)

    def _by_tails(self, tails: Tails, cells: Cells, error: float, target: float) -> list[float]:
        """Take the error to be in proportion to the part of the solution that a grid cannot hold."""
        beyond = max(tails.beyond(cells), 1e-16)
        error_over_tail = error / beyond
        if error <= target:
            error_over_tail = np.clip(error_over_tail, 1.5, 30) if beyond > 1e-12 else _ERROR_OVER_TAIL
        wanted = target / error_over_tail / sqrt(self.dimension)
        return [tails.cells_for(i, wanted) for i in range(self.dimension)]

    def slow_order(self, cells: Cells) -> float | None:
        """Return the order of the grid's error, if three grids show that it is lower than it should be."""
        sizes = {max(other): error for other, error in self._measured.items() if max(other) <= max(cells)}
        last = max(cells)
        middle = max((size for size in sizes if size <= last / 1.7), default=0)
        first = max((size for size in sizes if size <= middle / 1.7), default=0)
        if not first or last not in sizes:
            return None
        earlier = log(sizes[first] / sizes[middle]) / log(middle / first)
        later = log(sizes[middle] / sizes[last]) / log(last / middle)
        overall = log(sizes[first] / sizes[last]) / log(last / first)
        assert self._space is not None
        is_speeding_up = later > 1.5 * max(earlier, 0) + 0.5
        if is_speeding_up or overall > min(_SLOW_ORDER, self._space.order_in_space - 1):
            return None
        return max(overall, 0.05)

    def is_hopeless(self, cells: Cells, target: float, order: float | None = None) -> bool:
        """Tell whether the target lies beyond the most cells that are worth trying."""
        points = self.points(cells)
        is_known = order is not None or self.kink is not None
        order = order or self.slow_order(cells)
        if order is None:
            return points >= _MOST[self.dimension]
        if not is_known and points < _PATIENT[self.dimension]:
            return False
        doublings = log(self._measured.get(cells, inf) / target, 2) / order
        return log(points, 2) + doublings > log(MOST_IF_SLOW[self.dimension], 2)


def _tails_of_all_starts(plan: RunPlan) -> Tails:
    """Return the tails of the members' initial data. A rare rough one can carry most of the error."""
    structure = plan.job.kernel.structure
    count = min(len(plan.ensemble), max(1, _MOST_DRAWN // prod(plan.job.contents.shape)))
    starts = []
    row = 0
    while row < count:
        rows = range(row, count)
        if plan.sweep.values:
            rows = rows[: len(plan.together(row))]
        setup = plan.setup_of(rows)
        starts.append(setup.inputs.starts[:, compared_components(structure)])
        row = rows.stop
    return Tails.of(structure, setup, setup.grid, np.concatenate(starts))
