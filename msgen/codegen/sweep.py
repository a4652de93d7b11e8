"""Whether, and how, a cell's equations can be eliminated with pivots that are fixed in advance.

Sweeping to the right is stable if the values that it expresses through the others, the bound ones, are as
many as the solutions of the linearised step that decay to the right. Strong transport noise can change that
number from step to step. The fields that this befalls are then left undecided.
"""

from dataclasses import dataclass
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
_CELLS = 12  # how many are swept to see whether the front settles
_MOST_CHOICES = 300  # of bound values that are tried


@dataclass(frozen=True)
class _StableSweep:
    """A stable sweep of some components."""

    bound: list[int]  # the values at a cell's end that are expressed through the others, the free ones
    front: NDArray  # R in bound = R · free, at each sample


def plan_sweep(
    cell: Cell, values: dict[sp.Symbol, NDArray], vacuum: dict[sp.Symbol, NDArray]
) -> CellSweep | None:
    """Return a sweep with fixed pivots, or None if there is none that is worth compiling.

    `values` are samples of the symbols, and `vacuum` those that differ where the fields vanish.
    """
    if not cell.edge or cell.width > _MAX_WIDTH:
        return None
    columns = cell.width + cell.edge
    jacobian, size = matrices(cell.jacobian, columns, values)
    linear, linear_size = matrices(cell.jacobian, columns, values | vacuum) if vacuum else (jacobian, size)

    groups = [set(cell.components)]
    sweeps = [_stable_sweep(cell, jacobian, groups[0])]
    if sweeps[0] is None:
        # The nonlinear terms may vanish, and are weak beside 1/Δt. Without them the fields may fall apart.
        jacobian = linear
        size = linear_size
        groups = _groups(cell, size.sum(axis=0))
        sweeps = [_stable_sweep(cell, jacobian, group) for group in groups]

    unstable: set[int] = set()
    bound: list[int] = []
    front = np.zeros((len(jacobian), cell.edge, cell.edge))
    for group, sweep in zip(groups, sweeps, strict=True):
        if sweep is None:
            unstable |= group
        else:
            bound += sweep.bound
            front += sweep.front
    undecided = [j for j in range(cell.edge) if cell.components[j] in unstable]
    # A bound value is solved for at the cell's right end, and any other unknown where it stands.
    solved = [cell.width + j if j in bound else j for j in range(cell.width) if j not in undecided]

    # The pivots must suit the first cell, where the front is empty, the later ones, and fields that vanish.
    later = jacobian.copy()
    later[:, :, : cell.edge] += jacobian[:, :, : cell.edge] @ front
    later_size = size.copy()
    later_size[:, :, : cell.edge] += np.abs(jacobian[:, :, : cell.edge]) @ np.abs(front)
    cases = np.concatenate([jacobian, later, linear[:2]])
    sizes = np.concatenate([size, later_size, linear_size[:2]])
    elimination = choose_pivots(cases, sizes, solved)

    reflected = cell.width - len(elimination.pivots)  # the columns that are left to Householder reflections
    operations = len(groups) * elimination.operations + 4 * reflected**2 * (reflected + 2 * cell.edge)
    missed = set(solved) - {column for _, column in elimination.pivots}
    limit = _MAX_OPERATIONS // 2 if reflected else _MAX_OPERATIONS  # a dense front is slow to compile
    if operations > limit or any(cell.components[j] not in unstable for j in missed):
        return None
    return CellSweep(sorted(bound), undecided, elimination.pivots)


def _groups(cell: Cell, pattern: NDArray) -> list[set[int]]:
    """Return the sets of components that no equation links."""
    groups: list[set[int]] = []
    for a, row in zip(cell.equations, pattern, strict=True):
        linked = {a, *(cell.components[j] for j in np.flatnonzero(row))}
        touching = [group for group in groups if group & linked]
        groups = [group for group in groups if not group & linked]
        groups.append(linked.union(*touching))
    return groups


def _stable_sweep(cell: Cell, jacobian: NDArray, group: set[int]) -> _StableSweep | None:
    """Try the choices of bound values among some components, and return the first that is stable."""
    nodal = [a for a in cell.nodal.components if a in group]
    in_group = np.isin(cell.components, list(group))
    jacobian = jacobian[:, np.isin(cell.equations, list(group))]
    inside = [j for j in range(cell.edge, cell.width) if in_group[j]]
    # Choices of about half of the components come first. So do the later components: they tend to be slopes,
    # which the constraints give with constant pivots.
    counts = sorted(range(len(nodal) + 1), key=lambda count: abs(2 * count - len(nodal)))
    choices = (chosen for count in counts for chosen in combinations(reversed(nodal), count))
    for chosen in islice(choices, _MOST_CHOICES):
        bound = [j for j in range(cell.edge) if cell.components[j] in chosen]
        free = [j for j in range(cell.edge) if in_group[j] and j not in bound]
        matrix = jacobian[:, :, [*free, *inside, *(cell.width + j for j in bound)]]
        given = jacobian[:, :, [*(cell.width + j for j in free), *bound]]
        front = _front(matrix, given, len(free))
        if front is not None:
            whole = np.zeros((len(jacobian), cell.edge, cell.edge))
            whole[np.ix_(range(len(whole)), bound, free)] = front
            return _StableSweep(bound, whole)
    return None


def _front(matrix: NDArray, given: NDArray, free: int) -> NDArray | None:
    """Return R after several cells, if it is stable.

    The equations of a cell are matrix · (free, inside, next bound) + given · (next free, bound) = 0.
    """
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
