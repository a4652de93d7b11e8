"""Nonlinear Schrödinger soliton with stochastic dispersion: the second experiment of Hu and Peng.

    i dψ + ψₓₓ (dt + ε ∘ dW) − 2κ|ψ|²ψ dt = 0,    ψ = p + iq.

The noise multiplies the whole dispersive term, its share of H included. Without that share the rows of v and
w would contradict themselves. Mass and momentum are conserved, and energy is not: the soliton radiates.
"""

import sympy as sp

import msgen
from msgen import d, dt, dW, x

p, q, v, w = msgen.fields("p q v w")
kappa, epsilon = sp.symbols("kappa epsilon", real=True)

dispersion = v * p.diff(x) + w * q.diff(x) - (v**2 + w**2) / 2
action = p * d(q) + dispersion * (dt + epsilon * dW) + kappa * (p**2 + q**2) ** 2 / 2 * dt
model = msgen.Model(action, fields=[p, q, v, w], parameters={kappa: -1, epsilon: 0.02}, name="nls_dispersion")

A = sp.sech((x - 15) / sp.sqrt(2)) / sp.sqrt(2)
problem = msgen.Problem(
    domain={x: (0, 40)},
    cells=400,
    t_end=80,
    dt=0.02,
    initial={p: A * sp.cos(x / 20), q: A * sp.sin(x / 20)},
)
