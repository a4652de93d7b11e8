"""Lawson's RK4 and Cox and Matthews' ETDRK4, written by hand in JAX, in doubles and under jit.

The state stays a half spectrum, a stage's inverse transforms go in one call, and additive noise is added to
the spectrum. The path is the parabola through ΔW and its area. All weights and rates are worked out before
the clock starts. Without a linear part both methods are the classical RK4, which then spends nothing on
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
    """Return the run of "lawson" or "etdrk4"."""
    equation = _EQUATIONS[case.name](case, method)
    step = (_lawson if method == "lawson" or equation.linear is None else _etdrk4)(equation, case.dt)
    axes = tuple(range(1, 1 + len(case.shape)))

    def solve(initial: jax.Array, rates: jax.Array) -> jax.Array:
        state, _ = jax.lax.scan(
            lambda state, r: (step(state, r), None), jnp.fft.rfftn(initial, axes=axes), rates
        )
        return jnp.fft.irfftn(state, case.shape, axes)

    increments, areas = case.path()
    rates = np.array([increments + 6 * areas, increments, increments - 6 * areas]) / case.dt
    arguments = [jnp.asarray(case.initial), jnp.asarray(rates.transpose(2, 0, 1, 3))]
    compiled = jax.jit(solve).lower(*arguments).compile()
    return lambda: np.asarray(compiled(*arguments))


def _lawson(equation: Equation, h: float) -> Callable[[jax.Array, jax.Array], jax.Array]:
    fixed = 1.0 if equation.linear is None else np.exp(h * equation.linear / 2)

    def step(u: jax.Array, rates: jax.Array) -> jax.Array:
        start, middle, end = rates
        first = second = fixed
        if equation.transport is not None:
            first = _phase(equation.transport.imag * h * (start + middle) / 4)
            second = _phase(equation.transport.imag * h * (middle + end) / 4)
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


def _phase(angle: jax.Array) -> jax.Array:
    return jax.lax.complex(jnp.cos(angle), jnp.sin(angle))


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
