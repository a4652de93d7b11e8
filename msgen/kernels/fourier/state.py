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

    static      for each mode, whether it is kept out of the step
    uniform     for each potential and mode, whether the potential's jump is uniform along that mode
    moving      by the place in μ of each potential that evolves, the direction of its jump
    sloped      for each row of the state and each mode, whether it holds a potential's slope
    slopes      (directions, components), of the ramps that carry the fixed jumps
    ramps       what those add to μ
    """

    def __init__(
        self,
        system: System,
        scheme: Collocation,
        space: FourierSpace,
        walls: Any,
        jumps: NDArray,
        constants: At,
    ) -> None:
        self._system = system
        self._scheme = scheme
        self._space = space
        self._jumps = jumps
        self._walls = np.zeros((2, space.dimension, scheme.size), int) if walls is None else walls
        at_points = (..., *[None] * space.dimension)
        self._at = At(
            parameters=constants.parameters[at_points], table=np.asarray(constants.table)[at_points]
        )
        self._ramp = ramps_of(space)

        self.static = space.highest[scheme.static].any(axis=0)
        uniform = [~space.wavenumbers[along].any(axis=0) for _, _, along in scheme.potentials]
        self.uniform = np.array(uniform, bool)
        self.moving: dict[int, int] = {}
        self.sloped = np.zeros((len(system.evolving), *space.modes), bool)
        for e, a in enumerate(system.evolving):
            for (components, direction, _), modes in zip(scheme.potentials, uniform, strict=True):
                if a in components:
                    self.moving[e] = direction
                    self.sloped[e] = modes
        self.slopes = jumps / space.lengths[:, None]
        for components, direction, _ in scheme.potentials:
            self.slopes[direction, components] = 0
        self.ramps = self._carried(np.tensordot(self.slopes.T, self._ramp, 1)[None]) if jumps.any() else 0.0

    def parity(self, a: int, *directions: int | None, equation: bool = False) -> NDArray:
        """Return the parity of a component, or of the terms in its equation, once it is differentiated."""
        parity = self._walls[int(equation and a not in self._system.evolving), :, a]
        for direction in directions:
            parity = np.where(np.arange(len(parity)) == direction, -parity, parity)
        return parity

    def signs(self) -> NDArray:
        """Return c(−k) over the conjugate of c(k), for each row of the state and each mode."""
        signs = np.ones(self.sloped.shape)
        for e, a in enumerate(self._system.evolving):
            of_value = self.parity(a)
            of_slope = self.parity(a, self.moving.get(e))
            signs[e] = np.where(
                self.sloped[e], of_slope[of_slope != 0].prod(), of_value[of_value != 0].prod()
            )
        return signs

    def periodic(self, z: NDArray, jumps: NDArray | None) -> tuple[NDArray, NDArray]:
        """Return μ without any ramp, and the jumps that move: those given, or else the fixed ones."""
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
        """Return the spectra of the state and of what is kept out of it, from the periodic part of μ."""
        space = self._space
        evolving = self._system.evolving
        spectrum = np.stack([space.forward(mu[:, e], self.parity(a)) for e, a in enumerate(evolving)], axis=1)
        state = spectrum * ~(self.static | self.sloped)
        kept = spectrum - state
        if self._system.padding is not None:  # Galerkin's method has no static modes at all
            kept *= ~self.static

        jumps = jumps + np.zeros((1, len(self.moving), *space.shape))
        for n, (e, i) in enumerate(self.moving.items()):
            slope = space.forward(jumps[:, n], self.parity(evolving[e], i)) / space.lengths[i]
            state[:, e] += slope * (self.sloped[e] & ~self.static)
        return state, kept

    def jumps(self, state: NDArray) -> NDArray:
        """Return the jumps that move, as (members, potentials, *points)."""
        space = self._space
        jumps = np.zeros((len(state), len(self.moving), *space.shape))
        for n, (e, i) in enumerate(self.moving.items()):
            slope = space.inverse(state[:, e] * self.sloped[e], self.parity(self._system.evolving[e], i))
            jumps[:, n] = slope * space.lengths[i]
        return jumps

    def joined(self, state: NDArray, kept: NDArray) -> NDArray:
        """Return μ less the fixed ramps, which undoes `split`."""
        spectrum = (np.where(self.sloped, 0, state) if self.moving else state) + kept
        evolving = self._system.evolving
        mu = [self._space.inverse(spectrum[:, e], self.parity(a)) for e, a in enumerate(evolving)]
        return np.stack(mu, axis=1) + self._moving_ramps(self.jumps(state))

    def inputs(self, state: NDArray, z: NDArray) -> NDArray:
        """Return a first guess at the inputs: from the state, and from z for what does not evolve."""
        space = self._space
        evolving = self._system.evolving
        inputs = np.empty((len(state), len(self._scheme.inputs), *space.shape))
        for v, (a, direction) in enumerate(self._scheme.inputs):
            is_slope: Any = 0  # 1 in the modes that hold the wanted slope already
            if a in evolving:
                e = evolving.index(a)
                spectrum = state[:, e]
                if e in self.moving and self.moving[e] == direction:
                    is_slope = self.sloped[e]
            else:
                ramps = np.tensordot(self._jumps[:, a] / space.lengths, self._ramp, 1)
                spectrum = space.forward(z[:, a] - ramps, self.parity(a))
            symbol = 1 if direction is None else 1j * space.k[direction] + is_slope
            inputs[:, v] = space.inverse(spectrum * symbol, self.parity(a, direction))
        return inputs

    def _carried(self, z: NDArray) -> NDArray:
        """Return μ for each member, from all the components."""
        return np.stack(np.broadcast_arrays(*self._system.carried(z.swapaxes(0, 1), self._at)), axis=1)

    def _moving_ramps(self, jumps: NDArray) -> Any:
        """Return what the jumps that move add to μ."""
        if not self.moving:
            return 0.0
        ramps = np.zeros((len(jumps), len(self.sloped), *self._space.shape))
        for n, (e, i) in enumerate(self.moving.items()):
            ramps[:, e] = jumps[:, n] * self._ramp[i] / self._space.lengths[i]
        return ramps
