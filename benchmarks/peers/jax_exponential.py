"""Lawson's RK4, Cox and Matthews' ETDRK4 and Krogstad's, written by hand in JAX, in doubles and under jit.

The state stays a half spectrum, a stage's inverse transforms go in one call, and additive noise is added to
the spectrum. The path is the parabola through ΔW and its area. All weights and rates are worked out before
the clock starts. Without a linear part all methods are the classical RK4, which then spends nothing on
weights. Lawson's factor also takes the mean of Camassa and Holm's transport.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from unsplit_cases import Case, Run

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_platforms", "cpu")


@dataclass(frozen=True)
class Equation:
    """d(state) = (linear × state + rest(state, rates)) dt + transport × state ∘ dW, for the field's modes."""

    rest: Callable[[jax.Array, jax.Array], jax.Array]
    linear: Any = None
    transport: Any = None


def prepare(case: Case, method: str) -> Run:
    """Return the run of "lawson", "etdrk4" or "krogstad"."""
    equation = _EQUATIONS[case.name](case, method)
    make_step = _lawson if equation.linear is None else _METHODS[method]
    step = make_step(equation, case.dt)
    axes = tuple(range(1, 1 + len(case.shape)))

    def solve(initial: jax.Array, rates: jax.Array) -> jax.Array:
        by_step = (rates,) if equation.transport is None else (rates, _turns(equation, rates, case.dt))
        start = jnp.fft.rfftn(initial, axes=axes)
        state, _ = jax.lax.scan(lambda state, path: (step(state, *path), None), start, by_step)
        return jnp.fft.irfftn(state, case.shape, axes)

    increments, areas = case.path()
    rates = np.array([increments + 6 * areas, increments, increments - 6 * areas]) / case.dt
    arguments = [jnp.asarray(case.initial), jnp.asarray(rates.transpose(2, 0, 1, 3))]
    compiled = jax.jit(solve).lower(*arguments).compile()
    return lambda: np.asarray(compiled(*arguments))


def _lawson(equation: Equation, h: float) -> Callable[..., jax.Array]:
    fixed = 1.0 if equation.linear is None else np.exp(h * equation.linear / 2)

    def step(u: jax.Array, rates: jax.Array, turns: Any = None) -> jax.Array:
        start, middle, end = rates
        first = second = fixed
        if equation.transport is not None:
            first, second = (_phases(digits, u.shape[-1]) for digits in turns)
        n1 = first * equation.rest(u, start)
        u = first * u
        n2 = equation.rest(u + h / 2 * n1, middle)
        n3 = equation.rest(u + h / 2 * n2, middle)
        n4 = equation.rest(second * (u + h * n3), end)
        return second * (u + h / 6 * (n1 + 2 * (n2 + n3))) + h / 6 * n4

    return step


def _etdrk4(equation: Equation, h: float) -> Callable[[jax.Array, jax.Array], jax.Array]:
    """The weights are means over a circle, as Kassam and Trefethen compute them."""
    z = h * equation.linear[..., None] + np.exp(2j * np.pi * (np.arange(64) + 0.5) / 64)
    whole = np.exp(h * equation.linear)
    half = np.exp(h * equation.linear / 2)
    q = h * np.mean((np.exp(z / 2) - 1) / z, axis=-1)
    f1 = h * np.mean((-4 - z + np.exp(z) * (4 - 3 * z + z**2)) / z**3, axis=-1)
    f2 = 2 * h * np.mean((2 + z + np.exp(z) * (z - 2)) / z**3, axis=-1)
    f3 = h * np.mean((-4 - 3 * z - z**2 + np.exp(z) * (4 - z)) / z**3, axis=-1)

    def step(u: jax.Array, rates: jax.Array) -> jax.Array:
        start, middle, end = rates
        n1 = equation.rest(u, start)
        a = half * u + q * n1
        n2 = equation.rest(a, middle)
        n3 = equation.rest(half * u + q * n2, middle)
        n4 = equation.rest(half * a + q * (2 * n3 - n1), end)
        return whole * u + f1 * n1 + f2 * (n2 + n3) + f3 * n4

    return step


def _krogstad(equation: Equation, h: float) -> Callable[[jax.Array, jax.Array], jax.Array]:
    """This is msgen's own method, with its weights computed as those of ETDRK4 are."""

    def weights(time: float) -> list[np.ndarray]:
        """Return h φ₁, h φ₂ and h φ₃ of the linear part over this time."""
        z = time * equation.linear[..., None] + np.exp(2j * np.pi * (np.arange(64) + 0.5) / 64)
        first = (np.exp(z) - 1) / z
        second = (first - 1) / z
        third = (second - 1 / 2) / z
        return [h * np.mean(phi, axis=-1) for phi in (first, second, third)]

    whole = np.exp(h * equation.linear)
    half = np.exp(h * equation.linear / 2)
    half1, half2, _ = weights(h / 2)
    phi1, phi2, phi3 = weights(h)

    def step(u: jax.Array, rates: jax.Array) -> jax.Array:
        start, middle, end = rates
        n1 = equation.rest(u, start)
        a = half * u + half1 / 2 * n1
        d2 = equation.rest(a, middle) - n1
        d3 = equation.rest(a + half2 * d2, middle) - n1
        shared = whole * u + phi1 * n1
        d4 = equation.rest(shared + 2 * phi2 * d3, end) - n1
        return shared + (2 * phi2 - 4 * phi3) * (d2 + d3) + (4 * phi3 - phi2) * d4

    return step


def _turns(equation: Equation, rates: jax.Array, h: float) -> list[list[jax.Array]]:
    """Return for both halves of every step the transport's factors in the modes 0, 1, … 7 and 0, 8, 16, ….

    They are found ahead of the loop, within which the compiler would find them again at each use.
    """
    speeds = equation.transport.imag
    start, middle, end = jnp.moveaxis(rates, 1, 0)
    turns = []
    for span in (h * (start + middle) / 4, h * (middle + end) / 4):
        angles = [span * speeds[:8], span * speeds[::8]]
        turns.append([jax.lax.complex(jnp.cos(angle), jnp.sin(angle)) for angle in angles])
    return turns


def _phases(digits: list[jax.Array], modes: int) -> jax.Array:
    """Return the factor of every mode, as the product of two of those from `_turns`."""
    ones, eights = digits
    return (eights[:, :, None] * ones[:, None, :]).reshape(len(ones), -1)[:, :modes]


def _derivatives(case: Case) -> list[np.ndarray]:
    """Return ik for each direction, which is 0 in the highest mode."""
    return [1j * np.where(np.abs(k) < np.abs(k).max(), k, 0) for k in case.k]


def _kdv(case: Case, method: str) -> Equation:
    (D,) = _derivatives(case)
    (x,) = case.x
    modes = np.fft.rfft([f(np.pi * j * x / 20) / 20 for j in (1, 2, 3) for f in (np.cos, np.sin)])[:, :4]

    def rest(state: jax.Array, rates: jax.Array) -> jax.Array:
        return (-3 * D * jnp.fft.rfft(jnp.fft.irfft(state) ** 2)).at[:, :4].add(rates @ modes)

    return Equation(rest, linear=-(D**3))


def _camassa_holm(case: Case, method: str) -> Equation:
    (D,) = _derivatives(case)
    (x,) = case.x
    helmholtz = 1 + case.k[0] ** 2
    symbols = np.array([D**0, D, helmholtz, D * helmholtz])[:, None]
    mean = 0.2 if method == "lawson" else 0.0
    xi = (2 + np.sin(x)) / 10 - mean
    xi_x = np.cos(x) / 10

    def rest(state: jax.Array, rates: jax.Array) -> jax.Array:
        u, u_x, m, m_x = jnp.fft.irfft(symbols * state)
        return jnp.fft.rfft((u + rates * xi) * m_x + 2 * m * (u_x + rates * xi_x)) * (-1 / helmholtz)

    return Equation(rest, transport=-mean * D if mean else None)


def _euler(case: Case, method: str) -> Equation:
    Dx, Dy = _derivatives(case)
    x, y = case.x
    laplacian = -(case.k[0] ** 2 + case.k[1] ** 2)
    inverse = 1 / np.where(laplacian == 0, np.inf, laplacian)
    symbols = np.array([Dx * inverse, Dy * inverse, Dx, Dy])[:, None]
    chi_x = np.cos(x) * np.sin(y) / 20
    chi_y = np.sin(x) * np.cos(y) / 20

    def rest(state: jax.Array, rates: jax.Array) -> jax.Array:
        psi_x, psi_y, omega_x, omega_y = jnp.fft.irfft2(symbols * state)
        rate = rates[:, :, None]
        return jnp.fft.rfft2((psi_y + rate * chi_y) * omega_x - (psi_x + rate * chi_x) * omega_y)

    return Equation(rest)


_EQUATIONS = {"kdv": _kdv, "camassa_holm": _camassa_holm, "euler": _euler}
_METHODS: dict[str, Callable[..., Any]] = {"lawson": _lawson, "etdrk4": _etdrk4, "krogstad": _krogstad}
