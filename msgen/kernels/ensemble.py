"""A whole ensemble in one call, for those who use a written solver by itself."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from msgen.kernels.stepper import BaseStepper


def run_ensemble(
    kind: type[BaseStepper],
    initial: Any,
    increments: Any,
    domain: Any,
    dt: float,
    save_every: int | None,
    **options: Any,
) -> NDArray:
    increments = np.asarray(increments, dtype=float)
    areas = options.pop("areas", None)
    every = save_every or max(increments.shape[1], 1)
    runs = []
    ranks = {"initial": kind.system.dimension + 2, "parameters": 2}  # with an axis of members
    options["initial"] = initial
    for first in range(0, len(increments), kind.batch()):
        rows = slice(first, first + kind.batch())
        own = {
            name: options[name][rows] for name, rank in ranks.items() if np.ndim(options.get(name, 0)) == rank
        }
        stepper = kind(
            domain=domain, dt=dt, members=len(increments[rows]), alone=len(increments) == 1, **options | own
        )
        states = [stepper.state()]
        for step in range(0, increments.shape[1], every):
            part = rows, slice(step, step + every)
            stepper.advance(increments[part], None if areas is None else np.asarray(areas)[part])
            states.append(stepper.state())
        failed = np.flatnonzero(stepper.failed_at >= 0)
        if failed.size:
            member = failed[0]
            raise ArithmeticError(
                f"Member {first + member} failed at step {stepper.failed_at[member]}. Either dt is too "
                "large, or the solution has blown up or left the domain of a function."
            )
        runs.append(np.stack(states, axis=1))
    return np.concatenate(runs)
