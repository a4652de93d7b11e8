"""Every warning has a class, by which it can be filtered and which a store keeps."""

import warnings
from functools import cache

import ensembles
import pytest
import sympy as sp

import msgen
from msgen import d, dt, t, x
from msgen.errors import notices_in
from msgen.laws import search

p, q, u = msgen.fields("p q u")
a, b = sp.symbols("a b", real=True)
TURN = {x: (0, 2 * sp.pi)}


@cache
def particle():
    """q̈ = a q³ + b √(2 − q) at every point."""
    H = p**2 / 2 - a * q**4 / 4 + b * 2 * (2 - q) ** sp.Rational(3, 2) / 3
    return msgen.generate(msgen.Model(p * d(q) - H * dt, [p, q], {a: 0, b: 1}), msgen.Fourier())


@cache
def shaken():
    """q̈ = cos(a t), beside a field u of zero mean that the constraint uₓₓ = b can determine only if b = 0."""
    H = p**2 / 2 - q * sp.cos(a * t) + u.diff(x) ** 2 / 2 + b * u
    return msgen.generate(msgen.Model(p * d(q) - H * dt, [p, q, u], {a: 1, b: 0}), msgen.Fourier())


def case(position=0, velocity=0, t_end=1, step=0.05, **parameters):
    return msgen.Problem(TURN, 16, {q: position, p: velocity}, t_end, step, parameters=parameters)


def with_the_clock_set_back(**options):
    end = ensembles.run(seed=0).isel(time=-1, member=0)
    again = ensembles.problem(initial={"p": end["p"], "q": end["q"]}, exact=None)
    return ensembles.run(again, seed=0, **options)


def run_of(solver, problem):
    return lambda **options: solver().run(problem, **options)


RUNS = {
    msgen.DataWarning: run_of(particle, case(position=x / 10)),
    msgen.GridWarning: run_of(particle, case(position=sp.sin(7 * x) / 10)),
    msgen.StepWarning: run_of(shaken, case(a=1000)),
    msgen.NoiseWarning: with_the_clock_set_back,
    msgen.ConstraintWarning: run_of(shaken, case(b=1)),
    msgen.ConservationWarning: run_of(particle, case(position=1, t_end=4, step=0.5, a=-40)),
    msgen.FailureWarning: run_of(particle, case(velocity=1, t_end=4)),
    msgen.SpeedWarning: run_of(particle, case(position=sp.sin(x), t_end=4, step=0.5, a=-40)),
}


def with_an_unused_field():
    msgen.Model(p * d(q) - q**2 * dt, [p, q, u])


def with_no_budget_for_moments():
    action = (u.diff(t) ** 2 / 2 - u.diff(x) ** 2 / 2 - u**4) * dt
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(search, "_WORK_FOR_MOMENTS", 50)
        msgen.Model(action, [u]).conservation_laws()


CAUSES = RUNS | {msgen.ModelWarning: with_an_unused_field, msgen.ProofWarning: with_no_budget_for_moments}


def warnings_of(cause, ignored=None, **options):
    """The class and the text of each warning of msgen's that a call gives."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if ignored is not None:
            warnings.simplefilter("ignore", ignored)
        cause(**options)
    return {(w.category, str(w.message)) for w in caught if issubclass(w.category, msgen.MsgenWarning)}


def interrupt(cause, **options):
    """Start a run with a checkpoint after every call of the kernel, and press Ctrl-C half way."""

    def press(done, total):
        if 2 * done >= total:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        warnings_of(cause, progress=press, checkpoint_seconds=0, **options)


def name_of(category):
    return category.__name__


def test_every_class_is_public_and_has_a_cause_here():
    public = {getattr(msgen, name) for name in msgen.__all__ if name.endswith("Warning")}
    assert set(CAUSES) == set(msgen.MsgenWarning.__subclasses__()) == public - {msgen.MsgenWarning}


@pytest.mark.parametrize("category", CAUSES, ids=name_of)
def test_a_class_is_given_and_can_be_filtered_alone(category):
    given = warnings_of(CAUSES[category])
    classes = {its_class for its_class, _ in given}
    assert category in classes
    assert msgen.MsgenWarning not in classes
    others = {(its_class, text) for its_class, text in given if its_class is not category}
    assert warnings_of(CAUSES[category], ignored=category) == others
    with warnings.catch_warnings(), pytest.raises(category):
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", category)
        CAUSES[category]()


@pytest.mark.parametrize("category", RUNS, ids=name_of)
def test_a_class_survives_a_checkpoint_and_a_finished_store(category, tmp_path):
    cause = RUNS[category]
    unbroken = warnings_of(cause, save_every=1)
    assert category in {its_class for its_class, _ in unbroken}
    options = {"save_every": 1, "out": tmp_path / "run.zarr", "resume": True}
    interrupt(cause, **options)
    assert warnings_of(cause, **options) == unbroken
    assert warnings_of(cause, **options) == unbroken  # the store is finished now, and nothing is stepped


def test_a_warning_that_only_the_checkpoint_remembers_keeps_its_class(tmp_path):
    cause = run_of(particle, case(position=1))
    infinite_at_first = {"quotient": q / t}
    options = {"observables": infinite_at_first, "save_every": 1, "out": tmp_path / "run.zarr"}
    interrupt(cause, **options)
    with pytest.warns(msgen.FailureWarning, match="quotient"):
        result = cause(resume=True, **options)
    assert [notice.category for notice in notices_in(result.attrs)] == [msgen.FailureWarning]
