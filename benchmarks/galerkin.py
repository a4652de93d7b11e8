"""Fourier collocation where nothing splits: the cost of a step, and what dealiasing adds and keeps."""

import warnings
from functools import partial

import measure
import sympy as sp

import msgen
from msgen import d, dt, dW, x, y

CIRCLE = (0, 2 * sp.pi)
Case = tuple[msgen.Model, msgen.Problem, int]  # with the number of members


def kdv() -> Case:
    (u,) = msgen.fields("u")
    modes = [wave(sp.pi * j * x / 20) / 50 for j in (1, 2, 3) for wave in (sp.cos, sp.sin)]
    equation = d(u) + (6 * u * u.diff(x) + u.diff(x, 3)) * dt - msgen.wiener("B", modes=modes)
    problem = msgen.Problem({x: (-20, 20)}, 256, {u: sp.sech(x / 2) ** 2 / 2}, t_end=4, dt=4 / 384)
    return msgen.Model.from_equations(equation, [u]), problem, 32


def camassa_holm() -> Case:
    (u,) = msgen.fields("u")
    m = u - u.diff(x, 2)
    velocity = u * dt + (2 + sp.sin(x)) / 10 * dW
    equation = d(m) + velocity * m.diff(x) + 2 * m * velocity.diff(x)
    problem = msgen.Problem({x: CIRCLE}, 128, {u: sp.sin(x) / 2 + sp.cos(2 * x) / 5}, t_end=1, dt=1 / 512)
    return msgen.Model.from_equations(equation, [u]), problem, 32


def euler(points: int = 128, t_end: float = 3, step: float = 1 / 32, noise: float = 0.05) -> Case:
    omega, psi = msgen.fields("omega psi", coords=(x, y))
    strength = sp.Symbol("strength")
    stream = psi * dt + strength * sp.sin(x) * sp.sin(y) * dW
    transport = stream.diff(x) * omega.diff(y) - stream.diff(y) * omega.diff(x)
    equations = [d(omega) + transport, omega - psi.diff(x, 2) - psi.diff(y, 2)]
    densities = {"enstrophy": omega**2, "kinetic": psi.diff(x) ** 2 + psi.diff(y) ** 2}
    model = msgen.Model.from_equations(equations, [omega, psi], {strength: 0.05}, densities=densities)
    start = sp.cos(x) * sp.cos(2 * y) + sp.sin(2 * x + y) / 2 + sp.cos(3 * x) / 2
    box = {x: CIRCLE, y: CIRCLE}
    return model, msgen.Problem(box, points, {omega: start}, t_end, step, parameters={strength: noise}), 2


def print_costs(timer: measure.Timer) -> None:
    for case in (kdv, camassa_holm, euler):
        model, problem, members = case()
        jobs = {}
        for dealias in (False, True):
            solver = msgen.generate(model, msgen.Fourier(dealias), msgen.Gauss(2, area=True))
            jobs[dealias] = partial(solver.run, problem, members, seed=0, threads=1, keep="integrals")
            jobs[dealias]()  # which compiles it
        times = timer.best(jobs)
        print(
            f"{case.__name__}: {times[False]:.3f} s, and {times[True] / times[False]:.2f} times that "
            "dealiased"
        )


def print_drifts() -> None:
    for noise, names in [(0.05, ["enstrophy"]), (0, ["enstrophy", "kinetic"])]:
        model, problem, _ = euler(points=64, t_end=40, step=0.02, noise=noise)
        result = msgen.generate(model, msgen.Fourier(dealias=True)).run(problem, seed=0, save_every=100)
        for name in names:
            values = result[name].values[0]
            print(
                f"Euler on 64² to t = 40, noise {noise}: {name} drifts by "
                f"{abs(values / values[0] - 1).max():.1e}"
            )


if __name__ == "__main__":
    arguments = measure.parser(__doc__, repeats=3).parse_args()
    warnings.simplefilter("ignore", msgen.errors.GridWarning)  # the flows cascade beyond any grid
    print_costs(measure.Timer(arguments.repeats, arguments.cpu_time))
    print_drifts()
