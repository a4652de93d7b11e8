import json
import sys
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
import sympy as sp
import xarray as xr
from ensembles import assert_same, increments, problem, ring, run, solver
from scipy import stats

import msgen
from msgen import InputError, x
from msgen.runtime import machine


def test_a_result_has_the_documented_form():
    result = run(members=3, seed=7, save_every=10)
    assert {result[name].dims for name in "pqvw"} == {("member", "time", "x")}
    assert {result[name].dims for name in ("mass", "momentum", "overlap", "error")} == {("member", "time")}
    assert result["W"].dims == ("member", "time", "noise")
    assert result["status"].values.tolist() == [0, 0, 0]
    np.testing.assert_allclose(result["x"], (np.arange(15) + 0.5) * 2 * np.pi / 15)
    np.testing.assert_allclose(result["weights"].sum(), 2 * np.pi)
    assert json.loads(result.attrs["parameters"]) == {"sigma": 0.5}
    assert result.attrs["scheme"] == "space=Gauss(1), time=Gauss(1)"
    assert (result.attrs["seed"], result.attrs["format_version"]) == (7, 1)
    assert (result.attrs["action"], result.attrs["version"]) == (str(ring().model.action), msgen.__version__)


@pytest.mark.parametrize(
    ("save_every", "times"),
    [(7, [0, 0.07, 0.14, 0.2]), (19, [0, 0.19, 0.2]), (500, [0, 0.2]), (None, [0, 0.2])],
)
def test_the_first_and_the_last_state_are_always_saved(save_every, times):
    result, every = run(members=2, seed=0, save_every=save_every), run(members=2, seed=0, save_every=1)
    assert result["time"].values.tolist() == times
    assert_same(result, every.sel(time=times), tolerance=0)


@pytest.mark.parametrize(("members", "threads"), [(1, 1), (5, 2), (11, 1), (19, 3)])
def test_a_seed_gives_a_member_one_path_whatever_the_members_and_threads(members, threads):
    result = run(members=members, seed=4, save_every=5, threads=threads)
    expected = run(members=19, seed=4, save_every=5, threads=1).isel(member=slice(members))
    assert np.array_equal(result["W"], expected["W"])
    np.testing.assert_allclose(result["p"], expected["p"], rtol=0, atol=1e-13)
    assert len(np.unique(result["W"][:, -1])) == members


def test_a_run_without_a_seed_records_the_one_it_drew():
    first, second = run(members=2), run(members=2)
    assert not np.allclose(first["W"], second["W"])
    assert_same(run(members=2, seed=first.attrs["seed"]), first, tolerance=0)


def test_the_saved_path_is_the_one_that_drove_the_solution():
    given = increments(3)
    result = run(problem(cells=101), increments=given, save_every=1)
    np.testing.assert_allclose(result["W"][:, 1:], given.cumsum(axis=1), atol=1e-15)
    exact = np.cos(result["x"] + result["time"] + 0.5 * result["W"].sel(noise="W"))
    assert abs(result["p"] - exact).max() < 2e-3


@pytest.mark.parametrize("source", [{"members": 5, "seed": 2**70}, {"increments": increments(5)}])
@pytest.mark.parametrize("name", ["run.nc", "run.zarr"])
def test_saved_paths_are_replayed(tmp_path, source, name):
    first = run(**source, save_every=8, truncate=1, out=tmp_path / name)
    assert_same(run(replay=tmp_path / name, save_every=8), first)
    chosen = run(replay=first.sel(member=[3, 1]), save_every=8)
    assert chosen["member"].values.tolist() == [3, 1]
    np.testing.assert_allclose(chosen["p"], first["p"].sel(member=[3, 1]), rtol=0, atol=1e-13)
    finer = run(problem(cells=31), replay=first.sel(member=4), save_every=8)
    assert np.array_equal(finer["W"][0], first["W"][4])


def test_paths_that_cannot_be_replayed_are_refused():
    result = run(members=2, seed=0)
    with pytest.raises(InputError, match="dt = 0.01.*dt = 0.02"):
        run(problem(dt=0.02), replay=result)
    with pytest.raises(InputError, match="does not give the saved W of member 5"):
        run(replay=result.assign_coords(member=[0, 5]))
    with pytest.raises(InputError, match="20 steps, but this run has 40"):
        run(problem(t_end=0.4), replay=run(increments=increments(1)))
    with pytest.raises(InputError, match="leave out seed"):
        run(replay=result, seed=1)
    with pytest.raises(InputError, match="not a result of msgen"):
        run(replay=xr.Dataset())


def test_a_truncated_run_uses_and_records_the_clipped_path():
    given, bound = 4 * increments(2), np.sqrt(2 * abs(np.log(0.01)) * 0.01)
    assert (abs(given) > bound).any()
    result = run(increments=given, truncate=1, save_every=1)
    assert_same(result, run(increments=given.clip(-bound, bound), save_every=1))
    assert result.attrs["truncate"] == 1


def test_an_observable_is_integrated_and_averaged_with_its_standard_error():
    p = ring().model.fields[0]
    result = run(members=19, seed=0, save_every=5, observables={"moment": x * p**3, "length": 1})
    expected = (result["p"] ** 3 * result["x"] * result["weights"]).sum("x")
    np.testing.assert_allclose(result["moment"], expected, atol=1e-13)
    np.testing.assert_allclose(result["moment_mean"], expected.mean("member"), atol=1e-13)
    np.testing.assert_allclose(result["moment_stderr"][1:], stats.sem(expected[:, 1:]), rtol=1e-10)
    np.testing.assert_allclose(result["length"], 2 * np.pi)


def test_the_mean_of_a_large_ensemble_meets_its_formula_within_the_error_bar():
    """The overlap is 2π cos(t + σW), whose mean is 2π cos t exp(−σ²t/2)."""
    result = run(problem(cells=45), members=2000, seed=0, keep="statistics").isel(time=-1)
    gap = result["overlap_mean"] - 2 * np.pi * np.cos(0.2) * np.exp(-0.025)
    assert abs(gap) < 3 * result["overlap_stderr"] < 0.03


@pytest.mark.parametrize("density", ["p**2", sp.Symbol("unknown"), sp.I * x])
def test_a_bad_observable_is_named(density):
    with pytest.raises(InputError, match="observable 'bad'"):
        run(observables={"bad": density})


def test_keeping_less_changes_no_statistic():
    options = {"members": 19, "seed": 0, "save_every": 5}
    full, integrals, bare = (run(**options, keep=keep) for keep in ("fields", "integrals", "statistics"))
    assert "p" not in integrals
    assert np.array_equal(integrals["overlap"], full["overlap"])
    assert [name for name in bare.data_vars if "member" in bare[name].dims] == ["status"]
    assert np.array_equal(bare["overlap_stderr"], full["overlap_stderr"])
    np.testing.assert_allclose(bare["p_mean"], full["p"].mean("member"), atol=1e-14)
    np.testing.assert_allclose(bare["p_stderr"], full["p"].std("member", ddof=1) / np.sqrt(19), atol=1e-14)


def test_statistics_alone_take_memory_that_does_not_grow_with_the_members():
    def peak(members, keep):
        tracemalloc.start()
        run(problem(cells=201, t_end=0.02), members=members, seed=0, save_every=1, threads=1, keep=keep)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(1, "statistics")
    assert peak(1000, "statistics") < 1.3 * peak(100, "statistics")
    assert peak(300, "fields") > 2 * peak(30, "fields")


@pytest.mark.parametrize("keep", ["fields", "statistics"])
def test_a_failed_member_is_reported_with_its_step_and_never_averaged_in(keep):
    with pytest.warns(
        msgen.FailureWarning, match="2 of 11 members failed: member 2 at step 13, member 9 at step 1"
    ):
        result = run(increments=increments(11, failing=[(2, 13), (9, 1)]), save_every=4, keep=keep)
    good = [0, 1, 3, 4, 5, 6, 7, 8, 10]
    healthy = run(increments=increments(11), save_every=4)
    assert result["status"].values.tolist() == [0, 0, 13, 0, 0, 0, 0, 0, 0, 1, 0]
    assert result.attrs["averaged"] == 9
    np.testing.assert_allclose(result["overlap_mean"], healthy["overlap"][good].mean("member"), atol=1e-12)
    np.testing.assert_allclose(result["overlap_stderr"][1:], stats.sem(healthy["overlap"][good, 1:]))
    if keep == "fields":
        np.testing.assert_allclose(result["p"][good], healthy["p"][good], atol=1e-12)
        np.testing.assert_allclose(result["p"][2, :4], healthy["p"][2, :4], atol=1e-12)
        assert (
            result[["p", "v", "mass", "error"]].isel(member=2, time=slice(4, None)).isnull().to_array().all()
        )


def test_when_every_member_fails_the_means_are_nan():
    with pytest.warns(msgen.FailureWarning, match="1 of 1 members failed"):
        result = run(increments=increments(1, failing=[(0, 20)]))
    assert result["mass_mean"].isnull().all()


def test_a_run_sees_data_that_changed_since_the_last():
    values, height = np.ones(15), [1.0]
    for case in (
        problem(initial={"p": values, "q": 0}),
        problem(initial={"p": lambda x: height[0] + 0 * x, "q": 0}),
    ):
        values[:] = height[0] = 1
        before = run(case, seed=0)["mass"].values[0, 0]
        values[:] = height[0] = 2
        assert run(case, seed=0)["mass"].values[0, 0] == pytest.approx(4 * before)
    case = problem(initial={"p": 1, "q": 0})
    run(case)["weights"].values[:] = 0
    assert run(case)["mass"].values[0, 0] == pytest.approx(before)
    case.initial["p"] = 3
    assert run(case)["mass"].values[0, 0] == pytest.approx(9 * before)


def test_a_run_sees_data_by_member_as_they_are_now_whatever_became_of_an_equal_array():
    def masses(values, **options):
        return run(problem(initial={"p": values, "q": 0}), seed=0, **options)["mass"].values[:, 0]

    heights = np.arange(1.0, 21)
    values = np.outer(heights, np.ones(15))
    equal = values.copy()
    first = run(problem(initial={"p": values, "q": 0}), seed=0)
    unit = first["mass"].values[0, 0]
    values *= 2
    assert masses(equal, repeats=3)[::3] == pytest.approx(unit * heights**2)
    assert masses(values) == pytest.approx(4 * unit * heights**2)


def test_doubtful_data_are_reported_once_and_before_the_first_step():
    seen = []
    with pytest.warns(msgen.DataWarning) as caught:
        result = run(
            problem(initial={"p": x / 9, "q": 0}, cells=101), progress=lambda *_: seen.append(len(caught))
        )
    messages = [str(warning.message) for warning in caught]
    assert seen[0] > 0
    assert sorted(messages) == result.attrs["warnings"].splitlines()
    assert caught[0].filename.endswith("ensembles.py")


def test_a_count_may_come_from_a_division():
    assert run(members=6 / 3, save_every=0.07 / 0.01, threads=np.float64(1))["p"].shape[:2] == (2, 4)


def test_progress_can_be_a_bar(capsys, monkeypatch):
    run(progress=True)
    assert "ring" in (shown := capsys.readouterr()).err and "100%" in shown.err and not shown.out
    updates = []
    handle = SimpleNamespace(update=lambda content, raw: updates.append(content))
    notebook = SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=None))
    monkeypatch.setitem(sys.modules, "IPython", notebook)
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=lambda *_, **__: handle))
    run(progress=True)
    assert updates[-1]["text/html"].startswith('<progress value="1.0000"></progress> ring: 100%')


def test_progress_rises_to_the_total():
    calls = []
    run(members=11, save_every=3, progress=lambda *counts: calls.append(counts), checkpoint_seconds=0)
    assert calls == sorted(calls)
    assert calls[-1] == (220, 220)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"members": 10**10, "save_every": 1}, r"1\d\d TB of memory.*10,000,000,000 members.*statistics"),
        ({"cells": 10**12}, {}, r"[TP]B of memory.*1,000,000,000,000 points.*fewer cells"),
        ({"t_end": 9e7}, {"save_every": 1}, "Raise save_every"),
    ],
)
def test_a_run_that_cannot_fit_is_refused_at_once_with_its_size_and_a_remedy(changes, options, message):
    with pytest.raises(InputError, match=message):
        run(problem(**changes), **options)


def test_the_remedy_for_a_lack_of_memory_works(monkeypatch):
    monkeypatch.setattr(machine, "available_memory", lambda: 100e6)
    case, options = problem(cells=1001), {"members": 160, "save_every": 1, "threads": 1}
    with pytest.raises(InputError, match="100 MB is available"):
        run(case, **options)
    assert run(case, **options, keep="statistics").attrs["averaged"] == 160


@pytest.mark.parametrize(
    "options",
    [
        {"members": 0}, {"members": 2.5}, {"members": True}, {"save_every": 0}, {"save_every": 0.1},
        {"threads": -1}, {"tolerance": 0}, {"tolerance": float("nan")}, {"keep": "all"}, {"out": "run.csv"},
        {"out": 3}, {"resume": True}, {"progress": "bar"}, {"client": "cluster"}, {"observables": [x]},
        {"checkpoint_seconds": -1}, {"repeats": 2}, {"shared_paths": "yes"},
        {"members": 3, "increments": increments(2)},
    ],
    ids=str,
)  # fmt: skip
def test_a_bad_argument_is_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        run(**options)


def test_the_wrong_kind_of_object_is_named():
    with pytest.raises(InputError, match="msgen.Problem"):
        solver().run(ring())
    with pytest.raises(InputError, match="msgen.Model"):
        msgen.generate("nls_transport")


def test_an_integral_that_need_not_be_constant_says_why():
    model, p = ring().model, ring().model.fields[0]
    named = msgen.Model(model.action, model.fields, model.parameters, name="ring", densities={"own": p**4})
    result = msgen.generate(named).run(problem())
    assert (
        "not proved to be constant" in result["own"].attrs["comment"]
        and "comment" not in result["mass"].attrs
    )
