"""Strang splitting in NumPy and scipy.fft, with the members as the rows of one array.

Dispersion and noise are exact in Fourier space, and the nonlinear phase is exact on the grid. The half steps
of neighbouring steps are merged, which leaves one pair of transforms for each step. Most of the time
goes on the phase factors, which the tuned form takes from a real cosine and sine and not from np.exp.
"""

import numpy as np
from scipy import fft
from soliton import MEMBERS, SAVES, XI, Complex, Mesh, Real, Run, Solution, exact


def prepare(mesh: Mesh, tuned: bool) -> Run:
    k, increments = mesh.wavenumbers, mesh.increments()
    factor = np.empty((MEMBERS, mesh.points), complex)

    def phase(angle: Real) -> Complex:
        if not tuned:
            return np.exp(1j * angle)
        np.cos(angle, out=factor.real)
        np.sin(angle, out=factor.imag)
        return factor

    def nonlinear(psi: Complex, dt: float) -> None:
        psi *= phase(2 * dt * (psi.real**2 + psi.imag**2))

    def run() -> Solution:
        dispersion, transport = np.exp(-1j * mesh.dt * k**2), -XI * k
        psi = np.tile(exact(mesh.x), (MEMBERS, 1))
        saved = [psi.copy()]
        for interval in np.split(increments.T, SAVES):
            for step, dW in enumerate(interval):
                nonlinear(psi, mesh.dt if step else mesh.dt / 2)
                spectrum = fft.fft(psi, overwrite_x=True)
                spectrum *= dispersion
                spectrum *= phase(dW[:, None] * transport)
                psi = fft.ifft(spectrum, overwrite_x=True)
            nonlinear(psi, mesh.dt / 2)
            saved.append(psi.copy())
        return Solution(np.stack(saved, axis=1), mesh.x, mesh.dx)

    return run
