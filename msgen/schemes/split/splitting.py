"""A model as a linear part and a pointwise part, each of which is Hamiltonian if the model is.

terms.py sorts each term into one of the two. Splitting then moves those terms that could go either way to
where they do the least harm, and refuses a model whose two flows would not keep its constraints.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product
from typing import NoReturn

import sympy as sp

from msgen.algebra.calculus import fields_in, places
from msgen.algebra.means import mean_factor, mean_symbol
from msgen.algebra.operators import WAVENUMBERS, on_constants
from msgen.algebra.zero import is_zero
from msgen.schemes.analysis.equations import forces
from msgen.schemes.analysis.linear import multiplied_out
from msgen.schemes.analysis.matrices import coupled_groups, matrices_commute, vanishes
from msgen.schemes.analysis.potentials import potentials_of
from msgen.schemes.analysis.rates import explicit_system
from msgen.schemes.split.flows import VectorField, commute
from msgen.schemes.split.kicks import Kicks
from msgen.schemes.split.linear import Driver, LinearPart, ratio
from msgen.schemes.split.pointwise import PointwisePart, is_affine
from msgen.schemes.split.terms import Sorted, Sorter, Unsplittable
from msgen.schemes.symbols import entry, rates
from msgen.symbolic.conversion import two_form
from msgen.symbolic.structure import Structure
from msgen.symbolic.translate import to_user


@lru_cache(maxsize=16)
def splitting(structure: Structure) -> "Splitting":
    """Return the splitting of a model, or raise Unsplittable with the term that prevents it."""
    return Splitting(structure)


class Splitting:
    """Each noise goes with the part that it resembles: the linear one only if it holds a derivative.

    stepped, z          the components of μ that the flows move, and their symbols
    linear              the LinearPart
    pointwise_drift     the column of the pointwise rates, and `pointwise_noise` that of the noises
    nonlocal_fields     the nonlocal fields that those rates hold, by their symbols
    mixed               whether some noise has a share in both parts, which limits the strong order to 1
    uniform_rates       the diagonal matrix of the constant gains and losses that the pointwise part takes
    kicks               the additive noises on damped fields
    """

    def __init__(self, structure: Structure) -> None:
        forces(structure)  # refuses what no scheme can solve
        if structure.M.has(*structure.jet.x):
            raise Unsplittable("Its M depends on x")
        self.structure = structure
        self._system = explicit_system(structure)
        self._sorter = Sorter(self._system)
        self.stepped = self._system.stepped
        self.antiderivatives = sorted(self._system.antiderivatives)
        self.z = sp.Matrix([structure.jet.z[a] for a in self.stepped])
        rows = [structure.evolving.index(a) for a in self.stepped]
        self._mass = _constant(two_form(structure)[rows, rows])

        # Sort the drift, and then hand to the pointwise part the linear terms that belong with it.
        conservative, applied = self._sorted(0)
        whole_drift = self._steady(conservative + applied)
        conservative, applied = self._balanced(conservative, applied)
        self._check_restrictions()
        with_couplings = self._steady(conservative + applied)
        conservative, applied = self._with_whole_reactions(conservative, applied)

        drift_terms = conservative + applied
        drift = self._steady(drift_terms)
        drivers = [Driver(A, factor, None) for factor, A in drift_terms.linear.items() if factor != 1]
        self._check_drivers(drift, drivers)
        noises = self._sorted_noises(self._steady(conservative))
        drivers += noises.drivers
        self.mixed = noises.mixed

        self.linear = LinearPart(self._mass, drift, drivers, [with_couplings])
        self.uniform_rates = sp.diag(*(_constant(whole_drift) - _constant(drift)).diagonal())
        losses = self.uniform_rates.applyfunc(lambda rate: sp.Min(rate, 0))
        if any(noises.additive) and any(losses):
            # A field whose only linear term is such a loss has to be transformed, for its kicks' sake.
            wider = LinearPart(self._mass, drift, drivers, [with_couplings, losses])
            if wider.rows == self.linear.rows:
                self.linear = wider
            else:
                losses = 0 * losses
        self.kicks = Kicks.of(self.linear, losses, noises.additive)

        columns = self._sorter.regroup([conservative.pointwise, applied.pointwise, noises.pointwise])
        self._conservative, self._applied, self.pointwise_noise = columns
        self.pointwise_drift = self._conservative + self._applied
        self.nonlocal_fields = self._sorter.nonlocal_fields
        if self.nonlocal_fields:
            self.pointwise([0.5])  # refuses those that change under their own flow

    def pointwise(self, nodes: list[float]) -> PointwisePart:
        """Return the pointwise part of a step whose stages lie at these fractions of it."""
        return PointwisePart(
            conservative=self._vector_field(self._conservative),
            applied=self._vector_field(self._applied),
            noise=self._vector_field(self.kicks.filtered(self.pointwise_noise)),
            nonlocal_fields=self.nonlocal_fields,
            nodes=nodes,
            refuse=self._refuse_nonlocal_term,
        )

    @cached_property
    def opposed_drift(self) -> sp.Matrix:
        """The linear drift's matrix, less its constant part if that commutes with the pointwise drift."""
        constant = _constant(self.linear.drift)
        if commute(self._vector_field(constant * self.z), self._vector_field(self.pointwise_drift)):
            return self.linear.drift - constant
        return self.linear.drift

    @cached_property
    def divisors(self) -> set[sp.Expr]:
        """The functions of the parameters alone by which the constraints were divided."""
        parameters = {parameter.symbol for parameter in self.structure.parameters}
        powers = sp.Tuple(*self._system.reduction.z).atoms(sp.Pow)
        return {p.base for p in powers if p.exp.is_negative and p.base.free_symbols <= parameters}

    def on_ramps(self, matrix: sp.Matrix) -> tuple[sp.Matrix, sp.Matrix]:
        """Return the constant and the slopes that a linear operator makes of ramps with slopes jump[i][a].

        The constant is Σᵢ (∂A/∂kᵢ)(0) jump[i] / i. The slopes are A(0) jump[i], with a column for each
        direction. Components that cannot jump are left out.
        """
        directions = range(self.structure.jet.dimension)
        origin = dict.fromkeys(WAVENUMBERS, sp.S.Zero)
        matrix = matrix * sp.diag(*(int(a not in self.jumpless) for a in self.stepped))
        slopes = sp.Matrix([[entry("jump", i, a) for i in directions] for a in self.stepped])
        constant = 0 * self.z
        for i in directions:
            constant += matrix.diff(WAVENUMBERS[i]).xreplace(origin) / sp.I * slopes[:, i]
        return constant, matrix.xreplace(origin) * slopes

    @cached_property
    def jumpless(self) -> set[int]:
        """The components that a nonlocal operator acts on or gives, which must be periodic."""
        periodic = set(self._sorter.solved)
        periodic |= fields_in(*(operator.argument for operator in self.nonlocal_fields.values()))
        for matrix in self.linear.matrices:
            for e, a in enumerate(self.stepped):
                if not all(symbol.is_polynomial(*WAVENUMBERS) for symbol in matrix[:, e]):
                    periodic.add(a)
        return periodic

    def _vector_field(self, column: sp.Matrix) -> VectorField:
        return dict(zip(self.z, column, strict=True))

    def _sorted(self, part: int) -> tuple[Sorted, Sorted]:
        """Return the conservative terms of the drift (0) or of a noise (k + 1), and the applied ones."""
        applied = self._system.applied[part]
        conservative = self._sorter.sort(self._system.rates[part] - applied, part)
        return self._symmetric(conservative, part), self._sorter.sort(applied, part)

    def _balanced(self, conservative: Sorted, applied: Sorted) -> tuple[Sorted, Sorted]:
        """Keep in one pointwise flow the terms that balance each other when a loss is stiff.

        Those are the constant and the varying part of its rate, and a pump. The loss stays in the linear part
        if that couples it to other fields, as with friction.
        """
        variables = [*self.z, *self._sorter.nonlocal_fields]
        pumps = conservative.pointwise.applyfunc(lambda rate: rate.as_independent(*variables, as_Add=True)[0])
        losses = sp.diag(*_constant(self._steady(applied)).diagonal())
        is_opposed = any(losses * (pumps + applied.pointwise))
        if not (is_opposed and matrices_commute(losses, self._steady(conservative + applied))):
            losses *= sp.diag(*map(_is_profiled, applied.pointwise, self.z))
        applied = self._moved_to_points(applied, losses)

        # A pump counts as applied if the applied terms act on the field that it drives.
        pumps = sp.Matrix(pumps)
        for e, z in enumerate(self.z):
            if not applied.pointwise[e].has(z):
                pumps[e] = 0
        conservative = Sorted(conservative.linear, conservative.pointwise - pumps)
        return conservative, Sorted(applied.linear, applied.pointwise + pumps)

    def _with_whole_reactions(self, conservative: Sorted, applied: Sorted) -> tuple[Sorted, Sorted]:
        """Give the pointwise part the linear terms of a nonlinear reaction that hold no derivative.

        In FitzHugh–Nagumo's (u − u³ − v)/ε they balance the nonlinear term, which two flows in turn would not
        do. A wave keeps them, since without uₜ = v its linear flow would not oscillate. So does a rotation
        that commutes with the reaction, since the linear flow takes it exactly.
        """
        drift = self._steady(conservative + applied)
        constant = _constant(drift)
        reacting = sp.zeros(len(self.z))
        for group in coupled_groups(constant):
            terms = [term for e in group for term in multiplied_out(applied.pointwise[e])]
            nonlinear = not all(is_affine(term, list(self.z)) for term in terms)
            if nonlinear and not _carries_waves(drift - constant, group):
                for e in group:
                    reacting[e, e] = 1
        if reacting.is_zero_matrix:
            return conservative, applied
        applied = self._moved_to_points(applied, reacting * _constant(self._steady(applied)))
        turning = reacting * _constant(self._steady(conservative))
        rotation = self._vector_field(turning * self.z)
        reaction = self._vector_field(applied.pointwise + conservative.pointwise)
        if not commute(rotation, reaction):
            conservative = self._moved_to_points(conservative, turning)
        return conservative, applied

    def _steady(self, terms: Sorted) -> sp.Matrix:
        """Return the matrix of the linear terms that do not depend on time."""
        return terms.linear.get(sp.S.One, 0 * self._mass)

    def _moved_to_points(self, terms: Sorted, matrix: sp.Matrix) -> Sorted:
        """Return the same terms, with a constant matrix taken from the linear part to the pointwise one."""
        steady = self._steady(terms) - matrix
        pointwise = terms.pointwise + matrix * self.z
        # A mean goes with its field, since u − mean(u) keeps the integral of u and neither term does alone.
        for row, column in matrix.todok():
            of_mean = sp.Add(*(term for term in multiplied_out(steady[row, column]) if mean_factor(term)))
            if of_mean != 0:
                mean = mean_symbol(self.structure.jet.dimension)
                steady[row, column] = sp.expand_mul(steady[row, column] - of_mean)
                pointwise[row] += on_constants(of_mean) * self._sorter.applied(mean, self.z[column])
        return Sorted(terms.linear | {sp.S.One: steady}, pointwise)

    def _symmetric(self, terms: Sorted, part: int) -> Sorted:
        """Hand back linear terms whose partners in the Hessian hide in a nonlinear one, as in (1 + u)²v."""
        action = self.structure.multisymplectic or self.structure
        if sp.S.One not in terms.linear or self.antiderivatives or action.potentials:
            return terms
        matrix = self._steady(terms)
        constant = _constant(matrix)
        nonlocal_hessian = self._mass * (matrix - constant)
        if self._sorter.nonlocal_fields:
            adjoint = nonlocal_hessian.T.xreplace({sp.I: -sp.I})
            if not vanishes(nonlocal_hessian - adjoint):
                reason = "has a linear share that cannot be told apart. Multiply its argument out"
                self._refuse_first(part, reason)

        hessian = self._mass * constant
        lone = 0 * constant
        for a, b in product(range(matrix.rows), repeat=2):
            if not is_zero(hessian[a, b] - hessian[b, a]):
                lone[a, b] = hessian[a, b]
        unpaired = sp.diag(*(int(not any(self._mass[a, :])) for a in range(matrix.rows)))
        return self._moved_to_points(terms, (self._mass + unpaired).inv() * lone)

    def _sorted_noises(self, conservative_drift: sp.Matrix) -> "_SortedNoises":
        """Sort all the noises. A linear one may be a multiple of the drift's conservative matrix."""
        noises = _SortedNoises([], 0 * self.z, 0 * self.z)
        for k, rate in enumerate(rates(self.structure)):
            linear, pointwise = self._sorted_noise(k)
            noises.pointwise += rate * pointwise
            is_additive = not linear and not pointwise.has(*self.z, *self._sorter.nonlocal_fields)
            if is_additive and self.structure.coords:  # without space there are no modes to weight
                noises.additive += rate * pointwise
            is_all_linear = not any(pointwise)
            if linear and not is_all_linear:
                noises.mixed = True
            for factor, matrix in linear.items():
                offset = ratio(conservative_drift, matrix) if factor == 1 else sp.S.Zero
                noises.drivers.append(Driver(matrix, factor, k, rough=is_all_linear, offset=offset))
        return noises

    def _sorted_noise(self, k: int) -> tuple[dict[sp.Expr, sp.Matrix], sp.Matrix]:
        """Return the linear and the pointwise terms of one noise. Without a derivative all are pointwise."""
        conservative, applied = self._sorted(k + 1)
        terms = self._with_means_at_points(conservative + applied)
        has_derivative = any(matrix.has(*WAVENUMBERS) for matrix in terms.linear.values())
        if self.structure.noises[k].modes is not None:
            far = [name for name, operator in self._sorter.nonlocal_fields.items() if not operator.is_mean]
            self._check_noise_with_modes(k, has_derivative or terms.pointwise.has(*far))
        if has_derivative:
            return terms.linear, terms.pointwise
        pointwise = terms.pointwise
        for factor, matrix in terms.linear.items():
            pointwise = pointwise + factor * matrix * self.z
        return {}, pointwise

    def _with_means_at_points(self, terms: Sorted) -> Sorted:
        """Return a noise's terms with the linear ones at the points, if their only operator is the mean."""
        steady = self._steady(terms)
        others = [term for symbol in steady for term in multiplied_out(symbol) if not mean_factor(term)]
        if sp.Tuple(*others).has(*WAVENUMBERS) or not steady.has(*WAVENUMBERS):
            return terms
        mean = mean_symbol(self.structure.jet.dimension)
        constant = _constant(steady)
        of_means = (steady - constant).applyfunc(on_constants)
        pointwise = terms.pointwise + constant * self.z
        for (row, column), coefficient in of_means.todok().items():
            pointwise[row] += coefficient * self._sorter.applied(mean, self.z[column])
        return Sorted({factor: A for factor, A in terms.linear.items() if factor != 1}, pointwise)

    def _check_noise_with_modes(self, k: int, has_operator: bool) -> None:
        """Refuse a noise that varies in space and is not pointwise, since it would couple the modes."""
        structure = self.structure
        noise = structure.noises[k]
        although = f"although {noise.name} varies in space"
        if has_operator:
            self._refuse_first(k + 1, f"is not pointwise, {although}")
        for i, L in enumerate(noise.part.L):
            if not L.is_zero_matrix:
                term = to_user(structure, L.dot(structure.jet.slopes(i))) * noise.differential
                raise Unsplittable(f"The term {term} holds a derivative, {although}")
        for J, column in noise.part.fluxes:
            flux = to_user(structure, next(flux for flux in column if flux != 0))
            term = sp.Derivative(flux * noise.differential, *(structure.coords[i] for i in J))
            reason = f"The term {term} is a derivative, {although}"
            if not flux.has(*structure.coords):
                reason += (
                    ". It would take that term as a filtered noise, such as multiplier(lambda k: I*k)(dW)"
                )
            raise Unsplittable(reason)

    def _check_drivers(self, drift: sp.Matrix, drivers: list[Driver]) -> None:
        """Refuse a term such as c(t) uₓₓ in a wave, which by itself would limit the step as in leapfrog."""
        for driver, other in product(drivers, [drift, *(driver.matrix for driver in drivers)]):
            if not matrices_commute(driver.matrix, other):
                reason = "depends on time, and does not commute with the other linear terms"
                self._refuse_first(0, reason, driver.factor)

    def _check_restrictions(self) -> None:
        """Refuse a constraint on μ, or a jump that moves, since each flow alone would break it."""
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
        """Refuse a part by its first term that holds an operator, and the factor if one is given."""
        terms = list(self._operator_terms(part))
        with_factor = [(row, term) for row, term in terms if factor is not None and term.has(factor)]
        row, term = (with_factor or terms)[0]
        self._sorter.refuse(term, row, part, reason)

    def _refuse_nonlocal_term(self, z: sp.Symbol, term: sp.Expr) -> NoReturn:
        noises = rates(self.structure)
        part = next((k + 1 for k, rate in enumerate(noises) if term.has(rate)), 0)
        term = term.xreplace(dict.fromkeys(noises, sp.S.One))
        reason = "is neither linear nor pointwise, and has no flow in closed form"
        self._sorter.refuse(term, list(self.z).index(z), part, reason)


@dataclass
class _SortedNoises:
    drivers: list[Driver]  # the linear terms
    pointwise: sp.Matrix  # the other terms, each times its noise's ΔW/Δt
    additive: sp.Matrix  # those of the pointwise terms whose noise holds no field
    mixed: bool = False


def _constant(matrix: sp.Matrix) -> sp.Matrix:
    """Return the terms of a matrix A(k) that hold no wavenumber."""
    return matrix.applyfunc(lambda symbol: symbol.as_independent(*WAVENUMBERS, as_Add=True)[0])


def _carries_waves(derivatives: sp.Matrix, group: list[int]) -> bool:
    """Return whether derivatives couple a field of the group to another, unless both also diffuse."""
    for a, b in product(group, range(derivatives.rows)):
        coupled = derivatives[a, b] != 0 or derivatives[b, a] != 0
        if coupled and (derivatives[a, a] == 0 or derivatives[b, b] == 0):
            return True
    return False


def _is_profiled(rate: sp.Expr, z: sp.Symbol) -> int:
    """Return 1 if the pointwise rate of z has a term that is z times a function of x and t, and else 0."""
    return int(any(term.as_independent(*places(term), as_Add=False)[1] == z for term in multiplied_out(rate)))
