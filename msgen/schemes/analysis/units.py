"""The sizes of the terms that tie a model's fields together, from which each field gets a natural unit.

Every term of an action has the same dimension. So if zᵃ is measured in the unit dₐ, then dₐ dᵦ times the
coefficient of zᵃ zᵇ should be about 1 for all pairs, in whatever units the model is written.
"""

from collections import defaultdict
from functools import lru_cache

import sympy as sp

from msgen.kernels.units import Tie
from msgen.schemes.analysis.linear import split_linear
from msgen.schemes.symbols import PER_DT, entry
from msgen.symbolic.structure import Structure


@lru_cache(maxsize=32)
def ties(structure: Structure) -> dict[Tie, sp.Expr]:
    """In the parameters, per_dt, and for each direction at.per_length and at.extent, the largest |x|."""
    jet, found = structure.jet, defaultdict[Tie, sp.Expr](lambda: sp.S.Zero)
    columns = {z: (b, sp.S.One) for b, z in enumerate(jet.z)}
    for i in range(jet.dimension):
        columns |= {slope: (b, entry("at.per_length", i)) for b, slope in enumerate(jet.slopes(i))}
    for a in range(jet.size):
        # An equation that the action does not give can be multiplied by anything.
        varied = any(structure.M[a, :]) or any(
            part.force[a] != part.applied[a] or any(any(K[a, :]) for K in part.K) for part in structure.parts
        )
        row = a if varied and structure.multisymplectic is None else jet.size + a
        for b in range(jet.size):
            found[Tie(row, b, True)] += PER_DT * magnitude(structure, structure.M[a, b])
        for index, part in enumerate(structure.parts):
            rate, constraint = sp.sqrt(PER_DT) if index else sp.S.One, a in structure.auxiliary
            terms = [
                (K[a, b], s, not index) for i, K in enumerate(part.K) for b, s in enumerate(jet.slopes(i))
            ]
            for s, c in split_linear(part.force[a], columns, set(columns))[0].items():
                # Without an action there is no K, and the slopes in the drift take its place.
                is_like_K = structure.multisymplectic is not None and not index and s not in jet.z
                terms.append((c, s, is_like_K))
            for coefficient, symbol, firm in terms:
                b, factor = columns[symbol]
                found[Tie(row, b, firm or constraint)] += rate * factor * magnitude(structure, coefficient)
    return {tie: size for tie, size in found.items() if size != 0}


def magnitude(structure: Structure, expression: sp.Expr) -> sp.Expr:
    """A rough bound with the right dimension. Functions other than powers count as 1."""
    jet = structure.jet
    if not expression.free_symbols:
        return sp.Abs(expression)
    if expression in jet.x:
        return entry("at.extent", jet.x.index(expression))
    if expression == jet.t:
        return 1 / PER_DT
    if expression.is_Symbol:
        return sp.S.One if jet.locate(expression) else sp.Abs(expression)
    if expression.is_Add or expression.is_Mul:
        return expression.func(*(magnitude(structure, argument) for argument in expression.args))
    if expression.is_Pow and expression.exp.is_Number:
        return magnitude(structure, expression.base) ** expression.exp
    if expression.is_Piecewise:
        return sp.Add(*(magnitude(structure, value) for value, _ in expression.args if value is not sp.nan))
    return magnitude(structure, expression.args[0]) if isinstance(expression, sp.Abs) else sp.S.One


def families(structure: Structure) -> list[int]:
    """For each component, the number of its family: those that M, K and the constraints tie to it.

    Round-off spreads freely within a family, but one family may be far weaker than another.
    """
    size = structure.jet.size
    label = list(range(size))
    for tie in (tie for tie in ties(structure) if tie.firm):
        joined = label[tie.row % size], label[tie.column]
        label = [min(joined) if old in joined else old for old in label]
    return [sorted(set(label)).index(old) for old in label]
