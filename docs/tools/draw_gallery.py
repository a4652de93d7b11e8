"""Write gallery.md, with a picture of one member of each bundled model."""

from pathlib import Path

import msgen
from msgen.modelfile import bundled
from msgen.report.plots import figures

DOCS = Path(__file__).parents[1]
INTRODUCTION = """# Gallery

One Brownian path of each bundled model, as `msgen run NAME --seed 0` draws it. Each model's file is a worked
example.
"""


def section(name: str, description: str) -> str:
    file = msgen.load(name)
    saves = 200 if len(file.model.coords) == 1 else 12
    solver = msgen.generate(file.model, file.space, file.time or msgen.Gauss(1))
    result = solver.run(file.problem, seed=0, save_every=max(1, file.problem.steps // saves))
    figures(result)["solution"].savefig(DOCS / "images" / f"{name}.png", dpi=70)
    return f"## [{name}](../models/{name}.py)\n\n{description}\n\n![{name}](images/{name}.png)\n"


if __name__ == "__main__":
    sections = [section(name, description) for name, description in bundled().items()]
    (DOCS / "gallery.md").write_text("\n".join([INTRODUCTION, *sections]), encoding="utf-8")
