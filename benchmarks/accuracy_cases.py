"""Problems of many families, each with an answer that msgen has no part in.

The answer is an exact solution, or that of a plain solver in NumPy: ETDRK4 on a fine Fourier grid, along the
straight pieces of a finely sampled path.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import sympy as sp
from sympy import Abs, I, cos, cosh, exp, pi, sech, sin, sqrt

import msgen
from msgen import d, dt, dW, t, x, y, z

(u,) = msgen.fields("u")
(psi,) = msgen.fields("psi", complex=True)
W = sp.Symbol("W")
CIRCLE = {x: (0, 2 * pi)}
CASES: dict[str, Callable[[], "Case"]] = {}


@dataclass(frozen=True)
class Plain:
    """dc = (linear(k) c + rest(c, k, points, rates)) dt for the modes c of some fields."""

    linear: Callable[..., Any]
    rest: Callable[..., Any]
    points: int
    steps: int


@dataclass(frozen=True)
class Case:
    model: msgen.Model
    problem: msgen.Problem  # without cells and dt
    plain: Plain | None = None  # unless the problem has an exact solution
    channels: int = 0  # of the path that the plain solver follows
    finest: float = 1e-6  # the accuracy that can be had on that path

    @cached_property
    def options(self) -> dict[str, Any]:
        """The arguments of a run that fix its paths."""
        if self.plain is None or not self.channels:
            return {"seed": 1, "members": 32 if self.model.noises and len(self.model.coords) < 2 else 1}
        deviation = np.sqrt(self.problem.t_end / self.plain.steps)
        return {
            "increments": np.random.default_rng(1).normal(0, deviation, (8, self.plain.steps, self.channels))
        }

    def true_error(self, result: Any) -> float:
        """Return the relative L2 error at the last time, as a root mean square over the members."""
        if self.plain is None:
            return float(np.sqrt((result["error"][:, -1] ** 2).mean()))
        values = np.stack([result[field.name].values[:, -1] for field in self.problem.initial], axis=1)
        answer = self._modes
        for axis, (coordinate, (low, high)) in enumerate(
            self.problem.domain.items() if self.model.coords else ()
        ):
            k = np.fft.fftfreq(self.plain.points, float(high - low) / self.plain.points / (2 * np.pi))
            waves = np.exp(1j * np.outer(k, result[coordinate.name].values - float(low))) / self.plain.points
            answer = np.moveaxis(np.tensordot(answer, waves, (2 + axis, 0)), -1, 2 + axis)
        gaps, sizes = (np.linalg.norm(a.reshape(len(a), -1), axis=1) for a in (values - answer, answer))
        return float(np.sqrt(np.mean((gaps / sizes) ** 2)))

    @cached_property
    def _modes(self) -> Any:
        """The plain solver's modes at the last time, as (members, fields, *modes)."""
        plain = self.plain
        assert plain is not None
        box = [tuple(map(float, ends)) for ends in (self.problem.domain or {}).values()]
        points = np.meshgrid(
            *(np.linspace(*ends, plain.points, endpoint=False) for ends in box), indexing="ij"
        )
        lines = [np.fft.fftfreq(plain.points, (high - low) / plain.points / (2 * np.pi)) for low, high in box]
        k = np.meshgrid(*lines, indexing="ij")
        start = [
            sp.lambdify(self.model.coords, e)(*points) + 0 * sum(points)
            for e in self.problem.initial.values()
        ]
        increments = self.options.get("increments", np.zeros((1, plain.steps, 0)))
        c = to_modes(np.array([start] * len(increments), complex))

        h = self.problem.t_end / plain.steps
        hL = h * np.asarray(plain.linear(*k), complex)
        r = hL[..., None] + np.exp(2j * np.pi * (np.arange(32) + 0.5) / 32)  # Kassam and Trefethen's contour
        half = h * ((np.exp(r / 2) - 1) / r).mean(axis=-1)
        first = h * ((-4 - r + np.exp(r) * (4 - 3 * r + r**2)) / r**3).mean(axis=-1)
        middle = h * ((2 + r + np.exp(r) * (r - 2)) / r**3).mean(axis=-1)
        last = h * ((-4 - 3 * r - r**2 + np.exp(r) * (4 - r)) / r**3).mean(axis=-1)
        whole_flow = np.exp(hL)
        half_flow = np.exp(hL / 2)
        for increment in increments.swapaxes(0, 1):
            given = (*k, *points, *(increment.T / h).reshape(self.channels, len(c), *[1] * (c.ndim - 1)))
            at_start = plain.rest(c, *given)
            a = half_flow * c + half * at_start
            at_a = plain.rest(a, *given)
            at_b = plain.rest(half_flow * c + half * at_a, *given)
            at_end = plain.rest(half_flow * a + half * (2 * at_b - at_start), *given)
            c = whole_flow * c + first * at_start + 2 * middle * (at_a + at_b) + last * at_end
        return c


def to_modes(values: Any) -> Any:
    return np.fft.fftn(values, axes=range(2, values.ndim))


def at_points(modes: Any) -> Any:
    return np.fft.ifftn(modes, axes=range(2, modes.ndim))


def real(modes: Any) -> Any:
    return at_points(modes).real


def case(make: Callable[[], Case]) -> Callable[[], Case]:
    CASES[make.__name__] = cache(make)
    return CASES[make.__name__]


def exactly(equations: Any, domain: Any, solution: dict, t_end: float, **changes: Any) -> Case:
    """Return the case of an exact solution. An equation of second order in time also gets its velocity."""
    model = msgen.Model.from_equations(equations, list(solution))
    initial = {field: value.subs({t: 0, W: 0}) for field, value in solution.items()}
    for field, value in solution.items():
        if sp.Tuple(equations).has(field.diff(t, 2)):
            initial[field.diff(t)] = value.diff(t).subs({t: 0, W: 0})
    return Case(model, msgen.Problem(domain, initial=initial, t_end=t_end, exact=solution, **changes))


def plainly(equations: Any, domain: Any, initial: dict, t_end: float, plain: Plain, **changes: Any) -> Case:
    model = msgen.Model.from_equations(equations, list(initial))
    return Case(model, msgen.Problem(domain, initial=initial, t_end=t_end), plain, **changes)


NLS = I * d(psi) + (psi.diff(x, 2) + 2 * Abs(psi) ** 2 * psi) * dt


@case
def nls_with_transport() -> Case:
    bundled = msgen.load("nls_transport")
    return Case(bundled.model, replace(bundled.problem, domain={x: (-15, 45)}, t_end=10, cells=None, dt=None))


@case
def nls_breather() -> Case:
    top = 4 * exp(I * t) * (cosh(3 * x) + 3 * exp(8 * I * t) * cosh(x))
    return exactly(NLS, {x: (-20, 20)}, {psi: top / (cosh(4 * x) + 4 * cosh(2 * x) + 3 * cos(8 * t))}, 1)


@case
def kdv_with_transport() -> Case:
    equation = d(u) + (6 * u * u.diff(x) + u.diff(x, 3)) * dt + u.diff(x) * dW / 5
    return exactly(equation, {x: (-20, 24)}, {u: sech((x - t - W / 5) / 2) ** 2 / 2}, 4)


@case
def bbm() -> Case:
    equation = u.diff(t) + u.diff(x) + u * u.diff(x) - u.diff(x, 2, t)
    return exactly(equation, {x: (-30, 40)}, {u: 3 * sech((x - 2 * t) / sqrt(8)) ** 2}, 5)


SINE_GORDON = u.diff(t, 2) - u.diff(x, 2) + sin(u)


@case
def sine_gordon_breather() -> Case:
    return exactly(
        SINE_GORDON, {x: (-25, 25)}, {u: 4 * sp.atan(4 * cos(3 * t / 5) * sech(4 * x / 5) / 3)}, 10
    )


@case
def sine_gordon_kink() -> Case:
    kink = 4 * sp.atan(exp(5 * (x - 3 * t / 5) / 4))
    return exactly(SINE_GORDON, {x: (-15, 20)}, {u: kink}, 6, boundary=msgen.Periodic({u: 2 * pi}))


@case
def burgers() -> Case:
    heat = sp.Rational(11, 10) + exp(-t / 5) * cos(x)
    equation = d(u) + (u * u.diff(x) - u.diff(x, 2) / 5) * dt
    return exactly(equation, CIRCLE, {u: -2 * heat.diff(x) / heat / 5}, 1)


@case
def heat_between_walls() -> Case:
    solution = exp(W / 2) * (exp(-t) * sin(x) + exp(-9 * t) * sin(3 * x))
    equation = d(u) - u.diff(x, 2) * dt - u * dW / 2
    return exactly(equation, {x: (0, pi)}, {u: solution}, 0.5, boundary=msgen.Dirichlet({u: 0}))


@case
def fisher_front_on_cells() -> Case:
    front = 1 / (1 + exp(x / sqrt(6) - 5 * t / 6)) ** 2
    equation = d(u) - (u.diff(x, 2) + u * (1 - u)) * dt
    return exactly(equation, {x: (-10, 10)}, {u: front}, 4, boundary=msgen.Dirichlet({u: front}))


@case
def driven_string_on_cells() -> Case:
    wave = sin(3 * (x - t)) + cos(x + t)
    equation = u.diff(t, 2) - u.diff(x, 2)
    return exactly(equation, {x: (0, 4)}, {u: wave}, 5, boundary=msgen.Dirichlet({u: wave}))


@case
def oscillator_in_3d() -> Case:
    (phi,) = msgen.fields("phi", coords=(x, y, z), complex=True)
    squared = x**2 + y**2 + z**2
    equation = I * d(phi) + (sum(phi.diff(c, 2) for c in (x, y, z)) - squared * phi) / 2 * dt
    coherent = exp(-((x - cos(t)) ** 2 + y**2 + z**2) / 2 - I * (3 * t / 2 + x * sin(t) - sin(2 * t) / 4))
    return exactly(equation, {x: (-7, 7), y: (-6, 6), z: (-6, 6)}, {phi: coherent}, 0.5)


@case
def kubo() -> Case:
    bundled = msgen.load("kubo")
    return Case(bundled.model, replace(bundled.problem, dt=None))


@case
def allen_cahn() -> Case:
    plain = Plain(lambda k: 1 - k**2 / 50, lambda c, k, x: -to_modes(real(c) ** 3), 384, 1000)
    return plainly(
        d(u) - (u.diff(x, 2) / 50 + u - u**3) * dt, CIRCLE, {u: sin(x) / 2 + cos(2 * x) / 5}, 4, plain
    )


@case
def kuramoto_sivashinsky() -> Case:
    equation = d(u) + (u * u.diff(x) + u.diff(x, 2) + u.diff(x, 4)) * dt
    plain = Plain(lambda k: k**2 - k**4, lambda c, k, x: -0.5j * k * to_modes(real(c) ** 2), 384, 3000)
    return plainly(equation, {x: (0, 32 * pi)}, {u: cos(x / 16) * (1 + sin(x / 16))}, 30, plain)


@case
def cahn_hilliard() -> Case:
    equation = d(u) - (u**3 - u - u.diff(x, 2) / 20).diff(x, 2) * dt
    plain = Plain(lambda k: k**2 - k**4 / 20, lambda c, k, x: -(k**2) * to_modes(real(c) ** 3), 192, 6000)
    return plainly(equation, CIRCLE, {u: cos(2 * x) / 5 + sin(x) / 10}, 1, plain)


@case
def ginzburg_landau() -> Case:
    equation = d(psi) - (psi + (1 + I) * psi.diff(x, 2) - (1 - I) * Abs(psi) ** 2 * psi) * dt

    def rest(c: Any, k: Any, x: Any) -> Any:
        values = at_points(c)
        return -(1 - 1j) * to_modes(abs(values) ** 2 * values)

    plain = Plain(lambda k: 1 - (1 + 1j) * k**2, rest, 192, 1500)
    return plainly(equation, {x: (0, 8 * pi)}, {psi: cos(x / 4) + I * sin(x / 2) / 2}, 5, plain)


@case
def benjamin_ono() -> Case:
    equation = d(u) + (u * u.diff(x) - msgen.multiplier(lambda k: Abs(k))(u.diff(x))) * dt
    plain = Plain(lambda k: 1j * k * abs(k), lambda c, k, x: -0.5j * k * to_modes(real(c) ** 2), 128, 2000)
    return plainly(equation, CIRCLE, {u: 2 * cos(x)}, 2, plain)


@case
def camassa_holm() -> Case:
    m = u - u.diff(x, 2)

    def rest(c: Any, k: Any, x: Any) -> Any:
        momentum = (1 + k**2) * c
        return -to_modes(real(c) * real(1j * k * momentum) + 2 * real(momentum) * real(1j * k * c)) / (
            1 + k**2
        )

    equation = m.diff(t) + u * m.diff(x) + 2 * m * u.diff(x)
    return plainly(equation, CIRCLE, {u: 1 + sin(x) / 4}, 1.5, Plain(lambda k: 0 * k, rest, 192, 1000))


@case
def shallow_water() -> Case:
    h, v = msgen.fields("h v")

    def rest(c: Any, k: Any, x: Any) -> Any:
        depth, speed = real(c).swapaxes(0, 1)
        return -1j * k * to_modes(np.stack([depth * speed, speed**2 / 2 + depth], axis=1))

    equations = [d(h) + (h * v).diff(x) * dt, d(v) + (v * v.diff(x) + h.diff(x)) * dt]
    return plainly(
        equations, CIRCLE, {h: 1 + cos(x) / 5, v: sp.S.Zero}, 3, Plain(lambda k: 0 * k, rest, 192, 1000)
    )


def _flow(viscosity: Any) -> Case:
    (q,) = msgen.fields("q", coords=(x, y))
    stream = msgen.multiplier(lambda kx, ky: -1 / (kx**2 + ky**2))(q)
    jacobian = stream.diff(x) * q.diff(y) - stream.diff(y) * q.diff(x)
    equation = d(q) + (jacobian - viscosity * (q.diff(x, 2) + q.diff(y, 2))) * dt

    def rest(c: Any, kx: Any, ky: Any, x: Any, y: Any) -> Any:
        s = -c / np.maximum(kx**2 + ky**2, 1)
        return to_modes(real(1j * ky * s) * real(1j * kx * c) - real(1j * kx * s) * real(1j * ky * c))

    plain = Plain(lambda kx, ky: -float(viscosity) * (kx**2 + ky**2), rest, 96, 150)
    start = cos(x) * cos(2 * y) + sin(2 * x + y) / 2 + cos(3 * x) / 2
    return plainly(equation, CIRCLE | {y: (0, 2 * pi)}, {q: start}, 2, plain)


@case
def euler_2d() -> Case:
    return _flow(0)


@case
def navier_stokes_2d() -> Case:
    return _flow(sp.Rational(1, 50))


@case
def nls_in_a_random_potential() -> Case:
    """The noises commute with each other, and not with the drift."""
    noise = msgen.wiener("B", modes=[cos(x) / 10, sin(x) / 10])

    def rest(c: Any, k: Any, x: Any, first: Any, second: Any) -> Any:
        values = at_points(c)
        return 1j * to_modes((2 * abs(values) ** 2 - (first * np.cos(x) + second * np.sin(x)) / 10) * values)

    plain = Plain(lambda k: -1j * k**2, rest, 48, 7560)
    return plainly(NLS - psi * noise, CIRCLE, {psi: (2 + cos(x)) / 4}, 1, plain, channels=2)


@case
def burgers_with_additive_noise() -> Case:
    noise = msgen.wiener("B", modes=[cos(x) / 20, sin(2 * x) / 20])

    def rest(c: Any, k: Any, x: Any, first: Any, second: Any) -> Any:
        return to_modes(first * np.cos(x) + second * np.sin(2 * x)) / 20 - 0.5j * k * to_modes(real(c) ** 2)

    equation = d(u) + (u * u.diff(x) - u.diff(x, 2) / 2) * dt - noise
    return plainly(equation, CIRCLE, {u: sin(x)}, 1, Plain(lambda k: -(k**2) / 2, rest, 48, 7560), channels=2)


@case
def transport_by_two_noises() -> Case:
    """The noises do not commute, so the strong order is 1/2."""
    noise = msgen.wiener("B", modes=[cos(x) / 5, sin(x) / 5])

    def rest(c: Any, k: Any, x: Any, first: Any, second: Any) -> Any:
        return -to_modes((first * np.cos(x) + second * np.sin(x)) / 5 * real(1j * k * c))

    equation = d(u) - u.diff(x, 2) / 10 * dt + u.diff(x) * noise
    plain = Plain(lambda k: -(k**2) / 10, rest, 32, 7560)
    return plainly(equation, CIRCLE, {u: sin(x)}, 1, plain, channels=2, finest=1e-3)


@case
def duffing() -> Case:
    q, p = msgen.fields("q p", coords=())

    def rest(c: Any, rate: Any) -> Any:
        position, speed = c[:, :1], c[:, 1:]
        return np.concatenate([speed, position - position**3 - speed / 5 + rate / 10], axis=1)

    equations = [d(q) - p * dt, d(p) - (q - q**3 - p / 5) * dt - dW / 10]
    return plainly(
        equations, None, {q: sp.S(2), p: sp.S.Zero}, 2, Plain(lambda: 0, rest, 1, 15120), channels=1
    )
