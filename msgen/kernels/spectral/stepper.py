"""What the steppers of all time schemes share on a Fourier grid."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from msgen.kernels.layout import Layout
from msgen.kernels.spectral.space import FourierSpace
from msgen.kernels.stepper import BaseStepper, require

Symbol = Callable[[NDArray, NDArray], ArrayLike]


class SpectralStepper(BaseStepper):
    def __init__(
        self, *arguments: Any, symbols: Sequence[Symbol | None] | None = None, **options: Any
    ) -> None:
        """The arguments are those of BaseStepper, and one more.

        symbols     for each of SYMBOLS, None or a function(k, parameters) that replaces its formula.
                    It gets an array (directions, modes) and one member's parameters, and returns (modes,).
                    It is needed if the formula holds a table or a special function, or if doubles cannot
                    evaluate it, as where its factors overflow.
        """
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

    def points(self) -> list[NDArray]:
        return self.space.points()

    def _space(self, real: bool) -> FourierSpace:
        walled = None if self.walls is None else self.walls[0].any(axis=1).tolist()
        return FourierSpace(self.shape, self.domain, real, walled)

    def _choose_layout(self, alone: bool) -> Layout:
        return Layout.choose(self.shape, alone)

    def _by_member(self, rows: NDArray, shape: tuple[int, ...] = ()) -> NDArray:
        """(rows, vectors, LANES) -> (members, rows, *points or *shape), as a view."""
        return self.layout.view(rows, self.members, shape or self.shape)
