"""Which paths a run follows: drawn from a seed, given as increments, or those of an earlier result."""

from collections.abc import Sequence
from contextlib import nullcontext

import numpy as np
import xarray as xr

from msgen.errors import InputError
from msgen.runtime.ensemble.noise import Ensemble, Paths, checked_increments, checked_seed, checked_truncation
from msgen.runtime.request import Request
from msgen.runtime.results import check_format, open_result


def choose_paths(request: Request, channels: int, seed: int | None) -> Ensemble:
    dt, steps, members = request.problem.dt, request.problem.steps, int(request.members)
    increments, truncate, replay = request.increments, request.truncate, request.replay
    if replay is not None:
        if not (seed is None and increments is None and truncate is None):
            raise InputError("replay sets the paths, so leave out seed, increments and truncate.")
        with nullcontext(replay) if isinstance(replay, xr.Dataset) else open_result(replay) as result:
            ensemble = _replayed(result, channels, dt, steps)
    elif increments is not None:
        given = checked_increments(increments, steps, channels)
        paths = Paths(channels, dt, None, given, checked_truncation(truncate, dt))
        ensemble = Ensemble(paths, range(len(given)))
    else:
        paths = Paths(channels, dt, checked_seed(seed), None, checked_truncation(truncate, dt))
        return Ensemble(paths, range(members))
    if members not in (1, len(ensemble.labels)):
        source = "increments" if replay is None else "replay"
        raise InputError(
            f"members is {members}, but {source} holds {len(ensemble.labels)}. Leave members out."
        )
    return ensemble


def _replayed(result: xr.Dataset, channels: int, dt: float, steps: int) -> Ensemble:
    """The paths of a result, or of the members that were selected from it."""
    check_format(result, "replay")
    if "member" not in result.coords or not result["member"].size:
        raise InputError(
            "replay holds no members. Pass a result, or a selection such as result.sel(member=[3])."
        )
    if result["member"].ndim == 0:
        result = result.expand_dims("member")
    attrs, labels = result.attrs, result["member"].values.tolist()
    if not np.isclose(attrs["dt"], dt, rtol=1e-12, atol=0) or attrs["channels"] != channels:
        raise InputError(
            f"The paths to replay have dt = {attrs['dt']:g} and {attrs['channels']} noises, but this run has "
            f"dt = {dt:g} and {channels}. To change the step on the same paths, use converge."
        )
    truncate = checked_truncation(attrs.get("truncate"), dt)
    if "increments" in result.variables:
        given = result["increments"].transpose("member", "step", "noise").values
        if given.shape[1] < steps:
            raise InputError(
                f"The paths to replay have {given.shape[1]} steps, but this run has {steps}. Lower t_end."
            )
        given = checked_increments(given[:, :steps], steps, channels)
        return Ensemble(Paths(channels, dt, None, given, truncate), labels)
    if "seed" not in attrs:
        raise InputError(
            "The result to replay holds neither a seed nor its increments. Pass increments in its place."
        )
    paths = Paths(channels, dt, checked_seed(attrs["seed"]), None, truncate)
    _check_saved_paths(result, paths, labels)
    return Ensemble(paths, labels)


def _check_saved_paths(result: xr.Dataset, paths: Paths, labels: Sequence[int]) -> None:
    """Results that were joined or renumbered keep a seed that no longer makes their paths."""
    if "W" not in result.variables or result["W"].dims != ("member", "time", "noise"):
        return
    later = np.flatnonzero(result["time"].values > 0)
    if not later.size or result.sizes["noise"] != paths.channels:
        return
    step, saved = round(float(result["time"][later[0]]) / paths.dt), result["W"][:, later[0]].values
    for label, W in zip(labels, saved, strict=True):
        drawn = paths.increments([label], 0, step)[0].sum(axis=0)
        if not np.allclose(drawn, W, rtol=1e-9, atol=1e-9 * paths.dt):
            raise InputError(
                f"The seed of the result to replay does not give the saved W of member {label}. Replay a "
                "result as it was made, or a selection of its members."
            )
