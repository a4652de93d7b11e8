"""Unfinished stores whose checkpoints hold fields that msgen added. They are never made again."""

import dataclasses
import runpy
import shutil
from unittest.mock import patch

import pytest
from ensembles import STORED, assert_same

import msgen
from msgen.runtime.ensemble.batch import Batch

DEFINITIONS = runpy.run_path(str(STORED / "invented.py"))
RUNS = DEFINITIONS["RUNS"]
OPTIONS = DEFINITIONS["OPTIONS"]

STORES = [("5e6c7f6", name) for name in RUNS]
STORES += [("f7f380a", name) for name in RUNS if name.startswith("potential_kdv")]


@pytest.mark.parametrize(("commit", "name"), STORES)
def test_a_store_resumes_from_its_checkpoint_and_matches_an_unbroken_run(tmp_path, commit, name):
    shutil.unpack_archive(STORED / f"invented-{commit}.zip", tmp_path)
    model, problem, space, time = RUNS[name]()
    solver = msgen.generate(model, space, time)

    with patch.object(Batch, "restore", autospec=True, side_effect=Batch.restore) as restore:
        resumed = solver.run(problem, **OPTIONS, out=tmp_path / f"{name}.zarr", resume=True)
    first_steps = [call.args[1]["position"][0] for call in restore.call_args_list]
    assert any(0 < step < problem.steps for step in first_steps), "It did not start from the checkpoint."

    unbroken = solver.run(problem, **OPTIONS)
    if name != "airy_split":
        assert_same(resumed, unbroken[list(resumed.data_vars)], tolerance=1e-11)
        return

    # The stored steps did not weight the noise on damped modes, as Split now does. So only the steps after
    # the checkpoint can agree to round-off, with a run that starts from the stored state.
    assert_same(resumed, unbroken[list(resumed.data_vars)], tolerance=1e-5)
    stored = resumed.isel(time=-2)
    rest = dataclasses.replace(problem, initial={"u": stored["u"]}, t_start=float(stored["time"]))
    continued = solver.run(rest, **OPTIONS)
    assert abs(resumed["u"].values[:, -1] - continued["u"].values[:, -1]).max() < 1e-11
