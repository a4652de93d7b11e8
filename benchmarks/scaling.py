"""How msgen's time grows with the cells, the members and the threads, on the Gauss and the Fourier path.

Every time is that of a whole Solver.run with a compiled solver, on one pinned core but for `threads`.

size     ten times the cells on the same box, ten times the members, and a single member
threads  the gain from two threads, beside what two independent processes gain on this machine (wall time)
generic  the same runs compiled with NUMBA_CPU_NAME=generic, and how far their results differ
plane    one member of 2-D NLS from 64² to 512² points: time over N log₂N, and allocated memory over N
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

import measure
from jobs import Job
from soliton import WIDE_BOX

LINE = {
    "box scheme": Job("nls_transport", fourier=False, stages=1, cells=400, steps=2000, dt=0.02, members=32),
    "Fourier, Gauss(3)": Job(
        "nls_transport", fourier=True, stages=3, cells=256, steps=240, dt=1 / 3, members=32, box=WIDE_BOX
    ),
}
PLANE = Job("nls_2d", fourier=True, stages=2, cells=512, steps=30, dt=0.02, box=(-12, 12))


def size(timer: measure.Timer) -> None:
    rows, ratios = [], {}
    for name, job in LINE.items():
        runs = [job, job.but(cells=10 * job.cells), job.but(members=10 * job.members), job.but(members=1)]
        base, cells, members, single = timer.best({run: run.warm() for run in runs}).values()
        rows.append([name, job.cells, job.steps, base, cells, members, single, single * job.members / base])
        note = f" (N log N gives {10 * math.log(10 * job.cells, job.cells):.1f})" if job.fourier else ""
        ratios[f"{name}, 10× cells{note}"] = cells / base
        ratios[f"{name}, 10× members"] = members / base
    header = ["path", "cells", "steps", "32 members", "10× cells", "10× members", "one member", "slowdown"]
    measure.table("Seconds for NLS; the slowdown is that of a member alone against one of 32", header, rows)
    print()
    for claim, ratio in ratios.items():
        measure.against_target(claim, ratio, 12)


def threads(timer: measure.Timer) -> None:
    if len(measure.CORES) < 2:
        print("\nSkipping threads: there is only one core.")
        return
    jobs = {f"{name}, 64 members": job.but(members=64) for name, job in LINE.items()}
    jobs[f"2-D, one member of {PLANE.cells}²"] = PLANE
    rows = []
    with measure.fresh_process() as left, measure.fresh_process() as right, measure.fresh_process() as both:
        for process, cores in [(left, slice(-1, None)), (right, slice(-2, -1)), (both, slice(-2, None))]:
            process.submit(measure.pin, measure.CORES[cores]).result()
        for name, job in jobs.items():
            ways = [(job, [left]), (job.but(threads=2), [both]), (job, [left, right])]
            for way, processes in ways:
                _together(way.warm, processes)
            runs = {index: partial(_together, *way) for index, way in enumerate(ways)}
            one, two, pair = measure.Timer(timer.repeats).best(runs).values()
            rows.append([name, one, two, one / two, 2 * one / pair])
    header = ["job", "one thread, seconds", "two threads, seconds", "gain", "gain of two processes"]
    measure.table("Two cores, in wall time", header, rows)


def generic(timer: measure.Timer) -> None:
    jobs = LINE | {"2-D, one member of 128²": PLANE.but(cells=128)}
    rows = []
    # A cache of its own, so that nothing compiled for this processor can be loaded.
    with (
        measure.fresh_process() as native,
        measure.fresh_process(NUMBA_CPU_NAME="generic", MSGEN_CACHE=str(measure.scratch())) as plain,
    ):
        for name, job in jobs.items():
            turns = [
                [p.submit(_timed, job, timer).result() for p in (native, plain)] for _ in range(timer.repeats)
            ]
            fast, slow = (min(turn[side][0] for turn in turns) for side in (0, 1))
            (_, ours), (_, theirs) = turns[0]
            rows.append([name, fast, slow, slow / fast, float(abs(ours - theirs).max())])
    header = ["job", "native, seconds", "generic, seconds", "ratio", "largest difference in p"]
    measure.table("Compiled for no particular processor", header, rows)


def plane(timer: measure.Timer) -> None:
    times = timer.best({cells: PLANE.but(cells=cells).warm() for cells in (64, 128, 256, 512)})
    rows, costs = [], []
    for cells, seconds in times.items():
        N, megabytes = cells**2, measure.allocated_megabytes(PLANE.but(cells=cells))
        per_step = seconds / PLANE.steps
        costs.append((1e9 * per_step / (N * math.log2(N)), 1e6 * megabytes / N))
        rows.append([f"{cells}²", seconds, costs[-1][0], megabytes, costs[-1][1]])
    header = ["N", "seconds", "ns per step over N log₂N", "MB", "bytes over N"]
    measure.table(f"One member of 2-D NLS, {PLANE.steps} steps of Gauss({PLANE.stages})", header, rows)
    time, memory = (costs[-1][column] / costs[0][column] for column in (0, 1))
    print(f"\nLargest grid over smallest: {time:.2f} in time over N log N, {memory:.2f} in memory over N")


def _together(task: Callable[[], object], processes: Sequence[Executor]) -> None:
    for future in [process.submit(_discarding, task) for process in processes]:
        future.result()


def _discarding(task: Callable[[], object]) -> None:
    task()  # sending the result back would be timed too


def _timed(job: Job, timer: measure.Timer) -> tuple[float, Any]:
    job.warm()
    start = timer.now()
    result = job()
    return timer.now() - start, result.p.values


def main() -> None:
    parts = {part.__name__: part for part in (size, threads, generic, plane)}
    parser = measure.parser(__doc__, repeats=3)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="the parts to run (all)")
    options = parser.parse_args()
    timer = measure.Timer(options.repeats, options.cpu_time)
    print(f"{measure.machine()}; {timer}")
    measure.pin_to_one_core()
    for name in options.only:
        parts[name](timer)


if __name__ == "__main__":
    main()
