"""Rows of choices in which every two values that can meet do meet. Nothing here knows msgen."""

import inspect
import random
from functools import cache
from itertools import combinations, product


class Rule:
    """A combination to avoid, and why. The arguments of `condition` are named after the axes it reads."""

    def __init__(self, reason, condition):
        self.reason = reason
        self.condition = cache(condition)
        self.axes = tuple(inspect.signature(condition).parameters)

    def applies(self, row):
        """Whether the row holds the combination. It does not while one of the rule's axes is still open."""
        values = [row.get(axis) for axis in self.axes]
        return None not in values and self.condition(*values)

    def negated(self):
        """The rule that avoids every row to which this one does not apply."""
        rule = Rule(f"not: {self.reason}", lambda *values: not self.condition(*values))
        rule.axes = self.axes
        return rule


def pairs_of(row):
    """The pairs that meet in a row. A pair is a set of two choices, and a choice is (axis, value)."""
    return {frozenset(pair) for pair in combinations(row.items(), 2)}


def all_pairs(axes):
    """Every pair of values of two different axes, whether or not they can meet."""
    return [
        frozenset([(first, one), (second, other)])
        for first, second in combinations(axes, 2)
        for one, other in product(axes[first], axes[second])
    ]


def complete(row, axes, rules, rng, wanted=frozenset()):
    """Fill the open axes of a row so that no rule applies, or return None if that cannot be done.

    The search is exhaustive. It tries first the values that make the most `wanted` pairs with the row.
    """
    if any(rule.applies(row) for rule in rules):
        return None

    def extend(row, candidates, rules_to_check):
        allowed = {}
        for axis, values in candidates.items():
            allowed[axis] = list(values)
            for rule in rules_to_check:
                if axis in rule.axes:
                    allowed[axis] = [
                        value for value in allowed[axis] if not rule.applies(row | {axis: value})
                    ]
        if not allowed:
            return {axis: row[axis] for axis in axes}

        if not all(allowed.values()):
            return None

        axis = max(allowed, key=lambda axis: len(axes[axis]))  # the longest axes decide the number of rows
        values = allowed.pop(axis)
        rng.shuffle(values)
        values.sort(
            key=lambda value: -sum(frozenset([(axis, value), made]) in wanted for made in row.items())
        )
        touched = [rule for rule in rules if axis in rule.axes]
        for value in values:
            filled = extend(row | {axis: value}, allowed, touched)
            if filled is not None:
                return filled
        return None

    return extend(row, {axis: values for axis, values in axes.items() if axis not in row}, rules)


def covering(axes, rules, seed):
    """Yield rows to which no rule applies, until they hold every pair that any such row could hold."""
    rng = random.Random(seed)
    pairs = all_pairs(axes)
    rng.shuffle(pairs)
    wanted = set(pairs)
    for pair in pairs:
        if pair not in wanted:
            continue
        row = complete(dict(sorted(pair)), axes, rules, rng, wanted)
        if row is not None:
            wanted -= pairs_of(row)
            yield row
