"""Clients and workers whose vectors differ in width give what one machine gives.

NUMBA_CPU_NAME=generic gives a process 4 lanes. The others have 8 where the processor has AVX-512.
"""

import dataclasses
import os
import subprocess
import sys
from functools import partial
from itertools import count

import distributed
import numpy as np
import pytest
import sympy as sp
from ensembles import RING, assert_same, increments, problem, run, solver

import msgen
from msgen import Fourier, Gauss, Split, d, dt, x, y

NARROW = {"NUMBA_CPU_NAME": "generic"}
LOOPBACK = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
LEGS = {"checkpoint_seconds": 0}  # every call of the kernel is a task, so batches move between workers

(psi,) = msgen.fields("psi", complex=True)
a = sp.Symbol("a", real=True)


@pytest.fixture(scope="module")
def cluster():
    """One worker with 4 lanes."""
    if solver()._kernel.batch == 4:
        pytest.skip("all the processes on this machine have 4 lanes")
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": LOOPBACK}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, env=NARROW, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        assert lanes(client) == [4]
        yield cluster, client


def lanes(client):
    def ask():
        from msgen.kernels.internals import LANES

        return LANES

    return sorted(client.run(ask).values())


def schroedinger(time):
    """A swept parameter enters the drift, the start, and the modes: both the waves and the tabulated one."""
    modes = [a * sp.cos(k * x) / k for k in range(1, 40)] + [sp.exp(a * sp.cos(x))]
    dB = msgen.wiener("B", modes=modes)
    equation = sp.Eq(sp.I * d(psi), -(psi.diff(x, 2) + a * sp.Abs(psi) ** 2 * psi) * dt + psi * dB / 9)
    model = msgen.Model.from_equations([equation], [psi], {a: 0.5})
    start = msgen.Problem({x: (0, 2 * sp.pi)}, 128, {psi: 1 + a * sp.cos(x)}, t_end=0.02, dt=0.002)
    return msgen.generate(model, Fourier(), time), start


def test_a_narrow_worker_runs_an_ensemble_on_cells(cluster):
    options = {"members": 15, "seed": 3, "save_every": 6}
    assert_same(run(**options, client=cluster[1]), run(**options))
    random = problem(initial={"p": lambda x, rng: np.cos(x) * rng.uniform(), "q": 0}, exact=None)
    assert_same(run(random, **options, **LEGS, client=cluster[1]), run(random, **options))


def test_a_narrow_worker_names_the_member_that_failed_and_the_cause(cluster):
    given = increments(8, failing=[(6, 4)])
    with pytest.warns(msgen.FailureWarning):
        found, expected = run(increments=given, client=cluster[1]), run(increments=given)
    assert_same(found, expected)
    assert found["status"].values.tolist() == [0, 0, 0, 0, 0, 0, 4, 0]
    assert found.attrs["failures"] == expected.attrs["failures"]


def test_a_narrow_worker_serves_a_study_of_convergence(cluster):
    options = {"levels": 2, "members": 8, "seed": 0}
    found = solver().converge(problem(), **options, client=cluster[1])
    expected = solver().converge(problem(), **options)
    np.testing.assert_allclose(found.strong.errors, expected.strong.errors, rtol=1e-9)


def test_a_narrow_worker_finishes_a_store_that_the_client_began(cluster, tmp_path):
    def press(done, total):
        if done > total / 4:
            raise KeyboardInterrupt

    options = {"members": 15, "seed": 3, "save_every": 6}
    for name, (first, second) in {"a.zarr": (None, cluster[1]), "b.zarr": (cluster[1], None)}.items():
        with pytest.raises(KeyboardInterrupt):
            run(**options, **LEGS, out=tmp_path / name, client=first, progress=press)
        assert_same(run(**options, out=tmp_path / name, resume=True, client=second), run(**options))


@pytest.fixture(scope="module")
def mixed(cluster):
    """The same cluster once a wide worker has joined it. The tests of the narrow one come first."""
    cluster, client = cluster
    options = cluster.new_spec["options"] | {"env": {}}
    cluster.worker_spec["wide"] = cluster.new_spec | {"options": options}
    cluster.scale(2)
    client.wait_for_workers(2, timeout=300)
    assert lanes(client) == [4, 8]
    return client


@pytest.mark.parametrize("time", [Split(area=True), Gauss(1)], ids=repr)
def test_a_mixed_cluster_runs_a_sweep(mixed, time):
    fourier, start = schroedinger(time)
    swept = dataclasses.replace(start, parameters={a: np.linspace(0.1, 0.7, 7)})
    options = {"repeats": 3, "seed": 0, "save_every": 3}
    assert_same(fourier.run(swept, **options, **LEGS, client=mixed), fourier.run(swept, **options), 1e-11)


@pytest.mark.parametrize("time", [Split(), Gauss(1)], ids=repr)
@pytest.mark.parametrize("cells", [(260,), (12, 10)], ids=str)
def test_points_in_the_lanes_move_between_widths(mixed, time, cells):
    """No count of points here fills whole vectors of 8."""
    coords = (x, y)[: len(cells)]
    (u,) = msgen.fields("u", complex=True, coords=coords)
    laplacian = sum(u.diff(c, 2) for c in coords)
    equation = sp.Eq(sp.I * d(u), -(laplacian + sp.Abs(u) ** 2 * u) * dt + sp.cos(x) * u * msgen.dW)
    fourier = msgen.generate(msgen.Model.from_equations([equation], [u]), Fourier(), time)
    domain = dict.fromkeys(coords, (0, 2 * sp.pi))
    start = msgen.Problem(domain, cells, {u: 1 + sp.cos(sum(coords)) / 9}, t_end=0.01, dt=0.001)
    options = {"seed": 0, "save_every": 1}
    workers = list(mixed.nthreads())

    def take_turns():
        """Left alone, the legs of one batch would stay on one worker."""
        workers.reverse()
        return {workers[0]: 1}

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(mixed, "nthreads", take_turns)
        patch.setattr("msgen.runtime.ensemble.cluster.monotonic", partial(next, count(step=2)))
        found = fourier.run(start, **options, **LEGS, client=mixed)
    assert_same(found, fourier.run(start, **options), 1e-11)


def test_a_narrow_client_is_served_by_both(mixed, tmp_path):
    flags = ["--members=15", "--seed=3", "--save-every=6", "--checkpoint-seconds=0", "--no-plots"]
    flags += [f"--scheduler={mixed.scheduler.address}", f"--out={tmp_path / 'run.zarr'}"]
    command = [sys.executable, "-m", "msgen", "run", str(RING), *flags]
    done = subprocess.run(command, env=os.environ | NARROW, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert_same(msgen.open_result(tmp_path / "run.zarr"), run(members=15, seed=3, save_every=6))
