"""msgen.solve reaches an accuracy, says how to repeat the run, or ends with the cause."""

import re
import runpy
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import sympy as sp
import xarray as xr

import msgen
from msgen import d, dt, dW, t, x
from msgen.accuracy.candidates import candidates
from msgen.cli import main

pytestmark = pytest.mark.filterwarnings("error::msgen.MsgenWarning")

CASES = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "accuracy_cases.py"))["CASES"]
(u,) = msgen.fields("u")
(psi,) = msgen.fields("psi", complex=True)
CIRCLE = {x: (0, 2 * sp.pi)}


def estimated(result):
    return float((result["step_error"] + result["grid_error"]).max())


def nls(start=None, box=20, t_end=1, **arguments):
    problem = msgen.Problem({x: (-box, box)}, initial={psi: start or sp.sech(x)}, t_end=t_end, **arguments)
    return CASES["nls_breather"]().model, problem


@pytest.mark.parametrize(
    ("name", "accuracy"),
    [
        ("nls_breather", 1e-3),
        ("sine_gordon_kink", 1e-3),
        ("kuramoto_sivashinsky", 1e-3),
        ("kdv_with_transport", 1e-6),
        ("driven_string_on_cells", 1e-3),
        ("navier_stokes_2d", 1e-3),
        ("nls_in_a_random_potential", 1e-3),
        ("nls_in_a_random_potential", 1e-6),
        ("duffing", 1e-6),
    ],
)
def test_the_accuracy_is_reached_and_the_estimate_is_true(name, accuracy):
    case = CASES[name]()
    result = msgen.solve(case.model, case.problem, accuracy, **case.options)
    true = case.true_error(result)
    assert true <= 2 * accuracy and estimated(result) <= accuracy
    assert 1 / 3 < estimated(result) / true < 3
    assert result.attrs["accuracy"] == accuracy and result.attrs["judged_by"] == "paths"


def test_the_printed_call_repeats_the_run(capsys):
    case = CASES["nls_in_a_random_potential"]()
    observables = {"c": sp.cos(x) * sp.Abs(psi) ** 2}
    result = msgen.solve(case.model, case.problem, 1e-5, members=11, save_every=7, observables=observables)
    names = {"msgen": msgen, "model": case.model, "problem": case.problem, "observables": observables}
    exec(capsys.readouterr().out, names)
    xr.testing.assert_allclose(names["result"], result, rtol=1e-9, atol=1e-14)
    assert np.ptp(result["mass"].values) < 1e-12


def test_a_large_run_takes_no_more_steps_than_it_needs():
    case = CASES["nls_in_a_random_potential"]()
    result = msgen.solve(case.model, case.problem, 1e-5, members=1000, seed=0, keep="statistics")
    assert 0.3e-5 < estimated(result) <= 1e-5


def test_the_scheme_keeps_the_structure_that_the_model_has():
    def first(name):
        chosen = candidates(CASES[name]().model, msgen.Fourier(), 1e-3)[0]
        return chosen.space, chosen.time

    assert first("euler_2d") == (msgen.Fourier(dealias=True), msgen.Gauss(2))
    assert first("navier_stokes_2d") == (msgen.Fourier(), msgen.Exponential())
    assert first("nls_in_a_random_potential") == (msgen.Fourier(), msgen.Split(area=True))


def test_what_the_problem_gives_is_kept():
    assert msgen.solve(*nls(cells=200)).sizes["x"] == 200
    assert msgen.solve(*nls(dt=0.004)).attrs["dt"] == 0.004
    points = np.linspace(-20, 20, 150, endpoint=False)
    model, problem = nls()
    result = msgen.solve(model, replace(problem, initial={psi: 1 / np.cosh(points)}))
    np.testing.assert_allclose(result["psi"][0, -1], np.exp(1j) / np.cosh(points), atol=2e-3)
    with pytest.raises(msgen.RunError, match="64 cells alone cause an error of .* leave cells out"):
        msgen.solve(*nls(cells=64))


def test_only_rough_data_excuse_the_given_cells_and_not_a_noise_that_is_too_fine_for_them():
    noise = msgen.wiener("B", modes=[sp.sin(7 * x)])
    model = msgen.Model.from_equations(d(u) - (u.diff(x, 2) / 50 - u**3) * dt - noise, [u])
    problem = msgen.Problem(CIRCLE, 16, {u: sp.sin(x)}, t_end=1)
    with pytest.raises(msgen.RunError, match="16 cells alone"):
        msgen.solve(model, problem, members=4, seed=0)
    with pytest.warns(msgen.NoiseWarning, match="rough on purpose"):
        msgen.solve(model, replace(problem, initial={u: lambda x, rng: rng.normal(size=x.shape)}), seed=0)


def test_the_step_divides_the_increments_and_is_that_of_a_replay():
    case = CASES["duffing"]()
    increments = case.options["increments"]
    result = msgen.solve(case.model, case.problem, 1e-4, increments=increments)
    assert increments.shape[1] % result.attrs["steps"] == 0
    np.testing.assert_allclose(result["W"][:, -1], increments.sum(axis=1), atol=1e-12)
    assert msgen.solve(case.model, case.problem, 1e-2, replay=result).attrs["dt"] == result.attrs["dt"]
    with pytest.raises(msgen.RunError, match="Give finer ones"):
        msgen.solve(case.model, case.problem, 1e-8, increments=increments.reshape(8, 20, -1, 1).sum(axis=2))


def test_a_velocity_has_the_accuracy_too_where_its_field_hides_the_error_of_phase():
    """A small wave of the sine-Gordon equation, at a turning point."""
    frequency = np.sqrt(17)
    problem = msgen.Problem(
        CIRCLE, initial={u: 1e-6 * sp.cos(4 * x), u.diff(t): 0}, t_end=8 * np.pi / frequency
    )
    result = msgen.solve(CASES["sine_gordon_kink"]().model, problem, 1e-6).isel(member=0, time=-1)
    wave = 1e-6 * np.cos(4 * result["x"])
    true = np.linalg.norm([result["u"] - wave, result["u_t"]]) / np.linalg.norm(wave)
    estimate = result["step_error_with_velocities"] + result["grid_error_with_velocities"]
    assert true < 2e-6 and 1 / 2 < estimate / true < 2 and result["step_error"] < true / 10


def test_a_velocity_that_is_too_rough_for_the_accuracy_is_only_warned_of():
    """A plucked string, against d'Alembert's solution."""

    def shape(place):
        place = (place + 1) % 2 - 1
        return np.sign(place) * np.minimum(abs(place) / 0.3, (1 - abs(place)) / 0.7)

    model = CASES["driven_string_on_cells"]().model
    initial = {u: sp.Piecewise((x / 0.3, x < 0.3), ((1 - x) / 0.7, True)), u.diff(t): 0}
    problem = msgen.Problem({x: (0, 1)}, initial=initial, t_end=0.37, boundary=msgen.Dirichlet({u: 0}))
    with pytest.warns(msgen.GridWarning, match="velocities converge too slowly"):
        result = msgen.solve(model, problem)
    points = result["x"].values
    exact = (shape(points - 0.37) + shape(points + 0.37)) / 2
    assert np.linalg.norm(result["u"][0, -1] - exact) < 2e-3 * np.linalg.norm(exact)


def test_a_step_that_starves_fast_modes_of_white_noise_is_not_chosen():
    """A warm condensate in a trap, whose edges are damped far faster than its integrals change."""
    dA, dB = msgen.wiener("A B", modes="white")
    drift = -(sp.I + sp.Rational(3, 10)) * (
        -psi.diff(x, 2) / 2 + (x**2 / 2 + sp.Abs(psi) ** 2 / 10 - 4) * psi
    )
    model = msgen.Model.from_equations(d(psi) - drift * dt - dA - sp.I * dB, [psi])
    problem = msgen.Problem({x: (-6, 6)}, 32, {psi: 0}, t_end=5)
    with pytest.warns(msgen.NoiseWarning) as caught:
        msgen.solve(
            model, problem, 1e-2, members=16, seed=1, observables={"n": msgen.profile(sp.Abs(psi) ** 2)}
        )
    (message,) = (str(warning.message) for warning in caught)
    assert "NAME_step_bias" in message and "Profiles and spectra were not judged" in message


def test_a_feature_that_two_grids_would_both_miss_is_resolved():
    result = msgen.solve(*nls(sp.sech(x) + sp.exp(-400 * (x - 5.03) ** 2) / 10, t_end=0.002))
    assert abs(result["psi"][0, 0]).sel(x=slice(4, 6)).max() > 0.09


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"box": 4}, "The box is too small"),
        ({"start": sp.exp(-sp.Abs(x - 1))}, r"a kink or a jump near x = (0\.9|1)"),
    ],
)
def test_rough_data_end_with_the_cause_and_an_error_that_can_be_had(arguments, cause):
    model, problem = nls(t_end=0.2, **arguments)
    with pytest.raises(msgen.RunError, match=cause) as caught:
        msgen.solve(model, problem, 1e-8)
    best = float(re.search(r"best error reached is (\S+),", str(caught.value))[1])
    assert 1e-8 < best < 0.02


@cache
def riccati():
    (a,) = msgen.fields("a", coords=())
    return msgen.Model.from_equations(d(a) - a**2 * dt, [a])


def test_a_blow_up_ends_with_its_time():
    with pytest.raises(msgen.RunError, match=r"blows up.* t = (0\.999|1)"):
        msgen.solve(riccati(), msgen.Problem(initial={"a": 1}, t_end=2))
    result = msgen.solve(riccati(), msgen.Problem(initial={"a": 1}, t_end=0.9))
    assert result["a"][0, -1] == pytest.approx(10, rel=2e-3)


def test_a_few_paths_that_touch_the_edge_of_a_root_do_not_hold_up_the_rest():
    """The process of Cox, Ingersoll and Ross, whose mean is 1 − 0.7 exp(−2t)."""
    (r,) = msgen.fields("r", coords=())
    model = msgen.Model.from_equations(d(r) - 2 * (1 - r) * dt - 1.8 * sp.sqrt(r) * dW, [r], ito=True)
    with pytest.warns(msgen.FailureWarning):
        result = msgen.solve(model, msgen.Problem(initial={r: 0.3}, t_end=2), 1e-2, members=400, seed=0)
    assert result.attrs["steps"] < 10**4 and estimated(result) <= 1e-2
    assert float(result["r"][:, -1].mean()) == pytest.approx(1 - 0.7 * np.exp(-4), abs=0.15)


def test_order_one_half_is_not_chased_without_bound():
    q, p = msgen.fields("q p", coords=())
    equations = [d(q) - p * dW, d(p) + q * msgen.wiener("V")]
    model = msgen.Model.from_equations(equations, [q, p])
    with pytest.raises(msgen.RunError, match=r"do not commute with each other.* order 0\.5"):
        msgen.solve(model, msgen.Problem(initial={q: 1, p: 1}, t_end=1), 1e-6, members=8, seed=0)


def test_chaos_is_named_and_judged_by_its_means():
    case = CASES["kuramoto_sivashinsky"]()
    with pytest.warns(msgen.StepWarning, match="chaotic"):
        result = msgen.solve(case.model, replace(case.problem, t_end=600), save_every=20)
    assert result.attrs["judged_by"] == "means"
    # The mean square on the attractor is about 1.7.
    assert 1.4 < (result["u"].sel(time=slice(100, None)) ** 2).mean() < 2.0


def test_white_noise_is_named_and_judged_by_its_means():
    equation = d(u) - (u.diff(x, 2) - u) * dt - msgen.wiener("B", modes="white")
    problem = msgen.Problem(CIRCLE, initial={u: 0}, t_end=0.25)
    observables = {"size": u**2, "slope": u.diff(x) ** 2}
    with pytest.warns(msgen.NoiseWarning, match="paths do not converge.* no limit: slope"):
        result = msgen.solve(
            msgen.Model.from_equations(equation, [u]), problem, members=1000, seed=0, observables=observables
        )
    rates = 1.0 + np.arange(-(10**5), 10**5) ** 2
    exact = ((1 - np.exp(-rates / 2)) / (2 * rates)).sum()
    assert abs(result["size_mean"][-1] - exact) < 3 * result["size_stderr"][-1]


def test_a_store_is_resumed_with_the_settings_that_were_chosen(tmp_path):
    case = CASES["nls_in_a_random_potential"]()
    options = {"members": 20, "out": tmp_path / "run.zarr", "checkpoint_seconds": 0}

    def press(done, total):
        if done > 0:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        msgen.solve(case.model, case.problem, 1e-5, seed=4, progress=press, **options)
    with pytest.raises(msgen.InputError, match="not begun by solve with accuracy=0.001"):
        msgen.solve(case.model, case.problem, resume=True, **options)
    resumed = msgen.solve(case.model, case.problem, 1e-5, resume=True, **options)
    expected = msgen.solve(case.model, case.problem, 1e-5, members=20, seed=4)
    xr.testing.assert_allclose(resumed, expected, rtol=1e-9, atol=1e-14)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"accuracy": 0}, "must lie between"),
        ({"accuracy": "1e-3"}, "must lie between"),
        ({"time": msgen.Split()}, "chooses the schemes itself"),
        ({"dt": 0.1}, "argument of the Problem"),
        ({"member": 3}, "no argument `member`"),
        ({"members": 0}, "members must be a whole number"),
        ({"keep": "all"}, "keep must be one of"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(msgen.InputError, match=message):
        msgen.solve(*nls(), **arguments)


def test_bad_problems_are_refused():
    model, problem = nls()
    for changes, message in [
        ({"t_end": None}, "has no t_end"),
        ({"initial": {u: t}}, "not a field of the model"),
        ({"initial": {psi: lambda x, rng: rng.normal(size=x.shape)}}, "Give cells"),
    ]:
        with pytest.raises(msgen.InputError, match=message):
            msgen.solve(model, replace(problem, **changes))


def test_the_command_line_prints_flags_that_repeat_the_run(tmp_path, capsys):
    def run(name, *flags):
        common = ["--t-end", "0.5", "--members", "3", "--no-plots", "--out", str(tmp_path / name)]
        with pytest.raises(SystemExit, match="0"):
            main(["run", "damped_nls", *common, *flags])
        return msgen.open_result(tmp_path / name).load()

    result = run("solved.nc", "--accuracy", "1e-4")
    assert estimated(result) <= 1e-4 and result.sizes["x"] < 512 and result.sizes["time"] > 50
    flags = re.search(r"in place of --accuracy: (.*)", capsys.readouterr().out)[1].split()
    xr.testing.assert_allclose(run("repeated.nc", *flags), result, rtol=1e-9, atol=1e-14)


def test_the_fast_waves_of_rough_data_go_to_a_scheme_that_turns_them_exactly():
    """A tent spreads under the free Schrödinger equation, whose modes Gauss(r) would have to resolve."""
    model = msgen.Model.from_equations([sp.I * psi.diff(t) + psi.diff(x, 2) / 2], [psi])
    tent = msgen.Problem({x: (-sp.pi, sp.pi)}, initial={psi: sp.pi - sp.Abs(x)}, t_end=1, dt=1 / 16)
    result = msgen.solve(model, tent, accuracy=1e-3)
    n = np.arange(1, 4000, 2)
    exact = np.pi / 2 + (4 / np.pi * np.exp(-0.5j * n**2) / n**2) @ np.cos(np.outer(n, result["x"].values))
    assert np.linalg.norm(result["psi"].values[0, -1] - exact) < 2e-3 * np.linalg.norm(exact)


def test_the_grid_holds_the_rare_rough_ones_among_random_starts():
    def bump(x, sharpness):
        return np.exp(sharpness * (np.cos(x) - 1))

    model = msgen.Model.from_equations([u.diff(t) + u.diff(x)], [u])
    initial = {u: lambda x, rng: bump(x, np.exp(1.3 * rng.normal()))}
    result = msgen.solve(model, msgen.Problem(CIRCLE, initial=initial, t_end=1), 1e-6, members=100, seed=3)
    points = result["x"].values
    sharpness = np.log(result["u"].values[:, 0, 1:2]) / (np.cos(points[1]) - 1)
    exact = bump(points - 1, sharpness)
    errors = np.linalg.norm(result["u"].values[:, -1] - exact, axis=1) / np.linalg.norm(exact, axis=1)
    assert np.sqrt(np.mean(errors**2)) < 2e-6
