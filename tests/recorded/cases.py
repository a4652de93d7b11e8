"""The runs whose results are recorded: every bundled model, and published equations as a user types them.

A case is a function that returns a `Case`. Its name is that of its file in results/. A typed equation runs on
an odd and on an even grid, which costs no second compilation. The grids are coarse on purpose, so that the
results show how products are aliased and what becomes of the highest mode.
"""

import dataclasses
from functools import partial
from pathlib import Path

import numpy as np
import sympy as sp
from sympy import Abs, Eq, I, cos, exp, pi, sin

import msgen
from msgen import Dirichlet, Fourier, Gauss, Model, Problem, Split, d, dt, dW, t, x, y, z

STEPS = 6
STEP = 0.01

BUNDLED = """
    benjamin_ono camassa_holm damped_nls epdiff_2d euler gross_pitaevskii kdv kdv_additive kubo
    landau_lifshitz langevin_phi4 manakov maxwell_2d maxwell_cavity nls_2d nls_dispersion nls_transport
    sine_gordon stirred_condensate wave_additive wigner_condensate zakharov
""".split()  # noqa: SIM905


@dataclasses.dataclass
class Case:
    """A model, its schemes, and the problems that it solves.

    `misnamed` lists the integrals that held another density than their name says when the case was recorded.
    They are left out, and an observable stands in for them.
    """

    model: Model
    space: object
    time: object
    problems: list
    observables: dict | None = None
    misnamed: tuple = ()


def bundled(name):
    """The first steps of a bundled model, on its own grid and with its own schemes."""
    file = msgen.load(name)
    problem = dataclasses.replace(file.problem, t_end=STEPS * file.problem.dt)
    return Case(file.model, file.space, file.time or Gauss(1), [problem], file.observables)


CASES = {f"bundled_{name}": partial(bundled, name) for name in BUNDLED}


def case(function):
    CASES[function.__name__] = function
    return function


def line(initial, length=2 * pi, **options):
    """The problem on an interval, with an odd and with an even number of cells."""
    return [Problem({x: (0, length)}, cells, initial, STEPS * STEP, STEP, **options) for cells in (21, 20)]


def plane(initial, length=2 * pi, **options):
    """The problem on a square, with an odd number of points along one side and then along the other."""
    domain = {x: (0, length), y: (0, length)}
    return [Problem(domain, cells, initial, STEPS * STEP, STEP, **options) for cells in ((15, 12), (12, 15))]


u, v, h, n, m = msgen.fields("u v h n m")
psi, chi = msgen.fields("psi chi", complex=True)
(U,) = msgen.fields("U", (x, y))
(Psi,) = msgen.fields("Psi", (x, y), complex=True)

ut = u.diff(t)
ux = u.diff(x)
uxx = u.diff(x, 2)
uxxx = u.diff(x, 3)
density = Abs(psi) ** 2
gamma = sp.Symbol("gamma", real=True)

dB = msgen.wiener("B", modes=[sp.S.One / 5, sin(x) / 4, cos(2 * x) / 10])  # It has a mean.
dV = msgen.wiener("V", modes="white")
hilbert = msgen.multiplier(lambda k: -I * sp.sign(k))

BUMP = sp.Rational(3, 10) + sin(x) / 3 + cos(2 * x) / 10
PACKET = (1 + cos(x) / 3) * exp(I * sin(x) / 2)
LUMP = sp.Rational(3, 10) + sin(x) / 5 + cos(x + y) / 10 + sin(y) / 10

BOTH_INTEGRALS = ("integral_u", "integral_v")


# Equations of KdV's type


def forced_kdv():
    """The source and the noise both have a mean, so the integral of u moves."""
    source = (1 + cos(x - t)) / 2
    equation = Eq(d(u) + (6 * u * ux + uxxx + gamma * u) * dt, source * dt + dB)
    return Model.from_equations(equation, [u], {gamma: 0.4})


@case
def kdv_forced_and_damped():
    return Case(forced_kdv(), Fourier(), Gauss(2, area=True), line({u: BUMP}), {"total": u})


@case
def kdv_forced_and_damped_on_cells():
    return Case(forced_kdv(), Gauss(1), Gauss(1), line({u: BUMP}), {"total": u})


@case
def gardner_with_transport_and_damping():
    """Uniform damping alone, which gets the exact integrating factor. Its rate is swept."""
    equation = d(u) + (6 * u * ux - 6 * u**2 * ux + uxxx + gamma * u) * dt + ux * dW / 4
    model = Model.from_equations(equation, [u], {gamma: 1})
    return Case(model, Fourier(), Gauss(1), line({u: BUMP}, parameters={gamma: [0.5, 2]}))


@case
def kawahara_with_white_noise():
    equation = Eq(d(u) + (u * ux + uxxx - u.diff(x, 5) / 50) * dt, dV / 20)
    return Case(Model.from_equations(equation, [u]), Fourier(), Gauss(1), line({u: BUMP}))


@case
def kdv_burgers_with_ito_noise():
    equation = Eq(d(u) + (u * ux + uxxx - uxx / 5) * dt, u * dW / 2)
    return Case(Model.from_equations(equation, [u], ito=True), Fourier(), Gauss(1), line({u: BUMP}))


@case
def airy_split():
    equation = Eq(d(u) + (uxxx + u / 2) * dt + ux * dW / 4, dB)
    return Case(Model.from_equations(equation, [u]), Fourier(), Split(area=True), line({u: BUMP}))


@case
def bbm():
    equation = Eq(d(u) - d(uxx) + (ux + u * ux) * dt, dB)
    return Case(Model.from_equations(equation, [u]), Fourier(), Gauss(2), line({u: BUMP}))


@case
def camassa_holm_in_u():
    momentum = u - uxx
    equation = Eq(d(momentum) + (u * momentum.diff(x) + 2 * ux * momentum) * dt, dB)
    return Case(Model.from_equations(equation, [u]), Fourier(), Gauss(1), line({u: BUMP}))


@case
def benjamin_ono_with_additive_noise():
    equation = Eq(d(u) + (hilbert(uxx) + u * ux) * dt, dB)
    return Case(Model.from_equations(equation, [u]), Fourier(), Gauss(1), line({u: BUMP}))


@case
def whitham():
    speed = msgen.multiplier(lambda k: sp.sqrt(sp.tanh(k) / k))
    equation = d(u) + (u * ux + speed(ux)) * dt + ux * dW / 4
    return Case(Model.from_equations(equation, [u]), Fourier(), Gauss(1), line({u: BUMP}))


@case
def ostrovsky():
    equation = Eq((ut + u * ux + uxxx).diff(x), u / 2)
    return Case(
        Model.from_equations(equation, [u]), Fourier(), Gauss(1), line({u: sin(x) / 3 + cos(2 * x) / 10})
    )


@case
def kadomtsev_petviashvili():
    equation = (U.diff(t) + 6 * U * U.diff(x) + U.diff(x, 3)).diff(x) + 3 * U.diff(y, 2)
    initial = {U: sin(x) / 5 + cos(x + y) / 10}
    return Case(Model.from_equations(equation, [U]), Fourier(), Gauss(1), plane(initial))


@case
def zakharov_kuznetsov():
    equation = Eq(d(U) + (U * U.diff(x) + U.diff(x, 3) + U.diff(x, y, y)) * dt, cos(y) * dW / 4)
    return Case(Model.from_equations(equation, [U]), Fourier(), Gauss(1), plane({U: LUMP}))


# Fluids


def shallow_water_with(space):
    equations = [Eq(d(h), -(h * u).diff(x) * dt), Eq(d(u), -(u**2 / 2 + h).diff(x) * dt + dB)]
    model = Model.from_equations(equations, [h, u])
    problems = line({h: 2 + cos(x) / 5, u: BUMP})
    return Case(model, space, Gauss(1), problems, {"volume": h}, misnamed=("integral_h", "integral_u"))


@case
def shallow_water():
    return shallow_water_with(Fourier())


@case
def shallow_water_on_cells():
    return shallow_water_with(Gauss(1))


@case
def euler_2d():
    """The vorticity and the stream function, which a constraint ties to it."""
    omega, stream = msgen.fields("omega stream", (x, y))
    advection = stream.diff(x) * omega.diff(y) - stream.diff(y) * omega.diff(x)
    equations = [
        d(omega) + advection * dt + omega.diff(x) * dW / 4,
        Eq(stream.diff(x, 2) + stream.diff(y, 2), omega),
    ]
    model = Model.from_equations(equations, [omega, stream])
    start = sin(x) + cos(x + y) / 4 + sin(2 * y) / 12
    initial = {stream: start, omega: start.diff(x, 2) + start.diff(y, 2)}
    observables = {"kinetic": -omega * stream / 2}
    return Case(model, Fourier(), Gauss(1), plane(initial), observables, misnamed=("momentum_x",))


@case
def navier_stokes_2d():
    """The vorticity alone, with the stream function as a multiplier of it."""
    stream = msgen.multiplier(lambda kx, ky: -1 / (kx**2 + ky**2))(U)
    advection = stream.diff(x) * U.diff(y) - stream.diff(y) * U.diff(x)
    equation = Eq(d(U) + advection * dt, (U.diff(x, 2) + U.diff(y, 2)) / 10 * dt + cos(2 * y) * dW / 4)
    problems = plane({U: sin(x) + cos(x + y) / 2 + sin(2 * y) / 3})
    return Case(Model.from_equations(equation, [U]), Fourier(), Gauss(1), problems, {"enstrophy": U**2})


@case
def burgers():
    equation = Eq(d(u) + u * ux * dt, uxx / 5 * dt + dB)
    return Case(Model.from_equations(equation, [u]), Fourier(), Gauss(1), line({u: BUMP}))


@case
def burgers_with_ends():
    model = Model.from_equations(Eq(d(u) + u * ux * dt, uxx / 5 * dt + sin(x) * dW / 4), [u])
    problems = line({u: (1 + cos(x / 2)) / 2}, boundary=Dirichlet({u: (1, 0)}))
    return Case(model, Gauss(1), Gauss(1), problems)


# Equations with no variational part


def heat():
    return Model.from_equations(Eq(d(u), uxx / 2 * dt + u * dB), [u], ito=True)


@case
def heat_with_ito_noise():
    return Case(heat(), Fourier(), Gauss(2), line({u: BUMP}), {"total": u})


@case
def heat_with_ito_noise_split():
    return Case(heat(), Fourier(), Split(area=True), line({u: BUMP}), {"total": u})


@case
def heat_with_a_driven_and_a_robin_end():
    model = Model.from_equations(Eq(d(u), uxx / 2 * dt + sin(x) * dW / 4), [u])
    ends = Dirichlet({u: (sin(t), None), ux + u: (None, 0)})
    return Case(model, Gauss(2), Gauss(1), line({u: sin(x) ** 2}, length=pi, boundary=ends))


@case
def allen_cahn_between_walls():
    noise = msgen.wiener("B", modes=[sp.S.One / 5, cos(x) * cos(y) / 4])
    equation = Eq(d(U), ((U.diff(x, 2) + U.diff(y, 2)) / 10 + U - U**3) * dt + noise)
    walls = Dirichlet({U.diff(x): {x: 0}, U.diff(y): {y: 0}})
    problems = plane({U: cos(x) / 2 + cos(x) * cos(2 * y) / 4}, length=pi, boundary=walls)
    return Case(Model.from_equations(equation, [U]), Fourier(), Split(), problems)


@case
def cahn_hilliard():
    noise = msgen.wiener("B", modes=[sin(x) / 4, cos(2 * x) / 10])
    equation = Eq(d(u), (u**3 - u - uxx / 20).diff(x, 2) * dt + noise)
    return Case(Model.from_equations(equation, [u]), Fourier(), Gauss(1), line({u: BUMP}))


@case
def kuramoto_sivashinsky():
    equation = Eq(d(u) + (u * ux + uxx + u.diff(x, 4) / 10) * dt, dB)
    return Case(Model.from_equations(equation, [u]), Fourier(), Gauss(2), line({u: BUMP}))


@case
def kardar_parisi_zhang():
    equation = Eq(d(h), (h.diff(x, 2) + h.diff(x) ** 2) / 2 * dt + dB)
    return Case(Model.from_equations(equation, [h]), Fourier(), Gauss(1), line({h: BUMP}))


@case
def fitzhugh_nagumo():
    equations = [Eq(d(u), (uxx / 2 + u - u**3 / 3 - v) * dt + dB), Eq(d(v), (u - v / 2 + 1) / 5 * dt)]
    model = Model.from_equations(equations, [u, v])
    return Case(model, Fourier(), Split(), line({u: BUMP, v: cos(x) / 4}))


@case
def keller_segel():
    """The attractant v follows the cells u at once, by an elliptic constraint."""
    equations = [Eq(d(u), (ux - u * v.diff(x)).diff(x) * dt + ux * dW / 4), Eq(v - v.diff(x, 2), u)]
    attractant = 1 + BUMP / 2
    problems = line({v: attractant, u: attractant - attractant.diff(x, 2)})
    model = Model.from_equations(equations, [u, v])
    return Case(model, Fourier(), Gauss(1), problems, {"cells": u}, misnamed=BOTH_INTEGRALS)


# Schrödinger equations


@case
def nls_with_ito_noise_on_cells():
    equation = Eq(I * d(psi) + (psi.diff(x, 2) - density * psi) * dt, psi * dB)
    return Case(Model.from_equations(equation, [psi], ito=True), Gauss(1), Gauss(1), line({psi: PACKET}))


@case
def lugiato_lefever():
    drift = -(1 + 2 * I) * psi + I * density * psi + I * psi.diff(x, 2) + sp.Rational(3, 2)
    model = Model.from_equations(Eq(d(psi), drift * dt + dW / 10), [psi])
    return Case(model, Fourier(), Split(), line({psi: PACKET}))


@case
def complex_ginzburg_landau():
    drift = psi + (1 + 2 * I) * psi.diff(x, 2) / 4 - (1 - I) * density * psi
    model = Model.from_equations(Eq(d(psi), drift * dt + dB), [psi])
    return Case(model, Fourier(), Gauss(1), line({psi: PACKET}))


@case
def derivative_nls():
    equation = I * d(psi) + (psi.diff(x, 2) + I * (density * psi).diff(x)) * dt - psi * dB
    return Case(Model.from_equations(equation, [psi]), Fourier(), Gauss(1), line({psi: PACKET / 2}))


@case
def fractional_hartree():
    dispersion = msgen.multiplier(lambda k: Abs(k) ** sp.Rational(3, 2))
    kernel = msgen.multiplier(lambda k: exp(-(k**2) / 4))
    equation = Eq(I * d(psi), (dispersion(psi) + kernel(density) * psi) * dt + psi * dB)
    return Case(Model.from_equations(equation, [psi]), Fourier(), Split(area=True), line({psi: PACKET}))


@case
def nls_in_a_tabulated_potential():
    """The potential is smooth and finely sampled, so that the spline has no choice to make."""
    points = np.linspace(0, 2 * np.pi, 65)
    potential = msgen.tabulated({x: points}, np.exp(np.cos(points)), name="V")
    energy = Abs(psi.diff(x)) ** 2 + potential * density + density**2 / 2
    model = Model(I * sp.conjugate(psi) * d(psi) - energy * dt - density * dB, [psi])
    return Case(model, Fourier(), Split(), line({psi: PACKET}))


@case
def coupled_nls_with_unequal_couplings():
    equations = [
        I * d(psi) + (psi.diff(x, 2) + (density + 2 * Abs(chi) ** 2) * psi) * dt - psi * dW / 2,
        I * d(chi) + (chi.diff(x, 2) / 2 + 3 * density * chi) * dt,
    ]
    model = Model.from_equations(equations, [psi, chi])
    return Case(model, Fourier(), Split(), line({psi: PACKET, chi: BUMP}))


@case
def schrodinger_poisson():
    """The potential is screened, so that its constraint fixes its mean too."""
    equations = [
        Eq(I * d(psi), (v * psi - psi.diff(x, 2) / 2) * dt + psi * dB),
        Eq(v.diff(x, 2) - v, density),
    ]
    return Case(Model.from_equations(equations, [psi, v]), Fourier(), Gauss(1), line({psi: PACKET}))


@case
def radial_condensate():
    energy = (Abs(psi.diff(x)) ** 2 + x**2 * density + density**2) / 2
    action = x * (I * sp.conjugate(psi) * d(psi) - energy * dt + cos(x) * density * dW / 5)
    ends = Dirichlet({psi.diff(x): (0, None), psi: (None, 0)})
    problems = line({psi: exp(-(x**2) / 2)}, length=7, boundary=ends)
    return Case(Model(action, [psi]), Gauss(1), Gauss(1), problems)


# Waves


@case
def damped_sine_gordon_between_walls():
    equation = Eq(d(ut), (uxx - sin(u) - ut / 2) * dt + sin(x) * dW / 4)
    problems = line({u: sin(x) + sin(2 * x) / 3, ut: sin(3 * x) / 2}, length=pi, boundary=Dirichlet({u: 0}))
    return Case(Model.from_equations(equation, [u]), Fourier(), Gauss(1), problems)


@case
def string_with_a_driven_end():
    action = (ut**2 - (1 + x / 4) * ux**2) / 2 * dt + u * sin(x) * dW / 4
    ends = Dirichlet({u: (sin(t) ** 3, None), ux: (None, 0)})
    problems = line({u: sin(x / 2) ** 3, ut: 0}, length=pi, boundary=ends)
    return Case(Model(action, [u]), Gauss(3), Gauss(1), problems)


@case
def boussinesq_as_a_system():
    equations = [Eq(d(u), v.diff(x) * dt), Eq(d(v), (u + u**2 - uxx / 4).diff(x) * dt + dB)]
    model = Model.from_equations(equations, [u, v])
    problems = line({u: BUMP, v: 1 + cos(x) / 5})
    return Case(model, Fourier(), Gauss(1), problems, {"total": v}, misnamed=BOTH_INTEGRALS)


@case
def acoustics_between_walls():
    """Both fields get potentials."""
    equations = [Eq(d(u), v.diff(x) * dt + sin(x) * dW / 4), Eq(d(v), ux * dt)]
    problems = line({u: sin(2 * x), v: 1 + cos(x) / 2}, length=pi, boundary=Dirichlet({u: 0}))
    model = Model.from_equations(equations, [u, v])
    return Case(model, Fourier(), Gauss(1), problems, {"total": v}, misnamed=BOTH_INTEGRALS)


@case
def wave_map():
    """A string on the unit circle, held there by the multiplier m."""
    kinetic = (ut**2 + v.diff(t) ** 2 - ux**2 - v.diff(x) ** 2) / 2
    action = (kinetic + m * (u**2 + v**2 - 1)) * dt + u * sin(x) * dW / 10
    angle = sin(x) / 4
    initial = {u: cos(angle), v: sin(angle), ut: -sin(angle) / 2, v.diff(t): cos(angle) / 2}
    return Case(Model(action, [u, v, m]), Fourier(), Gauss(1), line(initial))


@case
def zakharov_as_printed():
    equations = [
        Eq(I * d(psi) + psi.diff(x, 2) * dt, n * psi * dt),
        Eq(d(n.diff(t)), (n + density).diff(x, 2) * dt + sin(x) * dW / 4),
    ]
    model = Model.from_equations(equations, [psi, n])
    return Case(model, Fourier(), Gauss(1), line({psi: PACKET, n: BUMP, n.diff(t): cos(x) / 5}))


@case
def klein_gordon_3d():
    (phi,) = msgen.fields("phi", (x, y, z))
    gradient = phi.diff(x) ** 2 + phi.diff(y) ** 2 + phi.diff(z) ** 2
    action = (phi.diff(t) ** 2 - gradient - phi**2 - phi**4 / 2) / 2 * dt + phi * cos(z) * dW / 4
    domain = dict.fromkeys((x, y, z), (0, 2 * pi))
    initial = {phi: sin(x) * cos(y) / 4 + cos(y + z) / 5, phi.diff(t): sin(z) / 5}
    problem = Problem(domain, (7, 8, 9), initial, STEPS * STEP, STEP)
    return Case(Model(action, [phi]), Fourier(), Split(), [problem])


# What is kept of a run

RESULTS = Path(__file__).parent / "results"
SAMPLES = 48
TOLERANCE = 1e-11


def sample(field):
    """At most SAMPLES of each member's values, spread over the whole grid."""
    values = field.reshape(len(field), -1)
    size = values.shape[1]
    chosen = np.linspace(0, size - 1, min(size, SAMPLES)).round().astype(int)
    return values[:, chosen]


def solve(case):
    """The results of a case, one for each of its problems."""
    solver = msgen.generate(case.model, case.space, case.time)
    options = {"seed": 17, "save_every": STEPS // 2, "observables": case.observables, "threads": 1}
    return [solver.run(problem, members=2, **options) for problem in case.problems]


def digest(case, results):
    """The final fields and the series of every integral, under names such as "0 field u"."""
    arrays = {}
    for number, result in enumerate(results):
        assert not result["status"].any(), result.attrs["failures"]
        for name, variable in result.data_vars.items():
            role = variable.attrs.get("role")
            if "statistic" in variable.attrs or name in case.misnamed:
                continue
            if role == "field":
                arrays[f"{number} field {name}"] = sample(variable.values[:, -1])
            elif role in ("integral", "observable"):
                arrays[f"{number} {role} {name}"] = variable.values
    return arrays


def changes(recorded, arrays):
    """A sentence for each recorded array that is missing now, or that differs by more than round-off.

    The fields are of order 1 or larger, so the change of a smaller value is taken relative to 1.
    """
    found = []
    for name, old in recorded.items():
        if name not in arrays:
            found.append(f"{name} is missing")
        elif arrays[name].shape != old.shape:
            found.append(f"{name} has the shape {arrays[name].shape}, and had {old.shape}")
        else:
            change = abs(arrays[name] - old).max() / max(1, abs(old).max())
            if not change <= TOLERANCE:
                found.append(f"{name} differs by {change:.1e}")
    return found
