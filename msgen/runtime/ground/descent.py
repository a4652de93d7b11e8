"""The descent to a minimum of an energy E at fixed integrals Cᵢ = cᵢ.

It is the limited-memory BFGS method on the surface of the constraints, with a preconditioner P for its first
guess of the inverse Hessian. The *residual* is r = ∇E − Σ λᵢ ∇Cᵢ, with the multipliers λᵢ that make it least.
A step goes along the surface, and Newton's method then returns to it along the *ways back* P ∇Cᵢ.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import daxpy

from msgen.runtime.ground.functional import Functional, Integral, Solved, State
from msgen.runtime.ground.space import Curvature, Group, Space

_EPSILON = float(np.finfo(float).eps)
_MOST_ITERATIONS = 20_000
_BETWEEN_LOOKS = 500  # iterations
_PATIENCE = 200  # iterations without any progress
_PATIENCE_NEAR_ROUND_OFF = 10
_REMEMBERED_VALUES = 2**21  # in the past steps, of which there are 5 to 30
_STALE = 0.05  # the relative change of the state after which the preconditioner is made again
_RUNAWAY = 1e12  # the growth of the state that shows that the energy has no bound
_NUDGE = 0.02  # relative to the state
_SETTLED = 1e-5  # the fall of the residual after a nudge that shows a minimum
_MOST_NUDGES = 20


@dataclass(frozen=True, eq=False)
class Point:
    """A state on the surface of the constraints."""

    unknowns: NDArray
    energy: float  # corrected to first order for the round-off by which the state misses the surface
    size: float  # of the terms of the energy
    normals: NDArray  # the gradients of the constraints, as rows
    multipliers: NDArray
    residual: NDArray


@dataclass(frozen=True, eq=False)
class Landscape:
    """What is minimised. `sign` multiplies the energy, and `targets` are the values of the constraints."""

    space: Space
    energy: Functional
    constraints: Sequence[Functional]
    targets: NDArray
    solved: Solved | None = None
    sign: float = 1.0

    def state(self, unknowns: NDArray) -> State:
        return State(self.space, unknowns, self.solved)

    def onto_surface(self, unknowns: NDArray, ways_back: NDArray | None = None) -> Point | None:
        """Return a point nearby that meets the constraints, or None if Newton's method finds none.

        Without `ways_back` it may be far, and is approached along the normals. For a mass, that is a scaling.
        """
        state, integrals, misfit = self._constrained(unknowns)
        for _ in range(200 if ways_back is None else 8):
            if not misfit > 8 * _EPSILON:
                break
            normals = np.array([integral.gradient for integral in integrals])
            ways = np.array([*map(self.space.as_change, normals)]) if ways_back is None else ways_back
            change = _solve(self.space.volume * normals @ ways.T, self._gaps(integrals)) @ ways
            for halvings in range(60 if ways_back is None else 1):
                trial = self._constrained(state.unknowns - change / 2**halvings)
                if self._distance(trial[1], integrals) < misfit:
                    break
            else:
                break
            state, integrals, misfit = trial
        return self._point(state, integrals) if misfit < 1e-11 else None

    def _constrained(self, unknowns: NDArray) -> tuple[State, list[Integral], float]:
        """Return a state, its constraints, and their relative misfit."""
        state = self.state(unknowns)
        integrals = [constraint(state) for constraint in self.constraints]
        return state, integrals, self._distance(integrals, integrals)

    def _gaps(self, integrals: Sequence[Integral]) -> NDArray:
        return np.array([integral.value for integral in integrals]) - self.targets

    def _distance(self, integrals: Sequence[Integral], scales: Sequence[Integral]) -> float:
        """Return the distance of the integrals from their targets, relative to the sizes of `scales`."""
        sizes = np.array([integral.size for integral in scales]) + np.abs(self.targets)
        return float(np.linalg.norm(self._gaps(integrals) / np.where(sizes > 0, sizes, 1)))

    def _point(self, state: State, integrals: Sequence[Integral]) -> Point:
        energy = self.energy(state)
        residual = self.sign * energy.gradient
        normals = np.reshape([integral.gradient for integral in integrals], (len(integrals), residual.size))
        multipliers = _solve(normals @ normals.T, normals @ residual)
        for multiplier, normal in zip(multipliers, normals, strict=True):
            residual = daxpy(normal, residual, a=-multiplier)
        value = self.sign * energy.value - multipliers @ self._gaps(integrals)
        return Point(state.unknowns, float(value), energy.size, normals, multipliers, residual)

    def curvatures(self, unknowns: NDArray, multipliers: NDArray) -> list[Curvature]:
        """Return the second derivatives of E − Σ λᵢ Cᵢ by each field."""
        state = self.state(unknowns)
        return [self._curvature(state, group, multipliers) for group in self.space.groups]

    def _curvature(self, state: State, group: Group, multipliers: NDArray) -> Curvature:
        stiffness: list[list] = [[] for _ in group]
        pointwise = [[0.0 for _ in group] for _ in group]
        for factor, term in zip([self.sign, *-multipliers], [self.energy, *self.constraints], strict=True):
            for i, a in enumerate(group):
                stiffness[i] += [(one, other, factor * c) for one, other, c in term.stiffness(state, a)]
            for (i, a), (j, b) in product(enumerate(group), repeat=2):
                pointwise[i][j] = pointwise[i][j] + factor * term.pointwise(state, a, b)
        return Curvature(group, stiffness, pointwise)


def _solve(matrix: NDArray, side: NDArray) -> NDArray:
    """Solve a small system whose constraints may have any units, and may depend on each other."""
    if not side.size or not (np.isfinite(matrix).all() and np.isfinite(side).all()):
        return np.full(side.shape, np.nan)
    scales = np.sqrt(np.abs(np.diag(matrix)))
    scales[scales == 0] = 1
    return np.linalg.lstsq(matrix / np.outer(scales, scales), side / scales, rcond=1e-13)[0] / scales


class Descent:
    """A search that stands at `point`. It has `run_away` if the state grew without bound."""

    def __init__(self, landscape: Landscape, start: Point) -> None:
        self.point = start
        self.iterations = 0
        self.run_away = False
        self._landscape = landscape
        self._space = landscape.space
        # A minimum may be the state 0, which has no size of its own.
        self._first_size = self._space.norm(start.unknowns) or float(np.sqrt(self._space.grid.weights.sum()))
        remembered = int(np.clip(_REMEMBERED_VALUES // start.unknowns.size, 5, 30))
        self._history: deque[tuple[NDArray, NDArray, float]] = deque(maxlen=remembered)
        self._stretch = 1.0  # of the preconditioner, to fit the curvature along a recent step
        self._refresh()

    @property
    def residual(self) -> float:
        return self._space.norm(self.point.residual)

    @property
    def size(self) -> float:
        """The norm of the state, or of the start if that is larger and no constraint sets a scale."""
        norm = self._space.norm(self.point.unknowns)
        return norm if self._landscape.constraints and norm else max(norm, self._first_size)

    @property
    def typical_force(self) -> float:
        """The residual of a state that is wrong by as much as its own size."""
        return self._preconditioner.typical * self.size

    @property
    def round_off(self) -> float:
        """The residual that rounding the unknowns leaves."""
        return _EPSILON * self._preconditioner.largest * self.size

    @property
    def _energy_noise(self) -> float:
        return 1e3 * _EPSILON * (self.point.size + self.typical_force * self.size)

    @property
    def _is_hopeless(self) -> bool:
        """Whether to give up. A long search is looked at now and then, in case the grid has lost it."""
        if self.run_away or self.iterations >= _MOST_ITERATIONS:
            return True
        is_due = self.iterations > 0 and self.iterations % _BETWEEN_LOOKS == 0
        return is_due and self._space.roughness(self.point.unknowns) > self._space.too_rough

    def minimise(self, tolerance: float) -> None:
        """Descend, and make sure that the end is no saddle.

        A symmetric start stays symmetric, and may end on a saddle. So the end is nudged at random. A descent
        cannot shrink a part of the nudge along which the energy curves down. If the residual falls again and
        the energy is no lower, there is no such part, and the first end stands, with its symmetry.
        """
        generator = np.random.default_rng(0)
        for _ in range(_MOST_NUDGES):
            self._descend(tolerance)
            if self._is_hopeless:
                return
            end = self.point
            lower = end.energy - 100 * self._energy_noise - self.residual**2 / self._preconditioner.typical
            self._nudge(generator)
            self._descend(_SETTLED * min(self.residual, _NUDGE * self.typical_force))
            if not self.point.energy < lower and not self.run_away:
                self.point = end
                return
        self._descend(tolerance)

    def _nudge(self, generator: np.random.Generator) -> None:
        """Add a smooth random change, which lies where the state does."""
        space = self._space
        unknowns = self.point.unknowns
        smooth = self._preconditioner.apply
        envelope = np.sqrt(sum(space.sample(unknowns, a) ** 2 for a in space.components))
        if space.norm(unknowns) < 1e-6 * self.size:
            envelope = 1.0
        noise = smooth(generator.standard_normal(unknowns.size))
        slopes: dict = {(a, ()): space.weight * envelope * space.sample(noise, a) for a in space.components}
        change = self._along_surface(smooth(space.gradient(slopes)))
        change *= _NUDGE * self.size / (space.norm(change) or 1)
        for halvings in range(20):
            nudged = self._landscape.onto_surface(unknowns + change / 2**halvings, self._ways_back)
            if nudged is not None and np.isfinite(nudged.energy):
                self.point = nudged
                break
        self._history.clear()

    def _descend(self, tolerance: float) -> None:
        """Take steps until the residual is within the tolerance, or is round-off, or nothing is gained."""
        least_residual = np.inf
        least_energy = np.inf
        idle = 0
        while not self._is_hopeless:
            residual = self.residual
            if residual <= max(tolerance, 4 * self.round_off):
                return
            idle += 1
            if residual < 0.9 * least_residual or self.point.energy < least_energy - self._energy_noise:
                least_residual = residual
                least_energy = self.point.energy
                idle = 0
            if idle > (_PATIENCE_NEAR_ROUND_OFF if residual < 100 * self.round_off else _PATIENCE):
                return
            if not self._step():
                if not self._history:
                    return
                self._history.clear()
                self._refresh()

    def _step(self) -> bool:
        """Take one step, and tell whether one was found."""
        self.iterations += 1
        space = self._space
        before = self.point
        after = self._line_search(self._direction())
        if after is None:
            return False
        self.point = after
        self.run_away = space.norm(after.unknowns) > _RUNAWAY * self._first_size
        if space.norm(after.unknowns - self._refreshed_at) > _STALE * self.size:
            self._refresh()

        step = after.unknowns - before.unknowns
        change = after.residual - before.residual
        curvature = float(step @ change)
        if curvature > 0:
            self._history.append((step, change, curvature))
            if self.iterations % 4 == 1:  # it costs as much as a direction
                self._stretch = curvature / float(change @ self._preconditioned(change))
        return True

    def _refresh(self) -> None:
        """Make the preconditioner and the ways back for the present state."""
        point = self.point
        curvatures = self._landscape.curvatures(point.unknowns, point.multipliers)
        self._preconditioner = self._space.preconditioner(point.unknowns, curvatures)
        self._ways_back = np.reshape([*map(self._preconditioner.apply, point.normals)], point.normals.shape)
        self._refreshed_at = point.unknowns

    def _along_surface(self, change: NDArray) -> NDArray:
        """Take from a change, in place, those ways back with which it would leave the surface."""
        return _projected(change, self.point.normals, self._ways_back)

    def _preconditioned(self, gradient: NDArray) -> NDArray:
        """Apply the preconditioner of the surface, which is symmetric and ignores the normals."""
        tangential = _projected(gradient.copy(), self._ways_back, self.point.normals)
        return self._along_surface(self._preconditioner.apply(tangential))

    def _direction(self) -> NDArray:
        """Return minus the residual times the BFGS inverse Hessian, by the recursion of two loops."""
        vector = -self.point.residual
        shares = []
        for step, change, curvature in reversed(self._history):
            shares.append(step @ vector / curvature)
            vector = daxpy(change, vector, a=-shares[-1])
        vector = self._preconditioned(vector)
        vector *= self._stretch
        for (step, change, curvature), share in zip(self._history, reversed(shares), strict=True):
            vector = daxpy(step, vector, a=share - change @ vector / curvature)
        return self._along_surface(vector)

    def _line_search(self, direction: NDArray) -> Point | None:
        """Return a lower point along a direction.

        Near a minimum the energy changes by less than its round-off, and the slopes measure the change.
        """
        space = self._space
        start = self.point
        slope = space.dot(start.residual, direction)
        if not slope < 0:
            return None
        longest = self.size / 2 / space.norm(direction)  # so that the search stays in its valley
        length = min(1.0, longest)
        found = None
        for _ in range(30):
            trial = self._landscape.onto_surface(start.unknowns + length * direction, self._ways_back)
            end_slope = np.nan if trial is None else space.dot(trial.residual, direction)
            rise = np.nan if trial is None else trial.energy - start.energy
            if abs(rise) < self._energy_noise:
                rise = length * (slope + end_slope) / 2
            if rise <= 1e-4 * length * slope and np.isfinite(end_slope):
                found = trial
                if end_slope > 0.9 * slope or length >= longest:
                    break
                length = min(4 * length, longest)
            elif found is not None:
                break
            else:
                to_vertex = slope * length / (2 * (slope * length - rise))  # of the parabola
                length *= float(np.clip(np.nan_to_num(to_vertex), 0.1, 0.5))
                longest = length
        return found


def _projected(vector: NDArray, tests: NDArray, removed: NDArray) -> NDArray:
    """Take multiples of the rows of `removed` from a vector, in place, until it is orthogonal to `tests`."""
    for share, row in zip(_solve(tests @ removed.T, tests @ vector), removed, strict=True):
        vector = daxpy(row, vector, a=-share)
    return vector
