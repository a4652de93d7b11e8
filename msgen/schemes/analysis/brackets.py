"""Lie brackets of a model's flows: which noises commute with each other and with the drift."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations

import sympy as sp

from msgen.algebra.calculus import fields_in, total_derivative, vary
from msgen.algebra.chain import partial
from msgen.algebra.zero import is_zero
from msgen.schemes.analysis.rates import explicit_system
from msgen.symbolic.structure import Structure

VectorField = dict[int, sp.Expr]  # the rate of each stepped component
_LONGEST_EXPANDED = 2_000  # operations in a bracket whose dependence on the parameters is still worked out


@dataclass(frozen=True)
class Flow:
    """Some modes of one independent noise, which are judged together."""

    noise: int
    modes: tuple[int, ...] | None  # their numbers, or None for all that the noise has
    # For each view, what they are multiples of. With None they count as arbitrary functions.
    profiles: tuple[sp.Expr, ...] | None
    uniform: bool = False  # whether those are constants


@lru_cache(maxsize=32)
def commuting_flows(structure: Structure) -> dict[Flow, list[sp.Expr]]:
    """Return the flows that may commute with everything, and for each the conditions under which it does.

    The conditions are functions of the parameters that must all vanish. Additive noises are left out: their
    areas never do harm, and they help where an end or a wall breaks the symmetry.
    """
    brackets = Brackets(structure)
    commuting = {}
    for flow in brackets.flows:
        if brackets.is_additive(flow):
            continue
        conditions = brackets.conditions_to_commute(flow)
        if conditions is not None:
            commuting[flow] = conditions
    return commuting


def noises_without_areas(structure: Structure) -> set[int]:
    """Return the noises all of whose modes commute with everything, whatever the parameters."""
    commuting = commuting_flows(structure)
    with_areas = {flow.noise for flow in _flows(structure) if commuting.get(flow) != []}
    return set(range(len(structure.noises))).difference(*map(structure.views, with_areas))


def _flows(structure: Structure) -> list[Flow]:
    """Part each noise into its modes that are uniform in space and those that vary."""
    flows = []
    for k, noise in enumerate(structure.independent):
        if not noise.modes:
            flows.append(Flow(k, None, None if noise.white else (sp.S.One,)))
            continue
        views = [structure.noises[view] for view in structure.views(k)]
        by_mode = list(zip(*(view.modes or () for view in views), strict=True))
        varies = [sp.Tuple(*profiles).has(*structure.jet.x) for profiles in by_mode]
        uniform = tuple(j for j, flag in enumerate(varies) if not flag)
        varying = tuple(j for j, flag in enumerate(varies) if flag)
        is_filtered = any(view.filter is not None for view in views)
        if uniform and not noise.is_vector and not is_filtered:
            flows.append(Flow(k, uniform, tuple(sp.Integer(not view.slopes) for view in views)))
        elif uniform:
            is_known = len(uniform) == 1 and not is_filtered
            flows.append(Flow(k, uniform, by_mode[uniform[0]] if is_known else None, uniform=True))
        if varying:
            is_known = len(varying) == 1 and not is_filtered
            flows.append(Flow(k, varying, by_mode[varying[0]] if is_known else None))
    return flows


class Brackets:
    """Lie brackets of the vector fields on μ. An arbitrary mode counts as one more field of the jet."""

    def __init__(self, structure: Structure) -> None:
        self._structure = structure
        self._jet = structure.jet
        self._system = explicit_system(structure)
        self.flows = _flows(structure)

    def noises_commute(self) -> bool:
        with_itself = [(flow, flow) for flow in self.flows if flow.profiles is None]
        pairs = [*combinations(self.flows, 2), *with_itself]
        return all(_vanishes(self._between(first, second)) for first, second in pairs)

    def commute_with_drift(self) -> bool:
        return all(_vanishes(self._with_drift(flow)) for flow in self.flows)

    def is_additive(self, flow: Flow) -> bool:
        parts = [self._structure.noises[view].part for view in self._structure.views(flow.noise)]
        return not any(fields_in(part.terms, *part.L) for part in parts)

    def conditions_to_commute(self, flow: Flow) -> list[sp.Expr] | None:
        """Return functions of the parameters that vanish only where the flow commutes with everything.

        The result is None if no values of the parameters were found to do that.
        """
        parameters = {parameter.symbol for parameter in self._structure.parameters}
        conditions = []
        for entry in self._entries_with_everything(flow):
            if is_zero(entry):
                continue
            if parameters.isdisjoint(entry.free_symbols) or sp.count_ops(entry) > _LONGEST_EXPANDED:
                return None
            conditions += _coefficients(entry, parameters)
            if any(condition.is_number for condition in conditions):
                return None
        return list(dict.fromkeys(conditions))

    def _entries_with_everything(self, flow: Flow) -> Iterator[sp.Expr]:
        yield from self._with_drift(flow)
        for other in self.flows:
            if other != flow or flow.profiles is None:
                yield from self._between(flow, other)

    def _with_drift(self, flow: Flow) -> Iterator[sp.Expr]:
        """Time counts as a field that the drift moves, so a noise that depends on t does not commute."""
        field = self._vector_field(flow, 0)
        if sp.Tuple(*field.values()).has(self._jet.t):
            yield sp.S.One
        drift = dict(zip(self._system.stepped, self._system.rates[0], strict=True))
        yield from self._bracket(field, drift)

    def _between(self, first: Flow, second: Flow) -> Iterator[sp.Expr]:
        return self._bracket(self._vector_field(first, 0), self._vector_field(second, 1))

    def _vector_field(self, flow: Flow, copy: int) -> VectorField:
        """Return the vector field of one mode. Two arbitrary modes differ if their `copy` does."""
        views = self._structure.views(flow.noise)
        profiles = flow.profiles or [self._arbitrary(view, flow.uniform, copy) for view in views]
        shares = [self._of_view(view, mode) for view, mode in zip(views, profiles, strict=True)]
        return {a: sp.Add(*(share[a] for share in shares)) for a in self._system.stepped}

    def _arbitrary(self, view: int, uniform: bool, copy: int) -> sp.Expr:
        """Return the profile that an arbitrary mode has in one view."""
        jet = self._jet
        plain = self._structure.undifferentiated(view)
        mode = jet.symbol(jet.size + len(self._system.operators) + 2 * plain + copy)
        if uniform:
            mode = sp.Symbol(f"_constant{plain}_{copy}", real=True)
        return total_derivative(mode, jet, *self._structure.noises[view].slopes)

    def _of_view(self, view: int, mode: sp.Expr) -> VectorField:
        """Return what one view adds to the vector field of a mode that has this profile in it."""
        noise = self._structure.noises[view]
        jet = self._jet
        system = self._system
        # The rates are those of a uniform mode. The slopes of the mode add these terms.
        from_slopes = 0 * noise.part.force
        for i, L in enumerate(noise.part.L):
            from_slopes += L * total_derivative(mode, jet, i)
        for J, column in noise.part.fluxes:
            from_slopes += sp.Matrix(
                [total_derivative(mode * f, jet, *J) - mode * total_derivative(f, jet, *J) for f in column]
            )
        further = dict(zip(self._structure.evolving, system.solved(from_slopes), strict=True))
        rates = system.rates[view + 1]
        return {a: mode * rate + further[a] for a, rate in zip(system.stepped, rates, strict=True)}

    def _bracket(self, first: VectorField, second: VectorField) -> Iterator[sp.Expr]:
        """Yield the entries of [first, second], or the number 1 if they cannot be worked out."""
        along_first = self._extended(first, second)
        along_second = self._extended(second, first)
        if along_first is None or along_second is None:
            yield sp.S.One
            return
        for a in first:
            yield vary(second[a], self._jet, along_first) - vary(first[a], self._jet, along_second)

    def _extended(self, field: VectorField, onto: VectorField) -> VectorField | None:
        """Return the field with what it does to the other's nonlocal terms, or None if that is not plain.

        It is plain if the field carries their arguments along at one velocity, and perhaps mixes them.
        """
        jet = self._jet
        operators = self._system.operators
        blocks = self._system.reduction.blocks
        needed = fields_in(*onto.values())
        change = dict(field)
        first = next(iter(field))
        velocity = [partial(field[first], jet.symbol(first, i)) for i in range(jet.dimension)]
        velocity = [0 if fields_in(v) or v.has(*jet.x) else v for v in velocity]

        def transported(f: sp.Expr) -> sp.Expr:
            return sp.Add(*(v * total_derivative(f, jet, i) for i, v in enumerate(velocity) if v != 0))

        def is_known(f: sp.Expr) -> bool:
            return fields_in(f) <= change.keys()

        if any(needed & set(block.unknowns) for block in blocks):
            change |= {a: transported(jet.z[a]) for block in blocks for a in block.unknowns}
            equations = [equation for block in blocks for equation in block.equations]
            if not all(is_known(e) and is_zero(vary(e, jet, change) - transported(e)) for e in equations):
                return None
        for a in sorted(needed & operators.keys()):
            argument = operators[a].argument
            image = self._image(operators[a].symbol, vary(argument, jet, change) - transported(argument))
            if image is None or not is_known(argument):
                return None
            change[a] = transported(jet.symbol(a)) + image
        undetermined = set(range(jet.size)) - change.keys()
        return None if needed & undetermined else change

    def _image(self, symbol: sp.Expr, argument: sp.Expr) -> sp.Expr | None:
        """Return the operator on this argument, if that is a constant times one it is already applied to."""
        if is_zero(argument):
            return sp.S.Zero
        for a, other in self._system.operators.items():
            factor = sp.cancel(argument / other.argument)
            is_constant = not (fields_in(factor) or factor.has(*self._jet.x))
            if is_constant and symbol in (other.symbol, -other.symbol):
                return (factor if symbol == other.symbol else -factor) * self._jet.symbol(a)
        return None


def _vanishes(bracket: Iterator[sp.Expr]) -> bool:
    return all(is_zero(entry) for entry in bracket)


def _coefficients(expression: sp.Expr, parameters: set[sp.Symbol]) -> list[sp.Expr]:
    """Write the expression as Σ c(parameters) f(everything else), and return the c that are not zero."""
    others = expression.free_symbols - parameters
    sums: dict[sp.Expr, sp.Expr] = defaultdict(lambda: sp.S.Zero)
    for term in sp.Add.make_args(sp.expand(expression)):
        coefficient, function = term.as_independent(*others, as_Add=False)
        sums[function] += coefficient
    return [total for total in sums.values() if total != 0]
