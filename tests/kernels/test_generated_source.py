"""The emitted text: it stands alone, is checked in, and is cached safely."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import msgen

ROOT = Path(__file__).parents[2]
# Runs ten steps, then prints the mass and how many functions Numba had to compile.
SHORT_RUN = """
import dataclasses, sys, msgen
file = msgen.load("nls_transport")
result = msgen.generate(file.model).run(dataclasses.replace(file.problem, t_end=0.2, {changes}), seed=0)
(module,) = [module for name, module in sys.modules.items() if name.startswith("msgen_")]
print(float(result["p"][0, -1].sum()), sum(len(f.stats.cache_misses) for f in module.ENTRY_POINTS.values()))
"""


def start(script, *arguments, **environment):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    environment = os.environ | {name: str(value) for name, value in environment.items()}
    return subprocess.Popen(
        command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def finish(process):
    output, errors = process.communicate(timeout=600)
    assert process.returncode == 0, errors
    return output.split(), errors


def short_run(cache, changes=""):
    return start(SHORT_RUN.format(changes=changes), MSGEN_CACHE=cache)


@pytest.mark.parametrize("name", ["nls_transport", "nls_dispersion"])
def test_checked_in_solvers_are_current(name):
    source = msgen.generate(msgen.load(name).model).source
    assert source.encode() == (ROOT / "generated" / f"{name}.py").read_bytes(), "run `make generated`"


STANDALONE = """
import sys
sys.modules["msgen"] = sys.modules["sympy"] = sys.modules["scipy"] = None
sys.path.insert(0, sys.argv[1])
import numpy as np, nls_transport as solver
data = np.load(sys.argv[1] + "/data.npz")
np.save(sys.argv[1] + "/states.npy", solver.solve(data["initial"], data["increments"], [(0, 40)], 0.02))
print(solver.LANES)
"""


@pytest.mark.parametrize("space", [msgen.Gauss(1), msgen.Fourier()], ids=str)
def test_solver_runs_alone_and_without_wide_vectors(space, tmp_path):
    file = msgen.load("nls_transport")
    solver = msgen.generate(file.model, space)
    increments = np.random.default_rng(0).normal(scale=0.14, size=(9, 10, 1))
    problem = msgen.Problem(file.problem.domain, 400, file.problem.initial, 0.2, 0.02)
    result = solver.run(problem, increments=increments)
    solver.write(tmp_path)
    np.savez(tmp_path / "data", initial=[result[name].values[0, 0] for name in "pqvw"], increments=increments)
    assert finish(start(STANDALONE, tmp_path, NUMBA_CPU_NAME="generic"))[0] == ["4"]
    np.testing.assert_allclose(np.load(tmp_path / "states.npy")[:, :, 0], result["p"], rtol=0, atol=1e-12)


def test_cache_survives_two_cold_starts_and_damage(tmp_path):
    first, second = [finish(process)[0] for process in [short_run(tmp_path), short_run(tmp_path)]]
    assert first[0] == second[0] and "1" in (first[1], second[1])
    assert finish(short_run(tmp_path, "cells=301, dt=0.01, parameters={'xi': 0.3}"))[0][1] == "0"
    for path in tmp_path.rglob("*.*"):
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert finish(short_run(tmp_path))[0] == [first[0], "1"]
    assert finish(short_run(tmp_path))[0] == [first[0], "0"]


def test_solver_compiles_without_a_cache_and_without_typed_pointers(tmp_path):
    (tmp_path / "file").touch()  # permissions would not stop root
    environment = {"MSGEN_CACHE": tmp_path / "file" / "cache", "LLVMLITE_ENABLE_IR_LAYER_TYPED_POINTERS": 0}
    (_, compiled), errors = finish(start(SHORT_RUN.format(changes=""), **environment))
    assert compiled == "1" and "MSGEN_CACHE" in errors


def test_edited_library_is_not_served_from_the_cache(tmp_path, monkeypatch):
    model = msgen.load("nls_transport").model
    before = msgen.generate(model)._kernel.module
    module = shutil.copytree(ROOT / "msgen" / "kernels", tmp_path / "kernels") / "method.py"
    module.write_bytes(module.read_bytes() + b"EDITED = True\n")
    monkeypatch.setattr("msgen.codegen.bundle.LIBRARY", module.parent)
    after = msgen.generate(model)._kernel.module
    assert after.EDITED and not hasattr(before, "EDITED") and before.__file__ != after.__file__


@pytest.mark.parametrize(
    ("prelude", "environment", "remedy"),
    [
        ("", {"NUMBA_DISABLE_JIT": 1}, "RunError.*Unset NUMBA_DISABLE_JIT"),
        ("import numba.core.caching as c; del c.FunctionCache", {}, "Upgrade msgen"),
    ],
)
def test_a_numba_that_cannot_serve_is_named(prelude, environment, remedy):
    errors = start(prelude + SHORT_RUN.format(changes=""), **environment).communicate(timeout=600)[1]
    assert re.search(remedy, errors.splitlines()[-1])


@pytest.mark.parametrize("space", [msgen.Gauss(1), msgen.Fourier()], ids=str)
def test_checkpoint_needs_only_the_state(space):
    file = msgen.load("nls_transport")
    x = np.arange(64) * 2 * np.pi / 64
    arguments = {
        "initial": np.array([np.cos(x), np.sin(2 * x), 0 * x, 0 * x]),
        "domain": [(0, 2 * np.pi)],
        "dt": 0.01,
    }
    unbroken, resumed = (
        msgen.generate(file.model, space)._kernel.module.Stepper(members=3, **arguments) for _ in "ab"
    )
    increments = np.random.default_rng(0).normal(scale=0.1, size=(3, 6, 1))
    unbroken.advance(increments[:, :3])
    resumed.restore({key: unbroken.checkpoint()[key] for key in ("step", "failed_at", "state")})
    for stepper in (unbroken, resumed):
        stepper.advance(increments[:, 3:])
    np.testing.assert_allclose(resumed.state(), unbroken.state(), rtol=0, atol=1e-13)
