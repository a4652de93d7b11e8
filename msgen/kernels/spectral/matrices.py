"""The exponential of a small complex matrix in each lane."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from msgen.kernels.complex import Complex
from msgen.kernels.elementary import exp, sincos
from msgen.kernels.lanes import Real, is_number, maximum, where
from msgen.kernels.tracing import Variable, loop, while_

Matrix = dict[tuple[int, int], Complex]  # the entries that may be nonzero, by row and column
Pattern = list[tuple[int, int, int]]  # row, column, and 0 for the real part or 1 for the imaginary one
TAYLOR_TERMS = 14
_RADIUS = 0.25  # the size to which a matrix is scaled for its Taylor series


def exponential(matrix: Matrix, size: int) -> Matrix:
    diagonal = [matrix.get((i, i), Complex(0.0)) for i in range(size)]
    if all(i == j for i, j in matrix):
        return {(i, i): complex_exp(entry) for i, entry in enumerate(diagonal)}
    # A common decay or frequency is taken out, and is then exact however large it is.
    rates = [entry.real for entry in diagonal]
    decay = 0.0 if any(is_number(rate, 0) for rate in rates) else functools.reduce(maximum, rates)
    shift = Complex(decay, sum(entry.imag for entry in diagonal) / size)
    rest = matrix | {(i, i): entry - shift for i, entry in enumerate(diagonal)}
    factor = complex_exp(shift)
    excess = _exp_less_one(rest, size)
    return {place: (entry + float(place[0] == place[1])) * factor for place, entry in excess.items()}


def complex_exp(value: Complex) -> Complex:
    sine, cosine = (0.0, 1.0) if is_number(value.imag, 0) else sincos(value.imag)
    return Complex(cosine, sine) * (1.0 if is_number(value.real, 0) else exp(value.real))


def pattern_of_powers(matrix: Matrix, size: int) -> Pattern:
    """Return the parts that may be nonzero in a polynomial of the matrix."""
    parts = np.zeros((2, size, size), bool)
    parts[0] = np.eye(size)
    for (i, j), entry in matrix.items():
        parts[:, i, j] |= [not is_number(entry.real, 0), not is_number(entry.imag, 0)]
    for _ in range(2 * size):
        real, imag = parts
        parts = np.array([real @ real | imag @ imag, real @ imag | imag @ real])
    return [(i, j, part) for part, i, j in np.argwhere(parts).tolist()]


def parts_in(pattern: Pattern, matrix: Matrix) -> list[Real]:
    entries = (matrix.get((i, j), Complex(0.0)) for i, j, _ in pattern)
    return [entry.imag if part else entry.real for entry, (_, _, part) in zip(entries, pattern, strict=True)]


def from_parts(pattern: Pattern, values: Sequence[Real]) -> Matrix:
    parts = dict(zip(pattern, values, strict=True))
    return {(i, j): Complex(parts.get((i, j, 0), 0.0), parts.get((i, j, 1), 0.0)) for i, j, _ in pattern}


def times_vector(matrix: Matrix, vector: Sequence[Complex]) -> list[Complex]:
    column = times_matrix(matrix, {(j, 0): value for j, value in enumerate(vector)}, {})
    return [column.get((i, 0), Complex(0.0)) for i in range(len(vector))]


def times_matrix(first: Matrix, second: Matrix, start: Matrix) -> Matrix:
    """Return start + first · second."""
    result = dict(start)
    for ((i, k), a), ((m, j), b) in itertools.product(first.items(), second.items()):
        if k == m:
            result[i, j] = result.get((i, j), Complex(0.0)).plus_product(a, b)
    return result


def _exp_less_one(matrix: Matrix, size: int) -> Matrix:
    """Return F = exp(N) − 1, scaled and squared as F ← 2F + F² so that slow motions keep their digits."""
    pattern = pattern_of_powers(matrix, size)
    scale, halvings = series_scale(matrix, size)
    small = {place: entry * scale for place, entry in matrix.items()}
    variables = [Variable(0.0) for _ in pattern]

    def current() -> Matrix:
        return from_parts(pattern, [variable.value for variable in variables])

    for term in loop(0, TAYLOR_TERMS):
        reciprocal = 1 / (TAYLOR_TERMS - term.lanes())
        for variable, part in zip(
            variables, parts_in(pattern, times_matrix(small, current(), small)), strict=True
        ):
            variable.value = part * reciprocal
    for _ in while_(lambda: (halvings.value > 0).any()):
        F = current()
        for variable, part in zip(variables, parts_in(pattern, times_matrix(F, F, F)), strict=True):
            variable.value += where(halvings.value > 0, part, 0.0)
        halvings.value -= 1
    return current()


def series_scale(matrix: Matrix, size: int) -> tuple[Real, Variable]:
    """Return 2⁻ˢ and s, for a series that converges fast.

    The traces of the powers of |N| bound its eigenvalues and, unlike a norm, ignore the fields' units.
    """
    sizes = {place: Complex(abs(entry.real) + abs(entry.imag)) for place, entry in matrix.items()}
    power = sizes
    traces = []
    for _ in range(size):
        traces.append(sum(entry.real for (i, j), entry in power.items() if i == j))
        power = times_matrix(power, sizes, {})
    scale = Variable(1.0)
    halvings = Variable(0.0)

    def excess() -> Real:
        unit = scale.value / _RADIUS
        return sum((trace * unit ** (p + 1) for p, trace in enumerate(traces)), unit - unit) > 1

    for _ in while_(lambda: excess().any()):
        large = excess()
        scale.value *= where(large, 0.5, 1.0)
        halvings.value += where(large, 1.0, 0.0)
    return scale.value, halvings
