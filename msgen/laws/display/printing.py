"""Expressions in the user's symbols as a reader wants them: u_xx for a derivative, and differentials last."""

from collections.abc import Callable
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.printing.latex import LatexPrinter
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.str import StrPrinter

from msgen.algebra.operators import Multiplier
from msgen.laws.display.tex import name_parts
from msgen.symbolic.notation import Increment, d, dt
from msgen.symbolic.structure import Structure

_STAR = "\ue000"  # stands for a * in a name while those of the products are removed


class delta(sp.Function):
    """The exterior derivative on the jet space."""


class wedge(sp.Function):
    """The exterior product of its arguments."""


class over_modes(sp.Function):
    """The sum over the modes of a correlated noise."""


class in_total(sp.Function):
    """The integral over the whole periodic domain."""


def _place(factor: sp.Basic) -> int | None:
    """Return where a factor stands at the end of a product, and its term in a sum.

    None for an ordinary factor.
    """
    if isinstance(factor, sp.Derivative) and isinstance(factor.expr, Increment):
        return 3
    if isinstance(factor, Increment):
        return 2 if factor == dt else 3
    return 1 if isinstance(factor, d) else 0 if isinstance(factor, delta | wedge) else None


class _Shared:
    """What the two printers have in common. They supply the spelling."""

    parenthesize: Any
    circle: str
    _spell: Callable[..., str]  # a name, the axes of its derivatives, and whether it is bracketed
    _operator: Callable[..., str]  # its name, its operand, and perhaps axes

    def __init__(self, structure: Structure, ito: bool = False) -> None:
        super().__init__()
        self._ito = ito
        self._axes = (structure.time, *structure.coords)
        self._names = {p.user: p.name for p in structure.parameters}
        self._names |= {f.user: f.name for f in structure.fields}
        # A field named u_x must not look like the derivative of u.
        stems = {*structure.names, *self._names.values()}
        letters = {axis.name for axis in self._axes}
        split = {f: f.name.rpartition("_") for f in structure.fields}
        self._bracketed = {
            f.user for f, (stem, _, end) in split.items() if f.lifted or (stem in stems and {*end} <= letters)
        }

    def _named(self, e: sp.Expr, axes: list[str]) -> str:
        return self._spell(self._names.get(e, e.name), axes, e in self._bracketed)

    def _operand(self, e: sp.Expr) -> str:
        plain = isinstance(e.expr if isinstance(e, sp.Derivative) else e, AppliedUndef | in_total)
        return self._print(e) if plain else f"({self._print(e)})"

    def _print(self, e: Any, **options: Any) -> str:
        # Left to SymPy, these would print themselves, with their names unescaped.
        if isinstance(e, Increment) and e.filter is not None:
            return self._print(Multiplier(e.filter, e.unfiltered))
        if isinstance(e, Increment):
            return self._operator("d", self._spell(e.name[1:], []))
        if isinstance(e, d | AppliedUndef):
            return self._print_Function(e, **options)
        return super()._print(e, **options)  # type: ignore[misc]

    def _print_Symbol(self, e: sp.Symbol, **_: Any) -> str:
        return self._named(e, [])

    _print_Dummy = _print_Symbol

    def _print_Derivative(self, e: sp.Derivative) -> str:
        axes = [variable.name for variable in e.variables if variable in self._axes]
        if len(axes) < len(e.variables):
            return super()._print_Derivative(e)  # type: ignore[misc]
        if isinstance(e.expr, sp.conjugate | sp.re | sp.im):
            return self._print(e.expr.func(sp.Derivative(e.expr.args[0], *e.variables), evaluate=False))
        if isinstance(e.expr, AppliedUndef):
            return self._named(e.expr, axes)
        return self._operator("∂", f"({self._print(e.expr)})", axes)

    def _print_Function(self, e: sp.Function, exp: str | None = None) -> str:
        if isinstance(e, AppliedUndef):
            text = self._named(e, [])
            if sp.Tuple(*e.args).has(AppliedUndef):  # any function of the fields, as in a Casimir
                text += f"({', '.join(map(self._print, e.args))})"
        elif isinstance(e, d | delta):
            text = self._operator("d" if isinstance(e, d) else "δ", self._operand(e.args[0]))
        elif isinstance(e, over_modes | in_total):
            text = self._operator("Σ" if isinstance(e, over_modes) else "∫", f"({self._print(e.args[0])})")
        elif isinstance(e, wedge):
            text = self._operator("∧", "").join(map(self._print, e.args))
        else:
            return super()._print_Function(*(e, exp)[: 1 + (exp is not None)])  # type: ignore[misc]
        return text if exp is None else f"{{{text}}}^{{{exp}}}"

    _print_delta = _print_wedge = _print_over_modes = _print_in_total = _print_Function

    def _as_ordered_terms(self, e: sp.Expr, order: str | None = None) -> list[sp.Expr]:
        def place(term: sp.Expr) -> tuple[int, str]:
            marks = [(k, str(f)) for f in sp.Mul.make_args(term) if (k := _place(f)) is not None]
            if isinstance(term, sp.Derivative) and not isinstance(term.expr, AppliedUndef | Increment):
                return 2, str(term.variables)
            return max(marks, default=(0, "")) if any(k for k, _ in marks) else (1 if term.has(d) else 2, "")

        return sorted(e.as_ordered_terms(order=order), key=place)

    def _print_Mul(self, e: sp.Mul) -> str:
        marks = sorted((f for f in e.args if _place(f) is not None), key=lambda f: _place(f) or 0)
        if not marks:
            return super()._print_Mul(e)  # type: ignore[misc]
        rest = sp.Mul(*(f for f in e.args if f not in marks))
        sign, rest = ("-", -rest) if e.could_extract_minus_sign() else ("", rest)
        text = self.parenthesize(rest, PRECEDENCE["Add"]) if rest.is_Add else self._print(rest)
        words = [text] * (rest != 1)
        for mark in marks:
            words += [self.circle] * (_place(mark) == 3 and bool(words) and not self._ito)
            words.append(self._print(mark))
        return sign + self._operator(" ", "").join(words)


class TextPrinter(_Shared, StrPrinter):
    circle = "∘"

    def doprint(self, e: Any) -> str:
        return super().doprint(e).replace("**", "^").replace("*", " ").replace(_STAR, "*")

    def _spell(self, name: str, axes: list[str], bracketed: bool = False) -> str:
        name = name if name.isprintable() else repr(name)
        text = f"[{name}]" if bracketed else name
        if axes:
            separator = "" if all(len(axis) == 1 for axis in axes) else ","
            text += ("," if "_" in name and not bracketed else "_") + separator.join(axes)
        return text.replace("*", _STAR)

    def _operator(self, name: str, operand: str, axes: list[str] | None = None) -> str:
        return {"Σ": "Σ_k"}.get(name, name) + "".join(axes or ()) + operand

    def _print_Relational(self, e: sp.Basic) -> str:
        sign = {"==": "=", "!=": "≠"}.get(e.rel_op, e.rel_op)
        return f"{self._print(e.lhs)} {sign} {self._print(e.rhs)}"

    def _print_Abs(self, e: sp.Abs) -> str:
        return f"|{self._print(e.args[0])}|"

    def _print_conjugate(self, e: sp.conjugate) -> str:
        return f"conj({self._print(e.args[0])})"

    def _print_ImaginaryUnit(self, e: sp.Expr) -> str:
        return "√-1" if "i" in self._names.values() else "i"

    def _print_MatrixBase(self, e: sp.MatrixBase) -> str:
        return f"({', '.join(map(self._print, e))})"


class TexPrinter(_Shared, LatexPrinter):
    circle = r"\circ"

    def __init__(self, structure: Structure, ito: bool = False) -> None:
        super().__init__(structure, ito)
        # Names that would look alike, such as lambda and lambda_, are told apart by primes.
        spellings = [name_parts(name) for name in self._names.values()]
        self._primes = {n: spellings[:k].count(spellings[k]) for k, n in enumerate(self._names.values())}

    def doprint(self, e: Any) -> str:
        # TeX breaks no line between \left and \right.
        return super().doprint(e).replace(r"\left(", "(").replace(r"\right)", ")")

    def _spell(self, name: str, axes: list[str], bracketed: bool = False) -> str:
        base, index = name_parts(name)
        base += "'" * self._primes.get(name, 0)
        if bracketed:
            base = rf"[{self._spell(name, [])}]"
            index = ""
        index = ",".join(filter(None, [index, " ".join(self._spell(axis, []) for axis in axes)]))
        return f"{{{base}}}_{{{index}}}" if index else f"{{{base}}}"

    def _operator(self, name: str, operand: str, axes: list[str] | None = None) -> str:
        words = {"d": r"\mathrm{d}", "δ": r"\delta ", "∧": r"\wedge ", "Σ": r"\sum_k ", " ": r"\, "}
        words["∫"] = r"\int "
        index = " ".join(self._spell(axis, []) for axis in axes or ())
        return words.get(name, rf"\partial_{{{index}}}") + operand

    def _print_Pow(self, e: sp.Pow) -> str:
        if isinstance(e.base, sp.Derivative) and e.exp.is_Integer and e.exp > 0:
            return f"{{{self._print(e.base)}}}^{{{e.exp}}}"
        return super()._print_Pow(e)

    def _print_MatrixBase(self, e: sp.MatrixBase) -> str:
        return "(" + r",\allowbreak\ ".join(map(self._print, e)) + ")"
