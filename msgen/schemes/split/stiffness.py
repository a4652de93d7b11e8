"""Whether a loss is too quick for a split step to balance it against what drives it.

A mode that decays at the rate γ and is driven by f settles at f/γ. Kicked once in each time h, it is found at
x/sinh x of that, with x = γh/2. Its variance under an additive noise falls short in the same way.
"""

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.chain import derivative
from msgen.errors import Notice, StepWarning
from msgen.schemes.equations import rates
from msgen.schemes.split.sampled import SampledRun, rounded_down, sampled

_HARMFUL = 1e-2  # an error's share of its field


def stiff_losses(run: SampledRun, states: NDArray) -> list[str]:
    """`states` are (members or 1, components, *points)."""
    worst: dict[int, float] = {}  # the fastest loss that spoils each component
    for member in range(run.members):
        state = states[member % len(states)]
        if np.isfinite(state).all():
            for row, loss in enumerate(
                np.maximum(_against_drift(run, member, state), _against_noise(run, member, state))
            ):
                if loss:
                    worst[run.parts.stepped[row]] = max(loss, worst.get(run.parts.stepped[row], 0.0))
    if not worst:
        return []
    names = ", ".join(field.name for field in run.parts.structure.fields if worst.keys() & field.components)
    return [
        Notice(
            StepWarning,
            f"A loss is quicker than the split step dt = {run.dt:g}, so what a force or a noise keeps up in "
            f"{names} comes out too small. Use dt below {rounded_down(1 / max(worst.values()))}.",
        )
    ]


def _against_drift(run: SampledRun, member: int, state: NDArray) -> NDArray:
    """For each stepped component, the fastest loss in the linear part that spoils it, or 0."""
    eigenvalues, vectors = np.linalg.eig(run.linear_part(member, run.edges[:-1])[0])
    losses = np.where(-eigenvalues.real * abs(run.dt) > 1, -eigenvalues.real, 0.0)
    if not losses.any():
        return np.zeros(len(run.parts.z))
    forces = np.zeros_like(state)
    columns = sampled(run.values(member, state), run.parts.pointwise_drift, (state[0].size,))
    forces[run.parts.stepped] = columns.real.T.reshape(-1, *state.shape[1:])
    force, size = run.peaks(np.array([forces, state - run.ramps]))
    x = losses * abs(run.dt) / len(run.nodes) / 2
    shortfall = np.where(losses > 0, (1 - x / np.sinh(x)) / np.abs(eigenvalues), 0.0)
    # By shell, component and eigenvalue.
    errors = (
        np.abs(vectors)
        * (shortfall * np.einsum("sea,as->se", np.abs(np.linalg.pinv(vectors)), force))[:, None]
    )
    return (losses[:, None] * (errors > _HARMFUL * size.max(axis=1)[:, None])).max(axis=(0, 2))


def _against_noise(run: SampledRun, member: int, state: NDArray) -> NDArray:
    """The same for an additive noise, and a loss in either part that is quick at all scales and points."""
    parts, values = run.parts, run.values(member, state, stride=state[0].size // 64 | 1)
    at_rest, shape = dict.fromkeys(parts.z, sp.S.Zero), (len(values[run.jet.x[0]]),)
    if not (noises := rates(parts.structure)):
        return np.zeros(len(parts.z))
    additive = sampled(values, parts.pointwise_noise.xreplace(at_rest).jacobian(noises), shape).any(
        axis=(0, 2)
    )
    slopes = sp.Matrix([derivative(rate, z) for rate, z in zip(parts.pointwise_drift, parts.z, strict=True)])
    local = sampled(values, slopes.xreplace(at_rest), shape).real.max(axis=0)[:, 0]
    losses = -local - run.linear_part(member, run.edges[:1])[0][0].diagonal().real
    return np.where(additive & (losses * abs(run.dt) > 1), losses, 0.0)
