"""Variational symmetries in evolutionary form, δz = Q, and their densities.

Q is a symmetry when Q·(Mη + F) is a total differential plus a divergence in every part. Its density ρ has
E(ρ) = MᵀQ, and is −L0·Q up to the term by which Q changes L0·dz.
"""

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import sympy as sp

from msgen.algebra.budget import within
from msgen.algebra.calculus import Calculus, derive, variable, vary
from msgen.algebra.polynomial import ONE, ZERO, Monomial, Poly, dot, generator, partial, poly, term, total
from msgen.algebra.primitive import averaged, awkward
from msgen.algebra.relations import express, monomials, relations
from msgen.algebra.zero import all_vanish, clear_sums, vanishes
from msgen.laws.system import System

Vector = list[Poly]
_WORK_FOR_A_DENOMINATOR = 1_500_000
_LARGEST_ANSATZ = 300_000  # terms of F times fields; beyond it, the only linear maps tried are phases


@dataclass(frozen=True)
class Symmetry:
    """`axes` is () for a symmetry of the fields, (i,) for a translation and (i, j) for a rotation.

    With `time`, a translation in time is added to Q.
    """

    Q: Vector
    axes: tuple[int, ...] = ()
    time: bool = False


def energy(system: System) -> Poly:
    """Return H − Lⁱ·z_{,i}, the density of translation in time."""
    return -system.lagrangian(0)


def gradient(system: System, Q: Sequence[Poly]) -> Vector:
    """Return MᵀQ."""
    return [dot(Q, column) for column in zip(*system.M, strict=True)]


def defect(system: System, Q: Sequence[Poly]) -> dict[int, Poly]:
    """Return the Euler operator, in time and space, of the dt part of Q·(Mη + F).

    It is zero for a symmetry.
    """
    calculus = system.calculus
    G = gradient(system, Q)
    varied = calculus.euler(dot(G, calculus.block(1)) + dot(Q, system.variations[0]), range(system.size))
    return {a: varied.get(a, ZERO) - calculus.d(G[a], 0) for a in range(system.size)}


def mismatch(system: System, density: Poly, G: Sequence[Poly]) -> Vector:
    varied = system.calculus.euler(density)
    return [entry - varied.get(a, ZERO) for a, entry in enumerate(G)]


def twist(system: System, G: Sequence[Poly]) -> Vector:
    """Return G′ − G′*, applied to a free increment.

    It is zero exactly when G is some density's Euler derivative.
    """
    calculus = system.calculus
    adjoint = calculus.euler(dot(G, calculus.block(2)), range(system.size))
    return [calculus.d(entry, 1) - adjoint.get(a, ZERO) for a, entry in enumerate(G)]


def density_of(system: System, Q: Sequence[Poly]) -> Poly | None:
    """Return ρ with E(ρ) = MᵀQ, as near to −L0·Q as can be. None if none is found."""
    G = gradient(system, Q)
    for start in (-dot(system.L0, Q), ZERO):
        rest = potential(system, mismatch(system, start, G))
        if rest is not None:
            return start + rest
    return None


def potential(system: System, G: Sequence[Poly]) -> Poly | None:
    """Return ρ with E(ρ) = G: by an ansatz for functions of the fields, and ∫₀¹ z·G(λz) dλ for powers."""
    if all_vanish(G):
        return ZERO
    calculus = system.calculus
    z = system.calculus.block(0)
    functions = {a: awkward(g * z[a]) * z[a] ** -1 for a, g in enumerate(G)}
    guesses = monomials({m for a, f in functions.items() for m in _antiderivatives(calculus, f, z[a])})
    columns = [
        {a: awkward(e * z[a]) * z[a] ** -1 for a, e in calculus.euler(guess).items() if a < system.size}
        for guess in guesses
    ]
    weights = express(calculus, functions, columns)
    if weights is None:
        return None
    density = total(w * guesses[j] for j, w in weights.items())
    density += averaged(dot(z, mismatch(system, density, G)))
    return density if all_vanish(mismatch(system, density, G)) else None


def _antiderivatives(calculus: Calculus, f: Poly, z: Poly) -> set[Monomial]:
    """Return terms that ∫f dz may hold: z times a term of f, and such terms with a factor integrated."""
    found: set[Monomial] = set()
    for monomial in map(calculus.variable_part, f.terms):
        whole = term(monomial)
        found |= {*(whole * z).terms, *whole.diff(z.expr()).terms}
        slopes = ((g, slope) for g, _ in monomial for slope in partial(g, z.expr()).terms)
        found |= {m for g, slope in slopes for m in (whole * generator(g) * term(slope) ** -1).terms}
    return set(map(calculus.variable_part, found))


def combine(weights: Mapping[int, Poly], vectors: Mapping[int, Vector] | Sequence[Vector]) -> Vector:
    return [dot(weights.values(), row) for row in zip(*(vectors[j] for j in weights), strict=True)]


def noiseless_symmetries(system: System) -> list[Symmetry]:
    """Return a basis of the symmetries of the dt part among Q = Az + b + (translations and
    rotations of space).
    """
    ansatz = _field_maps(system) + motions(system)
    columns = [defect(system, symmetry.Q) for symmetry in ansatz]
    if system.autonomous:
        # A driven system may keep a mixture, such as energy minus speed times momentum.
        ansatz.append(Symmetry([ZERO] * system.size, time=True))
        columns.append(system.calculus.euler(-derive(energy(system), {system.calculus.t: 1})))
    vectors = [symmetry.Q for symmetry in ansatz]
    return [
        Symmetry(combine(weights, vectors), ansatz[k].axes, ansatz[k].time)
        for k, weights in relations(system.calculus, comparable(columns)).items()
    ]


def comparable(columns: Sequence[dict[int, Poly]]) -> list[dict[int, Poly]]:
    """Return the columns with their zeros found and each row over one denominator: terms are
    matched as written.
    """
    result = [{a: p for a, p in column.items() if not vanishes(p)} for column in columns]
    tags = [sp.Dummy() for _ in result]
    for a in {a for column in result for a, p in column.items() if any(g.is_Add for g in p.generators())}:
        row = total(generator(tag) * c[a] for tag, c in zip(tags, result, strict=True) if a in c)
        cleared = within(_WORK_FOR_A_DENOMINATOR, functools.partial(clear_sums, row))
        if cleared is None:
            break
        for tag, column in zip(tags, result, strict=True):
            if a in column:
                column[a] = cleared.diff(tag)
    return result


def _field_maps(system: System) -> list[Symmetry]:
    """Elimination leaves the last columns free, so these end with the ones that move the evolving fields."""
    structure = system.structure
    z = system.calculus.block(0)
    affordable = sum(map(len, system.F[0])) * system.size * system.size <= _LARGEST_ANSATZ
    maps = [
        [image if b == a else ZERO for b in range(system.size)]
        for moved, images in itertools.product(
            (structure.auxiliary, structure.evolving), ([ONE], z * affordable)
        )
        for a in moved
        for image in images
    ]
    return [Symmetry(Q) for Q in maps + ([] if affordable else _phases(system))]


def _phases(system: System) -> list[Vector]:
    """Return the rotation of each pair of fields that M joins, with auxiliary fields following
    their formulas.
    """
    pairs = itertools.combinations(system.structure.evolving, 2)
    turns = [{a: -variable(b), b: variable(a)} for a, b in pairs if system.M[a][b]]
    formulas = [system.simplify(z) for z in system.calculus.block(0)]
    return [[vary(formula, system.calculus.jet, turn) for formula in formulas] for turn in turns]


def motions(system: System) -> list[Symmetry]:
    x = list(map(poly, system.calculus.x))
    directions = system.calculus.directions
    fields = range(system.size)
    translations = [Symmetry([variable(a, i) for a in fields], (i,)) for i in directions]
    planes = [(0, 1)] if len(x) == 2 else [(1, 2), (2, 0), (0, 1)] if len(x) == 3 else None
    rotations = [
        Symmetry([x[i] * variable(a, j) - x[j] * variable(a, i) for a in fields], (i, j))
        for i, j in planes or itertools.combinations(directions, 2)
    ]
    return translations + rotations
