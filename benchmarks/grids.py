"""What the kind of noise, the walls and the layout of the lanes cost, as ratios of whole runs on one core.

The model is a nonlinear Schrödinger equation with a random potential, or a sine-Gordon wave with a random
force. Times include all of Solver.run but compilation. Memory is the peak that a run allocates.
"""

import math
from collections.abc import Callable
from functools import cache

import measure
import sympy as sp

import msgen
from msgen import Dirichlet, Fourier, Gauss, Split, d, dt, t, x, y, z

SCHEMES = [Split(), Gauss(2)]
SIDE = 2 * sp.pi


@cache
def model(kind: str, dimension: int, modes: int | str) -> msgen.Model:
    coords = (x, y, z)[:dimension]
    if modes == 0:
        profiles = [sp.Mul(*(sp.sin(c) for c in coords))]
    else:
        box = dict.fromkeys(coords, (0, SIDE))
        profiles = modes if modes == "white" else msgen.fourier_modes(box, 0.2, count=modes)
    dB, (field,) = msgen.wiener("B", modes=profiles), msgen.fields("u", coords=coords, complex=kind == "NLS")
    gradient = sum(field.diff(c) * sp.conjugate(field.diff(c)) for c in coords) / 2
    if kind == "wave":
        return msgen.Model(
            (field.diff(t) ** 2 / 2 - gradient + sp.cos(field)) * dt + field * dB / 10, [field]
        )
    density = field * sp.conjugate(field)
    action = sp.I * sp.conjugate(field) * d(field) - (gradient + density**2) * dt - density * dB / 100
    return msgen.Model(action, [field])


def job(
    kind: str,
    time: object,
    cells: tuple[int, ...],
    members: int = 1,
    modes: int | str = 0,
    walls: bool = False,
    steps: int | None = None,
) -> Callable[[], object]:
    made = model(kind, len(cells), modes)
    (field,) = msgen.fields("u", coords=made.coords, complex=kind == "NLS")
    solver = msgen.generate(made, Fourier(), time)
    initial = {field: sp.Mul(*(sp.sin(c) for c in made.coords))} | (
        {field.diff(t): 0} if kind == "wave" else {}
    )
    budget = 40_000_000 if isinstance(time, Split) else 3_000_000
    steps = steps or max(budget // (members * math.prod(cells)), 24)
    problem = msgen.Problem(
        dict.fromkeys(made.coords, (0, SIDE)),
        dict(zip(made.coords, cells, strict=True)),
        initial,
        steps * 1e-5,
        1e-5,
        Dirichlet({field: 0}) if walls else msgen.Periodic(),
    )

    def run() -> object:
        return solver.run(problem, members, seed=0, save_every=steps, threads=1)

    run()
    return run


def noise(timer: measure.Timer) -> None:
    rows = []
    for time in SCHEMES:
        jobs = {modes: job("NLS", time, (256, 256), modes=modes) for modes in (5, 1001, 10_001, "white")}
        times, memory = timer.best(jobs), {key: measure.allocated_megabytes(run) for key, run in jobs.items()}
        rows += [
            [repr(time), str(key), times[key] / times[5], memory[key] / memory[5]] for key in list(jobs)[1:]
        ]
    measure.table(f"Noise on 256², over 5 modes, {timer}", ["time", "modes", "time", "memory"], rows)


def walls(timer: measure.Timer) -> None:
    """The steps' time is the run's less that of a run of one step, which sets up and observes as much."""
    rows, cases = [], [("NLS", Split()), ("wave", Split()), ("NLS", Gauss(2))]
    for members, cells in [(32, (256,)), (1, (4096,)), (1, (128, 128)), (1, (48, 48, 48))]:
        rows.append([f"{members} × {' × '.join(map(str, cells))}"])
        for kind, time in cases:
            keys = [(w, steps) for w in (False, True) for steps in (None, 1)]
            periodic, periodic_rest, walled, walled_rest = timer.best(
                {key: job(kind, time, cells, members, 0, *key) for key in keys}
            ).values()
            rows[-1].append(
                f"{(walled - walled_rest) / (periodic - periodic_rest):.2f} ({walled / periodic:.2f})"
            )
    header = ["members × points", *(f"{kind}, {time!r}" for kind, time in cases)]
    measure.table(f"Walls all round over a periodic box: a step (the whole run), {timer}", header, rows)


def lanes(timer: measure.Timer) -> None:
    rows = []
    for cells in (256, 1000, 4096):
        rows.append([str(cells)])
        for time in SCHEMES:
            times = timer.best({members: job("NLS", time, (cells,), members) for members in (1, 8)})
            rows[-1].append(times[1] / times[8])
    header = ["points", *map(repr, SCHEMES)]
    measure.table(f"A step of one member alone, over its share of a step of 8, {timer}", header, rows)


def main() -> None:
    parser, parts = measure.parser(__doc__, repeats=3), {f.__name__: f for f in (noise, walls, lanes)}
    parser.add_argument("--only", choices=list(parts), help="make one of the tables")
    options = parser.parse_args()
    measure.pin_to_one_core()
    print(measure.machine())
    for name in [options.only] if options.only else parts:
        parts[name](measure.Timer(options.repeats, options.cpu_time))


if __name__ == "__main__":
    main()
