"""The waves of a grid that additive noise drives, and the wavenumbers that the grid gives them."""

import itertools
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from msgen.algebra.evaluate import Values
from msgen.kernels.cells.ends import cell_points
from msgen.kernels.spectral.space import FourierSpace
from msgen.schemes.analysis.additive import Kick, kicks
from msgen.schemes.inputs import StepperInputs
from msgen.schemes.tableau import Tableau
from msgen.symbolic.structure import Structure

_VISIBLE_POWER = 1e-3  # of that in the wave which a noise drives hardest


class DrivenModes:
    """For one member of a stepper's inputs. `cells` is the tableau in space, or None on a Fourier grid."""

    def __init__(
        self, structure: Structure, cells: Tableau | None, inputs: StepperInputs, member: int
    ) -> None:
        self.structure = structure
        self.cells = cells
        self.parameters = inputs.parameter_rows[member]
        self._inputs = inputs
        self._member = member

        self.space = inputs.fourier_space()
        self.highest = np.pi * np.array(self.space.shape) / self.space.lengths  # the wavenumber π/Δx

        self.constants = inputs.parameter_values(structure, member)
        self.kicks = [kick for kick in kicks(structure) if any(map(self.constants, kick.strengths))]
        self.white = any(kick.white for kick in self.kicks)

    @cached_property
    def at_points(self) -> Values:
        """Evaluates functions of x and the parameters. Where t cannot be parted from x, it counts as 0."""
        if self.cells is None:
            points = self.space.points()
        else:
            count = self.space.shape[0] // self.cells.stages
            low, high = self.space.domain[0]
            points = [cell_points(low, high, count, self.cells.c)]
        mesh = np.meshgrid(*points, indexing="ij", sparse=True)
        return Values(self.constants | dict(zip(self.structure.jet.x, mesh, strict=True)), lambda _: 0.0)

    @cached_property
    def wavevectors(self) -> NDArray:
        """Those that are driven, as (directions, modes)."""
        if self.white:
            k = self.space.wavenumbers[:, self._passed_by_filters()]
            if self.cells is not None and self._fixed_ends() == 1:  # the waves have a node at one end only
                k = k + np.pi / (2 * self.space.lengths[0])
        else:
            driven = [k for kick in self.kicks for k in self._driven_by(kick)]
            k = np.hstack([np.zeros((self.space.dimension, 0)), *driven])
        exists = np.abs(k) < self.highest[:, None] * (1 - 1e-9)
        exists |= self.is_highest(k) & self._has_highest()[:, None]
        return k[:, exists.all(axis=0)]

    @cached_property
    def reach_of_start(self) -> float:
        """The largest wavenumber that is visible in the initial data, or ∞ if they are as rough as noise."""
        initial = self._own(self._inputs.initial, 1 + self.space.dimension)
        reach = 0.0
        for a in self._seen_components():
            reach = max(reach, np.linalg.norm(self._spectrum_of(initial[a][None]), axis=0).max(initial=0))
        stages = 1 if self.cells is None else self.cells.stages
        return np.inf if reach > 0.75 * self.highest.min() / stages else reach

    def is_highest(self, k: NDArray) -> NDArray:
        """Tell for each direction and wavevector whether the wave alternates from point to point."""
        return np.isclose(np.abs(k), self.highest[:, None], rtol=1e-9, atol=0)

    def effective(self, k: NDArray) -> NDArray:
        """Return the wavenumbers by which the scheme differentiates these waves.

        On cells they are the κ with R(iκΔx) = exp(ikΔx), where R is the tableau's stability function. That
        has one root for each stage, and each multiple of π in kΔx moves on to the next larger one.
        """
        if self.cells is None:
            return k
        a = self.cells.a
        b = self.cells.b
        numerator = np.poly(a - b)[::-1]
        denominator = np.poly(a)[::-1]
        width = self.space.lengths[0] * self.cells.stages / self.space.shape[0]
        roots_used = []
        for phase in np.abs(k[0]) * width:
            roots = np.sort(np.abs(np.roots(numerator - np.exp(1j * phase) * denominator)))
            roots_used.append(roots[min(int(phase / np.pi), len(roots) - 1)] if len(roots) else np.inf)
        return np.array([roots_used]) / width

    def _passed_by_filters(self) -> NDArray:
        """Tell for each mode whether some white noise reaches it. A filter may keep it from that."""
        passed = np.zeros(self.space.modes, bool)
        for described in (self._inputs.modes[kick.noise] for kick in self.kicks if kick.white):
            if "filter" not in described:
                return np.ones(self.space.modes, bool)
            power = np.abs(self._own(described["filter"], self.space.dimension)) ** 2
            passed |= power > _VISIBLE_POWER * power.max()
        return passed

    def _has_highest(self) -> NDArray:
        """Tell by direction whether the fields have such a wave. Between walls only a sine series has."""
        if self.cells is not None:
            return np.array([not self.space.walled[0] or self._fixed_ends() == 2])
        exists = ~np.array(self.space.walled)
        walls = self._inputs.walls
        if walls is not None:
            for a in self._seen_components():
                exists |= np.array(walls.components[a]) < 0
        return exists

    def _fixed_ends(self) -> int:
        """Return at how many ends of a row of cells one and the same evolving field has its value set."""
        targets = [target for target, *_ in self._inputs.dirichlet or ()]
        return max((targets.count(a) for a in self._seen_components()), default=0)

    def _seen_components(self) -> list[int]:
        fields = [field for field in self.structure.fields if not field.hidden]
        return [a for field in fields for a in field.components if a in self.structure.evolving]

    def _driven_by(self, kick: Kick) -> Iterator[NDArray]:
        """Yield the wavevectors of the noise's plane waves, and those of its other modes."""
        profile = self.at_points(kick.profile) + np.zeros(self.space.shape)
        described = self._inputs.modes[kick.noise]
        if described is None:
            yield self._spectrum_of(profile[None])
            return
        if "waves" in described:
            power = np.abs(self._own(described["waves"]["amplitude"], 1)) ** 2
            yield np.transpose(described["waves"]["k"])[:, power > _VISIBLE_POWER * power.max()]
        if "table" in described:
            yield self._spectrum_of(profile * self._own(described["table"], 1 + self.space.dimension))

    def _own(self, values: NDArray, rank: int) -> NDArray:
        """Return this member's part of an array that may have a further first axis for the members."""
        return values if values.ndim == rank else values[min(self._member, len(values) - 1)]

    def _spectrum_of(self, patterns: NDArray) -> NDArray:
        """Return the wavevectors that are visible in these functions, which are (functions, *points).

        On cells their means are taken. Between walls they are reflected in whichever way is smoothest.
        """
        space = self.space
        if self.cells is not None:
            patterns = patterns.reshape(len(patterns), -1, self.cells.stages) @ self.cells.b
            space = FourierSpace(patterns.shape[1:], space.domain, True, space.walled)
        candidates = []
        for parity in itertools.product(*([1, -1] if walled else [0] for walled in space.walled)):
            power = sum(np.abs(space.forward(pattern, parity)) ** 2 for pattern in patterns)
            candidates.append(space.wavenumbers[:, power > _VISIBLE_POWER * np.max(power)])
        return min(candidates, key=lambda k: np.abs(k).max(initial=0))
