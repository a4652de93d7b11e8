"""A condensate quenched to attraction, by the truncated Wigner method: vacuum noise grows into solitons.

    i ψₜ = −ψₓₓ/2 + g|ψ|²ψ,    ψ(0) = √n + half a particle in each mode, at random.

The equation has no noise: the members differ in their start. While the depletion is small, Bogoliubov's
theory gives each mode the occupation ⟨|aₖ|²⟩ − 1/2 = (gn sinh(Γt)/Γ)², with Γ² = −(k²/2)(k²/2 + 2gn).
"""

import numpy as np
import sympy as sp

import msgen
from msgen import d, dt, x

(psi,) = msgen.fields("psi", complex=True)
g = sp.Symbol("g", real=True)
n = 10_000  # particles in a unit of length

density = sp.Abs(psi) ** 2
energy = sp.Abs(psi.diff(x)) ** 2 / 2 + g * density**2 / 2
action = sp.I * sp.conjugate(psi) * d(psi) - energy * dt
model = msgen.Model(action, fields=[psi], parameters={g: -1 / n}, name="wigner_condensate")


def coherent_state(x, rng):
    real, imaginary = rng.normal(scale=0.5 / np.sqrt(x[1] - x[0]), size=(2, len(x)))
    return np.sqrt(n) + real + 1j * imaginary


problem = msgen.Problem(domain={x: (0, 40)}, cells=256, t_end=12, dt=0.005, initial={psi: coherent_state})
observables = {"pairs": density**2}
space, time = msgen.Fourier(), msgen.Split()
