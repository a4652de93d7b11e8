"""Two-dimensional nonlinear Schrödinger equation with stochastic dispersion.

    i dψ + Δψ (dt + ε ∘ dW) − 2κ|ψ|²ψ dt = 0,    ψ = p + iq.

Two wave packets cross in a defocusing medium and interfere. Mass, momentum and angular momentum are
conserved. The plane wave A exp i(k·x − |k|²(t + εW) − 2κA²t) is an exact solution.
"""

import sympy as sp

import msgen
from msgen import d, dt, dW, x, y

fields = p, q, v1, v2, w1, w2 = msgen.fields("p q v1 v2 w1 w2", coords=(x, y))
kappa, epsilon = sp.symbols("kappa epsilon", real=True)

slopes = {v1: p.diff(x), v2: p.diff(y), w1: q.diff(x), w2: q.diff(y)}
dispersion = sum(v * slope - v**2 / 2 for v, slope in slopes.items())
action = p * d(q) + dispersion * (dt + epsilon * dW) + kappa * (p**2 + q**2) ** 2 / 2 * dt
model = msgen.Model(action, fields=fields, parameters={kappa: 0.5, epsilon: 0.1}, name="nls_2d")

left = sp.exp(-((x + 4) ** 2 + (y - 1) ** 2) / 4)
right = sp.exp(-((x - 4) ** 2 + (y + 1) ** 2) / 4)
problem = msgen.Problem(
    domain={x: (-14, 14), y: (-14, 14)},
    cells=112,
    t_end=1.2,
    dt=0.02,
    initial={p: (left + right) * sp.cos(3 * x / 2), q: (left - right) * sp.sin(3 * x / 2)},
)
space, time = msgen.Fourier(), msgen.Split(area=True)
