"""A kernel that is generated again for special values of some parameters."""

import numpy as np
import pytest
import sympy as sp

import msgen
from msgen import d, dt, x

u, v, a = msgen.fields("u v a")
c, g = sp.symbols("c g", real=True)


def test_a_variant_serves_every_value_of_the_other_parameters(monkeypatch):
    model = msgen.Model(v * d(u) - (v**2 + (c + g) * u**2) / 2 * dt, [u, v], parameters={c: 0.5, g: 1})
    solver, symbol = msgen.generate(model, time=msgen.Split()), model._structure.parameters[0].symbol
    kernel = solver._kernel
    monkeypatch.setattr(kernel.plan, "sensitive", {symbol})
    monkeypatch.setattr(kernel.plan, "suits", lambda values: values[symbol] != 0)
    assert kernel.for_parameters([0.0, 1.0]) is kernel.for_parameters([0.0, 4.0]) is not kernel
    for value in (1.0, 4.0):
        data = {"initial": {u: 1, v: 0}, "parameters": {c: 0, g: value}}
        problem = msgen.Problem(domain={x: (0, 1)}, cells=4, t_end=1, dt=0.001, **data)
        np.testing.assert_allclose(solver.run(problem).u[0, -1], np.cos(np.sqrt(value)), rtol=1e-5)


def test_values_that_are_refused_are_refused_every_time():
    model = msgen.Model(v * d(u) - (v**2 + c * (a - u) ** 2) / 2 * dt, [u, v, a], parameters={c: 1})
    kernel = msgen.generate(model, msgen.Fourier())._kernel
    for _ in range(2):
        with pytest.raises(msgen.InputError, match="equation for a vanishes"):
            kernel.for_parameters([0.0])
