"""The cost of the box scheme for each cell and step, by model, beside the paper's NLS.

Zakharov's and sine-Gordon's waves can run either way under transport noise, so part of each cell's equations
is solved by reflections. The last column is the same step with reflections alone.
"""

import dataclasses
import time
from typing import Any

import measure
import numpy as np

import msgen
from msgen.runtime.setup import prepare

MODELS = ["nls_transport", "kdv", "wave_additive", "sine_gordon", "manakov", "zakharov"]
STEPS, REPEATS = 100, 5


def nanoseconds(stepper_class: Any, arguments: dict[str, Any], cells: int, channels: int) -> float:
    members, best = stepper_class.batch(), np.inf
    increments = np.random.default_rng(0).normal(
        scale=np.sqrt(arguments["dt"]), size=(members, STEPS, channels)
    )
    for _ in range(REPEATS + 1):  # the first may compile
        stepper, start = stepper_class(members=members, **arguments), time.process_time()
        stepper.advance(increments)
        best = min(best, time.process_time() - start)
    assert (stepper.failed_at < 0).all()
    return 1e9 * best / (members * STEPS * cells)


def costs(name: str) -> tuple[int, float, float]:
    file = msgen.load(name)
    kernel = msgen.generate(file.model)._kernel
    module, setup = kernel.module, prepare(kernel.structure, kernel.space, file.problem, {})

    class Orthogonal(module.Stepper):
        mathematics = dataclasses.replace(module.CELL, sweep=None)
        method_class = type("OrthogonalOnly", (module.Stepper.method_class,), {})  # cached by its name

    job = (
        setup.inputs.keywords(),
        setup.grid.cells[0],
        sum(noise.channels for noise in kernel.structure.noises),
    )
    return kernel.structure.jet.size, nanoseconds(module.Stepper, *job), nanoseconds(Orthogonal, *job)


def main() -> None:
    measure.parser(__doc__).parse_args()
    print(measure.machine())
    found = {name: costs(name) for name in MODELS}
    rows = [
        [name, size, cost, cost / found[MODELS[0]][1], plain / cost]
        for name, (size, cost, plain) in found.items()
    ]
    heads = ["model", "real fields", "ns per cell and step", "over NLS", "reflections alone, over this"]
    measure.table("The box scheme, on one core", heads, rows)


if __name__ == "__main__":
    main()
