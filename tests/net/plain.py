"""A plain solver that shares nothing with msgen: NumPy's transforms, and SciPy's Runge–Kutta in time.

It solves on a whole period in each direction, so a box with walls is solved with its reflection. The
Brownian paths are replaced by broken lines, along which Stratonovich's equation is an ordinary one.
"""

import numpy as np
from net.boxes import WAVENUMBERS
from net.calculus import Calculus
from net.terms import Equation, add
from scipy.integrate import solve_ivp

POINTS = {1: 41, 2: 25, 3: 17}  # along each direction, by dimension; odd, so that every mode has a derivative


class Arrays(Calculus):
    """The operations of an equation, on arrays of values at the points of a grid."""

    i = 1j

    def __init__(self, case, values, axes=None):
        super().__init__(case, np, values)
        count = POINTS[case.dimension]
        lowest = [float(wavenumber) for wavenumber in WAVENUMBERS[: case.dimension]]
        if axes is None:
            axes = [2 * np.pi / k * np.arange(count) / count for k in lowest]
        self.coords = np.meshgrid(*axes, indexing="ij", sparse=True)
        self.wavenumbers = [k * np.fft.fftfreq(count, 1 / count) for k in lowest]
        self.k = np.meshgrid(*self.wavenumbers, indexing="ij", sparse=True)
        self.t = 0.0

    def number(self, fraction):
        return float(fraction)

    def conjugate(self, f):
        return np.conj(f)

    def density(self, f):
        return np.abs(f) ** 2

    def measured(self, place, formula):
        return formula

    def diff(self, f, direction=0, order=1):
        factor = (1j * self.k[direction]) ** order
        return np.fft.ifft(factor * np.fft.fft(f, axis=direction), axis=direction)

    def multiply(self, symbol, f):
        if symbol is None:
            return np.mean(f)
        nearly_zero = 1e-200  # gives each symbol its limit at k = 0
        k2 = sum(k**2 for k in self.k) + nearly_zero
        return np.fft.ifftn(symbol(self, k2) * np.fft.fftn(f))

    def interpolate(self, f, axes):
        """The Fourier series of f, on the grid with these points along each direction."""
        values = np.fft.fftn(f) / f.size
        for points, k in zip(axes, self.wavenumbers, strict=True):
            values = np.tensordot(values, np.exp(1j * np.outer(k, points)), axes=(0, 0))
        return values


class PlainSolution:
    """The solution of a case. `slopes` holds dW/dt by piece of the path and by mode of the noises."""

    def __init__(self, case, draws, slopes):
        self.calculus = Arrays(case, draws.values)
        self.equation = Equation(case, self.calculus)
        self.ito = case.calculus == "ito"
        self.modes = [(noise, mode) for noise in self.equation.noises for mode in self.equation.modes(noise)]

        state = np.array([self._start(index, draws) for index in range(len(self.equation.family.names))])
        self.shape = state.shape
        times = np.linspace(draws.t_start, draws.t_end, len(slopes) + 1)
        self.pieces = []
        for piece, slope in enumerate(slopes):
            span = times[piece : piece + 2]
            solution = solve_ivp(
                self._rates, span, state.ravel(), args=(slope,), rtol=1e-7, atol=1e-8, dense_output=True
            )
            assert solution.success, solution.message
            self.pieces.append(solution.sol)
            state = solution.y[:, -1]

    def state(self, time):
        piece = next((piece for piece in self.pieces if time <= piece.t_max), self.pieces[-1])
        return piece(time).reshape(self.shape)

    def at(self, time, axes):
        """The state on the grid with these points along each direction."""
        return self._typed([self.calculus.interpolate(field, axes) for field in self.state(time)])

    def trace(self, index, value, slope, place):
        """value · f + slope · fₓ at one place on a line, as a function of time."""

        def function(t):
            field = self.state(float(t))[index]
            combination = value * field + slope * self.calculus.diff(field)
            return self._typed(self.calculus.interpolate(combination, [[place]])).item()

        return function

    def _typed(self, values):
        return np.asarray(values) if self.equation.family.complex else np.real(values)

    def _start(self, index, draws):
        real, imaginary = (self.calculus.start(index, weights) for weights in draws.weights[index])
        unit = 1j if self.equation.family.complex else 0j
        return self.calculus.amplitude * real + unit * imaginary / 2

    def _rates(self, time, values, slope):
        self.calculus.t = time
        state = list(values.reshape(self.shape))
        rates = self.equation.drift(state)
        for (noise, mode), speed in zip(self.modes, slope, strict=False):
            kicks = self.equation.response(noise, mode, state)
            rates = add(rates, [speed * kick for kick in kicks])
            if self.ito and noise.shape != "white":
                rates = add(rates, [-change / 2 for change in self._change(noise, mode, state, kicks)])
        rates = [np.broadcast_to(rate, self.shape[1:]) for rate in rates]
        return np.array([self.equation.family.solved(self.calculus, rate) for rate in rates]).ravel()

    def _change(self, noise, mode, state, kicks):
        """The derivative of a noise's response along the kicks, by a central difference."""
        step = 1e-3
        ahead = self.equation.response(noise, mode, add(state, [step * kick for kick in kicks]))
        behind = self.equation.response(noise, mode, add(state, [-step * kick for kick in kicks]))
        return [(one - other) / (2 * step) for one, other in zip(ahead, behind, strict=True)]
