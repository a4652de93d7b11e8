"""The two parts of a splitting in numbers, on the grid of one run, by shells of |k|."""

from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.evaluate import Values
from msgen.algebra.operators import WAVENUMBERS
from msgen.schemes.grids.grid import Parity
from msgen.schemes.inputs import StepperInputs
from msgen.schemes.split.splitting import Splitting

SHELLS = 32


class SampledRun:
    """One run of a splitting. `nodes` are the times of the stages within a step.

    members     how many members differ at the start
    edges       the wavevectors that bound the shells, on the way from 0 to the grid's highest
    times       a sample of the times of the run
    """

    def __init__(self, parts: Splitting, nodes: list[float], inputs: StepperInputs, steps: int) -> None:
        self.parts = parts
        self.nodes = nodes
        self.inputs = inputs
        self.jet = parts.structure.jet
        self.dt = inputs.dt
        self.starts = inputs.starts
        self.members = max(len(inputs.starts), len(inputs.parameter_rows))
        self.space = inputs.fourier_space()
        fractions = np.linspace(0, 1, SHELLS + 1)[:, None]
        self.edges = fractions * np.pi * np.array(inputs.shape) / self.space.lengths
        self.times = inputs.t_start + np.linspace(0, steps * inputs.dt, 101)

    def distinct_members(self) -> list[int]:
        """Return the first member that has each set of parameters."""
        firsts: dict[bytes, int] = {}
        for member, row in enumerate(self.inputs.parameter_rows):
            firsts.setdefault(row.tobytes(), member)
        return list(firsts.values())

    @cached_property
    def ramps(self) -> Any:
        """Σᵢ Jᵢ (xᵢ − x₀)/Lᵢ for each component: what the jumps J add to its periodic part."""
        if not self.inputs.jumps.any():
            return 0.0
        mesh = np.meshgrid(*(np.arange(n) / n for n in self.space.shape), indexing="ij")
        return np.tensordot(self.inputs.jumps.T, mesh, 1)

    def parity(self, component: int) -> Parity:
        return self.inputs.parity(component)

    def peaks(self, states: NDArray) -> NDArray:
        """Return the largest mode of the states, as (members, stepped components, shells)."""
        space = self.space
        radius = np.sqrt(sum(space.axis_wavenumbers(i) ** 2 for i in range(space.dimension))).ravel()
        shell = np.minimum(radius / np.linalg.norm(self.edges[1]) + 1e-9, SHELLS - 1).astype(np.int8)
        order = np.argsort(shell, kind="stable")
        firsts = np.minimum(np.searchsorted(shell[order], range(SHELLS)), len(order) - 1)
        modes = [space.forward(states[:, a], self.parity(a)) for a in self.parts.stepped]
        sizes = np.abs(modes).reshape(len(modes), len(states), -1)[..., order]
        return np.maximum.reduceat(sizes, firsts, axis=2).swapaxes(0, 1)

    def linear_part(self, member: int, k: NDArray) -> tuple[NDArray, list[NDArray]]:
        """Return the drift's matrix at each wavevector, and each noise's, on average over the run."""
        values = self.values(member)
        values.update({self.jet.t: self.times, **dict(zip(WAVENUMBERS, k.T, strict=False))})
        generator = sampled(values, self.parts.linear.drift, (len(k),))
        noises = []
        for driver in self.parts.linear.drivers:
            matrix = sampled(values, driver.matrix, (len(k),))
            factor = values(driver.factor)
            if driver.noise is None:
                generator += np.mean(factor) * matrix
            else:
                noises.append(np.sqrt(np.mean(factor**2)) * matrix)
        return generator, noises

    def values(self, member: int, state: NDArray | None = None, stride: int = 1) -> Values:
        """Return what evaluates a member's parameters, and given its state the pointwise part too.

        That is taken at every `stride`-th point, halfway through the run, with no nonlocal field but means.
        """
        jet = self.jet
        values = self.inputs.parameter_values(self.parts.structure, member)
        if state is not None:
            chosen = np.unravel_index(np.arange(0, state[0].size, stride), self.space.shape)
            values.update(dict.fromkeys(self.parts.nonlocal_fields, 0.0) | {jet.t: self.times[50]})
            values.update(
                {x: points[i] for x, points, i in zip(jet.x, self.space.points(), chosen, strict=True)}
            )
            values.update({z: component[chosen] for z, component in zip(jet.z, state, strict=True)})
            for name, operator in self.parts.nonlocal_fields.items():
                if operator.is_mean:
                    values[name] = np.mean(values(operator.argument))
        return values


def sampled(values: Values, matrix: sp.Matrix, shape: tuple[int, ...]) -> NDArray:
    """Return a matrix in numbers as (*shape, rows, columns), with 0 for what is not finite."""
    entries = np.stack([np.broadcast_to(values(entry), shape) for entry in matrix], axis=-1, dtype=complex)
    return np.where(np.isfinite(entries), entries, 0).reshape(*shape, *matrix.shape)


def rounded_down(step: float) -> str:
    """Return a step to recommend: a little below this one, with two digits."""
    rounded = float(f"{0.95 * step:.2g}")
    return f"{rounded:g}"
