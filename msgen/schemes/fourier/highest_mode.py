"""Where Fourier collocation steps the highest mode of a grid, so that white noise can fill it.

That mode alternates from point to point. It is cos(πx/Δx) on an even periodic grid and the last sine between
walls, and its first derivative vanishes at every point. But if the equations are symmetric under x → −x, the
evolving fields meet only even derivatives, which are as real there as in any other mode. The odd ones are
then auxiliary fields within the mode's own solve, and are never asked for at the points.
"""

from functools import lru_cache

import sympy as sp

from msgen.schemes.analysis.additive import white_strengths
from msgen.schemes.fourier.exponents import midpoint_mode
from msgen.schemes.fourier.mode import Mode
from msgen.schemes.scheme import SpaceScheme
from msgen.schemes.symbols import entry
from msgen.symbolic.structure import Structure


def static_directions(structure: Structure, space: SpaceScheme) -> list[int]:
    """Return the directions whose highest mode is kept out of the step.

    Collocation can step it where the equations hold no derivative. Galerkin's method leaves it out there too.
    """
    directions = range(structure.jet.dimension) if space.dealias else _differentiated(structure)
    return [i for i in directions if i not in free_directions(structure)]


def _differentiated(structure: Structure) -> list[int]:
    """Return the directions in which the equations hold a derivative or a multiplier."""
    jet = structure.jet
    parts = structure.parts
    symbols = sp.Tuple(*(part.terms for part in parts), *midpoint_mode(structure).multipliers).free_symbols
    directions = {i for part in parts for J, _ in part.fluxes for i in J}
    for i in range(jet.dimension):
        if any(any(part.L[i]) for part in parts) or symbols & {entry("k", i), *jet.slopes(i)}:
            directions.add(i)
    return sorted(directions)


@lru_cache(maxsize=32)
def free_directions(structure: Structure) -> tuple[int, ...]:
    """Return the directions whose highest mode is stepped. Only additive or Itô white noise calls for any."""
    found = structure.origin.found
    if not white_strengths(structure) and not (found and found.white):
        return ()
    mode = midpoint_mode(structure)
    if mode.moving_jumps:
        return ()
    return tuple(i for i in range(structure.jet.dimension) if _is_symmetric(structure, mode, i))


def _is_symmetric(structure: Structure, mode: Mode, i: int) -> bool:
    """Tell whether the equations survive kᵢ → −kᵢ, with no change of sign in what is seen at the points."""
    if any(direction == i for _, direction in mode.inputs):
        return False
    if any(term.directions.count(i) % 2 for term in mode.terms):
        return False
    symbols = {entry("at.symbol", n): symbol for n, symbol in enumerate(mode.multipliers)}
    links = [
        (("equation", a), ("unknown", b), _parity(value.xreplace(symbols), entry("k", i)))
        for a, row in enumerate(mode.matrix)
        for b, value in row.items()
    ]
    signs = {(kind, a): 1 for kind in ("equation", "unknown") for a in structure.evolving}
    signs |= {("unknown", a): 1 for a, _ in mode.inputs}
    signs |= {("equation", term.row): 1 for term in mode.terms}
    for _ in range(2 * structure.jet.size):  # each pass carries the signs at least one link further
        for equation, unknown, parity in links:
            if equation in signs:
                signs.setdefault(unknown, signs[equation] * parity)
            if unknown in signs:
                signs.setdefault(equation, signs[unknown] * parity)
    return all(
        parity != 0 and signs[equation] * signs[unknown] == parity
        for equation, unknown, parity in links
        if equation in signs
    )


def _parity(expression: sp.Expr, k: sp.Symbol) -> int:
    """Return 1 if the expression is even in k, −1 if it is odd, and otherwise 0."""
    mirrored = expression.xreplace({k: -k})
    return next((sign for sign in (1, -1) if sp.expand(mirrored - sign * expression) == 0), 0)
