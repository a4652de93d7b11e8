"""What many modes of a transport noise cost: in a step of 2-D Euler on 128², and in building the model.

The equation is dq + J(ψ, q) dt + J(dZ, q) = 0 with Δψ = q, where the modes of Z are stream functions. All the
noises have the same mean square velocity, though finer modes cost an implicit step more iterations.
A step's time is the difference between a long and a short run, which leaves out the set-up. The modes from
data are random fields with every wave of their own grid, which is the dearest kind.
"""

from functools import partial

import measure
import numpy as np
import sympy as sp
import xarray as xr

import msgen
from msgen import d, dt, x, y

POINTS = 128
STEP = 0.005
SHORT, LONG = 16, 144  # steps
SPEED = 0.05  # the root mean square of the noise's velocity
q, psi = msgen.fields("q psi", (x, y))


def jacobian(a: sp.Expr, b: sp.Expr) -> sp.Expr:
    return a.diff(x) * b.diff(y) - a.diff(y) * b.diff(x)


def waves(count: int) -> list[sp.Expr]:
    """Return the cosines and sines of the shortest wavevectors."""
    half_plane = [(a, b) for a in range(12) for b in range(-12, 12) if (a, b) > (0, 0)]
    chosen = sorted(half_plane, key=lambda k: np.hypot(*k))[: count // 2]
    size = SPEED * np.sqrt(2 / count)
    return [size / np.hypot(a, b) * wave(a * x + b * y) for a, b in chosen for wave in (sp.cos, sp.sin)]


def data(count: int, points: int) -> xr.DataArray:
    """Return smooth random stream functions on a grid of their own."""
    k = np.fft.fftfreq(points, 1 / points)
    sizes = np.hypot(*np.meshgrid(k, k))
    white = np.random.default_rng(0).normal(size=(count, points, points))
    spectra = np.fft.fft2(white) * (np.exp(-sizes / 2) + 1e-8)  # a floor, as single precision leaves
    spectra *= SPEED * points**2 / np.linalg.norm(spectra * sizes)
    line = 2 * np.pi * np.arange(points) / points
    return xr.DataArray(np.fft.ifft2(spectra).real, dims=("mode", "x", "y"), coords={"x": line, "y": line})


def euler(modes: object) -> msgen.Model:
    """Return the model, with its laws found."""
    dZ = msgen.wiener("Z", modes=modes)
    equations = [d(q) + jacobian(psi, q) * dt + jacobian(dZ, q), psi.diff(x, 2) + psi.diff(y, 2) - q]
    model = msgen.Model.from_equations(equations, [q, psi])
    model.conservation_laws()
    return model


def run(solver: msgen.Solver, steps: int) -> None:
    start = sp.cos(x) * sp.cos(2 * y) + sp.sin(2 * x + y) / 2
    problem = msgen.Problem({x: (0, 2 * sp.pi), y: (0, 2 * sp.pi)}, POINTS, {q: start}, steps * STEP, STEP)
    solver.run(problem, seed=1, threads=1, save_every=steps)


def main() -> None:
    parser = measure.parser(__doc__, repeats=3)
    parser.add_argument("--exponential", action="store_true", help="take Exponential() in place of Gauss(1)")
    options = parser.parse_args()
    timer = measure.Timer(options.repeats, options.cpu_time)
    measure.pin_to_one_core()
    scheme = msgen.Exponential() if options.exponential else msgen.Gauss(1)
    print(f"{scheme!r} on {POINTS}², {timer}; {measure.machine()}\n")

    cases = {
        "2 waves": waves(2),
        "200 waves": waves(200),
        "200 from data on 16²": data(200, 16),
        "200 from data on 128²": data(200, POINTS),
    }
    building = {}
    jobs = {}
    for name, modes in cases.items():
        start = timer.now()
        model = euler(modes)
        building[name] = timer.now() - start
        solver = msgen.generate(model, msgen.Fourier(), scheme)
        run(solver, 1)  # compiles
        jobs |= {(name, steps): partial(run, solver, steps) for steps in (SHORT, LONG)}
    times = timer.best(jobs)

    per_step = {name: (times[name, LONG] - times[name, SHORT]) / (LONG - SHORT) for name in cases}
    print(f"{'Modes':24}{'Model and laws, s':>19}{'Set-up, s':>11}{'Step, ms':>10}{'Over 2 waves':>14}")
    for name, step in per_step.items():
        set_up = times[name, SHORT] - SHORT * step
        ratio = step / per_step["2 waves"]
        print(f"{name:24}{building[name]:19.1f}{set_up:11.2f}{1e3 * step:10.2f}{ratio:14.2f}")
    print("\nThe target for 200 waves is at most 1.5.")


if __name__ == "__main__":
    main()
