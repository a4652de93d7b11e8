"""Whether each end of a row of cells has the conditions that the waves entering there need.

The conditions at an end must determine every wave that enters there. So uₜ + c uₓ = 0 takes one condition at
the end from which the flow comes, and none at the other. With any other choice a step may still have a
solution, but its errors grow exponentially with the number of cells. schemes/cells/waves.py finds the waves.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from msgen.errors import InputError
from msgen.kernels.cells.ends import end_coefficients, target_components
from msgen.kernels.stepper import Conditions
from msgen.runtime.inputs.scope import Scope
from msgen.runtime.problem import Problem
from msgen.schemes.cells.nodal import nodal_values
from msgen.schemes.cells.waves import FrozenEquations
from msgen.schemes.grids.grid import Grid
from msgen.symbolic.naming import invented_components

_FAST = 1e4  # λΔt, at which the highest derivatives decide
_RARE = 5  # standard deviations of an increment that few runs meet
_CELLS_OF_GROWTH = 20  # over which a wave is taken to keep the speed that it has at an end
# A condition says nothing of a wave that it sees by less than this. In a system of first order, a coupling
# without a derivative shows each wave in the other fields, by its rate over λ.
_UNSEEN = 1e-7
_UNSEEN_AT_FIRST_ORDER = 10 / _FAST
_SIDES = ("left", "right")


def check_inflow(scope: Scope, grid: Grid, problem: Problem, dirichlet: Conditions, z: NDArray) -> None:
    """Refuse conditions at the wrong end. `z` is the first state, as (members, components, points)."""
    structure = scope.structure
    count = len(nodal_values(structure).components)
    if len(dirichlet) != count or not count or grid.shape[0] < 2:
        return  # a wrong number of conditions has its own message
    invented = invented_components(structure)
    visible = [condition for condition in dirichlet if invented.isdisjoint(target_components(condition[0]))]
    ends = [_End(scope, grid, problem, z, side) for side in (0, 1)]
    for left, right in zip(ends[0].waves, ends[1].waves, strict=True):
        if left and right and max(left.entering + right.entering, left.leaving + right.leaving) > count:
            raise InputError(
                "A wave runs one way at the left end and the other way at the right, so its speed changes "
                "sign in between, and a step on cells is then ill conditioned. Take a domain in which the "
                "speed keeps its sign, or add some diffusion."
            )
    for end in ends:
        end.check_conditions([condition for condition in visible if condition[1] == end.side])
        if structure.multisymplectic is not None:  # the action's form takes no slopes under such a noise
            end.check_noises()


@dataclass(frozen=True, eq=False)
class _Waves:
    """The waves at one end. Those that hardly move count neither as entering nor as leaving."""

    entering: int
    leaving: int
    basis: NDArray  # (nodal values, entering): the waves that enter, measured in the `units`
    units: NDArray  # of the nodal values


class _End:
    """One end, seen from the point nearest to it. `waves` has those of each member, or None if degenerate."""

    def __init__(self, scope: Scope, grid: Grid, problem: Problem, z: NDArray, side: int) -> None:
        self.side = side
        self._structure = scope.structure
        self._grid = grid
        self._problem = problem
        self._growth = _FAST / problem.dt
        self._spacing = grid.lengths[0] / grid.cells[0]

        jet = self._structure.jet
        nearest, second = (-1, -2) if side else (0, 1)
        x = grid.points[0]
        slopes = (z[..., second] - z[..., nearest]) / (x[second] - x[nearest])

        def frozen_at(point: int) -> FrozenEquations:
            known = {symbol: np.ravel(value) for symbol, value in scope.values.items()}
            known |= {jet.x[0]: x[[point]], jet.t: np.array([problem.t_start])}
            known |= dict(zip(jet.z, z[..., point].T, strict=True))
            known |= dict(zip(jet.slopes(0), slopes.T, strict=True))
            return FrozenEquations(self._structure, known, len(z))

        self._equations = frozen_at(nearest)
        self._reach = self._harmless_distance(frozen_at(second))
        self.waves = self._waves_of(self._equations)

    def _harmless_distance(self, further_in: FrozenEquations) -> float:
        """Return how far a wave may move in the whole run, and still take its condition at either end.

        A slow wave's error grows across a cell of s stages as it does across s(s + 1)/2 cells of one stage.
        It goes on growing from cell to cell, unless the wave is slow only because it comes to rest here.
        """
        cells = self._grid.cells[0]
        stages = self._grid.shape[0] // cells
        distance = 2 * self._spacing / (stages * (stages + 1))
        pairs = zip(
            *(each.slope_matrices(self._growth) for each in (self._equations, further_in)), strict=True
        )
        for here, there in pairs:
            if here is None or there is None or _largest_exponent(here) > 2 * _largest_exponent(there):
                return distance
        return distance / min(cells, _CELLS_OF_GROWTH)

    def check_conditions(self, conditions: Conditions) -> None:
        """Refuse this end's conditions if they leave a wave that enters undetermined."""
        alpha, beta = end_coefficients(nodal_values(self._structure).components, conditions)
        rows = (alpha + self._growth * beta)[self.side]
        has_slopes = bool(self._structure.auxiliary)
        for waves in filter(None, self.waves):
            if len(conditions) < waves.entering:
                subject = "1 wave enters" if waves.entering == 1 else f"{waves.entering} waves enter"
                raise InputError(
                    f"At {self._place()}, {subject} the domain. Each needs a condition there, but Dirichlet "
                    f"gives {len(conditions)}. Move a condition from the {_SIDES[1 - self.side]} end: in a "
                    "pair (left, right), None frees an end."
                )
            if _misses_a_wave(rows, waves, _UNSEEN if has_slopes else _UNSEEN_AT_FIRST_ORDER):
                raise InputError(
                    f"At {self._place()}, the conditions say nothing of a wave that enters there, and fix "
                    "one that leaves. Check their signs, or swap their ends. In a field f "
                    "of second order, a wave of speed c leaves by f.diff(t) + c*f.diff(x) = 0 on the right, "
                    "and by f.diff(t) - c*f.diff(x) = 0 on the left."
                )

    def check_noises(self) -> None:
        """Refuse a noise that turns a wave round in some steps, so that it enters by the other end."""
        for k in self._equations.transporting_noises():
            for deviations in (-_RARE, _RARE):
                noisy = self._equations.with_noise(k, deviations, self._problem.dt, self._spacing)
                if any(map(_is_turned, self.waves, self._waves_of(noisy))):
                    raise InputError(
                        f"At {self._place()}, transport by the noise {self._structure.noises[k].name} "
                        "outruns the waves in some steps, so that no conditions fit the flow there. Use a "
                        "weaker noise or a larger dt, add some diffusion, or take a periodic box."
                    )

    def _place(self) -> str:
        end = self._grid.domain[0][self.side]
        return f"the {_SIDES[self.side]} end, {self._structure.coords[0]} = {end:g}"

    def _waves_of(self, equations: FrozenEquations) -> list[_Waves | None]:
        return [None if A is None else self._sorted(A) for A in equations.slope_matrices(self._growth)]

    def _sorted(self, A: NDArray) -> _Waves:
        """Sort the solutions of yₓ = A y into those that enter and those that leave."""
        from scipy.linalg import matrix_balance  # slow to import, and only ends need it

        balanced, (units, _) = matrix_balance(A, permute=False, separate=True)
        exponents, vectors = np.linalg.eig(balanced)
        inward_decay = exponents.real if self.side else -exponents.real
        negligible = max(10 / self._grid.lengths[0], 1e-6 * np.abs(exponents).max())
        # A wave has the speed λ/|κ|. One that moves less than `_reach` in the whole run may take either end.
        span = self._problem.t_end - self._problem.t_start
        moves = self._growth * span > np.abs(exponents) * self._reach
        entering = moves & (inward_decay > negligible)
        leaving = moves & (inward_decay < -negligible)
        return _Waves(int(entering.sum()), int(leaving.sum()), vectors[:, entering], units)


def _largest_exponent(A: NDArray) -> float:
    """Return the largest |κ|, which is that of the slowest wave."""
    return float(np.abs(np.linalg.eigvals(A)).max())


def _misses_a_wave(rows: NDArray, waves: _Waves, unseen: float) -> bool:
    """Tell whether some wave that enters meets these conditions on the nodal values with a right side 0."""
    is_determinate = waves.entering and waves.entering + waves.leaving == len(waves.units)
    if not is_determinate or np.linalg.cond(waves.basis) > 1e6:
        return False
    rows = rows * waves.units
    normalised = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
    return bool(np.linalg.svd(normalised @ waves.basis, compute_uv=False).min() < unseen)


def _is_turned(quiet: _Waves | None, noisy: _Waves | None) -> bool:
    if noisy is None:
        return False
    return quiet is None or noisy.entering > quiet.entering or noisy.leaving > quiet.leaving
