"""Sparse sums of products over the rationals: the arithmetic in which every proof is carried out.

SymPy's own rings fix their generators in advance, while differentiation keeps making new ones. Here a
generator is a symbol or any other piece of an expression, such as sin(u) or the base of (1 + u²)^(1/2),
and exponents are rational. A Poly without terms is zero. The converse can fail, as sin² + cos² − 1 shows,
and is left to `zero.vanishes`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from fractions import Fraction
from functools import lru_cache, reduce
from operator import mul

import sympy as sp
from sympy.core.function import AppliedUndef

from msgen.algebra.budget import spend
from msgen.algebra.chain import is_series, outer
from msgen.algebra.jet import coordinate, locate, symbol
from msgen.algebra.means import dimension_of_mean, is_mean, mean_factor, varies_in_space
from msgen.algebra.operators import Multiplier, factored, nodes, on_constants
from msgen.algebra.smoothness import (
    KINKS,
    STEPS,
    has_smooth_roots,
    jump,
    kinks,
    kinks_at_poles,
    singular_part,
    switch,
)
from msgen.algebra.solenoidal import by_divergence
from msgen.errors import InputError

Number = int | Fraction
Monomial = frozenset[tuple[sp.Expr, Number]]
UNIT: Monomial = frozenset()
_LARGEST_EXPANDED_POWER = 8  # a higher power of a sum stays whole


def times(first: Monomial, second: Iterable[tuple[sp.Expr, Number]]) -> Monomial:
    powers = dict(first)
    for generator, exponent in second:
        powers[generator] = powers.get(generator, 0) + exponent
    return frozenset(item for item in powers.items() if item[1])


class Poly:
    """An immutable map from monomials to their nonzero coefficients."""

    __slots__ = ("terms",)

    def __init__(self, terms: Iterable[tuple[Monomial, Number]] = ()) -> None:
        collected: dict[Monomial, Number] = {}
        work = 0
        for monomial, coefficient in terms:
            work += len(monomial)
            collected[monomial] = collected.get(monomial, 0) + coefficient
        spend(work)
        self.terms = {monomial: c for monomial, c in collected.items() if c}

    def __iter__(self) -> Iterator[tuple[Monomial, Number]]:
        return iter(self.terms.items())

    def __len__(self) -> int:
        return len(self.terms)

    def __add__(self, other: Poly) -> Poly:
        return total((self, other))

    def __neg__(self) -> Poly:
        return self * -1

    def __sub__(self, other: Poly) -> Poly:
        return self + -other

    def __mul__(self, other: Poly | Number) -> Poly:
        if isinstance(other, Poly):
            spend(len(self) * len(other))
            return Poly((times(m, n), a * b) for m, a in self for n, b in other)
        return Poly((monomial, c * other) for monomial, c in self)

    def __pow__(self, exponent: Number) -> Poly:
        if exponent.denominator == 1 and len(self) == 1:
            ((monomial, c),) = self
            scaled = frozenset((g, e * exponent) for g, e in monomial if exponent)
            return Poly([(scaled, c ** int(exponent) if exponent > 0 else Fraction(c) ** int(exponent))])
        if exponent.denominator == 1 and 0 <= exponent <= _LARGEST_EXPANDED_POWER:
            return reduce(mul, [self] * int(exponent), ONE)
        base = self.expr()
        if exponent.denominator > 1 and not has_smooth_roots(base):  # it stays whole, and may hide a jump
            root = sp.Pow(base, sp.Rational(1, exponent.denominator), evaluate=False)
            return generator(root, exponent.numerator)
        return generator(base, exponent)

    def __repr__(self) -> str:
        return f"Poly({self.expr()})"

    def expr(self) -> sp.Expr:
        return sp.Add(*(_written(monomial, c) for monomial, c in self))

    def generators(self) -> set[sp.Expr]:
        return {g for monomial in self.terms for g, _ in monomial}

    def is_local(self) -> bool:
        """Tell whether it holds no Fourier multiplier."""
        return not any(g.has(Multiplier) for g in self.generators())

    def symbols(self) -> set[sp.Symbol]:
        return set().union(*map(symbols_of, self.generators()))

    def where(self, keep: Callable[[Monomial], object]) -> Poly:
        return Poly(item for item in self if keep(item[0]))

    def collected(self, part: Callable[[Monomial], Monomial]) -> dict[Monomial, Poly]:
        """Return the sum as Σ m · cofactor, where `part` picks the factors of a monomial that go into m."""
        groups: dict[Monomial, list[tuple[Monomial, Number]]] = {}
        for monomial, c in self:
            key = part(monomial)
            groups.setdefault(key, []).append((monomial - key, c))
        return {key: Poly(terms) for key, terms in groups.items()}

    def ordered(self) -> list[tuple[Monomial, Number]]:
        """Return the terms in an order that is the same in every process."""
        return sorted(self, key=lambda item: sort_key(item[0]))

    def diff(self, symbol: sp.Symbol) -> Poly:
        return self.derive({symbol: ONE})

    def derive(self, images: Mapping[sp.Symbol, Poly]) -> Poly:
        """Return the derivation Σ images[s] ∂/∂s."""
        spend(sum(map(tree_size, self.generators())))
        slopes = {
            g: images.get(g)
            if g.is_Symbol or isinstance(g, Multiplier)
            else total(partial(g, s) * images[s] for s in _leaves(g) if s in images)
            for g in self.generators()
        }
        smooth = Poly(
            (times(monomial, ((g, -1), *factor)), c * exponent * weight)
            for monomial, c in self
            for g, exponent in monomial
            for factor, weight in slopes[g] or ()
        )
        if not any(map(kinks, slopes)):
            return smooth
        steps = ((term(m, c), level) for m, c in self for level in kinks_at_poles(m))
        return smooth + total(f * poly(sp.DiracDelta(g)) * poly(g).derive(images) for f, g in steps)

    def subs(self, values: Mapping[sp.Symbol, Poly]) -> Poly:
        """Replace symbols, all at once."""
        images = {
            g: values[g] if g.is_Symbol else poly(g.xreplace({s: values[s].expr() for s in inside}))
            for g in self.generators()
            if (inside := [s for s in symbols_of(g) if s in values])
        }
        return self.replace(images)

    def replace(self, images: Mapping[sp.Expr, Poly]) -> Poly:
        """Replace generators, all at once."""
        if not images:
            return self
        power = lru_cache(None)(lambda g, exponent: images[g] ** exponent)

        def image(monomial: Monomial, c: Number) -> Poly:
            kept = []
            factors = []
            for g, e in monomial:
                if g not in images:
                    kept.append((g, e))
                    continue
                factor = power(g, e)
                if len(factor) == 1 and UNIT in factor.terms:
                    c *= factor.terms[UNIT]  # a plain number, which is all that a sample point gives
                else:
                    factors.append(factor)
            return reduce(mul, factors, Poly([(frozenset(kept), c)]))

        return total(image(monomial, c) for monomial, c in self)


ZERO = Poly()
ONE = Poly([(UNIT, 1)])


def term(monomial: Monomial, coefficient: Number = 1) -> Poly:
    return Poly([(monomial, coefficient)])


def total(polys: Iterable[Poly]) -> Poly:
    return Poly(item for summand in polys for item in summand)


def dot(first: Iterable[Poly], second: Iterable[Poly]) -> Poly:
    return total(a * b for a, b in zip(first, second, strict=True))


def generator(base: sp.Expr, exponent: Number = 1) -> Poly:
    if not exponent:
        return ONE
    return Poly([(frozenset([(base, exponent)]), 1)]) if base != 0 or exponent < 0 else ZERO


@lru_cache(8192)
def symbols_of(expression: sp.Expr) -> frozenset[sp.Symbol]:
    return frozenset(expression.free_symbols)


@lru_cache(8192)
def _leaves(expression: sp.Expr) -> frozenset[sp.Expr]:
    """Return what an expression can be differentiated by: its symbols, and its multipliers."""
    return symbols_of(expression) | set(nodes(expression))


@lru_cache(8192)
def tree_size(expression: sp.Basic) -> int:
    """Return the nodes of an expression written out as a tree, which is how SymPy walks it."""
    return sum(1 + tree_size(argument) for argument in expression.args)


_text = lru_cache(8192)(str)


def sort_key(monomial: Monomial) -> list[tuple[str, Number]]:
    return sorted((_text(g), exponent) for g, exponent in monomial)


@lru_cache(8192, typed=True)
def poly(expression: sp.Expr) -> Poly:
    """Return an expression, expanded. A float stands for a short fraction that rounds to it."""
    e = sp.sympify(expression)
    if e.is_Float:
        e = exact(e)
    if e.is_Rational:
        return Poly([(UNIT, _number(e))])
    if e.is_Add:
        return total(map(poly, e.args))
    if e.is_Mul:
        return reduce(mul, map(poly, e.args))
    if e.has(sp.Float):
        return poly(e.xreplace({f: exact(f) for f in e.atoms(sp.Float)}))
    if isinstance(e, Multiplier):
        return multiplied(e.symbol, poly(e.argument))
    if isinstance(e, sp.Derivative):
        others = by_divergence(e)
        return generator(e) if others is None else poly(others)
    if e.has(Multiplier):  # a function is differentiated by its multipliers, so they must be in normal form
        normal = e.xreplace({node: poly(node).expr() for node in nodes(e)})
        if normal != e:
            return poly(normal)
    if e.is_Pow:
        whole, rest = e.exp.as_coeff_Add()
        known = poly(e.base) ** _number(whole) if whole else ONE
        return known * generator(sp.Pow(e.base, rest)) if rest != 0 else known
    if isinstance(e, sp.DiracDelta) and len(e.args) == 1 and e.args[0].could_extract_minus_sign():
        return generator(sp.DiracDelta(-e.args[0]))
    if isinstance(e, sp.Piecewise) and is_series(e):
        return poly(e.args[-1].expr)
    if isinstance(e, sp.Piecewise):
        pieces = []
        remaining = ONE
        for value, condition in e.args:
            pieces.append(poly(value) * remaining * _indicator(condition))
            remaining *= _indicator(sp.Not(condition))
        return total(pieces)
    return generator(e)


def multiplied(multiplier: sp.Expr, p: Poly) -> Poly:
    """Return N(p) in normal form: each generator is the symbol's core on a monomial that varies in space."""

    def spatial(monomial: Monomial) -> Monomial:
        return frozenset((g, e) for g, e in monomial if varies_in_space(g))

    def applied(core: sp.Expr, f: sp.Expr) -> Poly:
        if isinstance(f, Multiplier):
            return multiplied(core * f.symbol, poly(f.argument))
        if f == 1:
            return poly(on_constants(core))
        # A derivative of a field has no mean. The directions of space come before that of time.
        _, directions = (f.is_Symbol and locate(f)) or (0, ())
        if directions and directions[0] < (dimension_of_mean(core) or 0):
            return ZERO
        return generator(Multiplier(core, f))

    terms = []
    for constant, directions, core in factored(multiplier):
        averaging = mean_factor(core)
        if averaging is not None:  # then only the value at k = 0 counts
            constant = sp.S.Zero if directions else constant * on_constants(core)
            core = averaging
        slope = _slope(p, *directions)
        if core != 1:
            slope = total(c * applied(core, term(m).expr()) for m, c in slope.collected(spatial).items())
        terms.append(poly(constant) * slope)
    return total(terms)


def passed_through(p: Poly, images: Mapping[sp.Symbol, Poly]) -> Poly:
    """Do as `p.derive` does, for a derivation that commutes with multipliers, as every change
    of the fields does.
    """
    inside = {node for g in p.generators() for node in _leaves(g) if isinstance(node, Multiplier)}
    if is_in_space(images):
        inside = {node for node in inside if not is_mean(node)}
    return p.derive(
        {n: multiplied(n.symbol, passed_through(poly(n.argument), images)) for n in inside} | dict(images)
    )


def is_in_space(images: Mapping[sp.Symbol, object]) -> bool:
    """Tell whether a derivation is a total derivative in space, under which a mean is a constant."""
    return any(s.is_Symbol and s.name.startswith("_x") for s in images)


def _slope(p: Poly, *directions: int) -> Poly:
    for i in directions:
        images = {s: generator(symbol(place[0], *place[1], i)) for s in p.symbols() if (place := locate(s))}
        p = passed_through(p, images | {coordinate(i): ONE})
    return p


def exact(number: sp.Float) -> sp.Rational:
    """Return a short fraction that rounds to the same double, so that the algebra is exact and
    no digit is lost.
    """
    value = float(number)
    if abs(value) == float("inf"):
        raise InputError(f"The number {number} is beyond the range of a double. Rescale it.")
    short = Fraction(value).limit_denominator(10**6)
    return sp.Rational(short if float(short) == value else Fraction(repr(value)))


def _number(value: sp.Rational) -> Number:
    return value.p if value.q == 1 else Fraction(value.p, value.q)


def _indicator(condition: sp.Basic) -> Poly:
    """Return 1 where a condition holds and 0 elsewhere, as a product of generators that each switch once."""
    condition = sp.to_nnf(condition, simplify=False)
    if isinstance(condition, sp.And):
        return reduce(mul, map(_indicator, condition.args))
    if isinstance(condition, sp.Or):
        first, *rest = condition.args
        return _indicator(first) + _indicator(sp.Not(first)) * _indicator(sp.Or(*rest))
    if isinstance(condition, sp.Ne):
        return ONE - _indicator(sp.Not(condition))
    step = sp.Piecewise((1, condition), (0, True))
    return poly(step) if step.is_Number else generator(step)


def _written(monomial: Monomial, coefficient: Number) -> sp.Expr:
    guards = [g.args[0].cond for g, _ in monomial if isinstance(g, sp.Piecewise)]
    value = sp.Mul(
        sp.Rational(coefficient),
        *(g ** sp.Rational(e) for g, e in monomial if not isinstance(g, sp.Piecewise)),
    )
    # A product with the indicator would be NaN wherever the idle branch is.
    return sp.Piecewise((value, sp.And(*guards)), (0, True)) if guards else value


@lru_cache(8192)
def partial(g: sp.Expr, symbol: sp.Symbol) -> Poly:
    """Return ∂g/∂symbol.

    Each jump leaves a δ or a `jump`, so that no law is proved across it by oversight.
    """
    if g.is_Symbol or g.is_Add or g.is_Mul or isinstance(g, Multiplier):
        return poly(g).diff(symbol)
    level = switch(g)
    if level is not None:
        return poly(sp.DiracDelta(level)) * poly(level).diff(symbol)
    if isinstance(g, AppliedUndef | sp.Derivative):
        return poly(g.diff(symbol))
    if isinstance(g, sp.Piecewise):  # an equality, which holds on no region if its sides are analytic
        return generator(jump(g)) if g.args[0].cond.has(*STEPS, *KINKS) else ZERO
    f, taken = (g.args[0], g.args[1:]) if isinstance(g, jump) else (g, ())
    if not all(isinstance(argument, sp.Expr) for argument in f.args):
        return poly(g.diff(symbol)) + generator(jump(g))
    slopes = {k: poly(inner).diff(symbol) for k, inner in enumerate(f.args) if symbol in _leaves(inner)}
    if isinstance(g, jump):
        return total(generator(jump(f, *sorted((*taken, k)))) * slope for k, slope in slopes.items())
    return total(poly(outer(g, k) + singular_part(g, k)) * slope for k, slope in slopes.items())
