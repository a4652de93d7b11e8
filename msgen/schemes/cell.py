"""The stage equations of one cell, for a Runge–Kutta method in space.

A cell's unknowns, for each time stage, are the values at its two ends of the fields that K differentiates, the
s − 1 further coefficients that fix those fields inside the cell, and the stage values of the other fields. They
are numbered: left end, inside, right end. A cell has as many equations as it has unknowns without its right end.
"""

from collections import defaultdict
from dataclasses import dataclass
from itertools import product

import numpy as np
import sympy as sp

from msgen.errors import InputError
from msgen.schemes.equations import Force, carried, forces, rates, varying_symbols
from msgen.schemes.linear import echelon, split_linear
from msgen.schemes.tableau import Tableau
from msgen.schemes.time import TimeStages, number
from msgen.symbolic.calculus import derivative
from msgen.symbolic.structure import Structure

MAX_UNKNOWNS = 300
DT, PER_DT, PER_DX = sp.symbols("dt per_dt per_dx", real=True)
Row = dict[int, sp.Expr]  # column -> coefficient


def entry(name: str, *index: int) -> sp.Symbol:
    """A symbol that prints as an item of a nested list."""
    return sp.Symbol(name + "".join(f"[{i}]" for i in index), real=True)


@dataclass(frozen=True)
class Cell:
    """Nested lists run over [time stage][space stage][component], leaving out what does not apply."""

    nodal: list[int]  # the components with values at the ends
    at_ends: list[sp.Matrix]  # for each time stage, the matrix that takes z to those values
    width: int  # the number of equations
    components: list[int]  # of each unknown
    watched: list[int]  # the unknowns whose convergence implies that of the rest
    force: list[sp.Expr]  # pointwise, without the terms in z_x
    hessian: list[sp.Expr]  # those of its derivatives that vary
    stage: list[list[list[sp.Expr]]]  # Z, from the unknowns
    slope: list[list[list[sp.Expr]]]  # δₓZ of the nodal values
    change: list[list[list[sp.Expr]]]  # μ(Z) − μ₀
    residual: list[sp.Expr]
    jacobian: list[Row]
    next_state: list[list[sp.Expr]]

    @property
    def edge(self) -> int:
        """The number of unknowns at one end."""
        return len(self.nodal) * len(self.at_ends)


def cell_equations(structure: Structure, space: Tableau, stages: TimeStages) -> Cell:
    jet, r, s = structure.jet, stages.count, space.stages
    width = r * s * jet.size
    if width > MAX_UNKNOWNS:
        raise InputError(
            f"{s} stages in space, {r} in time and {jet.size} real fields make {width} unknowns in a cell, and the "
            f"limit is {MAX_UNKNOWNS}. Use fewer stages, or Fourier() in space."
        )
    terms, varying = forces(structure, stages), varying_symbols(structure)
    splits = [split_linear(term.source, jet.slopes(0), varying) for term in terms]
    K = sp.Matrix([[linear.get(slope, 0) for slope in jet.slopes(0)] for linear, _ in splits])
    force = [rest for _, rest in splits]
    nodal, at_ends = _nodal_values(structure, stages, terms, K)
    components, stage, slope = _collocate(space, jet.size, nodal, at_ends)
    mu, evolving = carried(structure), structure.evolving

    hessian: list[sp.Expr] = []
    gradients = [{b: derivative(f, z) for b, z in enumerate(jet.z) if f.has(z)} for f in force]
    nonlinear = set()
    for gradient in gradients:
        for b, value in gradient.items():
            if value.free_symbols & varying:
                nonlinear |= {a for a, _ in jet.variables(value).values()}
                hessian += [value] * (value not in hessian)

    def force_at(k: int, j: int, m: int) -> tuple[sp.Expr, list[tuple[sp.Expr, Row]]]:
        """Force k at a stage, and its differential as a combination of rows."""
        value = entry("force", j, m, k) if force[k] != 0 else sp.S.Zero
        value += sum(K[k, a] * entry("slope", j, m, b) for b, a in enumerate(nodal))
        differential = [(K[k, a], slope[j][m][b]) for b, a in enumerate(nodal)]
        for b, h in gradients[k].items():
            differential.append(
                (entry("hessian", j, m, hessian.index(h)) if h in hessian else h, stage[j][m][b])
            )
        return value, differential

    residual, jacobian = [], []
    next_state = [[entry("state", m, e) for e in range(len(evolving))] for m in range(s)]
    for i, m, a in product(range(r + 1), range(s), range(jet.size)):
        value, differential = sp.S.Zero, []
        for k, j in product(range(len(terms)), range(r)):
            if terms[k].row == a and (weight := number(terms[k].weights[i, j])):
                f, df = force_at(k, j, m)
                value -= weight * f
                differential += [(-weight * c, row) for c, row in df]
        if a in evolving:
            e = evolving.index(a)
            weights = [number(w) for w in (stages.difference[i] if i < r else stages.update)]
            change = sum(w * entry("change", j, m, e) for j, w in enumerate(weights))
            if i == r:
                next_state[m][e] += change - DT * value
            value += PER_DT * change
            differential += [
                (PER_DT * w * mu[e, b], stage[j][m][b])
                for j, w in enumerate(weights)
                for b in range(jet.size)
            ]
        if i < r:
            residual.append(value)
            jacobian.append(_combine(differential))

    needed = nonlinear | {b for b in range(jet.size) if any(mu[:, b])}
    watched = sorted({c % width for at_time in stage for z in at_time for b in needed for c in z[b]})
    changes = [
        [
            [
                mu[e, :].dot([entry("stage", j, m, b) for b in range(jet.size)]) - entry("state", m, e)
                for e in range(len(evolving))
            ]
            for m in range(s)
        ]
        for j in range(r)
    ]
    values = [[[_value(row) for row in z] for z in at_time] for at_time in stage]
    slopes = [
        [[PER_DX * _value(row).xreplace({PER_DX: 1}) for row in z] for z in at_time] for at_time in slope
    ]
    return Cell(
        nodal, at_ends, width, components, watched, force, hessian, values, slopes, changes, residual, jacobian,
        next_state,
    )  # fmt: skip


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
    """The component of each unknown, and Z and δₓZ as rows over the unknowns.

    Δx δₓZₘ = right − left + Σₗ Bₘₗ insideₗ with bᵀB = 0, and Zₘ = left + Δx Σₙ aₘₙ δₓZₙ.
    """
    r, s = len(at_ends), space.stages
    others = [a for a in range(size) if a not in nodal]
    last = int(np.abs(space.b).argmax())
    B = np.delete(np.eye(s) - np.outer(np.eye(s)[last], space.b / space.b[last]), last, axis=1)
    aB = (space.a[:, :, None] * B).sum(axis=1)
    unknowns = [
        *product(["left"], range(r), [0], nodal),
        *product(["inside"], range(r), range(s - 1), nodal),
        *product(["value"], range(r), range(s), others),
        *product(["right"], range(r), [0], nodal),
    ]
    column = {key: index for index, key in enumerate(unknowns)}
    stage: list[list[list[Row]]] = [[[{} for _ in range(size)] for _ in range(s)] for _ in range(r)]
    slope: list[list[list[Row]]] = [[[] for _ in range(s)] for _ in range(r)]
    for j, m in product(range(r), range(s)):
        for a in others:
            stage[j][m][a] = {column["value", j, m, a]: sp.S.One}
        for b, a in enumerate(nodal):
            left, right = column["left", j, 0, a], column["right", j, 0, a]
            inside = [column["inside", j, l, a] for l in range(s - 1)]
            value = {left: 1 - number(space.c[m]), right: number(space.c[m])}
            value |= dict(zip(inside, map(number, aB[m]), strict=True))
            stage[j][m][a] = _combine(
                [(sp.S.One, value), *((-at_ends[j][b, c], stage[j][m][c]) for c in others)]
            )
            difference = {left: -sp.S.One, right: sp.S.One} | dict(
                zip(inside, map(number, B[m]), strict=True)
            )
            slope[j][m].append(_combine([(PER_DX, difference)]))
    return [key[-1] for key in unknowns], stage, slope


def _combine(rows: list[tuple[sp.Expr, Row]]) -> Row:
    terms = defaultdict(list)
    for factor, row in rows:
        for column, coefficient in row.items() if factor != 0 else ():
            terms[column].append(factor * coefficient)
    return {column: total for column in sorted(terms) if (total := sp.Add(*terms[column])) != 0}


def _value(row: Row) -> sp.Expr:
    return sp.Add(*(coefficient * entry("unknown", column) for column, coefficient in row.items()))
