"""Whether, and how, a cell's equations can be eliminated with pivots that are fixed in advance.

Sweeping to the right is stable if the values that it expresses through the others, the bound ones, are as
many as the solutions of the linearised step that decay to the right. Strong transport noise can change that
number from step to step. The fields that this befalls are then left undecided.
"""

from itertools import combinations, islice

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.codegen.pivots import choose_pivots
from msgen.codegen.sampling import matrices
from msgen.kernels.cells.ends import CellSweep
from msgen.schemes.cells.cell import Cell

_MAX_OPERATIONS = 12_000  # beyond this, straight-line code takes longer to compile than it is likely to save
_MAX_WIDTH = 48
_CELLS = 12


def plan_sweep(
    cell: Cell, values: dict[sp.Symbol, NDArray], vacuum: dict[sp.Symbol, NDArray]
) -> CellSweep | None:
    """`values` are samples of the symbols, and `vacuum` those that differ where the fields vanish."""
    if not cell.edge or cell.width > _MAX_WIDTH:
        return None
    jacobian, size = matrices(cell.jacobian, cell.width + cell.edge, values)
    linear = matrices(cell.jacobian, cell.width + cell.edge, values | vacuum) if vacuum else (jacobian, size)
    groups = [set(cell.components)]
    if not (found := [_direct(cell, jacobian, groups[0])])[0]:
        # The nonlinear terms may vanish, and are weak beside 1/Δt. Without them the fields may fall apart.
        jacobian, size = linear
        groups = _groups(cell, size.sum(axis=0))
        found = [_direct(cell, jacobian, group) for group in groups]
    lost = {a for group, plan in zip(groups, found, strict=True) if not plan for a in group}
    undecided = [j for j in range(cell.edge) if cell.components[j] in lost]
    bound = sorted(j for plan in found if plan for j in plan[0])
    front = sum((plan[1] for plan in found if plan), np.zeros((len(jacobian), cell.edge, cell.edge)))
    solved = [j + cell.width * (j in bound) for j in range(cell.width) if j not in undecided]
    # The pivots must suit the first cell, where the front is empty, the later ones, and fields that vanish.
    later, sizes = jacobian.copy(), size.copy()
    later[:, :, : cell.edge] += jacobian[:, :, : cell.edge] @ front
    sizes[:, :, : cell.edge] += np.abs(jacobian[:, :, : cell.edge]) @ np.abs(front)
    elimination = choose_pivots(
        np.concatenate([jacobian, later, linear[0][:2]]), np.concatenate([size, sizes, linear[1][:2]]), solved
    )
    reflected = cell.width - len(elimination.pivots)
    operations = len(groups) * elimination.operations + 4 * reflected**2 * (reflected + 2 * cell.edge)
    missed = set(solved) - {column for _, column in elimination.pivots}
    limit = _MAX_OPERATIONS // 2 if reflected else _MAX_OPERATIONS  # a dense front is slow to compile
    if operations > limit or any(cell.components[j] not in lost for j in missed):
        return None
    return CellSweep(bound, undecided, elimination.pivots)


def _groups(cell: Cell, pattern: NDArray) -> list[set[int]]:
    """The sets of components that no equation links."""
    groups: list[set[int]] = []
    for a, row in zip(cell.equations, pattern, strict=True):
        linked = {a, *(cell.components[j] for j in np.flatnonzero(row))}
        groups = [g for g in groups if not g & linked] + [linked.union(*(g for g in groups if g & linked))]
    return groups


def _direct(cell: Cell, jacobian: NDArray, group: set[int]) -> tuple[list[int], NDArray] | None:
    """The bound values of a stable sweep of some components, and R in bound = R · free."""
    nodal, unknowns = [a for a in cell.nodal.components if a in group], np.isin(cell.components, list(group))
    jacobian = jacobian[:, np.isin(cell.equations, list(group))]
    inside = [j for j in range(cell.edge, cell.width) if unknowns[j]]
    # Later components come first: they tend to be slopes, which the constraints give with constant pivots.
    sizes = sorted(range(len(nodal) + 1), key=lambda number: abs(2 * number - len(nodal)))
    for chosen in islice((c for number in sizes for c in combinations(reversed(nodal), number)), 300):
        bound = [j for j in range(cell.edge) if cell.components[j] in chosen]
        free = [j for j in range(cell.edge) if unknowns[j] and j not in bound]
        matrix = jacobian[:, :, [*free, *inside, *(cell.width + j for j in bound)]]
        given = jacobian[:, :, [*(cell.width + j for j in free), *bound]]
        if (front := _front(matrix, given, len(free))) is not None:
            whole = np.zeros((len(jacobian), cell.edge, cell.edge))
            whole[np.ix_(range(len(whole)), bound, free)] = front
            return bound, whole
    return None


def _front(matrix: NDArray, given: NDArray, free: int) -> NDArray | None:
    """R, if it is stable. A cell is matrix · (free, inside, next bound) + given · (next free, bound) = 0."""
    first = matrix.shape[1] - (given.shape[2] - free)  # of the next bound values
    front = np.zeros((len(matrix), given.shape[2] - free, free))
    for _ in range(_CELLS):
        closed = matrix.copy()
        closed[:, :, :free] += given[:, :, free:] @ front
        try:
            solution = -np.linalg.solve(closed, given)
        except np.linalg.LinAlgError:
            return None
        if not np.abs(solution).max(initial=0) < 1e8:
            return None
        front = solution[:, first:, :free]
    steps = solution[:, :free, :free], solution[:, first:, free:]
    return front if all(np.abs(np.linalg.eigvals(step)).max(initial=0) < 1.02 for step in steps) else None
