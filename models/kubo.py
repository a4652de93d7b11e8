"""The Kubo oscillator: a harmonic oscillator whose frequency is a white noise.

    dq = p (dt + σ ∘ dW),    dp = −q (dt + σ ∘ dW).

Its fields depend on t alone. Every path stays on its circle, so the energy (p² + q²)/2 is constant, while the
mean of q over the paths decays as exp(−σ²t/2).
"""

import sympy as sp

import msgen
from msgen import d, dt, dW, t

q, p = msgen.fields("q p", coords=())
sigma = sp.Symbol("sigma", real=True)

H = (p**2 + q**2) / 2
model = msgen.Model(p * d(q) - H * (dt + sigma * dW), [q, p], {sigma: 0.4}, name="kubo")

phase = t + sigma * sp.Symbol("W")
problem = msgen.Problem(initial={q: 1, p: 0}, t_end=20, dt=0.02, exact={q: sp.cos(phase), p: -sp.sin(phase)})
time = msgen.Gauss(2)
