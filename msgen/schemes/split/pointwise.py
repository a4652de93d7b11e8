"""The pointwise part: its flows, and the order in which each stage of a step takes them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NoReturn

import sympy as sp

from msgen.algebra.operators import Multiplier
from msgen.algebra.polynomial import multiplied, poly
from msgen.algebra.zero import is_zero
from msgen.schemes.analysis.linear import multiplied_out
from msgen.schemes.analysis.rates import Operator
from msgen.schemes.split.flows import VectorField, along, closed_flow, commute, keeps
from msgen.schemes.symbols import DT

_OUTER = 1 / (2 - math.cbrt(2))
_FOURTH_ORDER = (_OUTER, 1 - 2 * _OUTER, _OUTER)  # three midpoint steps of these lengths have order 4
Program = list[tuple[int, float]]  # flows, each with its duration as a fraction of the step


@dataclass(frozen=True)
class Flow:
    """The flow of one vector field at a point."""

    field: VectorField
    values: list[sp.Expr]  # the state after the time DT, or if the flow is implicit the vector field
    implicit: bool  # taken by the midpoint rule, which is symplectic and keeps quadratic invariants
    first_try: Sequence[tuple[int, float]] = ()  # a Program that stands for it wherever that is accurate


class PointwisePart:
    """`stages` has a Program for each stage of a step.

    A stage takes the noise at its own rate for its share of the step. Where drift and noise do not commute,
    the drift comes before and after it, for as long as the linear drift beside it has. Both drifts then see
    the path at the same three points, whose mean and mean square are those of the path itself.
    """

    def __init__(
        self,
        conservative: VectorField,
        applied: VectorField,
        noise: VectorField,
        nonlocal_fields: Mapping[sp.Symbol, Operator],
        nodes: Sequence[float],
        refuse: Callable[[sp.Symbol, sp.Expr], NoReturn],
    ) -> None:
        self.flows: list[Flow] = []
        self._nonlocal = nonlocal_fields
        self._far = [name for name, operator in nonlocal_fields.items() if not operator.is_mean]
        self._refuse = refuse
        drift = _added(conservative, applied)
        share = 1 / len(nodes)
        commuting = (
            keeps(noise, self._sources(drift))
            and keeps(drift, self._sources(noise))
            and commute(drift, noise)
        )
        whole = self._closed(_added(drift, noise)) if commuting else None
        if whole is not None:
            self.stages = [_composed(whole, share) for _ in nodes]
            return

        drifts = self._closed(drift)
        if drifts is None and self._holds_means(drift):
            drifts = self._with_means(conservative, applied)
        elif drifts is None:
            drifts = self._in_pieces(conservative, applied)
        noises = self._closed_or_implicit(noise)
        noise_program = _composed(noises, share)
        if noises and self.flows[-1].implicit and len(nodes) > 1:
            three_steps = [(noises[0], length) for length in _FOURTH_ORDER]
            if self._sources(noise):
                noise_program = [(flow, length * share) for flow, length in three_steps]
            else:
                self.flows[-1] = replace(self.flows[-1], first_try=three_steps)
        self.stages = []
        for stage, node in enumerate(nodes):
            before = 0.0 if commuting else node - stage * share
            after = share - before
            self.stages.append(_composed(drifts, before) + noise_program + _composed(drifts, after))

    def keeps(self, density: sp.Expr) -> bool:
        """Tell whether every flow keeps a quadratic density Q, or damps it at exactly a constant rate.

        The midpoint rule keeps Q if dQ/dt = 0. Only a flow in closed form is exact for dQ/dt = cQ.
        """
        for flow in self.flows:
            change = along(flow.field, density)
            if is_zero(change) or self._has_no_mean(change):
                continue
            if flow.implicit or sp.cancel(change / density).has(*flow.field, *self._nonlocal):
                return False
        return True

    def _has_no_mean(self, change: sp.Expr) -> bool:
        """Tell whether terms with means cancel in the integral, as those of u² − mean(u²) do."""
        means = {name: operator for name, operator in self._nonlocal.items() if name not in self._far}
        if not change.has(*means) or change.has(*self._far):
            return False
        written = change.xreplace(
            {name: Multiplier(mean.symbol, mean.argument) for name, mean in means.items()}
        )
        return is_zero(multiplied(next(iter(means.values())).symbol, poly(written)).expr())

    def _in_pieces(self, conservative: VectorField, applied: VectorField) -> list[int]:
        """Return the flows to compose for a drift that has no closed form as a whole.

        Linear forces go by themselves, which keeps their rates exact, and so do nonlocal terms, which need
        a closed form. But a stiff reaction is a balance of its pieces, as of growth and saturation in u − u³.
        So the pieces that act together are only the first try at the flow of their sum, unless they are all
        closed, and none is a nonlinear force or a pump against a nonlinear term.
        """
        variables = list(applied)
        linear, nonlinear = _divide(applied, lambda term: is_affine(term, variables))
        far, local = _divide(conservative, lambda term: term.has(*self._nonlocal))
        involved = _involved(linear, _added(nonlinear, conservative))
        isolated = _restricted(linear, set(variables) - involved)
        linear = _restricted(linear, involved)

        by_themselves = self._closed_or_implicit(isolated)
        pieces = list(by_themselves)
        local_flows = []
        local_fields = []
        for field in (linear, nonlinear, far, local):
            numbers = self._closed_or_implicit(field)
            pieces += numbers
            if self._sources(field):
                by_themselves += numbers
            else:
                local_flows += numbers
                local_fields.append(field)

        reacts = any(rate != 0 for rate in nonlinear.values())
        pumped = any(not term.has(*variables) for term in _terms(linear))
        curved = not all(is_affine(term, variables) for term in _terms(local))
        implicit = any(self.flows[number].implicit for number in local_flows)
        if len(local_flows) < 2 or not (reacts or implicit or (pumped and curved)):
            return pieces
        total = _added(*local_fields)
        whole = Flow(total, list(total.values()), implicit=True, first_try=_composed(local_flows, 1.0))
        return [*by_themselves, self._add(whole)]

    def _with_means(self, conservative: VectorField, applied: VectorField) -> list[int]:
        """Return the flows to compose for a drift that holds means, and has no closed form as a whole.

        A mean often balances the terms beside it, so the conservative and the applied ones each stay whole.
        """
        far, near = _divide(conservative, lambda term: term.has(*self._far))
        return [number for field in (far, applied, near) for number in self._closed_or_implicit(field)]

    def _holds_means(self, field: VectorField) -> bool:
        return sp.Tuple(*field.values()).has(*(name for name in self._nonlocal if name not in self._far))

    def _sources(self, field: VectorField) -> list[sp.Expr]:
        """Return the sources of the nonlocal fields that a vector field holds."""
        rates = sp.Tuple(*field.values())
        return [operator.argument for name, operator in self._nonlocal.items() if rates.has(name)]

    def _closed(self, field: VectorField) -> list[int] | None:
        """Add the field's flow and return its number in a list, or return None if it has no closed form.

        A field that is zero needs no flow, so its list is empty.
        """
        if all(rate == 0 for rate in field.values()):
            return []
        if not keeps(field, self._sources(field)):
            return None
        flow = closed_flow(field, DT)
        if flow is None:
            return None
        return [self._add(Flow(field, list(flow.values()), implicit=False))]

    def _closed_or_implicit(self, field: VectorField) -> list[int]:
        """Do as `_closed`, but fall back on the midpoint rule. That takes no nonlocal field but a mean."""
        numbers = self._closed(field)
        if numbers is not None:
            return numbers
        for z, rate in field.items():
            for term in multiplied_out(rate):
                if term.has(*self._far):
                    self._refuse(z, term)
        return [self._add(Flow(field, list(field.values()), implicit=True))]

    def _add(self, flow: Flow) -> int:
        self.flows.append(flow)
        return len(self.flows) - 1


def _composed(flows: Sequence[int], duration: float) -> Program:
    """Return Strang's symmetric composition, with the last flow in the middle."""
    if not flows or not duration:
        return []
    outer = [(flow, duration / 2) for flow in flows[:-1]]
    return [*outer, (flows[-1], duration), *outer[::-1]]


def _added(*fields: VectorField) -> VectorField:
    return {z: sp.Add(*(field[z] for field in fields)) for z in fields[0]}


def _terms(field: VectorField) -> list[sp.Expr]:
    return [term for rate in field.values() for term in multiplied_out(rate)]


def _restricted(field: VectorField, moving: set[sp.Symbol]) -> VectorField:
    """Return the field that moves only these variables."""
    return {z: rate if z in moving else sp.S.Zero for z, rate in field.items()}


def _divide(field: VectorField, test: Callable[[sp.Expr], bool]) -> tuple[VectorField, VectorField]:
    """Return the field of the terms that pass the test, and that of the others."""
    passing = {}
    failing = {}
    for z, rate in field.items():
        terms = multiplied_out(rate)
        passing[z] = sp.Add(*(term for term in terms if test(term)))
        failing[z] = sp.Add(*(term for term in terms if not test(term)))
    return passing, failing


def _involved(linear: VectorField, others: VectorField) -> set[sp.Symbol]:
    """Return the variables that the other terms hold or move, and those that the linear ones tie to them."""
    involved = {z for z in others if others[z] != 0 or sp.Tuple(*others.values()).has(z)}
    for _ in linear:
        for z, rate in linear.items():
            tied = {z} | (rate.free_symbols & set(linear))
            if tied & involved:
                involved |= tied
    return involved


def is_affine(term: sp.Expr, variables: list[sp.Symbol]) -> bool:
    """Tell whether a product is free of the variables, or is one of them times such a factor."""
    return term.as_independent(*variables, as_Add=False)[1] in (1, *variables)
