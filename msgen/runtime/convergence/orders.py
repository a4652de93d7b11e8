"""Errors and orders of convergence, with their uncertainty, from each member's error at each level."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from msgen.runtime.ensemble.statistics import Moments

ROUND_OFF = 1e-13
_RESAMPLES = 200


@dataclass(frozen=True, eq=False)
class Errors:
    """One error for each level, and the slope of their logarithms against those of the sizes.

    The order is NaN if fewer than two levels stand clear of round-off and of the sampling error. Its standard
    error joins that of the sample, by bootstrap, with that of the straight line, from its residuals.
    """

    errors: NDArray
    stderr: NDArray
    used: NDArray  # whether each level is in the fit
    order: float
    order_stderr: float


@np.errstate(all="ignore")
def strong_errors(sizes: NDArray, errors: NDArray, norms: NDArray) -> Errors:
    """Return √(E‖z − z_ref‖² / E‖z_ref‖²), from the relative errors (levels, members) and each ‖z_ref‖.

    A mean of the relative errors themselves would be ruled by the members whose solution is near zero.
    """
    if norms.any():
        norms = norms / norms.max()
        errors = errors * norms / np.sqrt((norms**2).mean())
    rms = np.sqrt((errors**2).mean(axis=1))
    stderr = Moments.of(errors.T**2).standard_error / np.maximum(2 * rms, 1e-300)
    return _fitted(sizes, errors, lambda e: np.sqrt((e**2).mean(axis=1)), stderr, rms > ROUND_OFF)


@np.errstate(all="ignore")
def weak_errors(sizes: NDArray, values: NDArray, reference: NDArray) -> Errors:
    """Return |E[f − f_ref]|, from the values (levels, members). On shared paths most variance cancels."""
    differences = values - reference
    stderr = Moments.of(differences.T).standard_error
    floor = np.maximum(2 * np.nan_to_num(stderr), ROUND_OFF * max(abs(reference).mean(), 1e-300))
    return _fitted(
        sizes, differences, lambda d: abs(d.mean(axis=1)), stderr, abs(differences.mean(axis=1)) > floor
    )


def _fitted(
    sizes: NDArray, samples: NDArray, statistic: Callable[[NDArray], NDArray], stderr: NDArray, used: NDArray
) -> Errors:
    """Return the errors, with the least-squares slope of log(error) on log(size) over the levels `used`."""
    errors = statistic(samples)
    members = samples.shape[1]
    if used.sum() < 2:
        return Errors(errors, stderr, used, np.nan, np.nan)
    x = np.log(sizes[used]) - np.log(sizes[used]).mean()
    y = np.log(errors[used])
    weights = x / (x @ x)
    order = weights @ y
    variances = []
    if len(x) > 2:
        variances.append(((y - y.mean() - order * x) ** 2).sum() / (len(x) - 2) / (x @ x))
    if members > 1:
        random = np.random.default_rng(0)
        samples = samples[used]
        resampled = [statistic(samples[:, random.integers(members, size=members)]) for _ in range(_RESAMPLES)]
        variances.append((np.log(np.maximum(resampled, 1e-300)) @ weights).var(ddof=1))
    return Errors(errors, stderr, used, float(order), float(np.sqrt(sum(variances))) if variances else np.nan)
