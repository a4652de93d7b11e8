import random
from itertools import product

import pytest
from net.cases import AXES, MEANINGLESS, REFUSED, RULES, UNTESTED, Case, refused_cases, running_cases
from net.covering import Rule, all_pairs, complete, covering, pairs_of


def pairs_in(rows):
    return set().union(*map(pairs_of, rows))


def allowed(row, rules):
    return not any(rule.applies(row) for rule in rules)


@pytest.mark.parametrize("seed", range(5))
def test_a_small_covering_holds_exactly_the_pairs_that_brute_force_finds(seed):
    axes = {"p": range(4), "q": range(3), "r": range(3), "s": range(2), "t": range(2)}
    rules = [
        Rule("", lambda p, q: p == 0 and q != 0),
        Rule("", lambda q, r: q == 0 and r == 2),  # so p = 0 cannot meet r = 2, which no one rule says
        Rule("", lambda p, s, t: p + s + t == 3),
    ]
    every_row = [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]
    legal = [row for row in every_row if allowed(row, rules)]

    rows = list(covering(axes, rules, seed))
    assert all(row in legal for row in rows)
    assert pairs_in(rows) == pairs_in(legal)
    assert frozenset([("p", 0), ("r", 2)]) not in pairs_in(rows)
    assert len(rows) < len(legal) / 3


@pytest.fixture(scope="module")
def rows():
    return [{axis: getattr(case, axis) for axis in AXES} for case in running_cases(0)]


def test_the_net_holds_every_pair_that_can_run(rows):
    assert all(allowed(row, RULES) for row in rows)
    covered = pairs_in(rows)
    rng = random.Random(0)
    for pair in all_pairs(AXES):
        assert pair in covered or complete(dict(pair), AXES, RULES, rng) is None, pair

    # Blind draws do not rely on the search that made the covering.
    drawn = [{axis: rng.choice(values) for axis, values in AXES.items()} for _ in range(20_000)]
    legal = [row for row in drawn if allowed(row, RULES)]
    assert len(legal) > 300
    assert pairs_in(legal) <= covered


def test_the_rules_leave_out_no_value_but_the_one_that_is_always_refused(rows):
    absent = {
        (axis, value) for axis in AXES for value in AXES[axis] if all(row[axis] != value for row in rows)
    }
    assert absent == {("table", "moving")}
    assert len(pairs_in(rows)) > 0.9 * len(all_pairs(AXES))


def test_each_refusal_is_tried_alone():
    for rule, case in zip(REFUSED, refused_cases(0), strict=True):
        assert case.refusals() == [rule.reason]
        assert allowed(vars(case), MEANINGLESS + UNTESTED)


def test_a_seed_fixes_the_cases_and_a_case_is_read_back_from_its_text():
    case = next(running_cases(5))
    assert case == next(running_cases(5))
    assert case != next(running_cases(6))
    assert Case.parse(str(case)) == case
