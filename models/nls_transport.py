"""Nonlinear Schrödinger soliton with transport noise: the first experiment of Hu and Peng.

    i dψ + (ψₓₓ − 2κ|ψ|²ψ) dt + iξ ψₓ ∘ dW = 0,    ψ = p + iq.

The action is in first-order form: its constraints make v = pₓ and w = qₓ. The noise moves the whole solution
by ξW, so the soliton keeps its shape while it wanders.
"""

import sympy as sp

import msgen
from msgen import d, dt, dW, t, x

p, q, v, w = msgen.fields("p q v w")
kappa, xi = sp.symbols("kappa xi", real=True)

H = (v**2 + w**2 - kappa * (p**2 + q**2) ** 2) / 2
action = p * d(q) + (v * p.diff(x) + w * q.diff(x) - H) * dt + xi * p * q.diff(x) * dW
model = msgen.Model(action, fields=[p, q, v, w], parameters={kappa: -1, xi: 0.1}, name="nls_transport")

W = sp.Symbol("W")  # the path of the noise
shifted = x - xi * W
amplitude = sp.sech((shifted - t / 10 - 15) / sp.sqrt(2)) / sp.sqrt(2)  # a soliton for κ = −1
phase = shifted / 20 + 199 * t / 400
soliton = {p: amplitude * sp.cos(phase), q: amplitude * sp.sin(phase)}

problem = msgen.Problem(
    domain={x: (0, 40)},
    cells=400,
    t_end=80,
    dt=0.02,
    initial={field: value.subs({t: 0, W: 0}) for field, value in soliton.items()},
    exact=soliton,
)
