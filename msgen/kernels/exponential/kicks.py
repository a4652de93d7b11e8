"""What an additive noise adds to a mode over a step, and over half of it.

Time is counted in steps, and a mode obeys dμ = A μ dt + b dW. Along the parabola through ΔW and its area, the
noise has the rate r + (1 − 2s) τ at the time s, where r and the tilt τ are independent, with the variances 1
and 3. The mode's exact response to that path is

    ∫₀¹ exp((1 − s)A) b (r + (1 − 2s) τ) ds.

A Brownian path is rougher, and gives more variance to a mode that decays or turns within the step. So the
weights of r and τ are changed, as little as may be, until the variance is exact: see spectral/variance.py.
For a mode that the step resolves, that change is of the order A² without areas, and A⁴ with them.

The middle stages get the response over half of the path, and that same change. A mode that forgets its past
within the step then shows the nonlinear terms its true variance at every stage.

A mode that the step resolves shows them too little: in the middle of the step the straight line has half of
the variance of a Brownian path, and the parabola 7/8. White noise drives so many modes that this adds up, in
the mean of a term such as uₓ². So there the two middle stages are *spread*: one gains δ r and the other loses
it, where |δ|² is the variance that is missing. A linear term does not notice, since it takes their mean.
"""

import math

import numpy as np
from numpy.typing import NDArray

from msgen.kernels.spectral.variance import LinearResponse, distinct_rows, matched_weights

OVER_HALF, OVER_WHOLE, SPREAD = range(3)  # the kinds of weights
_LEAST_DAMPING = 1e-6  # per step, of a mode that counts as having a stationary variance


def kick_responses(generators: NDArray, columns: NDArray, row: int, parts: int) -> NDArray:
    """Return the weights of r, and of τ if there are two `parts`, as (kind, modes, rows, parts).

    `generators` is (modes, rows, rows), and `columns` is (modes, rows). `row` is the field that is kicked.
    """
    count, size = columns.shape
    distinct, places = distinct_rows(np.hstack([generators.reshape(count, -1), columns]))
    # A member that has failed may have any speeds.
    distinct = np.where(np.isfinite(distinct), distinct, 0)
    generators = distinct[:, :-size].reshape(-1, size, size)
    columns = distinct[:, -size:, None]

    with np.errstate(all="ignore"):
        whole = LinearResponse(generators, columns)
        half = LinearResponse(generators / 2, columns)
        over_whole = np.concatenate([whole.mean, 2 * whole.moment - whole.mean], axis=2)[..., :parts]
        over_half = np.concatenate([half.mean, half.moment], axis=2)[..., :parts] / 2

        deviations = np.array([1, math.sqrt(3)])[:parts]
        damped = np.trace(generators, axis1=1, axis2=2).real < -_LEAST_DAMPING
        matched = matched_weights(whole, over_whole * deviations, row, damped) / deviations
        change = np.nan_to_num(matched - over_whole)

        shown = (np.abs((over_half + change)[:, row] * deviations) ** 2).sum(axis=1)
        missing = np.maximum(half.covariance[:, row, row].real / 2 - shown, 0)
        scale = np.nan_to_num(np.sqrt(missing) / np.abs(columns[:, row, 0]), posinf=0)
        spread = np.zeros_like(change)
        spread[..., :1] = scale[:, None, None] * columns
    return np.array([over_half + change, over_whole + change, spread])[:, places]
