"""The parts of a force that are a divergence, although they are written as products.

SymPy multiplies (u³)ₓₓ out into 3u² uₓₓ + 6u uₓ². Its integral is zero, but aliasing gives it a sum over the
points of a grid, so that ∫u would drift. A step therefore takes that sum out again, which changes only the
mean, and only by its aliasing error. Unlike D²(u³), the products stay right for a field with a jump.

A term that an action gives is left alone, since the action's own spelling keeps the 2-form.
"""

from collections.abc import Iterator

import numpy as np
import sympy as sp

from msgen.algebra.calculus import Calculus, places
from msgen.algebra.evaluate import Values
from msgen.algebra.operators import Multiplier
from msgen.algebra.polynomial import Monomial, Poly, poly, total
from msgen.algebra.zero import all_vanish
from msgen.errors import InputError
from msgen.schemes.analysis.constraints import reduce_constraints
from msgen.schemes.analysis.equations import applied_forces, varying_symbols
from msgen.schemes.analysis.linear import multiplied_out
from msgen.schemes.inputs import StepperInputs
from msgen.symbolic.structure import Structure

_MOST_TERMS = 400  # of one equation; more would take too long to examine


def aliased_divergences(structure: Structure, row: int, pointwise: sp.Expr) -> list[sp.Expr]:
    """Return the divergences among the pointwise terms of an equation: one without x, and one with x.

    Either is left out if there is none. So are quadratic terms with constant coefficients, whose mean the
    grid takes exactly.
    """
    if not structure.forced or row not in structure.evolving:
        return []
    applied = set(multiplied_out(applied_forces(structure)[row]))
    terms = [term for term in multiplied_out(pointwise) if term in applied and _may_alias(structure, term)]
    if len(terms) > _MOST_TERMS:
        return []

    reduction = reduce_constraints(structure, frozenset())
    written_out = {term: reduction.reduced(term) for term in terms}
    written_out = {term: value for term, value in written_out.items() if not value.has(Multiplier)}
    if not any(J for value in written_out.values() for _, J in places(value).values()):
        return []
    calculus = Calculus(structure.jet)
    variations = {term: calculus.euler(poly(value)) for term, value in written_out.items()}

    groups = list(_linked(variations))
    divergences = [group for group in groups if _cancel(group, variations)]
    # Quotients may cancel although they share no monomial.
    others = [term for group in groups if group not in divergences for term in group]
    others = [term for term in others if any(J for _, J in places(written_out[term]).values())]
    if others and _cancel(others, variations):
        divergences.append(others)

    sums = [sp.Add(*group) for group in divergences]
    with_x = [divergence for divergence in sums if divergence.has(*structure.jet.x)]
    without_x = [divergence for divergence in sums if divergence not in with_x]
    return [sp.Add(*parts) for parts in (without_x, with_x) if parts]


def fits_the_box(structure: Structure, divergence: sp.Expr, inputs: StepperInputs) -> bool:
    """Tell whether a divergence that holds x is the same on opposite faces, wherever the box is periodic."""
    jet = structure.jet
    symbols = [parameter.symbol for parameter in structure.parameters]
    known = dict(zip(symbols, inputs.parameter_rows.T, strict=True))
    inside = {x: low + 0.37 * (high - low) for x, (low, high) in zip(jet.x, inputs.domain, strict=True)}
    others = sorted(divergence.free_symbols - set(known) - set(inside), key=str)
    known |= dict(zip(others, np.linspace(0.3, 0.7, len(others)), strict=True))

    def value(x: sp.Symbol, position: float) -> np.ndarray:
        with np.errstate(all="ignore"):
            return Values(known | inside | {x: np.float64(position)})(divergence)

    try:
        for x, (low, high), walled in zip(jet.x, inputs.domain, inputs.walled, strict=True):
            size = np.fmax(abs(value(x, low)), abs(value(x, inside[x])))
            if not walled and not np.all(abs(value(x, low) - value(x, high)) <= 1e-12 * size):
                return False
    except InputError:  # a table need not reach the far face
        return False
    return True


def _may_alias(structure: Structure, term: sp.Expr) -> bool:
    """Tell whether a term holds a field and no noise with modes, and is more than quadratic or holds x."""
    jet = structure.jet
    variables = list(places(term))
    noises = varying_symbols(structure) - {jet.t, *jet.x} - set(variables)
    if not variables or term.free_symbols & noises:
        return False
    return term.has(*jet.x) or not term.is_polynomial(*variables) or sp.total_degree(term, *variables) > 2


def _linked(variations: dict[sp.Expr, dict[int, Poly]]) -> Iterator[list[sp.Expr]]:
    """Yield the smallest groups of terms whose variations share no monomial with those of another group."""
    holders: dict[tuple[int, Monomial], sp.Expr] = {}
    links = []
    for term, by_field in variations.items():
        for a, variation in by_field.items():
            links += [(term, holders.setdefault((a, monomial), term)) for monomial, _ in variation]
    yield from sp.utilities.iterables.connected_components((list(variations), links))


def _cancel(terms: list[sp.Expr], variations: dict[sp.Expr, dict[int, Poly]]) -> bool:
    """Tell whether the variations of these terms add up to zero, which makes their sum a divergence."""
    fields = {a for term in terms for a in variations[term]}
    sums = [total(variations[term][a] for term in terms if a in variations[term]) for a in sorted(fields)]
    return bool(all_vanish(sums))
