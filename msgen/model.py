"""A stochastic action, and everything that is derived from it."""

import os
from collections.abc import Iterable, Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import sympy as sp

from msgen.algebra.modes import sums_of_formulas
from msgen.errors import InputError, ProofWarning, warn
from msgen.symbolic import translate
from msgen.symbolic.arguments import as_expression
from msgen.symbolic.derive import derive_given
from msgen.symbolic.structure import Forms, Structure
from msgen.symbolic.translate import density_form, to_user

if TYPE_CHECKING:  # the proofs load when they are first asked for
    from msgen.laws.results import Law, Laws, Verification
    from msgen.laws.search import Tracked
    from msgen.runtime.plan import Densities
    from msgen.symbolic.poisson.clebsch import Clebsch
    from msgen.symbolic.poisson.search import LiePoisson


class Model:
    """The multisymplectic system  M dz + Kⁱ z_{,i} dt + K̃ⁱₖ z_{,i} ∘ dWₖ = ∇H dt + ∇H̃ₖ ∘ dWₖ  of an action.

    action: an expression that is linear in d(field), dt and the noises' differentials.
    fields: the unknowns, real or complex.
    parameters: the default value of every other symbol in the action.
    densities: names and densities, whose integrals runs track beside those of the laws that are found.
    forces: terms that no action gives, such as {u: -gamma * d(u)}. Each joins the variation by its field.

    Every matrix is in the user's own symbols. Index i is a space direction, and k a noise.

    Example:
        >>> (u,) = msgen.fields("u")
        >>> c = sp.Symbol("c", positive=True)
        >>> lagrangian = (u.diff(t) ** 2 - c**2 * u.diff(x) ** 2) / 2
        >>> model = msgen.Model(lagrangian * dt + u * dW, [u], {c: 1}, name="string")
        >>> model.fields
        (u(t, x), u_t(t, x), u_x(t, x))
    """

    def __init__(
        self,
        action: sp.Expr,
        fields: Iterable[sp.Expr],
        parameters: Mapping[sp.Symbol, Any] | None = None,
        name: str = "model",
        *,
        densities: Mapping[str, sp.Expr] | None = None,
        forces: Mapping[sp.Expr, sp.Expr] | None = None,
    ) -> None:
        # A model has two forms: see symbolic/structure.py. `_structure` is the multisymplectic one. For an
        # action that the user wrote, it is the evolution form too.
        action = as_expression(action, "The action")
        self._structure = derive_given(action, fields, parameters, _name(name), forces)
        self._evolution = self._structure
        self._given_densities = densities
        self._named = self._checked(densities)

    @classmethod
    def from_equations(
        cls,
        equations: sp.Eq | sp.Expr | Iterable[sp.Eq | sp.Expr],
        fields: Iterable[sp.Expr],
        parameters: Mapping[sp.Symbol, Any] | None = None,
        ito: bool = False,
        name: str = "model",
        *,
        densities: Mapping[str, sp.Expr] | None = None,
    ) -> "Model":
        """Return the model of equations such as Eq(d(u), F*dt + G*dW), with Itô's noise if `ito` is true.

        Whatever is variational goes into `action`, and the rest into `forces`. It is proved that these give
        back the equations. Those with a Lie–Poisson bracket, as of fluids and spins, get a Clebsch action.

        Example:
            >>> (u,) = msgen.fields("u")
            >>> equation = sp.Eq(d(u), -(u.diff(x, 3) + u / 10) * dt + dW)
            >>> msgen.Model.from_equations([equation], [u]).forces
            {u(t, x): -dt*u(t, x)/10}
        """
        from msgen.symbolic.inverse.search import from_equations

        return cls._of_forms(from_equations(equations, fields, parameters, ito, _name(name)), densities)

    @classmethod
    def _of_forms(cls, forms: Forms, densities: Mapping[str, sp.Expr] | None) -> "Model":
        """Return the model whose two forms have been found already."""
        self = cls.__new__(cls)  # __init__ would derive them from an action
        self._structure = forms.multisymplectic
        self._evolution = forms.evolution
        self._given_densities = densities
        self._named = self._checked(densities)
        return self

    @cached_property
    def _sums_left_to_runs(self) -> set[str]:
        """The tables that stand for Itô's long sums over modes, if those could be written out instead.

        That is not tried for a noise with components, filters or slopes in a force, whose sums are too many.
        """
        structure = self._structure
        if structure.origin.found is None or len(structure.noises) > len(structure.independent):
            return set()
        forces = (force for _, force in structure.origin.forces)
        return sums_of_formulas(sp.Tuple(structure.origin.action, *forces))

    @cached_property
    def _in_formulas(self) -> "Model":
        """The same model with those sums written out, as a certificate and a written solver need them."""
        from msgen.symbolic.inverse.search import from_equations

        typed = self._structure.origin.found
        if typed is None or not self._sums_left_to_runs:
            return self
        fields = [field.user for field in self._structure.fields if not field.lifted]
        forms = from_equations(
            typed.equations, fields, self.parameters, typed.ito, self.name, writes_sums_out=True
        )
        return Model._of_forms(forms, self._given_densities)

    @cached_property
    def _lie_poisson(self) -> "LiePoisson | None":
        """The bracket of typed equations, if it gives more of them than the action of `_structure` does."""
        from msgen.symbolic.poisson.search import lie_poisson

        return lie_poisson(self._structure)

    @cached_property
    def _clebsch(self) -> "Clebsch | None":
        """The action of that bracket. A flow winds its labels up, so it serves only the proofs."""
        from msgen.symbolic.poisson.clebsch import clebsch

        typed = self._structure.origin.found
        if typed is None or self._lie_poisson is None:
            return None
        return clebsch(self._lie_poisson, typed, self.name)

    @property
    def _variational(self) -> Structure:
        """The multisymplectic form that users see: that of the Clebsch action, if there is one."""
        return self._structure if self._clebsch is None else self._clebsch.structure

    def __repr__(self) -> str:
        noises = ", ".join(noise.name for noise in self._structure.independent) or "none"
        return f"<Model {self.name}: fields {', '.join(self._variational.names)}; noises {noises}>"

    def _repr_markdown_(self) -> str:
        from msgen.report.derivation import notebook

        return notebook(self._structure, self._clebsch)

    @property
    def name(self) -> str:
        """The name that results, reports and written solvers bear."""
        return self._structure.name

    @property
    def action(self) -> sp.Expr:
        """The action as it was given, or as it was found from the equations."""
        return self._variational.origin.action

    @property
    def forces(self) -> dict[sp.Expr, sp.Expr]:
        """The terms that no action gives, by field. Empty if there are none."""
        origin = self._variational.origin
        return dict(origin.forces if origin.found is None else origin.found.forces)

    @property
    def fields(self) -> tuple[sp.Expr, ...]:
        """z: the fields in the order given, a complex one as its re and im, and then those of the lift."""
        return self._variational.z

    @property
    def coords(self) -> tuple[sp.Symbol, ...]:
        """The coordinates in space, in the order that indexes `K`."""
        return self._structure.coords

    @property
    def noises(self) -> tuple[sp.Symbol, ...]:
        """The differentials of the noises, in natural order of name, and then their further components."""
        return tuple(noise.differential for noise in self._structure.action_noises)

    @property
    def parameters(self) -> dict[sp.Symbol, sp.Expr]:
        """Each parameter's symbol, with its default value."""
        return {p.user: p.default for p in self._structure.parameters if not p.of_grid}

    @property
    def lift(self) -> dict[sp.Expr, sp.Expr]:
        """The fields added to make the action first order, each with its value in the given ones."""
        return {f.user: f.definition for f in self._variational.fields if f.definition is not None}

    @property
    def first_order_action(self) -> sp.Expr:
        """The real action in `fields` that the matrices belong to."""
        return translate.first_order_action(self._variational)

    @property
    def M(self) -> sp.ImmutableMatrix:
        """The skew matrix of dz. If the action holds L·dz, its entry (α, β) is ∂L_β/∂zᵅ − ∂L_α/∂zᵝ."""
        return to_user(self._variational, self._variational.M)

    @property
    def K(self) -> tuple[sp.ImmutableMatrix, ...]:
        """K[i] is the skew matrix Kⁱ, which multiplies z_{,i} dt."""
        return tuple(to_user(self._variational, K) for K in self._variational.drift.K)

    @property
    def K_tilde(self) -> tuple[tuple[sp.ImmutableMatrix, ...], ...]:
        """K_tilde[k][i] is the skew matrix K̃ⁱₖ, which multiplies z_{,i} ∘ dWₖ."""
        return tuple(
            tuple(to_user(self._variational, K) for K in n.part.K) for n in self._variational.action_noises
        )

    @property
    def H(self) -> sp.Expr:
        """The Hamiltonian density of the part in dt."""
        return to_user(self._variational, self._variational.drift.H)

    @property
    def grad_H(self) -> sp.ImmutableMatrix:
        """The gradient of `H` by `fields`."""
        return translate.gradient(self._variational, self._variational.drift)

    @property
    def hess_H(self) -> sp.ImmutableMatrix:
        """The Hessian of `H` by `fields`."""
        return translate.hessian(self._variational, self._variational.drift)

    @property
    def H_tilde(self) -> tuple[sp.Expr, ...]:
        """H_tilde[k] is the Hamiltonian density that multiplies dWₖ."""
        return tuple(to_user(self._variational, noise.part.H) for noise in self._variational.action_noises)

    @property
    def grad_H_tilde(self) -> tuple[sp.ImmutableMatrix, ...]:
        """The gradient of each of `H_tilde`."""
        return tuple(
            translate.gradient(self._variational, noise.part) for noise in self._variational.action_noises
        )

    @property
    def hess_H_tilde(self) -> tuple[sp.ImmutableMatrix, ...]:
        """The Hessian of each of `H_tilde`."""
        return tuple(
            translate.hessian(self._variational, noise.part) for noise in self._variational.action_noises
        )

    @property
    def equations(self) -> list[sp.Eq]:
        """One for each of `fields`, written with d, dt and the noises."""
        return translate.equations(self._variational)

    @property
    def constraints(self) -> list[sp.Eq]:
        """One for each null vector of M, without its factor dt or dW."""
        return translate.constraints(self._variational)

    def verify(
        self,
        equations: Iterable[sp.Eq | sp.Expr] | None = None,
        *,
        certificate: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
    ) -> "Verification":
        """Prove the 1-form and 2-form laws, on the derived or the given equations. The report has `.ok`.

        certificate: a file for a script in plain SymPy that checks the derivation and the laws without msgen.

        Example:
            >>> model = msgen.load("nls_transport").model
            >>> report = model.verify()
            >>> report.ok, report["2-form law"].residual
            (True, 0)
        """
        from msgen.laws.verify import verify, verify_clebsch

        if certificate is not None:
            if equations is not None:
                raise InputError("A certificate is for the model's own equations. Leave out `equations`.")
            self._in_formulas._write_certificate(certificate, overwrite)
        if self._clebsch is not None:
            return verify_clebsch(self._clebsch, self._structure, equations)
        return verify(self._structure, equations)

    def _write_certificate(self, path: str | os.PathLike[str], overwrite: bool) -> None:
        from msgen.laws.certificate.script import certificate
        from msgen.runtime.files import write_bytes

        if not isinstance(path, str | os.PathLike):
            raise InputError(
                f'`certificate` must be the path of a file, such as "check.py", but got {path!r}.'
            )
        laws = self.conservation_laws()
        text, omitted = certificate(self._variational, laws | laws.destroyed, self._clebsch)
        write_bytes(Path(path).expanduser(), text.encode(), overwrite)
        if omitted:
            message = f"The certificate cannot check {', '.join(omitted)}: no identity was found."
            warn(ProofWarning, message)

    def conserves(self, density: sp.Expr) -> "Law":
        """Decide whether all solutions conserve the density. The answer is truthy only if that is proved.

        Example:
            >>> (u,) = msgen.fields("u")
            >>> kdv = d(u) + (6 * u * u.diff(x) + u.diff(x, 3)) * dt
            >>> model = msgen.Model.from_equations([kdv], [u])
            >>> model.conserves(u**2).status, model.conserves(u**3).status
            ('proved', 'refuted')
        """
        from msgen.laws.density import conserves

        return conserves(self._evolution, density)

    def mean_rate(self, density: sp.Expr) -> sp.Expr:
        """Return a density r with d/dt E∫density = E∫r, where E is the mean over the noise.

        It is the drift in Itô's formula, summed over the modes and without divergences. So it holds on a
        periodic domain, and between ends through which nothing flows. A run can take it as an observable.

        Example:
            >>> (u,) = msgen.fields("u")
            >>> kdv = d(u) + (6 * u * u.diff(x) + u.diff(x, 3)) * dt
            >>> msgen.Model.from_equations([kdv - 3 * dW], [u]).mean_rate(u**2)
            9
        """
        from msgen.laws.trace import mean_rate

        return mean_rate(self._evolution, density)

    def noether(self, generator: Mapping[sp.Expr, sp.Expr]) -> "Law":
        """Return the conservation law of the symmetry {field: Q}, or the term that breaks the symmetry.

        Example:
            >>> model = msgen.load("nls_transport").model
            >>> p, q, v, w = model.fields
            >>> model.noether({p: -q, q: p}).density
            p(t, x)**2/2 + q(t, x)**2/2
        """
        from msgen.laws.noether import noether

        return noether(self._evolution, generator)

    def conservation_laws(self, order: int | None = None, degree: int | None = None) -> "Laws":
        """Return the laws that a search finds, by name. `.destroyed` has those that a noise or force breaks.

        order: also find every law whose density is a polynomial in the fields and their derivatives up to
            this order.
        degree: the highest degree of those polynomials. The default is 4.

        Example:
            >>> laws = msgen.load("nls_dispersion").model.conservation_laws()
            >>> list(laws), list(laws.destroyed)
            (['mass', 'momentum', 'boost'], ['energy'])
        """
        from msgen.laws.search import conservation_laws

        return conservation_laws(self._evolution, self._named, order, degree, self._lie_poisson)

    def _run_densities(self) -> "Densities":
        """Return all that a run needs to know of the tracked densities, on the jet of the evolution form."""
        from msgen.runtime.plan import Densities

        return Densities(
            form=self._evolution,
            observables={},
            tracked=self._densities(),
            former=self._former_densities(),
            conserved=self._conserved(),
            caveats=self._tracked.caveats,
            named=self._named.keys(),
        )

    def _densities(self) -> dict[str, sp.Expr]:
        """Return the densities whose integrals runs track, on the jet of the evolution form."""
        return dict(self._tracked.densities)

    def _conserved(self) -> dict[str, Any]:
        """Return the fluxes of each tracked density that is proved to be conserved."""
        return self._tracked.conserved

    def _needs_dealiasing(self) -> list[str]:
        """Return the proved quadratic invariants that Fourier(dealias=True) keeps and Fourier() does not."""
        from msgen.schemes.fourier.invariants import needs_dealiasing

        densities = self._densities()
        return needs_dealiasing(self._evolution, {name: densities[name] for name in self._conserved()})

    def _former_densities(self) -> dict[str, sp.Expr]:
        """Return the tracked densities as old stores name and scale them: see runtime/compat.py."""
        return self._tracked.former

    @cached_property
    def _tracked(self) -> "Tracked":
        from msgen.laws.search import tracked_laws

        return tracked_laws(self._evolution, self._named, self._lie_poisson)

    def _checked(self, densities: Mapping[str, sp.Expr] | None) -> dict[str, sp.Expr]:
        """Return the densities that the user named, on the jet of the evolution form, or refuse them."""
        densities = {} if densities is None else densities
        if not isinstance(densities, Mapping) or not all(isinstance(key, str) and key for key in densities):
            raise InputError(f"`densities` must be like {{'mass': u**2}}, but got {densities!r}.")
        named = {}
        for name, density in densities.items():
            try:
                named[name] = density_form(self._evolution, density)
            except InputError as error:
                raise InputError(f"The density {name!r} cannot be used. {error}") from error
        return named


def _name(name: str) -> str:
    if not isinstance(name, str) or not name:
        raise InputError(f'`name` must be text such as "nls", but got {name!r}.')
    return name
