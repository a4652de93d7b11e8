"""A plain spectral Runge–Kutta solver on a periodic box, which shares no code with msgen."""

import numpy as np
from scipy.integrate import solve_ivp


class Box:
    """[0, length) in each direction. Grids are odd, so that no mode is without a derivative."""

    def __init__(self, *shape, length=2 * np.pi):
        self.shape, self.length, self.axes = shape, length, tuple(range(-len(shape), 0))
        self.x = np.meshgrid(*(np.arange(n) * length / n for n in shape), indexing="ij")
        self.k = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n, length / n) for n in shape), indexing="ij")

    def apply(self, symbol, values):
        result = np.fft.ifftn(symbol * np.fft.fftn(values, axes=self.axes), axes=self.axes)
        return result if np.iscomplexobj(values) else result.real

    def D(self, values, order=1, direction=0):
        return self.apply((1j * self.k[direction]) ** order, values)

    def integral(self, values):
        """Along x from the first point."""
        k = self.k[0]
        periodic = self.apply((k != 0) / np.where(k != 0, 1j * k, 1), values)
        return periodic - periodic[:1] + values.mean(axis=0) * self.x[0]


def integrate(rate, start, dt, increments):
    """Solve dy/dt = rate(t, y, dW/dt), for a path that is linear within each step."""
    y = np.array(start)
    for step, increment in enumerate(increments):

        def flat(t, vector, drive=increment / dt, shape=y.shape):
            return np.ravel(rate(t, vector.reshape(shape), drive))

        span = step * dt, (step + 1) * dt
        y = solve_ivp(flat, span, y.ravel(), "DOP853", rtol=1e-10, atol=1e-12).y[:, -1].reshape(y.shape)
    return y


def draw(steps, dt, channels=1, members=1, seed=1):
    return np.random.default_rng(seed).normal(scale=np.sqrt(dt), size=(members, steps, channels))
