"""Whether, and how, a cell's equations can be eliminated with pivots that are fixed in advance.

Sweeping to the right is stable if the values that it expresses through the others, the bound ones, are as
many as the solutions of the linearised step that decay to the right. Strong transport noise can change that
number from step to step, and then there is no such sweep.
"""

from dataclasses import dataclass
from itertools import combinations, islice

import numpy as np
from numpy.typing import NDArray

from msgen.codegen.pivots import choose_pivots
from msgen.schemes.cell import Cell

_MAX_OPERATIONS = 12_000  # beyond this, straight-line code takes longer to compile than it is likely to save
_MAX_WIDTH = 48
_CELLS = 12


@dataclass(frozen=True)
class Sweep:
    bound: list[int]
    pivots: list[tuple[int, int]]


def plan_sweep(cell: Cell, jacobian: NDArray, size: NDArray) -> Sweep | None:
    """`jacobian` and `size` are samples of the cell's Jacobian and of the sizes of its entries' terms."""
    count = len(cell.nodal)
    if not count or cell.width > _MAX_WIDTH:
        return None
    # Later components come first: they tend to be slopes, which the constraints give with constant pivots.
    sizes = sorted(range(count + 1), key=lambda number: abs(2 * number - count))
    for chosen in islice((c for number in sizes for c in combinations(reversed(range(count)), number)), 300):
        bound = [j for j in range(cell.edge) if j % count in chosen]
        free = [j for j in range(cell.edge) if j not in bound]
        solved = [*free, *range(cell.edge, cell.width), *(cell.width + j for j in bound)]
        fronts = _fronts(cell, jacobian, bound, free, solved)
        if fronts is None:
            continue
        # The pivots must suit the first cell, where the front is empty, as well as the later ones.
        matrices, sizes_ = [], []
        for front in fronts:
            matrices.append(jacobian.copy())
            sizes_.append(size.copy())
            matrices[-1][:, :, free] += jacobian[:, :, bound] @ front
            sizes_[-1][:, :, free] += np.abs(jacobian[:, :, bound]) @ np.abs(front)
        elimination = choose_pivots(np.concatenate(matrices), np.concatenate(sizes_), solved)
        if len(elimination.pivots) == cell.width:
            return Sweep(bound, elimination.pivots) if elimination.operations <= _MAX_OPERATIONS else None
    return None


def _fronts(
    cell: Cell, jacobian: NDArray, bound: list[int], free: list[int], solved: list[int]
) -> list[NDArray] | None:
    """The matrix R in bound = R · free at the first end and far from it, or None if the sweep is unstable."""
    empty = front = np.zeros((len(jacobian), len(bound), len(free)))
    given = jacobian[:, :, [*(cell.width + j for j in free), *bound]]
    for _ in range(_CELLS):
        matrix = jacobian[:, :, solved]
        matrix[:, :, : len(free)] += jacobian[:, :, bound] @ front
        try:
            solution = -np.linalg.solve(matrix, given)
        except np.linalg.LinAlgError:
            return None
        if not np.abs(solution).max() < 1e8:
            return None
        front = solution[:, cell.width - len(bound) :, : len(free)]
    leftwards, rightwards = (
        solution[:, : len(free), : len(free)],
        solution[:, cell.width - len(bound) :, len(free) :],
    )
    growth = max(np.abs(np.linalg.eigvals(step)).max() for step in (leftwards, rightwards) if step.size)
    return [empty, front] if growth < 1.02 else None
