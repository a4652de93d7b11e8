"""msgen's Exponential beside JAX and exponax: the time to an error of 1e-5, where nothing splits.

All solve the equations of unsplit_cases.py on the same grid and Brownian paths, on one pinned core.
Compilation is done first and is not timed, and neither are the peer's weights. msgen's time is that of all of
Solver.run, with its weights, checks and integrals, on a problem that it has sampled before. Each solver takes
the fewest steps that reach the error, which --search finds again. The reference is the peer's first method on
the finest path.

The numbers of steps depend on the data. The last column does not: it compares the times of one step.
"""

import importlib
import importlib.util
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import measure
import numpy as np
import scipy.signal
import sympy as sp
import unsplit_cases as cases
from unsplit_cases import Case, Real, Run, error

import msgen
from msgen import d, dt, dW, x, y

TOLERANCE = 1e-5
# The 2/3 rule leaves exponax the wavenumbers up to 41 of 128², and these cells hold the same ones.
DEALIASED_SHAPE = (84, 84)
PEERS = {"jax": "jax_exponential", "exponax": "exponax_etdrk"}  # the module that runs each package


@dataclass(frozen=True, eq=False)
class Row:
    title: str
    case: Case
    peer: str
    steps: dict[str, int]  # of msgen, and of each of the peer's methods
    target: float | None = None  # for msgen's time over that of the peer's best method


ROWS = [
    Row(
        "KdV, 32 × 256", cases.KDV, "jax", {"msgen": 491, "etdrk4": 764, "krogstad": 748, "lawson": 880}, 0.5
    ),
    Row(
        "Camassa–Holm, 32 × 128", cases.CAMASSA_HOLM, "jax", {"msgen": 213, "lawson": 213, "etdrk4": 401}, 0.5
    ),
    Row("Euler, 2 × 128²", cases.EULER, "jax", {"msgen": 261, "lawson": 261}, 0.7),
    Row(
        "Kuramoto–Sivashinsky, 32 × 256", cases.KURAMOTO_SIVASHINSKY, "exponax", {"msgen": 189, "etdrk4": 136}
    ),
    Row("Navier–Stokes, 128²", cases.NAVIER_STOKES, "exponax", {"msgen": 167, "etdrk4": 167}),
]


@cache
def solver(name: str) -> tuple[msgen.Solver, sp.Expr]:
    """Return the solver of an equation as a user would type it, and the field that is compared."""
    (u,) = msgen.fields("u")
    fields = [u]
    if name == "kdv":
        modes = [f(sp.pi * j * x / 20) / 20 for j in (1, 2, 3) for f in (sp.cos, sp.sin)]
        equations = [d(u) + (6 * u * u.diff(x) + u.diff(x, 3)) * dt - msgen.wiener("B", modes=modes)]
    elif name == "camassa_holm":
        m = u - u.diff(x, 2)
        velocity = u * dt + (2 + sp.sin(x)) / 10 * dW
        equations = [d(m) + velocity * m.diff(x) + 2 * m * velocity.diff(x)]
    elif name == "kuramoto_sivashinsky":
        equations = [d(u) + (u * u.diff(x) + u.diff(x, 2) + u.diff(x, 4)) * dt]
    else:
        fields = omega, psi = msgen.fields("omega psi", (x, y))
        stream = psi * dt
        change = d(omega)
        if name == "euler":
            stream += sp.sin(x) * sp.sin(y) / 20 * dW
        else:
            change -= cases.VISCOSITY * (omega.diff(x, 2) + omega.diff(y, 2)) * dt
        change += stream.diff(x) * omega.diff(y) - stream.diff(y) * omega.diff(x)
        equations = [change, psi.diff(x, 2) + psi.diff(y, 2) - omega]
    model = msgen.Model.from_equations(equations, list(fields))
    has_noise = name in ("kdv", "camassa_holm", "euler")
    space = msgen.Fourier(dealias=name == "navier_stokes")
    return msgen.generate(model, space, msgen.Exponential(area=has_noise)), fields[0]


def resampled(values: Real, shape: tuple[int, ...]) -> Real:
    """Return each member's Fourier series on a grid of this shape."""
    for axis, count in enumerate(shape, 1):
        if values.shape[axis] != count:
            values = scipy.signal.resample(values, count, axis=axis)
    return values


def prepare(case: Case) -> Run:
    generated, field = solver(case.name)
    shape = DEALIASED_SHAPE if case.name == "navier_stokes" else case.shape
    initial = resampled(case.initial, shape)
    if case.channels:
        # Two straight pieces in each step, which have its ΔW and its area.
        increments, areas = case.path()
        pieces = np.stack([increments / 2 + 2 * areas, increments / 2 - 2 * areas], axis=2)
        options = {"increments": pieces.reshape(case.members, 2 * case.steps, -1)}
    else:
        options = {"members": case.members}
    if (initial == initial[0]).all():
        initial = initial[0]
    domain = dict.fromkeys(field.args[1:], case.interval)
    problem = msgen.Problem(domain, shape, {field: initial}, case.t_end, case.dt)

    def run() -> Real:
        result = generated.run(problem, save_every=case.steps, threads=1, **options)
        return resampled(result[field.name].values[:, -1], case.shape)

    run()
    return run


def solvers(row: Row) -> dict[str, Callable[[Case], Run]]:
    """Return what prepares a run of msgen, and of each of the peer's methods."""
    peer = importlib.import_module(f"peers.{PEERS[row.peer]}")
    return {name: prepare if name == "msgen" else partial(peer.prepare, method=name) for name in row.steps}


def reference_of(row: Row) -> Real:
    _, first_method, *_ = solvers(row).values()
    return first_method(row.case.with_steps(row.case.finest))()


def race(row: Row, timer: measure.Timer) -> tuple[dict[str, float], dict[str, float]]:
    """Return the time of each solver, and its error."""
    runs = {name: ready(row.case.with_steps(row.steps[name])) for name, ready in solvers(row).items()}
    seconds = timer.best(runs)
    reference = reference_of(row)
    errors = {name: error(run(), reference) for name, run in runs.items()}
    if not max(errors.values()) <= TOLERANCE:
        raise SystemExit(f"{row.title}: an error is too large, so the times mean nothing: {errors}")
    return seconds, errors


def search(row: Row) -> None:
    """Print the fewest steps that reach the tolerance, by bisection to within 2%, near the row's own."""
    reference = reference_of(row)
    for name, ready in solvers(row).items():
        counts = sorted({round(n) for n in row.steps[name] * np.geomspace(0.75, 1.35, 31)})
        errors = {}
        while counts:
            steps = counts[len(counts) // 2]
            try:
                errors[steps] = error(ready(row.case.with_steps(steps))(), reference)
            except msgen.RunError:
                errors[steps] = np.inf
            passes = errors[steps] <= TOLERANCE
            counts = [n for n in counts if (n < steps if passes else n > steps)]
        tried = ", ".join(f"{errors[steps]:.2e} in {steps}" for steps in sorted(errors))
        print(f"{row.title}, {name}: {tried}", flush=True)


def main() -> None:
    parser = measure.parser(__doc__, repeats=5)
    parser.add_argument("--rows", nargs="*", type=int, choices=range(len(ROWS)), help="which to run (all)")
    parser.add_argument("--search", action="store_true", help="find the steps, and time nothing")
    options = parser.parse_args()
    timer = measure.Timer(options.repeats, options.cpu_time)
    print(f"{measure.machine()}; one core; {timer}")
    measure.pin_to_one_core()
    rows = []
    for row in [ROWS[i] for i in options.rows or range(len(ROWS))]:
        if importlib.util.find_spec(row.peer):
            rows.append(row)
        else:
            print(
                f'Skipping {row.title}: {row.peer} is not installed. Install it with pip install ".[peers]".'
            )
    if options.search:
        warnings.simplefilter("ignore", msgen.MsgenWarning)  # some of the steps are meant to be too long
        for row in rows:
            search(row)
        return

    lines = []
    ratios = {}
    for row in rows:
        seconds, errors = race(row, timer)
        best = min((name for name in seconds if name != "msgen"), key=seconds.__getitem__)
        ratios[row] = seconds["msgen"] / seconds[best]
        theirs = [f"{row.peer}, {best}", row.steps[best], errors[best], seconds[best]]
        at_equal_steps = ratios[row] * row.steps[best] / row.steps["msgen"]
        lines.append([row.title, *theirs, row.steps["msgen"], errors["msgen"], ratios[row], at_equal_steps])
    measure.table(
        f"To an error of {TOLERANCE:g}, beside the fastest of the peer's methods.",
        [
            "case",
            "peer",
            "its steps",
            "its error",
            "its seconds",
            "msgen's steps",
            "error",
            "time over the peer's",
            "at equal steps",
        ],
        lines,
    )
    print()
    for row, ratio in ratios.items():
        measure.against_target(f"{row.title}, msgen's time over that of {row.peer}", ratio, row.target)


if __name__ == "__main__":
    main()
