"""The axes of the net, the combinations that it leaves out, and those that the manual says are refused.

A new value is one line in the table of its axis. A rule reads the tables, so it extends to the new value.
"""

import random
from dataclasses import dataclass
from types import SimpleNamespace

from net.boxes import BOUNDARIES
from net.covering import Rule, complete, covering
from net.families import FAMILIES
from net.terms import CARRYING, FORCES, MULTIPLIERS, NOISES, POTENTIALS, TABLES

from msgen import Exponential, Fourier, Gauss, Split


@dataclass(frozen=True)
class Scheme:
    kind: str  # its column in the table of docs/reference/schemes.md
    space: object
    time: object


SCHEMES = {
    "box": Scheme("cells", Gauss(1), Gauss(1)),
    "cells3": Scheme("cells", Gauss(3), Gauss(1)),
    "cells_area": Scheme("cells", Gauss(1), Gauss(2, area=True)),
    "fourier": Scheme("collocation", Fourier(), Gauss(1)),
    "fourier2": Scheme("collocation", Fourier(), Gauss(2)),
    "fourier_area": Scheme("collocation", Fourier(), Gauss(2, area=True)),
    "galerkin": Scheme("collocation", Fourier(dealias=True), Gauss(2)),
    "split": Scheme("split", Fourier(), Split()),
    "split_area": Scheme("split", Fourier(), Split(area=True)),
    "exponential": Scheme("exponential", Fourier(), Exponential()),
    "exponential_area": Scheme("exponential", Fourier(), Exponential(area=True)),
}

# The parameters that a sweep varies. `amplitude` is in the initial data, and `h` in the boundary.
SWEEPS = {
    "none": (),
    "linear": ("a",),
    "nonlinear": ("b",),
    "force": ("gamma",),
    "noise": ("sigma",),
    "symbol": ("alpha",),
    "ends": ("h",),
    "data": ("amplitude", "b"),
}

# The first time, in steps.
CLOCKS = {"zero": 0, "later": 7, "earlier": -3, "half_step": 2.5}

AXES = {
    "family": tuple(FAMILIES),
    "scheme": tuple(SCHEMES),
    "boundary": tuple(BOUNDARIES),
    "dimension": (1, 2, 3),
    "force": tuple(FORCES),
    "noise": tuple(NOISES),
    "calculus": ("stratonovich", "ito"),
    "table": TABLES,
    "multiplier": tuple(MULTIPLIERS),
    "sweep": tuple(SWEEPS),
    "saving": ("sparse", "integrals", "statistics", "netcdf", "zarr", "resumed"),
    "spelling": (
        "scaled", "mixed", "action", "real_pair", "first_order", "stratonovich", "derivatives", "formula",
        "numbers", "mode_by_mode",
    ),
    "names": ("plain", "awkward"),
    "start": ("formula", "function", "random"),
    "clock": tuple(CLOCKS),
    "paths": ("seed", "truncated", "increments", "finer"),
    "grid": ("odd", "even", "long"),
    "threads": (1, 3),
}  # fmt: skip


def kind(scheme):
    return SCHEMES[scheme].kind


def has_noise(noise, effects=None, shapes=None):
    """Whether one of the noises has one of these effects and one of these shapes. None allows any."""
    return any(
        (effects is None or one.effect in effects) and (shapes is None or one.shape in shapes)
        for one in NOISES[noise]
    )


def has_ends(boundary):
    """Whether the direction x is bounded."""
    return 0 in BOUNDARIES[boundary].directions(1)


def has_values(boundary):
    return BOUNDARIES[boundary].ends != "mirror"


def moves_a_source(scheme, family, multiplier, force, table, noise, calculus):
    """Whether Split's pointwise drift changes what a nonlocal potential is made from.

    That is |f|² for the nonlocal multiplier. In acoustics, that or a potential V stands under ∂ₓ.
    """
    if kind(scheme) != "split":
        return False
    varying_correction = calculus == "ito" and has_noise(noise, ["linear", "cubic"], ["profile", "modes"])
    pointwise_loss = force in ("layer", "cubic_loss", "pump") or varying_correction
    if family == "acoustic":
        return multiplier in ("nonlocal", "integral") or table in POTENTIALS
    if FAMILIES[family].complex:
        return multiplier == "nonlocal" and pointwise_loss
    return multiplier == "nonlocal" and family == "reaction"


def has_grid_correction(family, noise, calculus):
    """Whether an Itô white noise kicks its own coefficient, so that its correction holds δ(0)."""
    return calculus == "ito" and noise == "white_factor" and "wave" not in family


# Combinations that mean nothing, such as a sweep of a parameter that the case lacks.
MEANINGLESS = [
    Rule(
        "A channel has two directions.", lambda boundary, dimension: boundary == "channel" and dimension == 1
    ),
    Rule("Itô's calculus needs a noise.", lambda calculus, noise: calculus == "ito" and noise == "none"),
    Rule("A long grid has one dimension.", lambda grid, dimension: grid == "long" and dimension > 1),
    Rule("Paths need a noise.", lambda paths, noise: paths != "seed" and noise == "none"),
    Rule(
        "Transport moves u too, so it needs the equations of both u and its velocity.",
        lambda family, noise: FAMILIES[family].second_order and has_noise(noise, CARRYING),
    ),
    Rule(
        "Robin's condition is for equations of second order in x.",
        lambda family, boundary: FAMILIES[family].first_order_in_x and boundary == "robin",
    ),
    Rule(
        "A table in a noise needs a mode.",
        lambda table, noise: table == "noise" and not has_noise(noise, shapes=["profile", "modes", "many"]),
    ),
    Rule(
        "A table in the data needs a formula.", lambda table, start: table == "initial" and start != "formula"
    ),
    Rule("There is no force to sweep.", lambda sweep, force: sweep == "force" and force == "none"),
    Rule("There is no noise to sweep.", lambda sweep, noise: sweep == "noise" and noise == "none"),
    Rule(
        "There is no value at the ends to sweep.",
        lambda sweep, boundary: sweep == "ends" and not has_values(boundary),
    ),
    Rule(
        "There is no parameter in a symbol to sweep.",
        lambda sweep, multiplier: sweep == "symbol" and multiplier not in ("smooth", "fractional"),
    ),
    Rule(
        "Numbers cannot be swept.",
        lambda spelling, sweep: spelling == "numbers" and sweep not in ("none", "ends"),
    ),
    Rule(
        "The family has no action.",
        lambda spelling, family: spelling == "action" and not FAMILIES[family].has_action,
    ),
    Rule(
        "The fields are real.",
        lambda spelling, family: spelling == "real_pair" and not FAMILIES[family].complex,
    ),
    Rule(
        "The equation is of first order.",
        lambda spelling, family: spelling == "first_order" and not FAMILIES[family].second_order,
    ),
    Rule(
        "One equation cannot be mixed.",
        lambda spelling, family: (
            spelling == "mixed" and len(FAMILIES[family].names) - FAMILIES[family].second_order < 2
        ),
    ),
    Rule(
        "The noise is not Itô's.", lambda spelling, calculus: spelling == "stratonovich" and calculus != "ito"
    ),
    Rule(
        "A correction that holds δ(0) cannot be typed.",
        lambda spelling, family, noise, calculus: (
            spelling in ("stratonovich", "action") and has_grid_correction(family, noise, calculus)
        ),
    ),
    Rule(
        "The symbol is no polynomial.",
        lambda spelling, multiplier: spelling == "derivatives" and multiplier != "polynomial",
    ),
    Rule("There is no table.", lambda spelling, table: spelling == "formula" and table == "none"),
    Rule(
        "The noise has no few modes.",
        lambda spelling, noise: spelling == "mode_by_mode" and not has_noise(noise, shapes=["modes"]),
    ),
]

# Combinations that mean something and that msgen takes, but to which the relations cannot be applied.
UNTESTED = [
    Rule(
        "Cells refuse a noise's modes in K (gauss.md), where a reaction's action may or may not put them.",
        lambda scheme, family, noise: (
            kind(scheme) == "cells" and family == "reaction" and noise == "advection_modes"
        ),
    ),
    Rule(
        "On fine cells, round-off stops the step of an equation like BBM (gauss.md).",
        lambda scheme, family: kind(scheme) == "cells" and FAMILIES[family].regularised,
    ),
    Rule(
        "Cells take a slope in a force unless it is that of a conserved noise (noise.md).",
        lambda scheme, family, spelling, noise: (
            kind(scheme) == "cells"
            and FAMILIES[family].conservation_form
            and spelling == "action"
            and noise == "advection_modes"
        ),
    ),
    Rule(
        "The rougher modes of a filtered noise would need the curvature of a table.",
        lambda noise, table: noise == "filtered_modes" and table == "noise",
    ),
    Rule(
        "Mode by mode, a filtered noise has no filter for cells to refuse.",
        lambda noise, spelling: noise == "filtered_modes" and spelling == "mode_by_mode",
    ),
    Rule(
        "Sound's speed varies with p, so on cells even uniform transport changes its sign (gauss.md).",
        lambda scheme, family, noise: (
            kind(scheme) == "cells" and family == "acoustic" and noise == "transport"
        ),
    ),
    Rule(
        "Cells are unstable where a wave's speed changes sign along the domain (gauss.md).",
        lambda scheme, family, noise: (
            kind(scheme) == "cells"
            and FAMILIES[family].hyperbolic
            and has_noise(noise, CARRYING, ["profile", "modes"])
        ),
    ),
    Rule(
        "Transport through an end is ill posed (gauss.md).",
        lambda scheme, boundary, noise: (
            kind(scheme) == "cells" and has_ends(boundary) and noise == "transport"
        ),
    ),
]

# Combinations that must raise an InputError, with the page of the manual that says so.
REFUSED = [
    Rule("A solver takes no table in both space and time (models.md).", lambda table: table == "moving"),
    Rule(
        "Cells have one dimension (schemes.md).",
        lambda scheme, dimension: kind(scheme) == "cells" and dimension > 1,
    ),
    Rule(
        "Cells take no multiplier (schemes.md).",
        lambda scheme, multiplier: kind(scheme) == "cells" and multiplier not in ("none", "polynomial"),
    ),
    Rule(
        "Only cells take values at the ends, or Robin's ends (schemes.md).",
        lambda scheme, boundary: kind(scheme) != "cells" and has_values(boundary),
    ),
    Rule(
        "Cells take no K that depends on a noise's modes (gauss.md).",
        lambda scheme, family, noise: (
            kind(scheme) == "cells"
            and noise == "advection_modes"
            and FAMILIES[family].has_action
            and not FAMILIES[family].conservation_form
        ),
    ),
    Rule(
        "Transport in the action mixes the flux with the field, so an end takes no slope (gauss.md).",
        lambda scheme, family, noise, boundary: (
            kind(scheme) == "cells"
            and family == "schrodinger"
            and noise == "advection"
            and boundary in ("zero_slope", "robin")
        ),
    ),
    Rule(
        "On cells, a viscous string that is typed as a pair takes fixed ends, and no slope (gauss.md).",
        lambda scheme, family, force, boundary: (
            kind(scheme) == "cells"
            and family == "wave_pair"
            and force == "viscosity"
            and boundary in ("zero_slope", "robin")
        ),
    ),
    Rule(
        "Dispersion gives sound third derivatives, which need more conditions on cells (gauss.md).",
        lambda scheme, family, multiplier, boundary: (
            kind(scheme) == "cells"
            and family == "acoustic"
            and multiplier == "polynomial"
            and has_ends(boundary)
        ),
    ),
    Rule(
        "Itô's noise may not hold a field on whose d() an operator acts (equations.md).",
        lambda family, noise, calculus: (
            FAMILIES[family].regularised
            and calculus == "ito"
            and has_noise(noise, ["linear", "cubic", *CARRYING])
        ),
    ),
    Rule(
        "Split takes no derivative in a nonlinear term (split.md).",
        lambda scheme, family: kind(scheme) == "split" and family in ("kdv", "bbm", "boussinesq"),
    ),
    Rule(
        "Split takes no derivative with a coefficient that depends on x (split.md).",
        lambda scheme, noise: kind(scheme) == "split" and has_noise(noise, CARRYING, ["profile", "modes"]),
    ),
    Rule(
        "Split takes a nonlocal potential only if the pointwise flow keeps its source (split.md).",
        moves_a_source,
    ),
    Rule(
        "Transport cannot cross a wall (walls.md).",
        lambda scheme, boundary, noise: (
            kind(scheme) != "cells" and has_ends(boundary) and noise == "transport"
        ),
    ),
    Rule(
        "An odd derivative has no reflection (walls.md), and KdV's needs a third condition on cells "
        "(gauss.md).",
        lambda family, boundary: family in ("kdv", "bbm") and has_ends(boundary),
    ),
    Rule(
        "Itô's correction of white noise needs equal weights and aliased products (noise.md).",
        lambda scheme, family, noise, calculus: (
            scheme in ("cells3", "galerkin") and has_grid_correction(family, noise, calculus)
        ),
    ),
    Rule(
        "Cells take no filtered noise (noise.md).",
        lambda scheme, noise: kind(scheme) == "cells" and noise == "filtered_modes",
    ),
]

RULES = MEANINGLESS + UNTESTED + REFUSED


class Case(SimpleNamespace):
    """A value of each axis, and the `seed` of its coefficients, grid, step, data, paths and names."""

    def __str__(self):
        return " ".join(f"{axis}={value}" for axis, value in vars(self).items())

    @classmethod
    def parse(cls, text):
        """The case that prints as this text. Of two values for an axis, the later holds."""
        choices = dict(word.split("=") for word in text.split())
        return cls(**{axis: int(value) if value.isdigit() else value for axis, value in choices.items()})

    def refusals(self):
        """The reasons for which the manual says that the case is refused."""
        return [rule.reason for rule in REFUSED if rule.applies(vars(self))]


def running_cases(seed):
    """Yield cases that must run, until every pair of values that can run together has met."""
    rng = random.Random(seed)
    for row in covering(AXES, RULES, seed):
        yield Case(**row, seed=rng.randrange(10**6))


def refused_cases(seed):
    """Yield a case for each refusal in the manual, to which no other refusal applies."""
    rng = random.Random(seed)
    for refusal in REFUSED:
        others = [rule for rule in RULES if rule is not refusal]
        rules = [*others, refusal.negated()]
        own_axes = {axis: AXES[axis] for axis in refusal.axes}
        row = None
        while row is None:  # the refusal's own axes come first, or the search would retry all the others
            row = complete(complete({}, own_axes, rules, rng), AXES, rules, rng)
        yield Case(**row, seed=rng.randrange(10**6))
