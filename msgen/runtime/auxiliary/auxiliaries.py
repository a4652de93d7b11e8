"""What it takes to compute every component from a stepper's state."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.runtime.auxiliary.newton import BlockSolver, Condition, PointwiseSolver, is_pointwise
from msgen.runtime.inputs.boundary import Boundary
from msgen.schemes.analysis.constraints import Block, Reduction
from msgen.schemes.analysis.potentials import MovingJump
from msgen.schemes.grids.grid import Grid
from msgen.schemes.grids.padded_grid import PaddedGrid


@dataclass(eq=False)
class Auxiliaries:
    """What stays the same from one time to the next, for the members of one batch.

    A state has a row for each component, and then one for each jump that is `moving`.
    """

    reduction: Reduction
    grid: Grid
    parameters: Mapping[sp.Symbol, Any]  # numbers, or (members, 1, ...) where they are swept
    names: Sequence[str | None]  # as a message shows each component, or None for one that msgen invented
    boundary: Boundary
    jumps: NDArray  # (directions, components), of what is stored
    guess: NDArray  # (members, rows, *points): the initial data, or 0. One member serves if all are alike.
    span: tuple[float, float]  # of the run's time
    moving: Sequence[tuple[int, int]] = ()  # components, each with the direction in which its jump moves
    potentials: Sequence[MovingJump] = ()
    gauged: Sequence[int] = ()  # the components that keep their initial value at the first point
    keeps_means: bool = False  # whether those of them that are auxiliary keep their mean instead
    padded: PaddedGrid | None = None  # on which Galerkin's method takes its integrals
    _solvers: dict[Block, BlockSolver] = field(default_factory=dict, init=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_solvers": {}}  # factorisations cannot be pickled

    def jumps_of(self, a: int, state: NDArray) -> list[Any]:
        """Return a component's jump across the box in each direction. One that moves is read from its row."""
        jumps = list(self.jumps[:, a])
        for row, (b, direction) in enumerate(self.moving, start=self.jumps.shape[1]):
            if a == b:
                jumps[direction] = state[:, row]
        return jumps

    @cached_property
    def on_padded_grid(self) -> "Auxiliaries":
        """The same for states at the points of `padded`."""
        assert self.padded is not None
        return replace(self, grid=self.padded, guess=self.at_padded_points(self.guess), padded=None)

    def at_padded_points(self, state: NDArray) -> NDArray:
        """Return a state on the padded grid."""
        padded = self.padded
        assert padded is not None
        components = self.jumps.shape[1]
        result = np.zeros((*state.shape[:2], *padded.shape))
        for row, (a, direction) in enumerate(self.moving, start=components):
            parity = list(self.boundary.parity(a) or [1] * len(padded.shape))
            parity[direction] = 1  # a jump is constant along its own direction
            result[:, row] = padded.from_coarse(state[:, row], parity)
        for a in range(components):
            if state[:, a].any():  # a stepper leaves the auxiliary components at 0
                periodic = state[:, a] - self.grid.ramp(self.jumps_of(a, state))
                ramp = padded.ramp(self.jumps_of(a, result))
                result[:, a] = padded.from_coarse(periodic, self.boundary.parity(a)) + ramp
        return result

    def solver(self, block: Block) -> BlockSolver:
        """Return the solver of a block, which keeps its factorisation from one time to the next."""
        if block not in self._solvers:
            # On a padded grid even c(x) w = f couples the points, since w has only some of the modes.
            if is_pointwise(block) and not (isinstance(self.grid, PaddedGrid) and block.linear):
                self._solvers[block] = PointwiseSolver(block, self.grid)
            elif self.grid.space.is_fourier:  # most models do without SciPy's slow import
                from msgen.runtime.auxiliary.spectral_blocks import FourierBlockSolver

                self._solvers[block] = FourierBlockSolver(block, self.grid, self.boundary.parity)
            else:
                from msgen.runtime.auxiliary.elliptic import CellBlockSolver

                self._solvers[block] = CellBlockSolver(block, self.grid, self._conditions(block))
        return self._solvers[block]

    def _conditions(self, block: Block) -> list[Condition]:
        """Return the Dirichlet conditions that bear on the block.

        A multiplier comes from the time derivative of a constraint, and so takes the conditions that it still
        lacks from the time derivatives of the others.
        """

        def usable(condition: Condition) -> bool:
            variables = block.variables_in(condition.expression)
            lower = all(len(directions) < block.orders[place] for _, place, directions in variables)
            return bool(variables) and lower and self._is_known(block, condition.expression)

        reduction = self.reduction
        given = [Condition(reduction.reduced(e), side, value) for e, side, value in self.boundary.conditions]
        rates = [
            Condition(reduction.rate(e), side, value.rate)  # type: ignore[attr-defined]
            for e, side, value in given
            if reduction.rates and reduction.restrictions and not block.variables_in(e)
        ]
        conditions = list(filter(usable, given))
        lacking = max(0, sum(block.orders) - len(conditions))
        return conditions + list(filter(usable, rates))[:lacking]

    def _is_known(self, block: Block, expression: sp.Expr) -> bool:
        """Tell whether an expression has a value once the block is solved."""
        later = self.reduction.blocks[self.reduction.blocks.index(block) + 1 :]
        return not any(other.variables_in(expression) for other in later)

    def anchor(self, block: Block, a: int) -> sp.Expr | None:
        """Return the rate of a pinned component, if one holds potential a. It is 0 at the first point."""
        for b in self.gauged:
            rate = self.reduction.rates[b]
            if rate.has(self.reduction.jet.z[a]) and self._is_known(block, rate):
                return rate
        return None
