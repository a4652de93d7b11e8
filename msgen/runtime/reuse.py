"""A sweep over seeds or schemes runs one problem many times, so the last setups are kept.

There are two, since a checked run has a finer grid beside its own.
"""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Number

import numpy as np
import sympy as sp

from msgen.runtime.observing.drift import ExpectedInvariants
from msgen.runtime.problem import Problem, leaves
from msgen.runtime.setup import Setup, prepare
from msgen.schemes.scheme import SpaceScheme
from msgen.symbolic.structure import Structure

# The most values in a state. Beyond that, preparing is nothing beside running, and keeping costs memory.
_LARGEST = 2**20
_last: tuple[tuple[object, Setup], ...] = ()


def prepared(
    structure: Structure,
    space: SpaceScheme,
    problem: Problem,
    integrands: Mapping[str, sp.Expr],
    invariants: ExpectedInvariants | None = None,
) -> Setup:
    """Return what `prepare` does, without preparing again if the arguments are those of a recent call."""
    global _last
    swept = [values for values in problem.parameters.values() if np.ndim(values)]
    by_member = {name: values for name, values in problem.initial.items() if _has_members(values, structure)}
    own_arrays = [*swept, *by_member.values()]  # a setup's own, which nothing can change

    def frozen(leaf: object, is_key: bool) -> object:
        """Return what to compare of a leaf, or an object that equals nothing if it cannot be trusted.

        A function may have changed since, and so may an array that batches read later.
        """
        if is_key or isinstance(leaf, sp.Basic | Number | str | None):
            return type(leaf), leaf
        if type(leaf) is np.ndarray and leaf.dtype.kind in "ifc" and leaf.size <= _LARGEST:
            read_now = leaf.ndim == structure.jet.dimension or any(leaf is values for values in own_arrays)
            return (leaf.dtype, leaf.shape, leaf.tobytes()) if read_now else object()
        return object()

    content = [frozen(*item) for item in leaves([problem, integrands])]
    key = (structure, space, invariants, content)
    last = _last  # read once, since another thread may replace it
    for known, setup in last:
        if known == key:
            return setup
    if by_member:
        copies = {name: values.copy() for name, values in by_member.items()}
        problem = replace(problem, initial={**problem.initial, **copies})
    setup = prepare(structure, space, problem, integrands, invariants)
    _last = (*last[-1:], (key, setup)) if setup.inputs.initial.size <= _LARGEST else ()
    return setup


def _has_members(values: object, structure: Structure) -> bool:
    """Tell whether initial data are an array with an axis of members, and small enough to be copied."""
    return type(values) is np.ndarray and values.ndim > structure.jet.dimension and values.size <= _LARGEST
