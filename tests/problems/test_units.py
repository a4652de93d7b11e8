"""A change of the units of x, t and each field changes neither the solution nor the warnings."""

import re
import warnings
from functools import cache

import numpy as np
import pytest
import sympy as sp
from prepared import setup_of

import msgen
from msgen import Dirichlet, Fourier, Gauss, Periodic, Problem, d, dt, dW, t, x

# How many of the new units make one of the old: of x, of t, and of two fields.
UNITS = X, T, A, B = sp.symbols("X T A B", positive=True)
u, f = msgen.fields("u f")
(psi,) = msgen.fields("psi", complex=True)


@cache
def model(name):
    """Each is written in the new units."""
    density, wave = sp.Abs(psi) ** 2 / A**2, u / B
    schroedinger = sp.I * sp.conjugate(psi) * d(psi) / A**2 - sp.Abs(X * psi.diff(x)) ** 2 / A**2 * dt / T
    string = ((T * wave.diff(t)) ** 2 - (X * wave.diff(x)) ** 2) / 2 * dt / T
    screened = ((X * (f / B).diff(x)) ** 2 + (f / B) ** 2) / 2 * dt / T
    action, fields = {
        "coupled": (schroedinger + string - density * wave * dt / T + density * dW / sp.sqrt(T), [psi, u]),
        "screened": (
            schroedinger + screened - density * f / B * dt / T + density * dW / sp.sqrt(T),
            [psi, f],
        ),
    }[name]
    return msgen.Model(action, fields, dict.fromkeys(UNITS, 1))


s, time = x / X, t / T
SMOOTH = {psi: (1 + sp.cos(s) / 2) * sp.exp(sp.I * s), u: sp.sin(2 * s)}
PULSE = sp.exp(-25 * (time - 1) ** 2)
# The initial data in the old units, the boundary, and words of the warning to expect.
CASES = {
    "smooth": (SMOOTH, Periodic(), None),
    "weak": ({psi: 1e-9 * SMOOTH[psi], u: SMOOTH[u]}, Periodic(), None),
    "one at rest": ({psi: 0, u: SMOOTH[u]}, Periodic(), None),
    "rough": (SMOOTH | {psi: 1e-6 * (sp.cos(s) + sp.cos(14 * s) / 9)}, Periodic(), "finest scales"),
    "aliased": (SMOOTH | {u: sp.sin(33 * s)}, Periodic(), "oscillates"),
    "not periodic": (SMOOTH | {u: s / 6}, Periodic(), "periodic boundary"),
    "pulse": ({psi: 0, u: 0}, Dirichlet({psi: 0, u: (B * PULSE, 0)}), None),
    "off the wall": ({psi: 1e-6 * sp.cos(s), u: sp.sin(s)}, Dirichlet({psi: 0, u: 0}), "Dirichlet boundary"),
}


def problem(name, case, units, cells):
    data, boundary, _ = CASES[case]
    initial = {psi: A * data[psi]} | ({u: B * data[u], u.diff(t): 0} if name == "coupled" else {})
    length, duration = units[:2]
    parameters = dict(zip(UNITS, units, strict=True))
    return Problem(
        {x: (0, 2 * np.pi * length)}, cells, initial, duration / 2, duration / 40, boundary, parameters
    )


def kinds(messages):
    return sorted(re.sub(r"-?\d[\d.]*(e[-+]?\d+)?", "#", message) for message in messages)


def draws(seed, count):
    """Random units, after the most extreme ones."""
    extreme = [[1e-12, 1e12, 1e12, 1e-12], [1e12, 1e-12, 1e-12, 1e12]]
    return [*extreme, *10 ** np.random.default_rng(seed).uniform(-12, 12, (count - 2, 4))]


@pytest.mark.parametrize("case", list(CASES))
def test_the_doubts_before_a_run_do_not_depend_on_units(case):
    def doubts(units):
        given = problem("coupled", case, units, 32)
        if case == "pulse":
            given = Problem(**vars(given) | {"t_end": 2 * units[1]})
        return setup_of(model("coupled"), given, Gauss(1)).warnings

    plain, expected = doubts([1, 1, 1, 1]), CASES[case][2]
    assert any(expected in message for message in plain) if expected else not plain
    for units in draws(0, 6):
        assert kinds(doubts(units)) == kinds(plain), units


@pytest.mark.parametrize(
    ("name", "schemes", "cells", "cases"),
    [
        ("coupled", (Gauss(3), Gauss(1)), 32, ["smooth", "weak", "one at rest", "off the wall"]),
        ("coupled", (Fourier(), Gauss(2)), 32, ["smooth", "weak", "one at rest", "rough"]),
        ("coupled", (Fourier(), msgen.Split()), 32, ["smooth", "weak", "one at rest", "rough"]),
        ("screened", (Fourier(), Gauss(1)), 32, ["smooth", "weak"]),
    ],
    ids=["cells", "fourier", "split", "elliptic"],
)
def test_runs_in_any_units_give_the_same_solution_and_the_same_warnings(name, schemes, cells, cases):
    solver = msgen.generate(model(name), *schemes)
    increments = np.random.default_rng(1).normal(scale=40**-0.5, size=(2, 20, 1))

    def run(case, units):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", msgen.MsgenWarning)
            result = solver.run(
                problem(name, case, units, cells), increments=increments * units[1] ** 0.5, save_every=10
            )
        sizes = {"psi": units[2], "u": units[3], "f": units[3], "u_t": units[3] / units[1]}
        fields = {field: result[field].values / size for field, size in sizes.items() if field in result}
        return fields, kinds(result.attrs["warnings"].splitlines())

    for seed, case in enumerate(cases):
        plain, said = run(case, [1, 1, 1, 1])
        assert bool(said) == bool(CASES[case][2])
        for units in draws(seed, 5):
            fields, warned = run(case, units)
            assert warned == said, (case, units)
            for field, values in plain.items():
                assert abs(fields[field] - values).max() <= 1e-9 * abs(values).max(), (case, units, field)


@pytest.mark.parametrize(("length", "speed"), [(1, 1), (1e-6, 3e8), (1e9, 1e-9)])
def test_a_velocity_that_passes_through_zero_is_not_taken_for_rough(length, speed):
    units = [length / (2 * np.pi), length / speed / (2 * np.pi), 1, 1]
    initial = {psi: 0, u: sp.sin(s), u.diff(t): 0}
    given = Problem(
        {x: (0, length)}, 32, initial, length / speed, length / speed / 100, Dirichlet({psi: 0, u: 0}),
        dict(zip(UNITS, units, strict=True)),
    )  # fmt: skip
    result = msgen.generate(model("coupled"), Gauss(3), Gauss(1)).run(given, seed=0, save_every=25)
    assert abs(result["u_t"][0, -1]).max() < 0.01 * abs(result["u_t"][0, 1]).max()
    assert not result.attrs["warnings"]
