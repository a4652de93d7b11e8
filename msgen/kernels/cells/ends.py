"""The unknowns at the ends of cells, which are numbered by time stage and then by nodal value."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Sweep(NamedTuple):
    """How they are eliminated. Those that are not listed are free."""

    bound: list[int]  # expressed through the others
    undecided: list[int]  # left to reflections, because their waves may run either way
    pivots: list[tuple[int, int]]  # (equation, unknown)


def end_conditions(nodal: list[int], stages: int, pins: Sequence[tuple[int, int]], dirichlet: Any) -> NDArray:
    """A row for each boundary condition, over the unknowns at the first end and then at the last."""
    edge = stages * len(nodal)
    units = np.eye(2 * edge)
    if dirichlet is not None:
        columns = [side * edge + nodal.index(a) for a, side, _ in dirichlet]
        return units[[j * len(nodal) + column for j in range(stages) for column in columns]]
    rows = units[edge:] - units[:edge]
    for row, column in pins:
        rows[row] = units[column]
    return rows
