"""Models that split in different ways, each with its equations written out again in NumPy."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import sympy as sp
from sympy import Abs, I, conjugate, cos, exp, pi, sin

import msgen
from msgen import d, dt, dW, t, x

POINTS, T_END = 32, 0.5
X, K = 2 * np.pi * np.arange(POINTS) / POINTS, np.fft.fftfreq(POINTS, 1 / POINTS)

psi, phi = msgen.fields("psi phi", complex=True)
u, v = msgen.fields("u v")
dB, (dW1, dW2) = msgen.wiener("B", modes=[cos(x) / 2, sin(x) / 2]), msgen.wiener("W1 W2")
rho, kinetic = Abs(psi) ** 2, Abs(psi.diff(x)) ** 2
bump = 0.7 * exp(sin(x) / 2 + I * cos(x) / 2)


def schrodinger(f):
    return I * conjugate(f) * d(f)


def multiplied(symbol, f):
    return np.fft.ifft(symbol * np.fft.fft(f))


def D(f, order=1):
    return multiplied((1j * K) ** order, f)


def B(rates):
    return (rates[0] * np.cos(X) + rates[1] * np.sin(X)) / 2


@dataclass(frozen=True)
class Case:
    model: Callable[[], msgen.Model]
    initial: dict
    rate: Callable[..., list]  # of the fields in `initial`, from them, t, and the slopes of the paths
    options: dict[str, Any] = field(default_factory=dict)

    def problem(self, steps, **changes):
        given = {"domain": {x: (0, 2 * pi)}, "cells": POINTS, "t_end": T_END, "initial": self.initial}
        given |= self.options | changes
        return msgen.Problem(dt=given["t_end"] / steps, **given)

    def runge_kutta(self, increments):
        """The classical method, with one step for each piece of the paths."""
        y = [
            sp.lambdify(x, value)(X) + np.zeros((len(increments), POINTS), complex)
            for value in self.initial.values()
        ]
        y, h = np.array(y), T_END / increments.shape[1]
        for n, rates in enumerate(increments.transpose(1, 2, 0)[..., None] / h):
            slopes = [0]
            for node in (0, 0.5, 0.5, 1):
                slopes.append(np.array(self.rate(*(y + node * h * slopes[-1]), (n + node) * h, rates)))
            y = y + h * (slopes[1] + 2 * slopes[2] + 2 * slopes[3] + slopes[4]) / 6
        return y


def from_equation(rate, unknown):
    return lambda: msgen.Model.from_equations([sp.Eq(d(unknown), rate)], [unknown])


gaussian = msgen.multiplier(lambda k: Abs(k) * exp(-(k**2) / 4))
fractional = msgen.multiplier(lambda k: Abs(k) ** sp.Rational(3, 2))
contrast, exchange = rho - Abs(phi) ** 2, conjugate(psi) * phi + conjugate(phi) * psi
two_fields = {psi: bump, phi: cos(x) / 2}

CASES = {
    # Drift and noise at a point that do not commute.
    "additive noise": Case(
        lambda: msgen.Model(
            schrodinger(psi) - (kinetic / 2 + rho**2) * dt - (psi + conjugate(psi)) * dB, [psi]
        ),
        {psi: bump},
        lambda p, t, r: [1j * (D(p, 2) / 2 - 2 * abs(p) ** 2 * p - B(r))],
    ),
    # Real fields with a jump, and a noise in the linear part that does not commute with the linear drift.
    "kink": Case(
        lambda: msgen.Model(
            v * d(u)
            - (v**2 / 2 + u.diff(x) ** 2 / 2 - cos(u)) * dt
            + (v - u.diff(x) / 3) * u.diff(x) * dW / 3,
            [u, v],
        ),
        {u: x + sin(x) / 2, v: cos(2 * x) / 3},
        lambda u, v, t, r: [
            v - r[0] * (D(u - X) + 1) / 3,
            D(u - X, 2) - np.sin(u) - r[0] * (D(v) - 2 * D(u - X, 2) / 3) / 3,
        ],
        {"boundary": msgen.Periodic(jump={u: 2 * pi})},
    ),
    # A matrix for each mode, and two noises that do not commute.
    "Dirac": Case(
        lambda: msgen.Model(
            schrodinger(psi)
            + schrodinger(phi)
            + (I * (conjugate(psi) * phi.diff(x) + conjugate(phi) * psi.diff(x)) - contrast + contrast**2 / 2)
            * dt
            - (exchange * dW1 + contrast * dW2) / 20,
            [psi, phi],
        ),
        two_fields,
        lambda p, q, t, r: [
            -D(q) - 1j * ((1 - abs(p) ** 2 + abs(q) ** 2 + r[1] / 20) * p + r[0] * q / 20),
            -D(p) + 1j * ((1 - abs(p) ** 2 + abs(q) ** 2 + r[1] / 20) * q - r[0] * p / 20),
        ],
    ),
    # No closed form, for the drift or for the noise.
    "second harmonic": Case(
        lambda: msgen.Model(
            schrodinger(psi)
            + schrodinger(phi)
            - (kinetic + Abs(phi.diff(x)) ** 2 / 2) * dt / 2
            - (psi**2 * conjugate(phi) + conjugate(psi) ** 2 * phi) * (dt + cos(x) * dW) / 2,
            [psi, phi],
        ),
        two_fields,
        lambda p, q, t, r: [
            1j * (D(p, 2) / 2 - p.conj() * q * (1 + r[0] * np.cos(X))),
            1j * (D(q, 2) / 4 - p**2 / 2 * (1 + r[0] * np.cos(X))),
        ],
    ),
    # Coefficients that depend on time, in both parts.
    "managed dispersion": Case(
        lambda: msgen.Model(
            schrodinger(psi)
            - ((1 + sin(5 * t)) * kinetic / 2 + cos(t) * rho**2) * dt
            - cos(3 * t) * kinetic * dW / 5,
            [psi],
        ),
        {psi: bump},
        lambda p, t, r: [
            1j
            * (
                ((1 + np.sin(5 * t)) / 2 + np.cos(3 * t) * r[0] / 5) * D(p, 2)
                - 2 * np.cos(t) * abs(p) ** 2 * p
            )
        ],
    ),
    # Potentials from a multiplier and from an elliptic constraint.
    "Hartree": Case(
        lambda: msgen.Model(
            schrodinger(psi)
            - (conjugate(psi) * fractional(psi) + rho * gaussian(rho) + u * rho - (u.diff(x) ** 2 + u**2) / 2)
            * dt
            - (psi + conjugate(psi)) * dB,
            [psi, u],
        ),
        {psi: bump},
        lambda p, t, r: [
            -1j * multiplied(abs(K) ** 1.5, p)
            - 1j * multiplied(2 * abs(K) * np.exp(-(K**2) / 4) + 1 / (1 + K**2), abs(p) ** 2) * p
            - 1j * B(r)
        ],
    ),
    # Viscosity, an absorbing layer, a pump, nonlinear loss, and a noise that is no rotation.
    "Ginzburg–Landau": Case(
        from_equation(
            ((I / 2 + 0.1) * psi.diff(x, 2) + (I - 0.5) * rho * psi - (1 + cos(x)) * psi + cos(x)) * dt
            + psi * dB / 2,
            psi,
        ),
        {psi: bump},
        lambda p, t, r: [
            (0.5j + 0.1) * D(p, 2) + ((1j - 0.5) * abs(p) ** 2 - 1 - np.cos(X) + B(r) / 2) * p + np.cos(X)
        ],
    ),
    # Its action needs a potential, whose jump the noise and the reaction move.
    "dispersion and reaction": Case(
        from_equation((-u.diff(x, 3) / 20 - u.diff(x) - u**3 / 2) * dt + (1 + cos(x)) * dW / 2, u),
        {u: sin(x) + 1},
        lambda u, t, r: [-D(u, 3) / 20 - D(u) - u**3 / 2 + (1 + np.cos(X)) * r[0] / 2],
    ),
}


@cache
def solver_of(name, area=True):
    return msgen.generate(CASES[name].model(), msgen.Fourier(), msgen.Split(area))
