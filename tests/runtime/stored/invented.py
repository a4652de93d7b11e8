"""Models whose checkpoints hold fields that the user never wrote: potentials, multipliers and partners.

The unfinished stores in invented-COMMIT.zip were made from these runs by that commit, so they must stay as
they are. Each store stands at step 8 of 12. Commit f7f380a took no equations, so it has only the last two.
"""

import dataclasses

import sympy as sp

import msgen
from msgen import d, dt, dW, x

OPTIONS = {"members": 3, "seed": 5, "save_every": 4, "threads": 1}
STEPS = 12

BUMP = sp.Rational(3, 10) + sp.sin(x) / 3 + sp.cos(2 * x) / 10


def noise_with_a_mean():
    return msgen.wiener("B", modes=[sp.S.One / 5, sp.sin(x) / 4, sp.cos(2 * x) / 10])


def ring(initial, cells, **options):
    return msgen.Problem({x: (0, 2 * sp.pi)}, cells, initial, t_end=0.12, dt=0.01, **options)


def bundled(name, cells):
    file = msgen.load(name)
    return file.model, dataclasses.replace(file.problem, cells=cells, t_end=STEPS * file.problem.dt)


def airy():
    (u,) = msgen.fields("u")
    equation = sp.Eq(d(u) + (u.diff(x, 3) + u / 2) * dt + u.diff(x) * dW / 4, noise_with_a_mean())
    return msgen.Model.from_equations(equation, [u]), ring({u: BUMP}, 16)


def heat():
    (u,) = msgen.fields("u")
    equation = sp.Eq(d(u), u.diff(x, 2) / 2 * dt + u * noise_with_a_mean())
    return msgen.Model.from_equations(equation, [u], ito=True), ring({u: BUMP}, 15)


def potential_kdv():
    """The user writes the potential, and the lift adds its slopes and their multipliers."""
    (phi,) = msgen.fields("phi")
    slope = phi.diff(x)
    action = slope * d(phi) / 2 + (slope**3 - phi.diff(x, 2) ** 2 / 2) * dt + slope**2 * dW / 8
    problem = ring({phi: x / 4 + sp.sin(x) / 3}, 21, boundary=msgen.Periodic(jump={phi: sp.pi / 2}))
    return msgen.Model(action, [phi]), problem


# Each entry gives the model, the problem, and the schemes in space and in time.
RUNS = {
    "kdv_additive_fourier": lambda: (
        *bundled("kdv_additive", 192),
        msgen.Fourier(),
        msgen.Gauss(2, area=True),
    ),
    "kdv_additive_cells": lambda: (*bundled("kdv_additive", 255), msgen.Gauss(1), msgen.Gauss(1)),
    "benjamin_ono_fourier": lambda: (*bundled("benjamin_ono", 96), msgen.Fourier(), msgen.Gauss(2)),
    "airy_split": lambda: (*airy(), msgen.Fourier(), msgen.Split(area=True)),
    "heat_fourier": lambda: (*heat(), msgen.Fourier(), msgen.Gauss(2)),
    "heat_split": lambda: (*heat(), msgen.Fourier(), msgen.Split(area=True)),
    "heat_cells": lambda: (*heat(), msgen.Gauss(1), msgen.Gauss(1)),
    "potential_kdv_fourier": lambda: (*potential_kdv(), msgen.Fourier(), msgen.Gauss(1)),
    "potential_kdv_cells": lambda: (*potential_kdv(), msgen.Gauss(1), msgen.Gauss(1)),
}
