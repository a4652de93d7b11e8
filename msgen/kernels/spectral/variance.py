"""The weights with which an additive noise enters each mode, so that the mode has its exact variance.

Time is counted in steps, and a mode obeys dμ = A μ dt + b dW. Over one step the noise adds the covariance

    Q = ∫₀¹ exp(sA) b b* exp(sA*) ds.

A step draws one or two independent numbers of variance 1, and adds them with the weights g. A scheme's own
weights starve a mode that decays within the step. `matched_weights` finds the nearest ones with Σ g g* = Q.
For a single field with the loss γ and one number, their size is √((1 − exp(−2γ))/2γ).

If Q has a higher rank than there are numbers, no weights give it. A damped wave with one number to the step
then gets the weight that gives each of its two fields the exact stationary variance. In any other case the
kicked field gets its own.

Every function takes a stack of matrices, and treats each without regard to the others.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_SERIES_TERMS = 12
_SERIES_RADIUS = 0.25  # the size to which a matrix is scaled for its Taylor series
_LEAST_SHARE = 1e-10  # of the largest eigenvalue of a covariance, below which a direction counts as empty
_DOUBLINGS = 24  # a stationary variance is summed over 2²⁴ steps


def adjoint(matrices: NDArray) -> NDArray:
    return matrices.conj().swapaxes(-1, -2)


class LinearResponse:
    """What the linear flow does in unit time, for a stack of matrices A and of columns B.

    propagator   exp(A)
    mean         ∫₀¹ exp(sA) B ds
    moment       ∫₀¹ s exp(sA) B ds
    covariance   ∫₀¹ exp(sA) B B* exp(sA*) ds

    They are summed as series over a short time, which is then doubled.
    """

    def __init__(self, generators: NDArray, columns: NDArray) -> None:
        sizes = np.abs(generators).sum(axis=(1, 2))
        halvings = np.maximum(np.frexp(sizes / _SERIES_RADIUS)[1], 0)
        time = np.ldexp(1.0, -halvings)[:, None, None]
        small = generators * time
        identity = np.eye(generators.shape[-1])

        # exp(A) − 1 is carried, in which slow motions keep their digits.
        power = identity + 0 * small
        excess = np.zeros_like(small)
        terms = []
        for p in range(_SERIES_TERMS):
            terms.append(power @ columns)
            power = power @ small / (p + 1)
            excess += power
        self.mean = time * sum(term / (p + 1) for p, term in enumerate(terms))
        self.moment = time**2 * sum(term / (p + 2) for p, term in enumerate(terms))
        self.covariance = np.zeros_like(small)
        for p, term in enumerate(terms):
            partners = sum(other / (p + q + 1) for q, other in enumerate(terms[: _SERIES_TERMS - p]))
            self.covariance += time * (term @ adjoint(np.asarray(partners)))

        for done in range(halvings.max(initial=0)):
            short = halvings > done
            flow = identity + excess[short]
            self.moment[short] += flow @ (self.moment[short] + time[short] * self.mean[short])
            self.mean[short] += flow @ self.mean[short]
            self.covariance[short] += flow @ self.covariance[short] @ adjoint(flow)
            excess[short] += flow @ excess[short]
            time[short] *= 2
        self.propagator = identity + excess


def propagators(generators: NDArray) -> NDArray:
    """Return exp(A) for each A."""
    return LinearResponse(generators, np.zeros((generators.shape[-1], 0))).propagator


def accumulated(flows: NDArray, covariances: NDArray) -> NDArray:
    """Return Σⱼ Eʲ C Eʲ*, the covariance that builds up if each step applies E and adds C.

    The sum stops early for a mode that grows.
    """
    flows = flows.copy()
    total = covariances + np.zeros_like(flows)
    for _ in range(_DOUBLINGS):
        bounded = np.abs(np.trace(flows, axis1=1, axis2=2)) < 1e3
        going = bounded & (np.abs(flows).max(axis=(1, 2)) > 1e-50)
        if not going.any():
            break
        flow = flows[going]
        total[going] += flow @ total[going] @ adjoint(flow)
        flows[going] = flow @ flow
    return total


def matched_weights(response: LinearResponse, guess: NDArray, row: int, damped: Any = True) -> NDArray:
    """Return the weights g that lie nearest to the guess, as (modes, fields, numbers), or NaN on overflow.

    `row` is the kicked field, and `damped` says which modes settle to a stationary variance. The weights are
    worked out as W⁻¹g, where W W* = Q, which ignores the fields' units.
    """
    usable = np.isfinite(response.covariance).all(axis=(1, 2))[:, None, None]
    root, inverse, ranks = _square_root(np.where(usable, response.covariance, 0))
    whitened = inverse @ np.where(usable, guess, 0)

    # The nearest matrix with orthonormal rows or columns gives the covariance Q, if any matrix does.
    left, _, right = np.linalg.svd(whitened, full_matrices=False)
    exact = left @ right
    lacking = ranks > guess.shape[-1]
    if lacking.any():
        forms = _variance_forms(response.propagator[lacking], root[lacking])
        planar = (ranks == 2) & damped
        exact[lacking] = _stationary_weights(whitened[lacking], forms, row, planar[lacking])
    return np.where(usable, root @ exact, np.nan)


def distinct_rows(entries: NDArray) -> tuple[NDArray, NDArray]:
    """Return the distinct rows of a complex array, and the place of each given row among those."""
    order = np.lexsort(entries.view(float).T)
    ordered = entries[order]
    is_new = np.append(True, (ordered[1:] != ordered[:-1]).any(axis=1))
    places = np.empty(len(order), np.int64)
    places[order] = np.cumsum(is_new) - 1
    return ordered[is_new], places


def _square_root(covariances: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Return W with W W* = Q, a matrix that undoes W where Q is not empty, and the rank of Q."""
    deviations = np.sqrt(np.abs(np.diagonal(covariances, axis1=1, axis2=2)))
    deviations = np.where(deviations > 0, deviations, 1.0)
    values, vectors = np.linalg.eigh(covariances / deviations[:, :, None] / deviations[:, None, :])
    filled = values > _LEAST_SHARE * values[:, -1:]
    lengths = np.sqrt(np.where(filled, values, 1.0))
    root = deviations[:, :, None] * vectors * (filled * lengths)[:, None, :]
    inverse = adjoint(vectors * (filled / lengths)[:, None, :] / deviations[:, :, None])
    return root, inverse, filled.sum(axis=1)


def _variance_forms(flows: NDArray, root: NDArray) -> NDArray:
    """Return a matrix M for each field, as (fields, modes, rows, columns).

    With the weight W w, that field's stationary variance is w* M w times the exact one. So M has the trace 1,
    unless the noise never reaches the field.
    """
    forms = []
    for unit in np.eye(flows.shape[-1]):
        form = adjoint(root) @ accumulated(adjoint(flows), np.diag(unit)) @ root
        exact = np.trace(form, axis1=1, axis2=2).real[:, None, None]
        forms.append(np.nan_to_num(form / np.where(exact > 0, exact, np.inf)))
    return np.array(forms)


def _stationary_weights(whitened: NDArray, forms: NDArray, row: int, planar: NDArray) -> NDArray:
    """Return weights near these that give the kicked field its stationary variance.

    Where the noise moves the mode within a plane, they give it to the other fields as well. The difference D
    of two forms has the eigenvalues ±d there, so w* D w vanishes if w has equal shares of both eigenvectors.
    """
    others = np.delete(forms, row, axis=0).sum(axis=0)
    count = np.maximum(np.trace(others, axis1=1, axis2=2).real, 1.0)
    difference = forms[row] - others / count[:, None, None]
    extremes = np.linalg.eigh(difference)[1][:, :, [0, -1]]
    balanced = extremes @ np.exp(1j * np.angle(adjoint(extremes) @ whitened))
    unbalanced = np.abs(_quadratic(difference, whitened)) > _LEAST_SHARE * _quadratic(forms[row], whitened)
    weights = np.where(planar[:, None, None] & unbalanced, balanced, whitened)
    share = _quadratic(forms[row], weights)
    return weights / np.sqrt(np.where(share > 0, share, 1.0))


def _quadratic(forms: NDArray, columns: NDArray) -> NDArray:
    """Return Σ w* M w over the columns w, shaped to multiply matrices."""
    return np.trace(adjoint(columns) @ forms @ columns, axis1=1, axis2=2).real[:, None, None]
