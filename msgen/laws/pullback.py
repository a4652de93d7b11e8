"""The 1-form law pulled back to space, where it closes as an equation for the momentum m = −L⁰·∇z.

Contracting with z_{,j} gives  d(L⁰·z_{,j}) + Dᵢ(Lⁱ·z_{,j}) − (δL)(z_{,j}) = 0  in each part. For the Clebsch
actions of the paper's section 2.3 it holds the labels only through m, and is the Euler–Poincaré equation.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import sympy as sp

from msgen.algebra.calculus import fields_in, variable
from msgen.algebra.forms import Form
from msgen.algebra.polynomial import Monomial, Poly, dot, generator, term, total
from msgen.algebra.relations import express
from msgen.laws.system import System
from msgen.laws.translator import Translator
from msgen.symbolic.notation import d


@dataclass(frozen=True)
class Pullback:
    direction: int
    equation: sp.Eq  # for m, in the user's symbols
    momentum: tuple[sp.Expr, ...]  # m, its definition, and its value in the auxiliary fields if it has one
    residuals: dict[int, Poly]  # for each part, the pulled-back law minus that equation, on the solutions


def pullbacks(user: Translator, remainders: Sequence[Form]) -> list[Pullback]:
    """`remainders` are the parts of the 1-form law without d(L⁰·δz). Empty unless the pullback closes."""
    system = user.system
    calculus = system.calculus
    directions = system.calculus.directions
    if not system.implicit or not system.solutions.complete:
        return []
    rules = system.solutions.rules
    momenta = [-dot(system.L0, (variable(a, j) for a in range(system.size))) for j in directions]
    suffixes = [f"_{x}" * (len(directions) > 1) for x in user.structure.coords]
    functions = [user.function(f"m{suffix}") for suffix in suffixes]
    basis = {
        m.diff(*(user.structure.coords[i] for i in J)) if J else m: calculus.D(momentum, *J)
        for m, momentum in zip(functions, momenta, strict=True)
        for J in [(), *((i,) for i in directions)]
    }
    stand_ins = {function: sp.Dummy(real=True) for function in basis}
    values = {stand_ins[function]: value for function, value in basis.items()}

    result = []
    for j, momentum in enumerate(momenta):
        rates = [-system.simplify(rules.reduce_increments(calculus.d(momentum, p))) for p in system.parts]
        attempts = (_in_terms_of(system, rate, values) for rate in rates)
        closed = {p: e for p, e in enumerate(attempts) if e is not None}
        if len(closed) < len(rates):
            return []
        # The law is −dm + remainder = 0 and the equation is dm + closed = 0, so dm drops out of their sum.
        residuals = {
            p: rules.reduce(remainders[p].along(calculus, j) + closed[p].subs(values)) for p in closed
        }
        left = d(functions[j]) + user.by_parts(closed).xreplace({v: k for k, v in stand_ins.items()})
        names = (functions[j], *map(user.write, [momentum, *_by_constraints(system, momentum)]))
        result.append(Pullback(j, sp.Eq(left, 0, evaluate=False), names, residuals))
    return result


def _evolving_part(system: System, monomial: Monomial) -> Monomial:
    evolving = set(system.structure.evolving)
    return frozenset(item for item in monomial if fields_in(generator(item[0])) & evolving)


def _in_terms_of(system: System, p: Poly, values: dict[sp.Symbol, Poly]) -> Poly | None:
    """Return p as a combination of the symbols, with coefficients that are free of the evolving fields."""
    if system.calculus.increments_in(p):
        return None
    symbols = list(values)
    terms = []
    groups = p.collected(lambda m: system.calculus.variable_part(m - _evolving_part(system, m)))
    for outer, inner in groups.items():
        weights = express(system.calculus, {0: inner}, [{0: value} for value in values.values()])
        if weights is None:
            return None
        terms += [term(outer) * w * generator(symbols[k]) for k, w in weights.items()]
    return total(terms)


def _by_constraints(system: System, momentum: Poly) -> list[Poly]:
    """Return the momentum in the auxiliary fields alone, such as u − λ²Δu, if the constraints give it."""
    held = [{0: c.where(lambda monomial: _evolving_part(system, monomial))} for c in system.implicit]
    weights = express(system.calculus, {0: momentum}, held)
    return [] if weights is None else [momentum - total(w * system.implicit[k] for k, w in weights.items())]
