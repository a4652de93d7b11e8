"""Variational symmetries in evolutionary form, δz = Q, and their densities.

Q is a symmetry when Q·(Mη + F) is a total differential plus a divergence in every part. Its density ρ has
E(ρ) = MᵀQ, and is −L0·Q up to the term by which Q changes L0·dz.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from msgen.laws.calculus import variable
from msgen.laws.linear import relations
from msgen.laws.polynomial import ONE, ZERO, Poly, dot, poly
from msgen.laws.primitive import averaged, degree
from msgen.laws.system import System
from msgen.laws.zero import all_vanish

Vector = list[Poly]
_MOST_WORK = 300_000  # terms of F times fields; beyond it, linear symmetries are not looked for


@dataclass(frozen=True)
class Symmetry:
    """`axes` is () for a symmetry of the fields, (i,) for a translation and (i, j) for a rotation.

    With `time`, a translation in time is added to Q.
    """

    Q: Vector
    axes: tuple[int, ...] = ()
    time: bool = False


def energy(system: System) -> Poly:
    """H − Lⁱ·z_{,i}, the density of translation in time."""
    return -system.lagrangian(0)


def gradient(system: System, Q: Sequence[Poly]) -> Vector:
    """MᵀQ."""
    return [dot(Q, column) for column in zip(*system.M, strict=True)]


def defect(system: System, Q: Sequence[Poly]) -> dict[int, Poly]:
    """The Euler operator, in time and space, of the dt part of Q·(Mη + F). It is zero for a symmetry."""
    calculus, G = system.calculus, gradient(system, Q)
    varied = calculus.euler(dot(G, calculus.block(1)) + dot(Q, system.F[0]), range(system.size))
    return {a: varied.get(a, ZERO) - calculus.d(G[a], 0) for a in range(system.size)}


def mismatch(system: System, density: Poly, G: Sequence[Poly]) -> Vector:
    varied = system.calculus.euler(density)
    return [entry - varied.get(a, ZERO) for a, entry in enumerate(G)]


def density_of(system: System, Q: Sequence[Poly], G: Sequence[Poly] | None = None) -> Poly | None:
    """ρ with E(ρ) = G, which is MᵀQ unless given. None if there is none, or the homotopy formula is too weak."""
    G = gradient(system, Q) if G is None else G
    for start in (-dot(system.L0, Q), ZERO):
        rest = mismatch(system, start, G)
        if all_vanish(rest):
            return start
        radial = dot(system.calculus.block(0), rest)
        if all(degree(monomial) for monomial in radial.terms):
            density = start + averaged(radial)
            return density if all_vanish(mismatch(system, density, G)) else None
    return None


def combine(weights: Mapping[int, Poly], vectors: Mapping[int, Vector] | Sequence[Vector]) -> Vector:
    return [dot(weights.values(), row) for row in zip(*(vectors[j] for j in weights), strict=True)]


def noiseless_symmetries(system: System) -> list[Symmetry]:
    """A basis of the symmetries of the dt part among Q = Az + b + (translations and rotations of space)."""
    ansatz = _field_maps(system) + _motions(system)
    columns = [defect(system, symmetry.Q) for symmetry in ansatz]
    if not any(entry.diff(system.calculus.t) for entry in system.L0):
        # A driven system may keep a mixture, such as energy minus speed times momentum.
        ansatz.append(Symmetry([ZERO] * system.size, time=True))
        columns.append(system.calculus.euler(-energy(system).diff(system.calculus.t)))
    vectors = [symmetry.Q for symmetry in ansatz]
    return [
        Symmetry(combine(weights, vectors), ansatz[k].axes, ansatz[k].time)
        for k, weights in relations(system.calculus, columns).items()
    ]


def _field_maps(system: System) -> list[Symmetry]:
    """Elimination leaves the last columns free, so these end with the ones that move the evolving fields."""
    structure, z = system.structure, system.calculus.block(0)
    if sum(map(len, system.F[0])) * system.size * system.size > _MOST_WORK:
        z = []
    return [
        Symmetry([image if b == a else ZERO for b in range(system.size)])
        for moved, images in itertools.product((structure.auxiliary, structure.evolving), ([ONE], z))
        for a in moved
        for image in images
    ]


def _motions(system: System) -> list[Symmetry]:
    x, directions, fields = list(map(poly, system.calculus.x)), system.calculus.directions, range(system.size)
    translations = [Symmetry([variable(a, i) for a in fields], (i,)) for i in directions]
    planes = [(0, 1)] if len(x) == 2 else [(1, 2), (2, 0), (0, 1)] if len(x) == 3 else None
    rotations = [
        Symmetry([x[i] * variable(a, j) - x[j] * variable(a, i) for a in fields], (i, j))
        for i, j in planes or itertools.combinations(directions, 2)
    ]
    return translations + rotations
