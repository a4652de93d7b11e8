"""Strong orders on noise that does not commute with the drift, against solvers written here in NumPy."""

from functools import cache

import numpy as np
import pytest
import sympy as sp
from split_cases import psi, rho, schrodinger, u

import msgen
from msgen import dt, dW, t, x

FINE, MEMBERS = 4096, 16


def paths(channels, t_end):
    """ΔW and the areas of FINE steps."""
    normal = np.random.default_rng(1).normal(size=(2, MEMBERS, FINE, channels)) * np.sqrt(t_end / FINE)
    return normal[0], normal[1] / np.sqrt(12)


def as_pieces(increments, areas):
    """Two straight pieces for each step, which have its increment and its area."""
    return np.stack([increments / 2 + 2 * areas, increments / 2 - 2 * areas], axis=2).reshape(
        MEMBERS, 2 * FINE, -1
    )


def grid(half_width, n):
    return half_width * (2 * np.arange(n) / n - 1), np.pi / half_width * np.fft.fftfreq(n, 1 / n)


def trap():
    modes = [f(sp.pi * j * x / 8) / 5 for j in (1, 2, 3) for f in (sp.cos, sp.sin)]
    energy = sp.Abs(psi.diff(x)) ** 2 / 2 + x**2 * rho / 2 + rho**2
    model = msgen.Model(schrodinger(psi) - energy * dt - rho * msgen.wiener("B", modes=modes), [psi])
    (X, k), (increments, areas), h = grid(8, 64), paths(6, 1), 1 / FINE
    table, y = np.array([sp.lambdify(x, mode)(X) for mode in modes]), np.exp(-(X**2) / 3 + X / 2)
    # The pointwise flow goes outermost here, at the start, the middle and the end of the step.
    for W, A in zip(increments.swapaxes(0, 1), areas.swapaxes(0, 1), strict=True):
        gap = np.sign(W) * np.sqrt(W**2 / 3 + 4 * A**2 / 5 + 4 * h / 15)
        kicks = [(1 / 4, (W - gap) / 2 + A), (1 / 2, gap), (1 / 4, (W - gap) / 2 - A)]
        for i, (share, kick) in enumerate(kicks):
            y = np.fft.ifft(np.exp(-0.25j * h * k**2) * np.fft.fft(y)) if i else y
            y = y * np.exp(-1j * (share * h * (X**2 / 2 + 2 * abs(y) ** 2) + kick @ table))
    data = {"domain": {x: (-8, 8)}, "cells": 64, "t_end": 1, "initial": {psi: sp.exp(-(x**2) / 3 + x / 2)}}
    return model, data, as_pieces(increments, areas), y


def dispersion():
    model = msgen.Model(schrodinger(psi) - sp.Abs(psi.diff(x)) ** 2 * (dt + dW / 5) + rho**2 * dt, [psi])
    (X, k), (increments, areas), h = grid(20, 128), paths(1, 4), 4 / FINE
    y = np.exp(2j * np.pi * X / 40) / np.cosh(X)
    # Simpson's rule for the nonlinearity, at three points of s = t + W/5 with the path's mean and variance.
    for W, A in zip(increments.swapaxes(0, 1), areas.swapaxes(0, 1), strict=True):
        w, shift = h + W / 5, A / 5
        spread = np.sqrt(3 * (w**2 / 12 + shift**2 / 5 + h / 375))
        spans = [w / 2 + shift - spread, spread, spread, w / 2 - shift - spread]
        for span, share in zip(spans, [1 / 6, 2 / 3, 1 / 6, 0], strict=True):
            y = np.fft.ifft(np.exp(-1j * span * k**2) * np.fft.fft(y))
            y = y * np.exp(2j * share * h * abs(y) ** 2) if share else y
    start = sp.exp(2 * sp.pi * sp.I * x / 40) * sp.sech(x)
    data = {"domain": {x: (-20, 20)}, "cells": 128, "t_end": 4, "initial": {psi: start}}
    return model, data, as_pieces(increments, areas), y


def wave():
    """Sine-Gordon with additive noise, by leapfrog on the two pieces of each step."""
    dB = msgen.wiener("B", modes=[sp.cos(x), sp.sin(2 * x)])
    model = msgen.Model((u.diff(t) ** 2 / 2 - u.diff(x) ** 2 / 2 + sp.cos(u)) * dt + u * dB, [u])
    (X, k), pieces, h = grid(np.pi, 32), as_pieces(*paths(2, 2)), 1 / FINE
    table, y, velocity = np.array([np.cos(X), np.sin(2 * X)]), np.sin(X), 0
    for piece in pieces.swapaxes(0, 1):
        y = y + h / 2 * velocity
        velocity = velocity + h * (np.fft.ifft(-(k**2) * np.fft.fft(y)).real - np.sin(y)) + piece @ table
        y = y + h / 2 * velocity
    data = {"domain": {x: (-sp.pi, sp.pi)}, "cells": 32, "t_end": 2, "initial": {u: sp.sin(x), u.diff(t): 0}}
    return model, data, pieces, y


@cache
def prepared(case):
    return case()


def measured(case, area, counts):
    """The order, and the largest drift of a tracked mass."""
    model, data, increments, reference = prepared(case)
    solver, errors, drift = msgen.generate(model, time=msgen.Split(area)), [], 0.0
    for steps in counts:
        result = solver.run(
            msgen.Problem(dt=data["t_end"] / steps, **data), increments=increments, save_every=steps
        )
        errors.append(np.linalg.norm(result["u" if case is wave else "psi"].values[:, -1] - reference))
        if "mass" in result:
            drift = max(drift, np.abs(result.mass.values[:, -1] / result.mass.values[:, 0] - 1).max())
    return -np.polyfit(np.log(counts), np.log(errors), 1)[0], drift


@pytest.mark.parametrize("case", [trap, dispersion])
def test_the_area_gives_order_three_halves_and_keeps_the_mass(case):
    order, drift = measured(case, True, [128, 256, 512] if case is trap else [256, 512, 1024])
    assert 1.35 < order < 1.75
    assert 0 < drift < 1e-12


def test_a_wave_with_additive_noise_does_better_still():
    """The noise commutes with its bracket with the drift, so that the term of order 3/2 is absent."""
    order = measured(wave, True, [16, 32, 64, 128])[0]
    assert 1.8 < order < 2.2


def test_without_the_area_the_order_is_one():
    order = measured(trap, False, [64, 128, 256, 512])[0]
    assert 0.85 < order < 1.15
