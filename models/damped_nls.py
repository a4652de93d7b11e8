"""A nonlinear Schrödinger soliton with loss, in a random potential that is correlated in space.

    i dψ + (ψₓₓ + 2|ψ|²ψ + iγψ) dt = σψ ∘ dB(x).

The equation is typed as it stands. msgen finds its action and keeps the loss as a force. On every path the
mass is exp(−2γt) times its first value, and the scheme keeps that rate exactly.
"""

import sympy as sp

import msgen
from msgen import d, dt, x

(psi,) = msgen.fields("psi", complex=True)
gamma, sigma = sp.symbols("gamma sigma", real=True)

domain = {x: (-20, 20)}
dB = msgen.wiener("B", modes=msgen.fourier_modes(domain, length=3))

drift = psi.diff(x, 2) + 2 * sp.Abs(psi) ** 2 * psi + sp.I * gamma * psi
equation = sp.Eq(sp.I * d(psi) + drift * dt, sigma * psi * dB)
model = msgen.Model.from_equations([equation], [psi], {gamma: 0.02, sigma: 0.2}, name="damped_nls")

problem = msgen.Problem(domain=domain, cells=512, t_end=10, dt=0.002, initial={psi: 1.5 * sp.sech(x)})
space, time = msgen.Fourier(), msgen.Split(area=True)
