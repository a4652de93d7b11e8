"""The linear part dμ = A μ dt of a model without space, whose functions are tabulated for each member."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from msgen.kernels.arrays import Buffer
from msgen.kernels.lanes import Index, Real
from msgen.kernels.system import At

_TAYLOR_TERMS = 14
_TAYLOR_RADIUS = 0.25  # the norm to which a matrix is scaled for its series


@dataclass(frozen=True, eq=False)
class LinearTerms:
    size: int
    entries: Callable[[At], dict[tuple[int, int], Real]]  # of A, by row and column
    pattern: list[tuple[int, int]]  # the entries that may be nonzero in a function of A

    def matrices(self, at: At) -> NDArray:
        """Return A for each row of the parameters."""
        matrices = np.zeros((at.parameters.shape[1], self.size, self.size))
        for (i, j), entry in self.entries(at).items():
            matrices[:, i, j] = entry
        return matrices

    def tabulated(self, functions: Sequence[NDArray]) -> NDArray:
        """Return some functions of A as the rows that `times` reads."""
        return np.array([function[:, i, j] for function in functions for i, j in self.pattern])

    def times(self, constants: Buffer, vector: Index, function: int, values: Sequence[Real]) -> list[Real]:
        """Return the tabulated function with this number times a column of values."""
        result: list[Real] = [0.0] * self.size
        for row, (i, j) in enumerate(self.pattern, function * len(self.pattern)):
            result[i] += constants[row, vector] * values[j]
        return result


def matrix_exponentials(matrices: NDArray) -> NDArray:
    """Return exp N for each matrix N.

    F = exp N − 1 is scaled and squared as F ← 2F + F², so that slow motions keep their digits.
    """
    norms = np.abs(matrices).sum(axis=2).max(axis=1)
    _, halvings = np.frexp(norms / _TAYLOR_RADIUS)
    halvings = np.maximum(halvings, 0)[:, None, None]
    small = np.ldexp(matrices, -halvings)
    excess = np.zeros_like(small)
    for term in range(_TAYLOR_TERMS, 0, -1):
        excess = (small + small @ excess) / term
    for done in range(halvings.max()):
        excess = np.where(done < halvings, 2 * excess + excess @ excess, excess)
    return excess + np.eye(matrices.shape[1])


def phi_functions(matrices: NDArray) -> list[NDArray]:
    """Return exp N, φ₁(N), φ₂(N) and φ₃(N). They are the first row of blocks of one larger exponential."""
    size = matrices.shape[1]
    larger = np.tile(np.eye(4 * size, k=size), (len(matrices), 1, 1))
    larger[:, :size, :size] = matrices
    return np.split(matrix_exponentials(larger)[:, :size], 4, axis=2)
