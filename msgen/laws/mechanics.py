"""The laws of a model without space, as mechanics names them.

There a density is the conserved quantity itself, so any function of laws is a law too. And the symmetries
that give momenta are maps of the fields, since the positions are fields.
"""

from collections.abc import Sequence
from dataclasses import replace

from msgen.algebra.calculus import fields_in, variable
from msgen.algebra.polynomial import Poly
from msgen.algebra.relations import relations
from msgen.laws.ansatz import degree_of
from msgen.laws.candidates import Candidate, described
from msgen.laws.names import by_density, is_polynomial, word
from msgen.laws.system import System


def in_mechanical_terms(system: System, laws: Sequence[Candidate]) -> list[Candidate]:
    """Return the laws of an action under the names of mechanics, in the order in which to prefer them.

    Only complex amplitudes have a mass. An oscillator's sum of squares is then known as its energy.
    """
    has_phase = any(len(field.components) == 2 for field in system.structure.fields)
    if has_phase:
        return list(laws)
    energies = [law for law in laws if law.name == "energy"]
    others = [law for law in laws if law.name != "energy"]
    plain = [law for law in others if law.name != "mass"]
    kinds = [_kind(system, law) for law in plain]
    renamed = []
    for law, (kind, positions) in zip(plain, kinds, strict=True):
        is_only_one = [other for other, _ in kinds].count(kind) == 1
        name = kind if is_only_one else "_".join([kind, *positions])
        if kind:
            renamed.append(replace(law, name=name))
        elif system.structure.origin.found:  # the user did not choose which fields are conjugate
            renamed.append(described(system, law))
        else:
            renamed.append(law)
    sums = [replace(law, name=by_density(system, law.density)) for law in others if law.name == "mass"]
    return [*energies, *renamed, *sums]


def _kind(system: System, law: Candidate) -> tuple[str, list[str]]:
    """Return the kind of momentum that a law is, or "", and the names of the positions that it moves.

    A position is a field whose differential the action holds, as q in p dq. A momentum must stand in
    the Hamiltonian, or else the pairing says nothing about the motion.
    """
    structure = system.structure
    if law.Q is None or any(field.hidden for field in structure.fields):
        return "", []
    if not fields_in(system.simplify(law.density)) & fields_in(structure.drift.H):
        return "", []
    positions = {a for a in structure.evolving if structure.L0[a] != 0}
    moved = sorted(a for a in positions if law.Q[a])
    names = [word(structure.names[a]) for a in moved]
    held = fields_in(*(law.Q[a] for a in moved))
    if moved and law.name.startswith("shift"):
        return "momentum", names
    if moved and law.name.startswith("rotation") and held <= positions:
        return "angular_momentum", names
    return "", []


def without_functions_of_linear_laws(system: System, laws: Sequence[Candidate]) -> list[Candidate]:
    """Leave out each quadratic law that follows from the linear ones, as P² does from P. The energy stays."""

    def gradient(density: Poly) -> dict[int, Poly]:
        return system.calculus.euler(system.simplify(density))

    def degree(law: Candidate) -> int:
        density = system.simplify(law.density)
        return int(max(map(degree_of, density.terms), default=0)) if is_polynomial(density) else 0

    linear = [gradient(law.density) for law in laws if degree(law) == 1]

    def follows(law: Candidate) -> bool:
        if not linear or law.name == "energy" or degree(law) != 2:
            return False
        rows = [gradient(law.density.diff(variable(a).expr())) for a in fields_in(law.density)]
        return all(len(linear) in relations(system.calculus, [*linear, row]) for row in rows)

    return [law for law in laws if not follows(law)]
