"""Scales for the rows and columns of a matrix, so that its rank and its pivots do not depend on units."""

import numpy as np
from numpy.typing import NDArray


def balance(sizes: NDArray) -> tuple[NDArray, NDArray]:
    """Return powers of two for the rows and for the columns that bring entries of these sizes near 1.

    They minimise Σ (log₂ sizeᵢⱼ + rᵢ + cⱼ)² over the entries that are not zero.
    """
    pattern = (sizes > 0) & np.isfinite(sizes)
    logs = np.log2(np.where(pattern, sizes, 1))
    normal = np.block([[np.diag(pattern.sum(axis=1)), pattern], [pattern.T, np.diag(pattern.sum(axis=0))]])
    shifts = np.linalg.solve(normal + 1e-9 * np.eye(len(normal)), np.append(logs.sum(1), logs.sum(0)))
    scales = np.exp2(-shifts.round())
    return scales[: len(sizes)], scales[len(sizes) :]
