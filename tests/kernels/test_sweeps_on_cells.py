"""The sweeps that solve Newton's equations on a row of cells: the plan, and that they agree."""

import dataclasses

import numpy as np
import pytest

import msgen
from msgen.runtime.setup import prepare


@pytest.mark.parametrize(
    ("name", "undecided"), [("nls_transport", []), ("sine_gordon", ["u", "w"]), ("zakharov", ["phi", "g"])]
)
def test_straight_line_sweep_agrees_with_the_orthogonal_one_and_needs_no_rescue(name, undecided):
    """Only waves that transport can carry either way are left to reflections."""
    file = msgen.load(name)
    kernel = msgen.generate(file.model)._kernel
    cell, structure = kernel.plan.cell, kernel.structure
    assert [structure.names[cell.components[j]] for j in kernel.plan.sweep.undecided] == undecided

    class Orthogonal(kernel.module.Stepper):
        mathematics = dataclasses.replace(kernel.module.CELL, sweep=None)
        method_class = type("OrthogonalOnly", (kernel.module.Stepper.method_class,), {})  # cached by its name

    inputs = prepare(structure, kernel.space, dataclasses.replace(file.problem, cells=97), {}).inputs
    strong = np.random.default_rng(0).normal(scale=3 * np.sqrt(file.problem.dt), size=(3, 10, 1))
    quick, plain = kernel.stepper(3, inputs), Orthogonal(members=3, **inputs.keywords())
    for stepper in (quick, plain):
        stepper.advance(strong)
    assert quick.rescued == 0 and np.ptp(quick.state(), axis=0).max() > 0.01
    np.testing.assert_allclose(quick.state(), plain.state(), atol=1e-11)
