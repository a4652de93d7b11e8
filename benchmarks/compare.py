"""msgen beside XMDS2, split-step, Diffrax and py-pde: time, error and the drift of mass.

All solve the NLS soliton with transport noise to t = 80, for the same 32 Brownian paths, on one pinned core,
and return 11 states of each member. There are two boxes: the paper's, with its grid and step, and a wide one,
on which the tails allow small errors and each solver has the settings that suit it. Compilation is done first
and is not timed. The error is the root mean square of the relative L² errors against the exact soliton.
"""

import importlib
import importlib.util
import shutil
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import measure
from compare_plot import Outcome, draw
from soliton import PAPER, PAPER_BOX, WIDE_BOX, Mesh, Solution

TARGET_ERROR = 1e-6

# msgen's settings. A tolerance of None is the default, which conserves mass to round-off.
BOX_TOLERANCE = None
FOURIER = [  # on the wide box: Gauss stages, points, steps, tolerance
    (3, 180, 210, None),
    (4, 180, 100, None),
    (5, 160, 50, None),
    (5, 175, 60, None),
    (5, 225, 120, None),
]

# The module that runs each solver, and the program or package that it needs.
SOLVERS = {
    "msgen": ("jobs", "msgen"),
    "split-step": ("peers.split_step", "scipy"),
    "xmds2": ("peers.xmds", "xmds2"),
    "diffrax": ("peers.jax_diffrax", "diffrax"),
    "py-pde": ("peers.py_pde", "pde"),
}


@dataclass(frozen=True)
class Entry:
    solver: str
    method: str
    mesh: Mesh
    arguments: tuple[object, ...] = ()  # of the module's `prepare`, after the mesh
    bound: float = 1e-2  # a larger error means a wrong set-up, and not merely a coarse one


def entries() -> Iterator[Entry]:
    yield Entry("msgen", "box scheme", PAPER, (False, 1, BOX_TOLERANCE), bound=0.1)
    yield Entry("split-step", "Strang", PAPER, (False,))
    yield Entry("split-step", "Strang, tuned", PAPER, (True,))
    yield Entry("xmds2", "RK4", PAPER, ("RK4",), bound=1e-4)
    yield Entry("diffrax", "Tsit5", PAPER, ("Tsit5",), bound=1e-3)
    yield Entry("py-pde", "RK4, 3 substeps", PAPER, (3,), bound=0.1)
    for stages, points, steps, tolerance in FOURIER:
        method = f"Fourier, Gauss({stages})" + f", tolerance {tolerance}" * (tolerance is not None)
        yield Entry("msgen", method, Mesh(WIDE_BOX, points, steps), (True, stages, tolerance))
    for points, steps in [(160, 2500), (160, 7500)]:
        yield Entry("split-step", "Strang, tuned", Mesh(WIDE_BOX, points, steps), (True,))
    # The second is the fastest found for the target; 224 points with 390 steps come close.
    for points, steps in [(160, 240), (200, 400), (256, 800)]:
        yield Entry("xmds2", "RK9", Mesh(WIDE_BOX, points, steps), ("RK9",))
    for points, steps in [(200, 400), (216, 640)]:
        yield Entry("diffrax", "Dopri8", Mesh(WIDE_BOX, points, steps), ("Dopri8",))


def installed(solvers: Iterable[str]) -> Iterator[str]:
    for solver in solvers:
        needs = SOLVERS[solver][1]
        if shutil.which(needs) if solver == "xmds2" else importlib.util.find_spec(needs):
            yield solver
        else:
            remedy = "apt-get install xmds2" if solver == "xmds2" else 'pip install ".[peers]"'
            print(f"Skipping {solver}, which is not installed ({remedy}).")


def race(chosen: list[Entry], timer: measure.Timer) -> list[Outcome]:
    solutions: dict[Entry, Solution] = {}

    def compiled(entry: Entry) -> Callable[[], None]:
        run = importlib.import_module(SOLVERS[entry.solver][0]).prepare(entry.mesh, *entry.arguments)
        return lambda: solutions.update({entry: run()})

    print(f"Compiling {len(chosen)} set-ups ...", flush=True)
    runs = {entry: compiled(entry) for entry in chosen}
    print("Timing ...", flush=True)
    return [
        Outcome(
            entry.solver,
            entry.method,
            entry.mesh,
            seconds,
            solutions[entry].error(),
            solutions[entry].drift(),
        )
        for entry, seconds in timer.best(runs).items()
    ]


def print_tables(outcomes: list[Outcome]) -> None:
    for title, box in [("The paper's job", PAPER_BOX), ("The wide box", WIDE_BOX)]:
        measure.table(
            f"{title}, on [{box[0]:g}, {box[1]:g}]",
            ["solver", "method", "points", "steps", "seconds", "error", "drift of mass"],
            [
                [
                    o.solver,
                    o.method,
                    o.mesh.points,
                    o.mesh.steps,
                    o.seconds,
                    f"{o.error:.2e}",
                    f"{o.drift.max():.1e}",
                ]
                for o in outcomes
                if o.mesh.box == box
            ],
        )


def print_ratios(outcomes: list[Outcome]) -> None:
    box, *others = (o for o in outcomes if o.mesh == PAPER)
    print()
    for peer in others:
        claim = f"The paper's job, msgen's time over {peer.solver}'s ({peer.method})"
        measure.against_target(claim, box.seconds / peer.seconds, 0.5 if peer.method == "Strang" else None)
    measure.against_target("The paper's job, msgen's drift of mass", float(box.drift.max()), 1e-11)

    fastest: dict[str, Outcome] = {}
    for outcome in sorted(outcomes, key=lambda o: o.seconds):
        if outcome.error <= TARGET_ERROR:
            fastest.setdefault(outcome.solver, outcome)
    for solver in dict.fromkeys(o.solver for o in outcomes):
        if solver not in fastest:
            print(f"Error {TARGET_ERROR:g}: no set-up of {solver} above reaches it")
    if ours := fastest.pop("msgen", None):
        for solver, theirs in fastest.items():
            setting = f"{ours.method}, {ours.mesh.steps} steps"
            claim = f"Error {TARGET_ERROR:g}, msgen's time ({setting}) over {solver}'s"
            measure.against_target(claim, ours.seconds / theirs.seconds, 0.67 if solver == "xmds2" else None)


def main() -> None:
    peers = list(SOLVERS)[1:]
    parser = measure.parser(__doc__, repeats=3)
    parser.add_argument("--peers", nargs="*", choices=peers, default=peers, help="which to run (all)")
    parser.add_argument(
        "--plot", type=Path, default=Path("out/compare.png"), help="the picture (%(default)s)"
    )
    options = parser.parse_args()
    options.plot.parent.mkdir(parents=True, exist_ok=True)

    timer = measure.Timer(options.repeats, options.cpu_time)
    print(f"{measure.machine()}; one core; {timer}")
    measure.pin_to_one_core()
    solvers = {"msgen", *installed(options.peers)}
    chosen = [entry for entry in entries() if entry.solver in solvers]
    outcomes = race(chosen, timer)
    print_tables(outcomes)
    if wrong := [entry for entry, o in zip(chosen, outcomes, strict=True) if not o.error <= entry.bound]:
        raise SystemExit(
            "These answers are wrong, so their times mean nothing:\n" + "\n".join(map(str, wrong))
        )
    print_ratios(outcomes)
    draw(outcomes, TARGET_ERROR).savefig(options.plot, dpi=130)
    print(f"\nWrote {options.plot}")


if __name__ == "__main__":
    main()
