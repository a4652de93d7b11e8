"""A condensate that starts from its ground state, and is stirred by a random potential.

    i dψ = (−ψₓₓ/2 + x²ψ/2 + g|ψ|²ψ) dt + σψ ∘ dW(x).

Without the noise the cloud stays still, with the chemical potential 35.57746. The noise makes sound, which
shows in the mean density and in the occupation of the modes. The ground state is that of the default g, so
another value for the run is a quench.
"""

from dataclasses import replace

import sympy as sp

import msgen
from msgen import d, dt, x

(psi,) = msgen.fields("psi", complex=True)
g, sigma = sp.symbols("g sigma", real=True)

domain = {x: (-16, 16)}
dW = msgen.wiener("W", modes=msgen.fourier_modes(domain, length=1.5))

density = sp.Abs(psi) ** 2
energy = sp.Abs(psi.diff(x)) ** 2 / 2 + x**2 * density / 2 + g * density**2 / 2
action = sp.I * sp.conjugate(psi) * d(psi) - energy * dt - sigma * density * dW
model = msgen.Model(action, fields=[psi], parameters={g: 400, sigma: 0.5}, name="stirred_condensate")

guess = msgen.Problem(domain=domain, cells=256, initial={psi: sp.exp(-(x**2) / 2)}, t_end=5, dt=0.002)
problem = replace(guess, initial=msgen.ground_state(model, guess, fixed={"mass": 1}))
observables = {"density": msgen.profile(density), "occupation": msgen.spectrum(psi), "energy": energy}
space = msgen.Fourier()
time = msgen.Split(area=True)
