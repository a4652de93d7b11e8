"""What a case adds to its family's equation: a force, noises, a potential and a multiplier."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from net.families import FAMILIES

# The rate that a force gives the field f. The index of the field tells its parity between walls.
FORCES = {
    "none": lambda calculus, f, index: 0,
    "damping": lambda calculus, f, index: -calculus.gamma * f,
    "viscosity": lambda calculus, f, index: calculus.gamma * calculus.laplacian(f) / 4,
    "layer": lambda calculus, f, index: -calculus.gamma * (1 + calculus.wave(1)) * f,
    "cubic_loss": lambda calculus, f, index: -calculus.gamma * calculus.density(f) * f,
    "pump": lambda calculus, f, index: (
        calculus.gamma * (calculus.like(index, 1) * calculus.cos(3 * calculus.t) - f)
    ),
}


@dataclass(frozen=True)
class Noise:
    """A noise with the mode ξ(x), and the strength σ.

    The `effect` "additive", "linear" or "cubic" is the gradient σξ, σξf or σξ|f|²f. "transport" is the rate
    σξfₓ/2, and "advection" is σ(ξfₓ + ξₓf/2)/2, which keeps ∫|f|² and has an action where the family has one.
    The `shape` is "uniform" or "profile" for one Brownian motion, and "modes", "many" or "white" for a field.
    Modes may be `typed` as the sum of the components of "vectors", or as rougher ones that are "filtered".
    """

    effect: str
    shape: str
    typed: str = "plainly"

    @property
    def is_field(self):
        return self.shape in ("modes", "many", "white")

    @property
    def carries(self):
        return self.effect in CARRYING


CARRYING = ("transport", "advection")
NOISES = {
    "none": (),
    "additive": (Noise("additive", "profile"),),
    "uniform": (Noise("linear", "uniform"),),
    "cubic": (Noise("cubic", "profile"),),
    "modes": (Noise("linear", "modes"),),
    "vector_modes": (Noise("linear", "modes", "vectors"),),
    "filtered_modes": (Noise("additive", "modes", "filtered"),),
    "many_modes": (Noise("additive", "many"),),
    "two": (Noise("linear", "profile"), Noise("additive", "modes")),
    "white": (Noise("additive", "white"),),
    "white_factor": (Noise("linear", "white"),),
    "transport": (Noise("transport", "uniform"),),
    "transport_modes": (Noise("transport", "modes"),),
    "advection": (Noise("advection", "profile"),),
    "advection_modes": (Noise("advection", "modes"),),
}
MODE_COUNTS = {"profile": 1, "white": 1, "modes": 3, "many": 17}
DEGREES = {"additive": 0, "linear": 1, "cubic": 3}

# Potentials V, whose gradient is Vf. `table(formula)` is a table of the formula, or the formula itself.
POTENTIALS = {
    "potential": lambda calculus, table: table(calculus.wave(1) / 2),
    "pulsing": lambda calculus, table: (
        table(calculus.cos(calculus.x)) * table(calculus.cos(2 * calculus.t) / 2)
    ),
    "moving": lambda calculus, table: table(calculus.cos(calculus.x) * calculus.cos(2 * calculus.t) / 2),
}
TABLES = (*POTENTIALS, "noise", "initial", "none")  # where a table stands


@dataclass(frozen=True)
class Multiplier:
    symbol: (
        Callable | None
    )  # of the calculus and |k|². None stands for the mean, which is typed as an integral.
    on_density: bool = False  # whether the gradient is f K(|f|²), and not K(f)


MULTIPLIERS = {
    "none": None,
    "polynomial": Multiplier(lambda calculus, k2: k2 / 3),
    "smooth": Multiplier(lambda calculus, k2: 1 / (1 + calculus.alpha * k2)),
    "fractional": Multiplier(lambda calculus, k2: k2 ** (calculus.alpha / 2) / 2),
    "removable": Multiplier(lambda calculus, k2: calculus.tanh(calculus.sqrt(k2)) / calculus.sqrt(k2)),
    "nonlocal": Multiplier(lambda calculus, k2: calculus.exp(-k2 / 4), on_density=True),
    "integral": Multiplier(None, on_density=True),
}


def add(*lists):
    """The sum of lists of rates, entry by entry."""
    return [sum(entries) for entries in zip(*lists, strict=True)]


class Equation:
    """The equation of a case: d(state) = drift dt + Σ response dW, over the modes of the noises."""

    def __init__(self, case, calculus):
        self.case = case
        self.calculus = calculus
        self.family = FAMILIES[case.family]
        self.noises = NOISES[case.noise]

    def drift(self, state):
        rates = add(self.family.drift(self.calculus, state), self.forcing(state))
        for _, gradient in self.gradients():
            gradients = [gradient(field) for field in self.family.positions(state)]
            rates = add(rates, self.family.flow(self.calculus, gradients))
        return rates

    def forcing(self, state):
        """The part of the drift that no energy gives."""
        calculus = self.calculus
        rates = self.family.losses(
            state, lambda field, index: FORCES[self.case.force](calculus, field, index)
        )
        for noise in self.noises:
            if noise.carries and self.case.calculus == "ito":
                # Itô's df = Af dW is ill posed without the diffusion A²f/2.
                for mode in self.modes(noise):
                    twice = self.response(noise, mode, self.response(noise, mode, state))
                    rates = add(rates, [rate / 2 for rate in twice])
        return rates

    def gradients(self):
        """Yield the degree and the gradient, as a function of a field, of each energy that the case adds."""
        calculus = self.calculus
        if self.case.table in POTENTIALS:
            potential = POTENTIALS[self.case.table](calculus, partial(calculus.measured, self.case.table))
            yield 1, lambda f: potential * f
        multiplier = MULTIPLIERS[self.case.multiplier]
        if multiplier is not None and multiplier.on_density:
            yield 3, lambda f: f * calculus.multiply(multiplier.symbol, calculus.density(f))
        elif multiplier is not None:
            yield 1, lambda f: calculus.multiply(multiplier.symbol, f)

    def response(self, noise, mode, state):
        """The rates by which a mode moves the state. They are linear in it, so Σ mode dW may stand for it."""
        calculus = self.calculus
        if not noise.carries:
            return [mode * rate for rate in self.family.kicks(calculus, self.noise_gradients(noise, state))]
        stretching = calculus.diff(mode) / 2 if noise.effect == "advection" else 0
        return [calculus.sigma * (mode * calculus.diff(field) + stretching * field) / 2 for field in state]

    def noise_gradients(self, noise, state):
        sigma = self.calculus.sigma
        fields = self.family.positions(state)
        if noise.effect == "additive":
            return [sigma] + [0] * (len(fields) - 1)
        if noise.effect == "linear":
            return [sigma * field for field in fields]
        return [sigma * self.calculus.density(field) * field for field in fields]

    def modes(self, noise):
        """The modes of a noise, with the parity that walls need. The plain solver gives white noise one."""
        calculus = self.calculus
        if noise.shape == "uniform":
            return [1]
        modes = []
        for index in range(MODE_COUNTS[noise.shape]):
            number = 1 + index % 2
            if noise.effect == "additive":
                mode = calculus.like(0, number)
            elif noise.carries:
                mode = calculus.wave(number, odd=[0])
            else:
                mode = calculus.wave(number)
            modes.append(mode / (1 + index))
        modes[0] = calculus.measured("noise", modes[0])
        return modes
