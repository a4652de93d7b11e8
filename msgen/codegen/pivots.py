"""An order of elimination that is fixed when a solver is generated, and so must suit every sample at once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_CANCELLED = 1e-10


@dataclass(frozen=True)
class Elimination:
    pivots: list[tuple[int, int]]  # (row, column). Fewer than the columns if the matrix is singular.
    operations: int


def choose_pivots(
    matrix: NDArray, size: NDArray, columns: Sequence[int], reluctance: Sequence[int] | None = None
) -> Elimination:
    """Eliminate `columns` from matrices of shape (samples, rows, all columns).

    `size` bounds each entry by the sizes of its terms. A pivot is safe when it is a fair part of that in
    every sample, which is true in any units, and among the safe ones the least fill wins. An entry with a
    higher `reluctance` is used only when no other will do, so a singular matrix leaves its row over.
    """
    matrix, size = matrix.copy(), size.copy()
    rows, wanted = np.ones(matrix.shape[1], bool), np.isin(np.arange(matrix.shape[2]), columns)
    delay = np.zeros(matrix.shape[1:]) if reluctance is None else np.reshape(reluctance, matrix.shape[1:])
    pivots, operations = list[tuple[int, int]](), 0
    while True:
        safety, allowed = _safety(matrix, size), np.outer(rows, wanted)
        # An entry that vanishes in a few samples, such as those without noise, is the last resort.
        score = np.round(np.maximum(safety.min(axis=0), 1e-3 * np.median(safety, axis=0)), 7) * allowed
        if not score.any():
            return Elimination(pivots, operations)
        safe = score >= 0.2 * score.max()
        pattern = size.any(axis=0) & rows[:, None]
        fill = np.outer(pattern.sum(axis=1) - 1, pattern.sum(axis=0) - 1)
        # A pivot that is the same in all samples costs no division in the inner loop.
        steady = np.isclose(matrix, matrix[:1], rtol=1e-9, atol=0).all(axis=0)
        cost = np.where(safe, 1e6 * delay + fill + 1e3 * ~steady, np.inf)
        i, j = (int(index) for index in np.unravel_index(cost.argmin(), cost.shape))
        pivots.append((i, j))
        operations += int(pattern[i].sum() * (pattern[:, j].sum() + (size[:, ~rows, j].any(axis=0)).sum()))
        rows[i] = wanted[j] = False
        _eliminate(matrix, size, i, j)


def pivots_hold(matrix: NDArray, size: NDArray, pivots: list[tuple[int, int]]) -> bool:
    """Whether no pivot vanishes, and nothing but zeros is left over, in the typical sample."""
    matrix, size = matrix.copy(), size.copy()
    for i, j in pivots:
        if not np.median(_safety(matrix[:, i, j], size[:, i, j])) > 0:
            return False
        _eliminate(matrix, size, i, j)
    left = np.delete(_safety(matrix, size), [i for i, _ in pivots], axis=1)
    return not np.median(left, axis=0).any()


def _safety(matrix: NDArray, size: NDArray) -> NDArray:
    with np.errstate(all="ignore"):
        ratio = np.abs(matrix) / size
    return np.where(ratio > _CANCELLED, ratio, 0)


def _eliminate(matrix: NDArray, size: NDArray, i: int, j: int) -> None:
    """Gauss–Jordan in place. A sample in which the pivot vanishes is left as it is."""
    usable = _safety(matrix[:, i, j], size[:, i, j]) > 0
    factors = matrix[:, :, j] * (usable / np.where(usable, matrix[:, i, j], 1))[:, None]
    factors[:, i] = 0
    row = np.where(_safety(matrix[:, i], size[:, i]) > 0, matrix[:, i], 0)
    factors[_safety(matrix[:, :, j], size[:, :, j]) == 0] = 0
    matrix -= factors[:, :, None] * row[:, None]
    size += np.abs(factors[:, :, None] * row[:, None])
    others = np.arange(matrix.shape[1]) != i
    matrix[:, others, j] = size[:, others, j] = 0
