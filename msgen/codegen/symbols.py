"""The symbols of multipliers, which a solver tabulates once.

A *symbol* here is the function m(k) by which a Fourier multiplier multiplies mode k, such as |k|. The
solver's text holds their formulas, so that a written solver stands alone. A run hands the stepper functions
that take their place, and that are sound where doubles are not.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import product
from typing import Any

import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.operators import WAVENUMBERS, shown
from msgen.algebra.symbols import symbol_values
from msgen.schemes.analysis.matrices import Parts, parts_of
from msgen.schemes.symbols import entry
from msgen.symbolic.structure import Structure
from msgen.symbolic.translate import to_user


class Symbols:
    """The symbols m(k) of one solver, in the order of its function `multipliers`."""

    def __init__(self, structure: Structure) -> None:
        self._structure = structure
        self._entries = {k: entry("k", i) for i, k in enumerate(WAVENUMBERS)}
        self._formulas: list[sp.Expr] = []

    def record(self, formulas: Sequence[sp.Expr]) -> None:
        """Remember the solver's symbols, which are given in its own k[0], k[1], ..."""
        wavenumbers = {theirs: k for k, theirs in self._entries.items()}
        self._formulas = [formula.xreplace(wavenumbers) for formula in formulas]

    def names(self) -> list[str]:
        """Return each formula as text, in the user's own parameters."""
        return [str(to_user(self._structure, shown(f).xreplace(self._entries))) for f in self._formulas]

    def functions(self) -> list[Callable[..., Any] | None]:
        """Return the argument `symbols` of a stepper. What doubles evaluate soundly is left to the solver."""
        return [None if _is_plain(f) else partial(self._evaluate, f) for f in self._formulas]

    def check(self, k: NDArray, rows: Iterable[Sequence[float]]) -> None:
        """Refuse any row of parameters for which a symbol has no value at one of the wavevectors."""
        functions = [function for function in self.functions() if function]
        for row, function in product(rows, functions):
            function(k, row)

    def _evaluate(self, formula: sp.Expr, k: NDArray, parameters: NDArray) -> Any:
        names = [parameter.symbol for parameter in self._structure.parameters]
        return symbol_values(formula, list(k), dict(zip(names, parameters, strict=True)))


def _is_plain(formula: sp.Expr) -> bool:
    """Tell whether a formula is a polynomial, perhaps in reciprocals that are 0 where their divisor is."""
    reciprocals = {}
    for cases in formula.atoms(sp.Piecewise):
        at_zero, condition = cases.args[0]
        value, _ = cases.args[-1]
        if len(cases.args) == 2 and at_zero == 0 and isinstance(condition, sp.Eq):
            divisor = condition.lhs - condition.rhs
            if divisor.is_polynomial() and sp.cancel(value * divisor).is_Number:
                reciprocals[cases] = sp.Dummy()
    return bool(formula.xreplace(reciprocals).is_polynomial())


class SymbolTable:
    """The real functions of k that a plan's matrices hold. A stepper tabulates each once, as at.symbol[n]."""

    def __init__(self) -> None:
        self._functions: list[sp.Expr] = []

    def __len__(self) -> int:
        return len(self._functions)

    def looked_up(self, part: sp.Expr) -> sp.Expr:
        """Return a real function of k as a constant times an entry of the table."""
        if not part.has(*WAVENUMBERS):
            return part
        constant, function = sp.factor_terms(part).as_independent(*WAVENUMBERS, as_Add=False)
        if function not in self._functions:
            self._functions.append(function)
        return constant * entry("at.symbol", self._functions.index(function))

    def parts(self, symbol: sp.Expr) -> Parts:
        """Return the real and the imaginary part of a symbol, each in entries of the table."""
        real, imag = parts_of(symbol)
        return self.looked_up(real), self.looked_up(imag)

    def formulas(self) -> list[sp.Expr]:
        """Return the functions that have been met so far, in the solver's own k[0], k[1], ..."""
        own = {k: entry("k", i) for i, k in enumerate(WAVENUMBERS)}
        return [function.xreplace(own) for function in self._functions]
