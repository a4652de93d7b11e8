"""How a step treats uniform damping never depends on where a run or a batch begins."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import sympy as sp

import msgen
from msgen import d, dt, t, x

pytestmark = pytest.mark.filterwarnings("ignore::msgen.GridWarning", "ignore::msgen.StepWarning")
(psi,) = msgen.fields("psi", complex=True)
gamma, height, source = sp.symbols("gamma height source", real=True)
LATE = sp.Piecewise((0, t < 1), (1 - sp.exp(-((t - 1) ** 2)), True))


@cache
def solver():
    action = sp.I * sp.conjugate(psi) * d(psi) - sp.Abs(psi.diff(x)) ** 2 * dt
    forces = {psi: (sp.I * gamma * psi + source * LATE) * dt}
    return msgen.generate(msgen.Model(action, [psi], {gamma: 5, source: 0}, forces=forces), msgen.Gauss(1))


def driven(value, initial=0, t_end=7, **options):
    ends = msgen.Dirichlet({psi: (value, 0)})
    return msgen.Problem({x: (0, 4)}, 101, {psi: initial}, t_end, 0.2, ends, **options)


def test_a_late_drive_leads_to_the_steady_state():
    result = solver().run(driven(LATE, t_end=9))
    k = np.sqrt(-5j)
    steady = np.sinh(k * (4 - result["x"].values)) / np.sinh(4 * k)
    assert abs(result["psi"].values[0, -1] - steady).max() < 2e-3


@pytest.mark.parametrize(
    ("value", "strength"),
    [
        (LATE, 0),
        (sp.Piecewise((sp.sin(sp.pi * t) ** 2, t < 1), (0, True)), 0),
        (lambda time: max(0.0, np.sin(np.pi * (time - 1))), 0),
        (0, 1),
    ],
    ids=["switched on", "switched off", "pulses", "source"],
)
def test_a_continued_run_equals_the_unbroken_one(value, strength):
    whole = driven(value, sp.sin(sp.pi * x / 4), 3, parameters={gamma: 1, source: strength})
    states = solver().run(whole, save_every=1)["psi"].values[0]
    np.testing.assert_allclose(solver().run(whole)["psi"].values[0, -1], states[-1], atol=1e-13)
    for step in (3, 7):
        rest = solver().run(replace(whole, initial={psi: states[step]}, t_start=step * 0.2))
        np.testing.assert_allclose(rest["psi"].values[0, -1], states[-1], atol=1e-12)


def test_the_damping_keeps_its_exact_rate_until_the_drive_begins():
    result = solver().run(driven(LATE, sp.sin(sp.pi * x / 4), 2, parameters={gamma: 8}), save_every=1)
    mass = (abs(result["psi"].values[0, :6]) ** 2).sum(axis=1)
    np.testing.assert_allclose(mass, mass[0] * np.exp(-16 * result["time"].values[:6]), rtol=1e-11)


def test_a_sweep_of_drives_and_sources_equals_its_single_runs():
    values = {height: [0.0, 0.0, 1.0, 1.0], source: [0.0, 1.0, 0.0, 0.0], gamma: [1.0, 1.0, 1.0, 8.0]}
    problem = driven(height * LATE, sp.sin(sp.pi * x / 4), 2, parameters=values)
    for member, end in enumerate(solver().run(problem)["psi"].values[:, -1]):
        own = {symbol: column[member] for symbol, column in values.items()}
        alone = solver().run(replace(problem, parameters=own))["psi"].values[0, -1]
        np.testing.assert_allclose(end, alone, atol=1e-13)
