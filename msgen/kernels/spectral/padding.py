"""Galerkin's method: products are formed on a finer grid, on which they are exact in the modes that are kept.

Let the fields have the modes |k| ≤ K. A product of p of them has the modes |k| ≤ pK. On m points the mode k
looks like k − m, which lies outside the kept modes if m > (p + 1)K. So the grid is *padded* to 3/2 of its
points for quadratic terms, and to twice its points for cubic ones. Between walls the same holds for the
reflection into a box twice as long.

The highest mode of an even grid, and the last sine between walls, alternates from point to point. It is left
out, unless white noise must fill it. Then the values ±c stand for a wave of the amplitude √2 c, which has the
same integral of its square. So padding keeps inner products, and truncation is its transpose.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from msgen.kernels.spectral.space import FourierSpace

_LONG_LINE = 256  # from this length on, a multiple of 16 suits the vector lanes best


@dataclass(frozen=True)
class Padding:
    """What a model's equations ask of the padded grid.

    products        for each of the largest products: how many fields, and how many coefficients that vary
                    in space. The modes of a noise are a coefficient, and white noise counts as a field.
    keeps_highest   the directions whose highest mode is kept
    sources         for each noise, the equation in which it is additive and the derivative that acts on it
                    there, or None. Between walls, white noise takes its parity from that.
    """

    products: tuple[tuple[int, int], ...]
    keeps_highest: tuple[int, ...] = ()
    sources: tuple[tuple[int, tuple[int, ...]] | None, ...] = ()

    def largest_mode(self, space: FourierSpace, i: int) -> int:
        """Return K, the number of the last mode that is kept in direction i."""
        period = space.periods[i]
        return period // 2 if i in self.keeps_highest else (period - 1) // 2

    def shape(self, space: FourierSpace, reach: Sequence[int] | None = None) -> tuple[int, ...]:
        """Return the points of the padded grid, which is the grid itself if no product is aliased on that.

        `reach` is the number of the last mode of any coefficient, by direction, if that exceeds K.
        """
        fewest = []
        for i in range(space.dimension):
            kept = self.largest_mode(space, i)
            of_coefficient = kept if reach is None else max(kept, reach[i])
            widths = [fields * kept + coefficients * of_coefficient for fields, coefficients in self.products]
            widest = max(widths, default=0)
            period = kept + widest + 1 if widest > kept else 0
            fewest.append(math.ceil(period / 2) if space.walled[i] else period)
        if all(needed <= n for needed, n in zip(fewest, space.shape, strict=True)):
            return space.shape
        return tuple(quick_length(max(needed, n + 1)) for needed, n in zip(fewest, space.shape, strict=True))

    def interpolate(
        self, values: NDArray, space: FourierSpace, padded: FourierSpace, parity: Any = None
    ) -> NDArray:
        """Return the sum of the kept modes of some values at the padded points. The points are last."""
        modes = space.forward(values, parity)
        for i in range(space.dimension):
            numbers = padded.axis_numbers(i)
            weights = 1.0 * (abs(numbers) <= self.largest_mode(space, i))
            if padded.shape[i] > space.shape[i]:
                weights[2 * abs(numbers) == space.periods[i]] *= math.sqrt(0.5)
            modes = modes.take(numbers.ravel(), i - space.dimension, mode="wrap") * weights
        return padded.inverse(modes, parity)


def quick_length(fewest: int) -> int:
    """Return the least even length of at least so many points that has no prime factor above 7."""
    multiple = 16 if fewest > _LONG_LINE - 16 else 2
    for length in itertools.count(-(-fewest // multiple) * multiple, multiple):
        if pow(2 * 3 * 5 * 7, length.bit_length(), length) == 0:
            return length
    raise AssertionError("a power of two is such a length")


def smoothest_parity(values: NDArray, space: FourierSpace) -> tuple[int, ...]:
    """Return the parity about the walls with which some values have the least in their finest scales."""

    def roughness(parity: tuple[int, ...]) -> float:
        squares = (space.wavenumbers**2).sum(axis=0)
        return float((abs(space.forward(values, parity)) * squares**2).sum())

    return min(space.parities(), key=roughness)
