"""The Gauss path beside a plain sparse-Newton solver, on given increments."""

import dataclasses

import numpy as np
import pytest
import reference
import sympy as sp
from reference import Equations, collocation, gauss, skew

import msgen
from msgen import d, dt, dW, t, x

pytestmark = pytest.mark.filterwarnings("ignore::msgen.MsgenWarning")  # coarse grids are the point here


def increments(members, steps, noises, step, seed=0):
    return np.random.default_rng(seed).normal(scale=np.sqrt(step), size=(members, steps, noises))


def states(result, model, member=0):
    """The first and the last, each as (components, points)."""
    return np.array([result[field.name].values[member, [0, -1]] for field in model.fields]).swapaxes(0, 1)


def difference(model, problem, equations, s, r, members=1, noise=None, **boundary):
    dW = increments(members, problem.steps, len(equations.K) - 1, problem.dt)
    options = {"noise": msgen.Tableau(*noise), "allow_nonsymplectic": True} if noise else {}
    result = msgen.generate(model, msgen.Gauss(s), msgen.Gauss(r), **options).run(problem, increments=dW)
    domain, worst = [float(end) for end in problem.domain[x]], 0
    for member in {0, members - 1}:
        first, last = states(result, model, member)
        expected = collocation(
            equations, first, domain, problem.dt, dW[member], gauss(s), gauss(r), noise, **boundary
        )
        assert np.abs(expected - equations.M @ first).max() > 1e-3
        worst = max(worst, np.abs(expected - equations.M @ last).max())
    return worst


@pytest.mark.parametrize("cells", [400, 301])
@pytest.mark.parametrize(("noise", "strength"), [("transport", 0.1), ("dispersion", 0.02)])
def test_box_scheme_on_the_papers_grids(noise, strength, cells):
    file = msgen.load(f"nls_{noise}")
    problem = dataclasses.replace(file.problem, cells=cells, t_end=0.2)
    assert difference(file.model, problem, reference.nls(noise, strength=strength), 1, 1, members=11) < 1e-9


def rippled_nls(name, cells, **parameters):
    """Nowhere small, so that the periodic corners matter."""
    model = msgen.load(name).model
    p, q = model.fields[:2]
    initial = {p: 0.6 + 0.3 * sp.cos(x), q: 0.4 * sp.sin(2 * x)}
    return model, msgen.Problem({x: (0, 2 * sp.pi)}, cells, initial, 0.15, 0.05, parameters=parameters)


@pytest.mark.parametrize("r", [1, 2, 3])
@pytest.mark.parametrize("s", [1, 2, 3])
def test_family_on_odd_and_even_grids(s, r):
    for cells in (20, 21):
        assert difference(*rippled_nls("nls_transport", cells), reference.nls("transport"), s, r) < 1e-9


@pytest.mark.parametrize("cells", [2, 3, 40])
def test_noise_strong_enough_to_reverse_the_dispersion(cells):
    model, problem = rippled_nls("nls_dispersion", cells, epsilon=2.0)
    assert difference(model, problem, reference.nls("dispersion", strength=2.0), 1, 1, members=5) < 1e-9


def test_dispersion_may_vanish_for_a_step():
    model, problem = rippled_nls("nls_dispersion", 21, epsilon=1.0)
    solver = msgen.generate(model)
    at, near = (solver.run(problem, increments=np.full((1, 3, 1), -0.05 + gap)) for gap in (0, 1e-9))
    assert np.abs(at["p"] - near["p"]).max(skipna=False) < 1e-7


def sine_gordon(xi):
    M = skew(3, _10=1)
    return Equations(
        M, [skew(3, _02=1), xi * M], [lambda z, x, t: [np.sin(z[0]), z[1], -z[2]], lambda z, x, t: 0 * z]
    )


@pytest.mark.parametrize(("s", "r"), [(1, 1), (2, 2)])
@pytest.mark.parametrize("cells", [12, 13])
def test_kink_with_a_singular_K(s, r, cells):
    model = msgen.load("sine_gordon").model
    u, v, _ = model.fields
    boundary = msgen.Periodic(jump={u: 2 * sp.pi})
    problem = msgen.Problem({x: (0, 2 * sp.pi)}, cells, {u: x + sp.sin(x), v: sp.cos(x)}, 0.3, 0.1, boundary)
    jump = np.array([2 * np.pi, 0, 0])
    assert difference(model, problem, sine_gordon(0.5), s, r, jump=jump) < 1e-9


@pytest.mark.parametrize(("s", "r"), [(1, 1), (2, 2)])
def test_dirichlet_and_neumann_with_forces_that_depend_on_x_and_t(s, r):
    u, v, w = msgen.fields("u v w")
    H = (v**2 - w**2) / 2 + (2 + sp.sin(3 * t + x)) * u**4 / 4
    model = msgen.Model(v * d(u) - (w * u.diff(x) + H) * dt + u**2 * sp.cos(x) / 2 * dW, [u, v, w])
    boundary = msgen.Dirichlet({u: (sp.sin(t) ** 2, None), w: (None, 0)})
    problem = msgen.Problem({x: (0, sp.pi / 2)}, 10, {u: sp.sin(x), v: 0}, 0.3, 0.1, boundary)
    gradients = [
        lambda z, x, t: [(2 + np.sin(3 * t + x)) * z[0] ** 3, z[1], -z[2]],
        lambda z, x, t: [-z[0] * np.cos(x), 0 * x, 0 * x],
    ]
    equations = Equations(skew(3, _10=1), [skew(3, _02=1), skew(3)], gradients)
    ends = [(0, 0, lambda t: np.sin(t) ** 2), (2, 1, lambda t: 0 * t)]
    assert difference(model, problem, equations, s, r, ends=ends) < 1e-9


def test_moving_boundary_keeps_the_velocity_at_second_order():
    model, errors = msgen.load("wave_additive").model, []
    u, v, _ = model.fields
    for cells in (40, 80):
        boundary = msgen.Dirichlet({u: (sp.cos(2 * t), sp.cos(2 - 2 * t))})
        initial = {u: sp.cos(2 * x), v: 2 * sp.sin(2 * x)}
        problem = msgen.Problem({x: (0, 1)}, cells, initial, 1, 4 / cells, boundary, {"sigma": 0})
        end = msgen.generate(model, msgen.Gauss(3)).run(problem, seed=0).isel(member=0, time=-1)
        errors.append(np.abs(end["v"] - 2 * np.sin(2 * end["x"] - 2)).max(skipna=False))
    assert np.log2(errors[0] / errors[1]) > 1.8


@pytest.mark.parametrize(("s", "r", "cells"), [(1, 1, 15), (1, 1, 16), (2, 2, 10)])
def test_gauge_is_fixed_without_help(s, r, cells):
    model = msgen.load("kdv").model
    phi, u = model.fields[:2]
    initial, boundary = {phi: x + sp.sin(x) / 2, u: 1 + sp.cos(x) / 2}, msgen.Periodic(jump={phi: 2 * sp.pi})
    problem = msgen.Problem({x: (0, 2 * sp.pi)}, cells, initial, 0.06, 0.02, boundary)
    M, dW = skew(4, _10=0.5), increments(1, 3, 1, 0.02)
    gradients = [lambda z, x, t: [0 * x, z[3] - 3 * z[1] ** 2, -z[2], z[1]], lambda z, x, t: 0 * z]
    equations = Equations(M, [skew(4, _30=1, _12=1), M / 2], gradients)
    first, last = states(
        msgen.generate(model, msgen.Gauss(s), msgen.Gauss(r)).run(problem, increments=dW), model
    )
    jump = np.array([2 * np.pi, 0, 0, 0])
    error = M @ last - collocation(
        equations, first, (0, 2 * np.pi), 0.02, dW[0], gauss(s), gauss(r), jump=jump
    )
    assert np.abs(error[0]).max() < 1e-9 and np.ptp(error[1]) < 1e-9


def test_null_vector_that_is_not_a_zero_row():
    a, b, c = msgen.fields("a b c")
    mixing = np.array([[1, 1, 0], [0, 1, 2], [1, 0, 1]])
    u, v, w = sp.Matrix(mixing) * sp.Matrix([a, b, c])
    L = (w**2 - v**2) / 2 - w * u.diff(x) + sp.cos(u)
    model = msgen.Model(v * d(u) + L * dt + v * u.diff(x) * dW / 2, [a, b, c])
    start = sp.Matrix(mixing).inv() * sp.Matrix([sp.sin(x), sp.cos(2 * x), sp.cos(x)])
    problem = msgen.Problem({x: (0, 2 * sp.pi)}, 13, dict(zip([a, b, c], start, strict=True)), 0.3, 0.1)
    path = increments(1, 3, 1, 0.1)
    first, last = mixing @ states(msgen.generate(model).run(problem, increments=path), model)
    expected = collocation(sine_gordon(0.5), first, (0, 2 * np.pi), 0.1, path[0], gauss(1), gauss(1))
    assert np.abs(expected - sine_gordon(0.5).M @ last).max() < 1e-9


def test_separate_tableau_for_the_noise():
    a, b = gauss(2)
    noise = (a + np.array([[0.1, -0.1], [0.05, -0.05]]), b + [0.1, -0.1])
    assert difference(*rippled_nls("nls_transport", 21), reference.nls("transport"), 1, 2, noise=noise) < 1e-9


def test_member_does_not_depend_on_its_neighbours():
    model, problem = rippled_nls("nls_transport", 64)
    solver, dW = msgen.generate(model), increments(9, 3, 1, 0.05)
    together, alone = solver.run(problem, increments=dW), solver.run(problem, increments=dW[5:6])
    np.testing.assert_array_equal(together["p"].values[5], alone["p"].values[0])


def test_papers_experiment():
    file = msgen.load("nls_transport")
    result = msgen.generate(file.model).run(file.problem, members=32, seed=0, save_every=500)
    psi = (result["p"] + 1j * result["q"]).values
    mass = 0.1 * (np.abs(psi) ** 2).sum(axis=-1)
    assert np.abs(mass - mass[:, :1]).max() < 1e-11
    time, shifted = (
        result["time"].values[:, None],
        result["x"].values - 0.1 * result["W"].values.reshape(32, -1, 1),
    )
    soliton = (
        np.exp(1j * (shifted / 20 + 199 * time / 400)) / np.cosh((shifted - time / 10 - 15) / 2**0.5) / 2**0.5
    )
    error, modulus = (
        (np.linalg.norm(a - b, axis=-1) / np.linalg.norm(b, axis=-1)).mean(axis=0)
        for a, b in [(psi, soliton), (np.abs(psi), np.abs(soliton))]
    )
    assert [error[1], error[-1], modulus[-1]] == pytest.approx([1.1e-2, 8.3e-2, 5.6e-3], rel=0.06)
