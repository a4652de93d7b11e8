"""A plain Galerkin solver on a periodic box. It multiplies Fourier series by convolution."""

import numpy as np
from scipy.signal import convolve


class Series:
    """Σ c[m] exp(2πi m·x/L) for m from −K to K in each direction. A product has all of its modes."""

    def __init__(self, coefficients, lengths):
        self.c = np.asarray(coefficients, complex)
        self.lengths = lengths

    @classmethod
    def of(cls, values, lengths, offset=0.0):
        """Return the series through values at the points (j + offset) Δx, without the highest mode."""
        c = np.asarray(values, complex)
        for axis, n in enumerate(c.shape):
            m = np.arange(-((n - 1) // 2), (n - 1) // 2 + 1)
            waves = np.exp(-2j * np.pi * np.outer(m, np.arange(n) + offset) / n) / n
            c = np.moveaxis(np.tensordot(waves, c, (1, axis)), 0, axis)
        return cls(c, lengths)

    def values(self, shape, offset=0.0):
        values = self.c
        for axis, n in enumerate(shape):
            waves = np.exp(2j * np.pi * np.outer(np.arange(n) + offset, self._numbers(axis).ravel()) / n)
            values = np.moveaxis(np.tensordot(waves, values, (1, axis)), 0, axis)
        return values

    def resized(self, shape):
        """Return the coefficients, truncated or padded to this shape."""
        c = np.pad(
            self.c, [(max(0, (n - own) // 2),) * 2 for n, own in zip(shape, self.c.shape, strict=True)]
        )
        return c[tuple(slice((own - n) // 2, (own + n) // 2) for n, own in zip(shape, c.shape, strict=True))]

    def k(self, axis):
        return 2 * np.pi * self._numbers(axis) / self.lengths[axis]

    def times(self, symbol):
        return Series(self.c * symbol, self.lengths)

    def diff(self, axis, order=1):
        return self.times((1j * self.k(axis)) ** order)

    def conjugate(self):
        return Series(np.flip(self.c).conj(), self.lengths)

    def __add__(self, other):
        shape = np.maximum(self.c.shape, other.c.shape)
        return Series(self.resized(shape) + other.resized(shape), self.lengths)

    def __sub__(self, other):
        return self + other.times(-1)

    def __mul__(self, other):
        if isinstance(other, Series):
            return Series(convolve(self.c, other.c), self.lengths)
        return self.times(other)

    def _numbers(self, axis):
        count = self.c.shape[axis]
        return (np.arange(count) - count // 2).reshape(-1, *[1] * (self.c.ndim - 1 - axis))


def midpoint(start, force, dt, increments):
    """Take a step of the midpoint rule for each row of increments. `force` gets a Series and ΔW/Δt."""
    state = start
    for increment in increments:
        middle = state
        for _ in range(200):
            change = force(middle, increment / dt).resized(state.c.shape) * dt / 2
            previous, middle = middle, Series(state.c + change, state.lengths)
            if abs(middle.c - previous.c).max() < 1e-16:
                break
        assert abs(middle.c - previous.c).max() < 1e-14, "the step is too long for this iteration"
        state = middle * 2 - state
    return state
