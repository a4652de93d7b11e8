"""Real and imaginary parts of expressions whose symbols are all real, so that only I is imaginary.

SymPy's own `as_real_imag` allows for sqrt(u) and log(u) being complex, and multiplies everything out.
"""

import sympy as sp

from msgen.algebra.operators import Multiplier
from msgen.algebra.zero import is_zero

Pair = tuple[sp.Expr, sp.Expr]


def real_parts(expression: sp.Expr) -> Pair:
    """Return (Re f, Im f). The second is exactly 0 if f is real."""
    real, imaginary = _split(expression)
    return real, sp.S.Zero if is_zero(imaginary) else imaginary


def _split(f: sp.Expr) -> Pair:
    if not f.has(sp.I) or isinstance(f, Multiplier):
        return f, sp.S.Zero
    if f is sp.I:
        return sp.S.Zero, sp.S.One
    if f.is_Add:
        real, imaginary = zip(*map(_split, f.args), strict=True)
        return sp.Add(*real), sp.Add(*imaginary)
    if f.is_Mul or (f.is_Pow and f.exp.is_Integer):
        return _product(f)
    if isinstance(f, sp.Piecewise):
        branches = [(_split(value), condition) for value, condition in f.args]
        first, second = ([(pair[k], condition) for pair, condition in branches] for k in (0, 1))
        return sp.Piecewise(*first), sp.Piecewise(*second)
    pairs = [real_parts(argument) for argument in f.args]
    if all(imaginary == 0 for _, imaginary in pairs):
        return f.func(*(real for real, _ in pairs)), sp.S.Zero
    dummies = [(sp.Dummy(real=True), sp.Dummy(real=True) if b != 0 else sp.S.Zero) for _, b in pairs]
    values = dict(zip(sp.flatten(dummies), sp.flatten(pairs), strict=True))
    real, imaginary = (
        part.replace(sp.arg, lambda w: sp.atan2(sp.im(w), sp.re(w))).xreplace(values)
        for part in f.func(*(a + sp.I * b for a, b in dummies)).as_real_imag()
    )
    return real, imaginary


def _product(f: sp.Expr) -> Pair:
    """Conjugate factors are paired first, so that ψ²ψ̄² stays (p² + q²)²."""
    powers: dict[Pair, int] = {}
    scale = sp.S.One
    for factor in sp.Mul.make_args(f):
        base, n = factor.args if factor.is_Pow and factor.exp.is_Integer else (factor, 1)
        a, b = _split(base)
        if b == 0:
            scale *= a**n
            continue
        if n < 0:
            scale = scale * (a**2 + b**2) ** n
            b = -b
            n = -n
        paired = min(int(n), powers.get((a, -b), 0))
        scale *= (a**2 + b**2) ** paired
        powers[a, -b] = powers.get((a, -b), 0) - paired
        powers[a, b] = powers.get((a, b), 0) + int(n) - paired
    real = sp.S.One
    imaginary = sp.S.Zero
    for (a, b), n in powers.items():
        for _ in range(n):
            real, imaginary = real * a - imaginary * b, real * b + imaginary * a
            if n > 2:  # nesting would double the size with each factor
                real = sp.expand_mul(real)
                imaginary = sp.expand_mul(imaginary)
    return scale * real, scale * imaginary
