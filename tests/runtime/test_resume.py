import shutil
import signal
import subprocess
import sys
from pathlib import Path
from unittest.mock import patch

import numpy as np
import psutil
import pytest
import sympy as sp
import xarray as xr
from ensembles import assert_same, contents, increments, interrupt, problem, ring, run, solver

import msgen
from msgen import InputError, x
from msgen.runtime.recording.journal import Journal

OPTIONS = {"members": 11, "seed": 3, "save_every": 6}


@pytest.fixture(scope="module")
def started(tmp_path_factory):
    path = tmp_path_factory.mktemp("started") / "run.zarr"
    interrupt(0.5, **OPTIONS, out=path, threads=2)
    return path


@pytest.fixture
def store(started, tmp_path):
    return Path(shutil.copytree(started, tmp_path / "run.zarr"))


def resume(path, **options):
    """The finished result, and the fraction of the work that the kernel did not have to do."""
    stepper = solver()._kernel.module.Stepper
    with patch.object(stepper, "advance", autospec=True, side_effect=stepper.advance) as advance:
        result = run(**options, out=path, resume=True)
    work = sum(call.args[1].size for call in advance.call_args_list)
    return result, 1 - work / (result.attrs["members"] * result.attrs["steps"])


def test_a_store_holds_what_a_run_in_memory_gives_and_xarray_opens_it(tmp_path):
    run(**OPTIONS, out=tmp_path / "run.zarr")
    assert_same(xr.open_zarr(tmp_path / "run.zarr", chunks=None), run(**OPTIONS), tolerance=0)


@pytest.mark.parametrize("keep", ["fields", "statistics"])
def test_a_run_interrupted_again_and_again_ends_like_an_unbroken_one(tmp_path, keep):
    path = tmp_path / "run.zarr"
    for fraction in (0.1, 0.45, 0.85):
        interrupt(fraction, **OPTIONS, keep=keep, out=path, resume=True, threads=1)
    result, found = resume(path, **OPTIONS, keep=keep, threads=2)
    assert found > 0.5
    assert_same(result, run(**OPTIONS, keep=keep))


def test_ctrl_c_waits_for_the_write_under_way(tmp_path):
    write, events = Journal.write_checkpoint, []

    def press_and_write(*arguments):
        if not events:
            signal.raise_signal(signal.SIGINT)
        events.append(write(*arguments))

    usual = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    with patch.object(Journal, "write_checkpoint", press_and_write), pytest.raises(KeyboardInterrupt):
        run(**OPTIONS, out=tmp_path / "run.zarr", checkpoint_seconds=0)
    assert signal.signal(signal.SIGINT, usual) is signal.default_int_handler
    assert events
    assert_same(resume(tmp_path / "run.zarr", **OPTIONS)[0], run(**OPTIONS))


KILLED = """
import os, signal, sys
from ensembles import run

replace, calls = os.replace, iter(range(int(sys.argv[2])))

def replace_or_die(*paths):
    if next(calls, None) is None:
        os.kill(os.getpid(), signal.SIGKILL)
    replace(*paths)

def arm(done, total):
    os.replace = replace_or_die

run(members=11, seed=3, save_every=6, threads=1, out=sys.argv[1], checkpoint_seconds=0, progress=arm)
"""


def test_a_run_killed_in_the_middle_of_a_write_ends_like_an_unbroken_one(tmp_path):
    path, expected = tmp_path / "run.zarr", run(**OPTIONS)
    child = subprocess.run(
        [sys.executable, "-c", KILLED, path, "45"], cwd=Path(__file__).parents[1], check=False
    )
    assert child.returncode == -signal.SIGKILL
    assert list(path.rglob("*.partial"))
    result, found = resume(path, **OPTIONS)
    assert found > 0
    assert_same(result, expected)
    assert not list(path.rglob("*.partial"))


@pytest.mark.parametrize("widths", [(1, 3), (3, 2, 4), (4, 1)], ids=str)
def test_checkpoints_survive_a_change_of_the_batch_width(tmp_path, monkeypatch, widths):
    path, expected = tmp_path / "run.zarr", run(**OPTIONS)
    for turn, width in enumerate(widths[:-1]):
        monkeypatch.setattr(solver()._kernel, "batch", width)
        interrupt(0.2 + 0.3 * turn, **OPTIONS, out=path, resume=True, threads=2)
    monkeypatch.setattr(solver()._kernel, "batch", widths[-1])
    result, found = resume(path, **OPTIONS, threads=4)
    assert found >= 0.1
    assert_same(result, expected)


def test_w_and_the_path_do_not_meet_on_a_disk_that_ignores_case(tmp_path):
    with patch("msgen.runtime.recording.store._ignores_case", return_value=True):
        interrupt(0.5, **OPTIONS, out=tmp_path / "run.zarr")
    assert_same(resume(tmp_path / "run.zarr", **OPTIONS)[0], run(**OPTIONS))
    names = [path.name.casefold() for path in (tmp_path / "run.zarr").iterdir()]
    assert len(set(names)) == len(names)


def test_a_failure_before_the_interruption_is_remembered(tmp_path):
    options = {"increments": increments(3, failing=[(1, 2)]), "save_every": 6}
    interrupt(0.5, **options, out=tmp_path / "run.zarr")
    with pytest.warns(msgen.FailureWarning, match="member 1 at step 2"):
        assert_same(resume(tmp_path / "run.zarr", **options)[0], run(**options))


def test_a_drawn_seed_is_taken_from_the_store(tmp_path):
    interrupt(0.5, members=3, out=tmp_path / "run.zarr")
    result, _ = resume(tmp_path / "run.zarr", members=3)
    assert_same(result, run(members=3, seed=result.attrs["seed"]))


def test_an_unfinished_store_does_not_pass_for_a_result(store):
    with pytest.raises(InputError, match="unfinished"):
        msgen.open_result(store)
    partial = msgen.open_result(store, partial=True)
    assert (partial["status"] == -1).any()
    assert "mass_mean" not in partial
    there = partial["p"].notnull()
    assert there.any()
    assert not there.all()
    assert np.array_equal(partial["p"].fillna(0), run(**OPTIONS)["p"].where(there, 0))


def test_damaged_checkpoints_cost_only_time(store):
    for path in (store / ".msgen").glob("[bt]*.npz"):
        path.write_bytes(path.read_bytes()[:200])
    result, found = resume(store, **OPTIONS)
    assert found == 0
    assert_same(result, run(**OPTIONS))


@pytest.mark.parametrize(
    "damage", [Path.unlink, lambda path: path.write_bytes(b"")], ids=["missing", "empty"]
)
def test_values_that_the_store_lost_are_computed_again(store, damage):
    damage(store / "p" / "0.0.0")
    assert_same(resume(store, **OPTIONS)[0], run(**OPTIONS))


@pytest.mark.parametrize(
    "damage", [lambda data: data[:-8], lambda data: b"damaged!" + data[8:]], ids=["cut", "changed"]
)
def test_damage_to_the_values_that_wait_to_be_averaged_costs_only_time(tmp_path, damage):
    path, options = tmp_path / "run.zarr", OPTIONS | {"members": 3, "keep": "statistics"}
    interrupt(0.5, **options, out=path)
    (file,) = (path / ".msgen").glob("*.bin")
    file.write_bytes(damage(file.read_bytes()))
    result, found = resume(path, **options)
    assert found == 0
    assert_same(result, run(**options))


@pytest.mark.skipif(sys.platform != "linux", reason="counts the bytes that the process writes")
def test_checkpoints_write_each_save_once(tmp_path):
    def written(saves):
        before = psutil.Process().io_counters().write_chars
        case, path = problem(cells=201, t_end=saves / 100), tmp_path / f"{saves}.zarr"
        run(case, members=4, seed=0, save_every=1, keep="statistics", out=path, checkpoint_seconds=0)
        return psutil.Process().io_counters().write_chars - before

    run()  # compiling writes too
    assert written(80) < 11 * written(8)


def test_resuming_a_finished_store_changes_nothing(store):
    resume(store, **OPTIONS)
    before = contents(store)
    assert_same(run(**OPTIONS, out=store, resume=True), run(**OPTIONS))
    assert contents(store) == before


def test_two_runs_cannot_write_to_one_store(store):
    def second_run(done, total):
        if done == total:
            with pytest.raises(InputError, match="Another run is writing"):
                run(**OPTIONS, out=store, overwrite=True)

    assert_same(run(**OPTIONS, out=store, resume=True, progress=second_run), run(**OPTIONS))


@pytest.mark.parametrize(
    ("changes", "options", "named"),
    [
        ({"parameters": {"sigma": 0.6}}, {}, "parameters"),
        ({"initial": {"p": sp.cos(x) + 1e-9, "q": sp.sin(x)}}, {}, "initial data"),
        ({"domain": {x: (0, 4 * sp.pi)}}, {}, "domain"),
        ({"cells": 17}, {}, "grid"),
        ({"t_end": 0.3}, {}, r"steps \(20 there, 30 here\)"),
        ({"t_end": 0.4, "dt": 0.02}, {}, "dt"),
        ({"exact": {"p": sp.cos(x)}}, {}, "exact solution"),
        ({"t_start": 1, "t_end": 1.2}, {}, "t_start"),
        ({}, {"seed": 4}, "seed"),
        ({}, {"members": 12}, "members"),
        ({}, {"save_every": 5}, "save_every"),
        ({}, {"truncate": 2}, "truncate"),
        ({}, {"observables": {"overlap": x}}, "observables"),
        ({}, {"increments": increments(11)}, "increments"),
    ],
)
def test_a_store_of_another_problem_is_refused_and_left_alone(store, changes, options, named):
    before = contents(store)
    with pytest.raises(InputError, match=f"made by another run.*{named}"):
        run(problem(**changes), **OPTIONS | options, out=store, resume=True)
    assert contents(store) == before


def test_a_store_of_another_model_or_scheme_is_refused(store):
    model, options = ring().model, OPTIONS | {"observables": ring().observables, "out": store, "resume": True}
    other = msgen.Model(2 * model.action, model.fields, model.parameters, name="ring")
    with pytest.raises(InputError, match="These differ: action"):
        msgen.generate(other).run(problem(), **options)
    with pytest.raises(InputError, match="These differ: scheme"):
        msgen.generate(model, time=msgen.Gauss(2)).run(problem(), **options)


def test_a_store_that_msgen_did_not_make_is_refused(tmp_path):
    xr.Dataset({"a": ("i", [1.0])}).to_zarr(tmp_path / "run.zarr", zarr_format=2)
    with pytest.raises(InputError, match="not a store that msgen started"):
        run(out=tmp_path / "run.zarr", resume=True)


def test_a_store_of_other_tables_or_forces_is_refused(tmp_path):
    model, points = ring().model, np.linspace(0, 7, 30)
    options = {"out": tmp_path / "run.zarr", "resume": True, "seed": 0}

    def weighted(height):
        return {"weighted": msgen.tabulated({x: points}, height * np.cos(points)) * model.fields[0]}

    first = run(observables=weighted(1), **options)
    assert_same(run(observables=weighted(1), **options), first)
    with pytest.raises(InputError, match="These differ.*table"):
        run(observables=weighted(1.001), **options)
    forces = {model.fields[0]: model.fields[1] * msgen.dt}
    forced = msgen.Model(model.action, model.fields, model.parameters, name="ring", forces=forces)
    with pytest.raises(InputError, match="These differ.*forces"):
        msgen.generate(forced).run(problem(), observables=weighted(1), **options)
