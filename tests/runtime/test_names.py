import numpy as np
import pytest
import sympy as sp

import msgen
from msgen import d, dt, dW, t, x
from msgen.report import plots

OBSERVABLES = ["member", "x", "status", "a/b", r"\sigma", "ξ²", "w", ".zarray", "$", "w_mean", ""]


@pytest.fixture(scope="module")
def solve():
    """A wave equation, whose displacement is called W and whose velocity is called time."""
    u, v, w = (sp.Function(name)(t, x) for name in ("W", "time", "weights"))
    solver = msgen.generate(
        msgen.Model(v * d(u) + (w**2 / 2 - w * u.diff(x) - v**2 / 2) * dt + u * dW, [u, v, w])
    )
    problem = msgen.Problem({x: (0, 2 * sp.pi)}, 41, {u: sp.sin(x), v: 0}, t_end=0.3, dt=0.1)
    observables = {name: (index + 1) * u**2 for index, name in enumerate(OBSERVABLES)}
    return lambda out: solver.run(problem, members=2, seed=0, save_every=1, observables=observables, out=out)


@pytest.mark.parametrize("name", ["run.nc", "run.zarr"])
def test_no_name_displaces_the_formats_own_or_is_lost(solve, tmp_path, name):
    solve(tmp_path / name)
    result = msgen.open_result(tmp_path / name)
    assert result["time"].values.tolist() == [0, 0.1, 0.2, 0.3]
    assert result["W"].dims == ("member", "time", "noise")
    assert [result[key].attrs["long_name"] for key in ("W_", "time_", "weights_")] == ["W", "time", "weights"]
    np.testing.assert_allclose(result["W_"][0, 0], np.sin(result["x"]), atol=1e-15)
    np.testing.assert_allclose(result["time_"].mean("x"), result["W"][:, :, 0], atol=1e-13)

    observed = result.filter_by_attrs(role="observable", statistic=None).data_vars.values()
    starts = {variable.attrs["long_name"]: float(variable[0, 0]) for variable in observed}
    assert starts == pytest.approx({name: (index + 1) * np.pi for index, name in enumerate(OBSERVABLES)})


def test_such_names_can_be_drawn(solve, tmp_path):
    result = solve(None)
    solution = plots.figures(result, fields=["W", "time"])["solution"]
    assert [axes.get_title() for axes in solution.axes if axes.get_title()] == ["W", "time"]
    assert len(plots.write_beside(result, tmp_path / "run.nc", overwrite=False)) == 3
