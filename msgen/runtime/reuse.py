"""A sweep over seeds or schemes runs one problem many times, so the last one that was prepared is kept."""

from collections.abc import Mapping
from dataclasses import fields
from numbers import Number
from typing import Any

import sympy as sp

from msgen.runtime.problem import Dirichlet, Periodic, Problem
from msgen.runtime.setup import Setup, prepare
from msgen.schemes.tableau import Fourier, Tableau
from msgen.symbolic.structure import Structure

# The most values in a state. Beyond that, preparing is nothing beside running, and keeping costs memory.
_LARGEST = 2**16
_last: tuple[object, Setup] | None = None


def prepared(
    structure: Structure, space: Tableau | Fourier, problem: Problem, integrands: Mapping[str, sp.Expr]
) -> Setup:
    global _last
    key, last = (structure, space, _frozen(problem), _frozen(integrands)), _last
    if last is not None and last[0] == key:
        return last[1]
    setup = prepare(structure, space, problem, integrands)
    _last = (key, setup) if setup.stepper_arguments["initial"].size <= _LARGEST else None
    return setup


def _frozen(value: Any) -> object:
    """The content of a value. An array or a function may have changed since, so it is equal to nothing."""
    if isinstance(value, Problem | Periodic | Dirichlet):
        return type(value), *(_frozen(getattr(value, field.name)) for field in fields(value))
    if isinstance(value, Mapping):
        return dict, *map(_frozen, value.items())
    if isinstance(value, tuple | list) and len(value) <= 3:
        return tuple, *map(_frozen, value)
    if value is None or isinstance(value, sp.Basic | Number | str):
        return type(value), value
    return object()
