"""Verdicts and mean rates of random typed equations, against finite differences of the integrals.

MSGEN_LAW_SEEDS sets the number of equations. Run with -s to see the counts.
"""

import os
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from random_equations import EQUATIONS, FORCES, Grid, Symbols, random_equation, random_state, rates, typed

import msgen

SEEDS = range(int(os.environ.get("MSGEN_LAW_SEEDS", 2 * len(EQUATIONS))))
ROUND_OFF = 1e-7  # a rate is taken for zero below this, and for not zero above it


def largest_rate(equation, density):
    drifts_and_kicks = [rates(equation, density, random_state(equation, seed)) for seed in range(3)]
    return max(abs(rate) for drift, kicks in drifts_and_kicks for rate in (drift, *kicks))


def contradicts(status, rate):
    return (status == "proved" and not rate < ROUND_OFF) or (status == "refuted" and not rate > ROUND_OFF)


def error_of_mean_rate(equation, density, model, fields):
    state = random_state(equation, 0)
    rate = model.mean_rate(density(Symbols(equation.dimension), *fields))
    value = np.mean(Grid(equation.dimension).value(rate, dict(zip(fields, state, strict=True))))
    return abs(value - rates(equation, density, state)[0])


def test_no_verdict_or_mean_rate_is_contradicted_and_few_claims_are_undecided():
    counts = Counter()
    refused = 0
    faults = []
    for seed in SEEDS:
        equation = random_equation(seed)
        try:
            model, fields = typed(equation)
        except msgen.InputError:  # as Itô noise that depends on a field behind an operator is
            refused += 1
            continue
        for density in equation.densities:
            claim = density(Symbols(equation.dimension), *fields)
            law = model.conserves(claim)
            counts[law.status] += 1
            if contradicts(law.status, largest_rate(equation, density)):
                faults.append(f"seed {seed} ({equation}): {claim} is {law.status}")
            if not error_of_mean_rate(equation, density, model, fields) < ROUND_OFF:
                faults.append(f"seed {seed} ({equation}): the mean rate of {claim} is wrong")
    print(f"{dict(counts)}, and {refused} equations refused")
    assert not faults
    assert refused < 0.1 * len(SEEDS)
    assert counts["undecided"] < 0.03 * counts.total()
    assert min(counts["proved"], counts["refuted"]) > 0.2 * counts.total()


@pytest.mark.parametrize("name", ["KdV", "Camassa-Holm", "NLS", "Euler"])
def test_the_comparison_catches_the_verdict_of_another_equation(name):
    plain = next(equation for equation in EQUATIONS if equation.name == name)
    damped = replace(plain, forces={"damping": FORCES["damping"]})
    density = plain.densities[0]
    for told, solved in ((plain, damped), (damped, plain)):
        model, fields = typed(told)
        status = model.conserves(density(Symbols(told.dimension), *fields)).status
        assert contradicts(status, largest_rate(solved, density))
        assert not contradicts(status, largest_rate(told, density))
        assert error_of_mean_rate(solved, density, model, fields) > ROUND_OFF
