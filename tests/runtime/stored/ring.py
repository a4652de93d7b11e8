"""A plane wave of NLS whose nonlinearity is noisy.

The stored results beside this file were made from it, so it must stay as it is.
"""

import sympy as sp

import msgen
from msgen import d, dt, dW, t, x

p, q, v, w = msgen.fields("p q v w")
sigma = sp.Symbol("sigma", real=True)

quartic = (p**2 + q**2) ** 2
H = (v**2 + w**2 + quartic) / 2
action = p * d(q) + (v * p.diff(x) + w * q.diff(x) - H) * dt - sigma * quartic / 4 * dW
model = msgen.Model(action, fields=[p, q, v, w], parameters={sigma: 0.5}, name="ring")

phase = x + t + sigma * sp.Symbol("W")
problem = msgen.Problem(
    domain={x: (0, 2 * sp.pi)},
    cells=15,
    initial={p: sp.cos(x), q: sp.sin(x)},
    t_end=0.2,
    dt=0.01,
    exact={p: sp.cos(phase), q: sp.sin(phase)},
)
observables = {"overlap": p * sp.cos(x) + q * sp.sin(x)}
