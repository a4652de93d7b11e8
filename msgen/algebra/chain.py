"""The chain rule for real expressions. Every derivative that msgen takes comes from `outer`."""

from functools import lru_cache

import sympy as sp

from msgen.algebra.operators import Multiplier

_STEPS = (sp.sign, sp.Heaviside, sp.floor, sp.ceiling)
_JUMPS = (*_STEPS, sp.Piecewise, sp.Mod, sp.frac)


def derivative(expression: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    """Return ∂f/∂s for numerical use: as `partial`, and finite where a modulus such as √(p² + q²) is zero."""
    return _differentiate(sp.sympify(expression), symbol, True)


def partial(expression: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    """Return ∂f/∂s away from the jumps of f, so without DiracDelta.

    Every subexpression is taken to be real.
    """
    return _differentiate(sp.sympify(expression), symbol, False)


@lru_cache(maxsize=1 << 16)
def _differentiate(f: sp.Expr, s: sp.Symbol, guarded: bool) -> sp.Expr:
    if f == s:
        return sp.S.One
    if f.is_Atom or isinstance(f, (*_STEPS, Multiplier)):  # a multiplier is a variable of its own
        return sp.S.Zero
    if isinstance(f, sp.Piecewise):
        return sp.Piecewise(*((_differentiate(value, s, guarded), condition) for value, condition in f.args))
    if not all(isinstance(argument, sp.Expr) for argument in f.args):
        return f.diff(s)
    inner = [_differentiate(argument, s, guarded) for argument in f.args]
    return sp.Add(*(outer(f, k, guarded) * slope for k, slope in enumerate(inner) if slope != 0))


def outer(f: sp.Expr, k: int, guarded: bool = False) -> sp.Expr:
    """Return the derivative of f by its argument number k."""
    argument = f.args[k]
    others = f.args[:k] + f.args[k + 1 :]
    if isinstance(f, _STEPS):
        return sp.S.Zero
    if f.is_Add or isinstance(f, sp.frac):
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
    if isinstance(f, sp.sinc):  # the quotient loses its digits near 0, where the series is exact in doubles
        series = -argument / 3 + argument**3 / 30 - argument**5 / 840 + argument**7 / 45360
        return sp.Piecewise((series, 200 * argument**2 < 1), ((sp.cos(argument) - f) / argument, True))
    dummy = sp.Dummy(real=True)
    return f.func(*f.args[:k], dummy, *f.args[k + 1 :]).diff(dummy).subs(dummy, argument)


def is_series(f: sp.Piecewise) -> bool:
    """Tell whether the first branch is only the series that `outer` puts in for the last."""
    (_, near) = f.args[0]
    (whole, _) = f.args[-1]
    bounds = (1 - 200 * g.args[0] ** 2 for g in whole.atoms(sp.sinc) if hasattr(near, "gts"))
    return any(sp.cancel((near.gts - near.lts) / bound).is_number for bound in bounds)


def _is_modulus(base: sp.Expr) -> bool:
    """Tell whether the base is a sum of squares, so that its slope vanishes wherever it does."""
    return bool(base.is_Add and base.is_nonnegative and not base.is_positive)


def may_jump(expression: sp.Basic, *symbols: sp.Symbol) -> bool:
    """Tell whether a derivative by one of the symbols may hold a δ, which `partial` leaves out."""
    return any(step.has(*symbols) for step in expression.atoms(*_JUMPS))
