"""A Korteweg–de Vries soliton under additive Q-Wiener noise, written in u alone.

    du + (6u uₓ + uₓₓₓ) dt = σ dB(x).

The noise has variance t at each point. On every path ∫u follows σ∫B, and the mean of ∫u² grows at the rate
σ²L, where L is the length of the box.
"""

import sympy as sp

import msgen
from msgen import d, dt, x

(u,) = msgen.fields("u")
sigma = sp.Symbol("sigma", real=True)

domain = {x: (-30, 30)}
dB = msgen.wiener("B", modes=msgen.fourier_modes(domain, length=2))

equation = sp.Eq(d(u) + (6 * u * u.diff(x) + u.diff(x, 3)) * dt, sigma * dB)
model = msgen.Model.from_equations([equation], [u], {sigma: 0.02}, name="kdv_additive")

problem = msgen.Problem(
    domain=domain, cells=256, t_end=20, dt=0.02, initial={u: sp.sech((x + 15) / 2) ** 2 / 2}
)
observables = {"total": u, "square": u**2}
space, time = msgen.Fourier(), msgen.Gauss(2, area=True)
