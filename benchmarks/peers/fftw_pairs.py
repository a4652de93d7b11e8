"""FFTW's transforms alone: one forward and one back for each step, planned with FFTW_PATIENT."""

import numpy as np
import pyfftw
from noise_cases import Case, Complex, Run

_GROUP = 8  # members in one call, so that they stay in the cache


def prepare(case: Case) -> Run:
    group, axes = min(case.members, _GROUP), tuple(range(1, len(case.shape) + 1))
    points, modes = (pyfftw.zeros_aligned((group, *case.shape), complex) for _ in range(2))
    options = {"axes": axes, "flags": ["FFTW_PATIENT", "FFTW_DESTROY_INPUT"], "planning_timelimit": 2}
    forward = pyfftw.FFTW(points, modes, **options).execute
    backward = pyfftw.FFTW(modes, points, direction="FFTW_BACKWARD", **options).execute
    points[...] = 0  # nothing normalises the pairs, and the time does not depend on the values

    def run() -> Complex:
        for _ in range(case.steps * (1 + case.area) * case.members // group):
            forward()
            backward()
        return np.full((case.members, *case.shape), np.nan, complex)

    return run
