"""The points of a row of cells, and the conditions on the nodal values y at its two ends.

A condition reads α·y + β·dy/dt = g(t). If β = 0, it holds at each time stage. Otherwise it is an equation for
q = β·y, which the step's own tableau advances along with the fields:

    β·yⱼ = q₀ + Δt Σₖ aⱼₖ (gₖ − α·yₖ),      q₁ = q₀ + Δt Σₖ bₖ (gₖ − α·yₖ).

The unknowns at an end are numbered by time stage, and within a stage by nodal value.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class CellSweep(NamedTuple):
    """How the unknowns at an end are eliminated. Those that are not listed are free."""

    bound: list[int]  # expressed through the others
    undecided: list[int]  # left to reflections, because their waves may run either way
    pivots: list[tuple[int, int]]  # (equation, unknown)


def cell_points(low: float, high: float, cells: int, nodes: Any) -> NDArray:
    """Return the points x₀ + (n + cₘ) Δx."""
    return low + (np.arange(cells)[:, None] + nodes).ravel() * (high - low) / cells


def target_terms(target: Any) -> list[tuple[int, float, int]]:
    """Return what a condition sets, as terms (component, coefficient, number of time derivatives).

    A target is one component, or a sequence of such terms, in which a last 0 may be left out.
    """
    if not np.iterable(target):
        return [(target, 1.0, 0)]
    return [(term[0], term[1], term[2] if len(term) > 2 else 0) for term in target]


def target_components(target: Any) -> list[int]:
    """Return the components whose values or rates a condition holds."""
    return [a for a, _, _ in target_terms(target)]


def end_coefficients(nodal: Sequence[int], dirichlet: Any) -> tuple[NDArray, NDArray]:
    """Return α and β, each as (side, condition, nodal value)."""
    coefficients = np.zeros((2, 2, len(dirichlet), len(nodal)))
    for row, (target, side, _) in enumerate(dirichlet):
        for a, coefficient, order in target_terms(target):
            if a in nodal:
                coefficients[order, side, row, list(nodal).index(a)] = coefficient
    return coefficients[0], coefficients[1]


def periodic_conditions(edge: int, pins: Sequence[tuple[int, int]]) -> NDArray:
    """Return a row for each unknown at an end, over the unknowns at the first end and then at the last.

    Each pin replaces the periodicity in its row by a value for one unknown at the first end.
    """
    units = np.eye(2 * edge)
    rows = units[edge:] - units[:edge]
    for row, column in pins:
        rows[row] = units[column]
    return rows


def stage_conditions(alpha: NDArray, beta: NDArray, weights: NDArray) -> NDArray:
    """Return a row for each time stage and condition, over the unknowns at both ends. `weights` is Δt a."""
    has_rate = np.reshape(beta.any(axis=(0, 2)), (-1, 1))
    each_stage = np.eye(len(weights))
    sides = [
        np.kron(each_stage, np.where(has_rate, beta[side], alpha[side]))
        + np.kron(weights, has_rate * alpha[side])
        for side in (0, 1)
    ]
    return np.hstack(sides)


def update_of_ends(alpha: NDArray, beta: NDArray, weights: NDArray) -> NDArray:
    """Return the rows Δt Σₖ bₖ α·yₖ, which are 0 for a condition without a rate. `weights` is Δt b."""
    has_rate = np.reshape(beta.any(axis=(0, 2)), (-1, 1))
    return np.hstack([np.kron(weights, has_rate * alpha[side]) for side in (0, 1)])


def extrapolation_weights(points: NDArray, end: float) -> NDArray:
    """Return the weights with which the polynomial through some points takes its value at `end`."""
    weights = np.ones(len(points))
    for i, point in enumerate(points):
        others = np.delete(points, i)
        weights[i] = np.prod((end - others) / (point - others))
    return weights
