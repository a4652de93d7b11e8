"""A periodic Benjamin–Ono wave with transport noise. Its dispersion is nonlocal.

    du + (2u uₓ − 𝓗uₓₓ) dt + ξ uₓ ∘ dW = 0,

where 𝓗 is the Hilbert transform. The wave u = sinh a / (cosh a − cos(x − t coth a − ξW)) is exact.
"""

import sympy as sp

import msgen
from msgen import d, dt, dW, t, x

(u,) = msgen.fields("u")
xi, W = sp.symbols("xi W", real=True)  # W is the path of the noise
hilbert = msgen.multiplier(lambda k: -sp.I * sp.sign(k))

equation = sp.Eq(d(u) + (2 * u * u.diff(x) - hilbert(u.diff(x, 2))) * dt + xi * u.diff(x) * dW, 0)
model = msgen.Model.from_equations([equation], [u], {xi: 0.3}, name="benjamin_ono")

a = sp.Rational(1, 2)  # the smaller, the sharper the crest
wave = {u: sp.sinh(a) / (sp.cosh(a) - sp.cos(x - t * sp.coth(a) - xi * W))}

problem = msgen.Problem(domain={x: (-sp.pi, sp.pi)}, cells=128, t_end=4, dt=0.002, initial=wave, exact=wave)
space, time = msgen.Fourier(), msgen.Gauss(2)
