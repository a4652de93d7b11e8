"""XMDS2: a fixed-step Runge–Kutta method in the interaction picture, compiled from soliton.xmds.j2.

The noise is applied exactly, by a filter after each step: in XMDS2 3.1.0 it gives a wrong answer inside an IP
operator. The state stays in Fourier space between stages (home_space="k"), which saves many transforms.
These were no faster at an error of 1e-6: RK45, RK89, ARK89, members as the innermost dimension or one at a
time, exhaustive FFTW plans, and 512-bit vectors on top of the stock -O3 -march=native -ffast-math.

The time is that of the whole executable, with FFTW's plans already made.
"""

import os
import subprocess
from collections.abc import Callable
from pathlib import Path

import jinja2
import numpy as np
from measure import scratch
from soliton import MEMBERS, SAVES, T_END, XI, Mesh, Run, Solution, exact

GROUP = 8  # members that advance together: few enough for their stages to stay in the cache


def render(name: str, **context: object) -> Path:
    """A new folder that holds the script NAME.xmds."""
    folder, template = scratch(), Path(__file__).with_name(f"{name}.xmds.j2").read_text(encoding="utf-8")
    script = jinja2.Template(template, undefined=jinja2.StrictUndefined, trim_blocks=True).render(context)
    (folder / f"{name}.xmds").write_text(script, encoding="utf-8")
    return folder


def write(mesh: Mesh, algorithm: str) -> Path:
    """A new folder that holds the soliton's script and the paths."""
    folder = render(
        "soliton",
        mesh=mesh,
        algorithm=algorithm,
        members=MEMBERS,
        group=GROUP,
        t_end=T_END,
        saves=SAVES,
        xi=XI,
    )
    mesh.increments().tofile(folder / "increments.bin")
    return folder


def build(folder: Path, name: str = "soliton") -> None:
    """Generate and compile the executable."""
    done = subprocess.run(["xmds2", f"{name}.xmds"], cwd=folder, capture_output=True, text=True)
    if done.returncode or not (folder / name).exists():
        raise RuntimeError(f"xmds2 could not compile the script:\n{done.stdout}{done.stderr}")


def launcher(folder: Path, name: str) -> Callable[[], object]:
    # FFTW's plans are kept under HOME, and ones made earlier on a busy machine could be poor.
    environment = os.environ | {"HOME": str(folder)}
    return lambda: subprocess.run(
        [folder / name], cwd=folder, env=environment, check=True, capture_output=True
    )


def prepare(mesh: Mesh, algorithm: str) -> Run:
    folder = write(mesh, algorithm)
    build(folder)
    launch = launcher(folder, "soliton")

    def run() -> Solution:
        launch()
        # The file ends with p and q, each after one word that gives its length.
        size = MEMBERS * SAVES * mesh.points
        p, q = np.fromfile(folder / "soliton_mg0.dat")[-2 * (size + 1) :].reshape(2, -1)[:, 1:]
        psi = (p + 1j * q).reshape(-1, SAVES, GROUP, mesh.points).swapaxes(1, 2).reshape(MEMBERS, SAVES, -1)
        return Solution(np.insert(psi, 0, exact(mesh.x), axis=1), mesh.x, mesh.dx)

    run()  # makes the plans
    return run
