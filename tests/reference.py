"""Plain solvers that share no code with msgen, and the equations that they solve, written out by hand."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import splu


@dataclass
class Equations:
    """M dz + Σ_parts (K z_x − gradient(z, x, t)) d(part) = 0. The first part is dt, the others the noises."""

    M: np.ndarray
    K: list[np.ndarray]
    gradients: list[Callable]


def skew(size, **entries):
    """skew(4, _01=1) has 1 in row 0 and column 1, and −1 opposite."""
    matrix = np.zeros((size, size))
    for name, value in entries.items():
        matrix[int(name[1]), int(name[2])] = value
    return matrix - matrix.T


def nls(noise, kappa=-1.0, strength=0.1):
    """z = (p, q, v, w)."""
    M, K = skew(4, _01=1), skew(4, _20=1, _31=1)

    def gradient(z, x, t):
        p, q, v, w = z
        return [-2 * kappa * (p * p + q * q) * p, -2 * kappa * (p * p + q * q) * q, v, w]

    if noise == "transport":
        return Equations(M, [K, strength * M], [gradient, lambda z, x, t: 0 * z])
    dispersion = np.array([[0], [0], [strength], [strength]])
    return Equations(M, [K, strength * K], [gradient, lambda z, x, t: dispersion * z])


def gauss(s):
    """By integrating the Lagrange polynomials."""
    c = (np.polynomial.legendre.leggauss(s)[0] + 1) / 2
    powers = np.arange(1, s + 1)
    lagrange = np.linalg.inv(np.vander(c, increasing=True))
    return (c[:, None] ** powers / powers) @ lagrange, (1 / powers) @ lagrange


def collocation(
    equations, z, domain, dt, increments, space, time, noise=None, jump=0.0, ends=None, areas=None
):
    """M z after some steps of the paper's Runge–Kutta method, by Newton's method on the whole grid.

    z is (components, points). The unknowns are the values at every end of a cell and the slopes at every
    stage. `ends` replaces periodicity with (component, side, function of t) for each condition.
    With `areas`, the noises move at the rates of parabolas.
    """
    (a, b), tableaux = space, [time] + [noise or time] * increments.shape[1]
    m, s, r = len(z), len(b), len(time[1])
    cells = z.shape[1] // s
    dx = (domain[1] - domain[0]) / cells
    x = domain[0] + dx * (np.arange(cells)[:, None] + a.sum(axis=1)).ravel()

    def kron(*factors):
        return sparse.csr_matrix(sparse.kron(factors[0], kron(*factors[1:])) if factors[1:] else factors[0])

    left, right, cell = sparse.eye(cells, cells + 1), sparse.eye(cells, cells + 1, 1), sparse.eye(cells)
    nothing = sparse.csr_matrix((cells * s, cells + 1))
    to_values = kron(np.eye(r * m), sparse.hstack([kron(left, np.ones((s, 1))), kron(cell, dx * a)]))
    to_slopes = kron(np.eye(r * m), sparse.hstack([nothing, sparse.eye(cells * s)]))
    continuity = kron(np.eye(r * m), sparse.hstack([right - left, kron(cell, -dx * b[None])]))
    first, last = (np.eye(1, cells + 1 + cells * s, n) for n in (0, cells))
    if ends is None:
        boundary = kron(np.eye(r * m), last - first)
    else:
        boundary = sparse.vstack(
            [kron(np.eye(r), np.eye(1, m, c), (first, last)[side]) for c, side, _ in ends]
        )
    points = sparse.eye(cells * s)
    mass, momentum = kron(np.eye(r), equations.M, points), equations.M @ z
    unknown = np.zeros(to_values.shape[1])

    for step, increment in enumerate(increments):
        times = (step + time[0].sum(axis=1)) * dt
        data = np.tile(jump + np.zeros(m), r)
        if ends is not None:  # interpolated from equally spaced times, which for r ≤ 2 are Lobatto's
            known = np.linspace(step, step + 1, r + 1) * dt
            data = np.concatenate([np.polyval(np.polyfit(known, f(known), r), times) for _, _, f in ends])
        for _ in range(30):
            Z, slopes = ((matrix @ unknown).reshape(r, m, -1) for matrix in (to_values, to_slopes))
            residual, jacobian, gain = equations.M @ Z - momentum, mass @ to_values, 0
            tilts = 0 * increment if areas is None else 6 * areas[step]
            sizes = [np.full(r, dt), *(increment[:, None] + np.outer(tilts, 1 - 2 * time[0].sum(axis=1)))]
            parts = zip(sizes, tableaux, equations.K, equations.gradients, strict=True)
            for size, (alpha, beta), K, gradient in parts:
                force = np.array([gradient(Z[i], x, times[i]) for i in range(r)]) - K @ slopes
                hessian = sparse.block_diag([_hessian(gradient, Z[i], x, times[i]) for i in range(r)])
                linear = hessian @ to_values - kron(np.eye(r), K, points) @ to_slopes
                residual -= np.tensordot(alpha * size, force, 1)
                jacobian -= kron(alpha * size, np.eye(m), points) @ linear
                gain += np.tensordot(beta * size, force, 1)
            residual = np.concatenate([residual.ravel(), continuity @ unknown, boundary @ unknown - data])
            if np.abs(residual).max() < 2e-14 * max(1, np.abs(Z).max()):
                break
            unknown -= _solve(sparse.vstack([jacobian, continuity, boundary]), residual)
        else:
            raise ArithmeticError(f"The reference solver stopped at a residual of {np.abs(residual).max()}")
        momentum = momentum + gain
    return momentum


def _hessian(gradient, z, x, t):
    """By the complex step."""
    columns = [np.imag(gradient(z + 1e-30j * unit[:, None], x, t)) * 1e30 for unit in np.eye(len(z))]
    return sparse.bmat([[sparse.diags(column[a]) for column in columns] for a in range(len(z))])


def _solve(matrix, right):
    """A singular K or a gauge leaves some unknowns free. Small systems get the least of the solutions."""
    if matrix.shape[1] < 700:
        return np.linalg.lstsq(matrix.toarray(), right, rcond=1e-11)[0]
    return splu(matrix.tocsc()).solve(right)


def spectral(rate, values, dt, increments, points):
    """dz/dt = rate(z, derivative, ΔW/Δt) on a uniform grid over (0, 2π), interpolated to the `points`."""
    k = np.fft.fftfreq(values.shape[-1], 1 / values.shape[-1])

    def derivative(values, order):
        return np.fft.ifft((1j * k) ** order * np.fft.fft(values)).real

    def flat(t, y, drive):
        return np.ravel(rate(y.reshape(values.shape), derivative, drive))

    y = values.ravel()
    for dW in increments:
        y = solve_ivp(flat, (0, dt), y, "DOP853", args=(dW / dt,), rtol=1e-10, atol=1e-12).y[:, -1]
    return (np.fft.fft(y.reshape(values.shape)) @ np.exp(1j * np.outer(k, points))).real / len(k)


def camassa_holm(m, length, xi, dt, increments, alpha=1.0):
    """dm + (v m)_x + m v_x = 0 with v = u dt + ξ ∘ dW and m = u − α² u_xx, for W linear within each step."""
    ik = 2j * np.pi * np.fft.rfftfreq(len(m), length / len(m))

    def multiply(symbol, values):
        return np.fft.irfft(symbol * np.fft.rfft(values), len(values))

    def velocity(m):
        return multiply(1 / (1 - alpha**2 * ik**2), m)

    def rate(t, m, drive):
        v = velocity(m) + drive * xi
        return -multiply(ik, v * m) - m * multiply(ik, v)

    for dW in increments:
        m = solve_ivp(rate, (0, dt), m, "DOP853", args=(dW / dt,), rtol=1e-11, atol=1e-13).y[:, -1]
    return velocity(m)
