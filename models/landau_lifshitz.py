"""A precessing magnetic soliton in a wire with an easy axis, under a random magnetic field.

    dm = −m × (mₓₓ + κ m₃ e₃) dt − σ m × e₁ ∘ dB(x).

msgen finds the Lie–Poisson bracket of the cross product, and its Clebsch action. Without noise the soliton
has tan²(θ/2) = (1 − ω)/ω sech²(√(1 − ω) x) at κ = 1, where m₃ = cos θ, and it precesses at the rate ω. The
noise changes the energy and sheds spin waves. Every path keeps |m| = 1 at every point, and so does the
scheme on an odd number of points.
"""

import sympy as sp

import msgen
from msgen import d, dt, x

m = sp.Matrix(msgen.fields("m1 m2 m3"))
kappa, sigma = sp.symbols("kappa sigma", real=True)

domain = {x: (-16, 16)}
dB = msgen.wiener("B", modes=msgen.fourier_modes(domain, length=2))

field = m.diff(x, 2) + kappa * sp.Matrix([0, 0, m[2]])
kick = sigma * sp.Matrix([dB, 0, 0])
equations = d(m) + m.cross(field * dt + kick)
model = msgen.Model.from_equations(list(equations), list(m), {kappa: 1, sigma: 0.03}, name="landau_lifshitz")

omega = sp.Rational(1, 4)
tangent = sp.sqrt((1 - omega) / omega) * sp.sech(sp.sqrt(1 - omega) * x)  # of θ/2
initial = {m[0]: 2 * tangent / (1 + tangent**2), m[1]: 0, m[2]: (1 - tangent**2) / (1 + tangent**2)}
problem = msgen.Problem(domain=domain, cells=105, t_end=50, dt=0.01, initial=initial)
observables = {"energy": (m.diff(x).dot(m.diff(x)) + kappa * (1 - m[2] ** 2)) / 2}
space, time = msgen.Fourier(), msgen.Gauss(2)
