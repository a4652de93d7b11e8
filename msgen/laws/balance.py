"""Balance laws: where forces break a conservation law, the same law with its sources."""

from collections.abc import Sequence

import sympy as sp

from msgen.algebra.calculus import Flux, fields_in
from msgen.algebra.polynomial import ZERO, Poly
from msgen.algebra.primitive import is_divergence
from msgen.algebra.relations import express
from msgen.laws.leaks import with_sources
from msgen.laws.outcome import Outcome, judge_source
from msgen.laws.results import Balance
from msgen.laws.shortening import shortened, without_curls
from msgen.laws.translator import Translator


def balance_law(user: Translator, density: sp.Expr, outcomes: Sequence[Sequence[Outcome]]) -> Balance | None:
    """None if a source would hold a differential that has no formula, or if no flux is found."""
    parts = [found for outcome, *_ in outcomes if (found := _balanced(outcome)) is not None]
    if len(parts) < len(outcomes):
        return None
    sources = [user.write(source) for _, source in parts]
    right = user.by_parts({part: source for part, (_, source) in enumerate(parts)})
    fluxes = [flux for flux, _ in parts if flux is not None]
    if len(fluxes) < len(parts):
        return Balance(None, None, sources[0], tuple(sources[1:]), user.law(density, None, right))
    drift, *noises = (tuple(map(user.write, flux)) for flux in fluxes)
    left = (user.by_parts(dict(enumerate(component))) for component in zip(*fluxes, strict=True))
    return Balance(drift, tuple(noises), sources[0], tuple(sources[1:]), user.law(density, left, right))


def _balanced(outcome: Outcome) -> tuple[Flux | None, Poly] | None:
    """A flux and a source for one part. What the source leaves of the rate is proved like any other law."""
    system, calculus, source = outcome.system, outcome.system.calculus, ZERO
    if outcome.status != "proved":
        rate = outcome.rate
        if calculus.increments_in(rate) or fields_in(rate) & set(system.multipliers):
            rate = system.solutions.rules.reduce(rate)
        rate = system.simplify(with_sources(system, rate))
        # Uniform damping is seen best as a multiple of the density.
        weights = express(calculus, calculus.euler(rate), [calculus.euler(outcome.density)])
        source = weights[0] * outcome.density if weights else shortened(system, rate)
        if calculus.increments_in(source):
            return None
        outcome = _less(outcome, rate - source)
        if outcome.status != "proved" and outcome.source is not None:
            source += outcome.source
            outcome = _less(outcome, rate - source)
        if outcome.status != "proved":
            return None
    flux = outcome.flux()
    return None if flux is None and outcome.is_local else (flux and without_curls(system, flux), source)


def _less(outcome: Outcome, rest: Poly) -> Outcome:
    trial = Outcome(outcome.system, outcome.density, rest, outcome.boundary)
    return judge_source(trial) if is_divergence(outcome.system.calculus, rest) else trial
