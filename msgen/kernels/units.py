"""A natural unit for each component, so that sizes of different fields can be compared."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray


class Tie(NamedTuple):
    """A term of an equation that is linear in one component."""

    row: int  # the equation's component, plus the number of components if its scale is arbitrary
    column: int
    firm: bool  # a loose tie, whose coefficient may be negligible, settles only what firm ones leave open


def natural_units(count: int, ties: Sequence[Tie], sizes: ArrayLike) -> NDArray:
    """Return the d for which log(d[row] · size · d[column]) is least in the mean square."""
    with np.errstate(all="ignore"):
        logs = np.log(np.asarray(sizes, dtype=float))
    matrix = np.zeros((len(ties), 2 * count))
    usable = np.isfinite(logs)
    weights = np.array([1.0 if tie.firm else 1e-4 for tie in ties]) * usable
    for row, tie, weight in zip(matrix, ties, weights, strict=True):
        row[tie.row] += weight
        row[tie.column] += weight
    return np.exp(np.linalg.lstsq(matrix, -weights * np.where(usable, logs, 0), rcond=1e-9)[0][:count])
