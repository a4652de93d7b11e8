"""Where an expression may fail to be smooth. Whatever is not known here to be smooth is taken to jump.

Steps and kinks, such as sign(f) and |f|, have exact derivatives with a δ(f). A pole, or the end of a root's
range, is no jump: formulas hold wherever they are finite. But a pole can make a jump out of something else,
as in x/|x| and atan(1/x), and so can a root of something that only touches zero. Those, branch cuts, and the
functions that are not listed here leave a `jump` in their derivatives.
"""

import itertools
from collections.abc import Collection
from functools import lru_cache
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from msgen.algebra.jet import is_parameter
from msgen.algebra.operators import Multiplier
from msgen.algebra.tables import Tabulated

STEPS = (sp.sign, sp.Heaviside, sp.floor, sp.ceiling, sp.frac, sp.Mod, sp.Piecewise)
KINKS = (sp.Abs, sp.Max, sp.Min)
_BOUNDED = (sp.sin, sp.cos, sp.tanh, sp.sech, sp.erf, sp.sinc)
_ENTIRE = (
    *_BOUNDED, sp.exp, sp.sinh, sp.cosh, sp.atan, sp.asinh, sp.erfc, sp.erfi, sp.Si, sp.Shi, sp.fresnels,
    sp.fresnelc, sp.airyai, sp.airybi, sp.airyaiprime, sp.airybiprime,
)  # fmt: skip
_UNKNOWN = (AppliedUndef, sp.Derivative, Tabulated, Multiplier)  # these stand for smooth functions
_WITH_POLES = (
    sp.log, sp.tan, sp.cot, sp.sec, sp.csc, sp.coth, sp.csch, sp.atanh, sp.acoth, sp.gamma, sp.loggamma,
    sp.polygamma, sp.Ei, sp.Ci, sp.bessely, sp.besselk, sp.erfinv, sp.elliptic_k,
)  # fmt: skip
_MOST_TO_FACTOR = 120  # operations


class jump(sp.Function):
    """jump(f, k, ...): the unknown singular part of the derivative of f by those of its arguments."""


def is_singular(g: sp.Expr) -> bool:
    """Tell whether a generator is zero away from some surface."""
    return isinstance(g, sp.DiracDelta | jump)


def is_constant(f: sp.Basic) -> bool:
    return all(map(is_parameter, f.free_symbols))


def switch(g: sp.Expr) -> sp.Expr | None:
    """Return, for the indicator of an inequality, the expression that is positive where it holds."""
    if not isinstance(g, sp.Piecewise):
        return None
    condition = g.args[0].cond
    return condition.gts - condition.lts if hasattr(condition, "gts") else None


def singular_part(g: sp.Expr, k: int) -> sp.Expr:
    """Return what `chain.outer` leaves out of the derivative of g by its argument number k."""
    if _hides_a_jump(g) or isinstance(g, sp.floor | sp.ceiling | sp.frac | sp.Mod):
        return jump(g, k)
    if isinstance(g, sp.sign | sp.Heaviside):
        return sp.DiracDelta(g.args[0]) * (2 if isinstance(g, sp.sign) else 1)
    return sp.S.Zero


def kinks_at_poles(powers: Collection[tuple[sp.Expr, Any]]) -> set[sp.Expr]:
    """Return the levels at which a pole in this product may turn a kink into a jump, as in x/|x|."""
    singular = (g for g, e in powers if may_blow_up(g) or (e < 0 and may_vanish(g)))
    symbols = {s for g in singular for s in g.free_symbols if not is_parameter(s)}
    return {level for g, _ in powers for level in kinks(g) if symbols & level.free_symbols}


@lru_cache(8192)
def _hides_a_jump(f: sp.Expr) -> bool:
    """Tell whether the function at the top of f may jump in a way that its derivative's δ does
    not account for.
    """
    if isinstance(f, (*_UNKNOWN, sp.log, sp.DiracDelta)):
        return False
    if f.is_Pow:
        return not has_smooth_roots(f.base) or may_blow_up(f.exp)
    if isinstance(f, sp.asin | sp.acos | sp.acosh):
        return not has_smooth_roots(1 - f.args[0] ** 2)
    if isinstance(f, sp.LambertW):
        return not has_smooth_roots(1 + sp.E * f.args[0])
    return not (_is_entire(f) or isinstance(f, STEPS + KINKS + _WITH_POLES)) or any(map(may_blow_up, f.args))


def _is_entire(f: sp.Basic) -> bool:
    return isinstance(f, _ENTIRE) or (isinstance(f, sp.besselj | sp.besseli) and bool(f.order.is_integer))


@lru_cache(8192)
def may_blow_up(f: sp.Basic) -> bool:
    """Tell whether f may be unbounded along a surface."""
    if f.is_Atom or isinstance(f, _UNKNOWN) or is_constant(f):
        return False
    if isinstance(f, sp.log) or (f.is_Pow and not f.exp.is_nonnegative):
        pole = may_vanish(f.args[0])
    else:
        pole = isinstance(f, _WITH_POLES + (sp.besselj, sp.besseli)) and not _is_entire(f)
    return pole or any(map(may_blow_up, f.args))


def poles(f: sp.Basic) -> set[sp.Expr]:
    """Return f's divisors and arguments of logarithms that can be zero, and its functions with poles."""
    if f.is_Atom or isinstance(f, _UNKNOWN):
        return set()
    own = set()
    if isinstance(f, sp.log) or (f.is_Pow and not f.exp.is_nonnegative):
        base = f.args[0].args[0] if isinstance(f.args[0], sp.Abs) else f.args[0]
        own = set() if _never_zero(base) else {base}
    elif isinstance(f, _WITH_POLES):
        own = {f}
    return own.union(*map(poles, f.args))


@lru_cache(8192)
def may_vanish(f: sp.Expr) -> bool:
    """Tell whether f may be zero along a surface.

    A sum of two squares is zero on too little to separate sides.
    """
    if f.is_Mul or f.is_Pow or isinstance(f, sp.Abs):
        return any(map(may_vanish, f.args if f.is_Mul else f.args[:1])) or may_blow_up(f)
    terms = [term.as_coeff_Mul()[1] for term in sp.Add.make_args(f)]
    squared = {term.base for term in terms if term.is_Pow and term.base.is_Symbol and term.exp.is_positive}
    return not _never_zero(f) and not (len(squared) > 1 and all(term.is_nonnegative for term in f.args))


def _never_zero(f: sp.Expr) -> bool:
    if is_constant(f) or f.is_positive or f.is_negative:
        return True
    level, waves = f.as_coeff_Add()
    sizes, shapes = zip(*(term.as_coeff_Mul() for term in sp.Add.make_args(waves)), strict=True)
    return all(isinstance(shape, _BOUNDED) for shape in shapes) and bool(abs(level) > sum(map(abs, sizes)))


@lru_cache(8192)
def has_smooth_roots(f: sp.Expr) -> bool:
    """Tell whether √f is smooth wherever it is real, as it is if f changes sign at its zeros.

    |g| has its δ.
    """
    if f.is_Symbol or isinstance(f, sp.Abs) or not (may_vanish(f) or may_blow_up(f)):
        return True
    if isinstance(f, sp.Max | sp.Min):
        return all(map(has_smooth_roots, f.args))
    return sp.count_ops(f) <= _MOST_TO_FACTOR and all(map(_has_simple_zeros, sp.together(f).as_numer_denom()))


def _has_simple_zeros(f: sp.Expr) -> bool:
    """Tell whether f is a square-free polynomial in symbols and at most one smooth function."""
    if not may_vanish(f):
        return True
    functions = {g for g in f.atoms(sp.Function, sp.Pow) if not (is_constant(g) or g.is_polynomial())}
    if len(functions) > 1 or not all(_is_entire(g) or isinstance(g, _UNKNOWN) for g in functions):
        return False
    plain = f.xreplace({g: sp.Dummy() for g in functions})
    slopes = [plain.diff(s) for s in plain.free_symbols & f.free_symbols if plain.is_polynomial(s)]
    return is_constant(sp.gcd_list([plain, *slopes]))


@lru_cache(8192)
def kinks(f: sp.Basic) -> frozenset[sp.Expr]:
    """Return the expressions at whose zeros f has a kink. That of log|g| is lost in its pole."""
    if f.is_Atom or isinstance(f, _UNKNOWN + STEPS):
        return frozenset()
    if isinstance(f, sp.log) and isinstance(f.args[0], sp.Abs):
        return kinks(f.args[0].args[0])
    own = [a - b for a, b in itertools.combinations(f.args, 2)] if isinstance(f, sp.Max | sp.Min) else []
    return frozenset(f.args if isinstance(f, sp.Abs) else own).union(*map(kinks, f.args))


def is_continuous(f: sp.Basic, variables: frozenset[sp.Symbol]) -> bool:
    """Tell whether f is finite and continuous for all real values of the variables."""
    if f.is_Atom or not f.free_symbols & variables:
        return True
    if isinstance(f, Multiplier):
        return is_continuous(f.argument, variables)
    if f.is_Pow:
        whole = f.exp.is_nonnegative and (f.exp.is_integer or f.base.is_nonnegative)
        finite = whole or f.base.is_positive or (f.exp.is_integer and _never_zero(f.base))
    elif isinstance(f, sp.log):
        finite = f.args[0].is_positive
    else:
        finite = f.is_Add or f.is_Mul or _is_entire(f) or isinstance(f, KINKS)
    return bool(finite) and all(is_continuous(argument, variables) for argument in f.args)
