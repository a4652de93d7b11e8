"""Ground states: which energy a model has, and which densities a user means to fix."""

from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

import sympy as sp

from msgen.algebra.calculus import fields_in
from msgen.errors import InputError
from msgen.model import Model
from msgen.runtime.problem import Dirichlet, Problem
from msgen.schemes.analysis.constraints import complete
from msgen.schemes.fourier.scheme import Fourier
from msgen.schemes.no_space import NoSpace
from msgen.schemes.scheme import SpaceScheme
from msgen.schemes.tableau import Gauss
from msgen.symbolic.structure import Structure
from msgen.symbolic.translate import real_form

if TYPE_CHECKING:
    import xarray as xr


def ground_state(
    model: Model,
    problem: Problem,
    fixed: Mapping[Any, Any] | None = None,
    *,
    space: SpaceScheme | None = None,
    tolerance: float | None = None,
) -> "xr.Dataset":
    """Return the state of least energy that a descent from `problem.initial` reaches.

    The energy is the model's Hamiltonian at `t_start`, without noise and damping. The result has the fields
    at the points, `energy`, `chemical_potential` and `residual`, and can be another problem's `initial`.

    fixed: the values of integrals, each under the name of a law or of a density, or under a density itself.
    space: Fourier() or Gauss(s). The default is Fourier(), unless the ends or a radial weight need cells.
    tolerance: the residual at which to stop. The default reaches round-off.

    Example:
        >>> model = msgen.load("gross_pitaevskii").model
        >>> problem = msgen.Problem({x: (-16, 16)}, 256, {"psi": sp.exp(-(x**2))}, parameters={"g": 400})
        >>> state = msgen.ground_state(model, problem, fixed={"mass": 1})
        >>> round(float(state["chemical_potential"]), 5)
        35.57746
    """
    from msgen.runtime.ground.search import find

    if not isinstance(model, Model) or not isinstance(problem, Problem):
        raise InputError(
            f"ground_state needs a msgen.Model and a msgen.Problem, but got {model!r} and a "
            f"{type(problem).__name__}. For a model file, use load(...).model and load(...).problem."
        )
    if not model.coords and space is not None:
        raise InputError("The model's fields depend on t alone, so it has no grid. Leave out `space`.")
    if tolerance is not None and not (isinstance(tolerance, Real) and tolerance > 0):
        raise InputError(f"tolerance must be a positive number, or left out, but got {tolerance!r}.")
    fixed = {} if fixed is None else fixed
    if not isinstance(fixed, Mapping):
        raise InputError(f"`fixed` must be a dict, such as {{'mass': 1}}, but got {fixed!r}.")
    integrals = {str(key): (_fixed_density(model, key), value) for key, value in fixed.items()}
    form = model._evolution
    space = _default_space(form, problem) if space is None else _checked_space(form, space)
    energy = _energy(model)
    if not space.is_fourier and form is not model._structure:
        from msgen.symbolic.conversion import transferred

        energy = transferred(energy, form, model._structure)
        integrals = {k: (transferred(e, form, model._structure), v) for k, (e, v) in integrals.items()}
        form = model._structure
    return find(form, space, problem, energy, integrals, float(tolerance or 0))


def _energy(model: Model) -> sp.Expr:
    """Return the density of the Hamiltonian, on the jet of the evolution form.

    An action L⁰·dz + (Lⁱ·z_{,i} − H) dt has H − Lⁱ·z_{,i}, even if that depends on time. Where the action is
    in invented fields, or may hold only a part of the typed equations, the law of energy stands in.
    """
    form = model._evolution
    is_partial = form.origin.found is not None and any(form.drift.applied) and form.damping is None
    is_own = form is model._structure and not is_partial
    if is_own and not complete(form, frozenset(), form.auxiliary).restrictions:
        slopes = sum(L.dot(form.jet.slopes(i)) for i, L in enumerate(form.drift.L))
        return form.drift.H - slopes
    energy = _law(model, "energy")
    if energy is None:
        raise InputError(
            f"No energy was found for {model.name}, whose equations may have no Hamiltonian. Name the "
            "density to minimise, such as a free energy, with densities={'energy': ...} in the model."
        )
    return energy


def _law(model: Model, name: str) -> sp.Expr | None:
    """Return the density of this name, even if a noise or a force destroys its law."""
    if name in model._named:
        return model._named[name]
    if name in model._densities():
        return model._densities()[name]
    laws = model.conservation_laws()
    law = (laws | laws.destroyed).get(name)
    return None if law is None else real_form(model._evolution, law.density)


def _fixed_density(model: Model, key: Any) -> sp.Expr:
    """Return the density that a key of `fixed` stands for."""
    if isinstance(key, str):
        density = _law(model, key)
        if density is None:
            laws = model.conservation_laws()
            raise InputError(
                f"`fixed` names {key!r}, but the model's laws are "
                f"{', '.join(laws | laws.destroyed) or 'none'}. Use one of them, or give the density "
                "itself, as in fixed={Abs(psi)**2: 1}."
            )
        return density
    try:
        density = real_form(model._evolution, key)
    except InputError as error:
        raise InputError(f"The fixed density {key} cannot be used. {error}") from error
    if not fields_in(density):
        raise InputError(f"The fixed density {key} holds no field. Give one such as Abs(psi)**2.")
    return density


def _default_space(form: Structure, problem: Problem) -> SpaceScheme:
    """Return Fourier(), or the cells of `generate` for a weight and for ends that are no mirrors."""
    if not form.coords:
        return NoSpace()
    if form.jet.dimension > 1 or form.nonlocal_:
        return Fourier()
    conditions = problem.boundary.values.values() if isinstance(problem.boundary, Dirichlet) else ()
    if form.M.has(*form.jet.x) or not all(map(_is_mirror, conditions)):
        return Gauss(1)
    return Fourier()


def _is_mirror(value: Any) -> bool:
    """Tell whether the value of a boundary condition is 0 on both sides."""
    if isinstance(value, Mapping):
        value = tuple(value.values())
    if isinstance(value, tuple | list):
        return all(map(_is_mirror, value))
    return bool(value == 0) or getattr(value, "is_zero", None) is True


def _checked_space(form: Structure, space: Any) -> SpaceScheme:
    """Refuse a scheme in space whose stationary states are not the minima of an energy on its points."""
    if isinstance(space, Fourier) and not space.dealias:
        return space
    is_gauss = isinstance(space, SpaceScheme) and not space.is_fourier and space == Gauss(len(space.c))  # type: ignore[attr-defined]
    if not is_gauss or form.jet.dimension > 1:
        raise InputError(
            f"`space` must be Fourier(), or Gauss(s) in one dimension, but got {space!r}. The state that "
            "either gives can start a run with any scheme."
        )
    return space
