"""What the grid or the step cannot see is reported, and what they can see is not."""

import numpy as np
import pytest
import sympy as sp
from prepared import problem, says, setup_of, stored, u, v, w, wave

import msgen
from msgen import Dirichlet, Fourier, Gauss, InputError, d, dt, dW, t, x, y
from msgen.algebra.evaluate import Values
from msgen.runtime.observing.between import is_missed

BOX = {x: (-20, 20)}
a, b = msgen.fields("a b", complex=True)


def window(variable, low, high, inside=1):
    return sp.Piecewise((inside, (variable > low) & (variable < high)), (0, True))


def missed(formula, unit=1.0):
    """Between points a tenth apart, with x in some unit."""
    points = (np.arange(101) / 10 + 0.013) * unit
    with np.errstate(all="ignore"):
        return is_missed(formula.subs(x, x / unit), x, {x: points, y: np.linspace(0, 3, 31)}, {})


@pytest.mark.parametrize(
    "formula",
    [
        sp.sin(20 * sp.pi * x),  # constant at the points
        sp.cos(40 * x),
        sp.exp(62 * sp.I * x) * sp.sech(x - 5),
        sp.sin(x) + 1e-3 * sp.sin(63 * x),
        sp.sech(x - 5) * (1 + sp.cos(60 * x) / 100),
        sp.sin(x**3),
        sp.exp(-(((x - 3.05) / 1e-3) ** 2)),
        sp.exp(-(((x - 3.05) / 1e-9) ** 2)),
        sp.exp(-(((x - 3.013) / 0.01) ** 2)),  # met by a point, and so weighed six times too much
        sp.exp(sp.expand(-1e7 * (x - 3.05) ** 2), evaluate=False),
        sp.exp(-1e9 * sp.sin(x) ** 2),
        x**2 + 1 / (1 + 1e8 * (x - 3.05) ** 2),
        sp.sin(x) + window(x, 1.05, 1.050001),
        window(x, 1.05, 1.05001, sp.sin(1e5 * sp.pi * (x - 1.05)) ** 2),
        sp.sin(x) + sp.Heaviside(x - 1.05) - sp.Heaviside(x - 1.0501),
        sp.tanh(1e5 * (x - 1.05)) - sp.tanh(1e5 * (x - 1.0501)),
        sp.Piecewise((1, sp.Mod(x, 3) < 1e-4), (0, True)),
        sp.Max(0, 1 - 1e4 * sp.Abs(x - 2.05)),
        sp.exp(-1e6 * ((x - 3.05) ** 2 + (y - 1.234) ** 2)),
        sp.exp(-1e6 * (x - y - 0.05) ** 2),
    ],
    ids=str,
)
def test_a_formula_that_hides_between_the_points_is_found(formula):
    assert missed(formula)


@pytest.mark.parametrize(
    "formula",
    [
        sp.sin(20 * x),  # three points to a wavelength
        sp.exp(20 * sp.I * x) * sp.sech(x - 5),
        sp.exp(-(((x - 3.05) / 0.15) ** 2)),
        sp.exp(sp.I * x**3 / 10 - x**2),  # the chirp aliases only where nothing is left
        sp.sin(x) + 1e-9 * sp.sin(63 * x),
        sp.Heaviside(x - 3.05) + sp.sin(x),
        sp.tanh(1e4 * (x - 3.05)),
        sp.sign(sp.sin(x)),
        sp.Mod(x, 2),
        window(x, 1, 2),
        sp.Abs(x - 3.05),
        1 / x**2 + x**2,
        sp.log(x),
        (1 - sp.cos(x - 3.05)) / (x - 3.05) ** 2,
        1 / sp.sin((x - 3.05) / 4) - 4 / (x - 3.05),
        sp.sin(70 * x) ** 2 + sp.cos(70 * x) ** 2,
        sp.expand(sp.hermite(12, x - 5)) * sp.exp(-((x - 5) ** 2) / 2),
        sp.sqrt(sp.Max(0, 4 - (x - 5) ** 2 - y**2)),
        sp.sqrt(x - 3),
    ],
    ids=str,
)
def test_steps_kinks_and_resolved_waves_raise_no_alarm(formula):
    assert not missed(formula)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_verdict_does_not_depend_on_units(unit):
    assert missed(unit * sp.exp(-(((x - 3.05) / 1e-3) ** 2)), unit)
    assert not missed(unit * sp.exp(-(((x - 3.05) / 0.2) ** 2)), unit)


def two_fields(potential=0, noise=0):
    H = sp.Abs(a.diff(x)) ** 2 + sp.Abs(b.diff(x)) ** 2 + (sp.Abs(a) ** 2 + sp.Abs(b) ** 2) ** 2
    kinetic = sp.I * (sp.conjugate(a) * d(a) + sp.conjugate(b) * d(b))
    return msgen.Model(kinetic - (H + potential * sp.Abs(b) ** 2) * dt + noise * sp.Abs(b) ** 2, [a, b])


PAIR = two_fields()


@pytest.mark.parametrize("form", ["formula", "function", "random"])
@pytest.mark.parametrize("size", [1, 1e-12])
def test_a_packet_that_aliases_is_reported_in_a_weak_field_too_and_more_cells_mend_it(form, size):
    packet = size * sp.sech(x) * sp.exp(20 * sp.I * x)
    function = sp.lambdify(x, packet)
    value = {"formula": packet, "function": function, "random": lambda x, rng: rng.normal() * function(x)}[
        form
    ]
    (message,) = setup_of(PAIR, problem({a: sp.sech(x), b: value}, 128, BOX)).warnings
    assert "initial data: b oscillates" in message and "more cells" in message
    assert not setup_of(PAIR, problem({a: sp.sech(x), b: value}, 768, BOX)).warnings


def test_a_weak_field_that_outgrows_the_grid_is_reported():
    setup = setup_of(PAIR, problem({a: sp.sech(x), b: 1e-12 * sp.sech(x)}, 256, BOX))
    state = stored(PAIR, setup)
    assert not setup.observe(state, 0.5, np.zeros((1, 0))).warnings
    state[0, 2] *= 1 + np.cos(18 * setup.grid.points[0]) / 10
    (message,) = setup.observe(state, 0.5, np.zeros((1, 0))).warnings
    assert "outgrown" in message and "variation of b " in message


@pytest.mark.parametrize("space", [Fourier(), Gauss(2)])
@pytest.mark.parametrize("seed", range(4))
def test_data_that_are_random_on_purpose_raise_no_alarm(space, seed):
    closure = np.random.default_rng(seed)
    points = 64 * getattr(space, "stages", 1)
    for value in (
        lambda x, rng: np.sin(x) + rng.normal(size=x.shape),
        lambda x, rng: np.exp(-((x - 3) ** 2)) * rng.normal(size=x.shape),
        lambda x: closure.uniform(size=x.shape),
        lambda x: np.fft.irfft(np.fft.rfft(closure.normal(size=len(x)))[:4], len(x)),
        closure.normal(size=points),
        lambda x: np.sin(x) + 0.003 * closure.normal(size=x.shape),
    ):
        setup = setup_of(wave(), problem({u: 0, v: value}, 64), space).of([0], [(seed, 0)])
        state = stored(wave(), setup)
        state[:, 0] = np.diff(state[:, 1], 2, prepend=state[:, 1, -2:])  # it has gone into the other field
        assert not setup.warnings and not setup.observe(state, 0.5, np.zeros((1, 1))).warnings


@pytest.mark.parametrize(
    "shape", [lambda x: np.sign(x - 3), lambda x: np.cos(28 * x), lambda x: 1.0 * (x == 0)]
)
def test_rough_arrays_are_not_taken_for_chance(shape):
    values = shape(np.arange(64) * np.pi / 32)
    assert says(
        setup_of(wave(), problem({u: values, v: 0}, 64)).warnings, "does not resolve the initial data"
    )


def test_a_coefficient_that_aliases_is_named():
    start = {a: sp.sech(x), b: sp.sech(x)}
    model = two_fields(x**2 / 2 + sp.cos(40 * x))
    (message,) = setup_of(model, problem(start, 256, BOX)).warnings
    assert "cos(40*x)" in message and "in the equations" in message
    assert not setup_of(model, problem(start, 1024, BOX)).warnings
    densities = {"probe": sp.Abs(a) ** 2 * sp.exp(-1e6 * (x - 0.05) ** 2)}
    assert says(setup_of(PAIR, problem(start, 256, BOX), densities=densities).warnings, "density of probe")


@pytest.mark.parametrize(
    "modes",
    [[1, sp.cos(x), sp.sin(40 * x) / 10], [sp.exp(-1e6 * (x - 0.05) ** 2)], [sp.cos(40 * x) * sp.sech(x)]],
)
def test_a_mode_of_the_noise_that_aliases_is_reported(modes):
    model = two_fields(noise=msgen.wiener("B", modes=modes))
    warnings = setup_of(model, problem({a: sp.sech(x), b: sp.sech(x)}, 256, BOX)).warnings
    assert says(warnings, f"noise B: its mode {len(modes) - 1} ")


def test_noise_that_fills_the_grid_is_rough_on_purpose():
    modes = msgen.fourier_modes({x: (0, 2 * sp.pi)}, spectrum=lambda k: 1 + 0 * k, count=31)
    model = msgen.Model(wave().action.subs(dW, msgen.wiener("B", modes=modes)), [u, v, w], wave().parameters)
    setup = setup_of(model, problem({u: 0, v: 0}, 32))
    state = np.random.default_rng(0).normal(size=(1, 3, 32))
    assert not setup.warnings and not setup.observe(state, 0.5, np.zeros((1, 31))).warnings
    assert says(setup_of(model, problem({u: 0, v: 0}, 24)).warnings, "noise B")


@pytest.mark.parametrize("t_end", [2, 1e6])
@pytest.mark.parametrize("pulse", [window(t, 1, 1.01), sp.exp(-1e4 * (t - 1) ** 2), sp.sin(65 * t)], ids=str)
def test_a_pulse_between_the_stages_is_reported_and_a_smaller_step_mends_it(pulse, t_end):
    model = msgen.Model(v * d(u) - (v**2 / 2 - sp.sin(x) * pulse * u) * dt, [u, v])
    (message,) = setup_of(model, problem({u: 0, v: 0}, t_end=t_end, dt=0.1)).warnings
    assert "The step does not resolve" in message and "smaller dt" in message
    assert not setup_of(model, problem({u: 0, v: 0}, t_end=t_end, dt=0.001)).warnings


@pytest.mark.parametrize("value", [window(t, 0.52, 0.53), lambda t: np.sin(65 * t)])
def test_a_pulse_at_an_end_is_reported(value):
    given = problem({u: 0, v: 0}, boundary=Dirichlet({u: (value, 0)}))
    assert says(setup_of(wave(), given, Gauss(1)).warnings, "step does not resolve the boundary value of u")


@pytest.mark.parametrize("variable", [x, t])
def test_a_table_may_hide_a_spike_but_the_scatter_of_measurements_is_none(variable):
    points = np.linspace(0, 7, 100_001)
    smooth = np.sin(points) + 1e-3 * np.random.default_rng(0).normal(size=len(points))
    for values, hidden in [(smooth, False), (smooth + np.exp(-1e7 * (points - 0.53) ** 2), True)]:
        model = msgen.Model(v * d(u) - (v**2 + msgen.tabulated({variable: points}, values) * u) * dt, [u, v])
        assert says(setup_of(model, problem({u: 0, v: 0})).warnings, "does not resolve") == hidden


STEP = sp.Heaviside(x - 1)


@pytest.mark.parametrize(
    "change",
    [
        {"initial": {u: sp.Derivative(STEP, x), v: 0}},
        {"initial": {u: STEP, v: u.diff(x)}},
        {"initial": {u: sp.SingularityFunction(x, 1.01, -1), v: 0}},
        {"exact": {u: sp.DiracDelta(x - t)}},
        {"boundary": Dirichlet({u: sp.Derivative(sp.sign(t - 0.5), t)})},
    ],
)
def test_a_delta_in_the_data_is_refused(change):
    with pytest.raises(InputError, match="DiracDelta"):
        setup_of(wave(), problem(**{"initial": {u: 0, v: 0}} | change), Gauss(1))


def test_a_delta_whose_factor_vanishes_on_it_is_no_obstacle():
    cube = (sp.Abs(u) ** 3).diff(x, 2) * sp.cos(2 * x)
    setup = setup_of(wave(), problem({u: sp.sin(x), v: 0}, 512), densities={"moment": cube})
    found = setup.observe(stored(wave(), setup), 0.0, np.zeros((1, 1))).integrals["moment"]
    assert cube.has(sp.DiracDelta) and found[0] == pytest.approx(32 / 5, rel=1e-3)


def test_a_delta_is_never_evaluated_to_zero():
    with pytest.raises(InputError, match="DiracDelta"):
        setup_of(wave(), problem({u: 1, v: 0}), densities={"point": u * sp.DiracDelta(x - 1)})
    for delta in (sp.DiracDelta(x - 0.5), sp.SingularityFunction(x, 0.5, -1)):
        with pytest.raises(InputError, match="DiracDelta"):
            Values({x: np.arange(3.0)})(delta)
    assert list(Values({x: np.arange(3.0)})(sp.SingularityFunction(x, 0.5, 1))) == [0, 0.5, 1.5]
