"""Polys and forms, read from the user's symbols and written in them."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import sympy as sp

from msgen.algebra.calculus import fields_in, places, substitute, total_derivative
from msgen.algebra.forms import Form
from msgen.algebra.grouping import grouped
from msgen.algebra.jet import place_of, symbol
from msgen.algebra.means import is_mean, means_in
from msgen.algebra.operators import Multiplier, nodes
from msgen.algebra.polynomial import ONE, Poly, generator, poly
from msgen.algebra.recombine import recombine
from msgen.errors import InputError
from msgen.laws.display.printing import delta, in_total, wedge
from msgen.laws.paths import path, slopes_of
from msgen.laws.system import JUMP_WEIGHT, System
from msgen.symbolic.action import velocities_in
from msgen.symbolic.integrals import with_fewest_means, with_integrals, without_idle_means
from msgen.symbolic.notation import d
from msgen.symbolic.translate import differentials, vocabulary_of
from msgen.symbolic.vocabulary import distinct


class Translator:
    """Carries the expressions of one System to and from the user's symbols."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.structure = system.structure
        self.jet = system.structure.jet
        self.vocabulary = vocabulary_of(self.structure)
        self.differentials = differentials(self.structure)

    @cached_property
    def definitions(self) -> dict[int, sp.Expr]:
        """Return the definitions of the added fields that evolve. They may hold time derivatives."""
        return {
            field.components[0]: self.vocabulary.read(field.definition)
            for field in self.structure.fields
            if field.definition is not None and any(self.system.M[field.components[0]])
        }

    @cached_property
    def _readable(self) -> dict[int, sp.Expr]:
        """Return the definitions that can be read back, since each time derivative has a velocity."""
        items = self.definitions.items()
        return {a: e for a, e in items if not velocities_in(self.with_velocities(e), self.jet)}

    def unlifted(self, p: Poly) -> Poly:
        """Return p with its definition for each field of the lift that holds no time derivative."""
        spatial = {a: poly(e) for a, e in self.definitions.items() if not velocities_in(e, self.jet)}
        return substitute(p, self.jet, spatial)

    def function(self, name: str, *arguments: sp.Symbol) -> sp.Expr:
        """Return a real function of time and space, or of the arguments, under a name that is not taken."""
        structure = self.structure
        taken = [*structure.names, *(field.name for field in structure.fields)]
        taken += [parameter.name for parameter in structure.parameters]
        (name,) = distinct([name], taken)
        return sp.Function(name, real=True)(*arguments or (structure.time, *structure.coords))

    def profile(self, part: int) -> sp.Expr:
        """Return the σ(x) that stands for any mode of a correlated noise, or of another view of one."""
        return self.function(f"sigma_{self.structure.noises[part - 1].label}", *self.structure.coords)

    def write(self, p: Poly | sp.Expr, natural: bool = True) -> sp.Expr:
        """Return p in the user's symbols.

        If `natural`, complex fields are whole, and each field of the lift is replaced by its definition.
        """
        if isinstance(p, Poly) and self.structure.uniform:
            p = poly(without_idle_means(p.expr(), self.structure.uniform))
        expression = grouped(p.subs({JUMP_WEIGHT: ONE})) if isinstance(p, Poly) else p
        stand_ins = self._noise_stand_ins(expression) | self._increment_stand_ins(expression)
        if natural and fields_in(expression) & self._readable.keys():
            expression = grouped(poly(substitute(expression, self.jet, self._readable)))
        if means_in(expression):  # each is written by itself, so that its complex fields are whole too
            expression = with_fewest_means(expression, self.structure.uniform)
            for node in filter(is_mean, nodes(expression)):
                averaged = Multiplier(node.symbol, self.write(node.argument, natural))
                stand_ins[node] = with_integrals(averaged, self.structure.coords)
        masks = {ours: sp.Dummy(real=True) for ours in stand_ins}
        expression = expression.xreplace(masks)
        complex_parts = self._complex_parts(expression) if natural else []
        if complex_parts:
            expression = recombine(expression, complex_parts)
        unmasked = {masks[ours]: theirs for ours, theirs in stand_ins.items()}
        return self.vocabulary.write(expression).xreplace(unmasked)

    def _complex_parts(self, e: sp.Expr) -> list[tuple[sp.Symbol, sp.Symbol, sp.Expr]]:
        """Return the real part, the imaginary part and the whole of each complex field or slope in e."""
        axes = (*self.structure.coords, self.structure.time)
        held = self.jet.variables(e).values()
        triples = []
        for field in (field for field in self.structure.fields if len(field.components) == 2):
            real, imaginary = field.components
            for J in sorted({J for a, J in held if a in field.components}):
                whole = field.user.diff(*(axes[i] for i in J)) if J else field.user
                triples.append((symbol(real, *J), symbol(imaginary, *J), whole))
        return triples

    def _noise_stand_ins(self, e: sp.Expr) -> dict[sp.Expr, sp.Expr]:
        """Return the profiles σ(x) and the paths W(x) in e, each as the user is to see it."""
        system = self.system
        stand_ins: dict[sp.Expr, sp.Expr] = {}
        for part in filter(system.is_generic, system.parts):
            functions = {ours: self.profile(view) for view, ours in system.unknown_profiles(part).items()}
            W = path(system, part)
            if not W.is_Symbol:
                name = self.structure.noises[part - 1].label
                functions[W] = sp.Function(name, real=True)(*self.structure.coords)
            for ours, theirs in functions.items():
                stand_ins |= {f: self._slope(theirs, J) for f, J in slopes_of(system, e, ours).items()}
        return stand_ins

    def _increment_stand_ins(self, e: sp.Expr) -> dict[sp.Expr, sp.Expr]:
        """Return the increments in e, each as a function with a name such as u_dW."""
        system = self.system
        stand_ins = {}
        for s, (field, J) in self.jet.variables(e).items():
            if field >= system.size:
                differential = self.differentials[system.part_of(field)]
                name = f"{self.structure.names[field % system.size]}_{differential}"
                stand_ins[s] = self._slope(
                    self.function(f"{name}_rough" if system.is_rough(field) else name), J
                )
        return stand_ins

    def _slope(self, e: sp.Expr, directions: Sequence[int]) -> sp.Expr:
        return sp.Derivative(e, *(self.structure.coords[i] for i in directions)) if directions else e

    def by_parts(self, coefficients: Mapping[int, Poly], natural: bool = True) -> sp.Expr:
        """Return Σ coefficient · d(part). The dW of a correlated noise takes in σ, and ∂ₓdW takes in σₓ."""
        terms = []
        for part, p in coefficients.items():
            differential = self.differentials[part]
            if not self.system.is_generic(part):
                terms.append(self.write(p, natural) * differential)
                continue
            for view, function in self.system.unknown_profiles(part).items():
                for profile, J in slopes_of(self.system, p.expr(), function).items():
                    share = p.where(lambda monomial, item=(profile, 1): item in monomial)  # type: ignore[misc]
                    coefficient = self.write(share * generator(profile, -1), natural)
                    terms.append(coefficient * self._slope(self.differentials[view], J))
                    p -= share
            terms.append(self.write(p, natural) * differential)
        return sp.Add(*terms)

    def form(self, parts: Mapping[int | None, Form]) -> sp.Expr:
        """Return Σ form · d(part), in the real first-order fields. The part None has no differential."""
        terms = []
        for part, form in parts.items():
            pieces = []
            for basis, f in form.terms.items():
                factors = [delta(self.write(s, natural=False)) for s in basis]
                pieces.append((f, wedge(*factors) if len(factors) > 1 else sp.Mul(*factors)))
            if part is not None and self.system.is_generic(part):
                terms += [self.by_parts({part: f}, natural=False) * basis for f, basis in pieces]
            else:
                whole = sp.Add(*(self.write(f, natural=False) * basis for f, basis in pieces))
                terms.append(whole if part is None else whole * self.differentials[part])
        return sp.Add(*terms)

    def law(self, density: sp.Expr, flux: Iterable[sp.Expr] | None, source: sp.Expr = sp.S.Zero) -> sp.Eq:
        """Return d(density) + ∂ᵢ flux[i] = source or, without a flux, the same for the integrals."""
        if flux is None:
            return sp.Eq(d(in_total(density)), in_total(source) if source != 0 else source, evaluate=False)
        divergence = (sp.Derivative(f, x) for f, x in zip(flux, self.structure.coords, strict=True) if f != 0)
        return sp.Eq(sp.Add(d(density), *divergence), source, evaluate=False)

    def with_velocities(self, e: sp.Expr) -> sp.Expr:
        """Return e with the velocity in place of the time derivative of each second-order field."""
        velocities = dict(self.structure.velocities)
        while True:
            values = {}
            for s in velocities_in(e, self.jet):
                a, J = place_of(s)
                if a in velocities:
                    values[s] = total_derivative(velocities[a], self.jet, *J[:-1])
            if not values:
                return e
            e = e.xreplace(values)

    def with_increments(self, e: sp.Expr, part: int = 0) -> Poly:
        """Return e with the increments of one part in place of the time derivatives."""
        increments = {}
        for s in velocities_in(e, self.jet):
            a, (*J, _) = place_of(s)
            if self.jet.dimension in J:
                raise InputError(
                    f"{self.vocabulary.write(s)} has no meaning here, since the action is of lower order in "
                    "time. Write it in first-order form, with the fields of model.fields."
                )
            increments[s] = symbol(self.system.calculus.increment(part, a), *J)
        return poly(e.xreplace(increments))

    def as_velocities(self, p: Poly, part: int) -> Poly:
        """Return p with time derivatives in place of the increments of one part."""
        first = self.system.calculus.increment(part, 0)
        values = {}
        for s, (a, J) in places(p).items():
            if first <= a < first + self.system.size:
                values[s] = generator(symbol(a - first, *J, self.jet.dimension))
        return p.subs(values)
