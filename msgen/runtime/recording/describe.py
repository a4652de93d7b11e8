"""A run put into words: the attributes of its result, and what a resumed run must share with the first."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import lru_cache, partial
from math import prod
from numbers import Integral, Real
from typing import Any
from urllib.parse import quote

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen._version import __version__
from msgen.algebra.modes import data_of
from msgen.runtime.ensemble.batch import Job
from msgen.runtime.ensemble.members import Ensemble, ParameterGroups
from msgen.runtime.problem import Problem
from msgen.runtime.recording.journal import Identity
from msgen.runtime.results import ANY_DIMENSIONS, PLAIN, SWEPT
from msgen.schemes.grids.noise_modes import add_up
from msgen.symbolic.structure import Structure
from msgen.symbolic.translate import shown_modes, to_user

_MOST_MODES = 4096  # that are written out
_SHARED = (
    "action", "modes", "densities", "parameters", "scheme", "dt", "steps", "members", "seed", "truncate",
    "tolerance", "save_every", "keep", "observables", "forces", "t_start", "normalisation",
    "first_step",
)  # fmt: skip


def model_attrs(
    structure: Structure, action: sp.Expr, named: Mapping[str, sp.Expr], highlights: list[list[str]]
) -> dict[str, Any]:
    """Return the attributes that describe a model.

    `named` holds the densities that the user gave, and `highlights` the fields that plots prefer.
    """
    optional = {
        "modes": {
            noise.name: _modes(structure, k)
            for k, noise in enumerate(structure.independent)
            if noise.modes is not None
        },
        "densities": {name: to_user(structure, density) for name, density in named.items()},
        "forces": {str(field): force for field, force in getattr(structure.origin, "forces", ())},
    }
    dumps = partial(json.dumps, ensure_ascii=False, default=str)
    return {
        "model": structure.name,
        "action": str(action),
        "normalisation": 2,
        "highlights": dumps(highlights),
        **{key: dumps(value) for key, value in optional.items() if value},
    }


def _modes(structure: Structure, number: int) -> Any:
    noise = structure.noises[number]
    if noise.white:
        return "white"
    data = data_of(noise.modes or ())
    if data is not None:
        return f"{noise.channels} from data with the SHA-256 digest {data.digest}"
    if noise.channels > _MOST_MODES:
        return [*shown_modes(structure, number, 8), f"... of {noise.channels}"]
    return shown_modes(structure, number)


def run_attrs(
    job: Job,
    ensemble: Ensemble,
    sweep: ParameterGroups,
    problem: Problem,
    keep: str,
    observables: Mapping[str, Any],
) -> dict[str, Any]:
    """Return the attributes of a run, as numbers and text for NetCDF. What was not set is left out."""
    kernel = job.kernel
    paths = ensemble.paths
    noise = f", noise={kernel.noise!r}" if kernel.noise is not None else ""
    attrs = {
        "format_version": _format_version(job, sweep),
        "version": __version__,
        "parameters": _json(_users_parameters(job)),
        "scheme": f"{kernel.schemes}{noise}",
        "problem": _json(problem),
        "t_start": job.setup.t_start or None,
        "first_step": paths.recorded_first_step(),
        "dt": float(job.setup.dt),
        "steps": int(job.setup.steps),
        "channels": paths.channels,
        "members": len(ensemble),
        "entries": job.setup.varied.count,
        "seed": paths.seed if paths.seed is None or paths.seed < 2**63 else str(paths.seed),
        "given_increments": 1 if paths.given is not None and paths.seed is not None else None,
        "truncate": paths.truncate,
        "tolerance": job.tolerance,
        "save_every": int(job.saves[1]),
        "keep": keep,
        "observables": _json(observables) if observables else None,
    }
    return {key: value for key, value in attrs.items() if value is not None}


def _users_parameters(job: Job) -> dict[str, Any]:
    from_grid = {parameter.name for parameter in job.kernel.structure.parameters if parameter.of_grid}
    return {name: value for name, value in job.setup.parameters.items() if name not in from_grid}


def _format_version(job: Job, sweep: ParameterGroups) -> int:
    """Return the first format that can hold the result."""
    if any(quantity.role == "field" and not quantity.dims for quantity in job.contents.quantities):
        return ANY_DIMENSIONS
    if job.contents.measures:
        return ANY_DIMENSIONS
    return SWEPT if sweep.values else PLAIN


def identity(job: Job, ensemble: Ensemble, sweep: ParameterGroups, attrs: Mapping[str, Any]) -> Identity:
    """Return the settings and the data that fix a result. The generated text is not among them.

    What a run does not use is None or empty, as it is in a store from before it was added.
    """
    setup = job.setup
    paths = ensemble.paths
    inputs = setup.inputs
    increments, areas = paths.given or (None, None)
    conditions = inputs.dirichlet or ()
    settings = {key: attrs.get(key) for key in _SHARED} | {
        "variables": sorted((q.role, q.label, q.name) for q in job.contents.quantities),
        "form": None if job.kernel.structure.multisymplectic is None else "evolution",
        "grid": job.contents.shape,
        "exact solution": json.loads(attrs["problem"]).get("exact"),
        "increments": _digest(increments),
        "areas": _digest(areas),
        "member numbers": _digest(ensemble.labels, "<i8"),
        "shared paths": None if ensemble.numbers == ensemble.labels else _digest(ensemble.numbers, "<i8"),
        "repeats": _digest(ensemble.entries, "<i8"),
        "random starts": setup.varied.random or None,
        "Dirichlet fields": [(np.asarray(a).tolist(), int(side)) for a, side, _ in conditions],
        "walls": None if inputs.walls is None else inputs.walls.as_array().tolist(),
    }
    times = setup.t_start + np.linspace(0, setup.steps * setup.dt, 1009)
    M = job.kernel.structure.M
    evolving = [a for a in range(M.rows) if any(M.row(a))]
    data = {
        "domain": np.array(inputs.domain, dtype=float),
        "initial data": inputs.initial[evolving],
        "jumps": np.asarray(inputs.jumps, dtype=float),
        "boundary values": np.array([np.broadcast_to(f(times), times.shape) for _, _, f in conditions]),
        **{f"values of {quote(name, safe='')}": values for name, values in sweep.values.items()},
        **setup.fingerprint,
    }
    for k, noise in enumerate(job.kernel.structure.noises):
        if noise.channels > _MOST_MODES:
            W = _uneven(noise.channels)[None]
            data[f"modes of noise {k}"] = add_up(inputs.modes[k], setup.grid, W)
    if setup.varied:
        data["the members' initial data"] = _sketch(job, ensemble)[:, evolving]
    return settings, data


def _sketch(job: Job, ensemble: Ensemble) -> NDArray:
    """Return a few sums over the initial data of each entry, which are too many to keep twice."""
    entries = [0] if ensemble.entries is None else np.unique(ensemble.entries).tolist()
    seed = ensemble.paths.seed or 0
    sums = []
    while entries:
        count = job.setup.together(entries[: job.kernel.batch])
        initial = job.setup.of(entries[:count], [(seed, 0)] * count).inputs.initial
        values = np.reshape(initial, (-1, job.kernel.structure.jet.size, prod(job.contents.shape)))
        both = np.stack([(values * _uneven(values.shape[2])).sum(axis=2), np.abs(values).sum(axis=2)], axis=2)
        sums.append(np.broadcast_to(both, (count, *both.shape[1:])))
        entries = entries[count:]
    return np.concatenate(sums)


def _uneven(count: int) -> NDArray:
    """Return weights with which a sum notices a change in any term, or in their order."""
    return 2 + np.cos(np.arange(count) ** 2 % 1009)


def _digest(values: Any, dtype: str = "<f8") -> str | None:
    return None if values is None else hashlib.sha256(np.asarray(values, dtype).tobytes()).hexdigest()[:12]


def _json(value: object) -> str:
    return json.dumps(_plain(value), ensure_ascii=False)


def _plain(value: Any) -> Any:
    """Return a value in JSON's terms. Arrays and functions are only mentioned: results hold the start."""
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, sp.Basic):
        return _text(value)
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if is_dataclass(value):
        content = {f.name: _plain(getattr(value, f.name)) for f in fields(value) if f.name[0] != "_"}
        return content if isinstance(value, Problem) else {type(value).__name__: content}
    if isinstance(value, Mapping):
        return {str(_plain(key)): _plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list) and len(value) <= 8:
        return [_plain(item) for item in value]
    if isinstance(value, complex):
        return str(value)
    return f"<function {getattr(value, '__name__', '')}>" if callable(value) else "<array>"


@lru_cache(maxsize=256)
def _text(expression: sp.Basic) -> str:
    return str(expression)
