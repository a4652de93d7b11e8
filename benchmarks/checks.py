"""What the checks of a run cost: the paper's job with them, and with each of them taken out."""

import dataclasses
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

from measure import Timer, parser

import msgen
from msgen.runtime import reuse
from msgen.runtime.observing.aliasing import Sight
from msgen.runtime.observing.drift import Drift
from msgen.runtime.observing.resolution import Resolution
from msgen.runtime.observing.restrictions import Restrictions

CHECKS = {
    Sight: ("initial", "coefficients", "modes", "ends"),
    Restrictions: ("at_start", "later", "unsolvable"),
    Drift: ("broken",),
    Resolution: ("unresolved",),
}


@contextmanager
def unchecked() -> Iterator[None]:
    with ExitStack() as stack:
        for owner, names in CHECKS.items():
            for name in names:
                stack.enter_context(patch.object(owner, name, lambda *arguments: {}))
        yield


def main() -> None:
    options = parser(__doc__, repeats=5).parse_args()
    timer, file = Timer(options.repeats, options.cpu_time), msgen.load("nls_transport")
    solver = msgen.generate(file.model)
    solver.run(dataclasses.replace(file.problem, t_end=0.04), members=32, seed=0)
    print("members  saves  checked/s  unchecked/s  ratio")
    for members, every in [(1, 4000), (1, 40), (32, 40), (32, 4)]:

        def job(members: int = members, every: int = every) -> None:
            reuse._last = None  # so that the checks before the first step count too
            solver.run(file.problem, members, seed=0, save_every=every, threads=1, keep="integrals")

        checked, bare = [], []
        for _ in range(timer.repeats):
            checked.append(timer.once(job))
            with unchecked():
                bare.append(timer.once(job))
        print(
            f"{members:7} {4000 // every:6} {min(checked):10.3f} {min(bare):12.3f} "
            f"{min(checked) / min(bare):6.2f}"
        )


if __name__ == "__main__":
    main()
