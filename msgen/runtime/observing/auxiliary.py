"""Every component and its derivatives at one time, computed from what is stored when first asked for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.evaluate import Values
from msgen.algebra.jet import place_of
from msgen.runtime.inputs.boundary import Boundary
from msgen.schemes.constraints import Block, Reduction
from msgen.schemes.grid import Grid
from msgen.schemes.newton import Condition, Method, Pointwise
from msgen.schemes.sampled import Sampled
from msgen.schemes.tableau import Fourier

PLAINLY = 0.05  # the relative misfit beyond which the grid's own error is no longer the likely cause


@dataclass(eq=False)
class Auxiliaries:
    """What stays the same from one time to the next."""

    reduction: Reduction
    grid: Grid
    parameters: Mapping[sp.Symbol, float]
    names: Sequence[str]
    boundary: Boundary
    jumps: NDArray  # (directions, components), of what is stored
    guess: NDArray  # (components, *points): the initial data, or 0
    gauged: Sequence[int] = ()  # the components that keep their initial value at the first point
    _methods: dict[Block, Method] = field(default_factory=dict, init=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_methods": {}}  # factorisations cannot be pickled

    def method(self, block: Block) -> Method:
        if block not in self._methods:
            if not any(block.orders):
                return self._methods.setdefault(block, Pointwise(block, self.grid))
            from msgen.schemes.elliptic import Collocation, Spectral  # most models do without SciPy's import

            if isinstance(self.grid.space, Fourier):
                self._methods[block] = Spectral(block, self.grid)
            else:
                self._methods[block] = Collocation(block, self.grid, self._conditions(block))
        return self._methods[block]

    def _conditions(self, block: Block) -> list[Condition]:
        """The Dirichlet conditions that bear on the block.

        A multiplier comes from the time derivative of a constraint, and so takes the conditions that it still
        lacks from the time derivatives of the others.
        """

        def usable(condition: Condition) -> bool:
            variables = block.variables_in(condition.expression)
            lower = all(len(directions) < block.orders[place] for _, place, directions in variables)
            return bool(variables) and lower and self._is_known(block, condition.expression)

        reduction, ends = self.reduction, self.boundary.dirichlet or []
        found = [Condition(reduction.z[a], side, value) for a, side, value in ends]
        rates = [
            Condition(reduction.rate(reduction.z[a]), side, value.rate)
            for a, side, value in ends
            if reduction.rates and reduction.restrictions and not block.variables_in(reduction.z[a])
        ]
        found, rates = list(filter(usable, found)), list(filter(usable, rates))
        return found + rates[: max(0, sum(block.orders) - len(found))]

    def _is_known(self, block: Block, expression: sp.Expr) -> bool:
        """Whether it has a value once the block is solved."""
        later = self.reduction.blocks[self.reduction.blocks.index(block) + 1 :]
        return not any(other.variables_in(expression) for other in later)

    def anchor(self, block: Block, a: int) -> sp.Expr | None:
        """What vanishes at the first point if the constant in a potential goes with a gauge."""
        reduction, z = self.reduction, self.reduction.jet.z
        if a in self.gauged:
            return z[a] - self.guess[a].flat[0]
        rates = (reduction.rates[b] for b in self.gauged)
        return next((r for r in rates if r.has(z[a]) and self._is_known(block, r)), None)


class Frame:
    """`stored` is (members, components, *points)."""

    def __init__(self, auxiliaries: Auxiliaries, stored: NDArray, time: Any) -> None:
        self.warnings: set[str] = set()
        self.shared, self._grid, self._stored, self._time = auxiliaries, auxiliaries.grid, stored, time
        self._jet = jet = auxiliaries.reduction.jet
        self._constants = {**auxiliaries.parameters, **dict(zip(jet.x, self._grid.mesh, strict=True))}
        self._sampled: dict[int, Sampled] = {}

    def values(self, own: bool = False) -> Values:
        """Evaluates reduced expressions. With `own`, first derivatives are the tableau's own."""

        def lookup(symbol: sp.Symbol) -> NDArray:
            a, directions = place_of(symbol)
            return self.sampled(a).derivative(directions, own) if directions else self.sampled(a).values

        return Values({**self._constants, self._jet.t: self._time}, lookup)

    def sampled(self, a: int) -> Sampled:
        shared = self.shared
        if a not in self._sampled:
            if block := next((block for block in shared.reduction.blocks if a in block.unknowns), None):
                self._solve(block)
            elif a in shared.reduction.undetermined:
                name = shared.names[a]
                self.warnings.add(
                    f"No constraint determines {name}, so the result repeats its initial values."
                )
                self._keep(a, self._grid.spread(shared.guess[a], len(self._stored)))
            else:
                self._keep(a, self._stored[:, a])
        return self._sampled[a]

    def _keep(self, a: int, values: NDArray) -> None:
        boundary, unmixed = self.shared.boundary, self.shared.reduction.z[a] == self._jet.z[a]
        ends = boundary.ends(a, self._time) if unmixed else {}
        least = not any(value(self._time) for _, _, value in boundary.dirichlet or ())
        self._sampled[a] = Sampled(self._grid, values, list(self.shared.jumps[:, a]), ends, least)

    def _ramp(self, a: int, directions: tuple[int, ...]) -> Any:
        """The linear function that carries a component's jumps, or a derivative of it."""
        jumps = self.shared.jumps[:, a]
        if len(directions) == 1:
            return jumps[directions[0]] / self._grid.lengths[directions[0]]
        return 0.0 if directions else self._grid.ramp(jumps)

    def _solve(self, block: Block) -> None:
        shared, unknowns, grid = self.shared, block.unknowns, self._grid
        method = shared.method(block)
        known = self.values(own=grid.own_derivative_is_determined and not any(block.orders))
        known |= {symbol: self._ramp(unknowns[place], J) for symbol, place, J in block.variables}
        guess = [grid.spread(shared.guess[a] - self._ramp(a, ()), len(self._stored)) for a in unknowns]
        solution = method.solve(np.stack(guess, axis=1), known)
        for place, a in enumerate(unknowns):
            self._keep(a, solution[:, place] + self._ramp(a, ()))
        names = ", ".join(shared.names[a] for a in unknowns)
        if method.loose:
            self.warnings.add(
                f"The constraints do not determine {names} fully. The result holds one solution of many."
            )
        for place in method.floating():
            self._fix_constant(block, unknowns[place])
        if block.potentials and any(self.misfit(equation) > PLAINLY for equation in block.equations):
            self.warnings.add(
                f"The constraints on {names} have no solution on this grid, and the result holds the best "
                "fit. Check that the data meet the condition of solvability, such as a source of zero mean, "
                "or give the potential its jump."
            )

    def _fix_constant(self, block: Block, a: int) -> None:
        anchor, first = self.shared.anchor(block, a), (..., *[slice(1)] * self._jet.dimension)
        if anchor is None:
            self.warnings.add(
                f"The constraints fix {self.shared.names[a]} only up to a constant. The result holds it with "
                "zero mean."
            )
            shift = self._grid.mean(self._sampled[a].values)
        else:
            values = self.values()
            shift = (values(anchor) / values(anchor.diff(self._jet.z[a])))[first]
        self._keep(a, self._sampled[a].values - shift)

    def misfit(self, equation: sp.Expr) -> float:
        """The size of a sum against that of its terms, in the worst member. Round-off does not count."""
        values = self.values()
        terms = [values(term) for term in sp.Add.make_args(equation)]
        size = self._grid.mean(sum(map(abs, terms)) + 1e-9 * abs(self._stored).max(axis=1))
        return float(np.nan_to_num(self._grid.mean(abs(sum(terms))) / size).max())
