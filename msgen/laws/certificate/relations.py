"""The equations and constraints that a certificate derives for itself, in the same order and scaling.

A Stratonovich differential obeys the ordinary chain rule. So each path W counts as a smooth function here,
d as ∂ₜ, and dW as ∂ₜW.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import sympy as sp
from sympy.core.function import AppliedUndef

from msgen.algebra.calculus import Calculus, euler, fields_in, places, total_derivative
from msgen.algebra.jet import Jet, path_of
from msgen.algebra.operators import WAVENUMBERS, Multiplier, nodes
from msgen.algebra.polynomial import ZERO, Poly, multiplied, poly, term, total
from msgen.algebra.relations import relations
from msgen.algebra.solenoidal import unknown_function
from msgen.algebra.zero import vanishes
from msgen.symbolic.complexes import real_parts
from msgen.symbolic.constraints import space_terms
from msgen.symbolic.forces import read_forces
from msgen.symbolic.inverse.equations import Equations, read_equations
from msgen.symbolic.inverse.ito import corrected
from msgen.symbolic.notation import Increment, dt
from msgen.symbolic.structure import Part, Structure
from msgen.symbolic.translate import vocabulary_of
from msgen.symbolic.views import directions_of, read_filter
from msgen.symbolic.vocabulary import Vocabulary


class Paths:
    """The paths of a model's noises as functions. `rates` holds dt = 1, and then each dW."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self.jet = structure.jet
        self.vocabulary = vocabulary_of(structure)
        self.rates = [sp.S.One, *(self._rate(noise.differential) for noise in structure.noises)]

    def path(self, noise: int, mode: int | None = None) -> sp.Expr:
        """Return W(t, x) for a noise or another component of it, or Wₖ(t) for one of its modes."""
        if mode is not None:
            return sp.Function(f"_W{noise}_{mode}", real=True)(self.jet.t)
        components = [f"_W{k}" for k in self.structure.solenoidal_components(noise)]
        return unknown_function(f"_W{noise}", [self.jet.t, *self.structure.noises[noise].axes], components)

    def _rate(self, view: Increment) -> sp.Expr:
        """Return dW/dt for any view of a noise."""
        noises = [noise.differential for noise in self.structure.noises]
        axes = [self.jet.x[i] for i in directions_of(view, self.vocabulary)]
        rate = self.path(noises.index(view.noise.unfiltered)).diff(self.jet.t, *axes)
        return rate if view.filter is None else Multiplier(read_filter(view, self.vocabulary), rate)

    def read(self, expression: sp.Expr) -> sp.Expr:
        return self.with_rates(self.vocabulary.read(expression))

    def with_rates(self, ours: sp.Expr) -> sp.Expr:
        """Return the expression with these functions in place of the differentials and the paths' symbols."""
        values = {dt: sp.S.One} | {view: self._rate(view) for view in ours.atoms(Increment) - {dt}}
        for s in ours.free_symbols:
            path = path_of(s)
            if path:
                values[s] = self.path(*path)
        return ours.xreplace(values)

    def by_mode(self, p: Poly) -> Poly:
        """Return p with each noise that has modes written out as W = Σ σₖ(x) Wₖ."""
        sums = {}
        for k, noise in enumerate(self.structure.noises):
            if noise.modes and not noise.slopes and noise.filter is None:
                first = k if noise.view_of is None else noise.view_of
                terms = (mode * self.path(first, m) for m, mode in enumerate(noise.modes))
                sums[self.path(k)] = sp.Add(*terms)
        return _with_functions(p, sums)


def _with_functions(p: Poly, values: Mapping[sp.Expr, sp.Expr]) -> Poly:
    """Return p with values in place of some functions, and their derivatives in place of the functions'."""
    expression = p.expr()
    slopes = (D for D in expression.atoms(sp.Derivative) if D.expr in values)
    return poly(expression.xreplace({**values, **{D: values[D.expr].diff(*D.variables) for D in slopes}}))


@dataclass(frozen=True)
class Constraint:
    """The coefficient of one differential in Σ weights[r] rows[r]. Part 0 is dt, and k + 1 is noise k."""

    weights: dict[int, Poly]
    part: int
    value: Poly


@dataclass(frozen=True)
class Relations:
    """Real equations rows = 0, with the constraints that follow from them."""

    jet: Jet
    rows: tuple[Poly, ...]
    constraints: tuple[Constraint, ...] = ()

    @cached_property
    def orders(self) -> list[int]:
        """How often each field is differentiated in time."""
        found = [place for row in self.rows for place in places(row).values()]
        time = self.jet.dimension
        return [max((J.count(time) for b, J in found if b == a), default=0) for a in range(self.jet.size)]

    def leaders(self, p: Poly) -> list[sp.Symbol]:
        """Return the highest time derivatives in p."""
        return [s for s, (a, J) in places(p).items() if 0 < self.orders[a] <= J.count(self.jet.dimension)]

    def leading(self, p: Poly) -> Poly:
        """Return the terms of p that hold a highest time derivative."""
        return p.where(lambda monomial: self.leaders(term(monomial)))

    @property
    def potentials(self) -> set[int]:
        """The fields that a constraint holds, but no equation undifferentiated, like φ in φₓ = u."""
        bare = {a for row in self.rows for a, J in places(row).values() if not J}
        return fields_in(*(constraint.value for constraint in self.constraints)) - bare

    def with_constraints(self, paths: Paths, null_vectors: Sequence[sp.Matrix] = ()) -> "Relations":
        """Add a constraint for each sum of rows without d(): by the vectors, or with constant weights."""
        sums = [{r: poly(entry) for r, entry in enumerate(vector) if entry != 0} for vector in null_vectors]
        if not sums:
            leading = [{0: self.leading(row)} for row in self.rows]
            sums = list(relations(Calculus(self.jet), leading).values())
        found = (self._constraint(weights, paths) for weights in sums)
        return replace(self, constraints=tuple(filter(None, found)))

    def _constraint(self, weights: dict[int, Poly], paths: Paths) -> Constraint | None:
        """Return the first part of the sum that is not zero."""
        whole = total(weight * self.rows[r] for r, weight in weights.items())
        leading = self.leading(whole)
        if not vanishes(leading):
            return None
        rest = (whole - leading).expr()
        noises = {D for D in rest.atoms(sp.Derivative) if isinstance(D.expr, AppliedUndef)}
        drift = poly(rest.xreplace(dict.fromkeys(noises, sp.S.Zero)))
        if not vanishes(drift):
            return Constraint(weights, 0, drift)
        for part, rate in enumerate(paths.rates[1:], 1):
            if rate in noises and {D for D in noises if D.expr == rate.expr} == {rate}:
                return Constraint(
                    weights, part, poly(rest.xreplace({D: sp.Integer(rate == D) for D in noises}))
                )
        return None


def first_order(paths: Paths) -> Relations:
    """Return M zₜ + Σ (Kⁱ z_{,i} − force) rate − Lⁱ ∂ᵢrate, from the matrices that solvers use."""
    structure = paths.structure
    jet = structure.jet
    rows = structure.M * sp.Matrix(jet.slopes(jet.dimension))
    for part, rate in zip(structure.parts, paths.rates, strict=True):
        rows += space_terms(part, jet) * rate
        for L, x in zip(part.L, jet.x, strict=True):
            rows -= L * rate.diff(x)
        rows -= with_rate_slopes(part, rate, jet)
    return Relations(jet, tuple(map(poly, rows))).with_constraints(paths, structure.null_vectors)


def with_rate_slopes(part: Part, rate: sp.Expr, jet: Jet) -> sp.Matrix:
    """Return the terms of Σ_J D_J(rate flux_J) in which the rate is differentiated."""
    terms = sp.zeros(jet.size, 1)
    for J, column in part.fluxes:
        for a, flux in enumerate(column):
            terms[a] += total_derivative(rate * flux, jet, *J) - rate * total_derivative(flux, jet, *J)
    return terms


def of_the_action(paths: Paths) -> Relations:
    """Return the Euler–Lagrange equations of the action as it was typed or found, with its forces."""
    structure = paths.structure
    fields = tuple(field for field in structure.fields if field.definition is None)
    vocabulary = replace(paths.vocabulary, fields=fields)
    lagrangian = poly(real_parts(paths.read(structure.origin.action))[0])
    forces = read_forces(dict(structure.origin.forces), vocabulary)
    rows = (euler(lagrangian, vocabulary.jet, a) + poly(paths.with_rates(F)) for a, F in enumerate(forces))
    null_vectors = structure.null_vectors if vocabulary.jet == structure.jet else ()
    return Relations(vocabulary.jet, tuple(rows)).with_constraints(paths, null_vectors)


def as_typed(paths: Paths) -> Relations:
    """Return the equations as they were typed, in Stratonovich's form. An action gives its variations."""
    found = paths.structure.origin.found
    if found is None:
        return of_the_action(paths)
    vocabulary = typed_vocabulary(paths.structure)
    equations = read_equations(list(found.equations), vocabulary)
    if found.ito:
        equations = replace(equations, writes_sums_out=found.writes_sums_out)
        equations = corrected(equations, with_formulas=False)
    rows = (with_paths(equations.whole.get(r, ZERO), equations, paths) for r in equations.rows)
    return Relations(vocabulary.jet, tuple(rows)).with_constraints(paths)


def with_paths(p: Poly, equations: Equations, paths: Paths) -> Poly:
    """Return p with the time derivative of each path in place of the rate that the equations have for it."""
    rates = {rate: paths.with_rates(noise) for noise, rate in equations.rates.items()}
    return _with_functions(p, rates)


def typed_vocabulary(structure: Structure) -> Vocabulary:
    """Return the vocabulary of the user's own fields, which are the first of a Structure."""
    fields = tuple(field for field in structure.fields if not field.lifted)
    return replace(vocabulary_of(structure), fields=fields)


def as_solved(paths: Paths, typed: Relations) -> tuple[Relations, list[sp.Expr]] | None:
    """Return the equations as they were solved, if msgen has taken an operator off the typed ones.

    So uₜ + u uₓ = ∂⁻¹u is solved for (uₜ + u uₓ)ₓ = u, and uₜ − uₓₓₜ = f for uₜ = (1 − ∂²)⁻¹f. The list has
    the symbol of the operator that turns each of these rows into the typed one.
    """
    found = paths.structure.origin.found
    if found is None or len(found.recovered) != len(typed.rows):
        return None
    rows = [poly(real_parts(paths.read(equation.lhs))[0]) for equation, _ in found.recovered]
    if fields_in(*rows) - set(range(typed.jet.size)):
        return None
    symbols = []
    for row, given in zip(rows, typed.rows, strict=True):
        symbol = _operator_between(row, given, typed)
        if symbol is None:
            return None
        symbols.append(symbol)
    if all(symbol == 1 for symbol in symbols):
        return None
    return Relations(typed.jet, tuple(rows)).with_constraints(paths), symbols


def _operator_between(row: Poly, given: Poly, typed: Relations) -> sp.Expr | None:
    """Return the symbol of 1, a derivative or an inverse, whichever turns the row's d() into the given's."""
    if vanishes(row - given):
        return sp.S.One
    ours = typed.leading(row)
    theirs = typed.leading(given)
    for k in WAVENUMBERS[: typed.jet.dimension]:
        if theirs and vanishes(multiplied(sp.I * k, ours) - theirs):
            return sp.I * k
    for node in nodes(given.expr()):
        reciprocal = 1 / node.symbol
        if (
            theirs
            and reciprocal.is_polynomial(*WAVENUMBERS)
            and vanishes(multiplied(reciprocal, theirs) - ours)
        ):
            return node.symbol
    return None
