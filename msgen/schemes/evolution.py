"""The equations solved for dμ, with the auxiliary fields eliminated as far as the constraints give them."""

from dataclasses import dataclass
from functools import lru_cache

import sympy as sp

from msgen.schemes.constraints import Reduction, reduce_constraints
from msgen.symbolic.structure import Structure


@dataclass(frozen=True)
class Evolution:
    """dμ = Σ_parts rate d(part). Each column has an entry for each evolving component.

    The entries hold μ and its space derivatives, and the unknowns of the reduction's blocks.
    """

    reduction: Reduction
    rates: tuple[sp.ImmutableMatrix, ...]  # of the drift, then of each noise
    applied: tuple[sp.ImmutableMatrix, ...]  # the share of each rate that no action gives


@lru_cache(maxsize=32)
def evolution(structure: Structure) -> Evolution:
    jet, evolving = structure.jet, list(structure.evolving)
    reduction, inverse = reduce_constraints(structure, frozenset()), structure.M[evolving, evolving].inv()

    def solved(side: sp.Matrix) -> sp.ImmutableMatrix:
        return sp.ImmutableMatrix(inverse * side[evolving, :].applyfunc(reduction.reduced))

    rates = []
    for part in structure.parts:
        fluxes = (K * sp.Matrix(jet.slopes(i)) for i, K in enumerate(part.K))
        rates.append(solved(part.force - sum(fluxes, sp.zeros(jet.size, 1))))
    return Evolution(reduction, tuple(rates), tuple(solved(part.applied) for part in structure.parts))
