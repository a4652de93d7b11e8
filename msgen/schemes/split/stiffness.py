"""Whether a loss is too quick for a split step to balance it against what drives it.

A mode that decays at the rate γ and is driven by f settles at f/γ. Kicked once in each time h, it is found at
x/sinh x of that, with x = γh/2.
"""

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.operators import WAVENUMBERS
from msgen.errors import Notice, StepWarning
from msgen.schemes.split.sampled import SampledRun, rounded_down, sampled
from msgen.schemes.split.variance import pointwise_slopes

_HARMFUL = 1e-2  # an error's share of its field
_ROUND_OFF = 1e-13  # of a field's initial size


def stiff_losses(run: SampledRun, states: NDArray) -> list[Notice]:
    """Warn of each field that a quick loss spoils. `states` are (members or 1, components, *points)."""
    worst: dict[int, float] = {}  # the fastest loss that spoils each component
    for member in range(run.members):
        state = states[member % len(states)]
        if np.isfinite(state).all():
            decayed = _decayed(run, member, state)
            for row, loss in enumerate(_against_drift(run, member, state)):
                if loss and run.parts.stepped[row] not in decayed:
                    worst[run.parts.stepped[row]] = max(loss, worst.get(run.parts.stepped[row], 0.0))
    if not worst:
        return []
    names = ", ".join(field.name for field in run.parts.structure.fields if worst.keys() & field.components)
    return [
        Notice(
            StepWarning,
            f"A loss is quicker than the split step dt = {run.dt:g}, so what a force keeps up in "
            f"{names} comes out too small. Use dt below {rounded_down(1 / max(worst.values()))}.",
        )
    ]


def stiff_reactions(run: SampledRun, states: NDArray) -> list[Notice]:
    """Return a notice if the last linear flow has moved points that the pointwise drift would have held.

    That is how a front gets the wrong width and speed when the step does not resolve its reaction.
    Under an additive noise the variances tell instead. `states` are (members, components, *points).
    """
    parts = run.parts
    if parts.kicks.fields or not parts.linear.blocks:
        return []
    diagonal = pointwise_slopes(parts).diagonal().T
    spoiled: dict[int, float] = {}  # the fastest pull on each component that is spoiled
    for member in range(run.members):
        state = states[member]
        if not np.isfinite(state).all():
            continue
        pulls = -_at_points(run, member, state, diagonal)
        stiff = pulls * abs(run.dt) > 1
        if not stiff.any():
            continue
        others = _at_points(run, member, state, parts.pointwise_drift - parts.uniform_rates * parts.z)
        motion = np.abs(_linear_motion(run, member, state - run.ramps))
        decayed = _decayed(run, member, state)
        for field in parts.structure.fields:
            if decayed.issuperset(field.components):
                continue
            components = list(field.components)
            size = np.abs(state[components]).max()
            # A uniform loss by itself commutes with the linear flow.
            held = stiff[components] & (np.abs(others[components]).max() * abs(run.dt) > _HARMFUL * size)
            if (motion[components][held] > _HARMFUL * size).any():
                spoiled[components[0]] = max(pulls[components].max(), spoiled.get(components[0], 0.0))
    if not spoiled:
        return []
    names = ", ".join(field.name for field in parts.structure.fields if field.components[0] in spoiled)
    return [
        Notice(
            StepWarning,
            f"The pointwise terms relax {names} within the split step dt = {run.dt:g}, so their balance with "
            "the linear terms is off, as in the width and the speed of a front. Use dt below "
            f"{rounded_down(0.5 / max(spoiled.values()))}.",
        )
    ]


def _decayed(run: SampledRun, member: int, state: NDArray) -> set[int]:
    """Return the components of the fields of which nothing is left but the round-off of their start."""
    start = run.starts[member % len(run.starts)]
    decayed: set[int] = set()
    for field in run.parts.structure.fields:
        components = list(field.components)
        if np.abs(state[components]).max() < _ROUND_OFF * np.abs(start[components]).max():
            decayed.update(components)
    return decayed


def _linear_motion(run: SampledRun, member: int, state: NDArray) -> NDArray:
    """Return about how far the linear drift moves the state in half a step, shaped like the state."""
    space = run.space
    stepped = run.parts.stepped
    values = run.values(member)
    values.update(zip(WAVENUMBERS, space.k, strict=False))
    changes = sampled(values, run.parts.opposed_drift, space.modes) * run.dt / 2
    changes /= 1 + np.abs(changes).sum(axis=-1, keepdims=True)  # a stiff mode moves by its own size at most
    modes = np.stack([space.forward(state[a], run.parity(a)) for a in stepped], axis=-1)
    motion = np.zeros_like(state)
    for row, a in enumerate(stepped):
        motion[a] = space.inverse((changes[..., row, :] * modes).sum(axis=-1), run.parity(a))
    return motion


def _against_drift(run: SampledRun, member: int, state: NDArray) -> NDArray:
    """Return, for each stepped component, the fastest loss in the linear part that spoils it, or 0."""
    eigenvalues, vectors = np.linalg.eig(run.linear_part(member, run.edges[:-1])[0])
    losses = np.where(-eigenvalues.real * abs(run.dt) > 1, -eigenvalues.real, 0.0)
    if not losses.any():
        return np.zeros(len(run.parts.z))
    # A uniform gain or loss commutes with the linear part, so by itself it is no force to be balanced.
    drift = run.parts.pointwise_drift
    others = drift - run.parts.uniform_rates * run.parts.z
    forces = [_at_points(run, member, state, column) for column in (drift, others)]
    whole_force, other_force, size = run.peaks(np.array([*forces, state - run.ramps]))
    force = np.minimum(whole_force, other_force)
    x = losses * abs(run.dt) / len(run.nodes) / 2
    shortfall = np.where(losses > 0, 1 - x / np.sinh(x), 0.0)
    # What the force builds up within the run, by shell, component and eigenvalue.
    drive = np.einsum("sea,as->se", np.abs(np.linalg.pinv(vectors)), force)
    built_up = np.abs(vectors) * (drive / np.maximum(np.abs(eigenvalues), 1 / np.ptp(run.times)))[:, None]
    errors = built_up * shortfall[:, None]
    # A field that starts from nothing is judged by the size that it is driven to.
    sizes = np.where(size.any(axis=1), size.max(axis=1), built_up.max(axis=(0, 2)))
    return (losses[:, None] * (errors > _HARMFUL * sizes[:, None])).max(axis=(0, 2))


def _at_points(run: SampledRun, member: int, state: NDArray, rates: sp.Matrix) -> NDArray:
    """Return a column of pointwise rates in numbers, shaped like the state."""
    values = np.zeros_like(state)
    columns = sampled(run.values(member, state), rates, (state[0].size,))
    values[run.parts.stepped] = columns.real.T.reshape(-1, *state.shape[1:])
    return values
