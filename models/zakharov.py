"""A Langmuir soliton of the Zakharov system, with transport noise.

Without noise, iψₜ + ψₓₓ = nψ and nₜₜ − nₓₓ = (|ψ|²)ₓₓ, for the envelope ψ = p + iq of an electric field and
the ion density n. The potential φ has φₜ = n + |ψ|². It enters only through derivatives, yet is no gauge.
"""

import sympy as sp

import msgen
from msgen import d, dt, dW, t, x

p, q, n, phi, v, w, g = msgen.fields("p q n phi v w g")
xi = sp.Symbol("xi", real=True)


def gradient(f, slope):
    """The first-order form of −fₓ²/2."""
    return slope**2 / 2 - slope * f.diff(x)


def kinetic(D):
    """With D = d, the time term of the action. With D = ∂ₓ, transport."""
    return (q * D(p) - p * D(q) + n * D(phi)) / 2


L = gradient(p, v) + gradient(q, w) + gradient(phi, g) / 2 - n * (p**2 + q**2) / 2 - n**2 / 4
action = kinetic(d) + L * dt + xi * kinetic(lambda f: f.diff(x)) * dW
model = msgen.Model(
    action, fields=[p, q, n, phi, v, w, g], parameters={xi: 0.3}, name="zakharov", densities={"ions": n}
)

W = sp.Symbol("W")  # the path of the noise
a, c = 1, sp.Rational(1, 2)  # the soliton's inverse width, and its speed
shifted = x - xi * W
s = a * (shifted - c * t)
amplitude, phase = a * sp.sqrt(2 * (1 - c**2)) * sp.sech(s), c * shifted / 2 + (a**2 - c**2 / 4) * t
soliton = {
    p: amplitude * sp.cos(phase),
    q: amplitude * sp.sin(phase),
    n: -2 * a**2 * sp.sech(s) ** 2,
    phi: 2 * a * c * sp.tanh(s),
}

problem = msgen.Problem(
    domain={x: (-25, 35)},
    cells=384,
    t_end=16,
    dt=0.02,
    initial={field: value.subs({t: 0, W: 0}) for field, value in soliton.items()},
    boundary=msgen.Periodic(jump={phi: 4 * a * c}),
    exact=soliton,
)
space, time = msgen.Fourier(), msgen.Gauss(2)
