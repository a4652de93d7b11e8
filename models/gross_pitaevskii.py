"""A Bose–Einstein condensate in a harmonic trap, with a spatially correlated random potential.

    i dψ = (−ψₓₓ/2 + x²ψ/2 + g|ψ|²ψ) dt + σψ ∘ dW(x),    dW(x) = Σₖ σₖ(x) dWₖ.

The action is written as in a textbook, with one complex field; msgen lifts it to real first-order form. The
cloud starts off centre and sloshes, while the noise heats it. Mass is conserved on every path.
"""

import sympy as sp

import msgen
from msgen import d, dt, x

(psi,) = msgen.fields("psi", complex=True)
g, sigma = sp.symbols("g sigma", real=True)

domain = {x: (-12, 12)}
dW = msgen.wiener("W", modes=msgen.fourier_modes(domain, length=1.5))

density = sp.Abs(psi) ** 2
energy = sp.Abs(psi.diff(x)) ** 2 / 2 + x**2 * density / 2 + g * density**2 / 2
action = sp.I * sp.conjugate(psi) * d(psi) - energy * dt - sigma * density * dW
model = msgen.Model(action, fields=[psi], parameters={g: 5, sigma: 0.2}, name="gross_pitaevskii")

problem = msgen.Problem(
    domain=domain,
    cells=256,
    t_end=15,
    dt=0.01,
    initial={psi: sp.exp(-((x - 2) ** 2) / 4) / (2 * sp.pi) ** sp.Rational(1, 4)},
)
observables = {"centre": x * density, "energy": energy}
space, time = msgen.Fourier(), msgen.Split(area=True)
