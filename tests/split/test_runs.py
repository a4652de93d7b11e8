"""Split with the rest of a run: damping, walls, members, resumes, threads, failures and resonances."""

import dataclasses
import re
import runpy
import warnings
from functools import cache

import numpy as np
import pytest
import sympy as sp
from split_cases import CASES, POINTS, X, bump, dB, kinetic, psi, rho, schrodinger, solver_of, u, v
from sympy import I, cos, exp, pi, sin

import msgen
from msgen import d, dt, dW, t, x, y
from msgen.runtime.setup import prepare

g, gamma, epsilon, sigma = sp.symbols("g gamma epsilon sigma", real=True)


@cache
def damped_nls(area=True):
    action = schrodinger(psi) - kinetic * (dt + epsilon * dW) - g * rho**2 * dt - sigma * cos(x) * rho * dB
    parameters = {g: 1, gamma: 0, epsilon: 0.2, sigma: 0.5}
    model = msgen.Model(action, [psi], parameters=parameters, forces={psi: I * gamma * psi * dt})
    return msgen.generate(model, time=msgen.Split(area))


def problem(**changes):
    given = {"domain": {x: (0, 2 * pi)}, "cells": POINTS, "t_end": 0.2, "dt": 0.01, "initial": {psi: bump}}
    return msgen.Problem(**given | changes)


@pytest.mark.parametrize("rate", [0.3, -0.3, 500.0])
def test_uniform_damping_takes_mass_and_the_two_form_at_their_exact_rate(rate):
    damped = problem(parameters={gamma: rate})
    result = damped_nls().run(damped, members=2, seed=0, save_every=5)
    mass = (abs(result.psi) ** 2).sum("x").values
    np.testing.assert_allclose(mass, mass[:, :1] * np.exp(-2 * rate * result.time.values), rtol=1e-13)
    assert damped_nls().verify_discrete(damped).residuals["2-form"] < 1e-13


@cache
def stiff():
    """Viscosity and a blow-up in one field, and in the other a pump against a loss."""
    equations = [
        sp.Eq(d(u), (1e6 * u.diff(x, 2) + g * u**2) * dt),
        sp.Eq(d(v), 1e6 * (1 - (2 + sigma * cos(x)) * v) * dt),
    ]
    return msgen.generate(msgen.Model.from_equations(equations, [u, v], {g: 0, sigma: 1}), time=msgen.Split())


def test_stiff_linear_forces_do_not_limit_the_step():
    result = stiff().run(problem(initial={u: 1 + sin(x), v: 0}, dt=0.1))
    np.testing.assert_allclose(result.u[0, -1], 1, rtol=1e-14)
    np.testing.assert_allclose(result.v[0, -1], 1 / (2 + np.cos(X)), rtol=1e-14)


def test_a_pump_balances_a_stiff_uniform_loss():
    equation = sp.Eq(d(psi), (I * psi.diff(x, 2) + 1e6 * (1 - 2 * psi)) * dt)
    solver = msgen.generate(msgen.Model.from_equations([equation], [psi]), time=msgen.Split())
    np.testing.assert_allclose(solver.run(problem()).psi[0, -1], 0.5, rtol=1e-14)


def test_a_pointwise_solve_that_fails_is_reported_for_its_member_alone():
    """u = 1/(1 − gt) blows up at t = 1/g, and the midpoint rule has no solution once g u Δt > 1/2."""
    with pytest.warns(msgen.FailureWarning, match="1 of 2 members failed"):
        result = stiff().run(problem(initial={u: 1, v: 0}, parameters={g: [1, 10]}))
    assert result.status[0] == 0 and 8 <= result.status[1] <= 10
    np.testing.assert_allclose(result.u[0, -1], 1 / 0.8, rtol=1e-5)


def test_a_member_depends_neither_on_the_others_nor_on_what_is_saved():
    values = {g: np.linspace(-1, 1, 10), epsilon: np.linspace(0, 0.3, 10)}
    increments = np.random.default_rng(0).normal(size=(10, 40, 3)) / 15
    swept = damped_nls().run(problem(parameters=values), increments=increments, save_every=1)
    for member in (0, 9):
        one = problem(parameters={symbol: value[member] for symbol, value in values.items()})
        alone = damped_nls().run(one, increments=increments[member : member + 1], save_every=20)
        assert np.array_equal(alone.psi[0, -1], swept.psi[member, -1])


def test_a_written_solver_stands_alone_and_resumes_exactly(tmp_path):
    written = runpy.run_path(str(damped_nls().write(tmp_path)))
    assert "import msgen" not in damped_nls().source
    module, start = damped_nls()._kernel.module, np.zeros((len(written["COMPONENTS"]), POINTS))
    start[0], (increments, areas) = np.exp(np.sin(X)), np.random.default_rng(0).normal(size=(2, 3, 6, 3)) / 10
    options = {"modes": [np.array([np.cos(X), np.sin(X)]) if c else None for c in module.SYSTEM.correlated]}
    whole = module.solve(start, increments, [(0, 2 * np.pi)], 0.01, areas=areas, **options)
    first, second = (module.Stepper(start, [(0, 2 * np.pi)], 0.01, members=3, **options) for _ in range(2))
    first.advance(increments[:, :2], areas[:, :2])
    second.restore(first.checkpoint())
    second.advance(increments[:, 2:], areas[:, 2:])
    assert np.array_equal(second.state(), whole[:, -1])


def test_a_run_between_walls_matches_its_reflection():
    (w,) = msgen.fields("w", (x, y))
    action = (w.diff(t) ** 2 - w.diff(x) ** 2 - w.diff(y) ** 2 - w**4) / 2 * dt + w**2 * cos(y) * dW / 3
    solver = msgen.generate(msgen.Model(action, [w]), time=msgen.Split(area=True))
    data = {"t_end": 0.3, "dt": 0.05, "initial": {w: sin(x) * exp(cos(y) / 2), w.diff(t): sin(2 * x)}}
    walls = msgen.Dirichlet({w: {x: 0}})
    inside = msgen.Problem(domain={x: (0, pi), y: (0, 2 * pi)}, cells=(90, 99), boundary=walls, **data)
    reflected = msgen.Problem(
        domain={x: (pi / 180, 2 * pi + pi / 180), y: (0, 2 * pi)}, cells=(180, 99), **data
    )
    one, two = (solver.run(inside, seed=3, threads=threads).w.values for threads in (1, 2))
    assert np.array_equal(one, two)
    np.testing.assert_allclose(one, solver.run(reflected, seed=3).w.values[:, :, :90], rtol=0, atol=1e-13)


def test_a_jump_that_would_move_is_refused():
    kink = CASES["kink"].problem(4, initial={u: 0, v: x}, boundary=msgen.Periodic(jump={v: 2 * pi}))
    with warnings.catch_warnings(), pytest.raises(msgen.InputError, match="jump of u move"):
        warnings.simplefilter("ignore")
        solver_of("kink").run(kink, seed=0)


def soliton(step, t_end):
    quiet = {g: -1, epsilon: 0, sigma: 0}
    initial = {psi: 2 * sp.sech(2 * x)}
    return problem(
        domain={x: (-6 * pi, 6 * pi)}, cells=480, t_end=t_end, dt=step, initial=initial, parameters=quiet
    )


def ripples(result):
    return np.abs(np.fft.fft(result.psi.values[0, -1], norm="forward"))[120:-120].max()


def test_an_unstable_resonance_is_announced_and_its_remedy_works():
    with pytest.warns(msgen.StepWarning, match="resonates") as caught:
        unstable = damped_nls().run(soliton(0.03, 60), members=2, seed=0, save_every=2000)
    safe = min(float(step) for w in caught for step in re.findall(r"dt below ([\d.]+\d)", str(w.message)))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        steps = int(60 / safe) + 1
        stable = damped_nls().run(soliton(60 / steps, 60), members=2, seed=0, save_every=steps)
    assert ripples(stable) < ripples(unstable) / 100


@pytest.mark.parametrize(
    "harmless",
    [
        soliton(0.02, 2),
        dataclasses.replace(soliton(0.02, 60), parameters={g: 0, epsilon: 0, sigma: 0}),
        dataclasses.replace(soliton(0.02, 60), parameters={g: -1, epsilon: 0, sigma: 0, gamma: 0.5}),
    ],
    ids=["short", "linear", "damped"],
)
def test_a_resonance_that_cannot_grow_gets_no_warning(harmless):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        damped_nls().run(harmless, members=2, seed=0, save_every=harmless.steps)


@pytest.mark.parametrize(
    ("rate", "unknown", "initial", "name"),
    [
        (1e3 * (u.diff(x, 2) + sin(x)) * dt, u, {u: 0}, "u"),
        ((u.diff(x, 2) - sin(u) - 1e3 * u.diff(t)) * dt, u.diff(t), {u: sin(x), u.diff(t): 0}, "u_t"),
        (-1e3 * u * dt + dB, u, {u: 0}, None),  # its kicks are weighted for the loss
        ((1 - 1e3 * u) * dt + dB, u, {u: 0}, None),
        ((u.diff(x, 2) + u - u**3) * dt + dB, u, {u: sin(x)}, None),  # only modes that hold nothing are stiff
        ((u.diff(x, 2) + sin(x)) * dt, u, {u: 0}, None),  # the force is in a slow mode alone
        ((1e3 * u.diff(x, 2) - u + u**3 / 1e9) * dt, u, {u: sin(x)}, None),  # a uniform loss is no force
        (-1e3 * u * dt + u * dB, u, {u: sin(x)}, None),  # nothing drives it
    ],
)
def test_a_loss_that_the_step_cannot_balance_is_reported(rate, unknown, initial, name):
    model = msgen.Model.from_equations([sp.Eq(d(unknown), rate)], [u])
    kernel = msgen.generate(model, time=msgen.Split())._kernel

    def doubts(step):
        setup = prepare(kernel.structure, kernel.space, problem(initial=initial, dt=step, t_end=step), {})
        return kernel.doubts(setup.inputs, 1)

    if name is None:
        assert not doubts(0.01)
    else:
        (message,) = doubts(0.01)
        assert f" {name} comes out too small" in message
        assert not doubts(float(re.search(r"dt below (\S+)\.", message)[1]))


def test_a_step_that_is_explicit_is_warned_beyond_its_limit():
    model = msgen.Model(v * d(u) - ((2 + sin(x)) ** 2 * v**2 + u.diff(x) ** 2) / 2 * dt, [u, v])
    solver, data = msgen.generate(model, time=msgen.Split()), {"initial": {u: sin(x), v: 0}, "t_end": 4}
    with pytest.warns(msgen.StepWarning) as caught:
        unstable = solver.run(problem(dt=0.05, **data))
    (safe,) = {
        step for w in caught for step in re.findall(r"leapfrog is. Use dt below ([\d.]+)", str(w.message))
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The split step")
        stable = solver.run(problem(dt=4 / np.ceil(4 / float(safe)), **data))
    assert abs(stable.u).max() < 2 and abs(unstable.u).max() > 100
