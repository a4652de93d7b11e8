"""A Korteweg–de Vries soliton with transport noise.

    du + (6u uₓ + uₓₓₓ) dt + ξ uₓ ∘ dW = 0.

The action needs the potential φ, with φₓ = u, which jumps by ∫u dx across the period. Adding any function of
time to φ gives another solution; msgen finds that gauge freedom and fixes it.
"""

import sympy as sp

import msgen
from msgen import d, dt, dW, t, x

phi, u, v, w = msgen.fields("phi u v w")
xi = sp.Symbol("xi", real=True)

L = w * (phi.diff(x) - u) + v**2 / 2 - v * u.diff(x) + u**3
action = u * d(phi) / 2 + L * dt + xi * u * phi.diff(x) / 2 * dW
model = msgen.Model(action, fields=[phi, u, v, w], parameters={xi: 0.5}, name="kdv", densities={"mass": u})

W = sp.Symbol("W")  # the path of the noise
c = 1  # the soliton's speed
potential = sp.sqrt(c) * sp.tanh(sp.sqrt(c) * (x - xi * W - c * t) / 2)
start = potential.subs({t: 0, W: 0})

problem = msgen.Problem(
    domain={x: (-30, 30)},
    cells=256,
    t_end=8,
    dt=0.01,
    initial={phi: start, u: start.diff(x)},
    boundary=msgen.Periodic(jump={phi: 2 * sp.sqrt(c)}),
    exact={u: potential.diff(x)},
)
space, time = msgen.Fourier(), msgen.Gauss(2)
