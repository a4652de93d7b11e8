"""A sweep over seeds or schemes runs one problem many times, so the last one that was prepared is kept."""

from collections.abc import Mapping
from numbers import Number

import numpy as np
import sympy as sp

from msgen.runtime.observing.drift import Promise
from msgen.runtime.problem import Problem, leaves
from msgen.runtime.setup import Setup, prepare
from msgen.schemes.tableau import Fourier, Tableau
from msgen.symbolic.structure import Structure

# The most values in a state. Beyond that, preparing is nothing beside running, and keeping costs memory.
_LARGEST = 2**16
_last: tuple[object, Setup] | None = None


def prepared(
    structure: Structure,
    space: Tableau | Fourier,
    problem: Problem,
    integrands: Mapping[str, sp.Expr],
    promise: Promise | None = None,
) -> Setup:
    global _last
    swept = [values for values in problem.parameters.values() if np.ndim(values)]

    def frozen(leaf: object, is_key: bool) -> object:
        """The user's array or function may have changed since, so it is equal to nothing."""
        if is_key or isinstance(leaf, sp.Basic | Number | str | None):
            return type(leaf), leaf
        return next((values.tobytes() for values in swept if values is leaf), object())

    content = [frozen(*item) for item in leaves([problem, integrands])]
    key, last = (structure, space, promise, content), _last
    if last is not None and last[0] == key:
        return last[1]
    setup = prepare(structure, space, problem, integrands, promise)
    _last = (key, setup) if setup.stepper_arguments["initial"].size <= _LARGEST else None
    return setup
