"""Diffrax: an explicit Runge–Kutta method with an integrating factor, in doubles, under vmap and jit.

The unknown is u = exp(ik²t + iξkW) ψ̂, with W piecewise linear, which takes all the stiffness out. As a
ControlTerm the noise would make the highest wavenumbers blow up at these steps.
"""

import warnings
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from soliton import T_END, TIMES, XI, Mesh, Run, Solution, brownian, exact

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_platforms", "cpu")


def prepare(mesh: Mesh, method: str) -> Run:
    k, knots = mesh.wavenumbers, np.linspace(0, T_END, mesh.steps + 1)

    def propagator(t: Any, path: diffrax.LinearInterpolation) -> jax.Array:
        angle = k**2 * t + XI * k * path.evaluate(t)
        return jax.lax.complex(jnp.cos(angle), -jnp.sin(angle))

    def rate(t: Any, u: jax.Array, path: diffrax.LinearInterpolation) -> jax.Array:
        factor = propagator(t, path)
        psi = jnp.fft.ifft(factor * u)
        return 2j * factor.conj() * jnp.fft.fft((psi.real**2 + psi.imag**2) * psi)

    def member(W: jax.Array) -> jax.Array:
        path = diffrax.LinearInterpolation(jnp.asarray(knots), W)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(rate),
            getattr(diffrax, method)(),
            t0=0,
            t1=T_END,
            dt0=mesh.dt,
            y0=jnp.fft.fft(exact(mesh.x)),
            args=path,
            saveat=diffrax.SaveAt(ts=jnp.asarray(TIMES)),
            max_steps=mesh.steps + 1,
        )
        return jnp.fft.ifft(jax.vmap(propagator, (0, None))(TIMES, path) * solution.ys)

    paths = jnp.asarray(brownian(knots))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Complex dtype support")  # the error is checked all the same
        compiled = jax.jit(jax.vmap(member)).lower(paths).compile()
    return lambda: Solution(np.asarray(compiled(paths)), mesh.x, mesh.dx)
