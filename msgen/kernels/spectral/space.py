"""A periodic box with a Fourier basis: its points, its wavenumbers, and its transforms in NumPy."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray


class FourierSpace:
    """Real values at the points x₀ + j Δx are sums of c(k) exp(i k·(x − x₀)). The first axis keeps k ≥ 0."""

    def __init__(self, shape: Sequence[int], domain: ArrayLike) -> None:
        self.shape, self.domain = tuple(shape), np.array(domain, dtype=float).reshape(len(shape), 2)
        self.lengths, self.modes = np.ptp(self.domain, axis=1), (shape[0] // 2 + 1, *shape[1:])
        self.axes = (*range(1 - len(shape), 0), -len(shape))  # NumPy halves the last one listed
        index, n = np.indices(self.modes).T, np.array(shape)
        self.highest = (2 * index == n).T  # there the derivative vanishes at every point
        self.wavenumbers = (2 * np.pi * np.where(2 * index <= n, index, index - n) / self.lengths).T
        self.k = self.wavenumbers * ~self.highest

    def points(self) -> list[NDArray]:
        return [self.domain[i, 0] + np.arange(n) * self.lengths[i] / n for i, n in enumerate(self.shape)]

    def forward(self, values: NDArray) -> NDArray:
        return np.fft.rfftn(values, axes=self.axes, norm="forward")

    def inverse(self, modes: NDArray) -> NDArray:
        return np.fft.irfftn(modes, [self.shape[axis] for axis in self.axes], self.axes, norm="forward")

    def mirrors(self) -> NDArray:
        """The flat places of k and −k, as (pairs, 2), wherever the modes hold both."""
        index = np.indices(self.modes)
        index = index[:, 2 * index[0] % self.shape[0] == 0]
        opposite = [-i % n for i, n in zip(index, self.shape, strict=True)]
        pairs = np.stack([np.ravel_multi_index(tuple(i), self.modes) for i in (index, opposite)], axis=1)
        return pairs[pairs[:, 0] <= pairs[:, 1]].astype(np.int64)
