"""The bundled models with forces, nonlocal terms or random starts, against their known answers."""

import dataclasses

import numpy as np
import pytest

import msgen

pytestmark = pytest.mark.filterwarnings("error::msgen.MsgenWarning")


def run(name, members, saves=1, **changes):
    file = msgen.load(name)
    problem = dataclasses.replace(file.problem, **changes)
    solver = msgen.generate(file.model, file.space, file.time)
    return solver.run(problem, members, 0, save_every=problem.steps // saves, observables=file.observables)


def agrees(samples, expected):
    """Whether the mean is within four standard errors, and those are small enough to tell."""
    error = samples.std(axis=0) / np.sqrt(len(samples))
    return np.all(abs(samples.mean(axis=0) - expected) < 4 * error) and np.all(error < 0.1 * abs(expected))


def test_damped_nls_loses_mass_at_its_exact_rate():
    result = run("damped_nls", 2, saves=5, t_end=2)
    mass = (abs(result["psi"]) ** 2).sum("x").values
    assert abs(mass / mass[:, :1] - np.exp(-0.04 * result["time"].values)).max() < 1e-11


def test_phi4_reaches_equipartition():
    assert agrees(run("langevin_phi4", 32, t_end=30)["kinetic"].values[:, -1], 256 * 0.1 / 2)


def test_additive_noise_feeds_kdv_at_the_known_rate():
    result = run("kdv_additive", 256, t_end=0.4, parameters={"sigma": 0.1})
    gain, constant_mode = (
        result.isel(time=-1) - result.isel(time=0),
        msgen.load("kdv_additive").model.noises[0].modes[0],
    )
    np.testing.assert_allclose(gain["total"], 0.1 * 60 * float(constant_mode) * gain["W"][:, 0], atol=1e-11)
    assert agrees(gain["square"].values, 0.1**2 * 60 * 0.4)


def test_benjamin_ono_follows_its_periodic_wave():
    assert run("benjamin_ono", 2, t_end=0.5, dt=0.0005)["error"].values.max() < 1e-6


def test_vacuum_noise_grows_as_bogoliubov_says():
    psi = run("wigner_condensate", 256, t_end=1.5)["psi"].values[:, -1]
    modes = np.array([2, 5, 9, 12])
    kinetic = (2 * np.pi * modes / 40) ** 2 / 2
    rate = np.sqrt(-kinetic * (kinetic - 2))
    assert agrees(
        40 * abs(np.fft.fft(psi, norm="forward")[:, modes]) ** 2, 0.5 + (np.sinh(1.5 * rate) / rate) ** 2
    )
