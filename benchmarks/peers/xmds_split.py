"""XMDS2: Strang's splitting as a sequence of filters, compiled from noise.xmds.j2.

That takes one pair of transforms for a step, where its own Runge–Kutta methods take four or more for the same
strong error. The time is that of the whole executable, with FFTW's plans already made.
"""

import math
from pathlib import Path

import numpy as np
from noise_cases import EPSILON, Case, Complex, Run

from peers.xmds import GROUP, build, launcher, render


def prepare(case: Case) -> Run:
    weights, _ = case.path()
    if not case.trap:  # how far the linear flow goes between the pointwise ones
        halves = np.pad(case.dt + EPSILON * weights, [(0, 0), (1, 1), (0, 0)]) / 2
        weights = halves[:, 1:] + halves[:, :-1]
    sizes = {"rows": weights.shape[1], "channels": weights.shape[2], "size": math.prod(case.shape)}
    folder: Path = render("noise", case=case, group=min(case.members, GROUP), **sizes)
    weights.tofile(folder / "weights.bin")
    build(folder, "noise")
    launch = launcher(folder, "noise")

    def run() -> Complex:
        launch()
        return np.fromfile(folder / "psi.bin", complex).reshape(case.members, *case.shape)

    run()  # makes the plans
    return run
