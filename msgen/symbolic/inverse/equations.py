"""A user's equations as real rows on the jet space, kept apart term by term.

Each is divided by dt, so that d(u) is uₜ and a noise is a rate r(t), or r(t, x) if it has modes. Time is the
direction numbered `jet.dimension`, after those of space. So du + (6u uₓ + uₓₓₓ) dt − dW/10 becomes one row
with the four terms uₜ, 6u uₓ, uₓₓₓ and −r/10. The highest time derivative of a field, here uₜ, is a *leader*.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import sympy as sp
from sympy.core.function import AppliedUndef

from msgen.algebra.calculus import Calculus, places, slope, total_derivative
from msgen.algebra.jet import Jet
from msgen.algebra.operators import Multiplier, is_constant
from msgen.algebra.polynomial import ZERO, Poly, poly, total
from msgen.algebra.relations import relations
from msgen.algebra.zero import vanishes
from msgen.errors import InputError
from msgen.symbolic.action import by_differential
from msgen.symbolic.complexes import real_parts
from msgen.symbolic.integrals import check_is_uniform, varies_beside
from msgen.symbolic.notation import Increment, dt
from msgen.symbolic.views import directions_of, noises_among, rate_functions
from msgen.symbolic.vocabulary import Vocabulary

Label = TypeVar("Label")
Column = dict[int, Poly]  # the entries that are not zero, by row or by field


@dataclass(frozen=True, eq=False)
class Term:
    """What one term of an equation adds to its real row and its imaginary row."""

    rows: Column
    written: sp.Expr  # for messages

    def mapped(self, change: Callable[[int, Poly], Poly]) -> "Term":
        """Return the term with change(r, p) in place of its entry p in each row r. Zeros are dropped."""
        changed = {r: change(r, p) for r, p in self.rows.items()}
        return replace(self, rows={r: p for r, p in changed.items() if p})

    def times(self, c: Poly) -> "Term":
        return self.mapped(lambda _, p: c * p)


@dataclass(frozen=True)
class Equations:
    """The system E = 0 for which an action is sought. Each row of E sums the terms' entries in that row."""

    vocabulary: Vocabulary
    rates: Mapping[Increment, sp.Expr]  # the function r that stands for dW/dt, for each view without slopes
    terms: tuple[Term, ...]
    fields: tuple[int, ...]  # those that are varied
    rows: tuple[int, ...]  # as many: 2n for the real part of equation n, and 2n + 1 for its imaginary part
    formulas: tuple[tuple[int, Poly], ...] = ()  # of the fields that have been eliminated
    partners: tuple[tuple[int, int], ...] = ()  # each field that was added, and the row that its variation is
    sides: tuple[sp.Expr, ...] = ()  # the equations as they were typed, each equal to zero
    writes_sums_out: bool = False  # this and the next two are as in Found
    white: bool = False
    periodic: frozenset[int] = frozenset()
    # Each field u whose equation (uₜ + f)ₓ + g = 0 was integrated, though it lets uₜ hold any function of t.
    integrated: tuple[int, ...] = ()

    @property
    def jet(self) -> Jet:
        return self.vocabulary.jet

    @cached_property
    def whole(self) -> Column:
        """The left side E of each row, with all its terms added up."""
        return added(term.rows for term in self.terms)

    @cached_property
    def orders(self) -> dict[int, int]:
        """How often each field is differentiated in time."""
        time = self.jet.dimension
        held = [place for p in self.whole.values() for place in places(p).values()]
        return {a: max((J.count(time) for b, J in held if b == a), default=0) for a in self.fields}

    def rate_of(self, view: Increment) -> Poly:
        """Return what stands for dW/dt of any view, also of a slope."""
        directions = directions_of(view, self.vocabulary)
        return total_derivative(poly(self.rates[view.noise]), self.jet, *directions)

    def leaders(self, *polys: Poly) -> list[sp.Symbol]:
        """Return the leaders that the polynomials hold, including those with space derivatives, as uₜₓₓ."""
        time = self.jet.dimension
        held = {s: place for p in polys for s, place in places(p).items()}
        return [s for s, (a, J) in held.items() if time in J and J.count(time) == self.orders.get(a)]

    def leading(self, row: int) -> Poly:
        """Return the sum of the terms of a row that hold a leader."""
        return self.whole.get(row, ZERO).where(lambda monomial: self.leaders(Poly([(monomial, 1)])))

    def has_constant_leaders(self, row: int) -> bool:
        """Tell whether each leader in a row has a constant coefficient."""
        leading = self.leading(row)
        return all(is_constant(leading.diff(s).expr()) for s in self.leaders(leading))

    def is_uniform_row(self, row: int) -> bool:
        """Tell whether a row is the equation of a function of t alone that stands beside fields."""
        uniform = self.vocabulary.uniform
        return bool(uniform) and not varies_beside(self.whole.get(row, ZERO).expr(), uniform)

    def is_complex(self, a: int) -> bool:
        """Tell whether component a is the real or the imaginary part of a complex field."""
        return any(a in field.components and len(field.components) == 2 for field in self.vocabulary.fields)

    def with_terms(self, terms: Iterable[Term]) -> "Equations":
        return replace(self, terms=tuple(term for term in terms if term.rows))


def added(columns: Iterable[Mapping[Label, Poly]]) -> dict[Label, Poly]:
    """Return the sum of sparse columns, without the entries that cancel."""
    entries: dict[Label, list[Poly]] = {}
    for column in columns:
        for label, p in column.items():
            entries.setdefault(label, []).append(p)
    sums = {label: total(summands) for label, summands in entries.items()}
    return {label: p for label, p in sums.items() if p}


def read_equations(sides: list[sp.Expr], vocabulary: Vocabulary) -> Equations:
    """Return the equations side = 0 as real rows, or refuse them if they are no system of evolution."""
    jet = vocabulary.jet
    on_jet = [vocabulary.read(side) for side in sides]
    increments = sp.Tuple(*on_jet).atoms(Increment)
    _check_functions_of_time(sides, on_jet, vocabulary)
    rates = rate_functions(noises_among(increments), vocabulary)
    # Dividing by dt turns dt into 1, a noise into its rate, and a noise's slope into the rate's slope.
    per_dt = {dt: sp.S.One} | rates
    for increment in increments:
        if increment.slopes:
            coordinates = [jet.x[i] for i in directions_of(increment, vocabulary)]
            per_dt[increment] = rates[increment.noise].diff(*coordinates)

    terms = []
    for n, (side, whole) in enumerate(zip(sides, on_jet, strict=True)):
        if whole.has(Increment):  # otherwise it is a constraint, or is written with u.diff(t)
            # This is called for its refusal of a side that is not linear in the differentials.
            by_differential(whole, (dt, *increments - {dt}), vocabulary, is_force=True)
        for written in terms_of(side):
            # A factor a + ib makes two terms, since in (i − γ) dψ an action may give one and not the other.
            factor, rest = written.as_independent(AppliedUndef, as_Add=False)
            for c, unit in zip(real_parts(vocabulary.read(factor)), (1, sp.I), strict=True):
                parts = real_parts((c * unit * vocabulary.read(rest)).xreplace(per_dt)) if c != 0 else ()
                by_row = {2 * n + k: poly(part) for k, part in enumerate(parts)}
                terms.append(Term({r: p for r, p in by_row.items() if p}, written))

    # A row that vanishes, as the imaginary part of a real equation does, is no equation.
    rows = sorted(r for r, p in added(term.rows for term in terms).items() if not vanishes(p))
    terms = [term.mapped(lambda r, p: p if r in rows else ZERO) for term in terms]
    equations = Equations(vocabulary, rates, (), tuple(range(jet.size)), tuple(rows), sides=tuple(sides))
    equations = equations.with_terms(terms)
    _check(equations)
    return equations


def _check_functions_of_time(sides: list[sp.Expr], on_jet: list[sp.Expr], vocabulary: Vocabulary) -> None:
    """Refuse a function of t alone beside fields that has no equation, or one that varies in space."""
    time = vocabulary.jet.dimension
    advanced = [{a for a, J in places(side).values() if time in J} for side in on_jet]
    for side, fields in zip(sides, advanced, strict=True):
        if fields and fields <= vocabulary.uniform:
            check_is_uniform(side, f"The equation of {vocabulary.component(min(fields))}", vocabulary.coords)
    for a in sorted(vocabulary.uniform.difference(*advanced)):
        raise InputError(
            f"{vocabulary.component(a)} depends on t alone, but no equation holds its differential. Write "
            "out its value with msgen.integral wherever it stands, and name it as an observable to save it."
        )


def terms_of(e: sp.Expr) -> Iterator[sp.Expr]:
    """Yield the terms of a sum. Products are multiplied out, but not powers or arguments of functions."""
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
    """Refuse a system unless it has one independent equation for each field, linear in the leaders."""
    jet = equations.jet
    present = {a for p in equations.whole.values() for a, _ in places(p).values()}
    absent = [field.name for field in equations.vocabulary.fields if not present & set(field.components)]
    if absent:
        raise InputError(f"No equation holds the field {absent[0]}. Give it one, or remove it from `fields`.")
    if len(equations.rows) != jet.size:
        raise InputError(
            f"There are {len(equations.rows)} real equations for {jet.size} real fields; a complex one "
            "counts as two of either. Give one equation for each field, and make a field whose equation "
            "holds I with fields(..., complex=True)."
        )
    repeated = relations(Calculus(jet), [{0: equations.whole[r]} for r in equations.rows])
    if repeated:
        number = equations.rows[min(repeated)] // 2 + 1
        raise InputError(f"Equation number {number} follows from those before it. Give another in its place.")
    if not any(equations.orders.values()):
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
            elif not _is_linear_in_leaders(equations, p):
                fault = "is not linear in the highest time derivative. Solve the equation for that"
            else:
                continue
            raise InputError(f"The term {term.written} {fault}.")


def _is_linear_in_leaders(equations: Equations, p: Poly) -> bool:
    """Tell whether no leader multiplies a leader, as in uₜ², or stands in a function, as in sin uₜ."""
    leaders = equations.leaders(p)
    coefficients = [slope(p, s) for s in leaders if s in p.generators()]
    if equations.leaders(*coefficients):
        return False
    functions = [g for g in p.generators() if not isinstance(g, sp.Symbol | Multiplier)]
    return not any(g.has(*leaders) for g in functions)
