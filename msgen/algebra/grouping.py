"""A Poly as a short SymPy expression, for the reader."""

from collections import defaultdict
from collections.abc import Hashable

import sympy as sp

from msgen.algebra.calculus import field_part
from msgen.algebra.jet import locate
from msgen.algebra.polynomial import Monomial, Poly, term

_MOST_TERMS = 150  # a longer expression is left expanded
_MOST_TO_FACTOR = 24
_MOST_SYMBOLS = 6  # SymPy factors in dense form, at a cost that is exponential in these
_HIGHEST_DEGREE = 8


def grouped(p: Poly) -> sp.Expr:
    """Return the shortest of: expanded, collected as (a + b sin x) uₓ, and with squares found,
    as κ(p² + q²)².
    """
    if len(p) > _MOST_TERMS or any(isinstance(g, sp.Piecewise) for g in p.generators()):
        return p.expr()
    kinds: dict[Hashable, Poly] = defaultdict(Poly)
    for monomial, c in p:
        kinds[_kind(monomial)] += term(monomial, c)
    collected = sp.Add(*(_signed(c.expr()) * term(m).expr() for m, c in p.collected(field_part).items()))
    factored = sp.Add(*map(_factored, kinds.values()))
    return min(p.expr(), collected, factored, key=sp.count_ops)


def _signed(e: sp.Expr) -> sp.Expr:
    """Return −(a + b) for −a − b, with the sign kept outside by the factor that follows."""
    negative = e.is_Add and all(a.could_extract_minus_sign() for a in e.args)
    return sp.Mul(-1, -e, evaluate=False) if negative else e


def _kind(monomial: Monomial) -> Hashable:
    """Terms of one kind have the same coefficient, up to a number, the same degree and the same order."""
    powers = [(place[1], e) for g, e in monomial if g.is_Symbol and (place := locate(g))]
    rest = frozenset((g, e) for g, e in monomial if not (g.is_Symbol and locate(g)))
    return rest, sum(e for _, e in powers), sum(len(J) * e for J, e in powers)


def _factored(group: Poly) -> sp.Expr:
    plain = all(g.is_Symbol and e % 1 == 0 and 0 < e <= _HIGHEST_DEGREE for m in group.terms for g, e in m)
    if not plain or not 1 < len(group) <= _MOST_TO_FACTOR:
        return group.expr()
    common = sp.factor_terms(group.expr())
    factors = [f if len(f.free_symbols) > _MOST_SYMBOLS else sp.factor(f) for f in sp.Mul.make_args(common)]
    return min(group.expr(), common, sp.Mul(*factors), key=sp.count_ops)
