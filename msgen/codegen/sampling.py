"""Plausible numbers for a model's symbols, on which pivots are chosen and ranks are read."""

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.evaluate import Values
from msgen.algebra.scaling import balance
from msgen.algebra.symbols import sound_values
from msgen.algebra.tables import tables_in
from msgen.errors import InputError
from msgen.schemes.symbols import rates
from msgen.symbolic.structure import Structure

COUNT = 48


class Samples:
    """COUNT values for each symbol, the same on every machine.

    Parameters keep the sign of their defaults, but are brought near 1, since a rank does not depend on units.
    The noise is off in the first sample and ranges from weak to strong in the others.
    """

    def __init__(self, structure: Structure) -> None:
        # RandomState's streams, unlike Generator's, are frozen across releases of NumPy.
        self.random = np.random.RandomState(0)
        jet = structure.jet
        variables = [jet.t, *jet.x, *jet.z, *(s for i in range(jet.dimension) for s in jet.slopes(i))]
        self.values = {symbol: self.random.uniform(0.3, 0.9, COUNT) for symbol in variables}
        for parameter in structure.parameters:
            default = float(parameter.default)
            size = np.clip(abs(default), 0.2, 5) * self.random.uniform(0.8, 1)
            self.values[parameter.symbol] = np.full(COUNT, -size if default < 0 else size)
        for rate in rates(structure):
            self.values[rate] = self.spread(0.1, 50) * (np.arange(COUNT) > 0)

    def spread(self, low: float, high: float) -> NDArray[np.float64]:
        """Return numbers of either sign whose logarithms are uniform."""
        signs = self.random.choice([-1, 1], COUNT)
        return signs * np.exp(self.random.uniform(np.log(low), np.log(high), COUNT))

    def generic(self, expression: sp.Expr) -> NDArray[np.float64]:
        """Return the values of a function of the state. Where it is zero or undefined, any number serves."""
        values = evaluate(expression, self.values)
        usable = np.isfinite(values) & (np.abs(values) > 1e-6) & (np.abs(values) < 1e6)
        return np.where(usable, values, self.random.uniform(0.3, 0.9, COUNT))


@np.errstate(all="ignore")
def evaluate(expression: sp.Expr, values: Mapping) -> NDArray[np.float64]:
    wave = {k: values[k] for k in expression.free_symbols if k.name.startswith("k[")}
    if wave and not expression.is_polynomial(*wave):
        return _symbol(_without_tables(expression), wave, values)
    try:
        return Values(values)(_without_tables(expression)) + np.zeros(COUNT)
    except InputError:  # the printer refuses such a function by name
        return np.full(COUNT, np.nan)


def _symbol(symbol: sp.Expr, wave: Mapping[sp.Symbol, NDArray], values: Mapping) -> NDArray[np.float64]:
    """Return a multiplier's symbol. Any number serves where it has no value, which a run refuses."""
    parameters = {p: float(np.ravel(values[p])[0]) for p in symbol.free_symbols - set(wave)}
    numbers = sound_values(symbol, wave, parameters, strict=False)
    return np.where(np.isfinite(numbers), numbers, 0.7)


@lru_cache(maxsize=4096)
def _without_tables(expression: sp.Expr) -> sp.Expr:
    """Put a number in place of each table, whose values must have no bearing on a solver's text."""
    return expression.xreplace(
        {node: sp.Float(0.6 + 0.07 * i) for i, node in enumerate(tables_in(expression))}
    )


def matrices(
    rows: Sequence[Mapping[int, sp.Expr]], columns: int, values: Mapping, kind: type = float
) -> tuple[NDArray, NDArray]:
    """Return sparse rows at each sample, and the sums of the sizes of their terms, to show what cancels."""
    size = np.zeros((COUNT, len(rows), columns))
    matrix: NDArray = size.astype(kind)
    for i, row in enumerate(rows):
        for j, entry in row.items():
            terms = [evaluate(term, values) for term in sp.Add.make_args(sp.expand_mul(entry))]
            matrix[:, i, j] = np.sum(terms, axis=0)
            size[:, i, j] = np.abs(terms).sum(axis=0)
    return matrix, size


def nullity(matrix: NDArray) -> int:
    """Return the number of columns less the rank, whatever the scales of the rows and columns."""
    if not matrix.size:
        return matrix.shape[1]
    rows, columns = balance(np.abs(matrix))
    matrix = rows[:, None] * matrix * columns
    for axis in (1, 0):
        norms = np.abs(matrix).max(axis=axis, keepdims=True)
        matrix = matrix / np.where(norms > 0, norms, 1)
    return matrix.shape[1] - int(np.linalg.matrix_rank(matrix, tol=1e-10))
