"""Random typed equations, and the rates of their integrals by finite differences on a Fourier grid.

Each equation and density is a plain function of a calculus `c` and the fields. With `Symbols` for `c` it
gives what a user types. With `Grid` it gives arrays, by NumPy alone.
"""

import random
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import sympy as sp

import msgen

X, Y = 0, 1


class Calculus:
    def laplacian(self, f):
        return sum(self.D(f, i, i) for i in range(self.dimension))

    def gradient_squared(self, f):
        return sum(self.square(self.D(f, i)) for i in range(self.dimension))

    def jacobian(self, f, g):
        return self.D(f, X) * self.D(g, Y) - self.D(f, Y) * self.D(g, X)

    def helmholtz(self, f):
        return f - self.laplacian(f)

    def smoothed(self, f):
        return self.multiplier(lambda *k: 1 / (1 + sum(ki**2 for ki in k)), f)

    def inverse_laplacian(self, f):
        return self.multiplier(lambda *k: -1 / sum(ki**2 for ki in k), f)

    def modulus(self, f):
        return self.multiplier(lambda k: abs(k), f)

    def square(self, f):
        return f * self.conjugate(f)


class Symbols(Calculus):
    sin, cos, exp, log, sqrt = sp.sin, sp.cos, sp.exp, sp.log, staticmethod(sp.sqrt)
    conjugate, im, i, t = sp.conjugate, sp.im, sp.I, msgen.t

    def __init__(self, dimension):
        self.dimension = dimension
        self.x = (msgen.x, msgen.y)[:dimension]

    def D(self, f, *directions):
        return sp.diff(f, *(self.x[i] for i in directions))

    def multiplier(self, symbol, f):
        return msgen.multiplier(symbol)(f)


class Grid(Calculus):
    """The box [0, 2π) in each direction, at the time t."""

    sin, cos, exp, log, sqrt = np.sin, np.cos, np.exp, np.log, np.sqrt
    conjugate, im, i = np.conjugate, staticmethod(np.imag), 1j

    def __init__(self, dimension, t=0.3):
        self.dimension = dimension
        self.t = t
        points = 96 if dimension == 1 else 40
        self.x = np.meshgrid(*[np.arange(points) * 2 * np.pi / points] * dimension, indexing="ij")
        self.k = np.meshgrid(*[np.fft.fftfreq(points, 1 / points)] * dimension, indexing="ij")

    def D(self, f, *directions):
        return self.multiplier(lambda *k: np.prod([1j * k[i] for i in directions], axis=0), f)

    def multiplier(self, symbol, f):
        with np.errstate(all="ignore"):
            gains = symbol(*self.k)
        gains = np.where(np.isfinite(gains), gains, 0)
        result = np.fft.ifftn(gains * np.fft.fftn(f + 0 * self.x[X]))
        return result if np.iscomplexobj(f) else result.real

    def random_field(self, rng, mean):
        """Return a few long waves around a mean."""
        f = mean + 0 * self.x[X]
        for k in np.ndindex(*[5] * self.dimension):
            k = np.array(k) - 2 if self.dimension == 2 else np.array(k)
            phase = sum(ki * x for ki, x in zip(k, self.x, strict=True)) + rng.uniform(0, 2 * np.pi)
            f = f + rng.uniform(0.1, 0.2) * np.cos(phase) / self.dimension / (1 + k @ k) ** 1.25
        return f

    def value(self, expression, fields):
        """Evaluate a SymPy expression that msgen returned. `fields` maps the user's functions to arrays."""
        e = sp.sympify(expression)
        known = dict(zip((msgen.t, msgen.x, msgen.y), (self.t, *self.x), strict=False)) | fields
        if e in known:
            return known[e]
        if e.is_number:
            return complex(e) if e.has(sp.I) else float(e)
        if isinstance(e, sp.Derivative):
            in_time = e.expr.diff(msgen.t) if msgen.t in e.variables else e.expr
            directions = [(msgen.x, msgen.y).index(v) for v in e.variables if v != msgen.t]
            return self.D(self.value(in_time, fields), *directions)
        if type(e).__name__ == "Multiplier":
            k = sp.symbols("_k:2", real=True)[: self.dimension]
            return self.multiplier(sp.lambdify(k, e.symbol), self.value(e.argument, fields))
        values = [self.value(argument, fields) for argument in e.args]
        names = sp.symbols(f"a:{len(values)}")
        if e.is_Add:
            return sum(values)
        return sp.lambdify(names, e.func(*names, evaluate=False), "numpy")(*values)


def unchanged(c, f):
    return f


def helmholtz(c, f):
    return c.helmholtz(f)


def laplacian(c, f):
    return c.laplacian(f)


@dataclass(frozen=True)
class Equation:
    """d(A z) = drift dt + noise, where `operator` is A and acts on the last field alone.

    `forces` and `noise` are added to the last equation. They are functions of c, that field u, and m = A u.
    """

    name: str
    drift: Callable
    densities: list
    size: int = 1
    dimension: int = 1
    operator: Callable = unchanged
    kind: str = "real"  # or "complex", or "wave" if the last field is the velocity of the first
    forces: dict = field(default_factory=dict)
    noise: tuple | None = None  # its name, and a function of c, u, m and the noise
    modes: tuple | None = None
    ito: bool = False
    names_m: bool = False  # whether m is typed as a field of its own, with the constraint m = A u

    def __str__(self):
        noise = [f"{self.noise[0]} noise"] if self.noise else []
        flags = [name for name in ("modes", "ito", "names_m") if getattr(self, name)]
        return ", ".join([self.name, *self.forces, *noise, *flags])

    def right_sides(self, c, z, m):
        *others, last = self.drift(c, *z)
        return [*others, last + sum(force(c, z[-1], m) for force in self.forces.values())]


def typed(equation):
    """Return the model, and the user's expression for each field of the equation."""
    c = Symbols(equation.dimension)
    count = 1 if equation.kind == "wave" else equation.size
    fields = list(msgen.fields(" ".join("uvw"[:count]), c.x, complex=equation.kind == "complex"))
    z = [fields[0], fields[0].diff(msgen.t)] if equation.kind == "wave" else list(fields)
    m = equation.operator(c, z[-1])
    constraints = []
    if equation.names_m:
        fields += msgen.fields("m", c.x)
        constraints.append(fields[-1] - m)
        m = fields[-1]
    sides = [side * msgen.dt for side in equation.right_sides(c, z, m)]
    if equation.noise:
        dW = msgen.wiener("B", modes=[mode(c) for mode in equation.modes]) if equation.modes else msgen.dW
        sides[-1] += equation.noise[1](c, z[-1], m, dW)
    rows = [msgen.d(left) - side for left, side in zip([*z[:-1], m], sides, strict=True)]
    rows = rows[1:] if equation.kind == "wave" else rows
    return msgen.Model.from_equations([*rows, *constraints], fields, ito=equation.ito), z


def random_state(equation, seed):
    c = Grid(equation.dimension)
    rng = np.random.default_rng(seed)
    mean = 0.3 if equation.kind == "wave" else 1.0
    z = np.array([c.random_field(rng, mean) for _ in range(equation.size)])
    if equation.kind == "complex":
        return z + 1j * c.random_field(rng, 0.5)
    return z - z.mean() if equation.operator is laplacian else z


def _velocity(equation, z, mode=None):
    """Return the drift of z or, for a mode of the noise, the kick that it gives."""
    c = Grid(equation.dimension)
    m = equation.operator(c, z[-1])
    if mode is None:
        sides = equation.right_sides(c, z, m)
    else:
        sides = [*(0 * z[:-1]), equation.noise[1](c, z[-1], m, mode(c) + 0 * c.x[X]) + 0 * m]
    inverses = {unchanged: lambda f: f, helmholtz: c.smoothed, laplacian: c.inverse_laplacian}
    return np.array([*sides[:-1], inverses[equation.operator](sides[-1])])


def _slope(f, size):
    """Return f′(0) by differences of sixth order, in steps that are small for a change of that size."""
    h = 4e-3 / max(size, 1)
    return (45 * (f(h) - f(-h)) - 9 * (f(2 * h) - f(-2 * h)) + f(3 * h) - f(-3 * h)) / (60 * h)


def rates(equation, density, z):
    """Return the coefficients of dt and of each dW in Itô's differential of the mean of the density."""
    grid = Grid(equation.dimension)

    def mean(state, c=grid):
        return np.mean(density(c, *state)).real

    def along(f, state, change):
        return _slope(lambda h: f(state + h * change), np.abs(change).max())

    drift = along(mean, z, _velocity(equation, z))
    drift += _slope(lambda h: mean(z, Grid(equation.dimension, grid.t + h)), 1)
    kicks = []
    for mode in (equation.modes or [lambda c: 1]) if equation.noise else []:
        kick = _velocity(equation, z, mode)
        kicks.append(along(mean, z, kick))
        drift += along(lambda state, kick=kick: along(mean, state, kick), z, kick) / 2
        if not equation.ito:
            drift += (
                along(mean, z, along(lambda state, mode=mode: _velocity(equation, state, mode), z, kick)) / 2
            )
    return drift, kicks


def _camassa_holm(c, u):
    return [-u * c.D(c.helmholtz(u), X) - 2 * c.D(u, X) * c.helmholtz(u)]


def _degasperis_procesi(c, u):
    return [-u * c.D(c.helmholtz(u), X) - 3 * c.D(u, X) * c.helmholtz(u)]


def _born_infeld(c, u, v):
    slope = c.D(u, X)
    return [v, (2 * slope * v * c.D(v, X) + (1 - v**2) * c.D(slope, X)) / (1 + slope**2)]


def _landau_lifshitz(c, *n):
    return [n[i - 2] * c.laplacian(n[i - 1]) - n[i - 1] * c.laplacian(n[i - 2]) for i in range(3)]


def _schrodinger(c, u):
    return [c.i * (c.laplacian(u) + c.square(u) * u)]


SCALAR = [
    lambda c, u: u,
    lambda c, u: u**2,
    lambda c, u: u**3,
    lambda c, u: c.exp(c.t / 2) * u,
    lambda c, u: c.exp(c.t) * u**2,
]
FUNCTIONS = [lambda c, u: c.sin(u), lambda c, u: u * c.log(u), lambda c, u: 1 / (1 + u**2)]
BEHIND = [*SCALAR, lambda c, u: u**2 + c.gradient_squared(u), lambda c, u: c.exp(c.t) * u * c.helmholtz(u)]
COMPLEX = [
    lambda c, u: c.square(u),
    lambda c, u: c.exp(c.t) * c.square(u),
    lambda c, u: c.im(c.conjugate(u) * c.D(u, X)),
    lambda c, u: c.gradient_squared(u) - c.square(u) ** 2 / 2,
]
WAVE = [lambda c, u, v: v, lambda c, u, v: v * c.D(u, X), lambda c, u, v: u - c.t * v]

EQUATIONS = [
    Equation("Burgers", lambda c, u: [-u * c.D(u, X)], SCALAR + FUNCTIONS),
    Equation("saturated flow", lambda c, u: [-c.D(u / (1 + u**2), X)], SCALAR + FUNCTIONS),
    Equation(
        "KdV",
        lambda c, u: [-6 * u * c.D(u, X) - c.D(u, X, X, X)],
        [*SCALAR, lambda c, u: u**3 - c.D(u, X) ** 2 / 2, lambda c, u: c.sin(u)],
    ),
    Equation(
        "Benjamin-Ono",
        lambda c, u: [-c.D(u**2 + c.modulus(u), X)],
        [*SCALAR, lambda c, u: u**3 / 3 + u * c.modulus(u) / 2, lambda c, u: u * c.modulus(u)],
    ),
    Equation(
        "smoothed flux",
        lambda c, u: [-c.D(c.smoothed(c.sin(u)), X)],
        [*SCALAR[:2], *FUNCTIONS, lambda c, u: c.cos(u), lambda c, u: c.exp(c.t / 2) * u],
    ),
    Equation(
        "BBM",
        lambda c, u: [-(1 + u) * c.D(u, X)],
        [*BEHIND, lambda c, u: u**2 / 2 + u**3 / 6],
        operator=helmholtz,
    ),
    Equation("linear BBM", lambda c, u: [-c.D(u, X)], BEHIND, operator=helmholtz),
    Equation(
        "Camassa-Holm",
        _camassa_holm,
        [*BEHIND, lambda c, u: u**3 + u * c.D(u, X) ** 2, lambda c, u: c.sqrt(c.helmholtz(u))],
        operator=helmholtz,
    ),
    Equation("Degasperis-Procesi", _degasperis_procesi, BEHIND, operator=helmholtz),
    Equation(
        "Keller-Segel",
        lambda c, u: [c.D(c.D(u, X) - u * c.D(c.smoothed(u), X), X)],
        [*SCALAR, FUNCTIONS[1], lambda c, u: c.smoothed(u), lambda c, u: u * c.smoothed(u)],
    ),
    Equation(
        "shallow water",
        lambda c, h, u: [-c.D(h * u, X), -c.D(u**2 / 2 + h, X)],
        [lambda c, h, u: h, lambda c, h, u: u, lambda c, h, u: h * u, lambda c, h, u: h * u**2 + h**2],
        size=2,
    ),
    Equation(
        "regularised Boussinesq",
        lambda c, h, u: [-c.D(u + h * u, X), -c.D(u**2 / 2 + h, X)],
        [lambda c, h, u: u, lambda c, h, u: h * c.helmholtz(u), lambda c, h, u: h * u, lambda c, h, u: h],
        size=2,
        operator=helmholtz,
    ),
    Equation(
        "Landau-Lifshitz",
        _landau_lifshitz,
        [
            lambda c, *n: n[0],
            lambda c, *n: n[2] ** 2,
            lambda c, *n: c.sqrt(n[0] ** 2 + n[1] ** 2 + n[2] ** 2),
            lambda c, *n: sum(map(c.gradient_squared, n)),
        ],
        size=3,
    ),
    Equation(
        "sine-Gordon",
        lambda c, u, v: [v, c.laplacian(u) - c.sin(u)],
        [*WAVE, lambda c, u, v: v**2 + c.gradient_squared(u) - 2 * c.cos(u)],
        size=2,
        kind="wave",
    ),
    Equation(
        "Born-Infeld",
        _born_infeld,
        [*WAVE[:2], lambda c, u, v: (1 + c.D(u, X) ** 2) / c.sqrt(1 + c.D(u, X) ** 2 - v**2)],
        size=2,
        kind="wave",
    ),
    Equation("NLS", _schrodinger, COMPLEX, kind="complex"),
    Equation(
        "Schrodinger-Poisson",
        lambda c, u: [c.i * (c.laplacian(u) - c.inverse_laplacian(c.square(u)) * u)],
        [*COMPLEX, lambda c, u: c.gradient_squared(u) + c.square(u) * c.inverse_laplacian(c.square(u)) / 2],
        kind="complex",
    ),
    Equation("NLS in the plane", _schrodinger, COMPLEX, dimension=2, kind="complex"),
    Equation(
        "Zakharov-Kuznetsov",
        lambda c, u: [-c.D(3 * u**2 + c.laplacian(u), X)],
        [*SCALAR, lambda c, u: u**3 - c.gradient_squared(u) / 2],
        dimension=2,
    ),
    Equation(
        "KP",
        lambda c, u: [-c.D(3 * u**2 + c.D(u, X, X), X) + c.multiplier(lambda k, n: c.i * n**2 / k, u)],
        SCALAR,
        dimension=2,
    ),
    Equation(
        "Euler",
        lambda c, q: [-c.jacobian(c.inverse_laplacian(q), q)],
        [
            *SCALAR,
            lambda c, q: q * c.inverse_laplacian(q),
            lambda c, q: c.gradient_squared(c.inverse_laplacian(q)),
            lambda c, q: c.inverse_laplacian(q) ** 2,
        ],
        dimension=2,
    ),
    Equation(
        "Euler with a stream function",
        lambda c, s: [-c.jacobian(s, c.laplacian(s))],
        [
            lambda c, s: c.laplacian(s) ** 2,
            lambda c, s: c.gradient_squared(s),
            lambda c, s: c.exp(c.t) * s * c.laplacian(s),
            lambda c, s: c.D(s, X) ** 2,
        ],
        dimension=2,
        operator=laplacian,
    ),
    Equation(
        "Hasegawa-Mima",
        lambda c, s: [-c.jacobian(s, c.helmholtz(s)) - c.D(s, Y)],
        [*BEHIND[:2], *BEHIND[-2:], lambda c, s: c.helmholtz(s) ** 2],
        dimension=2,
        operator=helmholtz,
    ),
]

# The first three of each keep the mean of m at zero, as m = Δu needs.
FORCES = {
    "damping": lambda c, u, m: -m / 2,
    "viscosity": lambda c, u, m: c.D(m, X, X) / 2,
    "wave source": lambda c, u, m: c.cos(c.x[-1]),
    "drag": lambda c, u, m: -u / 2,
    "cubic drag": lambda c, u, m: -c.square(u) * u / 4,
    "source with a mean": lambda c, u, m: (1 + 3 * c.sin(c.x[X])) / 4,
    "wind": lambda c, u, m: -c.D(m, X) / 3,
}
NOISES = {
    "conservative": lambda c, u, m, w: -c.D(m * w, X),
    "gradient": lambda c, u, m, w: c.D(w * c.cos(c.x[-1]), c.dimension - 1),
    "flux": lambda c, u, m, w: c.D(w * u**2, X) / 4,
    "transport": lambda c, u, m, w: -c.D(m, X) * w,
    "skew": lambda c, u, m, w: -c.D(m * w, X) / 2 - c.D(m, X) * w / 2,
    "additive": lambda c, u, m, w: w / 2,
    "multiplicative": lambda c, u, m, w: u * w / 2,
}
MODES = [
    (lambda c: c.sin(c.x[X]), lambda c: c.cos(c.x[X])),
    (lambda c: c.cos(c.x[-1]) / 2,),
    (lambda c: 1 + c.sin(2 * c.x[X]) / 2, lambda c: c.cos(c.x[X] + c.x[-1])),
]


def random_equation(seed):
    """Return one of the equations, perhaps with a force and a noise."""
    rng = random.Random(seed)
    equation = EQUATIONS[seed % len(EQUATIONS)]
    choices = 3 if equation.operator is laplacian else None
    forces = dict(rng.sample(list(FORCES.items())[:choices], rng.choice([0, 0, 1])))
    equation = replace(
        equation, forces=forces, names_m=equation.operator is not unchanged and rng.random() < 0.4
    )
    if rng.random() < 0.35:
        return equation
    noise = rng.choice(list(NOISES.items())[:choices])
    if equation.kind == "complex" and rng.random() < 0.5:
        noise = ("phase", lambda c, u, m, w: c.i * u * w)
    equation = replace(equation, noise=noise, modes=rng.choice([None, None, *MODES]), ito=rng.random() < 0.35)
    if equation.ito and not equation.modes and noise[0] in ("conservative", "transport", "skew"):
        return replace(equation, forces={"viscosity": FORCES["viscosity"]})  # which undoes Itô's correction
    return equation
