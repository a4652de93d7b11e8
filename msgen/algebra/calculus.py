"""Derivatives of real expressions in jet symbols, and the little algebra that goes with them.

Direction number `jet.dimension` is time. An action holds such derivatives, and a Structure never does.
"""

import random
from collections import defaultdict
from collections.abc import Collection
from functools import lru_cache

import sympy as sp

from msgen.algebra.jet import Jet

_STEPS = (sp.sign, sp.Heaviside, sp.floor, sp.ceiling)
_JUMPS = (*_STEPS, sp.Piecewise, sp.Mod, sp.frac)
_MOST_TO_SIMPLIFY = 200  # operations; beyond these SymPy's simplify can take minutes


def derivative(expression: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    """∂f/∂s for numerical use: as `partial`, and finite where a modulus such as √(p² + q²) is zero."""
    return _differentiate(sp.sympify(expression), symbol, True)


def partial(expression: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    """∂f/∂s away from the jumps of f, so without DiracDelta. Every subexpression is taken to be real."""
    return _differentiate(sp.sympify(expression), symbol, False)


@lru_cache(maxsize=1 << 16)
def _differentiate(f: sp.Expr, s: sp.Symbol, guarded: bool) -> sp.Expr:
    if f == s:
        return sp.S.One
    if f.is_Atom or isinstance(f, _STEPS):
        return sp.S.Zero
    if isinstance(f, sp.Piecewise):
        return sp.Piecewise(*((_differentiate(value, s, guarded), condition) for value, condition in f.args))
    if not all(isinstance(argument, sp.Expr) for argument in f.args):
        return f.diff(s)
    inner = [_differentiate(argument, s, guarded) for argument in f.args]
    return sp.Add(*(_outer(f, k, guarded) * slope for k, slope in enumerate(inner) if slope != 0))


def _outer(f: sp.Expr, k: int, guarded: bool) -> sp.Expr:
    """The derivative of f by its argument number k."""
    argument, others = f.args[k], f.args[:k] + f.args[k + 1 :]
    if f.is_Add:
        return sp.S.One
    if f.is_Mul:
        return sp.Mul(*others)
    if f.is_Pow and k == 0:
        power = argument ** (f.exp - 1)  # SymPy's own bᵉ/b is 0/0 at b = 0
        if guarded and _is_modulus(argument) and not (f.exp - 1).is_nonnegative and not f.exp.is_negative:
            power = sp.Piecewise((0, sp.Eq(argument, 0, evaluate=False)), (power, True))
        return f.exp * power
    if f.is_Pow:
        return f * sp.log(f.base)
    if isinstance(f, sp.Abs):
        return sp.sign(argument)
    if isinstance(f, sp.Max | sp.Min):
        gap = argument - f.func(*others)
        return sp.Heaviside(gap if isinstance(f, sp.Max) else -gap)
    if isinstance(f, sp.Mod):
        return sp.S.One if k == 0 else -sp.floor(f.args[0] / argument)
    if isinstance(f, sp.frac):
        return sp.S.One
    if isinstance(f, sp.sinc):  # the quotient loses its digits near 0, where the series is exact in doubles
        series = -argument / 3 + argument**3 / 30 - argument**5 / 840 + argument**7 / 45360
        return sp.Piecewise((series, 200 * argument**2 < 1), ((sp.cos(argument) - f) / argument, True))
    dummy = sp.Dummy(real=True)
    return f.func(*f.args[:k], dummy, *f.args[k + 1 :]).diff(dummy).subs(dummy, argument)


def _is_modulus(base: sp.Expr) -> bool:
    """Whether the base is a sum of squares, so that its slope vanishes wherever it does."""
    return bool(base.is_Add and base.is_nonnegative and not base.is_positive)


def may_jump(expression: sp.Basic, *symbols: sp.Symbol) -> bool:
    """Whether a derivative by one of the symbols may hold a δ, which `partial` leaves out."""
    return any(step.has(*symbols) for step in expression.atoms(*_JUMPS))


def total_derivative(expression: sp.Expr, jet: Jet, *directions: int) -> sp.Expr:
    """Dᵢf = ∂f/∂xⁱ + Σ z_{J,i} ∂f/∂z_J, once for each of the directions."""
    for i in directions:
        chain = (
            jet.symbol(a, *J, i) * partial(expression, s) for s, (a, J) in jet.variables(expression).items()
        )
        expression = sp.Add(partial(expression, (*jet.x, jet.t)[i]), *chain)
    return expression


def euler(lagrangian: sp.Expr, jet: Jet, field: int) -> sp.Expr:
    """δL/δz = Σ_J (−D)_J ∂L/∂z_J."""
    return sp.Add(
        *(
            (-1) ** len(J) * total_derivative(partial(lagrangian, s), jet, *J)
            for s, (a, J) in jet.variables(lagrangian).items()
            if a == field
        )
    )


def collect(expression: sp.Expr, variables: Collection[sp.Symbol]) -> dict[sp.Expr, sp.Expr]:
    """The expression as Σ coefficient · monomial, multiplied out only as far as the variables require.

    No coefficient holds a variable. A function of the variables, such as sin(v), counts as a monomial.
    """
    terms = _collect(expression, set(variables))
    return {m: c for m, c in terms.items() if c != 0 and (m == 1 or not is_zero(c))}


def _collect(expression: sp.Expr, variables: set[sp.Symbol]) -> dict[sp.Expr, sp.Expr]:
    if not expression.free_symbols & variables:
        return {sp.S.One: expression}
    if expression.is_Add:
        return _summed([item for term in expression.args for item in _collect(term, variables).items()])
    if isinstance(expression, sp.Piecewise) and not any(c.has(*variables) for _, c in expression.args):
        branches = [(_collect(value, variables), condition) for value, condition in expression.args]
        monomials = dict.fromkeys(monomial for terms, _ in branches for monomial in terms)
        return {m: sp.Piecewise(*((terms.get(m, 0), c) for terms, c in branches)) for m in monomials}
    if expression.is_Mul:
        factors = [_collect(factor, variables) for factor in expression.args]
    elif expression.is_Pow and expression.exp.is_Integer and expression.exp > 0:
        factors = [_collect(expression.base, variables)] * int(expression.exp)
    else:
        return {expression: sp.S.One}
    product = factors[0]
    for factor in factors[1:]:
        product = _summed([(m * n, a * b) for m, a in product.items() for n, b in factor.items()])
    return product


def _summed(terms: list[tuple[sp.Expr, sp.Expr]]) -> dict[sp.Expr, sp.Expr]:
    groups = defaultdict(list)
    for monomial, coefficient in terms:
        groups[monomial].append(coefficient)
    return {monomial: sp.Add(*coefficients) for monomial, coefficients in groups.items()}


def is_zero(expression: sp.Expr) -> bool:
    """True only if algebra shows that the expression is identically zero."""
    if expression.is_Atom:
        return bool(expression.is_zero)
    if _nonzero_somewhere(expression):
        return False
    if expression.has(sp.Piecewise) and (conditions := expression.atoms(sp.Rel)):
        condition = min(conditions, key=sp.default_sort_key)
        cases = ({condition: truth, ~condition: ~truth} for truth in (sp.true, sp.false))
        values = [expression.xreplace(case) for case in cases]
        values = [value for value in values if value is not sp.nan]  # no branch applies
        return bool(values) and all(map(is_zero, values))
    expanded = sp.expand(expression)
    if expanded == 0 or sp.expand(sp.together(expanded).as_numer_denom()[0]) == 0:
        return True
    if sp.count_ops(expanded) > _MOST_TO_SIMPLIFY:
        return sp.powsimp(expanded) == 0
    return sp.expand(expanded.rewrite(sp.exp)) == 0 or sp.simplify(expanded) == 0


def _nonzero_somewhere(expression: sp.Expr) -> bool:
    """Sampling spares most expressions the cost of being expanded. Round-off differs between precisions."""
    for scale in (1, -1, 20, -20):
        point = {s: scale * random.Random(s.name).uniform(0.1, 0.9) for s in expression.free_symbols}
        try:
            coarse, fine = (
                expression.xreplace({s: sp.Float(value, digits) for s, value in point.items()}).evalf(digits)
                for digits in (30, 60)
            )
            if abs(complex(coarse / fine) - 1) < 1e-10:
                return True
        except (ArithmeticError, TypeError, ValueError):  # the point is out of the expression's range
            continue
    return False


def tidy(expression: sp.Expr) -> sp.Expr:
    """A quotient in lowest terms."""
    if expression.has(sp.Piecewise):  # SymPy takes a power inside, so that P/P does not cancel
        expression = sp.piecewise_fold(expression)
    return expression if expression.is_Atom else sp.factor_terms(sp.cancel(expression))


def shortest(expression: sp.Expr) -> sp.Expr:
    """The expression as it is, multiplied out, or in lowest terms, whichever reads best."""
    return min(expression, sp.expand(expression), tidy(expression), key=sp.count_ops)
