"""A user's equations as real rows on the jet space, kept apart term by term.

Each is divided by dt, so that d(u) is uₜ and a noise is a rate r(t), or r(t, x) if it has modes.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import sympy as sp
from sympy.core.function import AppliedUndef

from msgen.algebra.calculus import Calculus, places, slope
from msgen.algebra.jet import Jet
from msgen.algebra.operators import Multiplier, is_constant
from msgen.algebra.polynomial import ZERO, Poly, poly, total
from msgen.algebra.relations import relations
from msgen.algebra.zero import vanishes
from msgen.errors import InputError
from msgen.symbolic.action import by_differential, directions_of, noises_among
from msgen.symbolic.complexes import real_parts
from msgen.symbolic.notation import Increment, dt
from msgen.symbolic.vocabulary import Vocabulary

Label = TypeVar("Label")
Column = dict[int, Poly]  # the entries that are not zero, by row or by field


@dataclass(frozen=True, eq=False)
class Term:
    """What one term of an equation adds to its real row and its imaginary row."""

    rows: Column
    written: sp.Expr  # for messages

    def mapped(self, change: Callable[[int, Poly], Poly]) -> "Term":
        return replace(self, rows={r: q for r, p in self.rows.items() if (q := change(r, p))})

    def times(self, c: Poly) -> "Term":
        return self.mapped(lambda _, p: c * p)


@dataclass(frozen=True)
class Equations:
    vocabulary: Vocabulary
    rates: Mapping[Increment, sp.Expr]
    terms: tuple[Term, ...]
    fields: tuple[int, ...]  # those that are varied
    rows: tuple[int, ...]  # as many: 2n for the real part of equation n, and 2n + 1 for its imaginary part
    formulas: tuple[tuple[int, Poly], ...] = ()  # of the fields that have been eliminated
    partners: tuple[tuple[int, int], ...] = ()  # each field that was added, and the row that its variation is
    sides: tuple[sp.Expr, ...] = ()  # the equations as they were typed, each equal to zero

    @property
    def jet(self) -> Jet:
        return self.vocabulary.jet

    @cached_property
    def whole(self) -> Column:
        return added(term.rows for term in self.terms)

    @cached_property
    def orders(self) -> dict[int, int]:
        """How often each field is differentiated in time."""
        found = [place for p in self.whole.values() for place in places(p).values()]
        return {
            a: max((J.count(self.jet.dimension) for b, J in found if b == a), default=0) for a in self.fields
        }

    def leaders(self, *polys: Poly) -> list[sp.Symbol]:
        """The highest time derivatives in these, with any space derivatives that they carry."""
        found = {s: place for p in polys for s, place in places(p).items()}
        return [s for s, (a, J) in found.items() if 0 < J.count(self.jet.dimension) == self.orders.get(a)]

    def leading(self, row: int) -> Poly:
        """The terms of a row that hold those."""
        return self.whole.get(row, ZERO).where(lambda monomial: self.leaders(Poly([(monomial, 1)])))

    def has_constant_leaders(self, row: int) -> bool:
        leading = self.leading(row)
        return all(is_constant(leading.diff(s).expr()) for s in self.leaders(leading))

    def is_complex(self, a: int) -> bool:
        return any(a in field.components and len(field.components) == 2 for field in self.vocabulary.fields)

    def with_terms(self, terms: Iterable[Term]) -> "Equations":
        return replace(self, terms=tuple(term for term in terms if term.rows))


def added(columns: Iterable[Mapping[Label, Poly]]) -> dict[Label, Poly]:
    entries: dict[Label, list[Poly]] = {}
    for column in columns:
        for label, p in column.items():
            entries.setdefault(label, []).append(p)
    return {label: p for label, summands in entries.items() if (p := total(summands))}


def read_equations(sides: list[sp.Expr], vocabulary: Vocabulary) -> Equations:
    jet, read = vocabulary.jet, [vocabulary.read(side) for side in sides]
    increments = sp.Tuple(*read).atoms(Increment)
    axes = list(zip(jet.x, vocabulary.coords, strict=True))
    rates = {
        noise: sp.Function(f"_r{k}", real=True)(jet.t, *(ours for ours, x in axes if noise.varies(x)))
        for k, noise in enumerate(noises_among(increments))
    }
    values = {dt: sp.S.One} | rates
    for n in (n for n in increments if n.slopes):
        values[n] = rates[n.noise].diff(*(jet.x[i] for i in directions_of(n, vocabulary)))

    terms = []
    for n, (side, whole) in enumerate(zip(sides, read, strict=True)):
        if whole.has(Increment):  # otherwise it is a constraint, or is written with u.diff(t)
            by_differential(whole, (dt, *increments - {dt}), vocabulary, is_force=True)
        for written in terms_of(side):
            factor, rest = written.as_independent(AppliedUndef, as_Add=False)
            for c, unit in zip(real_parts(vocabulary.read(factor)), (1, sp.I), strict=True):
                parts = real_parts((c * unit * vocabulary.read(rest)).xreplace(values)) if c != 0 else ()
                terms.append(Term({2 * n + k: p for k, e in enumerate(parts) if (p := poly(e))}, written))
    rows = sorted(r for r, p in added(term.rows for term in terms).items() if not vanishes(p))
    terms = [term.mapped(lambda r, p: p if r in rows else ZERO) for term in terms]
    equations = Equations(vocabulary, rates, (), tuple(range(jet.size)), tuple(rows), sides=tuple(sides))
    equations = equations.with_terms(terms)
    _check(equations)
    return equations


def terms_of(e: sp.Expr) -> Iterator[sp.Expr]:
    """With products multiplied out, but not powers or the arguments of functions."""
    if e.is_Add:
        for argument in e.args:
            yield from terms_of(argument)
    elif e.is_Mul:
        first, rest = e.as_two_terms()
        others = list(terms_of(rest))
        yield from (a * b for a in terms_of(first) for b in others)
    elif isinstance(e, sp.Derivative):
        yield from (sp.Derivative(term, *e.variable_count) for term in terms_of(e.expr))
    else:
        yield e


def _check(equations: Equations) -> None:
    user, jet, orders = equations.vocabulary, equations.jet, equations.orders
    present = {a for p in equations.whole.values() for a, _ in places(p).values()}
    if absent := [field.name for field in user.fields if not present & set(field.components)]:
        raise InputError(f"No equation holds the field {absent[0]}. Give it one, or remove it from `fields`.")
    if len(equations.rows) != jet.size:
        raise InputError(
            f"There are {len(equations.rows)} real equations for {jet.size} real fields; a complex one "
            "counts as two of either. Give one equation for each field, and make a field whose equation "
            "holds I with fields(..., complex=True)."
        )
    if repeated := relations(Calculus(jet), [{0: equations.whole[r]} for r in equations.rows]):
        number = equations.rows[min(repeated)] // 2 + 1
        raise InputError(f"Equation number {number} follows from those before it. Give another in its place.")
    if not any(orders.values()):
        raise InputError(
            "No equation holds d(field), so nothing evolves. Write one as Eq(d(u), F*dt + G*dW)."
        )
    for term in equations.terms:
        for p in term.rows.values():
            leaders = equations.leaders(p)
            if any(J.count(jet.dimension) > 2 for _, J in places(p).values()):
                fault = "is of third order in time. Give the velocity a field and an equation of its own"
            elif leaders and p.expr().has(*equations.rates.values()):
                fault = "multiplies a field's differential by a noise. Solve the equation for d(field)"
            elif equations.leaders(*(slope(p, s) for s in leaders if s in p.generators())) or any(
                g.has(*leaders) and not isinstance(g, sp.Symbol | Multiplier) for g in p.generators()
            ):
                fault = "is not linear in the highest time derivative. Solve the equation for that"
            else:
                continue
            raise InputError(f"The term {term.written} {fault}.")
