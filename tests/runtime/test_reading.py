"""A stored result shows the values of its own run, or says why it cannot."""

import os
import pickle
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from ensembles import assert_same, increments, interrupt, problem, run

import msgen
from msgen import InputError

OPTIONS = {"members": 11, "seed": 1, "save_every": 5}
DAMAGES = {"missing": Path.unlink, "cut": lambda path: path.write_bytes(path.read_bytes()[:-1])}


@pytest.fixture(scope="module")
def expected():
    return run(**OPTIONS)


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("originals")
    for name, seed in {"run.nc": 1, "run.zarr": 1, "other.nc": 2, "other.zarr": 2}.items():
        run(**OPTIONS | {"seed": seed}, out=folder / name)
    return folder


@pytest.fixture
def folder(originals, tmp_path):
    return Path(shutil.copytree(originals, tmp_path / "here"))


def test_a_small_result_keeps_its_values_when_a_later_run_replaces_its_store(tmp_path, expected):
    first = run(**OPTIONS, out=tmp_path / "run.zarr")
    run(**OPTIONS | {"seed": 2}, out=tmp_path / "run.zarr", overwrite=True)
    assert_same(first, expected)


def test_an_open_store_refuses_the_values_of_the_run_that_replaced_it(folder, expected):
    opened, loaded = msgen.open_result(folder / "run.zarr"), msgen.open_result(folder / "run.zarr").load()
    read = opened["q"].values
    later = run(**OPTIONS | {"seed": 2}, out=folder / "run.zarr", overwrite=True)
    for stale in (opened, opened.isel(member=0), pickle.loads(pickle.dumps(opened))):
        with pytest.raises(InputError, match=r"run.zarr has been replaced.*open_result.*\.load\(\)"):
            stale["p"].load()
    assert np.array_equal(opened["q"], read)
    assert_same(loaded, expected)
    assert_same(msgen.open_result(folder / "run.zarr"), later)


def test_an_open_file_keeps_its_values_and_a_closed_one_refuses_another_runs(folder, expected):
    opened, closed = msgen.open_result(folder / "run.nc"), msgen.open_result(folder / "run.nc")
    with pickle.loads(pickle.dumps(closed)) as copy:
        assert np.array_equal(copy["q"], expected["q"])
    closed.close()
    (folder / "other.nc").replace(folder / "run.nc")
    assert_same(opened, expected)
    with pytest.raises(InputError, match="has been replaced"):
        closed["p"].load()


def test_a_file_that_is_overwritten_in_place_is_refused(folder):
    opened = msgen.open_result(folder / "run.nc")
    shutil.copyfile(folder / "other.nc", folder / "run.nc")
    with pytest.raises(InputError, match="has been replaced"):
        opened["p"].load()
    assert msgen.open_result(folder / "run.nc").attrs["seed"] == 2


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_a_result_outlives_a_change_of_folder_or_of_a_link(folder, monkeypatch, expected, suffix):
    monkeypatch.chdir(folder)
    (link := Path(f"link{suffix}")).symlink_to(f"run{suffix}")
    results = [msgen.open_result(f"run{suffix}"), msgen.open_result(link)]
    link.unlink()
    link.symlink_to(f"other{suffix}")
    monkeypatch.chdir(folder.parent)
    for result in results:
        result.close()
        assert_same(result, expected)


def test_a_store_that_was_moved_does_not_read_as_nan(folder):
    opened = msgen.open_result(folder / "run.zarr")
    (folder / "run.zarr").rename(folder / "moved.zarr")
    with pytest.raises(InputError, match="moved or removed"):
        opened["p"].load()


@pytest.mark.parametrize(
    ("file", "damage"),
    [("p/1.0.0", "missing"), ("p/0.0.0", "cut"), ("status/0", "cut"), ("x/0", "missing")],
)
def test_a_store_that_lost_a_file_is_refused_and_a_resume_mends_it(folder, expected, file, damage):
    store, name = folder / "run.zarr", file.partition("/")[0]
    opened = msgen.open_result(store)
    DAMAGES[damage](store / file)
    with pytest.raises(InputError, match=f"run.zarr is damaged.*{file}.*resume=True"):
        msgen.open_result(store)
    if name != "x":  # a coordinate is read at once
        for result in (opened, msgen.open_result(store, partial=True)):
            assert np.array_equal(result["q"], expected["q"])
            with pytest.raises(InputError, match="is damaged"):
                result[name].load()
    assert_same(run(**OPTIONS, out=store, resume=True), expected)
    assert_same(msgen.open_result(store), expected)


def test_the_files_that_the_first_release_left_out_are_not_missed(tmp_path):
    """Those are the ones in which every member has failed."""
    case, given = problem(cells=8191), increments(1, failing=[(0, 5)])
    with pytest.warns(msgen.FailureWarning):
        result = run(case, increments=given, save_every=1, out=(store := tmp_path / "run.zarr"))
    (store / "p" / "0.1.0").unlink()
    assert_same(msgen.open_result(store), result)
    for file in ("status/0", "p/0.0.0"):
        (store / file).unlink()
        with pytest.raises(InputError, match=f"damaged.*{file}"):
            msgen.open_result(store)


def test_an_unfinished_store_tells_what_is_lost_from_what_is_to_come(tmp_path):
    interrupt(0.85, **OPTIONS, out=(store := tmp_path / "run.zarr"), threads=1)
    assert msgen.open_result(store, partial=True)["p"].isnull().any()
    (store / "p" / "0.0.0").unlink()
    with pytest.raises(InputError, match="is damaged"):
        msgen.open_result(store, partial=True)["p"].load()


@pytest.mark.filterwarnings("ignore:.*Zarr")
def test_a_copy_that_xarray_wrote_is_guarded_too(tmp_path, expected):
    expected.to_zarr(store := tmp_path / "copy.zarr", zarr_format=2)
    (store / "p" / "0.0.0").unlink()
    with pytest.raises(InputError, match="copy.zarr is damaged"):
        msgen.open_result(store)


@pytest.mark.skipif(sys.platform == "win32", reason="has no flock")
def test_a_file_opens_where_it_cannot_be_locked(folder, expected, monkeypatch):
    import fcntl

    with (folder / "run.nc").open("rb") as holder:
        fcntl.flock(holder, fcntl.LOCK_EX)
        if "HDF5_USE_FILE_LOCKING" not in os.environ:
            with pytest.raises(OSError, match="lock"):
                xr.open_dataset(folder / "run.nc", engine="h5netcdf")
        assert_same(msgen.open_result(folder / "run.nc"), expected)
