"""Draw one member of each bundled model, or of those that are named, for gallery.md."""

import sys

from examples import IMAGES, save_small

import msgen
from msgen.modelfile import bundled
from msgen.report.plots import figures


def draw(name: str) -> None:
    file = msgen.load(name)
    saves = 200 if len(file.model.coords) <= 1 else 12
    solver = msgen.generate(file.model, file.space, file.time or msgen.Gauss(1))
    result = solver.run(file.problem, seed=0, save_every=max(1, file.problem.steps // saves))
    picture = IMAGES / f"{name}.png"
    figures(result)["solution"].savefig(picture, dpi=70)
    save_small(picture, picture)


if __name__ == "__main__":
    for name in sys.argv[1:] or bundled():
        draw(name)
