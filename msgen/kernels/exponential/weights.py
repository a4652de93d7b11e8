"""The matrices with which one step moves a mode: Krogstad's weights, and the integrating factor.

The weights are made of φ₁(Z) = (exp(Z) − 1)/Z, φ₂(Z) = (φ₁(Z) − 1)/Z and φ₃(Z) = (φ₂(Z) − 1/2)/Z. These
quotients cancel for a small Z, so each is summed as a series for a fraction of Z, which is then doubled.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from msgen.kernels.arrays import Buffer
from msgen.kernels.complex import Complex
from msgen.kernels.elementary import sincos
from msgen.kernels.exponential.mathematics import Entries
from msgen.kernels.lanes import Real, Whole, sqrt, where
from msgen.kernels.spectral.matrices import (
    TAYLOR_TERMS,
    Matrix,
    Pattern,
    complex_exp,
    exponential,
    from_parts,
    parts_in,
    pattern_of_powers,
    series_scale,
    times_matrix,
)
from msgen.kernels.tracing import Variable, loop, while_


class Weights(NamedTuple):
    """The matrices of a block over the time τ, with Z = τA."""

    propagator: Matrix  # exp(Z)
    of_first: Matrix  # τ φ₁, the weight of the first stage's rate
    of_change: Matrix  # 2τ φ₂, the weight of a later rate's difference from that
    of_middle: Matrix  # τ (2φ₂ − 4φ₃), the weight in the update of that difference at each middle stage
    of_last: Matrix  # τ (4φ₃ − φ₂), and at the last stage


HALF, WHOLE = 0, 3  # where the weights over half a step and over all of it start among the stored matrices
STORED_WEIGHTS = WHOLE + len(Weights._fields)  # the update's two are needed for the whole step only


@dataclass(frozen=True)
class MatrixTable:
    """Where an array [mode, entry] keeps functions of the blocks of a matrix. A zero block takes no room."""

    patterns: list[Pattern]

    @classmethod
    def for_functions_of(cls, blocks: Sequence[Entries], sizes: Sequence[int]) -> "MatrixTable":
        pairs = zip(blocks, sizes, strict=True)
        return cls([pattern_of_powers(as_matrix(block), size) if block else [] for block, size in pairs])

    @property
    def width(self) -> int:
        """The number of entries that one function of all the blocks takes."""
        return sum(map(len, self.patterns))

    def read(self, array: Buffer, mode: Whole, function: Whole, block: int) -> Matrix:
        start = self._start(function, block)
        pattern = self.patterns[block]
        return from_parts(pattern, [array[mode, start + i] for i in range(len(pattern))])

    def write(self, array: Buffer, mode: Whole, function: Whole, block: int, matrix: Matrix) -> None:
        start = self._start(function, block)
        for i, part in enumerate(parts_in(self.patterns[block], matrix)):
            array[mode, start + i] = part

    def _start(self, function: Whole, block: int) -> Whole:
        return function * self.width + sum(map(len, self.patterns[:block]))


def as_matrix(entries: Entries) -> Matrix:
    return {place: Complex(*parts) for place, parts in entries.items()}


def multiple_of_identity(value: Real, size: int) -> Matrix:
    return {(i, i): Complex(value) for i in range(size)}


def weights_without_linear_part(time: Real, size: int) -> Weights:
    """Return the weights for A = 0, which are those of the classical Runge–Kutta method."""
    return Weights(*(multiple_of_identity(value, size) for value in (1.0, time, time, time / 3, time / 6)))


def krogstad_weights(linear: Matrix, time: Real, size: int) -> Weights:
    """Return the weights of a block whose matrix is A."""
    exponent = _sum_of((time, linear))
    excess, phi1, phi2, phi3 = _phi_functions(exponent, size)
    # A single field has its closed form, in which a wave keeps its size however fast it turns.
    propagator = exponential(exponent, size) if size == 1 else _plus_identity(excess, 1.0, size)
    return Weights(
        propagator=propagator,
        of_first=_sum_of((time, phi1)),
        of_change=_sum_of((2 * time, phi2)),
        of_middle=_sum_of((2 * time, phi2), (-4 * time, phi3)),
        of_last=_sum_of((4 * time, phi3), (-time, phi2)),
    )


def _phi_functions(matrix: Matrix, size: int) -> list[Matrix]:
    """Return exp(Z) − 1, φ₁(Z), φ₂(Z) and φ₃(Z)."""
    pattern = pattern_of_powers(matrix, size)
    scale, halvings = series_scale(matrix, size)
    small = _sum_of((scale, matrix))

    # By Horner's rule, 6φ₃ = 1 + Z/4 (1 + Z/5 (1 + ...)).
    series = _MatrixVariable(pattern, multiple_of_identity(1.0, size))
    for term in loop(0, TAYLOR_TERMS - 3):
        product = times_matrix(small, series.value, {})
        series.value = _plus_identity(_sum_of((1 / (TAYLOR_TERMS - term.lanes()), product)), 1.0, size)
    phi3 = _sum_of((1 / 6, series.value))
    phi2 = times_matrix(small, phi3, multiple_of_identity(0.5, size))
    phi1 = times_matrix(small, phi2, multiple_of_identity(1.0, size))
    excess = times_matrix(small, phi1, {})

    functions = [_MatrixVariable(pattern, value) for value in (excess, phi1, phi2, phi3)]
    for _ in while_(lambda: (halvings.value > 0).any()):
        old = [function.value for function in functions]
        for function, before, after in zip(functions, old, _doubled(*old), strict=True):
            function.value = {
                place: before[place].unless(halvings.value > 0, after[place]) for place in before
            }
        halvings.value -= 1
    return [function.value for function in functions]


def _doubled(excess: Matrix, phi1: Matrix, phi2: Matrix, phi3: Matrix) -> list[Matrix]:
    """Return the four functions at 2Z, from those at Z."""
    return [
        times_matrix(excess, excess, _sum_of((2.0, excess))),
        _sum_of((1 / 2, times_matrix(excess, phi1, {})), (1.0, phi1)),
        _sum_of((1 / 4, times_matrix(excess, phi2, phi1)), (1 / 2, phi2)),
        _sum_of((1 / 8, times_matrix(excess, phi3, phi2)), (1 / 16, phi1), (1 / 4, phi3)),
    ]


def unitary_exponential(matrix: Matrix, size: int) -> Matrix:
    """Return the exponential of a skew-Hermitian matrix. That of a pair, such as a complex field, is closed.

    Without its trace, the matrix N of a pair has N² = −ω², so that exp(N) = cos ω + N sin(ω)/ω.
    """
    if size != 2 or all(i == j for i, j in matrix):
        return exponential(matrix, size)
    zero = Complex(0.0)
    first = matrix.get((0, 0), zero).imag
    second = matrix.get((1, 1), zero).imag
    coupling = matrix[0, 1]
    detuning = (first - second) / 2
    angle = sqrt(detuning * detuning + coupling.real * coupling.real + coupling.imag * coupling.imag)
    sine, cosine = sincos(angle)
    ratio = where(angle > 0, sine / angle, 1.0)
    rotation = {
        (0, 0): Complex(cosine, detuning * ratio),
        (0, 1): coupling * ratio,
        (1, 0): -coupling.conjugate() * ratio,
        (1, 1): Complex(cosine, -detuning * ratio),
    }
    phase = complex_exp(Complex(0.0, (first + second) / 2))
    return {place: entry * phase for place, entry in rotation.items()}


class _MatrixVariable:
    """A matrix that carries over from one turn of a loop to the next."""

    def __init__(self, pattern: Pattern, matrix: Matrix) -> None:
        self._pattern = pattern
        self._parts = [Variable(part) for part in parts_in(pattern, matrix)]

    @property
    def value(self) -> Matrix:
        return from_parts(self._pattern, [part.value for part in self._parts])

    @value.setter
    def value(self, matrix: Matrix) -> None:
        for variable, part in zip(self._parts, parts_in(self._pattern, matrix), strict=True):
            variable.value = part


def _sum_of(*terms: tuple[Real, Matrix]) -> Matrix:
    """Return Σ weight · matrix."""
    total: Matrix = {}
    for weight, matrix in terms:
        for place, entry in matrix.items():
            total[place] = total.get(place, Complex(0.0)) + entry * weight
    return total


def _plus_identity(matrix: Matrix, value: float, size: int) -> Matrix:
    return _sum_of((1.0, matrix), (value, multiple_of_identity(1.0, size)))
