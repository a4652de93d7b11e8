"""Splitting written by hand in JAX, in doubles and under jit: Strang's, or the one with areas.

Neighbouring linear flows are merged, fixed factors are tabulated, and phases come from a cosine and a sine.
The weights of the flows are worked out before the clock starts.
"""

import jax
import jax.numpy as jnp
import numpy as np
from noise_cases import EPSILON, Case, Real, Run

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_platforms", "cpu")


def phase(angle: jax.Array) -> jax.Array:
    return jax.lax.complex(jnp.cos(angle), -jnp.sin(angle))


def prepare(case: Case) -> Run:
    solve, arguments = _trap(case) if case.trap else _dispersion(case)
    arguments = [jnp.asarray(a) for a in (np.repeat(case.initial[None], case.members, axis=0), *arguments)]
    compiled = jax.jit(solve).lower(*arguments).compile()
    return lambda: np.asarray(compiled(*arguments))


def _trap(case: Case) -> tuple[object, list[Real]]:
    h, axes, (dW, A) = case.dt, range(1, len(case.shape) + 1), case.path()
    c = (3 - np.sqrt(3)) / 6 if case.area else 0.5
    kicks = np.array([dW / 2 + np.sqrt(3) * A, dW / 2 - np.sqrt(3) * A] if case.area else [dW])
    durations = [1 - 2 * c, 2 * c] if case.area else [1.0]

    def solve(psi, kicks, modes, potential, k_squared):
        def linear(psi, factor):
            return jnp.fft.ifftn(factor * jnp.fft.fftn(psi, axes=axes), axes=axes)

        factors = [phase(duration * h * k_squared / 2) for duration in durations]

        def step(psi, kicks):
            for kick, factor in zip(kicks, factors, strict=True):
                energy = potential + 2 * (psi.real**2 + psi.imag**2)
                psi = linear(psi * phase(h / len(factors) * energy + jnp.tensordot(kick, modes, 1)), factor)
            return psi, None

        edge = phase(c * h * k_squared / 2)
        return linear(jax.lax.scan(step, linear(psi, edge), kicks)[0], edge.conj())

    return solve, [kicks.transpose(2, 0, 1, 3), case.modes, sum(x**2 for x in case.x) / 2, case.k_squared]


def _dispersion(case: Case) -> tuple[object, list[Real]]:
    h, (dW, A) = case.dt, (values[..., 0].T for values in case.path())
    w, shift = h + EPSILON * dW, EPSILON * A
    gap = np.sign(w) * np.sqrt(w**2 / 3 + 4 * shift**2 / 5 + 4 * EPSILON**2 * h / 15)
    first, last = (w / 2 + shift - gap / 2, w / 2 - shift - gap / 2) if case.area else (w / 2, w / 2)
    between = last + np.concatenate([first[1:], np.zeros_like(first[:1])])
    spans = np.stack([gap, between], axis=1).reshape(-1, case.members) if case.area else between

    def solve(psi, start, spans, k_squared):
        def linear(psi, span):
            return jnp.fft.ifft(phase(span[:, None] * k_squared) * jnp.fft.fft(psi))

        def stage(psi, span):
            return linear(psi * phase(-2 * h / (1 + case.area) * (psi.real**2 + psi.imag**2)), span), None

        return jax.lax.scan(stage, linear(psi, start), spans)[0]

    return solve, [first[0], spans, case.k_squared]
