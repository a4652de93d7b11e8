"""The limits of cgroups, read from trees laid out as SLURM and Docker lay them out."""

import os

import pytest
from ensembles import problem, run, solver

from msgen import InputError
from msgen.runtime import machine

GB = 10**9


@pytest.fixture
def lay_out(tmp_path, monkeypatch):
    def lay_out(cgroup, mounts, files):
        lines = [
            f"3{i} 1 0:{i} {root} {tmp_path}/{at} rw shared:9 - {kind}"
            for i, (root, at, kind) in enumerate(mounts)
        ]
        for name, text in {"proc/cgroup": cgroup, "proc/mountinfo": "\n".join(lines), **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    monkeypatch.setattr(machine, "PROC", tmp_path / "proc")
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    monkeypatch.setattr(machine.psutil, "virtual_memory", lambda: type("Memory", (), {"available": 500 * GB}))
    return lay_out


def test_the_limits_of_a_job_bind_its_tasks(lay_out):
    files = {
        "the tree/job/memory.max": 30 * GB,
        "the tree/job/memory.current": 25 * GB,
        "the tree/job/memory.stat": f"anon {20 * GB}\ninactive_file {4 * GB}\nactive_file {GB}",
        "the tree/job/cpu.max": "250000 100000",
        "the tree/job/task/memory.max": "max",
        "the tree/job/task/cpu.max": "max 100000",
        "the tree/other/memory.max": 1,
    }
    lay_out("0::/job/task", [("/", r"the\040tree", "cgroup2 cgroup2 rw")], files)
    assert (machine.cores(), machine.available_memory()) == (3, 10 * GB)


def test_a_container_of_version_1_sees_its_own_cgroup_as_the_root(lay_out):
    mounts = [
        ("/docker/a1", name, f"cgroup cgroup rw,{name}") for name in ("memory", "cpu,cpuacct", "cpuset")
    ]
    files = {
        "memory/memory.limit_in_bytes": 28 * GB,
        "memory/memory.usage_in_bytes": 20 * GB,
        "cpu,cpuacct/cpu.cfs_quota_us": 50000,
        "cpu,cpuacct/cpu.cfs_period_us": 100000,
    }
    lay_out("5:memory:/docker/a1\n3:cpu,cpuacct:/docker/a1\n2:cpuset:/\n0::/", mounts, files)
    assert (machine.cores(), machine.available_memory()) == (1, 8 * GB)


@pytest.mark.parametrize("known", [False, True])
def test_without_limits_the_whole_machine_is_there(lay_out, known):
    if known:
        files = {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}
        lay_out("1:cpu:/", [("/", "cpu", "cgroup cgroup rw,cpu")], files)
    assert (machine.cores(), machine.available_memory()) == (64, 500 * GB)


def test_a_run_and_a_study_that_exceed_the_cgroup_are_refused(lay_out):
    files = {"tree/job/memory.max": 20 * GB, "tree/job/memory.current": 20 * GB - 10**8}
    lay_out("0::/job", [("/", "tree", "cgroup2 cgroup2 rw")], files)
    with pytest.raises(InputError, match="100 MB is available"):
        run(members=10**5, save_every=1)
    with pytest.raises(
        InputError, match=r"a level with [\d,]+ points, but 100 MB is available. Use fewer levels"
    ):
        solver().converge(problem(), refine="cells", levels=16)
    with pytest.raises(InputError, match=r"would take [\d,]+ steps, and the limit is 268,435,456"):
        solver().converge(problem(t_end=1000), levels=16)
