"""The Fourier path in one to three dimensions, beside exact solutions and a solver in momentum form."""

import dataclasses

import numpy as np
import pytest
import reference
import sympy as sp

import msgen
from msgen import d, dt, dW, x, y, z

FOURIER = msgen.Fourier()
PERIOD = (0, 2 * sp.pi)


def path(problem, members=1, noises=1):
    return np.random.default_rng(1).normal(scale=np.sqrt(problem.dt), size=(members, problem.steps, noises))


def schrodinger(coords):
    (psi,) = msgen.fields("psi", coords, complex=True)
    dispersion = sum(sp.Abs(psi.diff(c)) ** 2 for c in coords)
    action = sp.I * sp.conjugate(psi) * d(psi) - dispersion * (dt + dW / 10) - sp.Abs(psi) ** 4 / 2 * dt
    return psi, msgen.Model(action, [psi])


@pytest.mark.parametrize(
    "shapes",
    [
        [(n,) for n in (6, 8, 9, 10, 14, 32, 37, 45, 64, 127, 210, 256)],
        [(16, 16), (9, 12), (24, 11), (13, 8)],
        [(8, 8, 8), (9, 10, 11)],
    ],
    ids=["1-D", "2-D", "3-D"],
)
def test_plane_wave_on_any_number_of_points(shapes):
    coords, k = (x, y, z)[: len(shapes[0])], np.array([1, -2, 1][: len(shapes[0])])
    psi, model = schrodinger(coords)
    solver = msgen.generate(model, FOURIER, msgen.Gauss(3))
    for shape in shapes:
        problem = msgen.Problem(
            dict.fromkeys(coords, PERIOD), shape, {psi: sp.exp(sp.I * k.dot(coords)) / 2}, 0.2, 0.01
        )
        dW = path(problem, members=2)
        result = solver.run(problem, increments=dW)
        phase = np.tensordot(k, np.meshgrid(*(result[c.name].values for c in coords), indexing="ij"), 1)
        for member, W in enumerate(dW.sum(axis=(1, 2))):
            exact = np.exp(1j * (phase - k @ k * (0.2 + W / 10) - 0.2 / 4)) / 2
            assert np.abs(result["psi"].values[member, -1] - exact).max() < 1e-7, shape
    assert solver.verify_discrete(problem).residuals["2-form"] < 1e-11


@pytest.mark.filterwarnings("ignore::msgen.MsgenWarning")
def test_even_grid_is_as_accurate_as_an_odd_one():
    file = msgen.load("nls_transport")
    solver = msgen.generate(file.model, FOURIER, msgen.Gauss(3))
    even, odd = (
        solver.run(
            dataclasses.replace(file.problem, domain={x: (-25, 55)}, cells=n, t_end=10, dt=0.1), seed=0
        )
        for n in (180, 179)
    )
    assert even["error"].max() < 2 * odd["error"].max() < 2e-6


@pytest.mark.filterwarnings("ignore::msgen.MsgenWarning")
def test_model_without_space_derivatives_moves_every_point():
    p, q = msgen.fields("p q")
    model = msgen.Model(p * d(q) - (p**2 + q**2) / 2 * dW, [p, q])
    start = np.array([1.0, -2, 3, 0])
    problem = msgen.Problem({x: PERIOD}, 4, {p: start, q: 0}, 1, 1)
    result = msgen.generate(model, FOURIER).run(problem, increments=[[[2.0]]])
    np.testing.assert_allclose(result["q"].values[0, -1], start, atol=1e-14)  # a quarter turn


def test_threads_that_share_a_member_agree_with_one():
    psi, model = schrodinger((x, y))
    initial = {psi: sp.exp(sp.cos(x) + sp.I * sp.sin(x + 2 * y)) / 2}
    problem = msgen.Problem({x: PERIOD, y: PERIOD}, (96, 90), initial, 0.03, 0.01)
    solver = msgen.generate(model, FOURIER, msgen.Gauss(3))
    one, two = (solver.run(problem, seed=0, threads=threads)["psi"].values for threads in (1, 2))
    assert np.abs(one - two).max() < 1e-12 < 1e-2 < np.abs(one[0, 1] - one[0, 0]).max()


def test_maxwell_waves_are_rotated_by_the_noise():
    file = msgen.load("maxwell_2d")
    E3, H2 = file.model.fields[2], file.model.fields[4]
    initial = dict.fromkeys(file.model.fields, 0) | {E3: sp.cos(2 * x), H2: -sp.cos(2 * x)}
    problem = msgen.Problem({x: PERIOD, y: PERIOD}, (12, 8), initial, 1, 0.02)
    solver, dW = msgen.generate(file.model, FOURIER, msgen.Gauss(3)), path(problem)
    end = solver.run(problem, increments=dW).isel(member=0, time=-1)
    exact = np.cos(2 * end["x"] - 2) * np.exp(0.5j * dW.sum())
    assert np.abs(end["E3"] + 1j * end["H3"] - exact).max(skipna=False) < 1e-7
    assert np.abs(end["E2"] + 1j * end["H2"] + 1j * exact).max(skipna=False) < 1e-7
    assert max(solver.verify_discrete(problem).residuals.values()) < 1e-11


@pytest.mark.parametrize("points", [127, 128])
def test_camassa_holm_agrees_with_the_momentum_form(points):
    file = msgen.load("camassa_holm")
    parameters = {"lambda": 1, "xi0": 0.2, "xi1": 0.1}
    problem = dataclasses.replace(file.problem, cells=points, t_end=1, dt=0.005, parameters=parameters)
    solver, dW = msgen.generate(file.model, FOURIER, msgen.Gauss(2)), path(problem)
    result = solver.run(problem, increments=dW)
    grid, u = result["x"].values, result["u"].values[0]
    m = -(result["pi"].values[0, 0])
    expected = reference.camassa_holm(m, 2 * np.pi, 0.2 + 0.1 * np.sin(grid), 0.005, dW.ravel())
    assert np.abs(u[-1] - expected).max() < 1e-6 < 0.1 < np.abs(u[-1] - u[0]).max()
    assert solver.verify_discrete(problem).residuals["2-form"] < 1e-11


def test_epdiff_converges_to_the_shifted_noiseless_solution():
    file = msgen.load("epdiff_2d")
    _, _, l1, l2, pi1, pi2 = file.model.fields[:6]
    initial = {l1: x, l2: y, pi1: sp.sin(y) + sp.cos(x) / 2, pi2: sp.sin(x + y) / 2}
    solver, errors = msgen.generate(file.model, FOURIER, msgen.Gauss(2)), []
    fine = np.random.default_rng(2).normal(scale=0.05**0.5, size=8)
    for steps in (2, 8):
        parameters = {"xi1": 0.4, "xi2": -0.3}
        problem = dataclasses.replace(
            file.problem, cells=32, initial=initial, t_end=0.4, dt=0.4 / steps, parameters=parameters
        )
        dW = fine.reshape(1, steps, -1).sum(axis=2, keepdims=True)
        noisy, quiet = solver.run(problem, increments=np.concatenate([dW, 0 * dW]))["u1"].values[:, -1]
        k = np.fft.fftfreq(32, 1 / 32)
        shifted = np.fft.ifft2(
            np.fft.fft2(quiet) * np.exp(-1j * fine.sum() * (0.4 * k[:, None] - 0.3 * k))
        ).real
        errors.append(np.abs(noisy - shifted).max())
    assert errors[1] < min(errors[0] / 8, 1e-5) and np.abs(noisy - quiet).max() > 1e-2
    assert solver.verify_discrete(problem).residuals["2-form"] < 1e-11


def test_uneven_transport_carries_a_half_density():
    """dψ + (ξψₓ + ξₓψ/2) ∘ dW = 0 has the solution ψ₀(X) √(ξ(X)/ξ(x)), where X flows to x. Here ξ = sin x."""
    p, q = msgen.fields("p q")
    model = msgen.Model(p * d(q) + sp.sin(x) * (p * q.diff(x) - q * p.diff(x)) / 2 * dW, [p, q])
    problem = msgen.Problem({x: PERIOD}, 64, {p: sp.cos(x), q: 0}, 0.1, 0.002)
    increments = path(problem)
    result = msgen.generate(model, FOURIER, msgen.Gauss(3)).run(problem, increments=increments)
    W, grid = increments.sum(), result["x"].values
    stretch = np.cosh(W) + np.sinh(W) * np.cos(grid)
    exact = (np.cosh(W) * np.cos(grid) + np.sinh(W)) / stretch**1.5
    assert np.abs(result["p"].values[0, -1] - exact).max() < 1e-7


@pytest.mark.parametrize(
    ("tableau", "order"),
    [
        (msgen.Tableau([[1 / 4, 0], [1 / 2, 1 / 4]], [1 / 2, 1 / 2]), 2),
        (msgen.Tableau([[0, 0], [1, 0]], [1 / 2, 1 / 2]), 2),
        (msgen.Tableau([[5 / 12, -1 / 12], [3 / 4, 1 / 4]], [3 / 4, 1 / 4]), 3),
    ],
    ids=["two midpoint steps", "Heun", "Radau IIA"],
)
def test_users_tableau_has_its_order(tableau, order):
    psi, model = schrodinger((x,))
    solver, errors = msgen.generate(model, FOURIER, tableau, allow_nonsymplectic=True), []
    for steps in (20, 40):
        problem = msgen.Problem({x: PERIOD}, 8, {psi: sp.exp(sp.I * x)}, 0.5, 0.5 / steps)
        end = solver.run(problem, increments=np.full((1, steps, 1), 1 / steps)).isel(member=0, time=-1)
        errors.append(np.abs(end["psi"] - np.exp(1j * (end["x"] - 1.1))).max(skipna=False))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)
