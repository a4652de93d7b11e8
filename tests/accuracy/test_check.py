"""run(check=True) estimates the errors of a run, and changes nothing else in it."""

import warnings
from dataclasses import replace
from functools import cache

import ensembles
import numpy as np
import pytest
import sympy as sp
import xarray as xr

import msgen
from msgen import d, dt, dW, t, x
from msgen.cli import main
from msgen.runtime.convergence.check import _unseen_spread
from msgen.runtime.ensemble.bridge import halved
from msgen.runtime.ensemble.members import Ensemble
from msgen.runtime.ensemble.noise import Paths, coarsen
from msgen.runtime.ensemble.statistics import Moments

pytestmark = pytest.mark.filterwarnings("ignore::msgen.MsgenWarning")

(u,) = msgen.fields("u")
b, nu, W = sp.symbols("b nu W", real=True)
CIRCLE = {x: (0, 2 * sp.pi)}


@cache
def wandering():
    """du + uₓ (dt + b ∘ dW) = ν uₓₓ dt, by the midpoint rule."""
    equation = d(u) + u.diff(x) * (dt + b * dW) - nu * u.diff(x, 2) * dt
    return msgen.generate(msgen.Model.from_equations(equation, [u], {b: 0.3, nu: 0}), msgen.Fourier())


def bump(position):
    return sp.exp(2 * sp.cos(position))


def travelling(cells=32, step=0.02, start=None, **changes):
    initial = {u: bump(x) if start is None else start}
    return msgen.Problem(CIRCLE, cells, initial, 1, step, exact={u: bump(x - t - b * W)}, **changes)


def true_error(result):
    return np.sqrt((result["error"] ** 2).mean("member"))


def assert_near(estimate, truth, factor=2):
    ratio = np.asarray(estimate / truth)
    assert (ratio > 1 / factor).all() and (ratio < factor).all(), ratio


@pytest.mark.parametrize("area", [False, True])
def test_a_bridged_path_is_brownian_and_adds_up_to_the_path_of_the_run(area):
    members = Ensemble(Paths(2, 0.5, seed=1, area=area), range(50), range(50))
    quarters = halved(halved(members))
    increments, areas = quarters.draw(0, 400)
    whole, whole_areas = coarsen(increments, areas, 4)
    np.testing.assert_allclose(whole, members.draw(0, 100)[0], atol=1e-14)
    np.testing.assert_array_equal(quarters.only([7]).draw(5, 11)[0], increments[[7], 5:11])
    parts = [increments.reshape(50, 100, 4, 2) / 0.125**0.5]
    if area:
        np.testing.assert_allclose(whole_areas, members.draw(0, 100)[1], atol=1e-14)
        parts.append(areas.reshape(50, 100, 4, 2) / (0.125 / 12) ** 0.5)
    normals = np.concatenate(parts, axis=2).swapaxes(2, 3).reshape(10_000, -1)
    np.testing.assert_allclose(np.cov(normals.T), np.eye(normals.shape[1]), atol=0.05)


def test_the_step_and_the_grid_are_told_apart():
    long_step = wandering().run(travelling(32, 0.02), members=40, seed=0, save_every=25, check=True)
    assert long_step["step_error"].dims == long_step["grid_error"].dims == ("time",)
    assert_near(long_step["step_error"][1:], true_error(long_step)[1:])
    assert long_step["step_error"][0] == 0 and long_step["grid_error"].max() < 1e-10

    few_cells = wandering().run(travelling(9, 0.001), members=40, seed=0, check=True)
    assert_near(few_cells["grid_error"][-1], true_error(few_cells)[-1])
    assert few_cells["step_error"][-1] < few_cells["grid_error"][-1] / 10


def test_the_result_is_otherwise_the_same_to_the_bit():
    options = {"members": 11, "seed": 2, "save_every": 7}
    plain = ensembles.run(**options)
    checked = ensembles.run(check=True, **options)
    xr.testing.assert_identical(checked[list(plain.data_vars)], plain)
    assert_near((checked["step_error"] + checked["grid_error"])[1:], true_error(checked)[1:])
    for keep in ("integrals", "statistics"):
        lean = ensembles.run(check=True, keep=keep, threads=2, **options)
        names = ["step_error", "grid_error", "overlap_bias", "mass_bias"]
        xr.testing.assert_equal(lean[names], checked[names])


def test_the_bias_of_a_mean_is_that_against_the_exact_solution():
    """With u = sin(x − t − bW), ∫u cos x is −π sin(t + bW)."""
    problem = msgen.Problem(CIRCLE, 8, {u: sp.sin(x)}, 3, 0.25, parameters={b: 0.05})
    result = wandering().run(problem, members=64, seed=0, observables={"c": u * sp.cos(x)}, check=True)
    exact = -np.pi * np.sin(3 + 0.05 * result["W"][:, -1, 0]).mean()
    assert_near(result["c_bias"][-1], result["c_mean"][-1] - exact)
    assert 0 < result["c_bias_stderr"][-1] < abs(result["c_bias"][-1]) / 3


@pytest.mark.parametrize("finer", [1, 3, 8])
def test_given_increments_and_their_replay_are_checked(finer):
    increments = np.random.default_rng(0).normal(0, (0.02 / finer) ** 0.5, (12, 50 * finer, 1))
    result = wandering().run(travelling(), increments=increments, check=True)
    assert_near(result["step_error"][-1], true_error(result)[-1])
    again = wandering().run(travelling(), replay=result.isel(member=slice(2, None)), check=True)
    assert_near(again["step_error"][-1], true_error(again)[-1])


def test_a_path_that_is_no_brownian_motion_is_not_roughened():
    result = wandering().run(travelling(), increments=np.zeros((1, 50, 1)), check=True)
    assert_near(result["step_error"][-1], true_error(result)[-1], 1.6)


def test_a_truncated_path_is_checked_as_it_was_used():
    problem = msgen.Problem(CIRCLE, 8, {u: sp.sin(x)}, 2, 0.5, exact={u: sp.sin(x - t - b * W)})
    result = wandering().run(problem, members=8, seed=0, truncate=1, check=True)
    assert_near(result["step_error"][-1], true_error(result)[-1])


def test_a_sweep_is_checked_over_its_whole_range():
    problem = travelling(parameters={b: [0.2, 0.6, 0.0]})
    result = wandering().run(problem, repeats=20, seed=0, observables={"c": u * sp.cos(x)}, check=True)
    assert_near(result["step_error"][-1], true_error(result)[-1])
    assert result["c_bias"].dims == result["c_mean"].dims and np.isfinite(result["c_bias"]).all()
    assert result["c_bias_stderr"][2, -1] < 1e-12 < result["c_bias_stderr"][1, -1]


def _points(cells):
    return 2 * np.pi * np.arange(cells) / cells


def _smoothed_noise(x, rng):
    return np.fft.irfft(np.fft.rfft(rng.normal(size=x.size))[:4], x.size)


RESOLVED_STARTS = {
    "an array": np.sin(_points(16)),
    "an array for each member": np.sin(_points(16) + np.arange(3)[:, None]),
    "a function of one grid": lambda x: np.sin(_points(16)),
    "random coefficients": lambda x, rng: rng.normal() * np.sin(x + rng.normal()),
    "a draw for each point": _smoothed_noise,
}


@pytest.mark.parametrize("name", RESOLVED_STARTS)
def test_a_start_that_the_grid_resolves_has_no_grid_error(name):
    problem = msgen.Problem(CIRCLE, 16, {u: RESOLVED_STARTS[name]}, 1, 0.05)
    result = wandering().run(problem, members=3, seed=0, check=True)
    assert result["grid_error"][-1] < 1e-12 and result["step_error"][-1] > 1e-4


def test_a_random_start_is_sampled_afresh_on_the_finer_grid():
    def start(x, rng):
        return np.exp(2 * np.cos(x - rng.uniform(0, 1e-3)))

    result = wandering().run(travelling(9, 0.002, start), members=8, seed=0, check=True)
    assert_near(result["grid_error"][-1], true_error(result)[-1])


def test_white_noise_has_the_bias_of_the_modes_that_the_grid_lacks():
    """For du = (uₓₓ − u) dt + dW, E∫u² is the sum of (1 − exp(−2λt))/(2λ) over λ = 1 + k²."""
    equation = d(u) - (u.diff(x, 2) - u) * dt - msgen.wiener("B", modes="white")
    solver = msgen.generate(msgen.Model.from_equations(equation, [u]), msgen.Fourier(), msgen.Split())
    problem = msgen.Problem(CIRCLE, 16, {u: 0}, 0.25, 1 / 512)
    result = solver.run(
        problem, members=2000, seed=0, observables={"size": u**2}, keep="statistics", check=True
    )
    rates = 1.0 + np.arange(-(10**5), 10**5) ** 2
    exact = ((1 - np.exp(-rates / 2)) / (2 * rates)).sum()
    assert_near(result["size_bias"][-1], result["size_mean"][-1] - exact)
    assert abs(result["size_step_bias"][-1]) < abs(result["size_grid_bias"][-1]) / 5
    np.testing.assert_allclose(result["size_step_bias"] + result["size_grid_bias"], result["size_bias"])
    assert_near(result["grid_error"][-1], np.sqrt((1 / (2 * rates[rates > 64])).sum() / exact))


def test_the_error_of_a_steps_own_substeps_is_seen():
    """Split follows a′ = a² in substeps, which a shorter step alone would leave as they are."""
    (a,) = msgen.fields("a", coords=())
    solver = msgen.generate(msgen.Model.from_equations(d(a) - a**2 * dt, [a]), time=msgen.Split())
    for step in (0.45, 0.036, 0.009):
        problem = msgen.Problem(initial={a: 1}, t_end=0.9, dt=step, exact={a: 1 / (1 - t)})
        result = solver.run(problem, check=True)
        assert_near(result["step_error"][-1], true_error(result)[-1])


def test_the_error_of_a_loose_tolerance_is_seen():
    result = ensembles.run(ensembles.problem(cells=301, dt=0.002), seed=0, tolerance=1e-2, check=True)
    assert_near((result["step_error"] + result["grid_error"])[-1], true_error(result)[-1])


def test_a_member_that_fails_is_left_out():
    result = ensembles.run(increments=ensembles.increments(4, [(1, 14)]), check=True)
    assert result["status"][1] == 14
    assert_near((result["step_error"] + result["grid_error"])[-1], true_error(result)[-1])


def test_an_estimate_that_has_saturated_says_so():
    with pytest.warns(msgen.StepWarning, match="step_error passes 30%"):
        wandering().run(replace(travelling(step=0.5), t_end=20), members=4, seed=0, check=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        wandering().run(travelling(), members=4, seed=0, check=True)


def test_a_store_is_checked_when_it_is_finished_or_later(tmp_path):
    options = {
        "members": 11,
        "seed": 2,
        "save_every": 5,
        "observables": {"a\\b": ensembles.ring().model.fields[0]},
    }
    expected = ensembles.run(check=True, **options)
    ensembles.interrupt(0.1, out=tmp_path / "cut.zarr", check=True, **options)
    ensembles.run(out=tmp_path / "plain.zarr", **options)
    for name in ("cut.zarr", "plain.zarr"):
        ensembles.assert_same(
            ensembles.run(out=tmp_path / name, resume=True, check=True, **options), expected
        )
        ensembles.assert_same(msgen.open_result(tmp_path / name), expected)


def test_progress_counts_the_check_too():
    calls = []
    ensembles.run(members=9, seed=0, check=True, progress=lambda done, total: calls.append((done, total)))
    done, totals = zip(*calls, strict=True)
    assert list(done) == sorted(done) and set(totals) == {done[-1]} and done[-1] > 9 * 20


def test_the_names_of_a_check_give_way_to_the_users():
    result = wandering().run(
        travelling(), seed=0, observables={"step_error": u, "c": u, "c_bias": u}, check=True
    )
    assert result["step_error"].dims == result["c_bias"].dims == ("member", "time")
    assert result["step_error_"].dims == result["c_bias_"].dims == ("time",)


def test_the_command_line_and_the_figures_show_the_check(tmp_path, capsys):
    out = tmp_path / "ring.nc"
    with pytest.raises(SystemExit, match="0"):
        main(["run", str(ensembles.RING), "--check", "--members", "4", "--out", str(out)])
    text = capsys.readouterr().out
    with msgen.open_result(out) as result:
        for value in (result["step_error"], result["grid_error"], true_error(result)):
            assert f"{float(value[-1]):.2e}" in text
        assert f"{float(result['overlap_bias'][-1]):.1e}" in text
        axes = msgen.plot(result.isel(member=1))["accuracy"].axes[0]
        np.testing.assert_array_equal(axes.lines[0].get_ydata()[1:], result["step_error"][1:])
    assert (tmp_path / "ring-accuracy.png").exists()


def test_the_standard_error_of_a_bias_grows_with_a_tail_that_the_checked_members_miss():
    checked = Moments.of(np.array([[1.0], [2.0], [3.0]]))
    assert _unseen_spread(checked, Moments.of(np.array([[-8.0], [2.0], [12.0]]))) == pytest.approx(10)
    assert _unseen_spread(checked, Moments.of(np.array([[1.9], [2.0], [2.1]]))) == 1
