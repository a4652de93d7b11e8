"""Each refusal beside what its remedy says to do, which must be accepted. Also equations in (r, z)."""

import numpy as np
import pytest
from sympy import Abs, I, besselj, conjugate, cos, exp, im, sin

import msgen
from msgen import Dirichlet, Fourier, Gauss, InputError, Model, Problem, Split, d, dt, dW, t, x, y

u, v = msgen.fields("u v")
(psi,) = msgen.fields("psi", complex=True)
(phi,) = msgen.fields("phi", (x, y), complex=True)
dA, dB = msgen.wiener("A B")
dM = msgen.wiener("M", modes=[sin(x), cos(x)])
dV = msgen.wiener("V", modes="white")
SMOOTH = msgen.multiplier(lambda k: 1 / (1 + k**2))
NLS = I * conjugate(psi) * d(psi) - Abs(psi.diff(x)) ** 2 * dt
POINTS = np.linspace(-9, 9, 50)
TABLE = msgen.tabulated({x: POINTS}, np.cos(POINTS / 4))
typed = Model.from_equations

# The words of the remedy, what is refused, and what the remedy asks for.
REMEDIES = [
    (
        "with a multiplier for the inverse",
        lambda: typed(d(u - u.diff(x, 2)) - u * dW, [u], ito=True),
        lambda: typed(d(u) - SMOOTH(u) * dW, [u], ito=True),
    ),
    (
        "Write that field out in the others",
        lambda: typed([d(u) - v * dW, v - v.diff(x, 2) - u], [u, v], ito=True),
        lambda: typed(d(u) - SMOOTH(u) * dW, [u], ito=True),
    ),
    (
        "a noise of its own",
        lambda: typed(d(u) - SMOOTH(u * dV), [u]),
        lambda: typed(d(u) - SMOOTH(u * sin(x)) * dA - SMOOTH(u * cos(x)) * dB, [u]),
    ),
    (
        r"Put that factor outside",
        lambda: typed(d(u) - SMOOTH(u * dM), [u]),
        lambda: typed(d(u) - u * SMOOTH(dM), [u]),
    ),
    (
        r"Solve the equation for d\(field\), with a multiplier",
        lambda: typed(
            I * d(psi) + msgen.multiplier(lambda k: exp(-(k**2)))(d(psi)) / 10 + psi.diff(x, 2) * dt, [psi]
        ),
        lambda: typed(
            d(psi) + msgen.multiplier(lambda k: 1 / (I + exp(-(k**2)) / 10))(psi.diff(x, 2)) * dt, [psi]
        ),
    ),
    (
        r"Solve the equation for d\(field\), and give",
        lambda: Model(NLS + im(conjugate(psi) * psi.diff(x)) * dM, [psi], forces={psi: -d(psi)}),
        lambda: typed(
            d(psi) + (psi.diff(x, 2) * dt - I * (psi.diff(x) * dM + (psi * dM).diff(x)) / 2) / (I - 1), [psi]
        ),
    ),
    (
        "given to msgen.tabulated",
        lambda: typed(d(u) - besselj(0, x) * u * dt, [u]),
        lambda: typed(d(u) - TABLE * u * dt, [u]),
    ),
    (
        "symplectic. For Fourier.., give the equations",
        lambda: Model(x * (I * conjugate(phi) * d(phi) - Abs(phi.diff(x)) ** 2 * dt), [phi]),
        lambda: typed(I * x * d(phi) + (x * phi.diff(x)).diff(x) * dt, [phi]),
    ),
]


@pytest.mark.parametrize(("words", "refused", "remedied"), REMEDIES, ids=[case[0] for case in REMEDIES])
def test_a_remedy_works(words, refused, remedied):
    with pytest.raises(InputError, match=words):
        msgen.generate(refused())
    assert "class Stepper" in msgen.generate(remedied()).source


def test_a_weight_under_split_asks_for_both_schemes():
    model = Model(x * NLS, [psi])
    with pytest.raises(InputError, match=r"space=Gauss\(s\) and time=Gauss\(r\)"):
        msgen.generate(model, time=Split())
    assert "class Stepper" in msgen.generate(model, Gauss(1), Gauss(1)).source


@pytest.mark.filterwarnings("error::msgen.MsgenWarning")
def test_a_condensate_in_r_and_z_follows_two_modes_of_its_trap():
    laplacian = phi.diff(x, 2) + phi.diff(x) / x + phi.diff(y, 2)
    model = typed(I * phi.diff(t) + laplacian / 2 - (x**2 + y**2) / 2 * phi, [phi])
    exact = {phi: (1 + (1 - x**2) * exp(-2 * I * t)) * exp(-(x**2 + y**2) / 2 - 3 * I * t / 2)}
    walls = Dirichlet({phi.diff(x): {x: 0}, phi.diff(y): {y: 0}})
    problem = Problem({x: (0, 7), y: (0, 7)}, 24, exact, t_end=1, dt=0.01, exact=exact, boundary=walls)
    result = msgen.generate(model, Fourier(), Gauss(2)).run(problem, threads=1)
    assert float(result["error"].max()) < 1e-7
    assert result["mass"][0].values == pytest.approx(np.sqrt(np.pi) / 2, rel=0.02)


def test_a_slope_whose_coefficient_has_no_pole_still_has_no_parity():
    model = typed(d(u) - (u.diff(x, 2) + u.diff(x) / x) * dt, [u])
    problem = Problem({x: (1, 2)}, 8, {u: 1}, t_end=1, dt=0.5, boundary=Dirichlet({u.diff(x): 0}))
    with pytest.raises(InputError, match="has no parity"):
        msgen.generate(model, Fourier(), Gauss(2)).run(problem)
