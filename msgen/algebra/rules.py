"""Relations on the jet space as rewriting rules, which apply to their space derivatives too.

An explicit rule replaces a field, as in v → pₓ. An implicit one replaces the highest derivative of a
relation and all derivatives of that, as in uₓₓ → (u + π lₓ)/λ². The symbols that no rule replaces are free.
"""

from collections import Counter
from collections.abc import Collection, Iterable
from copy import copy

import sympy as sp

from msgen.algebra.calculus import Calculus, fields_in, holds_fields, places, variable
from msgen.algebra.jet import Place, locate, place_of
from msgen.algebra.polynomial import Poly, generator, poly
from msgen.algebra.zero import is_multiple, vanishes

_MOST_STEPS = 400  # completing a nonlinear system need not end in any useful time
_MOST_TERMS = 2000


class Rules:
    """`preferred` fields are solved for ahead of the others; `kept` ones get no explicit rule.

    Without `implicit`, the rules are formulas for the preferred fields, and all else is left unsolved.
    """

    def __init__(
        self,
        calculus: Calculus,
        relations: Iterable[Poly] = (),
        preferred: Collection[int] = (),
        kept: Collection[int] = (),
        implicit: bool = True,
    ) -> None:
        self._calculus = calculus
        self._preferred = preferred
        self._kept = kept
        self._implicit = implicit
        self.explicit: dict[int, Poly] = {}
        self.implicit: dict[Place, Poly] = {}
        self.unsolved: list[Poly] = []
        self.divisors: list[Poly] = []  # varying factors that were taken to be nonzero
        self._images: dict[tuple[sp.Symbol, bool], Poly | None] = {}
        self._steps = 0
        for relation in relations:
            self.add(relation)

    def reduce(self, p: Poly, implicit: bool = True) -> Poly:
        """Return the normal form of p: equal to it wherever the relations hold."""
        images = {s: self._image(s, implicit) for s in p.symbols()}
        return p.subs({s: image for s, image in images.items() if image is not None})

    def reduce_increments(self, p: Poly) -> Poly:
        """Return p with a formula in place of each increment that has one, and its own fields as they are."""
        increments = (s for s, (field, _) in places(p).items() if field >= self._calculus.size)
        return p.subs({s: self.reduce(generator(s), implicit=False) for s in increments})

    def implies(self, relation: Poly) -> bool:
        reduced = self.reduce(relation)
        return bool(vanishes(reduced)) or any(_proportional(reduced, r) for r in self.unsolved)

    def remaining(self) -> list[Poly]:
        """Return the relations that are left once the explicit rules have been applied."""
        solved = [variable(field, *J) - value for (field, J), value in self.implicit.items()]
        return [*solved, *self.unsolved]

    def on_fields(self) -> list[Poly]:
        """Return all the relations, explicit ones too, that hold no increment."""
        solved = [variable(field) - value for field, value in self.explicit.items()]
        return [r for r in (*solved, *self.remaining()) if not self._calculus.increments_in(r)]

    def copy(self) -> "Rules":
        twin = copy(self)
        vars(twin).update({name: copy(v) for name, v in vars(self).items() if isinstance(v, list | dict)})
        return twin

    def add(self, relation: Poly) -> None:
        queue = [relation]
        while queue:
            short = self.reduce(queue.pop(), implicit=False)
            if self.implies(short):
                continue
            full = self.reduce(short)
            self._steps += 1
            tractable = self._steps < _MOST_STEPS and len(full) < _MOST_TERMS
            choice = self._choose(short, full) if tractable else None
            if choice is None:
                self.unsolved.append(full)
            else:
                queue += self._install(*choice)

    def _image(self, s: sp.Symbol, implicit: bool) -> Poly | None:
        if (s, implicit) not in self._images:
            self._images[s, implicit] = self._rewrite(s, implicit)
        return self._images[s, implicit]

    def _rewrite(self, s: sp.Symbol, implicit: bool) -> Poly | None:
        place = locate(s)
        if place is None:
            return None
        field, J = place
        if field in self.explicit:
            leaders: dict[tuple[int, ...], Poly] = {(): self.explicit[field]}
        else:
            leaders = {K: value for (f, K), value in self.implicit.items() if implicit and f == field}
        for K, value in leaders.items():
            if not Counter(K) - Counter(J):
                extra = Counter(J) - Counter(K)
                if extra:
                    i = next(iter(extra))
                    lower = variable(field, *(Counter(J) - Counter([i])).elements())
                    value = self._calculus.D(self.reduce(lower, implicit), i)
                return self.reduce(value, implicit)
        return None

    def _rank(self, place: Place) -> tuple[bool, bool, int, int, tuple[int, ...]]:
        """Differentiation respects this order, so rewriting always ends."""
        field, J = place
        return field >= self._calculus.size, field in self._preferred, len(J), field, tuple(-i for i in J)

    def _choose(self, short: Poly, full: Poly) -> tuple[Poly, sp.Symbol, bool] | None:
        """Return a form of the relation, the symbol to solve it for, and whether that rule is explicit."""
        size = self._calculus.size
        options = []
        holds_increments = bool(self._calculus.increments_in(full))
        for relation in (short, full):
            found = places(relation)
            counts = Counter(field for field, _ in found.values())
            highest = max(found.values(), key=self._rank, default=None)
            for s, place in sorted(found.items(), key=lambda item: self._rank(item[1]), reverse=True):
                field, J = place
                explicit = not J and counts[field] == 1 and field not in self._kept
                if (field >= size) != holds_increments or (field < size <= max(counts)):
                    continue
                if not explicit and (place != highest or relation is not full):
                    continue
                slope = relation.diff(s)
                wanted = explicit and (field >= size or field in self._preferred)
                varies = not self._calculus.is_constant(slope)
                if not self._implicit and (not wanted or fields_in(slope) & set(self._preferred)):
                    continue
                linear = s not in slope.symbols() | (relation - slope * generator(s)).symbols()
                if linear and vanishes(slope) is False:
                    options.append(((not wanted, varies, not explicit), (relation, s, explicit)))
        return min(options, key=lambda option: option[0])[1] if options else None

    def _install(self, relation: Poly, leader: sp.Symbol, explicit: bool) -> list[Poly]:
        """Add a rule, and return the relations that have to be looked at again because of it."""
        slope = relation.diff(leader)
        value = (slope * generator(leader) - relation) * slope**-1
        if len(slope) > 1 and len(value) < 60:
            value = poly(sp.cancel(value.expr()))
        if not self._calculus.is_constant(slope):
            self.divisors.append(slope)
        field, J = place_of(leader)

        def rewritten(p: Poly) -> bool:
            return any(f == field and not Counter(J) - Counter(K) for f, K in places(p).values())

        again = [r for r in self.remaining() if rewritten(r)]
        self.unsolved = [r for r in self.unsolved if not rewritten(r)]
        self.implicit = {
            (f, K): v for (f, K), v in self.implicit.items() if not rewritten(variable(f, *K) - v)
        }
        for (f, K), other in self.implicit.items():
            if f == field:  # two rules for one field must agree on their common derivative
                up = Counter(K) - Counter(J)
                across = Counter(J) - Counter(K)
                D = self._calculus.D
                again.append(D(value, *up.elements()) - D(other, *across.elements()))
        if explicit:
            self.explicit[field] = value
        else:
            self.implicit[field, J] = value
        self._images.clear()
        return again


def complexity(p: Poly) -> tuple[int, int]:
    """Relations are best added in this order: w = uₓ is then solved for w before another is solved for u."""
    return max((sum(holds_fields(g) for g, _ in m) for m in p.terms), default=0), len(p)


def _proportional(first: Poly, second: Poly) -> bool:
    """Tell whether `first` is `second` times one term, or times a polynomial."""
    if not fields_in(second):
        return False
    if len(first) != len(second):
        return len(first) > len(second) and second.symbols() <= first.symbols() and is_multiple(first, second)
    inverse = Poly(second.ordered()[:1]) ** -1
    return any(not first - second * (Poly([term]) * inverse) for term in first)
