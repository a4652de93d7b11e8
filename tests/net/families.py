"""The families of equations.

Each is written once, against a `calculus` that is SymPy's for msgen and NumPy's for the plain solver. The
state is a list with an entry for each of `names`, and so is a list of rates. Every family has the coefficient
a before its derivatives and b before its nonlinear term.

A term that joins a family is given by its gradient g = δE/δf for each field f, or by δE/δf̄ if f is complex.
`flow` gives the rates that such gradients cause. `action` is written apart from `drift`, so that each tests
the other, and `forces` turns rates into the forces of that action. `potential` is KdV's pair φ and w.
"""

from msgen import d, dt


class Family:
    names = ("u",)
    complex = False
    second_order = False  # whether the last name is the velocity u.diff(t), and not a field of its own
    flipped = ()  # the fields that are even about a wall across x where the first is odd, and conversely
    first_order_in_x = False
    hyperbolic = False  # whether waves travel along x at a finite speed
    conservation_form = False  # whether the rates are x-derivatives of the gradients
    has_action = True
    regularised = False  # whether the rates are those of f − Δf/4 for each field f, and not of f

    def under_d(self, calculus, f):
        """What stands under d() in the equation of the entry f."""
        return f - calculus.laplacian(f) / 4 if self.regularised else f

    def solved(self, calculus, rate):
        """The rate of an entry, from the rate of what stands under d()."""
        if not self.regularised:
            return rate
        return calculus.multiply(lambda calculus, k2: 1 / (1 + k2 / 4), rate)

    def positions(self, state):
        """The entries on which an energy depends."""
        return state

    def losses(self, state, loss):
        """The rates of a force. `loss(f, index)` is its rate for the entry f with that index."""
        return [loss(field, index) for index, field in enumerate(state)]

    def kicks(self, calculus, gradients):
        """The rates of a noise with these gradients."""
        return self.flow(calculus, gradients)


class Schrodinger(Family):
    """i dψ = (−aΔψ − b|ψ|²ψ) dt."""

    names = ("psi",)
    complex = True

    def drift(self, calculus, state):
        (psi,) = state
        return [
            calculus.i * (calculus.a * calculus.laplacian(psi) + calculus.b * calculus.density(psi) * psi)
        ]

    def flow(self, calculus, gradients):
        return [-calculus.i * gradient for gradient in gradients]

    def action(self, calculus, state, potential):
        (psi,) = state
        energy = calculus.a * calculus.slope_squared(psi) - calculus.b * calculus.density(psi) ** 2 / 2
        return calculus.i * calculus.conjugate(psi) * d(psi) - energy * dt

    def pairing(self, calculus, state, rates):
        """The action's term in d(), with these rates in the place of the differentials."""
        return sum(calculus.i * calculus.conjugate(f) * rate for f, rate in zip(state, rates, strict=True))

    def forces(self, calculus, state, potential, rates):
        return {field: -calculus.i * rate for field, rate in zip(state, rates, strict=True)}


class Dirac(Schrodinger):
    """i dψ = (−iaχₓ + ψ − b(|ψ|² + |χ|²)ψ − Δ⊥ψ/2) dt, and the same for χ with the opposite mass."""

    names = ("psi", "chi")
    flipped = (1,)
    first_order_in_x = True
    hyperbolic = True

    def drift(self, calculus, state):
        psi, chi = state
        focusing = calculus.b * (calculus.density(psi) + calculus.density(chi))
        rates = []
        for field, other, mass in [(psi, chi, 1), (chi, psi, -1)]:
            turning = (focusing - mass) * field + calculus.laplacian(field, first=1) / 2
            rates.append(calculus.i * turning - calculus.a * calculus.diff(other))
        return rates

    def action(self, calculus, state, potential):
        psi, chi = state
        i, bar = calculus.i, calculus.conjugate
        energy = -i * calculus.a * (bar(psi) * calculus.diff(chi) + bar(chi) * calculus.diff(psi))
        energy += calculus.density(psi) - calculus.density(chi)
        energy -= calculus.b * (calculus.density(psi) + calculus.density(chi)) ** 2 / 2
        energy += (calculus.slope_squared(psi, first=1) + calculus.slope_squared(chi, first=1)) / 2
        return i * bar(psi) * d(psi) + i * bar(chi) * d(chi) - energy * dt


class WavePair(Family):
    """du = v dt and dv = (aΔu − b sin u) dt."""

    names = ("u", "v")
    hyperbolic = True

    def positions(self, state):
        return state[:1]

    def losses(self, state, loss):
        return [0, loss(state[1], 0)]

    def drift(self, calculus, state):
        u, v = state
        return [v, calculus.a * calculus.laplacian(u) - calculus.b * calculus.sin(u)]

    def flow(self, calculus, gradients):
        return [0, -gradients[0]]

    def action(self, calculus, state, potential):
        u, v = state
        energy = calculus.a * calculus.slope_squared(u) / 2 - calculus.b * calculus.cos(u)
        if self.second_order:
            return (v**2 / 2 - energy) * dt
        return v * d(u) - (v**2 / 2 + energy) * dt

    def pairing(self, calculus, state, rates):
        return state[1] * rates[0]

    def forces(self, calculus, state, potential, rates):
        u, v = state
        return {u: rates[1], v: -rates[0]}


class Wave(WavePair):
    """d(uₜ) = (aΔu − b sin u) dt."""

    second_order = True


class KdV(Family):
    """du = −∂ₓ(aΔu/4 + bu²/2) dt, which is Zakharov and Kuznetsov's equation in more than one dimension."""

    conservation_form = True

    def drift(self, calculus, state):
        (u,) = state
        return [-calculus.a * calculus.diff(calculus.laplacian(u)) / 4 - calculus.b * u * calculus.diff(u)]

    def flow(self, calculus, gradients):
        return [calculus.diff(gradients[0])]

    def kicks(self, calculus, gradients):
        return gradients

    def action(self, calculus, state, potential):
        (u,) = state
        phi, w = potential
        energy = calculus.a * calculus.slope_squared(u) / 8 - calculus.b * u**3 / 6
        return u * d(phi) / 2 + (w * (calculus.diff(phi) - u) - energy) * dt

    def forces(self, calculus, state, potential, rates):
        return {potential[0]: rates[0]}


class BBM(KdV):
    """Benjamin, Bona and Mahony's d(u − Δu/4) = −∂ₓ(au + bu²/2) dt."""

    regularised = True

    def drift(self, calculus, state):
        (u,) = state
        return [-(calculus.a + calculus.b * u) * calculus.diff(u)]

    def action(self, calculus, state, potential):
        (u,) = state
        phi, w = potential
        energy = -calculus.a * u**2 / 2 - calculus.b * u**3 / 6
        return self.under_d(calculus, u) * d(phi) / 2 + (w * (calculus.diff(phi) - u) - energy) * dt


class Acoustic(Family):
    """dp = a qₓ dt and dq = ∂ₓ(p + bp³/3) dt."""

    names = ("p", "q")
    flipped = (1,)
    first_order_in_x = True
    hyperbolic = True
    conservation_form = True
    has_action = False

    def drift(self, calculus, state):
        p, q = state
        return [calculus.a * calculus.diff(q), (1 + calculus.b * p**2) * calculus.diff(p)]

    def flow(self, calculus, gradients):
        return [calculus.diff(gradients[1]), calculus.diff(gradients[0])]

    def kicks(self, calculus, gradients):
        return gradients


class Boussinesq(Acoustic):
    """The system of BBM's type d(p − Δp/4) = a qₓ dt and d(q − Δq/4) = ∂ₓ(p + bp³/3) dt. It takes walls."""

    regularised = True


class ReactionDiffusion(Family):
    """FitzHugh and Nagumo's du = (aΔu + u − bu³ − v) dt and dv = (Δv/4 + u − v/2) dt."""

    names = ("u", "v")
    has_action = False

    def drift(self, calculus, state):
        u, v = state
        return [
            calculus.a * calculus.laplacian(u) + u - calculus.b * u**3 - v,
            calculus.laplacian(v) / 4 + u - v / 2,
        ]

    def flow(self, calculus, gradients):
        return [-gradient for gradient in gradients]


FAMILIES = {
    "schrodinger": Schrodinger(),
    "dirac": Dirac(),
    "wave": Wave(),
    "wave_pair": WavePair(),
    "kdv": KdV(),
    "bbm": BBM(),
    "acoustic": Acoustic(),
    "boussinesq": Boussinesq(),
    "reaction": ReactionDiffusion(),
}
