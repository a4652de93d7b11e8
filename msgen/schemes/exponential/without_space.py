"""A model without space as an exponential step sees it: dμ = (A μ + N) dt + Σₖ bₖ dWₖ."""

from dataclasses import dataclass
from functools import lru_cache

import sympy as sp

from msgen.schemes.analysis.equations import forces
from msgen.schemes.analysis.rates import explicit_system
from msgen.schemes.exponential.terms import NotSemilinear
from msgen.schemes.split.terms import Sorter, Unsplittable
from msgen.schemes.symbols import rates
from msgen.symbolic.structure import Structure
from msgen.symbolic.translate import to_user


@dataclass(frozen=True)
class SemilinearEquations:
    """The rows are the evolving components."""

    linear: sp.Matrix  # A
    rest: sp.Matrix  # N, with each noise that is no kick as its ΔW/Δt
    kicks: dict[int, sp.Matrix]  # the constant column b of each additive noise
    divisors: set[sp.Expr]  # the functions of the parameters by which the constraints were divided


@lru_cache(maxsize=16)
def semilinear_equations(structure: Structure) -> SemilinearEquations:
    """Return the equations of a model, or raise NotSemilinear with what prevents them."""
    forces(structure)  # refuses what no scheme can solve
    system = explicit_system(structure)
    for restriction in system.restrictions:
        raise NotSemilinear(f"Its constraint {to_user(structure, restriction)} = 0 ties the evolving fields")
    sorter = Sorter(system)
    try:
        drift, *noises = (sorter.sort(column, part) for part, column in enumerate(system.rates))
    except Unsplittable as refusal:
        raise NotSemilinear(refusal.reason) from None

    z = sp.Matrix([structure.jet.z[a] for a in system.stepped])
    parameters = {parameter.symbol for parameter in structure.parameters}
    rest = drift.pointwise
    kicks = {}
    for k, (rate, noise) in enumerate(zip(rates(structure), noises, strict=True)):
        column = sum((factor * matrix * z for factor, matrix in noise.linear.items()), noise.pointwise)
        if any(column) and column.free_symbols <= parameters:
            kicks[k] = column
        else:
            rest = rest + rate * column
    powers = sp.Tuple(*system.reduction.z).atoms(sp.Pow)
    divisors = {p.base for p in powers if p.exp.is_negative and p.base.free_symbols <= parameters}
    return SemilinearEquations(drift.linear.get(sp.S.One, sp.zeros(len(z))), rest, kicks, divisors)
