"""Potentials whose jump across a periodic box moves.

If φₓ = u, then φ jumps by ∫u, which a source with a mean changes. The multiplier w of that constraint then
jumps too. Both appear undifferentiated only in the equation φₜ/2 − w + ... = 0, whose mean merely ties the
means of φ and w, which are a gauge. Its ramp gives the missing equation: the jump of w is half the rate of
the jump of φ.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import sympy as sp

from msgen.algebra.chain import derivative
from msgen.algebra.operators import WAVENUMBERS, nodes
from msgen.schemes.analysis.equations import Force, carried, forces, varying_symbols
from msgen.schemes.analysis.gauge import gauges, on_uniform_fields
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
    linearised = _Linearised(structure, equations)
    found = (next(linearised.candidates(group), None) for group in _groups(structure, linearised.bare))
    return tuple(potential for potential in found if potential is not None)


class _Linearised:
    """The derivatives of the equations by the fields, with λ for d/dt, and by their slopes."""

    def __init__(self, structure: Structure, equations: list[Force]) -> None:
        self.structure, self.equations, jet = structure, equations, structure.jet
        sources = [on_uniform_fields(force.source) for force in equations]
        bare, *self.sloped = (_jacobian(sources, z) for z in [jet.z, *map(jet.slopes, range(jet.dimension))])
        self.bare = bare - _RATE * sp.eye(jet.size)[:, list(structure.evolving)] * carried(structure)

    def candidates(self, group: list[int]) -> Iterator[Potential]:
        """First those whose jump may differ from line to line."""
        directions = tuple(i for i, matrix in enumerate(self.sloped) if any(matrix[:, group]))
        choices = [(self._with_cross_slopes(group, i), i, (i,)) for i in directions]
        for components, direction, uniform in choices + [(group, i, directions) for i in directions]:
            bare = self._bare_along(uniform)
            potential = Potential(tuple(components), tuple(_rows(bare, components)), direction, uniform)
            if self._has_ramp_equations(potential, bare) and self._gains_rank(potential, bare):
                yield potential

    def _bare_along(self, uniform: tuple[int, ...]) -> sp.Matrix:
        """For fields that are constant in these directions, and waves in the others."""
        across = (WAVENUMBERS[i] * matrix for i, matrix in enumerate(self.sloped) if i not in uniform)
        return sum(across, sp.Matrix(self.bare))

    def _with_cross_slopes(self, group: list[int], direction: int) -> list[int]:
        """An auxiliary field that stands for a potential's slope in another direction has a ramp too."""
        auxiliary, components = self.structure.auxiliary, set(group)
        for _, row in product(auxiliary, auxiliary):
            across = (
                matrix[row, a] for i, matrix in enumerate(self.sloped) if i != direction for a in components
            )
            plain = [a for a, entry in enumerate(self.bare[row, :]) if entry != 0]
            if len(plain) == 1 and plain[0] in auxiliary and any(across):
                components.add(plain[0])
        return sorted(components)

    def _has_ramp_equations(self, potential: Potential, bare: sp.Matrix) -> bool:
        """Whether the ramps enter their rows simply, and the potentials' means can meet those rows' means."""
        structure, components, rows = self.structure, list(potential.components), list(potential.rows)
        fluxes = (flux for force in self.equations for flux in force.fluxes.values())
        nonlocal_ = (
            node for force in self.equations if force.row not in rows for node in nodes(force.source)
        )
        others = [e for e, a in enumerate(structure.evolving) if a not in components]
        return not (
            bare[:, components].free_symbols & varying_symbols(structure)
            or sp.Tuple(*fluxes, *nonlocal_).free_symbols & {structure.jet.z[a] for a in components}
            or any(carried(structure)[others, components])
            or _rank(bare[rows, components]) < len(rows)
        )

    def _gains_rank(self, potential: Potential, bare: sp.Matrix) -> bool:
        ramps = bare.copy()
        for row, a in product(range(bare.rows), range(bare.cols)):
            if (row in potential.rows) != (a in potential.components):
                ramps[row, a] = 0 if row in potential.rows else self.sloped[potential.direction][row, a]
        return _rank(ramps) > _rank(bare)


def _groups(structure: Structure, bare: sp.Matrix) -> list[list[int]]:
    """The components that each gauge moves, joined wherever two gauges share a component or an equation."""
    groups: list[list[int]] = []
    for gauge in gauges(structure):
        own = [a for a, entry in enumerate(gauge.vector) if entry != 0]
        touching = [g for g in groups if {*g} & {*own} or {*_rows(bare, g)} & {*_rows(bare, own)}]
        groups = [g for g in groups if g not in touching] + [sorted({*own}.union(*touching))]
    return groups


def _jacobian(sources: list[sp.Expr], variables: tuple[sp.Symbol, ...]) -> sp.Matrix:
    return sp.Matrix([[derivative(f, z) if f.has(z) else 0 for z in variables] for f in sources])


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
