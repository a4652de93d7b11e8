"""A noise that commutes with everything takes no area, so that `area=True` costs it no order."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import sympy as sp

import msgen
from msgen import Fourier, Gauss, d, dt, dW, t, x
from msgen.schemes.analysis.brackets import commuting_flows

(psi,) = msgen.fields("psi", complex=True)
trap, ripple = sp.symbols("trap ripple", real=True)
TURN = {x: (0, 2 * sp.pi)}
dB = msgen.wiener("B", modes=[1, ripple * sp.cos(x)])


def schrodinger(noise):
    equation = sp.Eq(sp.I * d(psi), (-psi.diff(x, 2) + trap * sp.cos(x) * psi) * dt + noise)
    return msgen.Model.from_equations(equation, [psi], {trap: 0, ripple: 0} if noise.has(dB) else {trap: 0})


@cache
def solver(space):
    return msgen.generate(schrodinger(psi * dB), space, Gauss(2, area=True))


def path_of(increments, areas):
    """Return the path of half steps that has these increments and areas."""
    halves = np.stack([increments / 2 + 2 * areas, increments / 2 - 2 * areas], axis=2)
    return halves.reshape(len(halves), -1, halves.shape[-1])


def ends(space, problem, flat=()):
    """Return the last states on one path, with the areas of the channels in `flat` set to 0."""
    random = np.random.default_rng(0)
    increments = random.normal(scale=np.sqrt(problem.dt), size=(1, problem.steps, 2))
    areas = random.normal(scale=np.sqrt(problem.dt / 12), size=(1, problem.steps, 2))
    areas[..., list(flat)] = 0
    return solver(space).run(problem, increments=path_of(increments, areas))["psi"].values[:, -1]


@pytest.mark.parametrize(("space", "wave"), [(Fourier(), 1), (Gauss(1), 0)])
def test_commuting_flows_have_strong_order_two(space, wave):
    errors = []
    for steps in (16, 128):
        problem = msgen.Problem(TURN, 9, {psi: sp.exp(sp.I * wave * x)}, 1, 1 / steps)
        increments = np.random.default_rng(1).normal(scale=steps**-0.5, size=(64, steps, 2))
        areas = np.random.default_rng(2).normal(scale=(12 * steps) ** -0.5, size=(64, steps, 2))
        result = solver(space).run(problem, increments=path_of(increments, areas))
        exact = np.exp(1j * (wave * (result["x"].values - 1) - increments[..., 0].sum(axis=1)[:, None]))
        errors.append(np.sqrt(np.mean(abs(result["psi"].values[:, -1] - exact) ** 2)))
    assert np.log(errors[0] / errors[1]) / np.log(8) == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize("space", [Fourier(), Gauss(1)])
def test_only_the_mode_that_commutes_loses_its_area(space):
    problem = msgen.Problem(TURN, 17, {psi: 1}, 0.2, 0.05, parameters={ripple: 0.5, trap: 1})
    found = ends(space, problem)
    assert abs(found - ends(space, problem, flat=[0])).max() < 1e-13
    assert abs(found - ends(space, problem, flat=[1])).max() > 1e-4


def test_ends_that_drive_the_field_break_the_symmetry():
    resting = msgen.Problem(TURN, 33, {psi: sp.sin(x / 2)}, 0.2, 0.05, msgen.Dirichlet({psi: 0}))
    assert abs(ends(Gauss(1), resting) - ends(Gauss(1), resting, flat=[0])).max() < 1e-13
    driven = replace(resting, boundary=msgen.Dirichlet({psi: (t**2, 0)}))
    assert abs(ends(Gauss(1), driven) - ends(Gauss(1), driven, flat=[0])).max() > 1e-5


def test_each_member_of_a_sweep_is_judged_at_its_own_parameters():
    transported = msgen.generate(schrodinger(sp.I * psi.diff(x) * dW), Fourier(), Gauss(2, area=True))
    problem = msgen.Problem(TURN, 17, {psi: sp.exp(sp.I * x)}, 0.2, 0.05, parameters={trap: [0.0, 1.0]})
    increments = np.full((2, 4, 1), 0.1)
    tilted, flat = (
        transported.run(problem, increments=path_of(increments, scale * increments))["psi"].values[:, -1]
        for scale in (1, 0)
    )
    np.testing.assert_allclose(tilted[0], flat[0], atol=1e-14)
    assert abs(tilted[1] - flat[1]).max() > 1e-3


@pytest.mark.parametrize(
    ("noise", "commuting"),
    [
        (psi * dW, {"W"}),
        (t * psi * dW, set()),
        (sp.cos(x) * psi * dW, set()),
        (psi * dW + sp.sin(x) * psi * msgen.wiener("V"), {"W"}),
        (psi * dW + msgen.wiener("V"), set()),
    ],
)
def test_which_noises_commute_with_everything(noise, commuting):
    structure = schrodinger(noise)._structure
    assert {structure.noises[flow.noise].name for flow in commuting_flows(structure)} == commuting
