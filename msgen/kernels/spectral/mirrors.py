"""Where the half spectrum of real values holds both k and −k, the two must stay conjugate.

No transform to the points sees round-off that is not, so an unstable linear term could let it grow unseen.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from msgen.kernels.internals import LANES
from msgen.kernels.layout import Layout
from msgen.kernels.tracing import loop, routine


def mirror_tables(layout: Layout, pairs: NDArray, signs: NDArray) -> tuple[NDArray, NDArray]:
    """Return work.mirrors and work.signs, with a row for each pair in each member.

    `pairs` are places as FourierSpace.mirrors gives them. `signs` is (pairs, complex rows of the state), and
    holds c(−k) over the conjugate of c(k).
    """
    if layout.by_member:
        pairs = (pairs[:, None] * LANES + np.arange(LANES)[:, None]).reshape(-1, 2)
        signs = signs.repeat(LANES, axis=0)
    return np.ascontiguousarray(pairs), np.ascontiguousarray(signs, dtype=float)


@routine
def keep_real(work: Any, rows: int) -> None:
    """Replace each pair in so many complex rows of the state by the nearest conjugate one."""
    for pair in loop(0, work.mirrors.shape[0]):
        for row in range(2 * rows):
            here = (row, 0, work.mirrors[pair, 0])
            there = (row, 0, work.mirrors[pair, 1])
            sign = work.signs[pair, row // 2] * (-1 if row % 2 else 1)
            value = (work.state[here] + sign * work.state[there]) / 2
            work.state[there] = sign * value
            work.state[here] = value
