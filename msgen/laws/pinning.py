"""Local formulas for increments that a constraint fixes only through a differential equation.

Under uniform transport, EPDiff's velocity obeys (1 − λ²Δ)(η + ξ·∇u) = 0. Formally that has exponential
solutions, but the only bounded one is η = −ξ·∇u.
"""

import sympy as sp

from msgen.algebra.calculus import places, substitute, variable, vary
from msgen.algebra.polynomial import ONE, ZERO, Poly, total
from msgen.algebra.relations import express
from msgen.laws.system import System


def pinned(system: System, part: int) -> System | None:
    """Return the system with a local solution put in, if there is one and no other solution is bounded."""
    calculus = system.calculus
    rules = system.solutions.rules
    relations = system.relations(part)
    unknown = sorted(set().union(*map(calculus.increments_in, relations)))
    if not unknown or not all(any(_is_definite(system, r, a) for r in relations) for a in unknown):
        return None
    fields = [a % system.size for a in unknown]
    values = [ONE, *(variable(b, *J) for b in fields for J in [(), *((i,) for i in calculus.directions)])]
    ansatz = [(a, value) for a in unknown for value in values]

    jet = calculus.jet
    zeros = dict.fromkeys(unknown, ZERO)
    target = dict(enumerate(-rules.reduce(substitute(r, jet, zeros)) for r in relations))
    columns = [dict(enumerate(rules.reduce(vary(r, jet, {a: v})) for r in relations)) for a, v in ansatz]
    weights = express(calculus, target, columns)
    if weights is None:
        return None
    twin = System(system.structure, system.mode)
    for a in unknown:
        formula = total(w * ansatz[j][1] for j, w in weights.items() if ansatz[j][0] == a)
        twin.solutions.rules.add(variable(a) - formula)
    return twin


def _is_definite(system: System, relation: Poly, field: int) -> bool:
    """Tell whether the relation is P(∂)η = ... for this field alone, with P constant and P(ik) never 0."""
    if system.calculus.increments_in(relation) != {field}:
        return False
    terms = {J: relation.diff(s) for s, (a, J) in places(relation).items() if a == field}
    if () not in terms or not all(map(system.calculus.is_constant, terms.values())):
        return False
    return all(
        all(J.count(i) % 2 == 0 for i in J)
        and sp.cancel((-1) ** (len(J) // 2) * c.expr() / terms[()].expr()).is_nonnegative
        for J, c in terms.items()
    )
