"""The three families of Lie–Poisson bracket, each with its flow and its Clebsch variables.

A Lie–Poisson system is dZ = P(Z) g, where g = δH/δZ, and the skew operator P is linear in the *states* Z. The
states come in *blocks*. A block has *momenta*, whose gradient is the velocity of a flow, and it may have
densities and scalars that this flow advects.

Clebsch's variables are canonical pairs (l, π) of which the momenta are functions. The flow moves each pair by
the term `coupling` of the action, and that term is −g·μ(l, π) up to a divergence. This defines the *momentum
map* μ.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

from msgen.algebra.calculus import total_derivative
from msgen.algebra.jet import Jet
from msgen.algebra.polynomial import ZERO, Poly, dot, total

Vector = Sequence[Poly]
Pair = tuple[Poly, Poly]  # a coordinate l and its momentum π, which enter the action as π dl


@dataclass(frozen=True)
class Family(ABC):
    """One kind of Lie–Poisson bracket, on the jet of a model."""

    jet: Jet

    @property
    @abstractmethod
    def name(self) -> str:
        """The bracket in words."""

    @property
    @abstractmethod
    def formula(self) -> str:
        """The equation of a momentum m with nothing to advect, as text."""

    @property
    @abstractmethod
    def momenta(self) -> int:
        """The number of components of the momentum."""

    @property
    @abstractmethod
    def labels(self) -> int:
        """The number of canonical pairs that stand for the momentum."""

    @abstractmethod
    def coadjoint(self, g: Vector, m: Vector) -> list[Poly]:
        """Return the rate of the momentum m in the flow g, if the flow advects nothing."""

    @abstractmethod
    def diamond(self, a: Poly, b: Poly) -> list[Poly]:
        """Return the vector a ⋄ b for which ∫g·(a ⋄ b) = ∫a v·∇b, where v is the velocity of any g."""

    @abstractmethod
    def velocity(self, g: Vector) -> list[Poly]:
        """Return the vector field along which the flow g carries a scalar."""

    def advection(self, g: Vector, scalar: Poly) -> Poly:
        """Return v·∇scalar, where v is the velocity of the flow g."""
        return dot(self.velocity(g), self.gradient(scalar))

    def coupling(self, g: Vector, pairs: Sequence[Pair]) -> Poly:
        """Return Σ π v·∇l, by which the flow g enters the action."""
        return total(momentum * self.advection(g, label) for label, momentum in pairs)

    def momentum_map(self, pairs: Sequence[Pair]) -> list[Poly]:
        """Return μ = −Σ π ⋄ l."""
        shares = [self.diamond(momentum, label) for label, momentum in pairs]
        return [-total(components) for components in zip(*shares, strict=True)]

    def gradient(self, p: Poly) -> list[Poly]:
        return [total_derivative(p, self.jet, i) for i in range(self.jet.dimension)]

    def divergence(self, vector: Vector) -> Poly:
        return total(total_derivative(component, self.jet, i) for i, component in enumerate(vector))


class Diffeomorphisms(Family):
    """The momentum is a 1-form density, and its gradient is the velocity itself. Here μ = −πₖ∇lₖ."""

    @property
    def name(self) -> str:
        return "a 1-form density"

    @property
    def formula(self) -> str:
        return "dm = −(u·∇m + (∇u)·m + m div u), with u = δH/δm"

    @property
    def momenta(self) -> int:
        return self.jet.dimension

    @property
    def labels(self) -> int:
        return self.jet.dimension

    def velocity(self, g: Vector) -> list[Poly]:
        return list(g)

    def diamond(self, a: Poly, b: Poly) -> list[Poly]:
        return [a * slope for slope in self.gradient(b)]

    def coadjoint(self, g: Vector, m: Vector) -> list[Poly]:
        rates = []
        for i, component in enumerate(m):
            transport = self.divergence([speed * component for speed in g])
            stretching = dot(m, (total_derivative(speed, self.jet, i) for speed in g))
            rates.append(-transport - stretching)
        return rates


class Jacobian(Family):
    """The momentum is a scalar q in the plane, and its gradient is a stream function. Here μ = J(l, π)."""

    @property
    def name(self) -> str:
        return "a scalar with the Jacobian"

    @property
    def formula(self) -> str:
        return "dq = J(δH/δq, q), with J(a, b) = ∂a/∂x ∂b/∂y − ∂a/∂y ∂b/∂x"

    @property
    def momenta(self) -> int:
        return 1

    @property
    def labels(self) -> int:
        return 1

    def velocity(self, g: Vector) -> list[Poly]:
        along_x, along_y = self.gradient(g[0])
        return [along_y, -along_x]

    def diamond(self, a: Poly, b: Poly) -> list[Poly]:
        return [-self.advection([a], b)]

    def coadjoint(self, g: Vector, m: Vector) -> list[Poly]:
        return [-self.advection(g, m[0])]


class CrossProduct(Family):
    """The momentum is a vector of three components, which its gradient turns at each point.

    Here μ = ψ†σψ/4, where σ holds Pauli's matrices and ψₖ = πₖ + i lₖ. Nothing is advected.
    """

    @property
    def name(self) -> str:
        return "a vector with the cross product"

    @property
    def formula(self) -> str:
        return "dm = m × δH/δm"

    @property
    def momenta(self) -> int:
        return 3

    @property
    def labels(self) -> int:
        return 2

    def velocity(self, g: Vector) -> list[Poly]:
        return [ZERO] * self.jet.dimension

    def diamond(self, a: Poly, b: Poly) -> list[Poly]:
        return [ZERO] * 3

    def coadjoint(self, g: Vector, m: Vector) -> list[Poly]:
        return [m[i - 2] * g[i - 1] - m[i - 1] * g[i - 2] for i in range(3)]

    def coupling(self, g: Vector, pairs: Sequence[Pair]) -> Poly:
        return -dot(g, self.momentum_map(pairs))

    def momentum_map(self, pairs: Sequence[Pair]) -> list[Poly]:
        (l_1, pi_1), (l_2, pi_2) = pairs
        pauli = [
            (pi_1 * pi_2 + l_1 * l_2) * 2,
            (pi_1 * l_2 - l_1 * pi_2) * 2,
            pi_1**2 + l_1**2 - pi_2**2 - l_2**2,
        ]
        return [component * Fraction(1, 4) for component in pauli]


@dataclass(frozen=True)
class Block:
    """The numbers of the states that one flow moves."""

    momenta: tuple[int, ...]
    densities: tuple[int, ...] = ()
    scalars: tuple[int, ...] = ()

    @property
    def advected(self) -> tuple[int, ...]:
        return self.densities + self.scalars

    @property
    def states(self) -> tuple[int, ...]:
        return self.momenta + self.advected


@dataclass(frozen=True)
class Bracket:
    """A sum of brackets of one family: one for each block, as for each layer of an ocean."""

    family: Family
    blocks: tuple[Block, ...]

    @property
    def size(self) -> int:
        """The number of states."""
        return sum(len(block.states) for block in self.blocks)

    def flow(self, Z: Vector, g: Vector) -> list[Poly]:
        """Return P(Z) g. What a flow advects pushes back on its momentum, which makes P skew."""
        family = self.family
        rates = [ZERO] * self.size
        for block in self.blocks:
            own = [g[i] for i in block.momenta]
            shares = [family.coadjoint(own, [Z[i] for i in block.momenta])]
            for a in block.densities:
                rates[a] = -family.divergence([speed * Z[a] for speed in family.velocity(own)])
                shares.append(family.diamond(-Z[a], g[a]))
            for a in block.scalars:
                rates[a] = -family.advection(own, Z[a])
                shares.append(family.diamond(g[a], Z[a]))
            for i, components in zip(block.momenta, zip(*shares, strict=True), strict=True):
                rates[i] = total(components)
        return rates
