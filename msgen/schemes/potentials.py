"""Potentials whose jump across a periodic box moves.

If φₓ = u, then φ jumps by ∫u, which a source with a mean changes. The multiplier w of that constraint then
jumps too. Both appear undifferentiated only in the equation φₜ/2 − w + ... = 0, whose mean merely ties the
means of φ and w, which are a gauge. Its ramp gives the missing equation: the jump of w is half the rate of
the jump of φ.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import sympy as sp

from msgen.algebra.chain import derivative
from msgen.algebra.operators import nodes
from msgen.schemes.equations import carried, forces, varying_symbols
from msgen.schemes.gauge import gauges, on_uniform_fields
from msgen.symbolic.structure import Structure

_RATE = sp.Dummy("lambda")


@dataclass(frozen=True)
class Potential:
    """Components that gauges move together, and whose jumps in one direction are unknowns."""

    components: tuple[int, ...]
    rows: tuple[int, ...]  # the equations of forces() that hold them undifferentiated
    direction: int
    uniform: tuple[int, ...]  # the directions along which the jumps are the same, `direction` among them


def moving_components(structure: Structure) -> list[tuple[int, int]]:
    """The components that evolve and whose jump moves, each with the direction of that jump."""
    found = [(a, potential.direction) for potential in potentials(structure) for a in potential.components]
    return sorted(pair for pair in found if pair[0] in structure.evolving)


@lru_cache(maxsize=64)
def potentials(structure: Structure) -> tuple[Potential, ...]:
    """Those whose jumps let the mean of an equation hold that could not hold otherwise."""
    jet, equations = structure.jet, forces(structure)
    sources = sp.Tuple(*(force.source for force in equations))
    # This spares most models the search: only a force makes a gauge's first field appear undifferentiated.
    if not structure.auxiliary or (sources.free_symbols >= set(jet.z) and not structure.forced):
        return ()
    if not gauges(structure):
        return ()
    bare, *sloped = (_jacobian(sources, z) for z in [jet.z, *map(jet.slopes, range(jet.dimension))])
    bare -= _RATE * sp.eye(jet.size)[:, list(structure.evolving)] * carried(structure)
    # What acts on a ramp in no simple way.
    awkward = sp.Tuple(*(flux for force in equations for flux in force.flux), *nodes(sources)).free_symbols
    found = []
    for components in _groups(structure, bare):
        rows = _rows(bare, components)
        others = [e for e, a in enumerate(structure.evolving) if a not in components]
        if (
            bare[:, components].free_symbols & varying_symbols(structure)
            or awkward & {jet.z[a] for a in components}
            or any(carried(structure)[others, components])
            or _rank(bare[rows, components]) < len(rows)
        ):
            continue
        uniform = tuple(i for i, matrix in enumerate(sloped) if any(matrix[:, components]))
        for direction in uniform:
            ramps = sp.Matrix(bare)
            for row, a in product(range(jet.size), range(jet.size)):
                if (row in rows) != (a in components):
                    ramps[row, a] = 0 if row in rows else sloped[direction][row, a]
            if _rank(ramps) > _rank(bare):
                found.append(Potential(tuple(components), tuple(rows), direction, uniform))
                break
    return tuple(found)


def _groups(structure: Structure, bare: sp.Matrix) -> list[list[int]]:
    """The components that each gauge moves, joined wherever two gauges share a component or an equation."""
    groups: list[list[int]] = []
    for gauge in gauges(structure):
        own = [a for a, entry in enumerate(gauge.vector) if entry != 0]
        touching = [g for g in groups if {*g} & {*own} or {*_rows(bare, g)} & {*_rows(bare, own)}]
        groups = [g for g in groups if g not in touching] + [sorted({*own}.union(*touching))]
    return groups


def _jacobian(sources: sp.Tuple, variables: tuple[sp.Symbol, ...]) -> sp.Matrix:
    local = [on_uniform_fields(source) for source in sources]
    return sp.Matrix([[derivative(f, z) if f.has(z) else 0 for z in variables] for f in local])


def _rows(matrix: sp.Matrix, columns: list[int]) -> list[int]:
    return [row for row in range(matrix.rows) if any(matrix[row, columns])]


def _rank(matrix: sp.Matrix) -> int:
    """With a prime for each symbol and each function, so that it is exact whatever the units."""
    primes: dict[sp.Basic, sp.Expr] = defaultdict(lambda: sp.Integer(sp.prime(100 + 7 * len(primes))))

    def generic(e: sp.Expr) -> sp.Expr:
        if e.is_Add or e.is_Mul:
            return e.func(*map(generic, e.args))
        return (
            generic(e.base) ** e.exp
            if e.is_Pow and e.exp.is_Integer
            else sp.Rational(e)
            if e.is_Number
            else primes[e]
        )

    return int(matrix.applyfunc(generic).to_DM(sp.QQ).rank())
