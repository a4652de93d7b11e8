"""EPDiff in two dimensions, with stochastic transport by a constant vector ξ.

    dm + ad*_u m dt + ad*_ξ m ∘ dW = 0,    m = u − λ²Δu = −Σₖ πₖ ∇lₖ.

The action is in Clebsch form, with labels lₖ, their momenta πₖ, and wᵢⱼ = ∂uᵢ/∂xʲ. Start from l = (x, y),
which jumps by the period, and π = −m. Here two jets pass each other. The solution is the noiseless
one at x − ξW.
"""

import sympy as sp

import msgen
from msgen import d, dt, dW, x, y

coords = (x, y)
u = sp.Matrix(msgen.fields("u1 u2", coords))
l = sp.Matrix(msgen.fields("l1 l2", coords))
pi = sp.Matrix(msgen.fields("pi1 pi2", coords))
w = sp.Matrix(2, 2, msgen.fields("w11 w12 w21 w22", coords))
lam, xi1, xi2 = sp.symbols("lambda xi1 xi2", real=True)

gradient = sum(wij * uij - wij**2 / 2 for wij, uij in zip(w, u.jacobian(coords), strict=True))
flow = u * dt + sp.Matrix([xi1, xi2]) * dW
action = (u.dot(u) / 2 + lam**2 * gradient) * dt + pi.dot(d(l) + l.jacobian(coords) * flow)
model = msgen.Model(
    action, fields=[*u, *l, *pi, *w], parameters={lam: 1, xi1: 0.2, xi2: 0.1}, name="epdiff_2d"
)


def jet(x0, y0):
    return sp.exp(2 * (sp.cos(x - x0) + sp.cos(y - y0) - 2))


period = 2 * sp.pi
problem = msgen.Problem(
    domain={x: (0, period), y: (0, period)},
    cells=64,
    t_end=1,
    dt=0.025,
    initial={l[0]: x, l[1]: y, pi[0]: 2 * (jet(4.2, 3.9) - jet(2.1, 2.4)), pi[1]: 0},
    boundary=msgen.Periodic(jump={l[0]: {x: period}, l[1]: {y: period}}),
)
space, time = msgen.Fourier(), msgen.Gauss(2)
