"""Tabulated data stay out of a solver's text. It reads table[i], and a stepper is given the functions."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, NDArray

from msgen.algebra.evaluate import Values
from msgen.algebra.tables import Tabulated, tables_in
from msgen.errors import InputError
from msgen.schemes.symbols import entry
from msgen.symbolic.structure import Structure
from msgen.symbolic.translate import to_user


class Tables:
    """The tables that a solver's functions have held so far, in the order of their numbers."""

    def __init__(self, structure: Structure) -> None:
        self._structure = structure
        self._nodes: list[Tabulated] = []

    def replaced(self, expressions: list[sp.Expr]) -> list[sp.Expr]:
        """Return the expressions with table[i] in place of each table."""
        jet = self._structure.jet
        for node in tables_in(*expressions):
            if node.has(jet.t) and node.has(*jet.x):
                raise InputError(
                    f"{to_user(self._structure, node)} is a table that moves, and a solver takes tables in "
                    "space or in time only. Write it as a sum of products of the two, or go to the frame "
                    "that moves."
                )
            if node not in self._nodes:
                self._nodes.append(node)
        places = {node: entry("table", i) for i, node in enumerate(self._nodes)}
        return [expression.xreplace(places) for expression in expressions] if places else expressions

    def names(self) -> list[str]:
        return [str(to_user(self._structure, node)) for node in self._nodes]

    def kinds(self) -> list[str]:
        return ["x" if node.has(*self._structure.jet.x) else "t" for node in self._nodes]

    def functions(self, parameters: ArrayLike) -> list[Callable[..., Any]]:
        """Return each table as a function of x or of t. Its values have a row for each of `parameters`."""
        jet = self._structure.jet
        rows = np.atleast_2d(parameters)
        return [
            partial(self._evaluate, node, jet.x if kind == "x" else (jet.t,), rows)
            for node, kind in zip(self._nodes, self.kinds(), strict=True)
        ]

    def _evaluate(
        self, node: Tabulated, symbols: tuple[sp.Symbol, ...], rows: NDArray, *where: NDArray
    ) -> Any:
        columns = rows.T.reshape(*rows.T.shape, *[1] * where[0].ndim)
        names = [*symbols, *(parameter.symbol for parameter in self._structure.parameters)]
        return Values(zip(names, [*where, *columns], strict=True))(node)
