"""Balance laws: where forces break a conservation law, the same law with its sources."""

from collections.abc import Sequence

import sympy as sp

from msgen.algebra.calculus import fields_in
from msgen.algebra.polynomial import ZERO, Poly
from msgen.algebra.primitive import is_divergence
from msgen.algebra.relations import express
from msgen.laws.leaks import with_sources
from msgen.laws.outcome import Outcome, judge_source
from msgen.laws.results import Balance
from msgen.laws.shortening import shortened, without_curls
from msgen.laws.translator import Translator


def balance_law(user: Translator, density: sp.Expr, outcomes: Sequence[Sequence[Outcome]]) -> Balance | None:
    """Return the law with its sources. None if a source holds a differential without a formula."""
    sources = {}
    fluxes = []
    for part, attempts in enumerate(outcomes):
        split = _without_source(attempts[0])
        if split is None:
            return None
        proof, sources[part] = split
        flux = proof.flux()
        if flux is not None:
            fluxes.append(without_curls(proof.system, flux))
        elif proof.is_local:
            return None

    source, *source_tilde = map(user.write, sources.values())
    right = user.by_parts(sources)
    if len(fluxes) < len(outcomes):
        return Balance(None, None, source, tuple(source_tilde), user.law(density, None, right))
    drift, *noises = (tuple(map(user.write, flux)) for flux in fluxes)
    left = (user.by_parts(dict(enumerate(component))) for component in zip(*fluxes, strict=True))
    return Balance(drift, tuple(noises), source, tuple(source_tilde), user.law(density, left, right))


def _without_source(outcome: Outcome) -> tuple[Outcome, Poly] | None:
    """Return a proof that the rate less some source is a divergence, and that source."""
    if outcome.status == "proved":
        return outcome, ZERO
    system = outcome.system
    calculus = system.calculus
    rate = outcome.rate
    if calculus.increments_in(rate) or fields_in(rate) & set(system.multipliers):
        rate = system.solutions.rules.reduce(rate)
    rate = system.simplify(with_sources(system, rate))

    # Uniform damping is seen best as a multiple of the density.
    weights = express(calculus, calculus.euler(rate), [calculus.euler(outcome.density)])
    source = weights[0] * outcome.density if weights else shortened(system, rate)
    if calculus.increments_in(source):
        return None
    proof = _with_rate(outcome, rate - source)
    if proof.status != "proved" and proof.source is not None:
        source += proof.source
        proof = _with_rate(outcome, rate - source)
    return (proof, source) if proof.status == "proved" else None


def _with_rate(outcome: Outcome, rate: Poly) -> Outcome:
    """Return the outcome that another rate would have had."""
    trial = Outcome(outcome.system, outcome.density, rate, outcome.boundary)
    return judge_source(trial) if is_divergence(outcome.system.calculus, rate) else trial
