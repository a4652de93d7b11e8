"""The pointwise part: its flows, and the order in which each stage of a step takes them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NoReturn

import sympy as sp

from msgen.algebra.zero import is_zero
from msgen.schemes.analysis.rates import Operator
from msgen.schemes.split.flows import VectorField, along, closed_flow, commute, keeps
from msgen.schemes.split.terms import multiplied_out
from msgen.schemes.symbols import DT

_JUMP = 1 / (2 - math.cbrt(2))  # midpoint steps of these lengths, γ, 1 − 2γ and γ, have order 4
Program = list[tuple[int, float]]  # flows, each with its duration as a fraction of the step


@dataclass(frozen=True)
class Flow:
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
        potentials: Mapping[sp.Symbol, Operator],
        nodes: Sequence[float],
        refuse: Callable[[sp.Symbol, sp.Expr], NoReturn],
    ) -> None:
        self.flows, self._potentials, self._refuse = list[Flow](), potentials, refuse
        drift, share = _added(conservative, applied), 1 / len(nodes)
        apart = not (
            keeps(noise, self._sources(drift))
            and keeps(drift, self._sources(noise))
            and commute(drift, noise)
        )
        if not apart and (whole := self._closed(_added(drift, noise))) is not None:
            self.stages = [_composed(whole, share) for _ in nodes]
            return
        drifts = self._closed(drift)
        if drifts is None:
            drifts = self._in_pieces(conservative, applied)
        noises = self._any([noise])
        if noises and self.flows[-1].implicit and len(nodes) > 1:
            jumps = [(noises[0], length) for length in (_JUMP, 1 - 2 * _JUMP, _JUMP)]
            self.flows[-1] = replace(self.flows[-1], first_try=jumps)
        self.stages = []
        for stage, node in enumerate(nodes):
            before = (node - stage * share) * apart
            after = share - before
            self.stages.append(
                [*_composed(drifts, before), *_composed(noises, share), *_composed(drifts, after)]
            )

    def keeps(self, density: sp.Expr) -> bool:
        """Tell whether every flow keeps a quadratic density Q, or damps it at exactly a constant rate.

        The midpoint rule keeps Q if dQ/dt = 0. Only a flow in closed form is exact for dQ/dt = cQ.
        """
        for flow in self.flows:
            change = along(flow.field, density)
            if is_zero(change):
                continue
            if flow.implicit or sp.cancel(change / density).has(*flow.field, *self._potentials):
                return False
        return True

    def _in_pieces(self, conservative: VectorField, applied: VectorField) -> list[int]:
        """Return the flows to compose for a drift that has no closed form as a whole.

        Linear forces go by themselves, which keeps their rates exact, and so do potentials, which need a
        closed form. But a stiff reaction is a balance of its pieces, as of growth and saturation in u − u³.
        So the pieces that act together are only the first try at the flow of their sum, unless they are all
        closed, and none is a nonlinear force or a pump against a nonlinear term.
        """
        linear, nonlinear = _divide(applied, lambda term: is_affine(term, list(applied)))
        far, local = _divide(conservative, lambda term: term.has(*self._potentials))
        involved = _involved(linear, _added(nonlinear, conservative))
        by_themselves = self._any([{z: rate * int(z not in involved) for z, rate in linear.items()}])
        linear = {z: rate * int(z in involved) for z, rate in linear.items()}
        pieces = list(by_themselves)
        local_flows = []
        local_fields = []
        for field in (linear, nonlinear, far, local):
            numbers = self._any([field])
            pieces += numbers
            if sp.Tuple(*field.values()).has(*self._potentials):
                by_themselves += numbers
            else:
                local_flows += numbers
                local_fields.append(field)
        reacts = any(rate != 0 for rate in nonlinear.values())
        pumped = any(not term.has(*linear) for rate in linear.values() for term in multiplied_out(rate))
        curved = not all(
            is_affine(term, list(local)) for rate in local.values() for term in multiplied_out(rate)
        )
        implicit = any(self.flows[number].implicit for number in local_flows)
        if len(local_flows) < 2 or not (reacts or implicit or (pumped and curved)):
            return pieces
        total = _added(*local_fields)
        whole = Flow(total, list(total.values()), True, _composed(local_flows, 1.0))
        return [*by_themselves, self._add(whole)]

    def _sources(self, field: VectorField) -> list[sp.Expr]:
        return [p.argument for name, p in self._potentials.items() if sp.Tuple(*field.values()).has(name)]

    def _closed(self, field: VectorField) -> list[int] | None:
        """The number of a new flow in closed form, or no number if the field is zero; else None."""
        if all(rate == 0 for rate in field.values()):
            return []
        flow = closed_flow(field, DT) if keeps(field, self._sources(field)) else None
        return None if flow is None else [self._add(Flow(field, list(flow.values()), False))]

    def _any(self, fields: Sequence[VectorField]) -> list[int]:
        numbers = []
        for field in fields:
            if (closed := self._closed(field)) is None:
                for z, rate in field.items():
                    for term in multiplied_out(rate):
                        if term.has(*self._potentials):
                            self._refuse(z, term)
                closed = [self._add(Flow(field, list(field.values()), True))]
            numbers += closed
        return numbers

    def _add(self, flow: Flow) -> int:
        self.flows.append(flow)
        return len(self.flows) - 1


def _composed(flows: Sequence[int], duration: float) -> Program:
    """Strang's symmetric composition, with the last flow in the middle."""
    if not flows or not duration:
        return []
    outer = [(flow, duration / 2) for flow in flows[:-1]]
    return [*outer, (flows[-1], duration), *outer[::-1]]


def _added(*fields: VectorField) -> VectorField:
    return {z: sp.Add(*(field[z] for field in fields)) for z in fields[0]}


def _divide(field: VectorField, test: Callable[[sp.Expr], bool]) -> tuple[VectorField, VectorField]:
    """The terms that pass the test, and the others."""
    first, second = (
        {z: sp.Add(*(t for t in multiplied_out(rate) if test(t) == passes)) for z, rate in field.items()}
        for passes in (True, False)
    )
    return first, second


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
    return term.as_independent(*variables, as_Add=False)[1] in (1, *variables)
