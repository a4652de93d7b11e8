"""Time the derivation, the proofs and the search for every bundled model, and KdV's higher laws.

    python benchmarks/symbolic.py [NAME ...]

Each model runs in a process of its own, so that no cache is warm. Times are CPU seconds, without imports.
"""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

from msgen.modelfile import bundled

STAGES = ("derive", "track", "verify", "search", "report")


def measure(name: str) -> tuple[list[float], int, int]:
    """The time of each stage, and the numbers of laws kept and destroyed."""
    import msgen
    from msgen.report.derivation import render

    msgen.Model, msgen.Problem, msgen.Fourier  # noqa: B018 (these load on first use)
    marks = [time.process_time()]

    def timed(stage):
        result = stage()
        marks.append(time.process_time())
        return result

    model = timed(lambda: msgen.load(name).model)
    timed(model._densities)
    if not timed(model.verify).ok:
        raise SystemExit(f"{name} failed its proofs")
    laws = timed(model.conservation_laws)
    timed(lambda: render(model._evolution, "latex", model._named))
    return [end - start for start, end in zip(marks, marks[1:], strict=False)], len(laws), len(laws.destroyed)


def measure_hierarchy() -> tuple[float, int]:
    """The time to find and prove KdV's laws up to order 3 and degree 5, and how many do not hold t."""
    import msgen

    (u,) = msgen.fields("u")
    equation = msgen.d(u) + (6 * u * u.diff(msgen.x) + u.diff(msgen.x, 3)) * msgen.dt
    model = msgen.Model.from_equations(equation, [u])
    start = time.process_time()
    laws = model.conservation_laws(order=3, degree=5)
    return time.process_time() - start, len(laws.keys() - {"boost"})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help="bundled models (default: all)")
    names = parser.parse_args().names or list(bundled())
    print("| Model | " + " | ".join(STAGES) + " | laws kept | destroyed |")
    print("|---|" + "---:|" * (len(STAGES) + 2))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for name, (seconds, kept, destroyed) in zip(names, pool.map(measure, names), strict=True):
            cells = [f"`{name}`", *(f"{s:.2f}" for s in seconds), str(kept), str(destroyed)]
            print(f"| {' | '.join(cells)} |", flush=True)
        seconds, count = pool.submit(measure_hierarchy).result()
    print(f"\nKdV up to order 3 and degree 5: {count} laws in {seconds:.2f} s")


if __name__ == "__main__":
    main()
