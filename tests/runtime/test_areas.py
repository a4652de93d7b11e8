"""Areas and white noise on their way through runs, replays, stores, workers and studies."""

import pickle
from dataclasses import replace
from functools import cache

import cloudpickle
import numpy as np
import pytest
import sympy as sp
from ensembles import assert_same

import msgen
from msgen import Fourier, InputError, Split, d, dt, dW, x
from msgen.runtime.convergence.white import poolings
from msgen.runtime.ensemble.batch import Batch
from msgen.runtime.ensemble.noise import Paths
from msgen.runtime.inputs.grid import make_grid
from msgen.runtime.inputs.scope import Scope

p, q = msgen.fields("p q")
FALL = msgen.Problem({x: (0, 1)}, 4, {p: 0, q: 0}, t_end=1, dt=0.125)
STRING = msgen.Problem({x: (0, 2 * sp.pi)}, 8, {p: 0, q: 0}, t_end=0.5, dt=0.0125)


@cache
def particle(area=True):
    """dq = −p dt and dp = −dW, so q = ∫W dt. A step that knows its area gives that exactly."""
    model = msgen.Model(p * d(q) + p**2 / 2 * dt - q * dW, [p, q])
    return msgen.generate(model, Fourier(), msgen.Gauss(2, area=area))


@cache
def string():
    action = p * d(q) - (p**2 + q.diff(x) ** 2) / 2 * dt + q * msgen.wiener("B", modes="white")
    return msgen.generate(msgen.Model(action, [p, q]), time=Split(area=True))


def fine_path():
    return np.random.default_rng(1).normal(scale=np.sqrt(1 / 40), size=(3, 40, 1))


def interrupt(solver, case, **options):
    def press(done, total):
        if done >= total / 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solver.run(case, progress=press, checkpoint_seconds=0, **options)


def test_a_step_takes_its_area_from_a_finer_path():
    W = np.pad(fine_path()[..., 0].cumsum(axis=1), [(0, 0), (1, 0)])
    result, chords = (particle(area).run(FALL, increments=fine_path()) for area in (True, False))
    np.testing.assert_allclose(result["q"][:, -1, 0], np.trapezoid(W, dx=1 / 40), atol=1e-14)
    np.testing.assert_allclose(chords["q"][:, -1, 0], np.trapezoid(W[:, ::5], dx=1 / 8), atol=1e-14)
    assert result["increments"].shape == result["areas"].shape == (3, 8, 1)
    assert_same(particle().run(FALL, replay=chords), result)


def test_a_seed_gives_areas_and_the_same_increments_with_or_without_them():
    result, chords = (particle(area).run(FALL, members=10, seed=4, save_every=1) for area in (True, False))
    assert np.array_equal(result["W"], chords["W"])
    areas = Paths(1, 0.125, 4, area=True).draw(range(10), 0, 8)[1]
    np.testing.assert_allclose((result["q"] - chords["q"])[:, 1:, :1], areas.cumsum(axis=1) / 8, atol=1e-14)
    again = particle().run(FALL, replay=chords.sel(member=[9]), save_every=1)
    assert_same(again[["q"]], result[["q"]].sel(member=[9]))


def test_every_level_of_a_study_has_the_areas_of_one_path():
    exact, rough = (particle(area).converge(FALL, levels=2, members=8, seed=0) for area in (True, False))
    assert exact.strong.errors.max() < 1e-13 < 1e-3 < rough.strong.errors.min()


@pytest.mark.parametrize("source", ["seed", "finer", "white"])
def test_areas_survive_a_resume_and_the_way_to_a_worker(tmp_path, monkeypatch, source):
    solver, case = (string(), STRING) if source == "white" else (particle(), FALL)
    options = {"increments": fine_path()} if source == "finer" else {"members": 3, "seed": 2}
    expected, step = solver.run(case, **options, save_every=3), Batch.run
    interrupt(solver, case, **options, save_every=3, out=tmp_path / "run.zarr")

    def far_away(batch, job, *arguments):
        return step(pickle.loads(cloudpickle.dumps(batch)), job, *arguments)

    monkeypatch.setattr(Batch, "run", far_away)
    options |= {"save_every": 3, "out": tmp_path / "run.zarr", "resume": True, "checkpoint_seconds": 0}
    assert_same(solver.run(case, **options), expected)
    assert_same(solver.run(case, replay=tmp_path / "run.zarr", save_every=3), expected)


def test_a_resume_notices_a_path_that_differs_only_within_the_steps(tmp_path):
    given, options = np.round(64 * fine_path()) / 64, {"out": tmp_path / "run.zarr", "resume": True}
    particle().run(FALL, increments=given, **options)
    with pytest.raises(InputError, match="These differ: areas"):
        particle().run(FALL, increments=given[:, [1, 0, *range(2, 40)]], **options)


def test_white_noise_has_a_brownian_motion_for_each_point():
    result = string().run(STRING, members=2, seed=0)
    assert result["noise"].values.tolist() == [f"B[{point}]" for point in range(8)]
    # The mean velocity feels nothing but the noise.
    total = (result["W"] * np.sqrt(result["weights"].values)).sum("noise")
    np.testing.assert_allclose((result["p"] * result["weights"]).sum("x"), total, atol=1e-13)
    assert "W" not in string().run(STRING, keep="integrals")
    with pytest.raises(InputError, match=r"\(members, 40, 8\).*white noise once for each point"):
        string().run(STRING, increments=np.zeros((1, 40, 1)))


@pytest.mark.parametrize(("space", "cells"), [(Fourier(), (5, 11, 23)), (msgen.Gauss(3), (2, 4, 8))], ids=str)
def test_the_grids_of_a_study_share_one_white_noise(space, cells):
    structure = string()._structure
    grids = [make_grid(Scope(structure, STRING), space, replace(STRING, cells=n)) for n in cells]
    matrices = [matrix.toarray() for matrix in poolings(structure.noises, grids)]
    # The integral of the noise against a smooth function, as a row over what is drawn.
    rows = [(np.sqrt(g.weights) * np.cos(g.points[0])) @ m for g, m in zip(grids, matrices, strict=True)]
    assert np.linalg.norm(rows[1] - rows[2]) < 0.6 * np.linalg.norm(rows[0] - rows[2]) < 0.5
    for matrix in matrices:
        np.testing.assert_allclose(matrix @ matrix.T, np.eye(len(matrix)), atol=1e-12)


def test_a_study_refines_the_grid_under_white_noise():
    """The error is that of the modes which a grid lacks, Σ 1/k² in the mean square of q."""
    options = {"refine": "cells", "levels": 3, "members": 64, "seed": 0}
    study = string().converge(STRING, **options, observables={"mean velocity": p, "square": q**2})
    assert study.weak["mean velocity"].errors.max() < 1e-13
    assert study.weak["square"].errors[-1] < study.weak["square"].errors[0] / 3
