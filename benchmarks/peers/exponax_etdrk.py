"""exponax's own steppers of order 4, in doubles and under jit, with the state kept as a spectrum.

They remove aliasing by the 2/3 rule, which costs no transform.
"""

import jax
import jax.numpy as jnp
import numpy as np
from unsplit_cases import VISCOSITY, Case, Run

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_platforms", "cpu")


def prepare(case: Case, method: str) -> Run:
    import exponax  # after JAX has been told to use doubles

    dimension = len(case.shape)
    grid = (dimension, case.length, case.shape[0], case.dt)
    if case.name == "kuramoto_sivashinsky":
        stepper = exponax.stepper.KuramotoSivashinskyConservative(*grid, order=4)
    else:  # its stream function has the opposite sign
        stepper = exponax.stepper.NavierStokesVorticity(
            *grid, diffusivity=VISCOSITY, vorticity_convection_scale=-1.0, order=4
        )

    def solve(initial: jax.Array) -> jax.Array:
        spectrum = exponax.fft(initial[None], num_spatial_dims=dimension)
        spectrum = exponax.repeat(stepper.step_fourier, case.steps)(spectrum)
        return exponax.ifft(spectrum, num_spatial_dims=dimension, num_points=case.shape[0])[0]

    initial = jnp.asarray(case.initial)
    compiled = jax.jit(jax.vmap(solve)).lower(initial).compile()
    return lambda: np.asarray(compiled(initial))
