"""The values at the ends of cells: the combinations y = T z that the equations differentiate.

Any other nodal value would be left undetermined by a periodic grid with an even number of points. They span
the rows of K + K̃ ΔW/Δt, so they move with the noise.

Where K depends on x or t, as with a radial weight, T is chosen so that K = Tᵀ J T with a constant J. The
equations M zₜ + Tᵀ J yₓ = ... then have a symmetric Jacobian on the right, and collocating y keeps the 2-form
law of each cell, with the flux dy ∧ J dy. The weight goes into the flux field, so y is smooth on an axis.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import combinations
from typing import Any

import sympy as sp

from msgen.algebra.chain import derivative, partial
from msgen.algebra.expressions import collect, tidy
from msgen.algebra.jet import Jet
from msgen.algebra.linear import echelon, inverse
from msgen.algebra.means import has_mean
from msgen.schemes.analysis.equations import forces, has_constant_K, varying_symbols
from msgen.schemes.symbols import rates
from msgen.symbolic.structure import Structure


@dataclass(frozen=True)
class Nodal:
    """The nodal values y = T z of a model."""

    jet: Jet
    rates: tuple[sp.Symbol, ...]
    components: tuple[int, ...]  # for each nodal value, the component that it stands for
    matrix: sp.ImmutableMatrix  # T

    @cached_property
    def values(self) -> sp.Matrix:
        return self.matrix * sp.Matrix(self.jet.z)

    @cached_property
    def quiet(self) -> sp.Matrix:
        """The matrix T in a step without noise."""
        return self.matrix.xreplace(dict.fromkeys(self.rates, sp.S.Zero))

    @cached_property
    def inverse(self) -> sp.Matrix:
        """The matrix that takes y to the nodal components of z, if the other components vanish."""
        return inverse(self.matrix[:, list(self.components)]) if self.components else sp.zeros(0)

    @cached_property
    def varies(self) -> bool:
        """Whether T depends on x or t."""
        return self.matrix.has(*self.jet.x, self.jet.t)

    @cached_property
    def slopes(self) -> list[sp.Symbol]:
        """The symbols of yₓ, which are those of the slopes of its components."""
        return [self.jet.symbol(a, 0) for a in self.components]

    def in_slopes(self, expression: sp.Expr) -> sp.Expr:
        """Return an expression with its slopes zₓ written in those of y, by yₓ = T zₓ + Tₓ z."""
        explicit = self.values.applyfunc(lambda y: partial(y, self.jet.x[0]))
        found = self.inverse * (sp.Matrix(len(self.slopes), 1, self.slopes) - explicit)
        others = dict.fromkeys(self.jet.slopes(0), sp.S.Zero)
        return expression.xreplace(others | dict(zip(self.slopes, found, strict=True)))

    def plain(self, parameters: Mapping[sp.Symbol, Any]) -> list[int]:
        """Return the components that are, up to a weight, nodal values by themselves."""
        mixing = self.matrix.xreplace(parameters)
        return [a for b, a in enumerate(self.components) if sum(not e.is_zero for e in mixing[b, :]) == 1]


def obstacle(structure: Structure) -> str | None:
    """Return what a row of cells needs and this model lacks, or None if cells can take it."""
    jet = structure.jet
    if jet.dimension != 1:
        return f"one space dimension, and this model has {jet.dimension}"
    if structure.nonlocal_ or structure.uniform:
        if structure.uniform or any(has_mean(part.terms) for part in structure.parts):
            return "local equations, and this model has an integral over the domain or a function of t alone"
        return "local equations, and this model has a multiplier"
    if any(part.K[0].has(*jet.z) for part in structure.parts):
        return "constant K and K̃, or ones in x and t alone, and in this model they depend on the fields"
    if any(noise.modes is not None and any(noise.part.L[0]) for noise in structure.noises):
        return "constant K and K̃, or ones in x and t alone, and here they hold the modes of a noise"
    if any(noise.filter is not None for noise in structure.noises):
        return "local equations, and this model has a multiplier on a noise"
    if structure.multisymplectic is None and any(noise.part.fluxes for noise in structure.noises):
        return "noises that stand outside the derivatives, and this model has a conserved noise"
    return None


@lru_cache(maxsize=32)
def nodal_values(structure: Structure, stagewise: bool = True) -> Nodal:
    """Return the nodal values, which span the rows of K + K̃ ΔW/Δt.

    `stagewise` says that each time stage sees one share of the increment. Otherwise they must span the rows
    of K and of each K̃.
    """
    jet = structure.jet
    rate = rates(structure)
    if not has_constant_K(structure):
        return _weighted(structure)
    operator = _slope_rows(structure, [force.source for force in forces(structure, fluxes=False)])
    quiet = operator.xreplace(dict.fromkeys(rate, 0))
    if not stagewise:
        operator = sp.Matrix.vstack(quiet, *(operator.diff(symbol) for symbol in rate))
    # Preferring the columns of K itself keeps the basis regular when an increment is small.
    preferred = list(range(jet.size))
    if structure.multisymplectic is not None:  # the user's own form must not divide by a coupling
        preferred.sort(key=lambda a: bool(quiet[:, a].free_symbols))
    first = [preferred[pivot] for pivot in echelon(quiet[:, preferred])[1]]
    order = [*first, *(a for a in range(jet.size) if a not in first)]
    reduced, pivots = echelon(operator[:, order])
    columns = [order.index(a) for a in range(jet.size)]
    return _sorted(structure, {order[pivot]: reduced[row, columns] for row, pivot in enumerate(pivots)})


def total_K(structure: Structure) -> sp.Matrix:
    """Return K + Σ K̃ ΔW/Δt."""
    noises = zip(rates(structure), structure.noises, strict=True)
    return sum((rate * noise.part.K[0] for rate, noise in noises), sp.Matrix(structure.drift.K[0]))


def _slope_rows(structure: Structure, expressions: list[sp.Expr]) -> sp.Matrix:
    """Return constant rows such that the expressions hold zₓ only through their products with it."""
    jet = structure.jet
    varying = varying_symbols(structure)
    rows: dict[tuple[int, sp.Expr], sp.Matrix] = defaultdict(lambda: sp.zeros(1, jet.size))
    for k, expression in enumerate(expressions):
        for b, slope in enumerate(jet.slopes(0)):
            for function, coefficient in collect(derivative(expression, slope), varying).items():
                rows[k, function][b] = coefficient
    return sp.Matrix.vstack(sp.zeros(1, jet.size), *rows.values())


def _weighted(structure: Structure) -> Nodal:
    """Return the nodal values of a K that varies. Darboux's reduction takes one pair y ∧ y' at a time."""
    jet = structure.jet
    K = total_K(structure)
    rows: dict[int, sp.Matrix] = {}
    applied = _slope_rows(structure, [force for part in structure.parts for force in part.applied])
    if _only_noise_is_weighted(structure):
        reduced, pivots = echelon(applied)
        if len(echelon(sp.Matrix.vstack(applied, K))[1]) == len(pivots):
            # The forces differentiate these fields themselves. Times a ξ(x) that vanishes at an end, a field
            # would meet the value 0 there whatever it is.
            return _sorted(structure, {pivot: reduced[row, :] for row, pivot in enumerate(pivots)})

    quiet = dict.fromkeys(rates(structure), sp.S.Zero)
    # The first of a pair stays free of the weight, and the evolving fields come first.
    pairs = list(combinations([*structure.evolving, *structure.auxiliary], 2))
    while any(K[pair] != 0 for pair in pairs):
        linked = [pair for pair in pairs if K[pair] != 0]
        a, b = min(linked, key=lambda pair: (K[pair].xreplace(quiet) == 0, K[pair].has(*jet.x, jet.t)))
        constant, _ = sp.factor_terms(K[a, b]).as_independent(*jet.x, jet.t, as_Add=False)
        rows[a] = (K[b, :] / K[b, a]).applyfunc(tidy)
        rows[b] = (K[a, :] / constant).applyfunc(tidy)
        K = (K - constant * (rows[a].T * rows[b] - rows[b].T * rows[a])).applyfunc(tidy)
    # The forces may differentiate further combinations.
    for row in map(applied.row, range(applied.rows)):
        order = [*rows, *(a for a in range(jet.size) if a not in rows)]
        for pivot in echelon(sp.Matrix.vstack(*rows.values(), row)[:, order])[1][len(rows) :]:
            rows[order[pivot]] = (row / row[order[pivot]]) if row[order[pivot]] != 0 else row
    return _sorted(structure, rows)


def _only_noise_is_weighted(structure: Structure) -> bool:
    """Tell whether M is constant and K is zero, so that the action holds slopes only beside a noise."""
    return not structure.M.has(*structure.jet.x) and not any(structure.drift.K[0])


def _sorted(structure: Structure, rows: dict[int, sp.Matrix]) -> Nodal:
    matrix = sp.Matrix.vstack(sp.zeros(0, structure.jet.size), *(rows[a] for a in sorted(rows)))
    return Nodal(structure.jet, rates(structure), tuple(sorted(rows)), matrix.as_immutable())
