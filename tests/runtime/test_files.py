import errno
import os
import resource
import shutil
from contextlib import contextmanager
from types import SimpleNamespace

import pytest
from ensembles import assert_same, contents, problem, run, solver

import msgen
from msgen import InputError, RunError
from msgen.runtime.files import atomic, write_bytes


def never(done, total):
    pytest.fail("The computation started.")


@contextmanager
def files_limited_to(size):
    """Writes then fail part of the way, as they do on a full disk."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (path := tmp_path / "a").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert list(contents(tmp_path).values()) == [b"old"]


def test_a_file_that_appears_meanwhile_is_not_replaced(tmp_path):
    with pytest.raises(FileExistsError), atomic(tmp_path / "a", overwrite=False) as temporary:
        temporary.write_text("ours")
        (tmp_path / "a").write_text("theirs")
    assert list(contents(tmp_path).values()) == [b"theirs"]


def test_a_link_is_written_through(tmp_path):
    (tmp_path / "real").write_text("old")
    (tmp_path / "link").symlink_to("real")
    write_bytes(tmp_path / "link", b"new", overwrite=True)
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "real").read_text() == "new"


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_a_result_comes_back_from_a_path_with_spaces_and_accents(tmp_path, suffix):
    path = tmp_path / "mes données #1" / "100% [é]" / f"première ξ{suffix}"
    run(members=3, seed=1, save_every=7, out=str(path))
    expected = run(members=3, seed=1, save_every=7)
    with msgen.open_result(path) as result:
        assert_same(result, expected, tolerance=0)
        assert result.attrs == expected.attrs
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_a_result_is_replaced_only_on_request(tmp_path, suffix):
    path = tmp_path / f"run{suffix}"
    run(seed=1, out=path)
    before = contents(tmp_path)
    with pytest.raises(InputError, match="already exists.*--overwrite"):
        run(seed=2, out=path, progress=never)
    with pytest.raises(InputError, match="initial"):
        run(problem(initial={}), out=path, overwrite=True)
    assert contents(tmp_path) == before
    run(seed=2, out=path, overwrite=True)
    assert msgen.open_result(path).attrs["seed"] == 2
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("name", ["thesis.nc", "thesis.zarr"])
def test_a_folder_of_the_users_is_never_replaced(tmp_path, name):
    (tmp_path / name).mkdir()
    (tmp_path / name / "chapter.tex").write_text("text")
    with pytest.raises(InputError, match="Choose another name"):
        run(out=tmp_path / name, overwrite=True, progress=never)
    assert list(contents(tmp_path).values()) == [b"text"]


@pytest.mark.parametrize("name", ["file/run.nc", "file/run.zarr", "n" * 300 + ".nc", "n" * 300 + ".zarr"])
def test_an_unwritable_path_is_refused_before_the_run(tmp_path, name):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="Cannot write"):
        run(out=tmp_path / name, progress=never)


@pytest.mark.skipif(os.geteuid() == 0, reason="root may write anywhere")
def test_a_read_only_folder_is_refused_before_the_run(tmp_path):
    (tmp_path / "locked").mkdir(0o555)
    with pytest.raises(InputError, match="permission denied"):
        run(out=tmp_path / "locked" / "run.nc", progress=never)


@pytest.mark.parametrize("name", ["run.nc", "run.zarr"])
def test_a_disk_without_room_is_refused_before_the_run(tmp_path, monkeypatch, name):
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: SimpleNamespace(free=50_000))
    with pytest.raises(InputError, match=r"needs about \d+ kB, but its disk has 50 kB free.*save_every"):
        run(members=20, save_every=1, out=tmp_path / name, progress=never)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("size", [100, 20_000, 200_000])
def test_a_write_that_fails_part_way_loses_neither_the_old_result_nor_the_new(tmp_path, size):
    run(seed=1, out=tmp_path / "run.nc")
    before = contents(tmp_path)
    with pytest.raises(RunError, match="Could not write") as caught, files_limited_to(size):
        run(members=30, seed=2, save_every=1, out=tmp_path / "run.nc", overwrite=True)
    assert contents(tmp_path) == before
    assert_same(caught.value.result, run(members=30, seed=2, save_every=1))


def test_a_store_whose_disk_fills_can_be_resumed(tmp_path, monkeypatch):
    options = {"members": 10, "seed": 1, "save_every": 5}

    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def fill(done, total):
        if done > total / 3:
            monkeypatch.setattr(os, "fsync", full)

    with pytest.raises(RunError, match="the disk is full.*--resume"):
        run(**options, out=tmp_path / "run.zarr", checkpoint_seconds=0, progress=fill)
    monkeypatch.undo()
    assert_same(run(**options, out=tmp_path / "run.zarr", resume=True), run(**options))


def test_a_solver_is_written_over_another_file_only_on_request(tmp_path):
    path = solver().write(tmp_path / "new folder")
    assert solver().write(path.parent) == path
    path.write_text("edited")
    with pytest.raises(InputError, match="already exists"):
        solver().write(path.parent)
    assert solver().write(path.parent, overwrite=True).read_text(encoding="utf-8") == solver().source


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_a_result_that_another_run_writes_meanwhile_is_kept(tmp_path, suffix):
    path = tmp_path / f"run{suffix}"

    def initial(x):
        run(seed=1, out=path)
        return 1 + 0 * x

    with pytest.raises(msgen.MsgenError, match=r"already exists|in the meantime"):
        run(problem(initial={"p": initial, "q": 0}), seed=2, out=path)
    assert_same(msgen.open_result(path), run(seed=1))


@pytest.mark.filterwarnings("ignore:.*Zarr")
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_result_that_xarray_stored_is_opened(tmp_path, zarr_format):
    result = run(members=2)
    result.to_zarr(tmp_path / "copy.zarr", zarr_format=zarr_format, consolidated=False)
    assert_same(msgen.open_result(tmp_path / "copy.zarr"), result)
