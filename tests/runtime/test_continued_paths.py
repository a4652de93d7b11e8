"""The random numbers of a run that continues another: the same path, and no number twice."""

import warnings
from unittest.mock import patch

import numpy as np
import pytest
from ensembles import assert_same, increments, interrupt, problem, run

import msgen
from msgen import NoiseWarning
from msgen.runtime.ensemble.noise import Paths


def span(t_start, steps, dt=0.01, **changes):
    return problem(t_start=t_start, t_end=t_start + steps * dt, dt=dt, exact=None, **changes)


def fields(result, time=-1, **selection):
    return {name: result[name].isel(time=time, **selection) for name in "pq"}


def steps_of_W(result):
    return np.diff(result["W"].values[0, :, 0])


def is_warned(case, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = run(case, **options)
    warned = any(warning.category is NoiseWarning for warning in caught)
    assert warned == ("NoiseWarning" in result.attrs.get("warning_classes", ""))
    return warned


@pytest.mark.parametrize("t_start", [0.005, 0.025, -0.035, 0.0033, -0.02, 123456.785])
def test_a_continued_run_follows_the_unbroken_path_from_any_start(t_start):
    whole = run(span(t_start, 6), seed=0, save_every=1)
    for done in range(1, 6):
        rest = span(float(whole["time"][done]), 6 - done, initial=fields(whole, done))
        later = run(rest, seed=0, save_every=1)
        np.testing.assert_allclose(steps_of_W(later), steps_of_W(whole)[done:], atol=1e-15)
        np.testing.assert_allclose(later["p"][:, -1], whole["p"][:, -1], atol=1e-12)
        assert "random numbers" not in later.attrs["warnings"]


def test_a_start_takes_the_nearest_step_of_the_path_from_zero():
    from_zero = steps_of_W(run(span(0, 12), seed=0, save_every=1))
    for t_start, step in [(0.07, 7), (0.1 - 0.03, 7), (0.0649, 6), (0.065, 6), (0.0651, 7), (0.075, 7)]:
        later = run(span(t_start, 2), seed=0, save_every=1)
        np.testing.assert_allclose(steps_of_W(later), from_zero[step : step + 2], atol=1e-15)


def test_runs_that_rounded_a_half_step_up_are_resumed_and_replayed_on_their_own_path(tmp_path):
    case = span(0.015, 20)
    options = {"members": 2, "save_every": 2}
    with patch.object(Paths, "first_step", property(lambda paths: round(paths.t_start / paths.dt))):
        old = run(case, seed=3, **options)
        interrupt(0.5, case=case, seed=3, out=tmp_path / "old.zarr", **options)
    assert "first_step" not in old.attrs
    assert_same(run(case, out=tmp_path / "old.zarr", resume=True, **options), old)
    assert_same(run(case, replay=old, **options), old)
    rest = run(span(0.035, 18, initial=fields(old, 1)), replay=old)
    np.testing.assert_allclose(rest["p"][:, -1], old["p"][:, -1], atol=1e-12)

    new = run(case, seed=3, **options)
    assert abs(new["W"] - old["W"]).max() > 0.01
    interrupt(0.5, case=case, seed=3, out=tmp_path / "new.zarr", **options)
    assert_same(run(case, out=tmp_path / "new.zarr", resume=True, **options), new)
    assert_same(run(case, replay=new, **options), new)


@pytest.mark.parametrize(
    ("t_start", "dt", "saved", "repeats_numbers"),
    [
        (0.1, 0.01, -1, False),
        (0.05, 0.01, 1, False),
        (0.1, 0.005, -1, False),
        (0.4, 0.02, -1, False),
        (0, 0.01, 0, False),
        (-0.04, 0.01, -1, False),
        (0.1, 0.02, -1, True),
        (0, 0.01, -1, True),
        (0.09, 0.01, -1, True),
        (-0.03, 0.01, -1, True),
    ],
)
def test_a_run_warns_just_when_it_repeats_numbers_that_made_its_start(t_start, dt, saved, repeats_numbers):
    used = steps_of_W(run(span(0, 10), seed=1, save_every=1))[: [0, 5, 10][saved]] / np.sqrt(0.01)
    case = span(t_start, 4, dt, initial=fields(run(span(0, 10), seed=1, save_every=5), saved))
    drawn = steps_of_W(run(span(t_start, 4, dt), seed=1, save_every=1)) / np.sqrt(dt)
    assert np.isclose(drawn[:, None], used, rtol=1e-10).any() == repeats_numbers
    assert is_warned(case, seed=1) == repeats_numbers
    assert not is_warned(case, seed=2)


def test_only_the_paths_of_the_selected_members_count():
    first = run(span(0, 4), seed=1, members=3)
    case = span(0, 4, initial=fields(first, member=2))
    assert not is_warned(case, seed=1, members=2)
    assert is_warned(case, seed=1, members=3)
    assert is_warned(case, replay=first.sel(member=[2]))
    assert not is_warned(case, seed=1, increments=increments(3)[:, :4])


@pytest.mark.parametrize("name", ["second.nc", "second.zarr"])
def test_the_history_goes_back_through_other_seeds_and_through_files(tmp_path, name):
    first = run(span(0, 4), seed=2**70)
    run(span(0.04, 4, initial=fields(first)), seed=2, out=tmp_path / name)
    with msgen.open_result(tmp_path / name) as second:
        case = span(0, 8, initial=fields(second.load()))
    assert [is_warned(case, seed=seed) for seed in (2**70, 2, 3)] == [True, True, False]


def test_a_run_in_many_parts_has_a_short_history():
    results = [run(span(0, 2), seed=1)]
    for part in range(1, 4):
        results.append(run(span(0.02 * part, 2, initial=fields(results[-1])), seed=1))
    assert results[-1]["p"].attrs["random_numbers"].count("seed") == 2
    assert is_warned(span(0, 1, initial=fields(results[-1])), seed=1)


def test_data_that_do_not_say_where_they_came_from_raise_no_alarm():
    first = run(span(0, 4), seed=1)
    bare = {name: values.values for name, values in fields(first).items()}
    assert not is_warned(span(0.04, 2, 0.02, initial=bare), seed=1)
    assert not is_warned(span(0.04, 2, initial=fields(first, drop=True)), seed=1)
    assert is_warned(span(0, 2, initial=fields(first, drop=True)), seed=1)
