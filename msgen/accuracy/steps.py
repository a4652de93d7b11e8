"""How many steps a scheme needs, as predicted from the pilots that it has run so far."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import ceil, floor, inf, log, log10

from msgen.accuracy.candidates import Candidate

LONGEST_LEAP = 8  # the factor by which the steps may grow from one pilot to the next
_MOST_STEPS = 2**22
_ALWAYS_ALLOWED = 2**14  # steps
_SLOW_WORK = 2e8  # of one member, in steps of Split() at one point, if the error falls more slowly than Δt²


@dataclass(frozen=True)
class StepCounts:
    """The numbers of steps that a run may take."""

    only: Sequence[int] = ()  # in ascending order, if dt or the increments were given
    least: int = 1

    def at_least(self, steps: float) -> int:
        """Return the first of them from here on, or else the last. A free number has two digits."""
        steps = max(steps, self.least)
        if self.only:
            return next((count for count in self.only if count >= steps), self.only[-1])
        unit = 10 ** max(0, floor(log10(steps)) - 1)
        return unit * ceil(steps / unit - 1e-9)

    def is_last(self, steps: int) -> bool:
        return bool(self.only) and steps >= self.only[-1]


@dataclass(eq=False)
class Track:
    """One candidate's pilots. `needed` is what they predict, and `steps` is what the next one will take."""

    schemes: Candidate
    steps: int
    needed: float
    measured: dict[int, float] = field(default_factory=dict)  # the error of the step, by the number of steps
    too_few: int = 0  # the most steps that were of no use

    def measured_order(self, steps: int, ratio: float) -> float | None:
        """Return the order between this pilot and the nearest that differs from it by at least a ratio."""
        others = [other for other in self.measured if max(other / steps, steps / other) >= ratio]
        if not others:
            return None
        other = min(others, key=lambda other: abs(log(other / steps)))
        return log(self.measured[other] / self.measured[steps]) / log(steps / other)

    def order(self, steps: int) -> float:
        """Return the order with which to predict from a pilot.

        It is never below 1 unless the scheme's is, so that a plateau leads to no absurd leap. Each step has
        its own paths, so a measured order is uncertain, and one near the scheme's is taken to be that.
        """
        strong = self.schemes.strong_order
        drift = self.schemes.drift_order
        measured = self.measured_order(steps, 3.5) or self.measured_order(steps, 1.8)
        if measured is None:
            return (strong + drift) / 2 if strong > 1 else min(2.0, drift)
        if abs(measured - strong) < 0.2 * strong:
            return strong
        return min(max(measured, min(strong, 1.0)), drift)

    def predict(self, steps: int, error: float, target: float, order: float | None = None) -> None:
        """Note a pilot's error, and predict the steps that bring it to the target."""
        self.measured[steps] = max(error, 1e-16)
        needed = steps * (self.measured[steps] / target) ** (1 / (order or self.order(steps)))
        self.needed = max(needed, steps / LONGEST_LEAP, 1.25 * self.too_few)

    def projected(self, steps: int, target: float) -> float:
        """Return the steps that the target takes if the error goes on falling as it has over a long range."""
        order = self.measured_order(steps, 12)
        if order is None:
            return self.needed
        order = min(1.15 * order + 0.05, self.schemes.drift_order)  # in doubt, it is worth trying
        if self.schemes.strong_order < 2:  # chance may have hidden the order
            order = max(order, min(self.schemes.strong_order, 0.75))
        logarithm = log(steps) + log(self.measured[steps] / target) / order if order > 0 else inf
        return max(self.needed, 2.0 ** min(logarithm / log(2), 200))

    def most_steps(self, steps: int, points: int) -> float:
        """Return how many steps are worth trying. Few are, if the error falls slowly."""
        order = self.measured_order(steps, 3.5) if steps in self.measured else None
        if order is not None and order > 1.8:
            return _MOST_STEPS
        return min(_MOST_STEPS, max(_ALWAYS_ALLOWED, _SLOW_WORK / (points * self.schemes.cost)))
