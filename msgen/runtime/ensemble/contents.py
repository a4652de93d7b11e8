"""Which variables a result holds, and what they are called. It knows no values."""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from math import prod

import numpy as np
from numpy.typing import NDArray

from msgen.errors import InputError
from msgen.runtime.inputs.fields import ROUGH, saved_fields, uniform_fields
from msgen.runtime.inputs.noises import channel_counts
from msgen.runtime.observing.measures import Measure
from msgen.schemes.grids.grid import Grid
from msgen.symbolic.structure import Structure

OBSERVED = ("observable", "profile", "spectrum")  # the roles of what a user asks for in `observables`
# For each choice of `keep`, the roles that are saved member by member.
KEPT = {
    "fields": {"field", "integral", *OBSERVED, "error", "path"},
    "integrals": {"integral", *OBSERVED, "error", "path"},
    "statistics": set(),
}
HISTORY = "random_numbers"  # the attribute in which a field says which numbers of which seeds made it
_RESERVED = ("member", "time", "noise", "step", "weights", "W", "increments", "status", "error")
# The format's later names, which give way to all others.
_EXTRA = {"areas": "areas", "path": "path", "entry": "entry", "sweep": "sweep", "averaged": "sweep_members"}


@dataclass(frozen=True)
class Quantity:
    """Something that each member has at each saved time."""

    name: str  # of its variable
    label: str  # the name that the user or the search for laws gave it
    role: str  # field, integral, observable, profile, spectrum, error or path
    dims: tuple[str, ...]  # after member and time
    shape: tuple[int, ...]  # for one member at one time
    dtype: type
    kept: bool  # saved for each member
    statistics: tuple[str, ...]  # the names of its mean and standard error, if the result has them
    comment: str  # why the integral of a conserved density may change all the same
    history: str = ""  # of a field: the random numbers that made it
    rough: bool = False  # whether it is a field that is rough on purpose
    measure: Measure | None = None  # of a profile or a spectrum

    @property
    def attrs(self) -> dict[str, str]:
        comment = {"comment": self.comment} if self.comment else {}
        history = {HISTORY: self.history} if self.history else {}
        rough = {ROUGH: "on purpose"} if self.rough else {}
        return {"long_name": self.label, "role": self.role, **comment, **history, **rough}

    def zeros(self, members: int, times: int) -> NDArray:
        return np.zeros((members, times, *self.shape), self.dtype)


def frame_bytes(quantities: Iterable[Quantity]) -> int:
    """Return the bytes of these quantities for one member at one time."""
    return sum(prod(q.shape) * np.dtype(q.dtype).itemsize for q in quantities)


@dataclass(frozen=True)
class Contents:
    """The quantities of a result, and the names of its dimensions and further variables."""

    quantities: tuple[Quantity, ...]
    space: tuple[str, ...]  # the dimensions of the grid
    noises: tuple[tuple[str, int | None], ...]  # with the number of its modes or points, if it has any
    shape: tuple[int, ...]  # of the grid
    extra: dict[str, str]  # the name of each of _EXTRA
    swept: dict[str, tuple[str, str]]  # for each swept parameter, its names along the members and the sweep
    wavenumbers: dict[str, NDArray]  # the dimensions of the spectra

    def with_origins(self, history: str, rough: Collection[str]) -> "Contents":
        """Return the same, with what a run that starts from the fields should know of them."""
        quantities = [
            replace(q, history=history, rough=q.label in rough) if q.role == "field" else q
            for q in self.quantities
        ]
        return replace(self, quantities=tuple(quantities))

    @property
    def channels(self) -> int:
        return sum(1 if count is None else count for _, count in self.noises)

    def channel_names(self) -> NDArray:
        names = [
            np.array([name]) if count is None else np.array([f"{name}[{i}]" for i in range(count)])
            for name, count in self.noises
        ]
        return np.concatenate([np.array([], str), *names])

    @property
    def measures(self) -> dict[str, Measure]:
        """Those of the profiles and the spectra, under their names in the result."""
        return {quantity.name: quantity.measure for quantity in self.recorded if quantity.measure}

    @property
    def recorded(self) -> list[Quantity]:
        return [quantity for quantity in self.quantities if quantity.kept or quantity.statistics]

    @property
    def kept(self) -> list[Quantity]:
        return [quantity for quantity in self.quantities if quantity.kept]

    @property
    def averaged(self) -> list[Quantity]:
        return [quantity for quantity in self.quantities if quantity.statistics]


def list_contents(
    structure: Structure,
    grid: Grid,
    integrals: Mapping[str, str],
    observables: Iterable[str],
    has_exact: bool,
    keep: str,
    swept: Iterable[str],
    measures: Mapping[str, Measure],
) -> Contents:
    """Name every variable. The format's own names never change; any other gains a `_` until it is free.

    `integrals` holds the comment on each. `measures` has those of the observables that are no integrals.
    """
    if not isinstance(keep, str) or keep not in KEPT:
        raise InputError(f"keep must be one of {', '.join(map(repr, KEPT))}, but got {keep!r}.")
    taken = set(_RESERVED)

    def claim(label: str) -> str:
        name = _storable(label)
        while name in taken:
            name += "_"
        taken.add(name)
        return name

    space = tuple(claim(coordinate.name) for coordinate in structure.coords)
    fields = saved_fields(structure)
    labels = [("field", label) for label in fields]
    labels += [(measures[label].role if label in measures else "observable", label) for label in observables]
    labels += [("integral", label) for label in integrals]
    # Labels that can stand as they are choose first, so that none is displaced by a renamed one.
    order = sorted(labels, key=lambda item: item[1] in taken or _storable(item[1]) != item[1])
    names = {item: claim(item[1]) for item in order}
    names |= {("error", "error"): "error", ("path", "W"): "W"}
    if has_exact:
        labels.append(("error", "error"))
    labels.append(("path", "W"))

    counts = channel_counts(structure, grid)
    shape = grid.shape
    noises = tuple(
        (n.name, None if n.modes is None else k) for n, k in zip(structure.independent, counts, strict=True)
    )
    wavenumbers: dict[str, NDArray] = {}
    claim_once = cache(claim)

    def layout(measure: Measure) -> tuple[tuple[str, ...], tuple[int, ...]]:
        axes = measure.axes(grid, space)
        if measure.role == "spectrum":
            axes = {claim_once(label): points for label, points in axes.items()}
            wavenumbers.update(axes)
        return tuple(axes), tuple(map(len, axes.values()))

    quantities = []
    for role, label in labels:
        name = names[role, label]
        kept = role in KEPT[keep]
        if role == "path" and keep != "fields" and any(noise.white for noise in structure.noises):
            kept = False  # it is as large as a field
        averaged = role != "path" and not (role == "field" and kept)
        dims, size = {"field": (space, shape), "path": (("noise",), (sum(counts),))}.get(role, ((), ()))
        if role == "field" and label in uniform_fields(structure):
            dims = size = ()
        dtype: type = complex if role == "field" and len(fields[label]) == 2 else float
        measure = measures.get(label) if role in OBSERVED else None
        if measure is not None:
            dims, size = layout(measure)
            dtype = measure.dtype
        statistics = (claim(f"{name}_mean"), claim(f"{name}_stderr")) if averaged else ()
        comment = integrals[label] if role == "integral" else ""
        quantities.append(
            Quantity(name, label, role, dims, size, dtype, kept, statistics, comment, measure=measure)
        )
    # A list of coordinates is split at white space.
    parameters = {label: claim(re.sub(r"\s", "_", label)) for label in swept}
    both = {label: (name, claim(f"sweep_{name}")) for label, name in parameters.items()}
    extra = {key: claim(name) for key, name in _EXTRA.items()}
    return Contents(tuple(quantities), space, noises, shape, extra, both, wavenumbers)


def _storable(label: str) -> str:
    """Return the label, with `_` for what NetCDF cannot have in a name."""
    name = re.sub(r"[/\x00-\x1f\x7f]|^[.\s]|\s$", "_", label) or "_"
    return name if len(name.encode()) <= 200 else name[:48]
