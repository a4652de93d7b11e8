"""msgen's Split beside JAX, XMDS2 and FFTW's bare transforms, on noise that does not commute with the drift.

All solve the equations of noise_cases.py for the same Brownian paths, on one pinned core. Compilation is done
first and is not timed. msgen's time is that of all of Solver.run, with its set-up, checks and integrals. At
equal steps all take Strang's splitting and must agree to round-off. For a given strong error, each takes the
fewest steps that reach it, and the reference is JAX's splitting with areas on the finest path.
"""

import importlib
import importlib.util
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import measure
import numpy as np
import sympy as sp
from noise_cases import EPSILON, Case, Complex, Run, drift_of_mass, error

import msgen

TRAP, DISPERSION = Case(True, 32, (256,)), Case(False, 32, (256,))
# The module that runs each peer, and the program or package that it needs.
PEERS = {"jax": ("jax_split", "jax"), "xmds2": ("xmds_split", "xmds2"), "fftw": ("fftw_pairs", "pyfftw")}


@dataclass(frozen=True)
class Row:
    title: str
    strang: Case
    target: float  # for msgen's time over that of JAX with Strang's splitting
    tolerance: float | None = None  # a strong error, for which msgen uses areas
    steps_with_areas: int = 0


ROWS = [
    Row("Trap, equal steps: 32 members × 256 points", TRAP.but(2048), 0.5),
    Row("The same: one member, 4,096 points", Case(True, 1, (4096,), 2048), 0.8),
    Row("The same: one member, 128²", Case(True, 1, (128, 128), 512), 0.8),
    Row("The same: one member, 48³", Case(True, 1, (48, 48, 48), 128), 0.8),
    Row("Trap, 32 × 256, to a strong error of 1e-5", TRAP.but(10_240), 0.05, 1e-5, 80),
    Row("Stochastic dispersion, 32 × 256, to 1e-4", DISPERSION.but(18_000), 0.15, 1e-4, 600),
]


@cache
def solver(trap: bool, dimension: int, area: bool) -> tuple[msgen.Solver, sp.Expr]:
    coords = (msgen.x, msgen.y, msgen.z)[:dimension]
    (psi,) = msgen.fields("psi", coords, complex=True)
    density, kinetic = sp.Abs(psi) ** 2, sum(sp.Abs(psi.diff(x)) ** 2 for x in coords)
    if trap:
        modes = [f(sp.pi * j * x / 8) / 5 for x in coords for j in (1, 2, 3) for f in (sp.cos, sp.sin)]
        energy = (kinetic + sum(x**2 for x in coords) * density) / 2 + density**2
        H = energy * msgen.dt + density * msgen.wiener("B", modes=modes)
    else:
        H = kinetic * (msgen.dt + EPSILON * msgen.dW) - density**2 * msgen.dt
    model = msgen.Model(sp.I * sp.conjugate(psi) * msgen.d(psi) - H, fields=[psi])
    return msgen.generate(model, msgen.Fourier(), msgen.Split(area)), psi


def prepare(case: Case) -> Run:
    generated, psi = solver(case.trap, len(case.shape), case.area)
    domain = dict.fromkeys(psi.args[1:], (-case.half_width, case.half_width))
    problem = msgen.Problem(
        domain=domain, cells=case.shape, t_end=case.t_end, dt=case.dt, initial={psi: case.initial}
    )
    increments, areas = case.path()
    if case.area:  # two straight pieces in each step, which have its ΔW and its area
        pieces = np.stack([increments / 2 + 2 * areas, increments / 2 - 2 * areas], axis=2)
        increments = pieces.reshape(case.members, 2 * case.steps, -1)

    def run() -> Complex:
        return generated.run(problem, increments=increments, save_every=case.steps, threads=1).psi.values[
            :, -1
        ]

    run()
    return run


def race(row: Row, peers: dict[str, Callable[[Case], Run]], timer: measure.Timer) -> tuple[dict, dict]:
    """The time of each solver, and its error."""
    ours = row.strang.but(row.steps_with_areas, area=True) if row.tolerance else row.strang
    runs = {"msgen": prepare(ours), "jax": peers["jax"](row.strang)}
    if row.tolerance:
        runs["jax with areas"] = peers["jax"](ours)
    if "xmds2" in peers:
        runs["xmds2"] = peers["xmds2"](row.strang)
    if "fftw" in peers:
        runs["fftw"] = peers["fftw"](ours)
    results: dict[str, Complex] = {}
    seconds = timer.best(
        {name: lambda n=name, run=run: results.update({n: run()}) for name, run in runs.items()}
    )
    reference = (
        peers["jax"](row.strang.but(row.strang.finest, area=True))() if row.tolerance else results["jax"]
    )
    errors = {name: error(psi, reference) for name, psi in results.items() if name != "fftw"}
    if wrong := {name: value for name, value in errors.items() if not value <= (row.tolerance or 1e-10)}:
        raise SystemExit(f"{row.title}: these errors are too large, so the times mean nothing: {wrong}")
    return seconds, errors | {"mass": drift_of_mass(ours, results["msgen"])}


def installed(names: list[str]) -> dict[str, Callable[[Case], Run]]:
    found = {}
    for name in names:
        module, needs = PEERS[name]
        if shutil.which(needs) if name == "xmds2" else importlib.util.find_spec(needs):
            found[name] = importlib.import_module(f"peers.{module}").prepare
        else:
            print(f"Skipping {name}: {needs} is not installed.")
    if "jax" not in found:
        raise SystemExit('The times are given over those of JAX. Install it with pip install ".[peers]".')
    return found


def main() -> None:
    parser = measure.parser(__doc__, repeats=3)
    parser.add_argument(
        "--peers", nargs="*", choices=["xmds2", "fftw"], default=["xmds2", "fftw"], help="beside JAX"
    )
    parser.add_argument("--rows", nargs="*", type=int, choices=range(len(ROWS)), help="which to run (all)")
    options = parser.parse_args()
    timer = measure.Timer(options.repeats, options.cpu_time)
    print(f"{measure.machine()}; one core; {timer}")
    measure.pin_to_one_core()
    peers = installed(["jax", *options.peers])
    outcomes = {row: race(row, peers, timer) for row in [ROWS[i] for i in options.rows or range(len(ROWS))]}

    names = ["msgen", "jax with areas", "xmds2", "fftw"]
    measure.table(
        "Time over that of Strang's splitting in JAX. FFTW takes as many transforms as msgen.",
        ["case", "JAX, seconds", "msgen", "JAX with areas", "XMDS2", "FFTW alone"],
        [
            [row.title, seconds["jax"], *(seconds[n] / seconds["jax"] if n in seconds else "" for n in names)]
            for row, (seconds, _) in outcomes.items()
        ],
    )
    measure.table(
        "Errors. At equal steps, msgen's is its distance from JAX.",
        ["case", "Strang: steps", "error", "msgen: steps", "error", "drift of mass"],
        [
            [
                row.title,
                row.strang.steps,
                e["jax"] or "",
                row.steps_with_areas or row.strang.steps,
                e["msgen"],
                e["mass"],
            ]
            for row, (_, e) in outcomes.items()
        ],
    )
    print()
    for row, (seconds, _) in outcomes.items():
        measure.against_target(
            f"{row.title}, msgen's time over JAX's", seconds["msgen"] / seconds["jax"], row.target
        )


if __name__ == "__main__":
    main()
