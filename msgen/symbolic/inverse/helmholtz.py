"""Which terms of a system are variational, and by what constant matrix Λ the system must be multiplied.

Rows R are the variation of an action exactly when their linearisation is self-adjoint. For R = ΛE that
condition of Helmholtz is linear in Λ, and linear in the terms of E. Where u = ∂ᵢφ stands for a potential, the
action is varied by φ, and that is how du = ∂ᵢ(δH/δu) dt comes to be variational.
"""

import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import sympy as sp

from msgen.algebra.calculus import Calculus, euler, fields_in, places, total_derivative, variable, vary
from msgen.algebra.expressions import tidy
from msgen.algebra.jet import place_of, symbol
from msgen.algebra.means import is_mean
from msgen.algebra.operators import Multiplier
from msgen.algebra.polynomial import ONE, ZERO, Monomial, Poly, multiplied, poly, term
from msgen.algebra.relations import express, relations
from msgen.algebra.zero import all_vanish, vanishes
from msgen.symbolic.inverse.equations import Column, Equations, Term, added
from msgen.symbolic.inverse.integration import antiderivative

_TEST_FIELD = 1000
_MOST_SUBSETS = 3000

Factor = dict[tuple[int, int], Poly]  # Λ, by field and row


@dataclass(frozen=True)
class Division:
    """ΛE, as groups that are each variational and the rest."""

    equations: Equations
    potentials: Mapping[int, int]  # each field that is the slope of a potential, and in which direction
    factor: Factor
    groups: list[Column]
    forces: list[Column]


class Helmholtz:
    def __init__(self, equations: Equations, potentials: Mapping[int, int]) -> None:
        self.equations = equations
        self.potentials = potentials
        self.jet = equations.jet
        self.calculus = Calculus(self.jet)
        self._linearised = cache(self._linearise)

    def divide(self, required: Sequence[Term]) -> Division | None:
        """Return the division, or None if no invertible Λ makes the `required` terms variational."""
        equations = self.equations
        taken = dict(equations.partners)
        free = [(a, r) for a in equations.fields if a not in taken for r in equations.rows]
        # A function of t alone is never paired with a field in space.
        typed = equations.rows[: len(equations.rows) - len(equations.partners)]
        is_uniform = {r: equations.is_uniform_row(r) for r in typed}
        uniform = equations.vocabulary.uniform
        free = [(a, r) for a, r in free if r not in typed or is_uniform[r] == (a in uniform)]
        units = [{entry: ONE} for entry in (*taken.items(), *(e for e in free if e[1] not in taken.values()))]
        space = self._narrowed(units, required)
        if space is None:
            return None
        others = [t for t in equations.terms if t not in required]
        space = self._widest(space, others, [lambda t: 0, self._degree, self._order, self._is_own])
        factor = self._as_written(space) or self._chosen(space)
        groups = [[*required]]
        forces = []
        for linked in self._linked(others, factor):
            kept, rest = self._largest(linked, factor)
            groups.append(kept)
            forces += rest
        columns = (
            [times(factor, added(t.rows for t in group)) for group in groups],
            [times(factor, t.rows) for t in forces],
        )
        return Division(equations, self.potentials, factor, *([c for c in kind if c] for kind in columns))

    def _linearise(self, t: Term) -> dict[tuple[int, int], tuple[Poly, Poly]]:
        """Return, for each row and field: the row's linearisation in that field, and its
        adjoint, on a test field.
        """
        test = variable(_TEST_FIELD)
        result = {}
        for r, p in t.rows.items():
            for b in fields_in(p) & set(self.equations.fields):
                i = [self.potentials[b]] if b in self.potentials else []
                adjoint = total_derivative(euler(test * p, self.jet, b), self.jet, *i) * (-1) ** len(i)
                linear = vary(p, self.jet, {b: variable(_TEST_FIELD, *i)})
                result[r, b] = self._by_parts_in_means(linear), self._by_parts_in_means(adjoint)
        return result

    def _by_parts_in_means(self, p: Poly) -> Poly:
        """Return p without derivatives of the test field inside its means, so that equal ones look alike."""
        moved = {}
        for node in filter(is_mean, p.generators()):
            if any(a == _TEST_FIELD and J for a, J in places(node).values()):
                weight = euler(poly(node.argument), self.jet, _TEST_FIELD)
                moved[node] = multiplied(node.symbol, weight * variable(_TEST_FIELD))
        return p.replace(moved)

    def defect(self, terms: Sequence[Term], factor: Factor) -> dict[Hashable, Poly]:
        """Return what keeps Λ times the terms from being variational."""
        pieces: list[dict] = []
        for t, ((a, r), weight) in itertools.product(terms, factor.items()):
            for (row, b), (linear, adjoint) in self._linearised(t).items():
                if row == r and a <= b:
                    pieces.append({(a, b): weight * linear})
                if row == r and b <= a:
                    pieces.append({(b, a): -weight * adjoint})
            if a in self.potentials and r in t.rows and self.jet.dimension > 1:
                pieces.append({a: weight * self._across(t.rows[r], self.potentials[a])})
        return added(pieces)

    def _across(self, row: Poly, i: int) -> Poly:
        """Return what is like u_y in the row of ∂ₓφ = u. Its action would need φ_y, which is not periodic."""
        linear = row.where(lambda m: _degree(m) == 1 and not self.equations.leaders(term(m)))
        return antiderivative(linear, self.jet, i)[1]

    def _narrowed(self, space: list[Factor], terms: Sequence[Term]) -> list[Factor] | None:
        """Return a basis of the Λ in the space that make the terms variational, if some of
        those are invertible.
        """
        found = relations(self.calculus, [self.defect(terms, basis) for basis in space]).values()
        narrow = [
            added({k: w * p for k, p in space[j].items()} for j, w in weights.items()) for weights in found
        ]
        return narrow if self._rank(_generic(narrow)) == len(self.equations.fields) else None

    def _widest(self, space: list[Factor], terms: Sequence[Term], keys: list[Callable]) -> list[Factor]:
        """Return the space narrowed by as many of the terms as possible: all at once, or else
        in ever smaller groups.
        """
        if len(space) == 1 or not keys:
            return space
        for _, group in itertools.groupby(sorted(terms, key=keys[0]), keys[0]):
            members = list(group)
            space = self._narrowed(space, members) or self._widest(space, members, keys[1:])
        return space

    def _degree(self, t: Term) -> tuple[str, float]:
        """Return a term's noises, and its degree in the fields, the highest first."""
        e = sp.Tuple(*(p.expr() for p in t.rows.values()))
        degrees = (_degree(monomial) for p in t.rows.values() for monomial, _ in p)
        return str([e.has(rate) for rate in self.equations.rates.values()]), -max(degrees)

    def _order(self, t: Term) -> tuple[int, int]:
        found = [J for p in t.rows.values() for _, J in places(p).values()]
        return max((J.count(self.jet.dimension) for J in found), default=0), -max(map(len, found), default=0)

    def _is_own(self, t: Term) -> bool:
        """Tell whether it holds only the fields that its equation advances, as most damping does."""
        rows = (r for r in self.equations.rows if r // 2 in {row // 2 for row in t.rows})
        return fields_in(*t.rows.values()) <= fields_in(*map(self.equations.leading, rows))

    def _at_defaults(self, p: Poly) -> sp.Expr:
        defaults = {q.symbol: poly(q.default.evalf()).expr() for q in self.equations.vocabulary.parameters}
        return p.expr().xreplace(defaults)

    def _rank(self, factor: Factor) -> int:
        """Return the rank at the default parameters, since a solver needs Λ to be invertible there."""
        fields = self.equations.fields
        rows = self.equations.rows
        matrix = sp.Matrix([[self._at_defaults(factor.get((a, r), ZERO)) for r in rows] for a in fields])
        return matrix.rank() if all(entry.is_finite for entry in matrix) else 0

    def _as_written(self, space: list[Factor]) -> Factor | None:
        """Return Λ = 1 if it will do for a real system of first order, so that a model's own
        equations come back.
        """
        equations = self.equations
        identity = dict.fromkeys(zip(equations.fields, equations.rows, strict=True), ONE)
        plain = not self.potentials and max(equations.orders.values()) == 1
        usable = plain and all(r % 2 == 0 for r in equations.rows)
        return identity if usable and express(self.calculus, identity, space) is not None else None

    def _chosen(self, space: list[Factor]) -> Factor:
        """Return an invertible Λ with few entries, that keeps the scale of the equations as
        they were written.
        """
        factor: Factor = {}
        for basis in sorted(space, key=lambda basis: (len(basis), sum(map(len, basis.values())))):
            wider = added([factor, self._oriented(basis)])
            if self._rank(wider) > self._rank(factor):
                factor = wider
        if self._rank(factor) == len(self.equations.fields):
            return factor
        return self._oriented(_generic(self._needed(space)))

    def _needed(self, space: list[Factor]) -> list[Factor]:
        """Return a part of the basis that still holds an invertible Λ, and no more than that takes.

        Any further one might add a constraint to an equation of the other parity, which walls would refuse.
        """
        needed = list(space)
        for basis in reversed(space):
            others = [other for other in needed if other is not basis]
            if self._rank(_generic(others)) == len(self.equations.fields):
                needed = others
        return needed

    def _oriented(self, basis: Factor) -> Factor:
        """Return Λ scaled so that its first row reads −dv + …, as the variations of v du and of iψ̄ dψ do."""
        equations = self.equations
        moving = [(a, r) for a, r in basis if equations.leading(r)]
        a, r = min(moving or basis, key=lambda entry: (entry[0] < self.jet.size, entry))
        scale = sp.Integer(1 + equations.is_complex(a)) / basis[a, r].expr()
        row = times(basis, {r: equations.leading(r) for r in equations.rows}).get(a, ZERO) * poly(scale)
        leaders = [s for s in equations.leaders(row) if s in row.generators()]
        # Each of these should be negative, and the first that is not zero decides.
        signs = [row.diff(s) for s in sorted(leaders, key=lambda s: len(place_of(s)[1]))]
        is_canonical = equations.orders[a] == 1 and not equations.is_complex(a) and a not in self.potentials
        if is_canonical and not equations.partners:  # either field may be the momentum: make H positive
            rows = {b: p * poly(scale) for b, p in times(basis, equations.whole).items()}
            signs[:0] = [-p.diff(symbol(b, 0, 0)) for b, p in rows.items()]
        values = (self._at_defaults(p.where(lambda m: not places(term(m)))) for p in signs)
        value = next((v for v in values if v != 0 and not v.has(*equations.rates.values())), sp.S.Zero)
        scale *= -1 if value.xreplace(dict.fromkeys(value.free_symbols, sp.S.One)).is_positive else 1
        return {entry: poly(tidy(scale * p.expr())) for entry, p in basis.items()}

    def _linked(self, terms: Sequence[Term], factor: Factor) -> Iterator[list[Term]]:
        """Yield the terms in groups, such that no defect of one group can cancel one of another."""
        groups: list[tuple[set[Hashable], list[Term]]] = []
        for t in terms:
            defect = [item for item in self.defect([t], factor).items() if not vanishes(item[1])]
            noises = self._noises_in(t)
            keys: set[Hashable] = {(label, noises, self._likeness(m)) for label, p in defect for m, _ in p}
            met = [group for group in groups if group[0] & keys]
            groups = [group for group in groups if group not in met]
            groups.append((keys.union(*(k for k, _ in met)), [other for _, g in met for other in g] + [t]))
        return (members for _, members in groups)

    def _noises_in(self, t: Term) -> frozenset[sp.Expr]:
        """Return the rates of the noises in a term. Its defect can cancel only that of one with the same."""
        rows = sp.Tuple(*(p.expr() for p in t.rows.values()))
        return frozenset(rate for rate in self.equations.rates.values() if rows.has(rate))

    def _likeness(self, monomial: Monomial) -> Hashable:
        """Monomials with functions of the fields may cancel through an identity, so all are alike."""
        varying = self.calculus.variable_part(monomial)
        plain = all(g.is_Symbol or isinstance(g, Multiplier) or not places(g) for g, _ in varying)
        return frozenset((g, n) for g, n in varying if places(g)) if plain else None

    def _largest(self, terms: list[Term], factor: Factor) -> tuple[list[Term], list[Term]]:
        """Return as many of the terms as are variational together, and the others."""
        defects = [self.defect([t], factor) for t in terms]
        whole = added(defects)

        def left(dropped: Iterable[int]) -> dict[Hashable, Poly]:
            return added([whole, *({label: -p for label, p in defects[j].items()} for j in dropped)])

        def options() -> Iterator[tuple[int, ...]]:
            """Identities among functions are costly, so they are tried only for one term or none."""
            few = [(), *((j,) for j in range(len(terms)))]
            yield from (dropped for dropped in few if all_vanish(left(dropped).values()))
            able = sorted({j for weights in relations(self.calculus, defects).values() for j in weights})
            lost = tuple(j for j in range(len(terms)) if j not in able)
            subsets = (lost + c for n in range(len(able)) for c in itertools.combinations(able, n))
            yield from (dropped for dropped in itertools.islice(subsets, _MOST_SUBSETS) if not left(dropped))

        for dropped in (dropped for dropped in options() if len(dropped) < len(terms)):
            return [t for j, t in enumerate(terms) if j not in dropped], [terms[j] for j in dropped]
        # SymPy has merged like terms, so a share of one may be all that is left over.
        for t, defect in reversed(list(zip(terms, defects, strict=True))):
            share = (express(self.calculus, whole, [defect]) or {}).get(0)
            if not share:
                continue
            value = self._at_defaults(share)
            if value.is_finite and abs(value) < 1:
                return [t.times(ONE - share), *(other for other in terms if other is not t)], [t.times(share)]
        return [], terms


def times(factor: Factor, column: Column) -> Column:
    return added({a: weight * column[r]} for (a, r), weight in factor.items() if r in column)


def _generic(space: list[Factor]) -> Factor:
    return added({entry: p * sp.prime(j + 1) for entry, p in basis.items()} for j, basis in enumerate(space))


def _degree(monomial: Monomial) -> float:
    """Return the degree in the fields. Any function of them counts as one and a half."""

    def own(g: sp.Expr) -> float:
        if isinstance(g, Multiplier):
            return max(map(_degree, poly(g.argument).terms))
        return 0 if not places(g) else 1 if g.is_Symbol else 1.5

    return sum(n * own(g) for g, n in monomial)
