"""Walls on Fourier grids, against cavity modes and against the same run reflected into a periodic box."""

import dataclasses
from functools import cache
from itertools import product

import numpy as np
import pytest
import sympy as sp
from prepared import setup_of
from sympy import I, conjugate, cos, exp, pi, sin

import msgen
from msgen import Dirichlet, Fourier, Gauss, InputError, Problem, Split, d, dt, dW, t, x, y, z

pytestmark = pytest.mark.filterwarnings("error::msgen.MsgenWarning")
g, xi = sp.symbols("g xi", real=True)
u, v = msgen.fields("u v")
(psi,) = msgen.fields("psi", complex=True)
(phi,) = msgen.fields("phi", coords=(x, y), complex=True)
(p,) = msgen.fields("p", coords=(x, y, z))
STRING = (u.diff(t) ** 2 - u.diff(x) ** 2) / 2 * dt
CURRENT = sp.im(conjugate(psi) * psi.diff(x))


def schrodinger(field, *coords):
    density, gradient = (
        field * conjugate(field),
        sum(field.diff(c) * conjugate(field.diff(c)) for c in coords),
    )
    noise = msgen.wiener("B", modes=[cos(j * c) / 2 for j in (1, 2) for c in coords])
    return I * conjugate(field) * d(field) - (gradient - density**2 * g) * dt + g * density * noise


@cache
def model(name):
    if name == "maxwell":
        return msgen.load("maxwell_cavity").model
    wave = (p.diff(t) ** 2 - p.diff(x) ** 2 - p.diff(y) ** 2 - p.diff(z) ** 2) / 2 * dt
    action, field = {
        "line": (schrodinger(psi, x), psi),
        "plane": (schrodinger(phi, x, y), phi),
        "room": (wave + g * cos(p) * dt + g * p * sin(x) * dW, p),
    }[name]
    return msgen.Model(action, [field], {g: 1})


@cache
def solver(name, time):
    return msgen.generate(model(name), Fourier(), time)


def box(*coords):
    return dict.fromkeys(coords, (0, pi))


CAVITIES = {
    "well": ("line", box(x), {psi: sin(3 * x) * exp(-9 * I * t)}, {psi: 0}),
    "no flux": ("line", box(x), {psi: 1 + cos(2 * x) * exp(-4 * I * t)}, {psi.diff(x): 0}),
    "mixed walls": (
        "plane",
        box(x, y),
        {phi: sin(x) * cos(2 * y) * exp(-5 * I * t)},
        {phi: {x: 0}, phi.diff(y): {y: 0}},
    ),
    "channel": ("plane", box(x, y), {phi: exp(2 * I * x) * sin(y) * exp(-5 * I * t)}, {phi: {y: 0}}),
    "room": ("room", box(x, y, z), {p: sin(x) * sin(2 * y) * sin(2 * z) * cos(3 * t + 1)}, {p: 0}),
    "duct": (
        "room",
        box(x, y, z),
        {p: sin(x) * cos(2 * y - 3 * t) * cos(2 * z)},
        {p: {x: 0}, p.diff(z): {z: 0}},
    ),
}


@pytest.mark.parametrize(
    ("case", "time"), [*product(CAVITIES, [Split()]), *product(["well", "channel"], [Gauss(2)])], ids=str
)
def test_cavity_modes(case, time):
    name, domain, exact, walls = CAVITIES[case]
    initial = exact | ({p.diff(t): exact[p].diff(t)} if name == "room" else {})
    cells = dict(zip(domain, (12, 9, 10), strict=False))
    problem = Problem(domain, cells, initial, 0.5, 0.002, Dirichlet(walls), parameters={g: 0}, exact=exact)
    result = solver(name, time).run(problem, seed=0)
    assert result["error"].max() < 1e-8
    for coordinate, n in cells.items():
        walled = any(not isinstance(value, dict) or coordinate in value for value in walls.values())
        np.testing.assert_allclose(result[coordinate.name], (np.arange(n) + walled / 2) * np.pi / n)


@pytest.mark.parametrize("time", [Gauss(2), Split()], ids=repr)
def test_both_polarisations_in_a_conducting_cavity(time):
    file, w = msgen.load("maxwell_cavity"), sp.sqrt(5)
    electric, magnetic = sin(x) * sin(2 * y), cos(x) * cos(2 * y)
    exact = {
        "E1": magnetic.diff(y) * sin(w * t) / w,
        "E2": -magnetic.diff(x) * sin(w * t) / w,
        "E3": electric * cos(w * t),
        "H1": -electric.diff(y) * sin(w * t) / w,
        "H2": electric.diff(x) * sin(w * t) / w,
        "H3": magnetic * cos(w * t),
    }
    changes = {
        "initial": exact,
        "exact": exact,
        "parameters": {"sigma": 0},
        "cells": 16,
        "t_end": 1,
        "dt": 0.005,
    }
    assert solver("maxwell", time).run(dataclasses.replace(file.problem, **changes))["error"].max() < 1e-8
    assert solver("maxwell", time).verify_discrete(dataclasses.replace(file.problem, cells=16)).ok


def test_a_random_current_heats_the_cavity_at_its_known_rate():
    file = msgen.load("maxwell_cavity")
    problem = dataclasses.replace(file.problem, cells=16, t_end=1, dt=0.1)
    result = solver("maxwell", Split()).run(problem, 200, 1, save_every=10, observables=file.observables)
    gain = result["field_energy"].values @ [-1, 1]
    rate = sum(1 / (m**2 + n**2) ** 2 for m in (1, 2, 3) for n in (1, 2, 3))
    assert abs(gain.mean() - rate) < 3 * gain.std() / np.sqrt(200) < rate / 2


NONLINEAR = {
    "line": ({x: 48}, {psi: sin(x) + I * sin(2 * x) * cos(x) / 2}, {psi: 0}),
    "plane": (
        {x: 32, y: 30},
        {phi: (sin(x) + I * sin(2 * x) / 2) * (1 + cos(y) / 2)},
        {phi: {x: 0}, phi.diff(y): {y: 0}},
    ),
}


@pytest.mark.parametrize(("name", "time"), [("line", Gauss(2)), ("plane", Split())], ids=str)
def test_a_nonlinear_run_is_its_reflection_into_a_periodic_box(name, time):
    cells, initial, walls = NONLINEAR[name]
    between = Problem(box(*cells), cells, initial, 0.1, 0.01, Dirichlet(walls))
    doubled = {c: (pi / n / 2, 2 * pi + pi / n / 2) for c, n in cells.items()}
    reflected = Problem(doubled, {c: 2 * n for c, n in cells.items()}, initial, 0.1, 0.01)
    field, members = next(iter(initial)).name, 3 if name == "line" else 1
    first, second = (
        solver(name, time).run(q, members, 5, save_every=10)[field] for q in (between, reflected)
    )
    np.testing.assert_allclose(first, second[(..., *map(slice, cells.values()))], atol=1e-12)
    assert abs(first[:, 1] - first[:, 0]).max() > 1e-2
    assert solver(name, time).verify_discrete(dataclasses.replace(between, cells=12)).ok


def test_one_member_between_walls_has_the_lanes_to_itself():
    problem = Problem(box(x), 320, NONLINEAR["line"][1], 0.002, 0.0001, Dirichlet({psi: 0}))
    alone, among = (solver("line", Split()).run(problem, members, 2)["psi"][0] for members in (1, 2))
    np.testing.assert_allclose(alone, among, atol=1e-13)


def between(action, fields, walls):
    initial = {key: sin(x) for f in fields for key in ([f] if f == psi else [f, f.diff(t)])}
    made = msgen.Model(action, fields, {xi: 1} if action.has(xi) else {})
    return made, Problem(box(x), 48, initial, 0.1, 0.005, Dirichlet(walls))


@pytest.mark.parametrize(
    ("action", "fields", "walls", "message"),
    [
        (
            schrodinger(psi, x).subs(g, 0) + xi * CURRENT * dW,
            [psi],
            {psi: 0},
            r"Derivative\(psi.* dW .* transport",
        ),
        (STRING + u**3 * dt, [u], {u: 0}, r"term \(3\*u\(t, x\)\*\*2\) dt .* no parity"),
        (STRING + exp(u) * dt, [u], {u: 0}, r"exp\(u\(t, x\)\).* no parity"),
        (STRING, [u], {u: 0, u.diff(x): 0}, "cannot vanish on the walls in x"),
        (STRING, [u], {u + u.diff(x): 0}, "combination"),
        (STRING + STRING.subs(u, v).doit(), [u, v], {u: 0}, r"what v does .* v.diff\(x\): \{x: 0\}"),
        (STRING, [u], {u: 1}, "must be 0"),
    ],
)
def test_what_no_reflection_solves_is_refused_by_name(action, fields, walls, message):
    with pytest.raises(InputError, match=message):
        setup_of(*between(action, fields, walls))


def test_the_remedies_for_transport_across_a_wall_work():
    free = schrodinger(psi, x).subs(g, 0)
    made, problem = between(free + xi * CURRENT * dW, [psi], {psi: 0})
    setup_of(made, problem, Gauss(1))
    setup_of(made, dataclasses.replace(problem, parameters={xi: 0}))
    setup_of(made, dataclasses.replace(problem, boundary=msgen.Periodic()))

    made, problem = between(free + sin(x) * CURRENT * dW, [psi], {psi: 0})
    density = abs(msgen.generate(made, Fourier()).run(problem, seed=0, save_every=20)["psi"][0]) ** 2
    assert abs(density[1] - density[0]).max() > 1e-3
    np.testing.assert_allclose(density.mean("x"), 0.5, rtol=1e-12)


def test_a_source_that_does_not_vanish_on_the_walls_is_named_in_a_warning():
    """And exp(u) − exp(−u) is odd, though neither term is."""
    action = STRING - (exp(u) + exp(-u)) * dt
    (warning,) = setup_of(*between(action + u * dW, [u], {u: 0})).warnings
    assert "term (1) dW in the equation of u_t does not vanish on the walls" in warning
    for noise in (sin(x) * dW, msgen.wiener("B", modes="white")):
        assert not setup_of(*between(action + u * noise, [u], {u: 0})).warnings


def test_split_refuses_to_take_a_constant_out_of_a_coefficient_that_vanishes_on_the_walls():
    action = STRING + STRING.subs(u, v).doit() + (1 - cos(2 * x)) * u * v * dt
    made, problem = between(action, [u, v], {u: 0, v.diff(x): 0})
    with pytest.raises(InputError, match=r"no parity about the walls in x. Use Gauss\(2\)"):
        msgen.generate(made, Fourier(), Split()).run(problem)


def test_only_an_odd_potential_has_a_jump_between_walls():
    """u is odd, so its potential is even. That of v is odd, and jumps by the integral of v."""
    made = msgen.Model.from_equations([sp.Eq(d(u), v.diff(x) * dt), sp.Eq(d(v), u.diff(x) * dt)], [u, v])
    setup = setup_of(made, Problem(box(x), 16, {u: sin(x), v: 1 + cos(x)}, 0.1, 0.01, Dirichlet({u: 0})))
    np.testing.assert_allclose(setup.inputs.moving_jumps[:, 0], [0, np.pi], atol=1e-14)
    assert not setup.warnings
