"""Profiles and spectra, against plain NumPy on the saved fields and against known series."""

import shutil
from functools import cache

import numpy as np
import pytest
import sympy as sp
from ensembles import STORED, assert_same, increments, interrupt, problem, ring, run, solver

import msgen
from msgen import Dirichlet, InputError, Problem, d, dt, dW, profile, spectrum, x, y
from msgen.report import plots, summary

p, q = msgen.fields("p q")
OBSERVABLES = {"n": profile(p**2), "wave": profile(p + sp.I * q), "S": spectrum(p + sp.I * q)}
OPTIONS = {"members": 11, "seed": 3, "save_every": 8, "observables": OBSERVABLES}
(u,) = msgen.fields("u", coords=(x, y))


@cache
def heat():
    equation = d(u) - (u.diff(x, 2) + u.diff(y, 2)) * dt - u * dW / 5
    return msgen.generate(msgen.Model.from_equations(equation, [u]), msgen.Fourier(), msgen.Split())


def test_they_are_what_numpy_makes_of_the_fields():
    result = run(**OPTIONS)
    wave = (result["p"] + 1j * result["q"]).values
    power = np.fft.fftshift(np.abs(np.fft.fft(wave)) ** 2, axes=-1) * 2 * np.pi / 15**2
    np.testing.assert_allclose(result["kx"], np.arange(-7, 8))
    for name, expected in {"n": wave.real**2, "wave": wave, "S": power}.items():
        np.testing.assert_allclose(result[name], expected, atol=1e-13)
        np.testing.assert_allclose(result[f"{name}_mean"], expected.mean(axis=0), atol=1e-13)
        error = expected.std(axis=0, ddof=1) / np.sqrt(11)
        np.testing.assert_allclose(result[f"{name}_stderr"], error, atol=1e-13)
    assert result["S_mean"].isel(time=-1).idxmax("kx") == 1
    assert result.attrs["format_version"] == 3
    assert summary.tables(result)


@pytest.mark.parametrize("keep", ["integrals", "statistics"])
def test_the_means_of_a_sweep_leave_out_a_failed_member_whatever_is_kept(keep):
    case = problem(parameters={"sigma": [0.3, 0.6]})
    options = {"increments": increments(6, [(1, 5)]), "repeats": 3, "observables": OBSERVABLES}
    with pytest.warns(msgen.FailureWarning):
        whole = run(case, **options)
    with pytest.warns(msgen.FailureWarning):
        result = run(case, **options, keep=keep)
    assert ("S" in result) == (keep == "integrals")
    assert np.isnan(whole["S"][1, -1]).all()
    expected = [whole["S"][[0, 2]].mean("member"), whole["S"][3:].mean("member")]
    np.testing.assert_allclose(result["S_mean"], expected, atol=1e-13)
    assert "profiles" in plots.figures(result)


@pytest.mark.parametrize("keep", ["fields", "statistics"])
def test_a_store_resumes_but_not_with_another_measure(tmp_path, keep):
    options = OPTIONS | {"keep": keep, "out": tmp_path / "run.zarr"}
    interrupt(0.9, **options)
    with pytest.raises(InputError, match="observables"):
        run(**options | {"observables": OBSERVABLES | {"S": spectrum(p + sp.I * q, True)}}, resume=True)
    assert_same(run(**options, resume=True), run(**OPTIONS, keep=keep))


def test_stored_profiles_open_and_their_unfinished_store_resumes(tmp_path):
    shutil.unpack_archive(STORED / "format3-profiles.zip", tmp_path)
    stored = msgen.open_result(tmp_path / "profiles.nc")
    np.testing.assert_allclose(stored["S_mean"].sum("kx"), 2 * np.pi)
    resumed = run(**OPTIONS, keep="integrals", out=tmp_path / "profiles.zarr", resume=True)
    assert_same(resumed[list(stored.data_vars)], stored)


def test_a_checked_run_has_the_same_profiles():
    names = ["n_mean", "wave_stderr", "S"]
    assert_same(run(**OPTIONS, check=True)[names], run(**OPTIONS)[names])


def test_a_channel_has_waves_along_it_and_sines_or_cosines_across():
    start = sp.sin(2 * y) * (1 + sp.cos(3 * x))
    domain = {x: (0, 2 * sp.pi), y: (0, sp.pi)}
    case = Problem(domain, (16, 12), {u: start}, 0.02, 0.01, Dirichlet({u: {y: 0}}))
    observables = {
        "S": spectrum(u),
        "slope": spectrum(u.diff(y)),
        "shells": spectrum(u, shells=True),
        "mixed": spectrum(u + 1),
        "column": profile(u**2, over=y),
        "all": profile(u**2, over=(x, y)),
        "size": u**2,
        "shifted": (u + 1) ** 2,
    }
    result = heat().run(case, members=3, seed=0, observables=observables)
    first = result.isel(member=0, time=0)
    expected = np.pi**2 * np.array([1 / 4, 1, 1 / 4])
    np.testing.assert_allclose(first["S"].sel(kx=[-3, 0, 3], ky=2), expected)
    np.testing.assert_allclose(first["slope"].sel(kx=[-3, 0, 3], ky=2), 4 * expected)
    np.testing.assert_allclose(first["shells"].sel(k=[2, 4]), [np.pi**2, np.pi**2 / 2])
    np.testing.assert_allclose(first["column"], np.pi / 2 * (1 + np.cos(3 * first["x"])) ** 2, atol=1e-13)
    for total in (result["S"].sum(["kx", "ky"]), result["shells"].sum("k"), result["all"]):
        np.testing.assert_allclose(total, result["size"])
    np.testing.assert_allclose(result["mixed"].sum(["kx", "ky"]), result["shifted"])
    for selection in (result, result.isel(time=-1), result[["S_mean"]], result.isel(member=1, ky=2)):
        assert "profiles" in plots.figures(selection)


@pytest.mark.parametrize("ends", [False, True])
def test_cells_of_several_stages_find_the_waves_and_keep_the_sum(ends):
    boundary = Dirichlet({p: 0, q: 0}) if ends else msgen.Periodic()
    case = problem(cells=63, initial={p: sp.sin(x), q: sp.sin(3 * x) / 2}, boundary=boundary, exact=None)
    observables = {"S": spectrum(p + sp.I * q), "D": spectrum(p.diff(x)), "slope": p.diff(x) ** 2}
    result = msgen.generate(ring().model, msgen.Gauss(2)).run(case, seed=0, observables=observables)
    np.testing.assert_allclose(result["S"].sum("kx"), result["mass"], rtol=1e-12)
    np.testing.assert_allclose(result["D"].sum("kx"), result["slope"], rtol=1e-12)
    found = result["S"][0, 0].sel(kx=[1, 3], method="nearest")
    np.testing.assert_allclose(found, np.pi * np.array([1, 1 / 4]) / (1 if ends else 2), rtol=1e-3)


def test_what_cannot_be_measured_is_refused():
    with pytest.raises(InputError, match="coordinates are x"):
        run(observables={"n": profile(p, over=y)})
    with pytest.raises(InputError, match="must be a coordinate"):
        profile(p, over=1)
    with pytest.raises(InputError, match="True or False"):
        spectrum(p, shells=4)
    with pytest.raises(InputError, match="Leave out n, wave, S"):
        solver().converge(problem(), observables=OBSERVABLES)
    kubo = msgen.load("kubo")
    with pytest.raises(InputError, match="t alone"):
        msgen.generate(kubo.model).run(kubo.problem, observables={"n": profile(kubo.model.fields[0])})
