"""What a message calls a component. It never uses the name of a field that msgen invented."""

from collections.abc import Iterable
from functools import lru_cache

import sympy as sp

from msgen.algebra.calculus import fields_in
from msgen.algebra.jet import symbol
from msgen.symbolic.structure import Field, Structure
from msgen.symbolic.translate import to_user


def shown_name(structure: Structure, a: int) -> str | None:
    """Return component a in the user's terms, or None if it has no meaning in the user's fields.

    A field of the lift is shown as its definition, except for one like u_x, whose name says what it is.
    """
    field = next(field for field in structure.fields if a in field.components)
    if _is_invented(structure, field):
        return None
    if _is_shown_by_name(field):
        return structure.names[a]
    arguments = str((structure.time, *structure.coords))
    return str(field.definition).replace(arguments, "")


def shown_names(structure: Structure, components: Iterable[int]) -> str:
    """Return a list of those components that have a meaning in the user's fields. It may be empty."""
    names = (shown_name(structure, a) for a in components)
    return ", ".join(name for name in names if name is not None)


def field_name(structure: Structure, field: Field) -> str:
    """Return a whole field in the user's terms, for a message that cannot leave it out."""
    if not field.lifted:
        return field.name
    return shown_name(structure, field.components[0]) or "a combination of the fields"


def invented_components(structure: Structure) -> set[int]:
    """Return the hidden components, and those that the lift defined by means of them."""
    return {a for field in structure.fields if _is_invented(structure, field) for a in field.components}


@lru_cache(maxsize=256)
def shown_expression(structure: Structure, expression: sp.Expr) -> sp.Expr | None:
    """Return an expression in the user's fields, or None if it says nothing about those.

    The slope of a potential is written as the field that it equals, so φₓ − u says nothing.
    """
    for potential, slope, i in structure.potentials:
        for variable, (a, J) in structure.jet.variables(expression).items():
            if a == potential and i in J:
                others = list(J)
                others.remove(i)
                expression = expression.xreplace({variable: symbol(slope, *others)})
    if expression == 0 or fields_in(expression) & invented_components(structure):
        return None
    defined = [field for field in structure.fields if not _is_shown_by_name(field) and not field.hidden]
    shown = to_user(structure, expression).xreplace({field.user: field.definition for field in defined})
    derivatives = {f.user: f.definition for f in structure.fields if f.definition is not None}
    restates_definition = defined and sp.expand(shown.xreplace(derivatives).doit()) == 0
    return None if restates_definition else shown


def _is_invented(structure: Structure, field: Field) -> bool:
    hidden = [other.user for other in structure.fields if other.hidden]
    return field.hidden or (field.definition is not None and field.definition.has(*hidden))


def _is_shown_by_name(field: Field) -> bool:
    definition = field.definition
    return definition is None or (isinstance(definition, sp.Derivative) and not field.name.startswith("pi_"))
