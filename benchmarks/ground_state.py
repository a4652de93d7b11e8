"""The time of a ground state on 64³, in pairs of SciPy's complex transforms of that size, on one core.

The condensate is in an anisotropic trap, and starts from a Gaussian. The time is that of all of
msgen.ground_state on a new model: the search for its laws, the descent, and the test for a saddle.
The residual ‖Hψ − μψ‖ is computed again here, with SciPy alone.
"""

from time import process_time

import measure
import numpy as np
import sympy as sp
from scipy import fft

import msgen
from msgen import d, dt, x, y, z

CELLS = 64
COUPLINGS = (100, 1000)
TRAP = (x**2 + 3 * y**2 / 2 + 2 * z**2) / 2


def seconds_of_a_pair() -> float:
    values = np.random.default_rng(0).normal(size=(CELLS,) * 3) + 0j
    times = []
    for _ in range(50):
        began = process_time()
        fft.ifftn(fft.fftn(values))
        times.append(process_time() - began)
    return float(np.median(times))


def condensate(coupling: int) -> msgen.Model:
    (psi,) = msgen.fields("psi", coords=(x, y, z), complex=True)
    laplacian = sum(psi.diff(coordinate, 2) for coordinate in (x, y, z))
    force = -laplacian / 2 + (TRAP + coupling * sp.Abs(psi) ** 2) * psi
    return msgen.Model.from_equations(sp.I * d(psi) - force * dt, [psi])


def residual(psi: np.ndarray, points: np.ndarray, coupling: int, chemical_potential: float) -> float:
    spacing = points[1] - points[0]
    squares = (2 * np.pi * fft.fftfreq(CELLS, spacing)) ** 2
    kinetic = fft.ifftn(sum(np.ix_(squares, squares, squares)) / 2 * fft.fftn(psi))
    trap = sp.lambdify((x, y, z), TRAP)(*np.ix_(points, points, points))
    left = kinetic + (trap + coupling * np.abs(psi) ** 2 - chemical_potential) * psi
    return float(np.linalg.norm(left) * spacing**1.5)


def main() -> None:
    measure.parser(__doc__).parse_args()
    measure.pin_to_one_core()
    print(measure.machine())
    start = {"psi": sp.exp(-(x**2 + y**2 + z**2) / 2)}
    problem = msgen.Problem(dict.fromkeys((x, y, z), (-8, 8)), CELLS, start)
    pair = seconds_of_a_pair()
    rows = []
    for coupling in COUPLINGS:
        for tolerance in (1e-8, None):
            model = condensate(coupling)
            began = process_time()
            state = msgen.ground_state(model, problem, {"mass": 1}, tolerance=tolerance)
            pairs = round((process_time() - began) / pair)
            left = residual(state["psi"].values, state["x"].values, coupling, float(state.chemical_potential))
            rows.append([coupling, tolerance or "round-off", f"{left:.1e}", state.attrs["iterations"], pairs])
    measure.table("Ground states on 64³", ["coupling", "tolerance", "residual", "iterations", "pairs"], rows)
    slowest = max(row[-1] for row in rows if row[1] == 1e-8)
    measure.against_target("Pairs of transforms to a residual of 1e-8", slowest, 1000)


if __name__ == "__main__":
    main()
