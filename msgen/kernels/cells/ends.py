"""The points of a row of cells, and the unknowns at their ends, numbered by time stage and nodal value."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class CellSweep(NamedTuple):
    """How the unknowns at an end are eliminated. Those that are not listed are free."""

    bound: list[int]  # expressed through the others
    undecided: list[int]  # left to reflections, because their waves may run either way
    pivots: list[tuple[int, int]]  # (equation, unknown)


def cell_points(low: float, high: float, cells: int, nodes: Any) -> NDArray:
    """x₀ + (n + cₘ) Δx."""
    return low + (np.arange(cells)[:, None] + nodes).ravel() * (high - low) / cells


def combination(target: Any) -> dict[int, float]:
    """What a boundary condition sets: one component, or a sum given as (component, coefficient) pairs."""
    return dict(target) if np.iterable(target) else {target: 1.0}


def end_conditions(
    nodal: Sequence[int], stages: int, pins: Sequence[tuple[int, int]], dirichlet: Any
) -> NDArray:
    """A row for each boundary condition, over the unknowns at the first end and then at the last."""
    edge = stages * len(nodal)
    if dirichlet is None:
        units = np.eye(2 * edge)
        rows = units[edge:] - units[:edge]
        for row, column in pins:
            rows[row] = units[column]
        return rows
    sides = np.zeros((2, len(dirichlet), len(nodal)))
    for row, (target, side, _) in enumerate(dirichlet):
        sides[side, row] = [combination(target).get(a, 0.0) for a in nodal]
    return np.hstack([np.kron(np.eye(stages), matrix) for matrix in sides])
