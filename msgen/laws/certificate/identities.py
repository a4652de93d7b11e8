"""Write what vanishes on solutions as a combination of the equations, so that it can be checked by algebra.

Each equation is set equal to a new function, its label, instead of zero. Whatever the labels leave behind
when an expression is reduced by the equations is then the combination.
"""

from functools import cached_property, reduce
from operator import mul

import sympy as sp
from sympy.core.function import AppliedUndef

from msgen.algebra.calculus import Calculus, field_part, holds_fields, places, variable
from msgen.algebra.jet import Jet
from msgen.algebra.polynomial import ONE, Poly, generator, poly, times, total
from msgen.algebra.primitive import at_rest, is_harmless
from msgen.algebra.relations import express, monomials
from msgen.algebra.rules import Rules, complexity
from msgen.algebra.zero import all_vanish, vanishes, without_deltas
from msgen.laws.certificate.relations import Relations
from msgen.laws.interactions import has_no_integral
from msgen.laws.lagrange import multiples
from msgen.symbolic.inverse.proof import symbols_cancel

_DEEPEST_HIDDEN_CONSTRAINT = 4


class _NoFormula(Exception):
    """The equations give no formula for a second time derivative."""


class Identities:
    """Finds the combinations of one set of equations.

    Rules know only first-order systems. So inside this class a field of second order has a further field for
    its velocity, and the increments of the Calculus stand for the time derivatives.
    """

    def __init__(self, relations: Relations) -> None:
        self.relations = relations
        self.time = relations.jet.dimension
        second_order = [a for a, order in enumerate(relations.orders) if order == 2]
        self.velocities = {a: relations.jet.size + k for k, a in enumerate(second_order)}
        self.calculus = Calculus(Jet(relations.jet.size + len(second_order), relations.jet.dimension))

    def combination(self, law: Poly, in_total: bool = False) -> tuple[Poly, Poly] | None:
        """Return G and the rest in law = G + rest, where each term of G holds a label, or None.

        The rest is zero or, for a law in total, a divergence.
        """
        try:
            law = without_deltas(self._with_rates(law))
        except _NoFormula:
            return None
        reduced: Poly | None = without_deltas(self._rules.reduce(law))
        if reduced is not None and not self._is_nothing(_unlabelled(reduced), in_total):
            reduced = self._less_multiples(law) if in_total else None
        if reduced is None or _divides_by_fields(reduced):
            reduced = self._less_nonlinear_constraints(law) or reduced
        if reduced is None:
            return None
        rest = _unlabelled(reduced)
        return self._decoded(reduced - rest), self._decoded(rest)

    def _is_nothing(self, rest: Poly, in_total: bool) -> bool:
        if in_total and is_harmless(self.calculus, at_rest(rest)):
            if all_vanish(self.calculus.euler(rest).values()):
                return True
            if not rest.is_local() and has_no_integral(self.calculus, rest):
                return True
        return bool(vanishes(rest)) or symbols_cancel(rest)

    def _less_multiples(self, law: Poly) -> Poly | None:
        """Return the law less such multiples of the unsolved equations as leave labels and a divergence.

        This serves an equation such as d(u − uₓₓ) = F dt, which has no local formula for du.
        """
        calculus = self.calculus
        law = self._rules.reduce(law, implicit=False)
        unsolved = [self._rules.reduce(relation, implicit=False) for relation in self._rules.remaining()]
        target = calculus.euler(_unlabelled(law))
        products = multiples(calculus, target, unsolved)
        weights = express(calculus, target, [calculus.euler(_unlabelled(p)) for p in products])
        if weights is None:
            return None
        reduced = law - total(weight * products[j] for j, weight in weights.items())
        return reduced if self._is_nothing(_unlabelled(reduced), in_total=True) else None

    def _less_nonlinear_constraints(self, law: Poly) -> Poly | None:
        """Return the law less such multiples of the nonlinear constraints as leave only labels.

        This serves a constraint such as |u|² = 1, whose slopes can be solved only by dividing by a field.
        """
        calculus = self.calculus
        nonlinear = [c for c in self._constraints if not _is_linear(c)]
        if not nonlinear:
            return None
        rules = self._solved([c for c in self._constraints if _is_linear(c)])
        slopes = [calculus.D(c, i) for c in nonlinear for i in calculus.directions]
        rates = [calculus.d(c, 0) for c in nonlinear]
        law = rules.reduce(law)
        rest = _unlabelled(law)

        products = []
        for relation in map(rules.reduce, [*nonlinear, *slopes, *rates]):
            divisors = [calculus.variable_part(m) for m in _unlabelled(relation).terms]
            quotients = {
                times(m, [(g, -e) for g, e in divisor])
                for m in map(calculus.variable_part, rest.terms)
                for divisor in divisors
                if all(dict(m).get(g, 0) >= e for g, e in divisor)
            }
            products += [quotient * relation for quotient in monomials(quotients)]
        weights = express(calculus, {0: rest}, [{0: _unlabelled(p)} for p in products])
        if weights is None:
            return None
        return law - total(weight * products[j] for j, weight in weights.items())

    def _label(self, letter: str, index: int) -> Poly:
        """Return the function that stands for equation E[index] or constraint C[index]."""
        jet = self.calculus.jet
        return poly(sp.Function(f"_{letter}{index}", real=True)(jet.t, *jet.x))

    @cached_property
    def _constraints(self) -> list[Poly]:
        """Each constraint less its label."""
        return [
            self._encoded(c.value) - self._label("C", j) for j, c in enumerate(self.relations.constraints)
        ]

    @cached_property
    def _rules(self) -> Rules:
        return self._solved(self._constraints)

    def _solved(self, constraints: list[Poly]) -> Rules:
        """Return the labelled equations and constraints, solved for the increments and auxiliary fields."""
        calculus = self.calculus
        relations = self.relations
        auxiliary = {a for a, order in enumerate(relations.orders) if order == 0}
        preferred = auxiliary | {calculus.increment(0, a) for a in range(calculus.size)}
        evolving = set(range(calculus.size)) - auxiliary
        plain = Rules(calculus, (), preferred, kept=evolving)
        labelled = Rules(calculus, (), preferred, kept=evolving)

        def impose(relation: Poly) -> bool:
            """Add a relation if it is new. One that says nothing new would tie the fields to the labels."""
            if plain.implies(_unlabelled(relation)):
                return False
            plain.add(_unlabelled(relation))
            labelled.add(relation)
            return True

        for a, velocity in self.velocities.items():
            impose(variable(calculus.increment(0, a)) - variable(velocity))
        fresh = [c for c in sorted(constraints, key=complexity) if impose(c)]

        # A row with one differential comes first: in d(hu) and d(h), only h may be divided by.
        counts = {r: len(relations.leaders(row)) for r, row in enumerate(relations.rows)}
        for r in sorted(counts, key=counts.__getitem__):
            if counts[r]:
                impose(self._encoded(relations.rows[r]) - self._label("E", r))
        for _ in range(_DEEPEST_HIDDEN_CONSTRAINT):
            rates = [labelled.reduce(calculus.d(c, 0)) for c in fresh]
            fresh = [c for c in rates if impose(c) and not calculus.increments_in(c)]
        return labelled

    def _encoded(self, row: Poly) -> Poly:
        """Return a row with velocities and increments in place of its time derivatives."""
        values = {}
        for s, (a, J) in places(row).items():
            count = J.count(self.time)
            if count and a in self.velocities:
                a = self.velocities[a]
                count -= 1
            field = self.calculus.increment(0, a) if count else a
            values[s] = variable(field, *(i for i in J if i != self.time))
        return without_deltas(row).subs(values)

    def _decoded(self, p: Poly) -> Poly:
        """Return p with time derivatives in place of the velocities and increments."""
        owners = {velocity: a for a, velocity in self.velocities.items()}
        values = {}
        for s, (field, J) in places(p).items():
            count, a = divmod(field, self.calculus.size)
            if a in owners:
                a = owners[a]
                count += 1
            values[s] = variable(a, *J, *[self.time] * count)
        return p.subs(values)

    def _with_rates(self, p: Poly) -> Poly:
        """Return p encoded as a row is. It may hold higher time derivatives than the rows do."""
        values = {}
        for s, (a, J) in places(p).items():
            value = variable(a)
            for _ in range(J.count(self.time)):
                value = self._rules.reduce(value, implicit=False)
                if self.calculus.increments_in(value):
                    raise _NoFormula
                value = self.calculus.d(value, 0)
            values[s] = self.calculus.D(value, *(i for i in J if i != self.time))
        return p.subs(values)


def _is_linear(p: Poly) -> bool:
    factors = (list(field_part(monomial)) for monomial in p.terms)
    return all(len(own) <= 1 and all(g.is_Symbol and power == 1 for g, power in own) for own in factors)


def _divides_by_fields(p: Poly) -> bool:
    return any(exponent < 0 and holds_fields(g) for monomial in p.terms for g, exponent in monomial)


def _unlabelled(p: Poly) -> Poly:
    """Return p with every label zero."""

    def image(g: sp.Expr) -> Poly:
        labels = {f for f in g.atoms(AppliedUndef) if f.name[:2] in ("_E", "_C")}
        slopes = {f for f in g.atoms(sp.Derivative) if f.expr in labels}
        return poly(g.xreplace(dict.fromkeys(labels | slopes, sp.S.Zero))) if labels else generator(g)

    images = {g: image(g) for g in p.generators()}
    return total(reduce(mul, (images[g] ** n for g, n in monomial), ONE) * c for monomial, c in p)
