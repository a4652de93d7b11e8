"""Runs of models whose fields depend on t alone, against exact solutions and SciPy."""

import dataclasses
import runpy
from functools import cache

import numpy as np
import pytest
import sympy as sp
import xarray as xr
from scipy.integrate import solve_ivp
from sympy import Abs, Eq, I, exp, sin

import msgen
from msgen import Exponential, Gauss, Model, Problem, Split, d, dt, dW, t

pytestmark = pytest.mark.filterwarnings("error::msgen.MsgenWarning")

q, p, u = msgen.fields("q p u", coords=())
sigma, gamma = sp.symbols("sigma gamma", real=True)
W = sp.Symbol("W")

KUBO = msgen.load("kubo")
PENDULUM = Model.from_equations(
    [Eq(d(q), p * dt), Eq(d(p), -(sin(q) + gamma * p) * dt + sigma * dW)], [q, p], {sigma: 0.5, gamma: 0.2}
)
SWING = Problem(initial={q: 1, p: 0}, t_end=2, dt=0.05)


@cache
def solver(model, time):
    return msgen.generate(model, time=time)


def along_path(rate, start, increments, step):
    """Return SciPy's solution on the piecewise linear path with these increments."""
    state = np.array(start, dtype=float)
    for increment in increments:
        solution = solve_ivp(rate, (0, step), state, args=(increment / step,), rtol=1e-11, atol=1e-12)
        state = solution.y[:, -1]
    return state


def test_kubo_follows_its_exact_solution_and_shows_no_space():
    problem = dataclasses.replace(KUBO.problem, t_end=2)
    result = solver(KUBO.model, Gauss(2)).run(problem, members=3000, seed=1, save_every=50)
    assert result["q"].dims == ("member", "time")
    assert set(result.dims) == {"member", "time", "noise"} and "weights" not in result
    assert result["error"].values.max() < 1e-5
    assert abs(result["energy"].values - 0.5).max() < 1e-14
    last = result["q"].values[:, -1]
    assert abs(last.mean() - np.exp(-0.16) * np.cos(2)) < 4 * last.std() / np.sqrt(3000)
    assert "space" not in result.attrs["scheme"]


@pytest.mark.parametrize("time", [Gauss(2, area=True), Split(area=True), Exponential(area=True)])
def test_the_pendulum_agrees_with_scipy_on_a_finer_path(time):
    increments = np.random.default_rng(0).normal(0, np.sqrt(0.05 / 8), (1, 320, 1))
    result = solver(PENDULUM, time).run(SWING, increments=increments)

    def rate(_, z, slope):
        return [z[1], -np.sin(z[0]) - 0.2 * z[1] + 0.5 * slope]

    expected = along_path(rate, [1, 0], increments.ravel(), 0.05 / 8)
    assert np.allclose([result["q"][0, -1], result["p"][0, -1]], expected, rtol=0, atol=2e-4)


def test_areas_give_split_its_order():
    study = solver(PENDULUM, Split(area=True)).converge(SWING, levels=3, members=200, seed=0)
    assert study.strong.order > 1.7
    assert "cells" not in str(study)
    with pytest.raises(msgen.InputError, match="no cells"):
        solver(PENDULUM, Split(area=True)).converge(SWING, refine="cells")


def test_the_exponential_step_has_order_four_and_takes_a_noise_that_multiplies():
    model = Model.from_equations(Eq(d(u), (u - u**2) * dt + sigma * u * dW), [u], {sigma: 0})
    problem = Problem(initial={u: 0.1}, t_end=4, dt=0.4)
    runs = [solver(model, Exponential()).run(dataclasses.replace(problem, dt=h)) for h in (0.2, 0.1)]
    coarse, fine = (run["u"].values[0, -1] - 1 / (1 + 9 * np.exp(-4)) for run in runs)
    assert 13 < coarse / fine < 19

    increments = np.random.default_rng(0).normal(0, 0.1, (1, 400, 1))
    noisy = dataclasses.replace(problem, dt=0.01, parameters={sigma: 0.3})
    expected = along_path(lambda _, z, slope: z - z**2 + 0.3 * z * slope, [0.1], increments.ravel(), 0.01)
    assert (
        abs(solver(model, Exponential()).run(noisy, increments=increments)["u"].values[0, -1] - expected)
        < 1e-6
    )


def test_geometric_brownian_motion_in_itos_sense():
    model = Model.from_equations(
        Eq(d(u), gamma * u * dt + sigma * u * dW), [u], {gamma: 1, sigma: 0.5}, ito=True
    )
    exact = {u: exp((gamma - sigma**2 / 2) * t + sigma * W)}
    result = solver(model, Split()).run(
        Problem(initial={u: 1}, t_end=1, dt=0.1, exact=exact), members=9, seed=0
    )
    assert result["error"].values.max() < 1e-14


@pytest.mark.parametrize("time", [Gauss(1), Exponential(), Exponential(area=True)])
def test_a_stiff_ornstein_uhlenbeck_process_has_its_variance(time):
    model = Model.from_equations(Eq(d(u), -gamma * u * dt + sigma * dW), [u], {gamma: 1, sigma: 1})
    problem = Problem(initial={u: 0}, t_end=10, dt=0.1, parameters={gamma: [1, 100]})
    result = solver(model, time).run(problem, repeats=4000, seed=0, observables={"square": u**2})
    misfit = result["square_mean"].values[:, -1] - [1 / 2, 1 / 200]
    assert (abs(misfit) < 4 * result["square_stderr"].values[:, -1]).all()


def test_a_damped_complex_amplitude_decays_exactly():
    (a,) = msgen.fields("a", coords=(), complex=True)
    model = Model.from_equations(
        Eq(d(a), (I * Abs(a) ** 2 - gamma) * a * dt + I * a * dW / 3), [a], {gamma: 0.3}
    )
    intensity = 4 * exp(-2 * gamma * t)
    exact = {a: 2 * exp(-gamma * t + I * (4 - intensity) / (2 * gamma) + I * W / 3)}
    problem = Problem(initial={a: 2}, t_end=1, dt=0.01, exact=exact)
    result = solver(model, Gauss(2)).run(problem, members=3, seed=0)
    assert result["error"].values.max() < 1e-6
    assert np.allclose(result["mass"].values[:, -1], 4 * np.exp(-0.6), rtol=1e-13, atol=0)
    assert solver(model, Gauss(2)).verify_discrete(problem).ok


def test_a_constraint_holds_a_bead_on_its_circle():
    X, Y, U, V, tension = msgen.fields("X Y U V tension", coords=())
    H = (U**2 + V**2) / 2 + Y + tension * (X**2 + Y**2 - 1)
    model = Model(U * d(X) + V * d(Y) - H * dt, [X, Y, U, V, tension])
    problem = Problem(initial={X: sin(1), Y: -sp.cos(1), U: 0, V: 0}, t_end=1, dt=0.005)
    result = solver(model, Gauss(1)).run(problem)
    angle, _ = along_path(lambda _, z, slope: [z[1], -np.sin(z[0])], [1, 0], [0.0], 1)
    assert abs(result["X"].values[0, -1] - np.sin(angle)) < 1e-4


def test_a_mass_that_depends_on_the_position_and_a_table_in_time():
    times = np.linspace(0, 1, 200)
    drive = msgen.tabulated({t: times}, np.cos(times))
    model = Model(((1 + q**2) * q.diff(t) ** 2 / 2 - q**2 + drive * q) * dt, [q])
    result = solver(model, Gauss(2)).run(Problem(initial={q: 1, q.diff(t): 0.5}, t_end=1, dt=0.02))

    def rate(time, z, _):
        return [z[1], (np.cos(time) - 2 * z[0] - z[0] * z[1] ** 2) / (1 + z[0] ** 2)]

    assert abs(result["q"].values[0, -1] - along_path(rate, [1, 0.5], [0.0], 1)[0]) < 1e-7


@pytest.mark.parametrize("time", [Gauss(2, area=True), Split(area=True)])
def test_the_steps_are_symplectic(time):
    problem = dataclasses.replace(SWING, parameters={gamma: 0})
    report = solver(PENDULUM, time).verify_discrete(problem)
    assert report.ok and "space" not in str(report)


@pytest.mark.parametrize("time", [Gauss(2, area=True), Split(area=True)])
def test_a_member_does_not_depend_on_its_company(time):
    run = solver(PENDULUM, time).run
    starts = np.linspace(0, 3, 2100)
    frictions = np.linspace(0, 100, 2100)  # the last are stiff
    short = dataclasses.replace(SWING, t_end=0.2)
    swept = run(dataclasses.replace(short, initial={q: starts, p: 0}, parameters={gamma: frictions}), seed=3)
    for row in (5, 2099):
        problem = dataclasses.replace(
            short, initial={q: starts[row], p: 0}, parameters={gamma: frictions[row]}
        )
        alone = run(problem, replay=swept.isel(member=[row]))
        assert np.allclose(alone["p"].values[0], swept["p"].values[row], rtol=1e-13, atol=0)


def test_random_starts_stores_and_continued_runs(tmp_path):
    run = solver(PENDULUM, Split(area=True)).run
    problem = dataclasses.replace(SWING, initial={q: lambda rng: rng.normal(), p: 0})
    whole = run(problem, members=50, seed=2, save_every=20)
    assert 0.7 < whole["q"].values[:, 0].std() < 1.3

    run(problem, members=50, seed=2, save_every=20, out=tmp_path / "run.nc")
    with msgen.open_result(tmp_path / "run.nc") as stored:
        xr.testing.assert_equal(stored["q"], whole["q"])
    middle = whole.sel(time=1)
    later = dataclasses.replace(SWING, t_start=1, initial={q: middle["q"], p: middle["p"]})
    assert np.allclose(run(later, seed=2)["q"].values[:, -1], whole["q"].values[:, -1], rtol=0, atol=1e-13)

    pytest.importorskip("zarr")

    def interrupt(done, total):
        if done:
            raise KeyboardInterrupt

    options = {"members": 50, "seed": 2, "save_every": 20, "out": tmp_path / "run.zarr"}
    with pytest.raises(KeyboardInterrupt):
        run(problem, **options, checkpoint_seconds=0, progress=interrupt)
    xr.testing.assert_equal(run(problem, **options, resume=True)["q"], whole["q"])


def test_a_member_that_blows_up_fails_alone():
    model = Model.from_equations(Eq(d(u), u**2 * dt), [u])
    with pytest.warns(msgen.MsgenWarning, match="1 of 2 members failed.*blows up"):
        result = solver(model, Gauss(1)).run(Problem(initial={u: [0.1, 1]}, t_end=2, dt=0.01))
    assert abs(result["u"].values[0, -1] - 0.125) < 1e-6
    assert 90 < result["status"].values[1] <= 100 and np.isnan(result["u"].values[1, -1])


@pytest.mark.parametrize("time", [Split(), Gauss(1), Exponential()])
def test_a_member_that_leaps_over_a_pole_fails(time):
    model = Model.from_equations(Eq(d(u), (1 / u - 1) * dt + dW), [u])
    problem = Problem(initial={u: 0.3}, t_end=1, dt=0.05)
    with pytest.warns(msgen.FailureWarning):
        result = solver(model, time).run(problem, members=1000, seed=0, save_every=1)
    assert np.nanmin(result["u"].values) > 0


def test_a_divisor_that_cancels_may_be_crossed():
    model = Model.from_equations(Eq(d(u), -sin(u) / u * dt), [u])
    assert (
        solver(model, Exponential()).run(Problem(initial={u: 0.33}, t_end=1, dt=0.1))["u"].values[0, -1] < 0
    )


def test_a_decay_to_round_off_is_no_failure():
    model = Model.from_equations(Eq(d(u), (1 - exp(u)) * dt), [u])
    result = solver(model, Gauss(1)).run(Problem(initial={u: np.linspace(-1, 1, 50)}, t_end=90, dt=1.5))
    assert abs(result["u"].values[:, -1]).max() < 1e-14


def test_a_written_solver_stands_alone(tmp_path):
    written = runpy.run_path(str(solver(KUBO.model, Gauss(2)).write(tmp_path)))
    increments = np.random.default_rng(0).normal(0, 0.1, (3, 100, 1))
    states = written["solve"]([1, 0], increments, 0.01)
    assert np.allclose(states[:, -1, 0], np.cos(1 + 0.4 * increments.sum(axis=(1, 2))), rtol=0, atol=1e-6)


def test_figures_have_time_along_their_axes():
    result = solver(KUBO.model, Gauss(2)).run(KUBO.problem, members=4, seed=0, save_every=100)
    figures = msgen.plot(result)
    assert [axes.get_ylabel() for axes in figures["solution"].axes] == ["q", "p"]
    assert {"q", "p"} <= {axes.get_ylabel() for axes in figures["ensemble"].axes}
    assert {axes.get_xlabel() for figure in figures.values() for axes in figure.axes} == {"t"}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"domain": {msgen.x: (0, 1)}}, "has a domain"),
        ({"boundary": msgen.Dirichlet({q: 0})}, "has a boundary"),
        ({"initial": {q: np.zeros((2, 2)), p: 0}}, "a number for each member"),
        ({"initial": {q: np.nan, p: 0}}, "finite number"),
    ],
)
def test_what_needs_space_is_refused(changes, words):
    with pytest.raises(msgen.InputError, match=words):
        solver(KUBO.model, Gauss(2)).run(dataclasses.replace(SWING, **changes))


def test_a_scheme_in_the_place_of_space_is_refused():
    with pytest.raises(msgen.InputError, match=r"time=Gauss\(2\)"):
        msgen.generate(KUBO.model, Gauss(2))
