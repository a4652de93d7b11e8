"""A Structure as a system of relations on the jet space, with everything that follows from its constraints.

Part 0 is the coefficient of dt, and part 1 + k that of the k-th independent noise, in all its views. In part
p the equations read M η_p + F_p = 0. A correlated noise enters through a profile σ(x) for each view, which
stands for any of its modes.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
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
    substitute,
    variable,
    vary,
    with_slope_as,
)
from msgen.algebra.means import mean
from msgen.algebra.modes import data_of, filtered_modes
from msgen.algebra.operators import WAVENUMBERS
from msgen.algebra.polynomial import ONE, ZERO, Poly, dot, multiplied, poly, term, total
from msgen.algebra.rules import Rules, complexity
from msgen.algebra.smoothness import is_singular, poles
from msgen.algebra.solenoidal import unknown_function
from msgen.algebra.witness import assuming
from msgen.algebra.zero import clear_sums, is_multiple, without_deltas
from msgen.symbolic.structure import Noise, Part, Structure
from msgen.symbolic.translate import differentials

_DEEPEST_HIDDEN_CONSTRAINT = 4
_MODES_KEPT = 8  # whose systems are solved once for all the laws
# A jump in the action puts a δ into the equations, which solvers leave out. A law must hold either way.
JUMP_WEIGHT = sp.Symbol("_p_jump", real=True)


def _with_weighted_jumps(row: Poly) -> Poly:
    """Return the row with JUMP_WEIGHT in front of each term that holds a δ."""
    smooth = without_deltas(row)
    return smooth + (row - smooth) * poly(JUMP_WEIGHT)


class System:
    """The equations of one form of a model, as Polys.

    structure     the form. For the laws of densities it is the evolution form.
    mode          a part and one of its modes, which is then written out in place of the profile σ
    profiles      for dt and each view: 1 for dt and for a noise that is uniform in space, and otherwise σ
    constraints   the rows without d(), the simplest first
    """

    def __init__(self, structure: Structure, mode: tuple[int, int] | None = None) -> None:
        self.structure = structure
        self.mode = mode
        self.calculus = Calculus(structure.jet)
        self.size = structure.jet.size
        self.parts = range(1 + len(structure.independent))
        self.profiles = [ONE, *(self._profile(k, noise) for k, noise in enumerate(structure.noises, 1))]
        self.L0 = [poly(entry) for entry in structure.L0]
        self.M = [[poly(entry) for entry in row] for row in structure.M.tolist()]
        self.constraints = sorted(map(poly, structure.constraints), key=complexity)
        self.has_action = structure.multisymplectic is None
        self.autonomous = not structure.L0.has(structure.jet.t)  # so that there is an energy
        self._single_modes: dict[tuple[int, int], System] = {}

    def _profile(self, number: int, noise: Noise) -> Poly:
        """Return the profile of the view whose Part has this number."""
        structure = self.structure
        if noise.modes is None:
            return ONE
        if self.mode is not None and number in self.views(self.mode[0]):
            mode = self._modes(noise)[self.mode[1]]
            return poly(filtered_modes((mode,), noise.filter)[0])
        plain = structure.undifferentiated(number - 1) + 1
        if plain != number:
            return self.calculus.D(self._profile(plain, structure.noises[plain - 1]), *noise.slopes)
        if noise.filter is not None and noise.filter.is_polynomial(*WAVENUMBERS):
            plain = differentials(structure).index(noise.differential.unfiltered)
            return multiplied(noise.filter, self._profile(plain, structure.noises[plain - 1]))
        components = [f"_sigma{k + 1}" for k in structure.solenoidal_components(number - 1)]
        return poly(self.over_space(noise, f"_sigma{number}", components))

    def over_space(self, noise: Noise, name: str, components: Sequence[str] = ()) -> sp.Expr:
        """Return an unknown function of the coordinates in which a noise varies."""
        return unknown_function(name, noise.axes, components) if noise.axes else sp.Symbol(name, real=True)

    def _modes(self, noise: Noise) -> tuple[sp.Expr, ...]:
        """Return the modes. Any function is one of white noise, and a few can refute a law but prove none."""
        return noise.modes or (sp.S.One, *map(sp.cos, self.calculus.x))

    def views(self, part: int) -> list[int]:
        """Return the numbers, among the Structure's parts, of those that make up one part here."""
        return [k + 1 for k in self.structure.views(part - 1)] if part else [0]

    def terms(self, part: int) -> list[tuple[Poly, Part]]:
        """Return the profile and the Part of dt, or of each view of a noise."""
        return [(self.profiles[number], self.structure.parts[number]) for number in self.views(part)]

    def unknown_profiles(self, part: int) -> dict[int, sp.Expr]:
        """Return the unknown functions of which all profiles of a generic part are made, by their view."""
        functions = {}
        for number in self.views(part):
            noise = self.structure.noises[number - 1]
            if not noise.slopes and (noise.filter is None or not noise.filter.is_polynomial(*WAVENUMBERS)):
                functions[number] = self.profiles[number].expr()
        return functions

    @cached_property
    def periodic_profiles(self) -> dict[sp.Expr, Sequence[sp.Symbol]]:
        """The unknown profiles that are known to be periodic, each with the coordinates in which it is.

        White noise is as periodic as the box, and data say so themselves. Formulas are judged one by one.
        """
        periodic: dict[sp.Expr, Sequence[sp.Symbol]] = {}
        for part in filter(self.is_generic, self.parts):
            noise = self.structure.noises[part - 1]
            data = data_of(noise.modes or ())
            coordinates = list(noise.axes) if noise.white else []
            if data is not None:
                pairs = zip((noise.modes or ())[0].arguments, data.axes, strict=True)
                coordinates = [x for x, axis in pairs if axis.period is not None]
            periodic |= dict.fromkeys(self.unknown_profiles(part).values(), coordinates)
        return periodic

    def within(self, work: int, compute: Callable[[], Result]) -> Result | None:
        """Compute within a limit on work, at sample points that obey the user's assumptions.

        The points also keep each root and logarithm in the equations real.
        """
        structure = self.structure
        ours = (*structure.jet.z, *structure.jet.x, structure.jet.t)
        declared = dict(zip(ours, (*structure.z, *structure.coords, structure.time), strict=True))
        declared |= {parameter.symbol: parameter.user for parameter in structure.parameters}
        terms = sp.Tuple(
            structure.L0, *(e for part in structure.parts for e in (part.H, *part.L, part.terms))
        )
        roots = [power for power in terms.atoms(sp.Pow) if not power.exp.is_integer]
        real = [f for f in (*roots, *terms.atoms(sp.log, sp.asin, sp.acos)) if not f.has(*WAVENUMBERS)]
        with assuming(declared, real):
            return within(work, compute)

    def is_generic(self, part: int) -> bool:
        """Tell whether the part's profile stands for any of its modes."""
        is_written_out = self.mode is not None and self.mode[0] == part
        return part > 0 and self.structure.noises[part - 1].modes is not None and not is_written_out

    def modes(self, part: int) -> Iterator["System"]:
        """Yield the same system with one mode of a correlated noise written out, for each mode."""
        for k in range(len(self._modes(self.structure.noises[part - 1]))):
            single = self._single_modes.get((part, k)) or System(self.structure, (part, k))
            if k < _MODES_KEPT:
                self._single_modes[part, k] = single
            yield single

    def L(self, part: int, direction: int) -> list[Poly]:
        """Return σLⁱ, the coefficients of the slopes in one part of the action."""
        terms = self.terms(part)
        return [total(sigma * poly(own.L[direction][a]) for sigma, own in terms) for a in range(self.size)]

    def lagrangian(self, part: int) -> Poly:
        """Return σ(Lⁱ·z_{,i} − H), which is zero for a form without an action."""
        directions = self.calculus.directions
        slopes = (entry * variable(a, i) for i in directions for a, entry in enumerate(self.L(part, i)))
        return total(slopes) - total(sigma * poly(own.H) for sigma, own in self.terms(part))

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
        rows = []
        for a, applied in enumerate(self.applied(part)):
            force = total(sigma * poly(own.force[a]) for sigma, own in self.terms(part))
            rows.append(applied - force - _with_weighted_jumps(self.fluxes(part, a)))
        return rows

    def fluxes(self, part: int, row: int) -> Poly:
        """Return Σ_J D_J(σ flux_J) in one row."""
        return total(
            self.calculus.D(sigma * poly(column[row]), *J)
            for sigma, own in self.terms(part)
            for J, column in own.fluxes
        )

    def applied(self, part: int) -> list[Poly]:
        """Return the forces that no action gives, by row."""
        rows = [ZERO] * self.size
        for sigma, own in self.terms(part):
            for a, force in enumerate(own.applied):
                rows[a] += sigma * poly(force)
                # Beside an action every flux is a force, and `applied` has it only for a uniform σ.
                for J, column in own.fluxes if self.has_action else ():
                    flux = poly(column[a])
                    rows[a] += without_deltas(
                        self.calculus.D(sigma * flux, *J) - sigma * self.calculus.D(flux, *J)
                    )
        return rows

    @cached_property
    def F(self) -> list[list[Poly]]:
        """Return Kⁱ z_{,i} − force − Σ_J D_J flux_J, by part and row."""
        return [list(map(sub, self.variations[part], self.applied(part))) for part in self.parts]

    def rows(self, part: int) -> list[Poly]:
        """Return M η + F, which is zero on solutions."""
        increments = self.calculus.block(1 + part)
        return [dot(row, increments) + F for row, F in zip(self.M, self.F[part], strict=True)]

    @cached_property
    def _solved(self) -> Rules:
        return Rules(self.calculus, self.constraints, self.structure.auxiliary, kept=self.structure.evolving)

    @cached_property
    def without_formulas(self) -> list[Poly]:
        """Return the constraints that are left once each auxiliary field with a formula is eliminated."""
        return self._solved.remaining()

    @cached_property
    def implicit(self) -> list[Poly]:
        """Return the constraints that tie auxiliary fields down without giving a formula for them."""
        return [r for r in self.without_formulas if fields_in(r) & set(self.structure.auxiliary)]

    @cached_property
    def _simplifier(self) -> Rules:
        definitions = [variable(a) - value for a, value in self._solved.explicit.items()]
        evolving = self.structure.evolving
        others = [r for r in self.without_formulas if fields_in(r) <= set(evolving)]
        kept = set(range(self.size)) - set(self._solved.explicit)
        return Rules(self.calculus, definitions + others, self._solved.explicit, kept)

    def at_uniform(self, p: Poly) -> Poly:
        """Return p with its mean for each function of t alone, so that p holds nothing else of it."""
        jet = self.structure.jet
        return substitute(p, jet, {a: poly(mean(jet.z[a], jet.dimension)) for a in self.structure.uniform})

    def simplify(self, p: Poly) -> Poly:
        """Return p without the auxiliary fields that have a formula, and with u for φₓ where φₓ = u."""
        p = self._simplifier.reduce(p)
        for potential, field, i in self.structure.potentials:
            p = with_slope_as(p, potential, i, field)
        return p

    def eliminate(self, p: Poly) -> Poly:
        """Return p simplified, with formulas for the increments, and without multipliers if that can be."""

        def holds_unknowns(q: Poly) -> bool:
            return bool(fields_in(q) & set(self.multipliers) or self.calculus.increments_in(q))

        short = self.without_idle_multipliers(self.plain_rules.reduce_increments(p))
        if holds_unknowns(short):
            full = self.plain_rules.reduce(short)
            if not holds_unknowns(full):
                return self.simplify(full)
        return self.simplify(short)

    def without_idle_multipliers(self, p: Poly) -> Poly:
        """Return p without a term such as λ(|u|² − 1), which a constraint makes zero."""
        idle = p.where(lambda monomial: fields_in(term(monomial)) & set(self.multipliers))
        return p - idle if idle and self.plain_rules.implies(idle) else p

    @cached_property
    def plain_rules(self) -> Rules:
        """Return the rules of the solutions, without the quotients that a nonlinear constraint brings."""
        found = self.solutions
        return self.solve(found.preferred, found.rough) if found.rules.unsolved else found.rules

    @cached_property
    def multipliers(self) -> list[int]:
        """Return the Lagrange multipliers: auxiliary fields that only the hidden constraints determine."""
        tied = fields_in(*self.without_formulas) | self._solved.explicit.keys()
        return [a for a in self.structure.auxiliary if a not in tied]

    @cached_property
    def potentials(self) -> set[int]:
        """Return the fields that the equations hold only inside derivatives and functions."""
        bare = {g for row in self.F + self.M for entry in row for g in entry.generators()}
        return {a for a, z in enumerate(self.structure.jet.z) if z not in bare}

    @cached_property
    def shiftable(self) -> set[int]:
        """Return the fields that may jump across the period, since no equation holds them undifferentiated.

        In an action their partners in M must be held so: the two parts of ψ in iψₜ = ψₓₓ do not jump.
        Typed equations have no such pairs, and ask the action that was found about the user's own fields.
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
        """Return the functions of space that make p infinite at points where the equations are regular."""
        coords = dict(zip(self.calculus.x, self.structure.coords, strict=True))
        of_space = {f for f in poles(p.expr()) if f.has(*coords) and not places(f)}
        vanishing = {f for f in of_space if not f.xreplace(coords).is_positive}
        if not vanishing:
            return set()
        return vanishing - poles(sp.Tuple(*(row.expr() for rows in self.F for row in rows)))

    def names(self, fields: Iterable[int]) -> str:
        """Return the names of the fields, for a message. An increment goes by the name of its field."""
        return ", ".join(self.structure.names[a] for a in sorted({a % self.size for a in fields}))

    def is_rough(self, field: int) -> bool:
        """Tell whether a field is the w̃ of a multiplier w that a noise turns into w dt + w̃ ∘ dW."""
        return field >= (1 + len(self.parts)) * self.size

    def holds(self, relation: Poly) -> bool:
        """Tell whether a relation is shown to hold on all solutions. Slopes of unsolved constraints count."""
        rules = self.solutions.rules
        if rules.implies(relation):
            return True
        if not rules.unsolved:
            return False
        slopes = [self.calculus.D(c, i) for c in rules.unsolved for i in self.calculus.directions]
        left = clear_sums(Rules(self.calculus, slopes).reduce(rules.reduce(relation)))
        return not left or any(is_multiple(left, c) for c in rules.unsolved)

    def rough_terms(self, part: int) -> list[Poly]:
        """Return what the dW parts of the multipliers add to the rows, if the noise demands such parts."""
        is_rough = part and self.multipliers and part in self.solutions.rough
        return self._rough_terms(part) if is_rough else [ZERO] * self.size

    def _rough_terms(self, part: int) -> list[Poly]:
        offset = self.calculus.increment(len(self.parts) + part, 0)
        change = {a: variable(offset + a) for a in self.multipliers}
        rows = (self._solved.reduce(row, implicit=False) for row in self.F[0])
        return [vary(row, self.calculus.jet, change) for row in rows]

    def solve(self, preferred: set[int], rough: set[int]) -> Rules:
        """Return the constraints and the rows, solved for the `preferred` fields and for the increments."""
        evolving = self.structure.evolving
        increments = {self.calculus.increment(part, a) for part in self.parts for a in evolving}
        rules = Rules(self.calculus, self.constraints, preferred | increments)
        for part in self.parts:
            rows = self.rows(part)
            extra = self._rough_terms(part) if part in rough else [ZERO] * self.size
            for a in evolving:
                rules.add(rows[a] + extra[a])
        return rules

    def relations(self, part: int | None) -> list[Poly]:
        """Return the implicit relations on the increments of one part or, with None, on the fields alone."""
        return [
            relation
            for relation in self.solutions.rules.remaining()
            if {self.part_of(f) for f in self.calculus.increments_in(relation)} == {part} - {None}
        ]

    def part_of(self, field: int) -> int:
        """Return the part to which an increment, or the dW part of a multiplier, belongs."""
        return (field // self.size - 1) % len(self.parts)

    @cached_property
    def solutions(self) -> "Solutions":
        """Return the rules that hold on every solution."""
        solutions = Solutions(self, set(self.structure.auxiliary), rough=set())
        # A constraint that is nonlinear in an auxiliary field may be linear in a slope.
        if solutions.rules.unsolved:
            solutions = Solutions(self, set(), rough=set())
        if solutions.violating and self.multipliers:
            solutions = Solutions(self, solutions.preferred, rough=solutions.violating)
        return solutions


class Solutions:
    """Rules that hold on every solution: the equations, the constraints, and their differentials.

    preferred   the fields that the rules are solved for, where there is a choice
    rough       the parts in which the multipliers have a dW part of their own
    closed      whether differentiating the constraints came to an end
    violating   the parts whose noise would drive the fields off the constraints
    """

    def __init__(self, system: System, preferred: set[int], rough: set[int]) -> None:
        self.preferred = preferred
        self.rough = rough
        self.rules = system.solve(preferred, rough)
        self._calculus = system.calculus

        constraints: list[Poly] = []
        fresh = system.constraints
        for _ in range(_DEEPEST_HIDDEN_CONSTRAINT):
            constraints += fresh
            consequences = [self._impose_drift(constraint) for constraint in fresh]
            fresh = [consequence for consequence in consequences if consequence]
        self.closed = not fresh

        self.violating: set[int] = set()
        for part in system.parts[1:]:
            for constraint in system.constraints if part in rough else constraints:
                if not self._impose_noise(constraint, part):
                    self.violating.add(part)

    def _impose_drift(self, constraint: Poly) -> Poly | None:
        """Add that the dt part of a constraint is zero. Return that if it is a new constraint itself."""
        relation = self._calculus.d(constraint, 0)
        if self.rules.implies(relation):
            return None
        reduced = self.rules.reduce(relation)
        self.rules.add(relation)
        return None if self._calculus.increments_in(reduced) else reduced

    def _impose_noise(self, constraint: Poly, part: int) -> bool:
        """Add that a dW part of a constraint is zero, and tell whether that could be done.

        It cannot if it would restrict the state. Some field is then no semimartingale.
        """
        relation = self._calculus.d(constraint, part)
        if self.rules.implies(relation):
            return True
        extended = self.rules.copy()
        extended.add(relation)
        if not all(map(self.rules.implies, extended.on_fields())):
            return False
        self.rules = extended
        return True

    @property
    def consistent(self) -> bool:
        """Tell whether no contradiction was found among the equations and the constraints."""
        return not self.violating and all(places(relation) for relation in self.rules.unsolved)

    @property
    def complete(self) -> bool:
        """Tell whether every choice of the free symbols belongs to a formal solution."""
        return self.consistent and self.closed and not self.rules.unsolved
