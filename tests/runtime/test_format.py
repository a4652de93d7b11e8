"""Files in each format. Every later release must read them, so they are never made again."""

import shutil
from unittest.mock import patch

import numpy as np
import pytest
import xarray as xr
from ensembles import STORED, assert_same, interrupt, problem, ring, run, solver

import msgen
from msgen import InputError
from msgen.report import plots, summary

OPTIONS = {"members": 11, "seed": 3, "save_every": 8}


@pytest.fixture
def stores(tmp_path):
    shutil.unpack_archive(STORED / "format1-stores.zip", tmp_path)
    return tmp_path


def test_a_stored_result_opens_and_holds_the_plane_wave():
    result = msgen.open_result(STORED / "format1.nc")
    assert dict(result["p"].sizes) == {"member": 11, "time": 4, "x": 15}
    assert result["time"].values.tolist() == [0, 0.08, 0.16, 0.2]
    wave = np.exp(1j * (result["x"] + result["time"] + 0.5 * result["W"].sel(noise="W")))
    assert abs(result["p"] + 1j * result["q"] - wave).max() < 0.01
    np.testing.assert_allclose(result["mass_mean"], 2 * np.pi)
    assert set(plots.figures(result)) == {"solution", "conservation", "ensemble"}
    assert "11 members" in summary.heading(result)


def test_a_stored_result_is_replayed():
    stored = msgen.open_result(STORED / "format1.nc")
    names = ["p", "q", "W", "overlap_mean", "overlap_stderr"]
    assert_same(run(replay=STORED / "format1.nc", save_every=8)[names], stored[names])


def test_a_stored_store_opens(stores):
    assert_same(msgen.open_result(stores / "finished.zarr"), msgen.open_result(STORED / "format1.nc"))


@pytest.mark.parametrize(("name", "space"), [("gauss", msgen.Gauss(1)), ("fourier", msgen.Fourier())])
def test_a_stored_unfinished_store_resumes_from_its_checkpoint(stores, name, space):
    """Eight members have finished, and three stand at step 8 of 20."""
    solver, options = msgen.generate(ring().model, space), OPTIONS | {"observables": ring().observables}
    stepper = solver._kernel.module.Stepper
    with patch.object(stepper, "advance", autospec=True, side_effect=stepper.advance) as advance:
        result = solver.run(problem(), **options, out=stores / f"{name}.zarr", resume=True)
    assert sum(call.args[1].size for call in advance.call_args_list) == 3 * 12
    assert_same(result, solver.run(problem(), **options)[list(result.data_vars)])


def test_a_store_resumes_though_more_laws_are_found_now(stores):
    model = ring().model
    more = {"new": model._structure.jet.z[0]} | model._former_densities()
    with patch.object(model, "_former_densities", return_value=more):
        result = run(**OPTIONS, out=stores / "gauss.zarr", resume=True)
    assert_same(result[["p", "mass_mean"]], run(**OPTIONS)[["p", "mass_mean"]])


def test_a_store_keeps_the_scale_of_the_laws_that_it_began_with(stores):
    """Otherwise their series would jump where the run was resumed."""
    model, path = ring().model, stores / "new.zarr"
    doubled = {name: 2 * density for name, density in model._densities().items()}
    with patch.object(model, "_densities", return_value=doubled):
        old = run(**OPTIONS, out=stores / "gauss.zarr", resume=True)
        interrupt(0.5, **OPTIONS, out=path)
        new = run(**OPTIONS, out=path, resume=True)
    np.testing.assert_allclose(old["mass"], 2 * np.pi)
    np.testing.assert_allclose(new["mass"], 4 * np.pi)
    assert "normalisation" not in old.attrs and new.attrs["normalisation"] == 2


def test_a_stored_sweep_opens_and_its_unfinished_store_resumes(tmp_path):
    """Eight members have finished, and four stand part of the way."""
    shutil.unpack_archive(STORED / "format2.zip", tmp_path)
    stored = msgen.open_result(tmp_path / "sweep.nc")
    assert stored["overlap_mean"].dims == ("sweep", "time") and stored.attrs["format_version"] == 2
    case = problem(parameters={"sigma": [0.3, 0.1, 0.2]}, t_start=0.1, t_end=0.3)
    options = {"repeats": 4, "shared_paths": True, "seed": 3, "save_every": 8, "keep": "integrals"}
    stepper = solver()._kernel.module.Stepper
    with patch.object(stepper, "advance", autospec=True, side_effect=stepper.advance) as advance:
        result = run(case, **options, out=tmp_path / "sweep.zarr", resume=True)
    assert 0 < sum(call.args[1].size for call in advance.call_args_list) < 4 * 20
    assert_same(result, stored)


def test_what_is_no_result_of_this_format_is_refused(tmp_path):
    stored = msgen.open_result(STORED / "format1.nc")
    stored.assign_attrs(format_version=4).to_netcdf(tmp_path / "later.nc", engine="h5netcdf")
    xr.Dataset({"a": 1}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    (tmp_path / "cut.nc").write_bytes((STORED / "format1.nc").read_bytes()[:9000])
    messages = {"later": "format version 4.*Upgrade", "other": "not a result of msgen", "cut": "can be read"}
    for name, message in messages.items():
        with pytest.raises(InputError, match=message):
            msgen.open_result(tmp_path / f"{name}.nc")
