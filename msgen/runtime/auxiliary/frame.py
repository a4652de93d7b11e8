"""Every component and its derivatives at one time, computed from what is stored when first asked for."""

import weakref
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.chain import partial
from msgen.algebra.evaluate import Values
from msgen.algebra.jet import place_of
from msgen.algebra.means import is_mean
from msgen.algebra.operators import Multiplier, nodes, on_constants
from msgen.errors import ConstraintWarning, Notice
from msgen.runtime.auxiliary.auxiliaries import Auxiliaries
from msgen.schemes.analysis.constraints import Block
from msgen.schemes.grids.reflection import multiply
from msgen.schemes.grids.sampled import Sampled

_SLIGHT_MEAN = 1e-6  # of a field's size
_MEAN_IS_ZERO = "The constraints fix {} only up to a constant. The result holds it with zero mean."
_MEAN_IS_DROPPED = (
    "The constraints fix {0} only up to a constant, and no equation advances its mean. The mean of its "
    "initial value is dropped: the whole run takes {0} with zero mean. To keep a mean c, type c + {0} in "
    "place of {0} in the equations, and subtract c from the initial value."
)


class Frame:
    """The fields of some members at one time.

    A stepper stores only the evolving components. The auxiliary ones follow from blocks of constraints, and
    a block is solved when one of its unknowns is first needed. `smooth(expression)` gives the values of a
    reduced expression at the points, with the most accurate derivatives that the grid has.

    `stored` is (members, rows, *points). The members may repeat, once for each of several times. `paths`
    gives values to the symbols of the Brownian paths.
    """

    def __init__(self, shared: Auxiliaries, stored: NDArray, time: Any, paths: Any = ()) -> None:
        self.shared = shared
        self.stored = stored
        self.time = time
        self.grid = shared.grid
        self.jet = shared.reduction.jet
        self.members = len(stored)
        self.warnings: set[Notice] = set()
        self.solved: list[Block] = []
        parameters = {s: self.by_member(v) if np.ndim(v) else v for s, v in shared.parameters.items()}
        coordinates = dict(zip(self.jet.x, self.grid.mesh, strict=True))
        self._paths = dict(paths)
        self._constants = {**parameters, **coordinates, **self._paths}
        self._paths_in_space = [s for s, path in self._paths.items() if np.size(path) > len(path)]
        self._sampled: dict[int, Sampled] = {}
        self.smooth = self.values()  # shared by all who only read it

    @classmethod
    def first(cls, shared: Auxiliaries) -> "Frame":
        """Return the frame of the initial data."""
        return cls(shared, shared.guess, shared.span[0])

    def by_member(self, values: NDArray) -> NDArray:
        """Repeat what each member of the batch has, once for each time that this frame holds."""
        times = self.members // len(values)
        if len(values) == 1 or times == 1:
            return values
        return np.concatenate([values] * times)

    def values(self, own: bool = False) -> Values:
        """Return a new evaluator of reduced expressions, which works while the frame lives.

        With `own`, it differentiates as the tableau in space does.
        """
        frame = weakref.proxy(self)  # a cycle would keep its arrays until the collector comes

        def lookup(symbol: sp.Symbol) -> NDArray:
            a, directions = place_of(symbol)
            component = frame.sampled(a)
            return component.derivative(directions, own) if directions else component.values

        def multiplied(node: Multiplier, argument: Any) -> NDArray:
            return frame.multiplied(node, argument)

        return Values({**self._constants, self.jet.t: self.time}, lookup, multiplied)

    def integral(self, density: sp.Expr, values: Values) -> NDArray:
        """Return the integral of a reduced density for each member. `values` is an evaluator of this frame.

        Galerkin's method sums over its padded grid instead, on which its products are exact. A noise that
        varies in space is known only at the points of the grid itself.
        """
        if self.shared.padded is not None and not density.has(*self._paths_in_space):
            return self._padded.integral(density, self._padded.smooth)
        return self.grid.integral(values(density)).real + np.zeros(self.members)

    @cached_property
    def _padded(self) -> "Frame":
        """The same state on the padded grid, where the constraints are solved as a step solves them."""
        shared = self.shared
        return Frame(shared.on_padded_grid, shared.at_padded_points(self.stored), self.time, self._paths)

    def size(self, values: Any) -> NDArray:
        """Return the mean modulus for each member, which cannot overflow as a square would."""
        return self.grid.mean(self.grid.spread(abs(values), self.members)).ravel()

    def sampled(self, a: int) -> Sampled:
        """Return component a at the points. If it is the unknown of a block, that is solved first."""
        if a in self._sampled:
            return self._sampled[a]
        reduction = self.shared.reduction
        block = next((block for block in reduction.blocks if a in block.unknowns), None)
        if block is not None:
            self._solve(block)
        elif a in reduction.undetermined:
            self._warn([a], "No constraint determines {}, so the result repeats its initial values.")
            self._keep(a, self._guess(a), self._jumps(a))
        else:
            self._keep(a, self.stored[:, a], self._jumps(a))
        return self._sampled[a]

    def _warn(self, components: Sequence[int], text: str) -> None:
        """Warn of these components, unless all are invented, so that no result holds them."""
        names = ", ".join(filter(None, (self.shared.names[a] for a in components)))
        if names:
            self.warnings.add(Notice(ConstraintWarning, text.format(names)))

    def _guess(self, a: int) -> NDArray:
        """Return the initial values of a component, from which a search for it starts."""
        return self.grid.spread(self.by_member(self.shared.guess[:, a]), self.members)

    def _jumps(self, a: int) -> list[Any]:
        return self.shared.jumps_of(a, self.stored)

    def _keep(self, a: int, values: NDArray, jumps: list[Any]) -> None:
        """Remember a component's values, with all that its derivatives must know of the boundary."""
        boundary = self.shared.boundary
        is_unmixed = self.shared.reduction.z[a] == self.jet.z[a]
        ends = boundary.ends(a, self.time) if is_unmixed else {}
        least = bool(ends) or not any(value(self.time) for _, _, value in boundary.conditions)
        self._sampled[a] = Sampled(self.grid, values, jumps, ends, least, boundary.parity(a))

    def _solve(self, block: Block) -> None:
        """Solve a block of constraints, and keep its unknowns.

        An unknown is a periodic part plus the ramp that makes its jump. The ramps are settled first, and the
        solver finds the periodic parts. Last, each potential that is free up to a constant is given one.
        """
        shared = self.shared
        grid = self.grid
        solver = shared.solver(block)
        known = self.values(own=grid.own_derivative_is_determined and not any(block.orders))

        jumps = [self._jumps(a) for a in block.unknowns]
        for place, direction, jump in self._free_jumps(block, known):
            jumps[place][direction] = jump
        parities = [shared.boundary.parity(a) for a in block.unknowns]
        known |= {symbol: grid.ramp(jumps[place], J, parities[place]) for symbol, place, J in block.variables}

        guess = [self._guess(a) - grid.ramp(shared.jumps[:, a]) for a in block.unknowns]
        solution = solver.solve(np.stack(guess, axis=1), known)
        for place, a in enumerate(block.unknowns):
            self._keep(a, solution[:, place] + grid.ramp(jumps[place]), jumps[place])

        for place in solver.floating():
            a = block.unknowns[place]
            self._keep(a, self._sampled[a].values - self._level(block, a), jumps[place])
        self.solved.append(block)

        if solver.loose and not any(set(block.unknowns) <= set(p.components) for p in shared.potentials):
            text = "The constraints do not determine {} fully. The result holds one solution of many."
            self._warn(block.unknowns, text)

    def _free_jumps(self, block: Block, known: Values) -> Iterator[tuple[int, int, NDArray]]:
        """Yield the place, the direction and the jump of each of the block's potentials whose jump moves.

        The jump is the one with which the mean of the potential's equation holds. For c φₓ + f = 0, it is
        the length of the box times the mean of −f/c.
        """
        for potential, place in product(self.shared.potentials, block.potentials):
            a = block.unknowns[place]
            if a not in potential.components:
                continue
            slope = self.jet.symbol(a, potential.direction)
            equation = next((equation for equation in block.equations if equation.has(slope)), None)
            if equation is None:
                continue
            at_zero = Values({symbol: 0.0 for symbol, _, _ in block.variables}, known)
            needed = -at_zero(equation) / at_zero(_by_mean_slope(equation, slope))
            needed = self.grid.spread(needed, self.members)
            yield place, potential.direction, self.jump(a, potential.direction, needed, potential.uniform)

    def jump(self, a: int, i: int, slope: NDArray, along: tuple[int, ...]) -> NDArray:
        """Return the jump Lᵢ · mean(slope) of component a in direction i. The mean is `along` some axes."""
        axes = tuple(self.grid.axes[j] for j in along)
        weights = self.grid.weights
        mean = (slope * weights).sum(axis=axes, keepdims=True) / weights.sum(axis=axes, keepdims=True)
        if self._has_odd_slope(a, i, along):
            mean = 0 * mean  # it cancels in the reflected box
        return self.grid.spread(self.grid.lengths[i] * mean, self.members)

    def _has_odd_slope(self, a: int, i: int, directions: tuple[int, ...]) -> bool:
        """Tell whether ∂ᵢ of component a is odd about the walls in one of these directions."""
        parity = self.shared.boundary.parity(a)
        if parity is None:
            return False
        return any((-parity[j] if j == i else parity[j]) < 0 for j in directions)

    def _level(self, block: Block, a: int) -> NDArray:
        """Return the constant to take from a potential that the block fixes only up to one.

        A gauge keeps its initial mean, or its initial value at the first point. A potential in the rate of
        a gauge makes that rate vanish at the first point. Any other gets zero mean, with a warning.
        """
        first_point = (..., *[slice(1)] * self.jet.dimension)
        if a in self.shared.gauged:
            change = self._sampled[a].values - self._guess(a)
            return self.grid.mean(change) if self.shared.keeps_means else change[first_point]
        rate = self.shared.anchor(block, a)
        if rate is not None:
            values = self.values()
            return (values(rate) / values(partial(rate, self.jet.z[a])))[first_point]
        given = self._guess(a)
        had_mean = (self.size(self.grid.mean(given)) > _SLIGHT_MEAN * self.size(given)).any()
        self._warn([a], _MEAN_IS_DROPPED if had_mean else _MEAN_IS_ZERO)
        return self.grid.mean(self._sampled[a].values)

    def multiplied(self, node: Multiplier, argument: Any) -> NDArray:
        """Apply a Fourier multiplier to the values of its argument."""
        parity = None if is_mean(node) else self.shared.boundary.parity_of(node.argument)
        return multiply(self.grid, node, argument, self.smooth, parity)


def _by_mean_slope(equation: sp.Expr, slope: sp.Symbol) -> sp.Expr:
    """Return the derivative of an equation by the mean of a slope, on which a multiplier acts as at k = 0."""
    on_means = {node: on_constants(node.symbol) * node.argument for node in nodes(equation)}
    return partial(equation.xreplace(on_means), slope)
