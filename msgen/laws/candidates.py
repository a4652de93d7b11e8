"""From the symmetries of the noiseless system to named densities, each in its customary form."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import product

import sympy as sp

from msgen.algebra.calculus import euler, field_part, fields_in, places, substitute, variable, vary
from msgen.algebra.jet import locate
from msgen.algebra.polynomial import ONE, ZERO, Monomial, Number, Poly, generator, poly, total
from msgen.algebra.relations import express, relations
from msgen.algebra.zero import vanishes
from msgen.laws.ansatz import degree_of, derivatives_in
from msgen.laws.names import by_density, is_described, momentum_name, word
from msgen.laws.symmetry import (
    Symmetry,
    Vector,
    combine,
    density_of,
    energy,
    gradient,
    motions,
    noiseless_symmetries,
)
from msgen.laws.system import System
from msgen.laws.translator import Translator
from msgen.symbolic.structure import Field
from msgen.symbolic.translate import vocabulary_of


@dataclass(frozen=True)
class Candidate:
    """A density that is proposed as a law, and is yet to be decided."""

    name: str
    density: Poly  # where Q is given, E(density) = MᵀQ without the help of any constraint
    Q: Vector | None
    jumps: bool = False  # whether it holds a label or a potential itself, so that runs do not track it
    former: Poly = ONE  # the multiple of the density that results of format 1 hold
    former_name: str = ""  # under which earlier releases stored it, if they may have used another
    removed: Poly = ONE  # the factor of the action's Hamiltonian that was taken out of an energy

    def scaled(self, factor: Poly) -> "Candidate":
        return replace(self, density=self.density * factor, Q=self.Q and [entry * factor for entry in self.Q])


def candidates(system: System) -> list[Candidate]:
    """Return the laws of the noiseless system, best known first.

    Some may be trivial or depend on earlier ones.
    """
    if not system.structure.evolving:
        return []
    pairs = [(s, density_of(system, s.Q)) for s in noiseless_symmetries(system)]
    found = [(s, density) for s, density in pairs if density is not None]
    maps = [(s.Q, density) for s, density in found if not s.axes and not s.time and density]
    internal = [law for law in (_internal(system, Q, density) for Q, density in maps) if law is not None]
    mass = _mass(system, internal)
    scale = _scale(system, _squares(mass.density) if mass else ())
    spatial = [_motion(system, s, density, mass) for s, density in found if s.axes and not s.time]
    if _is_a_flow_without_an_action(system):
        spatial = []
    energies = [Candidate("energy", _legendre(system) + density, None) for s, density in found if s.time]
    energies = [replace(c, former=scale * _sign(system, c.density * scale)) for c in energies]
    laws = [*filter(None, [mass]), *spatial, *energies, *internal]
    return [law for law in laws if is_in_own_fields(system, law.density)]


def hidden_fields(system: System) -> set[int]:
    """Return the components that were invented to give typed equations an action."""
    return {a for field in system.structure.fields if field.hidden for a in field.components}


def is_in_own_fields(system: System, density: Poly) -> bool:
    """Tell whether a density can be written without the invented fields and their derivatives."""
    hidden = hidden_fields(system)
    if not hidden:
        return True
    vocabulary = vocabulary_of(system.structure)
    held = fields_in(system.simplify(density))
    lifted = (field for field in system.structure.fields if field.components[0] in held)
    definitions = [vocabulary.read(field.definition) for field in lifted if field.definition is not None]
    return not hidden & (held | fields_in(*definitions))


def _is_a_flow_without_an_action(system: System) -> bool:
    """Tell whether the advection of a real field in the plane or in space was left to the forces.

    The action then describes some other equation, and what it takes for the momentum may be the enstrophy.
    """
    has_phase = any(len(field.components) == 2 for field in system.structure.fields)
    if has_phase or not hidden_fields(system) or len(system.calculus.x) == 1:
        return False
    forces = (system.simplify(force) for force in system.applied(0))
    return any(degree_of(m) > 1 and derivatives_in(m) for force in forces for m in force.terms)


def _internal(system: System, Q: Vector, density: Poly) -> Candidate | None:
    """Return the law of an affine map of the fields.

    It is named by the map. But where fields were invented, the user did not choose which of them are
    conjugate, so the density names a shift, and any map of fields that were added. If it cannot, or mixes
    the integrals of several fields, the result is None and the law is left to the direct search.
    """
    evolving = set(system.structure.evolving)
    moved = [field for field in system.structure.fields if any(Q[a] for a in evolving & {*field.components})]
    held = system.simplify(density).generators()
    jumps = any(system.structure.jet.z[a] in held for a in system.potentials)
    law = _monic(system, Candidate(_map_name(system, Q, moved), density, Q, jumps))
    shown = _as_shown(system, law.density)
    if not hidden_fields(system) or not fields_in(shown):
        return law
    is_invented = all(field.hidden for field in moved)
    law = replace(law, former_name=_former_name(system, Q) if is_invented else law.name)
    if any(field.hidden for field in moved) or all(field.lifted for field in moved):
        name = by_density(system, shown)
        is_mixed = name.startswith("integral") and len(fields_in(shown)) > 1
        return described(system, law) if is_described(name) and not is_mixed else None
    return described(system, law) if law.name.startswith("shift") else law


def _former_name(system: System, Q: Vector) -> str:
    """Return the name that earlier releases gave to a map of invented fields, after those that it moves."""
    slopes = {potential: field for potential, field, _ in system.structure.potentials}
    known = [slopes[a] for a in slopes if Q[a]] or [a for a, entry in enumerate(gradient(system, Q)) if entry]
    is_shift = not any(
        Q[a].diff(system.calculus.jet.z[b]) for a, b in product(system.structure.evolving, repeat=2)
    )
    kind = "integral" if is_shift else "square" if len(known) == 1 else "product"
    return "_".join([kind, *(word(system.structure.names[a]) for a in known)])


def described(system: System, law: Candidate) -> Candidate:
    """Name a law by its terms if they allow it. Then `integral_u` is scaled to have the integral of u."""
    shown = _as_shown(system, law.density)
    name = by_density(system, shown)
    if not is_described(name):
        return law
    first = shown.where(lambda monomial: not derivatives_in(monomial)).ordered()[0]
    groups = shown.collected(system.calculus.variable_part)
    coefficient = groups[system.calculus.variable_part(first[0])]
    if len(coefficient) > 1 or (len(groups) > 1 and not name.startswith("integral")):
        coefficient = ONE * first[1]
    return replace(law.scaled(coefficient**-1), name=name, former=law.former * coefficient)


def momenta(system: System, laws: Sequence[Candidate]) -> list[Candidate]:
    """Return the densities of the translations, whether or not those are symmetries."""
    if _is_a_flow_without_an_action(system):
        return []
    mass = next((law for law in laws if law.name == "mass"), None)
    pairs = ((s, density_of(system, s.Q)) for s in motions(system) if len(s.axes) == 1)
    return [_motion(system, s, density, mass) for s, density in pairs if density is not None]


def _motion(system: System, symmetry: Symmetry, density: Poly, mass: Candidate | None) -> Candidate:
    rotated = _squares(mass.density) if mass else set()
    law = Candidate(_motion_name(system, symmetry), _move_derivatives(system, density, rotated), symmetry.Q)
    law = law.scaled(_scale(system, rotated))
    return law.scaled(ONE * _sign(system, law.density))


def _map_name(system: System, Q: Vector, moved: Sequence[Field]) -> str:
    """Return the kind of an affine map of the fields, and the fields that it moves."""
    evolving = system.structure.evolving
    z = system.structure.jet.z
    jacobian = {(a, b): Q[a].diff(z[b]) for a in evolving for b in evolving}
    A = {place: entry for place, entry in jacobian.items() if entry}
    if not A:
        kind = "shift"
    elif all(not entry + A.get((b, a), ZERO) for (a, b), entry in A.items()):
        kind = "rotation"
    else:
        kind = "scaling" if all(a == b for a, b in A) else "linear"
    return "_".join([kind, *(word(f.name) for f in [f for f in moved if not f.lifted] or moved)])


def _motion_name(system: System, symmetry: Symmetry) -> str:
    names = [word(str(x)) for x in system.structure.coords]
    if len(symmetry.axes) == 1:
        return momentum_name(system, symmetry.axes[0])
    fixed = [name for i, name in enumerate(names) if i not in symmetry.axes]
    return "_".join(["angular_momentum", *(fixed if len(fixed) < 2 else (names[i] for i in symmetry.axes))])


def _square(monomial: Monomial) -> int | None:
    """Return the field of which a monomial is a constant times the square."""
    held = list(field_part(monomial))
    place = locate(held[0][0]) if len(held) == 1 and held[0][0].is_Symbol and held[0][1] == 2 else None
    return place[0] if place and not place[1] else None


def _squares(density: Poly) -> set[int]:
    fields = {_square(monomial) for monomial in density.terms}
    return set() if None in fields else fields_in(density)


def _mass(system: System, internal: Sequence[Candidate]) -> Candidate | None:
    """Return the overall phase rotation: the one whose density is a sum of squares of as many
    fields as can be.
    """
    calculus = system.calculus
    # The square of a function of t alone that has only an invented partner is no part of a mass.
    hidden = hidden_fields(system) if system.structure.uniform else set()
    internal = [law for law in internal if not hidden & fields_in(law.density)]
    internal = [law for law in internal if not any(law.Q and law.Q[a] for a in hidden)]
    crossed = [{0: c.density.where(lambda m: _square(m) is None)} for c in internal]
    diagonal = [mixture(weights, internal) for weights in relations(calculus, crossed).values()]
    fields = fields_in(*(c.density for c in diagonal))
    even = total(variable(a) ** 2 for a in fields)
    weights = express(calculus, {0: even}, [{0: c.density} for c in diagonal])
    if weights is None:
        signs = [_definite(system, c.density) for c in diagonal]
        weights = {j: ONE * sign for j, sign in enumerate(signs) if sign}
    mass = mixture(weights, diagonal) if weights else None
    if mass is not None and len(_squares(mass.density)) > 1:
        smallest = min(abs(Fraction(c)) for _, c in mass.density)
        return replace(mass.scaled(ONE * (1 / smallest)), name="mass", jumps=False)
    # A wave equation for a complex field has a phase too, though its density is no sum of squares.
    # Without space, a rotation of real fields is an angular momentum.
    may_have_a_phase = calculus.x or any(len(field.components) == 2 for field in system.structure.fields)
    rotations = [c for c in internal if c.name.startswith("rotation") and may_have_a_phase]
    return replace(rotations[0], name="mass", jumps=False) if len(rotations) == 1 else None


def mixture(weights: dict[int, Poly], parts: Sequence[Candidate]) -> Candidate:
    density = total(w * parts[j].density for j, w in weights.items())
    names = [parts[j].name for j in sorted(weights)]
    stems = {name.rpartition("_")[0] for name in names}
    name = stems.pop() if stems in ({"momentum"}, {"angular_momentum"}) else "_and_".join(names)
    vectors = {j: vector for j in weights if (vector := parts[j].Q)}
    Q = combine(weights, vectors) if len(vectors) == len(weights) else None
    return Candidate(name, density, Q, all(parts[j].jumps for j in weights), parts[max(weights)].former)


def _scale(system: System, rotated: Collection[int]) -> Poly:
    """Return the factor that brings the action to i ψ* dψ + ..., in which momentum is p qₓ − q pₓ."""
    for a in sorted(rotated):
        for entry in system.M[a]:
            if len(entry) == 1:
                return ONE * (-2 / Fraction(entry.ordered()[0][1]))
    return ONE


def _move_derivatives(system: System, density: Poly, rotated: Collection[int]) -> Poly:
    """By parts, turn p qₓ into (p qₓ − q pₓ)/2 under a phase, and φ uₓ into −u φₓ if φ may jump."""
    calculus = system.calculus
    loose = system.potentials
    for monomial, c in density:
        term = Poly([(monomial, c)])
        found = sorted(places(term).items(), key=lambda item: len(item[1][1]))
        if [len(J) for _, (_, J) in found] != [0, 1] or field_part(monomial) != {(s, 1) for s, _ in found}:
            continue
        (_, (a, _)), (slope, (b, J)) = found
        share = Fraction(1, 2) if a in rotated and b in rotated else Fraction(a in loose and b not in loose)
        if calculus.x[J[0]] not in term.symbols():
            density -= calculus.D(term * generator(slope, -1) * variable(b), *J) * share
    return density


def _legendre(system: System) -> Poly:
    """Return the energy, shortened by the constraints that have no formula: −ℓ[u] + u·m becomes ℓ[u]."""
    density = energy(system)
    jet = system.calculus.jet
    for a in system.structure.auxiliary if hidden_fields(system) else ():
        # The terms in an added field that is only a multiplier are a constraint, up to a divergence.
        added = any(a in field.components for field in system.structure.fields if field.lifted)
        terms = density - substitute(density, jet, {a: ZERO})
        linear = not vary(terms, jet, {a: variable(a)}) - terms
        if added and linear and system.solutions.rules.implies(euler(terms, jet, a)):
            density -= terms
    density = system.without_idle_multipliers(system.simplify(density))
    fields = fields_in(*system.implicit) & set(system.structure.auxiliary)
    fields |= fields_in(density) & set(system.multipliers)
    slopes = system.calculus.euler(density, fields).values()
    if fields and all(system.solutions.rules.implies(slope) for slope in slopes):
        dual = density - density.derive({s: poly(s) for s, (a, _) in places(density).items() if a in fields})
        return min(density, dual, key=len)
    return density


def _definite(system: System, p: Poly) -> int:
    """Return 1 or −1 if p is a sum of even powers that all have this sign at the default parameters.

    Otherwise 0.
    """
    defaults = {parameter.symbol: parameter.default for parameter in system.structure.parameters}
    signs = set()
    for monomial, c in p:
        varying = system.calculus.variable_part(monomial)
        if any(e % 2 for _, e in varying):
            return 0
        value = sp.sympify(Poly([(monomial - varying, c)]).expr().xreplace(defaults))
        signs.add(-1 if value.is_negative else 1)
    return signs.pop() if len(signs) == 1 else 0


def _sign(system: System, density: Poly) -> int:
    """Return −1 for a density whose terms of highest order are all negative squares, and otherwise 1.

    With a hidden potential those of lowest order decide, so that the momentum starts with u²/2.
    """

    def order(monomial: Monomial) -> Number:
        return sum(len(place[1]) * e for g, e in monomial if g.is_Symbol and (place := locate(g)))

    density = _as_shown(system, density)
    deciding = (min if hidden_fields(system) else max)(map(order, density.terms), default=0)
    negative = _definite(system, density.where(lambda monomial: order(monomial) == deciding)) < 0
    return -1 if negative else 1


def _as_shown(system: System, density: Poly) -> Poly:
    """Return the density simplified and, if the action was found for the user's fields, written in those."""
    density = system.simplify(density)
    return Translator(system).unlifted(density) if hidden_fields(system) else density


def _monic(system: System, candidate: Candidate) -> Candidate:
    density = _as_shown(system, candidate.density)
    return candidate if vanishes(density) else candidate.scaled(ONE * (1 / Fraction(density.ordered()[0][1])))
