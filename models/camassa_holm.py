"""Camassa–Holm, with stochastic transport by a vector field ξ(x).

    dm + (u mₓ + 2m uₓ) dt + (ξ mₓ + 2m ξₓ) ∘ dW = 0,    m = u − λ²uₓₓ = −π lₓ.

The action is in Clebsch form: the flow carries a label l, whose momentum is π. So K depends on the state.
Start from l = x, which jumps by the period, and π = −m; the constraints then give u and w = uₓ.
"""

import sympy as sp

import msgen
from msgen import d, dt, dW, x

u, l, pi, w = msgen.fields("u l pi w")
lam, xi0, xi1 = sp.symbols("lambda xi0 xi1", real=True)

xi = xi0 + xi1 * sp.sin(x)  # with xi1 = 0, the solution is the noiseless one at x − ξW
kinetic = u**2 / 2 + lam**2 * (w * u.diff(x) - w**2 / 2)
action = kinetic * dt + pi * (d(l) + u * l.diff(x) * dt + xi * l.diff(x) * dW)
model = msgen.Model(
    action, fields=[u, l, pi, w], parameters={lam: 1, xi0: 0.2, xi1: 0.05}, name="camassa_holm"
)

problem = msgen.Problem(
    domain={x: (0, 2 * sp.pi)},
    cells=255,
    t_end=3,
    dt=0.005,
    initial={l: x, pi: -(1 + sp.cos(x) / 2)},
    boundary=msgen.Periodic(jump={l: 2 * sp.pi}),
)
space, time = msgen.Fourier(), msgen.Gauss(2, area=True)
