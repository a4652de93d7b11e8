"""The grid of Fourier collocation: the points x₀ + j Δx, and the spectral derivative.

Between walls the points are x₀ + (j + ½) Δx. Values there are even or odd about both walls, and their
spectrum is that of their reflection into a box twice as long.
"""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msgen.schemes.grids.grid import Grid, Parity


class FourierGrid(Grid):
    def rule(self, direction: int) -> tuple[NDArray, NDArray]:
        return np.array([self.walls[direction] / 2]), np.ones(1)

    @cached_property
    def periods(self) -> tuple[int, ...]:
        return tuple(n * (1 + wall) for n, wall in zip(self.cells, self.walls, strict=True))

    def reflected(self, values: NDArray, parity: Parity) -> NDArray:
        """Return the values over a whole period in each direction."""
        for i in np.flatnonzero(self.walls).tolist():
            assert parity is not None, "values between walls need a parity"
            values = np.concatenate([values, parity[i] * np.flip(values, self.axes[i])], self.axes[i])
        return values

    def spectrum(self, values: NDArray, parity: Parity = None) -> NDArray:
        if self.periodic:
            return np.fft.rfftn(values, axes=self.axes)
        from scipy import fft  # periodic runs do without its slow import

        # The same as the transform of the reflection, which has up to eight times the points.
        assert parity is not None, "values between walls need a parity"
        walls = np.flatnonzero(self.walls).tolist()
        for i in walls:
            series = fft.dct if parity[i] > 0 else fft.dst
            values = series(values, axis=self.axes[i])
        periodic = [axis for axis, wall in zip(self.axes, self.walls, strict=True) if not wall]
        if periodic:
            transform = np.fft.fftn if self.walls[-1] else np.fft.rfftn
            values = transform(values, axes=periodic)
        for i in reversed(walls):
            n = self.cells[i]
            m = self.mode_numbers[i]
            if parity[i] > 0:  # the cosines are numbered from 0 to n − 1
                places = np.abs(m).ravel()
                share = abs(m) < n
            else:  # and the sines from 1 to n
                places = np.abs(m).ravel() - 1
                share = -1j * np.sign(m)
            values = values.take(places, self.axes[i], mode="clip")
            values = values * (share * np.exp(0.5j * np.pi * m / n))
        return values

    def from_spectrum(self, modes: NDArray) -> NDArray:
        for axis, count in zip(self.axes[:-1], self.cells, strict=False):
            modes = _corner(np.fft.ifft(modes, axis=axis), (count, *modes.shape[axis + 1 :]))
        return np.fft.irfft(modes, self.periods[-1])[..., : self.cells[-1]]

    def antiderivative(self, values: NDArray, direction: int, parity: Parity = None) -> NDArray:
        axis = self.axes[direction]
        k = self.wavenumbers[direction]
        modes = self.spectrum(values, parity)
        modes = np.divide(modes, 1j * k, out=np.zeros_like(modes), where=k != 0)
        waves = self.from_spectrum(modes)
        if self.walls[direction] and parity is not None and parity[direction] < 0:
            # The sines have no mean. The wall lies half a cell before the first point.
            half_cell = np.exp(-0.5j * k * self.lengths[direction] / self.cells[direction])
            return waves - self.from_spectrum(modes * half_cell).take([0], axis)
        start = 0 if self.walls[direction] else waves.take([0], axis)
        distance = self.mesh[direction] - self.domain[direction][0]
        return waves - start + values.mean(axis=axis, keepdims=True) * distance

    def interpolate(self, values: NDArray, onto: Grid, parity: Parity = None) -> NDArray:
        """Evaluate the trigonometric interpolant. On `count` points, mode k is mode k mod count."""
        values = self.reflected(values, parity)
        for axis, size, count, wall in zip(self.axes, self.periods, onto.periods, self.walls, strict=True):
            index = (np.arange(size) + size // 2) % size - size // 2
            shift = np.exp(1j * np.pi * index * wall * (1 / count - 1 / size))  # the first points differ
            modes = (np.fft.fft(np.moveaxis(values, axis, -1)) * shift).T
            folded = np.zeros((count, *modes.shape[1:]), complex)
            np.add.at(folded, index % count, modes)
            values = np.moveaxis(np.fft.ifft(folded.T).real * (count / size), -1, axis)
        return _corner(values, onto.cells)


def _corner(values: Any, shape: tuple[int, ...]) -> NDArray:
    """Return the box itself, out of its reflections."""
    return values[(..., *map(slice, shape))]
