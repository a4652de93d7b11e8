"""What the checks of a run cost on the paper's job: its time, over that time less what they take.

They are timed inside the run, since the difference of two runs would drown in noise.
"""

import dataclasses
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

from measure import Timer, parser

import msgen
from msgen.runtime import reuse, setup
from msgen.runtime.observing.aliasing import SamplingCheck
from msgen.runtime.observing.drift import Drift
from msgen.runtime.observing.resolution import Resolution
from msgen.runtime.observing.restrictions import Restrictions

CHECKS = {
    "between the points": [(SamplingCheck, name) for name in ("initial", "coefficients", "modes", "ends")],
    "constraints and laws": [
        *((Restrictions, name) for name in ("at_start", "later", "unsolvable")),
        (Drift, "broken"),
        (setup, "watch_laws"),
    ],
    "resolution": [(Resolution, "unresolved")],
}


@contextmanager
def timed() -> Iterator[Counter[str]]:
    seconds: Any = Counter()

    def wrapped(kind: str, check: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            start = time.thread_time()
            found = check(*arguments)
            found = list(found) if isinstance(found, Iterator) else found
            seconds[kind] += time.thread_time() - start
            return found

        return call

    with ExitStack() as stack:
        for kind, places in CHECKS.items():
            for owner, name in places:
                stack.enter_context(patch.object(owner, name, wrapped(kind, getattr(owner, name))))
        yield seconds


def main() -> None:
    timer = Timer(parser(__doc__, repeats=3).parse_args().repeats, cpu_time=True)
    file = msgen.load("nls_transport")
    solver = msgen.generate(file.model)
    print("members  saves  run/s", *CHECKS, "ratio", sep="  ")
    for members, saves in [(1, 1), (1, 100), (1, 4000), (32, 100), (32, 1000)]:
        options = {"members": members, "seed": 0, "threads": 1, "keep": "integrals"}
        solver.run(dataclasses.replace(file.problem, t_end=0.04), **options)

        def job(options: dict[str, Any] = options, every: int = file.problem.steps // saves) -> None:
            reuse._last = ()  # so that the checks before the first step count too
            solver.run(file.problem, save_every=every, **options)

        with timed() as seconds:
            total = sum(timer.once(job) for _ in range(timer.repeats))
        shares = (f"{seconds[kind] / total:{len(kind)}.1%}" for kind in CHECKS)
        ratio = total / (total - seconds.total())
        print(f"{members:7}  {saves:5}  {total / timer.repeats:5.2f}", *shares, f"{ratio:5.2f}", sep="  ")


if __name__ == "__main__":
    main()
