"""Between μ at the points and the spectrum that Fourier collocation steps, with members on the first axis."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from msgen.kernels.fourier.mathematics import Collocation
from msgen.kernels.spectral.space import FourierSpace
from msgen.kernels.stepper import require
from msgen.kernels.system import At, System


def ramps_of(space: FourierSpace) -> NDArray:
    """Return x − x₀ at the points, as (directions, *points)."""
    offsets = [x - low for x, (low, _) in zip(space.points(), space.domain, strict=True)]
    return np.array(np.meshgrid(*offsets, indexing="ij"))


class Parts:
    """μ is the sum of the state, of fixed ramps that carry the jumps, and of modes kept out of the step.

    The highest mode of an even grid or of a sine series is kept out in the `static` directions. It has no
    real derivative, so it would feel no dispersion while the other forces drove it. The mean of a potential
    whose jump moves is kept out too, since it is a gauge: in its place the state holds the potential's slope.
    """

    def __init__(
        self,
        system: System,
        m: Collocation,
        space: FourierSpace,
        walls: Any,
        jumps: NDArray,
        constants: At,
    ) -> None:
        self._system, self._m, self._space, self._jumps = system, m, space, jumps
        self._walls = np.zeros((2, space.dimension, m.size), int) if walls is None else walls
        at_points = (..., *[None] * space.dimension)
        self._at = At(
            parameters=constants.parameters[at_points], table=np.asarray(constants.table)[at_points]
        )
        self.static = space.highest[m.static].any(axis=0)
        self.uniform = np.array([~space.wavenumbers[along].any(axis=0) for _, _, along in m.potentials], bool)
        # By the place in μ of each potential that evolves: the direction of its jump.
        self.moving, self.sloped = dict[int, int](), np.zeros((len(system.evolving), *space.modes), bool)
        self.slopes = jumps / space.lengths[:, None]
        for (components, direction, _), uniform in zip(m.potentials, self.uniform, strict=True):
            self.slopes[direction, components] = 0
            for e in (e for e, a in enumerate(system.evolving) if a in components):
                self.moving[e], self.sloped[e] = direction, uniform
        self.moving = dict(sorted(self.moving.items()))
        self.ramp = ramps_of(space)
        self.ramps = self._carried(np.tensordot(self.slopes.T, self.ramp, 1)[None]) if jumps.any() else 0.0

    def parity(self, a: int, *directions: int | None, equation: bool = False) -> NDArray:
        """Return the parity of a component, or of the terms in its equation, once it is differentiated."""
        parity = self._walls[int(equation and a not in self._system.evolving), :, a]
        for direction in directions:
            parity = np.where(np.arange(len(parity)) == direction, -parity, parity)
        return parity

    def signs(self) -> NDArray:
        """For each row of the state and each mode, c(−k) over the conjugate of c(k)."""
        signs = np.ones(self.sloped.shape)
        for e, a in enumerate(self._system.evolving):
            of_value, of_slope = (
                np.prod(p[p != 0]) for p in (self.parity(a), self.parity(a, self.moving.get(e)))
            )
            signs[e] = np.where(self.sloped[e], of_slope, of_value)
        return signs

    def periodic(self, z: NDArray, jumps: NDArray | None) -> tuple[NDArray, NDArray]:
        """μ without any ramp, and the jumps that move: those given, or else the stepper's fixed ones."""
        shape = (len(self.moving), *self._space.shape)
        if jumps is None:
            given = [self._carried(row.reshape(1, -1, *[1] * len(self._jumps))) for row in self._jumps]
            jumps = np.zeros((len(given[0]), *shape))
            for n, (e, direction) in enumerate(self.moving.items()):
                jumps[:, n] = given[direction][:, e]
        require(jumps.shape[-len(shape) :] == shape, "moving_jumps", "shape")
        jumps = jumps if jumps.ndim > len(shape) else jumps[None]
        return self._carried(z) - self.ramps - self._moving_ramps(jumps), jumps

    def split(self, mu: NDArray, jumps: Any) -> tuple[NDArray, NDArray]:
        """The spectra of the state and of what is kept out of it, from the periodic part of μ."""
        spectrum = np.stack(
            [self._space.forward(mu[:, e], self.parity(a)) for e, a in enumerate(self._system.evolving)],
            axis=1,
        )
        state = spectrum * ~(self.static | self.sloped)
        kept, jumps = spectrum - state, jumps + np.zeros((1, len(self.moving), *self._space.shape))
        if self._system.padding is not None:  # Galerkin's method has no such modes at all
            kept *= ~self.static
        for n, (e, i) in enumerate(self.moving.items()):
            slope = (
                self._space.forward(jumps[:, n], self.parity(self._system.evolving[e], i))
                / self._space.lengths[i]
            )
            state[:, e] += slope * (self.sloped[e] & ~self.static)
        return state, kept

    def jumps(self, state: NDArray) -> NDArray:
        jumps = np.zeros((len(state), len(self.moving), *self._space.shape))
        for n, (e, i) in enumerate(self.moving.items()):
            slope = self._space.inverse(
                state[:, e] * self.sloped[e], self.parity(self._system.evolving[e], i)
            )
            jumps[:, n] = slope * self._space.lengths[i]
        return jumps

    def joined(self, state: NDArray, kept: NDArray) -> NDArray:
        """μ less the fixed ramps."""
        spectrum = (np.where(self.sloped, 0, state) if self.moving else state) + kept
        mu = [
            self._space.inverse(spectrum[:, e], self.parity(a)) for e, a in enumerate(self._system.evolving)
        ]
        return np.stack(mu, axis=1) + self._moving_ramps(self.jumps(state))

    def inputs(self, state: NDArray, z: NDArray) -> NDArray:
        """A first guess at the inputs of the forces: from the state, and from z for what does not evolve."""
        space, evolving = self._space, self._system.evolving
        inputs = np.empty((len(state), len(self._m.inputs), *space.shape))
        for v, (a, i) in enumerate(self._m.inputs):
            if a in evolving:
                spectrum, sloped = state[:, evolving.index(a)], self.sloped[evolving.index(a)]
                slope = sloped * (self.moving.get(evolving.index(a), -1) == i)
            else:
                ramps = np.tensordot(self._jumps[:, a] / space.lengths, self.ramp, 1)
                spectrum, slope = space.forward(z[:, a] - ramps, self.parity(a)), 0
            symbol = 1 if i is None else 1j * space.k[i] + slope
            inputs[:, v] = space.inverse(spectrum * symbol, self.parity(a, i))
        return inputs

    def _carried(self, z: NDArray) -> NDArray:
        return np.stack(np.broadcast_arrays(*self._system.carried(z.swapaxes(0, 1), self._at)), axis=1)

    def _moving_ramps(self, jumps: NDArray) -> Any:
        if not self.moving:
            return 0.0
        ramps = np.zeros((len(jumps), len(self.sloped), *self._space.shape))
        for n, (e, i) in enumerate(self.moving.items()):
            ramps[:, e] = jumps[:, n] * self.ramp[i] / self._space.lengths[i]
        return ramps
