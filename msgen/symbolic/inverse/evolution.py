"""The evolution form of typed equations: A dz = F dt + Σ Gₖ ∘ dWₖ in the user's own fields.

To find an action, `from_equations` may invent potentials, multipliers and partners, and may scale the
equations by parameters. None of that is in the evolution form. Its components are

- the user's fields,
- the velocity of each field that is of second order in time, and
- abbreviations. Each stands for an expression in the above, such as m = u − uₓₓ in an equation for dm, and is
  written out wherever a user sees it.

A Runge–Kutta method commutes with a constant linear change of variables. So on a Fourier grid this form gives
the same scheme as the action's form, provided that each term keeps the spelling that the action gives it. On
a grid D(3u²) and 6u Du differ by aliasing, and only the first is Hamiltonian. Such terms are kept as fluxes.
"""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from operator import mul

import sympy as sp

from msgen.algebra.calculus import (
    Calculus,
    euler_terms,
    field_part,
    fields_in,
    places,
    substitute,
    total_derivative,
    variable,
)
from msgen.algebra.expressions import tidy
from msgen.algebra.jet import Jet, place_of, symbol
from msgen.algebra.linear import inverse
from msgen.algebra.operators import Multiplier, is_constant
from msgen.algebra.polynomial import ONE, ZERO, Monomial, Poly, poly, term, total
from msgen.algebra.relations import express, relations
from msgen.algebra.zero import vanishes, without_deltas
from msgen.errors import InputError
from msgen.symbolic.action import Action
from msgen.symbolic.constraints import Constraint, find_constraints, inconsistencies
from msgen.symbolic.forces import FirstOrder
from msgen.symbolic.inverse.equations import Column, Equations, added
from msgen.symbolic.inverse.helmholtz import Division
from msgen.symbolic.inverse.proof import symbols_cancel
from msgen.symbolic.inverse.writing import as_formula
from msgen.symbolic.notation import Increment, dt
from msgen.symbolic.structure import Directions, Part, Structure
from msgen.symbolic.views import as_fluxes, as_noises, belongs_in_fluxes, rate_and_slopes, slopes_among
from msgen.symbolic.vocabulary import Vocabulary

# A sum Σ_J D_J(terms[J]) whose outer derivatives are not carried out. The empty J has the pointwise terms.
Terms = Mapping[Directions, Poly]


@dataclass(frozen=True)
class Row:
    """One real equation,  leading + variational + force = 0.

    `leading` holds the highest time derivatives, and `force` the terms that no action gives.
    """

    leading: Poly = ZERO
    variational: Terms = field(default_factory=dict)
    force: Terms = field(default_factory=dict)

    def __add__(self, other: "Row") -> "Row":
        variational = added([self.variational, other.variational])
        return Row(self.leading + other.leading, variational, added([self.force, other.force]))

    def mapped(self, change: Callable[[Poly], Poly]) -> "Row":
        """Return the row with a linear change, which commutes with derivatives, made to all its terms."""
        variational = {J: change(p) for J, p in self.variational.items()}
        return Row(change(self.leading), variational, {J: change(p) for J, p in self.force.items()})

    def whole(self, jet: Jet) -> Poly:
        """Return the left side of the equation, with all derivatives carried out."""
        return self.leading + _carried_out(self.variational, jet) + _carried_out(self.force, jet)


def _carried_out(terms: Terms, jet: Jet) -> Poly:
    return total(total_derivative(p, jet, *J) for J, p in terms.items())


def _pointwise(p: Poly) -> Row:
    """Return the constraint p = 0."""
    return Row(variational={(): p})


def needs_own_form(division: Division, structure: Structure) -> bool:
    """Tell whether the action's form differs from the equations by more than abbreviations.

    It does if it has hidden fields, or if it scales an equation by a parameter, which may be 0 in a run.
    """
    if any(own.hidden for own in structure.fields):
        return True
    equations = division.equations
    is_scaled = any(weight.symbols() for weight in division.factor.values())
    return is_scaled and not any(fields_in(c) for c in _leading_coefficients(equations))


def derive_evolution(division: Division, lagrangian: Poly, forces: Column, structure: Structure) -> Structure:
    """Return the evolution form of the equations whose multisymplectic form is `structure`.

    `lagrangian` is the part of the action in the user's fields. `forces` is the rest of ΛE, by field.
    """
    rows = _spelled_rows(division, lagrangian, forces)
    system = _System(division.equations, rows)
    form = _assemble(system, structure)
    _prove(form, system)
    return form


def _leading_coefficients(equations: Equations) -> list[Poly]:
    """Return the coefficients of the highest time derivatives, with a multiplier on one left out."""
    leading = [equations.leading(r) for r in equations.rows]
    return [p.diff(s) for p in leading for s in equations.leaders(p) if s in p.generators()]


def _spelled_rows(division: Division, lagrangian: Poly, forces: Column) -> list[Row]:
    """Return the user's equations E, each with the fluxes that the action gives it.

    The variation of the action by field a is row a of ΛE. So equation r takes Λ⁻¹[r, a] of its fluxes.
    """
    equations = division.equations
    jet = equations.jet
    weights = _inverse_factor(division)
    fluxes = {a: _fluxes_of(division, lagrangian, a) for a in equations.fields if a < jet.size}
    rows = []
    for r in equations.rows[: len(equations.rows) - len(equations.partners)]:
        shares = ({J: weights[r, a] * flux for J, flux in own.items()} for a, own in fluxes.items())
        own_fluxes = {J: _in_lowest_terms(flux) for J, flux in added(shares).items()}
        force = _in_lowest_terms(total(weights[r, a] * p for a, p in forces.items()))
        force = force.where(lambda monomial: not equations.leaders(term(monomial)))
        row = Row(equations.leading(r), own_fluxes, {(): force})
        rows.append(row + _pointwise(equations.whole[r] - row.whole(jet)))
    return rows


def _inverse_factor(division: Division) -> dict[tuple[int, int], Poly]:
    """Return Λ⁻¹, by row and field."""
    fields = division.equations.fields
    rows = division.equations.rows
    factor = sp.Matrix([[division.factor.get((a, r), ZERO).expr() for r in rows] for a in fields])
    inverted = inverse(factor)
    return {(r, a): poly(inverted[i, j]) for i, r in enumerate(rows) for j, a in enumerate(fields)}


def _fluxes_of(division: Division, lagrangian: Poly, a: int) -> dict[Directions, Poly]:
    """Return the terms D_J(flux) of row a of ΛE whose value on a grid depends on that spelling.

    The row is δL/δu = Σ (−D)_J ∂L/∂u_J. If u is the slope of a potential, it is −Dᵢ of that.
    """
    jet = division.equations.jet
    outer = (division.potentials[a],) if a in division.potentials else ()
    spatial = lagrangian.where(lambda monomial: not _holds_time_derivative(term(monomial), jet))
    fluxes = {}
    for inner, flux in euler_terms(spatial, jet, a).items():
        directions = tuple(sorted(inner + outer))
        flux = without_deltas(flux).where(lambda monomial: _is_aliased(monomial, jet))
        if directions and flux:
            fluxes[directions] = flux * (-1) ** len(directions)
    return fluxes


def _holds_time_derivative(p: Poly, jet: Jet) -> bool:
    return any(jet.dimension in J for _, J in places(p).values())


def _is_aliased(monomial: Monomial, jet: Jet) -> bool:
    """Tell whether a term is anything but a constant, or a constant times a linear operator on one field."""
    if any(g.has(*jet.x) for g, _ in monomial):
        return True
    factors = list(field_part(monomial))
    if len(factors) != 1:
        return bool(factors)
    base, exponent = factors[0]
    argument = base.argument if isinstance(base, Multiplier) else base
    return exponent != 1 or not argument.is_Symbol


def _in_lowest_terms(p: Poly) -> Poly:
    """Return p with its coefficients cancelled, if any is divided by a sum of parameters."""
    if all(g.is_Symbol or not is_constant(g) for g in p.generators()):
        return p

    def varying(monomial: Monomial) -> Monomial:
        return frozenset(item for item in monomial if not is_constant(item[0]))

    return total(term(monomial) * poly(tidy(c.expr())) for monomial, c in p.collected(varying).items())


class _System:
    """The equations to first order in time, with one row for each component.

    rows            by component: the equation that advances it, or a constraint if it is auxiliary
    vocabulary      the user's fields, the velocities, and the abbreviations that evolve
    velocities      the component that is the velocity of each second-order field
    """

    def __init__(self, equations: Equations, rows: list[Row]) -> None:
        self.equations = equations
        self.vocabulary = equations.vocabulary
        self.velocities: dict[int, int] = {}
        self.rows: dict[int, Row] = {}
        self._constraints = [_pointwise(variable(a) - value) for a, value in equations.formulas]
        evolving = self._separate_constraints(self._with_velocities(rows))
        self._assign_evolving(self._unmixed(evolving))
        self._assign_constraints()

    @property
    def jet(self) -> Jet:
        return self.vocabulary.jet

    def _with_velocities(self, rows: list[Row]) -> list[Row]:
        """Give each second-order field u a velocity v and the row du = v dt, and write v for uₜ."""
        time = self.jet.dimension
        for a, order in self.equations.orders.items():
            if order == 2 and a < self.equations.jet.size:
                self.velocities[a] = self.jet.size
                self.vocabulary = self.vocabulary.with_lifted(symbol(a, time), symbol(a, time))
                self.rows[a] = Row(variable(a, time), {(): -variable(self.velocities[a])})
        held = {s: place for row in rows for s, place in places(row.whole(self.jet)).items()}
        values = {
            s: variable(self.velocities[a], *J[:-1])
            for s, (a, J) in held.items()
            if a in self.velocities and time in J
        }
        return [row.mapped(lambda p: p.subs(values)) for row in rows]

    def _separate_constraints(self, rows: list[Row]) -> list[Row]:
        """Return the rows that advance something of their own. The others combine into constraints."""
        dependent = relations(Calculus(self.jet), [{0: row.leading} for row in rows])
        for weights in dependent.values():
            combination = Row()
            for j, weight in weights.items():
                combination += rows[j].mapped(partial(mul, weight))
            self._constraints.append(replace(combination, leading=ZERO))
        return [row for j, row in enumerate(rows) if j not in dependent]

    def _unmixed(self, rows: list[Row]) -> list[Row]:
        """Return combinations of the rows in which as few fields as possible share one d().

        Otherwise d(Ap + Bq) and d(Ap − Bq) would each get an abbreviation, which has no parity about a wall
        if p is odd and q is even. This is Gauss and Jordan's elimination, with a field for each column.
        """
        if not any(self._has_operator(row) for row in rows):
            return rows
        rows = list(rows)
        pivots: set[int] = set()
        for index in range(len(rows)):
            pivot = rows[index]
            free = self._advanced(pivot) - pivots
            if not free or any(_is_aliased(monomial, self.jet) for monomial, _ in pivot.leading):
                continue
            a = min(free)
            pivots.add(a)
            rows = [row if row is pivot else self._eliminated(row, pivot, a) for row in rows]
        return rows

    def _eliminated(self, row: Row, pivot: Row, a: int) -> Row:
        """Return the row less the multiple of the pivot that takes field a from under its d(), if any."""

        def share(p: Poly) -> dict[int, Poly]:
            return {0: p.where(lambda monomial: a in fields_in(term(monomial)))}

        weights = express(Calculus(self.jet), share(row.leading), [share(pivot.leading)])
        if not weights or sp.denom(sp.together(weights[0].expr())).free_symbols:  # a parameter may be 0
            return row
        return row + pivot.mapped((-weights[0]).__mul__)

    def _assign_evolving(self, rows: list[Row]) -> None:
        """Let each row advance a field if it can, and otherwise an abbreviation for what stands under d()."""
        plain = [row for row in rows if not self._has_operator(row)]
        advanced = sorted({a for row in plain for a in self._advanced(row)})
        if len(advanced) != len(plain):
            plain = []
            advanced = []
        self.rows |= _matched(plain, advanced, self._advanced)
        for row in rows:
            if not any(row is other for other in plain):
                self._abbreviate(row)

    def _advanced(self, row: Row) -> set[int]:
        return {a for a, J in places(row.leading).values() if self.jet.dimension in J}

    def _rates_in(self, row: Row) -> list[sp.Symbol]:
        return [s for s, (_, J) in places(row.leading).items() if self.jet.dimension in J]

    def _has_operator(self, row: Row) -> bool:
        """Tell whether the row is A dz for a linear A that is more than a matrix of constants."""
        coefficients = [row.leading.diff(s) for s in self._rates_in(row) if s in row.leading.generators()]
        if any(fields_in(c) or self.jet.t in c.symbols() for c in coefficients):
            return False
        has_slopes = any(len(place_of(s)[1]) > 1 for s in self._rates_in(row))
        return has_slopes or not row.leading.is_local() or row.leading.expr().has(*self.jet.x)

    def _abbreviate(self, row: Row) -> None:
        """Let the row advance m = A z, which is a field of the user's if one has that formula."""
        time = self.jet.dimension
        without_time = {s: variable(place_of(s)[0], *place_of(s)[1][:-1]) for s in self._rates_in(row)}
        value = row.leading.subs(without_time)
        for a, formula in self.equations.formulas:
            weights = express(Calculus(self.jet), {0: value}, [{0: formula}])
            if weights and a not in self.rows:
                self.rows[a] = replace(
                    self._shortened(row, a, formula), leading=weights[0] * variable(a, time)
                )
                return
        a = self.jet.size
        self.vocabulary = self.vocabulary.with_abbreviation(as_formula(value))
        self.rows[a] = replace(self._shortened(row, a, value), leading=variable(a, time))
        self._constraints.append(_pointwise(variable(a) - value))

    def _shortened(self, row: Row, a: int, value: Poly) -> Row:
        """Return the row with component a in place of its value, in each sum that this makes shorter.

        So ψₓ Δψ_y becomes ψₓ ω_y again. That changes nothing on a grid if the value is linear in the fields.
        """
        if not value.is_local() or any(_is_aliased(monomial, self.jet) for monomial, _ in value):
            return row
        highest = max(places(value), key=lambda s: len(place_of(s)[1]))
        if value.diff(highest).symbols():  # dividing by a parameter would forbid the value 0
            return row
        b, J = place_of(highest)
        replacement = poly(highest) + (variable(a) - value) * value.diff(highest) ** -1

        def shorter(p: Poly) -> Poly:
            reduced = p
            while True:
                images = {}
                for s, (own, K) in places(reduced).items():
                    further = Counter(K) - Counter(J)
                    if own == b and further.total() == len(K) - len(J):
                        images[s] = total_derivative(replacement, self.jet, *further.elements())
                if not images:
                    return reduced if len(reduced) < len(p) else p
                reduced = reduced.subs(images)

        return row.mapped(shorter)

    def _assign_constraints(self) -> None:
        auxiliary = [a for a in range(self.jet.size) if a not in self.rows]
        self.rows |= _matched(self._constraints, auxiliary, lambda row: fields_in(row.whole(self.jet)))


def _matched(rows: list[Row], components: list[int], held: Callable[[Row], set[int]]) -> dict[int, Row]:
    """Give each component one of the rows: one that holds it, as long as there is such a row."""
    free = list(components)
    pending = [(row, held(row)) for row in rows]
    matched = {}
    while pending:
        choices = [[a for a in free if a in fields] for _, fields in pending]
        index = min(range(len(pending)), key=lambda j: len(choices[j]) or len(components) + 1)
        a = (choices[index] or free)[0]
        matched[a] = pending.pop(index)[0]
        free.remove(a)
    return matched


def _by_view(rows: list[Row], equations: Equations) -> dict[Increment, list[Row]]:
    """Return the terms that dt and each view of a noise multiply in each row, without that factor."""
    shares = {view: [Row()] * len(rows) for view in (dt, *equations.rates)}
    for a, row in enumerate(rows):
        by_noise = _by_noise(row, equations)
        shares[dt][a] = by_noise.pop(dt, {}).get((), Row())
        for noise, by_slopes in by_noise.items():
            wholes = {J: share.whole(equations.jet) for J, share in by_slopes.items()}
            if any(by_slopes) and belongs_in_fluxes(noise, wholes, equations.vocabulary):
                shares[noise][a] = _with_noise_in_fluxes(by_slopes, equations.jet)
                continue
            for J, share in by_slopes.items():
                slope = noise.diff(*(equations.vocabulary.coords[i] for i in J)) if J else noise
                shares.setdefault(slope, [Row()] * len(rows))[a] = share
    return shares


def _by_noise(row: Row, equations: Equations) -> dict[Increment, dict[Directions, Row]]:
    """Return the coefficients in a row of dt and of each noise, by the directions of the noise's slope."""
    noises = {rate: noise for noise, rate in equations.rates.items()}

    def rates_in(monomial: Monomial) -> Monomial:
        return frozenset(item for item in monomial if item[0].has(*noises))

    shares: dict[Increment, dict[Directions, Row]] = {}
    for terms, is_force in ((row.variational, False), (row.force, True)):
        for outer, p in terms.items():
            for factors, c in p.collected(rates_in).items():
                rate, slopes = rate_and_slopes(term(factors).expr(), equations.jet)
                share = Row(force={outer: c}) if is_force else Row(variational={outer: c})
                by_slopes = shares.setdefault(dt if rate == 1 else noises[rate], {})
                by_slopes[slopes] = by_slopes.get(slopes, Row()) + share
    return shares


def _with_noise_in_fluxes(by_slopes: dict[Directions, Row], jet: Jet) -> Row:
    """Return the coefficient of a rate r, once each c Dᵢr is written as Dᵢ(c r) − r Dᵢc."""

    def moved(terms: Terms, slopes: Directions) -> Terms:
        pieces = []
        for outer, c in terms.items():
            fluxes = as_fluxes({slopes: c}, jet)
            pieces.append({tuple(sorted(outer + K)): flux for K, flux in fluxes.items()})
        return added(pieces)

    row = Row()
    for slopes, share in by_slopes.items():
        row += Row(variational=moved(share.variational, slopes), force=moved(share.force, slopes))
    return row


def _with_linear_fluxes(terms: Terms, jet: Jet) -> Terms:
    """Return the terms with each one like c uₓₓₓ as the flux c u, which needs no abbreviation for uₓₓ."""
    pieces = [{J: p} for J, p in terms.items() if J]
    for monomial, c in terms.get((), ZERO):
        factors = field_part(monomial)
        base = next((g for g, _ in factors), sp.S.One)
        if base.is_Symbol and not _is_aliased(monomial, jet) and len(place_of(base)[1]) > 1:
            a, J = place_of(base)
            pieces.append({J: term(monomial - factors, c) * variable(a)})
        else:
            pieces.append({(): term(monomial, c)})
    return added(pieces)


Side = dict[Directions, sp.Expr]  # as Terms, in expressions that a solver can evaluate


class _Sides:
    """Turns terms into right sides that hold only fields, their slopes, and multipliers of bare fields.

    Whatever else they hold gets an abbreviation, which `first_order` lists.
    """

    def __init__(self, system: _System, M: sp.Matrix) -> None:
        self._system = system
        self.first_order = FirstOrder({}, M)

    def of(self, terms: Terms, view: Increment) -> Side:
        """Return the terms of dt or of one view, moved to the right side of the equation."""
        uniform = not view.modes and not view.white
        if uniform:
            terms = _with_linear_fluxes(terms, self._system.jet)
        return {J: self.first_order(as_formula(-p), uniform) for J, p in terms.items() if p}


def _assemble(system: _System, structure: Structure) -> Structure:
    """Return the rows as  M dz = Σ (force + Σ_J D_J flux_J) d(part)."""
    rows = [system.rows[a] for a in range(system.jet.size)]
    rates = system.jet.slopes(system.jet.dimension)
    M = sp.Matrix([[row.leading.diff(rate).expr() for rate in rates] for row in rows])
    sides = _Sides(system, M)
    shares = _by_view(rows, system.equations)
    views = (*(noise.differential for noise in structure.noises if not noise.slopes), *slopes_among(shares))
    variational = [[sides.of(row.variational, view) for row in shares[view]] for view in (dt, *views)]
    forces = [[sides.of(row.force, view) for row in shares[view]] for view in (dt, *views)]

    vocabulary = system.vocabulary
    for definition, value in zip(sides.first_order.definitions, sides.first_order.values, strict=True):
        variational[0].append({(): symbol(vocabulary.jet.size) - value})
        vocabulary = vocabulary.with_abbreviation(definition)
    jet = vocabulary.jet
    M = sp.ImmutableMatrix(sp.diag(M, sp.zeros(jet.size - M.rows)))
    parts = [_part(*columns, jet) for columns in zip(variational, forces, strict=True)]

    constraints = find_constraints(M, parts, jet)
    noises = as_noises(views, parts[1:], vocabulary)
    action = Action((), views, tuple(noise.modes for noise in noises), sp.S.Zero)
    return replace(
        with_equations(replace(structure, noises=noises), vocabulary, M, parts, constraints),
        inconsistencies=tuple(inconsistencies(constraints, parts, action, vocabulary)),
        velocities=tuple((a, symbol(v)) for a, v in system.velocities.items()),
        potentials=(),
        multisymplectic=structure,
    )


def with_equations(
    structure: Structure,
    vocabulary: Vocabulary,
    M: sp.Matrix,
    parts: list[Part],
    constraints: list[Constraint],
) -> Structure:
    """Return the structure with other components and equations, which come from no action."""
    jet = vocabulary.jet
    return replace(
        structure,
        jet=jet,
        z=tuple(vocabulary.write(z) for z in jet.z),
        names=vocabulary.names,
        fields=vocabulary.fields,
        L0=sp.ImmutableMatrix.zeros(jet.size, 1),
        M=M,
        drift=parts[0],
        noises=tuple(replace(n, part=part) for n, part in zip(structure.noises, parts[1:], strict=True)),
        auxiliary=tuple(c.component for c in constraints),
        null_vectors=tuple(c.null_vector for c in constraints),
        constraint_parts=tuple(c.part for c in constraints),
        constraints=tuple(c.expression for c in constraints),
    )


def _part(variational: list[Side], forces: list[Side], jet: Jet) -> Part:
    """Return the part with these right sides. The rows that they do not reach are zero."""

    def column(sides: list[Side], J: Directions) -> sp.ImmutableMatrix:
        entries = [side.get(J, sp.S.Zero) for side in sides]
        return sp.ImmutableMatrix([*entries, *[0] * (jet.size - len(entries))])

    directions = sorted({J for side in (*variational, *forces) for J in side} - {()})
    applied = column(forces, ())
    for J in directions:
        applied += sp.ImmutableMatrix([total_derivative(flux, jet, *J) for flux in column(forces, J)])
    return Part(
        L=(column([], ()),) * jet.dimension,
        H=sp.S.Zero,
        K=(sp.ImmutableMatrix.zeros(jet.size),) * jet.dimension,
        force=column(variational, ()) + column(forces, ()),
        applied=applied,
        fluxes=tuple((J, column(variational, J) + column(forces, J)) for J in directions),
    )


def _prove(form: Structure, system: _System) -> None:
    """Write the form's abbreviations out, carry out its derivatives, and compare it with the equations."""
    jet = form.jet
    abbreviations = {
        own.components[0]: poly(own.abbreviates) for own in form.fields[len(system.vocabulary.fields) :]
    }
    rates = [ONE, *(system.equations.rate_of(noise.differential) for noise in form.noises)]
    leading = form.M * sp.Matrix(jet.slopes(jet.dimension))
    for a, row in system.rows.items():
        written = poly(leading[a])
        for rate, part in zip(rates, form.parts, strict=True):
            side = {J: rate * poly(column[a]) for J, column in [((), part.force), *part.fluxes]}
            written -= _carried_out(side, jet)
        residual = without_deltas(substitute(written, jet, abbreviations) - row.whole(jet))
        if not vanishes(residual) and not symbols_cancel(residual):
            raise InputError(
                "The equations could not be proved to keep their meaning when they are solved for d(): one "
                f"is off by {system.vocabulary.write(residual.expr())}. Write the action and the forces "
                "yourself, with Model."
            )
