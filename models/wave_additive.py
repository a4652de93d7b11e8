"""A string with fixed ends, shaken by additive noise.

    du = v dt,    dv = uₓₓ dt + σ sin x dW,    u = 0 at x = 0 and π.

The noise pumps the lowest mode, so the mean energy grows at the rate πσ²/4. The midpoint rule divides that
rate by 1 + Δt²/4. The strong order is 1.
"""

import sympy as sp

import msgen
from msgen import d, dt, dW, x

u, v, w = msgen.fields("u v w")
sigma = sp.Symbol("sigma", real=True)

action = v * d(u) + (-(v**2) / 2 + w**2 / 2 - w * u.diff(x)) * dt + sigma * u * sp.sin(x) * dW
model = msgen.Model(action, fields=[u, v, w], parameters={sigma: 0.5}, name="wave_additive")

problem = msgen.Problem(
    domain={x: (0, sp.pi)},
    cells=100,
    t_end=20,
    dt=0.02,
    initial={u: sp.sin(2 * x), v: 0},
    boundary=msgen.Dirichlet({u: 0}),
)
observables = {"energy": (v**2 + w**2) / 2}
space, time = msgen.Fourier(), msgen.Split(area=True)
