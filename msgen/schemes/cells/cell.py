"""The stage equations of one cell, for a Runge–Kutta method in space.

A cell's unknowns, for each time stage, are the nodal values at its two ends, the s − 1 further coefficients
that fix those inside the cell, and the stage values of the other fields. They are numbered: left end, inside,
right end. A cell has as many equations as it has unknowns without its right end.
"""

from collections import defaultdict
from collections.abc import Iterable
from itertools import chain, product

import numpy as np
import sympy as sp

from msgen.algebra.chain import derivative
from msgen.errors import InputError
from msgen.schemes.analysis.equations import carried, forces, varying_symbols
from msgen.schemes.analysis.linear import split_linear
from msgen.schemes.cells.nodal import nodal_values
from msgen.schemes.symbols import PER_DX, Row, entry, number
from msgen.schemes.tableau import Tableau
from msgen.schemes.time_step import Array, Terms, TimeStages, TimeStep, runge_kutta
from msgen.symbolic.structure import Structure

MAX_UNKNOWNS = 300


class Cell:
    """Nested lists run over [time stage][space stage][component], leaving out what does not apply.

    width, edge         the number of equations; of unknowns at one end
    components          of each unknown; `equations` has that of each equation
    force               pointwise, without the terms that are constant multiples of slopes
    hessian, weight     those of its derivatives that vary; the coefficients that vary in Z
    """

    def __init__(self, structure: Structure, space: Tableau, stages: TimeStages) -> None:
        jet, r, s = structure.jet, stages.count, space.stages
        self.width = r * s * jet.size
        if self.width > MAX_UNKNOWNS:
            raise InputError(
                f"{s} stages in space, {r} in time and {jet.size} real fields make {self.width} unknowns in "
                f"a cell, and the limit is {MAX_UNKNOWNS}. Use fewer stages, or Fourier() in space."
            )
        self.structure, self.step, self.mu = structure, TimeStep(structure, stages), carried(structure)
        self.terms, self._varying = forces(structure, stages, fluxes=False), varying_symbols(structure)
        self.nodal = nodal = nodal_values(structure, stages.shares is not None)
        self.edge, self._places = r * len(nodal.components), list(product(range(r), range(s)))
        splits = [split_linear(nodal.in_slopes(t.source), nodal.slopes, self._varying) for t in self.terms]
        self._K, self.force = [linear for linear, _ in splits], [rest for _, rest in splits]
        variables = [*jet.z, *nodal.slopes]
        self.gradients = [{v: derivative(f, v) for v in variables if f.has(v)} for f in self.force]
        derivatives = dict.fromkeys(value for gradient in self.gradients for value in gradient.values())
        self.hessian = [value for value in derivatives if value.free_symbols & self._varying]
        self.weight: list[sp.Expr] = []
        self._collocate(space)
        self.equations = [*range(jet.size)] * (r * s)
        self.residual = [
            self.step.residual(i, *self._over_step(m, a))
            for (i, m), a in product(self._places, range(jet.size))
        ]
        differentials = self._differentials()
        linear = (split_linear(residual, differentials, set(differentials))[0] for residual in self.residual)
        self.jacobian = [_combine((c, differentials[symbol]) for symbol, c in row.items()) for row in linear]

    def at_stage(self, expression: sp.Basic, j: int) -> sp.Basic:
        """An entry of T, with the share of the noise that stage j sees."""
        shares = self.step.stages.shares
        share = 1 if shares is None else number(shares[j])
        return expression.xreplace({rate: share * own for rate, own in self.step.rates[j].items()})

    def watched(self) -> list[int]:
        """The unknowns whose convergence implies that of the rest."""
        jet = self.structure.jet
        needed = {a for value in self.hessian for a, _ in jet.variables(value).values()}
        needed |= {a for a in range(jet.size) if any(self.mu[:, a])}
        return sorted({c % self.width for z in chain(*self._stage) for a in needed for c in z[a]})

    def stage(self) -> list[list[list[sp.Expr]]]:
        """Z, from the unknowns."""
        return [[[_value(row) for row in z] for z in at_time] for at_time in self._stage]

    def slope(self) -> list[list[list[sp.Expr]]]:
        """δₓ of the nodal values."""
        return [[[PER_DX * _value(row) for row in z] for z in at_time] for at_time in self._slope]

    def change(self) -> list[list[list[sp.Expr]]]:
        """μ(Z) − μ₀."""

        def at(j: int, m: int) -> list[sp.Expr]:
            Z = sp.Matrix([entry("stage", j, m, a) for a in range(self.mu.cols)])
            return [self.step.change(j, mu, entry("state", m, e)) for e, mu in enumerate(self.mu * Z)]

        return [[at(j, m) for m in range(len(at_time))] for j, at_time in enumerate(self._stage)]

    def next_state(self) -> list[list[sp.Expr]]:
        stages = range(len(self._stage[0]))
        return [[self.step.end(*self._over_step(m, a)) for a in self.structure.evolving] for m in stages]

    def _over_step(self, m: int, a: int) -> tuple[list[sp.Expr], sp.Expr, Terms]:
        """The changes, the start and the forces of component a at space stage m."""
        times, evolving = range(len(self._stage)), self.structure.evolving

        def force(k: int, j: int) -> sp.Expr:
            slopes = (self._K[k].get(s, 0) * entry("slope", j, m, b) for b, s in enumerate(self.nodal.slopes))
            return sp.Add(*slopes, entry("force", j, m, k) * int(self.force[k] != 0)).xreplace(
                self.step.rates[j]
            )

        terms = [(t.weights, [force(k, j) for j in times]) for k, t in enumerate(self.terms) if t.row == a]
        if a not in evolving:
            return [], sp.S.Zero, terms
        return (
            [entry("change", j, m, evolving.index(a)) for j in times],
            entry("state", m, evolving.index(a)),
            terms,
        )

    def _differentials(self) -> dict[sp.Symbol, Row]:
        """Of each change, slope and force, by the unknowns."""
        found: dict[sp.Symbol, Row] = {}
        for j, m in self._places:
            Z, slopes = self._stage[j][m], [_combine([(PER_DX, row)]) for row in self._slope[j][m]]
            found |= {entry("slope", j, m, b): row for b, row in enumerate(slopes)}
            for e in range(self.mu.rows):
                found[entry("change", j, m, e)] = _combine(
                    zip(self.step.growth[j] * self.mu[e, :], Z, strict=True)
                )
            rows = dict(zip([*self.structure.jet.z, *self.nodal.slopes], Z + slopes, strict=True))
            for k, gradient in enumerate(self.gradients):
                factors = [
                    entry("hessian", j, m, self.hessian.index(h))
                    if h in self.hessian
                    else h.xreplace(self.step.rates[j])
                    for h in gradient.values()
                ]
                found[entry("force", j, m, k)] = _combine(
                    zip(factors, [rows[v] for v in gradient], strict=True)
                )
        return found

    def _collocate(self, space: Tableau) -> None:
        """Number the unknowns, and write Z and Δx δₓY as rows over them.

        The slopes are Δx δₓYₘ = right − left + Σₗ Bₘₗ insideₗ with bᵀB = 0, so that they reach `right`.
        """
        r, s, nodal, size = (
            self.step.stages.count,
            space.stages,
            self.nodal.components,
            self.structure.jet.size,
        )
        others, last = [a for a in range(size) if a not in nodal], int(np.abs(space.b).argmax())
        B = np.delete(np.eye(s) - np.outer(np.eye(s)[last], space.b / space.b[last]), last, axis=1)
        left, inside, right = np.split(np.eye(s + 1), [1, s])
        steps = right - left + B @ inside
        values, _ = runge_kutta(left, (space, steps))
        self.unknowns = [
            *product(range(r), [0], nodal),
            *product(range(r), range(1, s), nodal),
            *product(range(r), range(s), others),
            *product(range(r), [s], nodal),
        ]
        column = {key: index for index, key in enumerate(self.unknowns)}
        solved = self.nodal.inverse.row_join(-self.nodal.inverse * self.nodal.matrix[:, others])

        def row(weights: Array, j: int, a: int) -> Row:
            return {column[j, l, a]: number(weight) for l, weight in enumerate(weights) if weight}

        def stage(j: int, m: int) -> list[Row]:
            z = {a: {column[j, m, a]: sp.S.One} for a in others}
            known = [*(row(values[m], j, a) for a in nodal), *z.values()]
            for b, a in enumerate(nodal):
                z[a] = _combine(zip((self._local(c, j, m) for c in solved[b, :]), known, strict=True))
            return [z[a] for a in range(size)]

        self.components = [a for _, _, a in self.unknowns]
        self._stage = [[stage(j, m) for m in range(s)] for j in range(r)]
        self._slope = [[[row(steps[m], j, a) for a in nodal] for m in range(s)] for j in range(r)]

    def _local(self, coefficient: sp.Expr, j: int, m: int) -> sp.Expr:
        if not coefficient.free_symbols & self._varying:
            return self.at_stage(coefficient, j)
        if coefficient not in self.weight:
            self.weight.append(coefficient)
        return entry("at.weight", j, m, self.weight.index(coefficient))


def _combine(rows: Iterable[tuple[sp.Expr, Row]]) -> Row:
    terms = defaultdict(list)
    for factor, row in rows:
        for column, coefficient in row.items() if factor != 0 else ():
            terms[column].append(factor * coefficient)
    return {column: total for column in sorted(terms) if (total := sp.Add(*terms[column])) != 0}


def _value(row: Row) -> sp.Expr:
    return sp.Add(*(coefficient * entry("unknown", column) for column, coefficient in row.items()))
