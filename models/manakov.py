"""A Manakov soliton in a fibre with random birefringence: three noises that do not commute.

    i dψ + (ψₓₓ + 2|ψ|²ψ) dt = σ Σₖ σₖ ψ ∘ dWₖ,    ψ = (p1 + i q1, p2 + i q2),

with the Pauli matrices σₖ. The soliton keeps its shape while its polarisation diffuses over the Poincaré
sphere. Mass is conserved, the Stokes densities are not, and the strong order is 1/2.
"""

import sympy as sp

import msgen
from msgen import d, dt, x

fields = p1, q1, p2, q2, v1, w1, v2, w2 = msgen.fields("p1 q1 p2 q2 v1 w1 v2 w2")
dW1, dW2, dW3 = msgen.wiener("W1 W2 W3")
sigma = sp.Symbol("sigma", real=True)

mass = p1**2 + q1**2 + p2**2 + q2**2
stokes = 2 * (p1 * p2 + q1 * q2), 2 * (p1 * q2 - q1 * p2), p1**2 + q1**2 - p2**2 - q2**2  # ψ†σₖψ
dispersion = sum(slope**2 / 2 - slope * f.diff(x) for f, slope in zip(fields[:4], fields[4:], strict=True))
action = (
    (q1 * d(p1) - p1 * d(q1) + q2 * d(p2) - p2 * d(q2)) / 2
    + (dispersion + mass**2 / 2) * dt
    - sigma * (stokes[0] * dW1 + stokes[1] * dW2 + stokes[2] * dW3) / 2
)
model = msgen.Model(action, fields=fields, parameters={sigma: 0.3}, name="manakov")

problem = msgen.Problem(
    domain={x: (-25, 35)},
    cells=320,
    t_end=20,
    dt=0.02,
    initial={p1: sp.sech(x) * sp.cos(x / 4), q1: sp.sech(x) * sp.sin(x / 4), p2: 0, q2: 0},
)
observables = {"polarisation": stokes[2]}  # its mean decays as 2 exp(−4σ²t)
space, time = msgen.Fourier(), msgen.Split()
