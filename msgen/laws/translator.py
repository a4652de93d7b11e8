"""Polys and forms, read from the user's symbols and written in them."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import sympy as sp

from msgen.algebra.calculus import fields_in, places, substitute, total_derivative
from msgen.algebra.forms import Form
from msgen.algebra.grouping import grouped
from msgen.algebra.jet import place_of, symbol
from msgen.algebra.polynomial import ONE, Poly, generator, poly
from msgen.algebra.recombine import recombine
from msgen.errors import InputError
from msgen.laws.display.printing import delta, in_total, wedge
from msgen.laws.paths import path, slopes_of
from msgen.laws.system import JUMP_WEIGHT, System
from msgen.symbolic.action import velocities_in
from msgen.symbolic.notation import d
from msgen.symbolic.translate import differentials, vocabulary_of
from msgen.symbolic.vocabulary import distinct


class Translator:
    def __init__(self, system: System) -> None:
        self.system, self.structure, self.jet = system, system.structure, system.structure.jet
        self.vocabulary, self.differentials = vocabulary_of(self.structure), differentials(self.structure)

    @cached_property
    def definitions(self) -> dict[int, sp.Expr]:
        """The fields of the lift that M holds, in jet symbols that may hold time derivatives."""
        return {
            field.components[0]: self.vocabulary.read(field.definition)
            for field in self.structure.fields
            if field.definition is not None and any(self.system.M[field.components[0]])
        }

    @cached_property
    def _readable(self) -> dict[int, sp.Expr]:
        """The definitions that could be read back, since each time derivative in them has a velocity."""
        items = self.definitions.items()
        return {a: e for a, e in items if not velocities_in(self.with_velocities(e), self.jet)}

    def unlifted(self, p: Poly) -> Poly:
        """p with its definition for each field of the lift that holds no time derivative."""
        spatial = {a: poly(e) for a, e in self.definitions.items() if not velocities_in(e, self.jet)}
        return substitute(p, self.jet, spatial)

    def function(self, name: str, *arguments: sp.Symbol) -> sp.Expr:
        """A real function of time and space, or of the arguments, under a name that is not taken."""
        s = self.structure
        (name,) = distinct([name], [*s.names, *(f.name for f in s.fields), *(p.name for p in s.parameters)])
        return sp.Function(name, real=True)(*arguments or (s.time, *s.coords))

    def profile(self, part: int) -> sp.Expr:
        """The σ(x) that stands for any mode of a correlated noise."""
        return self.function(f"sigma_{self.structure.noises[part - 1].name}", *self.structure.coords)

    def write(self, p: Poly | sp.Expr, natural: bool = True) -> sp.Expr:
        """If `natural`, with complex fields whole, and with its definition for each field of the lift."""
        jet, e = self.jet, grouped(p.subs({JUMP_WEIGHT: ONE})) if isinstance(p, Poly) else p
        theirs = self._stand_ins(e)
        if natural and fields_in(e) & self._readable.keys():
            e = grouped(poly(substitute(e, jet, self._readable)))
        masks = {part: sp.Dummy(real=True) for part in theirs}
        e = e.xreplace(masks)
        if natural and (parts := self._complex_parts(e)):
            e = recombine(e, parts)
        return self.vocabulary.write(e).xreplace({masks[part]: value for part, value in theirs.items()})

    def _complex_parts(self, e: sp.Expr) -> list[tuple[sp.Symbol, sp.Symbol, sp.Expr]]:
        axes, found = (*self.structure.coords, self.structure.time), self.jet.variables(e).values()
        return [
            (symbol(field.components[0], *J), symbol(field.components[1], *J), value)
            for field in self.structure.fields
            if len(field.components) == 2
            for J in sorted({J for a, J in found if a in field.components})
            for value in [field.user.diff(*(axes[i] for i in J)) if J else field.user]
        ]

    def _stand_ins(self, e: sp.Expr) -> dict[sp.Expr, sp.Expr]:
        """The profiles, the paths W(x) and the increments in e, each as the user is to see it."""
        system, coords = self.system, self.structure.coords
        found: dict[sp.Expr, sp.Expr] = {}
        for part in filter(system.is_generic, system.parts):
            pairs = [(system.profiles[part].expr(), self.profile(part))]
            if not (W := path(system, part)).is_Symbol:
                pairs.append((W, sp.Function(self.structure.noises[part - 1].name, real=True)(*coords)))
            for ours, theirs in pairs:
                found |= {f: self._slope(theirs, J) for f, J in slopes_of(system, e, ours).items()}
        for s, (field, J) in self.jet.variables(e).items():
            if field >= system.size:
                stem, part = self.structure.names[field % system.size], system.part_of(field)
                name = f"{stem}_{self.differentials[part]}" + "_rough" * system.is_rough(field)
                found[s] = self._slope(self.function(name), J)
        return found

    def _slope(self, e: sp.Expr, directions: Sequence[int]) -> sp.Expr:
        return sp.Derivative(e, *(self.structure.coords[i] for i in directions)) if directions else e

    def by_parts(self, coefficients: Mapping[int, Poly], natural: bool = True) -> sp.Expr:
        """Σ coefficient · d(part). The dW of a correlated noise takes in σ, and ∂ₓdW takes in σₓ."""
        terms = []
        for part, p in coefficients.items():
            differential = self.differentials[part]
            if not self.system.is_generic(part):
                terms.append(self.write(p, natural) * differential)
                continue
            for profile, J in slopes_of(self.system, p.expr(), self.system.profiles[part].expr()).items():
                share = p.where(lambda monomial, item=(profile, 1): item in monomial)  # type: ignore[misc]
                coefficient = self.write(share * generator(profile, -1), natural)
                terms.append(coefficient * self._slope(differential, J))
                p -= share
            terms.append(self.write(p, natural) * differential)
        return sp.Add(*terms)

    def form(self, parts: Mapping[int | None, Form]) -> sp.Expr:
        """Σ form · d(part), in the real first-order fields. The part None has no differential."""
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
        """d(density) + ∂ᵢ flux[i] = source or, without a flux, the same for the integrals."""
        if flux is None:
            return sp.Eq(d(in_total(density)), in_total(source) if source != 0 else source, evaluate=False)
        divergence = (sp.Derivative(f, x) for f, x in zip(flux, self.structure.coords, strict=True) if f != 0)
        return sp.Eq(sp.Add(d(density), *divergence), source, evaluate=False)

    def with_velocities(self, e: sp.Expr) -> sp.Expr:
        """e with the lift's velocity in place of the time derivative of each second-order field."""
        known, time = dict(self.structure.velocities), self.jet.dimension
        while pending := [(s, *place_of(s)) for s in velocities_in(e, self.jet) if place_of(s)[0] in known]:
            e = e.xreplace(
                {s: total_derivative(known[a], self.jet, *J[:-1]) for s, a, J in pending if J[-1] == time}
            )
        return e

    def with_increments(self, e: sp.Expr, part: int = 0) -> Poly:
        """e with the increments of one part in place of the time derivatives."""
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
        """The reverse of `with_increments`."""
        offset, time = self.system.calculus.increment(part, 0), self.jet.dimension
        own = ((s, a - offset, J) for s, (a, J) in places(p).items() if 0 <= a - offset < self.system.size)
        return p.subs({s: generator(symbol(a, *J, time)) for s, a, J in own})
