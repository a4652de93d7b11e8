"""An order of elimination that is fixed when a solver is generated, and so must suit every sample at once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_CANCELLED = 1e-10


@dataclass(frozen=True)
class Elimination:
    """An order of pivots, and about how many multiplications it takes to eliminate in that order."""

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
    matrix = matrix.copy()
    size = size.copy()
    open_rows = np.ones(matrix.shape[1], bool)
    open_columns = np.isin(np.arange(matrix.shape[2]), columns)
    delay = np.zeros(matrix.shape[1:]) if reluctance is None else np.reshape(reluctance, matrix.shape[1:])
    pivots: list[tuple[int, int]] = []
    operations = 0
    while True:
        safety = _safety(matrix, size)
        # An entry that vanishes in a few samples, such as those without noise, is the last resort.
        score = np.maximum(safety.min(axis=0), 1e-3 * np.median(safety, axis=0))
        score = np.round(score, 7) * np.outer(open_rows, open_columns)
        if not score.any():
            return Elimination(pivots, operations)
        safe = score >= 0.2 * score.max()
        pattern = size.any(axis=0) & open_rows[:, None]
        fill = np.outer(pattern.sum(axis=1) - 1, pattern.sum(axis=0) - 1)
        # A pivot that is the same in all samples costs no division in the inner loop.
        steady = np.isclose(matrix, matrix[:1], rtol=1e-9, atol=0).all(axis=0)
        # The weights rank the aims: low reluctance first, then a steady pivot, and then little fill.
        cost = np.where(safe, 1e6 * delay + fill + np.where(steady, 0, 1e3), np.inf)
        i, j = divmod(int(cost.argmin()), cost.shape[1])
        pivots.append((i, j))

        rows_changed = size[:, :, j].any(axis=0).sum()
        operations += int(pattern[i].sum() * rows_changed)
        open_rows[i] = False
        open_columns[j] = False
        _eliminate(matrix, size, i, j)


def pivots_hold(matrix: NDArray, size: NDArray, pivots: list[tuple[int, int]]) -> bool:
    """Tell whether no pivot vanishes, and nothing but zeros is left over, in the typical sample."""
    matrix = matrix.copy()
    size = size.copy()
    for i, j in pivots:
        if not np.median(_safety(matrix[:, i, j], size[:, i, j])) > 0:
            return False
        _eliminate(matrix, size, i, j)
    left = np.delete(_safety(matrix, size), [i for i, _ in pivots], axis=1)
    return not np.median(left, axis=0).any()


def _safety(matrix: NDArray, size: NDArray) -> NDArray:
    """Return each entry as a share of the sizes of its terms, or 0 where those cancel."""
    with np.errstate(all="ignore"):
        ratio = np.abs(matrix) / size
    return np.where(ratio > _CANCELLED, ratio, 0)


def _eliminate(matrix: NDArray, size: NDArray, i: int, j: int) -> None:
    """Take one step of Gauss–Jordan in place. A sample in which the pivot vanishes is left as it is."""
    usable = _safety(matrix[:, i, j], size[:, i, j]) > 0
    factors = matrix[:, :, j] * (usable / np.where(usable, matrix[:, i, j], 1))[:, None]
    factors[:, i] = 0
    row = np.where(_safety(matrix[:, i], size[:, i]) > 0, matrix[:, i], 0)
    factors[_safety(matrix[:, :, j], size[:, :, j]) == 0] = 0
    matrix -= factors[:, :, None] * row[:, None]
    size += np.abs(factors[:, :, None] * row[:, None])
    others = np.arange(matrix.shape[1]) != i
    matrix[:, others, j] = 0
    size[:, others, j] = 0
