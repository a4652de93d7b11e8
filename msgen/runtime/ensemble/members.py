"""The members of a run: the path that each follows, and the entry of the problem's arrays that it takes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from msgen.runtime.ensemble.noise import Paths, Steps


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Each sequence has an item for each member, and so has each array of paths that are given."""

    paths: Paths
    labels: Sequence[int]  # their numbers in the result
    numbers: Sequence[int]  # with the seed, these fix their paths and their random starts
    entries: NDArray | None = None  # if the problem has arrays with an axis of members

    def __len__(self) -> int:
        return len(self.labels)

    def draw(self, start: int, stop: int) -> Steps:
        return self.paths.draw(self.numbers if self.paths.given is None else range(len(self)), start, stop)

    def only(self, rows: Sequence[int]) -> Self:
        """Return the members in these rows, with the least that another process needs for them."""
        given: Any = self.paths.given
        if given is not None:
            given = tuple(None if part is None else _picked(part, rows) for part in given)
        return replace(
            self,
            paths=replace(self.paths, given=given),
            labels=_picked(self.labels, rows),
            numbers=_picked(self.numbers, rows),
            entries=None if self.entries is None else _picked(self.entries, rows),
        )

    def starts(self) -> tuple[list[int], list[tuple[int, int]]]:
        """Return what fixes each member's initial data: its entry, and the seed of its generator."""
        entries = [0] * len(self) if self.entries is None else self.entries.tolist()
        return entries, [(self.paths.seed or 0, int(number)) for number in self.numbers]

    def repeated(self, times: int) -> "Ensemble":
        """Return new members, which follow these members' paths so many times over."""
        given: Any = self.paths.given
        if given is not None:
            given = tuple(None if part is None else np.tile(part, (times, 1, 1)) for part in given)
        return Ensemble(replace(self.paths, given=given), range(times * len(self)), [*self.numbers] * times)


def _picked(items: Any, rows: Sequence[int]) -> Any:
    """Return some items of a sequence or an array. A range of them is not copied."""
    if isinstance(rows, range):
        return items[rows.start : rows.stop]
    return items[list(rows)] if isinstance(items, np.ndarray) else [items[row] for row in rows]


@dataclass(frozen=True, eq=False)
class ParameterGroups:
    """Members with the same parameters form a group, and only the members of one group are averaged.

    A run in which no parameter is swept has one group.
    """

    values: dict[str, NDArray]  # of each swept parameter in each group, in the order of the members
    groups: NDArray  # of each member

    @classmethod
    def of(cls, swept: Mapping[str, NDArray], ensemble: Ensemble) -> "ParameterGroups":
        if not swept:
            return cls({}, np.broadcast_to(0, len(ensemble)))
        rows = np.column_stack(list(swept.values()))[ensemble.entries] + 0.0  # −0 is 0
        _, first, inverse = np.unique(rows, axis=0, return_index=True, return_inverse=True)
        values = dict(zip(swept, rows[np.sort(first)].T, strict=True))
        return cls(values, first.argsort().argsort()[inverse.ravel()])

    def __len__(self) -> int:
        return len(next(iter(self.values.values()), [None]))

    def count(self, chosen: NDArray) -> NDArray:
        """Return how many of the members with a true flag each group has."""
        return np.bincount(self.groups[chosen], minlength=len(self))
