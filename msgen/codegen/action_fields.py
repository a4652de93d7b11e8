"""The generated text with which a written solver converts between the action's fields and its own."""

from typing import Any

import sympy as sp

from msgen.algebra.expressions import tidy
from msgen.algebra.operators import WAVENUMBERS
from msgen.codegen.printer import Printer, identifiers, literal
from msgen.errors import InputError
from msgen.schemes.symbols import entry
from msgen.symbolic.complexes import real_parts
from msgen.symbolic.conversion import from_action_state, to_action_state, transferred
from msgen.symbolic.structure import Structure


def conversion_context(form: Structure, printer: Printer) -> dict[str, Any] | None:
    """Return what action_fields.py.j2 needs, or None if the solver is to show the components that it steps.

    It does so if they are the action's, or if no linear map that can be printed leads to those.
    """
    action = form.multisymplectic
    if action is None:
        return None
    inward = from_action_state(form)
    outward = to_action_state(form)
    if inward is None or outward is None:
        return None
    inward_terms = _terms(inward, list(form.evolving), list(range(action.jet.size)))
    targets = list(action.evolving)
    for n, (potential, _, i) in enumerate(action.potentials):
        slope = sp.I * WAVENUMBERS[i] * outward[action.evolving.index(potential), :]
        outward = outward.col_join(slope.applyfunc(tidy))
        targets.append(action.jet.size + n)
    outward_terms = _terms(outward, targets, list(form.evolving))
    counterparts = [transferred(z, action, form) for z in action.jet.z]
    stepped = [transferred(transferred(z, form, action), action, form) for z in form.jet.z]
    shared = [(a, counterparts.index(z)) for a, z in enumerate(stepped) if z in counterparts]
    try:
        inward_symbols = printer.body(factor=list(inward_terms.values()))
        outward_symbols = printer.body(factor=list(outward_terms.values()))
    except InputError:  # a symbol under d() holds a table or a special function
        return None
    return {
        "components": identifiers(action.names, "component"),
        "evolving": list(action.evolving),
        "shared": literal(shared),
        "inward": literal(list(inward_terms)),
        "outward": literal(list(outward_terms)),
        "inward_symbols": inward_symbols,
        "outward_symbols": outward_symbols,
        "potentials": literal([(potential, i) for potential, _, i in action.potentials]),
    }


def _terms(matrix: sp.Matrix, targets: list[int], sources: list[int]) -> dict[tuple[int, int, bool], sp.Expr]:
    """Return the real symbols of a matrix, by target, source, and whether a factor i was taken out."""
    wavenumbers = {k: entry("k", i) for i, k in enumerate(WAVENUMBERS)}
    terms = {}
    for (row, column), symbol in matrix.todok().items():
        for is_odd, part in zip((False, True), real_parts(symbol), strict=True):
            if part != 0:
                terms[targets[row], sources[column], is_odd] = part.xreplace(wavenumbers)
    return terms
