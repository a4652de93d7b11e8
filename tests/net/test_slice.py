"""A few cases of one covering, and each refusal. `make soak` runs whole coverings."""

import pytest
from net.cases import AXES, REFUSED, kind, refused_cases, running_cases
from net.relations import findings

SEED = 0
COUNT = 9


def choices(case):
    return {(axis, getattr(case, axis)) for axis in AXES}


@pytest.fixture(scope="module")
def chosen():
    """Cases that each bring a new family and a new scheme, if they can, and the most other new values."""
    cases = list(running_cases(SEED))
    seen = set()
    picked = []

    def novelty(case):
        new = [axis for axis, _ in choices(case) - seen]
        is_new_kind = kind(case.scheme) not in {kind(other.scheme) for other in picked}
        return is_new_kind, ("family" in new) + ("scheme" in new), len(new)

    for _ in range(COUNT):
        picked.append(max(cases, key=novelty))
        seen |= choices(picked[-1])
    return picked


@pytest.fixture(scope="module")
def refused():
    return list(refused_cases(SEED))


def check(case):
    lines = findings(case)
    assert not lines, "\n".join([*lines, f'To repeat it: make soak CASE="{case}"'])


def test_the_slice_has_every_kind_of_scheme_and_most_values(chosen):
    assert {kind(case.scheme) for case in chosen} == {"cells", "collocation", "split", "exponential"}
    values = set().union(*map(choices, chosen))
    assert len(values) > 0.8 * sum(map(len, AXES.values()))


@pytest.mark.parametrize("index", range(COUNT))
def test_the_relations_hold(chosen, index):
    check(chosen[index])


@pytest.mark.parametrize("index", range(len(REFUSED)))
def test_what_the_manual_refuses_is_refused(refused, index):
    check(refused[index])
