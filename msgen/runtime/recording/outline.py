"""The part of a result that is known before the run."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msgen.runtime.ensemble.batch import Job
from msgen.runtime.ensemble.members import Ensemble, ParameterGroups

Variables = dict[str, tuple[tuple[str, ...], NDArray, dict[str, str]]]


@dataclass(frozen=True, eq=False)
class Outline:
    coordinates: Variables
    variables: Variables
    attrs: dict[str, Any]
    sweep: ParameterGroups
    warnings: frozenset[str]


def outline(
    job: Job,
    ensemble: Ensemble,
    sweep: ParameterGroups,
    t_end: float,
    attrs: dict[str, Any],
    warnings: list[str],
) -> Outline:
    """Return the coordinates and the weights, and the paths if no seed can make them again."""
    contents = job.contents
    setup = job.setup
    paths = ensemble.paths
    axes = {
        "member": np.asarray(ensemble.labels, dtype=np.int64),
        "time": _times(setup.t_start, t_end, job.saves * setup.dt),
        **{name: np.array(points) for name, points in zip(contents.space, setup.grid.points, strict=True)},
        **contents.wavenumbers,
        "noise": contents.channel_names(),
    }
    coordinates: Variables = {name: ((name,), values, {}) for name, values in axes.items()}
    coordinates |= _of_members(job, ensemble) | _of_sweep(job, sweep)
    variables: Variables = {}
    if contents.space:
        weights = np.array(setup.grid.weights)
        variables["weights"] = contents.space, weights, {"long_name": "quadrature weights"}
    if paths.given is not None and contents.kept:
        # The areas of a finer path are kept whatever the scheme, since a replay may use another.
        whole = replace(ensemble, paths=replace(paths, area=paths.given[1] is not None))
        increments, areas = whole.draw(0, setup.steps)
        dims = ("member", "step", "noise")
        variables["increments"] = dims, increments, {"long_name": "the increments of W"}
        if areas is not None:
            variables[contents.extra["areas"]] = (
                dims,
                areas,
                _about("areas", "the space-time Lévy areas of W"),
            )
    return Outline(coordinates, variables, attrs, sweep, frozenset(warnings))


def _times(t_start: float, t_end: float, elapsed: NDArray) -> NDArray:
    """Return the saved times, rounded so that .sel(time=0.3) finds 3 × 0.1."""
    times = np.round(t_start + elapsed, 14 - int(np.ceil(np.log10(max(abs(t_start), abs(t_end))))))
    times[[0, -1]] = t_start, t_end
    return times


def _of_members(job: Job, ensemble: Ensemble) -> Variables:
    coordinates: Variables = {}
    names = job.contents.extra
    if ensemble.numbers != ensemble.labels:
        attrs = _about("path number", "the number that, with the seed, fixes the path")
        coordinates[names["path"]] = ("member",), np.array(ensemble.numbers, np.int64), attrs
    if ensemble.entries is not None:
        coordinates[names["entry"]] = (
            ("member",),
            ensemble.entries,
            _about("entry", "index in the problem's arrays"),
        )
    return coordinates


def _of_sweep(job: Job, sweep: ParameterGroups) -> Variables:
    """Return the coordinates of a sweep. One parameter labels the means, and several leave them numbered."""
    if not sweep.values:
        return {}
    axis = job.contents.extra["sweep"]
    first, *others = sweep.values.values()
    coordinates: Variables = {axis: ((axis,), np.arange(len(sweep)) if others else first, {"role": "sweep"})}
    for label, values in sweep.values.items():
        by_member, by_group = job.contents.swept[label]
        coordinates[by_member] = ("member",), values[sweep.groups], _about("parameter", label)
        coordinates[by_group] = (axis,), values, _about("parameter", label) | {"of": by_member}
    return coordinates


def _about(role: str, long_name: str) -> dict[str, str]:
    return {"long_name": long_name, "role": role}
