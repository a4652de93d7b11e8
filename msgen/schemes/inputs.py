"""What a stepper starts from, in numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msgen.algebra.evaluate import Values
from msgen.kernels.spectral.space import FourierSpace
from msgen.kernels.stepper import Conditions
from msgen.schemes.analysis.walls import Signs, Walls
from msgen.symbolic.structure import Structure

# A noise's modes on the grid, as the dict that kernels/noise.py describes, or None if it has no modes.
Modes = Any


@dataclass(frozen=True, eq=False)
class StepperInputs:
    """The data of one batch of members.

    `initial`, `parameters`, `moving_jumps` and the arrays in `modes` may each have a further first axis, with
    a row for every member. Without it they serve all the members.
    """

    initial: NDArray  # (components, *points): the state at `t_start`
    parameters: NDArray  # in the order of Structure.parameters
    domain: Sequence[tuple[float, float]]  # the low and the high end of each direction
    jumps: NDArray  # (directions, components): right minus left, across a periodic box
    dt: float
    t_start: float = 0.0
    modes: Sequence[Modes] = ()  # for each noise
    moving_jumps: NDArray | None = None  # (potentials, *points): the first values of the jumps that move
    walls: Walls | None = None  # on a Fourier grid, unless it is periodic
    dirichlet: Conditions | None = None  # on a row of cells, unless it is periodic
    # In Galerkin's method: the points on which products are formed, and the noises' modes at those.
    padded_shape: tuple[int, ...] | None = None
    padded_modes: Sequence[Modes] = ()

    @property
    def dimension(self) -> int:
        return len(self.domain)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of points in each direction."""
        return self.initial.shape[self.initial.ndim - self.dimension :]

    @property
    def starts(self) -> NDArray:
        """The first states as (members, components, *points), with one row if the members share theirs."""
        return self.initial if self.initial.ndim == self.dimension + 2 else self.initial[None]

    @property
    def parameter_rows(self) -> NDArray:
        """The parameters as (members, parameters), with one row if the members share theirs."""
        return np.atleast_2d(self.parameters)

    @property
    def walled(self) -> tuple[bool, ...]:
        """For each direction, whether it has walls or ends. Otherwise it is periodic."""
        if self.walls is not None:
            return self.walls.walled
        return (self.dirichlet is not None,) * self.dimension

    def parity(self, component: int) -> Signs | None:
        """Return a component's parity about the walls of each direction, or None if there are no walls."""
        return None if self.walls is None else self.walls.components[component]

    def fourier_space(self) -> FourierSpace:
        """Return the Fourier basis of real values on as many uniform points as the grid has."""
        return FourierSpace(self.shape, self.domain, walled=self.walled)

    def parameter_values(self, structure: Structure, member: int) -> Values:
        """Return what evaluates an expression at the parameters of one member."""
        rows = self.parameter_rows
        symbols = [parameter.symbol for parameter in structure.parameters]
        return Values(zip(symbols, rows[member % len(rows)], strict=True))

    def of_members(self, rows: slice) -> "StepperInputs":
        """Return the inputs of some of the members."""
        axes_of_state = 1 + self.dimension
        moving_jumps = self.moving_jumps
        if moving_jumps is not None:
            moving_jumps = _rows_of(moving_jumps, rows, axes_of_state)
        return replace(
            self,
            initial=_rows_of(self.initial, rows, axes_of_state),
            parameters=_rows_of(self.parameters, rows, 1),
            moving_jumps=moving_jumps,
            modes=[_modes_of(modes, rows, self.dimension) for modes in self.modes],
            padded_modes=[_modes_of(modes, rows, self.dimension) for modes in self.padded_modes],
        )

    def keywords(self) -> dict[str, Any]:
        """Return the inputs as the keyword arguments of a written solver's Stepper."""
        walls = None if self.walls is None else self.walls.as_array()
        keywords = vars(self) | {"walls": walls}
        padded_modes = keywords.pop("padded_modes")
        if self.padded_shape is None:
            del keywords["padded_shape"]
        else:
            keywords["modes"] = padded_modes
        return keywords


def _modes_of(modes: Modes, rows: slice, dimension: int) -> Modes:
    """Return a noise's modes for some of the members. They differ if they hold a swept parameter."""
    if modes is None:
        return None
    part = dict(modes)
    if "table" in modes:
        part["table"] = _rows_of(modes["table"], rows, 1 + dimension)
    if "filter" in modes:
        part["filter"] = _rows_of(modes["filter"], rows, dimension)
    if "waves" in modes:
        part["waves"] = modes["waves"] | {"amplitude": _rows_of(modes["waves"]["amplitude"], rows, 1)}
    return part


def _rows_of(values: NDArray, rows: slice, axes_of_one_member: int) -> NDArray:
    """Return some members' rows. An array that all share has no axis of members, or one of length 1."""
    if np.ndim(values) == axes_of_one_member or len(values) == 1:
        return values
    return values[rows]
