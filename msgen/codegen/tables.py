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
    def __init__(self, structure: Structure) -> None:
        self._structure, self._nodes = structure, list[Tabulated]()

    def replaced(self, expressions: list[sp.Expr]) -> list[sp.Expr]:
        """With table[i] in place of each table."""
        jet = self._structure.jet
        for node in tables_in(*expressions):
            if node.has(jet.t) and node.has(*jet.x):
                raise InputError(
                    f"{to_user(self._structure, node)} is a table that moves, and a solver takes tables in "
                    "space or in time only. Write it as a sum of products of the two, or go to the frame "
                    "that moves."
                )
            self._nodes += [node] * (node not in self._nodes)
        places = {node: entry("table", i) for i, node in enumerate(self._nodes)}
        return [expression.xreplace(places) for expression in expressions] if places else expressions

    def names(self) -> list[str]:
        return [str(to_user(self._structure, node)) for node in self._nodes]

    def kinds(self) -> list[str]:
        return ["x" if node.has(*self._structure.jet.x) else "t" for node in self._nodes]

    def functions(self, parameters: ArrayLike) -> list[Callable[..., Any]]:
        """Of the coordinates or of the times. Their values have a first axis for the rows of `parameters`."""
        jet, rows = self._structure.jet, np.atleast_2d(parameters)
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
