"""Whether uniform linear damping is all that a model's integrating factor has to undo."""

import sympy as sp

from msgen.algebra.zero import is_zero
from msgen.schemes.equations import forces
from msgen.symbolic.structure import Structure


def is_pure(structure: Structure) -> bool:
    """Whether z = 0 is a solution, and the damping is −γz itself and not, like friction, only a part of it.

    A potential need not be damped along with its slope, since the constraint between them does that.
    """
    jet = structure.jet
    at_rest = dict.fromkeys((*jet.z, *(s for i in range(jet.dimension) for s in jet.slopes(i))), sp.S.Zero)
    if not all(is_zero(force.source.xreplace(at_rest)) for force in forces(structure)):
        return False
    tied = [
        {a for a, _ in places}
        for places in (jet.variables(constraint).values() for constraint in structure.constraints)
        if sorted(len(directions) for _, directions in places) == [0, 1]
    ]
    rest = structure.drift.applied + structure.damping * structure.M * sp.Matrix(jet.z)
    return all(
        is_zero(entry) or {a, *(b for b, _ in jet.variables(sp.expand(entry)).values())} in tied
        for a, entry in enumerate(rest)
    )
