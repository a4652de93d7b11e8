"""Maxwell's equations in a rectangular cavity with perfectly conducting walls, driven by a random current.

    dE = curl H dt + σ ẑ dB,    dH = −curl E dt,    B = Σ (2/π) sin mx sin 2ny Wₘₙ/(m² + n²),  m, n = 1 to 3.

The fields have all six components and do not depend on z. On each wall the tangential electric field is 0,
from which msgen finds that E1, E2, E3 are cos·sin, sin·cos, sin·sin series, and H the other way round.

Each mode of the current pumps one mode of the cavity, so the mean energy grows at the rate
(σ²/4) Σ 1/(m² + n²)². With σ = 0 the initial standing wave keeps its shape, at the frequency √13.
"""

import sympy as sp

import msgen
from msgen import d, dt, x, y

E1, E2, E3 = E = sp.Matrix(msgen.fields("E1 E2 E3", coords=(x, y)))
H1, H2, H3 = H = sp.Matrix(msgen.fields("H1 H2 H3", coords=(x, y)))
sigma = sp.Symbol("sigma", real=True)

modes = [2 / sp.pi * sp.sin(m * x) * sp.sin(2 * n * y) / (m**2 + n**2) for m in (1, 2, 3) for n in (1, 2, 3)]
dB = msgen.wiener("B", modes=modes)


def curl(F):
    return sp.Matrix([F[2].diff(y), -F[2].diff(x), F[1].diff(x) - F[0].diff(y)])


action = H.dot(d(E)) - (E.dot(curl(E)) + H.dot(curl(H))) / 2 * dt - sigma * H3 * dB
model = msgen.Model(action, fields=[*E, *H], parameters={sigma: 2}, name="maxwell_cavity")

problem = msgen.Problem(
    domain={x: (0, sp.pi), y: (0, sp.pi / 2)},
    cells={x: 48, y: 24},
    t_end=4,
    dt=0.02,
    initial={E1: 0, E2: 0, E3: sp.sin(3 * x) * sp.sin(2 * y), H1: 0, H2: 0, H3: 0},
    boundary=msgen.Dirichlet({E1: {y: 0}, E2: {x: 0}, E3: 0}),
)
observables = {"field_energy": (E.dot(E) + H.dot(H)) / 2}
space, time = msgen.Fourier(), msgen.Split()
