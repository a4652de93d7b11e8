import numpy as np
import sympy as sp

import msgen
from msgen import d, dt, dW, x


def test_diffusing_fields_keep_their_end_values_under_a_transport_that_vanishes_there():
    """The reaction and the noise have an action, whose K̃ is sin x. The diffusion is a force."""
    u, v = msgen.fields("u v")

    def carried(f):
        return (sp.sin(x) * f.diff(x) + sp.cos(x) * f / 2) * dW / 4

    equations = [
        sp.Eq(d(u), (u.diff(x, 2) - v) * dt + carried(u)),
        sp.Eq(d(v), (v.diff(x, 2) / 2 + u) * dt + carried(v)),
    ]
    model = msgen.Model.from_equations(equations, [u, v])
    initial = {u: sp.sin(x), v: sp.sin(2 * x)}
    ends = msgen.Dirichlet({u: 0, v: 0})
    problem = msgen.Problem({x: (0, sp.pi)}, 24, initial, t_end=0.2, dt=0.01, boundary=ends)

    moments = []
    for space in (msgen.Gauss(3), msgen.Fourier()):
        result = msgen.generate(model, space).run(problem, members=2, seed=0)
        moments.append((result["v"] * np.sin(2 * result["x"]) * result["weights"]).sum("x", skipna=False))
    np.testing.assert_allclose(moments[0], moments[1], atol=1e-6)
