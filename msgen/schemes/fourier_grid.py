"""The grid of Fourier collocation: the points x₀ + j Δx, and the spectral derivative."""

import numpy as np
from numpy.typing import NDArray

from msgen.schemes.grid import Grid


class FourierGrid(Grid):
    def spectrum(self, values: NDArray) -> NDArray:
        return np.fft.rfftn(values, axes=self.axes)

    def from_spectrum(self, modes: NDArray) -> NDArray:
        return np.fft.irfftn(modes, self.cells, self.axes)

    def interpolate(self, values: NDArray, onto: Grid) -> NDArray:
        """The trigonometric interpolant. On `count` points, mode k is mode k mod count."""
        for axis, size, count in zip(self.axes, self.cells, onto.cells, strict=True):
            modes = np.fft.fft(np.moveaxis(values, axis, 0), axis=0)
            folded = np.zeros((count, *modes.shape[1:]), complex)
            np.add.at(folded, ((np.arange(size) + size // 2) % size - size // 2) % count, modes)
            values = np.moveaxis(np.fft.ifft(folded, axis=0).real * (count / size), 0, axis)
        return values
