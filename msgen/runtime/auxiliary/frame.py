"""Every component and its derivatives at one time, computed from what is stored when first asked for."""

import weakref
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.chain import partial
from msgen.algebra.evaluate import Values
from msgen.algebra.jet import place_of
from msgen.algebra.operators import Multiplier, nodes, on_constants
from msgen.errors import ConstraintWarning, Notice
from msgen.runtime.auxiliary.auxiliaries import Auxiliaries
from msgen.schemes.analysis.constraints import Block
from msgen.schemes.grids.reflection import multiply
from msgen.schemes.grids.sampled import Sampled


def _on_ramps(equation: sp.Expr, slope: sp.Symbol) -> sp.Expr:
    """How the mean of an equation changes with the mean of a slope."""
    return partial(
        equation.xreplace({n: on_constants(n.symbol) * n.argument for n in nodes(equation)}), slope
    )


class Frame:
    """`stored` is (members, rows, *points). The members may repeat, once for each of several times."""

    def __init__(self, shared: Auxiliaries, stored: NDArray, time: Any, paths: Any = ()) -> None:
        self.shared, self.grid, self.stored, self.time = shared, shared.grid, stored, time
        self.members, self.jet = len(stored), shared.reduction.jet
        self.warnings: set[str] = set()
        self.solved: list[Block] = []
        parameters = {s: self.by_member(v) if np.ndim(v) else v for s, v in shared.parameters.items()}
        self._constants = {**parameters, **dict(zip(self.jet.x, self.grid.mesh, strict=True)), **dict(paths)}
        self._sampled: dict[int, Sampled] = {}
        self.smooth = self.values()  # shared by all who only read it

    @classmethod
    def first(cls, shared: Auxiliaries) -> "Frame":
        return cls(shared, shared.guess, shared.span[0])

    def by_member(self, values: NDArray) -> NDArray:
        """What each member of the batch has, for each member of this frame."""
        times = self.members // len(values)
        return values if 1 in (len(values), times) else np.concatenate([values] * times)

    def values(self, own: bool = False) -> Values:
        """Evaluates reduced expressions while the frame lives. `own` picks the tableau's own derivative."""
        frame = weakref.proxy(self)  # a cycle would keep its arrays until the collector comes

        def lookup(symbol: sp.Symbol) -> NDArray:
            a, directions = place_of(symbol)
            return frame.sampled(a).derivative(directions, own) if directions else frame.sampled(a).values

        return Values(
            {**self._constants, self.jet.t: self.time}, lookup, lambda *node: frame.multiplied(*node)
        )

    def size(self, values: Any) -> NDArray:
        """The mean modulus for each member, which cannot overflow as a square would."""
        return self.grid.mean(self.grid.spread(abs(values), self.members)).ravel()

    def sampled(self, a: int) -> Sampled:
        reduction = self.shared.reduction
        if a not in self._sampled:
            if block := next((block for block in reduction.blocks if a in block.unknowns), None):
                self._solve(block)
            elif a in reduction.undetermined:
                name = self.shared.names[a]
                self.warnings.add(
                    Notice(
                        ConstraintWarning,
                        f"No constraint determines {name}, so the result repeats its initial values.",
                    )
                )
                self._keep(a, self._guess(a), self._jumps(a))
            else:
                self._keep(a, self.stored[:, a], self._jumps(a))
        return self._sampled[a]

    def _guess(self, a: int) -> NDArray:
        return self.grid.spread(self.by_member(self.shared.guess[:, a]), self.members)

    def _jumps(self, a: int) -> list[Any]:
        jumps = list(self.shared.jumps[:, a])
        for row, (b, direction) in enumerate(self.shared.moving, len(self.shared.jumps.T)):
            if a == b:
                jumps[direction] = self.stored[:, row]
        return jumps

    def _keep(self, a: int, values: NDArray, jumps: list[Any]) -> None:
        boundary, unmixed = self.shared.boundary, self.shared.reduction.z[a] == self.jet.z[a]
        ends = boundary.ends(a, self.time) if unmixed else {}
        least = bool(ends) or not any(value(self.time) for _, _, value in boundary.conditions)
        self._sampled[a] = Sampled(self.grid, values, jumps, ends, least, boundary.parity(a))

    def _solve(self, block: Block) -> None:
        shared, grid, method = self.shared, self.grid, self.shared.method(block)
        known = self.values(own=grid.own_derivative_is_determined and not any(block.orders))
        jumps = [self._jumps(a) for a in block.unknowns]
        parities = [shared.boundary.parity(a) for a in block.unknowns]
        for place, direction, jump in self._free_jumps(block, known):
            jumps[place][direction] = jump
        known |= {symbol: grid.ramp(jumps[place], J, parities[place]) for symbol, place, J in block.variables}
        guess = [self._guess(a) - grid.ramp(shared.jumps[:, a]) for a in block.unknowns]
        solution = method.solve(np.stack(guess, axis=1), known)
        for place, a in enumerate(block.unknowns):
            self._keep(a, solution[:, place] + grid.ramp(jumps[place]), jumps[place])
        for place in method.floating():
            a = block.unknowns[place]
            self._keep(a, self._sampled[a].values - self._level(block, a), jumps[place])
        self.solved.append(block)
        if method.loose and not any(set(block.unknowns) <= set(p.components) for p in shared.potentials):
            names = ", ".join(shared.names[a] for a in block.unknowns)
            self.warnings.add(
                Notice(
                    ConstraintWarning,
                    f"The constraints do not determine {names} fully. The result holds one solution of many.",
                )
            )

    def _free_jumps(self, block: Block, known: Values) -> Iterator[tuple[int, int, NDArray]]:
        """A potential whose jump moves takes the one with which the mean of its equation holds."""
        for potential, place in product(self.shared.potentials, block.potentials):
            if (a := block.unknowns[place]) not in potential.components:
                continue
            slope, i = self.jet.symbol(a, potential.direction), potential.direction
            if equation := next((e for e in block.equations if e.has(slope)), None):
                flat = Values({symbol: 0.0 for symbol, _, _ in block.variables}, known)
                ratio = self.grid.spread(-flat(equation) / flat(_on_ramps(equation, slope)), self.members)
                yield place, i, self.jump(a, i, ratio, potential.uniform)

    def jump(self, a: int, i: int, slope: NDArray, along: tuple[int, ...]) -> NDArray:
        """That of a component with this slope in direction i, if it is the same `along` some directions."""
        axes, weights = tuple(self.grid.axes[j] for j in along), self.grid.weights
        mean = (slope * weights).sum(axis=axes, keepdims=True) / weights.sum(axis=axes, keepdims=True)
        # A slope that is odd about a wall has no mean in the reflected box.
        parity = self.shared.boundary.parity(a)
        odd = parity is not None and any(parity[j] * (-1) ** (i == j) < 0 for j in along)
        return self.grid.spread(self.grid.lengths[i] * mean * (not odd), self.members)

    def _level(self, block: Block, a: int) -> NDArray:
        """What to take from a potential whose constant the block leaves free."""
        first, values = (..., *[slice(1)] * self.jet.dimension), self.values()
        if a in self.shared.gauged:
            change = self._sampled[a].values - self._guess(a)
            return self.grid.mean(change) if self.shared.keeps_means else change[first]
        if (anchor := self.shared.anchor(block, a)) is not None:
            return (values(anchor) / values(partial(anchor, self.jet.z[a])))[first]
        self.warnings.add(
            Notice(
                ConstraintWarning,
                f"The constraints fix {self.shared.names[a]} only up to a constant. The result holds it with "
                "zero mean.",
            )
        )
        return self.grid.mean(self._sampled[a].values)

    def multiplied(self, node: Multiplier, argument: Any) -> NDArray:
        return multiply(self.grid, node, argument, self.smooth, self.shared.boundary.parity_of(node.argument))
