"""Write what vanishes on solutions as a combination of the equations, so that it can be checked by algebra.

A Stratonovich differential obeys the ordinary chain rule, so each path W counts as a smooth function here, d
as ∂ₜ, and dW as ∂ₜW. Each equation is set equal to a new function, not to zero. Whatever those functions
leave behind in a reduction is then the combination.
"""

from functools import cached_property, reduce
from operator import mul

import sympy as sp
from sympy.core.function import AppliedUndef

from msgen.algebra.calculus import Calculus, places, variable
from msgen.algebra.jet import path_of
from msgen.algebra.polynomial import ONE, Poly, generator, poly, total
from msgen.algebra.rules import Rules, complexity
from msgen.algebra.zero import all_vanish, vanishes, without_deltas
from msgen.symbolic.action import directions_of
from msgen.symbolic.constraints import space_terms
from msgen.symbolic.inverse.proof import symbols_cancel
from msgen.symbolic.notation import Increment, dt
from msgen.symbolic.structure import Structure
from msgen.symbolic.translate import vocabulary_of

_DEEPEST_HIDDEN_CONSTRAINT = 4


class Identities:
    """With `by_mode`, each noise with modes is written out as its sum."""

    def __init__(self, structure: Structure, by_mode: bool = False) -> None:
        self.structure, self.jet, self.calculus = structure, structure.jet, Calculus(structure.jet)
        self.by_mode = by_mode
        self.user, t = vocabulary_of(structure), structure.jet.t
        self.paths = [
            sp.Add(*(mode * self.path(k, m) for m, mode in enumerate(noise.modes)))
            if by_mode and noise.modes
            else self.path(k)
            for k, noise in enumerate(structure.noises)
        ]
        self.rates = [sp.S.One, *(path.diff(t) for path in self.paths)]

    def path(self, noise: int, mode: int | None = None) -> sp.Expr:
        space = filter(self.structure.noises[noise].varies, self.jet.x) if mode is None else ()
        label = f"_W{noise}" + ("" if mode is None else f"_{mode}")
        return sp.Function(label, real=True)(self.jet.t, *space)

    def label(self, kind: str, index: int) -> sp.Expr:
        """The function that stands for equation E[index] or constraint C[index]."""
        return sp.Function(f"_{kind}{index}", real=True)(self.jet.t, *self.jet.x)

    def read(self, expression: sp.Expr) -> sp.Expr:
        return self.with_rates(self.user.read(expression))

    def with_rates(self, ours: sp.Expr) -> sp.Expr:
        """With dt as 1, and with the functions that stand for the paths and their differentials."""
        noises = [noise.differential for noise in self.structure.noises]
        values = {dt: sp.S.One}
        for n in ours.atoms(Increment) - {dt}:
            rate, directions = self.rates[1 + noises.index(n.noise)], directions_of(n, self.user)
            values[n] = rate.diff(*(self.jet.x[i] for i in directions)) if directions else rate
        for s in ours.free_symbols:
            if path := path_of(s):
                values[s] = self.paths[path[0]] if path[1] is None else self.path(*path)
        return ours.xreplace(values)

    @cached_property
    def rows(self) -> list[sp.Expr]:
        """M zₜ + Σ (Kⁱ z_{,i} − force) rate − Lⁱ ∂ᵢrate, from the matrices that solvers use."""
        structure, jet = self.structure, self.jet
        rows = structure.M * sp.Matrix(jet.slopes(jet.dimension))
        for part, rate in zip(structure.parts, self.rates, strict=True):
            rows += space_terms(part, jet) * rate
            rows -= sum((L * rate.diff(x) for L, x in zip(part.L, jet.x, strict=True)), sp.zeros(jet.size, 1))
        return list(rows)

    def definitions(self, first: int) -> dict[int, sp.Expr]:
        """The fields from this one on, in those before it, as their own equations give them."""
        structure, new = self.structure, range(first, self.jet.size)
        constraints = dict(zip(structure.auxiliary, structure.constraints, strict=True))
        own = [self.rows[a] if any(structure.M[a, :]) else constraints[a] for a in new]
        rules = Rules(self.calculus, sorted(map(poly, own), key=complexity), new, implicit=False)
        return {a: rules.reduce(variable(a)).expr() for a in new}

    @cached_property
    def _rules(self) -> Rules:
        structure, calculus = self.structure, self.calculus
        increments = {calculus.increment(0, a) for a in range(self.jet.size)}
        preferred = increments | set(structure.auxiliary)
        plain, tracked = (Rules(calculus, (), preferred, kept=structure.evolving) for _ in range(2))

        def impose(relation: Poly) -> bool:
            """One that says nothing new would tie the fields to the labels."""
            if is_new := not plain.implies(_unlabelled(relation)):
                plain.add(_unlabelled(relation))
                tracked.add(relation)
            return is_new

        fresh = [poly(c - self.label("C", j)) for j, c in enumerate(structure.constraints)]
        fresh = [c for c in sorted(fresh, key=complexity) if impose(c)]
        velocities = dict(zip(self.jet.slopes(self.jet.dimension), calculus.block(1), strict=True))
        for a in structure.evolving:
            impose(poly(self.rows[a] - self.label("E", a)).subs(velocities))
        for _ in range(_DEEPEST_HIDDEN_CONSTRAINT):
            rates = [tracked.reduce(calculus.d(c, 0)) for c in fresh]
            fresh = [c for c in rates if impose(c) and not calculus.increments_in(c)]
        return tracked

    def _reduced(self, p: Poly) -> Poly:
        """In a normal form, with the increments of the Calculus in place of time derivatives."""
        values, time = {}, self.jet.dimension
        for s, (a, J) in places(p).items():
            value = variable(a)
            for _ in range(J.count(time)):
                value = self._rate(value)
            values[s] = self.calculus.D(value, *(i for i in J if i != time))
        return self._rules.reduce(p.subs(values))

    def _rate(self, p: Poly) -> Poly:
        p = self._rules.reduce(p, implicit=False)
        if self.calculus.increments_in(p):
            raise NotImplementedError
        return self.calculus.d(p, 0)

    def combination(self, law: Poly, in_total: bool = False) -> Poly | None:
        """G with law = G, or law = G + a divergence, in which each term holds a label. Or None."""
        try:
            reduced = without_deltas(self._reduced(law))
        except NotImplementedError:  # a second time derivative that the equations give no formula for
            return None
        rest = _unlabelled(reduced)
        is_nothing = all_vanish(self.calculus.euler(rest).values()) if in_total else vanishes(rest)
        if not is_nothing and not symbols_cancel(rest):
            return None
        size, time = self.jet.size, self.jet.dimension
        back = {s: variable(a - size, *J, time) for s, (a, J) in places(reduced).items() if a >= size}
        return (reduced - rest).subs(back)


def _unlabelled(p: Poly) -> Poly:
    """p with every label zero."""

    def image(g: sp.Expr) -> Poly:
        labels = {f for f in g.atoms(AppliedUndef) if f.name[:2] in ("_E", "_C")}
        slopes = {f for f in g.atoms(sp.Derivative) if f.expr in labels}
        return poly(g.xreplace(dict.fromkeys(labels | slopes, sp.S.Zero))) if labels else generator(g)

    images = {g: image(g) for g in p.generators()}
    return total(reduce(mul, (images[g] ** n for g, n in monomial), ONE) * c for monomial, c in p)
