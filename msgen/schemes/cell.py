"""The stage equations of one cell, for a Runge–Kutta method in space.

A cell's unknowns, for each time stage, are the values at its two ends of the fields that K differentiates,
the s − 1 further coefficients that fix those fields inside the cell, and the stage values of the other
fields. They are numbered: left end, inside, right end. A cell has as many equations as it has unknowns
without its right end.
"""

from collections import defaultdict
from itertools import chain, product

import numpy as np
import sympy as sp

from msgen.algebra.chain import derivative
from msgen.algebra.linear import echelon
from msgen.errors import InputError
from msgen.schemes.equations import Force, carried, forces, rates, varying_symbols
from msgen.schemes.linear import split_linear
from msgen.schemes.stages import DT, PER_DT, PER_DX, Row, entry, runge_kutta
from msgen.schemes.tableau import Tableau
from msgen.schemes.time import Array, TimeStages, number
from msgen.symbolic.structure import Structure

MAX_UNKNOWNS = 300
Combination = list[tuple[sp.Expr, Row]]  # (factor, row)


class Cell:
    """Nested lists run over [time stage][space stage][component], leaving out what does not apply.

    nodal, at_ends      the components with values at the ends; for each time stage, the map from z to those
    width, edge         the number of equations; of unknowns at one end
    components          of each unknown; `equations` has that of each equation
    force, hessian      pointwise and without the terms in z_x; those of its derivatives that vary
    """

    def __init__(self, structure: Structure, space: Tableau, stages: TimeStages) -> None:
        jet, r, s = structure.jet, stages.count, space.stages
        self.width = r * s * jet.size
        if self.width > MAX_UNKNOWNS:
            raise InputError(
                f"{s} stages in space, {r} in time and {jet.size} real fields make {self.width} unknowns in "
                f"a cell, and the limit is {MAX_UNKNOWNS}. Use fewer stages, or Fourier() in space."
            )
        self._structure, self._stages, self._mu = structure, stages, carried(structure)
        self._terms, varying = forces(structure, stages), varying_symbols(structure)
        splits = [split_linear(term.source, jet.slopes(0), varying) for term in self._terms]
        self._K = sp.Matrix([[linear.get(slope, 0) for slope in jet.slopes(0)] for linear, _ in splits])
        self.force = [rest for _, rest in splits]
        self._gradients = [{b: derivative(f, z) for b, z in enumerate(jet.z) if f.has(z)} for f in self.force]
        derivatives = dict.fromkeys(value for gradient in self._gradients for value in gradient.values())
        self.hessian = [value for value in derivatives if value.free_symbols & varying]
        self.nodal, self.at_ends = _nodal_values(structure, stages, self._terms, self._K)
        self.edge = r * len(self.nodal)
        self.components, self._stage, self._slope = _collocate(space, jet.size, self.nodal, self.at_ends)
        equations = [self._equation(*place) for place in product(range(r), range(s), range(jet.size))]
        self.equations = [*range(jet.size)] * (r * s)
        self.residual = [value for value, _ in equations]
        self.jacobian = [_combine(differential) for _, differential in equations]

    def watched(self) -> list[int]:
        """The unknowns whose convergence implies that of the rest."""
        jet = self._structure.jet
        needed = {a for value in self.hessian for a, _ in jet.variables(value).values()}
        needed |= {a for a in range(jet.size) if any(self._mu[:, a])}
        return sorted({c % self.width for z in chain(*self._stage) for a in needed for c in z[a]})

    def stage(self) -> list[list[list[sp.Expr]]]:
        """Z, from the unknowns."""
        return [[[_value(row) for row in z] for z in at_time] for at_time in self._stage]

    def slope(self) -> list[list[list[sp.Expr]]]:
        """δₓZ of the nodal values."""
        return [[[PER_DX * _value(row) for row in z] for z in at_time] for at_time in self._slope]

    def change(self) -> list[list[list[sp.Expr]]]:
        """μ(Z) − μ₀."""

        def at(j: int, m: int) -> list[sp.Expr]:
            Z = sp.Matrix([entry("stage", j, m, a) for a in range(self._mu.cols)])
            return [value - entry("state", m, e) for e, value in enumerate(self._mu * Z)]

        return [[at(j, m) for m in range(len(at_time))] for j, at_time in enumerate(self._stage)]

    def next_state(self) -> list[list[sp.Expr]]:
        def at(m: int, e: int, a: int) -> sp.Expr:
            change = sum(number(w) * entry("change", j, m, e) for j, w in enumerate(self._stages.update))
            return entry("state", m, e) + change + DT * self._forces(self._stages.count, m, a)[0]

        evolving = list(enumerate(self._structure.evolving))
        return [[at(m, e, a) for e, a in evolving] for m in range(len(self._stage[0]))]

    def _equation(self, i: int, m: int, a: int) -> tuple[sp.Expr, Combination]:
        """The residual of component a at time stage i and space stage m, and its differential."""
        value, differential = self._forces(i, m, a)
        value, differential = -value, [(-factor, row) for factor, row in differential]
        if a in self._structure.evolving:
            e, weights = self._structure.evolving.index(a), list(map(number, self._stages.difference[i]))
            value += PER_DT * sum(w * entry("change", j, m, e) for j, w in enumerate(weights))
            for (j, w), (b, mu) in product(enumerate(weights), enumerate(self._mu[e, :])):
                differential.append((PER_DT * w * mu, self._stage[j][m][b]))
        return value, differential

    def _forces(self, i: int, m: int, a: int) -> tuple[sp.Expr, Combination]:
        """The weighted sum of the forces in that equation, or with i = r in the update."""
        value, differential = sp.S.Zero, []
        for (k, term), j in product(enumerate(self._terms), range(self._stages.count)):
            if term.row != a or not (weight := number(term.weights[i, j])):
                continue
            value += weight * entry("force", j, m, k) if self.force[k] != 0 else 0
            for b, K in enumerate(self._K[k, self.nodal]):
                value += weight * K * entry("slope", j, m, b)
                differential.append((weight * K * PER_DX, self._slope[j][m][b]))
            for b, h in self._gradients[k].items():
                factor = entry("hessian", j, m, self.hessian.index(h)) if h in self.hessian else h
                differential.append((weight * factor, self._stage[j][m][b]))
        return value, differential


def _nodal_values(
    structure: Structure, stages: TimeStages, terms: list[Force], K: sp.Matrix
) -> tuple[list[int], list[sp.Matrix]]:
    """Keep values at the ends only in the range of K + K̃ ΔW/Δt, which moves with the noise.

    Any other nodal value would be left undetermined by a periodic grid with an even number of points.
    """
    rate = rates(structure)
    quiet = K.xreplace(dict.fromkeys(rate, 0))
    if stages.shares is None:
        operator = sp.Matrix.vstack(quiet, *(K.diff(symbol) for symbol in rate))
    else:
        operator = sp.zeros(structure.jet.size)
        for k, term in enumerate(terms):
            operator[term.row, :] += K[k, :]
    # Preferring the columns of K itself keeps the basis regular when an increment is small.
    first = echelon(quiet)[1]
    order = [*first, *(a for a in range(K.cols) if a not in first)]
    reduced, pivots = echelon(operator[:, order])
    rows = sorted(range(len(pivots)), key=lambda row: order[pivots[row]])
    matrix = reduced[rows, [order.index(a) for a in range(K.cols)]]
    shares = np.ones(stages.count) if stages.shares is None else stages.shares
    at_ends = [matrix.xreplace({symbol: number(share) * symbol for symbol in rate}) for share in shares]
    return sorted(order[pivot] for pivot in pivots), at_ends


def _collocate(
    space: Tableau, size: int, nodal: list[int], at_ends: list[sp.Matrix]
) -> tuple[list[int], list[list[list[Row]]], list[list[list[Row]]]]:
    """The component of each unknown, and Z and Δx δₓZ as rows over the unknowns.

    The slopes are Δx δₓZₘ = right − left + Σₗ Bₘₗ insideₗ with bᵀB = 0, which are all that end at `right`.
    """
    r, s = len(at_ends), space.stages
    others, last = [a for a in range(size) if a not in nodal], int(np.abs(space.b).argmax())
    B = np.delete(np.eye(s) - np.outer(np.eye(s)[last], space.b / space.b[last]), last, axis=1)
    left, inside, right = np.split(np.eye(s + 1), [1, s])
    steps = right - left + B @ inside
    values, _ = runge_kutta(left, (space, steps))
    unknowns = [
        *product(range(r), [0], nodal),
        *product(range(r), range(1, s), nodal),
        *product(range(r), range(s), others),
        *product(range(r), [s], nodal),
    ]
    column = {key: index for index, key in enumerate(unknowns)}

    def row(weights: Array, j: int, a: int) -> Row:
        return {column[j, l, a]: number(weight) for l, weight in enumerate(weights) if weight}

    def stage(j: int, m: int) -> list[Row]:
        z = {a: {column[j, m, a]: sp.S.One} for a in others}
        for b, a in enumerate(nodal):
            z[a] = _combine([(sp.S.One, row(values[m], j, a)), *((-at_ends[j][b, c], z[c]) for c in others)])
        return [z[a] for a in range(size)]

    stages = [[stage(j, m) for m in range(s)] for j in range(r)]
    slopes = [[[row(steps[m], j, a) for a in nodal] for m in range(s)] for j in range(r)]
    return [key[-1] for key in unknowns], stages, slopes


def _combine(rows: Combination) -> Row:
    terms = defaultdict(list)
    for factor, row in rows:
        for column, coefficient in row.items() if factor != 0 else ():
            terms[column].append(factor * coefficient)
    return {column: total for column in sorted(terms) if (total := sp.Add(*terms[column])) != 0}


def _value(row: Row) -> sp.Expr:
    return sp.Add(*(coefficient * entry("unknown", column) for column, coefficient in row.items()))
