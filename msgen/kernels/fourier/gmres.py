"""GMRES in NumPy, for all members at once."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray


def norms(values: NDArray) -> NDArray:
    return np.abs(values).reshape(len(values), -1).max(axis=1, initial=1e-300)


def gmres(operator: Callable[[NDArray], NDArray], right: NDArray, accuracy: float) -> tuple[NDArray, NDArray]:
    """One cycle of GMRES for each member. Returns the solutions, and how far the residuals fell."""
    members, scale = len(right), norms(right)[:, None]
    vector = right.reshape(members, -1) / scale
    limit = int(np.clip(2**27 // vector.size, 20, 300))
    basis, hessenberg = np.zeros((members, limit + 1, vector.shape[1])), np.zeros((members, limit + 1, limit))
    first = np.linalg.norm(vector, axis=1, keepdims=True)
    basis[:, 0], active = vector / np.maximum(first, 1e-300), first[:, 0] > 0
    # The residual is 1/|null|, where null annihilates the Hessenberg matrix from the left and starts with 1.
    null, counts = np.tile(np.eye(1, limit + 1), (members, 1)), np.zeros(members, int)
    for j in range(limit):
        vector = (
            np.nan_to_num(operator(basis[:, j].reshape(right.shape)).reshape(members, -1)) * active[:, None]
        )
        for _ in range(2):
            overlap = (basis[:, : j + 1] @ vector[..., None])[..., 0]
            vector -= (overlap[:, None] @ basis[:, : j + 1])[:, 0]
            hessenberg[:, : j + 1, j] += overlap
        hessenberg[:, j + 1, j] = norm = np.maximum(np.linalg.norm(vector, axis=1), 1e-100)
        basis[:, j + 1], null[:, j + 1] = (
            vector / norm[:, None],
            -(null * hessenberg[..., j]).sum(axis=1) / norm,
        )
        counts += active
        active &= np.linalg.norm(null, axis=1) < 1 / accuracy
        if not active.any():
            break
    solution = np.zeros_like(vector)
    for member, n in enumerate(counts):
        if n and np.isfinite(hessenberg[member]).all():
            solution[member] = (
                np.linalg.lstsq(hessenberg[member, : n + 1, :n], np.eye(n + 1)[0])[0] @ basis[member, :n]
            )
    return (solution * first * scale).reshape(right.shape), 1 / np.linalg.norm(null, axis=1)
