"""Fourier(dealias=True) against a plain Galerkin solver, and the invariants that it keeps."""

import runpy
import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import sympy as sp

import msgen
from msgen import d, dt, dW, x, y, z
from msgen.cli import options
from msgen.errors import ConservationWarning, InputError
from tests.galerkin import Series, midpoint

# The grids are far too coarse on purpose, so that aliasing would show.
pytestmark = pytest.mark.filterwarnings(
    "ignore::msgen.errors.GridWarning", "ignore:The initial data contradict"
)

GALERKIN = msgen.Fourier(dealias=True)
BOX = (0, 2 * sp.pi)
LENGTH = 2 * np.pi
bend = sp.Symbol("bend")


@cache
def kdv():
    """The noise ξ uₓ + ξₓ u/2 keeps ∫u². Its ξ has every mode, and more of them the larger `bend` is."""
    (u,) = msgen.fields("u")
    xi = 1 / (4 + 4 * bend * sp.cos(x))
    equation = d(u) + (u * u.diff(x) + u.diff(x, 3) / 50) * dt + (xi * u.diff(x) + xi.diff(x) * u / 2) * dW
    return msgen.Model.from_equations(equation, [u], parameters={bend: 0.4}, densities={"square": u**2})


@cache
def euler():
    omega, psi = msgen.fields("omega psi", coords=(x, y))
    stream = psi * dt + bend * sp.sin(x) * sp.sin(y) * dW
    laplacian = psi.diff(x, 2) + psi.diff(y, 2)
    equations = [
        d(omega) + stream.diff(x) * omega.diff(y) - stream.diff(y) * omega.diff(x),
        omega - laplacian,
    ]
    densities = {"enstrophy": omega**2, "kinetic": psi.diff(x) ** 2 + psi.diff(y) ** 2}
    return msgen.Model.from_equations(equations, [omega, psi], parameters={bend: 0.3}, densities=densities)


@cache
def allen_cahn():
    (u,) = msgen.fields("u")
    noise = msgen.wiener("B", modes="white")
    return msgen.Model.from_equations(d(u) - (u.diff(x, 2) / 10 - u**3) * dt - noise, [u])


@cache
def solver_of(model):
    return msgen.generate(model(), GALERKIN, msgen.Gauss(1))


def rough(shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def path(steps, step, channels=1):
    return rough((1, steps, channels), seed=1) * np.sqrt(step)


def drift(integral):
    values = integral.values
    return abs(values / values[:, :1] - 1).max()


def kdv_problem(points, **changes):
    problem = msgen.Problem({x: BOX}, points, {"u": rough(points)}, t_end=0.1, dt=0.005)
    return replace(problem, **changes)


@pytest.mark.parametrize("points", [16, 15])
def test_kdv_is_galerkins_method_although_a_coefficient_has_modes_beyond_the_grid(points):
    increments = path(20, 0.005)
    result = solver_of(kdv).run(kdv_problem(points), increments=increments)

    xi = Series.of(1 / (4 + 1.6 * np.cos(np.arange(101) * LENGTH / 101)), [LENGTH])

    def force(u, rate):
        transport = xi * u.diff(0) + xi.diff(0) * u * 0.5
        return (u * u.diff(0) + u.diff(0, 3) * 0.02 + transport * rate[0]) * -1

    expected = midpoint(Series.of(rough(points), [LENGTH]), force, 0.005, increments[0])
    np.testing.assert_allclose(result.u[0, -1], expected.values([points]).real, atol=1e-12)
    assert drift(result.square) < 1e-13


def euler_force(omega, rate):
    squares = omega.k(0) ** 2 + omega.k(1) ** 2
    psi = omega.times(-1 / np.where(squares > 0, squares, np.inf))
    points = np.arange(3) * LENGTH / 3
    stream = psi + Series.of(np.outer(np.sin(points), np.sin(points)), omega.lengths) * (0.3 * rate[0])
    return stream.diff(1) * omega.diff(0) - stream.diff(0) * omega.diff(1)


@pytest.mark.parametrize("shape", [(8, 12), (9, 7)])
def test_euler_is_galerkins_method_and_keeps_its_enstrophy(shape):
    start = rough(shape) - rough(shape).mean()
    increments = path(10, 0.01)
    problem = msgen.Problem({x: BOX, y: BOX}, shape, {"omega": start}, t_end=0.1, dt=0.01)
    result = solver_of(euler).run(problem, increments=increments)
    expected = midpoint(Series.of(start, [LENGTH] * 2), euler_force, 0.01, increments[0])
    np.testing.assert_allclose(result.omega[0, -1], expected.values(shape).real, atol=1e-12)
    assert drift(result.enstrophy) < 1e-13
    assert drift(result.kinetic) > 1e-4

    quiet = solver_of(euler).run(replace(problem, t_end=5, parameters={bend: 0}), seed=0, save_every=100)
    assert max(drift(quiet.enstrophy), drift(quiet.kinetic)) < 1e-12


def test_a_law_that_is_odd_about_walls_is_not_held_to_round_off():
    dye, omega, psi = msgen.fields("dye omega psi", coords=(x, y))
    carried = [d(f) + (psi.diff(x) * f.diff(y) - psi.diff(y) * f.diff(x)) * dt for f in (dye, omega)]
    model = msgen.Model.from_equations([*carried, omega - psi.diff(x, 2) - psi.diff(y, 2)], [dye, omega, psi])
    cell = sp.sin(x) * sp.sin(y)
    start = {omega: sp.sin(x) * sp.sin(2 * y) + sp.sin(3 * x) * sp.sin(y), dye: cell * (1 + sp.cos(y))}
    walls = msgen.Dirichlet({psi: 0, dye: 0})
    problem = msgen.Problem({x: (0, sp.pi), y: (0, sp.pi)}, 12, start, 1, 0.05, boundary=walls)
    with warnings.catch_warnings():
        warnings.simplefilter("error", ConservationWarning)
        result = msgen.generate(model, GALERKIN).run(problem)
    assert np.ptp(result["integral_dye"].values) > 1e-5


def test_euler_between_walls_is_galerkins_method_on_the_reflection():
    start = rough((6, 5))
    increments = path(10, 0.01)
    walls = msgen.Dirichlet({"omega": 0, "psi": 0})
    problem = msgen.Problem(
        {x: (0, sp.pi), y: (0, sp.pi)}, (6, 5), {"omega": start}, 0.1, 0.01, boundary=walls
    )
    result = solver_of(euler).run(problem, increments=increments)

    reflection = np.vstack([start, -start[::-1]])
    reflection = np.hstack([reflection, -reflection[:, ::-1]])
    expected = midpoint(Series.of(reflection, [LENGTH] * 2, offset=0.5), euler_force, 0.01, increments[0])
    np.testing.assert_allclose(result.omega[0, -1], expected.values((12, 10), 0.5).real[:6, :5], atol=1e-12)
    assert drift(result.enstrophy) < 1e-13


def test_a_cubic_term_in_three_dimensions_keeps_mass_and_momentum():
    (psi,) = msgen.fields("psi", coords=(x, y, z), complex=True)
    laplacian = sum(psi.diff(c, 2) for c in (x, y, z))
    model = msgen.Model.from_equations(sp.I * d(psi) + (laplacian + abs(psi) ** 2 * psi) * dt, [psi])
    shape = (4, 5, 6)
    start = rough((*shape, 2)) @ [1, 1j]
    problem = msgen.Problem({x: BOX, y: BOX, z: BOX}, shape, {psi: start}, t_end=0.05, dt=0.01)
    solver = msgen.generate(model, GALERKIN, msgen.Gauss(1))
    result = solver.run(problem)

    def force(field, _):
        return (
            field.diff(0, 2) + field.diff(1, 2) + field.diff(2, 2) + field * field * field.conjugate()
        ) * 1j

    expected = midpoint(Series.of(start, [LENGTH] * 3), force, 0.01, np.zeros(5))
    np.testing.assert_allclose(result.psi[0, -1], expected.values(shape), atol=1e-12)
    for name in ["mass", "momentum_x", "momentum_y", "momentum_z"]:
        assert drift(result[name]) < 1e-12


def test_white_noise_is_the_sum_of_the_kept_modes():
    increments = path(10, 0.01, channels=9)
    problem = msgen.Problem({x: BOX}, 9, {"u": rough(9)}, t_end=0.1, dt=0.01)
    result = solver_of(allen_cahn).run(problem, increments=increments)

    def force(u, rates):
        return u.diff(0, 2) * 0.1 - u * u * u + Series.of(rates / np.sqrt(LENGTH / 9), [LENGTH])

    expected = midpoint(Series.of(rough(9), [LENGTH]), force, 0.01, increments[0])
    np.testing.assert_allclose(result.u[0, -1], expected.values([9]).real, atol=1e-12)


@pytest.mark.parametrize("walls", [None, {"u": 0}, {allen_cahn().fields[0].diff(x): 0}])
def test_white_noise_fills_every_mode_of_an_even_grid(walls):
    """One short step from rest adds each point's own increment."""
    increments = path(1, 1e-9, channels=8)
    problem = msgen.Problem({x: BOX}, 8, {"u": 0}, t_end=1e-9, dt=1e-9)
    if walls is not None:
        problem = replace(problem, boundary=msgen.Dirichlet(walls))
    result = solver_of(allen_cahn).run(problem, increments=increments)
    np.testing.assert_allclose(result.u[0, -1], increments[0, 0] / np.sqrt(LENGTH / 8), rtol=1e-6)


def test_a_sweep_equals_its_single_runs():
    solver = solver_of(kdv)
    sweep = solver.run(kdv_problem(16, parameters={bend: np.array([0, 0.4])}), seed=3, shared_paths=True)
    for member, value in enumerate([0, 0.4]):
        single = solver.run(kdv_problem(16, parameters={bend: value}), seed=3)
        np.testing.assert_allclose(sweep.u[member], single.u[0], atol=1e-12)


def test_a_store_resumes_to_the_last_bit_and_not_on_the_plain_grid(tmp_path):
    class Stop(Exception):
        pass

    def stop(done, total):
        if 0 < done < total:
            raise Stop

    problem = kdv_problem(16, t_end=5)
    storing = {"seed": 1, "save_every": 100, "out": tmp_path / "run.zarr", "checkpoint_seconds": 0}
    with pytest.raises(Stop):
        solver_of(kdv).run(problem, progress=stop, **storing)
    with pytest.raises(InputError, match=r"dealias=True"):
        msgen.generate(kdv(), msgen.Fourier()).run(problem, resume=True, **storing)
    resumed = solver_of(kdv).run(problem, resume=True, **storing)
    np.testing.assert_array_equal(resumed.u, solver_of(kdv).run(problem, seed=1, save_every=100).u)


def test_a_written_solver_pads_by_itself(tmp_path):
    solver = solver_of(allen_cahn)
    written = runpy.run_path(str(solver.write(tmp_path)))
    increments = path(10, 0.01, channels=12)
    result = solver.run(msgen.Problem({x: BOX}, 12, {"u": rough(12)}, 0.1, 0.01), increments=increments)
    initial = np.zeros((len(written["COMPONENTS"]), 12))
    initial[0] = rough(12)
    white = {"white": np.full(12, (LENGTH / 12) ** -0.5)}
    states = solver._kernel.module.solve(initial, increments, [(0, LENGTH)], 0.01, modes=[white])
    np.testing.assert_allclose(states[0, -1, 0], result.u[0, -1], atol=1e-13)


def test_the_two_form_is_kept():
    file = msgen.load("kdv")
    report = msgen.generate(file.model, GALERKIN).verify_discrete(replace(file.problem, cells=32))
    assert 0 < report.residuals["2-form"] < 1e-12


def test_the_grid_converges_spectrally():
    solver = solver_of(kdv)
    problem = kdv_problem(16, initial={"u": sp.sin(x)})
    errors = solver.converge(replace(problem, cells=8), "cells", levels=3, members=2, seed=0).strong.errors
    assert errors[1] < errors[0] / 20
    assert errors[2] < errors[1] / 100


def test_split_is_refused_with_its_reason():
    with pytest.raises(InputError, match="couples the points"):
        msgen.generate(allen_cahn(), GALERKIN, msgen.Split())


@pytest.mark.parametrize("value", [1.5, "3/2", None, 1])
def test_dealias_is_true_or_false(value):
    with pytest.raises(InputError, match="True or False"):
        msgen.Fourier(dealias=value)


def test_a_drift_by_aliasing_names_its_remedy_which_works():
    start = sp.cos(x) * sp.cos(2 * y) + sp.sin(2 * x + y) / 2 + sp.cos(3 * x) / 2
    problem = msgen.Problem({x: BOX, y: BOX}, 12, {"omega": start}, t_end=8, dt=0.02)
    with pytest.warns(ConservationWarning, match=r"enstrophy.*Fourier\(dealias=True\)"):
        msgen.generate(euler(), msgen.Fourier()).run(problem, seed=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error", ConservationWarning)
        solver_of(euler).run(problem, seed=0)


def test_an_energy_is_reported_as_it_is_kept_although_a_constraint_has_a_coefficient():
    (u,) = msgen.fields("u")
    (m,) = msgen.fields("m")
    equations = [d(m) + u.diff(x) * dt, (2 + sp.cos(x)) * u - u.diff(x, 2) - m]
    model = msgen.Model.from_equations(equations, [m, u])
    problem = msgen.Problem({x: BOX}, 8, {m: rough(8)}, t_end=1, dt=0.05)
    result = msgen.generate(model, GALERKIN).run(problem, observables={"pairing": m * u})
    assert drift(result.pairing) < 1e-12


def test_a_term_that_is_no_polynomial_is_padded_for_as_a_cubic_one():
    file = msgen.load("sine_gordon")
    assert "Padding(products=((3, 0),)" in msgen.generate(file.model, GALERKIN).source
    assert file.model._needs_dealiasing() == []


def test_which_models_need_it():
    assert set(euler()._needs_dealiasing()) >= {"enstrophy"}
    assert msgen.load("kdv").model._needs_dealiasing() == ["momentum"]
    assert msgen.load("nls_transport").model._needs_dealiasing() == ["momentum"]
    assert msgen.load("maxwell_2d").model._needs_dealiasing() == []
    assert allen_cahn()._needs_dealiasing() == []


@pytest.mark.parametrize(
    ("name", "time", "dealias", "expected"),
    [
        ("kdv", None, True, "space=Fourier(dealias=True), time=Gauss(2)"),
        ("damped_nls", None, True, "space=Fourier(dealias=True), time=Gauss(2)"),  # its file has Split
        ("kdv", "gauss1", False, "space=Fourier(), time=Gauss(1)"),
    ],
)
def test_the_flag_makes_a_scheme_that_a_store_can_name(name, time, dealias, expected):
    file = msgen.load(name)
    assert repr(options.solver_of(file, None, time, False, dealias=dealias)).endswith(f"{expected}>")
    stored = options.with_schemes(file, expected)
    assert f"space={stored.space!r}, time={stored.time!r}" == expected
