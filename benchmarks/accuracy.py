"""Whether errors are estimated truly and accuracies reached, and what that costs.

errors   On every problem of accuracy_cases.py: `solve` at 1e-3 and 1e-6, and two plain runs with
         check=True, one with too few steps and one with too few cells.
check    The time of 256 members with the check, over that without.
solve    The time of `solve` for 1,000 members, over that of the best settings that a search by hand finds.
"""

import contextlib
import io
import warnings
from dataclasses import replace
from functools import partial
from math import ceil, nan
from typing import Any

import measure
import numpy as np
import sympy as sp
from accuracy_cases import CASES, NLS, Case, psi

import msgen
from msgen import d, dt, dW, x, y, z
from msgen.modelfile import ModelFile
from msgen.schemes.table import recorded

_ROUND_OFF = 1e-11  # no estimate is compared with a true error below this


def solve(case: Case, accuracy: float, **options: Any) -> Any:
    with contextlib.redirect_stdout(io.StringIO()):
        return msgen.solve(case.model, case.problem, accuracy, threads=1, **options)


def estimated(result: Any) -> float:
    return float(result["step_error"][-1] + result["grid_error"][-1])


def over_true(case: Case, result: Any) -> float:
    true = case.true_error(result)
    return estimated(result) / true if true > _ROUND_OFF else nan


def coarser(case: Case, solved: Any) -> list[Any]:
    """Return two checked runs of the chosen schemes: at about a third of the steps, and on fewer cells."""
    space, time = recorded(solved.attrs["scheme"])  # type: ignore[misc]
    solver = msgen.generate(case.model, space, time)
    steps = solved.attrs["steps"]
    fewer_steps = ceil(steps / 3)
    while case.channels and case.plain and case.plain.steps % fewer_steps:
        fewer_steps += 1
    settings: list[tuple[Any, int]] = [(None, fewer_steps)]
    if space is not None:
        cells = np.array(solved["weights"].shape) // getattr(space, "stages", 1)
        fewer_cells = cells - 2 * np.ceil(cells / 6).astype(int)
        settings = [(cells.tolist(), fewer_steps), (fewer_cells.tolist(), steps)]
    problems = [replace(case.problem, cells=cells, dt=case.problem.t_end / n) for cells, n in settings]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", msgen.MsgenWarning)
        return [solver.run(problem, check=True, threads=1, **case.options) for problem in problems]


def errors(names: list[str]) -> None:
    rows = []
    reached = []
    ratios = []
    for name in names:
        case = CASES[name]()
        results = {a: solve(case, a, **case.options) for a in (1e-3, 1e-6) if a >= case.finest}
        of_accuracy = [case.true_error(result) / accuracy for accuracy, result in results.items()]
        of_true = [over_true(case, result) for result in [*results.values(), *coarser(case, results[1e-3])]]
        schemes = " / ".join(dict.fromkeys(r.attrs["scheme"].partition("time=")[2] for r in results.values()))
        rows.append(
            [name, schemes, *(", ".join(f"{v:.2f}" for v in each) for each in (of_accuracy, of_true))]
        )
        reached += of_accuracy
        ratios += of_true
    header = ["Problem", "In time", "True error over accuracy", "Estimate over true error"]
    measure.table("At 1e-3 and 1e-6, and then with too few steps and too few cells", header, rows)
    print()
    measure.against_target("Largest true error over the accuracy", max(reached), 2)
    measure.against_target("Largest estimate over the true error", float(np.nanmax(ratios)), 3)
    measure.against_target("Largest true error over the estimate", float(1 / np.nanmin(ratios)), 3)


def condensate_in_3d() -> ModelFile:
    (phi,) = msgen.fields("phi", coords=(x, y, z), complex=True)
    drift = sum(phi.diff(c, 2) for c in (x, y, z)) - sp.Abs(phi) ** 2 * phi
    model = msgen.Model.from_equations(sp.I * d(phi) + drift * dt - sp.cos(x) * phi * dW, [phi])
    box = dict.fromkeys((x, y, z), (0, 2 * sp.pi))
    problem = msgen.Problem(box, 24, {phi: 1 + sp.cos(x + y) * sp.sin(z) / 2}, t_end=0.2, dt=0.01)
    return ModelFile(model, problem, time=msgen.Split())


def cost_of_check(timer: measure.Timer) -> None:
    changes = {
        "nls_transport": {"t_end": 4},
        "damped_nls": {"t_end": 1},
        "langevin_phi4": {"t_end": 20},
        "nls_2d": {"cells": 48, "t_end": 0.2, "dt": 0.01},
    }
    files = {name: msgen.load(name) for name in changes}
    files["condensate_in_3d"] = condensate_in_3d()
    rows = []
    for name, file in files.items():
        problem = replace(file.problem, **changes.get(name, {}))  # type: ignore[type-var]
        run = partial(
            msgen.generate(file.model, file.space, file.time or msgen.Gauss(1)).run,
            problem,
            seed=0,
            threads=1,
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", msgen.MsgenWarning)
            run(members=2, check=True)
            times = timer.best({check: partial(run, members=256, check=check) for check in (False, True)})
        rows.append([name, len(file.model.coords), times[False], times[True] / times[False]])
    measure.table(f"256 members ({timer})", ["Model", "Dimensions", "Seconds", "With the check"], rows)
    print()
    measure.against_target(
        "Largest time with the check over that without", max(row[-1] for row in rows), 1.25
    )


def soliton_in_a_random_potential() -> Case:
    """The README's. It has no independent answer, so a search by hand goes by the check's estimate."""
    domain = {x: (-20, 20)}
    noise = msgen.wiener("B", modes=msgen.fourier_modes(domain, length=4, variance=0.1))
    model = msgen.Model.from_equations(NLS - psi * noise, [psi])
    return Case(model, msgen.Problem(domain, initial={psi: sp.sech(x)}, t_end=10))


def by_hand(case: Case, accuracy: float, chosen: Any, timer: measure.Timer) -> tuple[Any, Any]:
    """Return the solver and the problem that reach the accuracy soonest, among all schemes on plain grids."""
    _, time = recorded(chosen.attrs["scheme"])  # type: ignore[misc]
    schemes = [msgen.Split(), msgen.Exponential(), msgen.Gauss(2), msgen.Gauss(3), msgen.Gauss(4)]

    def run(solver: Any, cells: int, steps: int, **options: Any) -> Any:
        problem = replace(case.problem, cells=cells, dt=case.problem.t_end / steps)
        return solver.run(problem, seed=0, threads=1, **options)

    def passes(solver: Any, cells: int, steps: int) -> bool:
        if case.problem.exact is None:
            return estimated(run(solver, cells, steps, members=8, check=True)) <= accuracy
        result = run(solver, cells, steps, members=16)
        return not result["status"].any() and case.true_error(result) <= accuracy

    def seconds(solver: Any, cells: int, steps: int) -> float:
        run(solver, cells, steps)  # which prepares the problem
        return timer.once(partial(run, solver, cells, steps, members=64))

    own = msgen.generate(case.model, msgen.Fourier(), time)
    cells = chosen.sizes["x"]
    while not passes(own, cells, 2 * chosen.attrs["steps"]):
        cells += 8
    while passes(own, cells - 8, 2 * chosen.attrs["steps"]):
        cells -= 8
    found = []
    for scheme in schemes:
        scheme = scheme.with_area(time.area)
        if scheme.refusal(case.model._evolution):
            continue
        solver = msgen.generate(case.model, msgen.Fourier(), scheme)
        for points in (cells, 16 * ceil((cells + 1) / 16)):
            steps = ceil(2 * chosen.attrs["steps"] * time.cost / scheme.cost)
            if not passes(solver, points, steps):
                continue
            for factor in (2, 1.3, 1.1):
                while steps > 2 and passes(solver, points, int(steps / factor)):
                    steps = int(steps / factor)
            problem = replace(case.problem, cells=points, dt=case.problem.t_end / steps)
            found.append((seconds(solver, points, steps), solver, problem))
    return min(found, key=lambda entry: entry[0])[1:]


def cost_of_solve(timer: measure.Timer) -> None:
    tasks = [
        (name, CASES[name](), a)
        for name in ("nls_with_transport", "kdv_with_transport")
        for a in (1e-3, 1e-6)
    ]
    tasks.append(("soliton_in_a_random_potential", soliton_in_a_random_potential(), 1e-4))
    rows = []
    for name, case, accuracy in tasks:
        plain = replace(case, problem=replace(case.problem, exact=None))
        chosen = solve(plain, accuracy, members=1000, seed=0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", msgen.MsgenWarning)
            solver, problem = by_hand(case, accuracy, chosen, timer)
            jobs = {
                "solve": partial(solve, plain, accuracy, members=1000, seed=0),
                "hand": partial(solver.run, replace(problem, exact=None), members=1000, seed=0, threads=1),
            }
            times = timer.best(jobs)
        of_solve = (
            f"{chosen.attrs['scheme'].partition('time=')[2]}, {chosen.sizes['x']} × {chosen.attrs['steps']}"
        )
        of_hand = f"{repr(solver).partition('time=')[2][:-1]}, {problem.cells} × {problem.steps}"
        rows.append([name, accuracy, of_solve, of_hand, times["hand"], times["solve"] / times["hand"]])
    header = [
        "Problem",
        "Accuracy",
        "solve: points × steps",
        "By hand",
        "Seconds by hand",
        "Time of solve over that",
    ]
    measure.table(f"1,000 members ({timer})", header, rows)
    print()
    measure.against_target("Largest time of solve over that by hand", max(row[-1] for row in rows), 2)


if __name__ == "__main__":
    parser = measure.parser(__doc__, repeats=2)
    parser.add_argument("part", choices=["errors", "check", "solve"])
    parser.add_argument("problems", nargs="*", help="of the errors (default: all)")
    arguments = parser.parse_args()
    measure.pin_to_one_core()
    print(measure.machine())
    clock = measure.Timer(arguments.repeats, arguments.cpu_time)
    if arguments.part == "errors":
        errors(arguments.problems or list(CASES))
    elif arguments.part == "check":
        cost_of_check(clock)
    else:
        cost_of_solve(clock)
