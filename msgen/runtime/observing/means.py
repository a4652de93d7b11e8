"""The condition that an equation  (uₜ + f)ₓ + g = 0  sets on a periodic box: g has no mean along x.

Ostrovsky's and Kadomtsev and Petviashvili's equations are of this kind. A step advances uₜ + f + ∂ₓ⁻¹g = 0,
or the slope of u, and neither can impose the condition. So the data, the sources and the noises must meet it.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from msgen.algebra.calculus import places
from msgen.algebra.jet import place_of
from msgen.algebra.modes import filtered_modes
from msgen.algebra.operators import linear_terms
from msgen.errors import ConstraintWarning, Notice
from msgen.runtime.auxiliary.first_state import FirstState
from msgen.runtime.auxiliary.frame import Frame
from msgen.runtime.observing.scales import NEGLIGIBLE, Scales
from msgen.symbolic.inverse.equations import read_equations
from msgen.symbolic.inverse.integration import antiderivative
from msgen.symbolic.structure import Noise, Structure
from msgen.symbolic.translate import to_user, vocabulary_of

_LIMIT = 1e-3  # of the mean, relative to the terms of g
_SHARES_OF_RUN = (0.13, 0.37, 0.71, 1.0)  # when a source or a noise that depends on t is looked at again


class _Remainder(NamedTuple):
    """The terms g of a typed equation (uₜ + f)ₓ + g = 0, where x is one direction."""

    direction: int
    drift: sp.Expr  # g
    noises: dict[str, list[sp.Expr]]  # what multiplies each mode's increment, by the name of the noise


def mean_doubts(structure: Structure, first: FirstState) -> Iterator[Notice]:
    """Yield a doubt wherever the initial data, a source or a noise gives g a mean."""
    if structure.origin.found is None or not (structure.nonlocal_ or structure.auxiliary):
        return
    for i, drift, noises in _remainders(structure):
        x = structure.coords[i]
        start = f"The time derivative in an equation stands under a derivative in {x}, so on this box"
        end = "The result does not solve the equation as it was typed."
        if _has_mean(first, drift, i, first.shared.span[0]):
            remedy = "Take that mean out of the data, or out of the source if there is one."
            if linear_terms(drift) is None:
                remedy += f" If that cannot be done, as for a square, type the equation's derivative in {x}."
            yield Notice(
                ConstraintWarning,
                f"{start} {to_user(structure, drift)} must have no mean along {x}. With these initial data "
                f"it has one. {end} {remedy}",
            )
        elif _ever_has_mean(first, drift.as_independent(*places(drift), as_Add=True)[0], i):
            yield Notice(
                ConstraintWarning,
                f"{start} its source must have no mean along {x}, but it has one. {end} Subtract that mean "
                "from the source.",
            )
        for name, coefficients in noises.items():
            if any(_ever_has_mean(first, coefficient, i) for coefficient in coefficients):
                yield Notice(
                    ConstraintWarning,
                    f"{start} the term in the noise {name} must have no mean along {x}, but it has one. "
                    f"{end} Give the noise modes without a mean, or put it under the derivative too.",
                )


@lru_cache(maxsize=32)
def _remainders(structure: Structure) -> list[_Remainder]:
    """Return g for each typed equation and each direction in which its time derivatives are all slopes."""
    typed = structure.origin.found
    assert typed is not None
    own_fields = tuple(field for field in structure.fields if not field.lifted)
    equations = read_equations(list(typed.equations), replace(vocabulary_of(structure), fields=own_fields))
    jet = equations.jet

    remainders = []
    for row in equations.whole.values():
        leaders = [place_of(leader)[1] for leader in equations.leaders(row)]
        for i in range(jet.dimension):
            if not leaders or not all(i in directions for directions in leaders):
                continue
            g = antiderivative(row, jet, i)[1].expr()
            if any(jet.dimension in directions for _, directions in places(g).values()):
                continue
            quiet = dict.fromkeys(equations.rates.values(), sp.S.Zero)
            drift = g.xreplace(quiet).doit()
            noises = {}
            for noise in structure.independent:
                noises[noise.name] = [
                    g.xreplace(quiet | mode).doit() - drift
                    for mode in _modes(structure, noise, equations.rates)
                ]
            remainders.append(_Remainder(i, drift, noises))
    return remainders


def _modes(structure: Structure, noise: Noise, rates: Mapping[Any, sp.Expr]) -> list[dict[sp.Expr, sp.Expr]]:
    """Return for each mode of a noise the rates of its views. White noise has a uniform mode."""
    views = [view for view in structure.action_noises if view.name == noise.name]
    modes = [filtered_modes(view.modes or (sp.S.One,), view.filter) for view in views]
    functions = [rates[view.differential] for view in views]
    return [dict(zip(functions, values, strict=True)) for values in zip(*modes, strict=True)]


def _ever_has_mean(first: FirstState, g: sp.Expr, i: int) -> bool:
    """Tell whether g has a mean in direction i at one of several times of the run."""
    start, end = first.shared.span
    shares = _SHARES_OF_RUN if g.has(first.frame.jet.t) else (0.0,)
    return any(_has_mean(first, g, i, start + share * (end - start)) for share in shares)


def _has_mean(first: FirstState, g: sp.Expr, i: int, time: float) -> bool:
    """Tell whether g has a mean along some line in direction i, with the fields of the initial data."""
    shared = first.shared
    grid = shared.grid
    if g == 0 or shared.boundary.jumps[i].any() or not (grid.periodic or grid.space.is_fourier):
        return False  # the flux uₜ + f may differ at the two ends, and so make up for a mean
    parity = shared.boundary.parity_of(g)
    if parity is not None and parity[i] < 0:
        return False  # the mean cancels in the reflected box

    frame = Frame(shared, shared.guess, time)
    values = frame.values()
    # The frame would take the mean out of a field that only its slope determines.
    solved_for = {a for block in shared.reduction.blocks for a in block.unknowns}
    values |= {frame.jet.z[a]: first.given[:, a] for a in solved_for & first.data.components.keys()}
    reduced = shared.reduction.reduced(g)
    terms = [grid.spread(values(term), frame.members) for term in sp.Add.make_args(reduced)]
    along = grid.axes[i]
    mean = (sum(terms) * grid.weights).sum(along, keepdims=True) / grid.weights.sum(along, keepdims=True)
    size = frame.size(sum(map(abs, terms)))
    if not (frame.size(mean) > _LIMIT * size).any():
        return False
    size = np.maximum(size, NEGLIGIBLE * Scales(frame).of(reduced))
    return bool((frame.size(mean) > _LIMIT * size).any())
