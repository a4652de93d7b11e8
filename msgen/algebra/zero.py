"""Decide whether a Poly is zero: True by an identity, False by a point at which it is not, or None."""

import itertools
from collections import defaultdict
from collections.abc import Iterable
from functools import lru_cache

import sympy as sp

from msgen.algebra.budget import within
from msgen.algebra.jet import is_parameter
from msgen.algebra.operators import Multiplier, nodes, normalised
from msgen.algebra.polynomial import (
    UNIT,
    ZERO,
    Monomial,
    Number,
    Poly,
    generator,
    poly,
    times,
    total,
)
from msgen.algebra.smoothness import STEPS, is_constant, is_singular, may_blow_up, switch
from msgen.algebra.witness import nonzero_at

_POINTS = 8
_MOST_TERMS = 400  # beyond these SymPy's rewriting can take minutes, and None is the better answer
_MOST_SWITCHES = 4
_MOST_TO_FACTOR = 20  # operations
_WORK_FOR_A_DENOMINATOR = 3_000_000


def vanishes(p: Poly) -> bool | None:
    """Tell whether p is zero for all values of its symbols, apart from sets of measure zero."""
    if not p:
        return True
    if all(g.is_Symbol for g in p.generators()):
        return False
    p = settle(p)
    regular = without_deltas(p)
    if nonzero_at(regular, 0):  # one sample spares most expressions the cost of a common denominator
        return False
    if not p.is_local():  # one symbol may have come to be written in two ways
        p = poly(p.expr().replace(lambda e: isinstance(e, Multiplier), normalised))
        regular = without_deltas(p)
    cleared = within(_WORK_FOR_A_DENOMINATOR, lambda: clear_sums(p))
    if cleared is not None and not cleared:
        return True
    if any(nonzero_at(regular, point) for point in range(1, _POINTS)):
        return False
    small = cleared is not None and len(cleared) <= _MOST_TERMS
    return (small and len(regular) == len(p) and _identity(p.expr())) or None


def is_zero(expression: sp.Expr) -> bool:
    """Return True only if algebra shows that the expression is zero.

    Samples spare most the cost of expanding.
    """
    if expression.is_Atom:
        return bool(expression.is_zero)
    whole = generator(expression)
    return not any(nonzero_at(whole, point) for point in range(4)) and bool(vanishes(poly(expression)))


def all_vanish(polys: Iterable[Poly]) -> bool:
    return all(vanishes(p) for p in polys)


def without_deltas(p: Poly) -> Poly:
    """Return p away from the surfaces on which something in it jumps."""
    deltas = {g for g in p.generators() if is_singular(g)}
    return p.where(lambda monomial: all(g not in deltas for g, _ in monomial)) if deltas else p


def settle(p: Poly) -> Poly:
    """Drop each f·δ(g) in which f is zero on g = 0, as it is for the jump of a continuous function."""
    for delta in p.generators():
        if isinstance(delta, sp.DiracDelta) and len(delta.args) == 1:
            terms = p.where(lambda monomial, delta=delta: (delta, 1) in monomial)  # type: ignore[misc]
            weight = terms * generator(delta, -1)
            if len(without_deltas(weight)) == len(weight) and _zero_on(weight, delta.args[0]):
                p -= terms
    return p


def _zero_on(weight: Poly, level: sp.Expr) -> bool:
    """Tell whether the weight tends to zero from both sides of the surface on which the level is zero."""
    sheets = _sheets(level)
    return is_multiple(weight, poly(level)) if sheets is None else all(_zero_at(weight, *s) for s in sheets)


@lru_cache(1024)
def _sheets(level: sp.Expr) -> list[tuple[sp.Expr, sp.Symbol, Poly]] | None:
    """Return simple factors that hold all the zeros of the level, each with a symbol and its value there."""
    for s in sorted(level.free_symbols, key=str):
        if is_parameter(s):
            continue
        slope = poly(level).diff(s)
        if slope and all(map(is_parameter, slope.symbols())):
            return [(level, s, poly(s) - poly(level) * slope**-1)]
    sizes = level.atoms(sp.Abs)
    if len(sizes) == 1:
        pieces = [level.xreplace({size: side * size.args[0]}) for size in sizes for side in (1, -1)]
    elif level.is_polynomial() and sp.count_ops(level) <= _MOST_TO_FACTOR:
        pieces = [f for f, n in sp.factor_list(level)[1] for _ in range(n) if not is_constant(f)]
    else:
        return None
    if len(set(pieces)) < max(len(pieces), 2):
        return None
    found = [sheets for sheets in map(_sheets, pieces) if sheets is not None]
    return sum(found, []) if len(found) == len(pieces) else None


def _zero_at(weight: Poly, level: sp.Expr, s: sp.Symbol, value: Poly) -> bool:
    onto = {s: value}
    distance = (level, -level, sp.Abs(level))

    def near(monomial: Monomial) -> Monomial:
        """Return the powers and logarithms of the distance from the surface."""
        return frozenset(
            (g, e) for g, e in monomial if (g.args[0] if g.is_Pow or g.func is sp.log else g) in distance
        )

    def misses(f: sp.Expr) -> bool:
        value = poly(f).subs(onto)
        return not value.expr().has(sp.nan, sp.zoo, sp.oo, -sp.oo) and vanishes(value) is False

    groups = weight.collected(near)
    for powers, rest in groups.items():
        # A power with a symbol for its exponent is zero there, unless something is divided by zero.
        order = sum(e * (sp.oo if g.is_Pow and g.exp.free_symbols else g in distance) for g, e in powers)
        poles = {g for monomial in rest.terms for g, e in monomial if e < 0 or may_blow_up(g)}
        if (powers and order <= 0) or not all(map(misses, poles)):
            return False
    # A step on the same surface may have any value there.
    rest = groups.get(UNIT, ZERO)
    steps = {step for g in rest.generators() for step in g.atoms(*STEPS)}
    unknown = {step: sp.Dummy(real=True) for step in steps if not all(map(misses, _levels(step)))}
    return bool(vanishes(rest.replace({g: poly(g.xreplace(unknown)) for g in rest.generators()}).subs(onto)))


def _levels(step: sp.Expr) -> list[sp.Expr]:
    """Return expressions among whose zeros the step's jumps lie."""
    if isinstance(step, sp.Piecewise):
        return [relation.lhs - relation.rhs for relation in step.atoms(sp.Rel)]
    if isinstance(step, sp.sign | sp.Heaviside):
        return [step.args[0]]
    return [sp.sin(sp.pi * step.args[0] / sp.Mul(*step.args[1:]))]


def is_multiple(p: Poly, factor: Poly) -> bool:
    """Tell whether both are polynomials in symbols, and the factor divides p."""
    plain = all(g.is_Symbol for g in p.generators() | factor.generators())
    return plain and len(p) <= _MOST_TERMS and not sp.denom(sp.cancel(p.expr() / factor.expr())).free_symbols


def clear_sums(p: Poly) -> Poly:
    """Return p times its denominators, with every whole power of a sum or a product multiplied out."""
    compound = (g for g in p.generators() if g.is_Add or g.is_Mul or g.is_Pow or g.is_Rational)
    for base in sorted(compound, key=sp.default_sort_key):
        groups: dict[int, list[tuple[Monomial, Number]]] = defaultdict(list)
        for monomial, c in p:
            whole = dict(monomial).get(base, 0) // 1
            groups[whole].append((times(monomial, [(base, -whole)]), c))
        lowest = min(groups, default=0)
        p = total(Poly(terms) * poly(base) ** (whole - lowest) for whole, terms in groups.items())
    return p


def _identity(expression: sp.Expr) -> bool:
    """Tell whether an expression is zero on each side of each of its kinks."""
    signs: dict[sp.Expr, sp.Symbol] = {}
    # The kinks of a multiplier's symbol are not those of its value.
    expression = expression.xreplace({node: sp.Dummy(real=True) for node in nodes(expression)})

    def sign(level: sp.Expr) -> sp.Expr:
        level = sp.expand(level)
        if level.could_extract_minus_sign():
            return -sign(-level)
        return signs.setdefault(level, sp.Dummy())

    def smooth(e: sp.Expr) -> sp.Expr:
        if isinstance(e, sp.Piecewise):
            p = poly(e)
            levels = {g: switch(g) for g in p.generators()}
            steps = {g: (1 + sign(level)) / 2 for g, level in levels.items() if level is not None}
            return sp.Add(*(sp.Rational(c) * sp.Mul(*(steps.get(g, g) ** k for g, k in m)) for m, c in p))
        first, *rest = e.args
        if isinstance(e, sp.Max | sp.Min):
            other = smooth(e.func(*rest)) if len(rest) > 1 else rest[0]
            gap = sign(first - other) * (first - other)
            return (first + other + (gap if isinstance(e, sp.Max) else -gap)) / 2
        s = sign(first)
        return {sp.Abs: s * first, sp.sign: s, sp.Heaviside: (1 + s) / 2}[e.func]

    kinds = (sp.Abs, sp.sign, sp.Heaviside, sp.Max, sp.Min, sp.Piecewise)
    steps = expression.atoms(sp.sign, sp.Heaviside, sp.Piecewise)
    if any(level.has(*kinds) and not _is_steep(level) for step in steps for level in _levels(step)):
        return False  # as in sign(max(x, 0)), which takes its middle value on a whole region
    expression = expression.replace(lambda e: isinstance(e, kinds), smooth)
    return len(signs) <= _MOST_SWITCHES and all(
        _smooth_identity(expression.xreplace(dict(zip(signs.values(), sides, strict=True))))
        for sides in itertools.product((sp.S.One, -sp.S.One), repeat=len(signs))
    )


def _is_steep(level: sp.Expr) -> bool:
    """Tell whether the level is a number plus a multiple of |z|, which is constant on no region."""
    _, rest = level.as_coeff_Add()
    size = rest.as_coeff_Mul()[1]
    return isinstance(size, sp.Abs) and size.args[0].is_Symbol


def _smooth_identity(expression: sp.Expr) -> bool:
    # Expanding turns exp(2u) and exp(u)² into one generator; I² = −1 is applied on the way back to SymPy.
    for _ in range(2):
        expression = clear_sums(poly(sp.expand(expression.rewrite(sp.exp), multinomial=False))).expr()
    return expression == 0
