"""Two-dimensional Euler flow with stochastic advection by Lie transport, written in the vorticity q.

    dq + J(ψ, q) dt + σ J(dZ, q) = 0,    Δψ = q,    J(a, b) = aₓ b_y − a_y bₓ.

The noise dZ is a random stream function. msgen finds the Lie–Poisson bracket and its Clebsch action. Two
shear layers roll up into vortices, whose places differ from path to path. The noise changes the energy, but
every path keeps the enstrophy ∫q², and with exact products so does the scheme.
"""

import sympy as sp

import msgen
from msgen import d, dt, x, y

q, psi = msgen.fields("q psi", (x, y))
sigma = sp.Symbol("sigma", real=True)

domain = {x: (0, 2 * sp.pi), y: (0, 2 * sp.pi)}
waves = [(1, 0), (0, 1), (1, 1), (1, -1), (2, 0), (0, 2), (2, 1), (2, -1), (1, 2), (1, -2)]
modes = [wave(a * x + b * y) / (a**2 + b**2) for a, b in waves for wave in (sp.cos, sp.sin)]
dZ = msgen.wiener("Z", modes=modes)


def J(a, b):
    return a.diff(x) * b.diff(y) - a.diff(y) * b.diff(x)


equations = [
    sp.Eq(d(q) + J(psi, q) * dt + sigma * J(dZ, q), 0),
    sp.Eq(psi.diff(x, 2) + psi.diff(y, 2), q),
]
model = msgen.Model.from_equations(equations, [q, psi], {sigma: 0.03}, name="euler")

lower = sp.exp(4 * (sp.sin(y) - 1)) * (1 - sp.cos(x + 1) / 2)
upper = sp.exp(4 * (-sp.sin(y) - 1)) * (1 - sp.cos(x - 1) / 2)
problem = msgen.Problem(domain=domain, cells=144, t_end=9, dt=0.02, initial={q: lower - upper})
observables = {"energy": (psi.diff(x) ** 2 + psi.diff(y) ** 2) / 2}
space, time = msgen.Fourier(dealias=True), msgen.Gauss(2)
