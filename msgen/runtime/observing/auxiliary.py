"""Every component and its derivatives at one time, computed from what is stored when first asked for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.evaluate import Values
from msgen.runtime.inputs.boundary import Boundary
from msgen.schemes.constraints import Block, Reduction
from msgen.schemes.grid import Grid
from msgen.schemes.newton import Condition, Method, Pointwise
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
        self._solved: dict[int, NDArray] = {}
        self._spectra: dict[int, NDArray] = {}
        self._slopes: dict[tuple[int, tuple[int, ...], bool], NDArray] = {}

    def values(self, own: bool = False) -> Values:
        """Evaluates reduced expressions. With `own`, first derivatives are the tableau's own."""

        def lookup(symbol: sp.Symbol) -> NDArray:
            place = self._jet.locate(symbol)
            assert place is not None, symbol
            a, J = place
            return self._slope(a, J, own and len(J) == 1) if J else self.component(a)

        return Values({**self._constants, self._jet.t: self._time}, lookup)

    def component(self, a: int) -> NDArray:
        reduction = self.shared.reduction
        if a in reduction.undetermined:
            self.warnings.add(
                f"No constraint determines {self.shared.names[a]}, so the result repeats its initial values."
            )
            return np.broadcast_to(self.shared.guess[a], self._stored[:, a].shape)
        for block in reduction.blocks:
            if a in block.unknowns and a not in self._solved:
                self._solve(block)
        return self._solved.get(a, self._stored[:, a])

    def periodic_part(self, a: int) -> NDArray:
        jumps = self.shared.jumps[:, a]
        return self.component(a) - self._grid.ramp(jumps) if jumps.any() else self.component(a)

    def spectrum(self, a: int) -> NDArray:
        if a not in self._spectra:
            self._spectra[a] = self._grid.spectrum(self.periodic_part(a))
        return self._spectra[a]

    def _ramp(self, a: int, directions: tuple[int, ...]) -> Any:
        """The linear function that carries a component's jumps, or a derivative of it."""
        jumps = self.shared.jumps[:, a]
        if len(directions) == 1:
            return jumps[directions[0]] / self._grid.lengths[directions[0]]
        return 0.0 if directions else self._grid.ramp(jumps)

    def _slope(self, a: int, directions: tuple[int, ...], own: bool) -> NDArray:
        grid, key = self._grid, (a, directions, own)
        if key not in self._slopes:
            values, modes = self.periodic_part(a), self.spectrum(a) if grid.is_spectral else None
            if own:
                boundary, unmixed = self.shared.boundary, self.shared.reduction.z[a] == self._jet.z[a]
                ends = boundary.ends(a, self._time) if unmixed else {}
                # Between ends that carry no flux, the scheme's derivative is the least of those that fit.
                least = ends or not any(value(self._time) for _, _, value in boundary.dirichlet or ())
                near = 0.0 if least else self._slope(a, (0,), own=False)
                slope = grid.own_derivative(values, ends, near, modes)  # type: ignore[attr-defined]
            else:
                slope = grid.derivative(values, directions, modes)
            self._slopes[key] = slope + ramp if (ramp := self._ramp(a, directions)) else slope
        return self._slopes[key]

    def _solve(self, block: Block) -> None:
        shared, unknowns, grid = self.shared, block.unknowns, self._grid
        method = shared.method(block)
        known = self.values(own=grid.own_derivative_is_determined and not any(block.orders))
        known |= {symbol: self._ramp(unknowns[place], J) for symbol, place, J in block.variables}
        guess = [grid.spread(shared.guess[a] - self._ramp(a, ()), len(self._stored)) for a in unknowns]
        solution = method.solve(np.stack(guess, axis=1), known)
        self._solved |= {a: solution[:, place] + self._ramp(a, ()) for place, a in enumerate(unknowns)}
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
            shift = self._grid.mean(self._solved[a])
        else:
            values = self.values()
            shift = (values(anchor) / values(anchor.diff(self._jet.z[a])))[first]
        self._solved[a] = self._solved[a] - shift

    def misfit(self, equation: sp.Expr) -> float:
        """The size of a sum against that of its terms, in the worst member. Round-off does not count."""
        values = self.values()
        terms = [values(term) for term in sp.Add.make_args(equation)]
        size = self._grid.mean(sum(map(abs, terms)) + 1e-9 * abs(self._stored).max(axis=1))
        return float(np.nan_to_num(self._grid.mean(abs(sum(terms))) / size).max())
