"""The real and imaginary parts of a multiplier's symbol, as expressions that hold no I.

Powers and logarithms take their principal branch. A special function of a complex argument has no such
formulas, and so stays whole inside a node that has a real value.
"""

from typing import Any

import sympy as sp
from sympy.functions.elementary.hyperbolic import HyperbolicFunction
from sympy.functions.elementary.trigonometric import TrigonometricFunction

from msgen.symbolic.complexes import Pair, real_parts

_WITH_FORMULAS = (sp.exp, TrigonometricFunction, HyperbolicFunction)
# For these, f(conj z) = conj f(z) off the real axis, where z is the last argument and the others are real.
_REFLECTING = (
    *(sp.gamma, sp.loggamma, sp.polygamma, sp.lowergamma, sp.uppergamma, sp.erf, sp.erfc, sp.expint),
    *(sp.besselj, sp.bessely, sp.besseli, sp.besselk, sp.airyai, sp.airybi),
)


class ComplexArgument(sp.Function):
    """ComplexArgument(a, b) is a + ib. It hides the I, which in a symbol marks an odd operator."""

    nargs = 2

    @classmethod
    def eval(cls, real: sp.Expr, imaginary: sp.Expr) -> sp.Expr | None:
        return real if imaginary == 0 else None

    @staticmethod
    def _imp_(real: Any, imaginary: Any) -> Any:
        return real + 1j * imaginary

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.One if argindex == 1 else ComplexArgument(0, 1)

    def _plain(self) -> sp.Expr:
        return self.args[0] + sp.I * self.args[1]

    def _eval_evalf(self, precision: int) -> sp.Expr | None:
        return self._plain()._eval_evalf(precision) if self.is_number else None

    def _sympystr(self, printer: Any) -> str:
        return f"({printer._print(self._plain())})"

    def _latex(self, printer: Any) -> str:
        return printer._print(self._plain())


class _Part(sp.Function):
    """A part of a complex value. Unlike SymPy's re and im, it leaves its argument as it is."""

    nargs = 1
    is_real = True
    usual: Any  # SymPy's function of the same meaning
    under_conjugation: int  # the factor by which the part changes

    @classmethod
    def eval(cls, value: sp.Expr) -> sp.Expr | None:
        if isinstance(value, _REFLECTING):
            *orders, z = value.args
            is_last_only = isinstance(z, ComplexArgument) and not sp.Tuple(*orders).has(ComplexArgument)
            if is_last_only and z.args[1].could_extract_minus_sign():
                conjugate = ComplexArgument(z.args[0], -z.args[1])
                return cls.under_conjugation * cls(value.func(*orders, conjugate))
        is_plain_number = value.is_number and not value.has(ComplexArgument)
        return cls.usual(value) if is_plain_number else None

    def _eval_derivative(self, s: sp.Symbol) -> sp.Expr:
        return self.func(self.args[0].diff(s))

    def _eval_evalf(self, precision: int) -> sp.Expr | None:
        value = self.args[0]._eval_evalf(precision) if self.is_number else None
        return None if value is None else self.usual(value)

    def _sympystr(self, printer: Any) -> str:
        return printer._print(self.usual(self.args[0], evaluate=False))

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        text = printer._print(self.usual(self.args[0], evaluate=False))
        return text if exp is None else f"{{{text}}}^{{{exp}}}"


class RealPart(_Part):
    usual = sp.re
    under_conjugation = 1

    @staticmethod
    def _imp_(value: Any) -> Any:
        return value.real


class ImaginaryPart(_Part):
    usual = sp.im
    under_conjugation = -1

    @staticmethod
    def _imp_(value: Any) -> Any:
        return value.imag


def symbol_parts(symbol: sp.Expr) -> Pair:
    """Return (Re s, Im s) for a symbol whose wavenumbers and parameters are real."""
    return real_parts(_written_out(symbol))


def _written_out(f: sp.Expr) -> sp.Expr:
    """Return f with each power or function of a complex value as a + ib, unless `real_parts` knows it."""
    if f.is_Atom or not (f.has(sp.I) or any(map(_is_root_of_a_negative_number, f.atoms(sp.Pow)))):
        return f
    if isinstance(f, sp.Piecewise):
        return sp.Piecewise(*((_written_out(value), condition) for value, condition in f.args))
    if f.is_Add or f.is_Mul or (f.is_Pow and f.exp.is_Integer) or isinstance(f, _WITH_FORMULAS):
        return f.func(*map(_written_out, f.args))
    if f.is_Pow:
        return _power(symbol_parts(f.base), symbol_parts(f.exp))
    if isinstance(f, sp.log):
        real, imaginary = symbol_parts(f.args[0])
        if imaginary == 0:
            return sp.log(real)
        return sp.log(_modulus(real, imaginary)) + sp.I * _angle(real, imaginary)
    if isinstance(f, sp.re):
        return symbol_parts(f.args[0])[0]
    if isinstance(f, sp.im):
        return symbol_parts(f.args[0])[1]
    whole = f.func(*map(_hidden, f.args))
    if not whole.has(ComplexArgument):
        return whole
    return RealPart(whole) + sp.I * ImaginaryPart(whole)


def _is_root_of_a_negative_number(power: sp.Pow) -> bool:
    """Tell whether a power is like (−1)^(1/4), as which SymPy may write √i."""
    return bool(power.base.is_number and power.base.is_negative and not power.exp.is_integer)


def _hidden(argument: sp.Basic) -> sp.Basic:
    if isinstance(argument, sp.Tuple):  # the orders of a hypergeometric function
        return sp.Tuple(*map(_hidden, argument))
    return ComplexArgument(*symbol_parts(argument))


def _power(base: Pair, exponent: Pair) -> sp.Expr:
    """Return (r e^(iθ))^(p + iq) = rᵖ e^(−qθ) (cos φ + i sin φ), with φ = pθ + q log r."""
    real, imaginary = base
    p, q = exponent
    if imaginary == 0 and q == 0 and not real.is_negative:
        return real**p
    r = _modulus(real, imaginary)
    if real == 0 and q == 0:  # with the sign outside, the parity of each term is plain
        return r**p * (sp.cos(sp.pi * p / 2) + sp.I * sp.sign(imaginary) * sp.sin(sp.pi * p / 2))
    theta = _angle(real, imaginary)
    phi = p * theta + q * sp.log(r)
    return r**p * sp.exp(-q * theta) * (sp.cos(phi) + sp.I * sp.sin(phi))


def _modulus(real: sp.Expr, imaginary: sp.Expr) -> sp.Expr:
    if real == 0 or imaginary == 0:
        return sp.Abs(real + imaginary)
    return sp.sqrt(real**2 + imaginary**2)


def _angle(real: sp.Expr, imaginary: sp.Expr) -> sp.Expr:
    if real == 0:
        return sp.pi / 2 * sp.sign(imaginary)
    if imaginary == 0:
        return sp.S.Zero if real.is_nonnegative else sp.pi / 2 * (1 - sp.sign(real))
    return sp.atan2(imaginary, real)
