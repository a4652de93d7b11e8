"""A model's equations as plain data. The proofs, the schemes and the runtime start from it.

A Structure is a system of first order in time, in which d(part) is dt or one dW:

    M dz + Σ_parts (Kⁱ z_{,i} − force − Σ_J D_J flux_J) d(part) = 0.

A model has two forms, and each is a Structure.

- The *multisymplectic form* is the variation of the action  L0·dz + Σ_parts (Lⁱ·z_{,i} − H) d(part). It has
  whatever fields the action needs, and no fluxes but those of a conserved noise that is a force. It serves
  the 1-form and 2-form laws, Noether's theorem, and collocation on cells.
- The *evolution form* is in the user's own fields. It serves the laws of densities and the Fourier schemes.

If the action needs nothing but the user's fields and their derivatives, one Structure is both forms.
Otherwise the evolution form comes from the equations as they were typed: see inverse/evolution.py. It then
has no action, so its L0, L, H and K are zero.

Everything is real and written in the symbols of the Jet and the symbols of the Parameters. The entries of z
are the *components*: a real field has one, and a complex field two. The *lift* (lift.py) adds fields such as
p = uₓ, until the action is linear in all derivatives. A `force` here is a whole right side, such as ∇H. What
a user calls a force, a term that no action gives, is `applied`.
"""

from dataclasses import dataclass
from functools import cached_property

import sympy as sp

from msgen.algebra.jet import Jet
from msgen.algebra.operators import Multiplier
from msgen.symbolic.integrals import is_uniform

Directions = tuple[int, ...]  # of a derivative D_J, in ascending order


@dataclass(frozen=True)
class Parameter:
    """A constant of the equations, to which each run may give another value."""

    name: str  # distinct among the parameters, but any text: never print it as code
    symbol: sp.Symbol  # ours, and real
    user: sp.Symbol
    default: sp.Expr
    of_grid: bool = False  # whether a run takes its value from the grid, as for the volume. No user sets it.
    summand: sp.Expr | None = None  # if that value is Σₖ summand(k)/V over the grid's waves: see grid_sums.py


@dataclass(frozen=True)
class Field:
    """A field as results and initial data know it: one of the user's own, or one that the lift added."""

    name: str  # distinct among the fields, but any text: never print it as code
    user: sp.Expr  # such as psi(t, x)
    components: tuple[int, ...]  # its place in z: one index, or the real and the imaginary part
    lifted: bool = False  # added by the lift, so not saved in results
    definition: sp.Expr | None = None  # of a lifted field, in the user's symbols, such as u(t, x).diff(t)
    hidden: bool = False  # a lifted field without a definition: a potential, its multiplier, or a partner
    # What an abbreviation of the evolution form stands for, in the jet's symbols. It is shown as that.
    abbreviates: sp.Expr | None = None


@dataclass(frozen=True)
class Part:
    """The coefficient of dt, or of one dW, in the action and in the equations."""

    L: tuple[sp.ImmutableMatrix, ...]  # a column for each direction
    H: sp.Expr
    K: tuple[sp.ImmutableMatrix, ...]
    force: sp.ImmutableMatrix  # ∇H + ∂Lⁱ/∂xⁱ, and + ∂L0/∂t in the dt part; the derivatives are explicit ones
    applied: sp.ImmutableMatrix  # the share of `force` that no action gives, on top of those terms
    # Terms D_J(flux), each as J and a column. The modes of a noise multiply the flux inside the derivative.
    fluxes: tuple[tuple[Directions, sp.ImmutableMatrix], ...] = ()

    @cached_property
    def terms(self) -> sp.Tuple:
        """Every expression on the right side of the equations: the forces and the fluxes."""
        return sp.Tuple(*self.force, *(flux for _, column in self.fluxes for flux in column))

    @property
    def is_empty(self) -> bool:
        """Whether it adds nothing to the equations, as that of a noise of which only slopes appear."""
        return all(entry == 0 for entry in (*self.terms, *(entry for L in self.L for entry in L)))

    def xreplace(self, rule: dict[sp.Expr, sp.Expr]) -> "Part":
        """Return the part with the rule's replacements made in all of its expressions."""
        L = tuple(column.xreplace(rule) for column in self.L)
        K = tuple(matrix.xreplace(rule) for matrix in self.K)
        fluxes = tuple((J, column.xreplace(rule)) for J, column in self.fluxes)
        force = self.force.xreplace(rule)
        return Part(L, self.H.xreplace(rule), K, force, self.applied.xreplace(rule), fluxes)


@dataclass(frozen=True)
class Noise:
    """One dW of the action: an independent noise, or a further view of one, as views.py describes.

    With modes, dW stands for Σₖ σₖ(x) dWₖ. The part leaves σ out, so the equation of mode k is σₖ times
    the part's own, with Lⁱ ∂σₖ/∂xⁱ added to its force. Further views add their own terms to that equation.
    """

    name: str  # of the independent noise
    differential: sp.Symbol  # the user's dW
    part: Part
    # The σₖ, as functions of jet.x and of the parameters, with the slopes taken but not the filter. None
    # stands for one Brownian motion that is the same at all points, and the empty tuple for white noise.
    modes: tuple[sp.Expr, ...] | None
    label: str  # distinct among the views, such as Z_1_x. That of a scalar noise is its name.
    axes: tuple[sp.Symbol, ...]  # the coordinates in which any view of the noise varies
    view_of: int | None  # the number of the noise whose Brownian motions drive it, unless it is independent
    slopes: Directions
    filter: sp.Expr | None  # the symbol of a multiplier that acts on it
    solenoidal: bool  # whether it comes from vector modes that are all free of divergence

    @property
    def white(self) -> bool:
        return self.modes == ()

    @property
    def is_vector(self) -> bool:
        """Whether it is the first component of vector modes, which stands for them all."""
        return self.view_of is None and self.differential.component is not None

    def varies(self, coordinate: sp.Symbol) -> bool:
        return coordinate in self.axes

    @property
    def channels(self) -> int:
        """How many Brownian motions drive it. White noise has one for each point of a grid, and 0 here."""
        return 1 if self.modes is None else len(self.modes)


@dataclass(frozen=True)
class Found:
    """How an action and forces were found from equations, in the user's symbols."""

    equations: tuple[sp.Expr, ...]  # as they were given, each equal to zero
    ito: bool  # whether their noise was read as Itô's
    forces: tuple[tuple[sp.Expr, sp.Expr], ...]  # each after the given field whose equation it joins
    # Each real equation in Stratonovich form, and by how much the action and the forces miss it.
    recovered: tuple[tuple[sp.Eq, sp.Expr], ...]
    # The components u in whose equation (uₜ + f)ₓ + g = 0 a free constant of integration was taken to be 0.
    integrated: tuple[int, ...] = ()
    writes_sums_out: bool = False  # whether Itô's sums over modes are formulas, however long they are
    white: bool = False  # whether an Itô white noise kicks a field that multiplies it
    periodic: tuple[int, ...] = ()  # the directions that its correction takes to be periodic


@dataclass(frozen=True)
class Origin:
    """What the user wrote, and how it became a real first-order action, in the user's symbols."""

    action: sp.Expr
    dropped: sp.Expr = sp.S.Zero  # the imaginary part, a total derivative
    # For each of the user's real components, if there was a lift: its Euler–Lagrange equation in the action
    # as written, and the lifted equation minus that one, with the definitions put in.
    proof: tuple[tuple[sp.Eq, sp.Expr], ...] = ()
    forces: tuple[tuple[sp.Expr, sp.Expr], ...] = ()  # each after the field whose variation it joins
    found: Found | None = None  # if the action and the forces came from equations


@dataclass(frozen=True)
class Structure:
    """One form of a model, as the head of this file writes it.

    Where M is singular, each null vector turns the equations into a *constraint*, which holds no dz. As many
    components are then *auxiliary*: they are solved for. The others are *evolving*: they are stepped.
    """

    name: str
    jet: Jet
    time: sp.Symbol  # the user's t
    coords: tuple[sp.Symbol, ...]  # the user's x, y, ...
    z: tuple[sp.Expr, ...]  # each real component in the user's symbols
    names: tuple[str, ...]  # a distinct name for each real component
    fields: tuple[Field, ...]
    parameters: tuple[Parameter, ...]
    L0: sp.ImmutableMatrix  # the column that multiplies dz in the action
    M: sp.ImmutableMatrix
    drift: Part  # the part in dt
    noises: tuple[Noise, ...]  # the independent ones, and then their further views
    # The components that rref(M) leaves free. Null vector j is 1 at auxiliary[j] and 0 at the other ones.
    auxiliary: tuple[int, ...]
    null_vectors: tuple[sp.ImmutableMatrix, ...]
    # For each null vector n: the first part in which n·(Kⁱ z_{,i} − force) is not identically zero (0 is
    # the drift, k + 1 is noise k), and that expression. The other parts follow from these, unless the row
    # is listed in `inconsistencies`, as a message that names it.
    constraint_parts: tuple[int, ...]
    constraints: tuple[sp.Expr, ...]
    inconsistencies: tuple[str, ...]
    origin: Origin = Origin(sp.S.Zero)
    # For each component that the action holds to second order in time: its index, and its time derivative.
    velocities: tuple[tuple[int, sp.Expr], ...] = ()
    damping: sp.Expr | None = None  # γ, if applied + γMz is a gradient: the 2-form then decays as exp(−2γt)
    potentials: tuple[tuple[int, int, int], ...] = ()  # (φ, u, i) for each hidden φ with ∂ᵢφ = u
    # In an evolution form that is not also the multisymplectic form: that form.
    multisymplectic: "Structure | None" = None

    def __hash__(self) -> int:
        """Hash a few parts only, since every batch of a run looks its structure up in many caches."""
        return hash((self.names, self.M, self.drift.force, len(self.noises)))

    @cached_property
    def nonlocal_(self) -> bool:
        """Whether the equations hold a Fourier multiplier."""
        return any(part.terms.has(Multiplier) for part in self.parts)

    @cached_property
    def uniform(self) -> frozenset[int]:
        """The components of the functions of t alone beside fields in space, and of their velocities."""
        found: set[int] = set()
        for field in self.fields if self.coords else ():
            is_velocity = field.definition is not None and field.components[0] in self.evolving
            if is_uniform(field.definition if is_velocity else field.user, self.coords):
                found.update(field.components)
        return frozenset(found)

    @property
    def forced(self) -> bool:
        """Whether the equations hold a term that no action gives."""
        if self.multisymplectic is None and any(part.fluxes for part in self.parts):
            return True
        return any(entry != 0 for part in self.parts for entry in part.applied)

    @property
    def independent(self) -> tuple[Noise, ...]:
        """The noises that have Brownian motions of their own."""
        return tuple(noise for noise in self.noises if noise.view_of is None)

    @property
    def action_noises(self) -> tuple[Noise, ...]:
        """The views that an action may hold. The slopes, which follow them, hold only forces."""
        return tuple(noise for noise in self.noises if not noise.slopes)

    @property
    def action_parts(self) -> tuple[Part, ...]:
        return (self.drift, *(noise.part for noise in self.action_noises))

    def views(self, noise: int) -> list[int]:
        """Return the numbers of all views of an independent noise, beginning with its own."""
        return [k for k, view in enumerate(self.noises) if noise in (k, view.view_of)]

    def undifferentiated(self, view: int) -> int:
        """Return the number of the view of which this one is a slope, or else its own."""
        differentials = [noise.differential for noise in self.noises]
        return differentials.index(differentials[view].noise)

    def solenoidal_components(self, view: int) -> list[int]:
        """Return the numbers of all components of a view's noise if their divergence is zero, or none."""
        differentials = [noise.differential for noise in self.noises]
        components = differentials[view].components if self.noises[view].solenoidal else ()
        return [differentials.index(component) for component in components]

    @property
    def parts(self) -> tuple[Part, ...]:
        """The drift as part 0, and then noise k as part k + 1."""
        return (self.drift, *(noise.part for noise in self.noises))

    @property
    def evolving(self) -> tuple[int, ...]:
        """The components that are not auxiliary. M restricted to them is invertible."""
        return tuple(a for a in range(self.jet.size) if a not in self.auxiliary)


@dataclass(frozen=True)
class Forms:
    """The two forms of a model, which are often one and the same Structure."""

    multisymplectic: Structure
    evolution: Structure
