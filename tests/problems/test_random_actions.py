"""Random actions with potentials, sources that have a mean, and constraints, beside a plain spectral solver.

Each family draws an action, and solves its Euler–Lagrange equations as they are derived by hand.
"""

import numpy as np
import pytest
import sympy as sp
from periodic import Box, draw, integrate

import msgen
from msgen import d, dt, dW, t, x, y

STEPS, DT = 40, 0.0025
END = STEPS * DT
U = sp.Symbol("U", real=True)


class Draws:
    """Random coefficients and functions on a box."""

    def __init__(self, seed, *shape):
        self.random, self.box, self.coords = np.random.default_rng(seed), Box(*shape), (x, y)[: len(shape)]
        self.path = draw(STEPS, DT, seed=seed)

    def number(self):
        return sp.Rational(int(self.random.integers(3, 10)), 10)

    def signed(self):
        return self.number() * int(self.random.choice([-1, 1]))

    def profile(self):
        """With a mean."""
        return self.signed() + sum(self.signed() * sp.cos(c + self.number()) / 2 for c in self.coords)

    def energy(self):
        """A function of U and of the place."""
        terms = [U**3 / 3, U**4 / 8, sp.cos(U), self.profile() * U**2 / 2]
        return sum(self.signed() * terms[i] for i in self.random.choice(len(terms), 2, replace=False))

    def numeric(self, expression):
        function = sp.lambdify([t, U, *self.coords], expression)
        return lambda time=0.0, u=0.0: function(time, u, *self.box.x) + np.zeros(self.box.shape)

    def solve(self, action, fields, initial, **options):
        domain = dict.fromkeys(self.coords, (0, 2 * sp.pi))
        problem = msgen.Problem(domain, self.box.shape, initial, END, DT, **options)
        solver = msgen.generate(msgen.Model(action, fields), msgen.Fourier(), msgen.Gauss(2))
        result = solver.run(problem, increments=self.path).isel(member=0, time=-1)
        return {
            name: v.values
            for name, v in result.data_vars.items()
            if name != "weights" and v.shape == self.box.shape
        }


def with_potential(seed, lifted=False, shape=(31,)):
    """du = ∂ₓ(δH/δu dt + δH̃/δu ∘ dW) + f dt + σ dW, for u = φₓ."""
    draws = Draws(seed, *shape)
    box, (phi, u, v, w) = draws.box, msgen.fields("phi u v w", draws.coords)
    c, P, Q = draws.signed() / 5, draws.energy(), draws.profile() * U**2 / 10
    f, sigma = draws.profile() * sp.cos(3 * t), draws.profile()
    mean = draws.signed()
    start = mean * x + sp.sin(sum(draws.coords)) / 3
    slope = phi.diff(x) if lifted else u
    action = slope * d(phi) / 2 + (phi * f - P.subs(U, slope)) * dt + (phi * sigma - Q.subs(U, slope)) * dW
    if lifted:
        action -= c * sum(slope.diff(coordinate) ** 2 for coordinate in draws.coords) / 2 * dt
    else:
        action += (w * (phi.diff(x) - u) + c * (v**2 / 2 - v * u.diff(x))) * dt
    jump = msgen.Periodic(jump={phi: {x: 2 * sp.pi * mean}})
    initial = {phi: start} if lifted else {phi: start, u: start.diff(x)}
    saved = draws.solve(action, [phi] if lifted else [phi, u, v, w], initial, boundary=jump)

    by_P, by_Q, f, sigma = map(draws.numeric, (P.diff(U), Q.diff(U), f, sigma))

    def gradient(time, u):
        return by_P(time, u) - float(c) * sum(box.D(u, 2, i) for i in range(len(shape)))

    def rate(time, u, drive):
        return box.D(gradient(time, u) + by_Q(time, u) * drive[0]) + f(time) + sigma() * drive[0]

    end = integrate(rate, draws.numeric(start.diff(x))(), DT, draws.path[0])
    if len(shape) > 1:  # there any function of t and y is a gauge
        saved["phi"] = saved["phi"] - saved["phi"][:1]
    expected = {"phi": box.integral(end)}  # φ keeps its value at the first point
    if not lifted:  # and w is saved without its white noise
        w_end = box.integral(rate(END, end, [0.0])) / 2 - gradient(END, end)
        expected |= {"u": end, "v": box.D(end), "w": w_end}
    return saved, expected


def with_elliptic_constraint(seed):
    """uₜₜ = uₓₓ − P′(u) + m′(u) n + f + σẆ, with n − c nₓₓ = m(u) + g."""
    draws = Draws(seed, 31)
    box, (u, n) = draws.box, msgen.fields("u n")
    c, P, m = draws.number(), draws.energy(), draws.energy() + draws.profile()
    f, sigma, start, speed = draws.profile() * sp.exp(-t), draws.profile(), draws.profile(), draws.profile()
    L = (u.diff(t) ** 2 - u.diff(x) ** 2 - n**2 - c * n.diff(x) ** 2) / 2 + (n * m - P).subs(U, u) + f * u
    saved = draws.solve(L * dt + sigma * u * dW, [u, n], {u: start, u.diff(t): speed})

    by_P, by_m, m, f, sigma = map(draws.numeric, (P.diff(U), m.diff(U), m, f, sigma))

    def screened(u):
        return box.apply(1 / (1 + float(c) * box.k[0] ** 2), m(0, u))

    def rate(time, state, drive):
        u, v = state
        return [v, box.D(u, 2) - by_P(time, u) + by_m(time, u) * screened(u) + f(time) + sigma() * drive[0]]

    end, velocity = integrate(rate, [draws.numeric(start)(), draws.numeric(speed)()], DT, draws.path[0])
    return saved, {"u": end, "u_t": velocity, "n": screened(end)}


def with_tied_slope(seed):
    """A beam whose angle a is tied to the slope of its height h by a multiplier, and loaded with a mean."""
    draws = Draws(seed, 31)
    box, (h, a, shear) = draws.box, msgen.fields("h a shear")
    c, P, f, sigma, start = (
        draws.number() / 5,
        draws.energy(),
        draws.profile(),
        draws.profile(),
        draws.profile(),
    )
    L = (h.diff(t) ** 2 - c * a.diff(x) ** 2) / 2 - P.subs(U, a) + shear * (a - h.diff(x)) + f * h
    saved = draws.solve(L * dt + sigma * h * dW, [h, a, shear], {h: start, h.diff(t): 0})

    by_P, f, sigma = map(draws.numeric, (P.diff(U), f, sigma))

    def force(h):
        return by_P(0, box.D(h)) - float(c) * box.D(h, 3)

    def rate(time, state, drive):
        return [state[1], box.D(force(state[0])) + f() + sigma() * drive[0]]

    end, velocity = integrate(rate, [draws.numeric(start)(), np.zeros(31)], DT, draws.path[0])
    return saved, {"h": end, "h_t": velocity, "a": box.D(end), "shear": force(end)}


FAMILIES = {
    "potential": with_potential,
    "lifted potential": lambda seed: with_potential(seed, lifted=True),
    "potential in 2-D": lambda seed: with_potential(seed, lifted=True, shape=(21, 19)),
    "elliptic constraint": with_elliptic_constraint,
    "tied slope": with_tied_slope,
}


@pytest.mark.parametrize(("seed", "family"), [*enumerate(FAMILIES)])
def test_every_saved_variable_agrees_with_a_plain_solver(seed, family):
    saved, expected = FAMILIES[family](seed)
    assert saved.keys() == expected.keys()
    for name, values in expected.items():
        assert np.abs(saved[name] - values).max() < 1e-6, name
