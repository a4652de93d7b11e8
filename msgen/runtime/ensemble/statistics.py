"""Means and standard errors over members, gathered a batch at a time."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Moments:
    """The count n, the mean m and Σ|value − m|² of a real or complex quantity."""

    count: int
    mean: NDArray
    squares: NDArray

    @classmethod
    def of(cls, values: NDArray) -> "Moments":
        """Return the moments over the first axis. Of no members at all, they are NaN."""
        if not len(values):
            return cls(0, np.full(values.shape[1:], np.nan, values.dtype), np.full(values.shape[1:], np.nan))
        with np.errstate(all="ignore"):
            # Measured from the first member, the spread of a conserved quantity is not lost in round-off.
            offsets = values - values[0]
            shift = offsets.mean(axis=0)
            offsets -= shift
            return cls(len(values), values[0] + shift, (np.abs(offsets) ** 2).sum(axis=0))

    def __add__(self, other: "Moments") -> "Moments":
        """Return the moments of both samples together. No two large sums are subtracted."""
        if not self.count or not other.count:
            return self if self.count else other
        count = self.count + other.count
        gap = other.mean - self.mean
        with np.errstate(all="ignore"):
            between = np.abs(gap) ** 2 * (self.count * other.count / count)
            return Moments(
                count, self.mean + gap * (other.count / count), self.squares + other.squares + between
            )

    @property
    def standard_error(self) -> NDArray:
        """√(Σ|value − m|² / (n (n − 1))), which is NaN for fewer than two members."""
        if self.count < 2:
            return np.full_like(self.squares, np.nan)
        return np.sqrt(self.squares / (self.count * (self.count - 1)))


Grouped = dict[tuple[str, int], Moments]  # by the name of the quantity and the group of members


def grouped_moments(values: Mapping[str, NDArray], groups: NDArray, status: NDArray) -> Grouped:
    """Return the moments of the members that finished, from values with the members first."""
    chosen = {group: (groups == group) & (status == 0) for group in set(groups.tolist())}
    return {
        (name, group): Moments.of(array if members.all() else array[members])
        for name, array in values.items()
        for group, members in chosen.items()
    }
