"""The arguments of a run, with the checks that need no model."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from msgen.errors import InputError
from msgen.runtime.ensemble.cluster import check_client
from msgen.runtime.ensemble.members import Ensemble
from msgen.runtime.ensemble.workers import Progress
from msgen.runtime.files import as_path, check_file
from msgen.runtime.problem import Problem, require, whole_number
from msgen.runtime.recording.journal import Journal
from msgen.runtime.recording.store import check_store

MAX_MEMBERS = 2**40


@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    """The arguments of Solver.run, which describes them."""

    problem: Problem
    members: int = 1
    seed: int | None = None
    increments: ArrayLike | None = None
    save_every: int | None = None
    tolerance: float | None = None
    threads: int | None = None
    truncate: float | None = None
    observables: Mapping[str, Any] = field(default_factory=dict)
    keep: str = "fields"
    replay: xr.Dataset | str | os.PathLike[str] | Ensemble | None = None
    out: str | os.PathLike[str] | None = None
    overwrite: bool = False
    resume: bool = False
    checkpoint_seconds: float = 5.0
    client: Any = None
    progress: Progress | None = None
    repeats: int | None = None
    shared_paths: bool = False
    check: bool = False

    def __post_init__(self) -> None:
        check_problem(self.problem)
        for name in ("members", "save_every", "threads", "repeats"):
            value = getattr(self, name)
            if value is not None or name == "members":
                object.__setattr__(self, name, whole_number(name, value))
        for name in ("shared_paths", "check"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} must be True or False, but got {getattr(self, name)!r}.")
        count = max(self.members, self.repeats or 1)
        if count > MAX_MEMBERS:
            raise InputError(f"{count:,} members cannot fit in memory. Run fewer.")
        if self.tolerance is not None and not (isinstance(self.tolerance, Real) and 0 < self.tolerance < 1):
            raise InputError(
                f"tolerance is relative to the solution's size and must lie between 0 and 1, but got "
                f"{self.tolerance!r}. Leave it out to solve to round-off."
            )
        object.__setattr__(self, "tolerance", self.tolerance and float(self.tolerance))
        if not (isinstance(self.checkpoint_seconds, Real) and self.checkpoint_seconds >= 0):
            raise InputError(
                f"checkpoint_seconds must be a number, 0 or more, but got {self.checkpoint_seconds!r}."
            )
        check_progress(self.progress)
        if self.client is not None:
            check_client(self.client)
        check_output(self.path, self.overwrite, self.resume)

    @property
    def path(self) -> Path | None:
        return None if self.out is None else as_path(self.out, "out")

    @property
    def store(self) -> Path | None:
        return self.path if self.path is not None and self.path.suffix.lower() == ".zarr" else None

    def stored_settings(self) -> dict[str, Any] | None:
        """Return the settings of the store that the run resumes, or None if it begins afresh."""
        if not self.resume or self.store is None:
            return None
        journal = Journal(self.store)
        return journal.settings() if journal.exists() else None


def check_problem(problem: object) -> None:
    """Refuse what is not a problem with a span of time and a step."""
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a msgen.Problem, but got {problem!r}.")
    require(problem, "t_end", "dt")


def check_progress(progress: object) -> None:
    if progress is not None and not callable(progress):
        raise InputError(f"progress must be True, or a function of (done, total), but got {progress!r}.")


def check_output(path: Path | None, overwrite: bool, resume: bool, size: int = 0) -> None:
    """Refuse a path to which a result of this size cannot be written."""
    suffix = None if path is None else path.suffix.lower()
    if resume and suffix != ".zarr":
        raise InputError(
            "Only a run that streams to a .zarr store can be resumed. Name the store with out (--out)."
        )
    if resume and overwrite:
        raise InputError("resume finishes a store and overwrite replaces it. Choose one of them.")
    if path is None:
        return
    if suffix == ".zarr":
        check_store(path, overwrite, resume, size)
    elif suffix == ".nc":
        check_file(path, overwrite, size)
    else:
        raise InputError(f"out (--out) must end in .nc (NetCDF) or .zarr (Zarr), but got {path}.")
