"""One white noise on several grids.

Each point stands for a box as large as its weight, and its Brownian motion is the noise's integral over that
box, over the root of its size. The boxes of all grids are unions of smaller ones, whose motions are drawn.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msgen.schemes.grids.grid import Grid
from msgen.symbolic.structure import Noise


def poolings(noises: Sequence[Noise], grids: Sequence[Grid]) -> list[Any]:
    """Return for each grid the matrix with orthonormal rows that takes the drawn channels to its own."""
    from scipy import sparse  # slow to import, and most runs do without

    by_direction = [_along(grids, i) for i in range(len(grids[0].shape))]
    boxes = [reduce(sparse.kron, factors) for factors in zip(*by_direction, strict=True)]
    return [
        sparse.block_diag([white if noise.white else sparse.eye(noise.channels) for noise in noises], "csr")
        for white in boxes
    ]


def _along(grids: Sequence[Grid], direction: int) -> list[Any]:
    from scipy import sparse

    edges = [_edges(grid, direction) for grid in grids]
    cuts = np.unique(np.concatenate([[0.0, 1.0], *(ends % 1 for ends in edges)]).round(13))
    middles = (cuts[:-1] + cuts[1:]) / 2
    widths = np.diff(cuts)
    matrices = []
    for ends in edges:
        box = np.searchsorted(ends, ends[0] + (middles - ends[0]) % 1) - 1
        shares = widths / np.bincount(box, widths)[box]
        matrices.append(sparse.csr_array((np.sqrt(shares), (box, np.arange(len(box))))))
    return matrices


def _edges(grid: Grid, direction: int) -> NDArray:
    """Return the boxes' edges as fractions of the interval. On a periodic grid they may pass its end."""
    nodes, weights = grid.rule(direction)
    cells = grid.cells[direction]
    shift = 0.0 if grid.walls[direction] else nodes @ weights - 0.5
    return (np.append(0, np.tile(weights, cells).cumsum()) + shift) / cells
