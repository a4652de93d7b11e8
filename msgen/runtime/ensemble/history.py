"""Which of a seed's random numbers went into a saved field, and whether a run would draw them again.

A seed's numbers are indexed by the step, and not by the time. So a run that continues a result with a longer
step, or with its clock set back, meets numbers that made its own initial data. The path of a seed is fixed,
so the run cannot avoid them. But it can tell: each field of a result carries its history in an attribute.
"""

import json
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from msgen.errors import NoiseWarning, Notice
from msgen.runtime.ensemble.contents import HISTORY
from msgen.runtime.ensemble.members import Ensemble
from msgen.runtime.problem import Problem


@dataclass(frozen=True, order=True)
class Draws:
    """The numbers of one seed for the steps first, ..., stop − 1 of the paths lowest, ..., highest."""

    seed: int
    lowest: int
    highest: int
    first: int
    stop: int

    def shared_steps(self, other: "Draws") -> int:
        """Return for how many steps some path has its numbers in both."""
        if self.seed != other.seed or self.lowest > other.highest or other.lowest > self.highest:
            return 0
        return max(0, min(self.stop, other.stop) - max(self.first, other.first))


@dataclass(frozen=True)
class History:
    """The numbers that went into a run's initial data, and those that the run draws."""

    earlier: Sequence[Draws]
    own: Draws | None  # unless there is no noise, or the increments are given
    t_start: float
    t_end: float

    @classmethod
    def of(cls, problem: Problem, ensemble: Ensemble) -> "History":
        earlier = [draws for value in problem.initial.values() for draws in _draws_in(value, problem)]
        paths = ensemble.paths
        own = None
        if paths.seed is not None and paths.given is None and paths.channels:
            stop = paths.first_step + problem.steps * paths.finer
            own = Draws(paths.seed, *_extremes(ensemble.numbers), paths.first_step, stop)
        return cls(_joined(earlier), own, problem.t_start, problem.t_end)

    @classmethod
    def from_text(cls, text: str) -> "History":
        content = json.loads(text)
        earlier = [Draws(**draws) for draws in content["earlier"]]
        own = None if content["own"] is None else Draws(**content["own"])
        return cls(earlier, own, content["t_start"], content["t_end"])

    def text(self) -> str:
        """Return the attribute of the result's fields, which is empty if no seed had a part in them."""
        return json.dumps(asdict(self)) if self.earlier or self.own else ""

    def doubts(self) -> list[Notice]:
        if self.own is None or not any(map(self.own.shared_steps, self.earlier)):
            return []
        text = (
            f"The initial data come from a run with the seed {self.own.seed}, and this run draws some of the "
            "same random numbers again, so its noise is not independent of its start. Pass another seed, or "
            "none, and no replay. To go on along the same paths, keep the earlier dt, and set t_start to the "
            "time of the data."
        )
        return [Notice(NoiseWarning, text)]


def members_under_seed(value: Any, seed: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Return the members of a saved field and the numbers of their paths, or none if it had another seed."""
    history = _history_of(value)
    if history is None or history.own is None or history.own.seed != seed:
        return (), ()
    labels = value.coords.get("member")
    if labels is None or labels.dtype.kind not in "iu":
        return (), ()
    numbers = _path_numbers(value)
    if len(numbers) != labels.size or min(numbers, default=0) < 0:
        return (), ()
    return tuple(np.ravel(labels.values).tolist()), tuple(numbers)


def _history_of(value: Any) -> History | None:
    if not isinstance(value, xr.DataArray) or HISTORY not in value.attrs:
        return None
    try:
        return History.from_text(value.attrs[HISTORY])
    except (ValueError, TypeError, KeyError):  # somebody else's attribute
        return None


def _draws_in(value: Any, problem: Problem) -> list[Draws]:
    """Return the numbers that went into an initial value, as far as it knows."""
    history = _history_of(value)
    if history is None:
        return []
    if history.own is None:
        return list(history.earlier)
    own = history.own
    share = (_time_of(value, history, problem) - history.t_start) / (history.t_end - history.t_start)
    own = replace(own, stop=own.first + round(share * (own.stop - own.first)))
    numbers = _path_numbers(value)
    if numbers:
        lowest, highest = _extremes(numbers)
        own = replace(own, lowest=lowest, highest=highest)
    return [*history.earlier, own]


def _time_of(field: xr.DataArray, history: History, problem: Problem) -> float:
    """Return the time of a saved field. If that was dropped, it is the new start or else the old end."""
    time = field.coords.get("time")
    if time is not None and time.size == 1 and time.dtype.kind in "fi":
        return float(time.values.item())
    return problem.t_start if history.t_start < problem.t_start < history.t_end else history.t_end


def _path_numbers(field: xr.DataArray) -> list[int]:
    """Return the numbers of the paths of the members that were selected, if the field still has them."""
    labelled = [values for values in field.coords.values() if values.attrs.get("role") == "path number"]
    numbers = labelled[0] if labelled else field.coords.get("member")
    if numbers is None or numbers.dtype.kind not in "iu":
        return []
    return np.ravel(numbers.values).tolist()


def _extremes(numbers: Sequence[int]) -> tuple[int, int]:
    if isinstance(numbers, range):  # it may be too long to go through
        numbers = [numbers[0], numbers[-1]]
    return int(min(numbers)), int(max(numbers))


def _joined(draws: Iterable[Draws]) -> list[Draws]:
    """Return the same numbers in fewer entries, so that a run in many parts has a short history."""
    joined: list[Draws] = []
    for entry in sorted(entry for entry in draws if entry.first < entry.stop):
        last = joined[-1] if joined else None
        if last and replace(entry, first=last.first, stop=last.stop) == last and entry.first <= last.stop:
            joined[-1] = replace(last, stop=max(last.stop, entry.stop))
        else:
            joined.append(entry)
    return joined
