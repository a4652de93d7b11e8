"""Solve a linear differential equation A(U) = Σ pieces for the functions U, as far as that can be done.

Each term of A(U) is a coefficient times a derivative of an unknown. So dividing a piece by a coefficient, and
undoing the derivative, gives a *candidate* for a term of that unknown. The weights of the candidates then
solve a linear system.

Not every piece need be of the form A(U): viscosity is not. So the pieces get weights too. The null space of
the whole system links them into *groups*, such as u mₓ with m uₓ, and fixes the ratios within a group. A
group that was typed with those very ratios is explained. Any other is left over as a whole.
"""

from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from msgen.algebra.calculus import Calculus, field_part, lower, places, total_derivative
from msgen.algebra.jet import Jet
from msgen.algebra.operators import Multiplier
from msgen.algebra.polynomial import ONE, ZERO, Monomial, Poly, generator, poly, sort_key, term, times
from msgen.algebra.relations import relations
from msgen.algebra.tables import Table, Tabulated
from msgen.algebra.zero import vanishes
from msgen.symbolic.inverse.equations import Column, added
from msgen.symbolic.inverse.integration import antiderivative, integral
from msgen.symbolic.poisson.balances import Piece

Candidate = tuple[int, Monomial]  # an unknown, and one of its terms
Condition = Callable[[Column], Mapping[Hashable, Poly]]  # a linear function of the unknowns, which must be 0


class Operator:
    """The linear map A, from rows that are linear in the jet's fields numbered `unknowns`.

    divisors    fields by which a piece may be divided although it does not hold them, as by a density
    """

    def __init__(
        self, rows: Sequence[Poly], unknowns: Collection[int], jet: Jet, divisors: Collection[sp.Expr] = ()
    ) -> None:
        self.jet = jet
        self.calculus = Calculus(jet)
        self._divisors = divisors
        self._entries = [
            (r, unknown, J, row.diff(s))
            for r, row in enumerate(rows)
            for s, (unknown, J) in places(row).items()
            if unknown in unknowns
        ]

    def __call__(self, U: Column) -> Column:
        return added(
            {r: c * total_derivative(U[unknown], self.jet, *J)}
            for r, unknown, J, c in self._entries
            if unknown in U
        )

    def candidates(self, targets: Iterable[Column]) -> set[Candidate]:
        """Return the terms of the unknowns whose images share a monomial with one of the targets."""
        varying = self.calculus.variable_part
        wanted = {(r, varying(m)) for target in targets for r, p in target.items() for m in p.terms}
        quotients = set()
        for r, unknown, J, c in self._entries:
            for divisor in {varying(m) for m in c.terms}:
                dividends = (m for row, m in wanted if row == r and self._divides(divisor, m))
                quotients |= {(unknown, J, times(m, [(g, -n) for g, n in divisor])) for m in dividends}
        found = set()
        for unknown, J, quotient in quotients:
            terms = {quotient}
            for i in J:
                terms = {varying(m) for monomial in terms for m in _primitives(monomial, self.jet, i)}
            found |= {(unknown, monomial) for monomial in terms}
        return found

    def _divides(self, divisor: Monomial, monomial: Monomial) -> bool:
        powers = dict(monomial)
        return all(g in self._divisors or n < 0 or powers.get(g, 0) >= n for g, n in divisor)


def _primitives(monomial: Monomial, jet: Jet, i: int) -> Iterator[Monomial]:
    """Yield monomials whose derivative in direction i has this one among its terms."""
    for g, n in monomial:
        below = _lowered(g, jet, i)
        if below is not None and n >= 1:
            yield from (term(times(monomial, [(g, -1)])) * below).terms
    whole = term(monomial)
    if field_part(monomial):
        if not all(g.is_Symbol and n > 0 for g, n in field_part(monomial)):  # as ρₓ/ρ, which needs log ρ
            yield from antiderivative(whole, jet, i)[0].terms
    elif not any(g.has(jet.x[i]) and g.has(AppliedUndef, Tabulated) for g, _ in monomial):
        yield from (integral(whole, jet.x[i]) or ZERO).terms


def _lowered(g: sp.Expr, jet: Jet, i: int) -> Poly | None:
    """Return f if g is the derivative of f in direction i, where f is a field, a noise's rate or a table."""
    x = jet.x[i]
    if isinstance(g, Multiplier):
        below = lower(g.argument, i)
        return None if below is None else poly(Multiplier(g.symbol, below))
    if isinstance(g, sp.Derivative) and x in g.variables:
        others = list(g.variables)
        others.remove(x)
        return poly(g.expr.diff(*others) if others else g.expr)
    if isinstance(g, Tabulated):
        orders = tuple(n - argument.has(x) for n, argument in zip(g.table.orders, g.arguments, strict=True))
        is_lower = orders != g.table.orders and min(orders) >= 0
        return poly(Tabulated(Table(g.table.data, orders), *g.arguments)) if is_lower else None
    below = lower(g, i)
    return None if below is None else generator(below)


@dataclass(frozen=True)
class Solution:
    """Values of the unknowns, with A(values) = Σ weights[piece] piece."""

    values: Column
    weights: dict[Piece, Poly]


def combined(solutions: Iterable[tuple[Poly, Solution]]) -> Solution:
    """Return the sum of the solutions, each times its constant."""
    values = []
    weights = []
    for c, solution in solutions:
        values.append({unknown: c * p for unknown, p in solution.values.items()})
        weights.append({piece: c * weight for piece, weight in solution.weights.items()})
    nonzero = {piece: weight for piece, weight in added(weights).items() if not vanishes(weight)}
    return Solution(added(values), nonzero)


@dataclass(frozen=True)
class Group:
    """Pieces that are explained only together.

    The ways to do so are the combinations of the `basis`. Each of its solutions stands under a piece that has
    the weight 1 in it, and 0 in the others.
    """

    pieces: frozenset[Piece]
    basis: dict[Piece, Solution]

    def solution(self, weight_of: Callable[[Piece], Poly]) -> Solution | None:
        """Return the solution in which the pieces have these weights, if there is one."""
        found = combined((weight_of(piece), solution) for piece, solution in self.basis.items())
        fits = all(vanishes(found.weights.get(piece, ZERO) - weight_of(piece)) for piece in self.pieces)
        return found if fits else None


def groups(
    operator: Operator,
    candidates: Collection[Candidate],
    pieces: Sequence[Piece],
    seen: Callable[[Poly], Poly],
    condition: Condition | None = None,
) -> list[Group]:
    """Return the groups of pieces that the candidates can explain. Only the terms that are `seen` count."""
    calculus = operator.calculus
    ordered = [{unknown: term(monomial)} for unknown, monomial in sorted(candidates, key=_simplicity)]
    columns = [{r: seen(p) for r, p in operator(U).items()} for U in ordered]
    columns += [{piece.balance: -seen(piece.value)} for piece in pieces]
    units = [Solution(U, {}) for U in ordered] + [Solution({}, {piece: ONE}) for piece in pieces]
    space = _null_space(calculus, columns, units)
    if condition is not None and any(solution.weights for solution in space.values()):
        defects = [condition(solution.values) for solution in space.values()]
        numbers = list(space)
        space = {numbers[k]: v for k, v in _null_space(calculus, defects, list(space.values())).items()}

    found: list[Group] = []
    for k, solution in space.items():
        if k >= len(ordered):
            met = [group for group in found if group.pieces & solution.weights.keys()]
            found = [group for group in found if group not in met]
            linked = frozenset(solution.weights).union(*(group.pieces for group in met))
            basis = {piece: own for group in met for piece, own in group.basis.items()}
            found.append(Group(linked, basis | {pieces[k - len(ordered)]: solution}))
    return found


def _null_space(
    calculus: Calculus, columns: Sequence[Mapping[Any, Poly]], solutions: Sequence[Solution]
) -> dict[int, Solution]:
    """Return the combinations of the solutions whose columns add up to zero, each under its last one."""
    found = relations(calculus, columns)
    return {k: combined((c, solutions[j]) for j, c in weights.items()) for k, weights in found.items()}


def _simplicity(candidate: Candidate) -> tuple[int, int, int, list]:
    """Return a key that puts the simplest candidates first, since the earliest that will do are used."""
    unknown, monomial = candidate
    order = sum(len(J) for _, J in places(term(monomial)).values())
    return order, len(monomial), unknown, sort_key(monomial)
