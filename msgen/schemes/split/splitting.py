"""A model as a linear part and a pointwise part, each of which is Hamiltonian if the model is."""

from collections.abc import Iterator
from functools import cached_property, lru_cache
from itertools import product
from typing import NoReturn

import sympy as sp

from msgen.algebra.calculus import fields_in, places
from msgen.algebra.operators import WAVENUMBERS
from msgen.algebra.zero import is_zero
from msgen.schemes.analysis.equations import forces
from msgen.schemes.analysis.potentials import potentials_of
from msgen.schemes.analysis.rates import explicit_system
from msgen.schemes.split.flows import commute
from msgen.schemes.split.kicks import Kicks
from msgen.schemes.split.linear import Driver, LinearPart, matrices_commute, ratio, vanishes
from msgen.schemes.split.pointwise import PointwisePart, is_affine
from msgen.schemes.split.terms import Sorted, Sorter, Unsplittable, multiplied_out
from msgen.schemes.symbols import entry, rates
from msgen.symbolic.conversion import two_form
from msgen.symbolic.structure import Structure
from msgen.symbolic.translate import to_user


@lru_cache(maxsize=16)
def splitting(structure: Structure) -> "Splitting":
    """Raises InputError with the term that prevents it, if the model does not split."""
    return Splitting(structure)


class Splitting:
    """Each noise goes with the part that it resembles: the linear one only if it holds a derivative.

    mixed           whether some noise has a share in both parts, which limits the strong order to 1
    uniform_rates   the diagonal matrix of the constant gains and losses that the pointwise part takes
    kicks           the additive noises on damped fields
    """

    def __init__(self, structure: Structure) -> None:
        forces(structure)  # refuses what no scheme can solve
        if structure.M.has(*structure.jet.x):
            raise Unsplittable("Its M depends on x")
        self.structure, self._system = structure, explicit_system(structure)
        self.stepped, self.antiderivatives = self._system.stepped, sorted(self._system.antiderivatives)
        self.z = sp.Matrix([structure.jet.z[a] for a in self.stepped])
        rows = [structure.evolving.index(a) for a in self.stepped]
        self._mass = _constant(two_form(structure)[rows, rows])
        self._sorter = Sorter(self._system)
        conservative, applied = self._sorted(0)
        whole_drift = self._steady(_merged(conservative, applied))
        conservative, applied = self._balanced(conservative, applied)
        self._check_restrictions()
        with_couplings = self._steady(_merged(conservative, applied))
        conservative, applied = self._with_whole_reactions(conservative, applied)

        drifts = _merged(conservative, applied).linear
        drift, steady = (linear.get(sp.S.One, 0 * self._mass) for linear in (drifts, conservative.linear))
        drivers = [Driver(matrix, factor, None) for factor, matrix in drifts.items() if factor != 1]
        self._check_drivers(drift, drivers)
        noise, self.mixed = 0 * self.z, False
        additive = 0 * self.z
        for k, rate in enumerate(rates(structure)):
            linear, pointwise = self._sorted_noise(k)
            noise += rate * pointwise
            if not linear and not pointwise.has(*self.z, *self._sorter.potentials):
                additive += rate * pointwise
            rough = not any(pointwise)
            self.mixed |= bool(linear) and not rough
            for factor, matrix in linear.items():
                offset = ratio(steady, matrix) if factor == 1 else sp.S.Zero
                drivers.append(Driver(matrix, factor, k, rough, offset))
        self.linear = LinearPart(self._mass, drift, drivers, [with_couplings])
        self.uniform_rates = sp.diag(*(_constant(whole_drift) - _constant(drift)).diagonal())
        losses = self.uniform_rates.applyfunc(lambda rate: sp.Min(rate, 0))
        if any(additive) and any(losses):
            # A field whose only linear term is such a loss has to be transformed, for its kicks' sake.
            wider = LinearPart(self._mass, drift, drivers, [with_couplings, losses])
            if wider.rows == self.linear.rows:
                self.linear = wider
            else:
                losses = 0 * losses
        self.kicks = Kicks.of(self.linear, losses, additive)
        self._fields = self._sorter.regroup([conservative.pointwise, applied.pointwise, noise])
        self.potentials, self.pointwise_drift = self._sorter.potentials, self._fields[0] + self._fields[1]
        self.pointwise_noise = self._fields[2]
        if self.potentials:
            self.pointwise([0.5])  # refuses those that change under their own flow

    def pointwise(self, nodes: list[float]) -> PointwisePart:
        """For a step whose stages lie at these fractions of it."""
        fields = [*self._fields[:2], self.kicks.filtered(self.pointwise_noise)]
        conservative, applied, noise = (dict(zip(self.z, field, strict=True)) for field in fields)
        return PointwisePart(conservative, applied, noise, self.potentials, nodes, self._refuse_potential)

    @cached_property
    def opposed_drift(self) -> sp.Matrix:
        """The linear drift's matrix, less its constant part if that commutes with the pointwise drift."""
        constant = _constant(self.linear.drift)
        uniform = dict(zip(self.z, constant * self.z, strict=True))
        pointwise = dict(zip(self.z, self.pointwise_drift, strict=True))
        return self.linear.drift - constant if commute(uniform, pointwise) else self.linear.drift

    @cached_property
    def divisors(self) -> set[sp.Expr]:
        """The functions of the parameters alone by which the constraints were divided."""
        parameters = {parameter.symbol for parameter in self.structure.parameters}
        powers = sp.Tuple(*self._system.reduction.z).atoms(sp.Pow)
        return {p.base for p in powers if p.exp.is_negative and p.base.free_symbols <= parameters}

    def on_ramps(self, matrix: sp.Matrix) -> tuple[sp.Matrix, sp.Matrix]:
        """What a linear operator makes of ramps with the slopes jump[i][a]: their values, and their slopes.

        The columns are for each direction. Components that cannot jump are left out.
        """
        jet, origin = self.structure.jet, dict.fromkeys(WAVENUMBERS, sp.S.Zero)
        matrix = matrix * sp.diag(*(int(a not in self.jumpless) for a in self.stepped))
        slopes = sp.Matrix([[entry("jump", i, a) for i in range(jet.dimension)] for a in self.stepped])
        values = (
            matrix.diff(WAVENUMBERS[i]).xreplace(origin) / sp.I * slopes[:, i] for i in range(jet.dimension)
        )
        return sum(values, 0 * self.z), matrix.xreplace(origin) * slopes

    @cached_property
    def jumpless(self) -> set[int]:
        """The components that a nonlocal operator acts on or gives, which must be periodic."""
        found = set(self._sorter.solved)
        found |= fields_in(*(potential.argument for potential in self.potentials.values()))
        for matrix in (self.linear.drift, *(driver.matrix for driver in self.linear.drivers)):
            for e, a in enumerate(self.stepped):
                if not all(symbol.is_polynomial(*WAVENUMBERS) for symbol in matrix[:, e]):
                    found.add(a)
        return found

    def _sorted(self, part: int) -> tuple[Sorted, Sorted]:
        """The conservative terms of one part, and the applied ones."""
        applied = self._system.applied[part]
        conservative = self._sorter.sort(self._system.rates[part] - applied, part)
        return self._symmetric(conservative, part), self._sorter.sort(applied, part)

    def _balanced(self, conservative: Sorted, applied: Sorted) -> tuple[Sorted, Sorted]:
        """Keep in one pointwise flow the terms that balance each other when a loss is stiff.

        Those are the constant and the varying part of its rate, and a pump. The loss stays in the linear part
        if that couples it to other fields, as with friction.
        """
        total = _merged(conservative, applied)
        matrix, drift = (terms.linear.get(sp.S.One, 0 * self._mass) for terms in (applied, total))
        variables = [*self.z, *self._sorter.potentials]
        pumps = conservative.pointwise.applyfunc(lambda rate: rate.as_independent(*variables, as_Add=True)[0])
        losses = sp.diag(*_constant(matrix).diagonal())
        if not (any(losses * (pumps + applied.pointwise)) and matrices_commute(losses, drift)):
            losses *= sp.diag(*map(_is_profiled, applied.pointwise, self.z))
        pointwise = applied.pointwise + losses * self.z
        pumps = sp.Matrix([pump * int(f.has(z)) for pump, f, z in zip(pumps, pointwise, self.z, strict=True)])
        return (
            Sorted(conservative.linear, conservative.pointwise - pumps),
            Sorted(applied.linear | {sp.S.One: matrix - losses}, pointwise + pumps),
        )

    def _with_whole_reactions(self, conservative: Sorted, applied: Sorted) -> tuple[Sorted, Sorted]:
        """Give the pointwise part the linear terms of a nonlinear reaction that hold no derivative.

        In FitzHugh–Nagumo's (u − u³ − v)/ε they balance the nonlinear term, which two flows in turn would not
        do. A wave keeps them, since without uₜ = v its linear flow would not oscillate. So does a rotation
        that commutes with the reaction, since the linear flow takes it exactly.
        """
        drift = self._steady(_merged(conservative, applied))
        constant = _constant(drift)
        links = constant.applyfunc(lambda entry: int(entry != 0))
        reacting = sp.zeros(len(self.z))
        for group in (links + links.T).connected_components():
            terms = [term for e in group for term in multiplied_out(applied.pointwise[e])]
            nonlinear = not all(is_affine(term, list(self.z)) for term in terms)
            if nonlinear and not _carries_waves(drift - constant, group):
                for e in group:
                    reacting[e, e] = 1
        if reacting.is_zero_matrix:
            return conservative, applied
        applied = self._moved_to_points(applied, reacting * _constant(self._steady(applied)))
        turning = reacting * _constant(self._steady(conservative))
        rotation = dict(zip(self.z, turning * self.z, strict=True))
        reaction = dict(zip(self.z, applied.pointwise + conservative.pointwise, strict=True))
        if not commute(rotation, reaction):
            conservative = self._moved_to_points(conservative, turning)
        return conservative, applied

    def _steady(self, terms: Sorted) -> sp.Matrix:
        """Return the matrix of the linear terms that do not depend on time."""
        return terms.linear.get(sp.S.One, 0 * self._mass)

    def _moved_to_points(self, terms: Sorted, matrix: sp.Matrix) -> Sorted:
        """Return the same terms, with a constant matrix taken from the linear part to the pointwise one."""
        linear = terms.linear | {sp.S.One: self._steady(terms) - matrix}
        return Sorted(linear, terms.pointwise + matrix * self.z)

    def _symmetric(self, terms: Sorted, part: int) -> Sorted:
        """Hand back linear terms whose partners in the Hessian hide in a nonlinear one, as in (1 + u)²v."""
        action = self.structure.multisymplectic or self.structure
        if sp.S.One not in terms.linear or self.antiderivatives or action.potentials:
            return terms
        matrix = terms.linear[sp.S.One]
        constant = _constant(matrix)
        hessian, lone = self._mass * constant, 0 * constant
        for a, b in product(range(matrix.rows), repeat=2):
            if not is_zero(hessian[a, b] - hessian[b, a]):
                lone[a, b] = hessian[a, b]
        unpaired = sp.diag(*(int(not any(self._mass[a, :])) for a in range(matrix.rows)))
        lone = (self._mass + unpaired).inv() * lone
        rest = self._mass * (matrix - constant)
        if self._sorter.potentials and not vanishes(rest - rest.T.xreplace({sp.I: -sp.I})):
            self._refuse_first(
                part, "has a linear share that cannot be told apart. Multiply its argument out"
            )
        return Sorted(terms.linear | {sp.S.One: matrix - lone}, terms.pointwise + lone * self.z)

    def _sorted_noise(self, k: int) -> tuple[dict[sp.Expr, sp.Matrix], sp.Matrix]:
        noise, terms = self.structure.noises[k], _merged(*self._sorted(k + 1))
        differential = any(matrix.has(*WAVENUMBERS) for matrix in terms.linear.values())
        if noise.modes is not None:
            if differential or terms.pointwise.has(*self._sorter.potentials):
                self._refuse_first(k + 1, f"is not pointwise, although {noise.name} varies in space")
            for i, L in enumerate(noise.part.L):
                if not L.is_zero_matrix:
                    term = to_user(self.structure, L.dot(self.structure.jet.slopes(i))) * noise.differential
                    raise Unsplittable(
                        f"The term {term} holds a derivative, although {noise.name} varies in space"
                    )
            for J, column in noise.part.fluxes:
                flux = to_user(self.structure, next(entry for entry in column if entry != 0))
                term = sp.Derivative(flux * noise.differential, *(self.structure.coords[i] for i in J))
                raise Unsplittable(f"The term {term} is a derivative, although {noise.name} varies in space")
        if differential:
            return terms.linear, terms.pointwise
        return {}, sum((factor * matrix * self.z for factor, matrix in terms.linear.items()), terms.pointwise)

    def _check_drivers(self, drift: sp.Matrix, drivers: list[Driver]) -> None:
        """Taken by itself, a term such as c(t) uₓₓ in a wave would limit the step as leapfrog does."""
        for driver, other in product(drivers, [drift, *(driver.matrix for driver in drivers)]):
            if not matrices_commute(driver.matrix, other):
                reason = "depends on time, and does not commute with the other linear terms"
                self._refuse_first(0, reason, driver.factor)

    def _check_restrictions(self) -> None:
        for restriction in self._system.restrictions:
            raise Unsplittable(
                f"Its constraint {to_user(self.structure, self._system.shown(restriction))} = 0 ties the "
                "evolving fields to each other, and the two flows would not keep it"
            )
        for a, _ in potentials_of(self.structure).moving_components:
            if a in self.stepped:
                raise Unsplittable(f"The jump of {self.structure.names[a]} across the box is an unknown")

    def _operator_terms(self, part: int) -> Iterator[tuple[int, sp.Expr]]:
        for row, rate in enumerate(self._system.rates[part]):
            for term in multiplied_out(rate):
                if set(places(term)) - set(self.z):
                    yield row, term

    def _refuse_first(self, part: int, reason: str, factor: sp.Expr | None = None) -> NoReturn:
        terms = list(self._operator_terms(part))
        row, term = next((found for found in terms if factor is not None and found[1].has(factor)), terms[0])
        self._sorter.refuse(term, row, part, reason)

    def _refuse_potential(self, z: sp.Symbol, term: sp.Expr) -> NoReturn:
        part = next((k + 1 for k, rate in enumerate(rates(self.structure)) if term.has(rate)), 0)
        term = term.xreplace(dict.fromkeys(rates(self.structure), sp.S.One))
        reason = "is neither linear nor pointwise, and has no flow in closed form"
        self._sorter.refuse(term, list(self.z).index(z), part, reason)


def _constant(matrix: sp.Matrix) -> sp.Matrix:
    return matrix.applyfunc(lambda symbol: symbol.as_independent(*WAVENUMBERS, as_Add=True)[0])


def _carries_waves(derivatives: sp.Matrix, group: list[int]) -> bool:
    """Return whether derivatives couple a field of the group to another, unless both also diffuse."""
    for a, b in product(group, range(derivatives.rows)):
        coupled = derivatives[a, b] != 0 or derivatives[b, a] != 0
        if coupled and (derivatives[a, a] == 0 or derivatives[b, b] == 0):
            return True
    return False


def _is_profiled(rate: sp.Expr, z: sp.Symbol) -> int:
    """1 if the pointwise rate of z has a term that is z times a function of x and t, and else 0."""
    return int(any(term.as_independent(*places(term), as_Add=False)[1] == z for term in multiplied_out(rate)))


def _merged(first: Sorted, second: Sorted) -> Sorted:
    linear = dict(first.linear)
    for factor, matrix in second.linear.items():
        linear[factor] = linear.get(factor, 0 * matrix) + matrix
    nonzero = {factor: matrix for factor, matrix in linear.items() if any(entry != 0 for entry in matrix)}
    return Sorted(nonzero, first.pointwise + second.pointwise)
