"""Tell damping and sources from the other terms that an action leaves to the forces.

The action that is found for typed equations may give only a part of them. If the rest is damping or a source,
the action's laws are those that the equations would have without it. If the rest is advection, say, the
action describes some other equation, and its laws need be none of these.

A *loss* is a term of the forces in dt that is a source, or that may damp. Terms are sorted by their shape.
That settles only what is proposed and listed, and never a verdict.
"""

from collections import Counter
from dataclasses import replace

import sympy as sp

from msgen.algebra.calculus import field_part, fields_in, places
from msgen.algebra.operators import Multiplier
from msgen.algebra.polynomial import ZERO, Monomial, Poly, term
from msgen.laws.ansatz import degree_of
from msgen.laws.system import System
from msgen.symbolic.notation import dt
from msgen.symbolic.structure import Structure


def losses(system: System) -> list[Poly]:
    """Return the damping and the sources in each row."""
    found = []
    for row, force in zip(system.M, system.applied(0), strict=True):
        advanced = {a for a, entry in enumerate(row) if entry}
        damped = advanced | set(system.structure.auxiliary)
        terms = [(m, c) for m, c in system.simplify(force) if _is_a_loss(system, m, damped)]
        found.append(Poly(terms) if advanced else ZERO)
    return found


def _is_a_loss(system: System, monomial: Monomial, damped: set[int]) -> bool:
    """Tell whether a term is imposed from outside, or holds a `damped` field and is even under reflections.

    So γu, νuₓₓ and |u|²u are losses in the equation of u, and u uₓ and v are not.
    """
    calculus = system.calculus
    whole = term(monomial)
    if not field_part(monomial) or whole.symbols() & {calculus.t, *calculus.x}:
        return True
    if not fields_in(whole) & damped:
        return False
    if not whole.is_local() and degree_of(monomial) == 1:  # as |k|u, which may be written H(uₓ)
        return True
    derivatives: Counter[int] = Counter()
    for factor, exponent in field_part(monomial):
        if factor.is_Symbol or isinstance(factor, Multiplier):
            for _, directions in places(factor).values():
                derivatives.update(directions * abs(int(exponent)))
    return all(count % 2 == 0 for count in derivatives.values())


def has_other_forces(system: System) -> bool:
    """Tell whether the forces in dt hold more than damping and sources."""
    if _is_all_friction(system.structure):
        return False
    pairs = zip(system.applied(0), losses(system), strict=True)
    return any(system.simplify(force) - loss for force, loss in pairs)


def _is_all_friction(structure: Structure) -> bool:
    """Tell whether no force was written with dt, as in (i − γ) dψ = Hψ dt, whose force is −γ dψ.

    Solving for dψ then gives forces of any shape, though the action has all that stands beside dt.
    """
    forces = [force for _, force in structure.origin.forces]
    has_invented_fields = any(field.hidden for field in structure.fields)
    return bool(forces) and not has_invented_fields and not any(force.has(dt) for force in forces)


def has_linear_damping(system: System) -> bool:
    return any(degree_of(monomial) == 1 for loss in losses(system) for monomial in loss.terms)


def without_losses(system: System) -> System:
    """Return the same equations without their damping and their sources."""
    drift = system.structure.drift
    lost = sp.ImmutableMatrix([loss.expr() for loss in losses(system)])
    applied = sp.ImmutableMatrix([force.expr() for force in system.applied(0)])
    lossless = replace(drift, force=drift.force - lost, applied=applied - lost)
    return System(replace(system.structure, drift=lossless))
