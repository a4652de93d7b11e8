"""A run put into words: the attributes of its result, and what a resumed run must share with the first."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import lru_cache, partial
from numbers import Integral, Real
from typing import Any

import numpy as np
import sympy as sp

from msgen._version import __version__
from msgen.runtime.ensemble.batch import Job
from msgen.runtime.ensemble.noise import Ensemble
from msgen.runtime.problem import Problem
from msgen.runtime.recording.journal import Identity
from msgen.runtime.request import Request
from msgen.runtime.results import FORMAT_VERSION
from msgen.symbolic.structure import Structure
from msgen.symbolic.translate import to_user

_SHARED = (
    "action", "modes", "densities", "parameters", "scheme", "dt", "steps", "members", "seed", "truncate",
    "tolerance", "save_every", "keep", "observables",
)  # fmt: skip


def model_attrs(
    structure: Structure, action: sp.Expr, named: Mapping[str, sp.Expr], highlights: list[list[str]]
) -> dict[str, Any]:
    """`named` holds the densities that the user gave, and `highlights` the fields that plots prefer."""
    modes = {n.name: [to_user(structure, mode) for mode in n.modes] for n in structure.noises if n.modes}
    optional = {"modes": modes, "densities": {name: to_user(structure, f) for name, f in named.items()}}
    dumps = partial(json.dumps, ensure_ascii=False, default=str)
    return {
        "model": structure.name,
        "action": str(action),
        "highlights": dumps(highlights),
        **{key: dumps(value) for key, value in optional.items() if value},
    }


def run_attrs(job: Job, ensemble: Ensemble, request: Request) -> dict[str, Any]:
    """Numbers and text only, which NetCDF can hold. What was not set is left out."""
    kernel, paths = job.kernel, ensemble.paths
    noise = f", noise={kernel.noise!r}" if kernel.noise not in (None, kernel.time) else ""
    attrs = {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "parameters": _json(job.setup.parameters),
        "scheme": f"space={kernel.space!r}, time={kernel.time!r}{noise}",
        "problem": _json(request.problem),
        "dt": float(job.setup.dt),
        "steps": int(job.setup.steps),
        "channels": paths.channels,
        "members": len(ensemble.labels),
        "seed": paths.seed if paths.seed is None or paths.seed < 2**63 else str(paths.seed),
        "truncate": paths.truncate,
        "tolerance": job.tolerance,
        "save_every": int(job.saves[1]),
        "keep": request.keep,
        "observables": _json(request.observables) if request.observables else None,
    }
    return {key: value for key, value in attrs.items() if value is not None}


def identity(job: Job, ensemble: Ensemble, attrs: Mapping[str, Any]) -> Identity:
    """The settings and the data that fix a result. The generated text is not among them."""
    arguments, given = job.setup.stepper_arguments, ensemble.paths.given
    settings = {key: attrs.get(key) for key in _SHARED} | {
        "variables": sorted((q.role, q.label, q.name) for q in job.contents.quantities),
        "grid": job.contents.shape,
        "exact solution": json.loads(attrs["problem"]).get("exact"),
        "increments": None if given is None else hashlib.sha256(given.tobytes()).hexdigest()[:12],
        "member numbers": hashlib.sha256(np.asarray(ensemble.labels, "<i8").tobytes()).hexdigest()[:12],
        "Dirichlet fields": [(int(a), int(side)) for a, side, _ in arguments["dirichlet"] or ()],
    }
    times = np.linspace(0, job.setup.steps * job.setup.dt, 1009)
    M = job.kernel.structure.M
    data = {
        "domain": np.array(arguments["domain"], dtype=float),
        "initial data": np.asarray(arguments["initial"])[[a for a in range(M.rows) if any(M.row(a))]],
        "jumps": np.asarray(arguments["jumps"], dtype=float),
        "boundary values": np.array(
            [np.broadcast_to(f(times), times.shape) for _, _, f in arguments["dirichlet"] or ()]
        ),
    }
    return settings, data


def _json(value: object) -> str:
    return json.dumps(_plain(value), ensure_ascii=False)


def _plain(value: Any) -> Any:
    """The value in JSON's terms. Arrays and functions are only mentioned: results hold the first state."""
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
