"""Functions of x alone, taken out of the forces so that a solver tabulates them once."""

import sympy as sp

from msgen.algebra.tables import Tabulated
from msgen.schemes.symbols import entry
from msgen.symbolic.structure import Structure


class Profiles:
    """The functions of x and the parameters that `extract` has met. profile[i] stands for found[i]."""

    def __init__(self, structure: Structure) -> None:
        self._x = set(structure.jet.x)
        self._fixed = self._x | {parameter.symbol for parameter in structure.parameters}
        self.found: list[sp.Expr] = []

    def extract(self, expression: sp.Basic) -> sp.Basic:
        """Return the expression with profile[i] in place of each largest part that depends on x alone."""
        symbols = expression.free_symbols
        if not symbols & self._x:
            return expression
        if isinstance(expression, sp.Expr) and symbols <= self._fixed:
            if expression not in self.found:
                self.found.append(expression)
            return entry("profile", self.found.index(expression))
        if isinstance(expression, Tabulated):
            return expression  # it depends on x and t, which `Tables` must see in order to refuse it
        arguments = expression.args
        if expression.is_Add or expression.is_Mul:
            fixed = [argument for argument in arguments if argument.free_symbols <= self._fixed]
            arguments = (
                expression.func(*fixed),
                *(argument for argument in arguments if argument not in fixed),
            )
        return expression.func(*map(self.extract, arguments))
