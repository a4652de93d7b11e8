"""The weights with which a splitting's kicks enter the damped modes, so that they have their exact variance.

Time is counted in steps, and a mode obeys dμ = A μ dt + b dW. A step with S stages has S independent kicks,
each of variance 1/S. The plain splitting gives the kick at the node c the weight exp((1 − c)A) b, which
starves a mode that decays within the step. The weights g found here have Σ g g*/S = Q instead, where Q is the
covariance that the noise adds over one step: see spectral/variance.py.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from msgen.kernels.spectral.variance import LinearResponse, matched_weights, propagators


def kick_weights(generators: NDArray, row: int, nodes: Sequence[float]) -> tuple[NDArray, NDArray]:
    """Return how a noise in one row enters each mode: a filter, and corrections (modes, fields, stages).

    The pointwise stages see the kicks times the filter f, and the rest of the weight is the correction
    g − f exp((1 − c)A) b, which is added at the end of the step. With τ = 1/S and the row's own loss γ,

        f² = (1 − exp(−γτ))/γτ,

    so that on average a nonlinear term sees the right variance even in a mode that decays within the step.
    A mode that is not damped keeps the plain splitting, with f = 1 and no correction.
    """
    filters = np.ones(len(generators))
    corrections = np.zeros((*generators.shape[:2], len(nodes)), complex)
    finite = np.isfinite(generators).all(axis=(1, 2))
    damped = finite & (np.trace(generators, axis1=1, axis2=2).real < 0)
    if not damped.any():
        return filters, corrections
    generators = generators[damped].astype(complex)
    losses = np.maximum(-generators[:, row, row].real / len(nodes), 1e-100)
    filters[damped] = np.sqrt(-np.expm1(-losses) / losses)
    with np.errstate(all="ignore"):
        plain = np.stack([propagators((1 - node) * generators)[:, :, row] for node in nodes], axis=-1)
        weights = _exact_weights(generators, row, nodes, plain)
        corrections[damped] = weights - filters[damped, None, None] * plain
    return filters, corrections


def _exact_weights(generators: NDArray, row: int, nodes: Sequence[float], plain: NDArray) -> NDArray:
    """Return the weights g, or the plain ones where the covariance overflows."""
    response = LinearResponse(generators, np.eye(generators.shape[-1])[:, [row]])
    guess = _first_guess(generators, nodes, plain, response)
    deviation = 1 / math.sqrt(len(nodes))  # of one kick
    weights = matched_weights(response, guess * deviation, row) / deviation
    return np.where(np.isnan(weights), plain, weights)


def _first_guess(
    generators: NDArray, nodes: Sequence[float], plain: NDArray, response: LinearResponse
) -> NDArray:
    """Return weights that follow the path. The exact ones stay as near to them as they can.

    They are the plain ones for a weak loss. For a strong loss those underflow, and the response to a path
    whose slope is the line through the kicks takes over.
    """
    along_path = response.mean
    if len(nodes) == 2:
        first, second = nodes
        early = (response.moment - (1 - second) * response.mean) / (second - first)
        along_path = 2 * np.concatenate([early, response.mean - early], axis=-1)
    losses = np.trace(generators, axis1=1, axis2=2).real[:, None, None]
    return along_path + (plain - along_path) / (1 + losses**2)
