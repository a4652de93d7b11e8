"""The two parts of a splitting in numbers, on the grid of one run, by shells of |k|."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.evaluate import Values
from msgen.algebra.operators import WAVENUMBERS
from msgen.kernels.spectral.space import FourierSpace
from msgen.schemes.split.splitting import Splitting

SHELLS = 32


class SampledRun:
    """From the arguments of a stepper. `nodes` are the times of the stages within a step.

    edges   the wavevectors that bound the shells, on the way from 0 to the grid's highest
    """

    def __init__(
        self, parts: Splitting, nodes: list[float], arguments: Mapping[str, Any], steps: int
    ) -> None:
        self.parts, self.nodes, self.jet, self.dt = parts, nodes, parts.structure.jet, arguments["dt"]
        self._walls, self._jumps = arguments.get("walls"), arguments.get("jumps")
        shape = np.shape(arguments["initial"])[-self.jet.dimension :]
        self._parameters = np.atleast_2d(arguments["parameters"])
        self.starts = np.reshape(arguments["initial"], (-1, self.jet.size, *shape))
        self.members = max(len(self.starts), len(self._parameters))  # that differ at the start
        walled = None if self._walls is None else np.any(self._walls[0], axis=1).tolist()
        self.space = FourierSpace(shape, arguments["domain"], walled=walled)
        self.edges = np.linspace(0, 1, SHELLS + 1)[:, None] * np.pi * np.array(shape) / self.space.lengths
        self.times = arguments.get("t_start", 0.0) + np.linspace(0, steps * self.dt, 101)

    def distinct_members(self) -> list[int]:
        """Return the first member that has each set of parameters."""
        firsts: dict[bytes, int] = {}
        for member, row in enumerate(self._parameters):
            firsts.setdefault(row.tobytes(), member)
        return list(firsts.values())

    @cached_property
    def ramps(self) -> Any:
        if self._jumps is None or not np.any(self._jumps):
            return 0.0
        mesh = np.meshgrid(*(np.arange(n) / n for n in self.space.shape), indexing="ij")
        return np.tensordot(np.transpose(self._jumps), mesh, 1)

    def parity(self, component: int) -> NDArray | None:
        """Return a component's parity about the walls of each direction, or None on a periodic box."""
        return None if self._walls is None else self._walls[0][:, component]

    def peaks(self, states: NDArray) -> NDArray:
        """(members, components, *points) -> the largest mode by member, stepped component and shell."""
        space = self.space
        radius = np.sqrt(sum(space.axis_wavenumbers(i) ** 2 for i in range(space.dimension))).ravel()
        shell = np.minimum(radius / np.linalg.norm(self.edges[1]) + 1e-9, SHELLS - 1).astype(np.int8)
        order = np.argsort(shell, kind="stable")
        firsts = np.minimum(np.searchsorted(shell[order], range(SHELLS)), len(order) - 1)
        modes = [space.forward(states[:, a], self.parity(a)) for a in self.parts.stepped]
        sizes = np.abs(modes).reshape(len(modes), len(states), -1)[..., order]
        return np.maximum.reduceat(sizes, firsts, axis=2).swapaxes(0, 1)

    def linear_part(self, member: int, k: NDArray) -> tuple[NDArray, list[NDArray]]:
        """The drift's matrix at each wavevector, and each noise's, on average over the run."""
        values = self.values(member)
        values.update({self.jet.t: self.times, **dict(zip(WAVENUMBERS, k.T, strict=False))})
        generator, noises = sampled(values, self.parts.linear.drift, (len(k),)), []
        for driver in self.parts.linear.drivers:
            matrix, factor = sampled(values, driver.matrix, (len(k),)), values(driver.factor)
            if driver.noise is None:
                generator += np.mean(factor) * matrix
            else:
                noises.append(np.sqrt(np.mean(factor**2)) * matrix)
        return generator, noises

    def values(self, member: int, state: NDArray | None = None, stride: int = 1) -> Values:
        """A member's parameters, and with its state all that the pointwise part holds but the potentials."""
        row, jet = self._parameters[member % len(self._parameters)], self.jet
        values = Values(zip((p.symbol for p in self.parts.structure.parameters), row, strict=True))
        if state is not None:
            chosen = np.unravel_index(np.arange(0, state[0].size, stride), self.space.shape)
            values.update(dict.fromkeys(self.parts.potentials, 0.0) | {jet.t: self.times[50]})
            values.update(
                {x: points[i] for x, points, i in zip(jet.x, self.space.points(), chosen, strict=True)}
            )
            values.update({z: component[chosen] for z, component in zip(jet.z, state, strict=True)})
        return values


def sampled(values: Values, matrix: sp.Matrix, shape: tuple[int, ...]) -> NDArray:
    """(*shape, rows, columns), with 0 for what is not finite."""
    entries = np.stack([np.broadcast_to(values(entry), shape) for entry in matrix], axis=-1, dtype=complex)
    return np.where(np.isfinite(entries), entries, 0).reshape(*shape, *matrix.shape)


def rounded_down(step: float) -> str:
    return f"{float(f'{0.95 * step:.2g}'):g}"
