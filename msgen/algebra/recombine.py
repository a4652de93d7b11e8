"""Real expressions in the parts of complex fields, written with the fields themselves: p² + q² as |ψ|²."""

from collections import defaultdict
from collections.abc import Sequence

import sympy as sp

Parts = tuple[sp.Symbol, sp.Symbol, sp.Expr]  # p, q, and the ψ or derivative of ψ that p + iq stands for


def recombine(expression: sp.Expr, parts: Sequence[Parts]) -> sp.Expr:
    letters = {psi: (sp.Dummy(), sp.Dummy(), sp.Dummy(nonnegative=True)) for _, _, psi in parts}
    split, back, swap = (dict[sp.Symbol, sp.Expr]() for _ in range(3))
    for p, q, psi in parts:
        value, bar, modulus = letters[psi]
        split |= {p: (value + bar) / 2, q: (value - bar) / (2 * sp.I)}
        back |= {value: psi, bar: sp.conjugate(psi, evaluate=False), modulus: sp.Abs(psi, evaluate=False)}
        swap |= {value: bar, bar: value}
    paired: dict[sp.Symbol, sp.Expr] = {}

    def rewrite(e: sp.Basic) -> sp.Basic:
        if not e.free_symbols & split.keys():
            return e
        if not _is_arithmetic(e):
            return e.func(*map(rewrite, e.args))
        functions: dict[sp.Symbol, sp.Expr] = {}
        terms: dict[sp.Expr, sp.Expr] = defaultdict(lambda: sp.S.Zero)
        for term in sp.Add.make_args(sp.expand(mask(e, functions))):
            powers = term.as_powers_dict()
            for value, conjugate, modulus in letters.values():
                term *= (modulus**2 / value / conjugate) ** min(powers[value], powers[conjugate])
            factor, monomial = term.as_independent(*swap, as_Add=False)
            terms[monomial] += factor
        return sp.Add(*fold(terms)).xreplace(functions)

    def mask(e: sp.Expr, functions: dict[sp.Symbol, sp.Expr]) -> sp.Expr:
        """Return e as a polynomial in ψ and its conjugate, with a placeholder for each other function."""
        if e.is_Atom:
            return split.get(e, e)
        if _is_arithmetic(e):
            return e.func(*(mask(argument, functions) for argument in e.args))
        inner = rewrite(e)
        key = next((k for k, known in functions.items() if known == inner), None) or sp.Dummy(real=True)
        functions[key] = inner
        return key

    def conjugated(monomial: sp.Expr) -> tuple[int, str]:
        """Return a key that is least for the one of a conjugate pair that has fewer bars, and
        has them on lower derivatives.
        """
        powers = monomial.as_powers_dict()
        costs = (powers[b] * (100 + getattr(f, "derivative_count", 0)) for f, (_, b, _) in letters.items())
        return sum(costs), str(monomial.xreplace(back))

    def fold(terms: dict[sp.Expr, sp.Expr]) -> list[sp.Expr]:
        """Return the terms, with c m + c̄ m̄ as 2 Re(c) Re(m) − 2 Im(c) Im(m)."""
        result = []
        for monomial in sorted(terms, key=conjugated):
            if monomial not in terms:
                continue
            c = terms.pop(monomial)
            other = monomial.xreplace(swap)
            if other not in terms or sp.expand(terms[other] - c.xreplace({sp.I: -sp.I})) != 0:
                result.append(sp.expand_mul(c * monomial))
                continue
            del terms[other]
            for function, weight in ((sp.re, 2 * c.coeff(sp.I, 0)), (sp.im, -2 * c.coeff(sp.I))):
                key = sp.Dummy(real=True)
                paired[key] = function(monomial.xreplace(back), evaluate=False)
                result.append(sp.expand_mul(weight * key))
        return result

    return rewrite(expression).xreplace(back | paired)


def _is_arithmetic(e: sp.Basic) -> bool:
    return bool(e.is_Symbol or e.is_Add or e.is_Mul or (e.is_Pow and e.exp.is_Integer and 0 < e.exp <= 16))
