"""Diffrax on the noisy pendulum: fixed steps, doubles and jit, with a batch of members as one state.

Its paths are drawn step by step, as UnsafeBrownianPath does, since a VirtualBrownianTree is far slower. The
solvers for Langevin's equation tie the noise to a friction, so they get one too small to matter.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import diffrax
import equinox
import jax
import jax.numpy as jnp
import numpy as np
from noisy_pendulum import FINE_STEPS, SAMPLE, SIGMA, START, T_END, coarse_path
from numpy.typing import NDArray

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_platforms", "cpu")

# How many of ΔW, H and K each solver takes.
SOLVERS = {"Heun": 1, "SEA": 2, "SRA1": 2, "ShARK": 2, "GeneralShARK": 2, "SlowRK": 2}
LANGEVIN = {"ALIGN": 2, "ShOULD": 3, "QUICSORT": 3}
SOLVERS |= LANGEVIN
_KINDS = (diffrax.BrownianIncrement, diffrax.SpaceTimeLevyArea, diffrax.SpaceTimeTimeLevyArea)
_FRICTION = 1e-10
_BATCH = 4000  # members, so that a step's arrays stay in the cache


class _Path(diffrax.AbstractBrownianPath):
    """A path whose step number n is draw(n)."""

    draw: Callable[[Any], jax.Array] = equinox.field(static=True)
    step: Any
    levy_area: Any = equinox.field(static=True)
    t0 = 0.0
    t1 = T_END

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True, use_levy: bool = False) -> Any:
        parts = self.draw(jnp.round(t0 / self.step).astype(int))
        return self.levy_area(t1 - t0, *parts) if use_levy else parts[0]


class _Kick(diffrax.AbstractTerm):
    """The noise on p, without the matrix product of a ControlTerm."""

    path: _Path

    def vf(self, t: Any, y: Any, args: Any) -> jax.Array:
        return jnp.asarray(SIGMA)

    def contr(self, t0: Any, t1: Any, **options: Any) -> Any:
        return self.path.evaluate(t0, t1, **options)

    def prod(self, vf: jax.Array, control: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jnp.zeros_like(control), vf * control


def _final(name: str, steps: Any, members: int, draw: Callable[[Any], jax.Array]) -> jax.Array:
    step = T_END / steps
    path = _Path(draw, step, _KINDS[SOLVERS[name] - 1])
    start = tuple(jnp.full(members, value) for value in START)
    if name in LANGEVIN:
        mobility = SIGMA**2 / (2 * _FRICTION)
        drift = diffrax.UnderdampedLangevinDriftTerm(_FRICTION, mobility, lambda q, _: jnp.sin(q) / mobility)
        noise = diffrax.UnderdampedLangevinDiffusionTerm(_FRICTION, mobility, path)
    else:
        drift = diffrax.ODETerm(lambda t, z, _: (z[1], -jnp.sin(z[0])))
        noise = _Kick(path)
    terms = diffrax.MultiTerm(drift, noise)
    solver = getattr(diffrax, name)()
    solution = diffrax.diffeqsolve(
        terms, solver, 0.0, T_END, step, start, adjoint=diffrax.ForwardMode(), max_steps=None
    )
    return jnp.concatenate(solution.ys)


@cache
def _on_table(name: str) -> Callable[..., jax.Array]:
    return jax.jit(lambda steps, table: _final(name, steps, SAMPLE, lambda n: table[n, : SOLVERS[name]]))


def on_sample(name: str, steps: int) -> NDArray:
    """Return q and p at the end, on the paths whose reference is known."""
    table = np.zeros((FINE_STEPS // 8, 3, SAMPLE))
    table[:steps] = coarse_path(steps)
    return np.asarray(_on_table(name)(steps, table))


def prepare(name: str, steps: int, members: int, generator: str | None) -> Callable[[], NDArray]:
    """Return a compiled run. Without a generator its noise costs nothing: a few draws serve many steps."""
    deviations = np.sqrt(T_END / steps / np.array([1, 12, 720]))[: SOLVERS[name], None]
    shape = (SOLVERS[name], _BATCH)
    table = jnp.asarray(np.random.default_rng(0).normal(size=(7, *shape)) * deviations)

    def batch(key: jax.Array) -> jax.Array:
        def draw(n: Any) -> jax.Array:
            if generator is None:
                return table[(n + jax.random.key_data(key)[0]) % len(table)]
            return deviations * jax.random.normal(jax.random.fold_in(key, n), shape)

        return _final(name, steps, _BATCH, draw)

    keys = jax.random.split(jax.random.key(0, impl=generator), -(-members // _BATCH))
    compiled = jax.jit(lambda keys: jax.lax.map(batch, keys)).lower(keys).compile()
    return lambda: np.asarray(compiled(keys))
