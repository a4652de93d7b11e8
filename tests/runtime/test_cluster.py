"""A real cluster on loopback, started as the manual says."""

import json
import os
import socket
import subprocess
import sys
import time
from types import SimpleNamespace

import distributed
import psutil
import pytest
from ensembles import RING, assert_same, increments, problem, run, solver

import msgen
from msgen import InputError, RunError
from msgen.cli import main
from msgen.runtime.ensemble import cluster as module

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
OPTIONS = {"members": 27, "seed": 3, "save_every": 6}


def addresses_of(process):
    name = "net_connections" if psutil.version_info >= (6,) else "connections"
    return {connection.laddr.ip for connection in getattr(psutil.Process(process.pid), name)()}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder, processes = tmp_path_factory.mktemp("cluster"), []

    def start(*arguments, **environment):
        command = [sys.executable, "-m", "dask", *arguments, *LOOPBACK]
        with (folder / f"{len(processes)}.log").open("w") as log:
            processes.append(
                subprocess.Popen(command, cwd=folder, env=os.environ | environment, stdout=log, stderr=log)
            )

    try:
        start("scheduler", "--port", "0", "--scheduler-file", "scheduler.json")
        for _ in range(1200):
            if (file := folder / "scheduler.json").exists() and file.read_text().endswith("}"):
                break
            time.sleep(0.1)
        address = json.loads(file.read_text())["address"]
        worker = ("worker", address, "--nthreads", "1", "--no-nanny", "--local-directory", str(folder))
        start(*worker, MSGEN_CACHE=str(folder / "cache"))
        start(*worker)
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
            for process in processes:
                assert addresses_of(process) == {"127.0.0.1"}
            yield SimpleNamespace(client=client, address=address, processes=processes, cache=folder / "cache")
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_cluster_gives_what_threads_give_even_when_a_worker_is_killed(cluster, tmp_path):
    client, (scheduler, _, warm) = cluster.client, cluster.processes
    expected = run(**OPTIONS)

    assert_same(run(**OPTIONS, client=client), expected)
    sources = [path.read_text(encoding="utf-8") for path in cluster.cache.rglob("*.py")]
    assert sources == [solver().source], "a worker with an empty cache gets the source from the client"
    assert_same(run(**OPTIONS, client=client, check=True), run(**OPTIONS, check=True))

    local = problem(initial={"p": lambda x: 1 + 0 * x, "q": 0}, exact={"p": lambda t, W: 1 + t * W})
    given = increments(10, failing=[(9, 4)])
    with pytest.warns(msgen.FailureWarning, match="member 9 at step 4"):
        assert_same(run(local, increments=given, client=client), run(local, increments=given))

    flags = [f"--{key.replace('_', '-')}={value}" for key, value in OPTIONS.items()]
    with pytest.raises(SystemExit, match="0"):
        main(
            ["run", str(RING), *flags, "--scheduler", cluster.address, "--no-plots", f"--out={tmp_path}/a.nc"]
        )
    assert_same(msgen.open_result(tmp_path / "a.nc"), expected)

    def kill(process):
        def progress(done, total):
            if total / 3 < done < total:
                process.kill()

        return {"client": client, "checkpoint_seconds": 0, "progress": progress}

    assert_same(run(**OPTIONS, **kill(warm), out=tmp_path / "b.zarr"), expected)
    assert warm.wait(10) < 0
    assert len(client.nthreads()) == 1

    with pytest.raises(RunError, match="cluster could not finish"):
        run(**OPTIONS, **kill(scheduler), out=tmp_path / "c.zarr")
    assert_same(run(**OPTIONS, out=tmp_path / "c.zarr", resume=True), expected)


def test_a_scheduler_that_does_not_answer_is_named(monkeypatch):
    monkeypatch.setattr(module, "_PATIENCE", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="No Dask scheduler answers.*dask scheduler"):
            module.connect(f"tcp://127.0.0.1:{silent.getsockname()[1]}")


def test_a_missing_extra_is_named(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "distributed", None)
    monkeypatch.setitem(sys.modules, "zarr", None)
    with pytest.raises(InputError, match="pip install.*distributed"):
        run(client=object())
    with pytest.raises(InputError, match="pip install.*zarr"):
        run(out=tmp_path / "run.zarr")
