"""Maxwell's equations in the plane, with noise that rotates E into H.

    dE = curl H dt − σH ∘ dW,    dH = −curl E dt + σE ∘ dW.

All six components evolve: M has full rank, and there are no constraints. E + iH is the noiseless solution
times exp(iσW), so the electromagnetic energy is conserved on every path.
"""

import sympy as sp

import msgen
from msgen import d, dt, dW, t, x, y

E = sp.Matrix(msgen.fields("E1 E2 E3", coords=(x, y)))
H = sp.Matrix(msgen.fields("H1 H2 H3", coords=(x, y)))
sigma = sp.Symbol("sigma", real=True)


def curl(F):
    return sp.Matrix([F[2].diff(y), -F[2].diff(x), F[1].diff(x) - F[0].diff(y)])


energy = (E.dot(E) + H.dot(H)) / 2
action = H.dot(d(E)) - (E.dot(curl(E)) + H.dot(curl(H))) / 2 * dt + sigma * energy * dW
model = msgen.Model(
    action, fields=[*E, *H], parameters={sigma: 0.5}, name="maxwell_2d", densities={"field_energy": energy}
)

# Three plane waves, each with its electric field along the third axis.
electric, magnetic = sp.zeros(3, 1), sp.zeros(3, 1)
for k1, k2 in [(3, 0), (-2, 2), (-1, -3)]:
    frequency = sp.sqrt(k1**2 + k2**2)
    wave = sp.cos(k1 * x + k2 * y - frequency * t)
    electric += sp.Matrix([0, 0, wave])
    magnetic += sp.Matrix([k2, -k1, 0]) * wave / frequency

W = sp.Symbol("W")  # the path of the noise
cos, sin = sp.cos(sigma * W), sp.sin(sigma * W)
rotated = [*(cos * electric - sin * magnetic), *(sin * electric + cos * magnetic)]
waves = dict(zip([*E, *H], rotated, strict=True))

problem = msgen.Problem(
    domain={x: (0, 2 * sp.pi), y: (0, 2 * sp.pi)},
    cells=48,
    t_end=2,
    dt=0.02,
    initial={field: value.subs({t: 0, W: 0}) for field, value in waves.items()},
    exact=waves,
)
space, time = msgen.Fourier(), msgen.Split()
