"""How long msgen takes to give its first step, from an empty cache, beside XMDS2's compilation.

Each figure comes from a new process on one pinned core, which loads a model, generates its solver and runs
one step. `derive` is the model file, `generate` is the source, and `first run` holds Numba's compilation, the
search for the conservation laws to track, and the step. `cold` is their sum; importing the libraries is shown
apart. A second process then does the same with the cache that the first has left. Numba's own events count
the functions that it compiles. XMDS2's time is that of `xmds2 soliton.xmds`, start-up included.
"""

import dataclasses
import importlib
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import measure

import msgen

PAPER = "nls_transport"
MANY_MODES = 256


@dataclass(frozen=True)
class Start:
    imports: float
    derive: float
    generate: float
    first_run: float
    compiled: int  # functions
    lines: int

    @property
    def total(self) -> float:
        return self.derive + self.generate + self.first_run


def bundled(name: str) -> tuple[Any, Any, dict[str, Any]]:
    file = msgen.load(name)
    schemes = {key: scheme for key, scheme in {"space": file.space, "time": file.time}.items() if scheme}
    return file.model, file.problem, schemes


def with_modes(count: int) -> tuple[Any, Any, dict[str, Any]]:
    """NLS in a random potential Σ cos(kx)/k ∘ dWₖ."""
    import sympy as sp

    (psi,), x = msgen.fields("psi", complex=True), msgen.x
    dW = msgen.wiener("W", modes=[sp.cos(k * x) / k for k in range(1, count + 1)])
    energy = sp.Abs(psi.diff(x)) ** 2 + sp.Abs(psi) ** 4
    action = sp.I * sp.conjugate(psi) * msgen.d(psi) - energy * msgen.dt - sp.Abs(psi) ** 2 * dW / 10
    problem = msgen.Problem(domain={x: (0, 2 * sp.pi)}, cells=1024, initial={psi: 1}, t_end=1, dt=1e-3)
    return msgen.Model(action, fields=[psi]), problem, {}


def start(source: str | int, timer: measure.Timer) -> Start:
    """Take the first step of a bundled model, or of the model with this many modes."""
    marks = [timer.now()]
    for library in ("sympy", "numba", "xarray", "jinja2"):
        importlib.import_module(library)
    for name in msgen.__all__:
        getattr(msgen, name)
    marks.append(timer.now())
    with importlib.import_module("numba.core.event").install_recorder("numba:compile") as events:
        model, problem, schemes = bundled(source) if isinstance(source, str) else with_modes(source)
        marks.append(timer.now())
        solver = msgen.generate(model, **schemes)
        marks.append(timer.now())
        solver.run(dataclasses.replace(problem, t_end=problem.dt), seed=0, threads=1)
        marks.append(timer.now())
    imports, derive, generate, first_run = (b - a for a, b in zip(marks, marks[1:], strict=False))
    compiled = sum(event.is_start for _, event in events.buffer)
    return Start(imports, derive, generate, first_run, compiled, solver.source.count("\n"))


def first_step(source: str | int, timer: measure.Timer, cache: str | None = None) -> Start:
    """`start` in a new process, with this cache or an empty one."""
    return measure.in_fresh_process(start, source, timer, MSGEN_CACHE=cache or str(measure.scratch()))


def beside_xmds(timer: measure.Timer) -> None:
    if not shutil.which("xmds2"):
        print("\nSkipping xmds2, which is not installed (apt-get install xmds2).")
        return
    # Imported here, since each new process imports this file and must find NumPy and Jinja unloaded.
    from peers import xmds
    from soliton import PAPER as MESH

    xmds.build(xmds.write(MESH, "RK4"))  # its first use on a machine also configures it
    starts, builds = [], []
    for _ in range(timer.repeats):
        starts.append(first_step(PAPER, timer))
        builds.append(timer.once(xmds.build, xmds.write(MESH, "RK4")))
    ours, theirs = min(starts, key=lambda s: s.total), min(builds)
    row = [ours.derive, ours.generate, ours.first_run, ours.total, ours.imports, theirs]
    header = ["derive", "generate", "first run", "cold", "imports", "XMDS2"]
    measure.table("Seconds for the paper's model", header, [row])
    print()
    measure.against_target("msgen's cold time over XMDS2's", ours.total / theirs, 4)
    measure.against_target("The same with msgen's imports", (ours.total + ours.imports) / theirs, 4)


def every_model(names: list[str], timer: measure.Timer) -> None:
    rows, recompiled = [], 0
    for name in names:
        cache = str(measure.scratch())
        first, second = first_step(name, timer, cache), first_step(name, timer, cache)
        recompiled += second.compiled
        counts = f"{first.compiled}, then {second.compiled}"
        rows.append([name, first.derive, first.generate, first.first_run, first.total, second.total, counts])
    header = ["model", "derive", "generate", "first run", "cold", "second process", "functions compiled"]
    measure.table("Seconds for each bundled model with its own scheme, from one run", header, rows)
    print()
    measure.against_target("Functions compiled by the second processes", recompiled, 0)


def modes(timer: measure.Timer) -> None:
    starts: dict[int, list[Start]] = {1: [], MANY_MODES: []}
    for _ in range(timer.repeats):
        for count, runs in starts.items():
            runs.append(first_step(count, timer))
    best = {count: min(runs, key=lambda s: s.total) for count, runs in starts.items()}
    measure.table(
        "Seconds for NLS with a spatially correlated noise",
        ["modes", "derive", "generate", "first run", "cold", "lines of source"],
        [[count, s.derive, s.generate, s.first_run, s.total, s.lines] for count, s in best.items()],
    )
    print(f"\nCold time of {MANY_MODES} modes over that of one: {best[MANY_MODES].total / best[1].total:.2f}")


def main() -> None:
    names = sorted(path.stem for path in (Path(__file__).parents[1] / "models").glob("*.py"))
    parts = ["xmds2", "models", "modes"]
    parser = measure.parser(__doc__, repeats=2)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="the parts to run (all)")
    parser.add_argument("--models", nargs="+", choices=names, default=names, metavar="NAME", help="(all)")
    options = parser.parse_args()
    timer = measure.Timer(options.repeats, options.cpu_time)
    print(f"{measure.machine()}; one core; {timer}")
    measure.pin_to_one_core()
    if "xmds2" in options.only:
        beside_xmds(timer)
    if "models" in options.only:
        every_model(options.models, timer)
    if "modes" in options.only:
        modes(timer)


if __name__ == "__main__":
    main()
