"""Many members of a noisy pendulum, dq = p dt and dp = −sin q dt + dW/2, against Diffrax, on one core.

Each solver gets the number of steps at which its strong error at t = 4 is 1e-4, as measured on a sample of
paths. The time is that of a whole run with its random numbers, and without compilation.
"""

import importlib.util
import math
from collections.abc import Callable
from functools import partial

import numpy as np
import sympy as sp
from measure import Timer, against_target, machine, parser, pin_to_one_core, table
from noisy_pendulum import SIGMA, START, T_END, fine_increments, strong_error
from numpy.typing import NDArray

import msgen
from msgen import d, dt, dW

TARGET = 1e-4
_TRIAL_STEPS = (20, 40, 80, 160, 320, 640)
_MOST_STEPS = 1000  # a solver that needs more is not timed
_SCHEMES = (msgen.Split(area=True), msgen.Gauss(2, area=True), msgen.Exponential(area=True))

q, p = msgen.fields("q p", coords=())
PENDULUM = msgen.Model.from_equations([d(q) - p * dt, d(p) + sp.sin(q) * dt - SIGMA * dW], [q, p])


def problem(steps: int) -> msgen.Problem:
    return msgen.Problem(initial=dict(zip((q, p), START, strict=True)), t_end=T_END, dt=T_END / steps)


def on_sample(solver: msgen.Solver, steps: int) -> NDArray:
    result = solver.run(problem(steps), len(fine_increments()), increments=fine_increments()[..., None])
    return np.array([result[name].values[:, -1] for name in "qp"])


def steps_needed(run: Callable[[int], NDArray]) -> int:
    """Return the steps for the target, from the power law through the two errors that are nearest to it."""
    errors: list[float] = []
    for steps in _TRIAL_STEPS:
        errors.append(strong_error(run(steps)))
        if len(errors) > 1 and errors[-1] < TARGET:
            break
    order = math.log2(errors[-2] / errors[-1])
    return math.ceil(steps * (errors[-1] / TARGET) ** (1 / order))


def main() -> None:
    options = parser(__doc__, repeats=3)
    options.add_argument("--members", type=int, default=100_000)
    options.add_argument("--peers", nargs="*", help="the solvers of Diffrax to try (all)")
    arguments = options.parse_args()
    pin_to_one_core()
    steps = {}
    jobs: dict[tuple[str, str], Callable[[], object]] = {}
    for scheme in _SCHEMES:
        solver = msgen.generate(PENDULUM, time=scheme)
        name = f"msgen {scheme}"
        steps[name] = steps_needed(partial(on_sample, solver))
        jobs[name, "own"] = partial(solver.run, problem(steps[name]), arguments.members, seed=0, threads=1)

    if importlib.util.find_spec("diffrax"):
        from peers import jax_pendulum

        for method in jax_pendulum.SOLVERS if arguments.peers is None else arguments.peers:
            name = f"Diffrax {method}"
            steps[name] = steps_needed(partial(jax_pendulum.on_sample, method))
            for generator in ("threefry2x32", "rbg", None) if steps[name] <= _MOST_STEPS else ():
                run = jax_pendulum.prepare(method, steps[name], arguments.members, generator)
                jobs[name, "own" if generator == "threefry2x32" else generator or "free"] = run

    timer = Timer(arguments.repeats, arguments.cpu_time)
    times = timer.best(jobs)
    rows = [
        [name, steps[name], *(times.get((name, kind), "") for kind in ("own", "rbg", "free"))]
        for name in steps
    ]
    header = ["Solver", "Steps", "Seconds", "With JAX's rbg generator", "With noise for free"]
    table(f"{arguments.members:,} members to an error of {TARGET:g} ({timer}; {machine()})", header, rows)
    ours = min(time for (name, _), time in times.items() if name.startswith("msgen"))
    theirs = [time for (name, kind), time in times.items() if name.startswith("Diffrax") and kind != "free"]
    if theirs:
        against_target("\nmsgen's best time over Diffrax's best", ours / min(theirs), 1)


if __name__ == "__main__":
    main()
