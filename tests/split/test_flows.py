"""Every kind of flow, against a Runge–Kutta solve of equations written by hand."""

import numpy as np
import pytest
from split_cases import CASES, T_END, solver_of


@pytest.mark.parametrize("name", CASES)
def test_a_split_run_converges_to_the_equations(name):
    case, solver = CASES[name], solver_of(name)
    channels = sum(noise.channels for noise in solver._structure.noises)
    increments = np.random.default_rng(0).normal(size=(4, 512, channels)) * np.sqrt(T_END / 512)
    reference, errors = case.runge_kutta(increments), []
    for steps in (8, 64):
        result = solver.run(case.problem(steps), increments=increments, save_every=steps)
        final = np.array([result[field.func.__name__].values[:, -1] for field in case.initial])
        errors.append(np.linalg.norm(final - reference) / np.linalg.norm(reference))
    commuting = name != "Dirac"
    assert errors[1] < (1e-4 if commuting else 2e-4)
    assert errors[1] < errors[0] / (10 if commuting else 3)


@pytest.mark.parametrize("name", ["kink", "second harmonic", "Hartree"])
def test_the_step_keeps_the_two_form(name):
    report = solver_of(name).verify_discrete(CASES[name].problem(4))
    assert report.residuals["2-form"] < 1e-14
