"""A box with a Fourier basis: its points, its wavenumbers, and its transforms in NumPy."""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray


class FourierSpace:
    """Values at the points x₀ + j Δx are sums of c(k) exp(i k·(x − x₀)).

    Between walls the points are x₀ + (j + ½) Δx, and values are even or odd about both walls. Their modes are
    those of their reflection into a box twice as long, of which only k ≥ 0 is kept: a cosine series has real
    coefficients, a sine series imaginary ones, and d/dx is i k for both. A parity is +1 or −1 for each
    direction, and is ignored in a periodic one.

    Of real values, the first periodic direction keeps only k ≥ 0 as well.
    """

    def __init__(
        self, shape: Sequence[int], domain: ArrayLike, real: bool = True, walled: Sequence[bool] | None = None
    ) -> None:
        self.shape = tuple(shape)
        self.real = real
        self.dimension = len(shape)
        self.domain = np.array(domain, dtype=float).reshape(self.dimension, 2)
        self.lengths = self.domain[:, 1] - self.domain[:, 0]
        self.walled = (False,) * self.dimension if walled is None else tuple(map(bool, walled))
        self.halved = self.walled.index(False) if real and not all(self.walled) else None
        self.modes = tuple(
            n + 1 if self.walled[i] else n // 2 + 1 if i == self.halved else n for i, n in enumerate(shape)
        )
        # The points in one period, which between walls takes in the reflection.
        self.periods = tuple(n * (1 + walled) for n, walled in zip(shape, self.walled, strict=True))

    def points(self) -> list[NDArray]:
        return [
            self.domain[i, 0] + (np.arange(n) + self.walled[i] / 2) * self.lengths[i] / n
            for i, n in enumerate(self.shape)
        ]

    def with_shape(self, shape: Sequence[int]) -> "FourierSpace":
        """Return the same box with other numbers of points."""
        return FourierSpace(shape, self.domain, self.real, self.walled)

    def parities(self) -> list[tuple[int, ...]]:
        """Return every parity that values can have. It is 0 in a periodic direction."""
        return list(itertools.product(*([1, -1] if walled else [0] for walled in self.walled)))

    def axis_numbers(self, i: int) -> NDArray:
        """Return how many waves each mode has in one period of direction i, shaped to broadcast."""
        index = np.arange(self.modes[i])
        period = self.periods[i]
        return self._along(i, np.where(2 * index <= period, index, index - period))

    def axis_wavenumbers(self, i: int) -> NDArray:
        """Return the wavenumbers of direction i, shaped to broadcast against the modes."""
        return 2 * np.pi * self.axis_numbers(i) / (self.lengths[i] * (1 + self.walled[i]))

    def axis_highest(self, i: int) -> NDArray:
        """Where the mode alternates from point to point, so that its derivative vanishes at all of them."""
        return self._along(i, 2 * np.arange(self.modes[i]) == self.periods[i])

    @cached_property
    def wavenumbers(self) -> NDArray:
        """(directions, *modes)."""
        return np.array(np.broadcast_arrays(*map(self.axis_wavenumbers, range(self.dimension))))

    @cached_property
    def highest(self) -> NDArray:
        return np.array(np.broadcast_arrays(*map(self.axis_highest, range(self.dimension))))

    @cached_property
    def k(self) -> NDArray:
        """The wavenumbers of the derivative i k, which is skew because it is 0 in the highest mode."""
        return np.where(self.highest, 0.0, self.wavenumbers)

    def forward(self, values: NDArray, parity: Any = None) -> NDArray:
        """The coefficients c, from values on the last axes."""
        for i in sorted(range(self.dimension), key=lambda i: i != self.halved):
            axis = i - self.dimension
            n = self.shape[i]
            if self.walled[i]:
                values = np.concatenate([values, parity[i] * np.flip(values, axis)], axis)
                values = np.fft.fft(values, axis=axis, norm="forward").take(range(n + 1), axis)
                values = values * self._half_cell(i).conj()
            else:
                values = (np.fft.rfft if i == self.halved else np.fft.fft)(values, axis=axis, norm="forward")
        return values

    def inverse(self, modes: NDArray, parity: Any = None) -> NDArray:
        for i in sorted(range(self.dimension), key=lambda i: i == self.halved):
            axis = i - self.dimension
            n = self.shape[i]
            if self.walled[i]:
                # A sine series has no constant term, and the highest cosine vanishes at the points.
                modes = modes * self._along(i, np.arange(n + 1) != (n if parity[i] > 0 else 0))
                negative = (parity[i] * modes * self._half_cell(i).conj()).take(range(n - 1, 0, -1), axis)
                modes = np.concatenate([modes * self._half_cell(i), negative], axis)
                modes = np.fft.ifft(modes, axis=axis, norm="forward").take(range(n), axis)
            else:
                modes = (np.fft.irfft if i == self.halved else np.fft.ifft)(modes, n, axis, norm="forward")
        return modes.real if self.real else modes

    def mirrors(self) -> NDArray:
        """The flat places of k and −k, as (pairs, 2), wherever the modes of real values hold both.

        There c(−k) is the conjugate of c(k), times the parities. Directions with walls are not mirrored.
        """
        index = np.indices(self.modes).reshape(self.dimension, math.prod(self.modes))
        if self.halved is not None:
            index = index[:, 2 * index[self.halved] % self.shape[self.halved] == 0]
        opposite = [j if self.walled[i] else -j % self.shape[i] for i, j in enumerate(index)]
        pairs = np.stack([np.ravel_multi_index(tuple(j), self.modes) for j in (index, opposite)], axis=1)
        return pairs[pairs[:, 0] <= pairs[:, 1]].astype(np.int64)

    def _half_cell(self, i: int) -> NDArray:
        """exp(i k Δx/2), by which the first point lies beyond the wall."""
        return self._along(i, np.exp(0.5j * np.pi * np.arange(self.modes[i]) / self.shape[i]))

    def _along(self, i: int, values: NDArray) -> NDArray:
        return values.reshape(-1, *[1] * (self.dimension - 1 - i))
