"""Whether uniform linear damping is all that a model's integrating factor has to undo."""

from functools import lru_cache

import sympy as sp

from msgen.algebra.zero import is_zero
from msgen.schemes.analysis.additive import at_rest, white_strengths
from msgen.schemes.analysis.equations import forces, rates, varying_symbols
from msgen.symbolic.structure import Structure


@lru_cache(maxsize=32)
def opposition(structure: Structure) -> list[sp.Expr]:
    """Functions of the parameters that all vanish where the damping is pure.

    It is pure if z = 0 is a solution, and if it is −γz itself and not, like friction, only a part of that.
    A potential need not be damped along with its slope, since the constraint between them does that.
    """
    structure = structure.multisymplectic or structure  # the rate is that of its 2-form
    jet = structure.jet
    tied = [
        {a for a, _ in places}
        for places in (jet.variables(constraint).values() for constraint in structure.constraints)
        if sorted(len(directions) for _, directions in places) == [0, 1]
    ]
    rest = (structure.drift.applied + structure.damping * structure.M * sp.Matrix(jet.z)).expand()
    found = [at_rest(structure, force.source) for force in forces(structure)]
    found += white_strengths(structure)
    found += [f for a, f in enumerate(rest) if {a, *(b for b, _ in jet.variables(f).values())} not in tied]
    if sp.Tuple(*found).has(sp.nan, sp.zoo, sp.oo, -sp.oo):
        return [sp.S.One]
    terms = (term for f in found if not is_zero(f) for term in sp.Add.make_args(sp.expand_mul(f)))
    varying = [*varying_symbols(structure), *rates(structure)]
    return [*dict.fromkeys(term.as_independent(*varying, as_Add=False)[0] for term in terms)]
