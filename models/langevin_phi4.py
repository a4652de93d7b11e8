"""A φ⁴ field in a heat bath: friction and space-time white noise, under which kinks form and wander.

    duₜ = (uₓₓ + u − u³ − γuₜ) dt + √(2γT) dB.

The field tends to the Gibbs measure at temperature T. By equipartition, the mean kinetic energy is then T/2
for each point of the grid.
"""

import sympy as sp

import msgen
from msgen import d, dt, t, x

(u,) = msgen.fields("u")
gamma, T = sp.symbols("gamma T", positive=True)
dB = msgen.wiener("B", modes="white")

v = u.diff(t)
equation = sp.Eq(d(v), (u.diff(x, 2) + u - u**3 - gamma * v) * dt + sp.sqrt(2 * gamma * T) * dB)
model = msgen.Model.from_equations([equation], [u], {gamma: 1, T: 0.1}, name="langevin_phi4")

problem = msgen.Problem(domain={x: (0, 128)}, cells=256, t_end=100, dt=0.05, initial={u: 0, v: 0})
observables = {"kinetic": v**2 / 2}
space, time = msgen.Fourier(), msgen.Split(area=True)
