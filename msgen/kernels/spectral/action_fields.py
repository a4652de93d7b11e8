"""A written solver's interface in the fields of the action, where it steps the user's own fields.

To find an action for an equation, msgen may invent fields, such as a potential φ with φₓ = u. A written
solver takes and returns all the fields of the action, as `Model.fields` lists them. Its steps need only the
user's, so states are converted on the way in and on the way out, one Fourier mode at a time.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from msgen.kernels.spectral.space import FourierSpace
from msgen.kernels.spectral.stepper import SpectralStepper
from msgen.kernels.stepper import require
from msgen.kernels.system import At

# One term of a linear map: the component that it adds to, the one that it reads, and whether its symbol is
# imaginary, which makes it odd in k.
Entry = tuple[int, int, bool]


@dataclass(frozen=True, eq=False)
class Conversion:
    """The two linear maps between the action's components and the stepped ones."""

    size: int  # the number of the action's components
    shared: list[tuple[int, int]]  # each stepped component that is one of the action's, and which
    inward: list[Entry]
    outward: list[Entry]
    inward_symbols: Callable[[Any, At], Any]  # of k: one for each entry, without its factor i
    outward_symbols: Callable[[Any, At], Any]
    # Each potential φ, and the direction of its slope u. After the action's components, `outward` has a
    # further target for each u, whose mean makes the ramp of φ.
    potentials: list[tuple[int, int]]


class InActionFields(SpectralStepper):
    """A stepper whose arguments and states have a row for each of the action's components."""

    conversion: Conversion

    def __init__(self, initial: ArrayLike, domain: ArrayLike, *arguments: Any, **options: Any) -> None:
        """The arguments are those of BaseStepper."""
        options |= dict(zip(_ARGUMENTS, arguments, strict=False))
        dimension = self.system.dimension
        given = np.array(initial, dtype=float)
        starts = given if given.ndim == dimension + 2 else given[None]
        require(starts.ndim == dimension + 2 and starts.shape[1] == self.conversion.size, "initial", "shape")

        walls = options.get("walls")
        periodic = np.zeros((2, dimension, self.conversion.size), int)
        self._action_walls = periodic if walls is None else np.array(walls, dtype=int)
        self._box = FourierSpace(starts.shape[2:], domain, walled=self._action_walls[0].any(axis=1).tolist())
        values = options.get("parameters")
        self._action_values = np.array(self.system.defaults if values is None else values, float, ndmin=2)
        if self.system.volume is not None:
            self._action_values = self._action_values.astype(float)
            self._action_values[:, self.system.volume] = self._box.lengths.prod()
        self._levels = self._at_first_point(starts)

        if walls is not None:
            options["walls"] = self._stepped_walls()
        if options.get("jumps") is not None:
            options["jumps"] = self._shared_columns(np.array(options["jumps"], dtype=float))
        if self.conversion.potentials:
            options["moving_jumps"] = None  # they are those of the potentials, which follow from u
        super().__init__(self._stepped_state(starts), domain, **options)

    def state(self) -> NDArray:
        """Return (members, components, *points). A potential keeps its initial value at the first point."""
        conversion = self.conversion
        stepped = super().state()
        parities = np.zeros((self.system.dimension, 0)) if self.walls is None else self.walls[0]
        state = np.zeros((self.members, conversion.size + len(conversion.potentials), *self.shape))
        state_parities = np.hstack(
            [self._action_parities, *(self._slope_parity(*p) for p in conversion.potentials)]
        )
        with np.errstate(all="ignore"):
            self._add_converted(
                state, stepped, conversion.outward, conversion.outward_symbols, parities, state_parities
            )
        state, slopes = np.split(state, [conversion.size], axis=1)
        for n, (potential, i) in enumerate(conversion.potentials):
            if self._action_parities[i, potential] <= 0:
                offsets = self._box.points()[i] - self._box.domain[i, 0]
                mean = slopes[:, n].mean(axis=1 + i, keepdims=True)
                state[:, potential] += mean * offsets.reshape(-1, *[1] * (self._box.dimension - 1 - i))
            if (self._action_parities[:, potential] >= 0).all():
                state[:, potential] += (self._levels - self._at_first_point(state))[:, potential]
        state[self.failed_at >= 0] = np.nan
        return state

    @property
    def _action_parities(self) -> NDArray:
        """(directions, components), of the action's components."""
        return self._action_walls[0]

    def _slope_parity(self, potential: int, direction: int) -> NDArray:
        """Return the parities of a potential's slope, as a column."""
        parity = self._action_parities[:, [potential]].copy()
        parity[direction] *= -1
        return parity

    def _at_first_point(self, states: NDArray) -> NDArray:
        first_point: Any = (..., *[slice(1)] * self.system.dimension)
        return states[first_point]

    def _shared_columns(self, by_action_component: NDArray) -> NDArray:
        """Return the array with its last axis along the stepped components, and 0 for those of their own."""
        columns = np.zeros((*by_action_component.shape[:-1], len(self.system.components)))
        for stepped, own in self.conversion.shared:
            columns[..., stepped] = by_action_component[..., own]
        return columns

    def _stepped_walls(self) -> NDArray:
        """Return the parities of the stepped components. Each equation has that of its component."""
        parities = self._shared_columns(self._action_parities).astype(int)
        for target, source, is_odd in self.conversion.inward:
            if not is_odd and not parities[:, target].any():
                parities[:, target] = self._action_parities[:, source]
        require(parities[list(self._box.walled)].all(), "walls", "value")
        return np.array([parities, parities])

    def _stepped_state(self, starts: NDArray) -> NDArray:
        conversion = self.conversion
        members = max(len(starts), len(self._action_values))
        state = np.zeros((members, len(self.system.components), *starts.shape[2:]))
        for stepped, own in conversion.shared:
            if stepped not in self.system.evolving:
                state[:, stepped] = starts[:, own]
        parities = self._stepped_walls()[0]
        self._add_converted(
            state, starts, conversion.inward, conversion.inward_symbols, self._action_parities, parities
        )
        return state

    def _add_converted(
        self,
        targets: NDArray,
        sources: NDArray,
        entries: list[Entry],
        symbols: Callable[[Any, At], Any],
        source_parities: NDArray,
        target_parities: NDArray,
    ) -> None:
        """Add a linear map of the sources to the targets. A symbol counts as 0 where it is not finite."""
        space = self._box
        parameters = self._action_values.T.reshape(-1, len(self._action_values), *[1] * space.dimension)
        with np.errstate(all="ignore"):
            values = symbols(space.k, At(parameters=parameters))
        for (target, source, is_odd), value in zip(entries, values, strict=True):
            if not is_odd and np.shape(value)[-space.dimension :] != space.modes:
                targets[:, target] += value * sources[:, source]  # a constant, which keeps a jump whole
                continue
            symbol = np.where(np.isfinite(value), value, 0) * (1j if is_odd else 1)
            walled = any(space.walled)
            modes = space.forward(sources[:, source], source_parities[:, source] if walled else None)
            targets[:, target] += space.inverse(
                symbol * modes, target_parities[:, target] if walled else None
            )


# The positional arguments of a stepper that follow `initial` and `domain`.
_ARGUMENTS = ["dt", "parameters", "members", "jumps", "dirichlet", "modes", "tolerance", "threads"]
