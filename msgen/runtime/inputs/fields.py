"""The fields that a result holds: the user's own, and the velocity of each that is of second order in time.

Together they are the whole state, so they serve as the initial data of another run.
"""

import sympy as sp

from msgen.symbolic.structure import Field, Structure

ROUGH = "rough"  # the attribute of a saved field which noise or a random start makes rough on purpose


def velocity_names(structure: Structure) -> dict[str, Field]:
    """Return the fields that are of second order in time, under names such as u_t."""
    saved = [field for field in structure.fields if not field.lifted]
    with_velocity = {a for a, _ in structure.velocities}
    names: dict[str, Field] = {}
    for field in saved:
        if not with_velocity.issuperset(field.components):
            continue
        name = f"{field.name}_{structure.time.name}"
        while name in names or any(other.name == name for other in saved):
            name += "_"
        names[name] = field
    return names


def saved_fields(structure: Structure) -> dict[str, tuple[sp.Expr, ...]]:
    """Return each field by name, as its value or as its real and imaginary parts, in the jet's symbols."""
    z = structure.jet.z
    velocity = dict(structure.velocities)
    return {
        **{f.name: tuple(z[a] for a in f.components) for f in structure.fields if not f.lifted},
        **{name: tuple(velocity[a] for a in f.components) for name, f in velocity_names(structure).items()},
    }


def uniform_fields(structure: Structure) -> set[str]:
    """Return the names of the saved fields that depend on t alone, although others depend on space."""
    named = {field.name: field for field in structure.fields if not field.lifted} | velocity_names(structure)
    uniform = structure.uniform
    return {name for name, field in named.items() if uniform.issuperset(field.components)}
