"""A sine-Gordon breather, carried about by transport noise.

Without noise, uₜₜ = uₓₓ − sin u. In first-order form v = uₜ and w = uₓ, and K is singular. The noise term is
the d() term with ξ ∂ₓ in place of d, which turns any solution u(t, x) into u(t, x − ξW).
"""

import sympy as sp

import msgen
from msgen import d, dt, dW, t, x

u, v, w = msgen.fields("u v w")
xi = sp.Symbol("xi", real=True)

L = -(v**2) / 2 + w**2 / 2 - w * u.diff(x) - (1 - sp.cos(u))
action = v * d(u) + L * dt + xi * v * u.diff(x) * dW
model = msgen.Model(action, fields=[u, v, w], parameters={xi: 0.5}, name="sine_gordon")

W = sp.Symbol("W")  # the path of the noise
omega, eta = sp.Rational(4, 5), sp.Rational(3, 5)  # ω² + η² = 1, and the energy is 16η
breather = 4 * sp.atan(eta / omega * sp.cos(omega * t) * sp.sech(eta * (x - xi * W)))

problem = msgen.Problem(
    domain={x: (-45, 45)},
    cells=512,
    t_end=30,
    dt=0.02,
    initial={u: breather.subs({t: 0, W: 0}), v: 0},
    exact={u: breather, v: breather.diff(t)},
)
space, time = msgen.Fourier(), msgen.Gauss(2)
