"""The fields that a result holds: the user's own, and the velocity of each that is of second order in time.

Together they are the whole state, so they serve as the initial data of another run.
"""

import sympy as sp

from msgen.symbolic.structure import Field, Structure

ROUGH = "rough"  # the attribute of a saved field which noise or a random start makes rough on purpose


def velocity_names(structure: Structure) -> dict[str, Field]:
    """The fields that are of second order in time, under names such as u_t."""
    own, known = [field for field in structure.fields if not field.lifted], dict(structure.velocities)
    found: dict[str, Field] = {}
    for field in (field for field in own if known.keys() >= set(field.components)):
        name = f"{field.name}_{structure.time.name}"
        while name in found or any(other.name == name for other in own):
            name += "_"
        found[name] = field
    return found


def saved_fields(structure: Structure) -> dict[str, tuple[sp.Expr, ...]]:
    """Each by name, as its value or as its real and imaginary parts, in the jet's symbols."""
    z, velocity = structure.jet.z, dict(structure.velocities)
    return {
        **{f.name: tuple(z[a] for a in f.components) for f in structure.fields if not f.lifted},
        **{name: tuple(velocity[a] for a in f.components) for name, f in velocity_names(structure).items()},
    }
