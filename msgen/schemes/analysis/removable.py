"""Terms such as ψ log|ψ|², which tend to 0 with their fields but are not numbers at 0 itself."""

from collections.abc import Collection
from functools import lru_cache

import numpy as np
import sympy as sp

from msgen.algebra.evaluate import Values
from msgen.algebra.jet import Jet
from msgen.errors import InputError


@lru_cache(maxsize=1024)
def continued(expression: sp.Expr, jet: Jet) -> sp.Expr:
    """Return the expression with each such term given its limit. A true singularity is left to fail."""
    moduli = _moduli(expression, jet)
    if not moduli:
        return expression
    if not expression.is_Add and all(_vanishes(expression, jet.variables(modulus)) for modulus in moduli):
        at_zero = sp.Or(*(sp.Eq(modulus, 0, evaluate=False) for modulus in moduli))
        return sp.Piecewise((0, at_zero), (expression, True))
    if expression.is_Add or expression.is_Mul:
        return expression.func(*(continued(argument, jet) for argument in expression.args))
    return expression


def _moduli(expression: sp.Expr, jet: Jet) -> list[sp.Expr]:
    """Return what stands in a logarithm or a denominator, and is zero only where all its fields are."""
    if expression.is_Piecewise:  # it has its own cases
        return []
    moduli = {modulus for argument in expression.args for modulus in _moduli(argument, jet)}
    has_pole = isinstance(expression, sp.log) or (expression.is_Pow and expression.exp.is_negative)
    if has_pole and _is_modulus(expression.args[0], jet):
        moduli.add(expression.args[0])
    return sorted(moduli, key=sp.default_sort_key)


def _is_modulus(e: sp.Expr, jet: Jet) -> bool:
    """Tell whether e is made of fields by positive powers, constant factors and sums of squares."""
    if isinstance(e, sp.Abs) or (e.is_Pow and e.exp.is_positive):
        return _is_modulus(e.args[0], jet)
    if e.is_Mul:
        factors = [factor for factor in e.args if jet.variables(factor)]
        return len(factors) == 1 and _is_modulus(factors[0], jet)
    if e.is_Add:
        squares = (term.as_independent(*jet.variables(term), as_Add=False) for term in e.args)
        return all(not c.is_negative and f.is_nonnegative and _is_modulus(f, jet) for c, f in squares)
    return e in jet.variables(e)


def _vanishes(expression: sp.Expr, fields: Collection[sp.Symbol]) -> bool:
    """Tell whether the expression falls like a power as these fields go to 0, along several rays."""
    random = np.random.RandomState(0)
    sizes = np.array([[1e-10], [1e-50]])
    values = {symbol: random.uniform(0.3, 0.9, 4) for symbol in sorted(expression.free_symbols, key=str)}
    values |= {symbol: values[symbol] * sizes for symbol in fields}
    try:
        with np.errstate(all="ignore"):
            near, nearer = np.abs(Values(values)(expression))
    except InputError:
        return False
    return bool((nearer <= 1e-3 * near).all())
