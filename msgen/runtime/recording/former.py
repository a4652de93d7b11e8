"""A model's text as it stands in the store of a release that printed multipliers otherwise.

Such a release printed no cases of a symbol. It also took every symbol apart that is finite at k = 0, so that
the action found for k tanh(hk)/h held tanh(hk) under a derivative and 1/h outside.
"""

from functools import lru_cache

import sympy as sp

from msgen.algebra.operators import Multiplier, factored, on_constants, with_former_symbols
from msgen.errors import InputError
from msgen.symbolic.structure import Origin, Structure


def former_text(structure: Structure, text: str) -> str:
    """Return a text with the model's action and forces as that release printed them."""
    today, former = _expressions(structure.origin), _expressions(_former_origin(structure))
    for new, old in zip(today, former, strict=False):
        if new != old:
            text = text.replace(str(new), str(old))
    return with_former_symbols(text, former)


def _expressions(origin: Origin) -> list[sp.Expr]:
    return [origin.action, *(force for _, force in origin.forces)]


@lru_cache(maxsize=4)
def _former_origin(structure: Structure) -> Origin:
    """Return the action and the forces that are found once the symbols in the equations are taken apart."""
    from msgen.symbolic.inverse.search import from_equations

    found = structure.origin.found
    if found is None or not structure.nonlocal_:
        return structure.origin

    def apart(node: Multiplier) -> sp.Expr:
        if node.symbol.has(sp.Piecewise) or on_constants(node.symbol).has(sp.nan, sp.zoo, sp.oo, -sp.oo):
            return node
        terms = []
        for constant, directions, core in factored(node.symbol):
            slope = node.argument
            for i in directions:
                slope = sp.Derivative(slope, structure.coords[i])
            terms.append(constant * Multiplier(core, slope))
        return sp.Add(*terms)

    equations = [side.replace(lambda e: isinstance(e, Multiplier), apart) for side in found.equations]
    fields = [field.user for field in structure.fields if not field.lifted]
    parameters = {parameter.user: parameter.default for parameter in structure.parameters}
    try:
        return from_equations(equations, fields, parameters, found.ito, structure.name).multisymplectic.origin
    except InputError:
        return structure.origin
