"""The numbers and names that a case's seed fixes. All are benign: smooth data, and a short time."""

import numpy as np
from net.boxes import BOUNDARIES, WAVENUMBERS
from net.cases import CLOCKS, SWEEPS

RANGES = {
    "a": (0.5, 1.2),
    "b": (0.4, 1.2),
    "gamma": (0.3, 1.0),
    "sigma": (0.3, 0.6),
    "alpha": (0.8, 1.8),
    "h": (0.3, 0.8),
    "amplitude": (0.5, 0.8),
}
MAY_VANISH = ("b", "gamma", "sigma", "h")  # a sweep of these may hold the value 0
ENTRIES = 3  # of a sweep
CELLS = {1: (8, 16), 2: (4, 7), 3: (3, 5)}  # the range of half the count, by dimension
LONG_GRIDS = (256, 270, 275)  # on which a lone member has the vector lanes for its points

# Words of Python, of results and of generated code, names that msgen invents, and text that is no word.
AWKWARD_NAMES = (
    "lambda", "def", "None", "self", "np", "math", "I", "E", "pi", "re", "exp", "k", "i", "n", "x0", "x1",
    "time", "member", "status", "weights", "error", "noise", "step", "sweep", "path", "entry", "mass",
    "energy", "residual", "state", "parameters", "phi_u", "w_u", "pi_u", "u_x", "u_t", "aux", "u", "psi",
    r"\sigma", "ξ²", "a b", "a/b", "u'", "f(x)", "2", "_0", "W", "matrix", "{0}", "%s", 'say "so"',
)  # fmt: skip


class Draws:
    def __init__(self, case):
        rng = np.random.default_rng(case.seed)
        self.values = {name: round(rng.uniform(*limits), 3) for name, limits in RANGES.items()}
        self.names = [str(name) for name in rng.permutation(AWKWARD_NAMES)]

        sizes = rng.uniform(0.4, 1, size=(2, 2, 3))
        signs = rng.choice([-1, 1], size=sizes.shape)
        self.weights = np.round(
            sizes * signs, 3
        ).tolist()  # of the data: by field, real or imaginary, and wave

        self.dt = round(rng.uniform(0.008, 0.02), 4)
        self.steps = int(rng.integers(8, 14))
        self.pause = int(rng.integers(2, self.steps - 1))  # the step at which a run is broken, or saved
        self.t_start = CLOCKS[case.clock] * self.dt
        self.t_end = self.t_start + self.steps * self.dt

        halves = rng.integers(*CELLS[case.dimension], size=3)
        extra = 1 if case.grid == "odd" else 0
        self.cells = tuple(int(2 * half + extra) for half in halves[: case.dimension])
        if case.grid == "long":
            self.cells = (int(rng.choice(LONG_GRIDS)),)
        self.domain = _domain(case, origin=round(rng.uniform(-2, 2), 2))

        self.repeats = int(rng.choice([1, 3]))
        self.members = int(rng.choice([1, 2, 3, 9]))
        self.swept = {}
        for name in SWEEPS[case.sweep]:
            self.swept[name] = rng.uniform(*RANGES[name], size=ENTRIES)  # not rounded, lest two be equal
            if name in MAY_VANISH and rng.random() < 0.5:
                self.swept[name][rng.integers(ENTRIES)] = 0
            self.members = ENTRIES * self.repeats


def _domain(case, origin):
    """The interval of each direction: a period from the origin, or half a period between walls."""
    walls = BOUNDARIES[case.boundary].directions(case.dimension)
    intervals = []
    for direction in range(case.dimension):
        period = 2 * np.pi / WAVENUMBERS[direction]
        intervals.append((0, period / 2) if direction in walls else (origin, origin + period))
    return intervals
