"""Members that differ: in their parameters, in their initial data, or by a random start."""

import pickle

import numpy as np
import pytest
import sympy as sp
from ensembles import assert_same, increments, interrupt, problem, run, solver
from scipy import stats

import msgen
from msgen import InputError, x
from msgen.report import series, summary

SIGMAS = np.array([0.3, 0.1, 0.2])
POINTS = (np.arange(15) + 0.5) * 2 * np.pi / 15


def sweep(values=SIGMAS, **changes):
    return problem(parameters={"sigma": values}, **changes)


def kicked(x, rng):
    return 0.1 * (np.cos(x) + rng.normal() * np.sin(x))


def random_start():
    return problem(initial={"p": kicked, "q": kicked}, exact=None)


def assert_alike(result, expected, names=("p", "q", "v", "mass", "overlap", "W")):
    for name in names:
        np.testing.assert_allclose(result[name], expected[name], rtol=0, atol=1e-13, err_msg=name)


def test_a_sweep_of_32_values_equals_32_runs():
    values = np.linspace(0, 1, 32)
    swept = run(sweep(values), seed=2, save_every=10)
    assert np.array_equal(swept["sigma"], values) and swept["sigma"].dims == ("member",)
    paths = run(members=32, seed=2)
    for member, value in enumerate(values):
        single = run(sweep(value), replay=paths.sel(member=[member]), save_every=10)
        assert_alike(swept.sel(member=[member]), single, ("p", "q", "v", "mass", "error", "W"))


@pytest.mark.parametrize("keep", ["fields", "statistics"])
def test_means_are_taken_for_each_value_and_never_across_them(keep):
    options = {"repeats": 5, "seed": 0, "save_every": 10}
    result, full = run(sweep(), **options, keep=keep), run(sweep(), **options)
    assert result["overlap_mean"].dims == ("sweep", "time")
    assert result["sweep"].values.tolist() == SIGMAS.tolist() and (result["sweep_members"] == 5).all()
    assert len(np.unique(full["W"][:, -1])) == 15
    for value in SIGMAS:
        ours = full["overlap"].sel(member=full["sigma"] == value)
        np.testing.assert_allclose(result["overlap_mean"].sel(sweep=value), ours.mean("member"), atol=1e-13)
        np.testing.assert_allclose(result["overlap_stderr"].sel(sweep=value)[1:], stats.sem(ours[:, 1:]))
    with pytest.raises(InputError, match="not taken across a sweep"):
        series.all_series(result, "observable")
    (mean,) = series.all_series(series.by_value(result)["sigma = 0.1"], "observable")
    np.testing.assert_allclose(mean.mean, result["overlap_mean"][1], atol=1e-13)
    assert ("overlap, sigma = 0.1", f"{mean.mean[-1]:.8g}") in [row[:2] for row in summary.tables(result)[1]]


def test_equal_values_are_averaged_wherever_they_stand_and_a_failure_counts_in_its_own_group():
    with pytest.warns(msgen.FailureWarning, match="member 2 at step 3"):
        result = run(sweep(np.tile([0.5, 0.25], 5)), increments=increments(10, failing=[(2, 3)]))
    assert result["sweep_members"].values.tolist() == [4, 5]
    np.testing.assert_allclose(result["overlap_mean"][0], result["overlap"][[0, 4, 6, 8]].mean("member"))


def test_two_swept_parameters_number_the_sweep():
    height = sp.Symbol("a height")
    parameters = {"sigma": [0.1, 0.1, 0.2, 0.1], height: [1, 2, 1, 1]}
    result = run(
        problem(initial={"p": height * sp.cos(x), "q": 0}, parameters=parameters, exact=None), seed=0
    )
    assert result["sweep"].values.tolist() == [0, 1, 2]
    assert (result["sweep_sigma"].values.tolist(), result["sweep_a_height"].values.tolist()) == (
        [0.1, 0.1, 0.2],
        [1, 2, 1],
    )
    np.testing.assert_allclose(result["mass_mean"][:, 0] / result["mass_mean"][0, 0], [1, 4, 1])


@pytest.mark.parametrize("source", ["seed", "increments", "replay"])
def test_every_value_can_have_the_same_paths(source):
    plain = run(
        sweep(0.1), **({"increments": increments(4)} if source == "increments" else {"members": 4, "seed": 6})
    )
    paths = {
        "seed": {"seed": 6, "repeats": 4},
        "increments": {"increments": increments(4)},
        "replay": {"replay": plain},
    }
    result = run(sweep(), shared_paths=True, **paths[source])
    assert result["path"].values.tolist() == [0, 1, 2, 3] * 3
    assert_alike(result.sel(member=result["sigma"] == 0.1), plain)
    assert np.array_equal(result["W"][8:], plain["W"])


@pytest.mark.parametrize("name", ["run.nc", "run.zarr"])
def test_a_sweep_is_stored_and_any_of_its_members_replayed(tmp_path, name):
    options = {"repeats": 3, "shared_paths": True, "seed": 1}
    run(sweep(), **options, out=tmp_path / name)
    stored, expected = msgen.open_result(tmp_path / name), run(sweep(), **options)
    assert_same(stored, expected)
    assert set(stored.coords) == set(expected.coords) and stored.attrs == expected.attrs
    assert stored.attrs["format_version"] == 2
    for members in ([7, 2], [4]):
        again = run(sweep(), replay=stored.sel(member=members))
        assert_alike(again, expected.sel(member=members), ("p", "W", "sigma", "member"))
    assert_alike(run(sweep(0.2), replay=stored.sel(member=7)), expected.sel(member=[7]))


@pytest.mark.parametrize("case", ["sweep", "random"])
def test_members_that_differ_do_not_depend_on_a_resume_or_on_the_batches(tmp_path, monkeypatch, case):
    case, count = (sweep(), {"repeats": 4}) if case == "sweep" else (random_start(), {"members": 12})
    options = {"case": case, **count, "seed": 3, "save_every": 6, "keep": "integrals"}
    expected = run(**options, threads=1)
    interrupt(0.8, **options, out=tmp_path / "run.zarr", threads=1)
    monkeypatch.setattr(solver()._kernel, "batch", 3)
    assert_same(run(**options, out=tmp_path / "run.zarr", resume=True, threads=2), expected)


def test_a_resume_notices_other_values_and_other_data_in_any_member(tmp_path):
    data = np.outer([1, 1, 1], np.cos(POINTS))
    options = {"seed": 0, "repeats": 2, "out": tmp_path / "run.zarr", "resume": True}
    interrupt(0.5, case=sweep(initial={"p": data, "q": 0}), **options)
    shifted = np.vstack([data[:2], np.roll(data[2], 1)])
    for case, more, named in [
        (sweep(SIGMAS + [0, 0, 0.01], initial={"p": data, "q": 0}), {}, "values of sigma"),
        (sweep(initial={"p": shifted, "q": 0}), {}, "initial data"),
        (sweep(initial={"p": data, "q": 0}), {"shared_paths": True}, "shared paths"),
    ]:
        with pytest.raises(InputError, match=f"These differ.*{named}"):
            run(case, **options | more)


def test_initial_arrays_give_each_member_its_own_start_and_are_averaged():
    data = np.outer(np.linspace(0.5, 1, 10), np.cos(POINTS))
    result = run(problem(initial={"p": data, "q": sp.sin(x)}, exact=None), increments=increments(10))
    single = run(problem(initial={"p": data[9], "q": sp.sin(x)}, exact=None), increments=increments(10)[9:])
    assert_alike(result.isel(member=[9]), single)
    np.testing.assert_allclose(result["mass_mean"], result["mass"].mean("member"))


def test_a_random_start_is_fixed_by_the_seed_and_the_member():
    many, few = run(random_start(), members=11, seed=8), run(random_start(), members=2, seed=8, threads=1)
    assert_alike(many.isel(member=[0, 1]), few)
    assert len(np.unique(many["p"][:, 0, 0])) == 11 and not np.allclose(many["p"][:, 0], many["q"][:, 0])
    generator = np.random.default_rng(np.random.SeedSequence(8, spawn_key=(10,)))
    np.testing.assert_allclose(many["p"][10, 0], kicked(POINTS, generator))
    assert_alike(run(random_start(), replay=many.sel(member=[9])), many.sel(member=[9]))
    assert not np.allclose(run(random_start(), members=2, seed=9)["p"][:, 0], few["p"][:, 0])


def test_random_starts_on_given_paths_record_their_seed():
    result = run(random_start(), increments=increments(3))
    assert_same(run(random_start(), replay=result), result)
    with pytest.raises(InputError, match="neither a seed of its paths nor"):
        run(random_start(), replay=run(random_start(), increments=increments(3), keep="statistics"))


def test_a_batch_with_its_own_data_can_travel_to_a_worker(monkeypatch):
    import cloudpickle

    from msgen.runtime.ensemble.batch import Batch

    expected, step = run(sweep(), repeats=3, seed=0, save_every=6), Batch.run

    def far_away(batch, job, *arguments):
        return step(*pickle.loads(cloudpickle.dumps((batch, job))), *arguments)

    monkeypatch.setattr(Batch, "run", far_away)
    assert_same(run(sweep(), repeats=3, seed=0, save_every=6, checkpoint_seconds=0), expected)


@pytest.mark.parametrize(
    ("options", "message", "remedy"),
    [
        ({"members": 6}, "3 entries.*pass repeats", {"repeats": 2}),
        ({"increments": increments(2)}, "holds 2 paths.*shared_paths=True", {"shared_paths": True}),
        ({"increments": increments(6)}, "repeats=2 to deal them out", {"repeats": 2}),
        ({"repeats": 10**11}, "memory.*fewer repeats", {"repeats": 2}),
    ],
    ids=["members", "two paths", "six paths", "too many"],
)
def test_members_that_do_not_match_the_sweep_are_refused_with_a_remedy(options, message, remedy):
    with pytest.raises(InputError, match=message):
        run(sweep(), **options)
    assert run(sweep(), **options | remedy).sizes["sweep"] == 3


def test_one_path_serves_every_value_and_one_value_every_path():
    assert np.ptp(run(sweep(), increments=increments(1))["W"].values, axis=0).max() == 0
    assert_alike(run(sweep([0.2]), members=3, seed=0), run(sweep(0.2), members=3, seed=0))


def test_a_study_refuses_a_sweep_and_shares_random_starts_between_its_levels():
    with pytest.raises(InputError, match="cannot sweep sigma"):
        solver().converge(sweep())
    study = solver().converge(random_start(), levels=3, members=16, seed=0)
    assert study.strong.errors[0] < 1e-3 and study.strong.order > 0.8
