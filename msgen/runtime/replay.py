"""Which members a run has, and their paths: drawn from a seed, given, or those of an earlier result."""

from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from msgen.errors import InputError
from msgen.runtime.ensemble.continuation import continued
from msgen.runtime.ensemble.members import Ensemble
from msgen.runtime.ensemble.noise import Paths, Steps, checked_increments, checked_seed, checked_truncation
from msgen.runtime.inputs.members import MemberInputs
from msgen.runtime.machine import require_memory
from msgen.runtime.request import Request
from msgen.runtime.results import check_format, open_result


def choose_members(request: Request, paths: Paths, varied: MemberInputs) -> Ensemble:
    """Return the members of a run. `paths` says what it needs, and has neither a seed nor increments yet."""
    replay = request.replay
    seed = request.seed
    steps = request.problem.steps
    if isinstance(replay, Ensemble):  # a convergence study has chosen already
        return replay
    if varied.count is None and (request.repeats or request.shared_paths):
        raise InputError(
            "repeats and shared_paths are for a problem whose parameters or initial data have a value for "
            "each member, and this one has none. For several paths, use members."
        )
    paths = replace(paths, truncate=checked_truncation(request.truncate, paths.dt))
    if replay is not None:
        if not (seed is None and request.increments is None and request.truncate is None):
            raise InputError("replay sets the paths, so leave out seed, increments and truncate.")
        with nullcontext(replay) if isinstance(replay, xr.Dataset) else open_result(replay) as result:
            ensemble = _replayed(result, paths, steps, varied)
    elif request.increments is not None:
        given = checked_increments(request.increments, steps, paths.channels)
        ensemble = _numbered(replace(paths, given=given), len(given[0]))
    else:
        count = request.repeats or (request.members if varied.count in (None, 1) else 1)
        ensemble = _numbered(paths, count * (1 if request.shared_paths else varied.count or 1))
    if ensemble.paths.seed is None and (ensemble.paths.given is None or varied.random):
        ensemble = replace(ensemble, paths=replace(ensemble.paths, seed=checked_seed(seed)))
    if varied.count is not None and (ensemble.entries is None or request.repeats or request.shared_paths):
        ensemble = _dealt(ensemble, varied.count, request)
    _check_count(request, len(ensemble), varied.count)
    if replay is None and not request.shared_paths:
        ensemble = continued(ensemble, request.problem)
    return ensemble


def _numbered(paths: Paths, count: int) -> Ensemble:
    return Ensemble(paths, range(count), range(count))


def _dealt(ensemble: Ensemble, entries: int, request: Request) -> Ensemble:
    """Deal the paths out to the entries of the problem's arrays, or give all of them to each.

    As in NumPy, a single path serves every entry, and a single entry every path.
    """
    paths = len(ensemble)
    shared = request.shared_paths or paths == 1 < entries
    repeats = request.repeats or (paths if shared or entries == 1 else 1)
    if paths != repeats * (1 if shared else entries):
        hint = f", or repeats={paths // entries} to deal them out" if paths % entries == 0 else ""
        plural = "s" if paths > 1 else ""
        raise InputError(
            f"{_source(request)} holds {paths} path{plural}, but the problem's arrays have "
            f"{entries} entries, each to be run on {repeats}. To run every entry on all of these paths, pass "
            f"shared_paths=True and no repeats{hint}."
        )
    members = entries * repeats
    given = ensemble.only(range(1)).paths.given or ()
    each = 32 + sum(part.nbytes for part in given if part is not None)
    require_memory(members * each, f"{members:,} members and their paths", "Use fewer repeats.")
    if shared:
        ensemble = ensemble.repeated(entries)
    return replace(ensemble, entries=np.arange(entries).repeat(repeats))


def _check_count(request: Request, count: int, entries: int | None) -> None:
    if request.members in (1, count):
        return
    if request.replay is not None or request.increments is not None:
        raise InputError(
            f"members is {request.members}, but {_source(request)} makes {count}. Leave members out."
        )
    raise InputError(
        f"members is {request.members}, but the problem's arrays have {entries} entries, which make {count} "
        "members. Leave members out. For several paths for each entry, pass repeats (--repeats)."
    )


def _source(request: Request) -> str:
    return "increments" if request.replay is None else "replay"


def _replayed(result: xr.Dataset, paths: Paths, steps: int, varied: MemberInputs) -> Ensemble:
    """Return the paths of a result, or of the members that were selected from it."""
    check_format(result, "replay")
    if "member" not in result.coords or not result["member"].size:
        raise InputError(
            "replay holds no members. Pass a result, or a selection such as result.sel(member=[3])."
        )
    if result["member"].ndim == 0:
        result = result.expand_dims("member")
    attrs = result.attrs
    dt = paths.dt
    labels = result["member"].values
    if not np.isclose(attrs["dt"], dt, rtol=1e-12, atol=0) or attrs["channels"] != paths.channels:
        raise InputError(
            f"The paths to replay have dt = {attrs['dt']:g} and {attrs['channels']} noises, but this run has "
            f"dt = {dt:g} and {paths.channels}. To change the step on the same paths, use converge."
        )
    seed = checked_seed(attrs["seed"]) if "seed" in attrs else None
    paths = replace(paths, seed=seed, truncate=checked_truncation(attrs.get("truncate"), dt))
    paths = paths.following(attrs)
    numbers = _by_member(result, "path number")
    entries = _by_member(result, "entry") if attrs.get("entries") == varied.count else None
    ensemble = Ensemble(paths, labels.tolist(), (labels if numbers is None else numbers).tolist(), entries)
    if "increments" in result.variables:
        return replace(ensemble, paths=replace(paths, given=_given(result, paths, steps)))
    if seed is None or attrs.get("given_increments"):
        raise InputError(
            "The result to replay holds neither a seed of its paths nor their increments. Pass increments in "
            "its place."
        )
    _check_saved_paths(result, ensemble)
    return ensemble


def _named(result: xr.Dataset, role: str) -> Any:
    return next((name for name, v in result.variables.items() if v.attrs.get("role") == role), None)


def _by_member(result: xr.Dataset, role: str) -> NDArray | None:
    name = _named(result, role)
    return None if name is None else np.atleast_1d(result[name].values)


def _given(result: xr.Dataset, paths: Paths, steps: int) -> Steps:
    """Return the stored steps that this run covers. It may start later than the result does."""
    began = result.attrs.get("t_start", 0.0)
    stored = result.sizes["step"]
    offset = (paths.t_start - began) / paths.dt
    first = round(offset)
    if first < 0 or abs(offset - first) > 1e-3:
        raise InputError(
            f"The paths to replay start at t = {began:g}, and none of their steps at t_start = "
            f"{paths.t_start:g}. Change t_start."
        )
    if first + steps > stored:
        counted = " from their start" if first > 0 else ""
        raise InputError(
            f"The paths to replay have {stored} steps, but this run has {first + steps}"
            f"{counted}. Lower t_end."
        )

    def read(name: str) -> NDArray:
        values = result[name].transpose("member", "step", "noise")[:, first : first + steps]
        return checked_increments(values.values, steps, paths.channels)[0]

    areas = _named(result, "areas")
    return read("increments"), None if areas is None else read(areas)


def _check_saved_paths(result: xr.Dataset, ensemble: Ensemble) -> None:
    """Refuse a result whose seed no longer makes its paths, as after it was joined or renumbered."""
    if "W" not in result.variables or result["W"].dims != ("member", "time", "noise"):
        return
    paths = replace(ensemble.paths, t_start=result.attrs.get("t_start", 0.0), area=False)
    steps = np.round((result["time"].values - paths.t_start) / paths.dt).astype(int)
    if not (steps > 0).any() or result.sizes["noise"] != paths.channels:
        return
    # One channel tells as much as all, and white noise has very many.
    paths = replace(paths, channels=min(1, paths.channels))
    later = np.argmax(steps > 0)
    saved = result["W"][:, later, :1].values
    for label, number, W in zip(ensemble.labels, ensemble.numbers, saved, strict=True):
        drawn = paths.increments([number], 0, int(steps[later]))[0].sum(axis=0)
        if not np.allclose(drawn, W, rtol=1e-9, atol=1e-9 * paths.dt**0.5):
            raise InputError(
                f"The seed of the result to replay does not give the saved W of member {label}. Replay a "
                "result as it was made, or a selection of its members."
            )
