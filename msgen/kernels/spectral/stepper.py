"""What the steppers of all time schemes share on a Fourier grid."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from msgen.kernels.layout import Layout
from msgen.kernels.spectral.padding import smoothest_parity
from msgen.kernels.spectral.space import FourierSpace
from msgen.kernels.stepper import BaseStepper, require

Symbol = Callable[[NDArray, NDArray], ArrayLike]


class SpectralStepper(BaseStepper):
    """The state has the modes of `space`, and the forces are evaluated at the points of `padded`."""

    def __init__(
        self,
        *arguments: Any,
        symbols: Sequence[Symbol | None] | None = None,
        padded_shape: Sequence[int] | None = None,
        **options: Any,
    ) -> None:
        """The arguments are those of BaseStepper, and two more.

        symbols     for each of SYMBOLS, None or a function(k, parameters) that replaces its formula.
                    It gets an array (directions, modes) and one member's parameters, and returns (modes,).
                    It is needed if the formula holds a table or a special function, or if doubles cannot
                    evaluate it, as where its factors overflow.
        padded_shape  with Fourier(dealias=True), the even numbers of points on which products are formed.
                    The default makes them exact if the coefficients have only the modes of the grid. A
                    table of `modes` may be given at those points, or else is interpolated to them.
        """
        self._padded_shape = padded_shape
        self._white: dict[int, NDArray] = {}  # the amplitudes of each white noise that is interpolated
        self._filtered_parities: dict[int, Any] = {}  # by white noise, those that a filter gives it
        super().__init__(*arguments, **options)
        functions = [None] * len(self.system.symbols) if symbols is None else list(symbols)
        require(len(functions) == len(self.system.symbols), "symbols", "length")
        if None in functions and hasattr(self.method, "tabulate_symbols"):
            self._launch(self.method.tabulate_symbols)
        self._fill_symbols(self.work.k, self.work.symbols, functions)
        if len(getattr(self.work, "potential_symbols", ())):
            self._fill_symbols(self.work.potential_k, self.work.potential_symbols, functions)

    def _fill_symbols(self, k: NDArray, table: NDArray, functions: Sequence[Symbol | None]) -> None:
        """Put the functions' values in place of the formulas', and refuse any value that is not finite.

        `k` may hold two wavevectors for each mode, which then takes the mean of its two values.
        """
        sides = k.reshape(len(k) // self.system.dimension, self.system.dimension, -1)
        for i, function in enumerate(functions):
            entries = table[i, : k.shape[1]]
            if function is not None:
                rows = np.zeros((len(self.values), sides.shape[2]))
                for row, parameters in zip(rows, self.values, strict=True):
                    row += sum(np.asarray(function(side, parameters)) for side in sides) / len(sides)
                entries[...] = self._on_lanes(rows) if self.layout.by_member else rows.reshape(entries.shape)
            broken = ~np.isfinite(entries)
            if broken.any():
                mode = np.argmax(broken.any(axis=1) if self.layout.by_member else broken)
                raise ValueError(
                    f"The symbol {self.system.symbols[i]} of a multiplier is not finite at the wavevector "
                    f"{sides[0, :, mode].tolist()}, or this file cannot evaluate it there. Give a function "
                    "for it in `symbols`: see the docstring of SpectralStepper."
                )

    @cached_property
    def space(self) -> FourierSpace:
        return self._space(real=True)

    @cached_property
    def padded(self) -> FourierSpace:
        """The space at whose points the forces are evaluated. It is finer only in Galerkin's method."""
        padding = self.system.padding
        if padding is None:
            require(self._padded_shape is None, "padded_shape", "value")
            return self.space
        shape = padding.shape(self.space) if self._padded_shape is None else tuple(self._padded_shape)
        if shape == self.shape:
            return self.space
        require(len(shape) == len(self.shape), "padded_shape", "length")
        is_finer = all(m > n and m % 2 == 0 for m, n in zip(shape, self.shape, strict=True))
        require(is_finer, "padded_shape", "value")
        return self.space.with_shape(shape)

    @cached_property
    def channels(self) -> NDArray:
        """The first Brownian motion of each noise among the increments that `advance` takes, and the end."""
        counts = np.diff(self.work.channels)
        counts[list(self._white)] = math.prod(self.shape)
        return np.cumsum([0, *counts])

    def points(self) -> list[NDArray]:
        return self.space.points()

    def force_points(self) -> list[NDArray]:
        return self.padded.points()

    def at_force_points(self, values: NDArray, parity: Any) -> NDArray:
        """Return values that are given at the points of the grid at those of the forces."""
        if self.padded is self.space:
            return values
        return self.system.padding.interpolate(values, self.space, self.padded, parity)

    def _noise_modes(self, modes: Sequence[Any]) -> Sequence[Any]:
        if self.padded is self.space:
            return modes
        return [self._padded_modes(noise, given) for noise, given in enumerate(modes)]

    def _padded_modes(self, noise: int, given: Any) -> Any:
        """Return one noise's modes at the padded points. White noise is interpolated step by step."""
        if given is None:
            return None
        if not isinstance(given, Mapping):
            return self._padded_table(given)
        if "filter" in given:  # it takes the increments of another entry, and acts on the padded modes
            self._filtered_parities[self.system.views_of[noise]] = given.get("parities")
            return {**given, "white": np.ones(self.padded.shape)}
        if "white" in given:
            require(np.shape(given["white"]) == self.shape, "modes", "shape")
            self._white[noise] = np.asarray(given["white"], dtype=float)
            return {**given, "white": np.ones(self.padded.shape)}
        if "table" in given:
            return {**given, "table": self._padded_table(given["table"])}
        return given

    def _padded_table(self, table: ArrayLike) -> NDArray:
        """Return tabulated modes at the padded points, unless they are there already."""
        table = np.asarray(table, dtype=float)
        dimension = len(self.shape)
        if table.shape[-dimension:] != self.shape:
            return table
        rows = table.reshape(-1, *self.shape)
        padded = [self.at_force_points(row, smoothest_parity(row, self.space)) for row in rows]
        return np.reshape(padded, (*table.shape[:-dimension], *self.padded.shape))

    def _load(self, increments: NDArray, areas: Any = None) -> None:
        if self._white:
            require(increments.ndim == 3 and increments.shape[2] == self.channels[-1], "increments", "shape")
            require(areas is None or np.shape(areas) == increments.shape, "areas", "value")
            increments = self._with_padded_white(increments)
            areas = None if areas is None else self._with_padded_white(np.asarray(areas))
        super()._load(increments, areas)

    def _with_padded_white(self, increments: NDArray) -> NDArray:
        """Return the increments with each white noise as the sum of its kept modes at the padded points."""
        members, steps, _ = increments.shape
        by_noise = np.split(increments, self.channels[1:-1], axis=2)
        for noise, amplitudes in self._white.items():
            values = by_noise[noise].reshape(members, steps, *self.shape) * amplitudes
            padded = self.at_force_points(values, self._parity_of_white(noise))
            by_noise[noise] = padded.reshape(members, steps, math.prod(self.padded.shape))
        return np.concatenate(by_noise, axis=2)

    def _parity_of_white(self, noise: int) -> NDArray:
        """Return the parity of the equation that a white noise is added to. Any other noise is even."""
        if noise in self.system.idle and self.walls is not None:
            return np.array(self._filtered_parities[noise][0])
        source = self.system.padding.sources[noise]
        if source is None or self.walls is None:
            return np.ones(len(self.shape), int)
        row, directions = source
        parity = self.walls[0 if row in self.system.evolving else 1, :, row].copy()
        for direction in directions:
            parity[direction] *= -1
        return parity

    def _space(self, real: bool) -> FourierSpace:
        walled = None if self.walls is None else self.walls[0].any(axis=1).tolist()
        return FourierSpace(self.shape, self.domain, real, walled)

    def _choose_layout(self, alone: bool) -> Layout:
        return Layout.choose(self.shape, alone)

    def _by_member(self, rows: NDArray, shape: tuple[int, ...] = ()) -> NDArray:
        """(rows, vectors, LANES) -> (members, rows, *points or *shape), as a view."""
        return self.layout.view(rows, self.members, shape or self.shape)
