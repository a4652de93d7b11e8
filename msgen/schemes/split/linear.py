"""The linear part: dμ̂ = (A₀(k) + Σⱼ speedⱼ Aⱼ(k)) μ̂ dt for each mode."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import sympy as sp

from msgen.algebra.operators import WAVENUMBERS
from msgen.schemes.analysis.matrices import coupled_groups, matrices_commute, parts_of, reflected, vanishes

Entries = dict[tuple[int, int], tuple[sp.Expr, sp.Expr]]  # real and imaginary parts, by row and column


@dataclass(frozen=True)
class Driver:
    """A linear term that a noise or a function of time multiplies."""

    matrix: sp.Matrix
    factor: sp.Expr  # a function of t
    noise: int | None
    rough: bool = False  # whether its path within a step is to match the mean of ∫W² too
    offset: sp.Expr = sp.S.Zero  # b, if A₀ = b Aⱼ, so that the two advance together by bΔt + ΔW


class LinearPart:
    """The matrices of the linear part, and the order in which the fields are stored for them.

    matrices    that of the drift, and then that of each driver
    rows        the places in μ, in the order in which they are stored. Those that it leaves alone come last.
    paired      whether rows 2r and 2r + 1 are the parts of one complex field, on which the flow is linear
    blocks      the groups of fields, complex if paired, that the matrices couple

    Fields that a matrix in `also` acts on are transformed too. Checkpoints hold the state by its rows.
    """

    def __init__(
        self, mass: sp.Matrix, drift: sp.Matrix, drivers: Sequence[Driver], also: Sequence[sp.Matrix] = ()
    ) -> None:
        self.drift = drift
        self.drivers = drivers
        self.matrices = [drift, *(driver.matrix for driver in drivers)]
        self.commuting = all(matrices_commute(drift, driver.matrix) for driver in drivers)

        acting = [*self.matrices, *also]
        active = [e for e in range(mass.rows) if any(any(A[e, :]) or any(A[:, e]) for A in acting)]
        pairs = _complex_pairs(mass[active, active], [A[active, active] for A in acting])
        self.paired = bool(pairs)
        self._active = [active[e] for pair in pairs for e in pair] if pairs else active
        self.rows = [*self._active, *(e for e in range(mass.rows) if e not in active)]
        self.blocks = [sorted(group) for group in coupled_groups(*map(self._folded, self.matrices))]

    def places_of(self, field: int) -> list[int]:
        """Return the place in μ of a transformed field, or those of its real and imaginary parts."""
        return self.rows[2 * field : 2 * field + 2] if self.paired else [self.rows[field]]

    def entries(self, matrix: sp.Matrix) -> list[Entries]:
        """Return what is not zero in each block of a matrix."""
        folded = self._folded(matrix)
        return [
            {
                (i, j): parts_of(folded[a, b])
                for (i, a), (j, b) in product(enumerate(block), repeat=2)
                if folded[a, b] != 0
            }
            for block in self.blocks
        ]

    def _folded(self, matrix: sp.Matrix) -> sp.Matrix:
        """Return the matrix on the transformed fields. If they are complex, so is it."""
        if not self.paired:
            return matrix[self._active, self._active]
        real = self._active[::2]
        imag = self._active[1::2]
        return matrix[real, real] + sp.I * matrix[imag, real]


def ratio(first: sp.Matrix, second: sp.Matrix) -> sp.Expr:
    """Return the constant b with first = b second, or 0 if there is none."""
    top, bottom = next((a, b) for a, b in zip(first, second, strict=True) if b != 0)
    if top.has(sp.Piecewise) or bottom.has(sp.Piecewise):
        top, _ = sp.factor_terms(top).as_independent(*WAVENUMBERS, as_Add=False)
        bottom, _ = sp.factor_terms(bottom).as_independent(*WAVENUMBERS, as_Add=False)
    b = sp.cancel(top / bottom)
    return b if not b.has(*WAVENUMBERS, sp.I) and vanishes(first - b * second) else sp.S.Zero


def _complex_pairs(mass: sp.Matrix, matrices: Sequence[sp.Matrix]) -> list[tuple[int, int]]:
    """Return the conjugate pairs of M, if every matrix treats them as complex numbers.

    The parts of a pair must also be coupled by an even symbol, so that between walls they have one parity.
    """
    size = mass.rows
    pairs = [
        (a, b)
        for a, b in product(range(size), repeat=2)
        if mass[a, b] != 0 and mass[a, b].could_extract_minus_sign()
    ]
    if sorted(e for pair in pairs for e in pair) != list(range(size)):
        return []
    unit = sp.zeros(size)  # multiplication by i
    for a, b in pairs:
        unit[b, a] = 1
        unit[a, b] = -1
    for a, b in pairs:
        couplings = sp.Matrix([A[b, a] for A in matrices])
        for direction in range(len(WAVENUMBERS)):
            couplings += reflected(couplings, direction)
        if vanishes(couplings):
            return []
    return pairs if all(matrices_commute(A, unit) for A in matrices) else []
