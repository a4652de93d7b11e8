"""Runs of msgen's bundled models, through its public interface alone."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

from soliton import SAVES, Mesh, Run, Solution

import msgen


@dataclass(frozen=True)
class Job:
    """A bundled problem, with Gauss(stages) in time, and Fourier() or the box scheme in space."""

    model: str
    fourier: bool
    stages: int
    cells: int
    steps: int
    dt: float
    members: int = 1
    threads: int = 1
    box: tuple[float, float] | None = None  # in every direction; the model's own if None

    def but(self, **changes: Any) -> "Job":
        return dataclasses.replace(self, **changes)

    def __call__(self, **options: Any) -> Any:
        """Run it. Only the first and the last state are saved, unless the options say otherwise."""
        file = _load(self.model)
        domain = dict.fromkeys(file.model.coords, self.box) if self.box else file.problem.domain
        problem = dataclasses.replace(
            file.problem, domain=domain, cells=self.cells, dt=self.dt, t_end=self.steps * self.dt, exact=None
        )
        paths: Mapping[str, Any] = {} if "increments" in options else {"members": self.members, "seed": 0}
        settings = {"save_every": self.steps, "threads": self.threads, **paths, **options}
        result = _solver(self.model, self.fourier, self.stages).run(problem, **settings)
        if failed := int((result.status != 0).sum()):  # a member that stops early would flatter the time
            raise RuntimeError(f"{failed} members failed in {self}.")
        return result

    def warm(self) -> "Job":
        """This job, after a short run has compiled or loaded its solver."""
        self.but(steps=2)()
        return self


def prepare(mesh: Mesh, fourier: bool, stages: int, tolerance: float | None = None) -> Run:
    """The soliton job. Its time is that of all of Solver.run, with the set-up and the tracked integrals."""
    job = Job("nls_transport", fourier, stages, mesh.points, mesh.steps, mesh.dt, box=mesh.box).warm()
    increments = mesh.increments()[:, :, None]

    def run() -> Solution:
        result = job(increments=increments, save_every=mesh.steps // SAVES, tolerance=tolerance)
        return Solution(result.p.values + 1j * result.q.values, result.x.values, result.weights.values)

    return run


@cache
def _load(name: str) -> Any:
    return msgen.load(name)


@cache
def _solver(name: str, fourier: bool, stages: int) -> Any:
    space = msgen.Fourier() if fourier else msgen.Gauss(1)
    return msgen.generate(_load(name).model, space=space, time=msgen.Gauss(stages))
