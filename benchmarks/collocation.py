"""What areas gain in Fourier collocation, and what its Newton–Krylov fallback costs."""

import dataclasses
import time
import warnings

import numpy as np
import sympy as sp

import msgen
from msgen import d, dt, dW, x


def timed(solver, problem, **options):
    """The last state, and the least CPU time of two runs, of which the first may compile."""
    seconds = []
    for _ in range(2):
        start = time.process_time()
        result = solver.run(problem, threads=1, save_every=problem.steps, **options)
        seconds.append(time.process_time() - start)
    return result.isel(time=-1), min(seconds)


def areas(finer=16):
    """The bundled Camassa–Holm problem to t = 1, beside the same scheme on every step of a finer path."""
    file = msgen.load("camassa_holm")
    problem = dataclasses.replace(file.problem, t_end=1)
    fine = dataclasses.replace(problem, dt=problem.dt / finer)
    path = np.random.default_rng(0).normal(scale=np.sqrt(fine.dt), size=(8, fine.steps, 1))
    solvers = [msgen.generate(file.model, msgen.Fourier(), msgen.Gauss(2, area=a)) for a in (False, True)]
    reference = solvers[0].run(fine, increments=path, save_every=fine.steps)["u"].values[:, -1]
    (plain, base), (better, cost) = (timed(solver, problem, increments=path) for solver in solvers)
    errors = [
        np.linalg.norm(end["u"].values - reference) / np.linalg.norm(reference) for end in (plain, better)
    ]
    print(
        f"camassa_holm: error {errors[0]:.1e}, and {errors[1]:.1e} with areas at {cost / base:.1f}× the cost"
    )


def fallback(steps=40):
    """A trap so wide that the plain iteration diverges at the longer step."""
    (psi,) = msgen.fields("psi", complex=True)
    n = sp.Abs(psi) ** 2
    H = sp.Abs(psi.diff(x)) ** 2 / 2 + x**2 / 2 * n + n**2
    model = msgen.Model(
        sp.I * sp.conjugate(psi) * d(psi) - H * dt - sp.cos(sp.pi * x / 8) * n / 5 * dW, [psi]
    )
    solver, initial = (
        msgen.generate(model, msgen.Fourier(), msgen.Gauss(2)),
        {psi: sp.exp(-(x**2) / 3 + x / 2)},
    )
    short, long = (
        timed(solver, msgen.Problem({x: (-16, 16)}, 256, initial, steps * size, size), members=8, seed=0)[1]
        for size in (0.02, 0.1)
    )
    print(
        f"trap: a step of 0.1 by Newton–Krylov takes {long / short:.0f} times as long as a plain one of 0.02"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", msgen.MsgenWarning)
    areas()
    fallback()
