"""A Structure as a system of relations on the jet space, with everything that follows from its constraints.

Part 0 is the coefficient of dt, and part 1 + k that of the k-th dW. In part p the equations read
M η_p + F_p = 0. A correlated noise enters through one profile σ(x) that stands for any of its modes.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from operator import sub

import sympy as sp

from msgen.algebra.budget import Result, within
from msgen.algebra.calculus import (
    Calculus,
    derive,
    euler,
    fields_in,
    places,
    variable,
    vary,
    with_slope_as,
)
from msgen.algebra.operators import WAVENUMBERS
from msgen.algebra.polynomial import ONE, ZERO, Poly, dot, poly, term, total
from msgen.algebra.rules import Rules, complexity
from msgen.algebra.smoothness import is_singular, poles
from msgen.algebra.witness import assuming
from msgen.algebra.zero import clear_sums, is_multiple, without_deltas
from msgen.symbolic.structure import Noise, Structure

_DEEPEST_HIDDEN_CONSTRAINT = 4
_MODES_KEPT = 8  # whose systems are solved once for all the laws
# A jump in the action puts a δ into the equations, which solvers leave out. A law must hold either way.
JUMP_WEIGHT = sp.Symbol("_p_jump", real=True)


def _with_weighted_jumps(row: Poly) -> Poly:
    """Return the row with JUMP_WEIGHT in front of each term that holds a δ."""
    smooth = without_deltas(row)
    return smooth + (row - smooth) * poly(JUMP_WEIGHT)


class System:
    def __init__(self, structure: Structure, mode: tuple[int, int] | None = None) -> None:
        self.structure, self.mode = structure, mode  # a part, and the one of its modes that is written out
        self.calculus = Calculus(structure.jet)
        self.size = structure.jet.size
        self.parts = range(len(structure.parts))
        self.profiles = [ONE, *(self._profile(k, noise) for k, noise in enumerate(structure.noises, 1))]
        self.L0 = [poly(entry) for entry in structure.L0]
        self.has_action = structure.multisymplectic is None
        self.autonomous = not structure.L0.has(structure.jet.t)  # so that there is an energy
        self._singles: dict[tuple[int, int], System] = {}
        self.hidden = {a for field in structure.fields if field.hidden for a in field.components}
        self.M = [[poly(entry) for entry in row] for row in structure.M.tolist()]
        self.constraints = sorted(map(poly, structure.constraints), key=complexity)

    def _profile(self, part: int, noise: Noise) -> Poly:
        if noise.modes is None:
            return ONE
        if self.mode is not None and self.mode[0] == part:
            return poly(self._modes(noise)[self.mode[1]])
        return poly(self.over_space(noise, f"_sigma{part}"))

    def over_space(self, noise: Noise, name: str) -> sp.Expr:
        """An unknown function of the coordinates in which a noise varies."""
        coords = [x for x in self.calculus.x if noise.varies(x)]
        return sp.Function(name, real=True)(*coords) if coords else sp.Symbol(name, real=True)

    def _modes(self, noise: Noise) -> tuple[sp.Expr, ...]:
        """Any function is a mode of white noise. These few can refute a law, and prove none."""
        return noise.modes or (sp.S.One, *map(sp.cos, self.calculus.x))

    def within(self, work: int, compute: Callable[[], Result]) -> Result | None:
        """As `budget.within`, with witnesses that obey what the user declared and keep the action real."""
        s = self.structure
        declared = dict(zip((*s.jet.z, *s.jet.x, s.jet.t), (*s.z, *s.coords, s.time), strict=True))
        terms = sp.Tuple(s.L0, *(term for part in s.parts for term in (part.H, *part.L, part.terms)))
        roots = (f for f in terms.atoms(sp.Pow) if not f.exp.is_integer and not f.has(*WAVENUMBERS))
        partial = [*roots, *(f for f in terms.atoms(sp.log, sp.asin, sp.acos) if not f.has(*WAVENUMBERS))]
        with assuming(declared | {p.symbol: p.user for p in s.parameters}, partial):
            return within(work, compute)

    def is_generic(self, part: int) -> bool:
        """Whether the part's profile stands for any of its modes."""
        chosen = self.mode is not None and self.mode[0] == part
        return part > 0 and self.structure.noises[part - 1].modes is not None and not chosen

    def modes(self, part: int) -> Iterator["System"]:
        """The same system with one mode of a correlated noise written out, for each mode."""
        count = len(self._modes(self.structure.noises[part - 1]))
        for k in range(count):
            if k < _MODES_KEPT and (part, k) not in self._singles:
                self._singles[part, k] = System(self.structure, (part, k))
            yield self._singles.get((part, k)) or System(self.structure, (part, k))

    def L(self, part: int, direction: int) -> list[Poly]:
        return [self.profiles[part] * poly(entry) for entry in self.structure.parts[part].L[direction]]

    def lagrangian(self, part: int) -> Poly:
        """Lⁱ·z_{,i} − H."""
        directions = self.calculus.directions
        slopes = (entry * variable(a, i) for i in directions for a, entry in enumerate(self.L(part, i)))
        return total(slopes) - self.profiles[part] * poly(self.structure.parts[part].H)

    @cached_property
    def ingredients(self) -> list[Poly]:
        """Return what a flux is likely to be made of: the Lagrangians, or the fluxes of the equations."""
        if self.has_action:
            return [self.lagrangian(part) for part in self.parts]
        columns = (column for part in self.structure.parts for _, column in part.fluxes)
        return [self.simplify(poly(flux)) for column in columns for flux in column if flux != 0]

    @cached_property
    def variations(self) -> list[list[Poly]]:
        """Return F without the forces, by part and row."""
        rows_of = self._varied_action if self.has_action else self._typed_rows
        return [rows_of(part) for part in self.parts]

    def _varied_action(self, part: int) -> list[Poly]:
        """Return δL/δz. It is varied here, not read from K and H, so that mixed partials agree termwise."""
        jet = self.calculus.jet
        lagrangian = self.lagrangian(part)
        rows = [euler(lagrangian, jet, a) for a in range(self.size)]
        if part == 0:
            rows = [row - derive(L, {jet.t: 1}) for row, L in zip(rows, self.L0, strict=True)]
        if any(map(is_singular, lagrangian.generators())):
            return rows
        return [_with_weighted_jumps(row) for row in rows]

    def _typed_rows(self, part: int) -> list[Poly]:
        """Return −σ force − Σ_J D_J(σ flux_J) for an evolution form, less the share of the forces."""
        terms = self.structure.parts[part]
        profile = self.profiles[part]
        rows = []
        for a, applied in enumerate(self.applied(part)):
            force = profile * poly(terms.force[a])
            fluxes = total(self.calculus.D(profile * poly(column[a]), *J) for J, column in terms.fluxes)
            rows.append(applied - force - _with_weighted_jumps(fluxes))
        return rows

    def applied(self, part: int) -> list[Poly]:
        """The forces that no action gives."""
        column = list(self.structure.parts[part].applied) or [sp.S.Zero] * self.size
        return [self.profiles[part] * poly(entry) for entry in column]

    @cached_property
    def F(self) -> list[list[Poly]]:
        """Kⁱ z_{,i} − force for each part."""
        return [list(map(sub, self.variations[part], self.applied(part))) for part in self.parts]

    def rows(self, part: int) -> list[Poly]:
        """M η + F."""
        increments = self.calculus.block(1 + part)
        return [dot(row, increments) + F for row, F in zip(self.M, self.F[part], strict=True)]

    @cached_property
    def _solved(self) -> Rules:
        return Rules(self.calculus, self.constraints, self.structure.auxiliary, kept=self.structure.evolving)

    @cached_property
    def without_formulas(self) -> list[Poly]:
        """The constraints that are left once the auxiliary fields that have a formula are eliminated."""
        return self._solved.remaining()

    @cached_property
    def implicit(self) -> list[Poly]:
        """The constraints that tie auxiliary fields down without giving a formula for them."""
        return [r for r in self.without_formulas if fields_in(r) & set(self.structure.auxiliary)]

    @cached_property
    def _simplifier(self) -> Rules:
        definitions = [variable(a) - value for a, value in self._solved.explicit.items()]
        evolving = self.structure.evolving
        others = [r for r in self.without_formulas if fields_in(r) <= set(evolving)]
        kept = set(range(self.size)) - set(self._solved.explicit)
        return Rules(self.calculus, definitions + others, self._solved.explicit, kept)

    def simplify(self, p: Poly) -> Poly:
        """p without the auxiliary fields that have a formula, and with u in place of φₓ where φₓ = u."""
        p = self._simplifier.reduce(p)
        for potential, field, i in self.structure.potentials:
            p = with_slope_as(p, potential, i, field)
        return p

    def eliminate(self, p: Poly) -> Poly:
        """As `simplify`, with formulas for the increments too, and without multipliers where that can be."""
        rules, multipliers = self.plain_rules, set(self.multipliers)

        def is_loose(q: Poly) -> bool:
            return bool(fields_in(q) & multipliers or self.calculus.increments_in(q))

        short = self.without_idle_multipliers(rules.reduce_increments(p))
        return self.simplify(full if is_loose(short) and not is_loose(full := rules.reduce(short)) else short)

    def without_idle_multipliers(self, p: Poly) -> Poly:
        """p without a term such as λ(|u|² − 1), which a constraint makes zero."""
        idle = p.where(lambda monomial: fields_in(term(monomial)) & set(self.multipliers))
        return p - idle if idle and self.plain_rules.implies(idle) else p

    @cached_property
    def plain_rules(self) -> Rules:
        """The rules of the solutions, but without the quotients that follow from a nonlinear constraint."""
        found = self.solutions
        return self.solve(found.preferred, found.rough) if found.rules.unsolved else found.rules

    @cached_property
    def multipliers(self) -> list[int]:
        """The Lagrange multipliers: auxiliary fields that only the hidden constraints can determine."""
        tied = fields_in(*self.without_formulas) | self._solved.explicit.keys()
        return [a for a in self.structure.auxiliary if a not in tied]

    @cached_property
    def potentials(self) -> set[int]:
        """The fields that the equations hold only inside derivatives and functions, so that they may jump."""
        bare = {g for row in self.F + self.M for entry in row for g in entry.generators()}
        return {a for a, z in enumerate(self.structure.jet.z) if z not in bare}

    @cached_property
    def shiftable(self) -> set[int]:
        """The potentials that no equation holds undifferentiated, even in a function.

        Their partners in M must be held so: the two parts of ψ in iψₜ = ψₓₓ are no potentials.
        """
        action = self.structure.multisymplectic
        if action is not None:
            own = {a for field in self.structure.fields if not field.lifted for a in field.components}
            return own & (System(action).shiftable | self._antiderivatives())
        held = {s for row in self.F + self.M for entry in row for s in entry.symbols()}
        free = {a for a in self.structure.evolving if self.structure.jet.z[a] not in held}
        return {a for a in free if any(entry and b not in free for b, entry in enumerate(self.M[a]))}

    def _antiderivatives(self) -> set[int]:
        """Return the auxiliary fields of which the equations give only the slope, as in φₓ = u."""
        orders: dict[int, set[int]] = {a: set() for a in self.structure.auxiliary}
        for constraint in self.implicit:
            for a, directions in places(constraint).values():
                orders.get(a, set()).add(len(directions))
        return {a for a in self.potentials if orders.get(a) == {1}}

    def foreign_poles(self, p: Poly) -> set[sp.Expr]:
        """The functions of space that make p infinite at points where the equations are regular."""
        coords = dict(zip(self.calculus.x, self.structure.coords, strict=True))
        found = {f for f in poles(p.expr()) if f.has(*coords) and not places(f)}
        found = {f for f in found if not f.xreplace(coords).is_positive}
        return found and found - poles(sp.Tuple(*(row.expr() for rows in self.F for row in rows)))

    def names(self, fields: Iterable[int]) -> str:
        """An increment goes by the name of its field."""
        return ", ".join(self.structure.names[a] for a in sorted({a % self.size for a in fields}))

    def is_rough(self, field: int) -> bool:
        """Whether a field is the dW part of a multiplier: w dt is w dt + w̃ ∘ dW if the noise demands it."""
        return field >= (1 + len(self.parts)) * self.size

    def holds(self, relation: Poly) -> bool:
        """Whether a relation is shown to hold on all solutions, by the slopes of unsolved constraints too."""
        rules, calculus = self.solutions.rules, self.calculus
        if rules.implies(relation):
            return True
        if not rules.unsolved:
            return False
        slopes = Rules(calculus, (calculus.D(c, i) for c in rules.unsolved for i in calculus.directions))
        left = clear_sums(slopes.reduce(rules.reduce(relation)))
        return not left or any(is_multiple(left, c) for c in rules.unsolved)

    def rough_terms(self, part: int) -> list[Poly]:
        """What the dW parts of the multipliers add to the rows. Zero unless the noise demands such parts."""
        is_rough = part and self.multipliers and part in self.solutions.rough
        return self._rough_terms(part) if is_rough else [ZERO] * self.size

    def _rough_terms(self, part: int) -> list[Poly]:
        offset = self.calculus.increment(len(self.parts) + part, 0)
        change = {a: variable(offset + a) for a in self.multipliers}
        rows = (self._solved.reduce(row, implicit=False) for row in self.F[0])
        return [vary(row, self.calculus.jet, change) for row in rows]

    def solve(self, preferred: set[int], rough: set[int]) -> Rules:
        """The constraints and the rows, solved for the `preferred` fields and for the increments."""
        evolving = self.structure.evolving
        increments = {self.calculus.increment(part, a) for part in self.parts for a in evolving}
        rules = Rules(self.calculus, self.constraints, preferred | increments)
        for part in self.parts:
            rows, extra = self.rows(part), self._rough_terms(part) if part in rough else None
            for a in evolving:
                rules.add(rows[a] + extra[a] if extra else rows[a])
        return rules

    def relations(self, part: int | None) -> list[Poly]:
        """The implicit relations on the increments of one part or, with None, on the fields alone."""
        return [
            relation
            for relation in self.solutions.rules.remaining()
            if {self.part_of(f) for f in self.calculus.increments_in(relation)} == {part} - {None}
        ]

    def part_of(self, field: int) -> int:
        return (field // self.size - 1) % len(self.parts)

    @cached_property
    def solutions(self) -> "Solutions":
        found = Solutions(self, set(self.structure.auxiliary), rough=set())
        # A constraint that is nonlinear in an auxiliary field may be linear in a slope.
        if found.rules.unsolved:
            found = Solutions(self, set(), rough=set())
        if found.forced and self.multipliers:
            found = Solutions(self, found.preferred, rough=found.forced)
        return found


class Solutions:
    """Rules that hold on every solution: the equations, the constraints, and their differentials."""

    def __init__(self, system: System, preferred: set[int], rough: set[int]) -> None:
        self.preferred, self.rough = preferred, rough
        calculus, self.rules = system.calculus, system.solve(preferred, rough)

        # A constraint stays true, so its dt part vanishes. If that holds no increment, it is a constraint.
        constraints, fresh = [], system.constraints
        for _ in range(_DEEPEST_HIDDEN_CONSTRAINT):
            constraints += fresh
            fresh = [hidden for c in fresh if (hidden := self._impose(calculus, calculus.d(c, 0)))]
        self.closed = not fresh
        # The same from a dW part would restrict the state; it means that some field is no semimartingale.
        self.forced: set[int] = set()
        for part in system.parts[1:]:
            for c in system.constraints if part in rough else constraints:
                if self.rules.implies(relation := calculus.d(c, part)):
                    continue
                before = self.rules.copy()
                self.rules.add(relation)
                if not all(map(before.implies, self.rules.on_fields())):
                    self.rules = before
                    self.forced.add(part)

    def _impose(self, calculus: Calculus, relation: Poly) -> Poly | None:
        """Add a relation. Returns it if it is new and restricts the fields alone."""
        if self.rules.implies(relation):
            return None
        reduced = self.rules.reduce(relation)
        self.rules.add(relation)
        return None if calculus.increments_in(reduced) else reduced

    @property
    def consistent(self) -> bool:
        return not self.forced and all(places(relation) for relation in self.rules.unsolved)

    @property
    def complete(self) -> bool:
        """Whether every choice of the free symbols belongs to a formal solution."""
        return self.consistent and self.closed and not self.rules.unsolved
