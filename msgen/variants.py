"""Which equations are stepped, for a model with given schemes on a given problem.

As a rule, cells step the multisymplectic form and a Fourier grid steps the evolution form. These are all the
exceptions, each of which is a *variant* of the model and its kernel:

| When | What is stepped |
|---|---|
| M holds a weight, on a Fourier grid | The same equations, derived without the weight |
| A parameter's value removes a highest derivative, on cells | The model with that value written into it |
| The action's form cannot take the ends or the parameters | The user's own fields, on cells |
| An integrand is odd about walls | The same equations, with the integrand set to 0 on the walls |
| The midpoint rule would fill damped modes too slowly, on cells | White noise as a kick before the step |
| A solver is written, or a store was begun without tables for Itô's sums | Those sums as formulas |

The first is known once the schemes are. The last depends on the use, and the others on the problem.
"""

from collections.abc import Callable, Hashable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import sympy as sp

from msgen.algebra.means import has_mean
from msgen.codegen.kernel import Kernel
from msgen.errors import InputError
from msgen.model import Model
from msgen.runtime import compat
from msgen.runtime.problem import Dirichlet, Problem
from msgen.schemes.cells.nodal import obstacle
from msgen.schemes.cells.own_form import first_order_form
from msgen.schemes.fourier.variances import KICK_FIRST, Variances, may_kick_first
from msgen.schemes.scheme import SpaceScheme, TimeScheme
from msgen.schemes.tableau import Gauss, Tableau
from msgen.symbolic.integrals import as_typed, with_weighted_integrands
from msgen.symbolic.structure import Structure
from msgen.symbolic.translate import to_user


class Variant(NamedTuple):
    """A model, and the kernel that steps one of its forms."""

    model: Model
    kernel: Kernel


def for_schemes(model: Model, space: SpaceScheme, time: TimeScheme, noise: Tableau | None) -> Variant:
    """Return what these schemes step, unless a problem calls for something else."""
    if not space.is_fourier:
        return Variant(model, Kernel(model._structure, space, time, noise))
    if model._structure.M.has(*model._structure.jet.x):
        model = _without_weight(model, time)
    return Variant(model, Kernel(model._evolution, space, time, noise))


class Variants:
    """Chooses the variant for each problem, and generates each only once."""

    def __init__(self, usual: Variant) -> None:
        self._usual = usual
        self._generated: dict[Hashable, Variant] = {}

    def for_problem(self, problem: Problem, stored: Mapping[str, Any] | None = None) -> Variant:
        """Return the variant that runs a problem. `stored` has the settings of a store that is resumed."""
        if stored is not None and compat.wrote_sums_out(stored, self._usual.model._sums_left_to_runs):
            return self._in_formulas.for_problem(problem, stored)
        variant = self.taking(problem)
        if stored is not None and compat.has_one_tableau(stored):
            return variant
        return self._kicking_first(variant, problem) or variant

    @property
    def written(self) -> Variant:
        """The variant whose source is written. It needs no tables beyond those that the user typed."""
        return self._in_formulas._usual

    @cached_property
    def _in_formulas(self) -> "Variants":
        model, kernel = self._usual
        if not model._sums_left_to_runs:
            return self
        return Variants(for_schemes(model._in_formulas, kernel.space, kernel.time, kernel.noise))

    def taking(self, problem: Problem) -> Variant:
        """Return the variant whose equations take the problem's ends and parameters."""
        from msgen.runtime.inputs.form import own_form_for, values_that_lower_order

        variant = self._usual
        if variant.kernel.space.is_fourier:
            return self._between_walls(variant, problem)
        values = values_that_lower_order(variant.kernel, variant.model._evolution, problem)
        if values:
            variant = self._of_lower_order(variant, values)
        own_form = own_form_for(variant.kernel, variant.model._evolution, problem)
        if own_form is None:
            return variant
        return self._stepping(variant, own_form, variant.kernel.noise)

    def _between_walls(self, variant: Variant, problem: Problem) -> Variant:
        """Return the variant that can take the integral of a sine series, if the problem needs that.

        The reflection of an integrand that is 0 on the walls may be even, whatever the parity of its fields.
        """
        from msgen.runtime.inputs.grid import make_grid
        from msgen.runtime.inputs.scope import Scope

        kernel = variant.kernel
        has_means = any(has_mean(part.terms) for part in kernel.structure.parts)
        if not (has_means and isinstance(problem.boundary, Dirichlet)) or _takes(kernel, problem):
            return variant
        grid = make_grid(Scope(kernel.structure, problem), kernel.space, problem)
        sides = zip(kernel.structure.coords, grid.domain, grid.walls, strict=True)
        inside = sp.Mul(*(_indicator(x, *ends) for x, ends, has_walls in sides if has_walls))

        def generate() -> Variant:
            model = variant.model
            densities = _as_typed(model, model._densities())
            changed = _retyped(model, lambda e: with_weighted_integrands(e, inside), {}, densities)
            return for_schemes(changed, kernel.space, kernel.time, kernel.noise)

        other = self._once((variant.model, inside), generate)
        return other if _takes(other.kernel, problem) else variant

    def _of_lower_order(self, variant: Variant, values: Mapping[sp.Symbol, sp.Expr]) -> Variant:
        def generate() -> Variant:
            kernel = variant.kernel
            return for_schemes(_with_values(variant.model, values), kernel.space, kernel.time, kernel.noise)

        return self._once((variant.model, frozenset(values.items())), generate)

    def _kicking_first(self, variant: Variant, problem: Problem) -> Variant | None:
        """Return the variant whose noise is a kick before the step, if the problem gains by that."""
        from msgen.runtime.setup import prepare

        kernel = variant.kernel
        evolution = variant.model._evolution
        if not isinstance(kernel.space, Tableau) or kernel.time != Gauss(1) or kernel.noise is not None:
            return None
        if not may_kick_first(evolution) or kernel.structure.M.has(*kernel.structure.jet.x):
            return None
        # A kick to a field would break its constraint with a potential, so the user's own fields are stepped.
        form = first_order_form(evolution)
        if form is None:
            return None

        inputs = prepare(kernel.structure, kernel.space, problem, {}).inputs
        if not Variances(kernel.structure, kernel.space, kernel.stages).gains_by_kicking_first(inputs):
            return None
        return self._stepping(variant, form, KICK_FIRST)

    def _stepping(self, variant: Variant, form: Structure, noise: Tableau | None) -> Variant:
        """Return the variant that steps this form of the same model, with this tableau for the noise."""

        def generate() -> Variant:
            return Variant(variant.model, Kernel(form, variant.kernel.space, variant.kernel.time, noise))

        return self._once((variant.model, form, noise), generate)

    def _once(self, key: Hashable, generate: Callable[[], Variant]) -> Variant:
        if key not in self._generated:
            self._generated[key] = generate()
        return self._generated[key]


def _without_weight(model: Model, time: TimeScheme) -> Model:
    """Return the model of the same typed equations with a constant M, or refuse it.

    A weight such as the r of a radial Laplacian is left out, so that ψᵣ/r becomes a force. The densities that
    the model tracks are still tracked.
    """
    from msgen.symbolic.inverse.search import from_equations

    refusal = "M depends on x, as with a radial weight, which Fourier() cannot keep symplectic."
    if obstacle(model._structure) is None:
        schemes = "space=Gauss(s) and time=Gauss(r)" if time.needs_fourier else "space=Gauss(s)"
        refusal = f"{refusal} Use {schemes}, which can."
    typed = model._structure.origin.found
    if typed is None:
        raise InputError(
            f"{refusal} For Fourier(), give the equations of this action to Model.from_equations. The "
            "weight is then left out, and a term such as psi.diff(x)/x becomes a force."
        )
    try:
        forms = from_equations(
            typed.equations, _given_fields(model), model.parameters, typed.ito, model.name, weighted=False
        )
    except InputError as error:
        raise InputError(f"{refusal} For Fourier(), solve each equation for its d(field).") from error
    return Model._of_forms(forms, _as_typed(model, model._densities()))


def _with_values(model: Model, values: Mapping[sp.Symbol, sp.Expr]) -> Model:
    """Return the model as if these values had been typed. The parameters remain, for a problem's data."""
    return _retyped(model, lambda e: e.xreplace(values), values, _as_typed(model, model._named))


def _retyped(
    model: Model,
    changed: Callable[[sp.Expr], sp.Expr],
    values: Mapping[sp.Symbol, sp.Expr],
    densities: dict[str, sp.Expr],
) -> Model:
    """Return the model with a change to all that was typed, and with new values of some parameters."""
    fields = _given_fields(model)
    parameters = {**model.parameters, **values}
    typed = model._structure.origin.found
    if typed is not None:
        sides = [changed(side) for side in typed.equations]
        return Model.from_equations(sides, fields, parameters, typed.ito, model.name, densities=densities)
    action = changed(model.action)
    forces = {field: changed(force) for field, force in model.forces.items()}
    return Model(action, fields, parameters, model.name, densities=densities, forces=forces)


def _takes(kernel: Kernel, problem: Problem) -> bool:
    from msgen.runtime.setup import prepare

    try:
        prepare(kernel.structure, kernel.space, problem, {})
    except InputError:
        return False
    return True


def _indicator(x: sp.Symbol, low: float, high: float) -> sp.Expr:
    """Return the function that is 0 on two walls, and 1 at all points of any grid between them."""
    margin = 1e-10 * (high - low)
    return sp.Heaviside(x - (low + margin)) * sp.Heaviside(high - margin - x)


def _given_fields(model: Model) -> list[sp.Expr]:
    return [field.user for field in model._structure.fields if not field.lifted]


def _as_typed(model: Model, densities: Mapping[str, sp.Expr]) -> dict[str, sp.Expr]:
    """Return densities on the jet of the evolution form as a user would type them."""
    lift = {field.user: field.definition for field in model._structure.fields if field.definition is not None}
    typed = {}
    for name, density in densities.items():
        written = to_user(model._evolution, density).subs(lift).doit()
        typed[name] = as_typed(written, model._evolution.coords)
    return typed
