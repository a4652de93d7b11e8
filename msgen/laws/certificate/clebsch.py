"""The identity by which a Clebsch action gives the typed equations, in the terms of a certificate."""

from dataclasses import dataclass

import sympy as sp

from msgen.algebra.calculus import fields_in, substitute
from msgen.algebra.polynomial import Poly, poly
from msgen.laws.certificate.relations import Paths, with_paths
from msgen.symbolic.poisson.clebsch import CONSTRAINT, ROW, Clebsch


@dataclass(frozen=True)
class Recovery:
    """Typed row r is combinations[r] + pushes[r] − forces[r].

    A combination holds the action's rows as functions E, and the parts in dt of the rows `constrained` as C.
    """

    constrained: list[int]
    combinations: list[Poly]
    pushes: list[Poly]
    forces: list[Poly]
    nonzero: sp.Expr  # the product of all that these divide by


def recovery_of(clebsch: Clebsch, paths: Paths) -> Recovery:
    system = clebsch.system
    equations = system.equations
    jet = clebsch.vocabulary.jet
    held = fields_in(*clebsch.combinations)
    constrained = [a for a in range(jet.size) if CONSTRAINT + a in held]
    labels = {ROW + a: f"_E{a}" for a in range(jet.size)}
    labels |= {CONSTRAINT + a: f"_C{j}" for j, a in enumerate(constrained)}
    functions = {spare: poly(sp.Function(name, real=True)(jet.t, *jet.x)) for spare, name in labels.items()}
    combinations = [with_paths(substitute(p, jet, functions), equations, paths) for p in clebsch.combinations]
    pushes = [with_paths(p, equations, paths) for p in clebsch.pushes]
    forces = [
        with_paths(system.conservative(r) - equations.whole[r], equations, paths) for r in equations.rows
    ]
    divisors = {g for p in combinations for monomial in p.terms for g, exponent in monomial if exponent < 0}
    return Recovery(constrained, combinations, pushes, forces, sp.Mul(*divisors))
