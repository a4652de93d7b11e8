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
    """The equations of a cell, in the symbols of the generated functions.

    Nested lists run over [time stage][space stage][component], and leave out what does not apply.

    width               the number of equations
    edge                the number of unknowns at one end
    unknowns            the time stage, the place in the cell and the component of each unknown
    components          the component of each unknown; `equations` has that of each equation
    force               the forces at a point, without the terms that are constant multiples of slopes
    gradients           their derivatives by the fields and the slopes
    hessian             those of the derivatives that vary from point to point
    weight              the coefficients in the stage values Z that vary from point to point
    residual, jacobian  the left side of each equation, and its derivatives by the unknowns
    """

    def __init__(self, structure: Structure, space: Tableau, stages: TimeStages) -> None:
        jet = structure.jet
        self.width = stages.count * space.stages * jet.size
        if self.width > MAX_UNKNOWNS:
            raise InputError(
                f"{space.stages} stages in space, {stages.count} in time and {jet.size} real fields make "
                f"{self.width} unknowns in a cell, and the limit is {MAX_UNKNOWNS}. Use fewer stages, or "
                "Fourier() in space."
            )
        self.structure = structure
        self.step = TimeStep(structure, stages)
        self.mu = carried(structure)
        self.terms = forces(structure, stages, fluxes=False)
        self.nodal = nodal_values(structure, stages.shares is not None)
        self.edge = stages.count * len(self.nodal.components)
        self._varying = varying_symbols(structure)
        self._places = list(product(range(stages.count), range(space.stages)))

        self._split_forces()
        self.weight: list[sp.Expr] = []
        self._collocate(space)
        self.equations = [*range(jet.size)] * len(self._places)
        self.residual = [
            self.step.residual(j, *self._over_step(m, a))
            for (j, m), a in product(self._places, range(jet.size))
        ]
        self.jacobian = self._jacobian()

    def at_stage(self, expression: sp.Basic, j: int) -> sp.Basic:
        """Return an entry of T with the share of the noise that time stage j sees."""
        shares = self.step.stages.shares
        share = 1 if shares is None else number(shares[j])
        return expression.xreplace({rate: share * own for rate, own in self.step.rates[j].items()})

    def watched(self) -> list[int]:
        """Return the unknowns whose convergence implies that of the rest: those in μ or in the Hessian."""
        jet = self.structure.jet
        needed = {a for value in self.hessian for a, _ in jet.variables(value).values()}
        needed |= {a for a in range(jet.size) if any(self.mu[:, a])}
        return sorted({c % self.width for z in chain(*self._stage) for a in needed for c in z[a]})

    def stage(self) -> list[list[list[sp.Expr]]]:
        """Return the stage values Z in terms of the unknowns."""
        return [[[_value(row) for row in z] for z in at_time] for at_time in self._stage]

    def slope(self) -> list[list[list[sp.Expr]]]:
        """Return the slopes δₓY of the nodal values in terms of the unknowns."""
        return [[[PER_DX * _value(row) for row in z] for z in at_time] for at_time in self._slope]

    def change(self) -> list[list[list[sp.Expr]]]:
        """Return μ(Z) − μ₀, the change of the state up to each stage."""

        def at(j: int, m: int) -> list[sp.Expr]:
            Z = sp.Matrix([entry("stage", j, m, a) for a in range(self.mu.cols)])
            return [self.step.change(j, mu, entry("state", m, e)) for e, mu in enumerate(self.mu * Z)]

        return [[at(j, m) for m in range(len(at_time))] for j, at_time in enumerate(self._stage)]

    def next_state(self) -> list[list[sp.Expr]]:
        """Return μ₁, the state after the step, at each space stage."""
        stages = range(len(self._stage[0]))
        return [[self.step.end(*self._over_step(m, a)) for a in self.structure.evolving] for m in stages]

    def _split_forces(self) -> None:
        """Take the constant multiples of slopes out of each force, and differentiate what remains."""
        slopes = self.nodal.slopes
        self._K: list[dict[sp.Symbol, sp.Expr]] = []
        self.force: list[sp.Expr] = []
        for term in self.terms:
            linear, rest = split_linear(self.nodal.in_slopes(term.source), slopes, self._varying)
            self._K.append(linear)
            self.force.append(rest)
        variables = [*self.structure.jet.z, *slopes]
        self.gradients = [{v: derivative(f, v) for v in variables if f.has(v)} for f in self.force]
        derivatives = dict.fromkeys(value for gradient in self.gradients for value in gradient.values())
        self.hessian = [value for value in derivatives if value.free_symbols & self._varying]

    def _over_step(self, m: int, a: int) -> tuple[list[sp.Expr], sp.Expr, Terms]:
        """Return the changes, the start and the forces of component a at space stage m."""
        times = range(len(self._stage))
        terms = [
            (term.weights, [self._force_at(k, j, m) for j in times])
            for k, term in enumerate(self.terms)
            if term.row == a
        ]
        if a not in self.structure.evolving:
            return [], sp.S.Zero, terms
        e = self.structure.evolving.index(a)
        return [entry("change", j, m, e) for j in times], entry("state", m, e), terms

    def _force_at(self, k: int, j: int, m: int) -> sp.Expr:
        """Return the whole of force k at time stage j and space stage m."""
        pieces = [self._K[k].get(s, 0) * entry("slope", j, m, b) for b, s in enumerate(self.nodal.slopes)]
        if self.force[k] != 0:
            pieces.append(entry("force", j, m, k))
        return sp.Add(*pieces).xreplace(self.step.rates[j])

    def _jacobian(self) -> list[Row]:
        """Differentiate the residuals, which are linear in the changes, the slopes and the forces."""
        differentials = self._differentials()
        rows = []
        for residual in self.residual:
            coefficients, _ = split_linear(residual, differentials, set(differentials))
            rows.append(_combine((c, differentials[symbol]) for symbol, c in coefficients.items()))
        return rows

    def _differentials(self) -> dict[sp.Symbol, Row]:
        """Return the derivatives of each change, slope and force by the unknowns."""
        differentials: dict[sp.Symbol, Row] = {}
        for j, m in self._places:
            Z = self._stage[j][m]
            slopes = [_combine([(PER_DX, row)]) for row in self._slope[j][m]]
            differentials |= {entry("slope", j, m, b): row for b, row in enumerate(slopes)}
            for e in range(self.mu.rows):
                weights = self.step.growth[j] * self.mu[e, :]
                differentials[entry("change", j, m, e)] = _combine(zip(weights, Z, strict=True))
            rows = dict(zip([*self.structure.jet.z, *self.nodal.slopes], Z + slopes, strict=True))
            for k, gradient in enumerate(self.gradients):
                chained = [(self._derivative_at(h, j, m), rows[v]) for v, h in gradient.items()]
                differentials[entry("force", j, m, k)] = _combine(chained)
        return differentials

    def _derivative_at(self, value: sp.Expr, j: int, m: int) -> sp.Expr:
        """Return a force's derivative at one stage: an entry of the Hessian if it varies, or else itself."""
        if value in self.hessian:
            return entry("hessian", j, m, self.hessian.index(value))
        return value.xreplace(self.step.rates[j])

    def _collocate(self, space: Tableau) -> None:
        """Number the unknowns, and write Z and Δx δₓY as rows over them.

        The slopes are Δx δₓYₘ = right − left + Σₗ Bₘₗ insideₗ with bᵀB = 0, so that they reach `right`.
        """
        r = self.step.stages.count
        s = space.stages
        size = self.structure.jet.size
        nodal = self.nodal.components
        others = [a for a in range(size) if a not in nodal]
        self.unknowns = [
            *product(range(r), [0], nodal),
            *product(range(r), range(1, s), nodal),
            *product(range(r), range(s), others),
            *product(range(r), [s], nodal),
        ]
        self.components = [a for _, _, a in self.unknowns]
        column = {key: index for index, key in enumerate(self.unknowns)}

        heaviest = int(np.abs(space.b).argmax())
        projection = np.eye(s) - np.outer(np.eye(s)[heaviest], space.b / space.b[heaviest])
        B = np.delete(projection, heaviest, axis=1)
        left, inside, right = np.split(np.eye(s + 1), [1, s])
        steps = right - left + B @ inside
        values, _ = runge_kutta(left, (space, steps))
        # The nodal components of Z follow from Y = T Z and from the other components.
        solved = self.nodal.inverse.row_join(-self.nodal.inverse * self.nodal.matrix[:, others])

        def row(weights: Array, j: int, a: int) -> Row:
            return {column[j, l, a]: number(weight) for l, weight in enumerate(weights) if weight}

        def stage(j: int, m: int) -> list[Row]:
            z = {a: {column[j, m, a]: sp.S.One} for a in others}
            known = [*(row(values[m], j, a) for a in nodal), *z.values()]
            for b, a in enumerate(nodal):
                coefficients = [self._coefficient_at(c, j, m) for c in solved[b, :]]
                z[a] = _combine(zip(coefficients, known, strict=True))
            return [z[a] for a in range(size)]

        self._stage = [[stage(j, m) for m in range(s)] for j in range(r)]
        self._slope = [[[row(steps[m], j, a) for a in nodal] for m in range(s)] for j in range(r)]

    def _coefficient_at(self, coefficient: sp.Expr, j: int, m: int) -> sp.Expr:
        """Return a coefficient in Z at one stage. One that varies joins the weights, which are tabulated."""
        if not coefficient.free_symbols & self._varying:
            return self.at_stage(coefficient, j)
        if coefficient not in self.weight:
            self.weight.append(coefficient)
        return entry("at.weight", j, m, self.weight.index(coefficient))


def _combine(rows: Iterable[tuple[sp.Expr, Row]]) -> Row:
    """Return Σ factor · row, without the entries that vanish."""
    terms = defaultdict(list)
    for factor, row in rows:
        if factor == 0:
            continue
        for column, coefficient in row.items():
            terms[column].append(factor * coefficient)
    totals = {column: sp.Add(*terms[column]) for column in sorted(terms)}
    return {column: total for column, total in totals.items() if total != 0}


def _value(row: Row) -> sp.Expr:
    return sp.Add(*(coefficient * entry("unknown", column) for column, coefficient in row.items()))
