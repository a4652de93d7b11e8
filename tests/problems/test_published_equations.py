"""Named equations, typed as they are printed, beside a plain spectral solver on the same increments."""

import numpy as np
import pytest
import sympy as sp
from periodic import Box, draw, integrate
from sympy import Abs, Eq, I, cos, sin

import msgen
from msgen import d, dt, dW, t, x, y

STEPS, DT = 50, 0.002
LINE, PLANE = Box(33), Box(19, 19)
(X,), (K,), D = LINE.x, LINE.k, LINE.D
(u,), (psi,), (U,) = msgen.fields("u"), msgen.fields("psi", complex=True), msgen.fields("U", (x, y))
ux, uxx, uxxx, n = u.diff(x), u.diff(x, 2), u.diff(x, 3), Abs(psi) ** 2
dB, dV = msgen.wiener("B", modes=[sp.S.Half, sin(x) / 2]), msgen.wiener("V", modes="white")
hilbert = msgen.multiplier(lambda k: -I * sp.sign(k))
REAL, COMPLEX = {u: 0.3 + sin(x) / 3 + cos(2 * x) / 10}, {psi: (1 + cos(x) / 3) * sp.exp(I * sin(x) / 2)}
WAVE, LUMP = REAL | {u.diff(t): cos(x) / 2}, {U: 0.3 + sin(x) / 5 + cos(x + y) / 10 + sin(y) / 10}


def B(drive):
    return (drive[0] + drive[1] * np.sin(X)) / 2


def zakharov_kuznetsov(_, f, drive):
    flux = f**2 / 2 + PLANE.D(f, 2) + PLANE.D(f, 2, 1)
    return np.cos(PLANE.x[1]) * drive[0] - PLANE.D(flux)


# The equation, its initial data, and the rate of its Stratonovich form.
EQUATIONS = {
    "damped stochastic NLS": (
        Eq(I * d(psi) + (psi.diff(x, 2) + n * psi + I * psi / 2) * dt, psi * dB),
        COMPLEX,
        lambda _, f, w: 1j * (D(f, 2) + abs(f) ** 2 * f - f * B(w)) - f / 2,
    ),
    "NLS with Itô noise": (
        Eq(I * d(psi) + (psi.diff(x, 2) - n * psi) * dt, psi * dB),
        COMPLEX,
        lambda _, f, w: 1j * (D(f, 2) - abs(f) ** 2 * f - f * B(w)) + (1 + np.sin(X) ** 2) / 8 * f,
    ),
    "Lugiato–Lefever": (
        Eq(
            d(psi), (-(1 + 2 * I) * psi + I * n * psi + I * psi.diff(x, 2) + sp.Rational(3, 2)) * dt + dW / 10
        ),
        COMPLEX,
        lambda _, f, w: -(1 + 2j) * f + 1j * abs(f) ** 2 * f + 1j * D(f, 2) + 1.5 + w[0] / 10,
    ),
    "complex Ginzburg–Landau": (
        Eq(d(psi), (psi + (1 + 2 * I) * psi.diff(x, 2) - (1 - I) * n * psi) * dt + dB),
        COMPLEX,
        lambda _, f, w: f + (1 + 2j) * D(f, 2) - (1 - 1j) * abs(f) ** 2 * f + B(w),
    ),
    "fractional Hartree": (
        Eq(
            I * d(psi),
            msgen.multiplier(lambda k: Abs(k) ** sp.Rational(3, 2))(psi) * dt
            + msgen.multiplier(lambda k: sp.exp(-(k**2) / 4))(n) * psi * dt
            + psi * dB,
        ),
        COMPLEX,
        lambda _, f, w: (
            -1j * (LINE.apply(abs(K) ** 1.5, f) + (LINE.apply(np.exp(-(K**2) / 4), abs(f) ** 2) + B(w)) * f)
        ),
    ),
    "Langevin φ⁴ with white noise": (
        Eq(d(u.diff(t)), (uxx + u - u**3 - u.diff(t)) * dt + dV / 4),
        WAVE,
        lambda _, f, w: [f[1], D(f[0], 2) + f[0] - f[0] ** 3 - f[1] + w / 4 / np.sqrt(X[1])],
    ),
    "KdV with additive noise": (
        Eq(d(u) + (6 * u * ux + uxxx) * dt, dB),
        REAL,
        lambda _, f, w: B(w) - 6 * f * D(f) - D(f, 3),
    ),
    "Benjamin–Bona–Mahony": (
        Eq(d(u) - d(uxx) + (ux + u * ux) * dt, dB),
        REAL,
        lambda _, f, w: LINE.apply(1 / (1 + K**2), B(w) - D(f) - f * D(f)),
    ),
    "Benjamin–Ono": (
        Eq(d(u) + (hilbert(uxx) + u * ux) * dt, dB),
        REAL,
        lambda _, f, w: B(w) - LINE.apply(-1j * np.sign(K), D(f, 2)) - f * D(f),
    ),
    "Whitham with transport noise": (
        Eq(d(u) + (u * ux + msgen.multiplier(lambda k: sp.sqrt(sp.tanh(k) / k))(ux)) * dt + ux * dW / 4, 0),
        REAL,
        lambda _, f, w: -(f + w[0] / 4) * D(f) - LINE.apply(1j * np.sign(K) * np.sqrt(K * np.tanh(K)), f),
    ),
    "Kuramoto–Sivashinsky": (
        Eq(d(u) + (u * ux + uxx + u.diff(x, 4) / 10) * dt, dB),
        REAL,
        lambda _, f, w: B(w) - f * D(f) - D(f, 2) - D(f, 4) / 10,
    ),
    "Zakharov–Kuznetsov": (
        Eq(d(U) + (U * U.diff(x) + U.diff(x, 3) + U.diff(x, y, y)) * dt, cos(y) * dW),
        LUMP,
        zakharov_kuznetsov,
    ),
}


@pytest.mark.parametrize("name", EQUATIONS)
def test_equation_agrees_with_a_plain_solver(name):
    equation, initial, rate = EQUATIONS[name]
    field, *_ = initial
    box, coords = (PLANE, (x, y)) if field == U else (LINE, (x,))
    model = msgen.Model.from_equations([equation], [field], ito="Itô" in name)
    channels = 2 if equation.has(dB) else box.shape[0] if equation.has(dV) else 1
    increments = draw(STEPS, DT, channels)
    problem = msgen.Problem(dict.fromkeys(coords, (0, 2 * sp.pi)), box.shape, initial, STEPS * DT, DT)
    result = msgen.generate(model, msgen.Fourier(), msgen.Gauss(2)).run(problem, increments=increments)

    start = np.array([sp.lambdify(coords, value)(*box.x) for value in initial.values()])
    end = integrate(rate, start.squeeze(), DT, increments[0]).reshape(start.shape)[0]
    assert np.abs(result[field.name].values[0, -1] - end).max() < 1e-6 < 1e-2 < np.abs(end - start[0]).max()
