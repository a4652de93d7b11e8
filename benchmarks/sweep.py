"""What a sweep of 32 values costs beside an ensemble of 32, and what drawing the paths costs, on one core."""

import dataclasses
import warnings
from functools import partial

import numpy as np
from measure import Timer, against_target, machine, parser, pin_to_one_core, table

import msgen
from msgen.runtime.ensemble.noise import Paths

MEMBERS, STEPS = 32, (1000, 4000)


def sweep_row(timer: Timer, name: str, parameter: str, steps: int) -> list:
    """Each problem is new to the solver. The values lie about the ensemble's, so their steps are as hard."""
    file, random = msgen.load(name), np.random.default_rng(0)
    solver = msgen.generate(file.model, file.space, file.time or msgen.Gauss(1))
    problem = dataclasses.replace(file.problem, t_end=steps * file.problem.dt)
    value = next(float(default) for key, default in file.model.parameters.items() if key.name == parameter)

    def run(swept: bool) -> None:
        values = value * (random.uniform(0.9, 1.1, MEMBERS) if swept else random.uniform(0.999, 1.001))
        solver.run(dataclasses.replace(problem, parameters={parameter: values}), MEMBERS, seed=0, threads=1)

    run(True)
    best = timer.best({swept: partial(run, swept) for swept in (False, True)})
    return [name, parameter, steps, best[False], best[True], best[True] / best[False]]


def sweeps(timer: Timer) -> None:
    swept = {"nls_transport": "xi", "gross_pitaevskii": "g"}
    rows = [sweep_row(timer, name, parameter, steps) for name, parameter in swept.items() for steps in STEPS]
    table("32 members", ["model", "swept", "steps", "ensemble (s)", "sweep (s)", "ratio"], rows)
    against_target("\nA sweep over an ensemble, at most", max(row[-1] for row in rows), 1.3)


def draws(timer: Timer) -> None:
    numbers, jobs = 2**20, {}
    for channels in (1, 16, 256, 4096, 65536):
        paths = Paths(channels, 0.01, 0, by_table=channels > 4096)
        jobs[f"{channels:,} channels"] = partial(paths.draw, [0], 0, numbers // channels)
    jobs["NumPy's standard_normal"] = partial(np.random.default_rng(0).standard_normal, numbers)
    rows = [[name, 1e9 * seconds / numbers] for name, seconds in timer.best(jobs).items()]
    table("Drawing increments", ["", "ns for each"], rows)


def main() -> None:
    options = parser(__doc__, repeats=5).parse_args()
    pin_to_one_core()
    warnings.simplefilter("ignore", msgen.MsgenWarning)
    timer = Timer(options.repeats, options.cpu_time)
    print(f"{machine()}; {timer}")
    sweeps(timer)
    draws(timer)


if __name__ == "__main__":
    main()
