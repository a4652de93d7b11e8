"""Lifted actions, solved: each agrees with its first-order form or with an exact solution."""

from dataclasses import replace

import numpy as np
import pytest
import sympy as sp
from sympy import Abs, I, conjugate

import msgen
from msgen import Fourier, Gauss, Model, Problem, d, dt, dW, t, x

pytestmark = pytest.mark.filterwarnings("error::msgen.MsgenWarning")

(psi,) = msgen.fields("psi", complex=True)
u, v, w = msgen.fields("u v w")
kappa, eps, beta = sp.symbols("kappa epsilon beta")
W = sp.Symbol("W")


def solve(model, problem, space=None, time=None):
    return msgen.generate(model, space=space, time=time or Gauss(1)).run(problem, members=2, seed=1)


def test_one_line_nls_is_the_four_field_form():
    action = (
        I * conjugate(psi) * d(psi) - Abs(psi.diff(x)) ** 2 * (dt + eps * dW) - kappa * Abs(psi) ** 4 * dt
    )
    paper = msgen.load("nls_dispersion")
    problem = replace(paper.problem, t_end=2)
    p, q = problem.initial.values()
    natural = solve(Model(action, [psi], {kappa: -1, eps: 0.02}), replace(problem, initial={psi: p + I * q}))
    real = solve(paper.model, problem)
    assert natural.psi.dtype == complex and "re_psi_x" not in natural
    assert abs(natural.psi - (real.p + 1j * real.q)).max() < 1e-10
    assert abs(natural.psi[:, -1] - natural.psi[:, 0]).max() > 0.1


def test_second_order_sine_gordon_is_its_first_order_form():
    force = sp.sech(x) * u * dW / 10
    second = Model(((u.diff(t) ** 2 - u.diff(x) ** 2) / 2 - (1 - sp.cos(u))) * dt + force, [u])
    first = Model(v * d(u) + ((w**2 - v**2) / 2 - w * u.diff(x) - (1 - sp.cos(u))) * dt + force, [u, v, w])
    start, speed = sp.exp(-(x**2)), 2 * sp.sech(x) ** 2
    problem = Problem({x: (-20, 20)}, 200, {u: start, v: speed}, t_end=2, dt=0.05)
    natural = solve(second, replace(problem, initial={u: start, u.diff(t): speed}))
    assert abs(natural.u - solve(first, problem).u).max() < 1e-10


@pytest.mark.parametrize(
    ("space", "stages", "cells", "tolerance"), [(Fourier(), 3, 16, 1e-9), (Gauss(1), 1, 400, 2e-3)]
)
def test_fourth_order_nls_keeps_its_plane_wave(space, stages, cells, tolerance):
    dispersion = Abs(psi.diff(x)) ** 2 + beta * Abs(psi.diff(x, 2)) ** 2
    action = I * conjugate(psi) * d(psi) - dispersion * (dt + eps * dW) - kappa * Abs(psi) ** 4 * dt
    model = Model(action, [psi], {kappa: 1, eps: 0.05, beta: 0.1})
    wave = sp.exp(I * (2 * x - (4 + 16 * beta) * (t + eps * W) - kappa * t / 2)) / 2
    start = {psi: wave.subs({t: 0, W: 0})}
    problem = Problem({x: (0, 2 * sp.pi)}, cells, start, t_end=0.5, dt=0.005, exact={psi: wave})
    assert solve(model, problem, space, Gauss(stages)).error.max() < tolerance


@pytest.mark.parametrize(("space", "tolerance"), [(Fourier(), 1e-6), (Gauss(2), 1e-3)])
def test_kdv_in_its_potential_keeps_its_soliton(space, tolerance):
    (phi,) = msgen.fields("phi")
    slope = phi.diff(x)
    action = slope * d(phi) / 2 + (slope**3 - phi.diff(x, 2) ** 2 / 2) * dt + slope**2 / 4 * dW
    problem = Problem({x: (-30, 30)}, 255, {phi: sp.tanh(x / 2)}, 1, 0.01, msgen.Periodic(jump={phi: 2}))
    result = solve(Model(action, [phi]), problem, space, Gauss(2)).isel(time=-1)
    error = result.phi - np.tanh((result.x - 1 - result.W.squeeze(drop=True) / 2) / 2)
    assert abs(error - error.mean("x")).max() < tolerance  # a function of time is a gauge


def test_a_string_of_uneven_density_starts_from_its_velocity():
    # With ρ = 1/c and tension c, the wave f(s − t) travels in the coordinate s = ∫ dx/c.
    rho = 1 + sp.cos(x) / 2
    wave = sp.sin(x + sp.sin(x) / 2 - t)
    model = Model((rho * u.diff(t) ** 2 - u.diff(x) ** 2 / rho) / 2 * dt, [u])
    start = {u: wave.subs(t, 0), u.diff(t): wave.diff(t).subs(t, 0)}
    problem = Problem({x: (0, 2 * sp.pi)}, 32, start, t_end=1, dt=0.02, exact={u: wave})
    assert solve(model, problem, Fourier(), Gauss(2)).error.max() < 1e-8


def test_a_term_that_is_switched_off_by_default_still_solves():
    action = I * conjugate(psi) * d(psi) - Abs(psi.diff(x)) ** 2 * (beta * dt + eps * dW)
    wave = sp.exp(I * (x - beta * t - eps * W))
    problem = Problem({x: (0, 2 * sp.pi)}, 8, {psi: sp.exp(I * x)}, t_end=1, dt=0.01, exact={psi: wave})
    assert solve(Model(action, [psi], {beta: 0, eps: 0.2}), problem, Fourier(), Gauss(2)).error.max() < 1e-8
