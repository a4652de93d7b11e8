"""A case with its solver and its first run, against which the relations compare other runs."""

import math
import warnings
from functools import cached_property

import numpy as np
from net.cases import SCHEMES
from net.draws import Draws
from net.spellings import Spelling
from net.terms import MODE_COUNTS, NOISES

import msgen

ROUND_OFF = 1e-9  # of a value of order 1, after a dozen implicit steps


class Finding(AssertionError):
    """msgen did not do what its manual says."""


def require_close(what, found, expected, tolerance=ROUND_OFF):
    """Raise a Finding unless the arrays agree, relative to their size or to 1. NaN agrees with nothing."""
    found = np.asarray(found)
    expected = np.asarray(expected)
    if found.shape != expected.shape:
        raise Finding(f"{what}: the shape is {found.shape}, and should be {expected.shape}")
    difference = np.max(np.abs(found - expected), initial=0) / np.max(np.abs(expected), initial=1)
    if not difference <= tolerance:
        raise Finding(f"{what}: the difference is {difference:.2g}, and should be below {tolerance:.2g}")


def require_no_warning(result, classes):
    given = zip(
        result.attrs.get("warning_classes", "").splitlines(),
        result.attrs["warnings"].splitlines(),
        strict=True,
    )
    for name, text in given:
        if name in classes:
            raise Finding(f"a {name} on benign data: {text}")


def require_sound(result):
    """Raise a Finding if a member failed or a value is not finite, as only a standard error may be."""
    if np.any(result["status"].values != 0):
        raise Finding(
            f"members failed, with the status {result['status'].values}: {result.attrs.get('failures')}"
        )
    for name, variable in result.data_vars.items():
        is_standard_error = variable.attrs.get("statistic") in ("stderr", "bias_stderr")
        if not is_standard_error and not np.isfinite(variable.values).all():
            raise Finding(f"{name} is not finite")
    require_no_warning(result, ["ConservationWarning", "FailureWarning"])


class Trial:
    def __init__(self, case, spelling=None, names="plain"):
        self.case = case
        self.draws = Draws(case)
        self.scheme = SCHEMES[case.scheme]
        self.typed = Spelling(case, self.draws, spelling, names)

    @cached_property
    def solver(self):
        with warnings.catch_warnings():
            warnings.simplefilter("error", msgen.MsgenWarning)  # nothing is wrong with the model
            return msgen.generate(self.typed.model, self.scheme.space, self.scheme.time)

    @cached_property
    def options(self):
        """The arguments of the first run, which saves every step."""
        case, draws = self.case, self.draws
        options = {"seed": case.seed, "save_every": 1, "threads": case.threads}
        options["observables"] = self.typed.observables
        if draws.swept:
            options["repeats"] = draws.repeats
        else:
            options["members"] = draws.members
        if case.paths == "truncated":
            options["truncate"] = 1
        if case.paths in ("increments", "finer"):
            parts = 3 if case.paths == "finer" else 1
            shape = (draws.members, parts * draws.steps, self._channels())
            options["increments"] = np.random.default_rng(case.seed).normal(
                0, np.sqrt(draws.dt / parts), shape
            )
        return options

    def _channels(self):
        """The number of Brownian motions."""
        stages = self.scheme.space.stages if self.scheme.kind == "cells" else 1
        counts = MODE_COUNTS | {"uniform": 1, "white": stages * math.prod(self.draws.cells)}
        return sum(counts[noise.shape] for noise in NOISES[self.case.noise])

    def run(self, problem=None, **changes):
        """Run as the first run did but for these changes, of which None removes an argument."""
        options = {name: value for name, value in (self.options | changes).items() if value is not None}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", msgen.MsgenWarning)  # the grids are coarse
            result = self.solver.run(problem or self.typed.problem, **options)
        require_sound(result)
        return result

    @cached_property
    def result(self):
        return self.run()

    @cached_property
    def states(self):
        return self.typed.read(self.result)
